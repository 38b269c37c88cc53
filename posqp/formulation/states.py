"""The states that go with an answer: from doubles, or from more bits where doubles lose them."""

from __future__ import annotations

from posqp.core.data import Floats
from posqp.core.settings import Deadline
from posqp.formulation.stepped import arrives, has_precise_states, precise_states, stepped_dynamics
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem, statement_of

LEFT_OUT = " The states are left out: doubles lose them to rounding, and more precision ran out of time."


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
    if deadline is None or (arrives(problem, transfer, x, miss, allowed) and _is_stable(problem, u, x)):
        return x
    if problem.intervals:
        from posqp.formulation.series import held_states_in_balls

        return held_states_in_balls(problem, u, deadline)
    return precise_states(problem, u, deadline) if has_precise_states(problem) else x


def _is_stable(problem: Problem, u: Floats, x: Floats) -> bool:
    """A target that leaves room would hide lost digits. A second run, which rounds otherwise, shows them."""
    is_pinned = problem.yf is None and problem.tolerance is None and problem.aim == "exact"
    if is_pinned or not has_precise_states(problem):
        return True
    return not stepped_dynamics(problem).loses_digits(u, statement_of(problem).x0.value, x)
