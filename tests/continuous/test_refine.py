import math
import re

import cvxpy as cp
import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy.linalg import expm
from scipy.optimize import brentq
from scipy.special import gammainc

from posqp import ContinuousSystem, Problem, closed_form, compare, solve
from posqp.qp.propose import obstacles

SHARED = [[-2, 1], [1, -3]]
BOTH = np.eye(2)


def assert_brackets(solution, least):
    assert solution.status == "optimal"
    assert solution.certificate.lower_bound <= min(least, solution.energy)
    assert least * (1 - 1e-12) <= solution.energy <= least * (1 + 1e-4)


@pytest.mark.parametrize("alpha", [0.6, 0.8, 1])
def test_fractional_integrator(alpha):
    solution = solve(Problem(ContinuousSystem(0, 1, alpha), [1], tf=1))
    assert_brackets(solution, (2 * alpha - 1) * math.gamma(alpha) ** 2)
    assert solution.x[-1] == pytest.approx([1], rel=1e-8)
    assert solution.time_to_go[0] == 1 and solution.time_to_go[-1] == 0


@pytest.mark.parametrize("alpha", [0.3, 0.7])
def test_bounded_fractional_integrator(alpha):
    # u = U·min(1, (τ / switch)^(α − 1)), so the target and the energy are sums of powers.
    U, switch = 2.0, 0.2
    tail = (1 - switch ** (2 * alpha - 1)) / (2 * alpha - 1)
    xf = U * (switch**alpha / alpha + switch ** (1 - alpha) * tail) / math.gamma(alpha)
    solution = solve(Problem(ContinuousSystem(0, 1, alpha), [xf], tf=1, U=U), "osqp")
    assert_brackets(solution, U**2 * (switch + switch ** (2 - 2 * alpha) * tail))
    assert solution.attained is False and solution.u.max() < U


def test_full_weight_agrees_with_the_closed_form():
    problem = Problem(ContinuousSystem(SHARED, BOTH, [0.8, 1]), [1, 1], tf=1, Q=[[2, -1], [-1, 2]])
    report = compare(problem)
    assert report.verdict == "agree"
    assert_brackets(report.qp, report.closed_form.energy)


def test_lower_bound_holds_for_a_far_finer_grid():
    problem = Problem(ContinuousSystem(SHARED, BOTH), [1, 0.15], tf=1, U=4, Q=[[2, 1], [1, 2]])
    assert_brackets(solve(problem), solve(problem.replace(intervals=2_000)).energy)


def test_bound_needed_is_that_of_a_source_that_stays_on():
    solution = solve(Problem(ContinuousSystem(-1, 1, 0.7), [1], tf=1, U=1))
    assert solution.reason == "bound_too_low"
    assert solution.bound_needed == pytest.approx(1 / (1 - mittag_leffler(-1.0, 0.7, 1).real), rel=1e-5)


@pytest.mark.parametrize(("share", "status"), [(0.999, "optimal"), (1.001, "infeasible")])
def test_the_edge_of_reach_lies_between_the_points_of_a_grid(share, status):
    # A double integrator that ends with the speed v has gone at most v − v²/2.
    problem = Problem(ContinuousSystem([[0, 1], [0, 0]], [0, 1]), [share * 0.255, 0.3], tf=1, U=1)
    assert solve(problem).status == status


def test_a_target_that_only_a_brief_input_reaches():
    problem = Problem(ContinuousSystem(SHARED, BOTH), [1, 0.002], tf=1)
    assert solve(problem.replace(intervals=50)).reason == "outside_cone"
    assert solve(problem).status == "optimal"


@pytest.mark.parametrize(
    ("A", "B", "xf", "reason"),
    [
        (-BOTH, [1, 0], [1, 1], "outside_range"),
        (-BOTH, [1, 1], [1, 2], "outside_range"),
        (SHARED, BOTH, [1, -0.1], "outside_cone"),
        (SHARED, BOTH, [1, 0], "outside_cone"),
        (SHARED, [1, 0], [1, 1], "outside_cone"),
    ],
)
@pytest.mark.parametrize("alpha", [0.4, 1])
def test_separators_hold_at_all_times(A, B, xf, reason, alpha):
    system = ContinuousSystem(A, B, alpha)
    solution = solve(Problem(system, xf, tf=1))
    y, K = solution.certificate.separator, system.kernel(np.geomspace(1e-9, 1, 200)) @ system.B
    assert solution.reason == reason
    assert y @ xf >= 0 and np.all(y @ K <= 1e-12 * np.abs(y) @ np.abs(K))


def test_one_source_without_a_bound_cannot_make_up_for_the_other():
    solution = solve(Problem(ContinuousSystem(-BOTH, BOTH), [1, 1], tf=1, U=[1, "inf"]))
    assert solution.bound_needed == pytest.approx(1 / (1 - math.exp(-1)), rel=1e-5)


def test_touching_the_bound():
    problem = Problem(ContinuousSystem(0, 1), [1], tf=1, U=1)
    assert solve(problem).reason == "touches_bound"
    assert solve(problem.replace(strict=False)).energy == pytest.approx(1)


def test_pulses_leave_no_minimum():
    solution = solve(Problem(ContinuousSystem(SHARED, BOTH, 0.5), [1, 1], tf=1))
    assert solution.status == "ill_posed" and "Set U, or intervals" in solution.message


def test_pulses_for_one_state_leave_the_energy_of_the_other():
    solution = solve(Problem(ContinuousSystem(np.zeros((2, 2)), BOTH, [0.4, 1]), [1, 3], tf=1))
    assert solution.status == "ill_posed" and "closer to 9." in solution.message


def test_a_divergent_gramian_alone_does_not_rule_out_a_minimum():
    # Pulses would push x1 too far, so the optimum ends at 0.
    report = compare(Problem(ContinuousSystem(SHARED, [1, 0], 0.4), [1, 0.1], tf=1))
    assert report.verdict == "qp_only" and report.qp.u[-1, 0] == 0


def test_too_near_order_one_half_is_undecided():
    problem = Problem(ContinuousSystem(0, 1, 0.502), [1], tf=1)
    assert solve(problem).status == "undecided"
    assert closed_form(problem).energy == pytest.approx(0.004 * math.gamma(0.502) ** 2, rel=1e-9)


def test_state_limit():
    # The speed rises to its limit 1 with u = 2(T − t)/T², then stays: the distance is 1 − T/3.
    system = ContinuousSystem([[0, 1], [0, 0]], [0, 1], C=[1, 0])
    problem = Problem(system, yf=[0.8], tf=1, x_max=["inf", 1])
    T = brentq(lambda T: 1 - T / 3 - 0.8, 0, 1)
    report = compare(problem)
    assert report.closed_form.violations == ["state_limit"]
    assert_brackets(report.qp, 4 / (3 * T))
    assert report.qp.x[:, 1].max() <= 1 + 1e-8
    assert solve(problem.replace(intervals=30)).energy == pytest.approx(4 / (3 * T), rel=1e-3)
    assert solve(problem.replace(xf=[0.7, 1.2])).reason == "state_limit"


def test_overflow_is_undecided():
    assert solve(Problem(ContinuousSystem(1, 1), [1], tf=1000)).status == "undecided"


def test_mixed_low_orders_leave_the_energy_of_the_higher():
    solution = solve(Problem(ContinuousSystem(np.zeros((2, 2)), BOTH, [0.55, 0.3]), [1, 0.5], tf=1))
    assert solution.status == "ill_posed"
    assert f"closer to {0.1 * math.gamma(0.55) ** 2:.3g}" in solution.message


def test_a_limit_out_of_the_way_of_pulses():
    assert solve(Problem(ContinuousSystem(-1, 1, 0.4), [1], tf=1, x_max=2)).status == "ill_posed"


@pytest.mark.parametrize("alpha", [0.4, 0.6, 0.9, 1])
@pytest.mark.parametrize(("A", "B"), [([[-1, 0], [0, 0]], [1, 1]), (SHARED, [1, 0.3])])
def test_a_target_that_needs_an_impulse(A, B, alpha):
    # B is no eigenvector of A, so the state leaves its direction at once, and to one side.
    assert solve(Problem(ContinuousSystem(A, B, alpha), B, tf=1)).reason == "outside_cone"


@pytest.mark.parametrize(("limit", "status"), [(0.3678, "infeasible"), (0.3679, "optimal")])
def test_a_fast_transient_meets_the_limit(limit, status):
    # x2 is at least 1000·t·exp(−1000·t), which peaks at 1/e.
    system = ContinuousSystem([[-1000, 0], [1000, -1000]], [1, 0], C=[1, 0])
    report = compare(Problem(system, yf=[0.5], x0=[1, 0], tf=10, x_max=[2, limit]))
    assert report.qp.status == status
    assert report.closed_form.violations == (["state_limit"] if status == "infeasible" else [])


def test_a_limit_holds_between_the_edges():
    system = ContinuousSystem([[0, 1], [-25, -1]], [0, 1], C=[0, 1])
    solution = solve(Problem(system, yf=[1], tf=2, x_max=[0.1, "inf"]))
    edges = solution.time_to_go
    finer = np.append(edges[:-1, None] + np.diff(edges)[:, None] * np.arange(5) / 5, 0)
    x = system.simulate(np.repeat(solution.u, 5, axis=0), time_to_go=finer).x
    assert x[:, 0].max() == pytest.approx(0.1, rel=1e-6)


def test_a_free_response_that_underflows_is_not_zero():
    assert solve(Problem(ContinuousSystem(-1, 1), [0], x0=[1], tf=800)).reason == "outside_cone"


def test_a_search_cut_short_states_no_bound_needed(monkeypatch):
    monkeypatch.setattr("posqp.continuous.search._MAX_ROUNDS", 1)
    solution = solve(Problem(ContinuousSystem([[0, 1], [0, 0]], [0, 1]), [0.28, 0.3], tf=1, U=1))
    assert solution.reason == "bound_too_low"
    assert solution.bound_needed in (None, pytest.approx(2.25, rel=1e-5))  # 0.3 − 0.3² / (2U) = 0.28


@pytest.mark.parametrize("tf", [0.5, 1, 2, 3])
def test_the_message_prints_only_what_is_proved(tf):
    solution = solve(Problem(ContinuousSystem(-1, 1), [1], tf=tf))
    least, lower = re.findall(r"(?:is|than) (\d\.\d+)", solution.message)
    assert abs(float(least) - 2 / (1 - math.exp(-2 * tf))) <= 0.5 * 10.0 ** (2 - len(least))
    assert float(lower) <= solution.certificate.lower_bound


@pytest.mark.parametrize(
    ("B", "alpha", "status"),
    [([1e-160, 1e160], 1, "infeasible"), ([[1, 0, 1e-170], [0, 1, 1e-170]], 0.4, "ill_posed")],
)
def test_extreme_numbers(B, alpha, status):
    assert solve(Problem(ContinuousSystem(-BOTH, B, alpha), [1, 1], tf=1)).status == status


@pytest.mark.parametrize(("tf", "reason"), [(3, "outside_cone"), (3.3, None)])
def test_a_switching_function_that_starts_from_zero(tf, reason):
    # The response of the position is sin τ, so only after π can a push end up moving it back.
    system = ContinuousSystem([[0, 1], [-1, 0]], [0, 1], C=[1, 0])
    assert solve(Problem(system, yf=[-1], tf=tf)).reason == reason


def test_an_output_a_hundred_links_away():
    # The kernel is exp(−τ)·τ^k / k!, and the least energy is 1 over the integral of its square.
    k, eye = 99, np.eye(100)
    square = math.comb(2 * k, k) / 2 ** (2 * k + 1) * gammainc(2 * k + 1, 10)
    system = ContinuousSystem(np.eye(100, k=-1) - eye, eye[0], C=eye[-1])
    assert_brackets(solve(Problem(system, yf=[1], tf=5)), 1 / square)


@pytest.mark.parametrize(("n", "shortcuts"), [(14, 0), (17, 0), (40, 1e-100)])
def test_the_end_of_a_chain_after_a_short_time(n, shortcuts):
    # A series that is cut off by its norm lacks the terms that cross so many links. u = 1 reaches `most`.
    eye, most = np.eye(n), gammainc(n, 0.18)
    system = ContinuousSystem(np.eye(n, k=-1) - eye + shortcuts * np.tri(n, k=-2), eye[0], C=eye[-1])
    assert solve(Problem(system, yf=[0.99 * most], tf=0.18, U=1)).status == "optimal"
    assert solve(Problem(system, yf=[most], tf=0.18, intervals=1)).energy == pytest.approx(0.18, rel=1e-9)
    early = math.exp(-0.01) * 0.01 ** (n - 1) / math.factorial(n - 1)
    assert shortcuts or system.kernel([0.01, 50])[0, -1, 0] == pytest.approx(early, rel=1e-12, abs=0)


def test_the_factor_on_U_from_the_switches_of_the_last_grid(monkeypatch):
    A, target, count = np.array([[-1, 0.9, 0], [0.9, -1, 0.9], [0, 0.9, -1]]), np.array([1, 2, 1.2]), 3000
    edge_near, edges = obstacles.edge_near, []
    monkeypatch.setattr(obstacles, "_LARGE_PROGRAM", 0)
    monkeypatch.setattr(obstacles, "edge_near", lambda *given: edges.append(edge_near(*given)) or edges[-1])
    solution = solve(Problem(ContinuousSystem(A, "identity"), target, tf=1, U=1))
    assert solution.reason == "bound_too_low" and any(edges)
    R = np.hstack([expm(A * (k + 0.5) / count) / count for k in range(count)])
    u = cp.Variable(3 * count, nonneg=True)
    needed = cp.Problem(cp.Minimize(cp.max(u)), [R @ u == target]).solve(solver="CLARABEL")
    assert solution.bound_needed == pytest.approx(needed, rel=2e-5)
