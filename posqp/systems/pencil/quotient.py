"""E⁻¹M to the last digit of doubles, for an E that is well conditioned once its units are evened out."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from posqp.core.data import Array, Data, Floats
from posqp.core.errors import InputError
from posqp.core.tolerances import ROUNDOFF, TIE
from posqp.systems.pencil.rounded import balance

_CONDITION = 1e6  # Skeel's, up to which a residual with about 22 more bits leaves no error that shows
_CANCELLED = 64 * ROUNDOFF  # of its terms. An entry below that is the rounding of its data


@dataclass(frozen=True, eq=False)
class Quotient:
    value: Floats
    cancelled: Array  # where the value was set to 0
    inverse: Floats  # of E


def quotient(E: Data, M: Data) -> Quotient | None:
    """By iterative refinement, for the numbers as written. None unless E is plainly invertible."""
    try:
        rows, units = balance(E.value, np.zeros(E.shape))
        left, right = rows[:, None] * E.value * units, rows[:, None] * M.value
        inverse: Floats = np.linalg.inv(left).astype(float)
    except (InputError, np.linalg.LinAlgError):
        return None
    if not (np.abs(inverse) @ np.abs(left).sum(axis=1)).max() <= _CONDITION:
        return None
    left_rest, right_rest = rows[:, None] * _unspelt(E) * units, rows[:, None] * _unspelt(M)
    head, X = _head(left, 1), inverse @ right
    for _ in range(2):
        top = _head(X, 0)
        small_terms = head @ (X - top) + (left - head + left_rest) @ X - right_rest
        X = X + inverse @ ((right - head @ top) - small_terms)
    terms = np.abs(inverse) @ (np.abs(right) + np.abs(left) @ np.abs(X))
    cancelled = np.abs(X) <= np.minimum(_CANCELLED * terms, TIE * np.abs(X).max(axis=0))
    return Quotient(np.where(cancelled, 0.0, units[:, None] * X), cancelled, units[:, None] * inverse * rows)


def _head(matrix: Floats, axis: int) -> Floats:
    """So few leading bits of each row or column that the product of two such matrices is exact."""
    bits = (53 - matrix.shape[axis].bit_length()) // 2
    shift = bits - np.frexp(np.abs(matrix).max(axis=axis, keepdims=True))[1]
    return np.asarray(np.ldexp(np.round(np.ldexp(matrix, shift)), -shift))


def _unspelt(data: Data) -> Floats:
    """What each number has beyond its double, as 0.1 does."""
    values, position = data.distinct
    rests = [float(Fraction(value) - Fraction(float(value))) for value in values]
    return np.asarray(np.array(rests)[position])
