"""The nearest input, against answers by hand and against cvxpy on the simulated system."""

import json
import math

import cvxpy as cp
import numpy as np
import pytest
from matplotlib.figure import Figure

import posqp
from posqp import ContinuousSystem, DescriptorSystem, DiscreteSystem, FractionalSystem, Problem
from posqp.cli import main
from posqp.report.plots import panels

SHORT = Problem(DiscreteSystem([[0.5, 0], [1, 0.5]], [1, 0], state_names=["gut", "blood"]), [1, 9], 2, U=1)


def holds(problem, least):
    near, size = posqp.nearest(problem), np.linalg.norm(problem.xf if problem.yf is None else problem.yf)
    assert near.status == "found", near.message
    assert near.lower_bound <= least + 1e-6 * size
    assert least - 1e-6 * size <= near.distance <= near.lower_bound + 1e-3 * size
    assert posqp.verify(near).ok, posqp.verify(near).message
    return near


def test_the_message_names_the_states_that_miss():
    # With u[0] = 1 blood ends at 1, and u[1] = 1/2 puts gut on its target.
    near = holds(SHORT, 8)
    assert near.u.ravel() == pytest.approx([1, 0.5], abs=1e-6)
    assert near.u.max() < 1
    assert "blood ends 8 too low" in near.message
    assert "gut" not in near.message


def test_among_equally_near_inputs_it_has_the_least_energy():
    # Only the sum of the inputs counts, and Q shares it out as 4 to 1.
    near = holds(Problem(DiscreteSystem(np.eye(2), [[1, 1], [0, 0]]), [5, 3], 1, Q=[1, 4]), 3)
    assert near.u.ravel() == pytest.approx([4, 1], abs=1e-2)


KEYS = {
    "plain": {},
    "U": {"U": 0.4},
    "x_max": {"x_max": 1.1},
    "x_min": {"x_min": 0.3, "U": 2},
    "u_min": {"u_min": -0.2, "U": 0.5},
    "raised floor": {"u_min": 0.3},
    "any sign": {"u_min": -math.inf, "x_max": 0.9},
    "tolerance": {"tolerance": 0.1},
    "at_least": {"aim": "at_least", "U": 0.1},
    "at_least, x_max": {"aim": "at_least", "x_max": 1.1},
    "at_most": {"aim": "at_most", "u_min": 0.4},
    "rate": {"rate": 0.05},
    "budget": {"budget": 0.5},
    "all": {"U": 1, "rate": 0.1, "budget": 2, "x_max": 1.5, "tolerance": 0.05, "Q": [[2, 1], [1, 2]]},
}


def by_cvxpy(problem):
    system, count = problem.system, problem.steps or problem.intervals
    horizon, step = ({"tf": problem.tf}, problem.tf / count) if problem.tf else ({}, 1)
    free = system.simulate(np.zeros((count, 2)), problem.x0, **horizon).x
    effects = [system.simulate(unit.reshape(count, 2), **horizon).x.ravel() for unit in np.eye(2 * count)]
    u = cp.Variable((count, 2))
    x = free + cp.reshape(cp.vec(u, "C") @ np.array(effects), free.shape, "C")
    low = 0 if problem.u_min is None else problem.u_min[0]
    rules = [u >= low] if np.isfinite(low) else []
    sides = {
        "U": u,
        "x_max": x[1:],
        "x_min": -x[1:],
        "rate": cp.abs(cp.diff(u)),
        "budget": step * cp.sum(u, 0),
    }
    for key, side in sides.items():
        if (limit := getattr(problem, key)) is not None:
            rules.append(side <= (-limit[0] if key == "x_min" else limit[0]))
    over = x[-1] - problem.xf
    over = {"exact": cp.abs(over), "at_least": -over, "at_most": over}[problem.aim]
    miss = cp.pos(over - (0 if problem.tolerance is None else problem.tolerance))
    return cp.Problem(cp.Minimize(cp.norm(miss)), rules).solve("CLARABEL")


def random_problem(kind, keys, seed=0):
    rng = np.random.default_rng(seed)
    A, B = rng.random((5, 5)) / 3 - 0.03, rng.random((5, 2))
    system, horizon = {
        "discrete": (DiscreteSystem(A, B), {"steps": 6}),
        "fractional": (FractionalSystem(A - 0.5 * np.eye(5), B, 0.7), {"steps": 6}),
        "held": (ContinuousSystem(A - np.eye(5), B, 0.8), {"tf": 3, "intervals": 6}),
        "free": (ContinuousSystem(A - np.eye(5), B), {"tf": 3}),
    }[kind]
    return Problem(system, xf=2 * rng.random(5), x0=np.full(5, 0.5), **horizon, **keys)


@pytest.mark.parametrize("kind", ["discrete", "fractional", "held"])
@pytest.mark.parametrize("name", KEYS)
def test_every_constraint_against_cvxpy(kind, name):
    problem = random_problem(kind, KEYS[name])
    holds(problem, by_cvxpy(problem))


@pytest.mark.parametrize("name", ["plain", "U", "x_max", "x_min", "u_min", "tolerance", "at_least", "budget"])
def test_free_inputs_come_at_least_as_near_as_held_ones(name):
    problem = random_problem("free", KEYS[name])
    near, held = posqp.nearest(problem), by_cvxpy(problem.replace(intervals=60))
    assert near.status == "found", near.message
    assert near.lower_bound <= held + 1e-4
    assert posqp.verify(near).ok
    end = problem.system.simulate(near.u, problem.x0, time_to_go=near.time_to_go).x[-1]
    assert near.x[-1] == pytest.approx(end)


def test_the_bound_holds_for_impulses_too():
    # An impulse ends at (1, s), with 0 ≤ s ≤ 1, so the target is nearest to the ray through (1, 1).
    holds(Problem(ContinuousSystem([[0, 0], [1, 0]], [1, 0]), xf=[1, 3], tf=1), math.sqrt(2))


@pytest.mark.parametrize("alpha", [1, 0.7, 0.4])
def test_a_bounded_integrator(alpha):
    holds(Problem(ContinuousSystem(0, 1, alpha), xf=[3], tf=1, U=1), 3 - 1 / math.gamma(alpha + 1))


def test_a_state_limit_holds_between_the_edges():
    # x1 ≤ 1 at all times lets x2′ = x1 − x2 rise to 1 − e⁻² at the most.
    system = ContinuousSystem([[-1, 0], [1, -1]], [1, 0], C=[0, 1])
    holds(Problem(system, yf=[1], tf=2, x_max=[1, math.inf]), math.exp(-2))


@pytest.mark.parametrize(("keys", "least"), [({"yf": [-1]}, 1), ({"yf": [3], "x_max": [math.inf, 2]}, 1)])
def test_an_output_that_the_input_does_not_reach_at_once(keys, least):
    holds(Problem(ContinuousSystem([[-1, 0], [1, -1]], [1, 0], C=[0, 1]), tf=2, **keys), least)


def test_inputs_of_any_sign_leave_what_is_outside_the_range():
    problem = Problem(DiscreteSystem(np.eye(2) / 2, [1, 1]), [1, -3], 4, u_min=-math.inf)
    holds(problem, math.sqrt(8))


def test_free_inputs_of_any_sign_leave_what_is_outside_the_range():
    holds(Problem(ContinuousSystem(-np.eye(2), [1, 1]), [1, -3], tf=1, u_min=-math.inf), math.sqrt(8))


@pytest.mark.parametrize("intervals", [None, 5])
def test_a_target_beyond_the_state_limit(intervals):
    holds(Problem(ContinuousSystem(-1, 1), [2], tf=1, intervals=intervals, x_max=1.5, u_min=-math.inf), 0.5)


def test_a_delayed_input():
    # x[2] = 2 u[0] + u[1] + u[0], which is 4 at the most.
    holds(Problem(DiscreteSystem(2, 1, B_delayed={1: 1}), [5], 2, U=1), 1)


def test_a_continuous_system_with_a_mass():
    holds(Problem(ContinuousSystem(0, 1, E=2), [3], tf=1, U=1), 2.5)


@pytest.mark.parametrize("horizon", [{"intervals": 3}, {}])
def test_the_plot_has_the_miss(horizon, tmp_path):
    near = posqp.nearest(Problem(ContinuousSystem(-np.eye(5), np.eye(5)), [1, 1, 1, 1, -2], tf=1, **horizon))
    miss = panels(near)[-1]
    miss.draw(axes := Figure().add_subplot())
    assert axes.get_yticklabels()[0].get_text() == "x5"
    assert [line.get_xdata()[0] for line in axes.lines] == pytest.approx([-2, 0])
    near.save(tmp_path / "near.png")


def test_a_descriptor_start_is_kept():
    # x2 = u at each step, so x0 fixes u[0] = 2. That takes x1 to 2, and no input can lower it.
    system = DescriptorSystem(np.diag([1, 0]), np.diag([1, -1]), [1, 1])
    near = holds(Problem(system, [1, 5], 2, x0=[0, 2]), 1)
    assert near.u[0, 0] == pytest.approx(2, 1e-8)
    assert posqp.nearest(Problem(system, [1, 5], 2, x0=[0, -2])).status == "infeasible"


def test_a_target_within_reach_has_no_distance():
    assert holds(Problem(DiscreteSystem(2, 1), [5], 2), 0).energy == pytest.approx(5, 1e-3)


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_units_do_not_matter(unit):
    holds(SHORT.replace(xf=[unit, 9 * unit], U=unit), 8 * unit)


@pytest.mark.parametrize(
    "problem",
    [
        Problem(DiscreteSystem(2, 1), [1], 2, x0=[1], x_max=3),
        Problem(DiscreteSystem(2, 1), [1], 2, u_min=1, budget=1),
        Problem(ContinuousSystem(1, 1), [1], x0=[1], tf=2, x_max=3),
        Problem(ContinuousSystem(-1, 1), [1], x0=[4], tf=2, x_max=3),
    ],
)
def test_constraints_that_conflict_by_themselves(problem):
    near = posqp.nearest(problem)
    assert (near.status, near.u) == ("infeasible", None)
    assert "x_max" in near.message or "budget" in near.message


def test_it_needs_a_horizon_and_solve_does_not_pay_for_it():
    with pytest.raises(posqp.InputError, match="steps: found none"):
        posqp.nearest(SHORT.replace(steps=None))
    assert posqp.solve(SHORT).nearest is None


def test_no_time_gives_no_false_claim():
    near = posqp.nearest(random_problem("free", {"x_max": 1.1}), time_limit=1e-9)
    assert near.status == "undecided"


@pytest.mark.parametrize("horizon", ["discrete", "free"])
@pytest.mark.parametrize("key", ["u", "distance", "lower_bound", "direction", "energy", "miss", "x"])
def test_verify_rejects_a_changed_field(horizon, key):
    saved = posqp.nearest(random_problem(horizon, {"U": 0.4})).to_dict()
    saved[key] = (np.array(saved[key]) * (-1 if key == "direction" else 1.01)).tolist()
    assert posqp.verify(saved).status == "rejected"


@pytest.mark.parametrize("command", ["nearest", "solve", "compare"])
def test_the_commands(command, tmp_path, capsys):
    posqp.save(SHORT, file := str(tmp_path / "p.toml"))
    outputs = [tmp_path / f"out.{suffix}" for suffix in ("json", "npz", "mat", "csv", "md", "html")]
    assert main([command, file, *(f"--output={path}" for path in outputs)]) == 0
    assert "blood ends 8 too low" in " ".join(capsys.readouterr().out.split())
    saved = json.loads(outputs[0].read_text())
    near = saved if command == "nearest" else saved.get("qp", saved)["nearest"]
    assert near["distance"] == pytest.approx(8, 1e-4)
    assert all(posqp.verify(path).ok for path in outputs[:3])
    near["lower_bound"] = 8.5
    assert not posqp.verify(saved).ok
