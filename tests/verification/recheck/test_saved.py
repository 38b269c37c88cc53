import json

import numpy as np
import pytest

import posqp

PAPER = posqp.Problem(posqp.DiscreteSystem([[0, 3], [2, 0]], [0, 1]), [1, 1], 4, Q=2, U="1/3")
DENSE = posqp.Problem(posqp.DiscreteSystem([[0.5, 0.2], [0.3, 0.6]], [[1, 0.2], [0.1, 1]]), [1, 2], 4)
TIED = posqp.DescriptorSystem([[1, 0], [0, 0]], [[0.5, 0], [0, 1]], [1, -1])
OPTIMAL = {
    "paper": PAPER,
    "on the bound": DENSE.replace(U=0.8),
    "full Q": DENSE.replace(Q=[[2, 1], [1, 2]]),
    "state limit": posqp.Problem(
        posqp.DiscreteSystem([[0.5, 0], [1, 1]], [1, 0]), [0.3, 1.2], 4, x_max=[0.41, 9]
    ),
    "start rows": posqp.Problem(TIED, [2, 1], 3, x0=[0, 1]),
    "fractional": posqp.Problem(posqp.FractionalSystem([[-0.5, 0], [1, 2]], [1, 0], 0.5), [1, 1], 5),
    "held": posqp.Problem(posqp.ContinuousSystem(-1, 1, 0.8), [1], tf=1, intervals=6),
    "ill conditioned": posqp.random_problems(1, states=7, steps=30, structure="growing")[0],
}
INFEASIBLE = {
    "outside_range": PAPER.replace(A=np.eye(2)),
    "outside_cone": DENSE.replace(xf=[1, 0]),
    "bound_too_low": PAPER.replace(steps=2),
    "touches_bound": PAPER.replace(steps=3),
    "state_limit": DENSE.replace(x_max=1.5),
    "inconsistent_start": posqp.Problem(TIED.replace(B=[1, 0]), [1, 0], 2, x0=[0, 1]),
}


def saved(problem, **options):
    return json.loads(json.dumps(posqp.solve(problem, **options).to_dict()))


def failed(result):
    found = posqp.verify(result)
    assert (found.ok, found.status) == (False, "rejected")
    return {check.name for check in found.checks if check.holds is False}


def change(certificate, key, tampered):
    """The rounded copy and the exact one together, so that only the mathematics can tell."""
    certificate.pop(f"{key}_exact", None)
    certificate[key] = tampered(np.array(certificate[key])).tolist()


@pytest.mark.parametrize("name", OPTIMAL)
def test_an_optimum_is_confirmed_without_a_solver(name, monkeypatch):
    result = saved(OPTIMAL[name])
    monkeypatch.setattr("posqp.solver.decide", None)
    assert result["status"] == "optimal"
    assert posqp.verify(result).status == "confirmed"


@pytest.mark.parametrize("name", OPTIMAL)
def test_a_tampered_optimum_is_rejected(name):
    result = saved(OPTIMAL[name])
    assert "target" in failed({**result, "u": (np.array(result["u"]) * 0.9999).tolist()})
    assert failed({**result, "energy": result["energy"] * 0.99999}) == {"energy"}
    assert failed({**result, "x": (np.array(result["x"]) * 1.01).tolist()}) == {"states"}
    change(result["certificate"], "multiplier", lambda y: y * 1.05)
    assert failed(result) == {"lower bound"}
    assert failed({**result, "tie": True}) == {"lower bound"}


def test_a_feasible_but_dearer_input_is_rejected():
    result = saved(posqp.Problem(posqp.DiscreteSystem(1, 1), [1], 2))
    assert failed({**result, "u": [[0.75], [0.25]], "x": [[0], [0.75], [1]], "energy": 0.625}) == {
        "lower bound"
    }


def test_a_changed_problem_is_rejected():
    result = saved(PAPER)
    assert failed({**result, "problem": {**result["problem"], "U": 0.16}}) >= {"bounds"}


def test_a_limit_multiplier_must_keep_its_sign():
    result = saved(OPTIMAL["state limit"])
    assert np.max(result["certificate"]["limit_multiplier"]) > 0
    result["certificate"].pop("multiplier_exact", None)
    change(result["certificate"], "limit_multiplier", np.negative)
    assert failed(result) == {"lower bound"}


def test_exact_fields_are_checked():
    result = saved(PAPER, exact=True)
    assert posqp.verify(result).ok
    assert failed({**result, "energy_exact": "20/334"}) == {"fractions"}
    result["certificate"]["multiplier"][0] *= 2
    assert failed(result) == {"multiplier"}


@pytest.mark.parametrize("reason", INFEASIBLE)
def test_a_separator_is_confirmed_and_a_tampered_one_rejected(reason):
    result = saved(INFEASIBLE[reason])
    assert result["reason"] == reason and posqp.verify(result).status == "confirmed"
    certificate = result["certificate"]
    certificate.pop("separator_exact", None)
    key = "start_multiplier" if reason == "inconsistent_start" else "separator"
    for tampered in (np.negative, np.zeros_like):
        change(certificate, key, tampered)
        assert failed(result) == {"separator"}


@pytest.mark.parametrize("reason", ["outside_range", "outside_cone", "touches_bound"])
def test_a_stronger_reason_than_the_separator_shows_is_rejected(reason):
    result = saved(PAPER.replace(steps=3, strict=False, U=0.3))
    assert failed({**result, "reason": reason}) == {"separator"}


def test_a_separator_does_not_carry_over_to_a_feasible_problem():
    result = saved(PAPER.replace(steps=2))
    assert failed({**result, "bound_needed": 3.1}) == {"separator"}
    assert failed({**result, "bound_needed": None, "problem": {**result["problem"], "U": 1.01}}) == {
        "separator"
    }


def test_each_kind_of_result_is_read_from_a_file(tmp_path):
    free = PAPER.replace(steps=None)
    for result in (posqp.compare(PAPER), posqp.shortest_horizon(free)):
        (tmp_path / "result.json").write_text(json.dumps(result.to_dict()))
        found = posqp.verify(tmp_path / "result.json")
        assert found.ok and len(found.not_established) > 1


def test_a_refined_grid_is_rechecked_and_its_limit_stated():
    found = posqp.verify(posqp.solve(posqp.Problem(posqp.ContinuousSystem(-1, 1), [1], tf=1)))
    assert found.ok and any("grid" in text for text in found.not_established)
    assert found.energy == pytest.approx(2 / (1 - np.exp(-2)), rel=1e-4)


def test_no_certificate_is_no_confirmation():
    found = posqp.verify({**saved(PAPER), "status": "undecided"})
    assert (found.ok, found.status) == (False, "unchecked")


@pytest.mark.parametrize(
    "damage",
    [
        {"u": [[1]]},
        {"u": [["x"]] * 4},
        {"energy": None},
        {"certificate": 3},
        {"problem": None},
        {"result": "Sweep"},
    ],
)
def test_a_damaged_file_is_refused(damage):
    with pytest.raises(posqp.InputError, match=r"found .* expected"):
        posqp.verify({**saved(PAPER), **damage})


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_saved_archive_opens_as_its_problem(suffix, tmp_path):
    posqp.compare(PAPER).save(tmp_path / f"result.{suffix}")
    assert posqp.load(tmp_path / f"result.{suffix}") == PAPER


def test_an_input_in_small_units_is_not_taken_to_sit_on_its_bound():
    # Both inputs are positive at the optimum, in units that are 1e40 apart.
    Q = [[1.000000001e-40, -1e-80], [-1e-80, 1.000000001e-120]]
    found = posqp.solve(posqp.Problem(posqp.DiscreteSystem(0, [[0, 1e-70]]), [1.8e-26], 1, Q=Q))
    assert [each.key for each in found.binding] == ["target"]
    assert posqp.verify(found).ok


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize(
    "problem", [PAPER, DENSE.replace(U=0.8), OPTIMAL["start rows"], PAPER.replace(U=0.31)]
)
def test_an_archive_of_a_comparison_gets_the_checks_of_its_json(problem, suffix, tmp_path):
    comparison = posqp.compare(problem)
    comparison.save(path := tmp_path / f"comparison.{suffix}")
    assert posqp.verify(path).status == "confirmed"
    assert set(posqp.verify(path).checks) == set(posqp.verify(comparison).checks)


@pytest.mark.parametrize("key", ["qp_binding_price", "conditions_positive_holds", "at_bound"])
def test_a_changed_field_of_an_archive_is_rejected(key, tmp_path):
    posqp.compare(OPTIMAL["on the bound"]).save(path := tmp_path / "comparison.npz")
    with np.load(path) as archive:
        arrays = dict(archive)
    np.savez(path, **{**arrays, key: np.zeros_like(arrays[key])})
    assert failed(path)


def test_the_price_of_each_entry_is_checked():
    result = saved(PAPER)
    result["binding"][0]["prices"].reverse()
    assert failed(result) == {"binding"}


@pytest.mark.parametrize("forged", [{"status": "infeasible"}, {"time_to_go": [9, 8, 0]}])
def test_a_nearest_input_has_its_own_status_and_times(forged):
    problem = posqp.Problem(posqp.ContinuousSystem(-1, 1), [5], tf=1, intervals=2, U=1)
    assert failed(posqp.nearest(problem).to_dict() | forged) == set(forged)


def test_a_nearest_without_an_input_is_not_established():
    result = saved(INFEASIBLE["bound_too_low"]) | {"nearest": {"status": "infeasible"}}
    assert any("nearest" in text for text in posqp.verify(result).not_established)


@pytest.mark.parametrize("change", [-1, 0.5, 1])
@pytest.mark.parametrize("key", ["target", "U"])
def test_how_often_a_constraint_binds_is_checked(key, change):
    result = saved(posqp.Problem(posqp.DiscreteSystem(2, 1), [10], 3, U=1.5, strict=False))
    entry = next(each for each in result["binding"] if each["key"] == key)
    assert entry["count"] == {"target": 1, "U": 2}[key]  # u = 3/2, 3/2, 1
    assert posqp.verify(result).ok
    entry["count"] += change
    assert failed(result) == {"binding"}


def test_a_constraint_that_does_not_bind_has_no_prices():
    result = saved(posqp.Problem(posqp.DiscreteSystem(2, 1), [5], 2, U=9))
    result["binding"].append({"key": "U", "price": 0, "prices": [7]})
    assert failed(result) == {"binding"}
