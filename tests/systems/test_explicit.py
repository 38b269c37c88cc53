"""Simulation and responses of the standard and fractional kinds, against their definitions."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import second_method

import posqp
from posqp.arithmetic.precise import Field, to_floats
from posqp.core.data import Data
from posqp.core.settings import UNLIMITED
from posqp.formulation.formulate import formulate
from posqp.systems import stepped
from posqp.systems.base import dynamics_of


def random_system(n, alpha, low, seed=0):
    rng = np.random.default_rng(seed)
    A, B = rng.integers(low, 4, (n, n)) / 10 / (1 + n // 4 * 4), rng.integers(0, 9, (n, 2)) / 8
    return posqp.DiscreteSystem(A, B) if alpha is None else posqp.FractionalSystem(A, B, alpha), rng


@pytest.mark.parametrize("steps", [5, 100])
@pytest.mark.parametrize("alpha", [None, 0.5, [0.25, 1, 0.75]])
def test_simulation(steps, alpha):
    system, rng = random_system(3, alpha, low=-4)
    u, x0 = rng.integers(0, 5, (steps, 2)), [1, 0, 2]
    expected = second_method.states(system.A, system.B, u, x0, alpha).astype(float)
    assert system.simulate(u, x0).x == pytest.approx(expected, rel=1e-11, abs=1e-12 * abs(expected).max())


@pytest.mark.parametrize("low", [0, -4])
@pytest.mark.parametrize(("n", "alpha"), [(3, None), (3, 0.5), (17, 0.5)])
def test_error_bounds_enclose_the_exact_response(n, alpha, low):
    system, _ = random_system(n, alpha, low)
    steps = 70
    columns = formulate(posqp.Problem(system, np.ones(n), steps)).columns
    pulse = np.zeros((steps, 2), int)
    pulse[0, 0] = 1
    exact = second_method.states(system.A, system.B, pulse, alpha=alpha)[:0:-1].astype(float)
    assert np.all(abs(columns.mid[::2] - exact) <= columns.error()[::2])
    assert columns.error().max() < 1e-8 * abs(exact).max()


@pytest.mark.parametrize("alpha", [0.05, 0.5, 0.999])
def test_long_memory_keeps_each_entrys_accuracy(alpha):
    """With A = 0 the response is the binomial series of (1 − z)^−α."""
    response = posqp.FractionalSystem([[0]], [[1]], alpha).reachability_matrix(20_001)[0]
    for k in (70, 999, 20_000):
        assert response[k] == pytest.approx(float(abs(mpmath.binomial(-alpha, k))), rel=1e-11)


def test_a_sparse_network_gives_the_same_response():
    rng = np.random.default_rng(0)
    A, B = rng.random((150, 150)) * (rng.random((150, 150)) < 0.02), np.eye(150)[:, :60]
    assert posqp.DiscreteSystem(A, B).reachability_matrix(3) == pytest.approx(
        np.hstack([B, A @ B, A @ A @ B])
    )


def test_outputs_and_impulse_response():
    system = posqp.DiscreteSystem([[0, 3], [2, 0]], [0, 1], C=[1, 1], D=5)
    assert system.impulse_response(3).ravel().tolist() == [5, 1, 3, 6]
    assert system.simulate([1, 0, 0]).y.ravel().tolist() == [5, 1, 3, 6]


def test_positivity_names_the_entry():
    assert posqp.FractionalSystem([[-0.3]], [[1]], 0.3).positivity()
    condition = posqp.FractionalSystem([[0, 0], [0, -0.4]], [1, 1], 0.3).positivity()
    assert condition.holds is False
    assert "(A + αI)[2, 2] = -0.1" in condition.detail


@pytest.mark.parametrize("steps", [13, 14, 51, 64])
def test_simulation_in_pairs_takes_odd_and_even_lengths(steps):
    system, rng = random_system(2, None, low=-4)
    u = rng.integers(0, 5, (steps, 2))
    expected = second_method.states(system.A, system.B, u, [1, 2]).astype(float)
    assert system.simulate(u, [1, 2]).x == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize("low", [0, -4])
@pytest.mark.parametrize("keys", [{}, {"alpha": np.linspace(0.3, 1, 60).round(2)}, {"A_delayed": 2}])
def test_few_outputs_give_the_rows_that_all_states_give(keys, low):
    rng = np.random.default_rng(0)
    A, A2, B, C = (rng.integers(low, 4, shape) / 100 for shape in [(60, 60), (60, 60), (60, 40), (2, 60)])
    keys = {"A_delayed": {2: A2}} if "A_delayed" in keys else keys
    system = (posqp.FractionalSystem if "alpha" in keys else posqp.DiscreteSystem)(A, B, C=C, **keys)
    assert dynamics_of(system).has_few_outputs(5)
    outputs, states = (
        formulate(posqp.Problem(system, steps=5, **goal)) for goal in ({"yf": [1, 1]}, {"xf": np.ones(60)})
    )
    fractions = Field(None, UNLIMITED)
    exact = fractions.apply(fractions.lift(Data(C)), states.precise(fractions)[0])
    assert np.array_equal(outputs.precise(fractions)[0], exact)
    assert np.all(abs(outputs.columns.mid - to_floats(exact)) <= outputs.columns.error())


def test_a_long_simulation_whose_powers_cancel():
    # Four poles at 0.99, whose response to an impulse is binomial(k + 3, 3)·0.99^k.
    system = posqp.DiscreteSystem([[3.96, -5.8806, 3.881196, -0.96059601], *np.eye(4)[:3]], np.eye(4)[0])
    end = sum(math.comb(k + 3, 3) * 0.99**k for k in range(1000))
    assert system.simulate(np.ones((1000, 1))).x[-1, 0] == pytest.approx(end, rel=1e-6)


def test_a_simulation_that_balances_an_unstable_state(monkeypatch):
    # x = 1/3 is the equilibrium of x' = 2.5·x − 0.5. In doubles its rounding grows by 2.5 a step.
    system, u = posqp.DiscreteSystem(2.5, 1), [-0.5] * 60
    assert system.simulate(u, [Fraction(1, 3)]).x.ravel().tolist() == [1 / 3] * 61
    monkeypatch.setattr(stepped, "_SIMULATION_SECONDS", 0)
    with pytest.warns(UserWarning, match="blurred by rounding"):
        assert len(system.simulate(u, [Fraction(1, 3)]).x) == 61


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("E", [None, np.diag([1, 1, 1, 0])])
def test_states_that_cancel_to_zero_have_lost_nothing(E, monkeypatch):
    monkeypatch.setattr(stepped, "_SIMULATION_SECONDS", 0)
    A, B = [[0.3, 0.1, 0, 0], [0.2, 0.2, 0, 0], [1, -1, 0.5, 0], [0, 0, 1, -0.5]], [1, 1, 0, 0]
    system = posqp.DiscreteSystem(A, B) if E is None else posqp.DescriptorSystem(E, A, B)
    assert system.simulate(np.ones(3000)).x[-1] == pytest.approx([5 / 3, 5 / 3, 0, 0], abs=1e-12)


def test_a_chain_of_gains_does_not_magnify_a_state_that_cancels():
    A = 100 * np.eye(11, k=-1)
    A[:3, :2] = [[0.3, 0.1], [0.2, 0.2], [1, -1]]  # x1 = x2 throughout
    assert np.abs(posqp.DiscreteSystem(A, [1, 1] + [0] * 9).simulate(np.ones(40)).x[:, 2:]).max() < 1e-11
