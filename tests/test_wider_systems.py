"""Each feature of the package on a system with delays, a fractional pencil, and an E in continuous time."""

import json
from pathlib import Path

import numpy as np
import pytest

import posqp

EXAMPLES = Path(__file__).parents[1] / "examples"


def of_index_three():
    system = posqp.DescriptorSystem(np.eye(3, k=1), np.eye(3), [[0, -1], [0, 0], [-1, 0]], alpha=0.5)
    return posqp.Problem(system, [1, 0.5, 1], 4, x0=[1, 0.2, 0.4], U=2)


def with_an_algebraic_state():
    A, B = [[-1, 0, 0], [1, -2, 0], [1, 1, -1]], [[1, 0], [0, 1], [0, 1]]
    system = posqp.ContinuousSystem(A, B, 0.8, E=np.diag([2, 1, 0]))
    return posqp.Problem(system, [0.5, 0.5, 1.2], x0=[0.1, 0, 0.1], tf=1, intervals=5, U=2)


PROBLEMS = {
    "delays": lambda: posqp.load(EXAMPLES / "delayed_stock.toml"),
    "fractional pencil": lambda: posqp.load(EXAMPLES / "fractional_descriptor.toml"),
    "index three": of_index_three,
    "mass matrix": lambda: posqp.load(
        EXAMPLES / "mass_matrix.toml", intervals=6, xf=[0.11, 0.09, 0.085, 0.08], U=2
    ),
    "algebraic state": with_an_algebraic_state,
}


@pytest.fixture(params=PROBLEMS)
def problem(request):
    return PROBLEMS[request.param]()


def simulated(problem, u):
    keys = {"tf": problem.tf} if problem.tf else {}
    if problem.system.kind == "descriptor":
        keys["start"] = "slow"
    if problem.x_past is not None:
        keys["x_past"] = problem.x_past
    return problem.system.simulate(u, problem.x0, **keys).x


def by_another_solver(problem, shape, nearest=False):
    """From simulated pulses, with every constraint written out for cvxpy."""
    import cvxpy as cp

    free, u = simulated(problem, np.zeros(shape)), cp.Variable(shape)
    pulses = np.array([(simulated(problem, unit.reshape(shape)) - free).ravel() for unit in np.eye(u.size)])
    x = free + cp.reshape(pulses.T @ cp.vec(u, order="C"), free.shape, order="C")
    width = problem.tf / shape[0] if problem.tf else 1
    rows = [
        u >= (0 if problem.u_min is None else problem.u_min[None]),
        u <= problem.U[None],
        x[0] == problem.x0,
    ]
    if problem.x_min is not None:
        rows.append(x[1:] >= problem.x_min[None])
    if problem.rate is not None:
        rows.append(cp.abs(u[1:] - u[:-1]) <= problem.rate[None])
    if problem.budget is not None:
        rows.append(width * cp.sum(u, axis=0) <= problem.budget)
    if nearest:
        return cp.Problem(cp.Minimize(cp.norm(x[-1] - problem.xf)), rows).solve("CLARABEL")
    rows.append(cp.abs(x[-1] - problem.xf) <= (0 if problem.tolerance is None else problem.tolerance))
    return cp.Problem(cp.Minimize(width * cp.sum_squares(u @ np.sqrt(problem.Q))), rows).solve("CLARABEL")


def saved(result):
    return json.loads(json.dumps(result.to_dict()))


def test_constraints(problem):
    u = posqp.solve(problem).u
    width = problem.tf / len(u) if problem.tf else 1
    for keys in (
        {},
        {"u_min": -0.1, "x_min": 0.01},
        {"rate": 0.8 * abs(np.diff(u, axis=0)).max(), "tolerance": 0.02},
        {"budget": 0.97 * width * u.sum(axis=0).max(), "tolerance": 0.01},
    ):
        report, expected = (
            posqp.compare(problem.replace(**keys)),
            by_another_solver(problem.replace(**keys), u.shape),
        )
        assert (report.qp.energy or np.inf) == pytest.approx(expected, rel=1e-5)
        assert report.verdict != "undecided" and posqp.verify(saved(report)).ok


def test_nearest(problem):
    far = problem.replace(xf=30 * problem.xf[::-1])
    found = posqp.nearest(far)
    assert found.distance == pytest.approx(by_another_solver(far, found.u.shape, nearest=True), rel=1e-3)
    assert found.x == pytest.approx(simulated(far, found.u)) and posqp.verify(saved(found)).ok


def test_batches(problem):
    targets, starts = np.outer([1, 0.95], problem.xf), np.outer([1, 0.5], problem.x0)
    each = [problem.replace(xf=xf, x0=x0) for xf, x0 in zip(targets, starts, strict=True)]
    found = posqp.solve_many(problem, targets, starts)
    assert found.energies == pytest.approx([posqp.solve(one).energy or np.nan for one in each], nan_ok=True)
    formulas = posqp.closed_form_many(problem, targets, starts)
    assert formulas.energies == pytest.approx([posqp.closed_form(one).energy for one in each])


def test_given_inputs_and_models(problem):
    found = posqp.solve(problem)
    assert posqp.verify(problem, found.u).ok and not posqp.verify(problem, 0.9 * found.u).ok
    model = problem.to_cvxpy()
    model.u.value = found.u
    assert model.x.value == pytest.approx(found.x)
    assert posqp.sweep(problem, Q=[1, 2]).rows[1]["verdict"] == posqp.compare(problem.replace(Q=2)).verdict


def test_plots_and_pages(problem, tmp_path):
    report = posqp.compare(problem)
    for name in ("page.html", "result.mat", "result.csv"):
        report.save(tmp_path / name)
    assert posqp.load(tmp_path / "result.mat") == problem
    assert report.plot().has_data() and report.verdict in (tmp_path / "page.html").read_text()


def test_free_inputs_with_a_mass_matrix():
    given = posqp.load(EXAMPLES / "mass_matrix.toml")
    E, A, B = given.system.E, given.system.A, given.system.B
    plain = given.replace(E=None, A=np.linalg.solve(E, A), B=np.linalg.solve(E, B))
    one, other = (posqp.solve(each.replace(budget=0.14, tolerance=0.005)) for each in (given, plain))
    assert one.energy == pytest.approx(other.energy, rel=2e-4) and posqp.verify(saved(one)).ok
    one, other = (posqp.nearest(each.replace(yf=[1])).distance for each in (given, plain))
    assert one == pytest.approx(other, rel=1e-3)
    one, other = (posqp.closed_form_many(each, [[1], [2]]).energies for each in (given, plain))
    assert one == pytest.approx(other)
