"""Systems with delays, against their definition, brute force and the stacked system."""

import itertools
import json

import numpy as np
import pytest
import second_method

import posqp
from posqp.files.problems import from_dict
from posqp.formulation.formulate import formulate


def drawn(seed, n=2, m=2, low=0, delays=(1, 3)):
    rng = np.random.default_rng(seed)

    def matrix(columns, scale):
        return (rng.integers(low, 4, (n, columns)) * (rng.random((n, columns)) < 0.7) / scale).tolist()

    keys = {"kind": "discrete", "A": matrix(n, 5 * n), "B": matrix(m, 2)}
    keys["A_delayed"] = {j: matrix(n, 5 * n) for j in delays}
    keys["B_delayed"] = {j + 1: matrix(m, 4) for j in delays}
    keys |= {"x0": rng.integers(0, 3, n).tolist(), "x_past": rng.integers(0, 3, (max(delays), n)).tolist()}
    if seed % 2:
        keys |= {"kind": "fractional", "alpha": 0.5}
    return keys, rng


def affine_map(keys, steps):
    m = len(keys["B"][0])
    free = second_method.delayed_states(keys, np.zeros((steps, m), int))[-1]
    units = np.eye(steps * m, dtype=int).reshape(-1, steps, m)
    return np.array([second_method.delayed_states(keys, u)[-1] - free for u in units]).T, free


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(("n", "low", "delays"), [(2, 0, (1, 3)), (2, -3, (31, 40)), (20, -3, (5,))])
def test_simulation_and_rows_follow_the_definition(seed, n, low, delays):
    (keys, rng), steps = drawn(seed, n, 1, low, delays), 68
    u = rng.integers(0, 4, (steps, 1))
    truth, problem = second_method.delayed_states(keys, u), from_dict(keys | {"xf": [0] * n, "steps": steps})
    x = problem.system.simulate(u, keys["x0"], x_past=keys["x_past"]).x
    assert x == pytest.approx(truth.astype(float), rel=1e-10, abs=1e-12 * abs(x).max())
    transfer = formulate(problem)
    error = u.ravel() @ transfer.columns.error() + transfer.rhs.error()
    assert np.all(abs(u.ravel() @ transfer.columns.mid - transfer.rhs.mid - truth[-1].astype(float)) <= error)
    assert error.max() < 1e-8 * abs(x).max()


@pytest.mark.parametrize("seed", range(10))
def test_the_optimum_is_that_of_brute_force(seed):
    keys, rng = drawn(seed, m=1, low=-1)
    R, free = affine_map(keys, 5)
    target = free + R @ second_method.fractions(rng.integers(-1, 5, 5) / 4)
    problem = from_dict(keys | {"xf": target, "steps": 5, "U": 1, "strict": False})
    energy = second_method.least_energy(R, target - free, 1)
    assert posqp.solve(problem, exact=True).energy_exact == energy
    report = posqp.compare(problem)
    assert report.qp.energy == (None if energy is None else pytest.approx(float(energy)))
    assert posqp.verify(json.loads(json.dumps(report.to_dict()))).ok
    assert report.predicted is False and "does not cover delays" in report.explanation
    assert all(condition.source.startswith("not in") for condition in report.conditions.values())


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("table", [{}, {2: np.zeros((2, 2))}, {50: np.ones((2, 2))}])
def test_delays_without_effect_change_no_answer(seed, table):
    keys, rng = drawn(seed, low=-1)
    plain = {key: keys[key] for key in keys.keys() - {"A_delayed", "B_delayed", "x_past"}}
    plain |= {"xf": rng.integers(1, 4, 2), "steps": 4, "U": 2}
    one, other = (
        posqp.compare(from_dict(plain | more), exact=True)
        for more in ({}, {"A_delayed": table, "B_delayed": table})
    )
    assert (one.verdict, one.qp.reason, one.qp.energy_exact) == (
        other.verdict,
        other.qp.reason,
        other.qp.energy_exact,
    )
    assert one.closed_form.energy_exact == other.closed_form.energy_exact


@pytest.mark.parametrize("alpha", [None, 0.5])
def test_positivity_is_that_of_brute_force(alpha):
    seen = set()
    for a, a1, b1, b2 in itertools.product([-0.5, 0, 0.5], [-0.1, 0, 0.25], [-0.5, -0.25, 0], [-0.25, 0, 1]):
        keys = {"A": [[a]], "B": [[1]], "A_delayed": {1: [[a1]]}, "B_delayed": {1: [[b1]], 2: [[b2]]}}
        keys |= {"kind": "discrete"} if alpha is None else {"kind": "fractional", "alpha": alpha}
        pulse = np.eye(8, 1, dtype=int)
        trials = [({}, pulse), ({"x0": [1]}, 0 * pulse), ({"x_past": [[1]]}, 0 * pulse)]
        truth = all(second_method.delayed_states(keys | start, u).min() >= 0 for start, u in trials)
        assert from_dict(keys | {"xf": 1}).system.positivity().holds is truth
        seen.add((truth, min(b1, b2) < 0))
    assert len(seen) == 4


def test_the_witness_names_the_entry_or_the_lag():
    assert "A_delayed[2][1, 1] = -1" in posqp.DiscreteSystem(1, 1, A_delayed={2: -1}).positivity().detail
    assert "x1[k + 2] = -0.5" in posqp.DiscreteSystem(0.5, 1, B_delayed={1: -1}).positivity().detail


@pytest.mark.parametrize("seed", range(12))
def test_horizons_agree_with_a_scan(seed):
    keys, rng = drawn(seed, m=1, delays=(2,))
    if seed % 4 < 2:
        del keys["x0"], keys["x_past"]
    problem = from_dict(keys | {"xf": rng.integers(1, 4, 2), "U": 1})
    found = posqp.shortest_horizon(problem, max_steps=12)
    feasible = (q for q in range(1, 25) if posqp.solve(problem.replace(steps=q)).status == "optimal")
    first = next(feasible, None)
    if found.status == "not_within_limit":
        assert first is None or first > 12
    else:
        assert (found.status, found.steps) == ("found" if first else "never", first)


def test_never_heeds_the_delayed_terms_and_the_past():
    """Without them x stays below 2. The delayed state lifts that to 4, and the past gives 10 at step 6."""
    system = posqp.DiscreteSystem(0.5, 1, A_delayed={5: 0.25})
    assert posqp.shortest_horizon(posqp.Problem(system, 3, U=1)).status == "found"
    never = posqp.shortest_horizon(posqp.Problem(system, 5, U=1))
    assert never.status == "never" and posqp.verify(never).ok
    assert posqp.shortest_horizon(posqp.Problem(system, 11, U=1, x_past=[40])).steps == 5
    assert posqp.shortest_horizon(posqp.Problem(posqp.DiscreteSystem(0, 0, B_delayed={6: 1}), 1)).steps == 7


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_files_keep_every_number(tmp_path, suffix):
    (tmp_path / "late.csv").write_text("0,1\n2,0\n")
    (tmp_path / "past.csv").write_text("1,2\n3,4\n")
    (tmp_path / "p.toml").write_text(
        'kind = "discrete"\nA = "[0 0; 0 0]"\nB = [1, 0]\nxf = [1, 1]\nx_past = "past.csv"\n'
        'B_delayed = { 1 = [0, "1/3"] }\n[A_delayed]\n2 = "late.csv"\n'
    )
    problem = posqp.load(tmp_path / "p.toml")
    assert problem.system.A_delayed[2].tolist() == [[0, 1], [2, 0]]
    assert problem.x_past.tolist() == [[1, 2], [3, 4]]
    assert problem.to_dict()["B_delayed"] == {"1": [[0], ["1/3"]]}
    posqp.save(problem, tmp_path / f"saved{suffix}")
    assert posqp.load(tmp_path / f"saved{suffix}") == problem == problem.replace(A=problem.system.A)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        *(({"A_delayed": {j: np.eye(2)}}, "positive whole number") for j in (0, -1, 1.5, "two", True, 10**7)),
        ({"A_delayed": {1: np.eye(2), "1": np.eye(2)}}, "twice"),
        ({"A_delayed": [np.eye(2)]}, "a table from each delay"),
        ({"A_delayed": {1: np.eye(3)}}, "A_delayed.1.: found a 3 by 3"),
        ({"B_delayed": {1: np.eye(2)}}, "expected a 2 by 1 matrix like B"),
        ({"A_delayed": {1: np.eye(2)}, "x_past": [1, 2, 3]}, "x_past: found 3 numbers"),
        ({"x_past": [1, 2]}, "beside A_delayed"),
        ({"kind": "continuous", "A_delayed": {1: np.eye(2)}}, "discrete or fractional"),
    ],
)
def test_bad_input_is_named(keys, words):
    with pytest.raises(posqp.InputError, match=words):
        from_dict({"kind": "discrete", "A": np.eye(2), "B": [1, 0], "xf": [1, 1]} | keys)


def test_a_large_sparse_network_follows_the_recursion():
    rng = np.random.default_rng(0)
    A, late = rng.random((2, 300, 300)) * (rng.random((2, 300, 300)) < 0.005) / 2
    u, x = rng.random((70, 300)), [np.zeros(300)] * 6
    for now in u:
        x.append(A @ x[-1] + late @ x[-6] + now)
    system = posqp.DiscreteSystem(A, "identity", A_delayed={5: late})
    assert system.simulate(u).x == pytest.approx(np.array(x[5:]))


def test_a_sweep_over_the_delay():
    """The input must come at least a delay before the end, and then acts once or twice."""
    problem = posqp.Problem(posqp.DiscreteSystem(1, 0), xf=2, steps=4)
    rows = posqp.sweep(problem, B_delayed=[{delay: 1} for delay in (2, 3, 4)]).rows
    assert [row["energy"] for row in rows] == [pytest.approx(2), pytest.approx(4), None]


def test_no_state_space_drops_the_delays():
    with pytest.raises(posqp.InputError, match="found delays"):
        posqp.DiscreteSystem(1, 1, B_delayed={1: 1}).to_statespace()
