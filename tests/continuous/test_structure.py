"""Obstacles that no grid shows: a direction that inputs never have, or that only an impulse avoids."""

import numpy as np
import pytest

import posqp
from posqp import ContinuousSystem, Problem
from posqp.continuous.check import check_separator
from posqp.continuous.dual import Dual
from posqp.core.settings import UNLIMITED


def test_two_leaves_of_a_dense_network_keep_their_ratio():
    # Both hang on node 1, with the weights 1/4 and 1/2, so the second is always twice the first.
    A = np.zeros((34, 34))
    A[:32, :32] = np.random.default_rng(0).random((32, 32)) / 32
    A[32:, 1] = A[1, 32:] = 0.25, 0.5
    np.fill_diagonal(A, -1)
    solution = posqp.solve(Problem(ContinuousSystem(A, np.eye(34)[0]), np.ones(34), tf=5))
    assert (solution.status, solution.reason) == ("infeasible", "outside_range")
    y = solution.certificate.separator
    assert y / y[-1] == pytest.approx([0] * 32 + [-2, 1])
    assert posqp.verify(solution).ok


@pytest.mark.parametrize("alpha", [1, 0.8])
def test_zeros_in_the_target_despite_a_negative_link(alpha):
    # x1 and s = x2 + x3 form a positive system in which each feeds the other, so any input leaves s > 0.
    A = [[-1, 1, 1], [1, -1, -0.1], [1, -0.1, -1]]
    solution = posqp.solve(Problem(ContinuousSystem(A, np.eye(3), alpha), [1, 0, 0], tf=1))
    assert (solution.status, solution.reason) == ("infeasible", "outside_cone")
    assert posqp.verify(solution).ok


@pytest.mark.parametrize("A", [[[-1, 0], [-1, -1]], [[-1, 0], [0, -1]], [[0, -4], [4, 0]]])
def test_a_zero_that_can_be_kept_proves_nothing(A):
    # The first input lowers x2, leaves it alone, or lowers it half a turn later.
    problem = Problem(ContinuousSystem(A, np.eye(2)), [1, 0], tf=2)
    assert posqp.solve(problem).status == "optimal"
    assert not check_separator(problem, Dual(np.array([0, -1.0])), "outside_cone", UNLIMITED).holds


def test_a_later_reason_where_the_range_is_too_large_for_fractions():
    # The hub of a star raises all its leaves alike, so not the last one alone.
    A = -np.eye(60)
    A[0, 1:] = A[1:, 0] = 0.1
    solution = posqp.solve(Problem(ContinuousSystem(A, np.eye(60)[0]), np.eye(60)[-1], tf=5))
    assert (solution.status, solution.reason, solution.first_reason) == ("infeasible", "outside_cone", False)
    assert posqp.verify(solution).ok
