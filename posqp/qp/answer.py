"""An Outcome in the user's terms: named states, a certificate by row, and a message."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from posqp.data import Array
from posqp.problem import Problem
from posqp.qp.outcome import Outcome
from posqp.results import Certificate, Solution, Stage
from posqp.transfer import Transfer
from posqp.witness import listing

_TIE_NOTE = " This rests on the rule for ties: it holds for data within rounding (1e-12) of yours."


def describe(problem: Problem, transfer: Transfer, outcome: Outcome, stages: Sequence[Stage]) -> Solution:
    shape = transfer.bound.shape
    solution = Solution(
        status=outcome.status,
        message="",
        attained=outcome.attained,
        reason=outcome.reason,
        bound_needed=outcome.bound_needed,
        tie=outcome.tie,
        steps=problem.steps,
        certificate=_certificate(problem, transfer, outcome),
        stages=tuple(stages),
        energy_exact=outcome.energy_exact,
        bound_needed_exact=outcome.bound_needed_exact,
        u_exact=None if outcome.u_exact is None else outcome.u_exact.reshape(shape),
        problem=problem,
    )
    note = _TIE_NOTE * outcome.tie
    if outcome.u is None:
        told = _why_not(problem, transfer, outcome) if outcome.reason else _undecided(outcome, stages)
        return replace(solution, message=told + note)
    u, energy = outcome.u.reshape(shape), transfer.energy(outcome.u)
    with np.errstate(all="ignore"):
        x = problem.system._states(problem, u)
    message = f"The least energy is {energy:.7g}."
    if not outcome.attained:
        message += " It is only approached, since the optimum lies on the strict bound: u stays just below U."
    return replace(solution, message=message + note, energy=energy, u=u, x=x, time_to_go=problem._edges())


def _certificate(problem: Problem, transfer: Transfer, outcome: Outcome) -> Certificate:
    parts: dict[str, Any] = {}
    lead = "separator" if outcome.reason else "multiplier"
    for suffix, rows, zero in (
        ("", outcome.multiplier, 0.0),
        ("_exact", outcome.multiplier_exact, Fraction(0)),
    ):
        if rows is None:
            continue
        parts[lead + suffix] = rows[: transfer.targets]
        if transfer.pinned:
            parts["start_multiplier" + suffix] = start = np.full(problem.system.n, zero)
            start[list(transfer.pinned)] = rows[transfer.targets : transfer.equalities]
        if len(transfer.limited):
            steps, states = transfer.limited.T
            parts["limit_multiplier" + suffix] = limits = np.full((steps.max(), problem.system.n), zero)
            limits[steps - 1, states] -= rows[transfer.equalities :]
    return Certificate(
        arithmetic=outcome.arithmetic,
        lower_bound=outcome.lower_bound,
        lower_bound_exact=outcome.energy_exact,
        target_miss=outcome.target_miss,
        **parts,
    )


def _undecided(outcome: Outcome, stages: Sequence[Stage]) -> str:
    message = f"posqp could not prove an answer: {outcome.obstacle}."
    if tried := list(dict.fromkeys(stage.solver for stage in stages)):
        message += f" Tried: {'; '.join(tried)}."
    if outcome.lower_bound:
        message += f" No admissible input has an energy below {outcome.lower_bound:.7g}."
    if outcome.upper_bound is not None:
        message += f" The best input found, unproved, has {outcome.upper_bound:.7g}."
    return message + " A larger time_limit may settle it." * ("time limit" in outcome.obstacle)


def _why_not(problem: Problem, transfer: Transfer, outcome: Outcome) -> str:
    assert outcome.multiplier is not None
    y, targets, equalities = outcome.multiplier, transfer.targets, transfer.equalities
    within = (
        f"in {problem.steps} step{'s' * (problem.steps != 1)}" if problem.steps else f"by tf = {problem.tf:g}"
    )
    states = problem.system.state_names
    names = _involved(y[:targets], transfer.names)
    goal = f"The target for {listing(names)}" if names else "The target"
    if np.any(y[targets:equalities]):
        pinned = listing(_involved(y[targets:equalities], [states[i] for i in transfer.pinned]))
        if outcome.reason == "inconsistent_start":
            remedy = 'Change x0, or set start = "slow".'
            return f"No input of any sign fits x0: the equations tie {pinned} at step 0. {remedy}"
        goal = f"{goal}, with the start of {pinned}," if names else f"The start of {pinned}"
    if outcome.reason == "outside_range":
        return f"{goal} cannot be met {within} by any input, of any sign or size."
    if outcome.reason == "outside_cone":
        return f"{goal} cannot be met {within} without a negative input, however large U is."
    if outcome.reason == "touches_bound":
        return f"{goal} is met {within} only with some u = U. Raise U by any amount, or set strict = false."
    if outcome.reason == "state_limit":
        binding = [states[i] for i in np.unique(transfer.limited[y[equalities:] < 0, 1])]
        return f"The target cannot be met {within} unless {listing(binding)} may pass x_max."
    return f"{goal} cannot be met {within} with inputs this small. {_remedy(problem, outcome.bound_needed)}"


def _remedy(problem: Problem, needed: float | None) -> str:
    assert problem.U is not None
    if needed is None:
        if problem.U.all():
            return "How large U must be was not found: time or precision ran out."
        return "No factor on U was found that helps: it may need an input that U = 0 switches off."
    digits = 7 if needed > 1.00001 else 13
    bounds = np.unique(problem.U[np.isfinite(problem.U)])
    least = "above" if problem.strict else "at least"
    if len(bounds) == 1:
        return f"U must be {least} {bounds[0] * needed:.{digits}g}."
    return f"U must be {least} {needed:.{digits}g} times its value."


def _involved(weights: Array, names: Sequence[str]) -> list[str]:
    size = np.abs(weights)
    return [name for name, weight in zip(names, size, strict=True) if weight > 1e-9 * size.max(initial=0)]
