"""The switching function of a multiplier, enclosed at all times: what carries a proof to all inputs.

With y on the target and μ ≥ 0 on state i's limit at the time to go e, it is
z(τ) = K(τ)ᵀy − Σ μ·Kᵢ(τ − e)ᵀ, where each term of the sum starts at τ = e. The bounds here are integrals of
convex functions of z. Between two samples z stays within step²·|z″| / 8 of their chord, and along a chord
the trapezoid rule is too high. Where z is singular it is not sampled: powers of τ bound it instead.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from posqp.continuous.grid import SHORTEST
from posqp.core.data import Array, Floats
from posqp.core.tolerances import ROUNDOFF, TIE
from posqp.formulation.response import Response, continuous_dynamics, tie_of
from posqp.systems.kernel.bounds import Bounds
from posqp.systems.kernel.series import Series
from posqp.systems.kernel.table import NODES

_SAMPLES = 16  # steps across each piece of an interval
_SWEEPS = 60  # of coordinate descent for a full Q. The bound holds however few they are
_UNSAMPLED = 1e-9  # the share of z's integral that is left to the power bound next to τ = 0
_NEAR_LIMIT = 1e-6  # the share of an interval that is left unsampled next to a state limit
_JOINT = 100  # Markov's inequality: an error e in two panels' polynomials bends their joint by at most this·e
_ENTRIES_PER_SECOND = 1e7  # of samples by inputs


class Switching:
    """`edges` are rising times to go, and `limits` has a row of μ for each of them.

    Samples are scaled by the roots of their weights, which keeps them finite toward τ = 0.
    """

    def __init__(self, response: Response, edges: Floats, y: Floats, limits: Floats | None = None) -> None:
        self.response, self.edges, self._dynamics = response, edges, continuous_dynamics(response.problem)
        limits = np.zeros((len(edges), 0)) if limits is None else limits
        binding = np.argwhere(limits)
        self._weigh_levels(y, limits, binding)
        signs = np.vstack([response.signs[y != 0] * np.sign(y[y != 0, None]), -self._state_signs(binding)])
        self.rising = ~np.all(signs <= 0, axis=0)  # inputs whose z may be positive somewhere
        self._tabulate(y, limits[0])
        inner = binding[binding[:, 0] > 0]
        cuts = self._cuts(np.unique(inner[:, 0]))
        self._starts, self._ends = cuts[:-1], cuts[1:]
        self._owners = np.searchsorted(edges, self._starts, "right") - 1
        self._sample()
        self._bound_tip(float(cuts[0]))
        for edge, state in inner:
            response.deadline.spend()
            self._add_limit(edge, state, limits[edge, state])
        trapezoid = np.r_[0.5, np.ones(_SAMPLES - 1), 0.5] / _SAMPLES
        roots = np.sqrt(np.diff(cuts))[:, None, None] * np.sqrt(trapezoid)[:, None]
        self._z = (self._values * roots).reshape(-1, self._dynamics.m)
        self._slack = (self._margins[:, None] * roots).reshape(self._z.shape)
        self._roots, self._cells = roots.reshape(-1, 1), np.repeat(self._owners, _SAMPLES + 1)

    def energy_gaps(self, u: Floats, Q: Floats, U: Floats) -> Floats:
        """For each interval, the integral of the most by which 2zᵀv − vᵀQv beats its value at the held u."""
        held, upper = u[self._cells] * self._roots, self._scaled(U)
        best = self._best(Q, upper)
        scale = np.sqrt(Q.diagonal())
        curvature = Q.diagonal() * np.linalg.eigvalsh(Q / scale / scale[:, None])[0]
        move, slope = best - held, self._z - best @ Q
        gains = []
        for shift in (-self._slack, self._slack):
            further = ((slope + shift) / curvature).clip(-best, upper - best)
            gains.append(2 * shift * move + further * (2 * (slope + shift) - curvature * further))
        gain = move * (2 * slope + move @ Q) + np.maximum(*gains)
        # An unsampled part r of z adds at most 2(U − u)·r⁺ + 2u·r⁻.
        unsampled = 2 * (_times(self._above, U - u) + _times(self._below, u))
        gaps = self._by_cell(gain.sum(axis=1)) + unsampled.sum(axis=1)
        tip = u[0] * math.sqrt(self._tip)
        forward = np.fmin(self._tip_square / curvature, 2 * _times(self._tip_above, U - u[0]))
        gaps[0] += tip @ Q @ tip + forward.sum() + 2 * self._tip_below @ u[0]
        return np.asarray(np.where(np.isnan(gaps), np.inf, gaps))

    def touches(self, Q: Floats, U: Floats) -> bool:
        """Whether the input that the multiplier asks for meets U, however briefly."""
        upper = self._scaled(U)
        meets = (self._best(Q, upper) >= upper * (1 - TIE)) & (upper > 0)
        return bool(np.any(self._soars & np.isfinite(U) & (U > 0)) or meets.any())

    def reach(self, U: Floats) -> tuple[Floats, Floats]:
        """For each interval, the most that held inputs add along y, and the most that others add to that.

        Together they bound ∫ Uᵀz⁺, since z⁺ = z + z⁻. Inputs without a bound are left to `surplus`.
        """
        bound = np.where(np.isfinite(U) & self.rising, U, 0)
        on = self.totals > 0
        lost = (np.where(on[self._cells], -self._z, self._z) + self._slack).clip(0) * self._roots
        beyond = self._by_cell(lost) + np.where(on, self._below, self._above)
        beyond[0] += np.where(on[0], self._tip_below, self._tip_above)
        held = np.where(on, self.totals + self.doubt, 0)
        return _times(bound, held).sum(axis=1), _times(bound, beyond).sum(axis=1)

    def surplus(self, inputs: Array) -> Array:
        """The intervals on which z may be positive for one of these inputs."""
        chosen = inputs & self.rising
        doubtful = ~(self._values.max(axis=1) + self._margins <= 0)
        found = self._by_cell(doubtful[:, chosen].sum(axis=1), self._owners) > 0
        found[0] |= np.any(self._tip_rises[chosen])
        return np.asarray(found | np.any(self._above[:, chosen] != 0, axis=1))

    def surely_positive(self, inputs: Array) -> bool:
        """Whether z is positive somewhere for one of these inputs."""
        sampled = (self._values.max(axis=1) > self._margins) & (self._below[self._owners] == 0)
        return bool(np.any((sampled.any(axis=0) | (self.totals > self.doubt).any(axis=0))[inputs]))

    def _weigh_levels(self, y: Floats, limits: Floats, binding: Array) -> None:
        """`level` is yᵀd − μᵀh, where h is x_max less the free response, with its error and its tie."""
        response, problem = self.response, self.response.problem
        weights, levels, errors, ties = y, response.d, response.d_error, response.tie
        if len(binding):
            assert problem.x_max is not None
            edges, states = binding.T
            found = self._dynamics.free(problem.x0, response.tf - self.edges[edges], response.deadline)
            free, error = (part[np.arange(len(edges)), states] for part in found)
            limit = problem.x_max[states]
            weights, levels = np.append(y, -limits[edges, states]), np.append(levels, limit - free)
            errors = np.append(errors, 2 * (error + ROUNDOFF * (np.abs(limit) + np.abs(free))))
            ties = np.append(ties, tie_of(problem, limit, free))
        self.level, self.tie = float(weights @ levels), float(np.abs(weights) @ ties)
        self.level_error = float(np.abs(weights) @ (errors + len(weights) * ROUNDOFF * np.abs(levels)))

    def _state_signs(self, binding: Array) -> Floats:
        self._signs = self._dynamics.signs(False) if len(binding) else np.zeros((0, self._dynamics.m))
        return np.asarray(self._signs[binding[:, 1]])

    def _tabulate(self, y: Floats, final_limits: Floats) -> None:
        """The terms that start at τ = 0. What cancels in their series is not taken for zero."""
        response, problem = self.response, self.response.problem
        self._whole = self._dynamics.table(response.tf, response.deadline)
        table, weights = response.table, y
        if final_limits.any():
            rows = np.eye(self._dynamics.n)
            rows = np.vstack([rows if problem.yf is None else self._dynamics.C, rows])
            table, weights = self._whole.combined(rows), np.append(y, -final_limits)
        count, exponents = np.count_nonzero(weights), table.series.exponents
        self._radius = Series(
            exponents, (8 + count) * ROUNDOFF * np.abs(weights) @ np.abs(table.series.terms)
        )
        series, table = Series(exponents, weights[None] @ table.series.terms), table.combined(weights[None])
        self._table = replace(table, errors=table.errors * (1 + count / NODES), series=series)

    def _cuts(self, sharp: Array) -> Floats:
        """Pieces that lie within one panel and one interval, and that shrink toward each singularity."""
        edges, floor, tf = self.edges, self._table.floor, self.response.tf
        cuts = np.union1d(edges, self._table.edges)
        if floor:
            least = self._radius.exponents[self._radius.terms.any(axis=1)].min(initial=1)
            tip = min(edges[1], floor, max(tf * _UNSAMPLED ** (1 / least), SHORTEST))
            halvings = np.arange(math.ceil(math.log2(floor) - math.log2(tip)) + 1)
            cuts = np.union1d(cuts, np.ldexp(floor, -halvings))[1:]
        spans = np.diff(edges[sharp], append=tf)
        for edge, span, width in zip(edges[sharp], spans, np.diff(edges)[sharp], strict=True):
            finest = width * _NEAR_LIMIT if floor else span / max(1, span * self._dynamics.kernel.fastest)
            cuts = np.append(cuts, edge + span * 4.0 ** -np.arange(1, math.log(span / finest, 4) + 1))
        return np.unique(cuts)

    def _sample(self) -> None:
        table, starts, ends = self._table, self._starts, self._ends
        self.response.deadline.spend(len(starts) * _SAMPLES * (self._dynamics.m + 2) / _ENTRIES_PER_SECOND)
        self._steps, bounds = (ends - starts) / _SAMPLES, Bounds(table)
        self._times = starts[:, None] + self._steps[:, None] * np.arange(_SAMPLES + 1)
        self._values = table.at(self._times.ravel()).reshape(*self._times.shape, -1)
        # A sample on a panel's end is taken from the next panel, and has that one's error.
        self._margins = 2 * bounds.error(starts, ends * (1 + TIE))
        self._margins += bounds.derivative(2, starts, ends, self._steps) / 8
        early = starts < table.floor
        self._margins[early] += self._radius.at(starts[early])
        self.totals = table.integrals(self.edges)[:, 0]  # the integral of z over each interval
        self.doubt = table.integral_errors(self.edges)[:, 0]  # its error
        self.doubt += np.diff(self._radius.integrals(np.minimum(self.edges, table.floor)), axis=0)
        self._above, self._below = np.zeros((2, *self.totals.shape))  # ∫ r⁺ and ∫ r⁻ of unsampled parts r

    def _bound_tip(self, tip: float) -> None:
        """Up to `tip`, low·τ^(e − 1) ≤ z ≤ high·τ^(e − 1), where e is the least exponent of the series."""
        exponents, terms, radius = self._radius.exponents, self._table.series.terms[:, 0], self._radius.terms
        present = (radius > 0) | (terms != 0)
        least = np.where(present, exponents[:, None], 1.0).min(axis=0)
        leads = exponents[:, None] == least
        shrink = tip ** (exponents[:, None] - least).clip(0)
        error = self._table.errors[0, 0] * tip ** (1 - least)
        high, low = (
            np.sum(np.where(leads, side, side.clip(0)) * shrink, axis=0) + error
            for side in (terms + radius, radius - terms)
        )
        high, low = np.where(self.rising & (tip > 0), high.clip(0), 0), low.clip(0)
        self._tip, self._tip_rises = tip, high != 0
        self._soars = (least < 1) & np.any(leads & (terms > radius), axis=0)
        self._tip_above, self._tip_below = high * tip**least / least, low * tip**least / least
        square = np.where(least > 0.5, (high * tip ** (least - 0.5)) ** 2 / (2 * least - 1), np.inf)
        self._tip_square = np.where(high == 0, 0, square)

    def _add_limit(self, edge: int, state: int, weight: float) -> None:
        limit = self._whole.combined(-weight * np.eye(1, self._dynamics.n, state))
        bounds, time, signs = Bounds(limit), self.edges[edge], self._signs[state]
        self.totals[edge:] += limit.integrals(self.edges[edge:] - time)[:, 0]
        self.doubt[edge:] += limit.integral_errors(self.edges[edge:] - time)[:, 0]
        low, high = self._starts - time, self._ends - time
        singular = (low >= 0) & (low < np.maximum(limit.floor, self._steps)) & (limit.floor > 0)
        mass = bounds.mass(low[singular], high[singular])
        np.add.at(self._above, self._owners[singular], np.where(signs >= 0, 0, mass))
        np.add.at(self._below, self._owners[singular], np.where(signs <= 0, 0, mass))
        smooth = (low >= 0) & ~singular
        low, high, lags = low[smooth], high[smooth], self._times[smooth] - time
        self._values[smooth] += limit.at(lags.ravel()).reshape(*lags.shape, self._dynamics.m)
        self._margins[smooth] += _JOINT * bounds.error(low, high)
        self._margins[smooth] += bounds.derivative(2, low, high, self._steps[smooth]) / 8

    def _scaled(self, U: Floats) -> Floats:
        return np.where(np.isinf(U), np.inf, np.where(np.isinf(U), 0, U) * self._roots)

    def _best(self, Q: Floats, upper: Floats) -> Floats:
        best = (self._z / Q.diagonal()).clip(0, upper)
        for _ in range(_SWEEPS if np.count_nonzero(Q) > len(Q) else 0):
            self.response.deadline.spend()
            for j, row in enumerate(Q):
                best[:, j] = (best[:, j] + (self._z[:, j] - best @ row) / row[j]).clip(0, upper[:, j])
        return np.asarray(best)

    def _by_cell(self, values: Floats, cells: Array | None = None) -> Floats:
        cells = self._cells if cells is None else cells
        sums, firsts = np.zeros((len(self.edges) - 1, *values.shape[1:])), np.diff(cells, prepend=-1) > 0
        sums[cells[firsts]] = np.add.reduceat(values, np.flatnonzero(firsts))
        return sums


def _times(first: Floats, second: Floats) -> Floats:
    """A product in which nothing, however large the other factor, is nothing."""
    return np.where((first == 0) | (second == 0), 0.0, first * second)
