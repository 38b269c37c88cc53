"""A saved proof that there is no solution, before the checker."""

from __future__ import annotations

from fractions import Fraction
from functools import partial
from typing import cast

import numpy as np

from posqp.arithmetic.precise import Field
from posqp.continuous import check
from posqp.continuous.structure import end_past_limit
from posqp.core.data import Array
from posqp.core.tolerances import ENERGY, TARGET, TIE
from posqp.formulation.constraints import BOUND, REASONS, U_MIN
from posqp.formulation.transfer import Transfer
from posqp.qp.prove.rows import Rows
from posqp.qp.prove.separator import Separation, check_separator
from posqp.verification.recheck.fields import SavedClaim, by_row, is_rounding_of, wrong_sign
from posqp.verification.rising import settle

_ENOUGH = 1e-5  # how far above bound_needed a factor must be enough
_CLEAR_GAIN = 1e-3  # of an input's terms: more than the checker can turn a rounded separator by
_CLAIMS = {
    "inconsistent_start": "no input of any sign fits the start",
    "outside_range": "no input of any sign reaches the target",
    "outside_cone": "no input within its lower bound reaches the target",
    "bound_too_low": "the target lies further than inputs within U can go",
    "touches_bound": "only inputs that sit on the strict bound go as far as the target",
    "state_limit": "every input that reaches the target passes a state limit",
    "input_limit": "every input that meets the other constraints passes its rate or its budget",
    "added_constraint": "every input that meets the problem's own constraints breaks an added one",
}


class SavedSeparator(SavedClaim):
    @property
    def reason(self) -> str:
        return str(self.saved.get("reason"))

    @property
    def needed(self) -> float | None:
        return self.saved.number("bound_needed") if self.saved.has("bound_needed") else None

    def check(self, transfer: Transfer | None) -> None:
        """Without a transfer, the inputs are free in continuous time."""
        reason, needed, found = self.reason, self.needed, self.found
        if reason != REASONS[0]:
            enough = "" if needed is None else ", or that bound_needed is enough"
            found.not_established.append(f"that no earlier reason applies{enough}")
        fits = reason == "bound_too_low" or (reason == "touches_bound" and abs((needed or 0) - 1) <= ENERGY)
        if needed is not None and not fits:
            found.add("separator", False, f"{reason} does not go with a bound_needed of {needed:.10g}")
        elif reason == "touches_bound" and not self.problem.strict:
            found.add("separator", False, "the bound is not strict, so touching it is no fault")
        elif transfer is None:
            self._check_free()
        else:
            self._check_rows(transfer)

    def _check_rows(self, transfer: Transfer) -> None:
        reason, found = self.reason, self.found
        y = by_row(self.certificate, "separator", transfer, found)
        if fault := wrong_sign(transfer, y):
            found.add("separator", False, fault)
            return
        if (own := _within(transfer, reason, y)) is None:
            found.add("separator", False, f"the separator is zero, or uses rows with no part in {reason}")
            return
        relaxed = transfer.relaxed(reason)
        # What holds without the bounds that `conflict` leaves out holds with them too.
        fewer = self._as_named(relaxed)
        proof = on_fewer = self._settled(fewer, own)
        if not proof and fewer is not relaxed:
            proof = self._settled(relaxed, own)
        needed = "" if self.needed is None else f", with a bound_needed of {self.needed:.10g}"
        verb = {True: "shows", False: "fails to show", None: "may or may not show"}
        holds = None if proof is None else bool(proof)
        found.add("separator", holds, f"the separator {verb[holds]} that {_CLAIMS[reason]}{needed}")
        if not isinstance(proof, Separation):
            return
        if self.saved.get("conflict"):
            used = [group.kind.key for group, rows in transfer.by_group() if y[rows].any()]
            holds = None if on_fewer is None else bool(on_fewer)
            found.agree("conflict", set(used) <= self._named and holds, "the separator")
        if self.saved.has("bound_needed_exact"):
            self._check_fraction(relaxed, own)
        if not (proof.firm or reason == "touches_bound"):
            found.not_established.append("that data within 1e-12 of these have no solution either")
        for earlier in self._earlier_reasons():
            part = _within(transfer, earlier, y)
            if part is not None and settle(transfer.relaxed(earlier), self.deadline, partial(_is_firm, part)):
                found.add("reason", False, f"the separator shows {earlier}, which comes before {reason}")
                break

    @property
    def _named(self) -> set[str]:
        named = self.saved.get("conflict")
        return set(map(str, named)) if isinstance(named, list) else set()

    def _as_named(self, transfer: Transfer) -> Transfer:
        for kind, bounds in ((U_MIN, transfer.lower), (BOUND, transfer.upper)):
            if self.saved.get("conflict") and kind.key not in self._named and np.isfinite(bounds).any():
                transfer = transfer.without(kind)
        return transfer

    def _settled(self, transfer: Transfer, y: Array) -> Separation | bool | None:
        is_rounded = transfer.precise is None and self.tie
        if is_rounded and (proof := self._separates(y, Rows.of(transfer, lenient=True))):
            return proof
        return cast(Separation | bool | None, settle(transfer, self.deadline, partial(self._separates, y)))

    def _earlier_reasons(self) -> list[str]:
        if self.saved.flag("first_reason") is False:
            return []
        return [reason for reason in REASONS[: REASONS.index(self.reason)] if reason != "touches_bound"]

    def _separates(self, y: Array, rows: Rows) -> Separation | bool | None:
        """The proof, False where y surely gives none, and None where this precision leaves it open."""
        proof, needed = check_separator(rows, y), self.needed
        if self.reason == "touches_bound":
            least = 1 - 2 * TIE if self.tie else 1.0
            if proof.firm:
                return False
            if proof.factor >= least:
                return proof
            return False if _most_shown(rows, y) < 1 - 2 * TIE else None
        if needed is not None and proof.firm_factor > needed * (1 + _ENOUGH):
            return False
        least = 1.0 if needed is None else max(needed * (1 - ENERGY), 1.0)
        if proof.refutes and proof.factor >= least:
            return proof
        return False if _most_shown(rows, y) <= least else None

    def _check_fraction(self, transfer: Transfer, y: Array) -> None:
        exact, field = self.saved.fractions("bound_needed_exact", ()), Field(None, self.deadline)
        holds = transfer.precise is not None and is_rounding_of(exact, self.saved.doubles("bound_needed", ()))
        if holds:
            with field.active():
                holds = check_separator(Rows.of(transfer, field), y).factor == exact.item()
        self.found.agree("bound_needed_exact", holds, "the separator")

    @property
    def _switches_off(self) -> bool:
        return self.problem.U is not None and not self.problem.U.all()

    def _check_free(self) -> None:
        if (dual := self.free_dual("separator", "separator")) is None:
            return
        edges = self.saved.edges() if len(dual.times) else None
        judge = partial(check.check_grid_separator, self.problem, edges, dual, deadline=self.deadline)
        finding = judge(self.reason, bound_needed=self.needed)
        self.found.add("separator", finding.holds, finding.reason)
        if self.saved.has("bound_needed_exact"):
            self.found.add("bound_needed_exact", False, "a continuous system has no factor in fractions")
        if finding.holds and (named := self.saved.get("conflict")):
            holds = isinstance(named, list) and all(key in named for key in finding.conflict)
            self.found.agree("conflict", holds, "the separator")
        if finding.holds and not end_past_limit(self.problem):
            for earlier in self._earlier_reasons()[1:]:
                # The test of outside_cone keeps an input switched off, which is the work of U.
                if (earlier != "outside_cone" or not self._switches_off) and judge(earlier).holds:
                    self.found.add("reason", False, f"the separator shows {earlier}, which comes first")
                    break


def _within(transfer: Transfer, reason: str, y: Array) -> Array | None:
    """The entries of y for the rows of this reason. None unless they are all that it has."""
    rows = transfer.rows_of(reason)
    return y[rows] if y[rows].any() and not (y[: rows.start].any() or y[rows.stop :].any()) else None


def _is_firm(y: Array, rows: Rows) -> bool | None:
    proof = check_separator(rows, y)
    if proof.firm:
        return True
    return False if _most_shown(rows, y) <= 1 + ENERGY else None


def _most_shown(rows: Rows, y: Array) -> Fraction | float:
    """An upper bound on the factor that y can prove, and 0 where an input escapes."""
    arithmetic, transfer = rows.arithmetic, rows.transfer
    direction = arithmetic.array(y)
    gains, asked = rows.gains(direction), arithmetic.interval(rows.inner(direction, rows.levels(y)))
    low, high = arithmetic.bounds(gains)
    clear = (
        _CLEAR_GAIN
        * arithmetic.bounds(arithmetic.apply(abs(rows.columns), abs(direction)[: rows.columns.shape[1]]))[1]
    )
    if transfer.differences:
        clear += 2 * _CLEAR_GAIN * arithmetic.bounds(abs(direction))[1][-transfer.differences :].max()
    if np.any((low > clear) & np.isinf(transfer.upper)) or np.any((high < -clear) & np.isinf(transfer.lower)):
        return 0.0
    if transfer.floor is not None and asked is not None:
        # What the lower bounds add, and what a negative U takes away, at its most.
        lower, upper = np.nan_to_num(transfer.lower, neginf=0.0), np.minimum(transfer.upper, 0)
        terms = np.maximum(lower * np.maximum(-low, 0), lower * np.maximum(-high, 0))
        terms -= 2 * upper * np.maximum(high, 0)
        most = float(terms.sum() + TARGET * np.abs(terms).sum())
        asked = (asked[0], asked[1] + Fraction(most)) if np.isfinite(most) else None
    if asked is not None and asked[1] <= 0:
        return 0.0
    helping = np.flatnonzero((low > 0) & np.isfinite(transfer.upper))
    if asked is None or not len(helping):
        return np.inf
    bounds = abs(arithmetic.lift(transfer.bound.rearranged(lambda a: a.ravel()[helping])))
    offered = arithmetic.interval(rows.inner(gains[helping], bounds))
    return asked[1] / offered[0] if offered and offered[0] > 0 else np.inf
