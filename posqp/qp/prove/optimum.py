"""The test of an optimum: an exact solution lies next to the proposed inputs, and none is cheaper.

Write |·| for the length in the variables root·u, in which H has its eigenvalues between μ and L. Let y be a
multiplier, at most 0 on the limits, and g = H u − Rᵀy. Let p be the part of g that pushes an input away from
where it is with no bound in its way. Let u′ = u + Δ meet all rows, where Δ moves no input that sits on a
bound. Then for every admissible v,

    vᵀHv ≥ u′ᵀHu′ − gap,    gap = (|p| / √μ + √L·|Δ|)² + 2 Σ |yᵢ|·slackᵢ(u′),

because vᵀHv ≥ vᵀHv + 2yᵀ(d − R v), whose least value within the bounds is at least its value at u less |p|² /
μ. Under a tie, d and h are moved by at most the tie, toward what u′ reaches.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from posqp.arithmetic.doubles import DOUBLES, UNDERFLOW, Ball
from posqp.core.data import Array, Data, Floats
from posqp.core.tolerances import ENERGY, ROUNDOFF, TARGET, TIE, VISIBLE
from posqp.qp.prove.nearby import Move, is_worth_sampling, length, nearby_solution
from posqp.qp.prove.rows import Point, Rows

_LONGEST_MOVE = ENERGY / 16  # beside the root of the energy
_RETREAT = 1.5 * TIE  # from a strict bound: enough to be clear of it
_NEGLIGIBLE = 1e-305  # a miss below every number that a user can write


@dataclass(frozen=True, eq=False)
class Optimum:
    """What the checker proved. The least energy lies between `lower` and (1 + ENERGY)·`lower`."""

    arithmetic: str
    proposed: Array
    multiplier: Array
    tie: float | None  # by how much of their scale the data were moved, if they were
    touches: bool  # whether the optimum comes within a tie of U
    inside: bool  # whether some solution was shown to stay clear of U
    lower: float
    energy_exact: Fraction | None  # where the proposal is the optimum exactly
    # The inputs in doubles, their energy and their miss. `u` is None where doubles cannot hold the optimum.
    u: Floats | None
    energy: float
    miss: float


def check_optimum(rows: Rows, u: Array, y: Array, tie: bool = False) -> Optimum | None:
    """None unless these inputs and this multiplier prove the optimum, with `tie` for data within a tie."""
    if (point := rows.point(u)) is None or not _is_multiplier(rows, y):
        return None
    return _check(rows, u, y, point, rows.residual(point.value), rows.gains(rows.arithmetic.array(y)), tie)


def check_optima(batch: Sequence[Rows], u: Floats, y: Floats) -> list[Optimum | None]:
    """For rows in doubles that differ in their right sides alone. Each pass over R serves all of them."""
    first = batch[0]
    assert all(rows.columns is first.columns for rows in batch)
    u, y = np.nan_to_num(u), np.nan_to_num(y)
    points = [rows.point(each) for rows, each in zip(batch, u, strict=True)]
    values = DOUBLES.join([point.value.reshape(1, -1) for point in points if point], 0)
    reached, gains = DOUBLES.combine(values, first.columns), first.gains(DOUBLES.array(y))
    return [
        _check(rows, u[k], y[k], point, rows.rhs - reached[k], gains[k], False)
        if point and _is_multiplier(rows, y[k])
        else None
        for k, (rows, point) in enumerate(zip(batch, points, strict=True))
    ]


def check_feasible(rows: Rows, u: Array, tie: bool = False) -> bool:
    """Whether some inputs near u meet the rows and the closed bounds, with `tie` for data within a tie."""
    if (point := rows.point(u)) is None:
        return False
    transfer, residual = rows.transfer, rows.residual(point.value)
    reach = float((np.abs(point.doubles) * transfer.root).max()) / transfer.root
    allowance = np.fmin(_room(rows, point), np.where(reach < np.inf, reach, 0))
    return bool(
        nearby_solution(rows.arithmetic, rows.columns, residual, _window(rows, residual, tie), allowance)
    )


def lower_bound(rows: Rows, u: Array, y: Array) -> float:
    """Weak duality: no admissible input has an energy below uᵀHu + 2yᵀ(d − R u) − |p|² / μ."""
    if (point := rows.point(u)) is None or not _is_multiplier(rows, y):
        return 0.0
    arithmetic, weighed = rows.arithmetic, rows.weigh(point.value)
    multiplier = arithmetic.array(y)
    unrest = _unrest(rows, point, _gradient(rows, weighed, rows.gains(multiplier)))
    priced = rows.inner(multiplier, rows.residual(point.value))
    value = float(arithmetic.bounds(rows.inner(point.value, weighed) + priced + priced)[0][0])
    bound = (value - 1.01 * unrest * unrest - UNDERFLOW) * (1 - 4 * ROUNDOFF)
    return bound if 0 < bound < math.inf else 0.0


def _is_multiplier(rows: Rows, y: Array) -> bool:
    return bool((y.dtype == object or np.isfinite(y).all()) and np.all(y[rows.transfer.equalities :] <= 0))


def _check(
    rows: Rows, u: Array, y: Array, point: Point, residual: Any, gains: Any, tie: bool
) -> Optimum | None:
    arithmetic, transfer = rows.arithmetic, rows.transfer
    weighed = rows.weigh(point.value)
    energy, gradient = rows.inner(point.value, weighed), _gradient(rows, weighed, gains)
    least, most = (float(end[0]) for end in arithmetic.bounds(energy))
    size, unrest = math.sqrt(min(max(least, 0.0), 1e300)), _unrest(rows, point, gradient)
    if not unrest <= math.sqrt(ENERGY / 8) * size:
        return None
    held_energy, miss = _in_doubles(rows, point, residual, (least, most))
    if u.dtype != object and not miss <= TARGET / 2:
        return None
    stretch = math.sqrt(transfer.spectrum[1])
    allowance = np.fmin(_room(rows, point), _LONGEST_MOVE * size / stretch / transfer.root)
    window = _window(rows, residual, tie)
    for sample in (True, False) if is_worth_sampling(len(u), transfer.equalities) else (False,):
        move = nearby_solution(arithmetic, rows.columns, residual, window, allowance, sample=sample)
        if move is None:
            continue
        moved = 1.01 * move.share * _LONGEST_MOVE * size + UNDERFLOW * (move.share > 0)  # √L·|Δ|
        root_gap = unrest + moved + math.sqrt(_idle_cost(rows, y, residual, move, window))
        touches = _touches(rows, point, gradient, root_gap, moved, tie)
        if touches is None or not root_gap <= math.sqrt(ENERGY / 4) * size:
            continue
        lower = max((size - moved) ** 2 - root_gap**2 - UNDERFLOW, 0.0) * (1 - 16 * ROUNDOFF)
        sharp = max(most, held_energy[1]) <= (1 + ENERGY / 2) * min(lower, held_energy[0])
        held = sharp and miss <= TARGET / 2 and (lower > 1e-300 or most == 0)
        if not held and u.dtype != object:
            return None
        inside = not (touches and transfer.strict)
        if not (inside or tie):
            stepped_back = _retreated(rows, point, residual)
            inside = move.could_remove(stepped_back) or bool(
                nearby_solution(arithmetic, rows.columns, stepped_back, window, allowance, sample=sample)
            )
        ends = arithmetic.interval(energy) if root_gap == 0 and arithmetic is not DOUBLES else None
        reported = sum(held_energy) / 2
        return Optimum(
            arithmetic=arithmetic.name,
            proposed=u,
            multiplier=y,
            tie=_tie_used(rows, residual) if tie else None,
            touches=touches,
            inside=inside,
            lower=min(lower, reported) if held else lower,
            energy_exact=ends[0] if ends and ends[0] == ends[1] else None,
            u=point.doubles if held else None,
            energy=reported,
            miss=miss,
        )
    return None


def _gradient(rows: Rows, weighed: Any, gains: Any) -> tuple[Floats, Floats]:
    """Bounds on g in the variables root·u."""
    return rows.arithmetic.bounds((weighed - gains) * rows.arithmetic.array(1 / rows.transfer.root))


def _unrest(rows: Rows, point: Point, gradient: tuple[Floats, Floats]) -> float:
    """|p| / √μ."""
    push = np.maximum(np.where(point.at_floor, 0, gradient[1]), np.where(point.at_bound, 0, -gradient[0]))
    total, least = length(np.maximum(push, 0)), rows.transfer.spectrum[0]
    if total == 0:
        return 0.0
    return 1.01 * total / math.sqrt(least) if least > 0 else math.inf


def _room(rows: Rows, point: Point) -> Floats:
    """Half of how far each input may move and stay clear of both its bounds."""
    transfer, u = rows.transfer, point.doubles
    room = np.minimum(u - transfer.lower, transfer.upper * (1 - 2 * TIE) - u) / 2
    return np.where(room > UNDERFLOW, room, 0.0)


def _window(rows: Rows, residual: Any, tie: bool) -> tuple[Floats, Floats]:
    """Where the residuals must lie."""
    width = rows.transfer.tie * tie
    if rows.lenient and tie:
        width = width + np.nan_to_num(4 * residual.error(), posinf=0.0)
    return -width, np.where(np.arange(len(width)) < rows.transfer.equalities, width, np.inf)


def _tie_used(rows: Rows, residual: Any) -> float:
    transfer, (low, high) = rows.transfer, rows.arithmetic.bounds(residual)
    high[transfer.equalities :] = 0
    shares = np.maximum(-low, high) / np.where(transfer.scale > 0, transfer.scale, np.inf)
    return float(np.fmin(shares, transfer.tie_share).max(initial=0))


def _retreated(rows: Rows, point: Point, residual: Any) -> Any:
    """The residual once the inputs that are near U step back from it."""
    near = np.flatnonzero(point.doubles >= rows.transfer.upper * (1 - _RETREAT))
    step = rows.arithmetic.array(rows.transfer.upper[near] * _RETREAT)
    return residual + rows.arithmetic.combine(step, rows.columns[near])


def _idle_cost(rows: Rows, y: Array, residual: Any, move: Move, window: tuple[Floats, Floats]) -> float:
    """2 Σ |yᵢ|·slackᵢ, over the limits that have a multiplier and are not met with equality."""
    arithmetic, count = rows.arithmetic, rows.transfer.equalities
    idle = count + np.flatnonzero((y[count:] != 0) & ~move.held[count:])
    if not len(idle):
        return 0.0
    slack = residual[idle] + arithmetic.array(window[0][idle])
    if move.spread is not None:
        slack = slack + move.spread[idle]
    return 2.01 * float(
        arithmetic.bounds(rows.inner(arithmetic.array(-y[idle]), arithmetic.excess(slack)))[1][0]
    )


def _touches(
    rows: Rows, point: Point, gradient: tuple[Floats, Floats], root_gap: float, moved: float, tie: bool
) -> bool | None:
    """Whether the true optimum u* comes within a tie of U. None where that is open and the bound is strict.

    By strong convexity √μ·|u* − u′| ≤ √gap. An input on U with gⱼ < 0 has 2|gⱼ|·(Uⱼ − u*ⱼ) ≤ gap.
    Data that were moved by a tie are judged by the proposal itself.
    """
    transfer, u = rows.transfer, point.doubles
    upper, least = transfer.upper, transfer.spectrum[0]
    seems = bool(np.any((u >= upper * (1 - TIE)) & (upper > 0)))
    if tie or not transfer.strict or root_gap == 0:
        return seems
    distance = (1.01 * (root_gap + moved) / math.sqrt(least) if least > 0 else math.inf) / transfer.root
    if np.all((u + distance < upper * (1 - TIE)) | (upper == np.inf)):
        return False
    pressed = point.at_bound & (-gradient[1] / root_gap * (upper * transfer.root / root_gap) * TIE >= 1)
    return True if np.any(pressed | (u - distance >= upper * (1 - 2 * TIE))) else None


def _in_doubles(
    rows: Rows, point: Point, residual: Any, energy: tuple[float, float]
) -> tuple[tuple[float, float], float]:
    """Bounds on the energy of the inputs as the user gets them, and on their miss beside each row's scale.

    Both hold whether a double is read as its binary value or as its decimal spelling.
    """
    arithmetic, transfer, u = rows.arithmetic, rows.transfer, point.doubles
    if not np.isfinite(u).all():
        return (0.0, math.inf), math.inf
    if isinstance(residual, Ball):
        low, high = arithmetic.bounds(residual)
    else:
        readings = [arithmetic.array(u), arithmetic.lift(Data(u.copy()))]
        ends = np.array([arithmetic.bounds(rows.residual(each)) for each in readings])
        low, high = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
        ends = np.array([arithmetic.bounds(rows.inner(each, rows.weigh(each))) for each in readings])
        energy = float(ends.min()), float(ends.max())
    high[transfer.equalities :] = 0
    misses = np.maximum(np.maximum(-low, high) - _NEGLIGIBLE, 0)
    positive = arithmetic is DOUBLES and transfer.columns.nonnegative and not transfer.signed
    scales = transfer.row_scales(u, np.abs(transfer.rhs.mid - residual.mid) if positive else None)
    if rows.lenient:  # a row that is all rounding has no scale of its own
        scales = np.fmin(scales + 16 * residual.error() / TARGET, VISIBLE / TARGET * transfer.largest)
    return energy, float(np.max(np.where(misses > 0, misses / scales, 0.0), initial=0))
