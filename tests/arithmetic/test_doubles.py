"""Balls against fractions, with exponents drawn from the whole range of doubles."""

from fractions import Fraction

import numpy as np
import pytest
import second_method

from posqp import DescriptorSystem, DiscreteSystem, FractionalSystem
from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.arithmetic.precise import Field
from posqp.core.data import Data
from posqp.core.settings import Deadline
from posqp.systems.base import dynamics_of

SEEDS = range(60)


def drawn(rng, *shape, signed=None):
    """Some draws are of one size and some of all sizes; some cannot cancel, and some have zeros."""
    centre, spread = rng.choice([0, rng.integers(-300, 300)]), rng.choice([1, 30, 300])
    exponents = np.clip(centre + rng.integers(-spread, spread + 1, shape), -299, 298)
    values = rng.uniform(1, 10, shape) * 10.0**exponents * (rng.random(shape) < rng.choice([0.5, 1]))
    return Data(
        values * rng.choice([-1, 1], shape) if (rng.random() < 0.5 if signed is None else signed) else values
    )


def assert_encloses(ball, truth, arithmetic=DOUBLES):
    low, high = arithmetic.bounds(ball)
    assert low.shape == truth.shape
    assert all(
        a <= x <= b for a, x, b in zip(low.ravel().tolist(), truth.flat, high.ravel().tolist(), strict=True)
    )


@pytest.fixture(autouse=True)
def overflow_is_expected():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("seed", SEEDS)
def test_chains_of_operations_enclose_the_truth(seed):
    rng = np.random.default_rng(seed)
    start = drawn(rng, 2, 3)
    ball, truth = DOUBLES.lift(start), start.fractions()
    for _ in range(6):
        M, other = drawn(rng, 3, 3), drawn(rng, 2, 3)
        (A, exact_A), (b, exact_b) = ((DOUBLES.lift(data), data.fractions()) for data in (M, other))
        ball, truth = [
            (ball + b, truth + exact_b),
            (ball - b, truth - exact_b),
            (ball - ball + b, exact_b),
            (ball * b, truth * exact_b),
            (abs(-ball), abs(truth)),
            (DOUBLES.apply(A, ball), truth @ exact_A.T),
            (DOUBLES.apply(A - A * A, ball), truth @ (exact_A - exact_A * exact_A).T),
            (DOUBLES.combine(ball, A), truth @ exact_A),
            (DOUBLES.combine(b, DOUBLES.combine(ball.T, ball)), exact_b @ truth.T @ truth),
            (DOUBLES.array(truth), truth),
        ][rng.integers(10)]
        assert_encloses(ball, truth)
        assert all(
            a >= max(x, 0) for a, x in zip(DOUBLES.excess(ball).mid.ravel().tolist(), truth.flat, strict=True)
        )


@pytest.mark.parametrize("seed", SEEDS)
def test_powers_enclose_the_truth(seed):
    rng = np.random.default_rng(seed)
    A, x0 = drawn(rng, 2, 2, signed=seed % 3 == 0), drawn(rng, 1, 2, signed=False)
    truth = [x0.fractions()]
    for _ in range(11):
        truth.append(truth[-1] @ A.fractions().T)
    assert_encloses(DOUBLES.powers(DOUBLES.lift(A), DOUBLES.lift(x0), 12), np.array(truth))


@pytest.mark.parametrize(("seed", "steps"), [*((seed, 6) for seed in range(30)), (1, 18), (3, 18)])
def test_the_recursion_with_memory_encloses_the_truth(seed, steps):
    rng = np.random.default_rng(seed)
    A, x0, alpha = drawn(rng, 2, 2), drawn(rng, 1, 2), rng.choice([1, 0.5, 1e-200])
    A = A.fractions() - np.eye(2, dtype=int) * Fraction(str(alpha)) * (seed % 2)
    system = FractionalSystem(A.astype(float), [1, 0], alpha)
    truth = second_method.states(system.A, [[1], [0]], np.zeros((steps, 1), int), x0.value[0], alpha)
    assert_encloses(dynamics_of(system).free(DOUBLES, x0, steps), truth[:, None])


@pytest.mark.parametrize(("seed", "steps"), [*((seed, 7) for seed in range(40)), (2, 18), (5, 18)])
def test_the_recursion_with_delays_encloses_the_truth(seed, steps):
    rng = np.random.default_rng(seed)
    A, A2, B, B3, past = (drawn(rng, 2, 2, signed=seed % 2 == 0).value for _ in range(5))
    keys = {"A": A * (seed % 3 > 0), "B": B, "A_delayed": {2: A2}, "B_delayed": {3: B3}}
    dynamics, pulse = dynamics_of(DiscreteSystem(**keys)), np.eye(1, 2 * steps, dtype=int).reshape(-1, 2)
    truth = second_method.delayed_states(keys, pulse)[:0:-1]
    assert_encloses(dynamics.impulses(DOUBLES, steps)[:, 0], truth)
    truth = second_method.delayed_states(keys | {"x_past": past}, 0 * pulse)
    assert_encloses(dynamics.after(Data(past)).free(DOUBLES, Data(np.zeros((1, 2))), steps), truth[:, None])


@pytest.mark.parametrize("alpha", [1e-290, 1e-150, "1/3", 0.5, 0.9, 1 - Fraction(1, 10**280), 1])
@pytest.mark.parametrize("size", [-290, 0, 290])
def test_repeated_differences_enclose_the_truth(alpha, size):
    B = [f"{entry}e{size}" for entry in (3, 0, -7, 1)]
    dynamics, steps = dynamics_of(DescriptorSystem(np.eye(4, k=1), np.eye(4), B, alpha=alpha)), 5
    B = dynamics.data["B"].fractions().T
    for place in range(steps + 4):
        u, truth = second_method.fractions(np.eye(steps + 4, dtype=int)[:, [place]]), 0
        for power in range(4):
            truth = truth - u[steps] * B @ np.eye(4, k=-power, dtype=int)
            u = second_method.difference(u, alpha)
        assert_encloses(dynamics.impulses(DOUBLES, steps)[place], truth)


@pytest.mark.parametrize("bits", [192, None])
@pytest.mark.parametrize("seed", range(10))
def test_higher_precision_comes_back_to_doubles_safely(seed, bits):
    rng, field = np.random.default_rng(seed), Field(bits, Deadline.after(60))
    a, b = drawn(rng, 4, 4), drawn(rng, 4, 4)
    with field.active():
        values = field.lift(a) * field.lift(b) + field.lift(a) - field.lift(a)
        assert_encloses(values, a.fractions() * b.fractions(), field)
        assert_encloses(field.in_doubles(values), a.fractions() * b.fractions())


def test_a_true_zero_stays_one_and_an_underflow_does_not_become_one():
    chain = DOUBLES.lift(Data(np.array([[1e-200, 0], [0, 1e-200]])))
    last = DOUBLES.powers(chain, DOUBLES.lift(Data(np.array([[1.0, 0]]))), 5)[4]
    assert last.mid.tolist() == [[0, 0]]
    assert last.possible().tolist() == [[True, False]]


@pytest.mark.parametrize("ball", [Ball.around(np.array([np.nan])), Ball.around(np.array([np.inf]))])
def test_nothing_is_known_of_an_overflow_or_a_nan(ball):
    for lost in ball, ball * DOUBLES.zeros((1,)), DOUBLES.combine(DOUBLES.zeros((1,)), ball.reshape(1, 1)):
        assert np.ravel(DOUBLES.bounds(lost)).tolist() == [-np.inf, np.inf]
        assert DOUBLES.interval(lost) is None


@pytest.mark.parametrize("entry", [1e-2, 1e-5, 1e-9])
def test_powers_by_squaring_enclose_the_truth_on_either_side_of_underflow(entry):
    A, x0 = Data(np.array([[entry, 0], [entry, 2 * entry]])), Data(np.array([[1.0, 0]]))
    truth = [x0.fractions() @ np.linalg.matrix_power(A.fractions().T, k) for k in range(60)]
    assert_encloses(DOUBLES.powers(DOUBLES.lift(A), DOUBLES.lift(x0), 60), np.array(truth))
