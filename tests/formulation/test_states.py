"""The states of an answer, where doubles lose them and the target would not show it."""

from fractions import Fraction

import numpy as np
import pytest

import posqp

# B is an eigenvector with the eigenvalue 0.6. Rounding grows along another, whose eigenvalue is −199.4.
A, B = [[0.6, 0, 0], [0, 100.6, -10], [0, 3000, -299.4]], [0.4, 0.4, 4]


@pytest.mark.parametrize("target", [{"xf": [1, 1, 10], "tolerance": [0, np.inf, np.inf]}, {"yf": [1]}])
def test_a_target_that_leaves_room_hides_no_lost_digits(target):
    problem = posqp.Problem(posqp.DiscreteSystem(A, B, C=[1, 0, 0]), steps=8, **target)
    solution, x = posqp.solve(problem), [Fraction(0)]
    for u in solution.u[:, 0]:
        x.append(Fraction(3, 5) * x[-1] + Fraction(2, 5) * Fraction(u))
    assert solution.x == pytest.approx(np.outer(x, [1, 1, 10]).astype(float), abs=1e-7)
    assert posqp.verify(solution).ok
