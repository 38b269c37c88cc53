"""Reports say nothing that is not so: in their digits, their gaps and their sources."""

import math
import re
import tomllib
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

import posqp
from posqp.core.settings import OutOfTime
from posqp.report.tables import latex, markdown

LEAK = posqp.Problem(posqp.ContinuousSystem(-1, 1), [1], tf=1)
HALF = posqp.Problem(posqp.DiscreteSystem(0.5, 1), [1], 3)


def fact(result, name):
    return re.search(rf"^  {name}  +(\S+)", str(result), re.MULTILINE)[1]


def is_right(text, true):
    return abs(float(text) - true) <= 0.5 * 10.0 ** -len(text.partition(".")[2])


@pytest.mark.parametrize("tf", [0.5, 1, 2, 5])
def test_a_continuous_energy_has_only_true_digits(tf):
    problem, true = LEAK.replace(tf=tf), 2 / (1 - math.exp(-2 * tf))
    solution = posqp.solve(problem)
    assert is_right(fact(solution, "energy"), true) and len(fact(solution, "energy")) >= 4
    assert is_right(re.search(r"optimal \| (\S+)", markdown(solution))[1], true)
    assert is_right(
        re.search(r"optimal +(\S+)", str(posqp.solve_many(problem, [[1]])).splitlines()[-1])[1], true
    )
    assert float(fact(solution, "proved lower bound")) <= solution.certificate.lower_bound


def test_a_lower_bound_is_rounded_down_and_an_advised_factor_up():
    # Three equal inputs of 1/3 have the energy 2/3 under Q = 2, and need U = 1/3.
    problem = posqp.Problem(posqp.DiscreteSystem(1, 1), [1], 3, Q=2)
    assert fact(posqp.solve(problem), "proved lower bound") == "0.66666666"
    assert (
        Fraction(4, 3) <= Fraction(fact(posqp.solve(problem.replace(U=0.25)), "factor needed on U")) < 1.3334
    )


def test_rounding_is_no_gap():
    for row in posqp.sweep(LEAK, alpha=[0.8, 1]).rows:
        assert (row["verdict"], row["energy_gap"]) == ("agree", 0)
    touching = posqp.compare(
        posqp.Problem(posqp.DiscreteSystem([[0, 3], [2, 0]], [0, 1]), [1, 1], 4, U="6/37")
    )
    assert touching.verdict != "agree" and touching.energy_gap in (0, None)


def test_a_small_true_gap_is_kept():
    # u = (2 − e, 1 + 2e) in place of (2, 1) costs 5e² more.
    comparison = posqp.compare(posqp.Problem(posqp.DiscreteSystem(2, 1), [5], 2, U=1.999))
    assert comparison.energy_gap == pytest.approx(5e-6, rel=1e-4)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (LEAK.replace(alpha=0.73), "Continuous system of order 0.73: 1 state, 1 input, tf = 1"),
        (
            posqp.Problem(posqp.FractionalSystem(np.eye(2), "identity", ["1/3", 0.5]), [1, 1], 2),
            "1/3 and 0.5",
        ),
        (posqp.Problem(posqp.DescriptorSystem(0, 1, -1), [1], 1, start="slow"), "of index 1"),
        (HALF.replace(A=-0.9), "Discrete system, not positive"),
    ],
)
def test_the_first_line_names_the_system(problem, words):
    solution = posqp.solve(problem)
    assert words in str(solution).splitlines()[0] and words in markdown(solution).splitlines()[0]
    assert words in latex(solution)


def test_a_sweep_does_not_state_what_it_varies():
    assert str(posqp.sweep(HALF.replace(A=-1), A=[0.5])).startswith("Discrete system: ")


@pytest.mark.parametrize(
    ("problem", "beyond"),
    [
        (HALF.replace(C=2, yf=[1]), "an output target"),
        (HALF.replace(x0=[1]), "a start other than 0"),
        (HALF.replace(xf=[-1]), "a negative target"),
        (
            posqp.Problem(posqp.FractionalSystem(np.eye(2), "identity", [0.4, 0.5]), [1, 1], 2),
            "several orders",
        ),
    ],
)
def test_a_theorem_predicts_only_what_it_covers(problem, beyond):
    comparison = posqp.compare(problem)
    assert comparison.predicted is False and f"does not cover {beyond}" in comparison.explanation
    if beyond in ("an output target", "several orders"):
        assert "Theorem" not in comparison.conditions["reachable"].source


def test_a_theorem_is_the_source_only_for_its_own_kind_of_system():
    conditions = posqp.compare(HALF).conditions
    assert conditions["reachable"].source == "bounded paper, Theorem 2"
    assert "Remark" not in conditions["one_step_rank"].source
    assert "Theorem" not in posqp.compare(HALF.replace(A=-1)).conditions["reachable"].source


def test_a_counterexample_is_printed_as_a_problem_file():
    found = posqp.falsify(lambda problem: np.full((problem.steps, 1), 7), [HALF])
    assert {
        "format": 1,
        **tomllib.loads(str(found).partition("Counterexample")[2]),
    } == found.counterexample.to_dict()


def test_a_rechecked_least_distance_is_rounded_down():
    # One input of at most 1/3 leaves 2/3 of the way to 1.
    near = posqp.nearest(posqp.Problem(posqp.DiscreteSystem(1, 1), xf=[1], steps=1, U="1/3"))
    details = {check.name: check.detail for check in posqp.verify(near).checks}
    assert details["lower_bound"].endswith("nearer than 0.666666")


def test_the_energy_bound_of_an_unproved_model_is_rounded_down():
    # Six equal inputs of 1/3 reach 2 with the energy 2/3.
    model = posqp.Problem(posqp.DiscreteSystem(1, 1), xf=[2], steps=6).to_cvxpy()
    model.objective = cp.Minimize(cp.sum(model.u))
    assert "an energy below 0.666666." in model.solve().message


def test_an_index_and_an_order_are_both_named():
    system = posqp.DescriptorSystem([[1, 0], [0, 0]], [[0, 0], [0, -1]], [1, 1], alpha=0.5)
    solution = posqp.solve(posqp.Problem(system, xf=[1, 1], steps=2))
    assert str(solution).startswith("Descriptor system of index 1 and order 0.5:")


def test_a_closed_form_in_doubt_is_not_called_admissible(monkeypatch):
    def out_of_time(*_):
        raise OutOfTime("time ran out")

    # u = (1, 0) exactly, so doubles leave the sign of its second entry open.
    system = posqp.DiscreteSystem(np.zeros((2, 2)), [[0.3, 0.1], [0, 0.7]])
    monkeypatch.setattr("posqp.arithmetic.precise.Field.solve", out_of_time)
    formula = posqp.closed_form(posqp.Problem(system, xf=[0.3, 0], steps=1))
    assert (formula.defined, formula.decided) == (True, False)
    assert "| closed form | undecided |" in markdown(formula)
