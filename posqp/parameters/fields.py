"""Two ordered fields, in which code that is written for fractions runs unchanged."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from flint import fmpq_poly, fmpz_poly

from posqp.arithmetic.ratios import Ratio, Ratios
from posqp.parameters.roots import Point


@dataclass(frozen=True, eq=False, kw_only=True)
class JustAfter(Ratios):
    """The rational functions, ordered by their signs just to the right of a point."""

    point: Point

    def sign(self, ratio: Ratio) -> int:
        return self.point.sign_after(ratio.top) * self.point.sign_after(ratio.bottom)


@dataclass(frozen=True, eq=False, kw_only=True)
class AtPoint(JustAfter):
    """Their values at the point. Each is a polynomial of lower degree than the point's own."""

    def quotient(self, top: Any, bottom: Any) -> Ratio:
        modulus = fmpq_poly(self.point.polynomial)
        if bottom.degree() > 0:
            length = modulus.degree() * (bottom.height_bits() + self.point.polynomial.height_bits())
            self.deadline.spend(2e-11 * modulus.degree() * length**2)
            value = fmpq_poly(top) * fmpq_poly(bottom).xgcd(modulus)[1] % modulus
        else:
            value = fmpq_poly(top) / bottom[0] % modulus
        return Ratio(value.numer(), fmpz_poly([value.denom()]), self)
