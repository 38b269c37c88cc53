"""Real algebraic numbers, and the signs of polynomials at and beside them. All of it is exact."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise
from typing import Any

from flint import fmpq, fmpq_poly, fmpz_poly

from posqp.arithmetic.precise import to_float, to_fraction
from posqp.core.settings import Deadline

_CLOSE_BITS = 30


@dataclass(eq=False)
class Point:
    """The only root of an irreducible polynomial from `low` to `high`. They are equal for a fraction.

    The interval narrows as needed. Each irrational number is one object, which its `Line` hands out.
    """

    polynomial: Any
    low: Any
    high: Any
    deadline: Deadline

    @property
    def fraction(self) -> Fraction | None:
        return to_fraction(self.low) if self.low == self.high else None

    def narrow(self, halvings: int = 1) -> None:
        if self.low == self.high:
            return
        rising = self.polynomial(self.low) < 0
        for _ in range(halvings):
            self.deadline.spend()
            middle = (self.low + self.high) / 2
            if (self.polynomial(middle) < 0) == rising:
                self.low = middle
            else:
                self.high = middle

    def __lt__(self, other: Point) -> bool:
        if self is other:
            return False
        while self.low < other.high and other.low < self.high:
            max(self, other, key=lambda point: point.high - point.low).narrow()
        return bool(self.low < other.high)

    def __float__(self) -> float:
        while to_float(self.low) != to_float(self.high):
            self.narrow(8)
        return to_float(self.low)

    def sign(self, polynomial: Any) -> int:
        """p keeps the sign of p(low) where |p(low)| > (high − low)·max|p'|.

        It is zero just where the irreducible polynomial divides it.
        """
        if self.low == self.high or polynomial.degree() < 1:
            return _sign(polynomial(self.low))
        if polynomial.degree() >= self.polynomial.degree() and polynomial.gcd(self.polynomial).degree() > 0:
            return 0
        slope = fmpz_poly([abs(c) for c in polynomial.derivative().coeffs()])
        while True:
            value = polynomial(self.low)
            if abs(value) > (self.high - self.low) * slope(max(abs(self.low), abs(self.high))):
                return _sign(value)
            self.narrow(32)

    def sign_after(self, polynomial: Any) -> int:
        """Just to the right of the point: the sign of the first derivative that is not zero there."""
        while not (sign := self.sign(polynomial)) and polynomial.degree() > 0:
            polynomial = polynomial.derivative()
        return sign

    def close_after(self) -> Any:
        """A short fraction a little to the right."""
        scale = fmpq(2) ** (_CLOSE_BITS - math.frexp(float(self))[1])
        return ((self.high * scale).floor() + 2) / scale

    def decimals(self) -> tuple[Fraction, Fraction]:
        """Neighbouring decimals, of six places or more, between which the polynomial has no other root."""
        scale = 10**6
        while True:
            while (self.low * scale).floor() != (self.high * scale).floor():
                self.narrow(4)
            low = fmpq((self.low * scale).floor(), scale)
            if _most_roots(self.polynomial, low, low + fmpq(1, scale)) == 1:
                return to_fraction(low), to_fraction(low + fmpq(1, scale))
            scale *= 1000


def _sign(number: Any) -> int:
    return int(number > 0) - int(number < 0)


def _most_roots(polynomial: Any, low: Any, high: Any) -> int:
    """Descartes' bound on the roots strictly between the ends. It is exact if it is 0 or 1."""
    on_unit = fmpq_poly(polynomial)(fmpq_poly([low, high - low])).numer()
    on_half_line = fmpz_poly(on_unit.coeffs()[::-1])(fmpz_poly([1, 1]))
    return sum(one != two for one, two in pairwise(c > 0 for c in on_half_line.coeffs() if c))


def simplest_between(left: Point, right: Point) -> Fraction:
    """A short fraction strictly between two points."""
    while (gap := right.low - left.high) <= 0 or max(left.high - left.low, right.high - right.low) > gap:
        left.narrow()
        right.narrow()
    low, high = to_fraction(left.high), to_fraction(right.low)
    wholes = []  # of the continued fraction that the two share
    while (whole := math.floor(low)) + 1 >= high:
        wholes.append(whole)
        if low == whole:
            low, high = 1 / (high - whole), 1 / (high - whole) + 2
        else:
            low, high = 1 / (high - whole), 1 / (low - whole)
    number = Fraction(whole + 1)
    for whole in reversed(wholes):
        number = whole + 1 / number
    return number


@dataclass(eq=False)
class Line:
    """The range of the parameter, with the roots that have been found in it."""

    low: Fraction
    high: Fraction
    deadline: Deadline
    _roots: dict[tuple[Any, ...], list[Point]] = field(default_factory=dict)
    _fractions: dict[Fraction, Point] = field(default_factory=dict)

    def point(self, value: Fraction) -> Point:
        if value not in self._fractions:
            number, polynomial = fmpq(*value.as_integer_ratio()), [-value.numerator, value.denominator]
            self._fractions[value] = Point(fmpz_poly(polynomial), number, number, self.deadline)
        return self._fractions[value]

    def roots(self, polynomial: Any) -> list[Point]:
        """Those in the range, with its ends, in no order. The zero polynomial counts as having none."""
        if polynomial.degree() < 1:
            return []
        if (key := tuple(polynomial.coeffs())) not in self._roots:
            low, high = self.point(self.low).low, self.point(self.high).low
            self._afford(polynomial, 3e-9)
            found = []
            if not polynomial(low) or not polynomial(high) or _most_roots(polynomial, low, high):
                self._afford(polynomial, 5e-8)
                for factor, _ in polynomial.factor()[1]:
                    found += self._roots_of_factor(factor, low, high)
            self._roots[key] = found
        return self._roots[key]

    def next_root(self, polynomials: Iterable[Any], after: Point) -> Point:
        """The first root of any of them past the point, or else the end of the range."""
        later = (root for polynomial in polynomials for root in self.roots(polynomial) if after < root)
        return min(later, default=self.point(self.high))

    def _roots_of_factor(self, factor: Any, low: Any, high: Any) -> list[Point]:
        if factor.degree() == 1:
            root = fmpq(-factor[0], factor[1])
            return [self.point(to_fraction(root))] if low <= root <= high else []
        if (key := tuple(factor.coeffs())) not in self._roots:
            found, pending = [], [(low, high)]
            while pending:  # no fraction is a root, so none is lost between two halves
                self._afford(factor, 3e-9)
                low, high = pending.pop()
                if (count := _most_roots(factor, low, high)) == 1:
                    found.append(Point(factor, low, high, self.deadline))
                elif count:
                    pending += [(low, (low + high) / 2), ((low + high) / 2, high)]
            self._roots[key] = found
        return self._roots[key]

    def _afford(self, polynomial: Any, rate: float) -> None:
        degree = polynomial.degree()
        self.deadline.spend(rate * degree**2 * (degree + polynomial.height_bits()) / 16)
