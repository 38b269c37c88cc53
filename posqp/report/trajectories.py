"""Inputs and states over time: lines for a few, heat maps for many."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap

from posqp.core.data import Array, Floats
from posqp.core.tolerances import TARGET, TIE
from posqp.problem import Problem, statement_of
from posqp.report import heat, style
from posqp.report.content import side_name
from posqp.report.style import Panel
from posqp.report.target_set import observed, target_noun, target_range
from posqp.results import Answer, ClosedForm, Nearest, Solution

_MOST_INPUT_LINES = 4
_MOST_MARKERS = 30
_SAMPLES = 240
_MEANS = 32
_DECADES = 6  # of time to go that a logarithmic axis shows


@dataclass(frozen=True, eq=False)
class _Signal:
    """Inputs as drawn: row k holds between edges k and k + 1, on the axis that the plot uses."""

    name: str
    u: Floats
    edges: Floats
    broken: Array
    held: bool
    is_formula: bool


def panels(problem: Problem, optimum: Solution | Nearest | None, formula: ClosedForm | None) -> list[Panel]:
    results = [r for r in (optimum, formula) if r is not None and r.u is not None and np.isfinite(r.u).all()]
    if not results:
        return [Panel("Inputs", partial(style.note, text="There is no input to show"))]
    signals = [_signal(result) for result in results]
    if problem.system.m <= _MOST_INPUT_LINES:
        found = [Panel("Inputs", partial(_input_lines, problem, signals))]
    else:
        if isinstance(results[0], Nearest) and problem.tf and not (problem.intervals or _singular(problem)):
            signals[0] = _even_means(signals[0])
        found = [Panel(f"Inputs: {s.name}", partial(_input_heat, problem, s, signals)) for s in signals]
        if signals[-1].broken.sum() > _MOST_MARKERS:
            found.append(Panel("Violations: closed form", partial(_violation_map, problem, signals[-1])))
    if runs := [r for r in results if r.x is not None and np.isfinite(r.x).all()]:
        title = "States" if problem.yf is None else "Outputs"
        if len(statement_of(problem).target_names) <= len(style.SERIES):
            found.append(Panel(title, partial(_state_lines, runs)))
        else:
            found.append(Panel(f"{title}: {side_name(runs[0])}", partial(_state_heat, runs[0])))
    return found


def _singular(problem: Problem) -> bool:
    """Below order 1 the action crowds toward the final time, which only a logarithmic axis shows."""
    orders = getattr(problem.system, "alpha", 1)
    return problem.tf is not None and problem.intervals is None and bool(np.min(orders) < 1)


def _times(result: Answer, count: int) -> Floats:
    if result.time_to_go is None or result.problem.tf is None:
        return np.arange(count, dtype=float)
    return result.problem.tf - result.time_to_go


def _signal(result: Answer) -> _Signal:
    problem, u, held = result.problem, result.u, True
    assert u is not None
    edges = _times(result, len(u) + 1)
    if problem.tf is not None and problem.intervals is None:
        singular, nearest = _singular(problem), problem.tf * 10.0**-_DECADES
        if isinstance(result, ClosedForm):
            ends = (problem.tf, nearest if singular else 0)
            left = (np.geomspace if singular else np.linspace)(*ends, _SAMPLES + 1)
            u, held = result.input_at(time_to_go=_middles(left, singular)), False
            edges = left if singular else problem.tf - left
        elif singular and result.time_to_go is not None:
            count = int((result.time_to_go > nearest).sum())
            u, edges = u[:count], np.maximum(result.time_to_go[: count + 1], nearest)
    broken = np.zeros(u.shape, bool)
    if isinstance(result, ClosedForm):
        if "negative" in result.violations:
            broken |= u < -TIE * np.abs(u).max(axis=0)
        if "u_min" in result.violations and problem.u_min is not None:
            broken |= u < problem.u_min - TIE * np.abs(u).max(axis=0)
        if "bound" in result.violations and problem.U is not None:
            tie = TIE * np.sign(problem.U)
            broken |= u >= problem.U * (1 - tie) if problem.strict else u > problem.U * (1 + tie)
        if "rate" in result.violations and problem.rate is not None:
            broken[1:] |= np.abs(np.diff(u, axis=0)) > problem.rate * (1 + TIE)
    return _Signal(side_name(result), u, edges, broken, held, isinstance(result, ClosedForm))


def _even_means(signal: _Signal) -> _Signal:
    """The nearest input has pulses too brief to show in a heat map."""
    edges = np.linspace(signal.edges[0], signal.edges[-1], _MEANS + 1)
    doses = np.pad(np.cumsum(signal.u * np.diff(signal.edges)[:, None], axis=0), ((1, 0), (0, 0)))
    means = np.diff([np.interp(edges, signal.edges, dose) for dose in doses.T]).T / np.diff(edges)[:, None]
    broken = np.zeros(means.shape, bool)
    return replace(signal, name=f"{signal.name}, averaged", u=means, edges=edges, broken=broken)


def _middles(edges: Floats, logarithmic: bool) -> Floats:
    return np.sqrt(edges[:-1]) * np.sqrt(edges[1:]) if logarithmic else (edges[:-1] + edges[1:]) / 2


def _time_axis(axes: Any, problem: Problem, logarithmic: bool = False) -> None:
    if logarithmic and problem.tf is not None:
        axes.set(xscale="log", xlim=(problem.tf, problem.tf * 10.0**-_DECADES), xlabel="time to go")
    elif problem.tf is None:
        axes.set_xlabel("step")
        style.whole_ticks(axes.xaxis)
    else:
        axes.set_xlabel("time")


def _thinned(places: Array, most: int = _MOST_MARKERS) -> Array:
    return places[:: max(1, -(-len(places) // most))]


def _input_lines(problem: Problem, signals: list[_Signal], axes: Any) -> None:
    singular, several, keys = _singular(problem), problem.system.m > 1, []
    names = list(map(style.label, problem.system.input_names))
    axes.axhline(0, color=style.GREY, linewidth=0.7)
    for signal in signals:
        look = style.FORMULA if signal.is_formula else style.OPTIMUM
        middles = _middles(signal.edges, singular)
        for j, u in enumerate(signal.u.T):
            colour, marker = style.SERIES[j if several else signal.is_formula]
            x, y = (np.repeat(signal.edges, 2)[1:-1], np.repeat(u, 2)) if signal.held else (middles, u)
            axes.plot(x, y, color=colour, label=f"{signal.name}, {names[j]}", **look)
            if several:
                marked = np.arange(len(u)) if len(u) <= _MOST_MARKERS else _spread(signal.edges, singular, j)
                dots = {**look, "linestyle": "", "markersize": 4.5}
                axes.plot(middles[marked], u[marked], marker=marker, color=colour, **dots)
            if len(bad := _thinned(np.flatnonzero(signal.broken[:, j]), 16)):
                axes.plot(middles[bad], u[bad], label="violation", **style.BROKEN)
        keys.append(style.key(signal.name, color="black" if several else colour, **look))
    peak = max(np.abs(signal.u).max() for signal in signals)
    for bound, name, look in ((problem.U, "bound U", style.LIMIT), (problem.u_min, "u_min", style.FLOOR)):
        if bound is not None and _bounds(axes, bound, signals[0].edges, peak, look):
            keys.append(style.key(name, **look))
    if any(signal.broken.any() for signal in signals):
        keys.append(style.key("violation", **style.BROKEN))
    if several:
        keys += _series_keys(problem.system.input_names)
    usual = np.abs(signals[0].u[: len(signals[0].u) // 2 + 1]).max()
    if singular and peak > 20 * usual > 0:
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(usual)))
    axes.set_ylabel("input" if several else names[0])
    _time_axis(axes, problem, singular)
    style.legend(axes, keys)


def _spread(edges: Floats, logarithmic: bool, shift: int) -> Array:
    """A few rows that are evenly spaced on the axis, and differ from one series to the next."""
    place = -np.log(edges) if logarithmic else edges
    wanted = place[0] + (place[-1] - place[0]) * (np.arange(6) + (shift + 0.5) / len(style.SERIES)) / 6
    rows: Array = np.clip(np.searchsorted(place, wanted) - 1, 0, len(edges) - 2)
    return rows


def _series_keys(names: tuple[str, ...]) -> list[Any]:
    return [
        style.key(style.label(name), color=colour, marker=marker, linestyle="")
        for name, (colour, marker) in zip(names, style.SERIES, strict=False)
    ]


def _bounds(axes: Any, U: Floats, edges: Floats, peak: float, look: dict[str, Any]) -> bool:
    """Draw the bounds that are near enough not to flatten the inputs, and say whether there was one."""
    near = np.where(np.abs(U) <= 5 * peak, U, np.nan)
    each = np.broadcast_to(near, (len(edges) - 1, U.shape[-1]))
    shared = bool((U == U[..., :1]).all())
    for j in range(1 if shared else U.shape[-1]):
        colour = "black" if shared else style.SERIES[j][0]
        axes.plot(np.repeat(edges, 2)[1:-1], np.repeat(each[:, j], 2), color=colour, **look)
    return bool(np.isfinite(near).any())


def _input_heat(problem: Problem, signal: _Signal, signals: list[_Signal], axes: Any) -> None:
    singular, scale = _singular(problem), heat.colours([each.u for each in signals])
    mesh = heat.draw(axes, signal.edges, signal.u, problem.system.input_names, **scale)
    axes.figure.colorbar(mesh, ax=axes, label="input")
    _time_axis(axes, problem, singular)
    if 0 < signal.broken.sum() <= _MOST_MARKERS:
        step, j = np.nonzero(signal.broken)
        mark = {"marker": "X", "linestyle": "", "color": "white", "mec": "black", "mew": 0.5}
        keys = axes.plot(_middles(signal.edges, singular)[step], j, markersize=7, label="violation", **mark)
        style.legend(axes, keys)


def _violation_map(problem: Problem, signal: _Signal, axes: Any) -> None:
    """A map of their own, since so many marks would hide the inputs."""
    floor, top = 0 if problem.u_min is None else problem.u_min, np.inf if problem.U is None else problem.U
    too_high = signal.u >= top * (1 - TIE * np.sign(top))
    faults = np.select([signal.u < floor, too_high], [-1, 1], 2) * signal.broken
    palette = ListedColormap([style.ORANGE, "white", "black", style.SKY])
    heat.draw(axes, signal.edges, faults, problem.system.input_names, cmap=palette, vmin=-1.5, vmax=2.5)
    _time_axis(axes, problem, _singular(problem))
    kinds = (
        ("negative" if problem.u_min is None else "below u_min", style.ORANGE, faults == -1),
        ("breaks U", "black", faults == 1),
        ("breaks rate", style.SKY, faults == 2),
    )
    look = {"linestyle": "", "marker": "s"}
    style.legend(axes, [style.key(name, color=colour, **look) for name, colour, at in kinds if at.any()])


def _mark_broken_states(formula: ClosedForm, times: Floats, axes: Any) -> list[Any]:
    """Where the closed form's states do not start from x0, or pass a limit."""
    problem, x = formula.problem, observed(formula)
    broken, noise = np.zeros(x.shape, bool), TARGET * np.abs(x).max(axis=0)
    if "start" in formula.violations:
        broken[0] = np.abs(x[0] - problem.x0) > noise
    if "state_limit" in formula.violations and problem.x_max is not None:
        broken[1:] = x[1:] > problem.x_max + noise
    if "x_min" in formula.violations and problem.x_min is not None:
        broken[1:] |= x[1:] < problem.x_min - noise
    if not broken.any():
        return []
    step, i = _thinned(np.argwhere(broken), 16).T
    return list(axes.plot(times[step], x[step, i], label="violation", **style.BROKEN))


def _state_lines(runs: list[Answer], axes: Any) -> None:
    problem, keys = runs[0].problem, []
    for result in runs:
        look = style.FORMULA if isinstance(result, ClosedForm) else style.OPTIMUM
        x = observed(result)
        times = _times(result, len(x))
        for i, (state, (colour, marker)) in enumerate(zip(x.T, style.SERIES, strict=False)):
            every = None if len(x) <= _MOST_MARKERS else _spread(times, False, i).tolist()
            axes.plot(times, state, color=colour, marker=marker, markersize=4.5, markevery=every, **look)
        keys.append(style.key(side_name(result), **look))
        if isinstance(result, ClosedForm) and problem.yf is None:
            keys += _mark_broken_states(result, times, axes)
    for goal, (colour, _) in zip(_goals(problem), style.SERIES, strict=False):
        axes.plot(problem.tf or times[-1], goal, color=colour, **style.TARGET)
    keys.append(style.key("target", color="white", **style.TARGET))
    for limits, name, look in ((problem.x_max, "x_max", style.LIMIT), (problem.x_min, "x_min", style.FLOOR)):
        if limits is not None and problem.yf is None:
            for i in np.flatnonzero(np.isfinite(limits)).tolist():
                axes.axhline(limits[i], color=style.SERIES[i][0], **look)
            keys.append(style.key("limit" if problem.x_min is None else name, **look))
    keys += _target_bars(problem, problem.tf or times[-1], axes)
    axes.set_ylabel(target_noun(problem))
    _time_axis(axes, problem)
    style.legend(axes, keys + _series_keys(statement_of(problem).target_names))


def _goals(problem: Problem) -> Floats:
    """The target, with NaN for an entry that is left free."""
    low, high = target_range(problem)
    return np.where(np.isinf(low) & np.isinf(high), np.nan, statement_of(problem).target.value)


def _target_bars(problem: Problem, end: float, axes: Any) -> list[Any]:
    """A bar over the range of each entry. One that is open on a side runs to the edge of the panel."""
    low, high = target_range(problem)
    ranged = np.flatnonzero((low < high) & ~np.isnan(_goals(problem))).tolist()
    if not ranged:
        return []
    axes.update_datalim([(end, side) for i in ranged for side in (low[i], high[i]) if np.isfinite(side)])
    axes.autoscale_view()
    axes.set_ylim(view := axes.get_ylim())
    for i in ranged:
        axes.plot([end, end], np.clip([low[i], high[i]], *view), color=style.SERIES[i][0], **style.RANGE)
    return [style.key("target range", **style.RANGE)]


def _state_heat(result: Answer, axes: Any) -> None:
    """The target stands in a strip on the right, beside the final state."""
    problem, x = result.problem, observed(result)
    times, goal = _times(result, len(x)), np.nan_to_num(_goals(problem))
    half = 0.5 if problem.tf is None else 0.0
    edges = np.r_[times[0] - half, _middles(times, False), times[-1] + half]
    scale = heat.colours([x, goal])
    mesh = heat.draw(axes, edges, x, statement_of(problem).target_names, **scale)
    axes.figure.colorbar(mesh, ax=axes, label=target_noun(problem))
    strip = edges[-1] + (edges[-1] - edges[0]) * np.array([0.015, 0.09])
    heat.draw(axes, strip, goal[None], statement_of(problem).target_names, **scale)
    axes.axvline((edges[-1] + strip[0]) / 2, color="black", linewidth=0.8)
    _time_axis(axes, problem)
    axes.set_xticks([tick for tick in axes.get_xticks() if edges[0] <= tick <= edges[-1]])
    axes.set_xlim(edges[0], strip[1])
    axes.text(1, 1.01, "target", transform=axes.transAxes, ha="right", size="small")
