"""The cvxpy model: its variables mean what they say, and it claims only what is proved."""

import cvxpy as cp
import numpy as np
import pytest

import posqp
from posqp import Problem

TANK = Problem(posqp.DiscreteSystem([[1]], [1]), [4], steps=4, U=3)  # the optimum is u = 1 throughout


def one_of_each_kind():
    A, B = [[-0.5, 0.1], [0.2, -0.4]], np.eye(2)
    common = {"xf": [1, 1.2], "x0": [0.2, 0.1], "Q": [[2, 0.5], [0.5, 1]], "U": [2, np.inf]}
    index_two = posqp.DescriptorSystem([[1, 0, 0], [0, 0, 1], [0, 0, 0]], np.diag([0.5, -1, -1]), [1, 0, 1])
    return [
        Problem(posqp.DiscreteSystem(np.abs(A), B), steps=4, x_max=1.3, **common),
        Problem(posqp.FractionalSystem(A, B, 0.7), steps=4, **common),
        Problem(index_two, [1, -0.5, 0.25], steps=4, x0=[1, 0, 0]),
        Problem(posqp.ContinuousSystem(A, B, 0.8), tf=2, intervals=5, **common),
    ]


@pytest.mark.parametrize("problem", one_of_each_kind(), ids=lambda problem: problem.system.kind)
def test_the_model_is_the_same_problem(problem):
    model, proved = problem.to_cvxpy(), posqp.solve(problem)
    assert cp.Problem(model.objective, model.constraints).solve("CLARABEL") == pytest.approx(proved.energy)
    assert model.solve().status == "optimal"
    assert model.x.value == pytest.approx(proved.x, abs=1e-8)


def test_an_idle_constraint_keeps_the_proof():
    model = TANK.to_cvxpy()
    model.constraints.append(cp.abs(cp.diff(model.u)) <= 0.1)
    assert model.solve().status == "optimal"


def test_a_binding_constraint_is_the_solvers_word(capfd):
    model = TANK.to_cvxpy()
    model.constraints.append(model.x[2] <= 1)
    found = model.solve()
    assert (found.status, found.stages[-1].status) == ("undecided", "optimal")
    assert found.u.ravel() == pytest.approx([0.5, 0.5, 1.5, 1.5])
    assert (found.energy, found.certificate.lower_bound) == pytest.approx((5, 4))
    assert capfd.readouterr().out == ""


def test_another_cost_is_not_called_optimal():
    model = TANK.to_cvxpy()
    model.objective = cp.Minimize(cp.sum(model.x))
    found = model.solve("clarabel")
    assert found.status == "undecided"
    assert found.u.ravel() == pytest.approx([0, 0, 1, 3], abs=1e-6)
    assert found.u.max() < 3


def test_only_a_proof_makes_it_infeasible():
    model = TANK.to_cvxpy()
    model.constraints.append(cp.sum(model.u) <= 1)
    found = model.solve()
    assert (found.status, found.u, found.stages[-1].status) == ("undecided", None, "infeasible")
    model = TANK.replace(U=0.5).to_cvxpy()
    assert model.solve().reason == "bound_too_low"
    model.constraints.pop()  # without U, the proof no longer applies
    found = model.solve()
    assert (found.status, found.energy) == ("undecided", pytest.approx(4))


def test_a_solver_that_cannot_take_the_model_says_so():
    model = TANK.to_cvxpy()
    model.constraints.append(cp.norm(model.u[:2, 0]) <= 1)
    assert "clarabel" in model.solve().message
    assert model.solve("clarabel").u[0, 0] == pytest.approx(0.5**0.5, abs=1e-4)


def test_bad_models():
    with pytest.raises(posqp.InputError, match="steps"):
        TANK.replace(steps=None).to_cvxpy()
    model = TANK.to_cvxpy()
    model.constraints.append(cp.square(model.u) >= 1)
    with pytest.raises(posqp.InputError, match="not convex"):
        model.solve()
