"""Directions that leave the cone of the columns, by nonnegative least squares: enough for far targets."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from posqp.core.data import Floats
from posqp.core.settings import Deadline, afford
from posqp.qp.propose.program import Program

_ROUNDS = 6  # of adding the columns that a direction found on a sample leans toward
_SAMPLE = 3  # columns for each row
_MOST_ROWS = 600  # beyond which the interior-point method is faster
_LEAST_MARGIN = 1e-7  # its square is what the least-squares solver must resolve


def separators(program: Program, deadline: Deadline) -> Iterator[Floats]:
    """The direction with the widest margin or, where the cone holds a line, one on its edge.

    The cone has its tip at the lower bounds, and the dense rows count as equalities.
    """
    if not (0 < program.dense <= _MOST_ROWS and np.isfinite(program.lower).all()):
        return
    d = program.d[: program.dense]
    if not (d := d - program.lower @ program.V if program.lower.any() else d).any():
        return
    columns, units = _unit_columns(program.V[program.upper > program.lower])
    d = d / units
    d /= np.abs(d).max()
    if (y := _widest_margin(columns, -d / np.linalg.norm(d), deadline)) is not None or (
        not program.columns.nonnegative
        and len(columns)
        and (y := _residual(columns, d, deadline)) is not None
    ):
        yield y / units


def inward(V: Floats, deadline: Deadline) -> Floats | None:
    """A direction along which every column that is not zero moves backward."""
    columns, units = _unit_columns(V)
    if V.min(initial=0) >= 0:
        return -1 / units
    y = _widest_margin(columns[1:], columns[0], deadline) if len(units) <= _MOST_ROWS else None
    return None if y is None else y / units


def _unit_columns(V: Floats) -> tuple[Floats, Floats]:
    """The nonzero columns at length 1, once each row is divided by its unit, its largest entry."""
    units = np.abs(V).max(axis=0, initial=0)
    units[units == 0] = 1
    columns = V / units
    lengths = np.sqrt(np.einsum("jr,jr->j", columns, columns))
    return columns[lengths > 1e-140] / lengths[lengths > 1e-140, None], units


def _widest_margin(columns: Floats, extra: Floats, deadline: Deadline) -> Floats | None:
    """Minus the point nearest to 0 in the convex hull of the columns and one more vector."""
    lifted = np.ones((len(columns) + 1, len(extra) + 1))
    lifted[:-1, :-1], lifted[-1, :-1] = columns, extra
    y = _residual(lifted, np.eye(1, len(extra) + 1, len(extra))[0], deadline, is_enough=0.5)
    return None if y is None else y[:-1]


def _residual(columns: Floats, d: Floats, deadline: Deadline, is_enough: float = 0.0) -> Floats | None:
    """d less its nearest point in the cone, or None where that is 0. It is found on a growing sample.

    With lifted columns, `is_enough` is the share of the margin that those outside the sample may give up.
    """
    from scipy.optimize import nnls

    count, rows = columns.shape
    chosen = np.ones(count, bool)
    if count * rows > 20_000:
        chosen[: max(count - rows, 0)] = False
        chosen[:: max(1, count // rows) | 1] = True
    for _ in range(_ROUNDS):
        sample = columns[chosen]
        afford(deadline, 20 * sample.size * rows)
        try:
            weights, miss = nnls(sample.T, d)
        except RuntimeError:  # it went round in circles
            return None
        if not miss > _LEAST_MARGIN:
            return None
        y: Floats = d - weights @ sample
        lean = np.where(chosen, 0, columns @ y)
        if not lean.max() > is_enough * miss**2:
            return y
        chosen[chosen] = weights > 0
        chosen[np.argsort(-lean)[: min(_SAMPLE * rows, np.count_nonzero(lean > 0))]] = True
    return None
