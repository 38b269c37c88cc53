"""The matrix exponential in many-bit balls, applied to vectors at many times at once."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from posqp.arithmetic.fixed import Fixed
from posqp.arithmetic.precise import Field, unpack
from posqp.core.data import Array, Floats
from posqp.systems.kernel.functions import paths_of

_FIXED_FROM = 70  # states, from which on fixed point is the faster
_HALVINGS = 2  # of the norm below 1, for the series
_GUARD_BITS = 28
_LEVEL = 1e4  # the factor by which a state may grow or decay in fixed point
_PRODUCT_SECONDS = 2e-10  # for each bit, and each cube of a matrix's size


def exponential(field: Field, M: Array) -> Array:
    """A large one is scaled, summed as a series, and squared again, as far as it can be in fixed point."""
    assert field.bits is not None
    norm = min(_norm(field, M), 1e300)
    if len(M) < _FIXED_FROM or not 0 < norm < 1e300:
        products = math.log2(2 + norm) + 2 * field.bits**0.5
        field.deadline.spend(products * len(M) ** 3 * field.bits * _PRODUCT_SECONDS)
        return unpack(field.matrix(M).exp())
    squares = max(math.frexp(norm)[1] + _HALVINGS, 0)
    power = _series(field, M / 2**squares, field.bits + _GUARD_BITS + squares)
    while squares and _is_level(power):
        power, squares = power.dot(power, field.deadline), squares - 1
    balls = np.where(paths_of(~(M == 0)), power.in_balls(), field.number(0))
    for _ in range(squares):
        balls = field.dot(balls, balls)
    return balls


def _series(field: Field, M: Array, bits: int) -> Fixed:
    """For a norm of at most 2^−HALVINGS, by Paterson and Stockmeyer: Horner's rule in a power of M."""
    stride, deadline = math.isqrt(_first_negligible(_HALVINGS, bits + 1)) + 1, field.deadline
    with (finer := Field(bits, deadline)).active():
        powers = [Fixed.around(finer.array(np.eye(len(M))), bits), Fixed.around(M, bits)]
        factors = np.array([finer.number(Fraction(1, math.factorial(k))) for k in range(stride**2)])
        weights = Fixed.around(factors.reshape(stride, stride), bits)
    while len(powers) <= stride:
        powers.append(powers[-1].dot(powers[1], deadline))
    sums = weights.dot(Fixed.stacked([power.reshape(1, -1) for power in powers[:-1]]), deadline)
    total, *others = (sums[k : k + 1].reshape(*M.shape) for k in reversed(range(stride)))
    for other in others:
        total = total.dot(powers[-1], deadline) + other
    return total.widened(-bits)  # the tail is at most twice its first term


def _first_negligible(halvings: int, bits: int) -> int:
    """The first term of the series that is below 2^−bits, for a norm of at most 2^−halvings."""
    return next(k for k in range(1, bits + 2) if halvings * k + math.lgamma(k + 1) / math.log(2) > bits)


def _is_level(power: Fixed) -> bool:
    """Once a state has decayed or grown much, only balls keep the digits of all."""
    sizes = power.in_doubles().size
    return bool(sizes.diagonal().min() > 1 / _LEVEL and sizes.max() < _LEVEL)


class Flow:
    """A time is a remainder below `step`, for Taylor's series, and binary digits, for repeated squares."""

    def __init__(self, field: Field, M: Array) -> None:
        self.M, self.step = M, 2.0 ** -math.ceil(math.log2(max(2 * _norm(field, M), 1e-300)))
        self._squares: list[Array] = []

    def apply(self, field: Field, vectors: Array, times: Floats, *, transposed: bool = False) -> Array:
        """exp(M·t), or its transpose, times each row of `vectors`: an array of times by rows by entries."""
        counts, rests = np.divmod(times, self.step)
        self._squares = self._squares or [exponential(field, self.M * field.number(self.step))]
        rows = self._briefly(field, vectors, rests, transposed)
        for level in range(int(counts.max()).bit_length()):
            if level == len(self._squares):
                self._squares.append(field.dot(self._squares[-1], self._squares[-1]))
            counts, odd, square = counts // 2, counts % 2 == 1, self._squares[level]
            rows[odd] = field.apply(square.T if transposed else square, rows[odd])
        return rows

    def _briefly(self, field: Field, vectors: Array, times: Floats, transposed: bool) -> Array:
        """Both norms of M·step are at most 1/2, so the series' tail is at most twice its first term."""
        assert field.bits is not None
        count = _first_negligible(1, field.bits)
        small, linked = (part.T if transposed else part for part in (self.M, self._squares[0]))
        terms = field.powers(small * field.number(self.step), vectors, count)
        shares, weights = field.array(times) / field.number(self.step), [field.array(np.ones(len(times)))]
        for k in range(1, count):
            weights.append(weights[-1] * shares / k)
        rows = field.dot(np.array(weights).T, terms.reshape(count, -1)).reshape(len(times), *vectors.shape)
        tail = (2 * sum(abs(vectors).flat) / 2**count / math.factorial(count)).upper()
        moved = ~(vectors == 0).astype(bool) @ ~(linked == 0).astype(bool).T
        rows[np.ix_(times > 0)] += np.where(moved, tail.union(-tail), field.number(0))
        return rows


def _norm(field: Field, M: Array) -> float:
    """At least the largest sum of a row's sizes, and of a column's."""
    sizes = np.abs(field.bounds(M)).max(axis=0)
    return 1.001 * float(max(sizes.sum(axis=0).max(), sizes.sum(axis=1).max()))
