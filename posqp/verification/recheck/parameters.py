"""Saved results of `where`, `formula_targets` and `symbolic`, checked again from their own problem."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from posqp.core.errors import InputError
from posqp.core.settings import Settings
from posqp.files.family import Family
from posqp.files.parameters import read_fraction
from posqp.parameters.certificates import Saved
from posqp.parameters.model import require_steps
from posqp.parameters.pieces import Piece, Pieces, range_text
from posqp.parameters.roots import Line
from posqp.parameters.symbols import symbolic
from posqp.parameters.targets import formula_targets
from posqp.parameters.where import cover
from posqp.results import plain
from posqp.verification.result import Findings


def check_parameters(family: Family, saved: Mapping[str, Any], settings: Settings) -> Findings:
    found = Findings()
    if saved["result"] == "Pieces":
        _check_pieces(family, saved, settings, found)
        return found
    call = symbolic if saved["result"] == "Symbolic" else formula_targets
    again = call(family, time_limit=settings.deadline.seconds).to_dict()
    found.not_established.append(
        f"the result by a second method: it is computed again as {call.__name__} does"
    )
    if "undecided" in (again["status"], saved.get("status")):
        found.add("status", None, "the result is undecided, or is so within this time limit")
        return found
    for key in (key for key in again if key != "problem"):
        same = saved.get(key) == again[key]
        found.add(key, same, f"{key} {'agrees with' if same else 'differs from'} what is computed again")
    return found


def _check_pieces(family: Family, saved: Mapping[str, Any], settings: Settings, found: Findings) -> None:
    """The same walk and the same checker as in `where`, with the saved certificates in the solver's place."""
    name, stated = saved.get("parameter"), saved.get("pieces")
    if not (isinstance(stated, list) and stated and all(isinstance(piece, Mapping) for piece in stated)):
        raise InputError("pieces: found no list of pieces, expected what where wrote")
    if not isinstance(name, str) or name not in family.parameters:
        raise InputError(f"parameter: found {name!r}, expected one of the problem's parameters")
    require_steps(family.at(), "where")
    last = stated[-1]
    low, high = (
        read_fraction("low_exact", stated[0].get("low_exact")),
        read_fraction("high_exact", last.get("high_exact")),
    )
    if low >= high:
        raise InputError("pieces: found ends out of order, expected what where wrote")

    def is_left_open(piece: Piece) -> bool:
        start = [plain(piece.low_exact), piece.includes_low, "undecided"]
        return start == [last.get(key) for key in ("low_exact", "includes_low", "verdict")]

    line, certificates = Line(low, high, settings.deadline), Saved(saved.get("certificates"))
    again, out_of_time = cover(family, name, line, saved.get("claim"), certificates, settings, is_left_open)
    if out_of_time and not is_left_open(again.pieces[-1]):
        found.add("time", None, again.pieces[-1].message.replace("The work", "the check").rstrip("."))
        return
    _compare(stated, again, found)
    if saved.get("claim_holds") != again.claim_holds:
        found.add("claim_holds", False, "claim_holds does not follow from the pieces")
    if last.get("verdict") == "undecided":
        found.not_established.append("the wording of the message")
    elif saved.get("message") != again.message:
        found.add("message", False, "the message does not state what the pieces prove")


def _compare(stated: list[Mapping[str, Any]], again: Pieces, found: Findings) -> None:
    for claimed, piece in zip(stated, again.pieces, strict=False):
        place, proved = range_text(piece, piece, again.parameter), plain(piece)
        for key in {**proved, **claimed}:
            if key != "message" and claimed.get(key) != proved.get(key):
                found.add(place, False, f"the certificates do not prove the stated {key} for {place}")
                return
        if piece.verdict == "undecided":
            found.not_established.append(f"anything for {place}, which the result leaves undecided")
        else:
            found.add(place, True, f"{piece.verdict}, for every value")
    if len(stated) != len(again.pieces):
        found.add("pieces", False, f"{len(stated)} pieces are stated, and {len(again.pieces)} are proved")
    elif not found.checks:
        found.add("pieces", None, "no piece is decided")
