"""Factors against Gramians that are formed and solved with 400 bits."""

import flint
import numpy as np
import pytest

from posqp.arithmetic.doubles import Ball
from posqp.qp.downdate import downdate
from posqp.qp.factors import Gram, cholesky, inverse_of
from posqp.qp.program import Program

ROWS, COUNT = 80, 200


def program_of(V, relative=0.0, radius=None):
    rows = V.shape[1]
    return Program(Ball.around(V, relative, radius), np.ones(rows), np.zeros(rows), np.ones(len(V)), rows)


def least_effort(V, residual):
    """The length of the shortest move that makes up the residual: √(rᵀW⁻¹r)."""
    with flint.ctx.workprec(400):
        columns, r = flint.arb_mat(V.tolist()), flint.arb_mat(residual[:, None].tolist())
        return float((r.transpose() * (columns.transpose() * columns).solve(r))[0, 0].sqrt())


def leaning_on_the_first(rng, weakness):
    """Columns in mixed units, of which only the first reaches one direction by more than `weakness`."""
    V, direction = rng.normal(size=(COUNT, ROWS)), np.linalg.qr(rng.normal(size=(ROWS, 1)))[0][:, 0]
    V[1:] -= (1 - weakness) * np.outer(V[1:] @ direction, direction)
    V[0] = 10 * direction
    units = 10.0 ** rng.integers(-6, 7, ROWS)
    return V * units, direction * units


@pytest.mark.parametrize("left_out", [0, 1, 45])
@pytest.mark.parametrize("weakness", [1, 1e-2, 1e-3])
def test_a_downdate_bounds_the_true_effort_closely(weakness, left_out):
    rng = np.random.default_rng(0)
    V, weakest = leaning_on_the_first(rng, weakness)
    chosen = np.arange(COUNT) >= left_out
    factor = downdate(program_of(V), chosen).certified()
    for residual in weakest, rng.normal(size=COUNT) @ V:
        truth = least_effort(V[chosen], residual)
        assert truth <= factor.effort(residual, np.zeros(ROWS)) <= 1.2 * truth


@pytest.mark.parametrize("seed", range(8))
def test_a_downdate_is_never_certified_where_the_rest_do_not_span(seed):
    V = np.random.default_rng(seed).integers(-9, 10, (COUNT, ROWS)).astype(float)
    V[1:, 0] = V[1:, 1] + V[1:, 2]
    quick = downdate(program_of(V), np.arange(COUNT) > 0)
    assert quick is None or quick.certified() is None


@pytest.mark.parametrize("by_radius", [False, True])
def test_a_downdate_is_not_certified_where_the_columns_error_could_cost_them_their_rank(by_radius):
    V, _ = leaning_on_the_first(np.random.default_rng(0), 1e-3)
    chosen = np.arange(COUNT) > 0
    assert downdate(program_of(V), chosen).certified()
    rough = program_of(V, 0.0, 2e-3 * np.abs(V)) if by_radius else program_of(V, 2e-3)
    quick = downdate(rough, chosen)
    assert quick is None or quick.certified() is None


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
