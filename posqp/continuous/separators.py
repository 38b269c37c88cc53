"""Proposals for a separator that holds between the points of a grid too. The checker judges them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from posqp.arithmetic.precise import Field, to_fractions
from posqp.continuous import structure
from posqp.continuous.check import readings
from posqp.continuous.dual import Dual
from posqp.continuous.grid import first_grid, merged, refined, split
from posqp.continuous.peaks import state_limits
from posqp.continuous.switching import Switching
from posqp.core.data import Array, Floats
from posqp.core.limits import MAX_EXACT_STATES
from posqp.formulation.further import with_further_keys
from posqp.formulation.response import Response, continuous_dynamics, target_margins, transfer_on
from posqp.problem import statement_of
from posqp.qp.propose import cone
from posqp.qp.propose.least_squares import LeastSquares

_MAX_SAMPLED_ENTRIES = 8_000_000
_MAX_IMPULSE_NORMALS = 4
_ROUNDS, _MAX_ENTRIES = 6, 1_000_000  # of the grids for the nearest end
_RIDGE, _TRACE = 1e-11, 1e-13
_LEANS = (1e-6, 1e-4, 1e-3, 1e-2, 1e-1)


def widest(response: Response, edges: Floats, hint: Floats | None) -> Floats | None:
    """A direction along which the target lies ahead, and every input pulls back at each sampled time.

    A row with margins is pressed on the side that `hint` presses on.
    """
    hint = response.d if hint is None else hint
    floor = np.where(np.isinf(response.u_min), 0, response.u_min)
    left = response.sides(hint) - response.table.integrals(edges[[0, -1]])[0] @ floor
    return _inward(response, edges, response.on, hint, left)


def deepest(response: Response) -> Dual | None:
    """For bounded inputs: from the end that comes nearest toward the target. None where a grid gets there."""
    limits, edges = state_limits(response.problem), first_grid(response)
    edges = split(edges, 3 if limits else 1)
    for _ in range(_ROUNDS):
        if (
            len(edges) * response.problem.system.m * (len(response.d) + len(edges) * len(limits))
            > _MAX_ENTRIES
        ):
            break
        transfer = with_further_keys(response.problem, transfer_on(response, edges))
        rows = LeastSquares(transfer, response.deadline).closest(_RIDGE)[1]
        if not 0 < (size := np.abs(rows).max()) < np.inf:
            break
        dual = Dual.of_rows(transfer, edges[::-1], np.where(np.abs(rows) > _TRACE * size, rows / size, 0))
        loss = losses(response, edges, dual)
        if not loss.margin > 0:
            break
        if loss.gaps.sum() < loss.margin / 2:
            return loss.reading
        edges = refined(response, edges, loss.gaps, max(loss.margin / 4, loss.gaps.sum() / 50))
    return None


@dataclass(frozen=True, eq=False)
class Losses:
    """What a grid's separator loses against free inputs, for each interval."""

    reading: Dual
    margin: float  # by which held inputs fall short
    size: float  # of their reach
    gaps: Floats
    escapes: Array  # where z may ask for a bound that an input lacks


def losses(response: Response, edges: Floats, dual: Dual) -> Losses:
    """For the better of its readings. Spreading also costs margin, mostly where the density jumps."""
    *others, points = (_losses(response, edges, reading) for reading in readings(response, edges, dual))
    for other in others:
        spread, jumps = other.reading, np.zeros((len(edges), response.problem.system.n))
        own = spread.widths > 0
        for times, sign in ((spread.times, 1), (spread.ends, -1)):
            places = np.searchsorted(edges, times[own]) - 1, spread.states[own]
            np.add.at(jumps, places, sign * spread.weights[own] / spread.widths[own])
        shares = np.abs(jumps[:-1]).sum(axis=1) * np.diff(edges) ** 2
        gaps = other.gaps + max(points.margin - other.margin, 0) * shares / (shares.sum() or 1)
        if (other.escapes.sum(), gaps.sum()) < (points.escapes.sum(), points.gaps.sum()):
            return replace(other, margin=points.margin, gaps=gaps)
    return points


def _losses(response: Response, edges: Floats, dual: Dual) -> Losses:
    fine, bounds = dual.with_marks(edges), (response.u_min, response.U)
    z, firsts = Switching(response, fine, dual), np.searchsorted(fine, edges[:-1])
    reach = z.reach(*bounds)
    return Losses(
        dual,
        float(dual.level(response)[0] - reach.held.sum()),
        float(np.abs(reach.held).sum()),
        np.add.reduceat(reach.gaps, firsts),
        np.logical_or.reduceat(z.escapes(*bounds), firsts),
    )


def beside_impulses(response: Response) -> Iterator[Floats]:
    """Directions across the target: down on its zeros, and in whole numbers those that no impulse moves."""
    problem = response.problem
    if problem.x0.any():
        return
    if (zeros := statement_of(problem).target.value == 0).any():
        yield np.where(zeros, -1.0, 0.0)
    if problem.system.n > MAX_EXACT_STATES:
        return
    field, B = Field(None, response.deadline), continuous_dynamics(problem).data["B"].fractions()
    impulses = structure.exact_outputs(problem) @ B[:, response.on]
    rows = field.array(np.vstack([impulses.T, statement_of(problem).target.fractions()]))
    for normal in to_fractions(field.null_space(rows))[:_MAX_IMPULSE_NORMALS]:
        whole = normal * math.lcm(*(entry.denominator for entry in normal))
        if np.abs(whole).max() < 2**53:
            yield whole.astype(float)
            yield -whole.astype(float)


def nudged(response: Response, edges: Floats, y: Floats, upper: Floats) -> Iterator[Floats]:
    """A grid's separator only grazes the inputs that lack a bound. These copies lean ever further from them.

    `y` has the target's rows first, and the budgets' rows last.
    """
    yield y
    problem, rows, rising = response.problem, len(response.d), np.isinf(upper)
    if not (rising.any() or np.isinf(response.u_min).any()):
        return
    lean = np.zeros(len(y))
    if problem.budget is not None:
        limited = np.flatnonzero(np.isfinite(problem.budget))
        lean[-len(limited) :] = y[-len(limited) :] * rising[limited]
        rising[limited] &= lean[-len(limited) :] == 0
    if (inward := _inward(response, edges, rising, y[:rows], None)) is not None:
        lean[:rows] = inward * np.abs(y[:rows]).max() / np.abs(inward).max()
    for share in _LEANS if lean.any() else ():
        yield y + share * lean


def _inward(
    response: Response, edges: Floats, rising: Array, hint: Floats, ahead: Floats | None
) -> Floats | None:
    """The widest margin against samples of the kernel, and toward `ahead`. `rising` inputs lack their U."""
    table, falling, (below, above) = (
        response.table,
        np.isinf(response.u_min),
        target_margins(response.problem),
    )
    edges = split(merged(edges, table.edges), 4)
    if len(edges) * response.signs.size > _MAX_SAMPLED_ENTRIES or not (rising.any() or falling.any()):
        return None
    samples = np.concatenate([table.at(edges[1:] if table.floor else edges), table.series.leading()[1][None]])
    columns = np.concatenate([samples[..., rising], -samples[..., falling]], 2).transpose(0, 2, 1)
    units = np.abs(table.integrals(edges[[0, -1]])[0]).max(axis=1) + np.abs(table.errors[-1]).max(axis=1)
    units = np.where(units > 0, units, 1)
    # Without `ahead`, the direction is added to the hint, whose own signs it is too small to change.
    sides = np.where(np.isinf(below) & np.isinf(above), 0, np.sign(hint))
    sides[(np.isinf(below) & (sides > 0)) | (np.isinf(above) & (sides < 0))] = 0
    loose = below + above > 0
    rows, columns = ~loose | (sides != 0), columns.reshape(-1, len(units)) / units
    if ahead is not None:
        columns = np.vstack([columns, np.diag(-sides)[loose], -ahead / units])
    columns = columns[:, rows]
    sizes = np.abs(columns).max(axis=1, initial=0)
    if not (np.isfinite(sizes).all() and np.any(sizes > 1e-250)):
        return None
    if (
        found := cone.inward(columns[sizes > 1e-250] / sizes[sizes > 1e-250, None], response.deadline)
    ) is None:
        return None
    y = np.zeros(len(units))
    y[rows] = found / units[rows]
    return np.asarray(y / np.abs(y).max())
