import sys

import control
import numpy as np
import pandas as pd
import pytest

import posqp

# x[2] = 2 u[0] + u[1] = 5 at least energy: u = (2, 1).
PROBLEM = posqp.Problem(posqp.DiscreteSystem(2, 1, state_names=["stock"], input_names=["feed"]), [5], 2)


@pytest.mark.parametrize(
    ("name", "mark"),
    [
        ("a.json", b'"agree"'),
        ("a.CSV", b"feed"),
        ("a.npz", b"qp_u"),
        ("a.md", b"| optimum"),
        ("a.svg", b"<svg"),
    ],
)
def test_a_result_is_saved_by_extension(name, mark, tmp_path):
    posqp.save(posqp.compare(PROBLEM), tmp_path / name)
    assert mark in (tmp_path / name).read_bytes()


def test_a_problem_is_saved_as_its_qp(tmp_path):
    posqp.save(PROBLEM, tmp_path / "qp.npz")
    with np.load(tmp_path / "qp.npz") as qp:
        assert qp["R"].tolist() == [[2, 1]]


def test_what_cannot_be_saved_is_refused(tmp_path):
    with pytest.raises(posqp.InputError, match=r"\.html"):
        posqp.solve(PROBLEM).save(tmp_path / "a.doc")
    with pytest.raises(posqp.InputError, match="a Problem or a result"):
        posqp.save(PROBLEM.system, tmp_path / "a.json")


def test_the_frame_is_the_csv(tmp_path):
    comparison = posqp.compare(PROBLEM)
    comparison.save(tmp_path / "a.csv")
    pd.testing.assert_frame_equal(comparison.to_frame(), pd.read_csv(tmp_path / "a.csv", index_col="step"))
    batch = posqp.solve_many(PROBLEM, {"low": [5], "high": [10]}).to_frame()
    assert batch.set_index("target").energy.to_dict() == pytest.approx({"low": 5, "high": 20})


@pytest.mark.parametrize(
    "system",
    [
        posqp.DiscreteSystem([[0.5, 0.1], [0, 0]], [1, 0], C=[1, 2], D=3, input_names=["feed"]),
        posqp.FractionalSystem([[-0.5, 0.1], [0.2, -1]], [1, 0], 1),
        posqp.DescriptorSystem([[2, 1], [0, 1]], [[0.5, 0.1], [0.2, 0.3]], [1, 0]),
    ],
)
def test_python_control_simulates_the_same(system):
    model, u = system.to_statespace(), [1, 2, 3, 0]
    found = control.forced_response(model, U=u, squeeze=False)
    assert found.outputs.T == pytest.approx(system.simulate(u[:3]).y)
    assert posqp.from_statespace(model).input_names == system.input_names


def test_time_base_and_what_has_no_statespace():
    assert posqp.ContinuousSystem(-1, 1).to_statespace().isctime(strict=True)
    with pytest.raises(posqp.InputError, match=r"order 0\.5"):
        posqp.ContinuousSystem(-1, 1, 0.5).to_statespace()
    with pytest.raises(posqp.InputError, match="singular E"):
        posqp.DescriptorSystem(0, 1, -1).to_statespace()


def test_a_missing_extra_gives_its_install_command(monkeypatch):
    solution = posqp.solve(PROBLEM)
    for name, call in (("pandas", solution.to_frame), ("control", PROBLEM.system.to_statespace)):
        monkeypatch.setitem(sys.modules, name, None)
        with pytest.raises(posqp.InputError, match=rf"pip install.*\[{name}\]"):
            call()
