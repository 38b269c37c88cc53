"""Where the nearest input ends, beside the target, for the states that make up the miss."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from posqp.problem import statement_of
from posqp.report import style
from posqp.report.content import largest_misses
from posqp.report.style import Panel
from posqp.report.target_set import target_noun
from posqp.results import Nearest

_MOST_ROWS = 14


def panel(near: Nearest) -> Panel:
    count = len(statement_of(near.problem).target_names)
    title = "The miss" if count <= _MOST_ROWS else f"The {_MOST_ROWS} largest misses of {count:,}"
    return Panel(title, partial(_draw, near))


def _draw(near: Nearest, axes: Any) -> None:
    names, targets, ends, _ = zip(*largest_misses(near, _MOST_ROWS).rows, strict=True)
    rows = np.arange(len(names))
    axes.hlines(rows, np.array(targets), np.array(ends), color=style.RED, linewidth=1.5)
    keys = axes.plot(targets, rows, color="white", label="target", **style.TARGET)
    keys += axes.plot(ends, rows, "o", color=style.BLUE, markersize=5, label="nearest input", zorder=6)
    style.name_ticks(axes.yaxis, names, _MOST_ROWS)
    axes.set(xlabel=f"final {target_noun(near.problem)}", ylim=(len(rows) - 0.5, -0.5))
    axes.grid(axis="y", color=style.PALE, linewidth=0.5)
    style.legend(axes, keys)
