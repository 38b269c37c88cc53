"""The checker's part for the closed form: whether its input and its states obey their bounds at all times."""

from __future__ import annotations

import numpy as np

from posqp.continuous.check import Finding, failing_safe
from posqp.continuous.grid import split
from posqp.continuous.law import Law, LawState
from posqp.continuous.peaks import crossings, state_bounds, state_limits
from posqp.core.data import Floats
from posqp.core.settings import Deadline
from posqp.core.tolerances import TARGET, TIE
from posqp.formulation.constraints import BOUND, BUDGET, NEGATIVE, U_MIN, Kind
from posqp.formulation.response import Response, input_bounds
from posqp.formulation.stepped import limited_states
from posqp.problem import Problem

_SAMPLES = 32  # on each panel, in the search for the worst value to report
_ZOOMS = 4


def check_formula(problem: Problem, law: Law, deadline: Deadline) -> dict[str, Finding]:
    """For each kind of violation: that this input is free of it."""
    floor = NEGATIVE if problem.u_min is None else U_MIN
    return {
        floor.violation: _inputs(problem, law, -1, deadline),
        BOUND.violation: _inputs(problem, law, 1, deadline),
        **{kind.violation: _states(problem, law, kind, deadline) for kind in limited_states(problem)},
        BUDGET.violation: _budget(problem, law),
    }


@failing_safe
def _inputs(problem: Problem, law: Law, sign: int, deadline: Deadline) -> Finding:
    """That u ≤ U, or −u ≤ −u_min. Zero is met within a tie of the inputs' mean size, as Q weighs them."""
    bounds = input_bounds(problem)[sign > 0]
    tf, key = float(law.table.edges[-1]), "U" if sign > 0 else "u_min"
    plain = sign < 0 and problem.u_min is None
    cuts = np.union1d(0, law.table.edges)
    weights = np.sqrt(problem.Q.diagonal())
    typical = (np.abs(law.table.integrals(split(cuts, 4))).sum(axis=0)[0] / tf * weights).max() / weights
    times, settled = split(cuts, _SAMPLES), np.isfinite(typical).all()
    # The highest first, since the first fault is the one that is told.
    for j in np.argsort(-(sign * law(times)).max(axis=0), kind="stable").tolist():
        if np.isinf(bound := bounds[j]):
            continue
        one = law.signed(j, sign)
        room = TIE * abs(bound) * (-1 if problem.strict and sign > 0 else 1)
        level = sign * bound + room or TIE * typical[j]
        lifted = Law(one.table.plus(-level)) if level < 0 else one
        curve, stretches = (
            lifted.curve(0.0 if bound else typical[j]),
            np.zeros(len(cuts) - 1, int),
        )
        found = crossings(curve, max(level, 0), stretches, cuts[:-1], cuts[1:], deadline)
        settled &= found.below
        if len(found.values):
            value, time = _highest(one, np.union1d(times, found.places))
            fault = "is negative" if plain else f"breaks {key} = {bound:.6g}"
            return Finding(False, _told(problem.system.input_names[j], sign * value, time, tf, fault))
    if not settled:
        claim = "is nonnegative" if plain else f"obeys {key}"
        return Finding(None, f"rounding hides whether the input {claim}")
    return Finding(True, "the input obeys this bound at all times")


def _highest(law: Law, times: Floats) -> tuple[float, float]:
    for _ in range(_ZOOMS + 1):
        values = law(times)[:, 0]
        k = int(values.argmax())
        value, time = float(values[k]), float(times[k])
        times = np.linspace(times[max(k - 1, 0)], times[min(k + 1, len(times) - 1)], 17)
    return value, time


def _told(name: str, value: float, to_go: float, tf: float, fault: str) -> str:
    if np.isinf(value):
        return f"{name} {'rises' if value > 0 else 'falls'} without limit toward tf, so it {fault}"
    when = f"t = {tf - to_go:.4g}" if to_go > 1e-3 * tf else f"{to_go:.3g} before tf"
    return f"{name} = {value:.6g} at {when if to_go else 'tf'} {fault}"


@failing_safe
def _states(problem: Problem, law: Law, kind: Kind, deadline: Deadline) -> Finding:
    """That no state passes its limit of this kind by more than the allowance."""
    response, settled = Response.of(problem, deadline), True
    halves = np.arange(2), np.zeros(2), np.full(2, response.tf / 2)
    for limit in (limit for limit in state_limits(problem) if limit.kind is kind):
        path = LawState(response, law, limit.state, state_bounds(response, limit.state))
        curve = path.curve(limit.side)
        allowed = limit.allowance(problem, np.abs(curve.at(halves[0], halves[2] / 2)[0]).max())
        found = crossings(curve, limit.level + allowed, *halves, deadline)
        settled &= found.below
        if len(found.values):
            name, time = (
                problem.system.state_names[limit.state],
                path.times(found.stretches[0], found.places[0])[0],
            )
            value, level = limit.side * found.values[0], limit.side * limit.level
            return Finding(False, f"{name} = {value:.6g} at t = {time:.4g} {kind.breach} = {level:.6g}")
    if not settled:
        return Finding(None, f"rounding hides whether {kind.key} holds at all times")
    return Finding(True, f"the states obey {kind.key} at all times")


@failing_safe
def _budget(problem: Problem, law: Law) -> Finding:
    """That no input's integral passes its budget by more than the rounding that a target may show."""
    if problem.budget is None:
        return Finding(True, "there is no budget")
    table = law.table
    cuts = np.union1d(0, table.edges)
    parts, error = table.integrals(cuts)[:, 0], table.integral_errors(cuts)[:, 0].sum(axis=0)
    over, size = parts.sum(axis=0) - problem.budget, np.abs(parts).sum(axis=0)
    for j in np.flatnonzero(over - error > TIE * size):
        return Finding(False, f"{problem.system.input_names[j]} {BUDGET.breach} by {over[j]:.6g}")
    if not np.all(over + error <= TARGET * size):
        return Finding(None, "rounding hides whether the input keeps to its budget")
    return Finding(True, "the input keeps to its budget")
