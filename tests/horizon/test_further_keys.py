"""The search for the fewest steps under further constraints, against a linear program at every horizon."""

import json

import numpy as np
import pytest
from scipy.optimize import linprog

import posqp

LEAKY, SUM = posqp.DiscreteSystem(0.5, 1), posqp.DiscreteSystem(1, 1)


def works(problem, steps):
    """For one input and u ≤ U."""
    A, B, n = problem.system.A, problem.system.B, problem.system.n
    effect, free, rows, tops = np.zeros((n, steps)), problem.x0, [], []

    def require(lines, top):
        for line, each in zip(lines, np.broadcast_to(top, len(lines)), strict=True):
            if np.isfinite(each):
                rows.append(line)
                tops.append(each)

    def given(key, default):
        return default if getattr(problem, key) is None else getattr(problem, key)

    for k in range(steps):
        effect, free = A @ effect + B * np.eye(steps)[k], A @ free
        require(effect, given("x_max", np.inf) - free)
        require(-effect, free - given("x_min", -np.inf))
    if problem.aim != "at_least":
        require(effect, problem.xf + given("tolerance", 0) - free)
    if problem.aim != "at_most":
        require(-effect, free - problem.xf + given("tolerance", 0))
    for sign in (1, -1):
        require(sign * np.diff(np.eye(steps), axis=0), given("rate", np.inf))
    require(np.ones((1, steps)), given("budget", np.inf))
    bounds = given("u_min", [0])[0], given("U", [np.inf])[0]
    return linprog(np.zeros(steps), rows, tops, bounds=bounds).status == 0


@pytest.mark.parametrize("seed", range(40))
def test_the_search_agrees_with_a_scan(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.uniform(-0.2 * (seed % 2), 0.6, (2, 2)).round(3), rng.uniform(0, 1, 2).round(3)
    keys = {"u_min": rng.choice([-0.3, 0.2, -np.inf]), "U": 1, "x_min": -0.11, "x_max": 2.3, "x0": [0.4, 1]}
    keys |= {"tolerance": 0.31, "aim": rng.choice(["at_least", "at_most"]), "rate": 0.21, "budget": 2.1}
    keys = {key: value for key, value in keys.items() if rng.random() < 0.45}
    problem = posqp.Problem(posqp.DiscreteSystem(A, B), rng.uniform(0, 2, 2).round(3), strict=False, **keys)
    horizon = posqp.shortest_horizon(problem, max_steps=8)
    tried = range(1, 17 if horizon.status == "never" else 9)
    assert horizon.status != "undecided"
    assert horizon.steps == next((steps for steps in tried if works(problem, steps)), None)
    assert posqp.verify(json.loads(json.dumps(horizon.to_dict()))).status != "rejected"


@pytest.mark.parametrize(
    ("system", "keys", "steps"),
    [
        (SUM, {"xf": 5, "u_min": 1.6, "U": 1.7}, 3),  # 2 steps fall short, and 4 pass it
        (SUM, {"xf": -2.5, "u_min": -1}, 3),
        (LEAKY, {"xf": 3, "U": 1, "tolerance": 1.2}, 4),  # 2 − 2/2^q > 1.8
        (LEAKY, {"xf": -1.5, "u_min": -1, "U": 1}, 2),  # u_min is not strict
        (
            LEAKY,
            {"xf": 1.2, "u_min": -1, "U": 1, "budget": 0.5},
            4,
        ),  # −1, 0.5, 1 gives 1; −1, −0.5, 1, 1 gives 1.25
    ],
)
def test_fewest_steps_by_hand(system, keys, steps):
    problem = posqp.Problem(system, **keys)
    assert posqp.solve(problem).steps == posqp.compare(problem).qp.steps == steps


@pytest.mark.parametrize(
    ("system", "keys", "reason", "words"),
    [
        (LEAKY, {"xf": 3, "U": 1, "tolerance": 0.5}, "bound_too_low", "below 2 while the target needs 2.5"),
        (LEAKY, {"xf": -3, "u_min": -1}, "outside_cone", "above -2 while the target needs -3"),
        (SUM, {"xf": 3, "budget": 2}, "input_limit", "budget, x1 stays at or below 2 while"),
        (LEAKY, {"xf": 1.8, "U": 1, "budget": 2}, "input_limit", "budget, x1 stays at or below 1.5 while"),
        (SUM, {"xf": 1, "tolerance": 0.5, "x_min": 2}, "state_limit", "1.5, is below its limit 2"),
    ],
)
def test_never_is_proved_and_checked_again(system, keys, reason, words):
    solution = posqp.solve(posqp.Problem(system, **keys))
    assert (solution.status, solution.reason) == ("infeasible", reason)
    assert words in solution.message
    saved = json.loads(json.dumps(solution.to_dict()))
    assert posqp.verify(saved).status != "rejected"
    saved["problem"]["tolerance"] = 5
    assert posqp.verify(saved).status == "rejected"


def test_a_floor_that_uses_up_the_budget():
    horizon = posqp.shortest_horizon(posqp.Problem(posqp.DiscreteSystem(2, 1), 100, u_min=1, budget=3.5))
    assert horizon.status == "never"
    assert "budget" in horizon.message


def test_a_floor_for_each_step_is_refused():
    with pytest.raises(posqp.InputError, match="u_min: found a bound for each step"):
        posqp.shortest_horizon(posqp.Problem(SUM, 3, 2, u_min=[0.1, 0.2]))


def test_the_search_stops_at_the_step_where_the_budget_runs_out():
    horizon = posqp.shortest_horizon(posqp.Problem(posqp.DiscreteSystem(2, 1), 1000, u_min=1, budget=4.5))
    assert "up to step 5" in horizon.message
