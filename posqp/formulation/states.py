"""The states that go with an answer: from doubles, or from more bits where doubles lose them."""

from __future__ import annotations

from posqp.core.data import Floats
from posqp.core.settings import Deadline
from posqp.formulation.stepped import arrives, has_precise_states, precise_states
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem, statement_of


def states_of(
    problem: Problem,
    transfer: Transfer,
    u: Floats,
    deadline: Deadline | None,
    miss: Floats | float = 0.0,
    allowed: float | None = None,
) -> Floats | None:
    """u is known to end with this miss, so a simulation in doubles that does not has lost its digits.

    The last two arguments are those of `arrives`. None if more bits are needed, and time runs out.
    """
    x = statement_of(problem).states(u)
    if deadline is None or arrives(problem, transfer, x, miss, allowed):
        return x
    if problem.intervals:
        from posqp.formulation.series import held_states_in_balls

        return held_states_in_balls(problem, u, deadline)
    return precise_states(problem, u, deadline) if has_precise_states(problem) else x
