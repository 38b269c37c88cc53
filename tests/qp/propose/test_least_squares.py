import numpy as np
import pytest
from scipy.optimize import lsq_linear

import posqp
from posqp.qp.propose import least_squares


def test_the_interior_point_method_takes_over_where_inputs_keep_switching(monkeypatch):
    monkeypatch.setattr(least_squares, "_MANY_ENTRIES", 0)
    monkeypatch.setattr(least_squares, "_STEPS_ON_THE_WAY", 1)
    random = np.random.default_rng(0)
    system, target = posqp.DiscreteSystem(random.random((12, 12)) / 7, "identity"), 9 * random.random(12)
    near = posqp.nearest(posqp.Problem(system, target, steps=8, U=1))
    least = np.linalg.norm(lsq_linear(system.reachability_matrix(8), target, (0, 1), "bvls").fun)
    assert near.status == "found" and near.lower_bound <= least * (1 + 1e-12)
    assert near.distance == pytest.approx(least, abs=1e-3 * np.linalg.norm(target))


@pytest.mark.parametrize("n", [6, 8])
def test_outputs_so_far_from_the_input_that_its_last_effects_are_rounding(n):
    # The response is along (1, τ / (n − 2), τ² / ((n − 2)(n − 1))), so a pulse at the start comes nearest.
    system = posqp.ContinuousSystem(np.eye(n, k=-1) - np.eye(n), np.eye(n)[0], C=np.eye(n)[-3:])
    near, ray = posqp.nearest(posqp.Problem(system, yf=[1, 1, 1], tf=1)), 1 / np.cumprod([1, n - 2, n - 1])
    least = np.sqrt(3 - ray.sum() ** 2 / (ray @ ray))
    assert near.status == "found" and near.lower_bound <= least <= near.distance <= least + 2e-3
