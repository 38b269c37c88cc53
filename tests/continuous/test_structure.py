"""Obstacles that no grid shows: a direction that inputs never have, or that only an impulse avoids."""

import numpy as np
import pytest

import posqp
from posqp import ContinuousSystem, Problem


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
