"""Doubles that arrive although the system magnifies their rounding, read as binary numbers or as decimals.

Inputs whose last digit shows in the target are coarse. Each moves to a neighbouring double, chosen so that
the differences between the two readings cancel. The other inputs then take up the miss that both share.
The coarsest go first, since only those next to them can take up their miss by a slight move.
"""

from __future__ import annotations

from decimal import Decimal
from functools import reduce

import numpy as np

from posqp.arithmetic.precise import Field, to_floats
from posqp.core.data import Array, Floats
from posqp.core.tolerances import TARGET
from posqp.formulation.transfer import Transfer

_COARSE = 0.03  # of the miss that is allowed, for one unit in the last place
_NEIGHBOURS = np.arange(-24, 25)
_SWEEPS = 4  # over single inputs
_TOGETHER = 4  # inputs that are chosen at once after that, which cancels some seven digits more
_TIER = 1e4  # inputs whose last digits differ in effect by less than this factor are rounded together
_MOVE = 1e-8  # of the largest input: a move that weighs as much as the miss that is allowed


def rounded_to_arrive(transfer: Transfer, field: Field, u: Floats) -> Floats | None:
    """Doubles next to u that should meet the equalities. None where no input is coarse, or all are."""
    assert transfer.finer is not None
    rows = np.flatnonzero(transfer.is_equality[: transfer.columns.shape[1]])
    allowed = TARGET * transfer.row_scales(u)[rows]
    rows, allowed = rows[allowed > 0], allowed[allowed > 0]
    columns, rhs = transfer.finer(field)
    effects, u = transfer.columns.mid[:, rows] / allowed, u.copy()
    free = (u > transfer.lowest) & (u < transfer.ceiling)
    digit = np.spacing(np.abs(u)) * np.abs(effects).max(axis=1, initial=0)
    coarse, move = digit > _COARSE, _MOVE * np.abs(u).max()
    if not ((free & coarse).any() and (free & ~coarse).any() and np.isfinite(effects).all()):
        return None
    apart = _decimal_less_binary(u[~free]) @ effects[~free]
    while (free & coarse).any():
        tier = np.flatnonzero(free & coarse & (digit > digit[free].max() / _TIER))
        tier, free[tier] = tier[np.argsort(-digit[tier])], False
        field.deadline.spend(3e-6 * len(tier) * len(_NEIGHBOURS) + 1e-6 * columns.size)
        u[tier], apart = _with_readings_together(u[tier], effects[tier], apart)
        miss = to_floats(rhs - field.combine(field.array(u), columns))[rows] / allowed - apart / 2
        left, strengths, right = np.linalg.svd(effects[free] * move, full_matrices=False)
        u[free] += move * left @ (strengths / (strengths**2 + 1) * (right @ miss))
    return u


def _with_readings_together(u: Floats, effects: Floats, apart: Floats) -> tuple[Floats, Floats]:
    """Neighbours of these inputs, and how far `apart` the ends of the two readings are with them."""
    choices = u[:, None] + np.spacing(np.abs(u))[:, None] * _NEIGHBOURS
    offsets, taken = _decimal_less_binary(choices), np.full(len(u), len(_NEIGHBOURS) // 2)
    apart = apart + offsets[:, taken[0]] @ effects
    each = np.arange(len(u))
    for group in [*np.tile(each, _SWEEPS)[:, None], *np.array_split(each, -(-len(u) // _TOGETHER))]:
        changes, along = offsets[group] - offsets[group, taken[group], None], effects[group[0]]
        best = _nearest_sum(changes * (effects[group] @ along)[:, None], -apart @ along)
        after = apart + changes[np.arange(len(group)), best] @ effects[group]
        if after @ after < apart @ apart:
            taken[group], apart = best, after
    return choices[each, taken], apart


def _nearest_sum(terms: Floats, wanted: float) -> Array:
    """The place of one term in each row, whose sum is nearest. The sums of two halves are matched."""
    half = len(terms) // 2
    left, right = (reduce(np.add.outer, part, np.zeros(())).ravel() for part in (terms[:half], terms[half:]))
    order = np.argsort(right)
    partners = order[np.searchsorted((right[order[1:]] + right[order[:-1]]) / 2, wanted - left)]
    best = np.abs(left + right[partners] - wanted).argmin()
    return np.array(np.unravel_index(best * len(right) + partners[best], [terms.shape[1]] * len(terms)))


def _decimal_less_binary(doubles: Floats) -> Floats:
    offsets = [float(Decimal(repr(x)) - Decimal(x)) for x in doubles.ravel().tolist()]
    return np.reshape(offsets, doubles.shape)
