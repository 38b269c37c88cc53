"""A Transfer in one arithmetic, and a point within its bounds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.core.data import Array, Floats, nearest_floats
from posqp.core.tolerances import NOISE, ROUNDOFF
from posqp.formulation.transfer import Transfer


@dataclass(frozen=True, eq=False)
class Point:
    """Inputs that obey their closed bounds exactly. Those marked `at_bound` equal U."""

    value: Any  # in the rows' arithmetic
    doubles: Floats  # as the user gets them: below a strict bound
    at_floor: Array
    at_bound: Array


@dataclass(frozen=True, eq=False)
class Rows:
    """`columns` and `rhs` enclose those of the transfer. Use them while the arithmetic is active."""

    transfer: Transfer
    arithmetic: Arithmetic
    columns: Any
    rhs: Any
    # For a response that is known only to rounding: an effect within that rounding counts as none.
    lenient: bool = False

    @classmethod
    def of(cls, transfer: Transfer, arithmetic: Any = DOUBLES, *, lenient: bool = False) -> Rows:
        assert not (lenient and transfer.precise)
        if arithmetic is DOUBLES:
            return cls(transfer, DOUBLES, transfer.columns, transfer.rhs, lenient)
        assert transfer.finer is not None
        return cls(transfer, arithmetic, *transfer.finer(arithmetic))

    def point(self, proposed: Array) -> Point | None:
        """The proposed doubles or fractions, clipped to their bounds. None unless they are finite.

        The largest double that obeys a bound stands for the bound itself.
        """
        transfer, arithmetic = self.transfer, self.arithmetic
        in_fractions = proposed.dtype == object
        doubles = nearest_floats(proposed) if in_fractions else proposed
        if not (in_fractions or np.isfinite(doubles).all()):
            return None
        doubles = np.minimum(np.maximum(doubles, transfer.lower), transfer.ceiling)
        if arithmetic is DOUBLES:
            # This ball holds the bound's exact value too, and each double's decimal spelling.
            value = Ball.around(doubles, 4 * ROUNDOFF)
            return Point(value, doubles, doubles <= transfer.lower, doubles >= transfer.ceiling)
        upper = transfer.bound.fractions().ravel()
        exact = proposed if in_fractions else doubles
        at_floor, at_bound = exact <= transfer.lower, exact >= (upper if in_fractions else transfer.ceiling)
        value = arithmetic.array(np.where(at_bound, upper, np.where(at_floor, 0, exact)))
        return Point(value, doubles, at_floor, at_bound)

    def residual(self, u: Any) -> Any:
        """d − R u, and h − G u."""
        return self.rhs - self.arithmetic.combine(u, self.columns)

    def gains(self, y: Any) -> Any:
        """z = Rᵀy: how far a unit of each input moves the rows along y."""
        return self.arithmetic.apply(self.columns, y)

    def weigh(self, u: Any) -> Any:
        """H u."""
        arithmetic, transfer = self.arithmetic, self.transfer
        Q, steps = arithmetic.lift(transfer.weight), u.reshape(*transfer.bound.shape)
        weighed = arithmetic.apply(Q, steps) if len(Q.shape) == 2 else steps * Q
        if transfer.durations is not None:
            weighed = weighed * arithmetic.array(transfer.durations[:, None])
        return weighed.reshape(-1)

    def inner(self, left: Any, right: Any) -> Any:
        """The inner product of two vectors, as an array of one entry."""
        return self.arithmetic.combine(left, right.reshape(right.shape[0], 1))


def has_clear_rank(columns: Floats, chosen: Array | slice = slice(None)) -> bool:
    """Whether each direction of the chosen columns is plainly present or plainly rounding."""
    largest = np.abs(columns).max(axis=0)
    scaled = columns / np.where(largest > 0, largest, 1)
    if not np.isfinite(scaled).all():
        return False
    strengths = np.linalg.svd(
        scaled[chosen] / np.maximum(np.linalg.norm(scaled, axis=0), 1), compute_uv=False
    )
    return not np.any((strengths > NOISE) & (strengths < 1e-7))
