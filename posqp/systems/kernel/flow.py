"""The matrix exponential in many-bit balls, applied to vectors at many times at once."""

from __future__ import annotations

import math
from itertools import accumulate
from operator import mul
from typing import Any

import flint
import numpy as np

from posqp.arithmetic.precise import Field, unpack
from posqp.core.data import Array, Floats

_PRODUCT_SECONDS = 2e-10  # for each bit, and each cube of a matrix's size
_REMAINDER_SECONDS = 3e-13
_VERY_MANY_BITS, _MAX_TERMS = 2000, 10_000


def exponential(field: Field, M: Array, exact: Array | None = None) -> Array:
    """`exact` is M in fractions, which is the cheaper start in very many bits."""
    assert field.bits is not None
    norm, n = min(_norm(field, M), 1e300), len(M)
    seconds = (math.log2(2 + norm) + 2 * field.bits**0.5) * n**3 * field.bits * _PRODUCT_SECONDS
    if exact is not None and field.bits >= _VERY_MANY_BITS and norm < _MAX_TERMS / 4:
        # From twice the norm on, the terms at least halve, so the tail is at most twice its first term.
        count = math.ceil(2 * norm) + n
        while math.lgamma(count + 1) - count * math.log(norm + 1) < field.bits * math.log(2):
            count += 1
        height = int(Field(None, field.deadline).matrix(exact).numer_denom()[1]).bit_length() + math.log2(
            2 + norm
        )
        if (
            less := n**2 * height * (count**2 * (height + 10) + n**3 * height) * _REMAINDER_SECONDS
        ) < seconds:
            field.deadline.spend(less)
            return _by_remainder(field, exact, count, 2 * field.number(norm) ** count / math.factorial(count))
    field.deadline.spend(seconds)
    return unpack(field.matrix(M).exp())


def _by_remainder(field: Field, exact: Array, count: int, tail: Any) -> Array:
    """By Cayley and Hamilton, Taylor's polynomial may be reduced modulo the characteristic one."""
    M, n = Field(None, field.deadline).matrix(exact), len(exact)
    factorials = list(accumulate(range(count - 1, 0, -1), mul, initial=1))
    remainder = flint.fmpq_poly(factorials[::-1], factorials[-1]) % M.charpoly()
    (whole, unit), numerators, denominator = M.numer_denom(), remainder.numer(), remainder.denom()
    total, power, linked, links = flint.arb_mat(n, n), whole**0, np.eye(n, dtype=bool), 1.0 * (exact != 0)
    for k in range(n):
        field.deadline.spend()
        total += flint.arb_mat(power) * (flint.arb(numerators[k]) / (denominator * unit**k))
        power, linked = power * whole, linked | (linked @ links > 0)
    return np.asarray(unpack(total) + np.where(linked, tail.union(-tail), field.number(0)))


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
        count = next(k for k in range(1, field.bits + 2) if k + math.lgamma(k + 1) / math.log(2) > field.bits)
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
