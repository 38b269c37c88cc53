import pickle
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

import posqp

SYSTEM = posqp.DiscreteSystem([[0, 3], [2, 0]], np.eye(2))
PROBLEM = posqp.Problem(SYSTEM, [1, 1], 4)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"xf": None}, "xf: found no target"),
        ({"xf": [1, 1, 1]}, "xf: found 3 numbers, expected 2"),
        ({"xf": [1, float("nan")]}, r"xf\[2\]: found nan"),
        ({"xf": [1, True]}, r"xf\[2\]: found True"),
        ({"yf": [1]}, "yf: .* no C"),
        ({"x0": 3}, "x0: found one number"),
        ({"steps": 2.5}, "steps: found 2.5"),
        ({"steps": 10**9}, "steps: .* at most 1,000,000"),
        ({"tf": 1}, "tf: found on a discrete system"),
        ({"U": "1/0"}, "U: .* denominator"),
        ({"U": "1e999999999"}, "U: .* 1e300"),
        ({"U": -1}, "U: found -1"),
        ({"U": 0}, "strict = false"),
        ({"U": [1, 2, 3]}, "U: found 3 numbers"),
        ({"Q": [[1, 2], [2, 1]]}, "Q: .* positive definite"),
        ({"Q": [[2, 0], [1, 2]]}, "Q: .* symmetric"),
        ({"Q": [1, 0]}, "Q: found 0"),
        ({"strict": "no"}, "strict: found 'no'"),
        ({"A": [[0, 3], [2]]}, "A: found 1 entries in row 2"),
        ({"A": np.array([[1j, 0], [0, 1]])}, r"A\[1, 1\]"),
        ({"A": sparse.identity(100_000)}, "A: found 100,000 states"),
        ({"B": [1, 2, 3]}, "B: .* expected 2 rows"),
        ({"state_names": ["a", "a"]}, "state_names: found 'a' twice"),
        ({"alpha": 0.5}, "alpha: .* discrete problem does not have"),
        ({"x_max": 1, "steps": 100_000}, "x_max: .* at most"),
    ],
)
def test_bad_input_names_the_key(changes, words):
    with pytest.raises(posqp.InputError, match=words):
        PROBLEM.replace(**changes)


def test_numbers_keep_their_exact_value():
    keys = PROBLEM.replace(xf=[Fraction(1, 3), np.float32(0.1)], U=["inf", 10**20 + 1]).to_dict()
    assert (keys["xf"], keys["U"]) == (["1/3", 0.1], ["inf", "100000000000000000001"])


def test_problems_are_frozen_and_own_their_arrays():
    target = np.ones(2)
    problem = PROBLEM.replace(xf=target)
    target[0] = 5
    assert problem == PROBLEM == pickle.loads(pickle.dumps(PROBLEM))
    with pytest.raises(AttributeError, match="frozen"):
        problem.steps = 5
    with pytest.raises(ValueError, match="read-only"):
        problem.xf[0] = 2


def test_normalize_divides_by_one_plus_the_spectral_radius():
    assert PROBLEM.replace(normalize=True).system.A == pytest.approx(SYSTEM.A / (1 + 6**0.5))


@pytest.mark.parametrize("arguments", [{"solver": "guess"}, {"time_limit": 0}, {"exact": "yes"}])
def test_bad_settings(arguments):
    with pytest.raises(posqp.InputError, match=next(iter(arguments))):
        posqp.solve(PROBLEM, **arguments)


def test_a_plain_solve_loads_no_heavy_library():
    script = (
        "import posqp, sys; posqp.solve(posqp.Problem(posqp.DiscreteSystem(0.5, 1), 1, 3));"
        "print(*{'cvxpy', 'osqp', 'matplotlib', 'flint', 'rich', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""


def test_the_start_fits_the_normalized_system():
    # A / 2 − I turns the algebraic equation x1 = x2 into x1 = 3 x2.
    system = posqp.ContinuousSystem([[-1, 0], [1, -1]], [1, 0], E=[[1, 0], [0, 0]])
    assert posqp.Problem(system, [3, 1], tf=1, x0=[3, 1], normalize=True).x0.tolist() == [3, 1]
    with pytest.raises(posqp.InputError, match="x0"):
        posqp.Problem(system, [3, 1], tf=1, x0=[1, 1], normalize=True)
