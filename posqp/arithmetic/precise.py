"""Fractions and many-bit balls from python-flint, in NumPy object arrays."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import flint
import numpy as np

from posqp.data import Array, Data, Floats
from posqp.settings import Deadline

_PRECISION_LOCK = threading.RLock()  # flint keeps one precision for the whole process


class Ambiguous(Exception):
    """This precision cannot tell a sign or a rank."""


@dataclass(frozen=True)
class Field:
    """The `Arithmetic` of fractions (`bits` is None) or of balls, whose comparisons hold only if certain."""

    bits: int | None
    deadline: Deadline

    @property
    def exact(self) -> bool:
        return self.bits is None

    @property
    def name(self) -> str:
        return "rational" if self.exact else f"{self.bits} bits"

    @contextmanager
    def active(self) -> Iterator[None]:
        with _PRECISION_LOCK, flint.ctx.workprec(self.bits or 64):
            yield

    def number(self, value: Fraction | int | float) -> Any:
        """The exact value: a float counts as its binary value here."""
        rational = flint.fmpq(*value.as_integer_ratio())
        return rational if self.exact else flint.arb(rational)

    def array(self, values: Array) -> Array:
        entries = [self.number(value) if value else self.number(0) for value in values.ravel().tolist()]
        return np.array(entries, dtype=object).reshape(values.shape)

    def lift(self, data: Data) -> Array:
        self.deadline.spend(data.value.size * 3e-6)
        return self.array(data.fractions())

    def zeros(self, shape: tuple[int, ...]) -> Array:
        return np.full(shape, self.number(0), dtype=object)

    def join(self, parts: Sequence[Array], axis: int) -> Array:
        return np.concatenate(parts, axis)

    def matrix(self, array: Array) -> Any:
        return (flint.fmpq_mat if self.exact else flint.arb_mat)(*array.shape, array.ravel().tolist())

    def dot(self, left: Array, right: Array) -> Array:
        if not (left.size and right.size):
            return self.zeros((len(left), right.shape[1]))
        self.deadline.spend(left.size * right.shape[1] * self._product_seconds(left, right))
        return unpack(self.matrix(left) * self.matrix(right))

    def apply(self, matrix: Array, vectors: Array) -> Array:
        flat = vectors.reshape(math.prod(vectors.shape[:-1]), vectors.shape[-1])
        return self.dot(flat, matrix.T).reshape(*vectors.shape[:-1], len(matrix))

    def powers(self, matrix: Array, vectors: Array, count: int) -> Array:
        self.deadline.spend(count * vectors.size * 1e-6)
        out = np.empty((count, *vectors.shape), dtype=object)
        out[0], step, current = vectors, self.matrix(matrix.T), self.matrix(vectors)
        held = 0.0
        for k in range(1, count):
            self.deadline.spend(vectors.size * len(matrix) * self._product_seconds(out[k - 1], matrix))
            current *= step
            out[k] = unpack(current)
            held += vectors.size * self._words(out[k])
            self.deadline.hold(held)
        return out

    def solve(self, matrix: Array, right: Array) -> Array:
        """Raises Ambiguous unless the matrix is surely invertible."""
        if not len(matrix):
            return right
        self.deadline.spend(self._elimination_seconds(matrix, right.shape[1]))
        try:
            return unpack(self.matrix(matrix).solve(self.matrix(right)))
        except ZeroDivisionError:
            raise Ambiguous from None

    def echelon(self, matrix: Array) -> tuple[Array, list[int]]:
        """The nonzero rows of the reduced row echelon form, and the pivots' columns. Fractions only."""
        if not matrix.size:
            return matrix[:0], []
        self.deadline.spend(
            self._elimination_seconds(matrix, abs(matrix.shape[1] - len(matrix)) + len(matrix) // 8)
        )
        reduced, rank = self.matrix(matrix).rref()
        rows = unpack(reduced)[:rank]
        return rows, [next(j for j, entry in enumerate(row) if entry) for row in rows]

    # A call into flint cannot be interrupted, so its cost is estimated first. The rates are rough.

    def _words(self, array: Array) -> float:
        if self.bits is not None:
            return self.bits / 64
        sample = array.flat[:: max(1, array.size // 97) | 1]
        heights = [int(x.height_bits()) for x in sample if x]
        return 1 + sum(heights) / (64 * max(1, len(heights)))

    def _product_seconds(self, left: Array, right: Array) -> float:
        return 5e-9 * (4 + math.pow(self._words(left) * self._words(right), 0.75))

    def _elimination_seconds(self, matrix: Array, sides: int) -> float:
        n, words = int(min(matrix.shape)), self._words(matrix)
        if self.exact:
            return 4e-9 * n**3 * (4 + words**2) + 5e-8 * n * sides * math.pow(n * words, 1.5)
        return 3 * n * n * (n + sides) * self._product_seconds(matrix, matrix)


def unpack(matrix: Any) -> Array:
    entries = matrix.entries()
    return np.fromiter(entries, dtype=object, count=len(entries)).reshape(matrix.nrows(), matrix.ncols())


def middle(number: Any) -> Any:
    """A ball's midpoint, which compares like an ordinary number. A fraction is its own."""
    return number.mid() if isinstance(number, flint.arb) else number


def to_fraction(number: Any) -> Fraction:
    """A fraction, or a ball's midpoint."""
    if isinstance(number, flint.arb):
        mantissa, exponent = number.mid().man_exp()
        return Fraction(int(mantissa)) * Fraction(2) ** int(exponent)
    return Fraction(int(number.p), int(number.q))


def to_fractions(array: Array) -> Array:
    return np.array([to_fraction(x) for x in array.flat], dtype=object).reshape(array.shape)


def to_float(number: Any) -> float:
    """The nearest double, infinite past their range."""
    try:
        return float(number) if isinstance(number, flint.arb) else int(number.p) / int(number.q)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def to_floats(array: Array) -> Floats:
    return np.array([to_float(x) for x in array.flat], dtype=float).reshape(array.shape)


def signs(array: Array) -> Floats:
    """1, -1 or 0 for each entry, and NaN where a ball leaves the sign open."""
    found = [1 if x > 0 else -1 if x < 0 else 0 if x == 0 else math.nan for x in array.flat]
    return np.array(found, dtype=float).reshape(array.shape)


def is_sharp(array: Array, digits: int = 17) -> bool:
    """Whether each ball is narrow beside its own value, or else negligible beside the largest."""
    balls = [x for x in array.flat if isinstance(x, flint.arb)]
    floor = max((abs(x.mid()) for x in balls), default=0) * flint.arb(2) ** (-flint.ctx.prec // 2)
    return all(x.rad() * 10**digits <= abs(x.mid()) or x.rad() <= floor for x in balls)
