"""Free continuous inputs under the further keys, against derivations and a fine grid with Clarabel."""

import math

import cvxpy as cp
import numpy as np
import pytest
from pymittagleffler import mittag_leffler

import posqp
from posqp import ContinuousSystem, InputError, Problem

CART = ContinuousSystem([[0, 1], [0, 0]], [0, 1])
LEAK = ContinuousSystem(-1, 1)
TANK = ContinuousSystem(0, 1)


def proved(problem, status="optimal"):
    solution = posqp.solve(problem)
    assert solution.status == status, solution.message
    assert posqp.verify(solution).ok
    return solution


def states(problem, time_to_go, u, times):
    """The free and the forced response at these times to go. Without u, the latter is a matrix."""
    system, alpha = problem.system, float(problem.system.alpha[0])
    rates, modes = np.linalg.eig(system.A)

    def function(t, beta):
        z = (t[..., None] ** alpha * rates).astype(complex)
        return np.where(z == 0, 1 / math.gamma(beta), mittag_leffler(z, alpha, beta))

    lags = (time_to_go - times[:, None]).clip(0)
    distinct, places = np.unique(lags, return_inverse=True)
    steps = (distinct[:, None] ** alpha * function(distinct, alpha + 1))[places.reshape(lags.shape)]
    gains = np.einsum(
        "ni,tki,im->tnkm", modes, -np.diff(steps, axis=1), np.linalg.solve(modes, system.B)
    ).real
    free = (function(problem.tf - times, 1) * np.linalg.solve(modes, problem.x0)) @ modes.T
    return free.real, gains.reshape(len(times), system.n, -1) if u is None else np.einsum(
        "tnkm,km->tn", gains, u
    )


def on_fine_grid(problem, count=150):
    """The least energy of inputs held on equal intervals, with the limits at their ends."""
    edges, m = np.linspace(problem.tf, 0, count + 1), problem.system.m
    free, gains = states(problem, edges, None, edges)
    u = cp.Variable((count, m))
    flat = cp.vec(u, order="C")
    over = free[-1] + gains[-1] @ flat - problem.xf
    margin = np.zeros(len(problem.xf)) if problem.tolerance is None else problem.tolerance.clip(max=1e3)
    rows = [over <= margin] * (problem.aim != "at_least") + [over >= -margin] * (problem.aim != "at_most")
    limits = [(problem.U, 1, u.T), (np.zeros(m) if problem.u_min is None else problem.u_min, -1, u.T)]
    limits.append((problem.budget, 1, cp.sum(u, axis=0) * problem.tf / count))
    paths = [free[:, i] + gains[:, i] @ flat for i in range(problem.system.n)]
    for limit, side, values in [*limits, (problem.x_max, 1, paths), (problem.x_min, -1, paths)]:
        for i in np.flatnonzero(np.isfinite(np.inf if limit is None else limit)):
            rows.append(side * values[i] <= side * limit[i])
    energy = cp.sum_squares(u @ np.linalg.cholesky(problem.Q)) * problem.tf / count
    return cp.Problem(cp.Minimize(energy), rows).solve(solver="CLARABEL")


def drawn(seed, orders=(1, 1, 1, 0.85)):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 4), rng.integers(1, 3)
    A, B = rng.uniform(-1, 1, (n, n)).round(2) - np.eye(n), rng.uniform(-0.5, 1, (n, m)).round(2)
    if rng.random() < 0.4:
        A, B = np.where(np.eye(n), A, abs(A)), abs(B)
    system = ContinuousSystem(A, B, rng.choice(orders))
    keys = {"x0": rng.uniform(-1, 1, n).round(2) * rng.integers(2), "tf": rng.choice([1, 2, 3])}
    keys["u_min"] = rng.choice([0, -np.inf, -1, -2, 0.1], m)
    keys["U"] = rng.choice([np.inf, 1.5, 3], m)
    u = rng.uniform(keys["u_min"].clip(-2), keys["U"].clip(max=2), (4, m))
    x = system.simulate(np.repeat(u, 8, axis=0), keys["x0"], tf=keys["tf"]).x
    room = rng.uniform(-0.15, 0.15, (2, n)) * np.ptp(x, axis=0) + 0.01
    optional = {
        "x_max": np.where(
            rng.random(n) < 0.6, np.maximum(x.max(0) + room[0], x[[0, -1]].max(0) + 0.01), np.inf
        ),
        "x_min": np.where(
            rng.random(n) < 0.6, np.minimum(x.min(0) - room[1], x[[0, -1]].min(0) - 0.01), -np.inf
        ),
        "tolerance": rng.choice([0, 0.01, 0.1, np.inf], n),
        "aim": str(rng.choice(["at_least", "at_most"])),
        "budget": u.mean(axis=0) * keys["tf"] + rng.uniform(-0.4, 0.3, m),
        "Q": np.eye(m) + 0.4,
    }
    keys |= {key: value for key, value in optional.items() if rng.random() < 0.4}
    return Problem(system, x[-1] + rng.normal(0, 0.3, n) * (rng.random() < 0.3), **keys)


def assert_admissible(solution):
    problem, edges = solution.problem, solution.time_to_go
    times = np.union1d(np.linspace(0, problem.tf, 101), (edges[:-1:5] + edges[1::5]) / 2)[::-1]
    x = sum(states(problem, edges, solution.u, times))
    slack, over = 3e-6 * (1 + np.abs(x).max()), x[-1] - problem.xf
    margin = slack + (0 if problem.tolerance is None else problem.tolerance)
    assert problem.aim == "at_least" or np.all(over <= margin)
    assert problem.aim == "at_most" or np.all(over >= -margin)
    assert problem.x_max is None or np.all(x <= problem.x_max + slack)
    assert problem.x_min is None or np.all(x >= problem.x_min - slack)
    assert problem.budget is None or np.all(-np.diff(edges) @ solution.u <= problem.budget + slack)
    assert np.all(solution.u >= (0 if problem.u_min is None else problem.u_min))


@pytest.mark.parametrize("seed", range(10, 22))
def test_random_keys_against_a_fine_grid(seed):
    problem = drawn(seed, orders=(1,))
    solution, peer = posqp.solve(problem), on_fine_grid(problem)
    assert solution.status == ("infeasible" if peer == np.inf else "optimal")
    assert posqp.verify(solution).ok
    if solution.status == "optimal":
        assert_admissible(solution)
        assert solution.energy == pytest.approx(peer, rel=5e-3, abs=1e-7)


@pytest.mark.parametrize(("key", "side"), [("x_max", 1), ("x_min", -1)])
def test_a_limit_on_a_fractional_state_that_is_driven_both_ways(key, side):
    system = ContinuousSystem([[-1, 0], [1, -0.5]], [1, 0], 0.8)
    keys = {key: [side * 0.85, side * np.inf], "u_min": -np.inf}
    solution = proved(Problem(system, [side * 0.2, side * 1.0], tf=3, **keys))
    assert_admissible(solution)
    assert key in {each.key for each in solution.binding}
    assert solution.energy == pytest.approx(on_fine_grid(solution.problem, 200), rel=0.1)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("limit", "energy"), [(1 / 9, 4), (1 / 5, 2.24)])
def test_bryson_and_denham(side, limit, energy):
    # Applied Optimal Control, section 3.11: the energy is 4 / (9·limit) where the limit is below 1/6.
    keys = {"x_max" if side > 0 else "x_min": [side * limit, side * np.inf]}
    solution = proved(Problem(CART, [0, -side], x0=[0, side], tf=1, Q=0.5, u_min=-np.inf, **keys))
    assert solution.energy == pytest.approx(energy, rel=1e-4)
    assert {each.key for each in solution.binding} == {"target", *keys}


def test_a_budget_is_an_integral_with_a_price():
    # With w = e^−τ, the input is a·w − b, where two linear equations give the target and the budget.
    mean, square = 1 - math.exp(-1), (1 - math.exp(-2)) / 2
    a, b = np.linalg.solve([[square, -mean], [mean, -1]], [1, 1.4])
    solution = proved(Problem(LEAK, [1], tf=1, budget=1.4))
    assert solution.energy == pytest.approx(a - 1.4 * b, rel=1e-4)
    assert {each.key: each.price for each in solution.binding} == pytest.approx(
        {"target": 2 * a, "budget": 2 * b}, rel=1e-2
    )


@pytest.mark.parametrize(
    ("problem", "reason", "conflict"),
    [
        (Problem(LEAK, [1], tf=1, budget=0.9), "input_limit", {"target", "budget", "u_min"}),
        (Problem(LEAK, [0.1], tf=1, u_min=1, tolerance=0.2), "outside_cone", {"target", "u_min"}),
        (Problem(LEAK, [1], x0=[1], tf=1, x_min=1.5), "state_limit", {"target", "x_min"}),
        (Problem(TANK, [-3], tf=1, u_min=-2, U=-1), "outside_cone", {"target", "u_min"}),
        (Problem(TANK, [2], tf=1, u_min=-np.inf, U=1, aim="at_least"), "bound_too_low", {"target", "U"}),
        (
            Problem(ContinuousSystem(-np.eye(3), [1, 1, 1]), [1, 2, 9], tf=1, tolerance=[0.4, 0.4, np.inf]),
            "outside_range",
            {"target"},
        ),
    ],
)
def test_what_conflicts(problem, reason, conflict):
    solution = proved(problem, "infeasible")
    assert (solution.reason, set(solution.conflict)) == (reason, conflict)


@pytest.mark.parametrize(
    ("keys", "violations"),
    [
        ({"u_min": 0.8}, []),  # the formula's input rises from 0.851 to 2.313, and has the integral 1.462
        ({"u_min": 0.9}, ["u_min"]),
        ({"budget": 1.47}, []),
        ({"budget": 1.46}, ["budget"]),
        ({"x_min": 0}, []),
        ({"x_min": 0.1, "u_min": -1, "U": -0.5}, ["bound", "x_min"]),
    ],
)
def test_what_the_closed_form_breaks(keys, violations):
    found = posqp.closed_form(Problem(LEAK, [1], tf=1, **keys))
    assert found.decided and list(found.violations) == violations


def test_a_tolerance_makes_the_optimum_cheaper_than_the_formula():
    report = posqp.compare(Problem(LEAK, [1], tf=1, tolerance=0.1))
    assert report.verdict == "differ"
    assert report.qp.energy == pytest.approx(0.81 * report.closed_form.energy, rel=1e-4)


@pytest.mark.parametrize("call", [posqp.solve, posqp.closed_form, posqp.shortest_horizon])
def test_a_rate_needs_intervals(call):
    with pytest.raises(InputError, match="rate: found without intervals"):
        call(Problem(LEAK, [1], tf=1, U=2, rate=1))


def test_signed_pulses_have_no_least_energy():
    assert posqp.solve(Problem(ContinuousSystem(-1, 1, 0.4), [-1], tf=1, u_min=-np.inf)).status == "ill_posed"


@pytest.mark.parametrize(("key", "limit"), [("budget", 1.2), ("x_min", 0.7)])
def test_a_changed_multiplier_is_not_verified(key, limit):
    saved, field = proved(Problem(LEAK, [1], x0=[1], tf=2, **{key: limit})).to_dict(), f"{key}_multiplier"
    for factor in (-1, 0, 2):
        changed = {**saved["certificate"], field: (factor * np.array(saved["certificate"][field])).tolist()}
        assert not posqp.verify({**saved, "certificate": changed}).ok


def test_the_nearest_end_lies_on_a_lower_limit():
    # Weight on x_min only raises z, so the unbounded input needs room below 0 all along the arc.
    problem, edges = drawn(470, orders=(1, 1, 0.85, 0.7)), np.linspace(1, 0, 151)
    (free, gains), u = states(problem, edges, None, edges), cp.Variable(150)
    rows = [u >= problem.u_min[0], *(free[:, i] + gains[:, i] @ u >= problem.x_min[i] for i in (0, 2))]
    peer = cp.Problem(cp.Minimize(cp.norm(free[-1] + gains[-1] @ u - problem.xf)), rows).solve("CLARABEL")
    near = posqp.nearest(problem)
    assert near.status == "found" and posqp.verify(near).ok
    assert near.lower_bound <= peer == pytest.approx(near.distance, rel=2e-3)
