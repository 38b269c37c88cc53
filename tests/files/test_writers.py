import csv
import json
import os

import numpy as np
import pytest
import scipy.io

import posqp
from posqp.files.atomic import write_whole
from posqp.files.writers import export_qp, safe_cell, write_result

# x[2] = 2 u[0] + u[1] = 5 at least energy: u = (2, 1), and the energy is 5.
PROBLEM = posqp.Problem(posqp.DiscreteSystem(2, 1, state_names=["=1+1"], input_names=["débit"]), [5], 2)


def load_arrays(path):
    if path.suffix == ".mat":
        return scipy.io.loadmat(path)
    with np.load(path, allow_pickle=False) as archive:
        return dict(archive)


def csv_rows(result, tmp_path):
    write_result(result, tmp_path / "out.csv")
    return list(csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines()))


def test_json(tmp_path):
    result = posqp.compare(PROBLEM)
    write_result(result, tmp_path / "out.json")
    assert json.loads((tmp_path / "out.json").read_text()) == result.to_dict()


def test_csv_has_a_row_for_each_step(tmp_path):
    rows = csv_rows(posqp.compare(PROBLEM), tmp_path)
    assert list(rows[0]) == ["step", "débit", "'=1+1", "closed_form débit", "closed_form =1+1"]
    assert [float(row["'=1+1"]) for row in rows] == pytest.approx([0, 2, 5])
    assert [float(row["débit"]) for row in rows[:2]] == pytest.approx([2, 1])
    assert rows[2]["débit"] == ""


def test_csv_without_inputs_says_why(tmp_path):
    (row,) = csv_rows(posqp.solve(PROBLEM.replace(U=1)), tmp_path)
    assert (row["status"], row["reason"]) == ("infeasible", "bound_too_low")


def test_csv_of_held_inputs_has_times(tmp_path):
    problem = posqp.Problem(posqp.ContinuousSystem(0, 1), [4], tf=2, intervals=2)
    rows = csv_rows(posqp.solve(problem), tmp_path)
    assert np.array([[row["t"], row["x1"]] for row in rows], float) == pytest.approx(
        np.array([[0, 0], [1, 2], [2, 4]])
    )


@pytest.mark.parametrize("name", ["out.npz", "out.mat"])
def test_arrays(tmp_path, name):
    write_result(posqp.compare(PROBLEM, exact=True), tmp_path / name)
    arrays = load_arrays(tmp_path / name)
    assert arrays["qp_u"] == pytest.approx(np.array([[2], [1]]))
    assert arrays["closed_form_energy"].item() == pytest.approx(5)
    assert (arrays["verdict"].item(), arrays["qp_energy_exact"].item()) == ("agree", "5")


@pytest.mark.parametrize("name", ["qp.npz", "qp.mat"])
def test_export(tmp_path, name):
    export_qp(PROBLEM.replace(Q=3, U=4, x0=[1], x_max=9), tmp_path / name)
    qp = load_arrays(tmp_path / name)
    assert (qp["H"] @ np.eye(2)).tolist() == [[3, 0], [0, 3]]
    assert (qp["R"].tolist(), qp["G"].tolist()) == ([[2, 1]], [[1, 0], [2, 1]])
    assert [qp[key].ravel().tolist() for key in ("d", "h", "lb", "ub")] == [[1], [7, 5], [0, 0], [4, 4]]


def test_export_weighs_intervals_by_their_length(tmp_path):
    problem = posqp.Problem(posqp.ContinuousSystem(0, 1), [4], tf=1)
    with pytest.raises(posqp.InputError, match="intervals"):
        export_qp(problem, tmp_path / "qp.npz")
    export_qp(problem.replace(intervals=2), tmp_path / "qp.npz")
    assert load_arrays(tmp_path / "qp.npz")["H"] == pytest.approx(np.eye(2) / 2)


def test_safe_cell():
    assert [safe_cell(text) for text in ("=A1", "@x", "-a", " +1+1")] == ["'=A1", "'@x", "'-a", "' +1+1"]
    assert [safe_cell(text) for text in ("-1.5e3", "a=b")] == ["-1.5e3", "a=b"]


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    write_whole(tmp_path / "out.txt", "old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(posqp.InputError, match=r"out\.txt.*No space"):
        write_whole(tmp_path / "out.txt", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["out.xyz", "missing/out.json"])
def test_bad_destinations(tmp_path, name):
    with pytest.raises(posqp.InputError, match="out"):
        write_result(posqp.solve(PROBLEM), tmp_path / name)


def test_a_write_protected_file_stays(tmp_path):
    write_whole(path := tmp_path / "out.txt", "old")
    path.chmod(0o444)
    with pytest.raises(posqp.InputError, match="write-protected"):
        write_whole(path, "new")
    assert path.read_text() == "old"


def test_csv_has_the_outputs_and_tells_equal_names_apart(tmp_path):
    problem = PROBLEM.replace(C=3, state_names=["a"], input_names=["a"], output_names=["total"])
    rows = csv_rows(posqp.solve(problem), tmp_path)
    assert list(rows[0]) == ["step", "input a", "state a", "output total"]
    assert [float(row["output total"]) for row in rows] == pytest.approx([0, 6, 15])
