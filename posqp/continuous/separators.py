"""Directions that no input in continuous time can follow, whatever its bound."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from posqp.continuous.gaps import Pull, asked
from posqp.continuous.grid import merged, split
from posqp.continuous.response import Response, system_of
from posqp.data import Array, Floats
from posqp.tolerances import TIE
from posqp.transfer import Transfer

_MAX_EXACT_STATES = 40  # the fractions of a larger reachable subspace grow too long
_MAX_SAMPLED_ENTRIES = 2_000_000


def outside_range(response: Response, transfer: Transfer) -> Floats | None:
    """A direction that the kernel never has, by its pattern of zeros or in exact arithmetic."""
    for y in np.diag(np.sign(response.d))[np.all(response.signs == 0, axis=1)]:
        if asked(transfer, y) > 0:
            return np.asarray(y)
    if system_of(response.problem).n > _MAX_EXACT_STATES:
        return None
    normals = _normals(response)
    y = normals @ (normals.T @ response.d)
    return y if asked(transfer, y) > 64 * TIE * np.abs(y) @ response.scale else None


def _normals(response: Response) -> Floats:
    """The normals of the least subspace that holds B and that A maps into itself, order by order."""
    from flint import fmpq, fmpq_mat

    def exact(entries: Array) -> fmpq_mat:
        return fmpq_mat(*entries.shape, [fmpq(x.numerator, x.denominator) for x in entries.flat])

    system = system_of(response.problem)
    orders, n = system._exact_orders, system.n
    A, B = (system._data[key].fractions().T for key in "AB")
    groups = [orders == order for order in set(orders)]
    moves = [exact(A * group) for group in groups]
    span, known = exact(np.vstack([B * group for group in groups])), -1
    while (reduced := span.rref())[1] > known:
        known = reduced[1]
        basis = fmpq_mat(known, n, reduced[0].entries()[: known * n])
        entries = [entry for part in (basis, *(basis * move for move in moves)) for entry in part.entries()]
        span = fmpq_mat(len(entries) // n, n, entries)
    if response.problem.yf is not None:
        basis = basis * exact(system._data["C"].fractions().T)
    echelon, rank = basis.rref()
    rows = np.array([float(x) for x in echelon.entries()]).reshape(known, len(response.d))[:rank]
    normals, pivots = np.eye(len(response.d)), (rows != 0).argmax(axis=1)
    normals[pivots] -= rows
    return np.delete(normals, pivots, axis=1)


def against_signs(response: Response, transfer: Transfer) -> Floats | None:
    """A row that inputs can move only one way, and whose target lies the other way or at 0.

    A target of 0 switches off every input that moves the row, which may leave another row out of reach.
    The separator then lies on the edge: yᵀd = 0.
    """
    d, on = response.d, response.U > 0
    edge = np.zeros(len(d))
    resting = (d == 0) & (response.scale == 0)
    for _ in d:
        signs = response.signs[:, on]
        up, down = np.all(signs >= 0, axis=1), np.all(signs <= 0, axis=1)
        for y in np.diag(np.sign(d))[(up & (d < 0)) | (down & (d > 0))]:
            if asked(transfer, y) > 0:
                return edge if edge.any() else np.asarray(y)
        closing = resting & (up ^ down)
        if not closing.any():
            break
        edge = edge if edge.any() else np.where(closing, np.where(up, -1.0, 1.0), 0.0)
        on = on & np.all(response.signs[closing] == 0, axis=0)
    return None


def outside_cone(response: Response, edges: Floats) -> Floats | None:
    """A direction along which the target lies ahead and every input pulls back at all times."""
    fine, inputs = _finer(response, edges), response.U > 0
    y = _inward(response, fine, inputs, ahead=True)
    if y is None:
        return None
    transfer = response.held(fine)
    return (
        y if asked(transfer, y) > 0 and Pull.of(response, fine, transfer, y).never_positive(inputs) else None
    )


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
    columns = np.vstack([columns.reshape(-1, rows), *([-response.d] * ahead)]) / units
    sizes = np.abs(columns).max(axis=1)
    columns = columns[sizes > 1e-250] / sizes[sizes > 1e-250, None]
    found = linprog(
        -np.eye(rows + 1)[-1], np.c_[columns, np.ones(len(columns))], np.zeros(len(columns)), bounds=(-1, 1)
    )
    return np.asarray(found.x[:-1] / units) if found.success and found.x[-1] > 1e-9 else None
