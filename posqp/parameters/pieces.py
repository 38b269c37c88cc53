"""What `where` returns, and how the cells of a walk join into its pieces."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from decimal import ROUND_DOWN, Context
from fractions import Fraction
from itertools import groupby
from typing import Any

from flint import fmpq

from posqp.arithmetic.ratios import Ratio, polynomial_text
from posqp.core.data import fraction_text, nearest_float, spelled
from posqp.files.family import Family
from posqp.files.parameters import read_fraction
from posqp.parameters.roots import Point
from posqp.parameters.walk import Cell
from posqp.problem import Problem
from posqp.results import Result

_LONGEST_END = 24  # characters of a fraction that a sentence or a table still shows
_RADICAL_BITS = 32  # of a quadratic's coefficients, up to which its discriminant is factored
_SAID = {
    "agree": "the formula is right",
    "differ": "the formula is wrong",
    "qp_only": "the formula gives no answer",
    "infeasible": "no input is admissible",
    "undefined": "there is no valid problem",
    "undecided": "nothing is proved",
}


@dataclass(frozen=True)
class Root:
    """An irrational number: the only root of the irreducible `polynomial` inside `interval`."""

    polynomial: str
    interval: tuple[Fraction, Fraction]
    radical: str | None = None  # the root of a short quadratic, such as "(-1 + sqrt(17))/4"


def exact_form(point: Point, name: str) -> Fraction | Root:
    if (fraction := point.fraction) is not None:
        return fraction
    return Root(polynomial_text(point.polynomial, [name]), point.decimals(), _radical(point))


def _radical(point: Point) -> str | None:
    """(−b ± √(b² − 4ac)) / 2a in lowest terms. With a > 0, the polynomial rises at the larger root."""
    if point.polynomial.degree() != 2 or point.polynomial.height_bits() > _RADICAL_BITS:
        return None
    c, b, a = point.polynomial.coeffs()
    factors = (b * b - 4 * a * c).factor()
    outside = math.prod(int(prime) ** (int(power) // 2) for prime, power in factors)
    inside, common = (b * b - 4 * a * c) // outside**2, math.gcd(int(b), outside, int(2 * a))
    root = f"sqrt({inside})" if outside == common else f"{outside // common}*sqrt({inside})"
    sign = "+" if point.sign(point.polynomial.derivative()) > 0 else "-"
    top = f"({-b // common} {sign} {root})" if b else f"{sign}{root}".lstrip("+")
    if 2 * a == common:
        return top[1:-1] if b else top
    return f"{top}/{2 * a // common}"


def end_text(value: float, exact: Fraction | Root, digits: int = 6) -> str:
    """A short fraction, or else the leading digits and an ellipsis."""
    if isinstance(exact, Fraction) and len(text := fraction_text(exact)) <= _LONGEST_END:
        return text
    if math.isfinite(value) and exact == spelled(value):
        return repr(value)
    leading = f"{Context(digits, ROUND_DOWN).create_decimal(repr(value)):g}"
    return leading.replace("e", "…e") if "e" in leading else f"{leading}…"


def exact_text(exact: Fraction | Root) -> str:
    if isinstance(exact, Fraction):
        return end_text(nearest_float(exact), exact)
    return f"a root near {nearest_float(exact.interval[0]):.6g}"


@dataclass(frozen=True, kw_only=True)
class Piece:
    """A stretch or a single value of the parameter, on all of which each field is proved.

    Attributes:
        low, high: Its ends, equal for a single point. `includes_low` and `includes_high` say if they belong.
        low_exact, high_exact: A Fraction, or a `polynomial` with an `interval` that isolates the root.
        verdict: As in a Comparison, or "undefined" where the value gives no valid problem. `message` says
            why a piece is undefined or undecided.
        conditions: Whether each of the papers' conditions holds.
        at_zero, at_u_min, at_bound: The step and input of each entry of the optimum that sits on a lower
            bound of 0, on another lower bound, and on U.
        at_limit: The key, the name and the step of each other inequality that the optimum touches.
        energy, u, attained: The optimum as text that SymPy reads, and whether it keeps off a strict bound.
        closed_form_energy: The papers' formula in the same way, admissible or not.
        claim_holds, claim_fails_at: Whether the claim is the least energy throughout, or a value where not.
    """

    low: float
    high: float
    low_exact: Fraction | Root
    high_exact: Fraction | Root
    includes_low: bool
    includes_high: bool
    verdict: str
    message: str = ""
    conditions: Mapping[str, bool | None] = field(default_factory=dict)
    at_zero: tuple[tuple[int, int], ...] = ()
    at_u_min: tuple[tuple[int, int], ...] = ()
    at_bound: tuple[tuple[int, int], ...] = ()
    at_limit: tuple[tuple[str, str, int | None], ...] = ()
    energy: str | None = None
    u: tuple[tuple[str, ...], ...] | None = None
    attained: bool | None = None
    closed_form_energy: str | None = None
    claim_holds: bool | None = None
    claim_fails_at: Fraction | Root | None = None
    _energies: tuple[Any, ...] = field(default=(None, None), repr=False, compare=False)

    def energies_at(self, value: object) -> tuple[float | None, float | None]:
        """`energy` and `closed_form_energy` at a value of the parameter. None where there is none.

        Args:
            value: A number within the piece.

        Example:
            >>> family = posqp.Family(kind="discrete", A="a", B=1, xf=[1], steps=2, parameters={"a": 1})
            >>> posqp.where(family, a=(1, 3)).pieces[0].energies_at(2)
            (0.2, 0.2)
        """
        point, found = fmpq(*read_fraction("value", value).as_integer_ratio()), list[float | None]()
        for pair in self._energies:
            ratio = pair[0](point) / pair[1](point) if pair and pair[1](point) else None
            found.append(None if ratio is None else nearest_float(Fraction(int(ratio.p), int(ratio.q))))
        return found[0], found[1]


def range_text(first: Piece, last: Piece, name: str) -> str:
    """Such as "1/7 < U ≤ 6/37", from the start of one piece to the end of another."""
    digits = next((d for d in range(6, 17) if f"{first.low:.{d}g}" != f"{last.high:.{d}g}"), 6)
    low, high = end_text(first.low, first.low_exact, digits), end_text(last.high, last.high_exact, digits)
    if first.low_exact == last.high_exact:
        return f"{name} = {low}"
    return f"{low} {'≤' if first.includes_low else '<'} {name} {'≤' if last.includes_high else '<'} {high}"


def statement(pieces: list[Piece], name: str) -> str:
    """The verdicts in words, with neighbours of one verdict taken together."""
    ranges: dict[str, list[str]] = {}
    for verdict, group in groupby(pieces, lambda piece: piece.verdict):
        run = list(group)
        ranges.setdefault(verdict, []).append(range_text(run[0], run[-1], name))
    return " ".join(f"{_SAID[v].capitalize()} for {' and for '.join(each)}." for v, each in ranges.items())


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Pieces(Result):
    """The range of one parameter, cut where the answer of `compare` changes.

    Attributes:
        message: The verdicts as one statement.
        parameter, pieces: The name, and the Pieces that cover its range in order.
        claim, claim_holds: The claimed least energy, and whether it is right on every piece.
        certificates: The optima, multipliers and separators from which `verify` proves the pieces again.
    """

    message: str
    parameter: str
    pieces: tuple[Piece, ...]
    claim: str | None = None
    claim_holds: bool | None = None
    certificates: tuple[Mapping[str, list[str]], ...] = ()
    family: Family
    problem: Problem  # at the defaults of the parameters

    def __repr__(self) -> str:
        return f"Pieces({self.message.removesuffix('.')})"

    def _table(self) -> tuple[list[str], list[list[object]]]:
        names = ["low", "high", "includes_low", "includes_high", "verdict", "energy", "closed_form_energy"]
        if self.claim is not None:
            names.append("claim_holds")
        conditions = list(dict.fromkeys(name for piece in self.pieces for name in piece.conditions))
        rows = [
            [*(getattr(piece, name) for name in names), *map(piece.conditions.get, conditions)]
            for piece in self.pieces
        ]
        return names + conditions, rows


def piece_of(cell: Cell, name: str) -> Piece:
    energies = (cell.energy, cell.closed_form_energy)
    shown = _shown_at(cell.low) if cell.is_point else str
    return Piece(
        low=float(cell.low),
        high=float(cell.high),
        low_exact=exact_form(cell.low, name),
        high_exact=exact_form(cell.high, name),
        includes_low=cell.is_point,
        includes_high=cell.is_point,
        **vars(cell.facts),
        energy=None if cell.energy is None else shown(cell.energy),
        u=None if cell.u is None else tuple(tuple(map(shown, step)) for step in cell.u),
        closed_form_energy=None if energies[1] is None else shown(energies[1]),
        _energies=tuple(None if ratio is None else (ratio.top, ratio.bottom) for ratio in energies),
    )


def _shown_at(point: Point) -> Any:
    """At a fraction, a formula is shown as its value."""
    value = point.fraction
    return str if value is None else lambda ratio: fraction_text(ratio.at(value))


def continues(before: Cell, after: Cell) -> bool:
    """Whether two neighbours make one piece: the same facts, and the same formulas where they meet."""
    pairs = list(zip(_formulas(before), _formulas(after), strict=False))
    if before.facts != after.facts or len(_formulas(before)) != len(_formulas(after)):
        return False
    if not (before.is_point or after.is_point):
        return all(one == two for one, two in pairs)
    point = after.low
    finite = all(point.sign(ratio.bottom) for pair in pairs for ratio in pair)
    return finite and not any(point.sign((one - two).top) for one, two in pairs if one is not two)


def _formulas(cell: Cell) -> list[Ratio]:
    inputs = [] if cell.u is None else cell.u.ravel().tolist()
    return [ratio for ratio in (cell.closed_form_energy, cell.energy, *inputs) if ratio is not None]


def joined(before: Piece, after: Piece) -> Piece:
    """A stretch gives the formulas, and the first value inside a stretch at which the claim fails."""
    main, other = (after, before) if before.low_exact == before.high_exact else (before, after)
    refuting = other if main.claim_holds else main
    return replace(
        main,
        low=before.low,
        low_exact=before.low_exact,
        includes_low=before.includes_low,
        high=after.high,
        high_exact=after.high_exact,
        includes_high=after.includes_high,
        claim_holds=refuting.claim_holds,
        claim_fails_at=refuting.claim_fails_at,
    )
