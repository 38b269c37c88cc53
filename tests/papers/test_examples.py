"""The worked examples of the bounded and the fractional paper."""

from fractions import Fraction as F

import numpy as np
import pytest

import posqp

CYCLE = posqp.DiscreteSystem([[0, 3], [2, 0]], [0, 1])


def bounded_example(steps, **changes):
    return posqp.Problem(CYCLE, [1, 1], steps, Q=2, U="1/3").replace(**changes)


def test_reachability_matrix_of_equation_26():
    assert CYCLE.reachability_matrix(4).tolist() == [[0, 3, 0, 18], [1, 0, 6, 0]]


@pytest.mark.parametrize(
    ("steps", "last_first"),
    [(2, [1, F(1, 3)]), (3, [F(1, 37), F(1, 3), F(6, 37)]), (4, [F(1, 37), F(3, 333), F(6, 37), F(18, 333)])],
)
def test_inputs_of_equation_28(steps, last_first):
    problem = bounded_example(steps)
    assert posqp.closed_form(problem, exact=True).u_exact.ravel().tolist() == last_first[::-1]
    formula = posqp.closed_form(problem)
    assert formula.u.ravel() == pytest.approx(np.array(last_first[::-1], float))
    assert formula.violations == (["bound"] if steps < 4 else [])


def test_energy_of_equation_29():
    comparison = posqp.compare(bounded_example(4), exact=True)
    assert (comparison.verdict, comparison.predicted) == ("agree", True)
    assert comparison.to_dict()["qp"]["energy_exact"] == "20/333"
    assert comparison.closed_form.gramian_exact.tolist() == [[F(333, 2), 0], [0, F(37, 2)]]
    assert all(comparison.conditions.values())


@pytest.mark.parametrize("U", ["1/3", 1 / 3])
def test_three_steps_touch_the_bound(U):
    strict = posqp.solve(bounded_example(3, U=U))
    assert (strict.reason, strict.bound_needed) == ("touches_bound", pytest.approx(1))
    assert strict.tie == isinstance(U, float)
    assert posqp.solve(bounded_example(3, U=U, strict=False)).energy == pytest.approx(92 / 333)


@pytest.mark.parametrize("alpha", [0.3, 0.5, 0.9])
def test_fractional_example_1_is_unreachable(alpha):
    system = posqp.FractionalSystem([[1, 0], [0, -alpha]], [0, 1], alpha)
    third = [(alpha**3 + 15 * alpha**2 + 26 * alpha + 6) / 6, alpha * (1 - alpha) * (2 - alpha) / 6]
    assert system.transition(2) == pytest.approx(np.diag([alpha**2 + 5 * alpha + 2, alpha * (1 - alpha)]) / 2)
    assert system.transition(3) == pytest.approx(np.diag(third))
    comparison = posqp.compare(posqp.Problem(system, [1, 1], 4))
    assert system.positivity()
    assert comparison.conditions["reachable"].holds is False
    assert comparison.conditions["one_step_rank"].holds is True
    assert comparison.qp.reason == "outside_range"
    assert "x1" in comparison.qp.message


@pytest.mark.parametrize("alpha", [0.3, 0.5, 0.9])
def test_fractional_examples_2_and_3(alpha):
    system = posqp.FractionalSystem([[-alpha, 0], [1, 2]], [1, 0], alpha)
    assert system.reachability_matrix(2).tolist() == [[1, 0], [0, 1]]
    comparison = posqp.compare(posqp.Problem(system, [1, 1], 2, Q=2), exact=True)
    assert (comparison.verdict, comparison.predicted, comparison.qp.energy_exact) == ("agree", True, 4)
    assert comparison.qp.u_exact.tolist() == [[1], [1]]
