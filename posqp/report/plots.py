"""Which panels a result has, and their way onto axes, into a file or into a page."""

from __future__ import annotations

import io
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from posqp.core.errors import InputError
from posqp.files.atomic import write_whole
from posqp.report import miss, plane, study_plots, style, sweep_plots, trajectories
from posqp.report.fonts import PaperFigure, add_fallbacks
from posqp.report.style import Panel
from posqp.results import ClosedForm, Comparison, Horizon, Nearest, Result, Solution

PANEL_INCHES = (4.3, 3.9)
_PRINT_DPI, _SCREEN_DPI = 300, 150
_NO_OPTIMUM = {
    "infeasible": "infeasible: no admissible input",
    "ill_posed": "ill posed: there is no least energy",
    "undecided": "undecided: no optimum is proved",
}


def panels(result: Result) -> list[Panel]:
    """The main panel comes first. A result that has no plot has no panels."""
    if isinstance(result, Comparison):
        return _of_problem(result.qp, result.closed_form)
    if isinstance(result, Solution):
        return _of_problem(result, None)
    if isinstance(result, ClosedForm):
        found = [*trajectories.panels(result.problem, None, result), *plane.panels(result.problem, None)]
        if result.violations:
            return _warned(found, f"not admissible: {', '.join(result.violations).replace('_', ' ')}")
        return found
    if isinstance(result, Nearest):
        found = trajectories.panels(result.problem, result, None)
        if result.u is None:
            return _warned(found, _NO_OPTIMUM[result.status])
        found += [miss.panel(result), *plane.panels(result.problem, None, result)]
        return _warned(found, f"ends {result.distance:.3g} from the target")
    if isinstance(result, Horizon):
        found = [study_plots.horizon_panel(result)]
        if result.solution is not None and result.solution.u is not None:
            found += panels(result.solution)
        return found
    study: Any = result
    if type(result).__name__ == "Pieces":
        from posqp.report import piece_plots

        return piece_plots.panels(study)
    if type(result).__name__ == "FormulaTargets":
        return plane.panels(study.problem, None)
    if type(result).__name__ == "Sweep":
        return sweep_plots.panels(study.rows, study.varied)
    return [study_plots.batch_panel(study.rows, study.energies)] if hasattr(result, "energies") else []


def _of_problem(solution: Solution, formula: ClosedForm | None) -> list[Panel]:
    near = solution.nearest if solution.nearest and solution.nearest.u is not None else None
    in_plane = plane.panels(solution.problem, solution, near)
    if near:
        found = [*trajectories.panels(solution.problem, near, formula), miss.panel(near), *in_plane]
        return _warned(found, f"{solution.status}: the nearest input misses by {near.distance:.3g}")
    if in_plane and solution.u is None and (formula is None or formula.u is None):
        found = in_plane
    else:
        found = [*trajectories.panels(solution.problem, solution, formula), *in_plane]
    return _warned(found, _NO_OPTIMUM.get(solution.status, ""))


def _warned(found: Sequence[Panel], warning: str) -> list[Panel]:
    """On every panel, since each may go into a paper alone."""
    return [replace(panel, warning=warning) for panel in found]


def plot(result: Result, axes: Any = None) -> Any:
    """Draw one panel on each of `axes` and return them, or all on a new figure and return the first."""
    found = _required_panels(result)
    if axes is None:
        from matplotlib import pyplot

        return _fill(pyplot.figure(FigureClass=PaperFigure), found).axes[0]
    given = np.ravel(np.array(axes, dtype=object))
    if not len(given) or not all(hasattr(each, "plot") for each in given):
        raise InputError(f"axes: found {type(axes).__name__}, expected matplotlib axes, or a list of them")
    for each, panel in zip(given, found, strict=False):
        _draw(each, panel)
    return axes


def save_plot(result: Result, path: str | os.PathLike[str]) -> None:
    extension = Path(path).suffix.lower().lstrip(".")
    write_whole(Path(path), render(_required_panels(result), extension, _PRINT_DPI))


def render(found: Sequence[Panel], extension: str, dpi: int = _SCREEN_DPI) -> bytes:
    """Without pyplot, so no display is needed and no window or figure stays open."""
    picture = io.BytesIO()
    _fill(PaperFigure(), found).savefig(picture, format=extension, dpi=dpi)
    return picture.getvalue()


def _required_panels(result: Result) -> list[Panel]:
    if found := panels(result):
        return found
    raise InputError(
        f"plot: found a result of the type {type(result).__name__}, expected a comparison, solution, "
        "closed form, nearest input, horizon, sweep, batch, pieces, or targets of two numbers"
    )


def _fill(figure: Any, found: Sequence[Panel]) -> Any:
    across = len(found) if len(found) <= 3 else (len(found) + 1) // 2
    down = -(-len(found) // across)
    figure.set_size_inches(PANEL_INCHES[0] * across, PANEL_INCHES[1] * down)
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(down, across)
    for axes, panel in [(figure.add_subplot(grid[i]), panel) for i, panel in enumerate(found)]:
        _draw(axes, panel)
    return figure


def _draw(axes: Any, panel: Panel) -> None:
    room = 27 if panel.warning else 15  # points: a power of ten may stand above the axis
    axes.set_title(panel.title, loc="left", fontsize="medium", fontweight="bold", pad=room)
    if panel.warning:
        place = {"xycoords": "axes fraction", "xytext": (0, 15), "textcoords": "offset points"}
        axes.annotate(panel.warning, (0, 1), color=style.RED, fontsize="small", fontweight="bold", **place)
    axes.spines[["top", "right"]].set_visible(False)
    if hasattr(formatter := axes.xaxis.get_major_formatter(), "set_powerlimits"):
        formatter.set_powerlimits((-2, 4))  # longer labels would run into each other
    panel.draw(axes)
    add_fallbacks(axes)
