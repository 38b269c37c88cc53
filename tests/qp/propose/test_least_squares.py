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
