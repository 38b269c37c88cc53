"""The plane of a two-state problem: what can be reached, the target, and the separator between them."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from posqp.core.data import Floats
from posqp.problem import Problem, statement_of
from posqp.report import style
from posqp.report.regions import HELD_INTERVALS, Regions, regions
from posqp.report.style import Panel
from posqp.report.target_set import observed, target_range
from posqp.results import Nearest, Solution


def panels(problem: Problem, solution: Solution | None, near: Nearest | None = None) -> list[Panel]:
    if solution is not None and solution.additions and solution.additions["rows"]:
        return []  # the regions know nothing of a cvxpy model's added constraints
    if solution is not None and problem.tf is None and problem.steps is None and solution.steps:
        problem = problem.replace(steps=solution.steps)
    if len(statement_of(problem).target_names) != 2 or (problem.steps or problem.tf) is None:
        return []
    found = regions(problem)
    if found is None:
        return []
    certificate = None if solution is None else solution.certificate
    separator = None if certificate is None else certificate.separator
    if problem.tf is None:
        title = "Targets in 1 step" if problem.steps == 1 else f"Targets in {problem.steps} steps"
    else:
        title = f"Targets at time {problem.tf:g}, on {problem.intervals or HELD_INTERVALS} intervals"
    return [Panel(title, partial(_draw, problem, found, separator, near))]


def _draw(
    problem: Problem, found: Regions, separator: Floats | None, near: Nearest | None, axes: Any
) -> None:
    target, keys = statement_of(problem).target.value, []
    for polygon, name, look in (
        (found.reachable, "reachable", {"facecolor": "#CFE6F5", "edgecolor": style.BLUE}),
        (
            found.admissible,
            "closed form admissible",
            {"facecolor": "#FBE3AE", "edgecolor": "#9A6A00", "hatch": "///"},
        ),
    ):
        if polygon is not None and len(polygon):
            keys += axes.fill(*polygon.T, label=name, linewidth=1.5, **look)
            if (np.ptp(polygon, axis=0) < 0.01 * np.ptp(found.window, axis=0)).all():
                axes.plot(*polygon[0], "o", color=look["edgecolor"], markersize=8)
    keys += axes.plot(*target, color="white", label="target", zorder=5, **style.TARGET)
    low, high = np.clip(target_range(problem), *found.window)
    if (low < high).any():
        corners = [low[0], high[0], high[0], low[0]], [low[1], low[1], high[1], high[1]]
        keys += axes.fill(*corners, facecolor="#00000018", edgecolor="black", label="target range", zorder=4)
    if near is not None and near.x is not None:
        keys += axes.plot(*observed(near)[-1], "D", color=style.BLUE, markersize=6, zorder=6, label="nearest")
    if found.free.any():
        keys += axes.plot(*found.free, "o", color="black", markersize=4, label="without input")
    if separator is not None and separator.any() and len(found.reachable):
        span = np.ptp(found.window, axis=0)  # the two axes may have any units
        normal = separator * span / np.abs(separator * span).max()
        facing = np.select([separator > 0, separator < 0], [low, high], target)
        gap = max(0.0, ((facing - found.reachable) / span @ normal).min())
        middle = facing - span * normal * gap / (2 * normal @ normal)
        along = span * [-normal[1], normal[0]]
        ends = np.array([middle - 2 * along, middle + 2 * along])
        keys += axes.plot(*ends.T, color=style.RED, linestyle="-.", label="separator")
    if not len(found.reachable):
        axes.text(0.5, 0.9, "No input obeys the constraints", transform=axes.transAxes, ha="center")
    across, up = map(style.label, statement_of(problem).target_names)
    axes.set(xlim=found.window[:, 0], ylim=found.window[:, 1], xlabel=across, ylabel=up)
    style.legend(axes, keys)
