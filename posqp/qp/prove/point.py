"""A point that obeys its bounds exactly, and the chains of inputs that move at the full rate.

The rate's rows are many, but each is the difference of two inputs, so they need no linear algebra. Where a
proposal is at the full rate to within rounding, the point is defined to be there exactly: each input of such
a chain is one of them, its root, plus a whole multiple of the rate. A move that is the same all along a chain
keeps those rows as they are.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES, UNDERFLOW, Ball
from posqp.core.data import Array, Data, Floats, nearest_floats
from posqp.core.tolerances import ROUNDOFF, TIE
from posqp.formulation.transfer import Transfer

_AT_FULL_RATE = 1e-13  # of the two inputs and the rate


@dataclass(frozen=True, eq=False)
class Chains:
    """The variables input by input, cut wherever two steps in a row are not joined."""

    joined: Array  # for each difference, whether it is at the full rate
    slopes: Array  # and then 1 if it rises, -1 if it falls, and 0 under a rate of 0
    order: Array
    starts: Array  # of each chain in `order`

    @classmethod
    def of(cls, transfer: Transfer, u: Floats) -> Chains:
        (earlier, later), rate = transfer.pairs, transfer.margins[1][-transfer.differences :]
        change = u[later] - u[earlier]
        joined = np.abs(change) >= rate - _AT_FULL_RATE * (rate + np.abs(u[later]) + np.abs(u[earlier]))
        return cls.joining(transfer, joined, np.where(change > 0, 1, -1) * (joined & (rate > 0)))

    @classmethod
    def joining(cls, transfer: Transfer, joined: Array, slopes: Array) -> Chains:
        follows = np.zeros(len(transfer.upper), bool)
        follows[transfer.pairs[1]] = joined
        order = np.arange(len(follows)).reshape(transfer.bound.shape).T.ravel()
        return cls(joined, slopes, order, np.flatnonzero(~follows[order]))

    @property
    def lengths(self) -> Array:
        return np.diff(self.starts, append=len(self.order))

    def least(self, values: Array) -> Array:
        return np.minimum.reduceat(values[self.order], self.starts)

    def spread(self, values: Array) -> Array:
        """From a value for each chain, one for each variable."""
        each = np.empty(len(self.order), values.dtype)
        each[self.order] = np.repeat(values, self.lengths)
        return each

    def sums(self, columns: Any) -> Any:
        """The effect of moving all the inputs of each chain alike."""
        columns = columns[self.order]
        if not isinstance(columns, Ball):
            return np.add.reduceat(columns, self.starts)
        rounding = (self.lengths[:, None] + 8) * ROUNDOFF
        errors = columns.error() + np.repeat(rounding, self.lengths, axis=0) * columns.size
        radius = np.add.reduceat(errors + UNDERFLOW * columns.possible(), self.starts) * (1 + 2 * rounding)
        return Ball.around(np.add.reduceat(columns.mid, self.starts), 0.0, radius)


@dataclass(frozen=True, eq=False)
class Point:
    """Inputs that obey their closed bounds exactly. Those marked `at_floor` or `at_bound` equal them."""

    value: Any  # in the rows' arithmetic
    doubles: Floats  # as the user gets them: below a strict bound
    at_floor: Array
    at_bound: Array
    drift: Floats | float = 0.0  # how far the value may lie from the doubles, beyond their own rounding
    chains: Chains | None = None


def clipped(transfer: Transfer, arithmetic: Arithmetic, proposed: Array) -> Point | None:
    """The proposed doubles or fractions, within their bounds. None unless they are finite.

    The last double that obeys a bound stands for the bound itself.
    """
    in_fractions = proposed.dtype == object
    doubles = nearest_floats(proposed) if in_fractions else proposed
    if not (in_fractions or np.isfinite(doubles).all()):
        return None
    doubles = np.minimum(np.maximum(doubles, transfer.lowest), transfer.ceiling)
    at_floor, at_bound = doubles <= transfer.lowest, doubles >= transfer.ceiling
    if arithmetic is DOUBLES:
        # This ball holds the bound's exact value too, and each double's decimal spelling.
        return Point(Ball.around(doubles, 4 * ROUNDOFF), doubles, at_floor, at_bound)
    (lower, upper), exact = transfer.exact_bounds(), doubles
    if in_fractions:
        exact, at_floor, at_bound = proposed, proposed <= lower, proposed >= upper
    value = arithmetic.array(np.where(at_bound, upper, np.where(at_floor, lower, exact)))
    return Point(value, doubles, at_floor, at_bound)


def chained(transfer: Transfer, arithmetic: Arithmetic, point: Point) -> Point | None:
    """The point with each chain exactly at the full rate. None if that takes an input past a bound.

    The point's value must be its doubles, or the bounds that they stand for.
    """
    chains, count = Chains.of(transfer, point.doubles), len(point.doubles)
    order, places = chains.order, np.arange(count)
    # The root is the first input on a bound, or else the first of all.
    rank = np.empty(count, int)
    rank[order] = places + count * ~(point.at_floor | point.at_bound)[order]
    roots, climbed = chains.spread(order[chains.least(rank) % count]), np.zeros(count, int)
    climbed[transfer.pairs[1]] = chains.slopes
    climbed[order] = np.cumsum(climbed[order])
    multiples, rates = climbed - climbed[roots], _rates(transfer)
    rise = multiples * rates.value
    doubles, size = point.doubles[roots] + rise, np.abs(point.doubles[roots]) + np.abs(rise)
    is_root = roots == places
    at_floor, at_bound = point.at_floor & is_root, point.at_bound & is_root
    clear = (doubles - TIE * size > transfer.lowest) & (doubles + TIE * size < transfer.ceiling)
    if len(near := np.flatnonzero(~(clear | is_root))):
        root = roots[near]
        exact = np.array([Fraction(x) for x in point.doubles[root].tolist()], object)
        lower, upper = transfer.exact_bounds(root)
        exact = np.where(point.at_bound[root], upper, np.where(point.at_floor[root], lower, exact))
        exact = exact + multiples[near].astype(object) * rates.rearranged(lambda a: a[near]).fractions()
        lower, upper = transfer.exact_bounds(near)
        if np.any((exact < lower) | (exact > upper)):
            return None
        at_floor[near], at_bound[near] = exact == lower, exact == upper
    doubles = np.clip(doubles, transfer.lowest, transfer.ceiling)
    doubles = np.where(at_bound, transfer.ceiling, np.where(at_floor, transfer.lowest, doubles))
    drift = np.where(is_root | at_floor | at_bound, 0, 16 * ROUNDOFF * size)
    if arithmetic is DOUBLES:
        value: Any = Ball.around(doubles, 4 * ROUNDOFF, drift)
    else:
        value = point.value[roots] + arithmetic.array(multiples.astype(float)) * arithmetic.lift(rates)
    return Point(value, doubles, at_floor, at_bound, drift, chains)


def _rates(transfer: Transfer) -> Data:
    """For each variable, the rate of its input, or any rate for an input without one, which has no chains."""
    margins, (steps, m) = transfer.exact_margins, transfer.bound.shape
    assert margins is not None
    row = np.full(m, -1)
    row[transfer.pairs[1] % m] = transfer.columns.shape[1] + np.arange(transfer.differences)
    row = np.tile(row, steps)
    return margins.rearranged(lambda a: a[1, row])
