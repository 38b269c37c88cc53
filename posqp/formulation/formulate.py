"""From a Problem of any kind to its Transfer."""

import numpy as np

from posqp.core.settings import UNLIMITED, Deadline
from posqp.formulation.further import with_further_keys
from posqp.formulation.stepped import stepped_transfer
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem
from posqp.systems.base import dynamics_of
from posqp.systems.stepped import SteppedDynamics


def formulate(problem: Problem, deadline: Deadline = UNLIMITED, like: Transfer | None = None) -> Transfer:
    """Raises OutOfTime. `like` is the Transfer of another start or target, whose columns may be reused."""
    if problem.budget is not None or problem.rate is not None:
        like = None  # it has more rows than the dynamics give
    with np.errstate(all="ignore"):  # a response that overflows goes on to higher precision
        if isinstance(dynamics_of(problem.system), SteppedDynamics):
            return with_further_keys(problem, stepped_transfer(problem, deadline, like))
        from posqp.formulation.response import held_transfer

        return with_further_keys(problem, held_transfer(problem, deadline, like))
