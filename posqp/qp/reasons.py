"""The first reason why a problem is infeasible.

Each reason is the infeasibility of a looser problem. So a separator proves a reason, and a feasible input for
the next looser problem proves that it is the first.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from posqp.arithmetic.doubles import DOUBLES
from posqp.arithmetic.signs import TINY
from posqp.core.settings import OutOfTime
from posqp.formulation.constraints import BOUND, REASONS, START, TARGET, U_MIN, X_MAX
from posqp.formulation.transfer import Transfer
from posqp.qp.factor import as_written, factor_needed, least_factor
from posqp.qp.ladder import Ladder
from posqp.qp.outcome import Outcome
from posqp.qp.prove.separator import Separation
from posqp.qp.refutation import conflict, infeasible, padded, rechecked
from posqp.qp.touching import touching

_LEAST_SHARE, _MOST_SHARE = 0.1, 0.35  # of the time limit, for the first reason, the conflict and the bound
_LIMITS = REASONS[REASONS.index("touches_bound") + 1 :]


def plainly_outside_range(ladder: Ladder, transfer: Transfer) -> Outcome | None:
    """Where inputs are fewer than rows, or a row is empty, this reason is tried before all else."""
    settings = ladder.settings
    if settings.exact or not (settings.by_newton and transfer.precise and transfer.entries > TINY):
        return None
    if len(transfer.groups) > 1 or not transfer.only_equalities:
        return None
    if (found := ladder.off_range(transfer)) is None:
        return None
    return replace(infeasible(transfer, "outside_range", found, False, None), first_reason=True)


def first_reason(ladder: Ladder, transfer: Transfer, found: Separation) -> Outcome:
    """From a separator for the whole problem."""
    exact, reasons = ladder.settings.exact, _possible_reasons(transfer)
    reason, enough, first = reasons[-1], None, False
    if not exact:  # the answer is in hand, and the rest only explains it
        limit, left = ladder.settings.deadline.seconds, ladder.settings.deadline.left
        seconds = min(_MOST_SHARE * limit, max(_LEAST_SHARE * limit, left - limit / 2))
        ladder.settings = ladder.settings.within(seconds)
    with suppress(OutOfTime):
        while not first:
            reason, found = _earliest_shown(transfer, reasons, reason, found)
            if first := reason == reasons[0]:
                break
            before = reasons[reasons.index(reason) - 1]
            looser, earlier = transfer.relaxed(before), None
            if reason in _LIMITS and looser.strict and "bound_too_low" in reasons:
                proof = ladder.optimum(looser)
                if isinstance(proof, Separation):
                    earlier = proof
                elif touched := touching(ladder, looser, proof):
                    return _for_all_rows(transfer, touched)
            elif reason == "bound_too_low":
                bounded = transfer.relaxed(reason)
                # This comes first, since the factor within a tie costs more.
                written = as_written(ladder, bounded, found)
                found, factor = written or least_factor(ladder, bounded, found)
                if factor is not None:
                    first = True
                    if factor < np.inf and not written:
                        found, factor = as_written(ladder, bounded, found) or (found, factor)
                    enough = factor
                else:
                    earlier = rechecked(looser, found)
                    earlier = earlier if earlier.firm else ladder.obstacle(looser)
            else:
                earlier = ladder.obstacle(looser)
            first = earlier is None
            if earlier is not None:
                reason, found = before, earlier
    if first and reason in _LIMITS and ladder.settings.narrows_conflict and not _is_plain(transfer):
        found = _on_fewest_constraints(ladder, transfer.relaxed(reason), found)
    if transfer.upper.min() < 0:
        enough = None  # no factor on U loosens such a bound
    needed = None if enough in (None, np.inf) else factor_needed(found)
    outcome = infeasible(transfer, reason, found, exact, needed)
    return replace(outcome, bound_enough=enough, first_reason=first, tie=found.lenient)


def _possible_reasons(transfer: Transfer) -> list[str]:
    """Those that a separator which survives a tie can show here. The last is that of the whole problem."""
    present = {group.kind.reason for group in transfer.groups}
    if np.isfinite(transfer.lower).any():
        present.add(U_MIN.reason)
    if np.isfinite(transfer.upper).any():
        present.add(BOUND.reason)
    return [reason for reason in REASONS if reason in present]


def _earliest_shown(
    transfer: Transfer, reasons: list[str], reason: str, found: Separation
) -> tuple[str, Separation]:
    """`found` is a separator for the rows of `reason`, which may prove an earlier reason too."""
    y = padded(transfer, transfer.rows_of(reason).start, found.direction)
    for earlier in reversed(reasons[: reasons.index(reason)]):
        rows = transfer.rows_of(earlier)
        if y[: rows.start].any() or y[rows.stop :].any():
            break
        if earlier == "outside_range" and found.arithmetic is DOUBLES:
            break  # the range has a quicker test of its own
        if earlier == "outside_cone" and reason == "bound_too_low" and not found.needs_bound:
            again = found
        elif not (again := rechecked(transfer.relaxed(earlier), replace(found, direction=y[rows]))).firm:
            break
        reason, found = earlier, again
    return reason, found


def _is_plain(transfer: Transfer) -> bool:
    """Whether x_max is its only limit, so that the reason says which constraints conflict."""
    return transfer.floor is None and all(group.kind in (TARGET, START, X_MAX) for group in transfer.groups)


def _on_fewest_constraints(ladder: Ladder, transfer: Transfer, found: Separation) -> Separation:
    """Leave out each constraint in turn, for good if the rest plainly still conflict."""
    rest, kinds = transfer, [group.kind for group in transfer.groups]
    # The first reason needs its own constraint, if it has only one.
    own = [kind for kind in kinds if kind.reason == kinds[-1].reason]
    with suppress(OutOfTime):
        for kind in (BOUND, U_MIN, *reversed(kinds)):
            if own == [kind]:
                continue
            fewer = rest.without(kind)
            if kind.key not in conflict(transfer, found.direction, found):
                rest = fewer
            elif (other := ladder.plain_obstacle(fewer)) is not None:
                rest, found = fewer, replace(other, direction=padded(transfer, 0, other.direction))
    return found


def _for_all_rows(transfer: Transfer, outcome: Outcome) -> Outcome:
    """An outcome of the problem without its last rows."""
    rounded, exact = outcome.multiplier, outcome.multiplier_exact
    assert rounded is not None
    return replace(
        outcome,
        multiplier=padded(transfer, 0, rounded),
        multiplier_exact=None if exact is None else padded(transfer, 0, exact),
    )
