"""The test of a separator: the right side lies further along y than any admissible input can go.

Let d be the sides on which y presses, and z = Rᵀy = z⁺ − z⁻. Every input that meets the rows has zᵀu ≥ yᵀd.
Within the bounds, zᵀu ≤ Uᵀz⁺ − u_minᵀz⁻, provided that zⱼ ≤ 0 where there is no U, and zⱼ ≥ 0 where there is
no u_min. So no factor on U below (yᵀd + u_minᵀz⁻) / Uᵀz⁺ admits a solution. A factor f takes a negative U to
f·|U| + 2U. Where rounding leaves a zⱼ on the wrong side of 0, the lemma of `nearby` shows that a direction
next to y has it exactly 0.

An input with a rate and no bounds stays within steps·rate of its first value. So it is enough that its gains
add up to 0, at the price of steps·rate·Σ |zⱼ|.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.signs import has_clear_rank
from posqp.core.data import Array, Data, Floats, nearest_floats
from posqp.core.tolerances import NOISE, TARGET, TIE
from posqp.formulation.transfer import Normals, Transfer
from posqp.qp.prove.feasible import Window
from posqp.qp.prove.nearby import nearby_solution, within
from posqp.qp.prove.point import Chains
from posqp.qp.prove.rows import Rows

_TURN = 1e-4  # how far y may move, beside its size
_WIDE_TURN = 0.1  # and where y is normal to the range but for rounding, which weak columns magnify
_REFUTED_TIE = 0.99  # of a tie. Solvers aim between this and 1, so that one of the two tests can succeed


@dataclass(frozen=True, eq=False)
class Separation:
    """Below `factor` times U there is no solution, nor below `firm_factor` times U for data within a tie."""

    arithmetic: Arithmetic
    direction: Array
    factor: Fraction | float  # 0 where y shows nothing, and inf where no factor would do
    firm_factor: Fraction | float
    lenient: bool  # whether an effect within the response's rounding was counted as none
    needs_floor: bool = True  # False where it holds without u_min
    needs_bound: bool = True  # and without U

    @property
    def refutes(self) -> bool:
        return self.factor > 1

    @property
    def firm(self) -> bool:
        return self.firm_factor > 1

    @property
    def touches(self) -> bool:
        """Whether every solution has an input within two ties of U."""
        return self.factor >= 1 - 2 * TIE


def check_separator(rows: Rows, y: Array) -> Separation:
    """What the direction y, in doubles or fractions, proves about these rows and bounds."""
    arithmetic, transfer = rows.arithmetic, rows.transfer
    nothing = Separation(arithmetic, y, 0, 0, False)
    if not (rows.admits(y) and y.any()):
        return nothing
    direction, levels = arithmetic.array(y), rows.levels(y)
    gains, asked = rows.gains(direction), rows.inner(direction, levels)
    if transfer.floor is None and not arithmetic.bounds(asked)[1][0] > 0:
        return nothing
    capped = np.flatnonzero(np.isfinite(transfer.upper))
    window = np.where(np.isinf(transfer.lower), 0.0, -np.inf), np.where(np.isinf(transfer.upper), 0.0, np.inf)
    sizes, lenient, spread = abs(direction), False, None
    if rows.lenient:
        noise = 2.1 * gains.error()
        lenient = not within(arithmetic, gains, window).all()
        if lenient and transfer.unbounded and not transfer.differences:
            noise += NOISE * (transfer.columns.size @ sizes.mid)
            if not (np.all(gains.size <= noise) and has_clear_rank(transfer.columns.mid)):
                return nothing
        window = window[0] - np.nan_to_num(noise, posinf=0.0), window[1] + np.nan_to_num(noise, posinf=0.0)
    if not within(arithmetic, gains, window).all():
        if (turn := _turn(rows, y, gains, window)) is None:
            dense = rows.written_out() if transfer.differences else None
            return check_separator(dense, y) if dense else nothing
        turned, spread, price = turn
        asked, sizes = asked - rows.inner(turned, abs(levels)) - price, sizes + turned
    offered = arithmetic.zeros((1,))
    if len(capped):
        bounds = abs(arithmetic.lift(transfer.bound.rearranged(lambda a: a.ravel()[capped])))
        offered = rows.inner(arithmetic.excess((gains if spread is None else gains + spread)[capped]), bounds)
    if transfer.floor is not None and not transfer.unbounded:
        asked = asked + _from_floor(rows, gains, arithmetic.zeros(gains.shape) if spread is None else spread)
    firmly_asked = asked - rows.inner(sizes, arithmetic.array(_REFUTED_TIE * transfer.tie))
    factor, firm_factor = _ratio(rows, asked, offered), _ratio(rows, firmly_asked, offered)
    if rows.lenient and 1 - TARGET / 100 <= factor < 1 - TIE:
        # Whether the bound is touched may be a matter of the response's own rounding.
        least_offered = np.maximum(gains.mid - gains.error(), 0)[capped] @ np.abs(transfer.upper[capped])
        if asked.mid + asked.error() >= (1 - TIE) * least_offered:
            factor, lenient = 1 - TIE, True
    least, most = arithmetic.bounds(gains)
    if spread is not None:
        least, most = arithmetic.bounds(gains - spread)[0], arithmetic.bounds(gains + spread)[1]
    needs = np.any((least < 0) & np.isfinite(transfer.lower)), np.any(most[capped] > 0)
    return Separation(arithmetic, y, factor, firm_factor, lenient, *map(bool, needs))


def check_normals(transfer: Transfer, fractions: Arithmetic, normals: Normals) -> Separation | None:
    """For equalities: with z = 0, |yᵀd| need only exceed what a tie can change it by."""
    from posqp.arithmetic.precise import to_fractions

    Y, asked, tie = normals.basis, normals.asked, fractions.array(_REFUTED_TIE * transfer.tie)
    for k in np.argsort(np.count_nonzero(Y, axis=1), kind="stable"):  # the fewest states first
        if asked[k] and abs(asked[k]) > abs(Y[k]) @ tie:
            direction = to_fractions(Y[k] / max(abs(Y[k])) * (1 if asked[k] > 0 else -1))
            return Separation(fractions, direction, math.inf, math.inf, False, False, False)
    return None


def _turn(rows: Rows, y: Array, gains: Any, window: Window) -> tuple[Any, Any, Any] | None:
    """For a direction next to y whose gains fit the window: how far it moves, and they, and the price."""
    arithmetic, transfer, dense = rows.arithmetic, rows.transfer, rows.columns.shape[1]
    allowance, columns, totals = _allowance(rows, y), rows.columns, gains
    if transfer.differences:
        allowance[dense:] = 0
        is_free = np.isinf(transfer.lower) & np.isinf(transfer.upper)
        unbounded = np.asarray(is_free.reshape(transfer.bound.shape).all(axis=0))
        joined = unbounded[transfer.pairs[1] % len(unbounded)]
        chains = Chains.joining(transfer, joined, np.zeros(len(joined), int))
        columns, totals = chains.sums(columns), chains.sums(gains.reshape(-1, 1)).reshape(-1)
        window = -chains.least(-window[0]), chains.least(window[1])
    elif transfer.unbounded and transfer.precise and _is_near(rows, gains, window, allowance * NOISE / _TURN):
        allowance *= _affordable_turn(rows, y, allowance) / _TURN
    elif not _is_near(rows, gains, window, allowance):
        return None
    if (move := nearby_solution(arithmetic, columns.T, totals, window, allowance[:dense])) is None:
        return None
    turned = arithmetic.array(allowance) * arithmetic.array(np.array([move.share]))
    if not transfer.differences:
        return turned, abs(gains) if move.spread is None else move.spread, arithmetic.zeros((1,))
    spread, reach = arithmetic.apply(abs(rows.columns), turned[:dense]), np.zeros(len(transfer.upper))
    reach[transfer.pairs[1, joined]] = 1.01 * transfer.bound.shape[0] * transfer.margins[1][dense:][joined]
    return turned, spread, rows.inner(abs(gains) + spread, arithmetic.array(reach))


def _from_floor(rows: Rows, gains: Any, spread: Any) -> Any:
    """A lower bound on u_minᵀz⁻ − 2 min(U, 0)ᵀz⁺, for any z within `spread` of the gains."""
    arithmetic, transfer = rows.arithmetic, rows.transfer
    assert transfer.floor is not None

    def weighed(bound: Data, chosen: Array, values: Any) -> Any:
        if not len(places := np.flatnonzero(chosen)):
            return arithmetic.zeros((1,))
        return rows.inner(values[places], arithmetic.lift(bound.rearranged(lambda a: a.ravel()[places])))

    least_fall, least_rise, lower = -gains - spread, gains - spread, transfer.lower
    total = weighed(transfer.floor, (lower < 0) & np.isfinite(lower), arithmetic.excess(spread - gains))
    total = total + weighed(transfer.floor, (lower > 0) & (arithmetic.bounds(least_fall)[1] > 0), least_fall)
    rising = weighed(
        transfer.bound, (transfer.upper < 0) & (arithmetic.bounds(least_rise)[1] > 0), least_rise
    )
    return total - rising - rising


def _allowance(rows: Rows, y: Array) -> Floats:
    """An equality's entry may move by a share of the largest, in its units. Any other keeps its sign."""
    equal, sizes = rows.transfer.is_equality, np.abs(nearest_floats(y) if y.dtype == object else y)
    equal = np.flatnonzero(equal[: rows.columns.shape[1]])
    units = rows.transfer.columns.size.max(axis=0)[equal]
    even = np.max(sizes[equal] * units, initial=0) / units
    sizes[equal] = np.where(np.isfinite(even), np.maximum(sizes[equal], even), sizes[equal])
    return np.where(np.isfinite(sizes), _TURN * sizes, 0.0)


def _affordable_turn(rows: Rows, y: Array, allowance: Floats) -> float:
    """The turn whose price would take all that y asks for, within limits."""
    d = rows.transfer.rhs.mid
    turn = _TURN * ((nearest_floats(y) if y.dtype == object else y) @ d) / (allowance @ np.abs(d))
    return min(float(turn), _WIDE_TURN) if turn > _TURN else _TURN


def _is_near(rows: Rows, gains: Any, window: Window, allowance: Floats) -> bool:
    """Whether the allowance could bring z into the window at all."""
    low, high = rows.arithmetic.bounds(gains)
    return not np.any(
        np.maximum(low - window[1], window[0] - high) > 2 * rows.transfer.columns.size @ allowance + 1e-300
    )


def _ratio(rows: Rows, asked: Any, offered: Any) -> Fraction | float:
    """A lower bound on asked / offered. It is 0 unless something is surely asked."""
    top, bottom = rows.arithmetic.interval(asked), rows.arithmetic.interval(offered)
    if top is None or bottom is None or top[0] <= 0:
        return 0
    return top[0] / bottom[1] if bottom[1] > 0 else math.inf
