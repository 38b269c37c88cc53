"""Bounded least squares with a ridge: minimise |d − Cᵀv|² + Σ ridgeⱼ·vⱼ², by Newton's method on the dual."""

from __future__ import annotations

import numpy as np

from posqp.arithmetic.factors import damped_cholesky, solve_factored
from posqp.core.data import Floats
from posqp.core.settings import Deadline, afford
from posqp.qp.propose.gram import gram_of


def ridged(
    columns: Floats,
    d: Floats,
    bounds: tuple[Floats, Floats],
    ridge: Floats,
    r: Floats,
    steps: int,
    deadline: Deadline,
) -> tuple[Floats, Floats, bool]:
    """v, its residual, and whether the steps from the residual r have settled.

    The dual's gradient at r is r − d + Cᵀv, with v = C·r / ridge cut to its bounds.
    """
    lower, upper = bounds
    for _ in range(steps):
        wanted = columns @ r / ridge
        free = (wanted > lower) & (wanted < upper)
        afford(deadline, (int(free.sum()) + len(r)) * len(r) ** 2)
        gradient = r - d + np.clip(wanted, lower, upper) @ columns
        curvature = gram_of(columns, np.flatnonzero(free), ridge[free] ** -0.5)
        step = -solve_factored(damped_cholesky(curvature, np.ones(len(r))), gradient)
        push = columns @ step
        change = push / ridge
        share = _exact_share(float(gradient @ step), float(step @ step), wanted, change, push, lower, upper)
        r, wanted = r + share * step, wanted + share * change
        settled = np.array_equal(free, (wanted > lower) & (wanted < upper)) and share > 0.99
        settled = settled or not np.abs(share * step).max() > 1e-15 * np.abs(r).max()
        if settled:
            break
    return np.asarray(np.clip(wanted, lower, upper)), r, settled


def _exact_share(
    slope: float, bend: float, start: Floats, change: Floats, push: Floats, lower: Floats, upper: Floats
) -> float:
    """The least point up to 1 of a function whose slope grows by `bend`, and by push·change while free."""
    end = start + change
    moving = np.flatnonzero(
        (np.maximum(start, end) > lower) & (np.minimum(start, end) < upper) & (change != 0)
    )
    meets = (np.array([lower[moving], upper[moving]]) - start[moving]) / change[moving]
    enters, leaves, bends = (
        meets.min(axis=0).clip(0, 1),
        meets.max(axis=0).clip(0, 1),
        (push * change)[moving],
    )
    places = np.concatenate([[0.0], enters, leaves, [1.0]])
    order = np.argsort(places, kind="stable")
    places, growth = places[order], np.cumsum(np.concatenate([[0.0], bends, -bends, [0.0]])[order])
    slopes = slope + np.append(0, np.cumsum((bend + growth[:-1].clip(0)) * np.diff(places)))
    return float(np.interp(0, slopes, places))
