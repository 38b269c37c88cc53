"""The checker turns down each way in which a proof can be false, and roots are kept in order."""

from fractions import Fraction

import numpy as np
import pytest
from flint import fmpz_poly

from posqp.arithmetic.ratios import Ratios
from posqp.core.settings import UNLIMITED
from posqp.files.expressions import parse
from posqp.parameters.proof import Program, Proof, Signs
from posqp.parameters.roots import Line, simplest_between

FIELD, LINE = Ratios.around({"a": Fraction(0)}, UNLIMITED), Line(Fraction(0), Fraction(3), UNLIMITED)


def functions(text):
    values = {"a": FIELD.variable("a")}
    return text and np.array([FIELD.zero + parse("", x).evaluate(values) for x in text.split()], object)


# u1 + u2 = 2 and u1 < a, u2 < 3/2. Nothing is admissible up to a = 1/2, and u1 sits on its bound up to a = 1.
G = functions("1 1 1 0 0 1").reshape(3, 2)
PROGRAM = Program(FIELD, functions("1").reshape(1, 1), G, functions("2 a 3/2"), 1, np.array([0, 1, 1], bool))


@pytest.mark.parametrize(
    ("start", "multiplier", "u", "inward", "end"),
    [
        ("0", "-1 1 1", None, None, "1/2"),
        ("1/2", "-1 1 1", None, None, None),
        ("1/2", "a-2 2-2*a 0", "a 2-a", "-1 1", "1"),
        ("1", "-1 0 0", "1 1", None, "3"),
        ("1", "a-2 2-2*a 0", "a 2-a", "-1 1", None),  # a negative multiplier
        ("1/2", "-1 0 0", "1 1", None, None),  # past a bound
        ("1/2", "a-2 2-2*a 0", "a 2-a", None, None),
        ("1/2", "a-2 2-2*a 0", "a 2-a", "-1 0", None),  # a direction that leaves the target
        ("1/2", "a-2 2-2*a 0", "a 2-a", "0 0", None),
        ("1", "-1 0 0", "1/2 3/2", "1 -1", None),  # not stationary
        ("1", "-5/4 1/2 0", "3/4 5/4", None, None),  # a multiplier on a row with room
        ("1", "-1/2 0 0", "1/2 1/2", None, None),  # short of the target
        ("1", "-1 0 0", None, None, None),
        ("1", "0 0 0", None, None, None),
        ("1", "1 -1 -1", None, None, None),
    ],
)
def test_a_proof_holds_just_up_to_its_end(start, multiplier, u, inward, end):
    sign = Signs(LINE.point(Fraction(start)), after=True)
    holds = Proof(PROGRAM, *map(functions, (multiplier, u, inward))).holds(sign)
    assert holds == (end is not None)
    assert not holds or LINE.next_root(sign.read.values(), sign.point).fraction == Fraction(end)


def test_a_touched_strict_bound_is_infeasible_and_a_pole_proves_nothing():
    half = Signs(LINE.point(Fraction(1, 2)), after=False)
    assert Proof(PROGRAM, functions("-1 1 1")).holds(half)
    assert not Proof(PROGRAM, *map(functions, ("a-2 2-2*a 0", "a 2-a", "-1 1"))).holds(half)
    assert not Proof(PROGRAM, functions("-1 1 1") / functions("1-2*a")).holds(half)


def test_roots_that_doubles_cannot_tell_apart():
    two, more = fmpz_poly([-2, 0, 1]), fmpz_poly([-2 * 10**40 - 1, 0, 10**40])
    first, second = sorted(LINE.roots(two**2 * more))
    assert float(first) == float(second) == 2**0.5 and LINE.roots(two) == [first]
    assert (first.sign(two), first.sign(more), second.sign(two), first.sign_after(-(two**2))) == (
        0,
        -1,
        1,
        -1,
    )
    assert 2 < simplest_between(first, second) ** 2 < 2 + Fraction(1, 10**40)
