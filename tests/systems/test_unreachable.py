"""The directions that no input moves, against elimination on the whole response in fractions."""

import numpy as np
import pytest
import second_method

import posqp
from posqp.arithmetic.precise import Field
from posqp.arithmetic.residues import PRIME
from posqp.core.data import Data
from posqp.core.settings import UNLIMITED
from posqp.formulation.formulate import formulate
from posqp.systems.unreachable import unreachable

FRACTIONS = Field(None, UNLIMITED)
RING = (np.roll(np.eye(12), 1, 0) + np.roll(np.eye(12), -1, 0)) / 4


@pytest.mark.parametrize("seed", range(40))
def test_they_span_all_that_the_response_leaves_out(seed):
    rng = np.random.default_rng(seed)
    links = np.triu(rng.random((8, 8)) < 0.3, 1) * rng.choice([0.3, 0.7], (8, 8), p=[0.9, 0.1])
    A, B, steps = links + links.T, np.eye(8)[:, : rng.integers(1, 3)], rng.choice([2, 4, 9])
    R = FRACTIONS.array(second_method.reach_matrix(A, B, steps))
    if (Y := unreachable(FRACTIONS, Data(A), Data(B), steps)) is None:
        assert steps < 8
        return
    assert not FRACTIONS.dot(Y, R).any()
    assert len(FRACTIONS.echelon(Y)[1]) == 8 - len(FRACTIONS.echelon(R)[1])


def test_a_link_that_the_prime_hides_is_not_taken_for_none():
    assert unreachable(FRACTIONS, Data(np.array([[0.0, 0], [PRIME, 0]])), Data(np.eye(2, 1)), 3) is None
    assert unreachable(FRACTIONS, Data(np.zeros((2, 2))), Data(np.array([[1.0], [PRIME]])), 3) is None


@pytest.mark.parametrize(
    ("odd", "reason"), [(0, "outside_cone"), (1e-14, "outside_cone"), (1, "outside_range")]
)
def test_a_ring_reaches_what_is_symmetric_to_within_a_tie(odd, reason):
    # The driven node's two neighbours stay equal, and the far node cannot rise without its own.
    target = np.eye(12)[6] + 0.001 * (np.eye(12)[1] * (1 + odd) + np.eye(12)[-1])
    found = posqp.solve(posqp.Problem(posqp.DiscreteSystem(RING, np.eye(12)[0]), target, 20))
    assert (found.reason, found.first_reason) == (reason, True)
    assert posqp.verify(found).ok


def test_the_normals_go_with_any_change_of_rows():
    problem = posqp.Problem(posqp.DiscreteSystem(RING, np.eye(12)[0]), np.ones(12), 20)
    assert len(formulate(problem).relaxed("outside_range").normals(FRACTIONS)[0]) == 5
    assert formulate(problem.replace(budget=3)).normals is None
    assert formulate(problem.replace(x_max=3)).normals(FRACTIONS) is None
