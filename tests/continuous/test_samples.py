import math

import numpy as np
import pytest

from posqp import ContinuousSystem, Problem
from posqp.continuous import grid
from posqp.continuous.dual import Dual
from posqp.continuous.switching import Switching
from posqp.formulation.response import Response


@pytest.mark.parametrize("alpha", [1, 0.8, 0.55])
@pytest.mark.parametrize("tf", [0.3, 0.7, 0.9, 1.1])
@pytest.mark.parametrize("count", [16, 24])
def test_the_margins_hold_on_equal_intervals(alpha, tf, count):
    # Equal intervals put terms exactly on the thresholds for near and far. The kernel is a power of τ.
    system, edges = ContinuousSystem([[0, 1], [0, 0]], [0, 1], alpha=alpha), np.linspace(0, tf, count + 1)
    response = Response.of(Problem(system, xf=[1, 0], tf=tf, x_max=2, U=1))
    weights = -np.diff(edges)[1:] * (1 + 1e-6 * np.arange(count - 1))
    dual = Dual(np.array([1.0, 0]), edges[1:-1], np.zeros(count - 1, int), weights, spread_to=edges[2:])
    with np.errstate(all="ignore"):
        samples = Switching(response, grid.split(edges, 2), dual).samples
    times, power = np.linspace(samples.cuts[:-1], samples.cuts[1:], samples.values.shape[1]).T, 2 * alpha
    ramps = [(times[..., None] - start).clip(0) ** power for start in (dual.times, dual.ends)]
    z = (times ** (power - 1) + (ramps[0] - ramps[1]) @ (weights / dual.widths) / power) / math.gamma(power)
    assert np.all(np.abs(z - samples.values[..., 0]) <= samples.margins)
