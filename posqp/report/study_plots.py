"""Plots of many problems at once: energy against the horizon, sweeps and batches."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from posqp.errors import InputError
from posqp.report import style
from posqp.report.style import Panel
from posqp.results import Horizon
from posqp.settings import Deadline
from posqp.solver import closed_form, solve

Rows = Sequence[Mapping[str, Any]]

_HORIZONS = 24
_SECONDS = 10.0  # for all the solves of one curve
_VERDICTS = {
    "agree": (style.BLUE, "o"),
    "differ": (style.ORANGE, "^"),
    "qp_only": (style.SKY, "s"),
    "infeasible": (style.PALE, "x"),
    "ill_posed": (style.PURPLE, "D"),
    "undecided": (style.YELLOW, "$?$"),
    "error": ("#444444", "$!$"),
}


def horizon_panel(result: Horizon) -> Panel:
    return Panel("Energy against the horizon", partial(_energy_by_horizon, result))


def _horizons(result: Horizon) -> list[float]:
    """The marked horizons come first, so that they are drawn even if time runs out."""
    if result.problem.tf is not None or result.tf is not None:
        least = result.tf or result.problem.tf or 1.0
        return [least * factor for factor in (1.02, 1.1, 0.9, 1.25, 1.5, 2, 0.6, 2.5, 3)]
    marked = [steps for steps in (result.steps, result.closed_form_steps) if steps]
    last = max(marked, default=12) * 3 // 2 + 3
    return list(dict.fromkeys([*marked, *np.linspace(1, last, _HORIZONS).round().astype(int).tolist()]))


def _energy_by_horizon(result: Horizon, axes: Any) -> None:
    stepped = "steps" in result.problem.system._problem_keys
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
    keys = _energy_lines(axes, x, optimum, formula)
    if any(broken := [bool(f.violations) for _, _, f in points]):
        keys += axes.plot(x[broken], formula[broken], label="violation", **style.BROKEN)
    for status, marker in (("infeasible", "s"), ("undecided", "$?$")):
        if any(chosen := [s.status == status for _, s, _ in points]):
            keys += _on_the_axis(axes, x[chosen], marker, status)
    for place, name, dash in (
        (result.steps, "fewest steps", "-"),
        (result.tf, "least time", "-"),
        (result.closed_form_steps, "the papers stop", ":"),
    ):
        if place is not None:
            look = {"color": "black", "linestyle": dash, "linewidth": 0.8 if dash == "-" else 2, "zorder": 1}
            keys.append(axes.axvline(place, label=f"{name}: {place:.4g}", **look))
    axes.set_xlabel("steps" if stepped else "final time")
    if stepped:
        style.whole_ticks(axes.xaxis)
    style.legend(axes, keys)


def _on_the_axis(axes: Any, x: Any, marker: str, name: str) -> Any:
    """Marks for points that have no energy."""
    look = {"linestyle": "", "marker": marker, "color": style.GREY, "clip_on": False, "label": name}
    return axes.plot(x, np.zeros(len(x)), transform=axes.get_xaxis_transform(), **look)


def _energy_lines(axes: Any, x: Any, optimum: Any, formula: Any) -> list[Any]:
    keys = []
    for energies, name, (colour, marker), look in (
        (optimum, "optimum", style.SERIES[0], style.OPTIMUM),
        (formula, "closed form", style.SERIES[1], style.FORMULA),
    ):
        if np.isfinite(energies).any():
            keys += axes.plot(x, energies, color=colour, marker=marker, markersize=4.5, label=name, **look)
    _energy_axis(axes, np.r_[optimum, formula])
    return keys


def _energy_axis(axes: Any, energies: Any) -> None:
    known = energies[np.isfinite(energies)]
    wide = len(known) and known.max() > 30 * known.min() > 0
    axes.set(ylabel="energy", yscale="log" if wide else "linear")


def sweep_panels(rows: Rows, varied: Sequence[str]) -> list[Panel]:
    """Over the first two parameters that take several values. Any others stay at their first value."""
    if not rows or not varied:
        return [Panel("Verdicts", partial(style.note, text="Nothing was varied"))]
    names = sorted(varied, key=lambda name: len(_values(rows, name)) == 1)
    shown = [name for name in names[:2] if len(_values(rows, name)) > 1] or names[:1]
    fixed = {name: rows[0][name] for name in names if name not in shown}
    rows = [row for row in rows if all(row[name] == value for name, value in fixed.items())]
    where = "".join(f", {name} = {style.label(_tick(value))}" for name, value in fixed.items())
    if len(shown) == 1:
        second = Panel(f"Energy{where}", partial(_energy_along, rows, shown[0]))
    else:
        second = Panel(f"Optimum less closed form{where}", partial(_gap_map, rows, shown))
    return [Panel(f"Verdicts{where}", partial(_verdict_map, rows, shown)), second]


def _tick(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _values(rows: Rows, name: str) -> dict[str, Any]:
    return {repr(row[name]): row[name] for row in rows}


def _places(rows: Rows, name: str, axis: Any) -> Any:
    """Each row's cell along one axis, which gets its ticks. Values stand in the order they were given."""
    values = _values(rows, name)
    style.name_ticks(axis, [_tick(value) for value in values.values()], 7 if axis.axis_name == "x" else 12)
    axis.set_label_text(name)
    order = {text: place for place, text in enumerate(values)}
    return np.array([order[repr(row[name])] for row in rows])


def _cells(axes: Any, rows: Rows, names: Sequence[str], values: Any, **colours: Any) -> tuple[Any, Any, Any]:
    x = _places(rows, names[0], axes.xaxis)
    if len(names) > 1:
        y = _places(rows, names[1], axes.yaxis)
    else:
        y = np.zeros_like(x)
        axes.set_yticks([])
    grid = np.full((y.max() + 1, x.max() + 1), np.nan)
    grid[y, x] = values
    return x, y, axes.imshow(grid, origin="lower", aspect="auto", interpolation="nearest", **colours)


def _verdict_map(rows: Rows, names: Sequence[str], axes: Any) -> None:
    from matplotlib.colors import ListedColormap

    order = list(_VERDICTS)
    codes = np.array([order.index(row["verdict"] if row["verdict"] in order else "error") for row in rows])
    palette = ListedColormap([colour for colour, _ in _VERDICTS.values()])
    x, y, _ = _cells(axes, rows, names, codes, cmap=palette, vmin=-0.5, vmax=len(order) - 0.5)
    size, keys = min(5.0, 90 / (max(x.max(), y.max()) + 1)), []
    for code in np.unique(codes):
        colour, marker = _VERDICTS[order[code]]
        ink = "white" if order[code] in ("agree", "error") else "black"
        look = {"linestyle": "", "marker": marker, "color": ink, "markerfacecolor": "none", "mew": 0.7}
        axes.plot(x[codes == code], y[codes == code], markersize=size, **look)
        swatch = style.key(order[code], linestyle="", marker="s", markersize=11, color=colour)
        keys.append((swatch, style.key("", markersize=5, **look)))
    style.legend(axes, keys)


def _column(rows: Rows, name: str) -> Any:
    return np.array([row.get(name) for row in rows], float)


def _gap_map(rows: Rows, names: Sequence[str], axes: Any) -> None:
    gaps = _column(rows, "energy_gap")
    if not np.isfinite(gaps).any():
        style.note(axes, "No point has both energies")
        return
    top = max(np.nanmax(gaps), 1e-6 * np.nanmax(_column(rows, "energy"))) or 1.0  # rounding is not a gap
    image = _cells(axes, rows, names, gaps, cmap=style.HEAT, vmin=0, vmax=top)[2]
    axes.figure.colorbar(image, ax=axes, label="energy gap (white: not defined)")


def _energy_along(rows: Rows, name: str, axes: Any) -> None:
    x = _places(rows, name, axes.xaxis)
    style.legend(axes, _energy_lines(axes, x, _column(rows, "energy"), _column(rows, "closed_form_energy")))


def batch_panel(rows: Rows) -> Panel:
    return Panel("Energy of each transition", partial(_batch_energies, rows))


def _batch_energies(rows: Rows, axes: Any) -> None:
    energies, x = _column(rows, "energy"), np.arange(1, len(rows) + 1)
    keys = axes.plot(x, energies, "o", color=style.BLUE, markersize=4, label="optimum")
    if (missing := np.isnan(energies)).any():
        keys += _on_the_axis(axes, x[missing], "s", "no optimum")
    _energy_axis(axes, energies)
    axes.set_xlabel("row of the table")
    style.whole_ticks(axes.xaxis)
    style.legend(axes, keys)
