"""Whether a function of time stays below a level at all times, and the states of held inputs as one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline
from posqp.core.tolerances import REFINED_TARGET
from posqp.formulation.constraints import X_MAX, Kind
from posqp.formulation.response import Response, continuous_dynamics, largest_datum
from posqp.formulation.stepped import limited_states
from posqp.problem import Problem
from posqp.systems.kernel.bounds import Bounds
from posqp.systems.kernel.table import Table

_MAX_HALVINGS = 400
_MAX_CELLS = 200_000
_ENTRIES_AT_ONCE = 200_000
_CUTS = np.arange(1, 10) / 10  # quantiles of an input, above which it counts as a pulse


@dataclass(frozen=True, eq=False)
class Curve:
    """A time is a stretch's number and a place on that stretch, which keeps the start of each one sharp."""

    at: Callable[[Array, Floats], tuple[Floats, Floats]]  # values and their errors
    sag: Callable[[Array, Floats, Floats], Floats]  # how far it can rise above the chord between two places


@dataclass(frozen=True, eq=False)
class Crossings:
    """Samples that are surely above the level, highest first. With none, `below` says if there is none."""

    stretches: Array
    places: Floats
    values: Floats
    below: bool


def crossings(
    curve: Curve, level: float, stretches: Array, low: Floats, high: Floats, deadline: Deadline
) -> Crossings:
    """Halve each cell from `low` to `high` until its higher end plus its sag is at most the level.

    A stretch is left alone once it has a sample above the level. What is not a number settles nothing.
    """
    found = [(stretches[:0], low[:0], low[:0])]

    def ceiling(stretches: Array, places: Floats) -> Floats:
        values, errors = curve.at(stretches, places)
        above = values - errors > level
        found.append((stretches[above], places[above], values[above]))
        return values + errors

    left, right, below = ceiling(stretches, low), ceiling(stretches, high), False
    for _ in range(_MAX_HALVINGS):
        deadline.spend()
        unsettled = ~(np.maximum(left, right) + curve.sag(stretches, low, high) <= level)
        unsettled &= ~np.isin(stretches, np.concatenate([part[0] for part in found]))
        stretches, low, high, left, right = (part[unsettled] for part in (stretches, low, high, left, right))
        below, middle = not len(low), (low + high) / 2
        if below or len(low) > _MAX_CELLS or not np.all((low < middle) & (middle < high)):
            break
        centre = ceiling(stretches, middle)
        stretches, low, high = np.tile(stretches, 2), np.append(low, middle), np.append(middle, high)
        left, right = np.append(left, centre), np.append(centre, right)
    stretches, places, values = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(-values)
    return Crossings(stretches[order], places[order], values[order], below and not len(values))


def state_bounds(response: Response, state: int) -> Bounds:
    """Of one state's response to each input, and last to A x0."""
    return Bounds(_with_start(response).combined(np.eye(1, response.problem.system.n, state)))


@dataclass(frozen=True)
class Limit:
    """One state's x_max or x_min, as side·x ≤ level."""

    kind: Kind
    state: int
    level: float

    @property
    def side(self) -> int:
        return 1 if self.kind is X_MAX else -1

    def allowance(self, problem: Problem, largest: float) -> float:
        """By how much the state may pass it. A limit of 0 takes its scale from the state's `largest` size."""
        return REFINED_TARGET * (abs(self.level) or min(largest, largest_datum(problem) or largest))


def state_limits(problem: Problem) -> list[Limit]:
    return [
        Limit(kind, state, -kind.sign * float(getattr(problem, kind.key)[state]))
        for kind, states in limited_states(problem).items()
        for state in states.tolist()
    ]


def swings(response: Response, u: Floats) -> Floats:
    """For each state, a crude bound on how far inputs up to the largest of u move it from x0."""
    return np.asarray(_areas(_with_start(response)) @ np.append(np.abs(u).max(axis=0), 1))


def _with_start(response: Response) -> Table:
    """Each state's response to each input, and last to A x0."""
    return continuous_dynamics(response.problem).table(response.tf, response.deadline, response.problem.x0)


def _areas(table: Table) -> Floats:
    """Bounds on ∫ |K|."""
    areas = table.series.unsigned().integrals(table.edges[:1])[0]
    areas += np.tensordot(np.diff(table.edges), table.sizes, 1)
    return np.asarray(areas + table.integral_errors(np.array([0, table.edges[-1]]))[0])


def _heights(table: Table) -> Floats:
    """Bounds on max |K|, which has none where a power below 0 is present."""
    series = table.series.unsigned()
    heights = (np.concatenate([series.at(table.edges[:1]), table.sizes]) + table.errors).max(axis=0)
    return np.where(series.terms[series.exponents < 1].any(axis=0), np.inf, heights)


def _pulsed_swings(response: Response, widths: Floats, u: Floats) -> Floats:
    """`swings`, but sharper for tall, brief pulses. For any c, ∫ |K·u| ≤ c·∫ |K| + max |K|·∫ (|u| − c)⁺."""
    table, sizes = _with_start(response), np.abs(u)
    areas, heights = _areas(table), _heights(table)
    least = areas * np.append(sizes.max(axis=0), 1)
    for cut in np.quantile(sizes, _CUTS, axis=0):
        above = widths @ (sizes - cut).clip(0)
        bounds = areas[:, :-1] * cut + np.where(above > 0, heights[:, :-1], 0) * above
        least[:, :-1] = np.minimum(least[:, :-1], bounds)
    return np.asarray(least.sum(axis=1))


def near_limits(response: Response, time_to_go: Floats, u: Floats) -> list[Limit]:
    """The limits that neither that bound nor the signs of the data keep the states from."""
    problem, dynamics = response.problem, continuous_dynamics(response.problem)
    if not (limits := state_limits(problem)):
        return []
    reach = _pulsed_swings(response, -np.diff(time_to_go), u)
    signs = np.column_stack([dynamics.signs(False), dynamics.signs(False, problem.x0[:, None])])
    pushes = np.append(u.max(axis=0) > 0, True), np.append(u.min(axis=0) < 0, False)

    def is_near(limit: Limit) -> bool:
        toward = limit.side * signs[limit.state]
        if limit.level >= 0 and np.all(toward[pushes[0]] <= 0) and np.all(toward[pushes[1]] >= 0):
            return False
        return not limit.side * problem.x0[limit.state] + reach[limit.state] <= limit.level

    return list(filter(is_near, limits))


def held_crossings(
    response: Response, time_to_go: Floats, u: Floats, limit: Limit
) -> tuple[Crossings, float]:
    """Where held inputs take side·x past the limit's level by more than the allowance, and that allowance.

    The stretches are the intervals. The state is x0 and a step response for each jump of (u, 1).
    """
    problem, bounds, widths = response.problem, state_bounds(response, limit.state), -np.diff(time_to_go)
    start, drives = limit.side * problem.x0[limit.state], limit.side * np.column_stack([u, np.ones(len(u))])
    allowed = limit.allowance(problem, abs(start) + swings(response, u)[limit.state])
    level = limit.level + allowed
    jumps = np.diff(drives, axis=0, prepend=0)
    moves, moved = np.flatnonzero(jumps.any(axis=1)), np.cumsum(np.abs(jumps), axis=0)

    # Where the bulges' constant part would show, each pair also gets the bound that has none.
    rough = not moved[-1] @ bounds.step_bulges(*np.zeros((3, 1)))[0][0] < allowed / 100

    def summed(intervals: Array, term: Callable[[Array, Floats, Floats], Floats]) -> Floats:
        """For each time, the sum over earlier jumps of term(time's number, lag at its interval, jump)."""
        sums = np.zeros(len(intervals))
        at_once = max(1, _ENTRIES_AT_ONCE // (len(moves) * jumps.shape[1]))
        for first in range(0, len(intervals), at_once):
            response.deadline.spend()
            points, earlier = np.nonzero(intervals[first : first + at_once, None] >= moves)
            points, earlier = points + first, moves[earlier]
            terms = term(points, time_to_go[earlier] - time_to_go[intervals[points]], jumps[earlier])
            sums += np.bincount(points, terms.sum(axis=1), len(intervals))
        return sums

    def at(intervals: Array, places: Floats) -> tuple[Floats, Floats]:
        def term(points: Array, lags: Floats, jump: Floats) -> Floats:
            return np.asarray(bounds.table.step_response(lags + places[points])[:, 0] * jump)

        errors = bounds.step_error(time_to_go[0] - time_to_go[intervals] + places) * moved[intervals]
        return start + summed(intervals, term), errors.sum(axis=1)

    def sag(intervals: Array, low: Floats, high: Floats) -> Floats:
        def term(points: Array, lags: Floats, jump: Floats) -> Floats:
            stretch = lags + low[points], lags + high[points], (high - low)[points]
            sags = np.where(jump > 0, *bounds.step_bulges(*stretch))
            steep = ~(stretch[0] > stretch[2]) | rough
            sags[steep] = np.fmin(sags[steep], bounds.step_sag(*(part[steep] for part in stretch)))
            return np.asarray(sags * abs(jump))

        return summed(intervals, term)

    cells = np.arange(len(u)), np.zeros(len(u)), widths
    return crossings(Curve(at, sag), level, *cells, response.deadline), allowed
