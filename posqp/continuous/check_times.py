"""The checker's part for claims about many horizons: that nothing arrives before a time, or ever."""

from __future__ import annotations

import math

import numpy as np

from posqp.continuous import grid, structure
from posqp.continuous.check import Finding, failing_safe, same_direction
from posqp.continuous.dual import Dual
from posqp.continuous.peaks import state_bounds, state_limits
from posqp.continuous.samples import later_pairs
from posqp.continuous.switching import Switching
from posqp.core.data import Floats
from posqp.core.settings import Deadline
from posqp.core.tolerances import ROUNDOFF, TIE
from posqp.core.witness import listing
from posqp.formulation.constraints import TARGET
from posqp.formulation.response import (
    Response,
    continuous_dynamics,
    input_bounds,
    largest_datum,
    pressed_margins,
    tie_of,
    tolerances,
)
from posqp.problem import Problem, statement_of
from posqp.systems.kernel.bounds import Bounds

GROWTH = 8.0  # from one horizon to the next
MAX_GROWTHS = 16
_SHARPNESS = 1e-10  # to which the first time that may be in reach is found
_LEFT_OVER = 0.02
_LOOSENESS = 1e-7  # the share of the reach that one interval's bound may add
_MAX_REFINEMENTS = 60
_MAX_INTERVALS = 20_000
_MAX_PAIRS = 400_000  # of an interval and a term of a state limit
_MARGIN_OF_NEVER = 1e-8  # for the rounding of A⁻¹B


def time_scale(problem: Problem) -> float:
    return float(np.clip(1 / (continuous_dynamics(problem).kernel.fastest or 1), 1e-280, 1e280))


def can_wait(problem: Problem) -> bool:
    """Whether an input may stay at 0 first and arrive all the same, so that a longer horizon never hurts."""
    lower, upper = input_bounds(problem)
    rests = not problem.x0.any() and lower.max() <= 0 <= upper.min()
    return bool(rests and all(limit.level >= 0 for limit in state_limits(problem)))


@failing_safe
def check_too_early(problem: Problem, dual: Dual, start: float, end: float, deadline: Deadline) -> Finding:
    """That no admissible input arrives at any time from `start` to `end`. None does from `start` to `lower`.

    At the time t every input falls short by level(t) − ∫₀ᵗ Uᵀz⁺ − u_minᵀz⁻ or more. The terms of state limits
    keep their time to go, and are left out where that is more than t. Between two samples the integral gains
    at most that of its positive part, and a free response keeps within its sag of the chord.
    """
    response = Response.of(problem.replace(tf=end), deadline)
    if np.isinf(response.U - response.u_min).any():
        return Finding(None, "an input has no bound", start)
    if fault := dual.fault(problem):
        return Finding(False, fault, start)
    edges = np.union1d(_fitted_grid(response, dual), start)
    for _ in range(_MAX_REFINEMENTS):
        at_edges, between = _shortfalls(response, edges, dual, start)
        unsettled = ~(between > 0) & (edges[:-1] >= start)
        if not unsettled.any():
            return Finding(True, "every input falls short along the separator", end)
        lower = float(edges[unsettled.argmax()])
        # No time after a sample that may be in reach can be ruled out, so the work stays before it.
        stop = edges[~(at_edges > 0) & (edges >= start)].min(initial=end)
        if len(dual.times) and stop - lower < _LEFT_OVER * (lower - start):
            break  # a round with terms of limits is dear, and the next separator starts here anyway
        unsettled &= (edges[:-1] < stop) & (np.diff(edges) > _SHARPNESS * edges[1:])
        if (
            not unsettled.any()
            or len(edges) > _MAX_INTERVALS
            or len(edges) * len(dual.times) > 4 * _MAX_PAIRS
        ):
            break
        edges = grid.split(
            edges,
            np.where(
                unsettled, max(2, min(64, (128 if len(dual.times) else 512) // int(unsettled.sum()))), 1
            ),
        )
    return Finding(None, "inputs may go as far along the separator as the target", lower)


def _fitted_grid(response: Response, dual: Dual) -> Floats:
    """Finest where z changes sign, since only there does a held input lose against a free one."""
    edges = grid.split(grid.merged(np.zeros(1), response.table.edges), 2)
    edges = dual.with_marks(edges)
    for _ in range(4):
        reach = Switching(response, edges, dual).reach(response.u_min, response.U)
        sizes = np.abs(reach.held)
        coarse = reach.gaps > _LOOSENESS * np.cumsum(sizes) + _LOOSENESS**2 * sizes.sum()
        if not 0 < coarse.sum() < _MAX_INTERVALS / 32 or len(edges) * len(dual.times) > _MAX_PAIRS / 40:
            break
        edges = grid.split(edges, np.where(coarse, 8, 1))
    return edges


def _shortfalls(response: Response, edges: Floats, dual: Dual, start: float) -> tuple[Floats, Floats]:
    """The least shortfall at each edge, and on each interval. Before `start` it is NaN."""
    problem, dynamics, y = response.problem, continuous_dynamics(response.problem), dual.target
    z, lower, upper = Switching(response, edges, dual), response.u_min, response.U
    whole, rising = z.reach(lower, upper), z.reach(np.minimum(lower, 0), np.maximum(upper, 0))
    gains, rises = whole.held + whole.gaps, rising.held + rising.gaps
    reach = np.append(0, np.cumsum(gains + len(edges) * ROUNDOFF * np.abs(gains)))
    most = reach[:-1] + rises * (1 + len(edges) * ROUNDOFF)
    C, target = np.eye(dynamics.n) if problem.yf is None else dynamics.C, statement_of(problem).target.value
    free, error = np.full((2, len(edges), dynamics.n), np.nan)
    free[edges >= start], error[edges >= start] = dynamics.free(
        problem.x0, edges[edges >= start], response.deadline
    )
    error = (error + (2 + dynamics.n) * ROUNDOFF * np.abs(free)) @ np.abs(C).T + 2 * ROUNDOFF * np.abs(target)
    free = free @ C.T
    error += tie_of(problem, target, free) + 2 * TIE * tolerances(problem)
    spent = dual.budgets(problem)
    ahead = (target - free + pressed_margins(problem, y)) @ y - error @ np.abs(y)
    ahead -= np.sum(spent + 2 * TIE * np.abs(spent))
    sag = np.zeros(len(edges) - 1)
    if problem.x0.any():
        table = dynamics.table(response.tf, response.deadline, problem.x0).combined((y @ C)[None])
        sag = Bounds(table).step_sag(edges[:-1], edges[1:], np.diff(edges))[:, -1]
    first, last, bulge = _limit_levels(response, edges, dual)
    least = np.minimum(ahead[:-1] + first, ahead[1:] + last) - sag - bulge
    return ahead + np.append(first[0], last) - reach, least - most


def _limit_levels(response: Response, edges: Floats, dual: Dual) -> Floats:
    """For each interval, the least that state limits add to the level at both ends, and its sag between."""
    problem = response.problem
    limits, x0, spread = dual.limits(problem), problem.x0[dual.states], dual.widths > 0
    ties = 2 * TIE * (np.abs(limits) + np.abs(x0)) + TIE * largest_datum(problem) * problem.x0.any()
    # The share of each term that lies within the horizon, which is linear on each interval.
    shares = np.where(spread, (edges[:, None] - dual.times) / dual.widths, 1).clip(0, 1)
    begun, levels = edges[:-1, None] >= dual.times, dual.weights * (limits - x0) - np.abs(dual.weights) * ties
    ends = np.array([(begun * shares[:-1]) @ levels, (begun * shares[1:]) @ levels, np.zeros(len(begun))])
    for state in np.unique(dual.states).tolist() if problem.x0.any() else ():
        bounds, own = state_bounds(response, state), dual.states == state
        point, density = own & ~spread, (dual.weights / dual.widths)[own & spread]
        ramps = np.append(dual.times[own & spread], dual.ends[own & spread]), np.append(density, -density)
        ends += _drift(response, bounds, edges, dual.times[point], dual.weights[point])
        ends += _drift(response, Bounds(bounds.table.integrated()), edges, *ramps)
    return ends


def _drift(response: Response, bounds: Bounds, edges: Floats, times: Floats, weights: Floats) -> Floats:
    """The same for −Σ weight·S(t − time), where S is the last of the step responses."""
    count, (times, places) = len(edges) - 1, np.unique(times, return_inverse=True)
    ends, weights = np.zeros((3, count)), np.bincount(places, weights, len(times)).astype(float)
    for terms, intervals in later_pairs(np.searchsorted(edges, times), count, 1, response.deadline):
        low, high = edges[intervals] - times[terms], edges[intervals + 1] - times[terms]
        sizes = np.abs(weights[terms])
        ends[2] += np.bincount(intervals, sizes * bounds.step_sag(low, high, high - low)[:, -1], count)
        for end, lags in zip(ends[:2], (low, high), strict=True):
            moved = weights[terms] * bounds.table.step_response(lags)[:, 0, -1]
            end -= np.bincount(intervals, moved + sizes * bounds.step_error(high)[:, -1], count)
    return ends


@failing_safe
def check_never(problem: Problem, dual: Dual, deadline: Deadline) -> Finding:
    """That no admissible input arrives at any time, since the target lies too far along the separator."""
    if past := structure.end_past_limit(problem):
        return Finding(True, f"{past[0]} itself {past[1].kind.breach}")
    if problem.budget is not None and np.any((problem.budget < 0) & (input_bounds(problem)[0] >= 0)):
        return Finding(True, "an input that is never negative has a negative budget")
    y, horizon = dual.target, time_scale(problem)
    if (fault := dual.fault(problem)) or not y.any():
        return Finding(False, fault or "the separator has no part in the target")
    bounded = np.isfinite(input_bounds(problem)).all()
    if not problem.x0.any():  # then d is the target at every tf
        response = Response.of(problem.replace(tf=horizon), deadline)
        if same_direction(y, structure.outside_range(response)):
            return Finding(True, "no input of any sign or size leads there")
        if same_direction(y, structure.against_signs(response)):
            return Finding(True, "it needs a negative input at every tf")
    if bounded and any(structure.Barrier(problem, sign, deadline).blocks(y) for sign in (1, -1)):
        return Finding(True, "it lies at or beyond a level that the state can only approach")
    if bounded and _levels_off(problem, dual, deadline):
        keys = listing([kind.key for kind in dual.kinds if kind is not TARGET])
        why = f"with {keys}, U is too low for it" if keys else "U is too low for it"
        return Finding(True, f"{why}, however long the source is on")
    return Finding(None, "the separator is not shown to hold at every tf")


def _levels_off(problem: Problem, dual: Dual, deadline: Deadline) -> bool:
    """For a stable positive system from rest: whether the shortfall at some time outlasts all later gains.

    Those are at most what the positive kernel has left of its integral, for each term of z and each bound.
    """
    lower, upper = input_bounds(problem)
    rise, fall = upper.clip(0), (-lower).clip(0)
    if (settled := _settled(problem)) is None or np.any(dual.budget * fall):
        return False
    dynamics, horizon = continuous_dynamics(problem), time_scale(problem)
    on_states = dual.target if problem.yf is None else dual.target @ dynamics.C
    weights, states = np.append(on_states, dual.weights), np.append(np.arange(dynamics.n), dual.states)
    times, places = np.unique(np.append(np.zeros(dynamics.n), dual.ends), return_inverse=True)
    while horizon <= times[-1]:
        horizon *= GROWTH
    for _ in range(MAX_GROWTHS):
        response = Response.of(problem.replace(tf=horizon), deadline)
        if not (short := _shortfalls(response, _fitted_grid(response, dual), dual, horizon)[0][-1]) > 0:
            break
        table = dynamics.table(horizon, deadline)
        left = (settled - table.step_response(horizon - times))[places, states]
        left += 2 * table.integral_errors(np.array([0, horizon]))[0][states]
        if weights.clip(0) @ left @ rise + (-weights).clip(0) @ left @ fall < short:
            return can_wait(problem) or bool(check_too_early(problem, dual, 0, horizon, deadline).holds)
        horizon *= GROWTH
    return False


def _settled(problem: Problem) -> Floats | None:
    """A little more than −A⁻¹B, the whole integral of a stable positive system's kernel, from rest."""
    dynamics = continuous_dynamics(problem)
    if problem.x0.any() or not dynamics.kernel.metzler or dynamics.B.min() < 0:
        return None
    try:
        settled = np.linalg.solve(-dynamics.A, np.c_[dynamics.B, np.ones(dynamics.n)])
    except np.linalg.LinAlgError:
        return None
    # A Metzler A is stable if it maps a positive vector to a negative one.
    drift = float((np.abs(dynamics.A) @ settled[:, -1]).max())
    if not (settled[:, -1].min() > 0 and drift < 1e12 and math.isfinite(settled.sum())):
        return None
    return np.asarray(settled[:, :-1] * (1 + _MARGIN_OF_NEVER + 1e-14 * drift))
