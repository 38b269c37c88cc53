"""Directions in which the target may lie beyond reach."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from posqp.arithmetic.factors import solve_factored, whitening
from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline, afford
from posqp.core.tolerances import ROUNDOFF, VISIBLE
from posqp.formulation.transfer import Transfer
from posqp.qp.outcome import Log
from posqp.qp.propose import interior
from posqp.qp.propose.gram import Gram
from posqp.qp.propose.program import Point, Program

_FEW_ROWS = 16  # beyond which balls find a normal sooner than fractions

_LARGE_PROGRAM = 1e8  # multiplications in one iteration
_NEAR_STEPS, _MOST_CUTTINGS, _SLIGHT_LOSS = 6, 4, 5e-7
_FAR = 1e150  # stands for no bound, so that a zero entry times it is zero


def off_range(transfer: Transfer, deadline: Deadline) -> Floats | None:
    """An empty row that asks for something, or else the part of the target that too few inputs leave out."""
    V, d = transfer.columns.mid, transfer.rhs.mid
    suspects = np.flatnonzero(~V[: 2 * transfer.bound.shape[1]].any(axis=0))  # early inputs reach furthest
    for row in suspects[~V[:, suspects].any(axis=0)]:
        if abs(d[row]) > transfer.rhs.error()[row] + transfer.tie[row]:
            return np.asarray(np.sign(d) * (np.arange(len(d)) == row))
    if len(V) >= len(d) or not (np.isfinite(V).all() and np.isfinite(d).all()):
        return None
    afford(deadline, 4 * V.size * len(V))
    units = transfer.columns.size.max(axis=0)
    units[units == 0] = 1
    basis, y = np.linalg.qr((V / units).T)[0], d / units
    for _ in range(2):
        y = y - basis @ (y @ basis)
    return y / units if np.abs(y).max() > VISIBLE * np.abs(d / units).max() else None


def least_squares(
    program: Program, tie: Floats, deadline: Deadline, floor: float
) -> tuple[Floats, list[Floats]]:
    """The shortest variables of any sign that come nearest, and directions that no variable seems to move."""
    V, d, gram = program.V, program.d, Gram(program)
    if (lower := gram.steady_cholesky) is not None:
        return V @ solve_factored(lower, d), []
    empty = ~program.columns.present(exact=False)
    unmoved = np.flatnonzero(empty & (np.abs(d) > program.d_error + tie[: len(d)]))
    directions = [np.sign(d) * (np.arange(len(d)) == row) for row in unmoved[:1]]
    v = np.zeros(len(V))
    if not empty.all():
        afford(deadline, 10 * V.size * len(d))
        live = V[:, ~empty]
        T, weak = whitening(live, floor)
        for _ in range(2):
            v += live @ (T @ ((d[~empty] - v @ live) @ T))
        if weak.size:
            directions.append(np.zeros(len(d)))
            directions[-1][~empty] = weak @ (d[~empty] @ weak)
    return v, directions


def single_row(program: Program) -> Floats | None:
    """A direction in one dense row that the bounds alone keep from its sides."""
    rising, falling, dense = np.maximum(program.V, 0), np.maximum(-program.V, 0), program.dense
    lower, upper = program.lower.clip(min=-_FAR), program.upper.clip(max=_FAR)
    short = (program.d - program.below)[:dense] - (upper @ rising - lower @ falling)
    over = (lower @ rising - upper @ falling) - (program.d + program.above)[:dense]
    misses = np.nan_to_num(np.maximum(short, over) / np.abs(program.d[:dense]).clip(min=1 / _FAR))
    if not misses.max(initial=0) > 0:
        return None
    row = int(misses.argmax())
    return np.where(np.arange(dense) == row, 1.0 if short[row] > 0 else -1.0, 0.0)


def edges(
    program: Program, log: Log, deadline: Deadline, floor: float, to_the_end: bool
) -> Iterator[tuple[float, Point]]:
    """Shares of the right side that can be reached, each with variables for all of it and a direction beyond.

    Only those worth a check are given: one that seems to leave the cone, and the last. `to_the_end` gives
    all, and goes on past the usual accuracy.
    """
    share, edge, earlier = 0.0, None, []
    is_cone = len(program.d) == program.equalities and not program.lower.any()
    with log.stage("reach") as run:
        for share, edge in interior.reaches(program, run, deadline, floor):
            earlier.append((share, edge))
            if edge.converged:
                run.status = "converged"
            if to_the_end:
                yield share, edge
                yield share, _purified(program, edge, share)
            elif edge.converged:
                break
            elif share < 1e-4 and is_cone and _leaves_cone(program, edge):
                run.status = "separated"
                yield share, edge
    if to_the_end or edge is None:
        return
    if share > 1e-9 or not is_cone or _leaves_cone(program, edge):
        yield share, edge
    if not is_cone:
        # Toward the path's end, rounding takes the margin that an input without a bound needs.
        yield from earlier[-2::-2]
    if share < 1 and is_cone:
        # With every column of one length, the path heads for a direction that all of them fall short of.
        white, _ = interior.conditioned(program, floor)
        norms = np.linalg.norm(white.V, axis=1)
        spans = np.where((norms > 0) & (program.upper > 0), white.demand / norms, 0)
        with log.stage("reach") as run:
            for _, inward in interior.reaches(replace(program, upper=spans), run, deadline, floor):
                if _leaves_cone(program, inward):
                    run.status = "separated"
                    yield 0.0, inward
        yield share, edge


def edge_near(
    program: Program, y: Floats, m: int, log: Log, deadline: Deadline, floor: float
) -> Point | None:
    """The last of `edges`, for m bounded inputs over many steps and a direction y that separates already.

    Each input moves as one between the changes of sign of its z, and step by step only around them.
    """
    V, upper, steps = program.V, program.upper, len(program.V) // m
    if V.size * len(y) < _LARGE_PROGRAM or steps < 4 * _NEAR_STEPS or program.lower.any():
        return None
    if not (np.isfinite(upper).all() and (gains := upper * (V @ y)).clip(0).sum() < y @ program.d):
        return None
    from scipy.sparse import csr_array

    starts = np.zeros((m, steps), bool)
    for cutting in range(_MOST_CUTTINGS):
        switches = np.diff(gains.reshape(steps, m).T > 0, prepend=True)
        reach = 2 if cutting else _NEAR_STEPS
        for shift in range(-reach, reach + 1):
            starts |= np.roll(switches, shift, axis=1)
        starts[:, 0] = True
        owners = starts.cumsum().reshape(m, steps).T.ravel() - 1
        columns = csr_array((upper, (owners, np.arange(len(V))))) @ V
        with log.stage("reach") as run:
            path = interior.reaches(
                Program.plain(columns, program.d, np.ones(len(columns))), run, deadline, floor
            )
            if (edge := next((end for _, end in path if end.converged), None)) is None:
                return None
            run.status, gains = "converged", upper * (V @ edge.multiplier)
        if np.bincount(owners, gains).clip(0).sum() >= (1 - _SLIGHT_LOSS) * gains.clip(0).sum():
            return replace(edge, v=upper * edge.v[owners])
    return None


def _leaves_cone(program: Program, edge: Point) -> bool:
    y, columns = edge.multiplier, program.columns
    z, doubt = program.V @ y, (columns.error() + (len(y) + 2) * ROUNDOFF * columns.size) @ np.abs(y)
    return bool(edge.multiplier @ program.d > 0 and np.all((z <= doubt) | (program.upper == 0)))


def _purified(program: Program, edge: Point, share: float) -> Point:
    """With a direction that moves no variable which is clear of its bounds, as the exact one does not."""
    v, y = edge.v - program.origin, edge.multiplier
    if program.differences or not (edge.converged and abs(share - 1) < 1e-6):
        return edge
    sizes = np.abs(y) * np.linalg.norm(program.V, axis=0)
    y = np.where(sizes > 1e-6 * sizes.max(), y, 0.0)
    above_floor = edge.v - program.lower > 1e-4 * np.abs(v).max()
    free = program.V[above_floor & (program.upper - edge.v >= 1e-4 * np.abs(program.upper))][:, y != 0]
    if free.size:
        y[y != 0] -= np.linalg.lstsq(free, free @ y[y != 0], rcond=1e-9)[0]
    return replace(edge, multiplier=y)


def exact_normal(transfer: Transfer, deadline: Deadline) -> Array | None:
    """A direction in few rows that no input moves and the target has, as a symmetry gives.

    Elimination modulo a prime finds the rows, so that only a small system is solved in fractions.
    """
    from posqp.arithmetic.precise import Field, to_fractions
    from posqp.arithmetic.residues import Residues

    assert transfer.precise is not None
    residues, fractions = Residues(None, deadline), Field(None, deadline)
    try:
        columns, rhs = transfer.precise(residues)
    except (ValueError, ZeroDivisionError):
        return None
    reduced, pivots = residues.echelon(columns)
    missed = [i for i in range(len(rhs)) if i not in pivots and rhs[i] != sum(rhs[pivots] * reduced[:, i])]
    if not missed:
        return None
    row = min(missed, key=lambda i: np.count_nonzero(reduced[:, i]))
    others = [pivots[k] for k in np.flatnonzero(reduced[:, row])]
    if len(others) > _FEW_ROWS:
        return None
    # The last inputs have the shortest numbers.
    late = len(columns) - 1 - np.array(residues.echelon(columns[::-1, others].T)[1], int)
    exact, wanted = transfer.precise(fractions)
    y = fractions.zeros(rhs.shape)
    y[row], y[others] = (
        fractions.number(1),
        -fractions.solve(exact[late][:, others], exact[late][:, [row]])[:, 0],
    )
    return to_fractions(y / (max(abs(y)) if y @ wanted > 0 else -max(abs(y))))
