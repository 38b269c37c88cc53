import math

import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy.linalg import expm

import posqp
from posqp import ContinuousSystem, InputError
from posqp.formulation.formulate import formulate

SHARED = np.array([[-2.0, 1], [1, -3]])
HARD = {
    "stiff": [[-1e6, 1], [1, -1]],
    "growing": [[3, 1], [1, -1]],
    "oscillating": [[0, 1], [-400, -0.1]],
}


def matrix_mittag_leffler(A, alpha, beta):
    values, vectors = np.linalg.eig(A)
    return (vectors * mittag_leffler(values.astype(complex), alpha, beta) @ np.linalg.inv(vectors)).real


def close(found, expected, tolerance=1e-9):
    return np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


@pytest.mark.parametrize("alpha", [0.3, 0.8, 0.98])
@pytest.mark.parametrize("name", HARD)
def test_matrix_functions_match_mittag_leffler(name, alpha):
    A, t = np.array(HARD[name], float), 2.0
    system = ContinuousSystem(A, [1, 0], alpha)
    assert close(system.transition(t), matrix_mittag_leffler(A * t**alpha, alpha, 1))
    assert close(system.kernel(t), t ** (alpha - 1) * matrix_mittag_leffler(A * t**alpha, alpha, alpha))


@pytest.mark.parametrize("name", HARD)
def test_order_one_is_the_exponential(name):
    A, times = np.array(HARD[name], float), [0, 1e-7, 0.3, 2]
    for t, found in zip(times, ContinuousSystem(A, [1, 0]).transition(times), strict=True):
        assert close(found, expm(A * t))


def test_defective_matrix_gives_the_derivative_of_the_scalar_function():
    alpha, z = 0.7, -3.0
    found = ContinuousSystem([[z, 1], [0, z]], [0, 1], alpha).transition(1)
    assert found[0, 1] == pytest.approx(mittag_leffler(z, alpha, alpha).real / alpha, rel=1e-10)
    assert found[1, 0] == 0


@pytest.mark.parametrize("A", [SHARED / 2, np.array([[0, 2.0], [-2, -0.2]]), np.array([[1.5, 1], [1, 0]])])
def test_two_orders_match_the_papers_double_series(A):
    (alpha, beta), t = (0.6, 0.9), 1.3
    first, second = A * [[1], [0]], A * [[0], [1]]
    T, transition, kernel = {}, np.zeros((2, 2)), np.zeros((2, 2))
    for k, j in np.ndindex(90, 50):
        zero = np.zeros((2, 2))
        T[k, j] = first @ T.get((k - 1, j), zero) + second @ T.get((k, j - 1), zero) if k + j else np.eye(2)
        power = k * alpha + j * beta
        transition += T[k, j] * t**power / math.gamma(power + 1)
        kernel += T[k, j] * [t ** (power + order - 1) / math.gamma(power + order) for order in (alpha, beta)]
    system = ContinuousSystem(A, np.eye(2), [alpha, beta])
    assert close(system.transition(t), transition)
    assert close(system.kernel(t), kernel)


def test_poles_of_several_orders_are_enclosed():
    # A state of order 0.9 is two of order 0.45 in a row, so one order describes the same system.
    single = np.array([[0, 1, 0], [0, 0, 30], [-30, 0, 0]], float)
    expected = matrix_mittag_leffler(single * 0.05**0.45, 0.45, 1)[np.ix_([0, 2], [0, 2])]
    assert close(ContinuousSystem([[0, 30], [-30, 0]], [0, 1], [0.9, 0.45]).transition(0.05), expected)


def test_long_banded_system():
    A = 50 * (np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.eye(40))
    assert close(ContinuousSystem(A, np.ones(40), 0.8).transition(1), matrix_mittag_leffler(A, 0.8, 1))


@pytest.mark.parametrize("alpha", [0.4, 1])
def test_simulation_on_any_grid(alpha):
    system, x0 = ContinuousSystem(SHARED, [1, 0], alpha, C=[1, 1]), np.array([0.3, 0.7])

    def step(t):
        return t**alpha * matrix_mittag_leffler(SHARED * t**alpha, alpha, alpha + 1)[:, 0]

    expected = matrix_mittag_leffler(SHARED * 2**alpha, alpha, 1) @ x0 + 3 * step(2) - 2 * step(1)
    for run in (
        system.simulate([3, 1], x0, tf=2),
        system.simulate(np.repeat([3, 1], 2_500), x0, tf=2),
        system.simulate([3, 1, 1, 1], x0, time_to_go=[2, 1, 1e-3, 1e-40, 0]),
    ):
        assert close(run.x[0], x0) and close(run.x[-1], expected)
        assert run.y[-1, 0] == pytest.approx(expected.sum())


def test_error_radii_hold_the_true_columns():
    problem = posqp.Problem(ContinuousSystem(-2, 1, 0.6), [1], tf=1, intervals=4)
    columns, edges = formulate(problem).columns, np.array([1, 0.75, 0.5, 0.25])
    steps = np.append((1 - mittag_leffler(-2 * edges**0.6 + 0j, 0.6, 1).real) / 2, 0)
    assert np.all(np.abs(columns.mid[:, 0] + np.diff(steps)) <= columns.error()[:, 0] + 2e-15)
    assert columns.error().max() < 1e-12


def test_the_papers_conditions():
    def holds(A, alpha):
        problem = posqp.Problem(ContinuousSystem(A, np.eye(2), alpha), [1, 1], tf=1, intervals=4)
        conditions = posqp.compare(problem).conditions
        return [conditions[name].holds for name in ("positive", "metzler", "reachable", "order_above_half")]

    assert holds(-np.eye(2), 0.7) == [True, True, True, True]
    assert holds(SHARED, 0.5) == [True, True, False, False]
    assert holds([[0, 1], [-1, 0]], 1) == [False, False, False, True]


@pytest.mark.parametrize(
    ("call", "key"),
    [
        (lambda s: s.kernel(0), "t"),
        (lambda s: s.transition(-1), "t"),
        (lambda s: s.transition(1e4), "tf"),
        (lambda s: s.simulate([1]), "tf"),
        (lambda s: s.simulate([1], tf=0), "tf"),
        (lambda s: s.simulate([1, 1], time_to_go=[0, 1, 2]), "time_to_go"),
        (lambda s: s.replace(alpha=1.5), "alpha"),
        (lambda s: posqp.solve(posqp.Problem(s, [1], tf=1), exact=True), "exact"),
    ],
)
def test_bad_input_names_its_key(call, key):
    with pytest.raises(InputError, match=f"^{key}: "):
        call(ContinuousSystem(1, 1, 0.5))


def test_theorem_2_3_is_not_credited_with_outputs():
    system = ContinuousSystem([[-2, 1], [1, -2]], [1, 0], C=[0, 1])
    reachable = posqp.compare(posqp.Problem(system, yf=[0.1], tf=1)).conditions["reachable"]
    assert reachable.holds and reachable.source.startswith("not in the circuits paper")


def test_a_statespace_of_a_continuous_system_takes_no_array_of_step_lengths():
    with pytest.raises(posqp.InputError, match="for a continuous system, expected none"):
        posqp.ContinuousSystem(-1, 1).to_statespace(dt=np.array([1, 2]))


@pytest.mark.parametrize("n", [2, 3, 20])
def test_a_brief_last_pulse_keeps_its_digits_one_link_on(n):
    system, width = ContinuousSystem(np.eye(n, k=-1), np.eye(n)[0]), 1e-9
    x = system.simulate([0, 1e18, 0], time_to_go=[1, 2 * width, width, 0]).x
    assert x[-1, :2] == pytest.approx([1e9, 1.5], rel=1e-4)
