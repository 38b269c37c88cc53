"""Doubles that carry a bound on their own rounding error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from posqp.data import Array, Data, Floats
from posqp.tolerances import FAINT, ROUNDOFF


@dataclass(frozen=True, eq=False)
class Ball:
    """An array within `relative * |mid| + radius` of the truth.

    `relative` has one entry for each vector along the last axis. Nonnegative data never cancel, so they
    need no `radius`, which keeps the bound almost free for positive systems.
    """

    mid: Floats
    relative: Floats
    radius: Floats | None = None

    @classmethod
    def around(cls, mid: Floats, relative: float = 0.0, radius: Floats | None = None) -> Ball:
        return cls(mid, np.full((*mid.shape[:-1], 1), relative), radius)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mid.shape

    @cached_property
    def nonnegative(self) -> bool:
        return bool(self.mid.min(initial=0) >= 0)

    @cached_property
    def size(self) -> Floats:
        return self.mid if self.nonnegative else np.abs(self.mid)

    @cached_property
    def faint(self) -> bool:
        """Whether entries are so small that underflow may have made zeros of others."""
        return bool(np.any((self.size < FAINT) & (self.size > 0)))

    def error(self) -> Floats:
        error = self.relative * self.size
        return error if self.radius is None else error + self.radius

    def present(self, exact: bool) -> Array:
        """Where along the last axis an entry may be nonzero or, unless `exact`, exceeds its error."""
        return np.asarray(
            np.any(self.size + self.error() != 0 if exact else self.size > self.error(), axis=0)
        )

    def __getitem__(self, key: Any) -> Ball:
        radius = None if self.radius is None else self.radius[key]
        on_last_axis = self.mid.ndim == 1 or (isinstance(key, tuple) and key[0] is Ellipsis)
        return Ball(self.mid[key], self.relative if on_last_axis else self.relative[key], radius)

    def reshape(self, *shape: int) -> Ball:
        """Regroup the leading axes. The last axis stays."""
        radius = None if self.radius is None else self.radius.reshape(shape)
        mid = self.mid.reshape(shape)
        return Ball(mid, self.relative.reshape(*mid.shape[:-1], 1), radius)

    def __neg__(self) -> Ball:
        return Ball(-self.mid, self.relative, self.radius)

    def __sub__(self, other: Ball) -> Ball:
        return Ball.around(self.mid - other.mid, ROUNDOFF, self.error() + other.error())


class Doubles:
    """The `Arithmetic` of Balls."""

    def lift(self, data: Data) -> Ball:
        return Ball.around(data.value, ROUNDOFF)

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
        mid = _times(matrix.mid, vectors.mid)
        relative = vectors.relative + matrix.relative.max(initial=0) + matrix.shape[1] * ROUNDOFF
        if _cannot_cancel(matrix, vectors):
            return Ball(mid, relative)
        spread = relative * vectors.size + (0 if vectors.radius is None else vectors.radius)
        radius = _times(matrix.size, spread)
        if matrix.radius is not None:
            radius += _times(matrix.radius, vectors.size + spread)
        return Ball.around(mid, 0.0, radius * (1 + 2 * relative))

    def powers(self, matrix: Ball, vectors: Ball, count: int) -> Ball:
        if not _cannot_cancel(matrix, vectors):
            return self._powers_by_squaring(matrix, vectors, count)
        mid, terms = _nonnegative_powers(matrix.mid, vectors.mid, count)
        each_step = matrix.relative.max(initial=0) + terms * ROUNDOFF
        return Ball(mid, vectors.relative + each_step * np.arange(count)[:, None, None])

    def _powers_by_squaring(self, matrix: Ball, vectors: Ball, count: int) -> Ball:
        # Step by step, the bound would grow like the powers of |A|, even where those of A decay.
        done = vectors.reshape(1, *vectors.shape)
        while (have := done.shape[0]) < count:
            done = self.join([done, self.apply(matrix, done[: count - have])], 0)
            if 2 * have < count:
                matrix = self.apply(Ball.around(matrix.mid.T, 0.0, matrix.error().T), matrix)
        return done


DOUBLES = Doubles()


def _cannot_cancel(*factors: Ball) -> bool:
    return all(factor.radius is None and factor.nonnegative for factor in factors)


def _times(matrix: Floats, vectors: Floats) -> Floats:
    flat = vectors.reshape(math.prod(vectors.shape[:-1]), vectors.shape[-1])
    return (flat @ matrix.T).reshape(*vectors.shape[:-1], len(matrix))


def _nonnegative_powers(A: Floats, vectors: Floats, count: int) -> tuple[Floats, int]:
    """The powers by the cheapest route, and the most terms in any one sum."""
    width, n = vectors.shape
    # Filled from the back, so that the reversed array, which is in the inputs' time order, is contiguous.
    out = np.empty((count, width, n))
    out[-1] = vectors
    if prefers_sparse(A, width):
        from scipy.sparse import csr_array

        sparse, current = csr_array(A), np.ascontiguousarray(vectors.T)
        for k in range(count - 2, -1, -1):
            current = sparse @ current
            out[k] = current.T
        return out[::-1], int(np.diff(sparse.indptr).max())
    flat, power, stride, left = out.reshape(count * width, n), A.T, 1, count - 1
    while left:
        take = min(stride, left)
        source = flat[(left + stride - take) * width : (left + stride) * width]
        np.matmul(source, power, out=flat[(left - take) * width : left * width])
        left -= take
        if 2 * n**3 < _CALL_COST * left / stride:
            power, stride = power @ power, 2 * stride
    return out[::-1], n


_CALL_COST = 60_000  # what one call from Python costs, in multiplications by BLAS


def prefers_sparse(A: Floats, width: int) -> bool:
    """Whether A times `width` vectors is faster with A sparse, at some 12 times the cost for each entry."""
    n = len(A)
    dense = max(width, 8) * n * n
    return dense > 4 * _CALL_COST and 12 * width * (int(np.count_nonzero(A)) + 2 * n) + 3 * _CALL_COST < dense
