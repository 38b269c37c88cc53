import math

import numpy as np
import pytest

import posqp
from posqp import ContinuousSystem, Problem, solve
from posqp.continuous.check import check_optimum, check_separator
from posqp.continuous.check_times import check_never, check_too_early
from posqp.continuous.dual import Dual
from posqp.continuous.switching import Switching
from posqp.core.settings import Deadline
from posqp.formulation.response import Response

AMPLE = Deadline.after(math.inf)
LEAK = ContinuousSystem(-1, 1)
SHARED = ContinuousSystem([[-2, 1], [1, -3]], np.eye(2), 0.7)
MIXED = ContinuousSystem([[1.45, 0.97], [0, 0.29]], [1, 0.1], [0.9, 0.3])
CART = ContinuousSystem([[0, 1], [0, 0]], [0, 1], C=[1, 0])


def rechecked(solution, problem=None, **changes):
    saved, proof = vars(solution) | vars(solution.certificate) | changes, problem or solution.problem
    y = saved["multiplier" if solution.status == "optimal" else "separator"]
    dual = Dual.of_fields(y, saved["time_to_go"], lambda kind: saved[kind.field])
    if solution.status == "optimal":
        return check_optimum(proof, saved["time_to_go"], saved["u"], dual, AMPLE)
    return check_separator(proof, dual, saved["reason"], AMPLE, saved["bound_needed"])


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (Problem(SHARED, [1, 0.5], tf=1, U=4), None),
        (Problem(CART, yf=[0.8], tf=1, x_max=["inf", 1]), None),
        (Problem(CART, yf=[1.1], tf=1, x_max=["inf", 1], U=50), "state_limit"),
        (Problem(LEAK, [0.5], x0=[2], tf=3, x_max=1.99), "state_limit"),
        (Problem(MIXED, [0.3782, 0.4222], x0=[0.1, 0.3], tf=0.2, U=0.7), "bound_too_low"),
        (Problem(ContinuousSystem(0, 1, 0.5), [2 / math.sqrt(math.pi)], tf=1, U=1), "touches_bound"),
        (Problem(SHARED, [1, 0], tf=1), "outside_cone"),
        (Problem(ContinuousSystem(-np.eye(2), [1, 3]), [1, 2], tf=1), "outside_range"),
    ],
)
def test_a_result_holds_from_what_it_saves(problem, reason):
    solution = solve(problem)
    assert solution.reason == reason and rechecked(solution).holds is True


def test_an_optimum_made_false_does_not_hold():
    solution = solve(Problem(LEAK, [0.5], tf=1))
    for changes in ({"x_max": 0.499}, {"U": 1}, {"xf": [0.50001]}):
        assert rechecked(solution, solution.problem.replace(**changes)).holds is False
    steady = np.full(solution.u.shape, 0.5 / (1 - math.exp(-1)))  # it arrives, but at a higher cost
    for multiplier in (0, 1, 2, 1e15, -1e15, 1e300, math.nan):
        assert not rechecked(solution, u=steady, multiplier=np.array([float(multiplier)])).holds


def test_a_separator_earns_nothing_by_its_size():
    problem = Problem(ContinuousSystem(-np.eye(2), [1, 1]), [1, 1], tf=1, U=5)
    for reason in ("outside_range", "outside_cone", "bound_too_low", "touches_bound", "state_limit"):
        for y in ([1e14 + 1, -1e14], [1, -1], [1e308, 1e308], [0, 0], [1e-320, 0]):
            assert not check_separator(problem, Dual(np.array(y, float)), reason, AMPLE).holds


@pytest.mark.parametrize("share", [0.9999, 1.0001])
def test_a_wrong_bound_needed_fails(share):
    solution = solve(Problem(LEAK, [1], tf=1, U=1))
    assert rechecked(solution, bound_needed=share / (1 - math.exp(-1))).holds is False


def test_the_reach_of_an_oscillation_is_enclosed_on_one_interval():
    # z = sin τ, whose positive part has the integral 2 in each period.
    problem = Problem(ContinuousSystem([[0, 1], [-1, 0]], [0, 1]), [1, 0], tf=10 * math.tau, U=1)
    z = Switching(Response.of(problem), np.array([0, problem.tf]), Dual(np.array([1.0, 0])))
    reach = z.reach(np.zeros(1), np.ones(1))
    assert 20 <= reach.held.sum() + reach.gaps.sum() <= 24


def test_claims_about_many_horizons():
    problem, y = Problem(LEAK, [1], U=2), Dual(np.ones(1))
    assert check_too_early(problem, y, 0, 0.69, AMPLE).holds
    late = check_too_early(problem, y, 0, 1, AMPLE)
    assert not late.holds and math.log(2) * (1 - 1e-6) < late.lower <= math.log(2)
    assert not check_never(problem.replace(U=1 + 1e-9), y, AMPLE).holds
    assert check_never(problem.replace(U=1), y, AMPLE).holds


def test_no_time_means_unknown():
    problem = Problem(ContinuousSystem(-1, 1, 0.7), [1], tf=1, U=1)
    assert check_separator(problem, Dual(np.ones(1)), "bound_too_low", Deadline.after(0)).holds is None


def test_a_target_that_needs_a_switched_off_input_is_confirmed():
    system = posqp.ContinuousSystem(np.diag([-1.55, -2, -1.7]), np.eye(3), 0.7)
    problem = posqp.Problem(system, [1.6, 1.1, 2.3], Q=[1, 0.01, 100], U=[0, 1, 2.5], strict=False, tf=1)
    found = posqp.solve(problem)
    assert found.reason == "bound_too_low" and posqp.verify(found).ok
