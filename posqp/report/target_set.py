"""What the target is about, and the targets that `tolerance` and `aim` allow, as the reports show them."""

from __future__ import annotations

import numpy as np

from posqp.core.data import Data, Floats
from posqp.formulation.further import target_group
from posqp.problem import Problem, statement_of
from posqp.results import Answer


def target_range(problem: Problem) -> tuple[Floats, Floats]:
    """The least and the largest value of each entry. Either may be infinite."""
    group, target = target_group(problem), statement_of(problem).target.value
    below, above = (side.value if isinstance(side, Data) else side for side in (group.below, group.above))
    return np.asarray(target - below), np.asarray(target + above)


def target_noun(problem: Problem) -> str:
    return "state" if problem.yf is None else "output"


def observed(result: Answer) -> Floats:
    """The states over time, or the outputs where the target is on those."""
    assert result.x is not None
    return result.x if result.problem.yf is None else result.x @ result.problem.system.C.T
