"""Known canonical forms are hidden behind P1 and P2, and must be recovered."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import block_diag

import posqp
from posqp.arithmetic.doubles import DOUBLES


def dense(random, n):
    """A matrix of condition number 100."""
    left, right = (np.linalg.qr(random.normal(size=(n, n)))[0] for _ in range(2))
    return left * np.geomspace(1, 100, n) @ right


def monomial(random, n):
    return np.diag(random.uniform(0.5, 2, n))[random.permutation(n)]


def unimodular(random, n):
    lower, upper = np.tril(random.integers(-1, 2, (n, n)), -1), np.triu(random.integers(-1, 2, (n, n)), 1)
    return (np.eye(n) + lower) @ (np.eye(n) + upper)


def canonical(random, n1, blocks, m=2):
    N = block_diag(np.zeros((0, 0)), *(np.eye(size, k=1) for size in blocks))
    A1 = random.integers(0, 8, (n1, n1)) / 2 ** (2 + n1 // 2)
    B = np.vstack([random.integers(1, 8, (n1, m)), -random.integers(0, 4, (len(N), m))]) / 4
    return block_diag(np.eye(n1), N), block_diag(A1, np.eye(len(N))), B


def hide(plain, left, right):
    """The system whose state x has `right @ x` as the plain one's."""
    E, A, B = plain
    return posqp.DescriptorSystem(left @ E @ right, left @ A @ right, left @ B)


def assert_decomposes(system, n1, index):
    form = system.decompose()
    assert (form.n1, form.n2, form.index) == (n1, system.n - n1, index)
    for matrix, wanted in (
        (system.E, block_diag(np.eye(n1), form.N)),
        (system.A, block_diag(form.A1, np.eye(form.n2))),
    ):
        np.testing.assert_allclose(form.P1 @ matrix @ form.P2, wanted, atol=1e-7)
    np.testing.assert_allclose(form.P1 @ system.B, np.vstack([form.B1, form.B2]), atol=1e-7)
    np.testing.assert_allclose(np.linalg.matrix_power(form.N, index), 0, atol=1e-7)
    return form


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("index", [1, 2, 3, 4])
def test_rounded_data_give_the_hidden_sizes_index_and_energy(index, seed):
    random = np.random.default_rng([index, seed])
    n1, blocks = int(random.integers(1, 4)), [index, *random.integers(1, index + 1, seed % 2)]
    plain, n = canonical(random, n1, blocks), n1 + sum(blocks)
    left, right = dense(random, n), dense(random, n)
    system, known = hide(plain, left, right), posqp.DescriptorSystem(*plain)
    form = assert_decomposes(system, n1, index)
    assert not form.exact
    assert form.residual < 1e-10

    steps, start = index + 4, ("full", "slow")[seed % 3 == 0]
    u = random.integers(1, 8, (steps + index, 2)) / 8
    u[:index] *= seed < 3  # half of the problems start from rest
    x = known.simulate(u).x
    wanted = posqp.solve(posqp.Problem(known, x[-1], steps, x0=x[0], U=1, start=start))
    x0, xf = np.linalg.solve(right, x[[0, -1]].T).T
    found = posqp.compare(posqp.Problem(system, xf, steps, x0=x0, U=1, start=start)).qp
    assert (wanted.status, found.status) == ("optimal", "optimal")
    assert found.energy == pytest.approx(wanted.energy, rel=1e-6)
    np.testing.assert_allclose(found.x @ right.T, wanted.x, atol=1e-5)


@pytest.mark.parametrize("index", [1, 2, 3, 4])
def test_the_error_estimate_covers_the_true_response(index):
    random = np.random.default_rng(index)
    for _ in range(10):
        plain = canonical(random, 3, [index, 1])
        left, right = dense(random, index + 4), dense(random, index + 4)
        truth = posqp.DescriptorSystem(*plain)._impulses(DOUBLES, 12).mid @ np.linalg.inv(right).T
        response = hide(plain, left, right)._impulses(DOUBLES, 12)
        assert np.all(np.abs(response.mid - truth) <= response.error())
        assert response.error().max() < 1e-8 * np.abs(truth).max()


@pytest.mark.parametrize(("n1", "blocks"), [(3, []), (0, [1, 1]), (0, [3]), (2, [5, 2, 1])])
@pytest.mark.parametrize("factor", [unimodular, dense])
def test_invertible_algebraic_and_high_index_pencils(n1, blocks, factor):
    random, n = np.random.default_rng(n1), n1 + sum(blocks)
    system = hide(canonical(random, n1, blocks), factor(random, n), factor(random, n))
    form = assert_decomposes(system, n1, max(blocks, default=0))
    assert form.exact or factor is dense


@pytest.mark.parametrize("left", [monomial, dense])
def test_a_monomial_p2_is_found(left):
    random = np.random.default_rng(5)
    system = hide(canonical(random, 3, [2, 1]), left(random, 6), monomial(random, 6))
    form = assert_decomposes(system, 3, 2)
    assert form.monomial
    assert form.exact == (left is monomial)
    assert system.positivity().holds


def test_units_do_not_change_the_split():
    random = np.random.default_rng(2)
    rows, columns = 10.0 ** random.integers(-12, 12, (2, 7))
    system = hide(canonical(random, 3, [3, 1]), rows[:, None] * dense(random, 7), dense(random, 7) * columns)
    assert (system.decompose().n1, system.decompose().index) == (3, 3)


@pytest.mark.parametrize(("factor", "exact"), [(dense, False), (monomial, True)])
def test_a_large_pencil_stays_exact_only_if_sparse(factor, exact):
    random = np.random.default_rng(3)
    E, A, B = canonical(random, 2, [2] * 40)
    assert assert_decomposes(hide((E, A, B), factor(random, 82), factor(random, 82)), 2, 2).exact == exact


@pytest.mark.parametrize("tiny", [1e-20, Fraction(1, 3 * 10**10)])
@pytest.mark.parametrize("entry", [0.5, np.pi / 4])
def test_a_tiny_entry_that_was_written_down_is_not_noise(tiny, entry):
    system = posqp.DescriptorSystem([[1, 0], [0, tiny]], [[entry, 1], [1, 1]], [1, 1])
    assert (system.decompose().index, system.decompose().exact) == (0, True)


@pytest.mark.parametrize("factor", [unimodular, dense])
def test_a_singular_pencil_is_refused(factor):
    random = np.random.default_rng(4)
    E, A = [[1, 0, 0], [0, 0, 1], [0, 0, 0]], [[0, 1, 0], [0, 0, 0], [0, 0, 1]]
    with pytest.raises(posqp.InputError, match="singular pencil"):
        hide((E, A, np.ones((3, 1))), factor(random, 3), factor(random, 3))


def test_a_rank_too_close_to_call_is_refused():
    random = np.random.default_rng(6)
    left, right = (np.linalg.qr(dense(random, 3))[0] for _ in range(2))
    with pytest.raises(posqp.InputError, match="pencil too close to call"):
        hide((np.diag([1, 1, 1e-10]), np.eye(3), np.ones((3, 1))), left, right)


def test_a_form_beyond_doubles_is_refused():
    with pytest.raises(posqp.InputError, match=r"pencil .* range of doubles"):
        posqp.DescriptorSystem(1e-200, 1e200, 1)
