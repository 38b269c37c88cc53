"""Proposals for a separator that holds between the points of a grid too. The checker judges them."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from posqp.arithmetic.precise import Field, to_fractions
from posqp.continuous import structure
from posqp.continuous.grid import merged, split
from posqp.core.data import Array, Floats
from posqp.formulation.response import Response, continuous_dynamics
from posqp.problem import statement_of

_MAX_SAMPLED_ENTRIES = 2_000_000
_MAX_IMPULSE_NORMALS = 4


def widest(response: Response, edges: Floats) -> Floats | None:
    """A direction along which the target lies ahead, and every input pulls back at each sampled time."""
    return _inward(response, _finer(response, edges), response.U > 0, ahead=True)


def beside_impulses(response: Response) -> Iterator[Floats]:
    """Directions in whole numbers that neither an impulse nor the target has any part of."""
    problem = response.problem
    if problem.x0.any() or problem.system.n > structure.MAX_EXACT_STATES:
        return
    field, B = Field(None, response.deadline), continuous_dynamics(problem).data["B"].fractions()
    impulses = structure.exact_outputs(problem) @ B[:, response.U > 0]
    rows = field.array(np.vstack([impulses.T, statement_of(problem).target.fractions()]))
    for normal in to_fractions(field.null_space(rows))[:_MAX_IMPULSE_NORMALS]:
        whole = normal * math.lcm(*(entry.denominator for entry in normal))
        if np.abs(whole).max() < 2**53:
            yield whole.astype(float)
            yield -whole.astype(float)


def nudged(response: Response, edges: Floats, y: Floats) -> Iterator[Floats]:
    """A grid's separator only grazes the unbounded inputs. These copies lean ever further from them."""
    yield y
    rows = len(response.d)
    lean = _inward(response, _finer(response, edges), np.isinf(response.U), ahead=False)
    if lean is not None:
        lean = np.pad(lean * np.abs(y).max() / np.abs(lean).max(), (0, len(y) - rows))
        for share in (1e-6, 1e-4, 1e-3, 1e-2, 1e-1):
            yield y + share * lean


def _finer(response: Response, edges: Floats) -> Floats:
    return split(merged(edges, response.table.edges), 4)


def _inward(response: Response, edges: Floats, inputs: Array, *, ahead: bool) -> Floats | None:
    """The direction with the widest margin against samples of the kernel, and toward d if `ahead`."""
    from scipy.optimize import linprog

    table, rows = response.table, len(response.d)
    if len(edges) * response.signs.size > _MAX_SAMPLED_ENTRIES:
        return None
    samples = table.at(edges[1:] if table.floor else edges)
    units = np.abs(table.integrals(edges[[0, -1]])[0]).max(axis=1) + np.abs(table.errors[-1]).max(axis=1)
    units = np.where(units > 0, units, 1)
    columns = np.concatenate([samples, table.series.leading()[1][None]])[:, :, inputs].transpose(0, 2, 1)
    columns = columns.reshape(-1, rows) / units
    if ahead:
        columns = np.vstack([columns, -response.d / units])
    sizes = np.abs(columns).max(axis=1)
    if not np.isfinite(sizes).all():
        return None
    response.deadline.spend()
    columns = columns[sizes > 1e-250] / sizes[sizes > 1e-250, None]
    margins, options = np.c_[columns, np.ones(len(columns))], {"time_limit": max(response.deadline.left, 0.0)}
    found = linprog(-np.eye(rows + 1)[-1], margins, np.zeros(len(columns)), bounds=(-1, 1), options=options)
    return np.asarray(found.x[:-1] / units) if found.success and found.x[-1] > 1e-9 else None
