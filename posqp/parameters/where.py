"""`where`: the answer of `compare` for a whole range of one parameter."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

from posqp.arithmetic.ratios import Ratios
from posqp.core.data import fraction_text, nearest_float
from posqp.core.errors import InputError
from posqp.core.settings import DEFAULT_TIME_LIMIT, OutOfTime, Settings
from posqp.files.expressions import parse
from posqp.files.family import Family, family_of, with_key_open
from posqp.files.parameters import read_fraction
from posqp.parameters.certificates import certificate_of
from posqp.parameters.model import require_rational, require_steps, shares
from posqp.parameters.pieces import (
    Piece,
    Pieces,
    continues,
    exact_form,
    exact_text,
    joined,
    piece_of,
    statement,
)
from posqp.parameters.propose import Solver
from posqp.parameters.roots import Line, Point, simplest_between
from posqp.parameters.walk import Cell, Proposer, Unproved, Walk
from posqp.problem import Problem
from posqp.systems.base import dynamics_of

# A problem's own keys that one number can fill.
_OWN_KEYS = ("U", "Q", "alpha", "u_min", "x_max", "x_min", "tolerance", "rate", "budget")


def where(
    family: Family | Problem,
    /,
    *,
    claim: str | None = None,
    time_limit: float = DEFAULT_TIME_LIMIT,
    **vary: Sequence[object],
) -> Pieces:
    """Cut the range of one parameter into pieces with exact ends, and prove the verdict on each.

    On a piece, the optimum of min Σ uᵀQu subject to R(a) u = d(a) and the constraints is one rational
    function of a. The signs of polynomials prove it for every value of the piece, so nothing is sampled.

    Args:
        family: A Family or a Problem in discrete time, with `steps`. Other parameters keep their values.
        claim: An expression for the least energy, which is proved or refuted on each piece.
        time_limit: In seconds. What is left of the range by then is one `undecided` piece.
        **vary: One name with (low, high): a parameter, or a key such as `U`, `Q` or `alpha`.

    Example:
        >>> problem = posqp.Problem(posqp.DiscreteSystem([[0, 3], [2, 0]], [0, 1]), xf=[1, 1], steps=4, Q=2)
        >>> for piece in posqp.where(problem, U=("1/10", 1)).pieces:
        ...     print(piece.high_exact, piece.verdict, piece.energy)
        1/7 infeasible None
        6/37 differ (24642*U**2 - 7992*U + 668)/333
        1 agree 20/333
    """
    settings, family = Settings.read(time_limit=time_limit), family_of(family)
    require_steps(family.at(), "where")
    name, low, high = _read_range(vary)
    if name not in family.parameters:
        family = _with_key_open(family, name, low, high)
    return cover(family, name, Line(low, high, settings.deadline), claim, Solver(), settings)[0]


def _read_range(vary: Mapping[str, Any]) -> tuple[str, Fraction, Fraction]:
    if len(vary) != 1:
        found = " and ".join(vary) or "nothing"
        raise InputError(f"where: found {found} to vary, expected one name with its range, as in a=(0, 1)")
    ((name, ends),) = vary.items()
    ends = ends.tolist() if hasattr(ends, "tolist") else ends
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"{name}: found {reprlib.repr(ends)}, expected the two ends of a range")
    low, high = (read_fraction(name, end) for end in ends)
    if low >= high:
        raise InputError(f"{name}: found the ends {ends[0]} and {ends[1]}, expected the lower one first")
    return name, low, high


def _with_key_open(family: Family, key: str, low: Fraction, high: Fraction) -> Family:
    if key not in _OWN_KEYS:
        has_order = "alpha" in dynamics_of(family.at().system).data
        keys = [name for name in _OWN_KEYS if name != "alpha" or has_order]
        known = ", ".join([*family.parameters, *keys])
        hint = "" if family.parameters else ". A file's parameters stay open with Family.load, not with load"
        raise InputError(f"{key}: found a name that cannot vary here, expected one of {known}{hint}")
    try:
        return with_key_open(family, key, (low + high) / 2)
    except InputError:  # which may hold for that value alone
        return with_key_open(family, key, low + (high - low) * shares()[0])


def cover(
    family: Family,
    name: str,
    line: Line,
    claim: object,
    propose: Proposer,
    settings: Settings,
    stops_at: Callable[[Piece], bool] | None = None,
) -> tuple[Pieces, bool]:
    """The pieces, and whether time ran out. `stops_at` says at which cell to leave the rest undecided."""
    require_rational(family, [name])
    walk, pieces = Walk(family, name, line, propose, settings), list[Piece]()
    judged = None if claim is None else _Claim(claim, family, name, line)
    out_of_time = False
    try:
        last = None  # the cell whose formulas the last piece has
        for cell in walk.cells():
            piece = piece_of(cell, name)
            if stops_at is not None and stops_at(piece):
                raise Unproved("the saved result ends there")
            if judged is not None:
                piece = judged.on(cell, piece)
            if last is not None and continues(last, cell):
                pieces[-1] = joined(pieces[-1], piece)
                last = cell if last.is_point else last
            else:
                pieces.append(piece)
                last = cell
    except (OutOfTime, Unproved) as error:
        out_of_time = isinstance(error, OutOfTime)
        pieces.append(_rest(pieces, line, f"The work stopped, since {error}."))
    said = [statement(pieces, name)]
    if pieces[-1].verdict == "undecided":
        said.append(pieces[-1].message)
    claim_holds = None
    if judged is not None:
        claim_holds, sentence = _claim_in_all(pieces, name)
        said.append(sentence)
    found = Pieces(
        message=" ".join(said),
        parameter=name,
        pieces=tuple(pieces),
        claim=None if judged is None else judged.text,
        claim_holds=claim_holds,
        certificates=tuple(map(certificate_of, walk.used)),
        family=family,
        problem=family.at(),
    )
    return found, out_of_time


def _rest(pieces: list[Piece], line: Line, message: str) -> Piece:
    return Piece(
        low=pieces[-1].high if pieces else nearest_float(line.low),
        high=nearest_float(line.high),
        low_exact=pieces[-1].high_exact if pieces else line.low,
        high_exact=line.high,
        includes_low=not (pieces and pieces[-1].includes_high),
        includes_high=True,
        verdict="undecided",
        message=message,
    )


def _claim_in_all(pieces: list[Piece], name: str) -> tuple[bool | None, str]:
    if refuted := [piece for piece in pieces if piece.claim_holds is False]:
        piece = min(refuted, key=lambda piece: (piece.energy is None, piece.low == piece.high))
        assert piece.claim_fails_at is not None
        why = ", since there is no least energy" if piece.energy is None else ""
        return False, f"The claim fails where {name} is {exact_text(piece.claim_fails_at)}{why}."
    if any(piece.verdict == "undecided" for piece in pieces):
        return None, "The claim holds wherever something is proved."
    return True, "The claim holds throughout."


class _Claim:
    def __init__(self, claim: object, family: Family, name: str, line: Line) -> None:
        self.text = claim if isinstance(claim, str) else fraction_text(read_fraction("claim", claim))
        self.name, self.line, divisors = name, line, list[Any]()
        field = Ratios.around({name: line.low}, line.deadline)
        values = {**family.parameters, name: field.variable(name)}
        try:
            self.function = field.zero + parse("claim", self.text).evaluate(values, divisors.append)
        except OutOfTime as error:
            raise InputError(f"claim: found one that cannot be expanded, since {error}") from error
        self.divisors = [(field.zero + divisor).top for divisor in divisors]

    def on(self, cell: Cell, piece: Piece) -> Piece:
        if piece.verdict in ("undecided", "undefined"):
            return piece
        failure = self._failure(cell)
        fails_at = None if failure is None else exact_form(failure, self.name)
        return replace(piece, claim_holds=failure is None, claim_fails_at=fails_at)

    def _failure(self, cell: Cell) -> Point | None:
        """A value at which the claim divides by zero or differs from the least energy, or there is none."""
        line = self.line
        gap = None if cell.energy is None else (self.function - cell.energy).top
        if cell.is_point:
            defined = all(map(cell.low.sign, self.divisors))
            return None if defined and gap is not None and not cell.low.sign(gap) else cell.low
        if gap is not None and gap.is_zero():
            pole = line.next_root(self.divisors, cell.low)
            return pole if pole < cell.high else None
        point = line.point(simplest_between(cell.low, cell.high))
        while gap is not None and not point.sign(gap):
            point = line.point(simplest_between(point, cell.high))
        return point
