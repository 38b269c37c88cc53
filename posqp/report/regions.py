"""For a target of two numbers: the polygon that can be reached, and the part where the closed form serves.

These are pictures, computed in doubles. No answer rests on them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from posqp.core.data import Array, Floats
from posqp.formulation.formulate import formulate
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem, further_keys, statement_of
from posqp.solver import closed_form

HELD_INTERVALS = 200  # stand in for a continuous input
_FAR = 1e6  # windows: where an unbounded set is cut off
_SLACK = 1e-9
_NOISE = 1e-13
_MOST_DIRECTIONS = 64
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
    """Under every constraint but the target. None where it would take long, or overflow doubles."""
    if problem.tolerance is not None or problem.aim != "exact":
        problem = problem.replace(tolerance=None, aim=None)
    sampled = problem.tf is not None and problem.intervals is None
    transfer = formulate(problem.replace(intervals=HELD_INTERVALS) if sampled else problem).written_out
    if transfer is None:
        return None
    columns, target = transfer.columns.mid, statement_of(problem).target.value
    constrained = columns.shape[1] > 2 or transfer.floor is not None
    largest = max(np.abs(columns).max(), np.abs(transfer.rhs.mid).max())
    if not largest < 1e100 or (constrained and columns.size > _MOST_ENTRIES):
        return None
    free = target - transfer.rhs.mid[:2]
    landmarks = np.array([free, target])
    size = _size(transfer)
    offsets = _projection(transfer, size) if constrained else _zonotope(columns, transfer.upper, size)
    # Inputs that u_min or x_min forces may end beyond where the linear programs look.
    if offsets is None or (further_keys(problem) and not len(offsets)):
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
    admissible = None if sampled and constrained else _admissible(problem, transfer, window - free, sampled)
    return Regions(window, free, reachable, None if admissible is None else free + admissible)


def _size(transfer: Transfer) -> Floats:
    """A length for each axis in its own unit: the way to the target, or else how far the inputs move it."""
    way, gains = np.abs(transfer.rhs.mid[:2]), np.abs(transfer.columns.mid[:, :2])
    way = np.where(way > _SLACK * transfer.scale[:2], way, 0)
    largest = np.maximum(transfer.upper, -transfer.lower)
    inputs = np.where(np.isfinite(largest), largest, 1.0)
    if way.any():  # the size at which each input alone goes that way
        pace = (gains[:, way > 0] / way[way > 0]).max(axis=1)
        alone = np.divide(1, np.maximum(pace, 1e-3 * pace.max()), out=inputs, where=pace > 1e-200)
        inputs = np.minimum(alone, largest)
    choices = [way, (gains * inputs[:, None]).max(axis=0), transfer.scale[:2]]
    return np.asarray(np.select([choice > 0 for choice in choices], choices, 1.0))


def _zonotope(columns: Floats, upper: Floats, size: Floats) -> Floats:
    """The sum of the segments from 0 to U·column: walk along them in the order of their angles, and back."""
    length = np.abs(columns / size).max(axis=1)
    used = length > 1e-290
    sides = columns[used] / length[used, None] * np.minimum(upper[used] * length[used], _FAR)[:, None]
    downward = (sides[:, 1] < 0) | ((sides[:, 1] == 0) & (sides[:, 0] < 0))
    lowest = sides[downward].sum(axis=0)
    sides = np.where(downward[:, None], -sides, sides)
    sides = sides[np.argsort(np.arctan2(np.abs(sides[:, 1]) / size[1], sides[:, 0] / size[0]))]
    polygon: Floats = np.cumsum(np.vstack([lowest, sides, -sides]), axis=0)
    return polygon


def _projection(transfer: Transfer, size: Floats) -> Floats | None:
    """With more rows or a u_min, linear programs find the corners: each looks across a known edge."""
    from scipy.optimize import linprog

    plane, constraints = _without_units(transfer, size)
    statuses = set()

    def farthest(direction: Floats) -> Floats:
        found = linprog(-direction @ plane, **constraints)
        statuses.add(found.status)
        return np.asarray(plane @ found.x) if found.success else np.zeros(2)

    corners = [farthest(np.array(direction)) for direction in ((1.0, 0), (0, 1.0), (-1.0, 0), (0, -1.0))]
    settled = [False] * len(corners)  # for the edge that ends at each corner
    for _ in range(_MOST_DIRECTIONS):
        if all(settled) or statuses != {0}:
            break
        edges = np.array(corners) - np.roll(corners, 1, axis=0)
        k = int(np.where(settled, -1, np.hypot(*edges.T)).argmax())
        outward = np.array([edges[k, 1], -edges[k, 0]]) / (np.hypot(*edges[k]) or 1)
        corner = farthest(outward)
        if outward @ (corner - corners[k]) > 1e-6 * np.ptp(corners, axis=0).max():
            corners.insert(k, corner)
            settled.insert(k, False)
        else:
            settled[k] = True
    if statuses == {0}:
        return np.array(corners) * size
    return np.zeros((0, 2)) if statuses == {2} else None


def _one_sided(transfer: Transfer) -> tuple[Floats, Floats, Array]:
    """The equalities, the target's first, and then rows·u ≤ rhs. Last, which row each one comes from."""
    (order, signs), (below, above) = transfer.one_sided(), transfer.margins
    rhs = signs * transfer.rhs.mid[order] + np.where(signs > 0, above[order], below[order])
    return transfer.columns.mid.T[order] * signs[:, None], rhs, order


def _without_units(transfer: Transfer, size: Floats) -> tuple[Floats, dict[str, Floats]]:
    """The target's rows and the constraints with entries of at most 1, since HiGHS drops those below 1e-9."""
    (rows, rhs, order), split = _one_sided(transfer), int(transfer.is_equality.sum())
    units = np.r_[size, transfer.scale[order[2:]]]
    effect = np.abs(rows[units > 0] / units[units > 0, None]).max(axis=0)
    effect = np.where(effect > 1e-200, effect, effect.max() or 1.0)
    rows = rows / effect
    plane, largest = rows[:2] / size[:, None], np.abs(rows).max(axis=1)
    largest[largest == 0] = np.where(units > 0, units, 1.0)[largest == 0]
    rows, rhs = rows / largest[:, None], np.clip(rhs / largest, -_FAR, _FAR)
    return plane, {
        "A_ub": np.vstack([rows[split:], plane, -plane]),
        "b_ub": np.r_[rhs[split:], np.full(4, 100.0)],
        "A_eq": rows[2:split],
        "b_eq": rhs[2:split],
        "bounds": np.clip(np.column_stack([transfer.lower, transfer.upper]) * effect[:, None], -_FAR, _FAR),
    }


def _admissible(problem: Problem, transfer: Transfer, window: Floats, sampled: bool) -> Floats | None:
    """The closed form is linear in the target, so each constraint on it is a half plane."""
    U = np.full(problem.system.m, np.inf) if problem.U is None else problem.U
    # Only an input that grows without limit breaks the huge bound.
    dropped = dict.fromkeys(("x0", "x_past", "x_max", *further_keys(problem)))
    probe = problem.replace(**dropped, U=np.where(np.isfinite(U), _HUGE_BOUND, np.inf))
    responses = []
    extent = np.abs(window).max(axis=0)
    for unit in np.diag(extent):
        formula = closed_form(probe.replace(**{statement_of(problem).target_key: unit}))
        if formula.u is None or "bound" in formula.violations:
            return None
        responses.append(formula.u)
    gain = np.stack(responses, axis=-1)
    # Rounding is told from a true sign by the largest value of the same input, whose unit it shares.
    gain = np.where(np.abs(gain) > _NOISE * np.abs(gain).max(axis=(0, 2), keepdims=True), gain, 0)
    gain = gain.reshape(-1, 2) / extent
    upper = np.broadcast_to(U, responses[0].shape).ravel()
    lower = np.broadcast_to(0.0 if problem.u_min is None else problem.u_min, responses[0].shape).ravel()
    normals, levels = [-gain, gain], [-lower, upper]
    if not sampled:
        rows, rhs, order = _one_sided(transfer)
        rows, rhs, order = rows[2:], rhs[2:], order[2:]
        others = rows @ gain
        others[np.abs(others) <= _NOISE * (np.abs(rows) @ np.abs(gain))] = 0
        normals += [others, -others[transfer.is_equality[order]]]
        levels += [rhs, -rhs[transfer.is_equality[order]]]
    return _cut(window, np.vstack(normals), np.concatenate(levels))


def _cut(window: Floats, normals: Floats, levels: Floats) -> Floats:
    """The part of the window with normals·p ≤ levels. The deepest cut goes first, so few are needed."""
    polygon = np.column_stack([window[[0, 1, 1, 0], 0], window[[0, 0, 1, 1], 1]])
    reach = np.abs(normals) @ np.abs(window).max(axis=0)
    matters = np.isfinite(levels) & ((reach > 0) | (levels < 0))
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
