"""The reliability benchmark's referees accept answers derived by hand, and refute false ones."""

import importlib
import math
from pathlib import Path
from types import SimpleNamespace as Answer

import mpmath
import numpy as np
import pytest


@pytest.fixture
def parts(monkeypatch):
    root = next(folder for folder in Path(__file__).parents if (folder / "pyproject.toml").exists())
    monkeypatch.syspath_prepend(root / "examples" / "benchmarks")
    names = ("case", "discrete", "continuous", "free", "response")
    return Answer(**{name: importlib.import_module(f"reliability_parts.{name}") for name in names})


def scalar_case(parts, kind, a, target, U=None, **more):
    exact = parts.case.exact
    one, bound = exact([[1]]), U and list(exact([U]))
    return parts.case.Case(
        kind, exact([[a]]), one, target=exact([target]), x0=exact([0]), Q=one, U=bound, **more
    )


def kinds(findings):
    return {f"{finding.outcome}: {finding.kind}" for finding in findings}


def optimal(u, **more):
    u = np.array(u, float)[:, None]
    return Answer(status="optimal", u=u, **({"energy": float((u**2).sum()), "tie": False} | more))


def infeasible(reason, bound_needed=None):
    return Answer(status="infeasible", reason=reason, bound_needed=bound_needed, tie=False)


# u0/2 + u1 = 1. The least energy is at (0.4, 0.8), or at (0.6, 0.7) with U = 0.7. It takes U ≥ 2/3.
@pytest.mark.parametrize(
    ("U", "answer", "expected"),
    [
        (None, optimal([0.4, 0.8], x=[[0], [0.4], [1]]), None),
        (0.7, optimal([0.6, 0.7], x=[[0], [0.6], [1]]), None),
        (None, optimal([0.6, 0.7], x=[[0], [0.6], [1]]), "energy is not the least"),
        (None, optimal([0.6, 0.7], x=[[0], [0.6], [1]], tie=True), "energy is above the least within a tie"),
        (None, optimal([0.4, 0.8000001], x=[[0], [0.4], [1]]), "input misses its target"),
        (0.7, optimal([0.4, 0.8], x=[[0], [0.4], [1]]), "input breaks its bounds"),
        (0.5, infeasible("bound_too_low", 4 / 3), None),
        (0.5, infeasible("bound_too_low", 1.333), "bound_needed is not enough"),
        (0.5, infeasible("bound_too_low", 1.334), "bound_needed is more than enough"),
        (0.5, infeasible("outside_cone"), "reason does not apply"),
        (0.5, infeasible("state_limit"), "reason is not the first that applies"),
        (0.7, infeasible("bound_too_low"), "infeasible, but an input exists"),
    ],
)
def test_discrete_answers(parts, U, answer, expected):
    case = scalar_case(parts, "discrete", 0.5, 1, U, steps=2, strict=False)
    found = kinds(parts.discrete.solution_findings(case, answer))
    assert f"wrong: {expected}" in found if expected else not found


def test_a_horizon_that_works_is_noticed(parts):
    # One step gives x < 1 and two give x < 1.5, so 1.7 takes three.
    case, never = scalar_case(parts, "discrete", 0.5, 1.7, 1), Answer(status="never", closed_form_steps=None)
    (finding,) = parts.discrete.horizon_findings(case, never)
    assert finding.outcome == "wrong" and "3 steps" in finding.detail


# x' = u reaches 1 at tf = 1 most cheaply with u = 1.
@pytest.mark.parametrize(
    ("U", "answer", "expected"),
    [
        (None, optimal([1, 1], energy=1, time_to_go=[1, 0.5, 0]), None),
        (None, optimal([0.98, 1.02], energy=1.0004, time_to_go=[1, 0.5, 0]), "energy is not the least"),
        (None, optimal([1, 1.00001], energy=1.00001, time_to_go=[1, 0.5, 0]), "input misses its target"),
        (0.5, infeasible("bound_too_low", 2), None),
        (0.5, infeasible("bound_too_low", 2.02), "bound_needed is more than enough"),
        (1.01, infeasible("bound_too_low"), "reason does not apply"),
    ],
)
def test_continuous_answers(parts, U, answer, expected):
    case = scalar_case(parts, "continuous", 0, 1, U, tf=1.0, alpha=parts.case.exact([1]))
    assert kinds(parts.continuous.solution_findings(case, answer)) == (
        {f"wrong: {expected}"} if expected else set()
    )


def test_an_earlier_arrival_is_noticed(parts):
    # x = 2 (1 − exp(−t)) is 1 at log 2.
    case = scalar_case(parts, "continuous", -1, 1, 2, alpha=parts.case.exact([1]))
    assert parts.continuous.first_arrival(case, 1)[0] == pytest.approx(math.log(2), rel=5e-3)
    assert parts.continuous.first_arrival(case, 0.69) == (None, False)


@pytest.mark.parametrize("alpha", [(0.2, 0.9), (0.55, 0.3), (1, 0.7), (1, 1)])
def test_the_response_matches_talbots_inversion(parts, alpha):
    A, B, exact = [[-0.5, 0.6], [-0.4, 0.5]], [[1], [0.3]], parts.case.exact
    case = parts.case.Case("continuous", exact(A), exact(B), exact(alpha), x0=exact([0, 0]))

    def transform(s):
        return mpmath.lu_solve(mpmath.diag([s**a for a in alpha]) - mpmath.matrix(A), mpmath.matrix(B))[1] / s

    times = np.array([1e-20, 0.1, 2])
    with mpmath.workdps(20):
        expected = [float(mpmath.invertlaplace(transform, t, method="talbot")) for t in times]
    assert parts.response.Response(case, 2).step(times)[:, 1, 0] == pytest.approx(expected, rel=2e-12, abs=0)


# With a tolerance of 0.2, u0/2 + u1 = 0.8 will do, at (0.32, 0.64). A rate of 0.1 makes that (7/15, 17/30).
@pytest.mark.parametrize(
    ("keys", "answer", "expected"),
    [
        ({}, optimal([0.32, 0.64], x=[[0], [0.32], [0.8]]), None),
        ({}, optimal([0.4, 0.8], x=[[0], [0.4], [1]]), "energy is not the least"),
        ({"rate": 0.1}, optimal([7 / 15, 17 / 30], x=[[0], [7 / 15], [0.8]]), None),
        ({"rate": 0.1}, optimal([0.32, 0.64], x=[[0], [0.32], [0.8]]), "input misses its rate"),
        ({"x_min": 0.5}, optimal([0.32, 0.64], x=[[0], [0.32], [0.8]]), "input misses its x_min"),
        ({"u_min": 0.5}, optimal([0.32, 0.64], x=[[0], [0.32], [0.8]]), "input breaks its bounds"),
        ({"budget": 0.7}, ("target", "budget", "u_min"), None),
        ({"budget": 0.7}, ("target", "budget"), "the constraints that are named do not conflict"),
        ({"budget": 0.9}, ("target", "budget", "u_min"), "infeasible, but an input exists"),
    ],
)
def test_the_referee_judges_further_keys(parts, keys, answer, expected):
    keys = {key: list(parts.case.exact([value])) for key, value in {"tolerance": 0.2, **keys}.items()}
    if isinstance(answer, tuple):
        answer = Answer(**vars(infeasible("input_limit")), conflict=answer)
    case = scalar_case(parts, "discrete", 0.5, 1, steps=2, **keys)
    found = kinds(parts.discrete.solution_findings(case, answer))
    assert f"wrong: {expected}" in found if expected else not found


# x' = u must come within 0.2 of 1 by tf = 1, which a constant 0.8 does best.
@pytest.mark.parametrize(
    ("budget", "answer", "expected"),
    [
        (0.9, optimal([0.8], time_to_go=[1, 0]), None),
        (0.9, optimal([0.85], time_to_go=[1, 0]), "energy is not the least"),
        (0.9, optimal([1], time_to_go=[1, 0]), "input misses its budget"),
        (0.7, Answer(status="infeasible", reason="input_limit", conflict=("target", "budget")), None),
        (0.9, Answer(status="infeasible", reason="input_limit", conflict=()), "reason does not apply"),
    ],
)
def test_the_referee_judges_further_keys_in_continuous_time(parts, budget, answer, expected):
    keys = {"alpha": parts.case.exact([1]), "tolerance": [0.2], "budget": [budget]}
    case = scalar_case(parts, "continuous", 0, 1, tf=1.0, **keys)
    found = kinds(parts.free.solution_findings(case, answer))
    assert f"wrong: {expected}" in found if expected else not found
