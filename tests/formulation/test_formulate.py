"""Building the rows heeds the time limit, and running out is an answer, never an error."""

import numpy as np
import pytest

import posqp
from posqp.core.settings import Deadline, OutOfTime
from posqp.formulation.formulate import formulate
from posqp.systems.discrete import DiscreteDynamics

INSTANT = 1e-9
HELD = posqp.Problem(
    posqp.ContinuousSystem([[-1, 0], [1, -2]], [1, 0], 0.8), [1, 0.3], tf=1, intervals=1500, x_max=2
)


@pytest.fixture(scope="module")
def large():
    """R takes 6e9 multiplications, which is more than an instant at any rate."""
    system = posqp.DiscreteSystem(np.full((1000, 1000), 1e-3), np.ones((1000, 100)))
    return posqp.Problem(system, np.ones(1000), 60)


@pytest.fixture(params=["held", "large"])
def problem(request, monkeypatch):
    monkeypatch.setattr(DiscreteDynamics, "impulses", None)  # it must not even begin
    return HELD if request.param == "held" else request.getfixturevalue("large")


def test_formulating_stops(problem):
    with pytest.raises(OutOfTime):
        formulate(problem, Deadline.after(INSTANT))


def test_solve_and_the_closed_form_are_undecided(problem):
    solution = posqp.solve(problem, time_limit=INSTANT)
    assert solution.status == "undecided" and "time limit" in solution.message
    formula = posqp.closed_form(problem, time_limit=INSTANT)
    assert not formula.decided and not formula.defined and "time limit" in formula.message


def test_compare_is_undecided_and_claims_no_condition(problem):
    comparison = posqp.compare(problem, time_limit=INSTANT)
    assert (comparison.verdict, comparison.closed_form.decided) == ("undecided", False)
    assert [name for name, test in comparison.conditions.items() if test.holds is not None] == ["positive"]
    assert "time limit" in str(comparison)


def test_verify_and_a_batch_are_undecided(problem):
    u = np.ones((problem.steps or problem.intervals, problem.system.m))
    verdict = posqp.verify(problem, u, time_limit=INSTANT)
    assert (verdict.ok, verdict.status) == (False, "undecided")
    batch = posqp.solve_many(problem, [problem.xf, problem.xf / 2], time_limit=INSTANT)
    assert [row["status"] for row in batch.rows] == ["undecided"] * 2


def test_the_quadrature_of_a_comparison_stops():
    free = posqp.Problem(posqp.ContinuousSystem([[-1, 0], [1, -3]], [1, 0], 0.7), [1, 0.2], tf=1)
    comparison = posqp.compare(free, time_limit=INSTANT)
    assert comparison.verdict == "undecided" and comparison.conditions["gramian_invertible"].holds is None


def test_a_horizon_that_cannot_be_formulated_in_time_is_undecided(monkeypatch):
    monkeypatch.setattr(DiscreteDynamics, "multiplications", lambda self, steps: 1e20 if steps > 2 else 1)
    problem = posqp.Problem(posqp.DiscreteSystem(1, 1), [9], U=1)
    horizon = posqp.shortest_horizon(problem)
    assert horizon.status == "undecided" and "more than 2 steps" in horizon.message
    assert posqp.solve(problem).status == "undecided"
