"""The proofs decline what is not so. The program is min |v|² with v₁ + 2v₂ = 5: v = (1, 2), λ = 1."""

import numpy as np
import pytest
from posqp.qp.proofs import bracket, factor_needed

from posqp.qp.factors import Gram
from posqp.qp.program import Point, Program

LINE = Program.plain(np.array([[1.0], [2.0]]), np.array([5.0]), np.array([3.0, 3.0]))


def judged(program, v, multiplier):
    return bracket(program, Point(np.array(v, float), np.array(multiplier, float)), True, Gram(program))


def test_the_optimum_is_accepted():
    found = judged(LINE, [1, 2], [1])
    assert found.closed
    assert found.lower <= 5 <= found.upper


@pytest.mark.parametrize(("v", "multiplier"), [([1.2, 1.9], [1]), ([0.999, 1.998], [0.999]), ([1, 2], [1.1])])
def test_other_points_are_declined_and_their_bounds_still_hold(v, multiplier):
    found = judged(LINE, v, multiplier)
    assert not found.closed
    assert found.lower <= 5 <= found.upper


def test_a_tiny_residual_proves_nothing_when_the_rows_are_nearly_parallel():
    V = np.array([[1, 1], [1, 1 + 1e-13]])
    program = Program.plain(V, np.array([0.5, 1.5]) @ V, np.full(2, np.inf))
    assert not judged(program, [1, 1], [1, 0]).closed


def test_a_separator_shows_only_what_it_separates():
    scale = np.array([5.0])
    assert factor_needed(LINE, np.array([1.0]), scale, True) == pytest.approx(5 / 9)
    assert factor_needed(LINE, np.array([-1.0]), scale, True) == 0
