"""Fractions modulo a prime, whose numbers never grow. A rank there is at most the true rank."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any

import flint

from posqp.arithmetic.precise import Field
from posqp.core.data import Array

PRIME = 2**62 - 57


@dataclass(frozen=True)
class Residues(Field):
    """It raises ValueError for a fraction whose denominator the prime divides."""

    def number(self, value: Fraction | Decimal | int | float) -> Any:
        top, bottom = value.as_integer_ratio()
        return flint.nmod(top * _inverse(bottom) % PRIME, PRIME)

    def _converted(self, array: Array) -> Any:
        return flint.nmod_mat(*array.shape, array.ravel().tolist(), PRIME)

    def _words(self, matrix: Array) -> float:
        return 0.0


@lru_cache(maxsize=4096)
def _inverse(denominator: int) -> int:
    return pow(denominator, -1, PRIME)
