"""Pieces whose ends and formulas are derived by hand."""

import copy
import json
import time
from fractions import Fraction

import pytest
import sympy

import posqp
from posqp.cli import main

SWAP = posqp.Problem(posqp.DiscreteSystem([[0, 3], [2, 0]], [0, 1]), xf=[1, 1], steps=4, Q=2)


def family(**keys):
    return posqp.Family(**{"kind": "discrete", "xf": [1], "steps": 1, "parameters": {"a": "9/10"}, **keys})


def outline(found):
    return [(round(p.low, 6), round(p.high, 6), p.includes_high, p.verdict) for p in found.pieces]


@pytest.fixture(scope="module")
def bounded():
    return posqp.where(SWAP, U=("1/10", 1), claim="20/333")


def test_the_bounded_papers_example(bounded):
    # 6 u[1] + u[3] = 1 needs 7U > 1, and the formula's u[1] is 6/37.
    assert bounded.message.startswith(
        "No input is admissible for 1/10 ≤ U ≤ 1/7. The formula is wrong for 1/7 < U ≤ 6/37. "
        "The formula is right for 6/37 < U ≤ 1."
    )
    middle, U = bounded.pieces[1], sympy.Symbol("U")
    assert (middle.at_bound, middle.attained, middle.u[3]) == (((1, 0),), False, ("-6*U + 1",))
    assert (
        sympy.expand(sympy.sympify(middle.energy) - 2 * (U**2 + (1 - 6 * U) ** 2 + sympy.Rational(1, 333)))
        == 0
    )
    assert Fraction(1, 7) < middle.claim_fails_at < Fraction(6, 37)


def test_a_closed_bound_is_touched_at_single_points():
    pieces = posqp.where(SWAP.replace(strict=False), U=("1/10", 1)).pieces
    assert [p.verdict for p in pieces] == ["infeasible", "differ", "differ", "agree", "agree"]
    points = [(p.low_exact, p.at_bound) for p in pieces if p.low == p.high]
    assert points == [(Fraction(1, 7), ((1, 0), (3, 0))), (Fraction(6, 37), ((1, 0),))]


def test_a_rank_that_drops_at_an_irrational_value():
    found = posqp.where(family(A=0, B="(a^2 - 2)^2"), a=(1, 2))
    assert outline(found) == [
        (1, 1.414214, False, "agree"),
        (1.414214, 1.414214, True, "infeasible"),
        (1.414214, 2, True, "agree"),
    ]
    root = found.pieces[1].low_exact
    assert (root.polynomial, root.radical) == ("a**2 - 2", "sqrt(2)")
    assert root.interval[0] ** 2 < 2 < root.interval[1] ** 2


def test_a_target_that_is_reached_at_one_irrational_value_alone():
    found = posqp.where(family(A=[[0, 0], [0, 0]], B=[1, "a^2"], xf=["a", "2*a"]), a=(1, 2))
    assert [p.verdict for p in found.pieces] == ["infeasible", "qp_only", "infeasible"]
    assert sympy.sympify(found.pieces[1].energy).subs("a", sympy.sqrt(2)) == 2
    assert posqp.verify(found).ok


def test_a_strict_bound_that_is_touched_at_one_irrational_value():
    found = posqp.where(family(A=0, B=1, xf=["1 - (a^2 - 2)^2"], U=1), a=("1.2", "1.5"))
    assert [p.verdict for p in found.pieces] == ["agree", "infeasible", "agree"]


@pytest.mark.parametrize(("E", "ends"), [("a", (-1, 1)), ("a^2 - 2", (1, 2))])
def test_a_pencil_that_changes_its_index(E, ends):
    # At E = 0, x = u is set by an input after the last step. Otherwise x[1] = u[0] / E.
    found = posqp.where(family(kind="descriptor", E=E, A=-1, B=1, start="slow"), a=ends)
    expected = [("infeasible", None), ("agree", (("0",), ("1",))), ("agree", ((E.replace("^", "**"),),))]
    assert [(p.verdict, p.u) for p in found.pieces] == expected
    assert posqp.verify(found).ok


def test_single_values_may_be_undefined_but_no_stretch():
    assert [p.verdict for p in posqp.where(family(A=0, B="a/a"), a=(-1, 1)).pieces] == [
        "agree",
        "undefined",
        "agree",
    ]
    orders = family(kind="fractional", A=0, B=1, alpha="a")
    assert outline(posqp.where(orders, a=(0, 1)))[0] == (0, 0, True, "undefined")
    with pytest.raises(posqp.InputError, match="expected an order above 0 and at most 1"):
        posqp.where(orders, a=(0, "1.001"))


def test_a_claim_fails_where_it_divides_by_zero_and_not_where_it_meets_the_energy():
    (piece,) = posqp.where(family(A=0, B=1), a=(0, 1), claim="(3*a - 1)/(3*a - 1)").pieces
    assert (piece.claim_holds, piece.claim_fails_at) == (False, Fraction(1, 3))
    (piece,) = posqp.where(family(A=0, B=1), a=(0, 1), claim="2*a").pieces
    assert piece.claim_holds is False and piece.claim_fails_at != Fraction(1, 2)


def test_what_is_left_at_the_time_limit_is_one_piece():
    dense = family(
        kind="fractional",
        A=[[f"1/{i + 3 * j + 2}" for i in range(9)] for j in range(9)],
        B=[1] * 9,
        alpha="a",
        xf=[1] * 9,
        steps=60,
    )
    began = time.process_time()
    found = posqp.where(dense, a=("1/2", 1), time_limit=0.2)
    assert outline(found) == [(0.5, 1, True, "undecided")] and time.process_time() - began < 10
    assert posqp.verify(found, time_limit=0.2).status == "unchecked"


@pytest.mark.parametrize(
    ("keys", "arguments", "cause"),
    [
        ({"kind": "continuous", "steps": None, "tf": 1}, {"a": (0, 1)}, "sweep"),
        ({"steps": None}, {"a": (0, 1)}, "steps: found none"),
        ({"steps": "10*a"}, {"a": (0, 1)}, "steps: found a parameter"),
        ({"normalize": True}, {"a": (0, 1)}, "normalize"),
        ({}, {}, "nothing to vary"),
        ({}, {"a": (0, 1), "U": (0, 1)}, "a and U"),
        ({}, {"z": (0, 1)}, "z: found a name"),
        ({}, {"a": (1, 0)}, "lower one first"),
        ({}, {"a": (0, "inf")}, "finite"),
        ({}, {"a": 1}, "two ends"),
        ({}, {"a": (0, 1), "claim": "1/z"}, "unknown name 'z'"),
        ({}, {"a": (0, 1), "claim": "1/(a - a)"}, "division by zero"),
    ],
)
def test_refusals(keys, arguments, cause):
    with pytest.raises(posqp.InputError, match=cause):
        posqp.where(family(A="a", B=1, **keys), **arguments)


FORGERIES = {
    "verdict": lambda saved: saved["pieces"][1].update(verdict="agree"),
    "energy": lambda saved: saved["pieces"][1].update(energy="20/333"),
    "end": lambda saved: saved["pieces"][0].update(high_exact="1/8"),
    "open end": lambda saved: saved["pieces"][1].update(includes_high=False),
    "condition": lambda saved: saved["pieces"][2]["conditions"].update(positive=False),
    "claim": lambda saved: saved.update(claim="21/333"),
    "claim in all": lambda saved: saved.update(claim_holds=True),
    "message": lambda saved: saved.update(message="The formula is right."),
    "a piece less": lambda saved: saved["pieces"].pop(1),
    "a certificate less": lambda saved: saved["certificates"].pop(),
    "no inward direction": lambda saved: [each.pop("inward", None) for each in saved["certificates"]],
    "multipliers": lambda saved: saved["certificates"][-1]["multiplier"].__setitem__(0, "1 / 1"),
    "problem": lambda saved: saved["problem"].update(xf=[1, 2]),
}


@pytest.mark.parametrize("forge", FORGERIES.values(), ids=FORGERIES)
def test_verify_rejects_a_forgery(bounded, forge):
    saved = json.loads(json.dumps(bounded.to_dict()))
    assert posqp.verify(copy.deepcopy(saved)).status == "confirmed"
    forge(saved)
    assert posqp.verify(saved).status == "rejected"


def test_verify_confirms_the_pieces_before_an_undecided_rest(bounded):
    saved = bounded.to_dict()
    rest = posqp.where(SWAP, U=("6/37", 1), time_limit=1e-9).to_dict()["pieces"][0]
    saved["pieces"][2] = {**rest, "includes_low": False}
    checked = posqp.verify(saved)
    assert checked.ok and len(checked.checks) == 2 and "6/37 < U ≤ 1" in checked.not_established[0]


def test_each_report_has_the_pieces(bounded, tmp_path):
    wanted = {
        ".tex": r"$\frac{24642\,U^{2} - 7992\,U + 668}{333}$",
        ".md": r"| 1/7 \< U ≤ 6/37 | differ |",
        ".html": "1/7 &lt; U ≤ 6/37",
        ".csv": "differ,(24642*U**2 - 7992*U + 668)/333",
        ".svg": "6/37",
    }
    for suffix, text in wanted.items():
        bounded.save(path := tmp_path / f"pieces{suffix}")
        assert text in path.read_text(encoding="utf-8")
    assert "1/7 < U ≤ 6/37  differ" in str(bounded)
    bounded.save(tmp_path / "pieces.npz")
    with pytest.raises(posqp.InputError, match=r"saved as \.json"):
        posqp.verify(tmp_path / "pieces.npz")


def test_the_commands(tmp_path, capsys):
    posqp.save(family(A="a", B=1, steps=2, U="4/5"), path := str(tmp_path / "family.toml"))

    def run(*words):
        status = main([words[0], path, *words[1:], "--json"])
        return status, json.loads(capsys.readouterr().out or "null")

    status, found = run("where", "--vary", "a=3/5:1", "--claim", "1/(1 + a^2)")
    assert (status, found["claim_holds"], found["pieces"][0]["low_exact"]) == (0, True, "3/5")
    assert run("where", "--vary", "a=0:1", "--claim", "1/(1 + a^2)")[0] == 1
    assert run("where", "--vary", "a=0:1", "--time-limit", "1e-9")[0] == 3
    assert run("where", "--vary", "a=0:1:5")[0] == run("where", "--claim", "1")[0] == 2
    assert run("where", "--set", "a=1")[1]["offsets_exact"] == ["0", "8/5"]
    assert run("symbolic")[1]["energy"] == "1/(a**2 + 1)"
    assert [row["verdict"] for row in run("sweep", "--vary", "a=0.1,1")[1]["rows"]] == ["infeasible", "agree"]


def test_the_hint_offers_an_order_only_where_there_is_one():
    with pytest.raises(posqp.InputError, match="U, Q, u_min"):
        posqp.where(SWAP, b=(0, 1))
    with pytest.raises(posqp.InputError, match="U, Q, alpha"):
        posqp.where(family(kind="fractional", A=0, B=1, alpha="1/2"), b=(0, 1))
