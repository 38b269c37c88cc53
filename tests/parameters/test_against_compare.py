"""`where` beside `compare(exact=True)`, which shares neither its proofs nor its arithmetic of functions."""

import json
import random
import re
from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest

import posqp
from posqp.files.expressions import parse

KINDS = ("discrete", "fractional", "descriptor")


def random_family(rng, kind, extras):
    """Small entries, many of them 0, so that ranks drop and bounds are touched at once."""
    n, m = rng.choice([1, 2, 2, 2, 3]), rng.choice([1, 1, 2])

    def entry():
        if rng.random() < 0.2:
            return rng.choice(["a", "1 - a", "a/2", "2*a - 1", "a^2", "2*a^2 - 1", "1/(1 + a)"])
        return rng.choice([0, 0, "1/2", "1/2", 1, 1, 2, "1/5", "-1/2"])

    def matrix(rows, columns):
        return [[entry() for _ in range(columns)] for _ in range(rows)]

    keys = {"kind": kind, "A": matrix(n, n), "B": matrix(n, m), "steps": rng.choice([2, 3, 4])}
    keys["xf"] = [rng.choice([1, 1, "1/2", 2, 0, "2*a"]) for _ in range(n)]
    keys |= {"U": rng.choice([None, 1, "1/2", 2, "2*a", "a + 1/4"]), "strict": rng.random() < 0.7}
    if kind == "fractional":
        keys["alpha"] = rng.choice(["a", "1/2", "1 - a/2"])
    if kind == "descriptor":
        keys["E"] = [[rng.choice([1, 1, 1, "a"]) if i == j else 0 for j in range(n)] for i in range(n)]
        keys["E"][-1][-1] = rng.choice([0, 0, "2*a - 1"])
        keys["E"][rng.randrange(n)][-1] = rng.choice([0, 1, "a - 1/2"])
        keys["A"][-1][-1], keys["B"][-1][0] = rng.choice([1, "a + 1"]), rng.choice([-1, "-a"])
        keys["start"] = rng.choice(["full", "slow"])
    if rng.random() < 0.25:
        keys["x0"] = [rng.choice([0, "1/4", "a/2"]) for _ in range(n)]
    if rng.random() < 0.3:
        keys["Q"] = "1 + a" if m == 1 else [[2, "a - 1/2"], ["a - 1/2", 1]]
    if rng.random() < 0.2:
        keys |= {"C": matrix(1, n), "yf": keys.pop("xf")[:1]}
    for extra in rng.sample(extras, min(len(extras), rng.choice([1, 2]))):
        keys |= extra(rng, n, m, matrix)
    return posqp.Family(**keys, parameters={"a": "3/7"})


CONSTRAINTS = [
    lambda rng, *_: {"x_max": rng.choice([2, "3*a", "1 + a"])},
    lambda rng, *_: {"x_min": rng.choice([0, "a - 1", "a/4"])},
    lambda rng, *_: {"u_min": rng.choice(["-inf", -1, "-a", "a - 1", "a/5"])},
    lambda rng, *_: {"tolerance": rng.choice(["1/4", "a", "(a - 1/2)^2"])},
    lambda rng, *_: {"aim": rng.choice(["at_least", "at_most"])},
    lambda rng, *_: {"rate": rng.choice(["1/4", "a", "1 - a"])},
    lambda rng, *_: {"budget": rng.choice([2, "4*a", "3*a - 1"])},
]


def value_of(text, a):
    return None if text is None else parse("formula", text).evaluate({"a": a})


def rational_values(piece, rng):
    """Each end that belongs to the piece and is a fraction, and two fractions inside it."""
    ends = [(piece.low_exact, piece.includes_low), (piece.high_exact, piece.includes_high)]
    values = {end for end, included in ends if included and isinstance(end, Fraction)}
    for _ in range(2 * (piece.high - piece.low > 1e-9)):
        inside = piece.low + (piece.high - piece.low) * rng.uniform(0.01, 0.99)
        values.add(Fraction(inside).limit_denominator(int(1000 / (piece.high - piece.low))))
    return values


def check(family, rng):
    found = posqp.where(family, a=(0, 1), time_limit=300)
    first, last = found.pieces[0], found.pieces[-1]
    assert (first.low_exact, first.includes_low, last.high_exact, last.includes_high) == (0, True, 1, True)
    for one, two in pairwise(found.pieces):
        assert one.high_exact == two.low_exact and one.includes_high != two.includes_low
    for piece in found.pieces:
        for a in rational_values(piece, rng):
            if piece.verdict == "undefined":
                with pytest.raises(posqp.InputError):
                    family.at(a=a)
                continue
            true = posqp.compare(family.at(a=a), exact=True)
            assert piece.verdict == true.verdict, a
            assert piece.conditions == {name: test.holds for name, test in true.conditions.items()}, a
            assert value_of(piece.energy, a) == true.qp.energy_exact, a
            assert value_of(piece.closed_form_energy, a) == true.closed_form.energy_exact, a
            if piece.u is not None:
                assert [[value_of(x, a) for x in step] for step in piece.u] == true.qp.u_exact.tolist(), a
                assert piece.attained == true.qp.attained, a
                lower = np.broadcast_to(
                    0 if true.problem.u_min is None else true.problem.u_min, true.qp.u.shape
                )
                assert list(piece.at_zero) == [(k, j) for k, j in true.at_zero if lower[k, j] == 0], a
                assert np.array(piece.at_u_min).tolist() == true.at_u_min.tolist(), a
                assert np.array(piece.at_bound).tolist() == true.at_bound.tolist(), a
    assert posqp.verify(found, time_limit=300).ok
    return found


def families(rng, kind, extras, count):
    while count:
        try:
            family = random_family(rng, kind, extras)
        except posqp.InputError:  # such as a singular pencil
            continue
        count -= 1
        yield family


@pytest.mark.parametrize("extras", [[], CONSTRAINTS], ids=["plain", "constraints"])
@pytest.mark.parametrize("kind", KINDS)
def test_pieces_agree_with_compare(kind, extras):
    rng = random.Random(f"{kind} {len(extras) > 0}")
    verdicts = set()
    for family in families(rng, kind, extras, 10):
        verdicts.update(piece.verdict for piece in check(family, rng).pieces)
    assert {"infeasible", "differ"} <= verdicts


def check_irrational(family):
    """With a² for a, the pieces of 0 ≤ a ≤ 1 stay, but most ends that were fractions become irrational."""
    keys = family.to_dict() | {"parameters": None}
    squared = json.loads(re.sub(r"\ba\b", "(a^2)", json.dumps(keys))) | {"parameters": {"a": "17/26"}}
    before, after = (posqp.where(each, a=(0, 1)).pieces for each in (family, posqp.Family(**squared)))
    assert len(before) == len(after)
    for one, two in zip(before, after, strict=True):
        assert two.high**2 == pytest.approx(one.high, rel=1e-14)
        for name in [
            "includes_high",
            "verdict",
            "conditions",
            "attained",
            "at_zero",
            "at_u_min",
            "at_bound",
            "at_limit",
        ]:
            assert getattr(one, name) == getattr(two, name)
        middle = (two.low + two.high) / 2
        energies = np.array([one.energies_at(middle**2), two.energies_at(middle)], float)
        assert np.allclose(*energies, rtol=1e-6, equal_nan=True)
    return after


@pytest.mark.parametrize("kind", KINDS)
def test_irrational_values_are_judged_as_fractions_are(kind):
    pieces = [
        p for family in families(random.Random(kind), kind, CONSTRAINTS, 5) for p in check_irrational(family)
    ]
    assert any(piece.low == piece.high and not isinstance(piece.low_exact, Fraction) for piece in pieces)


def delays(rng, n, m, matrix):
    return {
        "A_delayed": {rng.choice([1, 2]): matrix(n, n)},
        "B_delayed": {1: matrix(n, m)},
        "x_past": matrix(1, n),
    }


def order(rng, *_):
    return {"alpha": rng.choice(["a", "1/2", "1 - a/2"])}


@pytest.mark.parametrize(
    ("kind", "extra"), [("discrete", delays), ("fractional", delays), ("descriptor", order)]
)
def test_pieces_of_the_wider_systems_agree_with_compare(kind, extra):
    rng = random.Random(f"{kind} wider")
    verdicts = {
        piece.verdict for family in families(rng, kind, [extra], 6) for piece in check(family, rng).pieces
    }
    assert len(verdicts) > 1


def test_pieces_in_the_order_of_a_pencil_of_index_three():
    keys = {"E": np.eye(3, k=1), "A": np.eye(3), "B": [0, 0, -1], "alpha": "a", "steps": 2, "start": "slow"}
    family = posqp.Family(kind="descriptor", **keys, xf=[0, 1, 1], U=2, parameters={"a": 0.5})
    assert len(check(family, random.Random(0)).pieces) > 1
