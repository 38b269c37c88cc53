"""Many-bit matrices in fixed point, whose products run at the speed of BLAS.

A matrix is a sum of matrices of digits. The digits are so short that doubles multiply two such matrices
exactly, in whatever order they add. Unlike a ball, a small entry has no more places than a large one.
A zero without a radius stays one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import flint
import numpy as np

from posqp.arithmetic.doubles import UNDERFLOW, Ball
from posqp.arithmetic.precise import Ambiguous, binary_exponent
from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline, afford
from posqp.core.tolerances import ROUNDOFF

_BITS = 22
_BASE = 2**_BITS
_LONGEST_SUM = 2**53 // (_BASE // 2) ** 2  # of products of two digits, that doubles hold exactly
_UP = 1 + 1e-9  # covers the rounding in working out a radius
_FARTHEST = 10**6  # binary exponent
_GUARD_BITS = 14  # that a product keeps below its radius


@dataclass(frozen=True, eq=False)
class Fixed:
    """Each entry is within `radius` of Σ digits[k]·BASEᵏ, in units of BASE to the power `low`."""

    digits: Floats  # whole numbers of at most BASE / 2 in size: places by rows by columns
    low: int
    radius: Floats

    @classmethod
    def near(cls, values: Floats, bits: int) -> Fixed:
        """An exact matrix that agrees with these doubles to so many bits of the largest."""
        if not 1e-250 < (largest := np.abs(values).max()) < 1e250:
            raise Ambiguous
        top = math.frexp(largest)[1]
        low, digits = (top - bits) // _BITS, []
        rest = np.rint(np.ldexp(values, -_BITS * low))
        while rest.any():
            above = np.rint(rest / _BASE)
            digits.append(rest - _BASE * above)
            rest = above
        return cls(np.array(digits), low, np.zeros(values.shape))

    @classmethod
    def around(cls, balls: Array, bits: int) -> Fixed:
        """With so many bits of the largest entry. It needs a field of that many to be active."""
        places = np.nonzero(~(balls == 0))
        if not all(ball.is_finite() for ball in balls[places]):
            raise Ambiguous
        top = max((binary_exponent(abs(ball).upper()) for ball in balls[places]), default=0)
        if abs(top) > _FARTHEST:
            raise Ambiguous
        low, count = (top - bits) // _BITS, bits // _BITS + 3
        scaled = balls[places] * flint.arb(_BASE) ** -low
        whole = np.array([_truncated(ball) for ball in scaled], object)
        digits, radius = np.zeros((count, *balls.shape), np.int64), np.zeros(balls.shape)
        for place in digits[:-1]:
            place[places], whole = whole % _BASE, whole // _BASE
        digits[-1][places], radius[places] = whole, [_UP * (1 + float(ball.rad())) for ball in scaled]
        return cls(_carried(digits), low, radius)

    @classmethod
    def stacked(cls, parts: Sequence[Fixed]) -> Fixed:
        """One below the other."""
        low, high = _shared_places(parts := [part for part in parts if len(part)])
        digits = np.zeros((high - low, sum(map(len, parts)), parts[0].radius.shape[1]))
        pieces = np.split(digits, np.cumsum([len(part) for part in parts[:-1]]), axis=1)
        radii = [part._add_to(piece, low) for part, piece in zip(parts, pieces, strict=True)]
        return cls(digits, low, np.concatenate(radii))

    @property
    def T(self) -> Fixed:
        return Fixed(self.digits.transpose(0, 2, 1), self.low, self.radius.T)

    @property
    def bits(self) -> int:
        """About how many lie between the binary point and the largest radius."""
        return -_BITS * self.low - math.frexp(self.radius.max())[1]

    def __len__(self) -> int:
        return len(self.radius)

    def __getitem__(self, rows: slice) -> Fixed:
        return Fixed(self.digits[:, rows], self.low, self.radius[rows])

    def reshape(self, rows: int, columns: int) -> Fixed:
        radius = self.radius.reshape(rows, columns)
        return Fixed(self.digits.reshape(-1, *radius.shape), self.low, radius)

    def widened(self, exponent: int) -> Fixed:
        """By two to that power."""
        return Fixed(self.digits, self.low, (self.radius + 2.0 ** (exponent - _BITS * self.low)) * _UP)

    def __add__(self, other: Fixed) -> Fixed:
        low, high = _shared_places([self, other])
        sums = np.zeros((high - low, *self.radius.shape))
        radius = (self._add_to(sums, low) + other._add_to(sums, low)) * _UP
        return Fixed(_carried(sums.astype(np.int64)), low, radius)

    def dot(self, other: Fixed, deadline: Deadline) -> Fixed:
        """Without the places that lie far below its radius."""
        (mine, rows, inner), (others, _, columns) = self.digits.shape, other.digits.shape
        if inner > _LONGEST_SUM:
            raise Ambiguous
        # The radius is |X|·rY + rX·(|Y| + rY). It is worked out beside the factor with more places.
        terms = [(self._sizes() @ other.radius, mine)] if other.radius.any() else []
        if self.radius.any() or not terms:
            terms.append((self.radius @ (other._sizes() + np.ldexp(other.radius, -_BITS * others)), others))
        shift = max(places for _, places in terms)
        radius = sum(np.ldexp(term, _BITS * (places - shift)) + UNDERFLOW for term, places in terms)
        if not np.isfinite(radius).all():
            raise Ambiguous
        dropped = shift + (math.frexp(np.max(radius))[1] - _GUARD_BITS) // _BITS
        dropped = min(max(dropped, 1), mine + others - 1)
        # Products below the place `dropped` − 1 are left out. That place is only kept for its carry.
        sums = np.zeros((mine + others - dropped, rows, columns), np.int64)
        for i, digit in enumerate(self.digits):
            for j in range(max(dropped - 1 - i, 0), others):
                sums[i + j - dropped + 1] += (digit @ other.digits[j]).astype(np.int64)
            afford(deadline, others * rows * inner * columns)
        lost = 1 + 0.26 * inner * min(mine, others)
        radius = (np.ldexp(radius, _BITS * (shift - dropped)) + lost) * _UP
        radius *= self._possible() @ other._possible() > 0
        return Fixed(_carried(sums, 1), self.low + other.low + dropped, radius)

    def in_doubles(self) -> Ball:
        """By Horner's rule from the last place, in which no more than half of a sum ever cancels."""
        scale = _BITS * (self.low + len(self.digits))
        with np.errstate(over="ignore"):
            mid, radius = np.ldexp(self._shares(), scale), np.ldexp(self.radius * _UP, _BITS * self.low)
            radius += np.ldexp(UNDERFLOW * self._possible(), max(scale, 0))
        return Ball.around(mid, 2 * ROUNDOFF, radius)

    def in_balls(self) -> Array:
        """With midpoints that are exact at any precision."""
        digits, unit, whole = self.digits.astype(np.int64), _BITS * self.low, np.zeros((), object)
        for first in reversed(range(0, len(digits), 2)):  # two digits fit a machine's integer
            pair = sum(place << _BITS * k for k, place in enumerate(digits[first : first + 2]))
            whole = whole * _BASE**2 + np.asarray(pair, object)
        entries = zip(whole.ravel().tolist(), self.radius.ravel().tolist(), strict=True)
        balls = [flint.arb((mid, unit), (math.ceil(radius), unit)) for mid, radius in entries]
        return np.array(balls, object).reshape(self.radius.shape)

    def _add_to(self, sums: Floats, low: int) -> Floats:
        """Add the digits from the place `low` on, and give the radius in that unit."""
        kept, first = self.digits[max(low - self.low, 0) :], max(self.low - low, 0)
        sums[first : first + len(kept)] += kept
        cut = self._possible() if low > self.low else 0
        return np.asarray((np.ldexp(self.radius, _BITS * (self.low - low)) + cut) * _UP)

    def _possible(self) -> Floats:
        """1 where an entry is not known to be zero, and 0 elsewhere."""
        unknown = self.radius > 0
        return np.asarray(unknown if unknown.all() else unknown | self.digits.any(axis=0), float)

    def _shares(self) -> Floats:
        """The entries, as shares of the place above the highest."""
        shares = np.zeros(self.radius.shape)
        for place in self.digits:
            shares += place
            shares /= _BASE
        return shares

    def _sizes(self) -> Floats:
        """At least the sizes of those shares."""
        return np.asarray(np.abs(self._shares()) * _UP + UNDERFLOW)


def _truncated(ball: Any) -> int:
    mantissa, exponent = map(int, ball.mid().man_exp())
    return mantissa << exponent if exponent >= 0 else mantissa >> -exponent


def _carried(sums: Array, dropped: int = 0) -> Floats:
    """The same numbers in digits, from the place `dropped` on, and without leading zeros."""
    digits: list[Array] = []
    carry = np.zeros(sums.shape[1:], np.int64)
    while len(digits) < max(len(sums), dropped + 1) or carry.any():
        total = carry + sums[len(digits)] if len(digits) < len(sums) else carry
        carry = (total + _BASE // 2) >> _BITS
        digits.append(total - (carry << _BITS))
    while len(digits) > dropped + 1 and not digits[-1].any():
        digits.pop()
    return np.array(digits[dropped:], float)


def _shared_places(parts: Sequence[Fixed]) -> tuple[int, int]:
    """The lowest, which is that of the coarsest part with a radius, and the one above the highest."""
    low = max((part.low for part in parts if part.radius.any()), default=parts[0].low)
    return low, max(part.low + len(part.digits) for part in parts)
