import json

import numpy as np
import pytest

import posqp

CASCADE = posqp.DiscreteSystem(
    [[0.5, 0], [0.5, 0.5]], [1, 0], state_names=["top", "low"], input_names=["tap"]
)


def test_a_negative_formula_is_reported_unclipped():
    R = np.array([[1 / 8, 1 / 4, 1 / 2, 1], [3 / 8, 1 / 2, 1 / 2, 0]])
    comparison = posqp.compare(posqp.Problem(CASCADE, [1, 0.1], 4))
    formula = comparison.closed_form
    assert formula.u.ravel() == pytest.approx(np.linalg.pinv(R) @ [1, 0.1])
    assert formula.gramian == pytest.approx(R @ R.T)
    assert (comparison.verdict, formula.violations) == ("differ", ["negative"])
    assert "tap" in formula.message
    assert comparison.qp.u.ravel() == pytest.approx([0, 0, 0.2, 0.9])
    assert comparison.energy_gap == pytest.approx(0.85 - formula.energy)
    assert comparison.at_zero.tolist() == [[0, 0], [1, 0]]
    assert "low" in comparison.conditions["reachable"].detail


def test_a_formula_that_works_although_the_conditions_fail():
    comparison = posqp.compare(posqp.Problem(CASCADE, [1, 0.6], 4))
    assert (comparison.verdict, comparison.predicted) == ("agree", False)
    assert "all the same" in comparison.explanation


def test_a_formula_that_fails_although_the_conditions_hold():
    comparison = posqp.compare(posqp.Problem(posqp.DiscreteSystem(0.5, 1), 1.7, 3, U=1))
    assert (comparison.verdict, comparison.predicted) == ("differ", True)
    assert "bound U" in comparison.explanation
    assert comparison.at_bound.tolist() == [[1, 0], [2, 0]]


def test_a_singular_gramian_leaves_the_qp_alone():
    comparison = posqp.compare(posqp.Problem(posqp.DiscreteSystem(0.1 * np.eye(2), [0.1, 0.3]), [1, 3], 3))
    assert (comparison.verdict, comparison.closed_form.defined) == ("qp_only", False)
    assert comparison.conditions["gramian_invertible"].holds is False
    assert comparison.qp.energy == pytest.approx(100 / 1.0101)


def test_a_nearly_singular_gramian_is_still_inverted():
    system = posqp.DiscreteSystem(np.eye(2), [[1, 1], [1, "1.00000000000000000001"]])
    formula = posqp.closed_form(posqp.Problem(system, [3, "3.00000000000000000002"], 1))
    assert formula.u.ravel() == pytest.approx([1, 2])


@pytest.mark.parametrize(("coupling", "holds"), [(-0.5, True), (0.5, False)])
def test_the_inverse_of_a_full_weight(coupling, holds):
    system = posqp.DiscreteSystem(np.zeros((2, 2)), np.eye(2))
    comparison = posqp.compare(posqp.Problem(system, [1, 2], 1, Q=[[1, coupling], [coupling, 1]]))
    conditions = comparison.conditions
    assert conditions["weight_inverse_nonnegative"].holds is holds
    assert conditions["gramian_inverse_nonnegative"].holds is (not holds)  # W⁻¹ = Q
    assert conditions["gain_nonnegative"].holds is True  # the gain is the identity
    assert comparison.closed_form.energy == pytest.approx(5 + 4 * coupling)


def test_the_result_is_standard_json_with_its_problem():
    problem = posqp.Problem(CASCADE, [1, 0.1], 4, U="inf")
    saved = json.loads(json.dumps(posqp.compare(problem).to_dict(), allow_nan=False))
    assert (saved["format"], saved["problem"]) == (1, problem.to_dict())
    assert saved["qp"]["stages"][0]["solver"] == "osqp"


def test_without_any_horizon_the_formula_is_shown_at_a_stand_in():
    """No state of this decaying cycle ever passes 4/9."""
    problem = posqp.Problem(posqp.DiscreteSystem([[0, 0.5], [0.5, 0]], [0, 1]), [1, 1], U="1/3")
    comparison = posqp.compare(problem)
    assert comparison.verdict == "infeasible"
    assert "shown at 3 steps" in comparison.message
    assert posqp.verify(comparison.to_dict()).status == "unchecked"
    assert "shown at" not in posqp.compare(problem.replace(U=3)).message
