"""Problems with the further keys, beside Clarabel on rows that are built here by simulation."""

import json

import cvxpy as cp
import numpy as np
import pytest

import posqp
from posqp import ContinuousSystem, DiscreteSystem, FractionalSystem, Problem

INF = np.inf


def drawn(seed, most_states=4, most_steps=14):
    """Round numbers, so that limits often coincide. The target is near what some input reaches."""
    random = np.random.default_rng(seed)
    n, m, steps = random.integers(1, most_states + 1), random.integers(1, 4), random.integers(2, most_steps)
    A = random.uniform(-0.3 * (seed % 3 == 0), 1, (n, n)) * (random.random((n, n)) < 0.7)
    A = (A / max(np.abs(np.linalg.eigvals(A)).max(), 0.5) * random.uniform(0.6, 1.05)).round(2)
    B = (random.uniform(-0.3 * (seed % 3 == 0), 1, (n, m)) * (random.random((n, m)) < 0.8)).round(1)
    kind = random.choice(["discrete", "discrete", "fractional", "continuous"])
    keys = {"steps": int(steps), "x0": random.uniform(0, 1, n).round(1) * random.integers(2)}
    system = DiscreteSystem(A, B)
    if kind == "fractional":
        system = FractionalSystem(A - 0.5 * np.eye(n), B, 0.5)
    if kind == "continuous":
        system, keys["intervals"], keys["tf"] = (
            ContinuousSystem(A - np.eye(n), B),
            keys.pop("steps"),
            steps / 2,
        )
    x = states(system, keys, random.uniform(0, 1, (steps, m)))
    xf = (x[-1] * random.uniform(0.9, 1.1, n) ** random.integers(2)).round(2)

    def some(values, size):
        return random.choice(values, size if random.random() < 0.4 else None)

    choices = {
        "U": some([0.5, 0.8, 1, 2, INF], m),
        "u_min": some([-INF, -1, -0.2, 0, 0.1, 0.3], (steps, m) if random.random() < 0.2 else m),
        "tolerance": some([0, 0.01, 0.1, 0.5, INF], n),
        "aim": str(random.choice(["at_least", "at_most"])),
        "rate": some([0, 0.05, 0.1, 0.25, 0.5, INF], m),
        "budget": (some([0.2, 0.4, 0.6, INF], m) * steps).round(1),
        "x_max": np.where(random.random(n) < 0.6, (x.max(axis=0) * 1.05).round(1), INF),
        "x_min": np.where(random.random(n) < 0.6, (x[1:].min(axis=0) * 0.8).round(1) - 0.1, -INF),
        "Q": np.eye(m) + 0.4 if random.random() < 0.5 else random.choice([0.5, 1, 3], m),
    }
    odds = {"U": 0.6, "tolerance": 0.6, "rate": 0.5, "aim": 0.2, "x_max": 0.2, "x_min": 0.25}
    keys |= {key: value for key, value in choices.items() if random.random() < odds.get(key, 0.35)}
    if "x_min" in keys:
        keys["x_min"] = np.minimum(keys["x_min"], keys.get("x_max", INF))
    return Problem(system, xf, strict=bool(random.integers(2)), **keys)


def states(system, keys, u):
    from scipy.linalg import expm

    A, B, x = system.A, system.B, [np.asarray(keys["x0"], float)]
    if system.kind == "continuous":
        held = expm(np.block([[A, B], [np.zeros((system.m, system.n + system.m))]]) * keys["tf"] / len(u))
        A, B = held[: system.n, : system.n], held[: system.n, system.n :]
    for k, now in enumerate(u):
        lags = np.arange(1, k + 2)
        memory = np.cumprod((lags - 1.5) / lags) @ x[::-1] if system.kind == "fractional" else 0
        x.append(A @ x[k] + B @ now - memory)
    return np.array(x)


def inequalities(problem):
    """For each key, G and h with G u ≤ h."""
    system, count = problem.system, problem.steps or problem.intervals
    keys, shape = {"x0": problem.x0, "tf": problem.tf}, (count, system.m)
    each, free = np.eye(count * system.m), states(system, keys, np.zeros(shape))
    forced = np.stack([states(system, keys, unit.reshape(shape)) - free for unit in each], axis=-1)
    inputs, tolerance = each.reshape(*shape, -1), 0 if problem.tolerance is None else problem.tolerance
    above = INF if problem.aim == "at_least" else problem.xf + tolerance - free[-1]
    below = INF if problem.aim == "at_most" else free[-1] - problem.xf + tolerance
    sides = [("target", forced[-1], above), ("target", -forced[-1], below)]
    sides.append(("u_min", -inputs, 0 if problem.u_min is None else -problem.u_min))
    for key, rows, sign, offset in (
        ("U", inputs, 1, 0),
        ("x_max", forced[1:], 1, free[1:]),
        ("x_min", forced[1:], -1, free[1:]),
        ("budget", inputs.sum(axis=0) * (problem.tf or count) / count, 1, 0),
        ("rate", np.diff(inputs, axis=0), 1, 0),
        ("rate", -np.diff(inputs, axis=0), 1, 0),
    ):
        if (limit := getattr(problem, key)) is not None:
            sides.append((key, sign * rows, sign * (limit - offset)))
    flat = [(key, G.reshape(-1, len(each)), np.broadcast_to(h, G.shape[:-1]).ravel()) for key, G, h in sides]
    return [(key, G[np.isfinite(h)], h[np.isfinite(h)]) for key, G, h in flat]


def least_energy(problem, sides):
    """inf where Clarabel finds no solution, and None where it is unsure."""
    count = problem.steps or problem.intervals
    G, h = np.vstack([G for _, G, _ in sides]), np.concatenate([h for _, _, h in sides])
    u, H = cp.Variable(G.shape[1]), np.kron(np.eye(count), problem.Q) * (problem.tf or count) / count
    model = cp.Problem(cp.Minimize(cp.quad_form(u, H, assume_PSD=True)), [G @ u <= h] if len(h) else [])
    try:
        model.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    except cp.SolverError:
        return None
    return model.value if model.status in ("optimal", "infeasible") else None


def judge(problem, found):
    sides = inequalities(problem)
    assert found.status in ("optimal", "infeasible"), found.message
    if found.status == "optimal":
        for key, G, h in sides:
            assert np.all(G @ found.u.ravel() <= h + 1e-9 * max(1, np.abs(found.u).max())), key
        least = least_energy(problem, sides)
        assert least in (None, INF) or found.energy == pytest.approx(least, rel=2e-6, abs=1e-9)
    elif found.reason != "touches_bound":
        least = least_energy(problem, [side for side in sides if side[0] in found.conflict])
        assert least is None or least > 1e12, found.conflict
    checked = posqp.verify(json.loads(json.dumps(found.to_dict(), allow_nan=False)))
    assert checked.ok, checked.message


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(60))
def test_an_answer_agrees_with_a_second_method_and_its_certificate_holds(seed):
    problem = drawn(seed)
    judge(problem, posqp.solve(problem, "osqp" if seed % 4 == 0 else "auto"))
