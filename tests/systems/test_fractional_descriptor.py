"""E Δ^α x[k+1] = A x[k] + B u[k], against the equation itself and planted forms."""

import json
from fractions import Fraction

import numpy as np
import pytest
import scipy.linalg
import second_method
from second_method import fractions

import posqp
from posqp.formulation.formulate import formulate
from posqp.systems.base import dynamics_of


class Planted:
    """One slow state and one nilpotent block, mixed by matrices of whole numbers."""

    def __init__(self, seed, index, alpha, m=1):
        self.rng = rng = np.random.default_rng(seed)
        n, self.index, self.alpha = index + 1, index, alpha
        self.a, self.gain = rng.integers(-2, 3) / 4, rng.integers(1, 4, (n, m)) * rng.choice([-1, 1], (n, 1))
        left, self.inverse = (np.eye(n, dtype=int) + np.tril(rng.integers(-1, 2, (n, n)), -1) for _ in "12")
        self.P2 = np.linalg.inv(self.inverse).round().astype(int)
        self.E = left.T @ scipy.linalg.block_diag(1, np.eye(index, k=1, dtype=int)) @ self.inverse
        self.A, self.B = left.T @ np.diag([self.a] + [1] * index) @ self.inverse, left.T @ self.gain
        self.system = posqp.DescriptorSystem(self.E, self.A, self.B, alpha=alpha)

    def states(self, u):
        u, steps = fractions(u), len(u) - self.index
        slow = second_method.states([[self.a]], self.gain[:1], u[:steps], alpha=self.alpha)
        fast = 0
        for power in range(self.index):
            fast = fast - u[: steps + 1] @ self.gain[1:].T @ np.eye(self.index, k=-power, dtype=int)
            u = second_method.difference(u, self.alpha)
        return np.hstack([slow, fast]) @ self.P2.T


@pytest.mark.parametrize("alpha", [0.3, 0.5, 1])
@pytest.mark.parametrize("index", [1, 2, 3, 4, 5])
def test_simulation_and_every_row_obey_the_equation(index, alpha):
    planted, steps = Planted(index, index, alpha, m=2), 6
    u = planted.rng.integers(0, 5, (steps + index, 2))
    x, n = planted.states(u), index + 1
    right = x[:-1] @ fractions(planted.A).T + u[:steps] @ planted.B.T
    assert np.array_equal(second_method.difference(x, alpha) @ planted.E.T, right)
    assert planted.system.simulate(u, x[0]).x == pytest.approx(x.astype(float), abs=1e-11)
    transfer = formulate(posqp.Problem(planted.system, np.zeros(n), steps, x_max=1))
    rows = np.concatenate([x[-1], x[0, list(dynamics_of(planted.system).algebraic)], x[1:].ravel()])
    assert u.ravel() @ transfer.columns.mid == pytest.approx(rows.astype(float), abs=1e-11)
    pulse = planted.states(np.eye(1, u.size, dtype=int).reshape(u.shape))
    assert planted.system.impulse_response(steps)[..., 0] == pytest.approx(pulse.astype(float), abs=1e-11)


@pytest.mark.parametrize("start", ["full", "slow"])
@pytest.mark.parametrize("index", [1, 2, 3, 4])
def test_the_optimum_is_that_of_brute_force(index, start):
    planted, count = Planted(7 * index, index, 0.5), 7
    u = planted.rng.integers(1, 4, (count, 1))
    x = planted.states(u)
    each = np.array([planted.states(unit[:, None]) for unit in np.eye(count, dtype=int)])
    times = [-1, 0] if start == "full" else [-1]
    energy = second_method.least_energy(each[:, times].reshape(count, -1).T, x[times].ravel())
    problem = posqp.Problem(planted.system, x[-1], count - index, x0=x[0], start=start)
    exact = posqp.solve(problem, exact=True)
    assert exact.energy_exact == energy
    report = posqp.compare(problem)
    assert report.qp.energy == pytest.approx(float(energy)) and report.predicted is False
    assert report.qp.x == pytest.approx(planted.states(report.qp.u).astype(float), abs=1e-9)
    assert all(condition.source.startswith("not in") for condition in report.conditions.values())
    assert posqp.verify(json.loads(json.dumps(report.to_dict()))).ok and posqp.verify(exact).ok


@pytest.mark.parametrize("seed", range(8))
def test_order_one_is_the_descriptor_kind_and_identity_is_the_fractional_kind(seed):
    planted = Planted(seed, 1 + seed % 3, 1, m=2)
    E, A, B = planted.E, planted.A, planted.B
    target = planted.states(planted.rng.integers(-1, 4, (3 + planted.index, 2)))[-1]
    for pair in (
        (planted.system, posqp.DescriptorSystem(E, A + E, B)),
        (posqp.DescriptorSystem(np.eye(len(A)), A, B, alpha=0.4), posqp.FractionalSystem(A, B, 0.4)),
    ):
        one, other = (posqp.compare(posqp.Problem(system, target, 3, U=3), exact=True) for system in pair)
        assert (one.verdict, one.qp.reason) == (other.verdict, other.qp.reason)
        assert one.qp.energy_exact == other.qp.energy_exact
        assert one.closed_form.energy_exact == other.closed_form.energy_exact
        assert pair[0].positivity().holds is pair[1].positivity().holds


@pytest.mark.parametrize("size", [0, 40])
def test_pencils_that_are_not_split_in_fractions(size):
    """Computed data of four states are split in doubles, and 44 states with exact ranks in balls."""
    planted, rng = Planted(3, 3, 0.6, m=2), np.random.default_rng(0)
    E, A = (
        scipy.linalg.block_diag(M, np.eye(size) + rng.random((size, size)) / 90)
        for M in (planted.E, planted.A)
    )
    mixing = np.eye(4 + size) if size else np.eye(4) + rng.random((4, 4)) / 4
    B = np.vstack([planted.B, np.zeros((size, 2))])
    system = posqp.DescriptorSystem(mixing @ E, mixing @ A, mixing @ B, alpha=0.6, C=np.eye(4, 4 + size))
    assert not system.decompose().exact
    target = planted.states(rng.integers(1, 4, (8, 2)))[-1]
    expected = posqp.solve(posqp.Problem(planted.system, target, 5, start="slow"), exact=True).energy
    assert posqp.solve(posqp.Problem(system, yf=target, steps=5, start="slow")).energy == pytest.approx(
        expected
    )


def test_positivity():
    def system(A, B, alpha, E=((1, 0), (0, 0))):
        return posqp.DescriptorSystem(E, A, B, alpha=alpha).positivity()

    assert system([[-0.5, 0], [1, -1]], [1, 1], 0.5).holds is True
    assert "(A1 + αI)[1, 1] = -0.1" in system([[-0.6, 0], [1, -1]], [1, 1], 0.5).detail
    # x1[k] = u[k] + Δ^α u[k+1], whose memory is negative below order 1.
    chain = {"A": np.eye(2), "B": [-1, -1], "E": [[0, 1], [0, 0]]}
    assert system(**chain, alpha=1).holds is True
    assert "x1[k + 1] = -0.125" in system(**chain, alpha=0.5).detail


@pytest.mark.parametrize("seed", range(20))
def test_positivity_never_contradicts_simulation(seed):
    rng, index = np.random.default_rng(seed), 1 + seed % 2
    E = scipy.linalg.block_diag(1, np.eye(index, k=1))
    A = np.diag([rng.choice([-0.75, -0.5, 0.25]), *[1] * index])
    B = rng.choice([0, 1, 1, 1, -1], index + 1) * [1, *[-1] * index]
    system = posqp.DescriptorSystem(E, A, B, alpha=0.5)
    lowest = min(system.simulate(np.eye(12)[3]).x.min(), system.transition(1).min())
    assert system.positivity().holds is bool(lowest >= 0)


@pytest.mark.parametrize("start", ["full", "slow"])
@pytest.mark.parametrize("index", [1, 2, 3])
def test_horizons_agree_with_a_scan(index, start):
    planted = Planted(index + 20, index, 0.5)
    u = np.r_[[0] * index, planted.rng.integers(1, 4, 5)][:, None]
    problem = posqp.Problem(planted.system, planted.states(u)[-1], U=Fraction(7, 2), start=start)
    first = next(q for q in range(1, 7) if posqp.solve(problem.replace(steps=q)).status == "optimal")
    assert posqp.shortest_horizon(problem, max_steps=8).steps == first


def test_never_is_proved_at_index_one():
    """The slow state settles at u, so it stays below 1."""
    system = posqp.DescriptorSystem([[1, 0], [0, 0]], [[-0.5, 0], [1, -1]], [0.5, 0], alpha=0.5)
    never = posqp.shortest_horizon(posqp.Problem(system, [2, 2], U=1))
    assert never.status == "never" and posqp.verify(never).ok


def test_bad_input_is_named():
    with pytest.raises(posqp.InputError, match="several orders"):
        posqp.DescriptorSystem(np.eye(2), np.eye(2), [1, 1], alpha=[0.5, 0.6])
    with pytest.raises(posqp.InputError, match="singular pencil"):
        posqp.DescriptorSystem(np.diag([1, 0]), np.diag([1, 0]), [1, 1], alpha=0.5)
