"""From a separator to an infeasible Outcome, with the constraints that conflict."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from posqp.arithmetic.doubles import DOUBLES
from posqp.core.data import Array, nearest_float, nearest_floats
from posqp.core.tolerances import NOISE
from posqp.formulation.constraints import BOUND, U_MIN
from posqp.formulation.transfer import Transfer
from posqp.qp.outcome import Outcome
from posqp.qp.prove.rows import Rows
from posqp.qp.prove.separator import Separation, check_separator


def rechecked(transfer: Transfer, found: Separation) -> Separation:
    """The same direction, tested on a variant of its problem."""
    with found.arithmetic.active():
        return check_separator(Rows.of(transfer, found.arithmetic, lenient=found.lenient), found.direction)


def for_any_bound(transfer: Transfer, found: Separation) -> Separation:
    """The separator for the problem without U, if only the rounding of the response lets inputs help."""
    if found.arithmetic is not DOUBLES or (transfer.finer and not transfer.computed):
        return found
    sizes = np.abs(found.direction[: transfer.columns.shape[1]])
    if not np.max(transfer.columns.error() @ sizes) <= NOISE * np.max(transfer.columns.size @ sizes):
        return found
    unbounded = check_separator(Rows.of(transfer.without(BOUND), lenient=True), found.direction)
    return unbounded if unbounded.firm else found


def padded(transfer: Transfer, first: int, y: Array) -> Array:
    """For all rows, from a direction in a stretch of them."""
    whole = np.full(len(transfer.scale), Fraction(0)) if y.dtype == object else np.zeros(len(transfer.scale))
    whole[first : first + len(y)] = y
    return whole


def conflict(transfer: Transfer, y: Array, found: Separation) -> tuple[str, ...]:
    """The keys of the constraints on which the separator rests. `y` is its direction, for all rows."""
    keys = [group.kind.key for group, rows in transfer.by_group() if y[rows].any()]
    keys += [kind.key for kind, needed in ((U_MIN, found.needs_floor), (BOUND, found.needs_bound)) if needed]
    return tuple(keys)


def infeasible(
    transfer: Transfer, reason: str, found: Separation, exact: bool, needed: Fraction | float | None
) -> Outcome:
    y = padded(transfer, transfer.rows_of(reason).start, found.direction)
    return Outcome(
        "infeasible",
        multiplier=nearest_floats(y) if y.dtype == object else y,
        multiplier_exact=y if y.dtype == object else None,
        reason=reason,
        conflict=conflict(transfer, y, found),
        bound_needed=None if needed is None else nearest_float(Fraction(needed)),
        bound_needed_exact=Fraction(needed) if exact and needed is not None else None,
        arithmetic=found.arithmetic.name,
    )
