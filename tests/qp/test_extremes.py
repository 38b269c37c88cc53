"""Ties, underflow, overflow and cancellation, on problems whose answers are derived by hand."""

from fractions import Fraction

import numpy as np
import pytest
import second_method

import posqp
from posqp import DescriptorSystem, DiscreteSystem, Problem


def test_a_tie_on_a_state_limit_is_not_blamed_on_the_bound():
    # u = 0.155 at every step arrives, far below U. The energy is that of xf = 0.3, in fractions.
    found = posqp.solve(Problem(DiscreteSystem([[0.5]], [1]), xf=[0.1 + 0.2], steps=5, U=0.2, x_max=0.3))
    assert found.status == "optimal" and found.energy == pytest.approx(0.0701176, rel=1e-5)


def test_rounding_noise_is_not_the_scale_of_a_tie():
    # x0 is an eigenvector for 0.1, so x1 and x2 decay, and no input moves them. Doubles make them 8e24.
    system = DiscreteSystem([[3.1, -1, 0], [-0.6, 0.3, 0], [0, 0, 0.5]], [0, 0, 1])
    assert posqp.solve(Problem(system, xf=[5, 5, 1], x0=[0.1, 0.3, 0], steps=80)).status == "infeasible"


def test_a_tie_is_no_wider_on_a_large_problem():
    # x1 = x2 always, and the targets differ by 200 ties.
    found = posqp.solve(
        Problem(DiscreteSystem(np.eye(2), [1, 1]), xf=[1, 1 + 2e-10], steps=400_000), time_limit=0.5
    )
    assert found.status in ("infeasible", "undecided")


@pytest.mark.parametrize("steps", [40, 60])
def test_a_tie_does_not_excuse_a_visible_miss(steps):
    # x[k+1] = 2 x - u >= 1 from x = 1 with u <= 1, so 0 is never reached.
    found = posqp.solve(Problem(DiscreteSystem([[2]], [-1]), xf=[0], x0=[1], U=1, strict=False, steps=steps))
    assert found.status == "infeasible"


def test_a_power_that_underflows_is_not_zero():
    # The free response is 1e-60, so the last input adds the other 1e-60.
    found = posqp.solve(Problem(DiscreteSystem([[1e-90]], [1]), xf=[2e-60], x0=[1e300], steps=4))
    assert found.energy * 1e120 == pytest.approx(1)


def test_a_radius_that_overflows_proves_nothing():
    # x1 = x2 always, and x3 = -u, so u = 1 at every step is the optimum.
    system = DiscreteSystem([[1e20, -1e20, 0], [1e20, -1e20, 0], [0, 0, 0]], [1, 1, -1], C=[[1, -1, 0]])
    found = posqp.solve(Problem(system, yf=[0], steps=70, U=1.5, x_max=[np.inf, np.inf, -1]))
    assert found.energy == pytest.approx(70)


def test_a_ball_around_zero_is_not_taken_for_zero():
    # The first two states cancel in y, so the response is 0.9^k and the energy 1 - 0.81.
    system = DiscreteSystem(0.9 * np.eye(3), [1e100, 1e100, 1], C=[[1, -1, 1]])
    found = posqp.solve(Problem(system, yf=[1], steps=500, U=1))
    assert found.status == "optimal" and found.energy == pytest.approx(0.19)


def test_energy_under_a_nearly_singular_weight():
    q = -0.99999999999
    problem = Problem(
        DiscreteSystem(np.zeros((2, 2)), "identity"), xf=[0.7, 0.7], steps=1, Q=[[1, q], [q, 1]]
    )
    assert posqp.solve(problem).energy * 1e12 == pytest.approx(9.8, rel=1e-6)


def test_a_blurred_input_with_a_large_weight_does_not_set_the_energy():
    system = DiscreteSystem(np.diag([0, 1]), np.diag([1e-100, 1]))
    xf = [1e-100, Fraction(1, 10) + Fraction(1, 10**57)]
    found = posqp.solve(Problem(system, xf=xf, x0=[0, 0.1], steps=120, Q=[1, 1e120]))
    assert found.energy == pytest.approx(1 + 1e6 / 120)


def test_rounded_descriptor_data_keep_a_reachable_target():
    # These are x1[k+1] = x1/2 + 0.3 u and x2 = 0 with their rows mixed by L.
    # So the energy is 1 / (0.09 * 21/16).
    L = np.array([[1 / 3, 1 / 7], [0.1, 1]])
    system = DescriptorSystem(L @ np.diag([1, 0]), L @ np.diag([0.5, -1]), L @ [0.3, 0])
    found = posqp.solve(Problem(system, xf=[1, 0], steps=3))
    assert found.energy == pytest.approx(16 / (0.09 * 21))


def test_a_target_that_the_free_response_meets_needs_no_input():
    # Each row asks for 0 of inputs that can only add, so no row is left for a solver.
    found = posqp.solve(
        Problem(DiscreteSystem(np.eye(6) / 2, "identity"), xf=[0.125] * 6, x0=[1] * 6, steps=3)
    )
    assert (found.status, found.energy) == ("optimal", 0)


def test_an_optimum_that_doubles_cannot_hold_is_not_called_optimal():
    # u[k] = 1.05 / 2^k undoes x0 with the energy 1.47, but 2^60 magnifies its rounding into a visible miss.
    problem = Problem(DiscreteSystem([[2]], [-1]), xf=[0], x0=[0.7], steps=60)
    found = posqp.solve(problem)
    assert found.status == "undecided" and "1.470000" in found.message and "cannot hold" in found.message
    assert float(posqp.solve(problem, exact=True).energy_exact) == pytest.approx(1.47)


def fast_growth():
    """One mode grows 2,000-fold at each step, so the last digit of an early input shows in the end."""
    rng = np.random.default_rng(0)
    A = np.round(rng.uniform(0, 1, (16, 16)) + 250 * np.outer(*rng.uniform(0.5, 1, (2, 16))), 3)
    return A, Problem(DiscreteSystem(A, -np.eye(16)), x0=[0.001] * 16, xf=-np.ones(16), steps=6)


@pytest.mark.parametrize("ask", [posqp.solve, posqp.nearest])
def test_inputs_are_rounded_to_arrive_where_growth_magnifies_their_last_digit(ask):
    A, problem = fast_growth()
    found = ask(problem)
    assert found.status in ("optimal", "found") and posqp.verify(found).ok
    for u in (
        found.u,
        np.vectorize(Fraction, otypes=[object])(found.u),
    ):  # read as decimals, and in binary
        x = second_method.states(A, -np.eye(16), u, problem.x0).astype(float)
        assert x[-1] == pytest.approx(problem.xf, abs=1e-6)
    assert found.x == pytest.approx(x, abs=1e-6)
