"""Fixed point against fractions."""

from fractions import Fraction

import numpy as np
import pytest

from posqp.arithmetic.fixed import Fixed
from posqp.arithmetic.precise import Ambiguous, Field, to_fraction, to_fractions
from posqp.core.settings import UNLIMITED

exactly = np.frompyfunc(Fraction, 1, 1)


def thirds(values, bits):
    """A third of each, in fixed point and exactly."""
    exact = exactly(values) / 3
    with (field := Field(bits, UNLIMITED)).active():
        return Fixed.around(field.array(exact), bits), exact


def assert_encloses(fixed, exact, width):
    balls, doubles = fixed.in_balls(), fixed.in_doubles()
    radii = np.reshape([to_fraction(ball.rad()) for ball in balls.flat], exact.shape)
    assert np.all(abs(to_fractions(balls) - exact) <= radii) and radii.max() < width
    assert np.all(abs(exactly(doubles.mid) - exact) <= exactly(doubles.error()))


@pytest.mark.parametrize("bits", [100, 300, 1400])
@pytest.mark.parametrize("size", [1e-40, 1, 1e40])
def test_products_sums_and_stacks_enclose_the_exact_ones(bits, size):
    random, width = np.random.default_rng(bits), Fraction(2) ** (30 - bits) * Fraction(size)
    X, exact_X = thirds(random.normal(size=(5, 7)) * size * 10.0 ** random.integers(-30, 1, (5, 7)), bits)
    Y, exact_Y = thirds(random.normal(size=(7, 7)), bits)
    factor = Fixed.near(values := random.normal(size=(3, 5)), 200)
    assert_encloses(X, exact_X, width)
    assert_encloses(X.dot(Y, UNLIMITED) + X, exact_X @ exact_Y + exact_X, width)
    both = Fixed.stacked([X[1:], factor.dot(X, UNLIMITED)])
    assert_encloses(both.T, np.vstack([exact_X[1:], exactly(values) @ exact_X]).T, width)


def test_a_product_that_cancels_keeps_the_places_that_are_left():
    X, exact = thirds(np.array([[1.0], [1 + 2.0**-50]]), 200)
    difference = Fixed.near(np.array([[-1.0, 1.0]]), 60).dot(X, UNLIMITED)
    assert_encloses(difference, exact[1:] - exact[:1], Fraction(2) ** -180)


def test_zeros_stay_exact_and_a_product_may_vanish_in_its_radius():
    X, exact = thirds(np.array([[1.0, 0], [1, 0]]), 200)
    product = Fixed.near(np.array([[-1.0, 1.0]]), 60).dot(X, UNLIMITED)
    square = product.T.dot(product, UNLIMITED)
    assert_encloses(square.dot(X, UNLIMITED), 0 * exact, Fraction(2) ** -180)
    assert (square.in_doubles().error() > 0).tolist() == [[True, False], [False, False]]


def test_the_longest_sum_of_the_largest_digits_is_still_exact():
    def product(length):
        row = Fixed(np.full((3, 1, length), 2.0**21 - 1), 0, np.ones((1, length)))
        return row.dot(row.T, UNLIMITED)

    entry = (2**21 - 1) * (1 + 2**22 + 2**44)
    assert_encloses(product(2048), np.array([[2048 * entry**2]], object), 2**80)
    with pytest.raises(Ambiguous):
        product(2049)
