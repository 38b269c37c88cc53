"""Fractions and many-bit balls from python-flint, in NumPy object arrays."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from functools import reduce
from typing import Any

import flint
import numpy as np

from posqp.arithmetic.doubles import FAINT, UNDERFLOW, Ball
from posqp.core.data import Array, Data, Floats
from posqp.core.settings import Deadline
from posqp.core.tolerances import ROUNDOFF

_PRECISION_LOCK = threading.RLock()  # flint keeps one precision for the whole process
_ENTRY_SECONDS = 5e-7  # to take one number into flint's matrices, or out of them
_ENTRIES_AT_ONCE = 20_000  # that are converted between two looks at the clock
_LONGEST_FRACTION = 1_000_000  # bits, of one that is made from a ball
_SAMPLED = 48  # entries of a row, from which its numbers' length is estimated


def _renew_lock() -> None:
    """A fork copies the lock, but not the thread that holds it."""
    global _PRECISION_LOCK
    _PRECISION_LOCK = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


class Ambiguous(Exception):
    """This precision cannot tell a sign or a rank."""


@dataclass(frozen=True)
class Field:
    """The `Arithmetic` of fractions (`bits` is None) or of balls, whose comparisons hold only if certain."""

    bits: int | None
    deadline: Deadline = field(compare=False)
    _kept: dict[object, tuple[Array, Any]] = field(
        default_factory=dict, init=False, compare=False, repr=False
    )

    @property
    def rational(self) -> bool:
        return self.bits is None

    @property
    def name(self) -> str:
        return "rational" if self.rational else f"{self.bits} bits"

    @contextmanager
    def active(self) -> Iterator[None]:
        with self.deadline.holding(_PRECISION_LOCK), flint.ctx.workprec(self.bits or 64):
            yield

    def number(self, value: Fraction | Decimal | int | float) -> Any:
        """The exact value: a float counts as its binary value here."""
        rational = flint.fmpq(*value.as_integer_ratio())
        return rational if self.bits is None else flint.arb(rational)

    def array(self, values: Array) -> Array:
        """Raises Ambiguous for a double that has overflowed."""
        if values.dtype == float and not np.isfinite(values).all():
            raise Ambiguous
        convert = flint.arb if self.bits is not None and values.dtype == float else self.number
        return self._numbers(values.ravel().tolist(), convert).reshape(values.shape)

    def lift(self, data: Data) -> Array:
        self.deadline.spend(data.value.size * _ENTRY_SECONDS)
        values, position = data.distinct
        return np.asarray(self._numbers(values, self.number)[position.ravel()].reshape(data.shape))

    def _numbers(self, values: list[Any], convert: Callable[[Any], Any]) -> Array:
        out, zero = np.empty(len(values), dtype=object), self.number(0)
        for piece in self._pieces(len(values)):
            out[piece] = [convert(value) if value else zero for value in values[piece]]
        return out

    def _pieces(self, count: int) -> Iterator[slice]:
        for first in range(0, count, _ENTRIES_AT_ONCE):
            if first:
                self.deadline.spend()
            yield slice(first, first + _ENTRIES_AT_ONCE)

    def zeros(self, shape: tuple[int, ...]) -> Array:
        return np.full(shape, self.number(0), dtype=object)

    def join(self, parts: Sequence[Array], axis: int) -> Array:
        return np.concatenate(parts, axis)

    def matrix(self, array: Array) -> Any:
        """An array that is read-only, such as R, is converted only once."""
        if array.flags.writeable or (isinstance(array.base, np.ndarray) and array.base.flags.writeable):
            return self._converted(array)
        key = array.ctypes.data, array.shape, array.strides
        if key not in self._kept:
            # The array is kept so that its place stays its own.
            self._kept[key] = array, self._converted(array)
        return self._kept[key][1]

    def _converted(self, array: Array) -> Any:
        return (flint.fmpq_mat if self.rational else flint.arb_mat)(*array.shape, array.ravel().tolist())

    def dot(self, left: Array, right: Array) -> Array:
        if not (left.size and right.size):
            return self.zeros((len(left), right.shape[1]))
        words = self._words(left), self._words(right.T)
        # An estimate may be high, and one that is low is caught between the pieces.
        self.deadline.spend(self._product_seconds(len(left), len(right), right.shape[1], *words) / 3)
        return self._dot_in_pieces(left, right, words)

    def _dot_in_pieces(self, left: Array, right: Array, words: tuple[float, float]) -> Array:
        """Halve the longest side until one call into flint is short beside the time limit."""
        (rows, inner), columns = left.shape, right.shape[1]
        seconds, longest = self._product_seconds(rows, inner, columns, *words), max(rows, inner, columns)
        if longest == 1 or seconds <= min(1.0, 0.1 + self.deadline.seconds / 20):
            self.deadline.spend(seconds)
            return unpack(self.matrix(left) * self.matrix(right))
        halves = slice(longest // 2), slice(longest // 2, None)
        if longest == rows:
            return np.vstack([self._dot_in_pieces(left[half], right, words) for half in halves])
        if longest == columns:
            return np.hstack([self._dot_in_pieces(left, right[:, half], words) for half in halves])
        first, second = (self._dot_in_pieces(left[:, half], right[half], words) for half in halves)
        return np.asarray(first + second)

    def apply(self, matrix: Array, vectors: Array) -> Array:
        flat = vectors.reshape(math.prod(vectors.shape[:-1]), vectors.shape[-1])
        return self.dot(flat, matrix.T).reshape(*vectors.shape[:-1], len(matrix))

    def combine(self, weights: Array, matrix: Array) -> Array:
        return self.apply(matrix.T, weights)

    def excess(self, values: Array) -> Array:
        zero = self.number(0)
        tops = [zero if x <= 0 else _upper(x) for x in values.flat]
        return np.array(tops, dtype=object).reshape(values.shape)

    def bounds(self, values: Array) -> tuple[Floats, Floats]:
        flat = values.ravel()
        with np.errstate(all="ignore"):
            # Each conversion, and each sum, errs by less than one step between doubles.
            mid, radius = to_floats(flat), np.nextafter(self._radii(flat), np.inf)
            low = np.nextafter(np.nextafter(mid, -np.inf) - radius, -np.inf)
            high = np.nextafter(np.nextafter(mid, np.inf) + radius, np.inf)
        for i in np.flatnonzero(~(np.isfinite(mid + radius) & (np.abs(mid) > 4 * radius + FAINT))):
            low[i], high[i] = _ends(flat[i])
        return low.reshape(values.shape), high.reshape(values.shape)

    def _radii(self, values: Array) -> Floats:
        if self.rational:
            return np.zeros(values.shape)
        return np.fromiter(map(float, map(flint.arb.rad, values.flat)), float).reshape(values.shape)

    def interval(self, value: Array) -> tuple[Fraction, Fraction] | None:
        number = value.item()
        if not (self.rational or number.is_finite()):
            return None
        radius = 0 if self.rational else to_fraction(number.rad())
        return to_fraction(number) - radius, to_fraction(number) + radius

    def in_doubles(self, values: Array) -> Ball:
        self.deadline.spend(values.size * 1e-6)
        mid, radius = to_floats(values), self._radii(values)
        faint = np.abs(mid) + radius < FAINT
        faint[faint] = [not x == 0 for x in values[faint]]  # noqa: SIM201, since a ball around 0 is not != 0
        return Ball.around(mid, 2 * ROUNDOFF, radius * (1 + 4 * ROUNDOFF) + faint * (2 * UNDERFLOW))

    def units(self, matrix: Array) -> Array:
        """For each column, a power of two that brings its largest entry near 1."""
        sizes = np.abs(to_floats(matrix)).max(axis=0)
        exponents = np.frexp(sizes)[1].tolist()
        for i in np.flatnonzero(~((sizes > 1e-290) & (sizes < 1e290))).tolist():
            exponents[i] = binary_exponent(
                max(abs(middle(x)).mid() if self.bits else abs(x) for x in matrix[:, i])
            )
        return np.array([self.number(2) ** -exponent for exponent in exponents], dtype=object)

    def powers(self, matrix: Array, vectors: Array, count: int) -> Array:
        self.deadline.spend(count * vectors.size * _ENTRY_SECONDS + matrix.size * _ENTRY_SECONDS)
        out = np.empty((count, *vectors.shape), dtype=object)
        out[0], step, current = vectors, self.matrix(matrix.T), self.matrix(vectors)
        step_words, held = self._words(matrix), 0.0
        for k in range(1, count):
            words = self._words(out[k - 1])
            seconds = self._product_seconds(len(vectors), len(matrix), len(matrix), words, step_words)
            if seconds < 0.1:  # the matrices stay in flint
                self.deadline.spend(seconds)
                current = current * step
                out[k] = unpack(current)
            else:
                out[k] = self.dot(out[k - 1], matrix.T)
                current = self.matrix(out[k])
            held += vectors.size * words
            self.deadline.hold(held)
        return out

    def solve(self, matrix: Array, right: Array, *, by_lu: bool = False) -> Array:
        """Raises Ambiguous unless the matrix is surely invertible. `by_lu` suits balls of graded sizes."""
        if not len(matrix):
            return right
        self.deadline.spend(self._elimination_seconds(np.hstack([matrix, right]), right.shape[1]))
        try:
            return unpack(self.matrix(matrix).solve(self.matrix(right), algorithm="lu" if by_lu else None))
        except ZeroDivisionError:
            raise Ambiguous from None

    def echelon(self, matrix: Array) -> tuple[Array, list[int]]:
        """The nonzero rows of the reduced row echelon form, and the pivots' columns. Fractions only."""
        if not matrix.size:
            return matrix[:0], []
        free_columns = max(matrix.shape[1] - len(matrix), 0) + min(matrix.shape) // 8
        self.deadline.spend(self._elimination_seconds(matrix, free_columns))
        reduced, rank = self.matrix(matrix).rref()
        rows = unpack(reduced)[:rank]
        return rows, [next(j for j, entry in enumerate(row) if entry) for row in rows]

    def null_space(self, matrix: Array) -> Array:
        """Rows that span all that is perpendicular to those of the matrix. Fractions only."""
        rows, pivots = self.echelon(matrix)
        free = np.setdiff1d(np.arange(matrix.shape[1]), pivots)
        basis = self.zeros((len(free), matrix.shape[1]))
        basis[np.arange(len(free)), free], basis[:, pivots] = self.number(1), -rows[:, free].T
        return basis

    def reachable_subspace(self, A: Array, B: Array, orders: Array | int) -> Array:
        """Rows that span the least subspace holding B that A and the orders keep. Fractions only."""
        span = self.echelon(B.T)[0]
        while len(wider := self.echelon(np.vstack([span, self.apply(A, span), span * orders]))[0]) > len(
            span
        ):
            span = wider
        return span

    # A call into flint cannot be interrupted, so its cost is estimated first. The rates were measured.

    def _words(self, matrix: Array) -> float:
        """The numbers' length. flint first brings each row of fractions over a common denominator."""
        if self.bits is not None:
            return self.bits / 64
        if not matrix.size:
            return 1.0
        rows = {0, len(matrix) // 3, 2 * len(matrix) // 3, len(matrix) - 1}
        lengths = [bits for row in rows if (bits := _cleared_bits(matrix[row]))]
        return 1 + sum(lengths) / (64 * max(1, len(lengths)))

    def _product_seconds(self, rows: int, inner: int, columns: int, left: float, right: float) -> float:
        """`left` and `right` are the lengths of the factors' numbers."""
        seconds = rows * inner * columns * 4e-9 * (4 + math.pow(left * right, 0.75))
        seconds += (rows * inner + inner * columns + rows * columns) * _ENTRY_SECONDS
        if self.rational:  # each entry of the product is reduced to lowest terms
            seconds += rows * columns * 6e-8 * math.pow(left + right, 1.5)
        return seconds

    def _elimination_seconds(self, matrix: Array, sides: int) -> float:
        """`matrix` includes its right sides."""
        n, words = int(min(matrix.shape)), self._words(matrix)
        if not self.rational:
            return 2 * self._product_seconds(n, n, n + sides, words, words)
        reading = matrix.size * (_ENTRY_SECONDS + 4e-9 * n * words)
        return reading + 4e-9 * n**3 * (4 + words**2) + 1e-7 * n * sides * math.pow(n * words, 1.5)


def _cleared_bits(row: Array) -> float:
    """The length of a row of fractions over their common denominator, from a sample."""
    stride = len(row) // _SAMPLED | 1
    sample = [x for x in row[::-stride].tolist() if x]
    if not sample:
        return 0.0
    denominators = [x.q for x in sample]
    growth = reduce(flint.fmpz.lcm, denominators).bit_length() - max(denominators).bit_length()
    return float(max(x.height_bits() for x in sample) + growth * stride)


def unpack(matrix: Any) -> Array:
    entries = matrix.entries()
    return np.fromiter(entries, dtype=object, count=len(entries)).reshape(matrix.nrows(), matrix.ncols())


def middle(number: Any) -> Any:
    """A ball's midpoint, which compares like an ordinary number. A fraction is its own."""
    return number.mid() if isinstance(number, flint.arb) else number


def binary_exponent(number: Any) -> int:
    """About its binary logarithm. A ball's can be too large for a fraction to hold."""
    if isinstance(number, flint.arb):
        mantissa, exponent = number.man_exp()
        return int(exponent + mantissa.bit_length())
    return int(number.p.bit_length() - number.q.bit_length())


def _upper(number: Any) -> Any:
    return number.upper() if isinstance(number, flint.arb) else number


def midpoints(array: Array) -> Array:
    return np.array([middle(x) for x in array.flat], dtype=object).reshape(array.shape)


def to_fraction(number: Any) -> Fraction:
    """A fraction, or a ball's midpoint. Raises Ambiguous for one such as exp(−1e9)."""
    if isinstance(number, flint.arb):
        mantissa, exponent = number.mid().man_exp()
        if abs(exponent) > _LONGEST_FRACTION:
            raise Ambiguous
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


def _ends(number: Any) -> tuple[float, float]:
    """Doubles around a fraction or a ball, on its side of 0 where that is certain."""
    if number == 0:
        return 0.0, 0.0
    if isinstance(number, flint.arb) and not number.is_finite():
        return -math.inf, math.inf
    ends = (number.lower(), number.upper()) if isinstance(number, flint.arb) else (number, number)
    low, high = math.nextafter(to_float(ends[0]), -math.inf), math.nextafter(to_float(ends[1]), math.inf)
    return max(low, 0.0) if number >= 0 else low, min(high, 0.0) if number <= 0 else high


def to_floats(array: Array) -> Floats:
    if array.size and isinstance(array.flat[0], flint.arb):
        return np.fromiter(map(float, array.ravel().tolist()), float, array.size).reshape(array.shape)
    return np.array([to_float(x) for x in array.flat], dtype=float).reshape(array.shape)


def signs(array: Array) -> Floats:
    """1, -1 or 0 for each entry, and NaN where a ball leaves the sign open."""
    return np.select([array > 0, array < 0, array == 0], [1.0, -1.0, 0.0], np.nan)


def is_sharp(array: Array) -> bool:
    """Whether each ball is narrow to 17 digits of its own value, or else negligible beside the largest."""
    balls = [x for x in array.flat if isinstance(x, flint.arb)]
    floor = max((abs(x.mid()) for x in balls), default=0) * flint.arb(2) ** (-flint.ctx.prec // 2)
    return all(x.rad() * 10**17 <= abs(x.mid()) or x.rad() <= floor for x in balls)
