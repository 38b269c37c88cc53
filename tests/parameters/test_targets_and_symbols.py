"""`formula_targets` beside the closed form itself, and `symbolic` beside the papers' recursions in SymPy."""

import random
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import sympy
from scipy.optimize import linprog

import posqp

DENSE = {
    "kind": "discrete",
    "A": [[0.5, 0.2, 0], [0.1, 0.3, 0.4], [0.3, 0, 0.2]],
    "B": [[1, 0], [0, 1], [0.5, 0]],
}
DENSE |= {"xf": [1, 1, 1], "steps": 4, "U": 1}
CHANGES = [{}, {"x0": [1, 0, 0.5], "x_max": 1.5, "strict": False}, {"kind": "fractional", "alpha": 0.3}]
CHANGES += [{"u_min": -0.2, "rate": 0.5, "budget": 2.5, "tolerance": 0.1, "x_min": 0}]
CHANGES += [{"A_delayed": {1: np.eye(3) / 10}, "B_delayed": {2: np.ones((3, 2)) / 10}}]
CHANGES += [{"kind": "descriptor", "E": np.diag([1, 2, 1]), "alpha": 0.5}]


@pytest.mark.parametrize("changes", CHANGES)
def test_targets_are_those_with_an_admissible_closed_form(changes):
    problem, rng = posqp.Family(**DENSE | changes).at(), random.Random(0)
    region, answers = posqp.formula_targets(problem), []
    middle = problem.system.simulate(np.full((4, 2), 0.4), problem.x0).x[-1]
    for _ in range(40):
        target = [Fraction(round(100 * x * rng.uniform(0.6, 1.4)), 100) for x in middle]
        answers.append(not posqp.closed_form(problem.replace(xf=target), exact=True).violations)
        assert region.contains(target) == answers[-1]
    assert len(set(answers)) == 2 and posqp.verify(region).ok
    for k, normal in enumerate(region.normals):  # without a side, targets lie beyond it
        limits = region.offsets + np.eye(len(region.offsets))[k]
        assert -linprog(-normal, region.normals, limits, bounds=(None, None)).fun > region.offsets[k] + 1e-9


def test_targets_with_an_equality_and_with_none():
    # x2 = u at each step, so a full start needs u[0] = 0, and the formula's u[0] is x1.
    system = posqp.DescriptorSystem([[1, 0], [0, 0]], [[0, 0], [0, -1]], [1, 1])
    region = posqp.formula_targets(posqp.Problem(system, xf=[1, 1], steps=1))
    assert [region.contains(x) for x in ([0, 5], [1, 5], [0, -1])] == [True, False, False]
    assert len(region.offsets) == 3
    singular = posqp.formula_targets(
        posqp.Problem(posqp.DiscreteSystem(np.eye(2), [1, 1]), xf=[1, 1], steps=2)
    )
    assert singular.status == "empty" and not singular.contains([1, 1])


def test_symbols_of_a_fractional_system():
    keys = {"kind": "fractional", "A": [["-a", "c"], [1, "2*b"]], "B": [1, 0], "alpha": "a", "Q": "q"}
    found = posqp.symbolic(
        posqp.Family(**keys, xf=[1, "c"], steps=3, parameters={"a": 1, "b": 1, "c": 0, "q": 2})
    )
    a, b, c, q = found.symbols.values()
    step, B, target = sympy.Matrix([[0, c], [1, 2 * b + a]]), sympy.Matrix([1, 0]), sympy.Matrix([1, c])
    second = step**2 + a * (1 - a) / 2 * sympy.eye(2)
    R = sympy.Matrix.hstack(B, step * B, second * B)
    u = R.T * (R * R.T).adjugate() * target / (R * R.T).det()
    pairs = [(found.transition(2), second), (found.reachability_matrix, R), (found.gramian, R * R.T / q)]
    pairs += [(found.u, u[::-1, :]), (sympy.Matrix([found.energy]), q * u.T * u)]
    assert all((got - right).applyfunc(sympy.cancel).is_zero_matrix for got, right in pairs)
    saved = found.to_dict()
    assert posqp.verify(saved).ok and posqp.verify({**saved, "energy": "q"}).status == "rejected"


def test_symbols_of_a_descriptor_system():
    # e x1[k+1] = x1 + u and g x2 = u.
    keys = {
        "kind": "descriptor",
        "E": [["e", 0], [0, 0]],
        "A": [[1, 0], [0, "-g"]],
        "B": [1, 1],
        "xf": [1, 1],
    }
    found = posqp.symbolic(posqp.Family(**keys, steps=2, parameters={"e": 1, "g": 1}))
    e, g = found.symbols.values()
    assert found.reachability_matrix == sympy.Matrix([[0, 1 / e, 1 / e**2], [1 / g, 0, 0]])
    assert sympy.cancel(found.energy - g**2 - e**4 / (1 + e**2)) == 0


def test_symbols_with_delays():
    # x[k+1] = a x[k] + d x[k−1] + u[k] + b u[k−1] from x[−1] = p, so without input x[2] = a d p.
    keys = {
        "kind": "discrete",
        "A": "a",
        "B": 1,
        "A_delayed": {1: "d"},
        "B_delayed": {1: "b"},
        "x_past": ["p"],
    }
    found = posqp.symbolic(posqp.Family(**keys, xf=[1], steps=2, parameters=dict.fromkeys("abdp", 0)))
    a, b, d, p = found.symbols.values()
    assert found.transition(2) == sympy.Matrix([a**2 + d])
    assert sympy.cancel(found.energy - (1 - a * d * p) ** 2 / (1 + (a + b) ** 2)) == 0


def test_symbols_of_a_fractional_descriptor_system():
    # x2 = u and x1 = Δ^a u[k+1], so x1[1] = u[2] − a u[1] + a (a − 1) u[0] / 2.
    keys = {"kind": "descriptor", "E": [[0, 1], [0, 0]], "A": np.eye(2), "B": [0, -1], "alpha": "a"}
    found = posqp.symbolic(posqp.Family(**keys, xf=[1, 1], steps=1, parameters={"a": 1}))
    a = found.symbols["a"]
    assert (
        (found.reachability_matrix - sympy.Matrix([[1, -a, a * (a - 1) / 2], [0, 1, 0]]))
        .expand()
        .is_zero_matrix
    )


def test_a_gramian_that_is_always_singular():
    found = posqp.symbolic(posqp.Family(**DENSE | {"B": ["a", 0, 0], "steps": 2}, parameters={"a": 1}))
    assert (found.status, found.u, found.energy, found.gramian.rank()) == ("singular", None, None, 2)


def test_only_symbolic_loads_sympy():
    problem = "posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[1], steps=2)"
    code = f"import posqp, sys; str(posqp.where({problem}, U=(0, 1))); sys.exit('sympy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
