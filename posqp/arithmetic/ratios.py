"""The `Arithmetic` of rational functions of the parameters, with whole coefficients, in lowest terms."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import Any

import flint
import numpy as np

from posqp.arithmetic.precise import Ambiguous, Field
from posqp.core.data import Array, Data
from posqp.core.settings import Deadline, OutOfTime
from posqp.core.traced import Traced

# A call into flint cannot be interrupted, so its cost is estimated first. The rates were measured.
_MOST_BITS = 4_000_000  # of a polynomial in one parameter
_MOST_PAIRS = 20_000_000  # of terms, in a product of polynomials in several


class Ratio:
    """top / bottom. They have no common factor, and the leading coefficient of `bottom` is positive."""

    __slots__ = ("bottom", "field", "top")

    def __init__(self, top: Any, bottom: Any, field: Ratios) -> None:
        self.top, self.bottom, self.field = top, bottom, field

    def _operand(self, other: Any) -> Any:
        if isinstance(other, Ratio):
            return other
        return self.field.number(other) if isinstance(other, int | Fraction) else None

    def __add__(self, other: Any) -> Any:
        if (other := self._operand(other)) is None:
            return NotImplemented
        if not (self and other):
            return self or other
        self.field.afford(self, other)
        shared = self.bottom.gcd(other.bottom)
        mine, theirs = self.bottom / shared, other.bottom / shared
        top = self.top * theirs + other.top * mine
        common = top.gcd(shared)
        return self.field.quotient(top / common, mine * (other.bottom / common))

    def __mul__(self, other: Any) -> Any:
        if (other := self._operand(other)) is None:
            return NotImplemented
        if not (self and other):
            return self.field.zero
        self.field.afford(self, other)
        one, two = self.top.gcd(other.bottom), other.top.gcd(self.bottom)
        top, bottom = (self.top / one) * (other.top / two), (self.bottom / two) * (other.bottom / one)
        return self.field.quotient(top, bottom)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Ratio:
        return Ratio(-self.top, self.bottom, self.field)

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return NotImplemented if (other := self._operand(other)) is None else self * other.inverse()

    def __rtruediv__(self, other: Any) -> Any:
        return self.inverse() * other

    def inverse(self) -> Ratio:
        if not self:
            raise ZeroDivisionError
        return self.field.quotient(self.bottom, self.top)

    def __bool__(self) -> bool:
        return not self.top.is_zero()

    def __eq__(self, other: object) -> bool:
        same = self._operand(other)
        return same is not None and bool(self.top == same.top and self.bottom == same.bottom)

    def __lt__(self, other: Any) -> bool:
        return self.field.sign(self - other) < 0

    def __gt__(self, other: Any) -> bool:
        return self.field.sign(self - other) > 0

    def __le__(self, other: Any) -> bool:
        return not self > other

    def __ge__(self, other: Any) -> bool:
        return not self < other

    def at(self, *values: Fraction) -> Fraction:
        """Raises ZeroDivisionError at a pole."""
        point = [flint.fmpq(value.numerator, value.denominator) for value in values]
        value = flint.fmpq(_value(self.top, point)) / _value(self.bottom, point)
        return Fraction(int(value.p), int(value.q))

    def traced(self) -> Fraction:
        """Its value at the field's sample, which remembers the formula unless that is a constant."""
        value = self.at(*self.field.sample)
        if self.top.is_constant() and self.bottom.is_constant():
            return value
        number = Traced(value)
        number.formula = self
        return number

    def __str__(self) -> str:
        """Text such as "(3*a**2 + 1)/(2*a)", which SymPy and the problem files read."""
        top, bottom = (polynomial_text(part, self.field.names) for part in (self.top, self.bottom))
        if bottom == "1":
            return top
        top = f"({top})" if " " in top else top
        return f"{top}/{bottom}" if bottom.isalnum() else f"{top}/({bottom})"


def terms(polynomial: Any) -> list[tuple[tuple[int, ...], Any]]:
    """The exponents and the coefficient of each term, the highest first."""
    if isinstance(polynomial, flint.fmpz_poly):
        return [((k,), c) for k, c in reversed(list(enumerate(polynomial.coeffs()))) if c]
    return [(tuple(map(int, exponents)), c) for exponents, c in polynomial.terms()]


def _value(polynomial: Any, point: list[Any]) -> Any:
    if isinstance(polynomial, flint.fmpz_poly):
        return polynomial(point[0] if point else 0)
    return sum(c * math.prod(map(pow, point, exponents)) for exponents, c in terms(polynomial))


def polynomial_text(polynomial: Any, names: Iterable[str]) -> str:
    summands = []
    for exponents, c in terms(polynomial):
        factors = [name if k == 1 else f"{name}**{k}" for name, k in zip(names, exponents, strict=False) if k]
        if abs(c) != 1 or not factors:
            factors.insert(0, str(abs(c)))
        summands.append(("- " if c < 0 else "+ ") + "*".join(factors))
    text = " ".join(summands) or "+ 0"
    return text[2:] if text[0] == "+" else f"-{text[2:]}"


@dataclass(frozen=True, eq=False)
class Ratios(Field):
    """Only the zero function counts as zero. `sample` has the values at which Traced numbers stand."""

    names: tuple[str, ...] = ()
    sample: tuple[Fraction, ...] = ()

    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other

    @classmethod
    def around(cls, sample: Mapping[str, Fraction], deadline: Deadline) -> Ratios:
        return cls(None, deadline, tuple(sample), tuple(sample.values()))

    @property
    def name(self) -> str:
        return "rational functions"

    @contextmanager
    def active(self) -> Iterator[None]:
        yield

    @cached_property
    def _generators(self) -> tuple[Any, ...]:
        if len(self.names) <= 1:
            return (flint.fmpz_poly([0, 1]),)
        return tuple(flint.fmpz_mpoly_ctx.get(("x", len(self.names)), "degrevlex").gens())

    @cached_property
    def _unit(self) -> Any:
        return self._generators[0] ** 0

    @cached_property
    def zero(self) -> Ratio:
        return self.number(0)

    def variable(self, name: str) -> Ratio:
        return Ratio(self._generators[self.names.index(name)], self._unit, self)

    def number(self, value: Fraction | Decimal | int | float) -> Ratio:
        if isinstance(value, Traced):
            return self.quotient(value.formula.top, value.formula.bottom)
        top, bottom = value.as_integer_ratio()
        return Ratio(self._unit * top, self._unit * bottom, self)

    def quotient(self, top: Any, bottom: Any) -> Ratio:
        """Of two polynomials without a common factor."""
        if top.is_zero():
            return self.zero
        return Ratio(top, bottom, self) if bottom.leading_coefficient() > 0 else Ratio(-top, -bottom, self)

    def sign(self, ratio: Ratio) -> int:
        raise TypeError("a function has a sign only at a point")

    def afford(self, left: Ratio, right: Ratio) -> None:
        """Raise OutOfTime unless a sum or a product of the two still fits."""
        if len(self.names) <= 1:
            parts = (left.top, left.bottom, right.top, right.bottom)
            bits = sum(part.length() * (part.height_bits() + 16) for part in parts)
            too_long, seconds = bits > _MOST_BITS, 2e-7 * bits
        else:
            pairs = (len(left.top) + len(left.bottom)) * (len(right.top) + len(right.bottom))
            too_long, seconds = pairs > _MOST_PAIRS, 2e-7 * pairs
        if too_long:
            raise OutOfTime("its formulas grow too long")
        self.deadline.spend(seconds)

    def lift(self, data: Data) -> Array:
        self.deadline.spend(data.value.size * 5e-6)
        return self.array(data.fractions())

    def _numbers(self, values: list[Any], convert: Any) -> Array:
        # A Traced number may be 0 at the sample, and not be the zero function.
        return np.fromiter(map(convert, values), object, len(values))

    def adopt(self, ratios: Array) -> Array:
        """The same functions as members of this field."""
        members = (self.quotient(ratio.top, ratio.bottom) for ratio in ratios.flat)
        return np.fromiter(members, object, ratios.size).reshape(ratios.shape)

    def dot(self, left: Array, right: Array) -> Array:
        self.deadline.spend((left.size + right.size) * 2e-7)
        product, present = self.zeros((len(left), right.shape[1])), right.astype(bool)
        for i, k in np.argwhere(left.astype(bool)).tolist():
            product[i, present[k]] += right[k, present[k]] * left[i, k]
        return product

    def inner(self, left: Array, right: Array) -> Ratio:
        return sum(left * right, self.zero)

    def powers(self, matrix: Array, vectors: Array, count: int) -> Array:
        found = [vectors]
        for _ in range(1, count):
            self.deadline.spend()
            found.append(self.apply(matrix, found[-1]))
        return np.stack(found)

    def solve(self, matrix: Array, right: Array, *, by_lu: bool = False) -> Array:
        """Raises Ambiguous if the determinant is the zero function."""
        rows, pivots, _ = self._eliminate(np.hstack([matrix, right]), len(matrix))
        if len(pivots) < len(matrix):
            raise Ambiguous
        return rows[:, len(matrix) :]

    def echelon(self, matrix: Array) -> tuple[Array, list[int]]:
        return self._eliminate(matrix, matrix.shape[1])[:2]

    def leading_minors(self, matrix: Array) -> list[Ratio]:
        """Of a positive semidefinite matrix. The last is its determinant."""
        _, pivots, values = self._eliminate(matrix, len(matrix), sparing=False)
        return list(np.cumprod(np.array(values, object))) if len(pivots) == len(matrix) else [self.zero]

    def _eliminate(
        self, matrix: Array, columns: int, sparing: bool = True
    ) -> tuple[Array, list[int], list[Ratio]]:
        """Gauss–Jordan on the first columns: the reduced rows, and each pivot's column and value.

        With `sparing`, the pivot is the shortest entry, and otherwise the first.
        """
        rows, pivots, values = matrix.copy(), list[int](), []
        for j in range(columns):
            k = len(pivots)
            if not (candidates := [i for i in range(k, len(rows)) if rows[i, j]]):
                continue
            lengths = [len(rows[i, j].top) + len(rows[i, j].bottom) for i in candidates]
            chosen = candidates[lengths.index(min(lengths)) if sparing else 0]
            rows[[k, chosen]] = rows[[chosen, k]]
            values.append(rows[k, j])
            present = rows[k].astype(bool)
            rows[k, present] *= rows[k, j].inverse()
            for i in np.flatnonzero(rows[:, j].astype(bool)):
                if i != k:
                    rows[i, present] -= rows[k, present] * rows[i, j]
            pivots.append(j)
        return rows[: len(pivots)], pivots, values


def field_of(*given: Data) -> Ratios | None:
    """The field of the first Traced number, if there is one."""
    entries = (x for data in given if data.overrides is not None for x in data.overrides.flat)
    return next((x.formula.field for x in entries if isinstance(x, Traced)), None)
