"""Expressions in problem files, and families."""

import json
import pickle
from fractions import Fraction

import numpy as np
import pytest

import posqp
from posqp.files.expressions import parse

KEYS = {"kind": "fractional", "A": [["-a", 0], [1, "2*b"]], "B": [1, 0], "alpha": "a", "xf": [1, 1]}
KEYS |= {"steps": 5, "parameters": {"a": 0.5, "b": 1}}


def plain(a, b, **more):
    system = posqp.FractionalSystem([[-a, 0], [1, 2 * b]], [1, 0], a)
    return posqp.Problem(system, xf=[1, 1], **{"steps": 5, **more})


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 - a - 1", -3),
        ("12/a/2", 2),
        ("1 + 2*a^2", 19),
        ("-a^2", -9),
        ("(-a)**2", 9),
        ("2^-2 + a^(-1)", Fraction(7, 12)),
        ("0.1*a", Fraction(3, 10)),
        ("1e-2 − -a^0", Fraction(101, 100)),
    ],
)
def test_an_expression_has_its_usual_meaning(text, value):
    assert parse("U", text).evaluate({"a": Fraction(3)}) == value


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2*c", "unknown name 'c'"),
        ("1/(2*a - 1)", "division by zero"),
        ("(b - 1)^-1", "division by zero"),
        ("2a", "expected +, -"),
        ("a^0.5", "a whole number as the power"),
        ("a^b", "a whole number as the power"),
        ("sqrt(a)", "found '('"),
        ("a.real", "found '.'"),
        ("(a", "closing bracket"),
        ("(" * 60 + "a" + ")" * 60, "levels of brackets"),
        ("a+" * 3000 + "a", "characters in one expression"),
        ("((9^99)^99)^99", "as a power"),
        ("1e300^150", "digits"),
    ],
)
def test_a_bad_expression_is_named(text, cause):
    with pytest.raises(posqp.InputError, match=r"^xf\[2\]") as error:
        posqp.Family(**{**KEYS, "xf": [1, text]})
    assert cause in str(error.value)


@pytest.mark.parametrize("parameters", [[1], {"2a": 1}, {"inf": 1}, {"claim": 1}, {"a": "inf"}, {"a": "b"}])
def test_bad_parameters_are_refused(parameters):
    with pytest.raises(posqp.InputError):
        posqp.Family(kind="discrete", A=1, B=1, xf=[1], parameters=parameters)


def test_a_family_gives_its_problems():
    family = posqp.Family(**KEYS)
    assert family.at() == plain(0.5, 1)
    assert family.at(a="1/3", steps=2) == plain(Fraction(1, 3), 1, steps=2)
    assert pickle.loads(pickle.dumps(family)) == family
    with pytest.raises(posqp.InputError, match="alpha: found 2, expected an order"):
        family.at(a=2)


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_a_file_keeps_a_family_and_a_parameter_goes_before_a_key(tmp_path, suffix):
    posqp.save(posqp.Family(**KEYS), path := tmp_path / f"family{suffix}")
    assert posqp.Family.load(path) == posqp.Family(**KEYS)
    assert posqp.load(path, a=0.3, b=2, U="2*b") == plain(0.3, 2, U=4)
    with pytest.raises(posqp.InputError, match="c: found no such parameter"):
        posqp.load(path, c=1)


def test_other_text_keeps_its_meaning_beside_parameters(tmp_path):
    (tmp_path / "a.csv").write_text("0,3\n2,0\n")
    keys = {
        "kind": "discrete",
        "A": "a.csv",
        "B": "identity",
        "xf": "[1/3; 2]",
        "U": ["inf", "1/3"],
        "steps": 2,
    }
    (tmp_path / "plain.json").write_text(json.dumps(keys))
    (tmp_path / "open.json").write_text(json.dumps({**keys, "parameters": {"a": 2}}))
    assert posqp.load(tmp_path / "open.json") == posqp.load(tmp_path / "plain.json")
    assert posqp.load(tmp_path / "open.json", A="[a 1; 0 2*a]'").system.A.tolist() == [[2, 0], [1, 4]]
    with pytest.raises(posqp.InputError, match="in brackets"):
        posqp.load(tmp_path / "open.json", Q="3 -2")
    with pytest.raises(posqp.InputError, match="expected a number"):
        posqp.load(tmp_path / "plain.json", xf=["2*3", 1])


def test_a_sweep_takes_a_continuous_family():
    # x' = −a x + u reaches 1 at time 1 with the energy 2a / (1 − exp(−2a)).
    family = posqp.Family(kind="continuous", A="-a", B=1, xf=[1], tf=1, parameters={"a": 1})
    swept = posqp.sweep(family, a=[0.5, 2], Q=[1, 3])
    for row in swept.rows:
        assert row["energy"] == pytest.approx(row["Q"] * 2 * row["a"] / -np.expm1(-2 * row["a"]), rel=1e-4)
    assert len(swept.rows) == 4 and swept.to_dict()["problem"] == family.to_dict()
