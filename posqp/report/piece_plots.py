"""Both energies over the range of a parameter, with the verdicts shaded and the ends labelled."""

from __future__ import annotations

import re
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from posqp.parameters.pieces import Piece, Pieces, Root, end_text
from posqp.report import style
from posqp.report.style import Panel

_SHADES = {  # a hatch doubles each colour
    "agree": ("#CFE6F5", None),
    "differ": ("#FBE3AE", "///"),
    "qp_only": ("#BFE8DB", "\\\\\\"),
    "infeasible": ("#E4E4E4", "xxx"),
    "undecided": ("#FAF6B4", "..."),
}
_POINTS = 400  # over the whole range
_LABEL_GAP = 0.05  # of the range, between the labels of two ends
_MOST_LABELS = 20
_LONGEST_RADICAL = 28  # characters in a label


def panels(found: Pieces) -> list[Panel]:
    return [Panel("Where the formula holds", partial(_draw, found))]


def _draw(found: Pieces, axes: Any) -> None:
    low, high, keys = found.pieces[0].low, found.pieces[-1].high, {}
    curves = []
    for piece in found.pieces:
        if piece.low < piece.high:
            colour, hatch = _SHADES[piece.verdict]
            look = {"facecolor": colour, "hatch": hatch, "edgecolor": "white", "linewidth": 0}
            keys[piece.verdict] = axes.axvspan(piece.low, piece.high, label=piece.verdict, **look)
            curves.append(_curves(piece, high - low))
    lines = {}
    for values, optimum, formula in curves:
        if np.isfinite(optimum).any():
            look = {"color": style.BLUE, "label": "optimum", **style.OPTIMUM}
            lines["optimum"] = axes.plot(values, optimum, **look)[0]
        if np.isfinite(formula).any():
            look = {"color": style.RED, "label": "closed form", "zorder": 3, **style.FORMULA}
            lines["formula"] = axes.plot(values, formula, **look)[0]
    for piece in found.pieces:
        if piece.low == piece.high:
            axes.axvline(piece.low, color="black", clip_on=False, **style.LIMIT)
            lines["point"] = style.key("single point", **style.LIMIT)
            if (energy := piece.energies_at(piece.low)[0]) is not None:
                axes.plot(piece.low, energy, "o", color=style.BLUE, markersize=4)
    axes.set(xlim=(low, high), xlabel=style.label(found.parameter), ylabel="energy")
    _scale(axes, np.concatenate([np.empty(0), *(curve[1:].ravel() for curve in curves)]))
    _label_ends(axes, found)
    style.legend(
        axes, [*(lines[name] for name in ("optimum", "formula", "point") if name in lines), *keys.values()]
    )


def _curves(piece: Piece, width: float) -> Any:
    """The values, the least energy and the closed form's, with NaN where there is none."""
    values = np.linspace(piece.low, piece.high, 8 + int(_POINTS * (piece.high - piece.low) / width))
    return np.array([(value, *piece.energies_at(value)) for value in values.tolist()], float).T


def _scale(axes: Any, energies: Any) -> None:
    """A pole must not flatten the rest."""
    if not len(positive := energies[np.isfinite(energies) & (energies > 0)]):
        return
    least, most = np.quantile(positive, [0.02, 0.97])
    if positive.max() > 30 * np.median(positive):
        axes.set(
            yscale="log", ylim=(max(positive.min(), least / 30) / 1.5, min(positive.max(), 30 * most) * 1.5)
        )


def _label_ends(axes: Any, found: Pieces) -> None:
    """Above the plot, spread out where they crowd. Changes of the verdict go first if there are too many."""
    low, high = found.pieces[0].low, found.pieces[-1].high
    pairs = sorted(pairwise(found.pieces), key=lambda pair: pair[0].verdict == pair[1].verdict)
    ends = {piece.high: piece for piece, _ in pairs if low < piece.high < high}
    for value in ends:
        axes.axvline(value, color=style.GREY, linewidth=0.5)
    if not (values := sorted(list(ends)[:_MOST_LABELS])):
        return
    room = _LABEL_GAP * (high - low) * np.arange(len(values))
    places = isotonic_regression(values - room).x.clip(low, high - room[-1]) + room
    for value, place in zip(values, places, strict=True):
        leader = {"color": style.GREY, "linewidth": 0.6, "clip_on": False, "scalex": False, "scaley": False}
        axes.plot([value, place], [1, 1.04], transform=axes.get_xaxis_transform(), **leader)
    top = axes.secondary_xaxis(1.04)
    top.set_xticks(places, [_end_label(ends[value]) for value in values], fontsize="x-small", rotation=90)
    top.tick_params(length=0, pad=1)
    top.spines[:].set_visible(False)


def _end_label(piece: Piece) -> str:
    """A fraction, a square root, or the leading digits of a root that has no such form."""
    exact = piece.high_exact
    if isinstance(exact, Root) and exact.radical and len(exact.radical) <= _LONGEST_RADICAL:
        return re.sub(r"\*?sqrt\((\d+)\)", r"√\1", exact.radical).replace("-", "−")
    return end_text(piece.high, exact).replace("-", "−")
