"""A saved result that is made false is never confirmed."""

import copy
import itertools
import json

import numpy as np
import pytest

import posqp
from posqp import ContinuousSystem, DiscreteSystem, Problem
from posqp.formulation.constraints import REASONS

PAPER = Problem(DiscreteSystem([[0, 3], [2, 0]], [0, 1]), [1, 1], 4, Q=2, U="1/3")


def as_saved(result):
    return json.loads(json.dumps(result.to_dict()))


def is_confirmed(saved):
    try:
        return posqp.verify(saved).ok
    except posqp.InputError:
        return False


def changed(saved, path, change):
    holder = saved = copy.deepcopy(saved)
    *parents, key = path.split(".")
    for parent in parents:
        holder = holder[parent]
    holder[key] = change(holder.get(key)) if callable(change) else change
    return saved


def times(factor):
    return lambda value: (np.array(value, float) * factor).tolist()


def least_energy(keys):
    """By trying each input at 0, at U and free. None where no choice reaches the target."""
    A, B, xf, U = (np.array(keys[key], float) for key in ("A", "B", "xf", "U"))
    R = np.column_stack([np.linalg.matrix_power(A, k) @ B.ravel() for k in range(keys["steps"])])
    energies = []
    for choice in map(np.array, itertools.product(range(3), repeat=keys["steps"])):
        u = np.where(choice == 1, U, 0.0)
        u[choice == 2] = np.linalg.pinv(R[:, choice == 2]) @ (xf - R @ u)
        if np.abs(R @ u - xf).max() < 1e-10 and u.min() > -1e-12 and u.max() < U + 1e-12:
            energies.append(keys["Q"] * u @ u)
    return min(energies, default=None)


def drawn(seed):
    random = np.random.default_rng(seed)
    A, B = random.uniform(0, 1, (2, 2)).round(2), random.uniform(0.1, 1, 2).round(2)
    reached = sum(np.linalg.matrix_power(A, k) @ B * random.uniform(0, 1) for k in range(3))
    xf = (reached * random.uniform(0.95, 1.05, 2)).round(3)
    problem = Problem(DiscreteSystem(A, B), xf, 3, Q=2, U=round(random.uniform(0.4, 1.2), 2), strict=False)
    return as_saved(posqp.solve(problem)), random


@pytest.mark.parametrize("seed", range(16))
def test_a_changed_problem_is_confirmed_only_where_the_answer_stays_true(seed):
    saved, random = drawn(seed)
    assert is_confirmed(saved)
    for key, size in itertools.product(("A", "B", "xf", "U", "Q"), (1e-4, 0.05, 0.9)):
        noise = 1 + size * random.choice([-1, 1], np.shape(saved["problem"][key]))
        forged = changed(saved, f"problem.{key}", times(noise))
        least = least_energy(forged["problem"])
        stays_true = least is None
        if saved["status"] == "optimal":
            stays_true = least == pytest.approx(saved["energy"], rel=2e-6)
        assert stays_true or not is_confirmed(forged), (key, size)


@pytest.mark.parametrize("seed", range(16))
def test_a_changed_field_is_never_confirmed(seed):
    """The optimum, the first reason and the least factor are unique, so any other value is false."""
    saved, random = drawn(seed)
    least, up = least_energy(saved["problem"]), 1 + 10 ** random.uniform(-4, 0)
    assert saved["energy"] == (least and pytest.approx(least))
    changes = [("steps", 2), ("status", "infeasible" if least else "optimal"), ("time_to_go", [1, 0])]
    changes += [("reason", reason) for reason in REASONS if reason != saved["reason"]]
    if least:
        changes += [(key, times(factor)) for key in ("u", "x", "energy") for factor in (up, 1 / up)]
        changes += [("attained", False), ("certificate.lower_bound", least * up), ("bound_needed", 2)]
        changes += [("energy_exact", "1/7"), ("certificate.target_miss", -1)]
    else:
        needed = saved["bound_needed"] or 2
        changes += [("bound_needed", needed * up), ("bound_needed", needed / up), ("energy", 1)]
    for path, change in changes:
        assert not is_confirmed(changed(saved, path, change)), (path, change)


@pytest.mark.parametrize(
    ("path", "change"),
    [
        ("verdict", "agree"),
        ("predicted", lambda flag: not flag),
        ("energy_gap", times(1.1)),
        ("input_gap", times(1.1)),
        ("at_bound", []),
        ("conditions.positive.holds", False),
        ("closed_form.defined", False),
        ("closed_form.violations", []),
        *((f"closed_form.{key}", times(1.001)) for key in ("energy", "u", "x", "gramian")),
        ("qp.attained", True),
        ("qp.x", times(1.001)),
        ("qp.energy", times(1.001)),
    ],
)
@pytest.mark.parametrize(
    "problem",
    [PAPER.replace(U=0.16), Problem(ContinuousSystem(-1, 1), [0.5], tf=1, U=0.9)],
    ids=["discrete", "continuous"],
)
def test_each_fact_of_a_comparison_is_checked(problem, path, change):
    saved = as_saved(posqp.compare(problem))
    assert saved["verdict"] == "differ" and is_confirmed(saved)
    assert posqp.verify(changed(saved, path, change)).status == "rejected"


@pytest.mark.parametrize(("key", "value"), [("steps", 1), ("closed_form_steps", 9), ("status", "never")])
def test_a_horizon_is_that_of_its_solution(key, value):
    # One step gives x < 1 and two give x < 1.5, so 1.7 takes three.
    saved = as_saved(posqp.shortest_horizon(Problem(DiscreteSystem(0.5, 1), [1.7], U=1)))
    assert is_confirmed(saved)
    assert posqp.verify({**saved, key: value}).status == "rejected"


def test_a_state_limit_is_checked_in_continuous_time():
    saved = as_saved(posqp.solve(Problem(ContinuousSystem(-1, 1), [0.5], tf=1)))
    assert posqp.verify(changed(saved, "problem.x_max", 0.1)).status == "rejected"


def test_a_long_separator_earns_no_wider_tie():
    # Along this separator the target lies at 1, and inputs below U = 5 reach 7.5.
    saved = as_saved(posqp.solve(Problem(DiscreteSystem(0.5 * np.eye(2), [1, 1]), [1, 1], 2, U=0.1)))
    saved["problem"]["U"] = 5
    saved.update(reason="touches_bound", bound_needed=None, certificate={"separator": [1e14 + 1, -1e14]})
    assert posqp.verify(saved).status == "rejected"


def test_an_optimum_needs_a_solution_clear_of_a_strict_bound():
    # Two inputs below 1 do not sum to 2.
    saved = as_saved(posqp.solve(Problem(DiscreteSystem(1, 1), [2], 2, U=1, strict=False)))
    saved["problem"]["strict"] = True
    saved.update(u=[[1 - 2**-53]] * 2, attained=False)
    assert posqp.verify(saved).status == "rejected"


def test_a_separator_for_mixed_orders_is_confirmed():
    system = ContinuousSystem([[1.45, 0.97], [0, 0.29]], [1, 0.1], alpha=[0.9, 0.3])
    found = posqp.solve(Problem(system, xf=[0.3782, 0.4222], x0=[0.1, 0.3], tf=0.2, U=0.7))
    assert found.reason == "bound_too_low" and posqp.verify(found).ok


def test_only_an_answer_that_says_tie_is_allowed_one():
    saved = as_saved(posqp.solve(Problem(DiscreteSystem(1, 1), [0.1 + 0.2], 1, U=0.3, strict=False)))
    assert saved["tie"] and is_confirmed(saved)
    assert not is_confirmed({**saved, "tie": False})
