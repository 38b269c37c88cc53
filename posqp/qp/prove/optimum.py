"""The test of an optimum: an exact solution lies next to the proposed inputs, and none is cheaper.

Write |·| for the length in the variables root·u, in which H has its eigenvalues between μ and L. Let y be a
multiplier, d the sides on which it presses, and g = H u − Rᵀy. Split g into b, which pushes inputs toward a
bound at the distance e, and the rest p. Let u′ = u + Δ meet all rows, where |Δⱼ| ≤ eⱼ / 2. Then for every
admissible v,

    vᵀHv ≥ u′ᵀHu′ − gap,    gap = (|p| / √μ + √L·|Δ|)² + 3 Σ |bⱼ|·eⱼ + 2 Σ |yᵢ|·slackᵢ(u′),

because vᵀHv ≥ vᵀHv + 2yᵀ(d − R v), whose least value within the bounds is at least its value at u less
|p|² / μ and 2 Σ |bⱼ|·eⱼ. So the point may lie on its bounds and sides, or just inside them. Under a tie, the
sides are moved by at most the tie, toward what u′ reaches.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from posqp.arithmetic.doubles import DOUBLES, UNDERFLOW, Ball
from posqp.core.data import Array, Data, Floats
from posqp.core.tolerances import ENERGY, ROUNDOFF, TARGET, TIE, VISIBLE
from posqp.qp.prove.feasible import Window, forms, nearby_inputs, room, widened
from posqp.qp.prove.nearby import Move, is_worth_sampling, length
from posqp.qp.prove.point import Point
from posqp.qp.prove.rows import Rows, Slack

_LONGEST_MOVE = ENERGY / 6  # beside the root of the energy, so it costs the bound ENERGY / 3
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
    gradient: tuple[Floats, Floats]  # bounds on g in the variables root·u


def check_optimum(rows: Rows, u: Array, y: Array, tie: bool = False) -> Optimum | None:
    """None unless these inputs and this multiplier prove the optimum, with `tie` for data within a tie."""
    for form in forms(rows, u, tie) if rows.admits(y) else ():
        if point := form.point(u):
            residual, gains = form.residual(point.value), form.gains(form.arithmetic.array(y))
            if optimum := _check(form, u, y, point, residual, gains, tie):
                return optimum
    return None


def check_optima(batch: Sequence[Rows], u: Floats, y: Floats) -> list[Optimum | None]:
    """For dense rows in doubles that differ in their right sides alone. Each pass over R serves all."""
    first = batch[0]
    assert all(rows.columns is first.columns for rows in batch)
    u, y = np.nan_to_num(u), np.nan_to_num(y)
    points = [rows.point(each) for rows, each in zip(batch, u, strict=True)]
    values = DOUBLES.join([point.value.reshape(1, -1) for point in points if point], 0)
    reached, gains = DOUBLES.combine(values, first.columns), first.gains(DOUBLES.array(y))
    return [
        _check(rows, u[k], y[k], point, rows.rhs - reached[k], gains[k], False)
        if point and rows.admits(y[k])
        else None
        for k, (rows, point) in enumerate(zip(batch, points, strict=True))
    ]


def lower_bound(rows: Rows, u: Array, y: Array) -> float:
    """Weak duality: no admissible input has an energy below uᵀHu + 2yᵀ(d − R u) − |p|² / μ."""
    if (point := rows.point(u)) is None or not rows.admits(y):
        return 0.0
    arithmetic, weighed = rows.arithmetic, rows.weigh(point.value)
    multiplier = arithmetic.array(y)
    unrest = _unrest(rows, point, _gradient(rows, weighed, rows.gains(multiplier)))
    priced = rows.inner(multiplier, rows.slack(rows.residual(point.value), y).residual)
    value = float(arithmetic.bounds(rows.inner(point.value, weighed) + priced + priced)[0][0])
    bound = (value - 1.01 * unrest * unrest - UNDERFLOW) * (1 - 4 * ROUNDOFF)
    return bound if 0 < bound < math.inf else 0.0


def _check(
    rows: Rows, u: Array, y: Array, point: Point, residual: Any, gains: Any, tie: bool
) -> Optimum | None:
    arithmetic, transfer = rows.arithmetic, rows.transfer
    weighed = rows.weigh(point.value)
    energy, gradient = rows.inner(point.value, weighed), _gradient(rows, weighed, gains)
    least, most = (float(end[0]) for end in arithmetic.bounds(energy))
    size, unrest = math.sqrt(min(max(least, 0.0), 1e300)), _unrest(rows, point, gradient)
    if not unrest <= math.sqrt(ENERGY / 8) * size:
        unrest = _unrest(rows, point, gradient, near_bounds=True)
    if not unrest <= math.sqrt(ENERGY / 8) * size:
        return None
    slack = rows.slack(residual, y)
    held_energy, miss = _in_doubles(rows, point, slack, (least, most))
    if u.dtype != object and not miss <= TARGET / 2:
        return None
    stretch = math.sqrt(transfer.spectrum[1])
    allowance = np.fmin(room(rows, point), _LONGEST_MOVE * size / stretch / transfer.root)
    window = widened(rows, slack, tie)
    equalities = int(np.count_nonzero(transfer.is_equality))
    for sample in (True, False) if equalities and is_worth_sampling(len(u), equalities) else (False,):
        move = nearby_inputs(rows, point, slack, window, allowance, sample=sample)
        if move is None:
            continue
        moved = 1.01 * move.share * _LONGEST_MOVE * size + UNDERFLOW * (move.share > 0)  # √L·|Δ|
        root_gap = unrest + moved + math.sqrt(_idle_cost(rows, y, slack, move, window))
        touches = _touches(rows, point, gradient, root_gap, moved, tie)
        if touches is None or not root_gap <= math.sqrt(ENERGY / 4) * size:
            continue
        lower = max((size - moved) ** 2 - root_gap**2 - UNDERFLOW, 0.0) * (1 - 16 * ROUNDOFF)
        sharp = max(most, held_energy[1]) <= (1 + ENERGY / 2) * min(lower, held_energy[0])
        held = sharp and miss <= TARGET / 2 and (lower > 1e-300 or most == 0)
        if not held and u.dtype != object:
            return None
        inside = not (touches and transfer.strict)
        if not (inside or tie) and (stepped_back := _retreated(rows, point, slack)):
            inside = move.could_remove(stepped_back.residual) or bool(
                nearby_inputs(rows, point, stepped_back, window, allowance, sample=sample)
            )
        ends = arithmetic.interval(energy) if root_gap == 0 and arithmetic is not DOUBLES else None
        reported = sum(held_energy) / 2
        return Optimum(
            arithmetic=arithmetic.name,
            proposed=u,
            multiplier=y,
            tie=_tie_used(rows, slack) if tie else None,
            touches=touches,
            inside=inside,
            lower=min(lower, reported) if held else lower,
            energy_exact=ends[0] if ends and ends[0] == ends[1] else None,
            u=point.doubles if held else None,
            energy=reported,
            miss=miss,
            gradient=gradient,
        )
    return None if move or tie or u.dtype == object else _with_implied_rows(rows, point.doubles, y)


def _with_implied_rows(rows: Rows, u: Floats, y: Array) -> Optimum | None:
    """The lemma needs independent rows. So those are left out of it that are shown to follow from the rest.

    Let Y hold the identity at some rows. If Y·d = 0, and Y·R is 0 for all inputs but some that are 0 and stay
    there, then these rows are met whenever the others are. Without u_min, no move takes an input off 0.
    """
    transfer, sizes = rows.transfer, u * rows.transfer.root
    used = sizes > TIE * sizes.max() if transfer.floor is None else np.ones(len(u), bool)
    if rows.implied is not None or (normals := transfer.normals_for(used)) is None or normals.asked.any():
        return None
    implied = np.isin(np.arange(len(transfer.scale)), normals.dependent)
    return check_optimum(replace(rows, implied=implied), np.where(used, u, 0.0), y)


def _gradient(rows: Rows, weighed: Any, gains: Any) -> tuple[Floats, Floats]:
    """Bounds on g in the variables root·u."""
    return rows.arithmetic.bounds((weighed - gains) * rows.arithmetic.array(1 / rows.transfer.root))


def _unrest(rows: Rows, point: Point, gradient: tuple[Floats, Floats], near_bounds: bool = False) -> float:
    """|p| / √μ + √(3 Σ |bⱼ|·eⱼ). Without `near_bounds`, only inputs on a bound have a part in b."""
    transfer, u, charge = rows.transfer, point.doubles, 0.0
    pushes = [np.where(point.at_floor, 0, gradient[1]), np.where(point.at_bound, 0, -gradient[0])]
    if near_bounds:
        for push, apart in zip(pushes, (u - transfer.lowest, transfer.upper - u), strict=True):
            distance = 1.01 * (apart + 8 * ROUNDOFF * np.abs(u) + point.drift) * transfer.root + UNDERFLOW
            near = 3 * distance < push
            charge += length(np.sqrt(3 * distance[near]) * np.sqrt(push[near]))
            push[near] = 0
    total, least = length(np.maximum(np.maximum(*pushes), 0)), transfer.spectrum[0]
    if total == 0:
        return 1.01 * charge
    return 1.01 * (total / math.sqrt(least) + charge) if least > 0 else math.inf


def _tie_used(rows: Rows, slack: Slack) -> float:
    transfer = rows.transfer
    shares = slack.most_miss(rows.arithmetic) / np.where(transfer.scale > 0, transfer.scale, np.inf)
    return float(np.fmin(shares, transfer.tie_share).max(initial=0))


def _retreated(rows: Rows, point: Point, slack: Slack) -> Slack | None:
    """Once the inputs that are near U step back from it, each with its chain. None if u_min is in the way."""
    arithmetic, transfer, u = rows.arithmetic, rows.transfer, point.doubles
    near = np.flatnonzero(u >= transfer.below_bound(_RETREAT))
    step = np.abs(transfer.upper[near]) * _RETREAT
    if point.chains is None:  # a strict U leaves far more room than this above u_min
        return replace(
            slack, residual=slack.residual + arithmetic.combine(arithmetic.array(step), rows.columns[near])
        )
    steps = np.zeros(len(u))
    steps[near] = step
    steps = point.chains.spread(-point.chains.least(-steps))
    if np.any(steps > np.where(point.at_floor, 0, u - transfer.lowest - point.drift) / 2, where=steps > 0):
        return None
    return replace(slack, residual=slack.residual + rows.values(arithmetic.array(steps)))


def _idle_cost(rows: Rows, y: Array, slack: Slack, move: Move, window: Window) -> float:
    """2 Σ |yᵢ|·slackᵢ, over the inequalities that have a multiplier and are not met with equality."""
    if rows.transfer.only_equalities:
        return 0.0
    arithmetic = rows.arithmetic
    idle = np.flatnonzero((y != 0) & ~(move.held | rows.transfer.is_equality))
    if not len(idle):
        return 0.0
    from_below = np.asarray(y[idle] > 0, bool)
    moved_side = arithmetic.array(np.where(from_below, -window[1][idle], window[0][idle]))
    unused = slack.residual[idle] * arithmetic.array(np.where(from_below, -1.0, 1.0)) + moved_side
    if move.spread is not None:
        unused = unused + move.spread[idle]
    cost = rows.inner(arithmetic.array(np.abs(y[idle])), arithmetic.excess(unused))
    return 2.01 * float(arithmetic.bounds(cost)[1][0])


def _touches(
    rows: Rows, point: Point, gradient: tuple[Floats, Floats], root_gap: float, moved: float, tie: bool
) -> bool | None:
    """Whether the true optimum u* comes within a tie of U. None where that is open and the bound is strict.

    By strong convexity √μ·|u* − u′| ≤ √gap. An input on U with gⱼ < 0 has 2|gⱼ|·(Uⱼ − u*ⱼ) ≤ gap.
    Data that were moved by a tie are judged by the proposal itself.
    """
    transfer, u = rows.transfer, point.doubles
    upper, least = transfer.upper, transfer.spectrum[0]
    seems = bool(np.any((u >= transfer.below_bound(TIE)) & (upper != 0)))
    if tie or not transfer.strict or root_gap == 0:
        return seems
    distance = (1.01 * (root_gap + moved) / math.sqrt(least) if least > 0 else math.inf) / transfer.root
    distance += point.drift
    if np.all((u + distance < transfer.below_bound(TIE)) | (upper == np.inf)):
        return False
    pressed = point.at_bound & (
        -gradient[1] / root_gap * (np.abs(upper) * transfer.root / root_gap) * TIE >= 1
    )
    return True if np.any(pressed | (u - distance >= transfer.below_bound(2 * TIE))) else None


def _in_doubles(
    rows: Rows, point: Point, slack: Slack, energy: tuple[float, float]
) -> tuple[tuple[float, float], float]:
    """Bounds on the energy of the inputs as the user gets them, and on their miss beside each row's scale.

    Both hold whether a double is read as its binary value or as its decimal spelling.
    """
    arithmetic, transfer, u = rows.arithmetic, rows.transfer, point.doubles
    if not np.isfinite(u).all():
        return (0.0, math.inf), math.inf
    residual, terms = slack.residual, None
    if isinstance(residual, Ball):
        misses = slack.most_miss(arithmetic)
        if transfer.columns.nonnegative and transfer.floor is None and slack.offset is None:
            terms = np.abs(transfer.rhs.mid - residual.mid)
    else:
        readings = [arithmetic.array(u), arithmetic.lift(Data(u.copy()))]
        misses = np.maximum(*(slack.again(rows.residual(each)).most_miss(arithmetic) for each in readings))
        ends = np.array([arithmetic.bounds(rows.inner(each, rows.weigh(each))) for each in readings])
        energy = float(ends.min()), float(ends.max())
    misses, scales = misses - _NEGLIGIBLE, transfer.row_scales(u, terms)
    if rows.lenient:  # a row that is all rounding has no scale of its own
        scales = np.fmin(scales + 16 * residual.error() / TARGET, VISIBLE / TARGET * transfer.largest)
    return energy, float(np.max(np.where(misses > 0, misses / scales, 0.0), initial=0))
