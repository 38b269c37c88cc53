import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import posqp
from posqp.systems.discrete import DiscreteDynamics

EXAMPLES = Path(__file__).parents[2] / "examples"
# Integrators: the optimum spreads a rise d ≥ 0 evenly, at the energy |d|² / steps.
INTEGRATORS = posqp.Problem(posqp.DiscreteSystem(np.eye(2), "identity"), [1, 1], 4)


def test_all_pairs_of_a_set_of_states():
    batch = posqp.solve_many(INTEGRATORS, [[0, 0], [2, 0], [2, 4]], pairs=True)
    np.testing.assert_allclose(batch.energies, [[0, 1, 5], [np.nan, 0, 4], [np.nan, np.nan, 0]])
    assert [batch.rows[3][key] for key in ("start", "target", "reason")] == [1, 0, "outside_cone"]
    assert json.loads(json.dumps(batch.to_dict()))["energies"][1][0] is None


def test_starts_are_the_problems_own_or_one_or_one_each():
    problem, targets = INTEGRATORS.replace(x0=[2, 0]), [[4, 0], [6, 0]]
    assert posqp.solve_many(problem, targets).energies == pytest.approx([1, 4])
    assert posqp.solve_many(problem, targets, [0, 0]).energies == pytest.approx([4, 9])
    assert posqp.solve_many(problem, targets, [[0, 0], [4, 0]]).energies == pytest.approx([4, 1])


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("not_monomial", {"x_max": [1.2, 2]}),
        ("killer_whale", {"Q": [[2, 1], [1, 2]]}),
        ("fractional_paper", {"steps": 5}),
        ("bounded_paper", {"steps": None}),
        ("leontief", {}),
        ("circuit_paper", {"intervals": 8}),
    ],
)
def test_sharing_changes_no_answer(name, changes, jobs):
    problem = posqp.load(EXAMPLES / f"{name}.toml", **changes)
    key = "xf" if problem.yf is None else "yf"
    targets = np.outer([1, 3, 0.9, 0.5], getattr(problem, key))
    alone = [posqp.solve(problem.replace(**{key: target})) for target in targets]
    batch = posqp.solve_many(problem, targets, jobs=jobs)
    assert [(s.status, s.reason) for s in batch.solutions] == [(s.status, s.reason) for s in alone]
    np.testing.assert_allclose(batch.energies, np.array([s.energy for s in alone], float), rtol=1e-6)


def test_the_response_is_computed_once(monkeypatch):
    calls, impulses = [], DiscreteDynamics.impulses
    monkeypatch.setattr(DiscreteDynamics, "impulses", lambda *a: calls.append(a) or impulses(*a))
    posqp.solve_many(INTEGRATORS, [[1, 2], [3, 4], [5, 6]])
    assert len(calls) == 1


def test_a_start_whose_response_overflows_fails_alone():
    # One held input on x′ = 20x + u: the energy is (20 / (e²⁰ − 1))² for each unit of the target squared.
    problem = posqp.Problem(posqp.ContinuousSystem(20, 1), [1], tf=1, intervals=1)
    batch = posqp.solve_many(problem, [[1], [2], [3]], [[0], [1e299], [0]])
    assert [row["status"] for row in batch.rows] == ["optimal", "error", "optimal"]
    np.testing.assert_allclose(batch.energies, np.array([1, np.nan, 9]) * (20 / np.expm1(20)) ** 2)


def test_named_rows_exact_energies_and_an_executor():
    frame = pd.DataFrame([[1, 1], [1, 2]], index=["low", "high"], columns=["x1", "x2"])
    with ThreadPoolExecutor(1) as executor:
        rows = posqp.solve_many(INTEGRATORS, frame, exact=True, executor=executor).rows
    assert [(row["target"], row["energy_exact"]) for row in rows] == [("low", "1/2"), ("high", "5/4")]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"targets": [[1, 2, 3]]}, "rows of 2"),
        ({"targets": pd.DataFrame([[1, 2]], columns=["x2", "x3"])}, "no state for .*x3"),
        ({"starts": np.ones((3, 2))}, "one for each target"),
        ({"jobs": 0}, "jobs"),
        ({"executor": "dask"}, "executor"),
    ],
)
def test_bad_input_is_refused_before_solving(arguments, complaint):
    with pytest.raises(posqp.InputError, match=complaint):
        posqp.solve_many(INTEGRATORS, **{"targets": np.ones((2, 2)), **arguments})


def test_a_refused_start_costs_only_its_own_row():
    system = posqp.ContinuousSystem([[-1, 0], [1, -1]], [1, 0], E=[[1, 0], [0, 0]])
    problem = posqp.Problem(system, [1, 1], tf=1, intervals=4)
    batch = posqp.solve_many(problem, [[1, 1]] * 3, [[0.1, 0.1], [1, 5], [0, 0]])
    assert [row["status"] for row in batch.rows] == ["optimal", "error", "optimal"]
    assert batch.energies[2] == pytest.approx(posqp.solve(problem).energy)
