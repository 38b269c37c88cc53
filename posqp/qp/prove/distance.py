"""How far an input ends from the target, and how near any admissible input can end.

Let y have an entry for each row, with the part t on the target's rows. Let d be the sides on which y
presses, and z = Rᵀy = z⁺ − z⁻. If an input obeys all other rows, and a move e takes its end into the target,
then yᵀd ≤ zᵀu + tᵀe. Within the bounds zᵀu ≤ Uᵀz⁺ − u_minᵀz⁻, so

    |e| ≥ (yᵀd − Uᵀz⁺ + u_minᵀz⁻) / |t|,

provided that zⱼ ≤ 0 where there is no U, and zⱼ ≥ 0 where there is no u_min. Where rounding leaves a zⱼ on
the wrong side of 0, the lemma of `nearby` shows that a direction next to y has it exactly 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from posqp.arithmetic.doubles import DOUBLES
from posqp.core.data import Data, Floats
from posqp.core.tolerances import ROUNDOFF, TARGET
from posqp.qp.prove.nearby import length, nearby_solution, within
from posqp.qp.prove.rows import Rows

_TURN = 1e-4  # how far an entry of y may move, beside its size


@dataclass(frozen=True, eq=False)
class Miss:
    """The end of an input, less the nearest point of the target."""

    vector: Floats
    distance: float
    error: float  # of the distance
    admissible: bool  # within its bounds exactly, and within the other rows as an optimum is


def measure(rows: Rows, u: Floats) -> Miss:
    arithmetic, transfer, count = rows.arithmetic, rows.transfer, rows.transfer.targets
    residual = rows.residual(arithmetic.array(u))
    # The doubles of u may also be read by their decimal spelling.
    if arithmetic is DOUBLES:
        spelling = ROUNDOFF * np.abs(u) @ transfer.columns.size[:, :count]
    else:
        apart = rows.residual(arithmetic.lift(Data(u.copy()))) - residual
        spelling = arithmetic.bounds(abs(apart[:count]))[1]
    passed, residual = rows.slack(residual).most_miss(arithmetic), arithmetic.in_doubles(residual)
    obeys = np.all((u >= transfer.lowest) & (u <= transfer.ceiling))
    if count < len(passed):
        obeys &= np.all((passed <= TARGET * transfer.row_scales(u))[count:])
    over, (below, above) = -residual.mid[:count], transfer.margins
    vector = over - np.clip(over, -below[:count], above[:count])
    return Miss(vector, math.hypot(*vector), length(residual.error()[:count] + spelling), bool(obeys))


def least_distance(rows: Rows, y: Floats) -> float:
    """The bound that y proves, which is 0 if it proves nothing."""
    arithmetic, transfer = rows.arithmetic, rows.transfer
    if not (rows.admits(y) and y[: transfer.targets].any()):
        return 0.0
    direction, levels, sizes = arithmetic.array(y), rows.levels(y), np.abs(y)
    gains, asked = rows.gains(direction), rows.inner(direction, levels)
    window = np.where(np.isinf(transfer.lower), 0.0, -np.inf), np.where(np.isinf(transfer.upper), 0.0, np.inf)
    if rows.lenient:
        noise = np.nan_to_num(2.1 * gains.error(), posinf=0.0)
        window = window[0] - noise, window[1] + noise
    low, high = arithmetic.bounds(gains)
    if not within(arithmetic, gains, window).all():
        if transfer.differences:
            dense = rows.written_out()
            return least_distance(dense, y) if dense else 0.0
        # An entry that presses on one side of a row must keep its sign.
        allowance = _TURN * np.where(transfer.is_equality, sizes.max(), sizes)
        if np.any(
            np.maximum(low - window[1], window[0] - high) > 2 * transfer.columns.size @ allowance + 1e-300
        ):
            return 0.0
        if (move := nearby_solution(arithmetic, rows.columns.T, gains, window, allowance)) is None:
            return 0.0
        turned = 1.01 * move.share * allowance
        asked, sizes = asked - rows.inner(arithmetic.array(turned), abs(levels)), sizes + turned
        spread = abs(gains) if move.spread is None else move.spread
        low, high = arithmetic.bounds(gains - spread)[0], arithmetic.bounds(gains + spread)[1]
    asked = asked - _offered(rows, transfer.bound, low, high, 1)
    if transfer.floor is not None:
        asked = asked - _offered(rows, transfer.floor, -high, -low, -1)
    least = float(arithmetic.bounds(asked)[0][0]) / length(sizes[: transfer.targets]) * (1 - 4 * ROUNDOFF)
    return least if 1e-300 < least < math.inf else 0.0


def _offered(rows: Rows, bound: Data, low: Floats, high: Floats, sign: int) -> Any:
    """The most that Σ sign·boundⱼ·wⱼ⁺ can be over the finite bounds, for w between `low` and `high`."""
    arithmetic, values = rows.arithmetic, sign * bound.value.ravel()
    worst = np.maximum(np.where(values < 0, low, high), 0)
    if not len(chosen := np.flatnonzero(np.isfinite(values) & (worst != 0))):
        return arithmetic.zeros((1,))
    if not np.isfinite(worst[chosen]).all():
        raise OverflowError
    bounds = arithmetic.lift(bound.rearranged(lambda a: a.ravel()[chosen]))
    return rows.inner(arithmetic.array(sign * worst[chosen]), bounds)
