"""The last word on inputs that are free in continuous time. Searches only propose.

Each function tests a certificate against the whole problem, for all inputs and at all times. They assume
that the kernel's table is within its stated error. Every test is written so that NaN does not pass it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import wraps
from typing import ParamSpec

import numpy as np

from posqp.continuous import grid, structure
from posqp.continuous.dual import Dual
from posqp.continuous.peaks import Crossings, Limit, held_crossings, near_limits, state_bounds
from posqp.continuous.rates import escapes, needs_impulse
from posqp.continuous.switching import Switching
from posqp.core.data import Floats, spelled
from posqp.core.settings import Deadline
from posqp.core.tolerances import REFINED_ENERGY, REFINED_TARGET, TIE
from posqp.formulation.changed_states import input_normal, slow_modes
from posqp.formulation.constraints import BOUND, REASONS, TARGET, U_MIN
from posqp.formulation.enclosed import residual
from posqp.formulation.response import (
    UNCOMPUTABLE,
    Response,
    continuous_dynamics,
    explained,
    largest_datum,
    pressed_margins,
    target_margins,
    tolerances,
)
from posqp.problem import Problem

FACTOR = 1e-5  # how far bound_needed may lie from the factor that its separator proves
MISS_COST = REFINED_ENERGY / 10  # the share of the energy that the miss of the target may be worth
_SHARP = REFINED_TARGET / 100  # the error of a miss, up to which it needs no more bits
_WIDEST_TOUCH = 1e-9  # of the reach: no separator, however it cancels, earns a wider tie
_SHORTEST_MEAN = 1e-9  # of tf: over a shorter time, rounding hides a state's mean
_LONG_ARC = 100  # terms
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
    conflict: tuple[str, ...] = ()  # the keys of the constraints on which a separator rests
    gains: tuple[Floats, Floats] | None = None  # of an optimum: ∫ z between edges and marks, and its error
    margin: float = -math.inf  # the lower bound less the energy, before it is cut off at 0
    # For a search: each interval's share of energy − lower, once the inputs are known to meet the target,
    # and for each limit that is passed, where and with what allowance.
    gaps: Floats | None = None
    breaches: Mapping[Limit, tuple[Crossings, float]] = field(default_factory=dict)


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
    dual: Dual,
    deadline: Deadline,
    *,
    tie: bool = False,
    hasty: bool = False,
) -> Finding:
    """That u, held between `time_to_go`, is admissible and within REFINED_ENERGY of the least energy.

    By weak duality every admissible input has at least 2·level − ∫ max(2zᵀv − vᵀQv), over u_min ≤ v ≤ U.
    With s = level − ∫ zᵀu, that is the energy of u, plus 2s, less the gaps. A positive s is what u saves by
    missing the target, to first order. It must be negligible, or rounding could buy a pulse.

    With `tie`, a multiplier in fractions may instead show the optimum for the target that u does reach, if
    that lies within a tie. With `hasty`, a reading of the multiplier that is unlikely to hold is not tried.
    """
    if fault := _malformed(problem, time_to_go) or dual.fault(problem):
        return Finding(False, fault)
    response, edges = Response.of(problem, deadline), time_to_go[::-1]
    U = response.U
    if u.shape != (len(edges) - 1, len(U)) or not np.all(
        (u >= response.u_min) & (u < U if problem.strict else u <= U)
    ):
        return Finding(False, "an input breaks its bounds")
    held = u[::-1]
    energy = float(np.sum(held * np.diff(edges)[:, None] * (held @ problem.Q)))
    if u.any() and not 1e-305 < energy < math.inf:
        return Finding(None, "the energy lies beyond the range of doubles")
    table, (below, above) = response.table, target_margins(problem)
    over = np.einsum("krm,km->r", table.integrals(edges), held) - response.d
    error = np.einsum("krm,km->r", table.integral_errors(edges), np.abs(held)) + response.d_error
    if dual.exact is not None and (tie or not _miss(response, edges, held, 0 * error, error)[1] <= _SHARP):
        over, error = _sharp_residual(response, edges, held, tie)
    missed = np.maximum(over - above, -over - below)
    least, miss = _miss(response, edges, held, missed, error)
    moved = tie and dual.exact is not None and bool(np.all(missed + error <= response.tie))
    if moved:  # to where u ends, on the rows that it misses or that the multiplier presses on
        slack = np.abs(over - pressed_margins(problem, dual.target)) + error
        moved = bool(np.all((slack <= response.tie) | (dual.target == 0)))
    found = Finding(None, "", energy=energy, miss=miss)
    if least > REFINED_TARGET:
        return replace(found, holds=False, reason=f"the inputs miss the target by {least:.2g} of its scale")
    if not miss <= REFINED_TARGET:
        return replace(found, reason="rounding hides whether the inputs reach the target")
    if problem.budget is not None:
        spent, size = np.diff(edges) @ held, np.diff(edges) @ np.abs(held)
        if not np.all(spent <= problem.budget + REFINED_TARGET * size):
            return replace(found, holds=False, reason="an input exceeds its budget")
    found = replace(found, holds=True, lower=0.0)
    if u.any():
        tries = []
        for rows, reading in _rows_and_readings(response, edges, dual, hasty, tie):
            tries.append(_least(rows, edges, held, reading, found, moved))
            if tries[-1].holds or (hasty and rows is not response and tries[-1].gaps is not None):
                break
        found = max(
            tries, key=lambda each: (bool(each.holds), each.gaps is not None, each.holds is None, each.margin)
        )
    return _within_limits(response, time_to_go, u, found) if found.holds else found


def readings(response: Response, edges: Floats, dual: Dual, hasty: bool = False) -> Iterator[Dual]:
    """Any weights give a bound. Where a kernel starts with a jump or a spike, spread ones give the better."""
    series = continuous_dynamics(response.problem).table(response.tf, response.deadline).series
    spread = dual.spread(edges, np.asarray(series.terms.any(axis=(0, 2))))
    if spread.widths.any():
        yield spread
    if not (hasty and np.count_nonzero(spread.widths) > _LONG_ARC):
        yield dual


def _rows_and_readings(
    response: Response, edges: Floats, dual: Dual, hasty: bool, tie: bool
) -> Iterator[tuple[Response, Dual]]:
    """A multiplier in fractions is first read in other states, in which doubles can hold it."""
    if dual.exact is not None and (rows := slow_modes(response) if tie else input_normal(response)):
        yield rows, replace(dual, target=rows.own_multiplier(dual.exact), exact=None)
    yield from ((response, reading) for reading in readings(response, edges, dual, hasty))


def _least(
    response: Response, edges: Floats, held: Floats, dual: Dual, found: Finding, moved: bool
) -> Finding:
    """The test of weak duality. If the target is `moved` to the end of u, only the budgets leave a slack."""
    Q, energy = response.problem.Q, found.energy
    assert energy is not None
    fine = dual.with_marks(edges)
    owners = np.searchsorted(edges, fine[:-1], "right") - 1
    switching, (level, error, _), held = Switching(response, fine, dual), dual.level(response), held[owners]
    saved = level - float(np.sum(switching.totals * held))
    doubt = error + float(np.sum(switching.doubt * np.abs(held)))
    if moved:
        spent = dual.budget * (np.diff(fine) @ held)
        saved, doubt = (
            float(spent.sum() - dual.budgets(response.problem).sum()),
            TIE * float(np.abs(spent).sum()),
        )
    if not saved + doubt <= MISS_COST * energy:
        holds = False if saved - doubt > MISS_COST * energy else None
        reason = "closing the last miss of the target may cost much energy"
        return replace(found, holds=holds, reason=reason, lower=None)
    gaps = switching.energy_gaps(held, Q).clip(0)
    bound = float(np.nan_to_num(energy + 2 * (saved - doubt) - gaps.sum(), nan=-np.inf, neginf=-np.inf))
    found = replace(found, lower=min(max(bound, 0), energy), margin=bound - energy)
    if energy - bound <= REFINED_ENERGY * bound:
        return replace(found, touches=switching.touches(Q), gains=(switching.totals, switching.doubt))
    reason = "the multiplier does not show that the energy is the least"
    return replace(
        found,
        holds=None,
        reason=reason,
        gaps=np.bincount(owners, gaps + 2 * _slack(response, fine, held, dual)).astype(float),
    )


def _slack(response: Response, edges: Floats, held: Floats, dual: Dual) -> Floats:
    """For a search: on each interval, the spread weight times the state's mean distance from its limit."""
    problem, slack = response.problem, np.zeros(len(held))
    drives = np.column_stack([held[::-1], np.ones(len(held))])
    spread = dual.widths > _SHORTEST_MEAN * response.tf
    for state in np.unique(dual.states[spread]).tolist():
        table, own = state_bounds(response, state).table.integrated(), spread & (dual.states == state)
        areas = table.forced(edges[::-1], drives, response.deadline)[::-1, 0]
        first, last = np.searchsorted(edges, [dual.times[own], dual.ends[own]])
        for intervals in (first, last - 1):
            widths = np.diff(edges)[intervals]
            room = (dual.limits(problem)[own] - problem.x0[state]) * widths + np.diff(areas)[intervals]
            slack[intervals] += np.abs(room * dual.weights[own] / dual.widths[own])
    return slack


def _sharp_residual(response: Response, edges: Floats, held: Floats, tie: bool) -> tuple[Floats, Floats]:
    """R u − d and its error: by the modes where they show it to lie within a tie, and else in balls."""
    spelling = _spelling(response, edges, held)
    if tie and (modes := slow_modes(response)):
        over, error = modes.residual(edges, held)
        if np.all(np.abs(over) + error + spelling <= response.tie):
            return over, error + spelling
    over, error = residual(response.problem, edges, held[::-1], response.deadline)
    return over, error + spelling


def _spelling(response: Response, edges: Floats, held: Floats) -> Floats:
    """How far the end moves if the inputs, or the inner edges, are read as their shortest decimals."""

    def shifts(values: Floats) -> Floats:
        each = [float(spelled(value) - Fraction(value)) for value in values.ravel().tolist()]
        return np.reshape(each, values.shape)

    by_inputs = response.table.integrals(edges) * shifts(held)[:, None]
    by_edges = response.table.at(edges[1:-1]) * (np.diff(held, axis=0) * shifts(edges[1:-1, None]))[:, None]
    moves = [abs(part.sum(axis=(0, 2))) + 1e-9 * abs(part).sum(axis=(0, 2)) for part in (by_inputs, by_edges)]
    return np.asarray(sum(moves))


def _miss(
    response: Response, edges: Floats, held: Floats, missed: Floats, error: Floats
) -> tuple[float, float]:
    """The least and the most by which a row is missed, as a share of its terms or of the largest datum."""
    problem, size, widths = response.problem, np.abs(held), tolerances(response.problem)
    whole = continuous_dynamics(problem).table(response.tf, response.deadline)
    terms = np.einsum("knm,km->n", np.abs(whole.integrals(edges)), size)
    terms = terms if problem.yf is None else np.abs(problem.system.C) @ terms
    largest = np.maximum(largest_datum(problem), widths)
    if response.u_min.max() > 0 or response.U.min() < 0:  # where only 0 is named, forced inputs set the scale
        largest = np.where(largest > 0, largest, terms)
    scale = np.minimum(response.scale + widths + terms, largest)
    least, most = (np.where(side <= 0, 0, side / scale).max() for side in (missed - error, missed + error))
    return float(least), float(most)


def _within_limits(response: Response, time_to_go: Floats, u: Floats, found: Finding) -> Finding:
    problem = response.problem
    near = near_limits(response, time_to_go, u)
    passes = {limit: held_crossings(response, time_to_go, u, limit) for limit in near}
    if breaches := {limit: passed for limit, passed in passes.items() if len(passed[0].values)}:
        first = next(iter(breaches))
        reason = f"{problem.system.state_names[first.state]} {first.kind.breach}"
        return replace(found, holds=False, reason=reason, breaches=breaches)
    for limit, (passed, _) in passes.items():
        if not passed.below:
            return replace(found, reason=f"rounding hides whether {limit.kind.key} holds at all times")
    return replace(found, holds=True, reason="the inputs are admissible, and no others need less energy")


@failing_safe
def check_separator(
    problem: Problem, dual: Dual, reason: str, deadline: Deadline, bound_needed: float | None = None
) -> Finding:
    """That no admissible input reaches the target, for this reason.

    Each admissible input that arrives has level ≤ ∫ zᵀu ≤ ∫ Uᵀz⁺ − u_minᵀz⁻, which the separator contradicts.
    """
    if reason not in REASONS[1:]:
        return Finding(False, f"{reason} is no reason for a continuous system")
    if reason == "state_limit" and (past := structure.end_past_limit(problem)):
        keys: tuple[str, ...] = (TARGET.key, past[1].kind.key) if past[0] == "xf" else (past[1].kind.key,)
        return Finding(True, f"{past[0]} itself {past[1].kind.breach}", conflict=keys)
    if fault := dual.fault(problem):
        return Finding(False, fault)
    later = REASONS[REASONS.index(reason) + 1 :]
    if reason != "touches_bound" and any(kind.reason in later for kind in dual.kinds):
        return Finding(False, f"it uses limits that have no part in {reason}")
    response, y = Response.of(problem, deadline), dual.target
    if dual.ends.max(initial=0) > response.tf:
        return Finding(False, "it uses limits before the start")
    if reason == "outside_range":
        return _outside_range(response, y)
    if reason == "outside_cone" and (
        same_direction(y, structure.against_signs(response)) or needs_impulse(response, y)
    ):
        keys = (TARGET.key, U_MIN.key) if response.on.all() else (TARGET.key, U_MIN.key, BOUND.key)
        return Finding(True, "the signs of the response keep every input from the target", conflict=keys)
    if reason == "touches_bound" and not problem.strict:
        return Finding(False, "the bound is not strict")
    if reason == "touches_bound" and bound_needed is None:
        bound_needed = 1.0
    U = np.where(response.on, np.inf, 0) if reason == "outside_cone" else response.U
    return _beyond_reach(response, dual, U, reason, bound_needed)


@failing_safe
def check_grid_separator(
    problem: Problem,
    time_to_go: Floats | None,
    dual: Dual,
    reason: str,
    deadline: Deadline,
    bound_needed: float | None = None,
    *,
    hasty: bool = False,
) -> Finding:
    """The same for any of the `readings` of a grid's separator. It fails only if all do."""
    if time_to_go is None or not dual.times.any() or dual.fault(problem):
        return check_separator(problem, dual, reason, deadline, bound_needed)
    tries = []
    for reading in readings(Response.of(problem, deadline), time_to_go[::-1], dual, hasty):
        tries.append(check_separator(problem, reading, reason, deadline, bound_needed))
        if tries[-1].holds:
            return tries[-1]
    return max(tries, key=lambda each: each.holds is None)


def _beyond_reach(response: Response, dual: Dual, U: Floats, reason: str, needed: float | None) -> Finding:
    """Refine a grid of the check's own until the bounds on the reach settle the claim.

    Raising each U by (f − 1)·|U| adds (f − 1)·∫ |U|ᵀz⁺ to the reach, which gives the factor f that is needed.
    """
    edges, lower = dual.with_marks(grid.split(grid.first_grid(response), 2)), response.u_min
    found = Finding(None, "rounding hides whether inputs can go as far along the separator as the target")
    (level, error, tie), sizes = dual.level(response), np.where(np.isinf(U), 0, np.abs(U))
    for _ in range(_MAX_REFINEMENTS):
        z = Switching(response, edges, dual)
        reach, rise = z.reach(lower, U), z.reach(0 * sizes, sizes)
        least, held, least_rise = reach.least.sum(), reach.held.sum(), rise.least.clip(0).sum()
        offered, most_rise = float(held + reach.gaps.sum()), float(np.sum(rise.held + rise.gaps))
        low, high = level - error - tie, level + error
        if reason == "touches_bound" and least_rise > 0:
            room = min(2 * (tie + error) + 4 * TIE * least_rise + held - least, _WIDEST_TOUCH * least_rise)
            low, high = level - error + room, high + room
        if z.surely_escapes(lower, U) or high < least or not dual.kinds:
            return Finding(False, "inputs can go as far along the separator as the target")
        wrong = escapes(z, dual, U)
        if low > offered and math.isfinite(low - offered) and not wrong.any():
            factor = 1 + (low - offered) / most_rise if most_rise > 0 else math.inf
            told = "the target lies further along the separator than inputs can go"
            found = Finding(True, told, factor, conflict=_conflict(z, dual, U))
            if needed is None or needed * (1 - FACTOR) <= factor <= needed * (1 + FACTOR) or factor == needed:
                return found
            if factor > needed or high - least < (needed * (1 - FACTOR) - 1) * least_rise:
                return replace(found, holds=False, reason="the separator does not give bound_needed")
            found = replace(found, holds=None, reason="rounding hides whether U must be as large as stated")
        gaps, size = reach.gaps, np.abs(reach.held).sum() + reach.gaps.sum()
        aim = min(float(gaps.sum()), max(FACTOR * size, 2 * (low - held) if needed is None else 0)) / 8
        finer = np.union1d(
            grid.refined(response, edges, np.where(wrong, np.inf, 0), 1.0),
            grid.refined(response, edges, gaps, aim) if aim > TIE * size / 64 else edges,
        )
        if not len(edges) < len(finer) <= _MAX_INTERVALS:
            break
        edges = finer
    return found


def _conflict(z: Switching, dual: Dual, U: Floats) -> tuple[str, ...]:
    """A bound has a part wherever z may ask for it."""
    bounds = (U_MIN, z.response.u_min, -1), (BOUND, U, 1)
    used = [kind for kind, bound, side in bounds if z.surplus(np.isfinite(bound), side).any()]
    return tuple(kind.key for kind in dual.kinds + used)


def _outside_range(response: Response, y: Floats) -> Finding:
    """A rounded y leaves z only near 0, so it must be the direction that exact arithmetic finds."""
    if same_direction(y, structure.outside_range(response)):
        return Finding(
            True, "no input of any sign moves the state along the separator", conflict=(TARGET.key,)
        )
    z, (level, error, _) = Switching(response, grid.first_grid(response), Dual(y)), Dual(y).level(response)
    if np.any(np.abs(z.totals) > z.doubt) or not level + error > 0:
        return Finding(False, "inputs move the state along the separator, or the target lies behind")
    return Finding(None, "rounding hides whether inputs move the state along the separator")


def same_direction(y: Floats, proved: Floats | None) -> bool:
    if proved is None or y.shape != proved.shape:
        return False
    return bool(np.allclose(y / np.abs(y).max(), proved / np.abs(proved).max(), rtol=0, atol=1e-9))


def _malformed(problem: Problem, time_to_go: Floats) -> str:
    if len(time_to_go) < 2 or (time_to_go[0], time_to_go[-1]) != (problem.tf, 0):
        return "time_to_go does not run from tf to 0"
    return "" if np.all(np.diff(time_to_go) < 0) else "time_to_go does not fall"
