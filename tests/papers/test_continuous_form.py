import math

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import posqp
from posqp import ContinuousSystem, Problem, closed_form

SHARED = np.array([[-2.0, 1], [1, -3]])


@pytest.mark.parametrize("alpha", [0.5001, 0.52, 0.6, 0.9, 1])
def test_singular_gramian_matches_the_integrated_series(alpha):
    terms = [(-1) ** k / math.gamma((k + 1) * alpha) for k in range(60)]
    W = sum(a * b / ((j + k + 2) * alpha - 1) for j, a in enumerate(terms) for k, b in enumerate(terms)) / 2
    found = closed_form(Problem(ContinuousSystem(-1, 1, alpha), [3], tf=1, Q=2))
    assert found.gramian[0, 0] == pytest.approx(W, rel=1e-9)
    assert found.energy == pytest.approx(9 / W, rel=1e-9)
    assert found.violations == []


def test_order_one_with_a_full_weight_and_a_start():
    Q, x0, xf = np.array([[2, 0.5], [0.5, 1]]), np.array([0.5, 0]), np.array([1, 0.15])
    steady, E = solve_continuous_lyapunov(SHARED, -np.linalg.inv(Q)), expm(SHARED)
    W = steady - E @ steady @ E.T
    found = closed_form(Problem(ContinuousSystem(SHARED, np.eye(2)), xf, x0=x0, tf=1, Q=Q))
    expected = np.linalg.solve(Q, expm(SHARED.T * 0.75) @ np.linalg.solve(W, xf - E @ x0))
    assert found.gramian == pytest.approx(W, rel=1e-10)
    assert found.input_at(0.25) == pytest.approx(expected, rel=1e-9)
    assert found.violations == ["negative"]


def test_a_fractional_input_breaks_every_bound_unless_the_output_hides_it():
    system = ContinuousSystem([[-1, 0], [1, -1]], [1, 0], 0.7, C=[0, 1])
    assert closed_form(Problem(system, yf=[1], tf=1, U=1e30)).violations == []
    direct = closed_form(Problem(system.replace(C=[1, 0]), yf=[1], tf=1, U=1e30))
    assert direct.violations == ["bound"]
    assert direct.input_at(1)[0] == math.inf


def test_a_bound_is_judged_at_the_peak_between_samples():
    # K = τ·exp(−τ) peaks at τ = 1, and W = (1 − (1 + 2T + 2T²)·exp(−2T)) / 4.
    peak = 4 / math.e / (1 - 25 * math.exp(-6))
    problem = Problem(ContinuousSystem([[-1, 0], [1, -1]], [1, 0], C=[0, 1]), yf=[1], tf=3)
    assert closed_form(problem.replace(U=peak * (1 - 1e-9))).violations == ["bound"]
    assert closed_form(problem.replace(U=peak * (1 + 1e-9))).violations == []


@pytest.mark.parametrize(("alpha", "defined"), [(0.25, False), (0.26, True)])
def test_divergence_follows_the_orders_along_the_path(alpha, defined):
    found = closed_form(Problem(ContinuousSystem([[-1, 0], [1, -1]], [1, 0], alpha, C=[0, 1]), yf=[1], tf=1))
    assert found.defined is defined
    assert ("diverges" in found.message) is not defined


def test_singular_gramian():
    found = closed_form(Problem(ContinuousSystem(-np.eye(2), [1, 1]), [1, 1], tf=1))
    assert not found.defined and "singular" in found.message


@pytest.mark.parametrize(("share", "violations"), [(1 - 1e-5, ["state_limit"]), (1 + 1e-5, [])])
def test_a_limit_is_judged_at_the_peak_between_samples(share, violations):
    # u = 3(1 − t) gives x2 = 3(2 − t − 2·exp(−t)), which peaks at t = log 2.
    system = ContinuousSystem([[0, 0, 1], [0, -1, 0], [0, 0, 0]], [0, 1, 1], C=[1, 0, 0])
    limit = 3 * (1 - math.log(2)) * share
    found = closed_form(Problem(system, yf=[1], tf=1, x_max=["inf", limit, "inf"]))
    assert found.decided and found.violations == violations


@pytest.mark.parametrize("alpha", [0.7, 1])
def test_a_limit_that_the_target_just_meets(alpha):
    found = closed_form(Problem(ContinuousSystem(-1, 1, alpha), [1], tf=1, x_max=1))
    assert found.decided and found.violations == []


@pytest.mark.parametrize("alpha", [1, 0.8, [0.9, 1]])
def test_the_units_of_a_state_do_not_matter(alpha):
    units = np.array([1e-20, 1e15])
    plain = closed_form(Problem(ContinuousSystem(SHARED, [1, 0], alpha), [1, 0.2], tf=1))
    system = ContinuousSystem(SHARED * units[:, None] / units, [1e-20, 0], alpha)
    assert closed_form(Problem(system, units * [1, 0.2], tf=1)).energy == pytest.approx(
        plain.energy, rel=1e-9
    )


def test_the_units_of_an_input_do_not_hide_its_sign():
    system = ContinuousSystem(-np.eye(2), np.diag([1, 1e15]))
    assert closed_form(Problem(system, [1, -1], tf=1, Q=[1, 1e30])).violations == ["negative"]


def test_times_are_read_like_any_other_numbers():
    formula = posqp.closed_form(posqp.Problem(posqp.ContinuousSystem(0, 1), xf=[6], tf=2))
    assert formula.input_at("1/2") == pytest.approx([3])
    for key in ("t", "time_to_go"):
        for times in ([], "soon", [[0], [1, 2]]):
            with pytest.raises(posqp.InputError, match=f"^{key}"):
                formula.input_at(**{key: times})


def test_states_that_the_means_of_the_input_would_lose_are_left_out():
    # From 1 to 0 with x' = 6x + u, x is sinh 6(tf − t) / sinh 6tf.
    short, long = (closed_form(Problem(ContinuousSystem(6, 1), [0], x0=[1], tf=tf)) for tf in (0.5, 4))
    assert short.x.ravel() == pytest.approx(np.sinh(6 * short.time_to_go) / np.sinh(3), abs=1e-3)
    assert long.x is None and "left out" in long.message and long.energy == pytest.approx(12)


def test_a_growing_mode_does_not_pass_for_a_singular_gramian():
    # Beside the mode that grows, which costs nothing, x2 − x1 / 2 decays at the rate 1 with the gain −1/2.
    found = closed_form(Problem(ContinuousSystem([[1, 0], [1, -1]], [1, 0]), [1, 1], tf=40, intervals=40))
    assert found.defined and found.energy == pytest.approx((1 + np.exp(-1)) / (1 - np.exp(-1)), rel=1e-6)


@pytest.mark.parametrize("alpha", [0.55, 0.6, 0.7, 0.75, 1])
@pytest.mark.parametrize("tf", [1, 5])
def test_an_input_that_is_zero_by_symmetry_is_admissible(alpha, tf):
    found = closed_form(
        Problem(ContinuousSystem([[-2, 1], [1, -2]], [[1, 1], [1, -1]], alpha), [1, 1], tf=tf)
    )
    assert found.decided and not found.violations
