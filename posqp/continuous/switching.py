"""The switching function of a multiplier, enclosed at all times: what carries a proof to all inputs.

The bounds here are integrals of convex functions of z, which `Dual` defines. Between two samples z stays
within step²·|z″| / 8 of their chord, and along a chord the trapezoid rule is too high. Where z is singular it
is not sampled: powers of τ bound it instead. A `side` is 1 for z⁺ and the upper bound, and −1 for z⁻ and the
lower one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from posqp.continuous.dual import Dual
from posqp.continuous.grid import SHORTEST
from posqp.continuous.samples import SAMPLES, Samples
from posqp.core.data import Array, Floats
from posqp.core.tolerances import ROUNDOFF, TIE
from posqp.formulation.enclosed import table_along
from posqp.formulation.response import Response, continuous_dynamics
from posqp.systems.kernel.series import Series
from posqp.systems.kernel.table import NODES, Table

SIDES = (1, -1)
_SWEEPS = 60  # of coordinate descent for a full Q. The bound holds however few they are
_UNSAMPLED = 1e-9  # the share of z's integral that is left to the power bound next to τ = 0
_NEAR_POINT, _NEAR_RAMP = 1e-6, 0.002  # the share of an interval in the first piece after a term starts


@dataclass(frozen=True, eq=False)
class Reach:
    """On each interval, the most that ∫ zᵀu can be within the bounds lies from `least` to `held` + `gaps`."""

    least: Floats
    held: Floats  # the most for inputs that are held on the interval
    gaps: Floats


class Switching:
    """`edges` are rising times to go, among which are those of the dual's terms.

    Samples are scaled by the roots of their weights, which keeps them finite toward τ = 0.
    """

    def __init__(self, response: Response, edges: Floats, dual: Dual) -> None:
        self.response, self.edges, self._dynamics = response, edges, continuous_dynamics(response.problem)
        self._takes = self._signs_taken(dual)
        whole = self._dynamics.table(response.tf, response.deadline)
        self._table, self._radius = self._tabulate(whole, dual)
        points, ramps = _inner_terms(dual, edges)
        cuts = self._cuts(*(np.unique(np.nonzero(weights)[0]) for weights in (points, ramps)))
        self.samples = samples = Samples(self._table, self._radius, edges, cuts, response.deadline)
        for state in np.unique(dual.states).tolist():
            kernel = whole.combined(np.eye(1, self._dynamics.n, state))
            for weights in (points, ramps):
                if len(marks := np.flatnonzero(weights[:, state])):
                    signs = self._state_signs[state]
                    samples.add_terms(kernel, signs, marks, weights[marks, state], ramps=weights is ramps)
        self.totals, self.doubt = samples.totals, samples.doubt  # ∫ z over each interval, and its error
        self._bound_tip(float(cuts[0]))
        trapezoid = np.r_[0.5, np.ones(SAMPLES - 1), 0.5] / SAMPLES
        self._roots = np.sqrt(np.diff(cuts))[:, None, None] * np.sqrt(trapezoid)[:, None]
        self._z, self._slack = samples.values * self._roots, samples.margins[:, None] * self._roots

    def energy_gaps(self, u: Floats, Q: Floats) -> Floats:
        """For each interval, the integral of G, the most by which 2zᵀv − vᵀQv beats its value at the held u.

        An unsampled part r of z adds at most 2(U − u)·r⁺ + 2(u − u_min)·r⁻ to G. It also adds at most
        √(rᵀQ⁻¹r) to √G, which needs no bounds.
        """
        samples, scale = self.samples, np.sqrt(Q.diagonal())
        curvature = Q.diagonal() * np.linalg.eigvalsh(Q / scale / scale[:, None])[0]
        lower, upper, best = self._best(Q)
        move = best - u[samples.owners, None] * self._roots
        slope, gains = self._z - _weighed(best, Q), []
        for shift in (-self._slack, self._slack):
            further = ((slope + shift) / curvature).clip(lower - best, upper - best)
            gains.append(2 * shift * move + further * (2 * (slope + shift) - curvature * further))
        gain = (move * (2 * slope + _weighed(move, Q)) + np.maximum(*gains)).sum(axis=(1, 2)).clip(0)
        room = {side: side * (self.response.bound(side) - u) for side in SIDES}
        linear = 2 * sum(_times(samples.masses[side], room[side][samples.owners]) for side in SIDES)
        squares = samples.norms**2 / curvature
        by_bounds = linear <= squares + 2 * np.sqrt(gain[:, None] * squares)
        gain = (np.sqrt(gain) + np.sqrt(np.where(by_bounds, 0, squares).sum(axis=1))) ** 2
        gaps = samples.by_interval(gain + np.where(by_bounds, linear, 0).sum(axis=1))
        tip = u[0] * math.sqrt(self._tip)
        gaps[0] += tip @ Q @ tip
        for side, mass in self._tip_masses.items():
            unbounded = self._tip_squares[side] / curvature + 2 * mass * (-side * u[0]).clip(0)
            gaps[0] += np.fmin(unbounded, 2 * _times(mass, room[side][0])).sum()
        return np.asarray(np.where(np.isnan(gaps), np.inf, gaps))

    def touches(self, Q: Floats) -> bool:
        """Whether the input that the multiplier asks for meets U, however briefly."""
        (_, upper, best), U = self._best(Q), self.response.U
        meets = (best >= upper - TIE * np.abs(upper)) & (upper != 0)
        return bool(np.any(self._soars & np.isfinite(U) & (U != 0)) or meets.any())

    def reach(self, lower: Floats, upper: Floats) -> Reach:
        """A free input gains on a held one only where z has the other sign than its integral.

        An input that lacks a bound is left to `surplus`: this assumes that z never asks for that bound.
        """
        samples = self.samples
        lower = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0))
        upper = np.where(np.isfinite(upper) & self._takes[1], upper, lower)
        lower = np.where(self._takes[-1], lower, upper)
        on = self.totals > 0
        own = on[samples.owners]
        lost = ((np.where(own[:, None], -self._z, self._z) + self._slack).clip(0) * self._roots).sum(axis=1)
        beyond = samples.by_interval(lost + np.where(own, samples.masses[-1], samples.masses[1]))
        beyond[0] += np.where(on[0], self._tip_masses[-1], self._tip_masses[1])
        chosen = np.where(on, upper, lower)
        gain, doubt = _times(chosen, self.totals), _times(np.abs(chosen), self.doubt)
        doubt += 4 * ROUNDOFF * np.abs(gain)
        return Reach(
            *(part.sum(axis=1) for part in (gain - doubt, gain + doubt, _times(upper - lower, beyond)))
        )

    def surplus(self, inputs: Array, side: int = 1) -> Array:
        """The intervals on which side·z may be positive for one of these inputs."""
        samples, chosen = self.samples, inputs & self._takes[side]
        doubtful = ~((side * samples.values[..., chosen]).max(axis=1) + samples.margins[:, chosen] <= 0)
        found = samples.by_interval((doubtful | (samples.masses[side][:, chosen] != 0)).sum(axis=1)) > 0
        found[0] |= np.any(self._tip_takes[side][chosen])
        return np.asarray(found)

    def escapes(self, lower: Floats, upper: Floats) -> Array:
        """The intervals on which z may ask for a bound that an input lacks."""
        return np.asarray(self.surplus(np.isinf(upper)) | self.surplus(np.isinf(lower), -1))

    def surely_escapes(self, lower: Floats, upper: Floats) -> bool:
        """Whether z does ask for such a bound somewhere."""
        samples = self.samples
        for side, inputs in ((1, np.isinf(upper)), (-1, np.isinf(lower))):
            sampled = ((side * samples.values).max(axis=1) > samples.margins) & (samples.masses[-side] == 0)
            if np.any((sampled.any(axis=0) | (side * self.totals > self.doubt).any(axis=0))[inputs]):
                return True
        return False

    def _signs_taken(self, dual: Dual) -> dict[int, Array]:
        """For each side, the inputs whose z the signs of the data do not keep from it."""
        y, m = dual.target, self._dynamics.m
        self._state_signs = self._dynamics.signs(False) if len(dual.times) else np.zeros((0, m))
        signs = np.vstack(
            [
                self.response.signs[y != 0] * np.sign(y[y != 0, None]),
                self._state_signs[dual.states] * np.sign(dual.weights[:, None]),
                np.broadcast_to(-dual.budget, m),
            ]
        )
        return {side: ~np.all(side * signs <= 0, axis=0) for side in SIDES}

    def _tabulate(self, whole: Table, dual: Dual) -> tuple[Table, Series]:
        """The terms that start at τ = 0, and their series' rounding."""
        table, radius = self._in_doubles(whole, dual) if dual.exact is None else self._in_balls(dual.exact)
        if dual.budget.any():
            return table.plus(-dual.budget), radius.plus(4 * ROUNDOFF * dual.budget)
        return table, radius

    def _in_balls(self, y: Array) -> tuple[Table, Series]:
        table = table_along(self.response.problem, y, self.response.table.edges, self.response.deadline)
        return table, Series(table.series.exponents, table.errors[1])

    def _in_doubles(self, whole: Table, dual: Dual) -> tuple[Table, Series]:
        """What cancels in the series is not taken for zero."""
        table, weights = self.response.table, dual.target
        if (final := dual.times == 0).any():
            states = np.eye(self._dynamics.n)
            targets = states if self.response.problem.yf is None else self._dynamics.C
            table = whole.combined(np.vstack([targets, states[dual.states[final]]]))
            weights = np.append(weights, dual.weights[final])
        count, exponents = np.count_nonzero(weights), table.series.exponents
        radius = Series(exponents, (8 + count) * ROUNDOFF * np.abs(weights) @ np.abs(table.series.terms))
        series, table = Series(exponents, weights[None] @ table.series.terms), table.combined(weights[None])
        return replace(table, errors=table.errors * (1 + count / NODES), series=series), radius

    def _cuts(self, points: Array, ramps: Array) -> Floats:
        """Pieces that lie within one panel and one interval, and that shrink toward each edge with a term."""
        edges, floor, tf = self.edges, self._table.floor, self.response.tf
        cuts, sharp = [edges, self._table.edges], np.union1d(points, ramps)
        spans, shares = (
            np.diff(edges[sharp], append=tf),
            np.where(np.isin(sharp, points), _NEAR_POINT, _NEAR_RAMP),
        )
        for edge, span, near in zip(edges[sharp], spans, np.diff(edges)[sharp] * shares, strict=True):
            finest = near if floor else span / max(1, span * self._dynamics.kernel.fastest)
            cuts.append(edge + span * 4.0 ** -np.arange(1, math.log(span / finest, 4) + 1))
        if not floor:
            return np.unique(np.concatenate(cuts))
        least = self._radius.exponents[self._radius.terms.any(axis=1)].min(initial=1)
        tip = min(edges[1], floor, max(tf * _UNSAMPLED ** (1 / least), SHORTEST))
        cuts.append(np.ldexp(floor, -np.arange(math.ceil(math.log2(floor) - math.log2(tip)) + 1)))
        return np.unique(np.concatenate(cuts))[1:]

    def _bound_tip(self, tip: float) -> None:
        """Up to `tip`, side·z ≤ high·τ^(e − 1), where e is the least exponent of the series."""
        exponents, terms, radius = self._radius.exponents, self._table.series.terms[:, 0], self._radius.terms
        present = (radius > 0) | (terms != 0)
        least = np.where(present, exponents[:, None], 1.0).min(axis=0)
        leads = exponents[:, None] == least
        shrink = tip ** (exponents[:, None] - least).clip(0)
        error = self._table.errors[0, 0] * tip ** (1 - least)
        self._tip, self._soars = tip, (least < 1) & np.any(leads & (terms > radius), axis=0)
        self._tip_takes, self._tip_masses, self._tip_squares = {}, {}, {}
        for side in SIDES:
            most = side * terms + radius
            high = np.sum(np.where(leads, most, most.clip(0)) * shrink, axis=0) + error
            high = np.where(self._takes[side] & (tip > 0), high.clip(0), 0)
            square = np.where(least > 0.5, (high * tip ** (least - 0.5)) ** 2 / (2 * least - 1), np.inf)
            self._tip_takes[side], self._tip_masses[side] = high != 0, high * tip**least / least
            self._tip_squares[side] = np.where(high == 0, 0, square)

    def _best(self, Q: Floats) -> tuple[Floats, Floats, Floats]:
        """The scaled bounds, and within them an input that is near the best against z."""
        lower, upper = (self.response.bound(side) * self._roots for side in (-1, 1))
        best = (self._z / Q.diagonal()).clip(lower, upper)
        for _ in range(_SWEEPS if np.count_nonzero(Q) > len(Q) else 0):
            self.response.deadline.spend()
            for j, row in enumerate(Q):
                wanted = best[..., j] + (self._z[..., j] - best @ row) / row[j]
                best[..., j] = wanted.clip(lower[..., j], upper[..., j])
        return lower, upper, best


def _inner_terms(dual: Dual, edges: Floats) -> tuple[Floats, Floats]:
    """For the start of each interval and each state, the weight on K and that on its step response.

    A term that is spread is a step response from its time on, less one from its end on.
    """
    points, ramps = np.zeros((2, len(edges), dual.states.max(initial=0) + 1))
    ends, spread = dual.ends, dual.widths > 0
    marks, last = (np.searchsorted(edges, times).clip(max=len(edges) - 1) for times in (dual.times, ends))
    assert np.array_equal(edges[[marks, last]], np.minimum([dual.times, ends], edges[-1]))
    np.add.at(points, (marks[~spread], dual.states[~spread]), dual.weights[~spread])
    densities = dual.weights[spread] / dual.widths[spread]
    np.add.at(ramps, (marks[spread], dual.states[spread]), densities)
    np.add.at(ramps, (last[spread], dual.states[spread]), -densities)
    points[0] = 0  # these are in the table
    assert not ramps[0].any()
    return points[:-1], ramps[:-1]


def _weighed(inputs: Floats, Q: Floats) -> Floats:
    return (inputs.reshape(-1, len(Q)) @ Q).reshape(inputs.shape)


def _times(first: Floats, second: Floats) -> Floats:
    """A product in which nothing, however large the other factor, is nothing."""
    return np.where((first == 0) | (second == 0), 0.0, first * second)
