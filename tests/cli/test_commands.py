import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import posqp
from posqp.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
PAPER = EXAMPLES / "bounded_paper.toml"


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        return status, *capfd.readouterr()

    return run


def test_json_is_all_of_standard_output(run):
    status, out, err = run("compare", PAPER, "--json", "--exact")
    answer = json.loads(out)
    assert (status, err, answer["verdict"], answer["qp"]["energy_exact"]) == (0, "", "agree", "20/333")


@pytest.mark.parametrize(
    ("name", "energy"),
    [("bounded_paper", "20/333"), ("fractional_paper", "4"), ("descriptor_paper", "1832/8325")],
)
def test_the_papers_examples_have_the_energy_in_their_titles(run, name, energy):
    assert (
        json.loads(run("solve", EXAMPLES / f"{name}.toml", "--exact", "--json")[1])["energy_exact"] == energy
    )
    assert run("example", name)[1].splitlines()[0].endswith(f"energy {energy}")


@pytest.mark.parametrize(
    ("name", "broken"), [("not_monomial", "negative"), ("killer_whale", "bound"), ("leontief", "start")]
)
def test_the_other_examples_defeat_the_formula(run, name, broken):
    answer = json.loads(run("compare", EXAMPLES / f"{name}.toml", "--json")[1])
    assert answer["verdict"] == "differ" and broken in answer["closed_form"]["violations"]


def test_an_infeasible_problem_is_an_answer(run):
    status, out, _ = run("solve", PAPER, "--set", "steps=3", "--solver", "newton")
    assert status == 0 and "touches_bound" in out


def test_horizon_is_undecided_past_its_limit(run):
    status, out, _ = run("horizon", PAPER, "--json")
    assert (status, json.loads(out)["steps"]) == (0, 4)
    status, out, _ = run("horizon", PAPER, "--max-steps", 2, "--json")
    assert (status, json.loads(out)["status"]) == (3, "not_within_limit")


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ([], "usage"),
        (["solve", "absent.toml"], "absent.toml"),
        (["solve", PAPER, "--set", "steps"], "KEY=VALUE"),
        (["solve", PAPER, "--set", "U=-1"], "positive bound"),
        (["solve", PAPER, "--time-limit", "0"], "time_limit"),
        (["solve", "absent.toml", "--output", "out.doc"], ".json"),
        (["solve", "absent.toml", "--plot", "absent/out.png"], "folder that exists"),
        (["new", "hybrid"], "hybrid"),
        (["example", "absent"], "bounded_paper"),
        (["verify", PAPER], "--inputs"),
        (["sweep", PAPER, "--vary", "U"], "steps=2:12"),
        (["sweep", PAPER, "--vary", "U=0.2:1"], "FIRST:LAST:COUNT"),
        (["sweep", PAPER, "--vary", "jobs=1,2"], "cannot vary"),
        (["sweep", PAPER, "--vary", "U=1", "--vary", "U=2"], "twice"),
        (["sweep", PAPER, "--vary", "U=1", "--resume"], "CSV"),
        (["batch", PAPER, "--targets", "[1 2 3]"], "rows of 2"),
    ],
)
def test_bad_input_exits_2_with_a_reason(run, words, complaint):
    status, out, err = run(*words)
    assert (status, out) == (2, "") and complaint in err


def test_the_problem_file_is_not_overwritten(run):
    posqp.save(posqp.load(PAPER), "p.json")
    assert run("solve", "p.json", "--output", "p.json")[0] == 2
    assert "status" not in json.loads(Path("p.json").read_text())


@pytest.mark.parametrize(
    ("name", "mark"),
    [
        ("out.json", b'"agree"'),
        ("out.csv", b"step,u1"),
        ("out.npz", b"qp_energy.npy"),
        ("out.mat", b"MATLAB"),
        ("out.html", b"<html"),
        ("out.tex", b"\\begin{tabular}"),
        ("out.MD", b"---"),
    ],
)
def test_output_goes_by_extension(run, name, mark):
    assert run("compare", PAPER, "--output", name)[0] == 0
    assert mark in Path(name).read_bytes()


def test_plot_and_export(run):
    assert run("solve", PAPER, "--plot", "u.svg")[0] == run("export", PAPER, "--output", "qp.npz")[0] == 0
    assert "<svg" in Path("u.svg").read_text()
    assert np.load("qp.npz")["R"].tolist() == [[18, 0, 3, 0], [0, 6, 0, 1]]  # A³B, A²B, AB, B


def test_verify_exits_1_on_a_false_claim(run):
    Path("u.csv").write_text("2/37\n6/37\n1/111\n1/37\n")
    assert run("verify", PAPER, "--inputs", "u.csv", "--energy", "0.0601")[0] == 0
    assert run("verify", PAPER, "--inputs", "u.csv", "--energy", "0.0500")[0] == 1


def test_verify_rechecks_a_saved_result(run):
    run("solve", PAPER, "--output", "saved.json")
    assert run("verify", "saved.json")[0] == 0
    saved = json.loads(Path("saved.json").read_text())
    saved["u"][0][0] *= 2
    Path("saved.json").write_text(json.dumps(saved))
    assert run("verify", "saved.json")[0] == 1


def test_verify_reads_the_inputs_that_solve_wrote(run):
    run("solve", PAPER, "--output", "u.csv")
    assert run("verify", PAPER, "--inputs", "u.csv")[0] == 0


def test_audit_of_one_paper(run):
    status, out, _ = run("audit", "bounded", "--json")
    assert status == 0 and json.loads(out)["result"] == "Audit"


def test_new_prints_a_problem_that_loads(run):
    Path("new.toml").write_text(run("new", "fractional")[1], encoding="utf-8")
    assert posqp.load("new.toml").system.kind == "fractional"


def test_example_lists_every_file(run):
    listed = [line.split()[0] for line in run("example")[1].splitlines()]
    assert listed == sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def test_version(run):
    assert run("--version")[:2] == (0, f"posqp {posqp.__version__}\n")


def test_batch_keeps_row_names_and_matches_columns_by_name(run):
    Path("t.csv").write_text(",x1,x2\nnear,1,1\nfar,2,2\n")
    rows = json.loads(run("batch", PAPER, "--targets", "t.csv", "--json")[1])["rows"]
    assert {row["target"]: row["energy"] for row in rows} == pytest.approx(
        {"near": 20 / 333, "far": 80 / 333}
    )
    Path("t.csv").write_text("x2,x1\n1,2\n")
    swapped = run("batch", PAPER, "--targets", "t.csv", "--json")
    assert swapped[1] == run("batch", PAPER, "--targets", "[2 1]", "--json")[1]
    assert swapped[2] == "posqp: read --targets from t.csv: a 1 by 2 matrix, columns ['x2', 'x1']\n"


@pytest.mark.parametrize(
    ("variation", "values"),
    [
        ("U=0.1:0.5:5", [0.1, 0.2, 0.3, 0.4, 0.5]),
        ("steps=3:5", [3, 4, 5]),
        ("steps=2:6:3", [2, 4, 6]),
        ("U=1/4,none", [0.25, None]),
        ("strict=true,false", [True, False]),
        ("xf=[[1, 1], [1, 2]]", ["[1, 1]", "[1, 2]"]),
    ],
)
def test_vary_spellings(run, variation, values):
    status, out, _ = run("sweep", PAPER, "--vary", variation, "--json")
    assert status == 0 and [row[variation.split("=")[0]] for row in json.loads(out)["rows"]] == values


def test_a_sweep_with_a_failing_point_says_why_and_exits_3(run):
    status, out, _ = run("sweep", PAPER, "--vary", "U=-1,1")
    assert status == 3 and "1 agree" in out and "found -1" in out


def test_ctrl_c_leaves_no_traceback(run, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(posqp, "solve", interrupted)
    assert run("solve", PAPER) == (130, "", "posqp: interrupted\n")


def test_a_closed_pipe_is_quiet_and_the_output_is_still_written(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "posqp", "solve", PAPER, "--output", tmp_path / "out.json"]
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=environment)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
    assert json.loads((tmp_path / "out.json").read_text())["status"] == "optimal"


@pytest.mark.parametrize(
    ("words", "hint"),
    [
        (["sweep", PAPER, "--vary", "steps=2:2:12"], "write 2:12:6"),
        (["sweep", PAPER, "--vary", "steps=3:2:10"], "write 3:9:4"),
        (["sweep", PAPER, "--vary", "U=0.2:0.1:1"], "write 0.2:1:9"),
        (["solve", PAPER, "--steps", "5"], "--set steps=5"),
        (["solve", PAPER, "U=2"], "--set U=2"),
        (["solve", PAPER, "-o", "a.png"], "go with --plot"),
        (["solve", PAPER, "--plot", "a.csv"], "goes with --output"),
        (["batch", PAPER, "--targets", "[1 1]", "--targets", "[2 2]"], "twice"),
    ],
)
def test_what_could_be_misunderstood_gets_a_hint(run, words, hint):
    status, out, err = run(*words)
    assert (status, out) == (2, "") and hint in err


def test_a_range_that_reads_both_ways_says_how_it_was_read(run):
    status, _, err = run("sweep", PAPER, "--vary", "U=1:0.5:3")
    assert status == 0 and "3 values from 1 to 0.5" in err and "write 1:3:5" in err


@pytest.mark.parametrize("command", [["solve"], ["sweep", "--vary", "U=1,2"]])
def test_every_output_is_written(run, command):
    assert run(*command, PAPER, "-o", "a.csv", "-o", "b.json", "-o", "c.csv")[0] == 0
    assert sorted(os.listdir()) == ["a.csv", "b.json", "c.csv"]


def test_a_protected_file_and_the_checked_inputs_are_spared(run):
    run("solve", PAPER, "-o", "u.csv")
    before = Path("u.csv").read_bytes()
    assert run("verify", PAPER, "--inputs", "u.csv", "-o", "u.csv")[0] == 2
    Path("u.csv").chmod(0o444)
    status, out, err = run("compare", PAPER, "-o", "u.csv")
    assert (status, out) == (2, "") and "write-protected" in err
    assert Path("u.csv").read_bytes() == before


def test_the_help_of_audit_names_each_paper(run):
    from posqp.auditing.audit import PAPERS

    assert all(paper in run("audit", "--help")[1] for paper in PAPERS)
