"""The look that all plots share. The colours are Okabe and Ito's, and a marker or a dash doubles each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from posqp.report.fonts import drawable

BLUE, ORANGE, GREEN, PURPLE, SKY, RED = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"
YELLOW, GREY, PALE = "#F0E442", "#777777", "#DDDDDD"
SERIES = ((BLUE, "o"), (ORANGE, "s"), (GREEN, "^"), (PURPLE, "D"), (SKY, "v"))
HEAT = "cividis"
OPTIMUM: dict[str, Any] = {"linestyle": "-", "linewidth": 1.9}
FORMULA: dict[str, Any] = {"linestyle": "--", "linewidth": 1.4, "markerfacecolor": "white"}
LIMIT: dict[str, Any] = {"linestyle": ":", "linewidth": 1.3}
BROKEN: dict[str, Any] = {"linestyle": "", "marker": "x", "color": "black", "markersize": 8, "zorder": 5}
TARGET: dict[str, Any] = {"linestyle": "", "marker": "*", "markersize": 13, "markeredgecolor": "black"}
FLOOR: dict[str, Any] = {"linestyle": "-.", "linewidth": 1.0}
RANGE: dict[str, Any] = {"linewidth": 9, "alpha": 0.35, "solid_capstyle": "butt", "zorder": 1}

LONGEST_LABEL = 32


@dataclass(frozen=True)
class Panel:
    """One plot of a result, not yet drawn."""

    title: str
    draw: Callable[[Any], None]
    warning: str = ""  # under the title, where the plot alone could pass for a solved problem


def shortened(text: str, most: int) -> str:
    """Cut in the middle, since long names often differ only at their ends."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[most // 2 + 1 - most :]}"


def label(name: object) -> str:
    """A user's name, shortened, and safe from being read as mathematics."""
    text = shortened("".join(c if c.isprintable() else " " for c in str(name)), LONGEST_LABEL)
    return "".join(map(drawable, text)).replace("$", r"\$")


def key(text: str, **style: Any) -> Any:
    """A legend entry that stands for several lines."""
    return Line2D([], [], label=text, **{"color": "black", **style})


def legend(axes: Any, handles: Sequence[Any]) -> None:
    """Below the plot, where it hides nothing. A tuple of handles is drawn as one."""
    if handles:
        turned = [tick.get_text() for tick in axes.get_xticklabels() if tick.get_rotation()]
        drop = 30 + 5 * max(map(len, turned), default=0)
        labels = [(h[0] if isinstance(h, tuple) else h).get_label() for h in handles]
        axes.legend(
            handles,
            labels,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=offset_copy(axes.transAxes, axes.figure, y=-drop, units="points"),
            ncols=min(3, max(1, 48 // max(map(len, labels)))),
            fontsize="small",
            frameon=False,
            columnspacing=1.2,
        )


def name_ticks(axis: Any, names: Sequence[object], most: int) -> None:
    """Names at 0, 1, 2, …, thinned to at most `most`."""
    places = range(0, len(names), -(-len(names) // most))
    axis.set_ticks(places, [label(names[i]) for i in places], fontsize="small")


def whole_ticks(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True)


def note(axes: Any, text: str) -> None:
    """In place of a plot that has nothing to show."""
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color=GREY)
    axes.set(xticks=[], yticks=[])
