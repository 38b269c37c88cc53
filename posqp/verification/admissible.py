"""Whether given inputs obey their bounds, reach the target and keep the other constraints."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from posqp.arithmetic.doubles import DOUBLES
from posqp.core.data import Floats
from posqp.core.settings import Deadline
from posqp.core.tolerances import TARGET, VISIBLE
from posqp.formulation.constraints import Group
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem
from posqp.qp.prove.rows import Rows
from posqp.verification.result import Check
from posqp.verification.rising import settle

_NEGLIGIBLE = 1e-305  # a miss below every number that a user can write


@dataclass(frozen=True)
class Miss:
    """Whether inputs meet some rows, and the row that they surely miss by the largest share of its scale."""

    meets: bool | None
    share: float = 0.0
    row: int = 0
    amount: float = 0.0


def place(problem: Problem, step: int, j: int) -> str:
    return f"{problem.system.input_names[j]} at step {step}"


def bounds_check(problem: Problem, transfer: Transfer, u: Floats, slack: Floats) -> Check:
    """`slack` is how far each entry may be from the number that it stands for."""
    shape = transfer.bound.shape
    below, above = transfer.lowest.reshape(shape) - (u + slack), u - slack - transfer.ceiling.reshape(shape)
    if below.max() > 0:
        k, j = np.argwhere(below == below.max())[0]
        floor = transfer.lower.reshape(shape)[k, j]
        fault = f"below u_min = {floor:.7g}" if floor else "negative"
        return Check("bounds", False, f"{place(problem, k, j)} is {fault}: {u[k, j]:.7g}")
    if above.max() > 0:
        k, j = np.argwhere(above == above.max())[0]
        found = f"{u[k, j]:.7g}, {'not below' if problem.strict else 'above'}"
        return Check(
            "bounds", False, f"{place(problem, k, j)} is {found} U = {transfer.bound.value[k, j]:.7g}"
        )
    lower = "0" if problem.u_min is None else "u_min"
    if problem.U is None:
        return Check("bounds", True, f"u ≥ {lower}")
    return Check("bounds", True, f"{lower} ≤ u {'<' if problem.strict else '≤'} U")


def row_checks(
    transfer: Transfer, deadline: Deadline, u: Floats, radius: Floats
) -> tuple[list[Check], float]:
    """A check for each group of rows, and the miss of the target."""
    misses = {
        group: settle(transfer, deadline, partial(_miss, u.ravel(), radius.ravel(), rows)) or Miss(None)
        for group, rows in transfer.by_group()
    }
    checks = [Check(group.kind.check, found.meets, _told(group, found)) for group, found in misses.items()]
    return checks, misses[transfer.groups[0]].share


def _miss(u: Floats, radius: Floats, chosen: slice, rows: Rows) -> Miss | None:
    """A row may be missed by TARGET of its scale, and by what moving each input within its radius can do."""
    arithmetic, transfer = rows.arithmetic, rows.transfer
    residual = rows.residual(arithmetic.array(u))
    slack = rows.slack(residual)
    least, most = slack.least_miss(arithmetic), slack.most_miss(arithmetic)
    scales = transfer.row_scales(u)
    allowed = TARGET * scales + _NEGLIGIBLE
    # A row that is all rounding has no scale of its own.
    if transfer.precise is None and arithmetic is DOUBLES:
        allowed = np.fmin(allowed + 16 * residual.error(), VISIBLE * transfer.largest + _NEGLIGIBLE)
    surely, possibly = allowed, allowed
    if radius.any():
        digits = arithmetic.bounds(rows.spread(np.arange(len(u)), arithmetic.array(radius)))
        surely, possibly = allowed + np.maximum(digits[0], 0), allowed + digits[1]
    broken = (least > possibly)[chosen]
    if not (broken.any() or np.all((most <= surely)[chosen])):
        return None
    shares = least / np.where(scales > 0, scales, 1)
    row = int(np.argmax(np.where(broken == broken.any(), shares[chosen], -1)))
    return Miss(not broken.any(), float(shares[chosen][row]), row, float(least[chosen][row]))


def _told(group: Group, found: Miss) -> str:
    if found.meets is None:
        return "the response could not be computed sharply enough within the time limit"
    if found.meets:
        return f"met to {found.share:.1e} of each state's scale" if found.share else "met"
    return f"{group.breach(found.row, f'{found.amount:.4g}')} ({found.share:.2g} of its scale)"
