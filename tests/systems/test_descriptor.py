"""The descriptor paper's example and theorems, and problems small enough to solve by hand."""

import pickle
from fractions import Fraction

import numpy as np
import pytest

import posqp
from posqp import DescriptorSystem, Problem

PAPER = DescriptorSystem(
    [[-0.5, 0, 1, 0], [0.25, 0, 0, 1], [-0.5, 0, 1, 0.5], [0, 0, 0, 0.5]],
    [[1.5, 0, -2, 0], [0, 0.2, 1, 0], [1.5, 0.1, -2, -0.5], [0, 0.1, 0, 0.5]],
    [-1, 0.5, -0.5, -0.5],
)
EXAMPLE = Problem(PAPER, [2, 1, 1, 0.2], 4, Q=2, U="1/3", start="slow")
SLAVED = DescriptorSystem([[1, 0], [0, 0]], [[1, 0], [1, -1]], [1, 0])  # x2 = x1, which sums the inputs


def test_the_papers_pencil():
    form = PAPER.decompose()
    assert (form.n1, form.n2, form.index, form.monomial, form.exact) == (2, 2, 2, True, True)
    # Equation 14, with the states in the user's order and units.
    assert form.A1.tolist() == [[0, 4], [1.5, 0]]
    assert form.N.tolist() == [[0, 5], [0, 0]]
    assert PAPER.positivity().holds


def test_the_papers_energies_apart_and_together():
    report = posqp.compare(EXAMPLE, exact=True)
    parts = report.closed_form.parts
    assert parts["slow"].energy_exact == Fraction(2, 9 + 18**2) + Fraction(2, 37)  # equation 46
    assert parts["fast"].energy_exact == Fraction(16, 100)  # equation 52
    # Equations 42 and 48, scaled by the entries of the paper's P2.
    np.testing.assert_allclose(parts["slow"].gramian, np.diag([4 * 37, 333]) / 2)
    np.testing.assert_allclose(parts["fast"].gramian, np.diag([25, 1]) / 2)
    assert (report.verdict, report.qp.energy_exact) == ("agree", Fraction(1832, 8325))
    names = ("regular", "p2_monomial", "positive_as_printed", "slow_reachable", "fast_reachable", "reachable")
    assert all(report.conditions[name].holds for name in (*names, "fast_inputs_bounded"))


def test_the_example_as_printed_is_infeasible():
    report = posqp.compare(EXAMPLE.replace(xf=[2, 1, 1, 2]))
    assert (report.qp.reason, report.qp.bound_needed) == ("bound_too_low", pytest.approx(6))
    assert report.conditions["fast_inputs_bounded"].holds is False
    assert "u1 = 2 at step 4" in report.conditions["fast_inputs_bounded"].detail


def test_the_example_does_not_start_from_rest():
    from_rest = EXAMPLE.replace(start="full")
    assert posqp.closed_form(from_rest).violations == ["start"]
    assert posqp.shortest_horizon(from_rest.replace(steps=None)).steps == 6
    assert posqp.shortest_horizon(EXAMPLE.replace(steps=None)).steps == 4
    for steps, holds in ((2, False), (4, True)):
        conditions = posqp.compare(from_rest.replace(steps=steps)).conditions
        assert (conditions["reachable"].holds, conditions["reachable_from_rest"].holds) == (True, holds)


def test_theorem_6_does_not_decide_feasibility():
    # x = u1 + 2 u2 = 2.7 has the least-norm input (0.54, 1.08), but (0.9, 0.9) obeys the bound.
    report = posqp.compare(Problem(DescriptorSystem(0, -1, [[1, 2]]), [2.7], 1, U=1, strict=False))
    assert report.conditions["fast_inputs_bounded"].holds is False
    assert report.qp.energy == pytest.approx(0.7**2 + 1)


@pytest.mark.parametrize(
    ("system", "printed", "corrected"),
    [
        (DescriptorSystem([[1, 0], [0, 0]], [[-1, 0], [0, 1]], [1, -1]), True, False),
        (DescriptorSystem([[0, -1], [0, 0]], np.eye(2), [0, -1]), True, False),
        (SLAVED, False, True),
        (SLAVED.replace(A=[[1, 0], [-1, -1]]), False, False),  # x2 = −x1
        (SLAVED.replace(A=[[1, 0], [-1, -1]], B=[0, 0]), False, None),
    ],
)
def test_theorem_4_as_printed_and_corrected(system, printed, corrected):
    conditions = posqp.compare(Problem(system, [1, 1], 2)).conditions
    assert (conditions["positive_as_printed"].holds, conditions["positive"].holds) == (printed, corrected)


def test_simulation_obeys_the_state_equation():
    u = np.arange(1.0, 8)[:, None]
    x = PAPER.simulate(u).x
    assert x.shape == (6, 4)
    np.testing.assert_allclose(x[1:] @ PAPER.E.T, x[:-1] @ PAPER.A.T + u[:5] @ PAPER.B.T, atol=1e-12)
    np.testing.assert_allclose(x[0], [0, 5 * 2, 0, 1])
    np.testing.assert_allclose(PAPER.simulate(u, x[0]).x, x)
    np.testing.assert_allclose(PAPER.simulate(u, np.zeros(4), start="slow").x, x)


def test_the_impulse_response_is_the_simulated_one():
    u = np.eye(8)[1]
    np.testing.assert_allclose(PAPER.impulse_response(5)[..., 0], PAPER.simulate(u).x[1:])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PAPER.simulate([1, 1, 1], np.zeros(4)), "x0: found 0 for x2, expected 5"),
        (lambda: PAPER.simulate([1]), "u: found 1 rows, expected at least 2"),
        (lambda: PAPER.simulate([1, 1], start="fast"), "start"),
        (lambda: PAPER.replace(E=np.eye(3)), "E: found a 3 by 3 matrix, expected a 4 by 4"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(posqp.InputError, match=message):
        call()


def test_a_start_that_no_input_fits():
    problem = Problem(SLAVED, [2, 2], 2, x0=[1, 0])
    assert posqp.solve(problem).reason == "inconsistent_start"
    assert posqp.solve(problem.replace(start="slow")).energy == pytest.approx(2 * 0.5**2)
    assert posqp.solve(problem.replace(x0=[1, 1], xf=[2, 3])).reason == "outside_range"


def test_rounded_data_give_the_same_reasons():
    left, right = np.random.default_rng(1).normal(size=(2, 2, 2))
    system = DescriptorSystem(left @ SLAVED.E @ right, left @ SLAVED.A @ right, left @ SLAVED.B)
    assert not system.decompose().exact

    def solve(x0, xf, **options):
        start, target = np.linalg.solve(right, np.transpose([x0, xf])).T
        return posqp.solve(Problem(system, target, 2, x0=start, **options))

    assert solve([1, 1], [2, 2]).energy == pytest.approx(0.5)
    assert solve([1, 0], [2, 2]).reason == "inconsistent_start"
    assert solve([1, 1], [2, 3]).reason == "outside_range"
    assert solve([2, 2], [1, 1]).reason == "outside_cone"
    assert solve([1, 1], [2, 2], U=0.4).reason == "bound_too_low"


def test_an_invertible_e_is_a_standard_system():
    E, A, B = np.array([[2, 1], [0, 1]]), np.array([[0, 3], [2, 0]]), np.array([[0], [1]])
    solution = posqp.solve(Problem(DescriptorSystem(E, E @ A, E @ B), [1, 1], 4, Q=2, U="1/3"), exact=True)
    assert solution.u.shape == (4, 1)
    assert solution.energy_exact == Fraction(20, 333)


def test_an_output_target_and_a_state_limit():
    # x1 sums the inputs and x2 = u, so y = u[0] + u[1] + u[2], where x2 ≤ 0.5 caps the last two.
    system = DescriptorSystem([[1, 0], [0, 0]], [[1, 0], [0, -1]], [1, 1], C=[1, 1])
    report = posqp.compare(Problem(system, yf=[3], steps=2, start="slow", x_max=["inf", 0.5]))
    np.testing.assert_allclose(report.qp.u[:, 0], [2, 0.5, 0.5])
    assert (report.closed_form.violations, report.closed_form.parts) == (["state_limit"], {})


def test_a_problem_survives_pickling_and_a_file(tmp_path):
    posqp.save(EXAMPLE, tmp_path / "problem.toml")
    assert posqp.load(tmp_path / "problem.toml") == pickle.loads(pickle.dumps(EXAMPLE)) == EXAMPLE


def test_long_decimals_that_doubles_cannot_split_are_taken_as_meant():
    """diag(1, 1, 0) and a dynamic block in mixed units, with the first row added to the others."""
    E = [[1, 0, 0], [1, 1, 0], [1, 0, 0]]
    A = [[0.3, 1.5e-13, 0], [300000000000.3, 0.15000000000015, 0], [0.3, 1.5e-13, 1]]
    form = posqp.DescriptorSystem(E, A, [1, 1, 0]).decompose()
    assert (form.n1, form.index, form.exact) == (2, 1, True)


@pytest.mark.parametrize(("last", "holds"), [(-1.5, True), (-0.5, False)])
def test_the_fast_inputs_are_tested_against_a_negative_bound(last, holds):
    system = DescriptorSystem([[1, 0], [0, 0]], [[1, 0], [0, -1]], [1, 1])  # x1 sums the inputs, x2 = u
    found = posqp.compare(Problem(system, [-3, last], 2, u_min=-2, U=-1, start="slow"))
    assert found.conditions["fast_inputs_bounded"].holds is holds
    assert found.qp.status == ("optimal" if holds else "infeasible")
