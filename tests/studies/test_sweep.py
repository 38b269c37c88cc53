import numpy as np
import pandas as pd
import pytest

import posqp
from posqp.studies import sweep as module

PAPER = posqp.Problem(posqp.DiscreteSystem([[0, 3], [2, 0]], [0, 1]), [1, 1], 4, Q=2, U="1/3")
GRID = {"U": [-1, "1/3"], "steps": range(2, 5)}


def watch(monkeypatch, stop_after=None):
    """The problems that the sweep compares, with Ctrl-C after some of them."""
    seen = []

    def compare(problem, **options):
        if len(seen) == stop_after:
            raise KeyboardInterrupt
        seen.append(problem)
        return posqp.compare(problem, **options)

    monkeypatch.setattr(module, "compare", compare)
    return seen


def test_the_papers_example_by_horizon_with_failing_points(tmp_path):
    sweep = posqp.sweep(PAPER, output=tmp_path / "out.csv", **GRID)
    assert sweep.varied == ("U", "steps")
    for frame in (pd.DataFrame(sweep.rows), pd.read_csv(tmp_path / "out.csv")):
        assert list(frame.verdict) == ["error"] * 3 + ["infeasible", "infeasible", "agree"]
        assert list(frame.closed_form_energy[3:]) == pytest.approx([20 / 9, 92 / 333, 20 / 333])
        assert list(frame.U) == pytest.approx([-1] * 3 + [1 / 3] * 3)
        assert "found -1" in frame.error[0] and frame.reachable[5] is True


def test_a_key_of_the_system_varies():
    # x[2] = (alpha − 1/2) u[0] + u[1], so the least energy is 1 / (1 + (alpha − 1/2)²).
    problem = posqp.Problem(posqp.FractionalSystem([[-0.5]], [1], 0.5), [1], 2)
    rows = posqp.sweep(problem, alpha=np.array([0.5, 0.75, 1]), exact=True).rows
    assert [row["energy_exact"] for row in rows] == ["1", "16/17", "4/5"]


def test_the_fewest_steps_show_where_the_horizon_is_left_out():
    rows = posqp.sweep(PAPER.replace(steps=None), U=["1/3", 0.5, 2]).rows
    assert [row["fewest_steps"] for row in rows] == [4, 3, 2]


def test_resume_completes_the_same_table(tmp_path, monkeypatch):
    whole, part = tmp_path / "whole.csv", tmp_path / "part.csv"
    expected = posqp.sweep(PAPER, output=whole, exact=True, **GRID)
    watch(monkeypatch, stop_after=2)
    with pytest.raises(KeyboardInterrupt):
        posqp.sweep(PAPER, output=part, exact=True, **GRID)
    with part.open("a") as file:
        file.write("0.3333333333333333,4,agree,0.0")  # as a kill in the middle of a row leaves it
    with pytest.raises(posqp.InputError, match="5 of this sweep's 6"):
        posqp.sweep(PAPER, output=part, exact=True, **GRID)
    seen = watch(monkeypatch)
    assert posqp.sweep(PAPER, output=part, resume=True, exact=True, **GRID).rows == expected.rows
    assert [problem.steps for problem in seen] == [4]
    assert part.read_text() == whole.read_text()


def test_resume_reads_a_table_with_a_byte_order_mark(tmp_path, monkeypatch):
    path = tmp_path / "grid.csv"
    expected = posqp.sweep(PAPER, output=path, U=[1, 2, 3])
    all_but_the_last = path.read_text().splitlines(keepends=True)[:-1]
    path.write_text("".join(all_but_the_last), encoding="utf-8-sig", newline="\r\n")
    seen = watch(monkeypatch)
    assert posqp.sweep(PAPER, output=path, resume=True, U=[1, 2, 3]).rows == expected.rows
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("problem", "arguments"),
    [
        (PAPER.replace(Q=3), {"U": [1, 2]}),
        (PAPER, {"U": [1, 3]}),
        (PAPER, {"Q": [1, 2]}),
        (PAPER, {"U": [1, 2], "solver": "newton"}),
    ],
)
def test_resume_refuses_another_sweeps_file(tmp_path, problem, arguments):
    path = tmp_path / "out.csv"
    posqp.sweep(PAPER, output=path, U=[1, 2])
    before = path.read_bytes()
    with pytest.raises(posqp.InputError, match="not from this sweep"):
        posqp.sweep(problem, output=path, resume=True, **arguments)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({}, "nothing to vary"),
        ({"alpha": [0.5]}, "cannot vary"),
        ({"U": 1}, "list of values"),
        ({"U": ["big"]}, "expected a number"),
        ({"U": range(1, 2000), "Q": range(1, 2000)}, "at most"),
        ({"U": [1], "output": "out.txt"}, ".csv"),
    ],
)
def test_bad_input_is_refused_before_solving(arguments, complaint):
    with pytest.raises(posqp.InputError, match=complaint):
        posqp.sweep(PAPER, **arguments)


def test_progress_goes_to_standard_error(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    posqp.sweep(PAPER, U=[1, 2], progress=True)
    out, err = capsys.readouterr()
    assert out == "" and "1/2" in err
