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
from posqp.formulation.constraints import BOUND, NEGATIVE, U_MIN, X_MAX, X_MIN
from posqp.qp.prove.rows import Rows


@dataclass(frozen=True, eq=False)
class Breaches:
    """The inputs are admissible only if nothing is `found` and nothing is `unsure`."""

    found: dict[str, Array] = field(default_factory=dict)  # by violation: the variables, or rows of its group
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
    # Under a nearly singular Q, large inputs can have less energy than a tiny stray.
    largest = np.fmin(
        (np.abs(doubles) * transfer.root).max(), np.sqrt(abs(transfer.energy(doubles))) or np.inf
    )
    size = np.nan_to_num(largest / transfer.root, posinf=0.0)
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
        low = least + rows.spread(variables[sure], over[sure])
        high = most + rows.spread(variables[suspects], excess)
        tiny = _sides(excess - arithmetic.array(widest_share * scale[suspects]))[1].all()
        excused = bool(tiny and _sides(high - widest_tie)[1][:targets].all())
        broken = _sides(low - tie)[0][:targets].any()
        breaches.record(kind, variables[sure] if broken else sure[:0], excused)
        if excused and not broken:
            least, most = low, high

    if transfer.floor is None:
        strays(NEGATIVE.violation, np.arange(len(doubles)), -u, size)
    elif len(floored := np.flatnonzero(np.isfinite(transfer.lower))):
        floors = arithmetic.lift(transfer.floor.rearranged(lambda a: a.ravel()[floored]))
        strays(U_MIN.violation, floored, floors - u[floored], np.maximum(size, abs(transfer.lower))[floored])
    if len(capped := np.flatnonzero(np.isfinite(transfer.upper))):
        bounds = arithmetic.lift(transfer.bound.rearranged(lambda a: a.ravel()[capped]))
        if transfer.strict:
            room = bounds - abs(bounds) * arithmetic.array(np.array([spelled(share)])) - u[capped]
            clear, touched = _sides(room)
            breaches.record(BOUND.violation, capped[touched], bool(clear.all()))
        else:
            upper = np.abs(transfer.upper[capped])
            strays(BOUND.violation, capped, u[capped] - bounds, np.where(upper > 0, upper, size[capped]))
    if targets < len(transfer.scale):
        over = _beyond_sides(rows, _residual(rows, u, arrival))
        broken, obeyed = _sides(over + least - tie)[0], _sides(over + most - widest_tie)[1]
        for group, own in list(transfer.by_group())[1:]:
            breaches.record(group.kind.violation, np.flatnonzero(broken[own]), bool(obeyed[own].all()))
    return breaches


def _residual(rows: Rows, u: Any, arrival: int | None) -> Any:
    """The state limits at the last step repeat the target's rows, which are met however blurred u is."""
    residual, parts = rows.residual(u), []
    for group, own in rows.transfer.by_group():
        part = residual[own]
        if group.kind in (X_MAX, X_MIN) and len(last := np.flatnonzero(group.steps == arrival)):
            assert last[0] + len(last) == group.size
            final = rows.rhs[own.start + last] - rows.rhs[group.entries[last]]
            part = rows.arithmetic.join([part[: last[0]], final], -1)
        parts.append(part)
    return rows.arithmetic.join(parts, -1)


def _beyond_sides(rows: Rows, residual: Any) -> Any:
    """How far each row lies beyond its sides. Those of a row with two lie evenly around its right side."""
    arithmetic, transfer = rows.arithmetic, rows.transfer
    below, above = (np.isfinite(margin) for margin in transfer.margins)
    assert np.all((transfer.margins[0] == transfer.margins[1])[below & above])
    candidates = arithmetic.join([arithmetic.zeros(below.shape), residual, -residual, abs(residual)], -1)
    over = candidates[np.arange(len(below)) + len(below) * (below + 2 * above)]
    if (margins := transfer.exact_margins) is None:
        return over
    return over - arithmetic.lift(margins.rearranged(lambda a: np.where(below, a[0], a[1])))


def _sides(values: Any) -> tuple[Array, Array]:
    """Where the values are surely above 0, and where they surely are not."""
    low, high = DOUBLES.bounds(values) if isinstance(values, Ball) else (values, values)
    return np.asarray(low > 0, bool), np.asarray(high <= 0, bool)
