"""Directions in which a target may be out of reach at every horizon. `never_proof` decides each of them.

They are guessed in doubles, from the solver's separator and the single states.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from fractions import Fraction

import numpy as np

from posqp.arithmetic.precise import Field, to_fractions
from posqp.core.data import Array, Data, Floats
from posqp.core.settings import OutOfTime, Settings
from posqp.core.tolerances import TIE
from posqp.core.witness import listing
from posqp.formulation.constraints import BUDGET, REASONS, X_MAX
from posqp.formulation.transfer import Transfer
from posqp.horizon.never_proof import LAST_REASON, Never, NeverChecker, has_exact_recurrence, past_limit
from posqp.problem import Problem, further_keys, statement_of
from posqp.results import Solution

Solver = Callable[[Problem, Settings, Transfer | None], Solution]  # of one horizon
_SINGLE_STATES = 4  # how many of the most promising are tried at each depth
_NUDGES = (1e-2, 1e-5, 1e-9)  # move a separator off the edge of a positive system's cone


class NeverSearch:
    """Keeps the bounds of one problem from one depth to the next."""

    def __init__(self, problem: Problem, solve: Solver) -> None:
        self.problem, self._solve = problem, solve
        self._checker: NeverChecker | None = None
        self._undriven: list[Array] | None = None

    def attempt(
        self, failed: Solution, transfer: Transfer, settings: Settings, reason: str = LAST_REASON
    ) -> Never | None:
        """Try to extend one horizon's infeasibility to all longer ones, for this reason or an earlier one."""
        proof = None
        with suppress(OutOfTime):
            if has_exact_recurrence(self.problem):
                proof = self._by_direction(failed, transfer, settings, reason)
            if proof is None and REASONS.index(reason) >= REASONS.index(X_MAX.reason):
                proof = past_limit(self.problem, settings)
                proof = proof or _doomed_start(failed.problem, transfer, settings, self._solve, reason)
        return proof

    def _by_direction(
        self, failed: Solution, transfer: Transfer, settings: Settings, reason: str
    ) -> Never | None:
        depth = failed.problem.steps
        assert depth is not None
        checker = self._checker = self._checker or NeverChecker(self.problem, settings)
        for y in self._undriven_directions(checker, settings, thorough=failed.reason == "outside_range"):
            if proof := checker.check(depth, y, "outside_range", settings):
                return proof
        for y in _guesses(failed, transfer):
            if proof := checker.check(depth, y, reason, settings):
                return proof
        return None

    def _undriven_directions(
        self, checker: NeverChecker, settings: Settings, *, thorough: bool
    ) -> Iterator[Array]:
        """Directions that no input moves: rows cut off from every input, then all others if `thorough`."""
        field, moved = Field(None, settings.deadline), checker.driven_rows()
        for i in np.flatnonzero(~moved).tolist():
            yield from (sign * np.eye(1, len(moved), i)[0] for sign in (1, -1))
        if thorough and self._undriven is None:
            normals = [y for y in field.null_space(checker.driven_span(field)) if y[moved].any()]
            self._undriven = [to_fractions(sign * y / max(abs(y))) for y in normals for sign in (1, -1)]
        yield from self._undriven or ()


def _guesses(failed: Solution, transfer: Transfer) -> Iterator[Array]:
    """Directions in fractions. One that does not even separate at this horizon is not worth a proof."""
    count, target = transfer.targets, np.abs(statement_of(failed.problem).target.value)
    R, d, upper = transfer.columns.mid[:, :count], transfer.rhs.mid[:count], transfer.upper[:, None]

    lower, (below, above) = transfer.lower[:, None], (side[:count] for side in transfer.margins)
    rationed = transfer.group(BUDGET) is not None

    def promise(gains: Floats, wanted: Floats) -> Floats:
        most = np.select([gains > 0, gains < 0], [gains * upper, gains * lower]).sum(axis=0)
        share: Floats = (wanted - most) / (np.abs(wanted) + np.abs(most) + np.finfo(float).tiny)
        return np.nan_to_num(share, nan=-1.0)

    singles = np.r_[promise(R, d - below), promise(-R, -d - above)]
    limited = rationed or transfer.group(X_MAX)
    hopeful = [i for i in np.argsort(-singles, kind="stable") if singles[i] > -1e-9 or limited]
    for i in hopeful[:_SINGLE_STATES]:
        yield np.eye(1, count, i % count)[0] * (1 if i < count else -1)
    guesses = [-np.ones(count)]
    separator = failed.certificate.separator if failed.certificate else None
    if separator is not None and np.isfinite(separator).all() and separator.any():
        y = separator / np.abs(separator).max()
        guesses += [np.array([Fraction(entry).limit_denominator(1000) for entry in y]), y]
        if (np.isinf(upper).any() or failed.reason == "outside_cone") and target.any():
            inward = np.abs(y) @ target / np.where(target > 0, target, target.max())
            guesses += [y - nudge * inward for nudge in _NUDGES]
    for guess in guesses:
        y = guess.astype(float)[:, None]
        gains = R @ y
        wanted = np.where(y[:, 0] > 0, d - below, d + above)[y[:, 0] != 0] @ y[y[:, 0] != 0]
        separates = promise(gains - TIE * np.abs(R) @ np.abs(y), wanted)[0] > -1e-9
        if np.count_nonzero(y) > 1 and (separates or rationed):
            yield guess


def _doomed_start(
    problem: Problem, transfer: Transfer, settings: Settings, solve: Solver, reason: str
) -> Never | None:
    """Whether the first steps fail whatever the target. Every longer horizon begins with them.

    A budget binds those steps only where no later input is negative, and so could pay it back.
    """
    assert problem.steps is not None
    if len(transfer.scale) == transfer.targets:
        return None
    budget = statement_of(problem).data.get("budget")
    if budget is not None and problem.u_min is not None:
        budget = Data.from_fractions(np.where(problem.u_min >= 0, budget.fractions(), np.inf))
    nothing = {"C": np.zeros((1, problem.system.n)), "D": None, "output_names": None, "yf": [0]}
    start = solve(problem.replace(**nothing, tolerance=None, aim=None, budget=budget), settings, None)
    if start.status != "infeasible" or start.reason is None:
        return None
    if REASONS.index(start.reason) > REASONS.index(reason):
        return None
    broken = "is consistent with x0"
    if further_keys(problem) and start.conflict:
        broken = f"keeps to {listing(start.conflict, len(start.conflict))} up to step {problem.steps}"
    elif start.reason == "state_limit":
        broken = f"keeps the states within x_max up to step {problem.steps}"
    return Never(problem.steps, start.reason, f"no admissible input {broken}", tie=start.tie)
