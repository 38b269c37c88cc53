"""Heat maps of many inputs or states: white is zero, blue is positive and red negative."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, Normalize, SymLogNorm

from posqp.core.data import Floats
from posqp.report import style

_MOST_CELLS = 400  # along each axis: about the pixels of a panel
_SHADES = 512
_DECADES = 4  # that a logarithmic colour scale spans at most


def colours(arrays: Sequence[Floats]) -> dict[str, Any]:
    """One scale for all `arrays`. It is logarithmic where a few large entries would leave the rest blank."""
    values = np.concatenate([np.ravel(array) for array in arrays])
    sizes = np.abs(values[values != 0])
    peak = sizes.max(initial=0) or 1.0
    low, high = min(values.min(), 0), max(values.max(), 0)
    low = low if low < -1e-9 * peak else 0.0  # rounding gets no part of the scale
    norm: Any = Normalize(low, high if high > low else peak)
    if len(sizes) and np.quantile(sizes, 0.75) < peak / 8:
        least = max(np.quantile(sizes, 0.1), peak * 10.0**-_DECADES)
        norm = SymLogNorm(10 ** np.floor(np.log10(least)), vmin=low, vmax=high)
    places = np.arange(_SHADES) - min(int(float(norm(0.0)) * _SHADES), _SHADES - 1)
    depth = np.abs(places) / np.abs(places).max()
    shades = np.where(places[:, None] < 0, colormaps["Reds"](depth), colormaps["Blues"](depth))
    shades[places == 0] = 1
    return {"norm": norm, "cmap": ListedColormap(shades)}


def draw(axes: Any, edges: Floats, values: Floats, names: Sequence[str], **scale: Any) -> Any:
    """One row of `values` between each two edges, and a named line of the map for each of its columns."""
    across, down = _starts(len(values)), _starts(len(names))
    shown = _largest(_largest(values, across).T, down)
    rows = np.append(down, len(names)) - 0.5
    mesh = axes.pcolormesh(np.append(edges[across], edges[-1]), rows, shown, rasterized=True, **scale)
    axes.set_ylim(rows[-1], rows[0])
    axes.spines[:].set_visible(True)
    style.name_ticks(axes.yaxis, names, 16)
    if len(down) < len(names):
        axes.set_ylabel(f"the largest of each {down[1]}")
    return mesh


def _starts(count: int) -> Any:
    return np.arange(0, count, -(-count // _MOST_CELLS))


def _largest(values: Floats, starts: Any) -> Floats:
    """The entry of largest size in each stretch of rows, so that no spike falls between two pixels."""
    high, low = np.maximum.reduceat(values, starts), np.minimum.reduceat(values, starts)
    return np.where(high >= -low, high, low)
