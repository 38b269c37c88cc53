"""For a target of two numbers: the polygon that can be reached, and the part where the closed form serves.

These are pictures, computed in doubles. No answer rests on them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from posqp.data import Floats
from posqp.problem import Problem
from posqp.solver import closed_form, transfer_of
from posqp.transfer import Transfer

HELD_INTERVALS = 200  # stand in for a continuous input
_FAR = 1e6  # windows: where an unbounded set is cut off
_SLACK = 1e-9
_DIRECTIONS = 48
_MOST_ENTRIES = 50_000  # in the rows of a linear program
_HUGE_BOUND = 1e90


@dataclass(frozen=True, eq=False)
class Regions:
    """Each polygon has one vertex a row, and may be a segment, a point or empty."""

    window: Floats  # the lower and the upper corner
    free: Floats  # where the system ends without input
    reachable: Floats
    admissible: Floats | None  # None where the closed form is undefined or unbounded


def regions(problem: Problem) -> Regions | None:
    """None where the picture would take long, or the numbers leave the range of doubles."""
    sampled = problem.tf is not None and problem.intervals is None
    transfer = transfer_of(problem.replace(intervals=HELD_INTERVALS) if sampled else problem)
    columns, target = transfer.columns.mid, problem._target.value
    constrained = columns.shape[1] > 2
    largest = max(np.abs(columns).max(), np.abs(transfer.rhs.mid).max())
    if not largest < 1e100 or (constrained and columns.size > _MOST_ENTRIES):
        return None
    free = target - transfer.rhs.mid[:2]
    landmarks = np.array([free, target])
    size = np.ptp(landmarks, axis=0)
    size = np.where(size > 0, size, size.max() or 1.0)
    offsets = _projection(transfer, size) if constrained else _zonotope(columns, transfer.upper, size)
    if offsets is None:
        return None
    reachable = free + offsets
    if (np.abs(reachable - target) < 12 * size).all():
        landmarks = np.vstack([landmarks, reachable])
        spare = 0.1
    else:
        spare = 0.8
    low, high = landmarks.min(axis=0), landmarks.max(axis=0)
    span = np.maximum(high - low, size)
    window = np.array([low - 0.1 * span, high + spare * span])
    admissible = None if sampled and constrained else _admissible(problem, transfer, window - free)
    return Regions(window, free, reachable, None if admissible is None else free + admissible)


def _zonotope(columns: Floats, upper: Floats, size: Floats) -> Floats:
    """The sum of the segments from 0 to U·column: walk along them in the order of their angles, and back."""
    length = np.abs(columns / size).max(axis=1)
    used = length > 1e-290
    sides = columns[used] / length[used, None] * np.minimum(upper[used] * length[used], _FAR)[:, None]
    downward = (sides[:, 1] < 0) | ((sides[:, 1] == 0) & (sides[:, 0] < 0))
    lowest = sides[downward].sum(axis=0)
    sides = np.where(downward[:, None], -sides, sides)
    sides = sides[np.argsort(np.arctan2(np.abs(sides[:, 1]), sides[:, 0]))]
    polygon: Floats = np.cumsum(np.vstack([lowest, sides, -sides]), axis=0)
    return polygon


def _projection(transfer: Transfer, size: Floats) -> Floats | None:
    """With start rows or state limits, a linear program finds the farthest point in each direction."""
    from scipy.optimize import linprog

    rows, rhs, split = transfer.columns.mid.T, transfer.rhs.mid, transfer.equalities
    scaled = rows[:2] / size[:, None]
    constraints = {
        "A_ub": np.vstack([rows[split:], scaled, -scaled]),
        "b_ub": np.r_[rhs[split:], np.full(4, 100.0)],
        "A_eq": rows[2:split],
        "b_eq": rhs[2:split],
        "bounds": np.column_stack([np.zeros_like(transfer.upper), transfer.upper]),
    }
    points = []
    for angle in (np.arange(_DIRECTIONS) + 0.5) * 2 * np.pi / _DIRECTIONS:
        found = linprog(-np.array([np.cos(angle), np.sin(angle)]) @ scaled, **constraints)
        if not found.success:
            return np.zeros((0, 2)) if found.status == 2 else None
        points.append(rows[:2] @ found.x)
    return np.array(points)


def _admissible(problem: Problem, transfer: Transfer, window: Floats) -> Floats | None:
    """The closed form is linear in the target, so each constraint on it is a half plane."""
    sampled = problem.tf is not None and problem.intervals is None
    U = np.full(problem.system.m, np.inf) if problem.U is None else problem.U
    # Only an input that grows without limit breaks the huge bound.
    probe = problem.replace(x0=None, x_max=None, U=np.where(np.isfinite(U), _HUGE_BOUND, np.inf))
    responses = []
    for unit in np.eye(2):
        formula = closed_form(probe.replace(**{problem._target_key: unit}))
        if formula.u is None or "bound" in formula.violations:
            return None
        responses.append(formula.u)
    gain = np.column_stack([u.ravel() for u in responses])
    upper = np.broadcast_to(U, responses[0].shape).ravel()
    normals, levels = [-gain, gain], [np.zeros(len(gain)), upper]
    if not sampled:
        others, rhs = transfer.columns.mid[:, 2:].T @ gain, transfer.rhs.mid[2:]
        normals += [others, -others[: len(transfer.pinned)]]
        levels += [rhs, -rhs[: len(transfer.pinned)]]
    return _cut(window, np.vstack(normals), np.concatenate(levels))


def _cut(window: Floats, normals: Floats, levels: Floats) -> Floats:
    """The part of the window with normals·p ≤ levels. The deepest cut goes first, so few are needed."""
    polygon = np.column_stack([window[[0, 1, 1, 0], 0], window[[0, 0, 1, 1], 1]])
    reach = np.abs(normals) @ np.abs(window).max(axis=0)
    matters = np.isfinite(levels) & ((reach > 1e-13 * reach.max()) | (levels < 0))
    scale = (reach + np.abs(levels))[matters]
    normals, levels = normals[matters] / scale[:, None], levels[matters] / scale + _SLACK
    while len(polygon) and len(levels):
        excess = normals @ polygon.T - levels[:, None]
        deepest = excess.max(axis=1)
        over = excess[deepest.argmax()]
        kept = []
        for i in range(len(polygon)):
            if (over[i - 1] > 0) != (over[i] > 0):
                kept.append(polygon[i] + (polygon[i - 1] - polygon[i]) * over[i] / (over[i] - over[i - 1]))
            if over[i] <= 0:
                kept.append(polygon[i])
        polygon = np.array(kept).reshape(-1, 2)
        pending = deepest > _SLACK
        pending[deepest.argmax()] = False
        normals, levels = normals[pending], levels[pending]
    return polygon
