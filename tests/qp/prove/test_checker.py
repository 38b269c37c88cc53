"""The checker declines what is not so. The problem is min |u|² with u₁ + 2u₂ = 5: u = (1, 2), y = 1."""

from fractions import Fraction

import numpy as np
import pytest

from posqp import DiscreteSystem, Problem
from posqp.arithmetic.doubles import DOUBLES
from posqp.arithmetic.precise import Field
from posqp.core.settings import Deadline
from posqp.formulation.formulate import formulate
from posqp.qp.prove.feasible import check_feasible
from posqp.qp.prove.optimum import check_optimum, lower_bound
from posqp.qp.prove.rows import Rows
from posqp.qp.prove.separator import check_separator

LINE = Problem(DiscreteSystem(0, [[1, 2]]), [5], 1, U=3)


@pytest.fixture(params=[53, 192, None])
def rows_of(request):
    arithmetic = DOUBLES if request.param == 53 else Field(request.param, Deadline.after(60))
    with arithmetic.active(), np.errstate(all="ignore"):
        yield lambda problem: Rows.of(formulate(problem), arithmetic)


def floats(*values):
    return np.array(values, float)


def test_the_optimum_is_accepted(rows_of):
    found = check_optimum(rows_of(LINE), floats(1, 2), floats(1))
    assert 5 * (1 - 1e-9) < found.lower <= 5
    assert (found.energy, found.touches, found.tie) == (pytest.approx(5), False, None)


@pytest.mark.parametrize(
    ("u", "y"), [([1.2, 1.9], 1), ([0.999, 1.998], 0.999), ([1, 2], 1.1), ([np.nan, 2], 1), ([1, 2], np.inf)]
)
def test_other_points_are_declined_and_their_bounds_still_hold(rows_of, u, y):
    assert check_optimum(rows_of(LINE), floats(*u), floats(y)) is None
    assert lower_bound(rows_of(LINE), floats(*u), floats(y)) <= 5


def test_a_tiny_residual_proves_nothing_when_the_rows_are_nearly_parallel(rows_of):
    # The only solution is (0.5, 1.5), yet (1, 1) misses by just 5e-14.
    system = DiscreteSystem(np.zeros((2, 2)), [[1, 1], [1, "1.0000000000001"]])
    rows = rows_of(Problem(system, [2, "2.00000000000015"], 1))
    assert check_optimum(rows, floats(1, 1), floats(1, 0)) is None
    assert check_optimum(rows, floats(1, 1), floats(1, 0), tie=True).tie < 1e-13


def test_a_tie_is_no_wider_than_stated(rows_of):
    twins = Problem(DiscreteSystem(np.zeros((2, 2)), [1, 1]), [1, 1 + 1.5e-12], 1)
    assert check_feasible(rows_of(twins), floats(1 + 0.75e-12), tie=True)
    assert not check_feasible(rows_of(twins), floats(1 + 0.75e-12))
    assert not check_feasible(rows_of(twins.replace(xf=[1, 1 + 2.2e-12])), floats(1 + 1.1e-12), tie=True)


def test_a_multiplier_on_a_limit_with_slack_is_charged_for_it(rows_of):
    # With y = (2, −1) the gradient vanishes too, but the limit 9 is not met.
    rows = rows_of(LINE.replace(x_max=9))
    assert check_optimum(rows, floats(1, 2), floats(1, 0))
    assert check_optimum(rows, floats(1, 2), floats(2, -1)) is None
    assert check_optimum(rows, floats(1, 2), floats(0, 1)) is None


def test_an_optimum_on_the_bound_says_whether_a_solution_stays_clear(rows_of):
    pressed = check_optimum(rows_of(LINE.replace(U=1.75)), floats(1.5, 1.75), floats(1.5))
    assert (pressed.touches, pressed.inside) == (True, True)
    cornered = check_optimum(rows_of(LINE.replace(U=1, xf=[3])), floats(1, 1), floats(2), tie=True)
    assert (cornered.touches, cornered.inside) == (True, False)


def test_a_separator_shows_only_what_it_separates(rows_of):
    assert Fraction(5, 9) - 1e-12 < check_separator(rows_of(LINE), floats(1)).factor <= Fraction(5, 9)
    assert check_separator(rows_of(LINE), floats(-1)).factor == 0
    assert check_separator(rows_of(LINE.replace(U=[3, np.inf])), floats(1)).factor == 0
    assert check_separator(rows_of(LINE.replace(xf=[-1])), floats(-1)).firm_factor == np.inf


def test_a_rounded_separator_is_turned_onto_the_edge_of_the_cone(rows_of):
    # Only multiples of (3, 1) are reached. In doubles, (−1/3, 1) is not quite normal to them.
    ray = Problem(DiscreteSystem(np.zeros((2, 2)), [3, 1]), [3, 2], 1)
    assert check_separator(rows_of(ray), floats(-1 / 3, 1)).firm
    assert not check_separator(rows_of(ray.replace(xf=[3, 1])), floats(-1 / 3, 1)).refutes
