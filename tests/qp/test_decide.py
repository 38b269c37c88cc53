"""Each outcome, on problems whose answers are derived by hand, planted, or found by SciPy."""

from dataclasses import replace
from fractions import Fraction as F

import numpy as np
import pytest
import second_method
from scipy.optimize import linprog, minimize

import posqp
from posqp.core.settings import Settings
from posqp.formulation.formulate import formulate
from posqp.qp.decide import decide
from posqp.qp.outcome import Log

HALVING = posqp.DiscreteSystem([[0.5]], [[1]])  # three steps reach u0/4 + u1/2 + u2


def network(n, m, radius, seed):
    rng = np.random.default_rng(seed)
    A = rng.random((n, n)) * (rng.random((n, n)) < 3 / n) + np.roll(np.eye(n), 1, 0)
    A = (A * radius / max(abs(np.linalg.eigvals(A)))).round(3)
    return posqp.DiscreteSystem(A, np.eye(n)[:, :: n // m][:, :m]), rng


def in_time_order(system, steps):
    return np.hstack([np.linalg.matrix_power(system.A, k) @ system.B for k in reversed(range(steps))])


@pytest.mark.parametrize("solver", ["auto", "newton", "osqp", "clarabel"])
def test_an_active_strict_bound_gives_an_infimum(solver, capfd):
    solution = posqp.solve(posqp.Problem(HALVING, [1.7], 3, U=1), solver)
    assert (solution.energy, solution.attained) == (pytest.approx(2.64), False)
    assert solution.u.max() < 1
    assert solution.stages[0].solver == solver.replace("auto", "newton")
    assert capfd.readouterr().out == ""


def test_the_exact_infimum_and_its_multiplier():
    solution = posqp.solve(posqp.Problem(HALVING, [1.7], 3, U=1), exact=True)
    assert solution.u_exact.ravel().tolist() == [F(4, 5), 1, 1]
    assert (solution.energy_exact, solution.attained) == (F(66, 25), False)
    assert solution.certificate.multiplier_exact.tolist() == [F(16, 5)]


@pytest.mark.parametrize(
    ("target", "reason", "needed"),
    [(-1e-9, "outside_cone", None), (3.5, "bound_too_low", 2), (1.75, "touches_bound", 1)],
)
def test_reasons(target, reason, needed):
    solution = posqp.solve(posqp.Problem(HALVING, [target], 3, U=1))
    assert (solution.status, solution.reason, solution.bound_needed) == ("infeasible", reason, needed)
    assert np.sign(solution.certificate.separator) == np.sign(target)


def test_ties_count_as_feasible_but_not_in_exact_mode():
    problem = posqp.Problem(HALVING, [1.75 + 4e-16], 3, U=1, strict=False)
    solution = posqp.solve(problem)
    assert (solution.status, solution.tie, solution.energy) == ("optimal", True, pytest.approx(3))
    assert "ties" in solution.message
    assert posqp.solve(problem, exact=True).reason == "bound_too_low"
    assert posqp.solve(problem.replace(xf=[1.75 + 1e-10])).reason == "bound_too_low"


def test_a_tie_on_the_range_does_not_hide_a_low_bound():
    twins = posqp.DiscreteSystem(np.eye(2), [1, 3])
    solution = posqp.solve(posqp.Problem(twins, [1 / 3, 1], 1, U=0.25))
    assert (solution.reason, solution.bound_needed) == ("bound_too_low", pytest.approx(4 / 3))


def test_a_bound_for_each_step_can_switch_an_input_off():
    solution = posqp.solve(posqp.Problem(HALVING, [1], 3, U=[9, 9, 0], strict=False))
    assert solution.u.ravel() == pytest.approx([0.8, 1.6, 0])


def test_a_zero_target_closes_the_inputs_that_feed_it():
    system = posqp.DiscreteSystem([[0.5, 0], [0.5, 0]], [1, 0])
    solution = posqp.solve(posqp.Problem(system, [1, 0], 5))
    assert solution.u.ravel().tolist() == [0, 0, 0, 0, pytest.approx(1)]
    assert np.all(solution.certificate.multiplier @ in_time_order(system, 5)[:, :4] <= 0)


@pytest.mark.parametrize(("n", "m", "steps", "radius"), [(8, 2, 80, 1.3), (20, 1, 50, 0.9), (6, 1, 200, 1.5)])
def test_ill_conditioned_problems_find_a_planted_optimum(n, m, steps, radius):
    """u = clip(Rᵀλ) is the optimum for its own target, whatever λ is."""
    system, rng = network(n, m, radius, seed=n)
    A, blocks = second_method.fractions(system.A), [second_method.fractions(system.B)]
    for _ in range(steps - 1):
        blocks.insert(0, A @ blocks[0])
    R = np.hstack(blocks)
    chosen = np.linspace(0, steps * m - 1, n).astype(int)
    wished = second_method.fractions(rng.integers(1, 9, n) / 10)
    u = np.clip(second_method.some_solution(R[:, chosen].T, wished) @ R, 0, 1)
    solution = posqp.solve(posqp.Problem(system, R @ u, steps, U=1, strict=False))
    assert (solution.status, solution.tie) == ("optimal", False)
    assert solution.energy == pytest.approx(float(u @ u), rel=1e-6)


def test_bound_needed_on_a_network_is_that_of_a_linear_program():
    system, rng = network(12, 6, 0.9, seed=1)
    R = in_time_order(system, 20)
    target, count = R @ rng.random(120) * 4, 120
    below = np.c_[np.eye(count), -np.ones(count)]
    least = linprog(np.r_[np.zeros(count), 1], below, np.zeros(count), np.c_[R, np.zeros(12)], target).fun
    solution = posqp.solve(posqp.Problem(system, target, 20, U=1))
    y = solution.certificate.separator
    assert (solution.reason, solution.bound_needed) == ("bound_too_low", pytest.approx(least, rel=1e-6))
    assert y @ target > np.maximum(y @ R, 0).sum()


def test_outside_the_cone_of_a_network_has_a_strict_separator():
    system, _ = network(12, 3, 0.9, seed=2)
    target = np.where(np.arange(12) == 3, 1, 1e-3)
    solution = posqp.solve(posqp.Problem(system, target, 30))
    y = solution.certificate.separator
    assert solution.reason == "outside_cone"
    assert (y @ in_time_order(system, 30)).max() <= 0 < y @ target


def test_fewer_inputs_than_states_miss_a_general_target():
    rng = np.random.default_rng(0)
    system = posqp.DiscreteSystem(rng.random((40, 40)) / 20, rng.random((40, 6)))
    assert posqp.solve(posqp.Problem(system, rng.random(40), 3)).reason == "outside_range"


@pytest.mark.parametrize("solver", ["auto", "osqp"])
@pytest.mark.parametrize("exact", [False, True])
def test_full_weight_and_state_limits_against_slsqp(solver, exact):
    A, B, Q = [[0.6, 0.1], [0.3, 0.7]], [[1, 0.2], [0, 1]], np.array([[2, 0.8], [0.8, 1]])
    system = posqp.DiscreteSystem(A, B, C=[[1, 1]])
    limit = [9, 1.5]
    paths = np.array([second_method.states(A, B, e.reshape(6, 2)) for e in np.eye(12)], float)
    reference = minimize(
        lambda u: u @ np.kron(np.eye(6), Q) @ u,
        np.ones(12),
        bounds=[(0, 0.8)] * 12,
        constraints=[
            {"type": "eq", "fun": lambda u: u @ paths[:, -1].sum(axis=1) - 3},
            {"type": "ineq", "fun": lambda u: (limit - np.tensordot(u, paths, 1)).ravel()},
        ],
        tol=1e-13,
    )
    problem = posqp.Problem(system, yf=[3], steps=6, Q=Q, U=0.8, x_max=limit)
    solution = posqp.solve(problem, solver, exact=exact)
    assert solution.energy == pytest.approx(reference.fun, rel=1e-6)
    assert solution.certificate.limit_multiplier[-1, 1] > 0
    assert posqp.solve(problem.replace(x_max=[1, 1.5]), solver, exact=exact).reason == "state_limit"


def test_a_response_that_overflows_gets_the_answer_or_a_clear_message():
    growing = posqp.DiscreteSystem([[10]], [[1]])
    assert posqp.solve(posqp.Problem(growing, [1e300], 320)).energy == pytest.approx(99e-40)
    beyond = posqp.solve(posqp.Problem(growing, [1], 320))
    assert beyond.status == "undecided"
    assert "9.900000e-639" in beyond.message


def test_a_path_that_underflows_is_not_called_missing():
    chain = posqp.DiscreteSystem([[0, 0, 0], [1e-200, 0, 0], [0, 1e-200, 0]], [1, 0, 0])
    assert posqp.solve(posqp.Problem(chain, [0, 0, 1e-300], 3)).energy == pytest.approx(1e200)


def test_running_out_of_time_is_undecided():
    system, rng = network(20, 1, 0.9, seed=20)
    target = system.simulate(rng.random((50, 1))).x[-1]
    solution = posqp.solve(posqp.Problem(system, target, 50), exact=True, time_limit=1e-9)
    assert solution.status == "undecided"
    assert "time limit" in solution.message
    assert "newton" in solution.message


def test_a_large_target_on_a_face_is_answered_within_a_tie():
    """The first state has an input of its own, which must be at U all along."""
    system = posqp.DiscreteSystem(np.diag(np.linspace(0.99, 0.999, 20)), np.eye(20))
    R = in_time_order(system, 200)
    u = np.clip(np.r_[100, np.full(19, 0.5)] @ R, 0, 1)
    solution = posqp.solve(posqp.Problem(system, R @ u, 200, U=1, strict=False))
    assert solution.energy == pytest.approx(u @ u, rel=1e-6)


@pytest.mark.parametrize(
    ("shortfall", "outcomes"),
    [(0, {"infeasible"}), (1e-8, {"optimal", "undecided"}), (1e-4, {"optimal"})],
)
def test_rounded_rows_touch_the_bound_only_when_they_do(shortfall, outcomes):
    """Twin states make the rows dependent, and no finer arithmetic is at hand."""
    problem = posqp.Problem(posqp.DiscreteSystem(np.eye(2) / 2, [1, 1]), [1.75 - shortfall] * 2, 3, U=1)
    rounded = replace(formulate(problem), precise=None)
    assert decide(rounded, Settings.read(), Log()).status in outcomes
