import math

import numpy as np
import pytest

from posqp import ContinuousSystem
from posqp.systems.base import dynamics_of
from posqp.systems.kernel.bounds import Bounds


@pytest.mark.parametrize("alpha", [0.2, 0.7])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_derivatives_of_a_power_are_bounded_closely(alpha, order):
    low = np.geomspace(1e-40, 0.1, 97)
    bound = Bounds(dynamics_of(ContinuousSystem(0, 1, alpha)).table(1.0)).derivative(order, low, 7 * low)[
        :, 0
    ]
    largest = low ** (alpha - 1 - order) / abs(math.gamma(alpha - order))
    assert np.all((largest * (1 - 1e-9) <= bound) & (bound <= 1.5 * largest))


def test_the_sag_of_an_oscillation_covers_its_peaks():
    # The step response is 1 − cos τ.
    bounds = Bounds(
        dynamics_of(ContinuousSystem([[0, 1], [-1, 0]], [0, 1])).table(40.0).combined(np.eye(1, 2))
    )
    low, width = np.linspace(0, 30, 50), np.geomspace(1e-3, 10, 50)
    shares = np.linspace(0, 1, 101)[:, None]
    chord = (1 - shares) * np.cos(low) + shares * np.cos(low + width)
    sag = np.abs(np.cos(low + shares * width) - chord).max(axis=0)
    assert np.all(sag <= bounds.step_sag(low, low + width, width)[:, 0])
