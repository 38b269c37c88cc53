"""Seeded properties, against enumeration in fractions and against each other."""

from fractions import Fraction

import numpy as np
import pytest
import second_method
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import posqp

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)


@st.composite
def cases(draw, most_variables=12, least=0):
    n, m = draw(st.integers(1, 3)), draw(st.integers(1, 2))
    steps = draw(st.integers(1, most_variables // m))

    def tenths(*shape, low=0):
        return draw(arrays(int, shape, elements=st.integers(low, 10), fill=st.nothing())) / 10

    A, B = tenths(n, n, low=least), tenths(n, m)
    planted = second_method.states(A, B, tenths(steps, m))[-1]
    xf = planted if draw(st.booleans()) else second_method.fractions(tenths(n))
    return A, B, xf, steps, draw(st.sampled_from([None, 1, Fraction(3, 5)]))


def problem_of(case, **more):
    A, B, xf, steps, U = case
    return posqp.Problem(posqp.DiscreteSystem(A, B), xf, steps, U=U, **more)


def assert_same_answer(one, other):
    assert (one.status, one.reason) == (other.status, other.reason)
    assert one.status != "undecided"
    if one.u is not None:
        assert one.u == pytest.approx(other.u, abs=1e-6 * one.u.max())


@seeded
@given(cases(most_variables=4, least=-5), st.sampled_from(["auto", "osqp"]))
def test_the_optimum_is_that_of_enumeration(case, solver):
    A, B, xf, steps, U = case
    expected = second_method.least_energy(second_method.reach_matrix(A, B, steps), xf, U)
    problem = problem_of(case, strict=False)
    solution = posqp.solve(problem, solver)
    assert solution.status == ("infeasible" if expected is None else "optimal")
    assert solution.energy == (None if expected is None else pytest.approx(float(expected), rel=1e-6))
    assert posqp.solve(problem, exact=True).energy_exact == expected


@seeded
@given(cases())
def test_the_formula_is_a_lower_bound_and_is_met_when_admissible(case):
    comparison = posqp.compare(problem_of(case))
    formula, qp = comparison.closed_form, comparison.qp
    assert comparison.verdict != "undecided"
    if formula.defined and qp.status == "optimal":
        assert qp.energy >= formula.energy * (1 - 1e-9)
    if formula.defined and not formula.violations:
        assert comparison.verdict == "agree"
        assert qp.energy == pytest.approx(formula.energy, rel=1e-6)


@seeded
@given(cases())
def test_order_one_is_the_standard_system_with_a_plus_i(case):
    standard = problem_of(case)
    shifted = second_method.fractions(case[0]) - np.eye(len(case[0]), dtype=int)
    fractional = standard.replace(system=posqp.FractionalSystem(shifted, case[1], 1))
    assert_same_answer(posqp.solve(standard), posqp.solve(fractional))


@seeded
@given(cases(), st.integers(-9, 9))
def test_a_states_unit_changes_nothing(case, exponent):
    A, B, xf = map(second_method.fractions, case[:3])
    units = np.array([Fraction(10) ** exponent, *[Fraction(1)] * (len(A) - 1)])
    rescaled = (A * units[:, None] / units, B * units[:, None], xf * units, *case[3:])
    assert_same_answer(posqp.solve(problem_of(case)), posqp.solve(problem_of(rescaled)))


@seeded
@given(cases(), st.sampled_from([1e-6, 0.5, 7, 1e8]))
def test_a_scalar_weight_does_not_change_the_input(case, Q):
    assert_same_answer(posqp.solve(problem_of(case)), posqp.solve(problem_of(case, Q=Q)))
