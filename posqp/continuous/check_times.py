"""The checker's part for claims about many horizons: that nothing arrives before a time, or ever."""

from __future__ import annotations

import math

import numpy as np

from posqp.continuous import grid, structure
from posqp.continuous.check import Finding, failing_safe, same_direction
from posqp.continuous.switching import Switching
from posqp.core.data import Floats
from posqp.core.settings import Deadline
from posqp.core.tolerances import ROUNDOFF
from posqp.formulation.response import Response, continuous_dynamics, tie_of
from posqp.problem import Problem, statement_of
from posqp.systems.kernel.bounds import Bounds

GROWTH = 8.0  # from one horizon to the next
MAX_GROWTHS = 16
_SHARPNESS = 1e-10  # to which the first time that may be in reach is found
_LOOSENESS = 1e-7  # the share of the reach that one interval's bound may add
_MAX_REFINEMENTS = 60
_MAX_INTERVALS = 20_000
_MARGIN_OF_NEVER = 1e-8  # for the rounding of A⁻¹B


def time_scale(problem: Problem) -> float:
    return float(np.clip(1 / (continuous_dynamics(problem).kernel.fastest or 1), 1e-280, 1e280))


@failing_safe
def check_too_early(
    problem: Problem, separator: Floats, start: float, end: float, deadline: Deadline
) -> Finding:
    """That no input within U arrives at any time from `start` to `end`. None does from `start` to `lower`.

    At the time t every input falls short along y by yᵀ(target − free(t)) − ∫₀ᵗ Uᵀz⁺ or more. Between two
    samples the integral is at most its later value, and the free response keeps within its sag of the chord.
    """
    response = Response.of(problem.replace(tf=end), deadline)
    if np.isinf(response.U).any():
        return Finding(None, "an input has no bound", start)
    edges = np.union1d(_fitted_grid(response, separator), start)
    for _ in range(_MAX_REFINEMENTS):
        at_edges, between = _shortfalls(response, edges, separator, start)
        unsettled = ~(between > 0) & (edges[:-1] >= start)
        if not unsettled.any():
            return Finding(True, "every input falls short along the separator", end)
        lower = float(edges[unsettled.argmax()])
        # No time after a sample that may be in reach can be ruled out, so the work stays before it.
        stop = edges[~(at_edges > 0) & (edges >= start)].min(initial=end)
        unsettled &= (edges[:-1] < stop) & (np.diff(edges) > _SHARPNESS * edges[1:])
        if not unsettled.any() or len(edges) > _MAX_INTERVALS:
            break
        edges = grid.split(edges, np.where(unsettled, max(2, min(64, 512 // int(unsettled.sum()))), 1))
    return Finding(None, "inputs may go as far along the separator as the target", lower)


def _fitted_grid(response: Response, y: Floats) -> Floats:
    """Finest where z changes sign, since only there does a held input lose against a free one."""
    edges = grid.split(grid.merged(np.zeros(1), response.table.edges), 2)
    for _ in range(4):
        held, beyond = Switching(response, edges, y).reach(response.U)
        coarse = beyond > _LOOSENESS * np.cumsum(held) + _LOOSENESS**2 * held.sum()
        if not 0 < coarse.sum() < _MAX_INTERVALS / 32:
            break
        edges = grid.split(edges, np.where(coarse, 8, 1))
    return edges


def _shortfalls(response: Response, edges: Floats, y: Floats, start: float) -> tuple[Floats, Floats]:
    """The least shortfall along y at each edge, and on each interval. Before `start` it is NaN."""
    problem, dynamics = response.problem, continuous_dynamics(response.problem)
    held, beyond = Switching(response, edges, y).reach(response.U)
    reach = np.append(0, np.cumsum(held + beyond)) * (1 + len(edges) * ROUNDOFF)
    C, target = np.eye(dynamics.n) if problem.yf is None else dynamics.C, statement_of(problem).target.value
    free, error = np.full((2, len(edges), dynamics.n), np.nan)
    free[edges >= start], error[edges >= start] = dynamics.free(
        problem.x0, edges[edges >= start], response.deadline
    )
    error = (error + (2 + dynamics.n) * ROUNDOFF * np.abs(free)) @ np.abs(C).T + 2 * ROUNDOFF * np.abs(target)
    free = free @ C.T
    ahead = (target - free) @ y - (error + tie_of(problem, target, free)) @ np.abs(y)
    sag = np.zeros(len(edges) - 1)
    if problem.x0.any():
        table = dynamics.table(response.tf, response.deadline, problem.x0).combined((y @ C)[None])
        sag = Bounds(table).step_sag(edges[:-1], edges[1:], np.diff(edges))[:, -1]
    return ahead - reach, np.minimum(ahead[:-1], ahead[1:]) - sag - reach[1:]


@failing_safe
def check_never(problem: Problem, separator: Floats, deadline: Deadline) -> Finding:
    """That no input within U arrives at any time, since the target lies too far along the separator."""
    y, horizon = separator, time_scale(problem)
    if y.shape != statement_of(problem).target.value.shape or not np.isfinite(y).all() or not y.any():
        return Finding(False, "the separator has no finite entry for each row of the target")
    bounded = np.isfinite(statement_of(problem).bound(1).value).all()
    if not problem.x0.any():  # then d is the target at every tf
        response = Response.of(problem.replace(tf=horizon), deadline)
        if same_direction(y, structure.outside_range(response)):
            return Finding(True, "no input of any sign or size leads there")
        if same_direction(y, structure.against_signs(response)):
            return Finding(True, "it needs a negative input at every tf")
    if bounded and any(structure.Barrier(problem, sign, deadline).blocks(y) for sign in (1, -1)):
        return Finding(True, "it lies at or beyond a level that the state can only approach")
    settled = _settled(problem) if bounded else None
    for _ in range(0 if settled is None else MAX_GROWTHS):
        response = Response.of(problem.replace(tf=horizon), deadline)
        short = _shortfalls(response, _fitted_grid(response, y), y, horizon)[0][-1]
        if not short > 0:
            break
        # All later times add at most (Cᵀy)⁺ times what the positive kernel has left of its integral.
        table, whole = continuous_dynamics(problem).table(horizon, deadline), np.array([0, horizon])
        left = settled - table.integrals(whole)[0] + table.integral_errors(whole)[0]
        if (y if problem.yf is None else y @ problem.system.C).clip(0) @ left @ response.U < short:
            return Finding(True, "U is too low for it, however long the source is on")
        horizon *= GROWTH
    return Finding(None, "the separator is not shown to hold at every tf")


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
