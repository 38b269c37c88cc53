"""The tables of `where`, `formula_targets` and `symbolic`, which every kind of report shares."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from itertools import groupby
from typing import TypeAlias

from posqp.core.data import fraction_text
from posqp.core.witness import listing
from posqp.parameters.pieces import Piece, Pieces, end_text, exact_text, range_text
from posqp.parameters.targets import FormulaTargets
from posqp.problem import statement_of
from posqp.report.mathematics import Math
from posqp.results import Result, own_table

Titled: TypeAlias = tuple[str, list[str], list[list[object]]]

_LONGEST_ENERGY = 52  # characters in a table of pieces
_LONGEST_FORMULA = 400  # in a table of its own
_IN_FULL = "the JSON has it in full"


def formula_tables(result: Result) -> list[Titled]:
    if isinstance(result, Pieces):
        tables = (_pieces(result), _remarks(result), _conditions(result), _ends(result))
        return [table for table in tables if table[2]]
    if isinstance(result, FormulaTargets):
        return [("Targets", ["side", "inequality"], _sides(result))]
    header, rows = own_table(result)
    return [("Formulas", header, [[name, _unless_long(text)] for name, text in rows])]


def _unless_long(text: str) -> str:
    return Math(text) if len(text) <= _LONGEST_FORMULA else f"{len(text):,} characters: {_IN_FULL}"


def _pieces(found: Pieces) -> Titled:
    names = found.problem.system.input_names
    columns: dict[str, list[object]] = {
        "range": [Math(range_text(piece, piece, found.parameter)) for piece in found.pieces],
        "verdict": [piece.verdict for piece in found.pieces],
        "at 0": [_inputs(piece.at_zero, names) for piece in found.pieces],
        "at U": [_inputs(piece.at_bound, names) for piece in found.pieces],
        "also touches": [_limits(piece, names) for piece in found.pieces],
        "least energy": list(map(_energy, found.pieces)),
        "claim": list(map(_claim, found.pieces)),
    }
    filled = {title: cells for title, cells in columns.items() if any(cells)}
    return "Pieces", list(filled), [list(row) for row in zip(*filled.values(), strict=True)]


def _remarks(found: Pieces) -> Titled:
    said = [piece for piece in found.pieces if piece.message and piece.message not in found.message]
    return (
        "Remarks",
        ["range", "remark"],
        [[Math(range_text(p, p, found.parameter)), p.message] for p in said],
    )


def _inputs(places: Sequence[tuple[int, int]], names: Sequence[str]) -> str | None:
    """Runs of steps, as in u1[0..3]."""
    runs = []
    for j in sorted({j for _, j in places}):
        steps = [k for k, each in places if each == j]
        for _, group in groupby(enumerate(steps), lambda pair: pair[1] - pair[0]):
            first, *rest = (k for _, k in group)
            runs.append(f"{names[j]}[{first}..{rest[-1]}]" if rest else f"{names[j]}[{first}]")
    return listing(runs, 6).replace(" and ", ", ") or None


def _limits(piece: Piece, inputs: Sequence[str]) -> str | None:
    said = [f"u_min: {_inputs(piece.at_u_min, inputs)}"] if piece.at_u_min else []
    for key in dict.fromkeys(key for key, _, _ in piece.at_limit):
        places = [(step, name) for each, name, step in piece.at_limit if each == key]
        names = list(dict.fromkeys(name for _, name in places))
        steps = sorted((step, names.index(name)) for step, name in places if step is not None)
        said.append(f"{key}: {_inputs(steps, names) or listing(names)}")
    return "; ".join(said) or None


def _energy(piece: Piece) -> str | None:
    if piece.energy is None or len(piece.energy) <= _LONGEST_ENERGY:
        return piece.energy and Math(piece.energy)
    values = [piece.energies_at(end)[0] for end in dict.fromkeys((piece.low, piece.high))]
    ends = ["∞" if value is None else f"{value:.6g}" for value in values]
    return f"{' to '.join(ends)} (formula in the JSON)"


def _claim(piece: Piece) -> str | None:
    if piece.claim_fails_at is not None:
        return f"fails at {exact_text(piece.claim_fails_at)}"
    return "holds" if piece.claim_holds else None


def _conditions(found: Pieces) -> Titled:
    rows: list[list[object]] = []
    judged = [piece for piece in found.pieces if piece.conditions]
    for name in dict.fromkeys(name for piece in judged for name in piece.conditions):
        ranges: dict[object, list[str]] = {True: [], None: []}
        for holds, group in groupby(found.pieces, lambda piece: piece.conditions.get(name, False)):  # noqa: B023
            run = list(group)
            ranges.setdefault(holds, []).append(range_text(run[0], run[-1], found.parameter))
        text = "; ".join(ranges[True]) or "nowhere"
        if all(piece.conditions.get(name) for piece in found.pieces):
            text = "everywhere"
        if ranges[None]:
            text = f"{text}, but unknown for {'; '.join(ranges[None])}"
        elif len(judged) < len(found.pieces) and not ranges[True]:
            text = "nowhere that was judged"
        rows.append([name, text])
    return "The papers' conditions", ["condition", "holds for"], rows


def _ends(found: Pieces) -> Titled:
    rows: list[list[object]] = []
    for exact, value in {piece.high_exact: piece.high for piece in found.pieces}.items():
        if not isinstance(exact, Fraction):
            between = " to ".join(map(_decimals, exact.interval))
            rows.append([Math(end_text(value, exact)), _unless_long(exact.polynomial), between])
    return "Irrational ends", ["end", "is the root of", "from"], rows


def _decimals(number: Fraction) -> str:
    """Exactly, for a fraction whose denominator divides a power of ten."""
    places = next(k for k in range(number.denominator.bit_length() + 1) if 10**k % number.denominator == 0)
    return format(Decimal(f"{fraction_text(number * 10**places)}e-{places}"), "f")


def _summand(factor: Fraction, name: str) -> str:
    term = name if abs(factor) == 1 else f"{exact_text(abs(factor))}*{name}"
    return f"- {term}" if factor < 0 else f"+ {term}"


def _sides(region: FormulaTargets) -> list[list[object]]:
    names, rows = statement_of(region.problem).target_names, list[list[object]]()
    for k, (normal, offset) in enumerate(zip(region.normals_exact, region.offsets_exact, strict=True)):
        relation = "<" if region.strict[k] else "≤"
        if next(filter(None, normal), 0) < 0:
            normal, offset, relation = -normal, -offset, ">" if region.strict[k] else "≥"
        summands = [_summand(c, name) for c, name in zip(normal, names, strict=True) if c]
        text = f"{' '.join(summands)[2:] or 0} {relation} {exact_text(offset)}"
        rows.append([k + 1, Math(text) if all(map(str.isidentifier, names)) else text])
    return rows
