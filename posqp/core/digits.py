"""Numbers as text that is true to its last digit. The exact value is rounded, never a double near it."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from fractions import Fraction

DIGITS = 6  # significant digits, as in the format "g"


def rounded_down(value: float | Fraction, digits: int = DIGITS) -> str:
    """A lower bound: the largest number of so many significant digits that is at most `value`."""
    return _text(value, digits, ROUND_FLOOR)


def rounded_up(value: float | Fraction, digits: int = DIGITS) -> str:
    """An upper bound: the smallest number of so many significant digits that is at least `value`."""
    return _text(value, digits, ROUND_CEILING)


def proved_digits(low: float | Fraction, high: float | Fraction, digits: int = DIGITS) -> str:
    """A number that lies in [low, high], with only the digits to which every number there rounds.

    Trailing zeros are kept, as they are proved too. Where fewer than two digits are, the text is
    "between a and b", rounded outward.
    """
    if low == high:
        return _text(low, digits, ROUND_HALF_EVEN)
    if _is_finite(low) and _is_finite(high):
        for count in range(digits, min(digits, 2) - 1, -1):
            rounded = _decimal(low, count, ROUND_HALF_EVEN)
            if rounded == _decimal(high, count, ROUND_HALF_EVEN):
                return _spelt(rounded, count, count)
    return f"between {rounded_down(low, digits)} and {rounded_up(high, digits)}"


def _is_finite(value: float | Fraction) -> bool:
    return isinstance(value, Fraction) or math.isfinite(value)


def _decimal(value: float | Fraction, digits: int, rounding: str) -> Decimal:
    exact = value if isinstance(value, Fraction) else Fraction(float(value))
    return Context(prec=digits, rounding=rounding).divide(
        Decimal(exact.numerator), Decimal(exact.denominator)
    )


def _text(value: float | Fraction, digits: int, rounding: str) -> str:
    if not _is_finite(value):
        return str(float(value))
    rounded = _decimal(value, digits, rounding).normalize(Context(prec=digits))
    return _spelt(rounded, len(rounded.as_tuple().digits), digits)


def _spelt(number: Decimal, shown: int, known: int) -> str:
    """`shown` digits, laid out as by the format "g". Zeros fill up to the point only where `known`."""
    power = number.adjusted()
    if -4 <= power < known:
        return f"{number:.{max(shown - 1 - power, 0)}f}"
    mantissa = f"{number:.{shown - 1}e}".partition("e")[0]
    return f"{mantissa}e{power:+03d}"
