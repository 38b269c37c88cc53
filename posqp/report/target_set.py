"""The targets that `tolerance` and `aim` allow, as the plots draw them."""

from __future__ import annotations

import numpy as np

from posqp.core.data import Data, Floats
from posqp.formulation.further import target_group
from posqp.problem import Problem, statement_of


def target_range(problem: Problem) -> tuple[Floats, Floats]:
    """The least and the largest value of each entry. Either may be infinite."""
    group, target = target_group(problem), statement_of(problem).target.value
    below, above = (side.value if isinstance(side, Data) else side for side in (group.below, group.above))
    return np.asarray(target - below), np.asarray(target + above)
