"""A quadratic cost with a linear part, as the energy of a Transfer with one more variable."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.core.data import Array, Data, Floats
from posqp.formulation.constraints import ADDED, Group
from posqp.formulation.transfer import Transfer


@dataclass(frozen=True, eq=False)
class Bordered:
    """The cost uᵀHu + 2gᵀu + c is the energy of `transfer`, plus c − corner.

    That transfer has all inputs in one step. Unless g is 0, it has one more variable, which one more row
    holds at `unit`, and its weight is [H, g / unit; gᵀ / unit, corner / unit²]. Any corner will do for which
    that is positive definite.
    """

    transfer: Transfer
    unit: float | None
    offset: Callable[[Arithmetic], Any]  # c − corner, as an array of one entry

    def inputs(self, u: Floats) -> Floats:
        return u if self.unit is None else np.append(u, self.unit)


def in_one_step(transfer: Transfer, unit: float | None) -> Transfer:
    """With `unit`, it has one more variable and one more row, which is the last."""
    count = len(transfer.upper)

    def flat(bounds: Data, free: float) -> Data:
        def move(a: Array) -> Array:
            more = [None if a.dtype == object else free] if unit else []
            return np.append(a.ravel(), np.array(more, a.dtype))[None]

        return bounds.rearranged(move)

    flattened = replace(
        transfer,
        bound=flat(transfer.bound, math.inf),
        floor=transfer.floor and flat(transfer.floor, -math.inf),
        durations=None,
        shared={},
    )
    if unit is None:
        return flattened

    def with_idle_variable(arithmetic: Arithmetic, columns: Any, rhs: Any) -> tuple[Any, Any]:
        return arithmetic.join([columns, arithmetic.zeros((1, columns.shape[1]))], 0), rhs

    def held(arithmetic: Arithmetic) -> tuple[Any, Any]:
        return arithmetic.array(np.eye(count + 1, 1, -count)), arithmetic.array(np.array([unit]))

    widened = flattened.with_changed_rows(with_idle_variable)
    return widened.with_rows(Group(ADDED, ("cost",), np.zeros(1, int)), held, np.zeros(1), np.array([unit]))
