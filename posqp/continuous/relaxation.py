"""Proposes weights on state limits that are spread over time, as the checker reads them.

A separator comes from a looser problem, in which the limits hold on average. Where an unbounded input rides
a limit, z is then 0 on average, but must be at most 0 throughout. So it is solved again, with room below 0
wherever z peaked above that. Each solution moves the peaks, so added weight removes the last of them.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from posqp.arithmetic.doubles import Ball
from posqp.arithmetic.factors import damped_cholesky, solve_factored
from posqp.continuous import grid
from posqp.continuous.check import readings
from posqp.continuous.dual import Dual
from posqp.continuous.rates import escapes
from posqp.continuous.switching import Switching
from posqp.core.data import Floats
from posqp.formulation.constraints import BUDGET, REASONS
from posqp.formulation.response import Response, continuous_dynamics
from posqp.formulation.transfer import Transfer
from posqp.qp.propose.least_squares import LeastSquares

RIDGE = 1e-10
_SLIGHT = 1e-6  # of all weights: a limit with less does not bind
_AROUND = 4  # edges, by which the stretch on which a limit binds may move
_TRACE = 1e-12  # of the target's scale: a term that adds less to the level is dropped
_REACHED = 1e-6  # of that scale: a smaller miss has no direction
_BEYOND = 0.1  # of that scale: how far the target is moved out, so that room does not turn the multiplier
_SPARES = (1.2, 1.5)  # round by round, the room as a multiple of a peak's height
_PRESSURES = (1.5, 2, 4, 8)  # and then the fall that added weight should bring about
_EVEN_SPARES = (3, 10)  # and last, where no weight lowers z, the room on all intervals
_DAMPING = 1e-9  # keeps the weights where their terms have the same effect
_NARROW = 1e-4  # of its lag: the mean over a shorter stretch is the value at its middle


def ridden(edges: Floats, pressed: Dual) -> Dual:
    """Terms of weight 1 on the limits that are pressed: at tf, and at the edges near where they bind."""
    terms, sizes = [], np.abs(pressed.weights)
    for sign in (-1, 1):  # in the order of a grid's rows
        own = pressed.weights * sign > 0
        for state in np.unique(pressed.states[own]):
            binds = own & (pressed.states == state) & (pressed.times > 0) & (sizes > _SLIGHT * sizes.sum())
            near = np.searchsorted(edges, pressed.times[binds])[:, None] + np.arange(-_AROUND, _AROUND + 1)
            terms += [(time, state, sign) for time in edges[np.union1d(near.clip(0, len(edges) - 2), 0)]]
    times, states, signs = np.reshape(terms, (-1, 3)).T
    return Dual(pressed.target, times, states.astype(int), signs)


def refitted(response: Response, edges: Floats, transfer: Transfer, rows: Floats) -> Floats:
    """A grid's multiplier, with weights that give z the same mean on each interval once they are spread.

    At a fractional order the weights themselves are off wherever the intervals' width changes.
    """
    times, states = np.zeros(len(rows)), np.zeros(len(rows), int)
    for group, own in transfer.by_group():
        if group.steps is not None:
            times[own], states[own] = edges[::-1][group.steps], group.entries
    terms = next(readings(response, edges, Dual(rows[: transfer.targets], times, states, rows)))
    if not (moved := (terms.widths > 0) & (rows != 0)).any():
        return rows
    terms = Dual(terms.target, terms.times[moved], states[moved], rows[moved], spread_to=terms.ends[moved])
    roots = np.sqrt(np.diff(edges))[::-1].repeat(transfer.bound.shape[1])[:, None]
    spread = _mean_columns(response, terms, edges) / roots
    missing = (transfer.columns.mid[:, np.flatnonzero(moved)] / roots - spread) @ terms.weights
    normal, factors = spread.T @ spread, np.ones(len(rows))
    change = solve_factored(damped_cholesky(normal, _DAMPING * normal.diagonal()), missing @ spread)
    factors[moved] = (1 + change / terms.weights).clip(0)
    return rows * factors


class Relaxation:
    """Each of the `terms` has a row, for its state's mean on its stretch. Inputs are held on half intervals.

    The terms' `target` is the way in which held inputs fall short. Budgets count if they have a part in
    `reason`. Inputs that are held on half intervals fall short along the multiplier by `margin`, and
    `escapes` says where z may ask for a bound that an input lacks.
    """

    def __init__(self, response: Response, edges: Floats, terms: Dual, reason: str = REASONS[-1]) -> None:
        self.response, self.terms, self._fine = response, terms, grid.split(edges, 2)
        self._count, self._size = len(response.d), math.hypot(*response.scale) or 1.0
        # 1 for an input that lacks only U, and −1 for one that lacks only u_min.
        self._sides = np.isinf(response.U).astype(float) - np.isinf(response.u_min)
        self._own = slice(self._count, self._count + len(terms.times))
        self._transfer = self._averaged(reason)
        self._rows = np.zeros(len(self._transfer.scale))  # the multiplier
        self._paid = np.zeros(len(self._fine) - 1)  # for the weight that each half interval's peaks added
        rhs, room = self._transfer.rhs.mid.copy(), np.zeros(self._transfer.bound.shape)
        reached = self._solve(rhs, room) < _REACHED * self._size
        way = terms.target if reached else self._rows[: self._count]
        rhs[: self._count] += _BEYOND * self._size * way / (math.hypot(*way) or 1)
        if reached:  # then the multiplier still shows where the grid is too coarse
            self._solve(rhs, room)
        self._remove_peaks(rhs, room)

    def dual(self, terms: Dual | None = None) -> Dual:
        """The multiplier, with length 1 on the target, on its own terms or on another reading of them."""
        terms, weights, budgets = terms or self.terms, self._rows[self._own], self._transfer.group(BUDGET)
        kept = weights != 0
        dual = Dual(self._rows[: self._count], terms.times[kept], terms.states[kept], weights[kept])
        if budgets is not None:
            dual = replace(dual, budget=budgets.to_field(self._rows[self._own.stop :]))
        return replace(dual, spread_to=terms.ends[kept])

    def losses(self, u: Floats) -> Floats:
        """Each interval's share of the duality gap of held inputs: their loss against z, slack and peaks."""
        held, transfer = u.reshape(len(self._fine) // 2, -1).repeat(2, axis=0), self._transfer
        lost = np.abs(self._reach.held + self._reach.gaps - np.sum(self._z.totals * held[::-1], axis=1))
        slack = np.abs(self._rows * (held.ravel() @ transfer.columns.mid - transfer.rhs.mid))[self._own]
        first, last = np.searchsorted(self._fine, [self.terms.times, self.terms.ends])
        for half in (first, (last - 1).clip(0)):
            lost += np.bincount(half, slack / 2, len(lost))
        return np.asarray((lost + self._paid).reshape(-1, 2).sum(axis=1))

    def _averaged(self, reason: str) -> Transfer:
        response, terms = self.response, self.terms
        transfer = terms.on_grid(response, self._fine)[0]
        transfer = transfer.only(transfer.rows_of(reason))
        columns, rhs = transfer.columns.mid.copy(), transfer.rhs.mid.copy()
        columns[:, self._own] = _mean_columns(response, terms, self._fine)
        rhs[self._own] = terms.limits(response.problem) - terms.free(response)[0]
        return replace(
            transfer, columns=Ball.around(columns, 0.0, transfer.columns.error()), rhs=Ball.around(rhs)
        )

    def _solve(self, rhs: Floats, room: Floats) -> float:
        """Gives the least miss. Columns that lean toward the target make ∫ z keep that `room` from 0."""
        response, transfer, count = self.response, self._transfer, self._count
        columns = transfer.columns.mid.copy()
        if room.any():
            columns[:, :count] += np.outer((room * self._sides)[::-1], self._rows[:count])
        leaning = Ball.around(columns, 0.0, transfer.columns.error())
        transfer = replace(transfer, columns=leaning, rhs=Ball.around(rhs), shared={})
        solver = LeastSquares(transfer, response.deadline)
        rows = solver.closest(RIDGE)[1]
        self._rows = rows / ((miss := math.hypot(*rows[:count])) or 1)
        weights, levels = self._rows[self._own], np.abs(rhs[self._own])
        weights *= weights * self.terms.weights * (levels.max(initial=0) or self._size) > _TRACE * self._size
        self._measure()
        return miss * solver.size

    def _remove_peaks(self, rhs: Floats, room: Floats) -> None:
        """By the cheapest means first, for as long as the multiplier separates."""
        widths = np.diff(self._fine)[:, None]
        for spare in _SPARES:
            if self.escapes.any() and (self.margin > 0 or not room.any()):
                room = np.maximum(room, spare * self._heights())
                self._solve(rhs, room)
        for spare in _PRESSURES:
            if self.escapes.any() and self.margin > 0:
                self._press(spare)
        for spare in _EVEN_SPARES:
            if self.escapes.any() and self.margin > 0:
                heights = self._heights()
                usual = widths * np.median((heights / widths)[self.escapes], axis=0)
                room = np.maximum(room, spare * np.maximum(heights, usual))
                self._solve(rhs, room)

    def _measure(self) -> None:
        response, dual = self.response, self.dual()
        self._z = z = Switching(response, self._fine, dual)
        self._reach, self.escapes = z.reach(response.u_min, response.U), escapes(z, dual, response.U)
        self.margin = float(dual.level(response)[0] - self._reach.held.sum())

    def _press(self, spare: float) -> None:
        """Each peak adds weight to the term that lowers it at the least cost to the level."""
        widths, signs, peaks = np.diff(self._fine), self.terms.weights, self._peaks()
        gains = self._transfer.columns.mid[:, self._own].reshape(*peaks.shape, len(signs))[::-1]
        falls = -self._sides[:, None] * signs * gains / widths[:, None, None]
        falls[1:] = np.minimum(falls[1:], falls[:-1])  # a term that only starts here does not lower the start
        if (chosen := (peaks > 0) & (peaks < np.inf) & (falls.max(axis=2, initial=0) > 0)).any():
            costs = np.abs(self._transfer.rhs.mid[self._own]) + _TRACE * self._size
            best, more = np.argmax(falls[chosen] / costs, axis=1), np.zeros(len(signs))
            wanted = spare * peaks[chosen] / falls[chosen][np.arange(len(best)), best]
            np.maximum.at(more, best, wanted)
            np.add.at(self._paid, np.nonzero(chosen)[0], wanted * costs[best])
            self._rows[self._own] += signs * more
            self._measure()

    def _peaks(self) -> Floats:
        """For each interval on which z escapes and each input, the most that side·z can be. Else 0."""
        samples = self._z.samples
        ceilings = (self._sides * samples.values).max(axis=1) + samples.margins
        peaks = np.maximum.reduceat(ceilings, np.searchsorted(samples.owners, np.arange(len(self.escapes))))
        return np.where(self.escapes[:, None] & (self._sides != 0), peaks, 0)

    def _heights(self) -> Floats:
        """Of those peaks above the mean, times the width. At a spike, the size of its integral serves."""
        samples = self._z.samples
        sizes = (np.abs(samples.values).max(axis=1) + samples.margins) * np.diff(samples.cuts)[:, None]
        heights = self._peaks() * np.diff(self._fine)[:, None] - self._sides * samples.totals
        return np.asarray(np.minimum(heights, 4 * samples.by_interval(sizes)) * self.escapes[:, None])


def _mean_columns(response: Response, terms: Dual, edges: Floats) -> Floats:
    """As a transfer's columns: what each held input adds to each term's state, in the mean on its stretch."""
    dynamics = continuous_dynamics(response.problem)
    whole = dynamics.table(response.tf, response.deadline)
    steps = np.zeros((len(edges), dynamics.m, len(terms.times)))
    for state in np.unique(terms.states).tolist():
        response.deadline.spend()
        rise = whole.combined(np.eye(1, dynamics.n, state)).integrated()
        at, term = np.nonzero((edges[:, None] > terms.times) & (terms.states == state))
        lags, widths = edges[at] - terms.times[term], terms.widths[term]
        wide = widths > _NARROW * lags
        steps[at[~wide], :, term[~wide]] = rise.at((lags - widths / 2)[~wide])[:, 0]
        areas = rise.step_response(lags[wide]) - rise.step_response((lags - widths)[wide].clip(0))
        steps[at[wide], :, term[wide]] = areas[:, 0] / widths[wide, None]
    return np.concatenate(np.diff(steps, axis=0)[::-1])
