"""Fractions modulo a prime, whose numbers never grow. A rank there is at most the true rank."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any

import flint
import numpy as np

from posqp.arithmetic.precise import Field
from posqp.core.data import Array, Data, Floats

PRIME = 2**20 - 3
_LONGEST_SUM = 2**13 - 1  # of products of residues, up to which doubles add exactly


@dataclass(frozen=True)
class Residues(Field):
    """It raises ValueError for a fraction whose denominator the prime divides.

    Taking numbers into flint costs more than working on them, so powers and ranks are done in doubles.
    """

    def number(self, value: Fraction | Decimal | int | float) -> Any:
        top, bottom = value.as_integer_ratio()
        return flint.nmod(top * _inverse(bottom) % PRIME, PRIME)

    def lift(self, data: Data) -> Array:
        """The array is read-only, and its doubles are kept."""
        if id(data) not in self._kept:
            self.deadline.spend(data.value.size * 5e-7)
            values, position = data.distinct
            numbers = self._numbers(values, self.number)
            lifted = numbers[position.ravel()].reshape(data.shape)
            lifted.flags.writeable = False
            self._kept[id(data)] = lifted, data
            self._kept[id(lifted)] = lifted, self._doubles(numbers)[position]
        return self._kept[id(data)][0]

    def powers(self, matrix: Array, vectors: Array, count: int) -> Array:
        """As integers, which stand for their residues in sums and products."""
        if len(matrix) > _LONGEST_SUM:
            return super().powers(matrix, vectors, count)
        self.deadline.spend(count * vectors.size * (5e-8 + 1e-10 * len(matrix)))
        out, step = np.empty((count, *vectors.shape), np.int64), self._doubles(matrix).T
        out[0] = self._doubles(vectors)
        for k in range(1, count):
            out[k] = _reduced(out[k - 1].astype(float) @ step)
        return out

    def has_independent_rows(self, matrix: Array) -> bool:
        """By Crout's elimination, which ends at the first row that depends on those before it."""
        count = len(matrix)
        if count > min(matrix.shape[1], _LONGEST_SUM):
            return False
        self.deadline.spend(matrix.size * (5e-8 + 3e-10 * count))
        rows = self._doubles(matrix)
        lower, upper = np.zeros((count, count)), np.empty(rows.shape)
        for k in range(count):
            rest = _reduced(rows[k] - lower[k, :k] @ upper[:k])
            if not rest[pivot := rest.argmax()]:
                return False
            upper[k] = rest * pow(int(rest[pivot]), -1, PRIME) % PRIME
            lower[k:, k] = _reduced(rows[k:, pivot] - lower[k:, :k] @ upper[:k, pivot])
        return True

    def _doubles(self, array: Array) -> Floats:
        if id(array) in self._kept:
            return np.asarray(self._kept[id(array)][1])
        return np.asarray(array.astype(np.int64) % PRIME, float)

    def _converted(self, array: Array) -> Any:
        return flint.nmod_mat(*array.shape, array.ravel().tolist(), PRIME)

    def _words(self, matrix: Array) -> float:
        return 0.0


def _reduced(whole_numbers: Floats) -> Array:
    return whole_numbers.astype(np.int64) % PRIME


@lru_cache(maxsize=4096)
def _inverse(denominator: int) -> int:
    return pow(denominator, -1, PRIME)
