"""The further keys on problems that are solved by hand."""

import json
from fractions import Fraction

import numpy as np
import pytest
from scipy.io import loadmat

import posqp
from posqp import ContinuousSystem, DescriptorSystem, DiscreteSystem, InputError, Problem
from posqp.files.writers import export_qp

INF = np.inf
DOUBLING = Problem(DiscreteSystem(2, 1), [5], 2)  # 2 u[0] + u[1] = 5, at least cost by (2, 1)
ADDING = DiscreteSystem(1, 1)


def saved(result):
    return json.loads(json.dumps(result.to_dict(), allow_nan=False))


def prices(solution):
    return {each.key: each.price for each in solution.binding}


BY_HAND = [
    ({"tolerance": "2.5"}, ["1", "1/2"]),
    ({"tolerance": INF}, ["0", "0"]),
    ({"aim": "at_least", "u_min": 3}, ["3", "3"]),
    ({"aim": "at_most", "xf": [-5], "u_min": "-inf"}, ["-2", "-1"]),
    ({"xf": [-5], "u_min": "-9/5"}, ["-9/5", "-7/5"]),
    ({"xf": [-5], "u_min": -9, "U": "-4/3", "strict": False}, ["-11/6", "-4/3"]),
    ({"u_min": [[0], ["4/3"]]}, ["11/6", "4/3"]),
    ({"rate": "1/4"}, ["7/4", "3/2"]),
    ({"rate": 0}, ["5/3", "5/3"]),
    ({"budget": "2.75"}, ["9/4", "1/2"]),
    ({"x_min": "2.25"}, ["9/4", "1/2"]),
    ({"x_min": 1, "xf": [0], "tolerance": INF}, ["1", "0"]),
]


@pytest.mark.parametrize(("keys", "inputs"), BY_HAND)
@pytest.mark.parametrize("solver", ["auto", "osqp", "clarabel"])
def test_the_optimum_in_doubles_and_in_fractions(keys, inputs, solver):
    problem, u = DOUBLING.replace(**keys), np.array(list(map(Fraction, inputs)))
    found, exact = posqp.solve(problem, solver), posqp.solve(problem, solver, exact=True)
    assert found.u.ravel() == pytest.approx(u.astype(float), abs=1e-12)
    assert (exact.u_exact.ravel().tolist(), exact.energy_exact) == (u.tolist(), u @ u)
    assert posqp.verify(saved(found)).ok and posqp.verify(saved(exact)).ok
    assert posqp.verify(problem, found.u).ok


@pytest.mark.parametrize(
    ("keys", "reason", "conflict"),
    [
        ({"u_min": 2}, "outside_cone", {"target", "u_min"}),
        ({"U": 1, "tolerance": 1}, "bound_too_low", {"target", "U"}),
        ({"U": "4/3", "tolerance": 1}, "touches_bound", {"target", "U"}),
        ({"x_min": 3, "budget": 9}, "state_limit", {"target", "u_min", "x_min"}),
        ({"x_min": 2.25, "U": 2.1, "rate": 9}, "state_limit", {"U", "x_min"}),
        ({"x_min": 1, "U": 0, "strict": False, "tolerance": INF}, "state_limit", {"U", "x_min"}),
        ({"budget": 2, "rate": 9, "U": 9}, "input_limit", {"target", "u_min", "budget"}),
        ({"budget": 3, "rate": "1/2", "U": 9}, "input_limit", {"target", "budget", "rate"}),
        ({"xf": [-5], "u_min": -9, "U": -2}, "bound_too_low", {"target", "U"}),
    ],
)
@pytest.mark.parametrize("exact", [False, True])
def test_an_infeasible_answer_names_the_constraints_that_conflict(keys, reason, conflict, exact):
    found = posqp.solve(DOUBLING.replace(**keys), exact=exact)
    assert (found.status, found.reason, found.first_reason) == ("infeasible", reason, True)
    assert set(found.conflict) == conflict
    document = saved(found)
    assert posqp.verify(document).ok
    for key in conflict:
        assert not posqp.verify({**document, "conflict": sorted(conflict - {key})}).ok


def test_the_factor_on_u_counts_the_tolerance_and_the_lower_bound():
    assert posqp.solve(DOUBLING.replace(U=1, tolerance=1)).bound_needed == pytest.approx(4 / 3)
    signed = Problem(DiscreteSystem(-1, 1), [5], 2, u_min=-1, U=2)  # u[1] − u[0] = 5
    assert posqp.solve(signed).bound_needed == pytest.approx(2)
    assert posqp.solve(DOUBLING.replace(xf=[-5], u_min=-9, U=-2)).bound_needed is None


@pytest.mark.parametrize(
    ("key", "value", "looser"),
    [("rate", 0.25, 1), ("budget", 2.75, 1), ("x_min", 2.25, -1), ("u_min", 1.5, -1), ("U", 1.8, 1)],
)
def test_a_price_is_the_slope_of_the_least_energy(key, value, looser):
    problem = DOUBLING.replace(**{key: value}, tolerance=0.01)
    found = posqp.solve(problem)
    for name, changes in ((key, {key: value + looser * 1e-6}), ("target", {"tolerance": 0.01 + 1e-6})):
        slope = (found.energy - posqp.solve(problem.replace(**changes)).energy) / 1e-6
        assert prices(found)[name] == pytest.approx(slope, rel=1e-4)
    assert set(prices(found)) == {"target", key} and f" {key} " in found.message
    forged = saved(found)
    forged["binding"][-1]["price"] *= 1.1
    assert not posqp.verify(forged).ok


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"u_min": 1.5}, "u_min"),
        ({"x_min": 2.25}, "x_min"),
        ({"rate": 0.5}, "rate"),
        ({"budget": 2.75}, "budget"),
    ],
)
def test_the_formula_and_given_inputs_are_told_what_they_break(keys, name):
    problem = DOUBLING.replace(**keys)
    comparison = posqp.compare(problem)
    assert (comparison.verdict, comparison.closed_form.violations) == ("differ", [name])
    assert name in comparison.message and name in comparison.closed_form.message
    assert posqp.verify(saved(comparison)).ok
    judged = posqp.verify(problem, [2.0, 1.0])
    assert judged.status == "inadmissible" and name in judged.message


def test_a_formula_exactly_on_each_limit_is_admissible():
    comparison = posqp.compare(DOUBLING.replace(u_min=1, x_min=2, rate=1, budget=3))
    assert comparison.verdict == "agree" and comparison.at_u_min.tolist() == [[1, 0]]


def test_an_optimum_that_may_miss_the_target_is_cheaper_than_the_formula():
    comparison = posqp.compare(DOUBLING.replace(tolerance=2.5))
    assert (comparison.verdict, comparison.closed_form.violations) == ("differ", [])
    assert comparison.energy_gap == pytest.approx(-3.75) and "75% less" in comparison.message
    assert posqp.compare(DOUBLING.replace(aim="at_least")).verdict == "agree"


@pytest.mark.parametrize(("key", "limit", "outward"), [("budget", 2.5, -1), ("x_min", 2.5, 1)])
def test_a_limit_may_move_by_a_tie_and_no_more(key, limit, outward):
    """Only u = (2.5, 0) meets either limit."""
    tied = posqp.solve(DOUBLING.replace(**{key: limit + outward * 1e-14}))
    assert (tied.status, tied.tie) == ("optimal", True) and tied.energy == pytest.approx(6.25)
    assert posqp.solve(DOUBLING.replace(**{key: limit + outward * 1e-10})).status == "infeasible"
    assert posqp.solve(DOUBLING.replace(**{key: limit + outward * 1e-14}), exact=True).status == "infeasible"


def test_a_rate_may_move_by_a_tie_and_no_more():
    ramp = Problem(ADDING, [0], 4, tolerance=INF, u_min=[0, 0, 0, 1], U=[0, 1, 1, 1], strict=False)
    assert posqp.solve(ramp.replace(rate="1/3"), exact=True).energy_exact == Fraction(14, 9)
    tied = posqp.solve(ramp.replace(rate=0.3333333333333333))
    assert tied.tie and tied.energy == pytest.approx(14 / 9)
    assert posqp.solve(ramp.replace(rate=0.3333333333)).reason == "input_limit"


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_long_ramp_from_bound_to_bound_is_proved_in_doubles(unit):
    """The last input must be 1, and the cheapest way there climbs at the full rate from 0."""
    steps = 4000
    floor = np.eye(1, steps, steps - 1).T * unit
    keys = {"u_min": floor, "U": unit, "rate": Fraction(str(unit)) / 1000, "strict": False}
    found = posqp.solve(Problem(ADDING, [0], steps, aim="at_least", **keys))
    assert found.energy == pytest.approx(np.sum(np.linspace(0, unit, 1001) ** 2), rel=1e-7)
    assert found.certificate.arithmetic == "double" and posqp.verify(saved(found)).ok


def test_a_lower_limit_on_a_state_that_no_input_has_reached_yet():
    chain = DiscreteSystem(np.eye(30, k=-1) + 0.1 * np.eye(30), np.eye(30)[0])
    found = posqp.solve(Problem(chain, np.ones(30), 90, aim="at_least", x_min=0.1, u_min="-inf", rate=1))
    assert (found.reason, found.conflict, found.certificate.arithmetic) == (
        "state_limit",
        ("x_min",),
        "double",
    )


def test_a_budget_of_held_inputs_is_their_integral():
    problem = Problem(ContinuousSystem(0, 1), [3], tf=2, intervals=8)
    assert posqp.solve(problem.replace(budget=3.001)).energy == pytest.approx(4.5)
    assert posqp.solve(problem.replace(budget=2.999)).reason == "input_limit"


def test_a_descriptor_system_counts_its_inputs_after_the_last_step():
    """x2[k] = u[k], so u[0] = 0 and u[3] = 1, and a rate of 1/3 leaves one way."""
    system = DescriptorSystem(np.diag([1, 0]), np.diag([0, -1]), [0, 1])
    found = posqp.solve(Problem(system, [0, 1], 3, rate="1/3"), exact=True)
    assert found.energy_exact == Fraction(14, 9)


def test_a_problem_that_names_no_state_but_zero():
    found = posqp.solve(Problem(DiscreteSystem(-0.7, 0.3), [0], 2, u_min=0.1))
    assert found.u.ravel() == pytest.approx([1 / 7, 0.1])


@pytest.mark.parametrize(
    "keys", [{"u_min": -1.8}, {"tolerance": 1, "u_min": "-inf", "rate": 0.25, "budget": 9}]
)
def test_a_batch_and_a_sweep_give_what_single_solves_do(keys):
    problem, targets = DOUBLING.replace(**keys), [[-5], [2], [4]]
    alone = [posqp.solve(problem.replace(xf=target)).energy for target in targets]
    assert posqp.solve_many(problem, targets).energies == pytest.approx(alone)
    swept = posqp.sweep(problem.replace(xf=[-5]), aim=["exact", "at_least"], u_min=[keys["u_min"]])
    assert [row["energy"] for row in swept.rows] == pytest.approx([alone[0], 0])


def test_files_keep_the_keys(tmp_path):
    (tmp_path / "low.csv").write_text("-inf\n")
    (tmp_path / "p.toml").write_text(
        'kind = "discrete"\nA = 2\nB = 1\nxf = [5]\nsteps = 2\nu_min = "low.csv"\nx_min = "1/3"\n'
        'tolerance = 0.5\naim = "at_least"\nrate = 0.25\nbudget = 9\n'
    )
    problem = posqp.load(tmp_path / "p.toml")
    keys = {"u_min": -INF, "x_min": "1/3", "tolerance": 0.5, "aim": "at_least", "rate": 0.25, "budget": 9}
    assert problem == DOUBLING.replace(**keys) and problem.to_dict()["u_min"] == "-inf"
    for result in (posqp.solve(problem), posqp.compare(problem.replace(budget=1))):
        for suffix in (".json", ".npz", ".mat"):
            result.save(tmp_path / f"result{suffix}")
            assert posqp.verify(tmp_path / f"result{suffix}").ok


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_the_exported_qp_has_every_side(tmp_path, suffix):
    path = tmp_path / f"qp{suffix}"
    export_qp(DOUBLING.replace(u_min=-1, tolerance=0.5, rate=0.25, budget=9), path)
    qp = np.load(path) if suffix == ".npz" else loadmat(path)
    G = qp["G"] if suffix == ".npz" else qp["G"].toarray()
    sides = sorted(np.column_stack([G, qp["h"].ravel()]).tolist())
    assert sides == [[-2, -1, -4.5], [-1, 1, 0.25], [1, -1, 0.25], [1, 1, 9], [2, 1, 5.5]]
    assert qp["lb"].ravel().tolist() == [-1, -1] and not qp["d"].size


def test_labelled_keys_are_matched_by_name():
    pd = pytest.importorskip("pandas")
    names = {"state_names": ["a", "b"], "input_names": ["p", "q"], "output_names": ["s", "t"]}
    system = DiscreteSystem(np.eye(2), np.eye(2), C=np.eye(2), **names)
    keys = {"rate": "qp", "budget": "qp", "u_min": "qp", "x_min": "ba", "tolerance": "ts"}
    given = {key: pd.Series([2, 1], list(labels)) for key, labels in keys.items()}
    problem = Problem(system, yf=[1, 1], steps=3, **given)
    assert [getattr(problem, key).tolist() for key in keys] == [[1, 2]] * 5


def test_a_key_at_its_default_changes_nothing():
    assert DOUBLING.replace(u_min=0, x_min=-INF, tolerance=0, aim="exact", rate=INF, budget=INF) == DOUBLING


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"u_min": 2, "U": 1}, "u_min: found 2 above U = 1"),
        ({"u_min": 1, "U": 1}, "u_min: .* strict = false"),
        ({"u_min": -1, "U": 0}, "U: .* strict = false"),
        ({"U": -1}, "U: found -1, .* u_min"),
        ({"x_min": "1/3", "x_max": 0.3333333333333333}, "x_min: .* above x_max"),
        ({"tolerance": -1}, "tolerance: found -1"),
        ({"rate": -1}, "rate: found -1"),
        ({"aim": "near"}, "aim: found 'near'"),
        *(({key: INF}, f"{key}: found inf") for key in ("u_min", "x_min")),
        *(({key: -INF}, f"{key}: found -inf") for key in ("U", "x_max", "budget")),
        *(
            ({key: [1, 2, 3]}, f"{key}: found 3 numbers")
            for key in ("u_min", "x_min", "tolerance", "rate", "budget")
        ),
        ({"x_min": 0, "x_max": 9, "steps": 5000}, "x_min: found 50,000,000 entries"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keys, complaint):
    with pytest.raises(InputError, match=complaint):
        DOUBLING.replace(**keys)


@pytest.mark.parametrize("keys", [{}, {"budget": 1}])
def test_the_advice_to_raise_U_warns_of_later_constraints(keys):
    # Two steps need u = U = 1 twice, and a sum of 2 that no U brings within a budget of 1.
    found = posqp.solve(posqp.Problem(posqp.DiscreteSystem(1, 1), [2], 2, U=1, **keys))
    assert found.reason == "touches_bound"
    assert ("may still be in the way" in found.message) == bool(keys)
