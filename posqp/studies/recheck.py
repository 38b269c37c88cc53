"""A saved result, checked again from its own problem and certificate. No solver runs."""

from __future__ import annotations

import math
import os
import reprlib
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from posqp.data import Array, Floats, describe, nearest_float, nearest_floats
from posqp.errors import InputError
from posqp.files.documents import read_document
from posqp.files.problems import from_dict
from posqp.files.text import require_file
from posqp.problem import Problem
from posqp.results import Result
from posqp.settings import Deadline
from posqp.solver import needs_grid, transfer_of
from posqp.studies.admissible import bounds_check, row_checks
from posqp.studies.duality import Separation, lower_bound, weighed
from posqp.studies.enclosure import fractions
from posqp.studies.verification import Check, Verification
from posqp.tolerances import ENERGY, REFINED_ENERGY, REFINED_TARGET, TARGET
from posqp.transfer import Transfer

_REASONS = (
    "inconsistent_start",
    "outside_range",
    "outside_cone",
    "bound_too_low",
    "touches_bound",
    "state_limit",
)
_HOLDERS = {"Solution": None, "Comparison": "qp", "Horizon": "solution"}
_SEPARATOR_INTERVALS = 400  # on which a separator for inputs free in continuous time is tried
_NOT_SHOWN = {
    "optimal": "that closing the last miss of the target costs nothing: only the lower bound is proved",
    "infeasible": "that no earlier reason applies, or that bound_needed is enough",
    "rounded": "more than the estimated error of the response allows, which is known only to rounding",
    "grid": "anything about inputs that vary within the intervals of the grid",
    "tie": "the claim for the data as given: it rests on a tie, and holds for data within 1e-12 of them",
    "horizon": "that no shorter horizon works",
    "Comparison": "the closed form, the conditions and the verdict",
}


def recheck(given: object, deadline: Deadline) -> Verification:
    document = _document(given)
    holder = _HOLDERS[document["result"]]
    saved = document if holder is None else document.get(holder) or document
    if not isinstance(saved, Mapping):
        raise InputError(f"{holder}: found {reprlib.repr(saved)}, expected a solution")
    problem = from_dict(document["problem"])
    # A comparison that found no horizon shows the formula at one, but its solution speaks of all.
    every_horizon = problem.tf is None and None in (problem.steps, saved.get("steps", problem.steps))
    searched = document["result"] == "Horizon" or every_horizon
    if searched:
        key, holding = ("tf", document) if problem.system.kind == "continuous" else ("steps", saved)
        problem = problem.replace(**{key: holding.get(key)})
    status, certificate = saved.get("status"), saved.get("certificate")
    if status not in ("optimal", "infeasible") or not certificate or not (problem.steps or problem.tf):
        message = f"This result, of status {status}, carries no certificate that can be checked on its own."
        return Verification(ok=False, status="unchecked", message=message, checks=(), problem=problem)
    if not isinstance(certificate, Mapping):
        raise InputError(f"certificate: found {reprlib.repr(certificate)}, expected a table of keys")
    proof = _Proof(problem, saved, certificate, deadline)
    checks = proof.optimum() if status == "optimal" else proof.separator()
    gaps = {
        status: True,
        "rounded": proof.transfer.precise is None,
        "grid": needs_grid(problem),
        "tie": saved.get("tie"),
        "horizon": searched,
        "Comparison": document["result"] == "Comparison",
    }
    failed = [check for check in checks if check.holds is False]
    faults = "; ".join(check.detail for check in failed or [c for c in checks if c.holds is None])
    outcome, message = "confirmed", f"The certificate holds: the answer is {status}. No solver was used."
    if faults:
        outcome = "rejected" if failed else "unchecked"
        message = f"The saved result {'does not hold' if failed else 'could not be confirmed'}: {faults}."
    return Verification(
        ok=not faults,
        status=outcome,
        message=message,
        checks=tuple(checks),
        energy=proof.energy,
        target_miss=proof.missed,
        not_established=tuple(_NOT_SHOWN[gap] for gap, applies in gaps.items() if applies),
        problem=problem,
    )


def _document(given: object) -> Mapping[str, Any]:
    name = "result"
    if isinstance(given, str | os.PathLike):
        name = str(given)
        given = read_document(require_file(name, Path()))
    elif isinstance(given, Result):
        given = given.to_dict()
    if not isinstance(given, Mapping):
        raise InputError(f"problem: found {type(given).__name__}, expected a Problem, or a saved result")
    if str(given.get("result")) not in _HOLDERS or not isinstance(given.get("problem"), Mapping):
        raise InputError(f"{name}: found no saved solution, expected what solve, compare or horizon wrote")
    return given


def _numbers(source: Mapping[str, Any], key: str, shape: tuple[int, ...]) -> Array:
    """Fractions. They may be far longer and larger than a user's numbers, so `data.read` will not do."""
    entries = np.array(source.get(key), dtype=object)
    if entries.shape != shape or source.get(key) is None:
        found = "nothing" if source.get(key) is None else describe(entries.shape)
        raise InputError(f"{key}: found {found}, expected {describe(shape)}")
    return np.array([_number(key, entry) for entry in entries.flat], dtype=object).reshape(shape)


def _number(key: str, entry: object) -> Fraction:
    from flint import fmpq

    try:
        if isinstance(entry, int | float):
            return Fraction(entry)
        if isinstance(entry, str):
            number = fmpq(entry)
            return Fraction(int(number.p), int(number.q))
    except (ValueError, OverflowError, ZeroDivisionError):
        pass
    raise InputError(f"{key}: found {reprlib.repr(entry)}, expected a finite number or a fraction")


class _Proof:
    def __init__(
        self, problem: Problem, saved: Mapping[str, Any], certificate: Mapping[str, Any], deadline: Deadline
    ) -> None:
        self.problem, self.saved, self.certificate, self.deadline = problem, saved, certificate, deadline
        self.refined = needs_grid(problem)
        self.transfer = self._on_grid() if self.refined else transfer_of(problem)
        self.energy: float | None = None
        self.missed: float | None = None
        self.copies: list[Check] = []

    def optimum(self) -> list[Check]:
        problem, transfer = self.problem, self.transfer
        u = nearest_floats(_numbers(self.saved, "u", transfer.bound.shape))
        exact = np.zeros(u.shape)
        tolerance, reach = (REFINED_ENERGY, REFINED_TARGET) if self.refined else (ENERGY, TARGET)
        rows, self.missed = row_checks(problem, transfer, self.deadline, u, exact, reach)
        self.energy = energy = self._energy_of(fractions(u))
        stated = nearest_float(_numbers(self.saved, "energy", ()).item())
        agrees = math.isclose(stated, energy, rel_tol=TARGET)
        checks = [
            bounds_check(problem, transfer, u, exact),
            *rows,
            Check(
                "energy", agrees, f"the energy is saved as {stated:.10g}, and the inputs have {energy:.10g}"
            ),
            *self._states(u),
            *self._exact_fields(u),
        ]
        y = self._multiplier("multiplier")
        if np.any(y[transfer.equalities :] > 0):
            return [*checks, Check("lower bound", False, "limit_multiplier has a negative entry")]
        tie = bool(self.saved.get("tie"))
        proved, bound = lower_bound(transfer, self.deadline, u, y, energy * (1 - tolerance), tie)
        claimed = nearest_float(_numbers(self.certificate, "lower_bound", ()).item())
        detail = f"the multiplier shows that no input has an energy below {bound:.10g}, against {energy:.10g}"
        if not tie and max(bound, claimed) > energy * (1 + tolerance):
            proved, detail = False, f"the lower bound, {max(bound, claimed):.10g}, lies above the energy"
        return [*checks, Check("lower bound", proved, detail), *self.copies]

    def separator(self) -> list[Check]:
        reason, y = self.saved.get("reason"), self._multiplier("separator")
        if reason not in _REASONS:
            raise InputError(f"reason: found {reprlib.repr(reason)}, expected one of {', '.join(_REASONS)}")
        if np.any(y[self.transfer.equalities :] > 0):
            return [Check("separator", False, "limit_multiplier has a negative entry")]
        known = self.saved.get("bound_needed") is not None
        needed = nearest_float(_numbers(self.saved, "bound_needed", ()).item()) if known else None
        check = Separation(self.transfer, self.deadline, y, reason, needed).check()
        if self.refined and not check.holds:
            # A target that needs an impulse has only equality, which no grid can tell from a fault.
            check = Check(check.name, None, f"on a grid, {check.detail}")
        return [check, *self.copies]

    def _energy_of(self, u: Array) -> float:
        return nearest_float(sum(u.ravel() * weighed(self.transfer, u), Fraction(0)))

    def _states(self, u: Floats) -> list[Check]:
        if self.refined or self.saved.get("x") is None:
            return []
        with np.errstate(all="ignore"):
            x = self.problem.system._states(self.problem, u)
        if not np.isfinite(x).all():
            return []
        saved = nearest_floats(_numbers(self.saved, "x", x.shape))
        holds = bool(np.all(np.abs(saved - x) <= ENERGY * np.abs(x).max(axis=0) + TARGET * np.abs(x).max()))
        return [Check("states", holds, f"x {'follows' if holds else 'does not follow'} from the inputs")]

    def _exact_fields(self, u: Floats) -> list[Check]:
        if self.saved.get("u_exact") is None:
            return []
        exact = _numbers(self.saved, "u_exact", u.shape).ravel()
        holds = _same(exact, u.ravel()) and bool(
            exact @ weighed(self.transfer, exact) == _numbers(self.saved, "energy_exact", ()).item()
        )
        return [Check("fractions", holds, f"u, u_exact and energy_exact {'agree' if holds else 'disagree'}")]

    def _multiplier(self, lead: str) -> Array:
        """One entry for each row, with the sign that a row has in the transfer."""
        transfer, n = self.transfer, self.problem.system.n

        def gathered(suffix: str) -> Array:
            parts = [_numbers(self.certificate, lead + suffix, (transfer.targets,))]
            if transfer.pinned:
                parts.append(
                    _numbers(self.certificate, f"start_multiplier{suffix}", (n,))[list(transfer.pinned)]
                )
            if len(transfer.limited):
                steps, states = transfer.limited.T
                limits = _numbers(self.certificate, f"limit_multiplier{suffix}", (int(steps.max()), n))
                parts.append(-limits[steps - 1, states])
            return np.concatenate(parts)

        if self.certificate.get(f"{lead}_exact") is None:
            return gathered("")
        exact = gathered("_exact")
        if lead == "separator":  # only its direction counts
            agree = _same(_direction(exact), nearest_floats(_direction(gathered(""))))
        else:  # one beyond the range of doubles has no rounded copy
            agree = not np.isfinite(nearest_floats(exact)).all() or _same(exact, nearest_floats(gathered("")))
        if not agree:
            self.copies.append(Check(lead, False, f"{lead} and {lead}_exact disagree"))
        return exact

    def _on_grid(self) -> Transfer:
        """Inputs held between the saved edges, or for a separator on a grid that is graded toward tf."""
        from posqp.continuous.response import Response, with_limits

        problem, saved = self.problem, self.saved.get("time_to_go")
        assert problem.tf is not None
        if saved is None:
            edges = problem.tf * np.linspace(0, 1, _SEPARATOR_INTERVALS + 1) ** 4
        else:
            edges = nearest_floats(_numbers(self.saved, "time_to_go", (np.size(saved),)))[::-1]
        if len(edges) < 2 or edges[0] != 0 or edges[-1] != problem.tf or np.any(np.diff(edges) <= 0):
            raise InputError("time_to_go: found edges out of order, expected them to fall from tf to 0")
        transfer = Response.of(problem).held(edges)
        if problem.x_max is None or saved is None or self.certificate.get("limit_multiplier") is None:
            return transfer
        limited = np.argwhere(np.outer(edges > 0, np.isfinite(problem.x_max)))
        return with_limits(problem, transfer, edges, limited)


def _same(exact: Array, rounded: Floats) -> bool:
    return bool(np.allclose(nearest_floats(exact), rounded, rtol=TARGET, atol=1e-300))


def _direction(y: Array) -> Array:
    direction: Array = y / (max(np.abs(y)) or 1)
    return direction
