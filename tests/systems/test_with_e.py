"""E D^α x = A x + B u, against the system with E multiplied out, planted forms and circuits done by hand."""

import json
import math

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
import second_method

import posqp
from posqp.arithmetic.precise import Field, to_floats
from posqp.core.data import Data
from posqp.core.settings import UNLIMITED
from posqp.files.problems import from_dict
from posqp.formulation.formulate import formulate
from posqp.systems.pencil.quotient import quotient

A1, B1 = np.array([[-1, 0.5], [0.25, -2]]), np.array([[1, 0], [0.5, 1]])


def hidden(alpha=1, direct=(1, 0.5), computed=False, **outputs):
    """x3 = x1 + 2·x2 + direct·u, with the equations mixed."""
    L = np.array([[2, 0, 1], [1, 1, 0], [0, 3, 1]]) + computed * np.random.default_rng(1).random((3, 3)) / 3
    A = np.block([[A1, np.zeros((2, 1))], [np.array([[1, 2, -1]])]])
    return posqp.ContinuousSystem(
        L @ A, L @ np.vstack([B1, direct]), alpha, E=L @ np.diag([1, 1, 0]), **outputs
    )


def rod(n):
    """The mass and the stiffness matrix of linear finite elements."""
    neighbours = np.eye(n, k=1) + np.eye(n, k=-1)
    return (4 * np.eye(n) + neighbours) / (6 * n + 6), (neighbours - 2 * np.eye(n)) * (n + 1)


def rechecks(result):
    return posqp.verify(json.loads(json.dumps(result.to_dict()))).ok


@pytest.mark.parametrize("intervals", [None, 6])
@pytest.mark.parametrize("alpha", [1, 0.8, [0.7, 1]])
@pytest.mark.parametrize("E", [np.eye(2), np.array([[2, 1], [-1, 4]]), np.array([[1e-12, 2e-12], [0, 1e9]])])
def test_an_invertible_e_gives_the_answers_without_it(E, alpha, intervals):
    systems = posqp.ContinuousSystem(E @ A1, E @ B1, alpha, E=E), posqp.ContinuousSystem(A1, B1, alpha)
    keys = {"xf": [0.7, 0.4], "x0": [0.2, 0], "tf": 1, "U": 1.2, "intervals": intervals}
    one, other = (posqp.compare(posqp.Problem(system, **keys)) for system in systems)
    assert one.verdict == other.verdict != "undecided"
    assert one.qp.energy == pytest.approx(other.qp.energy, rel=1e-4 if intervals is None else 1e-9)
    assert one.closed_form.energy == pytest.approx(other.closed_form.energy)
    assert {k: c.holds for k, c in one.conditions.items()} == {
        k: c.holds for k, c in other.conditions.items()
    }
    assert all(condition.source.startswith("not in") for condition in one.conditions.values())
    assert one.predicted is False and rechecks(one)


@pytest.mark.parametrize("spread", [0, 20])
def test_a_quotient_is_right_to_the_last_digit(spread):
    """With a condition near 1e5, plain doubles would lose five digits, as would reading 0.1 as its double."""
    rng, field = np.random.default_rng(0), Field(None, UNLIMITED)
    E = rng.integers(-9, 10, (8, 8)) / 10
    E[-1] = np.round(E[0] + E[1] + 1e-4 * rng.integers(1, 9, 8), 5)
    rows, columns = 10.0 ** rng.integers(-spread, spread + 1, (2, 8))
    E, M = Data(rows[:, None] * E * columns), Data(rows[:, None] * rng.integers(-9, 10, (8, 3)) / 10)
    truth = to_floats(field.solve(field.lift(E), field.lift(M))) * columns[:, None]
    assert abs(quotient(E, M).value * columns[:, None] - truth).max() < 4e-16 * abs(truth).max()


@pytest.mark.parametrize("alpha", [1, 0.9])
def test_a_large_sparse_mass_matrix(alpha):
    (M, K), B, C = rod(45), np.eye(45)[:, [5, 30]], np.eye(45)[[10, 25]]
    given = posqp.ContinuousSystem(K, B, alpha, E=scipy.sparse.csr_array(M), C=C)
    multiplied = posqp.ContinuousSystem(np.linalg.solve(M, K), np.linalg.solve(M, B), alpha, C=C)
    keys = {"yf": multiplied.simulate([[1, 0], [0.2, 1]], tf=0.1).y[-1], "tf": 0.1, "intervals": 8, "U": 1}
    one, other = (posqp.solve(posqp.Problem(system, **keys)) for system in (given, multiplied))
    assert one.energy == pytest.approx(other.energy) and one.status == "optimal"
    assert given.positivity().holds is False  # a consistent mass matrix undershoots


@pytest.mark.parametrize("computed", [False, True])
@pytest.mark.parametrize("alpha", [1, 0.6])
def test_algebraic_states_follow_the_input(alpha, computed):
    system, slow = hidden(alpha, computed=computed), posqp.ContinuousSystem(A1, B1, alpha)
    u = np.random.default_rng(0).integers(0, 4, (4, 2))
    z = slow.simulate(u, [1, 2], tf=1).x
    x = np.column_stack([z, z @ [1, 2] + np.r_[0, u @ [1, 0.5]]])
    assert system.simulate(u, [1, 2, 7], tf=1).x == pytest.approx(x)
    transfer = formulate(posqp.Problem(system, np.zeros(3), x0=[1, 2, 5], tf=1, intervals=4, x_max=0))
    rows = np.r_[x[-1], x[1:].ravel()]
    assert u.ravel() @ transfer.columns.mid - transfer.rhs.mid == pytest.approx(rows)
    if not computed:
        with (field := Field(192, UNLIMITED)).active():
            columns, rhs = map(to_floats, transfer.series(field))
        assert u.ravel() @ columns - rhs == pytest.approx(rows)
    assert system.positivity().holds is True


@pytest.mark.parametrize("computed", [False, True])
def test_a_target_on_an_algebraic_state_with_held_inputs(computed):
    held = scipy.linalg.expm(np.block([[A1, B1], [np.zeros((2, 4))]]) / 3)
    R = np.hstack([np.linalg.matrix_power(held[:2, :2], k) @ held[:2, 2:] for k in (2, 1, 0)])
    R = np.vstack([R, [1, 2] @ R + [0, 0, 0, 0, 1, 0.5]])
    target = R @ [1, 0, 0.5, 1, 0, 0.2]
    energy = second_method.least_energy(second_method.fractions(R), second_method.fractions(target)) / 3
    report = posqp.compare(posqp.Problem(hidden(computed=computed), target, tf=1, intervals=3))
    assert report.qp.energy == pytest.approx(float(energy)) and report.qp.x[-1] == pytest.approx(target)
    assert rechecks(report)


@pytest.mark.parametrize("computed", [False, True])
def test_free_inputs_steer_the_states_that_do_not_follow_them(computed):
    keys = {"tf": 1, "U": 2}
    expected = posqp.solve(posqp.Problem(posqp.ContinuousSystem(A1, B1), [0.5, 0.3], **keys)).energy
    outputs = posqp.Problem(hidden(computed=computed, C=np.eye(2, 3)), yf=[0.5, 0.3], **keys)
    whole = posqp.Problem(hidden(direct=(0, 0), computed=computed), [0.5, 0.3, 1.1], **keys)
    for problem in outputs, whole:
        found = posqp.solve(problem)
        assert found.energy == pytest.approx(expected, rel=2e-4) and rechecks(found)
    assert posqp.solve(whole.replace(xf=[0.5, 0.3, 1.2])).reason == "outside_range"
    with pytest.raises(posqp.InputError, match=r"x3, which follows u1 .* no least energy"):
        posqp.solve(outputs.replace(xf=[0.5, 0.3, 2]))
    with pytest.raises(posqp.InputError, match="x_max: found a limit on x3"):
        posqp.compare(outputs.replace(x_max=5))


def test_the_least_time_of_a_capacitor_behind_a_resistor():
    """2 v′ = i and 0 = u − v − 3 i, so v = 1 − exp(−t/6) at most."""
    system = posqp.ContinuousSystem([[0, 1], [-1, -3]], [0, 1], E=[[2, 0], [0, 0]], C=[1, 0])
    assert posqp.shortest_horizon(posqp.Problem(system, yf=0.5, U=1)).tf == pytest.approx(
        6 * math.log(2), 1e-3
    )
    assert posqp.shortest_horizon(posqp.Problem(hidden(direct=(0, 0)), [9, 1, 11], U=1)).status == "never"
    assert system.transition(6) @ [1, 0] == pytest.approx(np.array([1, -1 / 3]) / math.e)
    assert system.kernel(6) @ system.B[:, 0] == pytest.approx(np.array([1, -1 / 3]) / 6 / math.e)


def test_a_system_without_dynamics():
    system = posqp.ContinuousSystem(-1, 2, E=0)
    assert posqp.solve(posqp.Problem(system, 3, tf=1, intervals=4)).energy == pytest.approx(1.5**2 / 4)


def test_each_algebraic_state_takes_the_order_of_what_sets_it():
    A, E = [[-1, 0, 0], [1, -2, 0], [0, 3, -1]], np.diag([1, 1, 0])
    x = posqp.ContinuousSystem(A, [1, 0, 0], [0.6, 0.9, 1], E=E).simulate([1, 2], tf=1).x
    z = posqp.ContinuousSystem([[-1, 0], [1, -2]], [1, 0], [0.6, 0.9]).simulate([1, 2], tf=1).x
    assert x == pytest.approx(np.column_stack([z, 3 * z[:, 1]]))
    with pytest.raises(posqp.InputError, match="mix states of several orders"):
        posqp.ContinuousSystem([*A[:2], [1, 3, -1]], [1, 0, 0], [0.6, 0.9, 1], E=E)


@pytest.mark.parametrize("seed", range(30))
def test_positivity_is_that_of_simulation(seed):
    rng = np.random.default_rng(seed)
    entries = rng.choice([0, 1, 1, 1, 1, 1, -1], (3, 4)) / 2
    A, B = np.column_stack([entries[:, :2] - 2 * np.eye(3, 2), [0, 0, -1]]), entries[:, 3]
    L = np.array([[1, 0, 2], [1, 1, 0], [0, 1, 1]])
    system = posqp.ContinuousSystem(L @ A, L @ B, E=L @ np.diag([1, 1, 0]))
    starts = [np.r_[z, A[2, :2] @ z] for z in rng.integers(0, 2, (20, 2))]
    runs = [system.simulate([0], x0, tf=0.01).x for x0 in starts if x0.min() >= 0]
    lowest = min(x.min() for x in [*runs, system.simulate([1, 0], tf=0.01).x])
    holds = system.positivity().holds
    assert holds is bool(lowest > -1e-12) or (holds is None and A[2, :2].min() < 0)


def test_a_higher_index_is_refused_only_where_the_input_is_differentiated():
    E, A = scipy.linalg.block_diag(1, np.eye(2, k=1)), np.diag([-1, 1, 1])
    calm = posqp.Problem(posqp.ContinuousSystem(A, [1, 0, 0], E=E), [1, 0, 0], tf=1)
    assert posqp.solve(calm).energy == pytest.approx(2 / (1 - math.exp(-2)), rel=1e-4)
    with pytest.raises(posqp.InputError, match="index 2 in which x2 follows a derivative of u1"):
        posqp.solve(calm.replace(B=[1, 0, 1], intervals=4))
    assert calm.replace(B=[1, 0, 1]).system.positivity().holds is False


def test_bad_input_is_named():
    with pytest.raises(posqp.InputError, match="beside A, B or E"):
        from_dict({"kind": "continuous", "circuit": ["V1 1 0", "R1 1 2 1", "C1 2 0 1"], "E": 2, "xf": 1})
    with pytest.raises(posqp.InputError, match="E: found a 3 by 3 matrix"):
        posqp.ContinuousSystem(A1, B1, E=np.eye(3))
    with pytest.raises(posqp.InputError, match="singular pencil"):
        posqp.ContinuousSystem([[1, 1], [1, 1]], B1, E=[[2, 2], [2, 2]])
    with pytest.raises(posqp.InputError, match=r"x0: found 4 for x3, expected 3,"):
        posqp.Problem(hidden(direct=(0, 0)), [1, 1, 3], x0=[1, 1, 4], tf=1)


def test_files_hold_the_system_as_it_was_given(tmp_path):
    M, K = rod(5)
    scipy.io.savemat(tmp_path / "rod.mat", {"E": scipy.sparse.csc_array(M), "A": K, "B": np.ones((5, 1))})
    problem = posqp.load(tmp_path / "rod.mat", kind="continuous", xf=np.ones(5), tf=1)
    assert np.array_equal(problem.system.E, M) and problem.to_dict()["A"] == K.tolist()
    posqp.save(problem, tmp_path / "rod.toml")
    assert posqp.load(tmp_path / "rod.toml") == problem == problem.replace(alpha=1)
    assert problem.replace(E=None).system.E is None
    assert pytest.approx(np.linalg.solve(M, K)) == problem.system.to_statespace().A


def test_a_pencil_that_is_too_close_to_call_loads_but_is_not_solved():
    problem = posqp.Problem(
        posqp.ContinuousSystem(A1, B1, E=[[1, 1], [1, 1 + math.pi * 1e-10]]), [1, 1], tf=1
    )
    assert problem.system.positivity().holds is None
    for call in posqp.solve, posqp.compare, posqp.nearest, posqp.closed_form:
        with pytest.raises(posqp.InputError, match="too close to call"):
            call(problem)
