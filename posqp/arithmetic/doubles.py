"""Doubles that carry a bound on their own error: rounding and underflow.

An overflow or a NaN spreads into the bound, and `bounds` then says that nothing is known. A zero with no
error is a true zero.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from posqp.core.data import Array, Data, Floats, nearest_floats
from posqp.core.tolerances import ROUNDOFF

# One product loses at most this much to underflow, even on a processor that flushes small numbers to zero.
UNDERFLOW = 2.0**-1020
# Above this size, the room that ROUNDOFF leaves covers all that underflow can lose in a sum of products.
FAINT = 1e-270
_UP = 1 + 8 * ROUNDOFF  # covers the few roundings in working out a bound
_CHUNK = 1024  # long sums go in pieces, which keeps the bound on their rounding small
_SHORT = 30_000  # entries, up to which a copy costs no more than a test
_CALL_COST = 60_000  # what one call from Python costs, in multiplications by BLAS


@dataclass(eq=False, slots=True)
class Ball:
    """An array within `relative * |mid| + radius` of the truth.

    `relative` is small, and has one entry for each vector along the last axis. Nonnegative data never
    cancel, so they need no `radius`, which keeps the bound almost free for positive systems.
    """

    mid: Floats
    relative: Floats
    radius: Floats | None = None
    _size: Floats | None = field(default=None, init=False, repr=False)

    @classmethod
    def around(cls, mid: Floats, relative: float = 0.0, radius: Floats | None = None) -> Ball:
        relatives = np.empty((*mid.shape[:-1], 1))
        relatives.fill(relative)
        return cls(mid, relatives, radius)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mid.shape

    @property
    def T(self) -> Ball:
        return Ball.around(self.mid.T, 0.0, self.error().T * _UP)

    @property
    def nonnegative(self) -> bool:
        return self.size is self.mid or (self.mid.size < _SHORT and bool(self.mid.min(initial=0) >= 0))

    @property
    def size(self) -> Floats:
        if self._size is None:
            saves_a_copy = self.mid.size >= _SHORT and self.mid.min() >= 0
            self._size = self.mid if saves_a_copy else np.abs(self.mid)
        return self._size

    def error(self) -> Floats:
        error = self.relative * self.size
        return error if self.radius is None else error + self.radius

    def possible(self) -> Array:
        """Where an entry is not known to be zero."""
        nonzero: Array = self.mid != 0
        return nonzero if self.radius is None else nonzero | (self.radius != 0)

    def present(self, exact: bool) -> Array:
        """Where along the last axis an entry may be nonzero or, unless `exact`, exceeds its error."""
        return np.asarray(np.any(self.possible() if exact else ~(self.size <= self.error()), axis=0))

    def reshape(self, *shape: int) -> Ball:
        """Regroup the axes."""
        mid = self.mid.reshape(shape)
        radius = None if self.radius is None else self.radius.reshape(shape)
        if mid.shape[-1] != self.shape[-1]:
            return Ball.around(mid, self.relative.max(initial=0), radius)
        return Ball(mid, self.relative.reshape(*mid.shape[:-1], 1), radius)

    def __getitem__(self, key: Any) -> Ball:
        radius = None if self.radius is None else self.radius[key]
        on_last_axis = self.mid.ndim == 1 or (isinstance(key, tuple) and key[0] is Ellipsis)
        return Ball(self.mid[key], self.relative if on_last_axis else self.relative[key], radius)

    def __neg__(self) -> Ball:
        return Ball(-self.mid, self.relative, self.radius)

    def __abs__(self) -> Ball:
        return Ball(self.size, self.relative, self.radius)

    def __add__(self, other: Ball) -> Ball:
        return Ball.around(self.mid + other.mid, ROUNDOFF, (self.error() + other.error()) * _UP)

    def __sub__(self, other: Ball) -> Ball:
        return Ball.around(self.mid - other.mid, ROUNDOFF, (self.error() + other.error()) * _UP)

    def __mul__(self, other: Ball) -> Ball:
        mid, radius = self.mid * other.mid, None
        relative = self.relative + other.relative + self.relative * other.relative + 2 * ROUNDOFF
        if self.radius is not None:
            radius = self.radius * (other.size + other.error()) * (1 + relative) * _UP
        if other.radius is not None:
            spread = other.radius * self.size * (1 + relative) * _UP
            radius = spread if radius is None else radius + spread
        radius = _with_underflow(np.abs(mid), radius, 4, lambda: self.possible() & other.possible())
        return Ball(mid, relative, radius)


class Doubles:
    """The `Arithmetic` of Balls."""

    name = "double"

    def active(self) -> AbstractContextManager[None]:
        return nullcontext()

    def lift(self, data: Data) -> Ball:
        def nonzero() -> Array:
            return np.asarray(
                (data.value != 0) | (data.overrides is not None and data.overrides.astype(bool))
            )

        return Ball.around(data.value, ROUNDOFF, _with_underflow(np.abs(data.value), None, 1, nonzero))

    def array(self, values: Array) -> Ball:
        if values.dtype != object:
            return Ball.around(np.asarray(values, float))
        mid = nearest_floats(values)
        return Ball.around(mid, ROUNDOFF, _with_underflow(np.abs(mid), None, 1, lambda: values != 0))

    def zeros(self, shape: tuple[int, ...]) -> Ball:
        return Ball.around(np.zeros(shape))

    def join(self, parts: Sequence[Ball], axis: int) -> Ball:
        if len(parts) == 1:
            return parts[0]
        radius = None
        if any(part.radius is not None for part in parts):
            radii = [np.zeros(part.shape) if part.radius is None else part.radius for part in parts]
            radius = np.concatenate(radii, axis)
        relatives = [part.relative for part in parts]
        on_last_axis = axis == -1 or parts[0].mid.ndim == 1
        relative = np.max(relatives, axis=0) if on_last_axis else np.concatenate(relatives)
        return Ball(np.concatenate([part.mid for part in parts], axis), relative, radius)

    def apply(self, matrix: Ball, vectors: Ball) -> Ball:
        """A sum of n products is off by at most n·ROUNDOFF times the sum of their sizes, in any order."""
        terms = matrix.shape[1]
        mid = _times(matrix.mid, vectors.mid)

        def nonzero() -> Array:
            return np.asarray(_times(_support(matrix), vectors.possible().astype(float)) != 0)

        if _cannot_cancel(matrix, vectors):
            relative = vectors.relative + matrix.relative.max(initial=0) + terms * ROUNDOFF
            return Ball(mid, relative, _with_underflow(mid, None, terms, nonzero))
        relative = vectors.relative + matrix.relative[:, 0] + terms * ROUNDOFF
        radius = relative * _times(matrix.size, vectors.size)
        if vectors.radius is not None:
            radius += _times(matrix.size, vectors.radius)
        if matrix.radius is not None:
            radius += _times(matrix.radius, vectors.size + vectors.error())
        radius *= _UP + 2 * relative
        return Ball.around(mid, 0.0, _with_underflow(radius, radius, 4 * terms, nonzero))

    def combine(self, weights: Ball, matrix: Ball) -> Ball:
        """As `apply`, with each row's own relative error, and the sum taken in pieces."""
        terms = len(matrix.mid)
        mid = weights.mid[..., :_CHUNK] @ matrix.mid[:_CHUNK]
        for k in range(_CHUNK, terms, _CHUNK):
            mid += weights.mid[..., k : k + _CHUNK] @ matrix.mid[k : k + _CHUNK]
        relative = (
            weights.relative + matrix.relative[:, 0] + (min(terms, _CHUNK) + terms // _CHUNK) * ROUNDOFF
        )
        spread = relative * weights.size
        # The spread is a product of its own, whose underflow a large entry of the matrix would magnify.
        spread += UNDERFLOW * weights.possible()
        if weights.radius is not None:
            spread += weights.radius
        radius = spread @ matrix.size
        if matrix.radius is not None:
            radius += (weights.size + spread) @ matrix.radius
        radius *= _UP + 2 * (relative.max(initial=0) + terms * ROUNDOFF)

        def nonzero() -> Array:
            return np.asarray(weights.possible().astype(float) @ _support(matrix) != 0)

        return Ball.around(mid, 0.0, _with_underflow(radius, radius, 4 * terms, nonzero))

    def powers(self, matrix: Ball, vectors: Ball, count: int) -> Ball:
        """Step by step, the error is a small share of the powers of |A| applied to the vectors' sizes."""
        if matrix.radius is not None or vectors.radius is not None:
            return self._powers_by_squaring(matrix, vectors, count)
        sizes, terms, factors = _powers(matrix.size, vectors.size, count)
        each_step = matrix.relative.max(initial=0) + terms * ROUNDOFF
        relative = vectors.relative + each_step * np.arange(count)[:, None, None]

        def growth() -> Floats:
            return np.asarray(_powers(matrix.size, np.ones((1, len(matrix.mid))), count)[0].max(axis=(1, 2)))

        # Each product has one entry of a vector for a factor, and fewer than 2·count entries of the matrix.
        least = min(least_nonzero(matrix.size), 1.0) ** (2 * count) * min(least_nonzero(vectors.size), 1.0)
        lost = None
        if least < FAINT:
            lost = recursion_underflow(sizes, min(map(least_nonzero, factors)), matrix.mid, growth)
        if _cannot_cancel(matrix, vectors):
            return Ball(sizes, relative, lost)
        mid = _powers(matrix.mid, vectors.mid, count)[0]
        if lost is not None or not np.all(sizes[-1].max(axis=1) <= 8 * np.abs(mid[-1]).max(axis=1)):
            return self._powers_by_squaring(matrix, vectors, count)
        return Ball.around(mid, 0.0, relative * sizes)

    def _powers_by_squaring(self, matrix: Ball, vectors: Ball, count: int) -> Ball:
        # This bound follows the powers of A where those of |A| grow faster.
        done = vectors.reshape(1, *vectors.shape)
        while (have := done.shape[0]) < count:
            done = self.join([done, self.apply(matrix, done[: count - have])], 0)
            if 2 * have < count:
                matrix = self.apply(matrix.T, matrix)
        return done

    def excess(self, values: Ball) -> Ball:
        return Ball.around(np.maximum(self.bounds(values)[1], 0))

    def bounds(self, values: Ball) -> tuple[Floats, Floats]:
        error = (values.relative * _UP + 3 * ROUNDOFF) * values.size
        if values.radius is not None:
            error += values.radius * _UP
        if not math.isfinite(np.add.reduce(error, axis=None)):  # an infinite or NaN midpoint shows here too
            known = np.isfinite(error)
            return np.where(known, values.mid - error, -np.inf), np.where(known, values.mid + error, np.inf)
        return values.mid - error, values.mid + error

    def interval(self, value: Ball) -> tuple[Fraction, Fraction] | None:
        low, high = (end.item() for end in self.bounds(value))
        return (Fraction(low), Fraction(high)) if math.isfinite(high - low) else None

    def in_doubles(self, values: Ball) -> Ball:
        return values


DOUBLES = Doubles()


def _with_underflow(
    sizes: Floats, radius: Floats | None, products: int, nonzero: Callable[[], Array]
) -> Floats | None:
    """The radius, widened where a result is faint and yet comes from factors that are `nonzero`."""
    if np.minimum.reduce(sizes, axis=None, initial=1) >= FAINT:
        return radius
    lost = (sizes < FAINT) & nonzero()
    if not lost.any():
        return radius
    return np.asarray(lost * (products * UNDERFLOW) + (0 if radius is None else radius))


def recursion_underflow(
    states: Floats, least_factor: float, step: Floats, growth: Callable[[], Floats]
) -> Floats | None:
    """A bound on what a linear recursion lost to underflow. None where none of its products was faint.

    `states` has the shape (steps, vectors, n), and `least_factor` is the least nonzero number by which they,
    or the recursion's own matrices, were multiplied. State j feeds state i through `step[i, j]`, and `growth`
    gives each step's largest row sum of |Φ|. Up to step k, fewer than 4(nk)² products bear on an entry. Each
    loses at most UNDERFLOW, which Φ magnifies at most once before the product and once after it.
    """
    if min(least_nonzero(states), least_factor) * least_factor >= FAINT:
        return None
    count, _, n = states.shape
    reached, links = (states != 0).any(axis=0), step != 0
    while not np.array_equal(wider := reached | (reached.astype(float) @ links.T > 0), reached):
        reached = wider
    gain = np.maximum.accumulate(np.maximum(growth(), 1))
    largest = np.maximum.accumulate(np.maximum(np.abs(states).max(axis=(1, 2)), 1))
    lost = 8 * UNDERFLOW * (n * np.arange(1.0, count + 1)) ** 2 * gain * gain * largest
    return np.where(reached, lost[:, None, None], 0.0)


def least_nonzero(values: Floats) -> float:
    """The least size of an entry that is not 0: inf without one, and 0 beside a NaN."""
    least, stride = math.inf, max(1, 32_768 * len(values) // max(1, values.size))
    for first in range(0, len(values), stride):
        piece = values[first : first + stride]
        if math.isnan(found := float(piece.min(initial=math.inf))):
            return 0.0
        if found <= 0:
            # Sizes are ordered as their bits are, and less 1 the bits of a zero wrap round to the largest.
            bits = (np.abs(piece).view(np.uint64) - 1).min(keepdims=True) + 1
            found = bits.view(float).item() or math.inf
        least = min(least, found)
    return least


def _support(matrix: Ball) -> Floats:
    """Nonnegative, and 0 only where the entry is surely 0."""
    return matrix.size if matrix.radius is None else matrix.size + matrix.radius


def _cannot_cancel(*factors: Ball) -> bool:
    return all(factor.radius is None and factor.nonnegative for factor in factors)


def _times(matrix: Floats, vectors: Floats) -> Floats:
    flat = vectors.reshape(math.prod(vectors.shape[:-1]), vectors.shape[-1])
    return (flat @ matrix.T).reshape(*vectors.shape[:-1], len(matrix))


def _powers(A: Floats, vectors: Floats, count: int) -> tuple[Floats, int, list[Floats]]:
    """The powers by the cheapest route, the most terms in any one sum, and the matrices that were applied."""
    width, n = vectors.shape
    # Filled from the back, so that the reversed array, which is in the inputs' time order, is contiguous.
    out, factors, terms = np.empty((count, width, n)), [A], _most_in_a_row(A)
    out[-1] = vectors
    if prefers_sparse(A, width, count):
        from scipy.sparse import csr_array

        sparse, current = csr_array(A), np.ascontiguousarray(vectors.T)
        for k in range(count - 2, -1, -1):
            current = sparse @ current
            out[k] = current.T
        return out[::-1], terms, factors
    flat, power, stride, left = out.reshape(count * width, n), A, 1, count - 1
    while left:
        take = min(stride, left)
        source = flat[(left + stride - take) * width : (left + stride) * width]
        np.matmul(source, power.T, out=flat[(left - take) * width : left * width])
        left -= take
        if 2 * (n**3 + 4 * _CALL_COST) < _CALL_COST * left / stride:
            factors.append(power := power @ power)
            stride, terms = 2 * stride, terms if terms == n else max(terms, _most_in_a_row(power))
    return out[::-1], terms, factors


def _most_in_a_row(A: Floats) -> int:
    return int((A != 0).sum(axis=1, dtype=np.int32).max())


def prefers_sparse(A: Floats, width: int, count: int) -> bool:
    """Whether `count` products with `width` vectors are faster with A sparse.

    Each entry then costs some 12 times as much, and the conversion as much as 130 vectors.
    """
    saved = max(width, 4) * A.size - 3 * _CALL_COST - 130 * A.size / count
    return saved > 0 and 12 * width * (int(np.count_nonzero(A != 0)) + 2 * len(A)) < saved
