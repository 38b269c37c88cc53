import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from posqp.core.digits import proved_digits, rounded_down, rounded_up


@pytest.mark.parametrize(
    ("value", "down", "up"),
    [
        (2 / 3, "0.666666", "0.666667"),
        (-2 / 3, "-0.666667", "-0.666666"),
        (Fraction(1, 10), "0.1", "0.1"),
        (0.0, "0", "0"),
        (1200.0, "1200", "1200"),
        (999999.5, "999999", "1e+06"),
        (1.2345678e-7, "1.23456e-07", "1.23457e-07"),
        (Fraction(10**400, 3), "3.33333e+399", "3.33334e+399"),
        (math.inf, "inf", "inf"),
    ],
)
def test_bounds_are_rounded_outward(value, down, up):
    assert (rounded_down(value), rounded_up(value)) == (down, up)


def test_random_numbers_lie_between_their_texts():
    rng = np.random.default_rng(0)
    for value in rng.normal(size=300) * 10.0 ** rng.integers(-30, 30, 300):
        assert Decimal(rounded_down(value, 4)) <= Decimal(value) <= Decimal(rounded_up(value, 4))
        assert f"{value:.4g}" in (rounded_down(value, 4), rounded_up(value, 4))


@pytest.mark.parametrize(
    ("low", "high", "text"),
    [
        (2.31303, 2.31309, "2.313"),
        (0.99999, 1.00001, "1.000"),
        (123400.0, 123440.0, "1.234e+05"),
        (0.25, 0.25, "0.25"),
        (1.0, 2.5, "between 1 and 2.5"),
        (1.0, math.inf, "between 1 and inf"),
    ],
)
def test_an_interval_gives_only_the_digits_it_proves(low, high, text):
    assert proved_digits(low, high) == text
