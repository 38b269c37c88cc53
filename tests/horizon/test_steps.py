"""The search for the fewest steps, against the bounded paper, hand derivations and a linear program."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

import posqp
from posqp import DescriptorSystem, DiscreteSystem, FractionalSystem, Problem, shortest_horizon, solver

PAPER = DiscreteSystem([[0, 3], [2, 0]], [0, 1])
TANK = DiscreteSystem([[1]], [1])
# x1 is a leaky tank, and x2 = u at the same step.
MIXED = DescriptorSystem([[1, 0], [0, 0]], [[0.5, 0], [0, -1]], [1, 1])


def fewest_by_linear_program(problem, limit):
    system = problem.system
    for steps in range(1, limit + 1):
        wanted = problem.xf - system.transition(steps) @ problem.x0
        R = system.reachability_matrix(steps)
        if linprog(np.zeros(R.shape[1]), A_eq=R, b_eq=wanted, bounds=(0, problem.U[0])).status == 0:
            return steps
    return None


@pytest.mark.parametrize(("strict", "steps"), [(True, 4), (False, 3)])
@pytest.mark.parametrize("exact", [False, True])
def test_the_bounded_papers_example(strict, steps, exact):
    found = shortest_horizon(Problem(PAPER, [1, 1], Q=2, U="1/3", strict=strict), exact=exact)
    assert (found.status, found.steps, found.closed_form_steps) == ("found", steps, steps)
    assert found.solution.x[-1] == pytest.approx([1, 1])


def test_saturation_reaches_what_the_formula_never_does():
    # Three full inputs give 0.55 · 1.75 < 1 and four give more. The formula's last input stays above 3/4.
    found = shortest_horizon(Problem(DiscreteSystem([[0.5]], [1]), [1], U=0.55), max_steps=40)
    assert (found.steps, found.closed_form_steps) == (4, None)
    assert "does not stop within 40 steps" in found.message


def test_a_start_away_from_rest_is_scanned():
    # x2 has no input, and passes through its target at step 3 only.
    system = DiscreteSystem([[0.5, 0], [0, 0.5]], [1, 0])
    assert shortest_horizon(Problem(system, [1, 1], x0=[0, 8]), max_steps=20).steps == 3


@pytest.mark.parametrize("seed", range(12))
def test_agrees_with_a_linear_program(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.uniform(0, 0.7, (2, 2)).round(2), rng.uniform(0, 1, (2, 2)).round(2)
    system = FractionalSystem(A - 0.6 * np.eye(2), B, 0.6) if seed % 2 else DiscreteSystem(A, B)
    x0 = rng.uniform(0, 3, 2).round(2) * (seed % 3 == 0)
    xf = system.simulate(rng.uniform(0.5, 1, (9, 2)), x0).x[-1]
    problem = Problem(system, xf, x0=x0, U=1)
    assert shortest_horizon(problem, max_steps=12).steps == fewest_by_linear_program(problem, 12)


def test_the_papers_ignore_a_descriptor_systems_start():
    # A full start forces u[0] = 0, which costs one step: 1 + 1/2 + 1/4 is the first sum above 3/2.
    problem = Problem(MIXED, [1.5, 0.5], U=1)
    assert shortest_horizon(problem, max_steps=8).steps == 4
    assert shortest_horizon(problem.replace(start="slow"), max_steps=8).steps == 3
    found = shortest_horizon(problem.replace(xf=[0.5, 0.5]))
    assert (found.steps, found.closed_form_steps) == (2, 1)
    assert "breaks the start" in found.message


@pytest.mark.parametrize("x0", [0, 0.25])
def test_the_limit_is_inclusive(x0):
    problem = Problem(TANK, [20.5], x0=[x0], U=1)
    assert shortest_horizon(problem, max_steps=21).steps == 21
    beyond = shortest_horizon(problem, max_steps=20)
    assert (beyond.status, beyond.steps, beyond.solution) == ("not_within_limit", None, None)


@pytest.mark.parametrize(
    ("x0", "doubtful", "status"),
    [(0, {4}, "found"), (0, {8}, "found"), (0, {6}, "undecided"), (0.25, {2}, "undecided")],
)
def test_an_undecided_horizon_never_counts_as_infeasible(monkeypatch, x0, doubtful, status):
    solve_with = solver.solve_with

    def doubting(problem, *rest):
        solution = solve_with(problem, *rest)
        return replace(solution, status="undecided") if problem.steps in doubtful else solution

    monkeypatch.setattr(solver, "solve_with", doubting)
    found = shortest_horizon(Problem(TANK, [5.5], x0=[x0], U=1), max_steps=30)
    assert (found.status, found.steps) == (status, 6 if status == "found" else None)


def test_running_out_of_time_is_undecided():
    found = shortest_horizon(Problem(TANK, [5.5], U=1), time_limit=1e-9)
    assert (found.status, found.steps) == ("undecided", None)
    assert "time limit" in found.message


def test_solve_without_steps():
    found = posqp.solve(Problem(PAPER, [1, 1], Q=2, U="1/3"))
    assert (found.status, found.steps, found.problem.steps) == ("optimal", 4, 4)
    assert found.energy == pytest.approx(20 / 333)
    assert "shortest horizon is 4 steps" in found.message
    never = posqp.solve(Problem(DiscreteSystem([[0.5]], [1]), [3], U=1))
    assert (never.status, never.reason) == ("infeasible", "bound_too_low")
    assert never.certificate.separator.tolist() == [1]
    assert posqp.solve(Problem(TANK, [5000], U=1)).status == "undecided"


def test_bad_arguments():
    with pytest.raises(posqp.InputError, match="U: found a bound for each step"):
        shortest_horizon(Problem(TANK, [1], steps=2, U=[1, 2]))
    with pytest.raises(posqp.InputError, match="max_steps"):
        shortest_horizon(Problem(TANK, [1]), max_steps=0)
    with pytest.raises(posqp.InputError, match="expected a Problem"):
        shortest_horizon("problem.toml")


def test_the_search_skips_no_feasible_horizon():
    # Each step adds less than 2e-100, so five are needed.
    system = DiscreteSystem([[1]], [[1e100, 1e-100]])
    found = posqp.shortest_horizon(Problem(system, xf=[9.5e-100], U=[1e-200, 1], Q=[1e-300, 1]))
    assert found.steps == 5
