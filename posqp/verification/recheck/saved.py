"""A saved result, checked again from its own problem and certificate. No solver runs."""

from __future__ import annotations

import os
import reprlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from posqp.core.errors import InputError
from posqp.core.settings import OutOfTime, Settings
from posqp.files.arrays import ARCHIVES
from posqp.files.documents import read_document
from posqp.files.family import Family
from posqp.files.problems import from_dict
from posqp.files.saved import read_saved
from posqp.files.text import require_file
from posqp.formulation.constraints import REASONS
from posqp.formulation.formulate import formulate
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem
from posqp.results import Result
from posqp.solver import needs_grid
from posqp.verification.recheck.fields import ROUNDED_RESPONSE, Fields, check_edges
from posqp.verification.recheck.holders import check_comparison, check_horizon
from posqp.verification.recheck.nearest import check_nearest
from posqp.verification.recheck.never import check_saved_never, proof_of_never
from posqp.verification.recheck.optimum import SavedOptimum
from posqp.verification.recheck.separator import SavedSeparator
from posqp.verification.result import Findings, Verification

_HOLDERS = {"Solution": None, "Comparison": "qp", "Horizon": "solution", "Nearest": None}
_JSON_ONLY = ("Pieces", "FormulaTargets", "Symbolic")  # an archive does not hold them whole
_FOREIGN = {  # fields that only the other status has
    "optimal": ("reason", "bound_needed", "bound_needed_exact"),
    "infeasible": ("energy", "energy_exact", "u", "u_exact", "x", "attained", "cost"),
}
_CLAIMS: dict[str, type[SavedOptimum | SavedSeparator]] = {
    "optimal": SavedOptimum,
    "infeasible": SavedSeparator,
}


def recheck(given: object, settings: Settings) -> Verification:
    if (whole := _document(given))["result"] in _JSON_ONLY:
        return _recheck_parameters(whole, settings)
    document = Fields(whole)
    holder = _HOLDERS[document.get("result")]
    saved = document.part(holder) if holder and document.has(holder) else document
    problem = from_dict(document.get("problem"))
    if document.get("result") == "Nearest" and saved.has("u"):
        with _until_time_is_up(found := Findings()):
            check_nearest(problem, saved, settings.deadline, found)
        return _verdict(problem, saved, found)
    # A comparison that found no horizon shows the formula at one, but its solution speaks of all.
    searched = holder == "solution" or (problem.tf is None and None in (problem.steps, saved.get("steps")))
    if searched:
        key, holding = ("tf", document) if problem.system.kind == "continuous" else ("steps", saved)
        problem = problem.replace(**{key: holding.get(key)})
    status, found = saved.get("status"), Findings()
    if (document.has("additions") or saved.has("additions")) and (holder or searched):
        raise InputError("additions: found in a comparison or a search, expected only in a model's solution")
    if searched and (proof := proof_of_never(problem, document)):
        if document.get("status") == "infeasible":
            _check_frame(problem, document, found)
        with _until_time_is_up(found):
            check_saved_never(problem, document, proof, settings, found)
        return _verdict(problem, document, found)
    if status not in tuple(_FOREIGN) or not saved.get("certificate") or not (problem.steps or problem.tf):
        message = f"This result, of status {status}, carries no certificate that can be checked on its own."
        return Verification(ok=False, status="unchecked", message=message, checks=(), problem=problem)
    with _until_time_is_up(found):
        if holder == "solution":
            check_horizon(problem, document, settings, found)
        transfer = None if needs_grid(problem) else formulate(problem, settings.deadline)
        in_fractions = saved.has("u_exact", "bound_needed_exact")
        in_fractions |= saved.part("certificate").has("separator_exact") and not saved.flag("tie")
        if transfer is not None and in_fractions:
            transfer = transfer.taken_exactly()
        if transfer is None or transfer.precise is None:
            found.not_established.append(ROUNDED_RESPONSE)
        _check_frame(problem, saved, found)
        if saved.has("additions"):
            _check_with_additions(problem, transfer, saved, settings, found)
        else:
            _CLAIMS[status](problem, saved, settings.deadline, found).check(transfer)
        if holder == "qp" and not found.failed:
            check_comparison(problem, document, settings, transfer, found)
        if saved.has("nearest") and saved.part("nearest").has("u"):
            check_nearest(problem, saved.part("nearest"), settings.deadline, beside := Findings())
            found.checks += beside.checks
        elif saved.has("nearest"):
            found.not_established.append("what `nearest` says, which has no input to check")
    if searched:
        found.not_established.append("that no shorter horizon works")
    return _verdict(problem, saved, found)


def _check_with_additions(
    problem: Problem, transfer: Transfer | None, saved: Fields, settings: Settings, found: Findings
) -> None:
    from posqp.formulation.added import with_additions
    from posqp.formulation.additions import Additions
    from posqp.verification.recheck.cost import SavedCost

    additions, status = Additions.read(problem, saved.get("additions")), saved.get("status")
    assert transfer is not None
    found.not_established.append("anything about a problem without the rows and cost in `additions`")
    if status == "infeasible":
        additions = replace(additions, cost=None)
    transfer, bordered = with_additions(problem, transfer, additions, settings.deadline)
    if additions.cost and bordered:
        SavedCost(problem, saved, settings.deadline, found, additions.cost, bordered).check(transfer)
    else:
        _CLAIMS[status](problem, saved, settings.deadline, found).check(transfer)


def _recheck_parameters(saved: Mapping[str, Any], settings: Settings) -> Verification:
    from posqp.verification.recheck.parameters import check_parameters

    family = Family(**saved["problem"])
    message = "The saved result holds: it was computed again, with the same outcome."
    if saved["result"] == "Pieces":
        message = "The certificates hold: each piece is proved for all of its length. No solver was used."
    return replace(_concluded(family.at(), check_parameters(family, saved, settings), message), family=family)


@contextmanager
def _until_time_is_up(found: Findings) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except OutOfTime as error:
        found.add("time", None, f"the check stopped, since {error}")


def _check_frame(problem: Problem, saved: Fields, found: Findings) -> None:
    """The horizon is the problem's, and no field belongs to another status."""
    status = saved.get("status")
    if status == "infeasible" and (reason := saved.get("reason")) not in REASONS:
        raise InputError(f"reason: found {reprlib.repr(reason)}, expected one of {', '.join(REASONS)}")
    for key in filter(saved.has, _FOREIGN[status]):
        found.add(key, False, f"an answer that is {status} has no {key}")
    if saved.get(other := "conflict" if status == "optimal" else "binding"):
        found.add(other, False, f"an answer that is {status} has no {other}")
    found.agree("steps", saved.get("steps") == problem.steps, "the problem")
    check_edges(problem, saved, found)


def _verdict(problem: Problem, saved: Fields, found: Findings) -> Verification:
    if saved.flag("tie"):
        found.not_established.append(
            "the claim for the data as given: it holds for data within 1e-12 of them"
        )
    message = f"The certificate holds: the answer is {saved.get('status')}. No solver was used."
    if saved.get("result") == "Nearest":
        message = "The input is admissible, and its distance and the lower bound hold. No solver was used."
    return _concluded(problem, found, message)


def _concluded(problem: Problem, found: Findings, message: str) -> Verification:
    """`message` is for a result that is confirmed."""
    outcome = "confirmed"
    if faults := [check.detail for check in found.checks if check.holds is False]:
        outcome, message = "rejected", f"The saved result does not hold: {'; '.join(faults)}."
    elif doubts := [check.detail for check in found.checks if check.holds is None]:
        outcome, message = "unchecked", f"The saved result could not be confirmed: {'; '.join(doubts)}."
    return Verification(
        ok=outcome == "confirmed",
        status=outcome,
        message=message,
        checks=tuple(found.checks),
        energy=found.energy,
        target_miss=found.target_miss,
        not_established=tuple(found.not_established),
        problem=problem,
    )


def _document(given: object) -> Mapping[str, Any]:
    name = "result"
    if isinstance(given, str | os.PathLike):
        name = str(given)
        given = _archived(name) or read_document(require_file(name, Path()))
    elif isinstance(given, Result):
        given = given.to_dict()
    if not isinstance(given, Mapping):
        raise InputError(f"problem: found {type(given).__name__}, expected a Problem, or a saved result")
    is_known = str(given.get("result")) in (*_HOLDERS, *_JSON_ONLY)
    if not is_known or not isinstance(given.get("problem"), Mapping):
        raise InputError(
            f"{name}: found no saved solution, expected what solve, compare, nearest, horizon or where wrote"
        )
    return given


def _archived(name: str) -> Mapping[str, Any] | None:
    saved = read_saved(Path(name)) if Path(name).suffix.lower() in ARCHIVES else None
    if saved and saved["result"] in _JSON_ONLY:
        raise InputError(f"{name}: found formulas, expected them saved as .json, which holds them whole")
    return saved
