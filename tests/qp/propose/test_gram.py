"""Updated Gramians and factors, against those formed afresh."""

import numpy as np
import pytest

from posqp.arithmetic.factors import cholesky, inverse_of
from posqp.qp.propose.downdate import downdate
from posqp.qp.propose.gram import Gram
from posqp.qp.propose.program import Program

ROWS, COUNT = 80, 200


def program_of(V):
    rows = V.shape[1]
    return Program.plain(V, np.ones(rows), np.ones(len(V)))


def test_a_downdate_solves_with_the_gramian_of_the_rest():
    rng = np.random.default_rng(0)
    V, chosen, x = rng.normal(size=(COUNT, ROWS)), rng.random(COUNT) < 0.85, rng.normal(size=ROWS)
    assert downdate(program_of(V), chosen).solve(V[chosen] @ x @ V[chosen]) == pytest.approx(x)


def test_an_updated_gramian_keeps_the_digits_of_a_row_that_loses_its_largest_column():
    V = np.random.default_rng(0).random((COUNT, ROWS))
    V[0, 3] = 1e9
    program = program_of(V)
    gram = Gram(program)
    np.testing.assert_allclose(gram.of(np.arange(COUNT) > 0), V[1:].T @ V[1:], rtol=1e-6)
    np.testing.assert_allclose(gram.matrix[3], V[1:, 3] @ V[1:], rtol=1e-14)
    np.testing.assert_allclose(Gram(program).whole, V.T @ V)


@pytest.mark.parametrize("size", [1, 63, 64, 130])
def test_a_triangular_inverse_at_every_size(size):
    # Running sums undo differences.
    differences = np.eye(size) - np.eye(size, k=-1)
    lower = cholesky(differences @ differences.T)
    np.testing.assert_allclose(inverse_of(lower), np.tri(size))
    assert cholesky(differences @ differences.T, -4.0) is None
