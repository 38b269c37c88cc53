"""Which constraints bind at an optimum, and what each costs.

The least energy is convex in the limits, and twice a multiplier is a slope of it. So loosening a limit by δ
saves at most its price times δ, and just that for a small δ unless the optimum is degenerate.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from posqp.core.data import Array, Floats
from posqp.formulation.constraints import BOUND, START, U_MIN
from posqp.formulation.transfer import Transfer
from posqp.results import Binding

_ON_LIMIT = 1e-6  # of its scale. An optimum may be proved at a point just inside its limits
_NOISE = 1e-11  # of the energy: a multiplier that is worth less is rounding


def binding(
    transfer: Transfer, u: Floats, y: Floats, gradient: tuple[Floats, Floats], cost: float | None = None
) -> tuple[Binding, ...]:
    """`gradient` is the checker's: bounds on H u − Rᵀy in the variables root·u. `cost` is the user's."""
    found, pressed, m = [], y != 0, transfer.bound.shape[1]

    def add(key: str, entries: Array, multipliers: Floats, count: int) -> None:
        if len(entries):
            prices = 2 * cast(Floats, np.bincount(entries, multipliers, count))
            found.append(Binding(key, len(entries), float(prices.sum()), prices))

    if not transfer.only_equalities:
        over, (below, above) = transfer.values(u) - transfer.rhs.mid, transfer.margins
        slack = np.where(y > 0, over + below, above - over)
        scales, least = transfer.row_scales(u), transfer.energy(u) if cost is None else abs(cost)
        is_idle = (slack > _ON_LIMIT * scales) | ((np.abs(y) * scales < _NOISE * least) & (scales > 0))
        pressed &= transfer.is_equality | ~is_idle
    for group, rows in transfer.by_group():
        if group.kind is not START:
            held = pressed[rows]
            add(group.kind.key, group.entries[held], np.abs(y[rows][held]), len(group.names))
    near = _ON_LIMIT * (np.abs(u) * transfer.root).max() / transfer.root  # in each input's own units
    for kind, bound, push in ((U_MIN, transfer.lower, gradient[0]), (BOUND, transfer.upper, -gradient[1])):
        held = np.flatnonzero(push > 0)
        held = held[np.abs(u[held] - bound[held]) <= near[held]]
        add(kind.key, held % m, push[held] * transfer.root[held], m)
    return tuple(found)
