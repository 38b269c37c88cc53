"""Doubles that arrive although the system magnifies their rounding, read as binary numbers or as decimals.

Inputs whose last digit shows in the target are coarse. Each moves to a neighbouring double, chosen so that
the differences between the two readings cancel. The other inputs then take up the miss that both share.
"""

from __future__ import annotations

from decimal import Decimal

import numpy as np

from posqp.arithmetic.precise import Field, to_floats
from posqp.core.data import Floats
from posqp.core.tolerances import TARGET
from posqp.formulation.transfer import Transfer

_COARSE = 0.03  # of the miss that is allowed, for one unit in the last place
_NEIGHBOURS = np.arange(-24, 25)
_SWEEPS = 4
_MOVE = 1e-8  # of the largest input: a move that weighs as much as the miss that is allowed


def rounded_to_arrive(transfer: Transfer, field: Field, u: Floats) -> Floats | None:
    """Doubles next to u that should meet the equalities. None where no input is coarse, or all are."""
    assert transfer.finer is not None
    rows = np.flatnonzero(transfer.is_equality[: transfer.columns.shape[1]])
    allowed = TARGET * transfer.row_scales(u)[rows]
    rows, allowed = rows[allowed > 0], allowed[allowed > 0]
    columns, rhs = transfer.finer(field)
    effects, spacing = transfer.columns.mid[:, rows] / allowed, np.spacing(np.abs(u))
    free = (u > transfer.lowest) & (u < transfer.ceiling)
    shows = spacing * np.abs(effects).max(axis=1, initial=0) > _COARSE
    coarse, fine = np.flatnonzero(free & shows), np.flatnonzero(free & ~shows)
    if not (len(coarse) and len(fine) and np.isfinite(effects).all()):
        return None
    field.deadline.spend(3e-6 * len(coarse) * len(_NEIGHBOURS) + 1e-6 * columns.size)
    choices = u[coarse, None] + spacing[coarse, None] * _NEIGHBOURS
    offsets, u, apart = _decimal_less_binary(choices), u.copy(), _decimal_less_binary(u) @ effects
    taken = offsets[:, len(_NEIGHBOURS) // 2].copy()
    for k in np.tile(np.argsort(-np.abs(effects[coarse]).max(axis=1) * spacing[coarse]), _SWEEPS):
        effect = effects[coarse[k]]
        best = np.abs(offsets[k] - taken[k] + (apart @ effect) / (effect @ effect)).argmin()
        apart += (offsets[k, best] - taken[k]) * effect
        taken[k], u[coarse[k]] = offsets[k, best], choices[k, best]
    miss = to_floats(rhs - field.combine(field.array(u), columns))[rows] / allowed - apart / 2
    move = _MOVE * np.abs(u).max()
    left, strengths, right = np.linalg.svd(effects[fine] * move, full_matrices=False)
    u[fine] += move * left @ (strengths / (strengths**2 + 1) * (right @ miss))
    return u


def _decimal_less_binary(doubles: Floats) -> Floats:
    offsets = [float(Decimal(repr(x)) - Decimal(x)) for x in doubles.ravel().tolist()]
    return np.reshape(offsets, doubles.shape)
