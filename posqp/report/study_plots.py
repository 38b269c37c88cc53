"""Plots of many problems at once: energy against the horizon, and batches."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from posqp.core.digits import rounded_up
from posqp.core.errors import InputError
from posqp.core.settings import Deadline
from posqp.report import style
from posqp.report.style import Panel
from posqp.results import Horizon
from posqp.solver import closed_form, solve
from posqp.systems.base import dynamics_of

Rows = Sequence[Mapping[str, Any]]

_HORIZONS = 24
_SECONDS = 10.0  # for all the solves of one curve
_MOST_NAMES = 24  # of transitions along an axis
_WIDE = 30  # the ratio of energies from which their axis is logarithmic


def horizon_panel(result: Horizon) -> Panel:
    warnings = {
        "never": "infeasible at every horizon",
        "not_within_limit": "no horizon found within the limit",
        "undecided": "undecided: no shortest horizon is proved",
    }
    draw = partial(_energy_by_horizon, result)
    return Panel("Energy against the horizon", draw, warnings.get(result.status, ""))


def _horizons(result: Horizon) -> list[float]:
    """The marked horizons come first, so that they are drawn even if time runs out."""
    if result.problem.tf is not None or result.tf is not None:
        least = result.tf or result.problem.tf or 1.0
        return [least * factor for factor in (1.02, 1.1, 0.9, 1.25, 1.5, 2, 0.6, 2.5, 3)]
    marked = [steps for steps in (result.steps, result.closed_form_steps) if steps]
    last = max(marked, default=12) * 3 // 2 + 3
    return list(dict.fromkeys([*marked, *np.linspace(1, last, _HORIZONS).round().astype(int).tolist()]))


def _energy_by_horizon(result: Horizon, axes: Any) -> None:
    stepped = "steps" in dynamics_of(result.problem.system).problem_keys
    deadline, points = Deadline.after(_SECONDS), []
    for horizon in _horizons(result):
        if (seconds := deadline.left / 2) <= 0:
            break
        try:
            problem = result.problem.replace(**{"steps" if stepped else "tf": horizon})
            points.append(
                (horizon, solve(problem, time_limit=seconds), closed_form(problem, time_limit=seconds))
            )
        except InputError:  # too large, or U has a row for each step of another horizon
            continue
    points.sort(key=lambda point: point[0])
    x = np.array([horizon for horizon, _, _ in points])
    optimum = np.array([s.energy if s.status == "optimal" else None for _, s, _ in points], float)
    formula = np.array([f.energy for _, _, f in points], float)
    keys = energy_lines(axes, x, optimum, formula, np.array([bool(f.violations) for _, _, f in points], bool))
    keys += mark_missing(axes, x, [s.status for _, s, _ in points], np.isnan(optimum))
    for place, name, dash in (
        (result.steps, "fewest steps", "-"),
        (result.tf, "least time", "-"),
        (result.closed_form_steps, "the papers stop", ":"),
    ):
        if place is not None:
            look = {"color": "black", "linestyle": dash, "linewidth": 0.8 if dash == "-" else 2, "zorder": 1}
            keys.append(axes.axvline(place, label=f"{name}: {rounded_up(place)}", **look))
    axes.set_xlabel("steps" if stepped else "final time")
    if stepped:
        style.whole_ticks(axes.xaxis)
    style.legend(axes, keys)


def mark_missing(axes: Any, x: Any, statuses: Sequence[str], missing: Any, *, upright: bool = False) -> Any:
    """Marks for the points that have no energy, by the reason why: on the edge beyond the dearest point."""
    keys = []
    for status in dict.fromkeys(np.array(statuses)[missing].tolist()):
        places = x[missing & (np.array(statuses) == status)]
        look = {"marker": _marker(status), "linestyle": "", "color": style.RED, "clip_on": False}
        edge = np.full(len(places), 1.02)
        if upright:
            keys += axes.plot(edge, places, transform=axes.get_yaxis_transform(), label=status, **look)
        else:
            keys += axes.plot(places, edge, transform=axes.get_xaxis_transform(), label=status, **look)
    return keys


def _marker(status: str) -> str:
    return {"infeasible": "s", "ill_posed": "D", "undecided": "$?$"}.get(status, "$!$")


def energy_lines(
    axes: Any, x: Any, optimum: Any, formula: Any, broken: Any, joined: int | None = None
) -> list[Any]:
    """Both energies, crossed where the formula is not admissible. Only the first `joined` have a line."""
    keys = []
    for energies, name, (colour, marker), look in (
        (optimum, "optimum", style.SERIES[0], style.OPTIMUM),
        (formula, "closed form", style.SERIES[1], style.FORMULA),
    ):
        if np.isfinite(energies).any():
            dots = {**look, "color": colour, "marker": marker, "markersize": 4.5}
            keys += axes.plot(x[:joined], energies[:joined], label=name, **dots)
            if joined is not None:
                axes.plot(x[joined:], energies[joined:], **{**dots, "linestyle": ""})
    if (broken := broken & np.isfinite(formula)).any():
        keys += axes.plot(x[broken], formula[broken], label="violation", **style.BROKEN)
    axes.set(ylabel="energy", yscale=_scale(np.r_[optimum, formula]))
    return keys


def _scale(energies: Any) -> str:
    known = energies[np.isfinite(energies)]
    return "log" if len(known) and known.max() > _WIDE * known.min() > 0 else "linear"


def column(rows: Rows, name: str) -> Any:
    return np.array([row.get(name) for row in rows], float)


def batch_panel(rows: Rows, energies: Any) -> Panel:
    """`energies` is a matrix of starts by targets for a batch of all pairs."""
    draw = _pair_map if energies.ndim == 2 and min(energies.shape) > 1 else _transition_dots
    missing = int(np.isnan(energies).sum())
    title, lacking = "Energy of each transition", "an optimum"
    if _of_formula(rows):
        title, lacking = "Energy of the closed form", "a closed form"
    warning = f"{missing:,} of {len(rows):,} without {lacking}" if missing else ""
    return Panel(title, partial(draw, rows, energies), warning)


def _of_formula(rows: Rows) -> bool:
    """Only an optimum can be `attained`."""
    return "attained" not in rows[0]


def _transition_dots(rows: Rows, energies: Any, axes: Any) -> None:
    energies, y = energies.ravel(), np.arange(len(rows))
    label = "closed form" if _of_formula(rows) else "optimum"
    keys = axes.plot(energies, y, "o", color=style.BLUE, markersize=4, label=label)
    keys += mark_missing(axes, y, [row["status"] for row in rows], np.isnan(energies), upright=True)
    from_x0 = all(row["start"] is None for row in rows)
    names = [row["target"] if from_x0 else _transition(row) for row in rows]
    style.name_ticks(axes.yaxis, names, _MOST_NAMES)
    axes.set(xlabel="energy", xscale=_scale(energies), ylabel="target" if from_x0 else "start → target")
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.grid(axis="y", color=style.PALE, linewidth=0.5)
    style.legend(axes, keys)


def _transition(row: Mapping[str, Any]) -> str:
    """Each end is shortened by itself, so that a long start leaves room for the target."""
    return " → ".join(
        style.shortened(str(row[end]), style.LONGEST_LABEL // 2 - 2) for end in ("start", "target")
    )


def _pair_map(rows: Rows, energies: Any, axes: Any) -> None:
    count, statuses = energies.shape[1], np.array([row["status"] for row in rows]).reshape(energies.shape)
    image = axes.imshow(
        energies, cmap=style.HEAT, norm=_scale(energies), aspect="auto", interpolation="nearest"
    )
    if np.isfinite(energies).any():
        axes.figure.colorbar(image, ax=axes, label="energy")
    keys = []
    for status in np.unique(statuses[np.isnan(energies)]).tolist():
        look = {"marker": _marker(status), "linestyle": "", "color": style.RED}
        axes.plot(*np.nonzero(statuses == status)[::-1], markersize=min(6, 90 / max(energies.shape)), **look)
        keys.append(style.key(status, **look))
    style.name_ticks(axes.yaxis, [row["start"] for row in rows[::count]], _MOST_NAMES)
    style.name_ticks(axes.xaxis, [row["target"] for row in rows[:count]], _MOST_NAMES * 2 // 3)
    axes.set(xlabel="target", ylabel="start")
    axes.tick_params(axis="x", labelrotation=90)
    style.legend(axes, keys)
