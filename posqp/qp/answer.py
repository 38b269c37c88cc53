"""An Outcome in the user's terms: named states, a certificate by row, and a message."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from posqp.core.data import Array
from posqp.core.digits import rounded_down, rounded_up
from posqp.core.settings import Deadline
from posqp.core.witness import counted, listing
from posqp.formulation.constraints import ADDED, START, TARGET, U_MIN, X_MAX, Group
from posqp.formulation.states import LEFT_OUT, states_of
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem, further_keys, statement_of
from posqp.qp.binding import binding
from posqp.qp.outcome import Outcome
from posqp.results import Binding, Certificate, Solution, Stage

_TIE_NOTE = " This rests on the rule for ties: it holds for data within rounding (1e-12) of yours."
_MODAL_NOTE = " This is for the target to its last digit. With any tolerance, much less energy may do."

_EARLIER_REASON = {
    "outside_range": " Whether x0 is consistent was not settled.",
    "outside_cone": " Whether inputs of any sign would reach it was not settled.",
    "bound_too_low": " Whether a larger U would reach it was not settled.",
    "state_limit": " Whether it is within reach without its state limits was not settled.",
    "input_limit": " Whether it is within reach without rate and budget was not settled.",
    "added_constraint": " Whether it is within reach without the added constraints was not settled.",
}


def describe(
    problem: Problem,
    transfer: Transfer,
    outcome: Outcome,
    stages: Sequence[Stage],
    deadline: Deadline | None = None,
) -> Solution:
    shape = transfer.bound.shape
    solution = Solution(
        status=outcome.status,
        message="",
        attained=outcome.attained,
        reason=outcome.reason,
        bound_needed=outcome.bound_needed,
        first_reason=outcome.first_reason,
        conflict=outcome.conflict,
        tie=outcome.tie,
        steps=problem.steps,
        certificate=_certificate(transfer, outcome),
        stages=tuple(stages),
        energy_exact=outcome.energy_exact,
        bound_needed_exact=outcome.bound_needed_exact,
        u_exact=None if outcome.u_exact is None else outcome.u_exact.reshape(shape),
        problem=problem,
    )
    notes = [_TIE_NOTE] if outcome.tie else []
    if outcome.original_multiplier is not None:
        notes.append(_MODAL_NOTE)
    if outcome.first_reason is False:
        notes.append(_EARLIER_REASON[str(outcome.reason)])
    if outcome.u is None:
        told = _why_not(problem, transfer, outcome) if outcome.reason else _undecided(outcome, stages)
        return replace(solution, message="".join([told, *notes]))
    assert outcome.energy is not None and outcome.lower_bound is not None
    u = outcome.u.reshape(shape)
    with np.errstate(all="ignore"):
        x, prices = states_of(problem, transfer, u, deadline), binding_of(transfer, outcome)
    if further_keys(problem) or transfer.group(ADDED):
        notes.insert(0, what_binds(prices) if outcome.cost is None else what_binds(prices, "price"))
    if x is None:
        notes.append(LEFT_OUT)
    if not outcome.attained:
        notes.insert(
            0, " It is only approached, since the optimum lies on the strict bound: u stays just below U."
        )
    least = f"energy is {outcome.energy:.7g}" if outcome.cost is None else f"cost is {outcome.cost:.7g}"
    message = "".join([f"The least {least}.", *notes])
    return replace(
        solution,
        message=message,
        binding=prices,
        energy=outcome.energy,
        cost=outcome.cost,
        u=u,
        x=x,
        time_to_go=statement_of(problem).edges(),
    )


def binding_of(transfer: Transfer, outcome: Outcome) -> tuple[Binding, ...]:
    if outcome.gradient is None or outcome.u is None or outcome.multiplier is None:
        return ()
    y = outcome.multiplier if outcome.original_multiplier is None else outcome.original_multiplier
    return binding(transfer, outcome.u, y, outcome.gradient, outcome.cost)


def what_binds(prices: Sequence[Binding], price: str = "energy that it costs") -> str:
    if not prices:
        return " No constraint binds."
    each = listing([f"{one.key} {one.price:.4g}" for one in prices], len(prices))
    return f" What binds, with the {price} per unit of its limit: {each}."


def _certificate(transfer: Transfer, outcome: Outcome) -> Certificate:
    parts: dict[str, Any] = {}
    target_field = "separator" if outcome.reason else TARGET.field
    if outcome.original_multiplier is not None:
        parts[TARGET.field] = outcome.original_multiplier[: transfer.targets]
        target_field = "modal_multiplier"
    for suffix, y, zero in (("", outcome.multiplier, 0.0), ("_exact", outcome.multiplier_exact, Fraction(0))):
        if y is None:
            continue
        for group, rows in transfer.by_group():
            name = target_field if group.kind is TARGET else group.kind.field
            parts[name + suffix] = group.to_field(y[rows], zero)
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
        message += f" No admissible input has an energy below {rounded_down(outcome.lower_bound, 7)}."
    if outcome.upper_bound is not None:
        message += f" The best input found, unproved, has {outcome.upper_bound:.7g}."
    if "time limit" in outcome.obstacle:
        message += " A larger time_limit may settle it."
    return message


def _why_not(problem: Problem, transfer: Transfer, outcome: Outcome) -> str:
    y = outcome.multiplier
    assert y is not None
    within = f"in {counted(problem.steps, 'step')}" if problem.steps else f"by tf = {problem.tf:g}"
    involved = {group.kind: _involved(group, y[rows]) for group, rows in transfer.by_group()}
    names = involved[TARGET]
    goal = f"The target for {listing(names)}" if names else "The target"
    if pinned := listing(involved.get(START, [])):
        if outcome.reason == "inconsistent_start":
            remedy = 'Change x0, or set start = "slow".'
            return f"No input of any sign fits x0: the equations tie {pinned} at step 0. {remedy}"
        goal = f"{goal}, with the start of {pinned}," if names else f"The start of {pinned}"
    if outcome.reason == "outside_range":
        return f"{goal} cannot be met {within} by any input, of any sign or size."
    if outcome.reason == "outside_cone":
        needed = "a negative input" if transfer.floor is None else "an input below u_min"
        return f"{goal} cannot be met {within} without {needed}, however large U is."
    if outcome.reason == "touches_bound":
        advice = "Raise U by any amount, or set strict = false."
        if problem.x_max is not None or further_keys(problem):
            advice += " The other constraints may still be in the way."
        return f"{goal} is met {within} only with some u = U. {advice}"
    if outcome.reason == "bound_too_low":
        return f"{goal} cannot be met {within} with inputs this small. {_remedy(problem, outcome)}"
    if not (further_keys(problem) or ADDED in involved):
        return f"The target cannot be met {within} unless {listing(involved[X_MAX])} may pass x_max."
    parts = {kind.key: f"{kind.key} for {listing(each)}" for kind, each in involved.items() if each}
    parts[ADDED.key] = f"the added {listing(involved.get(ADDED, []))}"
    if transfer.floor is None:
        parts[U_MIN.key] = "u ≥ 0"
    told = [parts.get(key, key) for key in outcome.conflict]
    if len(told) == 1:
        return f"No input keeps to {told[0]} {within}, whatever the other constraints are."
    return f"These constraints cannot all hold {within}: {'; '.join(told)}."


def _remedy(problem: Problem, outcome: Outcome) -> str:
    """The advised bound is one that the checker has shown to be enough, rounded up."""
    assert problem.U is not None
    if problem.U.min() < 0:
        return "Raise U."
    if outcome.bound_enough is None:
        if outcome.first_reason and not problem.U.all():
            return "No factor on U helps: it needs an input that U = 0 switches off."
        return "How large U must be was not found: time or precision ran out."
    if not isinstance(outcome.bound_enough, Fraction):
        return "A larger U would reach it, but how much larger turns on the last digits of the data."
    bounds = {
        bound for bound in statement_of(problem).data["U"].fractions().flat if isinstance(bound, Fraction)
    }
    digits = 6 if outcome.bound_enough > 1.0001 else 13
    least = "above" if problem.strict else "at least"
    if len(bounds) == 1:
        return f"U must be {least} {rounded_up(outcome.bound_enough * bounds.pop(), digits)}."
    return f"U must be {least} {rounded_up(outcome.bound_enough, digits)} times its value."


def _involved(group: Group, y: Array) -> list[str]:
    """The targets, states or inputs that have a part in the separator."""
    size = np.abs(y)
    least = 0 if group.steps is not None or group.kind is ADDED else 1e-9 * size.max(initial=0)
    return list(dict.fromkeys(group.names[i] for i in np.unique(group.entries[size > least])))
