import csv
import io

import numpy as np
import pandas as pd
import pytest

import posqp
from posqp.files.result_table import to_frame
from posqp.files.writers import write_result

HERD = posqp.Problem(posqp.DiscreteSystem([[0, 2], [0.5, 0]], "identity"), [10, 8], 3)
CHAIN = posqp.Problem(posqp.ContinuousSystem([[-1, 0], [0.5, -2]], "identity"), [0.5, 0.5], tf=1, U=1.2)
PROBLEMS = {
    "names alike": HERD.replace(state_names=["young", "adult"], input_names=["adult", "young"]),
    "names of other columns": HERD.replace(input_names=["step", "t"], state_names=["time_to_go", "input t"]),
    "names like formulas": HERD.replace(input_names=["=a", "é, b"], C=[1, 1], output_names=["=a"]),
    "open horizon": HERD.replace(steps=None, U=6),
    "descriptor": posqp.Problem(
        posqp.DescriptorSystem([[1, 0], [0, 0]], [[0.5, 0], [0, 1]], [1, -1]), [1, 1], 3
    ),
    "equal intervals": CHAIN.replace(intervals=5),
    "refined grid": CHAIN,
    "singular kernel": posqp.Problem(posqp.ContinuousSystem(-1, 1, 0.8), [1], tf=1),
    "state limit": posqp.Problem(
        posqp.ContinuousSystem([[-1, 0], [1, -1]], [1, 0]), [0.5, 0.5], tf=2, x_max=0.7
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_each_saved_form_is_the_optimum_again(name, tmp_path):
    problem = PROBLEMS[name]
    result = posqp.compare(problem, "auto")
    for suffix in ("csv", "json", "npz", "mat"):
        write_result(result, path := tmp_path / f"u.{suffix}")
        found = posqp.verify(problem, path)
        assert found.ok and not found.reversed, (suffix, found.message)
        assert found.energy == pytest.approx(result.qp.energy, rel=1e-12)
    assert posqp.verify(problem, to_frame(result)).ok


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("changes", [{}, {"U": 0.1}, {"x_max": 10}])
def test_an_archive_is_rechecked(suffix, changes, tmp_path):
    write_result(posqp.compare(HERD.replace(**changes), exact=True), path := tmp_path / f"r.{suffix}")
    assert posqp.verify(path).ok


def test_a_changed_archive_fails(tmp_path):
    write_result(posqp.solve(HERD), path := tmp_path / "r.npz")
    with np.load(path) as archive:
        arrays = dict(archive)
    np.savez(path, **{**arrays, "u": 1.01 * arrays["u"]})
    assert not posqp.verify(path).ok


def test_a_spreadsheet_may_resave_the_table(tmp_path):
    problem = PROBLEMS["names alike"]
    write_result(posqp.solve(problem), path := tmp_path / "u.csv")
    header, *rows = csv.reader(path.read_text().splitlines())
    text = io.StringIO()
    shuffled = [[cell.replace(".", ",") for cell in row[::-1]] for row in [header, *rows[::-1]]]
    csv.writer(text, delimiter=";").writerows(shuffled)
    path.write_bytes(text.getvalue().encode("utf-8-sig"))
    found = posqp.verify(problem, path)
    assert found.ok and not found.reversed


def test_columns_go_by_name(tmp_path):
    frame = pd.DataFrame(posqp.solve(HERD).u, columns=["u1", "u2"])
    frame[["u2", "u1"]].to_excel(tmp_path / "u.xlsx", index=False)
    assert posqp.verify(HERD, frame[["u2", "u1"]]).ok and posqp.verify(HERD, tmp_path / "u.xlsx").ok
    assert not posqp.verify(HERD, frame.set_axis(["u2", "u1"], axis=1)).ok
    with pytest.raises(posqp.InputError, match=r"no label for .*u1"):
        posqp.verify(HERD, frame.set_axis(["u2", "other"], axis=1))


def test_times_count(tmp_path):
    # For x' = u, 1 over [0, 1/2] and 1/3 over [1/2, 2] reach 1 with the energy 1/2 + 1/6.
    problem, path = posqp.Problem(posqp.ContinuousSystem(0, 1), [1], tf=2), tmp_path / "u.csv"
    path.write_text("t,u1\n0,1\n0.5,1/3\n")
    found = posqp.verify(problem, path)
    assert found.status == "suboptimal" and (found.energy, found.least_energy) == pytest.approx(
        (2 / 3, 1 / 2)
    )
    path.write_text("t,u1\n0,1\n0.5,1/3\n2,\n")
    with pytest.raises(posqp.InputError, match="expected tf = 3"):
        posqp.verify(problem.replace(tf=3), path)
    with pytest.raises(posqp.InputError, match="unequal"):
        posqp.verify(problem.replace(intervals=2), path)


@pytest.mark.parametrize("answer", [posqp.solve, posqp.compare])
def test_an_infeasible_result_has_no_inputs(answer, tmp_path):
    write_result(answer(HERD.replace(U=0.1)), tmp_path / "u.csv")
    with pytest.raises(posqp.InputError, match="without inputs"):
        posqp.verify(HERD, tmp_path / "u.csv")
