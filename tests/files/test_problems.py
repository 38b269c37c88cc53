import json
from fractions import Fraction

import numpy as np
import pytest
import scipy.io

import posqp
from posqp.files.problems import from_dict, parse_setting
from posqp.files.templates import template
from posqp.files.writers import write_result
from posqp.systems import KINDS

KEYS = {"kind": "discrete", "A": [[0, 3], [-2, 0.5]], "B": [[0], [1]], "xf": [1, 1], "steps": 4, "U": "1/3"}
TOML = "".join(f"{key} = {json.dumps(value)}\n" for key, value in KEYS.items())
PROBLEM = posqp.Problem(posqp.DiscreteSystem(KEYS["A"], KEYS["B"]), [1, 1], 4, U=Fraction(1, 3))


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize(("name", "text"), [("p.toml", TOML), ("p.JSON", json.dumps(KEYS, indent=1))])
@pytest.mark.parametrize(
    "change",
    [
        str.encode,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("-", "−").replace(" ", "\xa0"),
        lambda text: text.replace('"discrete"', "“discrete”"),
        lambda text: text.replace('"1/3"', "1/3").replace("0.5", ".5"),
        str.upper,
        str.lower,
    ],
)
def test_forms_of_one_problem(write, name, text, change):
    assert posqp.load(write(name, change(text))) == PROBLEM


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stpes": 4}, "stpes: .*Did you mean steps"),
        ({"kind": None, "knid": "discrete"}, "Did you mean kind"),
        ({"target": [1, 1]}, "Did you mean xf"),
        ({"kind": None}, "kind: found nothing"),
        ({"kind": ["discrete"]}, "kind: found"),
        ({"B": None}, "B: found nothing"),
        ({"kind": "fractional"}, "alpha: found nothing"),
        ({"E": [[1, 0], [0, 1]]}, "E: found on a discrete system, expected only with kind descriptor"),
        ({"a": 1}, "A: found both"),
        ({"format": 2}, "format: "),
        ({"system": {"A": 1}}, "top level"),
        ({"A": "nowhere.csv"}, "A: nowhere.csv: found no such file"),
        ({"U": "0,5"}, "U: .*decimal point"),
        ({"U": "many"}, "U: .*expected a number"),
        ({"strict": "perhaps"}, "strict: "),
        ({"circuit": "R1 1 0 1\n"}, "circuit: .*continuous"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(posqp.InputError, match=message):
        from_dict({**KEYS, **change})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOML + "Q = 2 3\n", r"p\.txt: found 'Q = 2 3'.*line 7"),
        (TOML + "x0 = [1e-400, 0]\n", r"x0\[1\]"),
        ('{"steps": 1, "steps": 2}', "'steps' twice"),
        ("A = " + "[" * 5000, "valid TOML"),
    ],
)
def test_damaged_documents(write, text, message):
    with pytest.raises(posqp.InputError, match=message):
        posqp.load(write("p.txt", text))


def test_paths_count_from_the_problem_file_but_overrides_from_here(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("A.csv", "1,0\n0,1")
    write("model/A.csv", "0,3\n-2,0.5")
    path = write("model/p.toml", TOML.replace(json.dumps(KEYS["A"]), "'..\\model\\A.csv'"))
    assert posqp.load(path) == PROBLEM
    assert posqp.load(path, A="A.csv").system.A.tolist() == [[1, 0], [0, 1]]


def test_settings(write):
    settings = ["STEPS=5", "U=none", "Q=1/3", "C=[1 1]", "yf=[2]", "strict=False", "B=[1, 1/2]"]
    loaded = posqp.load(write("p.toml", TOML), **dict(map(parse_setting, settings)))
    assert loaded == PROBLEM.replace(steps=5, U=None, Q="1/3", C=[1, 1], yf=[2], strict=False, B=[1, 0.5])
    with pytest.raises(posqp.InputError, match="KEY=VALUE"):
        parse_setting("steps")


def test_identity():
    problem = from_dict({**KEYS, "kind": "descriptor", **dict.fromkeys("EBCQ", "Identity")})
    for matrix in (problem.system.E, problem.system.B, problem.system.C, problem.Q):
        assert matrix.tolist() == [[1, 0], [0, 1]]


def test_labels_become_names(write, tmp_path):
    write("A.csv", ",young,old\nyoung,0,3\nold,2,0")
    write("B.csv", ",release\nyoung,0\nold,1")
    write("names.txt", "year 1\nyear 2 on\n")
    keys = {**KEYS, "A": "A.csv", "B": "B.csv"}
    system = from_dict(keys, tmp_path).system
    assert (system.state_names, system.input_names) == (("young", "old"), ("release",))
    renamed = from_dict({**keys, "state_names": "names.txt"}, tmp_path).system
    assert renamed.state_names == ("year 1", "year 2 on")


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("xf", "old,2\nyoung,1"),
        ("xf", "Old,Young\n2,1"),
        ("xf", "# old,young\n2,1"),
        ("xf", "old,2\nyoung,1\nTotal,3"),
        ("B", "old,1\nyoung,0"),
        ("A", ",old,young\nyoung,3,0\nold,0,2"),
        ("B", ",release,Total\nyoung,0,0\nold,1,1"),
    ],
)
def test_labels_are_matched_by_name(write, tmp_path, key, text):
    write("A.csv", ",young,old\nyoung,0,3\nold,2,0")
    write("other.csv", text)
    problem = from_dict({**KEYS, "A": "A.csv", "xf": [1, 2], key: "other.csv"}, tmp_path)
    assert (problem.system.A.tolist(), problem.system.B.tolist()) == ([[0, 3], [2, 0]], [[0], [1]])
    assert problem.xf.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("xf", "olds,2\nyoung,1", "xf: .*no state for .*olds"),
        ("xf", "vieux,2\njeune,1", "xf: .*leave the labels out"),
        ("A", ",to old,to young\nyoung,3,0\nold,0,2", "A: .*the same order"),
        ("B", ",release,Total\nyoung,0,5\nold,1,1", "B: .*without totals"),
    ],
)
def test_labels_that_would_be_misread(write, tmp_path, key, text, message):
    write("A.csv", ",young,old\nyoung,0,3\nold,2,0")
    write("other.csv", text)
    with pytest.raises(posqp.InputError, match=message):
        from_dict({**KEYS, "A": "A.csv", key: "other.csv"}, tmp_path)


@pytest.mark.parametrize("text", ["[0 3; -2 0.5]", "[0, 3; -2, .5];", "[0 -2\n3 1/2]'"])
def test_an_unquoted_matlab_matrix(write, text):
    assert posqp.load(write("p.toml", TOML.replace(json.dumps(KEYS["A"]), text))) == PROBLEM


def test_q_may_be_the_horizon_or_the_weight(write):
    with pytest.raises(posqp.InputError, match="steps = 6 or Q = 6"):
        posqp.load(write("p.toml", TOML.replace("steps = 4", "q = 6")))
    with pytest.raises(posqp.InputError, match="steps = 6 or Q = 6"):
        posqp.load(write("p.toml", TOML), **dict([parse_setting("q=6")]))
    assert posqp.load(write("p.toml", TOML + "q = 6")) == PROBLEM.replace(Q=6)


@pytest.mark.parametrize(
    ("key", "advice"),
    [("umin", "is u_min"), ("dt", "intervals"), ("T", "steps in discrete"), ("x1", "one of")],
)
def test_advice_on_an_unknown_key(key, advice):
    with pytest.raises(posqp.InputError, match=advice):
        from_dict({**KEYS, key: 1})


@pytest.mark.parametrize("name", ["m.mat", "m.npz"])
def test_an_archive_as_the_problem_file(tmp_path, name):
    variables = {"A": KEYS["A"], "B": KEYS["B"], "steps": 4.0, "strict": True, "u": [5, 6], "notes": "x"}
    scipy.io.savemat(tmp_path / "m.mat", variables)
    np.savez(tmp_path / "m.npz", **variables)
    assert posqp.load(tmp_path / name, kind="discrete", xf=[1, 1], U="1/3") == PROBLEM
    with pytest.raises(posqp.InputError, match="--set kind="):
        posqp.load(tmp_path / name)


def test_circuit_as_text_lines_or_file(write, tmp_path):
    lines = ["V1 in 0", "R1 in out 2", "C1 out 0 0.25"]
    write("rc.cir", "\n".join(lines))
    for netlist in ("\n".join(lines), lines, "rc.cir"):
        system = from_dict({"kind": "continuous", "circuit": netlist, "xf": [1], "tf": 1}, tmp_path).system
        assert (system.A.item(), system.B.item()) == (-2, 2)  # 1/RC


@pytest.mark.parametrize("name", ["saved.toml", "saved.json"])
def test_save_keeps_every_number_and_name(tmp_path, name):
    A = [[0.1 + 0.2, Fraction(1, 3)], [1e-200, 2**70 + 1]]
    names = ['a "b" \\ = #\n', "α − 🐋\x7f\u200b"]
    system = posqp.FractionalSystem(A, np.eye(2), [0.5, "2/3"], C=[1, 2], state_names=names)
    problem = posqp.Problem(system, yf=[1], steps=2, Q=[[2, 1], [1, 2]], U=[np.inf, "1/7"], strict=False)
    posqp.save(problem, tmp_path / name)
    loaded = posqp.load(tmp_path / name)
    assert loaded == problem
    assert loaded.system.state_names == tuple(names)
    assert loaded.to_dict()["A"] == [[0.1 + 0.2, "1/3"], [1e-200, str(2**70 + 1)]]


def test_a_saved_result_opens_as_its_problem(tmp_path):
    write_result(posqp.solve(PROBLEM), tmp_path / "result.json")
    assert posqp.load(tmp_path / "result.json") == PROBLEM


@pytest.mark.parametrize("kind", KINDS)
def test_templates_solve_and_round_trip(write, tmp_path, kind):
    problem = posqp.load(write("new.toml", template(kind)))
    assert problem.system.kind == kind
    assert posqp.solve(problem).status == "optimal"
    posqp.save(problem, tmp_path / "again.toml")
    assert posqp.load(tmp_path / "again.toml") == problem
