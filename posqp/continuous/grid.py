"""Grids as rising times to go, from 0 to tf: doubles are dense near 0, where the kernel is steep."""

from __future__ import annotations

import math

import numpy as np

from posqp.core.data import Array, Floats
from posqp.core.tolerances import REFINED_ENERGY
from posqp.formulation.response import Response, continuous_dynamics

SHORTEST = 1e-270  # leaves room for the square of an input that grows like 1 / √τ
AIMED = 0.6 * REFINED_ENERGY  # the share of the energy to which the gaps of the next grid should sum
_WORST = 0.8  # the largest share of a loss whose intervals are split at once
_MOST_PARTS = 12  # of one interval in one round, since the multiplier that asks for them is still moving


def first_grid(response: Response) -> Floats:
    """Equal intervals, with halvings down to the fastest time scale, and enough for an oscillation."""
    dynamics, table = continuous_dynamics(response.problem), response.table
    count = max(16, 2 ** math.ceil(math.log2(2 * len(response.d) / dynamics.m)))
    shortest = response.tf / max(32, 4 * response.tf * dynamics.kernel.fastest)
    return merged(np.linspace(0, response.tf, count + 1), table.edges[table.edges >= shortest])


def merged(edges: Floats, more: Floats) -> Floats:
    """Both sets of edges, without the slivers that rounding would leave between equal ones."""
    both = np.union1d(edges, more)
    return np.asarray(both[np.append(np.diff(both) > 1e-12 * both[1:], True)])


def split(edges: Floats, parts: Array | int) -> Floats:
    """Each interval in that many equal parts."""
    counts = np.broadcast_to(parts, len(edges) - 1)
    cell = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell]
    return np.unique(np.append(edges[cell] + np.diff(edges)[cell] * within / counts[cell], edges[-1]))


def refined(response: Response, edges: Floats, gaps: Floats, allowed: float) -> Floats:
    """A grid on which the intervals' gaps should sum to `allowed`. In k parts a gap falls by k²."""
    roots = np.cbrt(np.where(np.isfinite(gaps), gaps, 0).clip(0))
    wanted = np.where(np.isfinite(gaps), roots * math.sqrt(roots.sum() / allowed), 2)
    parts = np.ceil(np.nan_to_num(wanted).clip(1, _MOST_PARTS)).astype(int)
    if not response.table.floor or gaps[0] <= allowed / 8:
        return split(edges, parts)
    # The interval at 0 holds the singularity: its gap falls only like a small power of its length.
    least = min(response.table.series.leading()[0].min(), 1)
    rate = 2 * least - 1 if least > 0.5 else least
    most = max(16, math.log2(edges[-1]) - math.log2(edges[1]))
    halvings = np.fmin(np.log2(8 * gaps[0] / allowed) / rate + 1, most)
    nearer = edges[1] / 2.0 ** np.arange(1, math.ceil(halvings) + 1)
    parts[0] = 1
    return np.union1d(split(edges, parts), nearer[nearer > SHORTEST])


def worst_split(edges: Floats, losses: Floats, share: float = _WORST) -> Floats:
    """A small step, for grids that are dear: the intervals with this share of the losses are split.

    An interval at either end is also graded toward that end.
    """
    if not 0 < losses.sum() < np.inf:
        return split(edges, 2)
    ranked = np.sort(losses)[::-1]
    level = ranked[np.searchsorted(np.cumsum(ranked), min(share, _WORST) * losses.sum())]
    parts = np.where(losses >= level, np.ceil(1 + 0.8 * np.sqrt(losses / level)).clip(2, 6), 1).astype(int)
    finer = split(edges, parts)
    for end, inner in ((0, 1), (-1, -2)):
        if parts[end] > 1:
            finer = np.union1d(finer, finer[end] + (finer[inner] - finer[end]) / np.array([2, 4]))
    return finer
