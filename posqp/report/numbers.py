"""A result's numbers as every report prints them: no digit of an optimum is shown that is not proved."""

from __future__ import annotations

from typing import Any

from posqp.core.digits import DIGITS, proved_digits, rounded_up
from posqp.core.tolerances import REFINED_ENERGY
from posqp.results import ClosedForm, Comparison, Horizon, Result, Solution, energy_bounds, own_table

_RANGE_DIGITS = 3  # of each end, where not even two digits of a number are proved


class Digits(str):
    """A number that is already rounded, which a table still sets as a number."""


def between(low: float, high: float, digits: int) -> str:
    """A number in [low, high]. Final zeros are left off only where all `digits` are proved."""
    if f"{low:.{digits}g}" == f"{high:.{digits}g}":
        return Digits(f"{high + 0.0:.{digits}g}")
    text = proved_digits(low, high, digits)
    return proved_digits(low, high, _RANGE_DIGITS) if text.startswith("between") else Digits(text)


def energy_text(answer: Solution | ClosedForm, digits: int) -> str | None:
    if answer.energy is None:
        return None
    if isinstance(answer, ClosedForm):
        return between(answer.energy, answer.energy, digits)
    return between(*energy_bounds(answer), digits)


def gap_text(comparison: Comparison) -> str | None:
    formula = comparison.closed_form.energy
    if comparison.energy_gap is None or formula is None:
        return None
    if comparison.energy_gap == 0:
        return Digits("0")
    low, high = energy_bounds(comparison.qp)
    return between(low - formula, high - formula, DIGITS)


def study_table(study: Any) -> tuple[list[str], list[list[object]]]:
    """The table of a result that has one, with a batch's or a sweep's numbers rounded as a solution's are."""
    header, rows = own_table(study)
    if "energy" not in header:
        return header, rows
    shown = []
    for k, row in enumerate(rows):
        cells = dict(zip(header, row, strict=True))
        if cells.get("bound_needed") is not None:
            cells["bound_needed"] = Digits(rounded_up(cells["bound_needed"]))
        if cells["energy"] is not None:
            low, high = _row_bounds(study, k, cells)
            if gap := cells.get("energy_gap"):
                cells["energy_gap"] = between(gap - (high - low), gap, DIGITS)
            cells["energy"] = between(low, high, DIGITS)
        shown.append(list(cells.values()))
    return header, shown


def _row_bounds(study: Result, k: int, cells: dict[str, Any]) -> tuple[float, float]:
    """A batch keeps its certificates. A sweep has only the promise on a grid that posqp chose."""
    if solutions := getattr(study, "solutions", None):
        return energy_bounds(solutions[k])
    problem, energy = vars(study)["problem"], cells["energy"]
    if cells.get("status") == "defined":  # a closed form
        return energy, energy
    refined = cells.get("tf", problem.tf) is not None and cells.get("intervals", problem.intervals) is None
    if refined and cells["verdict"] == "agree":
        return cells["closed_form_energy"], cells["closed_form_energy"]
    return (energy * (1 - REFINED_ENERGY) if refined else energy), energy


def horizon_facts(horizon: Horizon) -> dict[str, object]:
    return {
        "fewest steps": horizon.steps,
        "least time": None if horizon.tf is None else Digits(rounded_up(horizon.tf)),
        "the papers' procedure stops at": horizon.closed_form_steps,
    }
