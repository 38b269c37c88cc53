"""The test of enclosed inputs that meet the target: is each other constraint obeyed, broken, or in doubt?

An input may stray past a closed bound only if it is tiny, and if removing all such strays moves no row of the
target by more than its tie. What that removal does to a start or a limit comes out of that row's tie. A
strict bound that is met within a tie is broken.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.core.data import Array, Floats, spelled
from posqp.core.tolerances import TARGET
from posqp.qp.prove.rows import Rows


@dataclass(frozen=True, eq=False)
class Breaches:
    """The inputs are admissible only if nothing is `found` and nothing is `unsure`."""

    found: dict[str, Array] = field(default_factory=dict)  # the variables or rows that surely have each kind
    unsure: set[str] = field(default_factory=set)

    def record(self, kind: str, broken: Array, obeyed: bool) -> None:
        if len(broken):
            self.found[kind] = broken
        elif not obeyed:
            self.unsure.add(kind)


def check_inputs(rows: Rows, u: Any, doubles: Floats, arrival: int | None = None) -> Breaches:
    """`u` is in the rows' arithmetic. `doubles` is near it, and only says what counts as tiny.

    `arrival` is the step whose states are the target's rows, if there is one. With lenient rows, a breach
    that is neither sure nor larger than TARGET counts as the response's rounding.
    """
    arithmetic, transfer, breaches = rows.arithmetic, rows.transfer, Breaches()
    share, targets = transfer.tie_share, transfer.targets
    size = np.nan_to_num((np.abs(doubles) * transfer.root).max() / transfer.root, posinf=0.0)
    tie = arithmetic.array(transfer.tie)
    widest_share, widest_tie = share, tie
    if rows.lenient:
        widest_share, widest_tie = TARGET, arithmetic.array(TARGET * transfer.row_scales(doubles))
    # Bounds on how far the removal of the strays that were excused moves each row.
    least = most = arithmetic.zeros(transfer.scale.shape)

    def strays(kind: str, variables: Array, over: Any, scale: Floats) -> None:
        nonlocal least, most
        beyond, inside = _sides(over)
        if inside.all():
            return
        sure, suspects = np.flatnonzero(beyond), np.flatnonzero(~inside)
        if _sides(over[sure] - arithmetic.array(share * scale[sure]))[0].any():
            breaches.record(kind, variables[sure], False)
            return
        excess = arithmetic.excess(over[suspects])
        low = least + arithmetic.combine(over[sure], abs(rows.columns[variables[sure]]))
        high = most + arithmetic.combine(excess, abs(rows.columns[variables[suspects]]))
        tiny = _sides(excess - arithmetic.array(widest_share * scale[suspects]))[1].all()
        excused = bool(tiny and _sides(high - widest_tie)[1][:targets].all())
        broken = _sides(low - tie)[0][:targets].any()
        breaches.record(kind, variables[sure] if broken else sure[:0], excused)
        if excused and not broken:
            least, most = low, high

    strays("negative", np.arange(len(doubles)), -u, size)
    if len(capped := np.flatnonzero(np.isfinite(transfer.upper))):
        bounds = arithmetic.lift(transfer.bound.rearranged(lambda a: a.ravel()[capped]))
        if transfer.strict:
            room = bounds * arithmetic.array(np.array([1 - spelled(share)])) - u[capped]
            clear, touched = _sides(room)
            breaches.record("bound", capped[touched], bool(clear.all()))
        else:
            upper = transfer.upper[capped]
            strays("bound", capped, u[capped] - bounds, np.where(upper > 0, upper, size[capped]))
    if targets < len(transfer.scale):
        residual = rows.residual(u)
        if len(last := np.flatnonzero(transfer.limited[:, 0] == arrival)):
            # These rows repeat the target's, which are met exactly however blurred u is.
            earlier = np.arange(transfer.equalities + last[0])
            final = rows.rhs[transfer.equalities + last] - rows.rhs[transfer.limited[last, 1]]
            assert len(earlier) + len(last) == len(transfer.scale)
            residual = arithmetic.join([residual[earlier], final], -1)
        for kind, over, part in (
            ("start", abs(residual), slice(targets, transfer.equalities)),
            ("state_limit", -residual, slice(transfer.equalities, None)),
        ):
            broken, obeyed = _sides(over + least - tie)[0], _sides(over + most - widest_tie)[1]
            breaches.record(kind, np.flatnonzero(broken[part]), bool(obeyed[part].all()))
    return breaches


def _sides(values: Any) -> tuple[Array, Array]:
    """Where the values are surely above 0, and where they surely are not."""
    low, high = DOUBLES.bounds(values) if isinstance(values, Ball) else (values, values)
    return np.asarray(low > 0, bool), np.asarray(high <= 0, bool)
