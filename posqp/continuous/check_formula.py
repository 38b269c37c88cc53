"""The checker's part for the closed form: whether its input and its states obey their bounds at all times."""

from __future__ import annotations

import numpy as np

from posqp.continuous.check import Finding, failing_safe
from posqp.continuous.grid import split
from posqp.continuous.law import Law, LawState
from posqp.continuous.peaks import allowance, crossings, state_bounds
from posqp.core.data import Floats
from posqp.core.settings import Deadline
from posqp.core.tolerances import REFINED_TARGET, TIE
from posqp.formulation.response import Response
from posqp.problem import Problem, statement_of

_SAMPLES = 32  # on each panel, in the search for the worst value to report
_ZOOMS = 4


def check_formula(problem: Problem, multiplier: Floats, deadline: Deadline) -> dict[str, Finding]:
    """For `negative`, `bound` and `state_limit`: that u = Q⁻¹Kᵀ·multiplier is free of this fault."""
    return {
        "negative": _inputs(problem, multiplier, -1, deadline),
        "bound": _inputs(problem, multiplier, 1, deadline),
        "state_limit": _states(problem, multiplier, deadline),
    }


@failing_safe
def _inputs(problem: Problem, multiplier: Floats, sign: int, deadline: Deadline) -> Finding:
    """That u ≤ U, or −u ≤ 0. Zero is met within a tie of the inputs' mean size, as Q weighs them."""
    law, U = Law.of(problem, multiplier, deadline), statement_of(problem).bound(1).value[0]
    tf, bounds = float(law.table.edges[-1]), U if sign > 0 else np.zeros_like(U)
    cuts = np.union1d(0, law.table.edges)
    weights = np.sqrt(problem.Q.diagonal())
    typical = (np.abs(law.table.integrals(split(cuts, 4))).sum(axis=0)[0] / tf * weights).max() / weights
    times, settled = split(cuts, _SAMPLES), np.isfinite(typical).all()
    # The highest first, since the first fault is the one that is told.
    for j in np.argsort(-(sign * law(times)).max(axis=0), kind="stable").tolist():
        if np.isinf(bound := bounds[j]):
            continue
        one = law.signed(j, sign)
        level = bound * (1 - TIE if problem.strict else 1 + TIE) or TIE * typical[j]
        curve = one.curve(0.0 if bound else REFINED_TARGET * typical[j])
        found = crossings(curve, level, np.zeros(len(cuts) - 1, int), cuts[:-1], cuts[1:], deadline)
        settled &= found.below
        if len(found.values):
            value, time = _highest(one, np.union1d(times, found.places))
            fault = f"breaks U = {bound:.6g}" if sign > 0 else "is negative"
            return Finding(False, _told(problem.system.input_names[j], sign * value, time, tf, fault))
    if not settled:
        return Finding(
            None, f"rounding hides whether the input {'obeys U' if sign > 0 else 'is nonnegative'}"
        )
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
def _states(problem: Problem, multiplier: Floats, deadline: Deadline) -> Finding:
    """That no state passes x_max by more than its allowance."""
    if problem.x_max is None:
        return Finding(True, "there is no x_max")
    response, settled = Response.of(problem, deadline), True
    law, halves = (
        Law.of(problem, multiplier, deadline),
        (np.arange(2), np.zeros(2), np.full(2, response.tf / 2)),
    )
    for state in np.flatnonzero(np.isfinite(problem.x_max)).tolist():
        path, limit = LawState(response, law, state, state_bounds(response, state)), problem.x_max[state]
        size = np.abs(path.curve.at(halves[0], halves[2] / 2)[0]).max()
        found = crossings(path.curve, limit + allowance(response, state, size), *halves, deadline)
        settled &= found.below
        if len(found.values):
            name, time = problem.system.state_names[state], path.times(found.stretches[0], found.places[0])[0]
            return Finding(
                False, f"{name} = {found.values[0]:.6g} at t = {time:.4g} passes x_max = {limit:.6g}"
            )
    if not settled:
        return Finding(None, "rounding hides whether x_max holds at all times")
    return Finding(True, "the states obey x_max at all times")
