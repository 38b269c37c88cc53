"""Numbers that remember their formula, so that a problem built from them can be read back in symbols."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any


def _carried(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: Traced, other: object) -> Any:
        if isinstance(other, numbers.Integral):
            other = Fraction(int(other))
        if not isinstance(other, Fraction):
            return getattr(Fraction, f"__{'r' if reflected else ''}{operation.__name__}__")(self, other)
        operands = (self.formula, other.formula if isinstance(other, Traced) else other)
        return operation(*(operands[::-1] if reflected else operands)).traced()

    return method


class Traced(Fraction):
    """The value of `formula`, a Ratio of arithmetic/ratios.py, at one choice of the parameters.

    Validation and the work in doubles see an ordinary fraction. Exact sums and products keep the formula.
    """

    __slots__ = ("formula",)
    formula: Any

    __add__, __radd__ = _carried(operator.add), _carried(operator.add, reflected=True)
    __sub__, __rsub__ = _carried(operator.sub), _carried(operator.sub, reflected=True)
    __mul__, __rmul__ = _carried(operator.mul), _carried(operator.mul, reflected=True)
    __truediv__, __rtruediv__ = _carried(operator.truediv), _carried(operator.truediv, reflected=True)

    def __neg__(self) -> Fraction:
        negated: Fraction = 0 - self
        return negated
