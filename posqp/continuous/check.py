"""The last word on inputs that are free in continuous time. Searches only propose.

Each function tests a certificate against the whole problem, for all inputs and at all times. They assume
that the kernel's table is within its stated error. Every test is written so that NaN does not pass it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import ParamSpec

import numpy as np

from posqp.continuous import grid, structure
from posqp.continuous.peaks import Crossings, held_crossings, near_limits
from posqp.continuous.rates import needs_impulse, nonpositive_until
from posqp.continuous.switching import Switching
from posqp.core.data import Floats
from posqp.core.settings import Deadline
from posqp.core.tolerances import REFINED_ENERGY, REFINED_TARGET, TIE
from posqp.formulation.response import UNCOMPUTABLE, Response, continuous_dynamics, explained, largest_datum
from posqp.problem import Problem, statement_of

FACTOR = 1e-5  # how far bound_needed may lie from the factor that its separator proves
MISS_COST = REFINED_ENERGY / 10  # the share of the energy that the miss of the target may be worth
_WIDEST_TOUCH = 1e-9  # of the reach: no separator, however it cancels, earns a wider tie
_MAX_REFINEMENTS = 12
_MAX_INTERVALS = 50_000

P = ParamSpec("P")


@dataclass(frozen=True, eq=False)
class Finding:
    """`holds` is None where rounding or time leaves the claim open. `reason` says why, in a clause."""

    holds: bool | None
    reason: str
    lower: float | None = None  # proved: of every input's energy, of the factor on U, or of the least time
    energy: float | None = None  # of the given inputs
    miss: float | None = None  # of the target, as a share of the row's scale
    touches: bool = False  # whether the optimum that the multiplier describes meets U
    # For a search: each interval's share of energy − lower, once the inputs are known to meet the target,
    # and for each state that passes x_max, where it does and its allowance.
    gaps: Floats | None = None
    breaches: Mapping[int, tuple[Crossings, float]] = field(default_factory=dict)


def failing_safe(check: Callable[P, Finding]) -> Callable[P, Finding]:
    """What cannot be computed is unknown."""

    @wraps(check)
    def guarded(*args: P.args, **keys: P.kwargs) -> Finding:
        try:
            with np.errstate(all="ignore"):
                return check(*args, **keys)
        except UNCOMPUTABLE as error:
            return Finding(None, f"the check stopped: {explained(error)}")

    return guarded


@failing_safe
def check_optimum(
    problem: Problem,
    time_to_go: Floats,
    u: Floats,
    multiplier: Floats,
    limit_multiplier: Floats | None,
    deadline: Deadline,
) -> Finding:
    """That u, held between `time_to_go`, is admissible and within REFINED_ENERGY of the least energy.

    By weak duality every admissible input has at least 2(yᵀd − μᵀh) − ∫ max(2zᵀv − vᵀQv), over 0 ≤ v ≤ U.
    With s = yᵀd − μᵀh − ∫ zᵀu, that is the energy of u, plus 2s, less the gaps. A positive s is what u saves
    by missing the target, to first order. It must be negligible, or a tie could buy a pulse.
    """
    if fault := _malformed(problem, time_to_go, multiplier, limit_multiplier):
        return Finding(False, fault)
    response, edges = Response.of(problem, deadline), time_to_go[::-1]
    U = response.U
    if u.shape != (len(edges) - 1, len(U)) or not np.all((u >= 0) & (u < U if problem.strict else u <= U)):
        return Finding(False, "an input breaks its bounds")
    held = u[::-1]
    energy = float(np.sum(held * np.diff(edges)[:, None] * (held @ problem.Q)))
    if u.any() and not 1e-305 < energy < math.inf:
        return Finding(None, "the energy lies beyond the range of doubles")
    least, miss = _miss(response, edges, held)
    found = Finding(None, "", energy=energy, miss=miss)
    if least > REFINED_TARGET:
        return replace(found, holds=False, reason=f"the inputs miss the target by {least:.2g} of its scale")
    if not miss <= REFINED_TARGET:
        return replace(found, reason="rounding hides whether the inputs reach the target")
    lower, touches = 0.0, False
    if u.any():
        switching = Switching(response, edges, multiplier, _by_edge(limit_multiplier, len(edges)))
        saved = switching.level - float(np.sum(switching.totals * held))
        doubt = switching.level_error + float(np.sum(switching.doubt * held))
        if not saved + doubt <= MISS_COST * energy:
            holds = False if saved - doubt > MISS_COST * energy else None
            return replace(
                found, holds=holds, reason="closing the last miss of the target may cost much energy"
            )
        gaps = switching.energy_gaps(held, problem.Q, U).clip(0)
        lower = float(np.nan_to_num(energy + 2 * (saved - doubt) - gaps.sum()).clip(0, energy))
        if not energy - lower <= REFINED_ENERGY * lower:
            reason = "the multiplier does not show that the energy is the least"
            return replace(found, reason=reason, lower=lower, gaps=gaps)
        touches = switching.touches(problem.Q, U)
    return _within_limits(response, time_to_go, u, replace(found, lower=lower, touches=touches))


def _miss(response: Response, edges: Floats, held: Floats) -> tuple[float, float]:
    """The least and the most by which a row is missed, as a share of its terms or of the largest datum."""
    problem, table = response.problem, response.table
    missed = np.abs(np.einsum("krm,km->r", table.integrals(edges), held) - response.d)
    error = np.einsum("krm,km->r", table.integral_errors(edges), held) + response.d_error
    whole = continuous_dynamics(problem).table(response.tf, response.deadline)
    terms = np.einsum("knm,km->n", np.abs(whole.integrals(edges)), held)
    terms = terms if problem.yf is None else np.abs(problem.system.C) @ terms
    scale = np.minimum(response.scale + terms, largest_datum(problem))
    least, most = (np.where(side <= 0, 0, side / scale).max() for side in (missed - error, missed + error))
    return float(least), float(most)


def _within_limits(response: Response, time_to_go: Floats, u: Floats, found: Finding) -> Finding:
    problem = response.problem
    passes = {state: held_crossings(response, time_to_go, u, state) for state in near_limits(response, u)}
    if breaches := {state: passed for state, passed in passes.items() if len(passed[0].values)}:
        reason = f"{problem.system.state_names[min(breaches)]} passes x_max"
        return replace(found, holds=False, reason=reason, breaches=breaches)
    if not all(passed.below for passed, _ in passes.values()):
        return replace(found, reason="rounding hides whether x_max holds at all times")
    return replace(found, holds=True, reason="the inputs are admissible, and no others need less energy")


@failing_safe
def check_separator(
    problem: Problem,
    separator: Floats,
    reason: str,
    deadline: Deadline,
    *,
    bound_needed: float | None = None,
    time_to_go: Floats | None = None,
    limit_multiplier: Floats | None = None,
) -> Finding:
    """That no admissible input reaches the target, for this reason. Only limits need `time_to_go`.

    Each admissible input that arrives has yᵀd − μᵀh ≤ ∫ zᵀu ≤ ∫ Uᵀz⁺, which the separator contradicts.
    """
    if reason == "state_limit" and structure.end_past_limit(problem):
        return Finding(True, "x0 or xf itself lies above x_max")
    limited = limit_multiplier is not None and bool(limit_multiplier.any())
    if limited and (time_to_go is None or reason not in ("state_limit", "touches_bound")):
        return Finding(False, f"it uses limits that have no times, or no part in {reason}")
    if not limited or time_to_go is None:
        time_to_go, limit_multiplier = np.array([problem.tf, 0.0]), None
    if fault := _malformed(problem, time_to_go, separator, limit_multiplier):
        return Finding(False, fault)
    response = Response.of(problem, deadline)
    if reason == "outside_range":
        return _outside_range(response, separator)
    if reason == "outside_cone" and (
        same_direction(separator, structure.against_signs(response)) or needs_impulse(response, separator)
    ):
        return Finding(True, "the signs of the response keep every nonnegative input from the target")
    if reason not in ("outside_cone", "bound_too_low", "touches_bound", "state_limit"):
        return Finding(False, f"{reason} is no reason for a continuous system")
    if reason == "touches_bound" and not problem.strict:
        return Finding(False, "the bound is not strict")
    if reason == "touches_bound" and bound_needed is None:
        bound_needed = 1.0
    U = np.where(response.U > 0, np.inf, 0) if reason == "outside_cone" else response.U
    limits = _by_edge(limit_multiplier, len(time_to_go))
    return _beyond_reach(response, time_to_go[::-1], separator, limits, U, reason, bound_needed)


def _beyond_reach(
    response: Response,
    edges: Floats,
    y: Floats,
    limits: Floats | None,
    U: Floats,
    reason: str,
    needed: float | None,
) -> Finding:
    """Refine a grid of the check's own until the bounds on ∫ Uᵀz⁺ settle the claim."""
    marks, edges = edges, np.union1d(edges, grid.split(grid.first_grid(response), 2))
    found = Finding(None, "rounding hides whether inputs can go as far along the separator as the target")
    for _ in range(_MAX_REFINEMENTS):
        spread = None if limits is None else np.zeros((len(edges), limits.shape[1]))
        if spread is not None:
            spread[np.searchsorted(edges, marks)] = limits
        z = Switching(response, edges, y, spread)
        held, gaps = z.reach(U)
        offered, wrong = float(held.sum() + gaps.sum()), z.surplus(np.isinf(U))
        least = float(np.sum((z.totals - z.doubt).clip(0) * np.where(np.isinf(U), 0, U)))
        low, high = z.level - z.level_error - z.tie, z.level + z.level_error
        if reason == "touches_bound":
            room = min(
                2 * (z.tie + z.level_error) + 4 * TIE * least + np.sum(held) - least, _WIDEST_TOUCH * least
            )
            low, high = (z.level - z.level_error + room, high + room) if least > 0 else (low, high)
        if z.surely_positive(np.isinf(U)) or high < least or not (y.any() or limits is not None):
            return Finding(False, "inputs can go as far along the separator as the target")
        if wrong[0] and limits is None:
            wrong &= edges[1:] > nonpositive_until(response, edges, y, np.isinf(U))
        if low > offered and math.isfinite(low) and not wrong.any():
            factor = low / offered if offered else math.inf
            found = Finding(True, "the target lies further along the separator than inputs can go", factor)
            if needed is None or needed * (1 - FACTOR) <= factor <= needed * (1 + FACTOR) or factor == needed:
                return found
            if factor > needed or high < needed * (1 - FACTOR) * least:
                return replace(found, holds=False, reason="the separator does not give bound_needed")
            found = replace(found, holds=None, reason="rounding hides whether U must be as large as stated")
        aim = min(float(gaps.sum()), FACTOR * offered) / 8
        finer = np.union1d(
            grid.refined(response, edges, np.where(wrong, np.inf, 0), 1.0),
            grid.refined(response, edges, gaps, aim) if aim > TIE * offered / 64 else edges,
        )
        if not len(edges) < len(finer) <= _MAX_INTERVALS:
            break
        edges = finer
    return found


def _outside_range(response: Response, y: Floats) -> Finding:
    """A rounded y leaves z only near 0, so it must be the direction that exact arithmetic finds."""
    if same_direction(y, structure.outside_range(response)):
        return Finding(True, "no input of any sign moves the state along the separator")
    z = Switching(response, grid.first_grid(response), y)
    if np.any(np.abs(z.totals) > z.doubt) or z.level + z.level_error <= 0:
        return Finding(False, "inputs move the state along the separator, or the target lies behind")
    return Finding(None, "rounding hides whether inputs move the state along the separator")


def same_direction(y: Floats, proved: Floats | None) -> bool:
    if proved is None or y.shape != proved.shape:
        return False
    return bool(np.allclose(y / np.abs(y).max(), proved / np.abs(proved).max(), rtol=0, atol=1e-9))


def _malformed(problem: Problem, time_to_go: Floats, y: Floats, limits: Floats | None) -> str:
    if len(time_to_go) < 2 or (time_to_go[0], time_to_go[-1]) != (problem.tf, 0):
        return "time_to_go does not run from tf to 0"
    if not np.all(np.diff(time_to_go) < 0):
        return "time_to_go does not fall"
    if y.shape != statement_of(problem).target.value.shape or not np.isfinite(y).all():
        return "the certificate has no finite entry for each row of the target"
    if limits is None or not limits.any():
        return ""
    if problem.x_max is None or limits.shape != (len(time_to_go) - 1, problem.system.n):
        return "limit_multiplier does not fit the limits"
    if not np.all((limits == 0) | ((limits > 0) & np.isfinite(limits) & np.isfinite(problem.x_max))):
        return "limit_multiplier has a negative entry, or one for a state without a limit"
    return ""


def _by_edge(limit_multiplier: Floats | None, count: int) -> Floats | None:
    """From a row for each interval's end, in time order, to one for each rising time to go."""
    if limit_multiplier is None or not limit_multiplier.any():
        return None
    return np.pad(limit_multiplier[::-1], ((0, count - len(limit_multiplier)), (0, 0)))
