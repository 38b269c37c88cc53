import math

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import posqp
from posqp.qp.propose import least_squares


def assert_encloses(near, least):
    """Where the input is the very nearest, the two distances differ by their rounding, to either side."""
    assert near.status == "found" and near.lower_bound <= least <= near.distance * (1 + 1e-12)


def test_a_limit_that_the_inputs_hardly_move_does_not_stall_the_interior_point_method():
    # With x1 ≤ 1, x2 = Σ x1 ends at most at 5.
    system = posqp.DiscreteSystem([[0.5, 0, 0], [1, 1, 0], [1e-40, 0, 0]], [1, 0, 0], C=[0, 1, 0])
    near = posqp.nearest(posqp.Problem(system, yf=[8], steps=6, x_max=[1, np.inf, 1]))
    assert near.status == "found" and near.lower_bound <= 3 == pytest.approx(near.distance, abs=8e-3)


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
    assert_encloses(near, least)
    assert near.distance <= least + 2e-3


@pytest.mark.parametrize(("n", "intervals"), [(5, None), (6, None), (12, None), (12, 40)])
def test_a_narrow_cone_whose_edge_is_a_pulse_at_the_end(n, intervals):
    # The response is along (1, 1 + τ / (n − 1)), and a last interval h adds h / n to the second entry.
    C = np.array([[1, 0], [1, 1]]) @ np.eye(n)[-2:]
    system = posqp.ContinuousSystem(np.eye(n, k=-1), np.eye(n)[0], C=C)
    near = posqp.nearest(posqp.Problem(system, yf=[2, 1], tf=1, intervals=intervals))
    slope = 1 + (1 / intervals / n if intervals else 0)
    least = (2 * slope - 1) / np.hypot(1, slope)
    assert_encloses(near, least)
    assert near.distance <= least + 2e-3
    assert posqp.verify(near).ok


def test_a_narrow_cone_is_not_widened_by_the_cover_for_rounding():
    C = np.array([[1, 0], [1, 0.03]]) @ np.eye(4)[-2:]
    system = posqp.ContinuousSystem(np.eye(4, k=-1), np.eye(4)[0], C=C)
    near, slope = posqp.nearest(posqp.Problem(system, yf=[1, 2], tf=1)), 1 + 0.03 / 3
    assert_encloses(near, (2 - slope) / np.hypot(1, slope))


def test_an_effect_so_faint_that_the_energy_overflows(tmp_path):
    problem = posqp.Problem(posqp.ContinuousSystem(0, 1e-170), xf=[1], tf=2)
    assert "energy would pass 1e300" in posqp.solve(problem).message
    near = posqp.nearest(problem)
    assert near.status == "found" and near.energy == np.inf
    assert -np.diff(near.time_to_go) @ near.u[:, 0] == pytest.approx(1e170, rel=1e-6)
    near.save(tmp_path / "near.json")
    assert posqp.verify(tmp_path / "near.json").ok


def test_an_optimum_that_rests_on_the_faintest_columns():
    # The responses are τᵖ / Γ(p + 1) and τ^(p + α) / Γ(p + α + 1), so u is c·τᵖ·(T^α − τ^α) up to τ = T.
    alpha, excess, C = 0.8, 1e-3, np.array([[1, 0], [1, 1]]) @ np.eye(5)[-2:]
    system = posqp.ContinuousSystem(np.eye(5, k=-1), np.eye(5)[0], alpha, C=C)
    powers = 8 * alpha - 1 + alpha * np.arange(3)
    first, second = -np.diff(1 / powers)
    T = (excess * math.gamma(5 * alpha) / math.gamma(4 * alpha) * first / second) ** (1 / alpha)
    least = (math.gamma(4 * alpha) / first) ** 2 * (first - second) / T ** powers[0]
    solution = posqp.solve(posqp.Problem(system, yf=[1, 1 + excess], tf=1))
    assert solution.certificate.lower_bound <= least == pytest.approx(solution.energy, rel=1e-4)


def test_a_weak_direct_link_that_only_the_briefest_pulse_brings_out():
    # The outputs start as (τ²/2, 1e-6·τ), so a pulse at τ = 2e-6 arrives.
    A = np.zeros((4, 4))
    A[1, 0], A[2, 1], A[3, 0] = 1, 1, 1e-6
    system = posqp.ContinuousSystem(A, np.eye(4)[0], C=np.eye(4)[2:])
    near = posqp.nearest(posqp.Problem(system, yf=[1, 1], tf=1))
    end = system.simulate(near.u, time_to_go=near.time_to_go).y[-1]
    assert near.status == "found" and end == pytest.approx([1, 1], abs=2e-3)
