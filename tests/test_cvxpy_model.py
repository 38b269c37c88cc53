"""The cvxpy model: its variables mean what they say, and it claims only what is proved."""

import copy
import json
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest

import posqp
from posqp import ContinuousSystem, DescriptorSystem, DiscreteSystem, FractionalSystem, Problem

TANK = Problem(DiscreteSystem([[1]], [1]), [4], steps=4, U=3)  # the optimum is u = 1 throughout


def proved(solution, status="optimal"):
    assert solution.status == status, solution.message
    checked = posqp.verify(json.loads(json.dumps(solution.to_dict())))
    assert checked.ok, checked.message
    return solution


def by_clarabel(model):
    return cp.Problem(model.objective, model.constraints).solve("CLARABEL")


def one_of_each_kind():
    A, B = [[-0.5, 0.1], [0.2, -0.4]], np.eye(2)
    common = {"xf": [1, 1.2], "x0": [0.2, 0.1], "Q": [[2, 0.5], [0.5, 1]], "U": [2, np.inf]}
    keys = {"u_min": -0.1, "x_min": 0.15, "tolerance": [0.1, 0], "rate": 0.2, "budget": [3, np.inf]}
    pencil = [[1, 0, 0], [0, 0, 1], [0, 0, 0]], np.diag([0.5, -1, -1]), [1, 0, 1]
    ends = {"xf": [1, -0.5, 0.25], "steps": 5, "x0": [1, 0, 0], "u_min": -np.inf}
    delayed = DiscreteSystem(np.abs(A), B, A_delayed={2: np.eye(2) / 10}, B_delayed={1: np.eye(2) / 5})
    return {
        "discrete": Problem(DiscreteSystem(np.abs(A), B), steps=4, x_max=1.3, **common),
        "keys": Problem(DiscreteSystem(np.abs(A), B), steps=4, **common, **keys),
        "aim": Problem(DiscreteSystem(np.abs(A), B), steps=4, aim="at_least", **common),
        "fractional": Problem(FractionalSystem(A, B, 0.7), steps=4, **common),
        "delays": Problem(delayed, steps=4, x_past=[[1, 0], [0, 1]], **common),
        "descriptor": Problem(DescriptorSystem(*pencil), **ends),
        "slow start": Problem(DescriptorSystem(*pencil), start="slow", **ends),
        "fractional descriptor": Problem(DescriptorSystem(*pencil, alpha=0.6), start="slow", **ends),
        "continuous": Problem(ContinuousSystem(A, B, 0.8), tf=2, intervals=5, **common),
        "mass matrix": Problem(ContinuousSystem(A, B, E=[[2, 1], [1, 3]]), tf=5, intervals=5, **common),
        "singular E": Problem(ContinuousSystem(A, B, E=[[1, 0], [0, 0]]), tf=2, intervals=5, **common),
        "continuous keys": Problem(ContinuousSystem(A, B), tf=2, intervals=5, **common, **keys),
    }


@pytest.mark.parametrize("name", one_of_each_kind())
def test_the_model_is_the_same_problem(name):
    problem = one_of_each_kind()[name]
    model, own = problem.to_cvxpy(), posqp.solve(problem)
    assert by_clarabel(model) == pytest.approx(own.energy)
    assert proved(model.solve()).cost == pytest.approx(own.energy)
    assert model.x.value == pytest.approx(own.x, abs=1e-8)


@pytest.mark.parametrize("name", one_of_each_kind())
def test_each_kind_proves_a_waypoint_and_a_state_cost(name):
    problem = one_of_each_kind()[name]
    model, level = problem.to_cvxpy(), posqp.solve(problem).x[3, 0] + 0.01
    model.constraints.append(model.x[3, 0] + model.x[0, 1] / 100 == level)
    model.objective = cp.Minimize(model.energy + cp.sum_squares(model.x - 1) + cp.sum(model.u) / 3)
    found = proved(model.solve())
    assert found.x[3, 0] + found.x[0, 1] / 100 == pytest.approx(level, abs=1e-9)  # x is simulated
    assert found.cost == pytest.approx(found.energy + np.sum((found.x - 1) ** 2) + found.u.sum() / 3)
    assert found.cost == pytest.approx(by_clarabel(model))


def test_an_added_constraint_has_a_price():
    # With x[2] = b the energy is (b² + (4 − b)²) / 2, whose slope at 1 is −2.
    model = TANK.to_cvxpy()
    model.constraints += [model.x[2] <= 1, model.u <= np.inf]
    found = proved(model.solve())
    assert found.u.ravel() == pytest.approx([0.5, 0.5, 1.5, 1.5])
    assert {each.key: each.price for each in found.binding} == pytest.approx({"target": 3, "added": 2})
    assert "additions" not in posqp.solve(TANK).to_dict()


def test_numbers_are_taken_as_written():
    model, share = TANK.to_cvxpy(), cp.Parameter(value=0.1)
    model.constraints.append((share + 0.2) * model.x[2, 0] / 9 <= 3 * share * model.u[3, 0] - 1e-20)
    (row,) = model.solve().additions["rows"]
    assert (row["x"], row["u"], row["constant"]) == ([[2, 0, "1/30"]], [[3, 0, -0.3]], 1e-20)


def test_a_constraint_that_only_the_rounded_optimum_meets_is_not_idle():
    # In doubles 1e20 + 1 − 1e20 is 0, so that u = 1 seems to meet u ≤ 1/2.
    model = TANK.to_cvxpy()
    model.constraints.append(model.u[0, 0] + 1e20 - 1e20 <= 0.5)
    assert proved(model.solve()).energy == pytest.approx(0.25 + 3.5**2 / 3)


ADDITIONS = [
    lambda u, x: cp.abs(cp.diff(u)) <= 0.15,
    lambda u, x: cp.norm_inf(cp.diff(x, 2)) <= 0.3,
    lambda u, x: cp.max(x, axis=0) <= [1.3, 1.5],
    lambda u, x: cp.min(u[1:]) >= 0.1,
    lambda u, x: cp.minimum(x[2:, 0], x[2:, 1]) >= 0.4,
    lambda u, x: cp.cumsum(u, axis=0)[2] <= 0.7,
    lambda u, x: cp.sum(u, axis=1) <= 1.1,
    lambda u, x: cp.norm(x[3] - 0.6, 1) <= 0.3,
    lambda u, x: u[1] == u[2],
    lambda u, x: cp.mean(x[:, 1]) == 0.6,
    lambda u, x: np.array([[1, -2.0], [0.5, 1]]) @ x[[1, 3]].T <= 1,
    lambda u, x: cp.pos(cp.hstack([u[0], x[4]]) - 0.8) <= 0.1,
    lambda u, x: cp.NonNeg(cp.vec(u, order="F")[4:7] - 0.05),
]
COSTS = [
    lambda u, x, energy: energy,
    lambda u, x, energy: energy / 10 + cp.sum_squares(x - 0.7),
    lambda u, x, energy: cp.sum_squares(x),
    lambda u, x, energy: energy - 3 * cp.sum(x[:, 0]) + 2,
    lambda u, x, energy: cp.sum(cp.square(u - 0.3)) + 5 * cp.norm(cp.diff(u[:, 0])) ** 2,
    lambda u, x, energy: energy + sum(cp.quad_form(state, np.array([[2, -1], [-1, 1]])) for state in x),
]


def random_model(seed):
    rng = np.random.default_rng(seed)
    A, B = rng.uniform(-0.2, 0.6, (2, 2)).round(2), (np.eye(2) + rng.uniform(0, 0.4, (2, 2))).round(2)
    system = FractionalSystem(A - 0.6 * np.eye(2), B, 0.6) if seed % 3 == 0 else DiscreteSystem(A, B)
    choices = {
        "U": 0.9,
        "u_min": -0.5,
        "tolerance": 0.1,
        "rate": 0.3,
        "budget": 2.5,
        "x0": [0.3, 0.1],
        "Q": [1, 3],
    }
    keys = {key: value for key, value in choices.items() if rng.random() < 0.4}
    model = Problem(system, rng.uniform(0.8, 1.2, 2).round(2), steps=5, **keys).to_cvxpy()
    model.constraints += [
        ADDITIONS[k](model.u, model.x) for k in rng.choice(len(ADDITIONS), 3, replace=False)
    ]
    model.objective = cp.Minimize(COSTS[seed % len(COSTS)](model.u, model.x, model.energy))
    return model


@pytest.mark.parametrize("seed", range(36))
def test_against_clarabel_on_cvxpys_own_reading(seed):
    model = random_model(seed)
    least = by_clarabel(model)
    found = proved(model.solve(), "optimal" if np.isfinite(least) else "infeasible")
    if np.isfinite(least):
        assert found.cost == pytest.approx(least, rel=1e-6, abs=1e-7)
        assert found.certificate.lower_bound <= found.cost == pytest.approx(model.objective.value)
        assert max(np.max(constraint.violation()) for constraint in model.constraints) < 1e-9


def test_far_more_rows_than_inputs():
    rng = np.random.default_rng(0)
    system = DiscreteSystem(rng.random((20, 20)) / 11, rng.random((20, 2)))
    model = Problem(system, np.ones(20), steps=30, U=1, tolerance=0.7).to_cvxpy()
    model.constraints.append(cp.max(model.x) <= 1.2)
    model.objective = cp.Minimize(model.energy + cp.sum_squares(model.x - 1))
    found = proved(model.solve())
    assert found.x.max() == pytest.approx(1.2)
    assert found.cost == pytest.approx(by_clarabel(model))


@pytest.mark.parametrize("unit", [1e-30, 1e-6, 1e9])
def test_a_proved_cost_in_any_units(unit):
    # Σ (u − r)² with Σ u = 4 moves each input by the same amount from r.
    model = TANK.replace(xf=[4 * unit], U=3 * unit).to_cvxpy()
    model.objective = cp.Maximize(-cp.sum_squares(model.u[:, 0] - unit * np.array([0, 0, 1, 1])))
    found = proved(model.solve())
    assert found.u.ravel() / unit == pytest.approx([0.5, 0.5, 1.5, 1.5])
    assert found.cost / unit**2 == pytest.approx(1)


def test_additions_that_alone_move_the_state():
    model = TANK.replace(xf=[0], u_min=-np.inf).to_cvxpy()
    model.constraints.append(model.x[3] >= 0.7)
    assert proved(model.solve()).energy == pytest.approx(0.49 / 3 + 0.49)


def test_a_cost_that_can_be_0():
    model = TANK.to_cvxpy()
    model.objective = cp.Minimize(cp.sum_squares(model.x[:, 0] - [0, 0.3, 1.1, 2.7, 4]))
    assert proved(model.solve()).cost == pytest.approx(0, abs=1e-12)


def test_a_linear_cost_can_keep_all_inputs_at_0():
    model = TANK.replace(tolerance=np.inf).to_cvxpy()
    model.objective = cp.Minimize(model.energy + cp.sum(model.x) / 3)
    assert proved(model.solve()).cost == 0


def test_a_sum_of_absolute_values():
    # Nonnegative inputs need one row. Signed ones need 2^30, which are too many.
    problem = Problem(DiscreteSystem(0.5, 1), [1], steps=30)
    for u_min, status in ((0, "optimal"), (-1, "undecided")):
        model = problem.replace(u_min=u_min).to_cvxpy()
        model.constraints.append(cp.norm1(model.u) <= 1.1)
        found = model.solve()
        assert (found.status, found.energy) == (status, pytest.approx(0.9**2 + 0.2**2))


def test_infeasible_additions_are_named():
    model = TANK.to_cvxpy()
    model.constraints += [model.u[0] <= 2, cp.sum(model.u) <= 1]
    found = proved(model.solve(), "infeasible")
    assert (found.reason, found.conflict) == ("added_constraint", ("target", "added"))
    assert "constraints[4]" in found.message and "constraints[3]" not in found.message
    forged = found.to_dict()
    forged["additions"]["rows"][1]["constant"] = -4
    assert not posqp.verify(forged).ok


def test_without_an_own_constraint_nothing_is_proved():
    model = TANK.replace(U=0.5).to_cvxpy()
    assert model.solve().reason == "bound_too_low"
    model.constraints.pop()
    found = model.solve()
    assert (found.status, found.energy) == ("undecided", pytest.approx(4))


def with_row_and_cost():
    model = TANK.to_cvxpy()
    model.constraints.append(model.x[2] >= 1.5)
    model.objective = cp.Minimize(model.energy + cp.sum_squares(model.x) + model.u[0, 0])
    return model.solve()


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_a_saved_model_is_rechecked(suffix, tmp_path):
    with_row_and_cost().save(tmp_path / f"result.{suffix}")
    assert posqp.verify(tmp_path / f"result.{suffix}").ok


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("additions rows 0 constant", 1.4),
        ("additions rows 0 constant", 1.6),
        ("additions rows 0 x", [[3, 0, -1]]),
        ("additions rows 0 x", [[2, 0, -1.001]]),
        ("additions cost energy", 2),
        ("additions cost linear constant", 0.01),
        ("additions cost linear u", []),
        ("additions cost products", []),
        ("additions cost", None),
        ("additions", None),
        ("cost", 20),
        ("certificate lower_bound", 1000),
        ("certificate added_multiplier", [0]),
    ],
)
def test_a_changed_result_is_rejected(path, value):
    saved = part = copy.deepcopy(with_row_and_cost().to_dict())
    *outer, last = (int(key) if key.isdigit() else key for key in path.split())
    for key in outer:
        part = part[key]
    part[last] = value
    assert posqp.verify(saved).status == "rejected"


@pytest.mark.parametrize(
    "change",
    [
        {"x": [[5, 0, 1]]},
        {"x": [[-1, 0, 1]]},
        {"x": [[2, 0, 1]] * 2},
        {"relation": "<"},
        {"constant": "inf"},
        {"y": []},
    ],
)
def test_a_damaged_row_is_refused(change):
    saved = with_row_and_cost().to_dict()
    saved["additions"]["rows"][0].update(change)
    with pytest.raises(posqp.InputError, match="additions"):
        posqp.verify(saved)


def test_a_saved_cost_must_be_convex():
    saved = with_row_and_cost().to_dict()
    saved["additions"]["cost"]["energy"] = str(Fraction(-1, 2))
    with pytest.raises(posqp.InputError, match="convex"):
        posqp.verify(saved)


@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1, 1e6])
@pytest.mark.parametrize("solver", ["auto", "osqp"])
def test_a_linear_cost_is_usable_in_any_units(unit, solver, capfd):
    model = TANK.replace(xf=[4 * unit], U=3 * unit).to_cvxpy()
    model.objective = cp.Minimize(cp.sum(model.x))
    found = model.solve(solver)
    assert found.status == "undecided" and "strictly convex" in found.message
    assert found.u.ravel() / unit == pytest.approx([0, 0, 1, 3], abs=1e-6)
    assert found.u.max() < 3 * unit and found.cost / unit == pytest.approx(5)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_cone_is_usable_in_any_units(unit):
    for limit in (lambda v: cp.norm(v) <= unit, lambda v: cp.sum_squares(v) <= unit**2):
        model = TANK.replace(xf=[4 * unit], U=3 * unit).to_cvxpy()
        model.constraints.append(limit(model.u[:2, 0]))
        found = model.solve()
        assert found.status == "undecided" and "constraints[3]" in found.message
        assert found.u[0, 0] / unit == pytest.approx(0.5**0.5, abs=1e-4)


@pytest.mark.parametrize(("radius", "status"), [(2.001, "optimal"), (1.999, "undecided")])
def test_a_cone_that_the_optimum_meets_leaves_it_the_optimum(radius, status):
    model = TANK.to_cvxpy()
    model.constraints.append(cp.norm(model.u) <= radius)  # the optimum's norm is 2
    found = model.solve()
    assert found.status == status
    if status == "optimal":
        assert found.energy == pytest.approx(4) and model.u.value == pytest.approx(np.ones((4, 1)))


def test_a_variable_of_the_users_gets_its_value():
    model, peak = TANK.replace(xf=[4e-6]).to_cvxpy(), cp.Variable(name="peak")
    model.constraints.append(model.u <= peak)
    model.objective = cp.Minimize(peak)
    assert "peak" in model.solve().message
    assert peak.value == pytest.approx(1e-6)


def test_each_failure_has_its_own_cause():
    model = TANK.to_cvxpy()
    with pytest.raises(posqp.InputError, match="max_itr"):
        model.solve(max_itr=5)
    model.constraints.append(cp.norm(model.u[:2, 0]) <= 1)
    assert 'try solve("clarabel")' in model.solve("osqp").message
    assert "limit on time or iterations" in model.solve("clarabel", max_iter=1).message
    assert "time limit" in model.solve(time_limit=1e-9).message
    model.constraints.append(cp.norm(model.u[2:, 0]) <= 1)
    found = model.solve()
    assert (found.status, found.u, found.stages[-1].status) == ("undecided", None, "infeasible")


def test_bad_models():
    with pytest.raises(posqp.InputError, match="steps"):
        TANK.replace(steps=None).to_cvxpy()
    model = TANK.to_cvxpy()
    model.constraints.append(cp.square(model.u) >= 1)
    with pytest.raises(posqp.InputError, match="not convex"):
        model.solve()


def test_tables_for_a_paper_show_the_optimum_with_what_was_added(tmp_path):
    model = posqp.Problem(posqp.DiscreteSystem(1, 1), xf=[4], steps=4).to_cvxpy()
    model.constraints.append(model.x[2] <= 1)
    model.solve().save(tmp_path / "tables.md")
    text = (tmp_path / "tables.md").read_text(encoding="utf-8")
    assert "| optimal | 5 |" in text  # u = 1/2, 1/2, 3/2, 3/2
    assert "| 0 | 0.5 |" in text and "| 3 | 1.5 |" in text


def test_no_plane_shows_as_reachable_what_an_added_constraint_rules_out():
    from posqp.report.plots import panels

    system = posqp.DiscreteSystem(np.eye(2), np.eye(2))
    model = posqp.Problem(system, xf=[1, 1], steps=2, U=1).to_cvxpy()
    assert "Targets in 2 steps" in [panel.title for panel in panels(model.solve())]
    model.constraints.append(model.u <= 0.25)
    assert [panel.title for panel in panels(model.solve())] == ["Inputs"]


@pytest.mark.parametrize("centre", [0.3, 0.1 + 0.2, 0.3 + 1e-13])
def test_a_cost_whose_linear_terms_cancel_is_proved(centre):
    model = TANK.to_cvxpy()
    model.objective = cp.Minimize(cp.sum_squares(model.u - centre) + cp.sum_squares(model.u + 0.3))
    solution = proved(model.solve())
    assert solution.cost == pytest.approx(4 * (0.7**2 + 1.3**2))
    assert solution.u == pytest.approx(np.ones((4, 1)))


def test_a_free_response_may_cancel_the_linear_terms_of_a_cost():
    model = Problem(DiscreteSystem(1, 1), [3], steps=1, x0=[1]).to_cvxpy()
    model.objective = cp.Minimize(cp.sum_squares(model.u - 1) + cp.sum_squares(model.x))
    assert proved(model.solve()).cost == pytest.approx((2 - 1) ** 2 + 1**2 + 3**2)
