"""The test that a solution exists next to a point: the lemma of `nearby`, within the bounds and the rate.

Each input may move by half of its room to either bound. Where there is a rate, the inputs of a chain move
alike, and two inputs that are not joined each move by less than half of the slack between them. So only the
dense rows enter the lemma.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from posqp.arithmetic.doubles import UNDERFLOW
from posqp.core.data import Array, Floats
from posqp.core.tolerances import ROUNDOFF, TIE
from posqp.qp.prove.nearby import Move, nearby_solution
from posqp.qp.prove.point import Point
from posqp.qp.prove.rows import Rows, Slack

Window = tuple[Floats, Floats]


def check_feasible(rows: Rows, u: Array, tie: bool = False) -> bool:
    """Whether some inputs near u meet the rows and the closed bounds, with `tie` for data within a tie."""
    for form in forms(rows, u, tie):
        if (point := form.point(u)) is None:
            continue
        root, slack = form.transfer.root, form.slack(form.residual(point.value))
        reach = float((np.abs(point.doubles) * root).max()) / root
        allowance = np.fmin(room(form, point), np.where(reach < np.inf, reach, 0))
        if nearby_inputs(form, point, slack, widened(form, slack, tie), allowance):
            return True
    return False


def forms(rows: Rows, u: Array, tie: bool) -> Iterator[Rows]:
    """The rows to try. Chains are made of doubles at the rate as written, so all else needs dense rows."""
    if not rows.transfer.differences or u.dtype != object:
        yield rows
    if rows.transfer.differences and (tie or u.dtype == object) and (dense := rows.written_out()):
        yield dense


def room(rows: Rows, point: Point) -> Floats:
    """Half of how far each input may move and stay clear of both its bounds."""
    transfer, u = rows.transfer, point.doubles
    clear = np.minimum(u - transfer.lowest, transfer.below_bound(2 * TIE) - u)
    if transfer.floor is not None or point.chains:
        clear = clear - 8 * ROUNDOFF * np.abs(u) - point.drift
    return np.where(clear > 2 * UNDERFLOW, clear / 2, 0.0)


def widened(rows: Rows, slack: Slack, tie: bool) -> Window:
    """Where the residuals must lie. An implied row needs no proof, unless a tie moves the others."""
    if not tie:
        endless = 0 if rows.implied is None else np.where(rows.implied, np.inf, 0)
        return slack.window[0] - endless, slack.window[1] + endless
    width = rows.transfer.tie
    if rows.lenient:
        width = width + np.nan_to_num(4 * slack.residual.error(), posinf=0.0)
    return slack.window[0] - width, slack.window[1] + width


def nearby_inputs(
    rows: Rows, point: Point, slack: Slack, window: Window, allowance: Floats, *, sample: bool = False
) -> Move | None:
    """A proof that some move, with Σ (Δⱼ / allowanceⱼ)² ≤ share², puts all residuals within the window."""
    arithmetic, chains, dense = rows.arithmetic, point.chains, rows.columns.shape[1]
    if chains is None:
        return nearby_solution(arithmetic, rows.columns, slack.residual, window, allowance, sample=sample)
    low, high = arithmetic.bounds(slack.residual[dense:])
    clearance = np.where(chains.joined, np.inf, np.minimum(low - window[0][dense:], window[1][dense:] - high))
    if not np.all(clearance >= 0):
        return None
    allowance = allowance.copy()
    for ends in rows.transfer.pairs:
        allowance[ends] = np.minimum(allowance[ends], clearance / 2.01)
    move = nearby_solution(
        arithmetic,
        chains.sums(rows.columns),
        slack.residual[:dense],
        (window[0][:dense], window[1][:dense]),
        chains.least(allowance) / (1.01 * np.sqrt(chains.lengths)),
        sample=sample,
    )
    if move is None:
        return None
    # A joined difference is on its side exactly, which is the one measured from unless a multiplier errs.
    on_side = chains.joined & (chains.slopes == np.sign(slack.window[0] + slack.window[1])[dense:])
    spread = arithmetic.zeros((dense,)) if move.spread is None else move.spread
    changes = arithmetic.array(np.where(chains.joined, 0, move.share * clearance))
    return Move(move.share, np.concatenate([move.held, on_side]), arithmetic.join([spread, changes], -1))
