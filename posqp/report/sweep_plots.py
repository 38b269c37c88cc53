"""Plots of a sweep. Numbers stand to scale on their axis, and other values in the order given."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap

from posqp.core.data import Floats
from posqp.core.tolerances import ENERGY
from posqp.report import style
from posqp.report.study_plots import Rows, column, energy_lines, mark_missing
from posqp.report.style import Panel

_VERDICTS = {
    "agree": (style.BLUE, "o"),
    "differ": (style.ORANGE, "^"),
    "qp_only": (style.SKY, "s"),
    "infeasible": (style.PALE, "x"),
    "ill_posed": (style.PURPLE, "D"),
    "undecided": (style.YELLOW, "$?$"),
    "error": ("#444444", "$!$"),
}


@dataclass(frozen=True, eq=False)
class _Scale:
    """One varied key on an axis."""

    cells: Any  # for each row, the number of its value
    places: Floats  # of the values, rising
    edges: Floats
    numbers: int  # how many of the first values are to scale

    @classmethod
    def on(cls, axes: Any, direction: str, rows: Rows, name: str) -> _Scale:
        values = list(_values(rows, name).values())
        numbers = sorted({value for value in values if _is_number(value)})
        ordered = [*numbers, *(value for value in values if not _is_number(value))]
        even = np.array(numbers, float)
        logarithmic = len(even) > 2 and even[-1] >= 20 * even[0] > 0 and _is_evener(np.log(even), even)
        even = np.log(even) if logarithmic else even
        apart = (even[-1] - even[0]) / 5 if len(even) > 1 else 1.0
        last = even[-1] if len(even) else 0.0
        even = np.append(even, last + apart * np.arange(1, len(ordered) - len(numbers) + 1))
        halves = np.diff(even) / 2 if len(even) > 1 else np.array([abs(even[0]) / 2 or 0.5])
        edges = np.r_[even[0] - halves[0], even[:-1] + halves[: len(even) - 1], even[-1] + halves[-1]]
        axis, labelled = getattr(axes, f"{direction}axis"), _spaced(even, 7 if direction == "x" else 14)
        if logarithmic:
            axes.set(**{f"{direction}scale": "log"})
            axis.set_ticks([], minor=True)
            even, edges = np.exp(even), np.exp(edges)
        axis.set_ticks(even[labelled], [style.label(_tick(ordered[i])) for i in labelled], fontsize="small")
        axis.set_label_text(f"{name} (logarithmic)" if logarithmic else name)
        number = {_key(value): k for k, value in enumerate(ordered)}
        return cls(np.array([number[_key(row[name])] for row in rows]), even, edges, len(numbers))


def panels(rows: Rows, varied: Sequence[str]) -> list[Panel]:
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


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _key(value: object) -> object:
    return value if _is_number(value) else repr(value)


def _values(rows: Rows, name: str) -> dict[object, Any]:
    return {_key(row[name]): row[name] for row in rows}


def _tick(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return "none" if value is None else str(value)


def _is_evener(one: Floats, other: Floats) -> bool:
    return bool(np.diff(one).max() / np.ptp(one) < np.diff(other).max() / np.ptp(other))


def _spaced(places: Floats, most: int) -> list[int]:
    """Those far enough apart for their labels not to meet."""
    kept = [0]
    for k, place in enumerate(places[1:], 1):
        if place - places[kept[-1]] >= np.ptp(places) / (most + 0.5):
            kept.append(k)
    return kept


def _map(
    axes: Any, rows: Rows, names: Sequence[str], values: Any, **colours: Any
) -> tuple[_Scale, _Scale, Any]:
    x = _Scale.on(axes, "x", rows, names[0])
    if len(names) > 1:
        y = _Scale.on(axes, "y", rows, names[1])
    else:
        y = _Scale(np.zeros(len(rows), int), np.zeros(1), np.array([-0.5, 0.5]), 0)
        axes.set_yticks([])
    grid = np.full((len(y.places), len(x.places)), np.nan)
    grid[y.cells, x.cells] = values
    return x, y, axes.pcolormesh(x.edges, y.edges, grid, rasterized=True, **colours)


def _verdict_map(rows: Rows, names: Sequence[str], axes: Any) -> None:
    order = list(_VERDICTS)
    codes = np.array([order.index(row["verdict"] if row["verdict"] in order else "error") for row in rows])
    palette = ListedColormap([colour for colour, _ in _VERDICTS.values()])
    x, y, _ = _map(axes, rows, names, codes, cmap=palette, vmin=-0.5, vmax=len(order) - 0.5)
    size, keys = min(5.0, 90 / max(len(x.places), len(y.places))), []
    for code in np.unique(codes):
        colour, marker = _VERDICTS[order[code]]
        ink = "white" if order[code] in ("agree", "error") else "black"
        look = {"linestyle": "", "marker": marker, "color": ink, "markerfacecolor": "none", "mew": 0.7}
        axes.plot(x.places[x.cells[codes == code]], y.places[y.cells[codes == code]], markersize=size, **look)
        swatch = style.key(order[code], linestyle="", marker="s", markersize=11, color=colour)
        keys.append((swatch, style.key("", markersize=5, **look)))
    style.legend(axes, keys)


def _gap_map(rows: Rows, names: Sequence[str], axes: Any) -> None:
    gaps = column(rows, "energy_gap")
    if not np.isfinite(gaps).any():
        style.note(axes, "No point has both energies")
        return
    limits = {"vmin": min(np.nanmin(gaps), 0), "vmax": np.nanmax(np.abs(gaps)) or 1.0}
    mesh = _map(axes, rows, names, gaps, cmap=style.HEAT, **limits)[2]
    axes.figure.colorbar(mesh, ax=axes, label="energy gap (white: not defined)")


def _energy_along(rows: Rows, name: str, axes: Any) -> None:
    scale = _Scale.on(axes, "x", rows, name)
    order = np.argsort(scale.cells, kind="stable")
    rows, x = [rows[k] for k in order], scale.places[scale.cells[order]]
    energies = column(rows, "energy"), column(rows, "closed_form_energy")
    # A formula that costs more than the optimum of a target set may well be admissible.
    dearer = energies[1] > energies[0] * (1 + ENERGY)
    broken = np.array([row["verdict"] in ("differ", "infeasible") for row in rows]) & ~dearer
    keys = energy_lines(axes, x, *energies, broken, joined=int((scale.cells < scale.numbers).sum()))
    keys += mark_missing(axes, x, [row["verdict"] for row in rows], np.isnan(energies[0]))
    style.legend(axes, keys)
