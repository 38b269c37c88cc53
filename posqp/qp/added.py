"""A problem with a user's rows and cost, decided by the one checker and put in the user's terms."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from posqp.core.data import Floats
from posqp.core.digits import rounded_down, rounded_up
from posqp.core.settings import OutOfTime, Settings
from posqp.formulation.added import with_additions
from posqp.formulation.additions import Additions, Cost
from posqp.formulation.bordered import Bordered
from posqp.formulation.states import states_of
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem
from posqp.qp.answer import describe
from posqp.qp.decide import decide
from posqp.qp.outcome import Log, Outcome
from posqp.qp.propose.few_rows import on_few_rows
from posqp.qp.prove.cost import CostBounds, bordered_multiplier, check_cost
from posqp.qp.prove.optimum import Optimum, check_optimum
from posqp.qp.prove.rows import Rows
from posqp.results import Solution

_BITS = 192
_Decider: TypeAlias = Callable[[Transfer, Settings, Log, Optimum | None], Outcome]


def solve_with_additions(
    problem: Problem, transfer: Transfer, additions: Additions, settings: Settings, decider: _Decider
) -> Solution:
    """Raises InputError for additions that the checker cannot take, and OutOfTime from their rows."""
    transfer, bordered = with_additions(problem, transfer, additions, settings.deadline)
    log = Log()
    if bordered is None:
        outcome = _decided(transfer, settings, log, decider)
    else:
        assert additions.cost is not None
        with np.errstate(all="ignore"):
            outcome = _least_cost(problem, transfer, bordered, additions.cost, settings, log)
    solution = describe(problem, transfer, outcome, log.stages, settings.deadline)
    if bordered is None:
        solution = replace(solution, cost=solution.energy)
    if solution.status == "undecided" or not (additions.rows or additions.cost):
        return solution
    return replace(solution, additions=additions.to_dict())


def unbordered_gradient(
    transfer: Transfer, bordered: Bordered, gradient: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    """The checker's bounds on the gradient, for the inputs alone and in the transfer's own scaling."""
    count = len(transfer.upper)
    factor = bordered.transfer.root[:count] / transfer.root
    return gradient[0][:count] * factor, gradient[1][:count] * factor


def _decided(transfer: Transfer, settings: Settings, log: Log, decider: _Decider = decide) -> Outcome:
    """Additions often bound every state at every step, and few of those rows bind."""
    proof = None
    with suppress(OutOfTime, np.linalg.LinAlgError), np.errstate(all="ignore"):
        found = None if transfer.differences else on_few_rows(transfer, settings.sparing(1 / 3), log)
        if found and found.u is not None and found.multiplier is not None:
            proof = check_optimum(Rows.of(transfer), found.u, found.multiplier)
    return decider(transfer, settings, log, proof)


def _least_cost(
    problem: Problem, transfer: Transfer, bordered: Bordered, cost: Cost, settings: Settings, log: Log
) -> Outcome:
    # Whether there is a solution does not depend on the cost, and the energy is the easier one.
    outcome = _decided(transfer, settings.sparing(1 / 2), log)
    if outcome.status == "infeasible":
        return outcome
    found = _decided(bordered.transfer, settings, log)
    if found.status != "optimal":
        return Outcome("undecided", obstacle=found.obstacle or "whether it has a solution hangs on rounding")
    assert found.u is not None and found.multiplier is not None and found.gradient is not None
    u, rows = found.u[: len(transfer.upper)], len(transfer.scale)
    outcome = replace(
        found,
        u=u,
        energy=transfer.energy(u),
        multiplier=found.multiplier[:rows],
        multiplier_exact=None if found.multiplier_exact is None else found.multiplier_exact[:rows],
        gradient=unbordered_gradient(transfer, bordered, found.gradient),
    )
    inputs = u.reshape(transfer.bound.shape)
    x = states_of(problem, transfer, inputs, settings.deadline)
    bounds = _sharpest(bordered, outcome, cost.size_of_terms(inputs, x, transfer.energy(u)), settings)
    if not bounds.is_sharp:
        ends = f"{rounded_down(bounds.lower, 7)} and {rounded_up(bounds.value, 7)}"
        return Outcome("undecided", obstacle=f"rounding leaves the least cost between {ends}")
    return replace(outcome, cost=bounds.value, lower_bound=bounds.lower)


def _sharpest(bordered: Bordered, outcome: Outcome, terms: float, settings: Settings) -> CostBounds:
    """In doubles, or else with the same inputs and multiplier in more bits, or in fractions for u = 0."""
    from posqp.arithmetic.precise import Ambiguous, Field

    transfer, u, least = bordered.transfer, outcome.u, outcome.lower_bound
    y = outcome.multiplier if outcome.multiplier_exact is None else outcome.multiplier_exact
    assert u is not None and least is not None and y is not None
    bounds = check_cost(Rows.of(transfer), bordered, u, least, terms)
    if bounds.is_sharp or transfer.finer is None:
        return bounds
    field = Field(None if transfer.precise and not u.any() else _BITS, settings.deadline)
    with suppress(OutOfTime, Ambiguous), field.active():
        rows = Rows.of(transfer, field)
        proof = check_optimum(
            rows, bordered.inputs(u), bordered_multiplier(rows, bordered, u, y), outcome.tie
        )
        return check_cost(rows, bordered, u, (proof.energy_exact or proof.lower) if proof else least, terms)
    return bounds
