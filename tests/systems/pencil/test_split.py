"""Known canonical forms are hidden behind P1 and P2, and must be recovered."""

from fractions import Fraction

import cvxpy
import numpy as np
import pytest
from scipy.linalg import block_diag, null_space

import posqp
from posqp.arithmetic.doubles import DOUBLES
from posqp.systems.base import dynamics_of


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
        truth = dynamics_of(posqp.DescriptorSystem(*plain)).impulses(DOUBLES, 12).mid @ np.linalg.inv(right).T
        response = dynamics_of(hide(plain, left, right)).impulses(DOUBLES, 12)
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


def mixed(left, E, A, B, rounded="EAB"):
    """The equations mixed by `left`. Products outside `rounded` are cut back to their true decimals."""
    products = {"E": left @ E, "A": left @ A, "B": left @ B}
    return posqp.DescriptorSystem(**{k: M if k in rounded else M.round(9) for k, M in products.items()})


def test_mixed_rows_keep_a_reachable_target():
    """x1[k+1] = x1/2 + 0.3 u and x2 = 0, so W = 0.09 (1 + 1/4 + 1/16), and no input moves x2."""
    system = mixed(np.array([[1 / 3, 1 / 7], [0.1, 1]]), np.diag([1, 0]), np.diag([0.5, -1]), [0.3, 0])
    assert posqp.solve(posqp.Problem(system, [1, 0], 3)).energy == pytest.approx(16 / (0.09 * 21))
    assert posqp.solve(posqp.Problem(system, [1, 1], 3)).reason == "outside_range"
    assert not system.decompose().exact and 0 < system.decompose().residual < 1e-12


@pytest.mark.parametrize("rounded", ["EAB", "E", "A", "B"])
@pytest.mark.parametrize("index", [0, 1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_mixed_rows_leave_idle_states_idle(seed, index, rounded):
    """The same x1, beside a slow state and a nilpotent block that no input drives."""
    random, n = np.random.default_rng([seed, index]), 2 + index
    left = np.round(random.normal(size=(n, n)), 1) + 3 * np.eye(n)
    E, A = block_diag(np.eye(2), 0.7 * np.eye(index, k=1)), np.diag([0.5, 0.7, *[0.3] * index])
    order = random.permutation(n)
    system = mixed(left, E[:, order], A[:, order], 0.3 * np.eye(n)[0], rounded)
    assert posqp.solve(posqp.Problem(system, np.eye(n)[0, order], 3)).energy == pytest.approx(16 / 1.89)
    assert posqp.solve(posqp.Problem(system, np.eye(n)[1, order], 3)).status == "infeasible"


@pytest.mark.parametrize("seed", range(4))
def test_mixed_rows_keep_twin_states_equal(seed):
    """No entry is zero here. Both states follow x[k+1] = x/2 + 0.3 u."""
    system = mixed(dense(np.random.default_rng(seed), 2), np.eye(2), [[0.3, 0.2], [0.2, 0.3]], [0.3, 0.3])
    assert posqp.solve(posqp.Problem(system, [1, 1], 3)).energy == pytest.approx(16 / 1.89)


def test_a_weak_coupling_in_computed_data_is_not_noise():
    """x2[2] = π 1e-20 u[0], and x1[2] = u[1]."""
    system = posqp.DescriptorSystem(
        np.diag([1, 1, 0]), [[0, 0, 0], [np.pi * 1e-20, 0, 0], [0, 0, 1]], [1, 0, 0]
    )
    assert system.decompose().exact
    assert posqp.solve(posqp.Problem(system, [2, np.pi * 1e-20, 0], 2)).energy == pytest.approx(5)


def leontief(n, gain=None):
    """x = L x + K (x' − x) + u, where a third of the sectors make capital goods.

    `gain` is the least singular value of the other sectors' equations on the kernel of K.
    """
    random = np.random.default_rng(n)
    L = random.uniform(0, 1 / n, (n, n))
    K = np.round(random.uniform(0, 6 / n, (n, n)), 3) * (np.arange(n) % 3 == 0)[:, None]
    if gain:
        others, kernel = np.arange(n) % 3 > 0, null_space(K)
        left, values, right = np.linalg.svd((np.eye(n) - L)[others] @ kernel)
        L[others] += (values[-1] - gain) * np.outer(left[:, -1], kernel @ right[-1])
    return posqp.DescriptorSystem(K, np.eye(n) - L + K, -np.eye(n)), np.linalg.solve(
        np.eye(n) - L, np.ones(n)
    )


@pytest.mark.parametrize(("n", "gain"), [(12, None), (36, None), (36, 1e-4)])
def test_a_dynamic_leontief_model_splits_and_solves(n, gain):
    system, x0 = leontief(n, gain)
    if gain:  # so near to index 2 that doubles alone would refuse it
        assert system.decompose().index == 1 and system.decompose().residual > 1e-9
    else:
        assert assert_decomposes(system, n // 3, 1).residual < 1e-11
    found = posqp.solve(posqp.Problem(system, 1.1 * x0, 5, x0=x0))
    # The second method keeps the states as unknowns, so it neither splits the pencil nor takes its powers.
    x, u = cvxpy.Variable((7, n)), cvxpy.Variable((6, n), nonneg=True)
    rows = [x[1:] @ system.E.T == x[:-1] @ system.A.T - u, x[0] == x0, x[5] == 1.1 * x0]
    least = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(u)), rows).solve("CLARABEL")
    assert found.energy == pytest.approx(least, rel=1e-6)


def test_the_states_arrive_where_doubles_would_lose_them():
    system, x0 = leontief(36)
    problem = posqp.Problem(system, 1.1 * x0, 8, x0=x0)
    found, near = posqp.solve(problem), posqp.nearest(problem)
    assert np.linalg.norm(near.x[-1] - 1.1 * x0) == pytest.approx(near.distance, abs=1e-5)
    assert found.status == "optimal" and posqp.verify(found).ok
    assert np.abs(found.x[-1] - 1.1 * x0).max() <= 1e-6 * 1.1 * x0.max()
    assert np.abs(system.simulate(found.u, x0).x[-1] - 1.1 * x0).max() <= 1e-6 * 1.1 * x0.max()


def test_balls_split_only_data_that_have_the_ranks_exactly():
    system, _ = leontief(36)
    assert dynamics_of(system).form.enclosable
    assert not dynamics_of(
        mixed(dense(np.random.default_rng(0), 36), system.E, system.A, system.B)
    ).form.enclosable
