"""What a saved comparison or horizon states beyond its solution. None of it needs a solver."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from posqp.comparator import beside_formula
from posqp.core.data import read_count
from posqp.core.settings import Settings
from posqp.core.tolerances import ENERGY, REFINED_ENERGY
from posqp.formulation.transfer import Transfer
from posqp.papers.closed_form import stops_after
from posqp.problem import Problem
from posqp.results import Certificate, ClosedForm, Solution, plain
from posqp.solver import needs_grid
from posqp.verification.recheck.fields import Fields
from posqp.verification.result import Findings

_AGAIN = "what is computed again"


def check_horizon(problem: Problem, document: Fields, settings: Settings, found: Findings) -> None:
    """`problem` has the horizon of the saved solution."""
    stated = [document.get(key) for key in ("status", "steps", "tf", "separator")]
    same = stated == ["found", problem.steps, problem.tf, None]
    same = same and document.part("solution").get("status") == "optimal"
    found.agree("horizon", same, "its solution")
    if problem.steps is None:
        if document.has("closed_form_steps"):
            found.add("closed_form_steps", False, "a continuous system has no steps")
        return
    found.not_established.append("that the papers' procedure does not stop sooner than stated")
    if document.has("closed_form_steps"):
        count = read_count("closed_form_steps", document.get("closed_form_steps"))
        sooner = count > 1 and stops_after(problem, count - 1, settings)
        holds = stops_after(problem, count, settings) and not sooner
        found.agree("closed_form_steps", holds, _AGAIN)


def check_comparison(
    problem: Problem, document: Fields, settings: Settings, transfer: Transfer | None, found: Findings
) -> None:
    """A field that the file leaves undecided states nothing."""
    formula = document.part("closed_form")
    exact = formula.has("energy_exact", "u_exact", "gramian_exact")
    settings.deadline.spend()
    qp = _solution(problem, document.part("qp"))
    again = beside_formula(problem, qp, replace(settings, exact=exact), transfer)
    found.not_established += [
        "the closed form and the conditions by a second method: they are computed again as `compare` does",
        "the wording of the explanation and of the conditions' witnesses",
    ]
    tolerance = REFINED_ENERGY if needs_grid(problem) else ENERGY
    if formula.flag("decided") is not False or formula.flag("defined"):
        _check_formula(formula, again.closed_form, tolerance, found)
    stated: dict[str, tuple[Any, Any]] = {"predicted": (document.flag("predicted"), again.predicted)}
    if document.get("verdict") != "undecided":
        stated["verdict"] = (
            str(document.get("verdict")),
            None if again.verdict == "undecided" else again.verdict,
        )
    conditions = document.part("conditions") if document.has("conditions") else Fields({})
    for name in conditions.entries:
        known = again.conditions.get(name)
        stated[f"condition {name}"] = (
            conditions.part(name).flag("holds"),
            None if known is None else known.holds,
        )
    for key in ("at_zero", "at_bound", "at_u_min"):
        stated[key] = document.get(key), getattr(again, key).tolist()
    for name, (saved, true) in stated.items():
        if saved is not None:
            found.agree(name, None if true is None else saved == true, _AGAIN)
    sizes = {"energy_gap": qp.energy or 0.0, "input_gap": 0.0 if qp.u is None else float(np.abs(qp.u).max())}
    for key in filter(document.has, sizes):
        gap, holds = getattr(again, key), False if again.closed_form.decided else None
        if gap is not None:
            slack = 100 * tolerance if key == "input_gap" and again.verdict == "agree" else 2 * tolerance
            holds = abs(document.number(key) - gap) <= slack * (sizes[key] + abs(gap))
        found.agree(key, holds, _AGAIN)


def _check_formula(saved: Fields, again: ClosedForm, tolerance: float, found: Findings) -> None:
    if not (again.decided or again.defined):
        found.add("closed form", None, again.message.rstrip("."))
        return
    same: dict[str, bool | None] = {"defined": saved.flag("defined") == again.defined}
    if saved.flag("decided") is not False:
        listed = saved.get("violations") or []
        same["violations"] = isinstance(listed, list) and sorted(map(str, listed)) == sorted(again.violations)
        if not again.decided:
            same["violations"] = None
    same |= _same_numbers(saved, again, ("energy", "u", "x", "time_to_go", "gramian"), tolerance)
    parts = saved.part("parts") if saved.has("parts") else Fields({})
    for name in parts.entries:
        each = _same_numbers(parts.part(name), again.parts.get(name), ("energy", "gramian"), tolerance)
        same |= {f"{name} {key}": holds for key, holds in each.items()}
    for key, holds in same.items():
        found.agree(f"the closed form's {key}", holds, _AGAIN)


def _same_numbers(
    saved: Fields, again: object, keys: tuple[str, ...], tolerance: float
) -> dict[str, bool | None]:
    same: dict[str, bool | None] = {}
    for key in keys:
        if saved.has(key):
            true, same[key] = getattr(again, key, None), None
            if true is not None:
                stated, finite = saved.doubles(key, np.shape(true), finite=False), np.isfinite(true)
                close = np.abs(stated - true) <= 2 * tolerance * np.where(finite, np.abs(true), 0).max()
                same[key] = bool(np.all(np.where(finite, close, ~np.isfinite(stated))))
        if saved.has(twin := f"{key}_exact"):
            true = getattr(again, twin, None)
            same[twin] = None if true is None else saved.get(twin) == plain(true)
    return same


def _solution(problem: Problem, saved: Fields) -> Solution:
    """The fields of a checked solution on which a comparison rests."""
    solution = Solution(status=saved.get("status"), message="", steps=problem.steps, problem=problem)
    if solution.status != "optimal":
        return solution
    return replace(
        solution,
        energy=saved.number("energy"),
        u=saved.doubles("u", (len(saved.get("u")), problem.system.m)),
        time_to_go=saved.edges() if saved.has("time_to_go") else None,
        certificate=Certificate(lower_bound=saved.part("certificate").number("lower_bound")),
        energy_exact=saved.fractions("energy_exact", ()).item() if saved.has("energy_exact") else None,
    )
