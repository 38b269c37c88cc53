"""An interior-point method for what Newton's method on the dual leaves: a full Q, state limits, and reach.

General solvers factor a matrix as large as the inputs are many. This one factors a matrix of the rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from posqp.arithmetic.doubles import Ball
from posqp.arithmetic.factors import damped_cholesky, solve_factored
from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline, afford
from posqp.qp.outcome import Run
from posqp.qp.propose.gram import gram_of, rough_whitening
from posqp.qp.propose.program import Point, Program

_MAX_ITERATIONS = 120


def conditioned(program: Program, floor: float) -> tuple[Program, Floats]:
    """The equalities made orthonormal and the other rows of length 1, with the matrix that does it."""
    count = program.equalities
    white = rough_whitening(program.V[:, :count], floor)
    norms = np.linalg.norm(program.V[:, count:], axis=0)
    scale = 1 / np.where(norms > 0, norms, np.maximum(np.abs(program.d[count:]), 1e-300))
    T = np.zeros((len(program.d), white.shape[1] + len(norms)))
    T[:count, : white.shape[1]], T[count:, white.shape[1] :] = white, np.diag(scale)
    V, d = np.hstack([program.V[:, :count] @ white, program.V[:, count:] * scale]), program.d @ T
    return Program(Ball.around(V), d, 0 * d, program.upper, white.shape[1], program.coupling), T


def normalised(program: Program, floor: float) -> tuple[Program, Floats, float]:
    """Conditioned, and with the variables divided by the size that makes the right side's length 1."""
    white, T = conditioned(program, floor)
    size = white.demand
    return replace(white, d=white.d / size, upper=white.upper / size), T, size


def minimise(program: Program, run: Run, deadline: Deadline, floor: float) -> Point:
    """The least energy, to about ten digits."""
    unit, T, size = normalised(program, floor)
    v, multiplier, run.status = np.zeros(len(unit.V)), 0 * unit.d, "stalled"
    for v, multiplier, gap, miss in _path(unit, None, run, deadline):  # noqa: B007
        if gap < 1e-13 * (v @ v) and miss < 1e-9:
            run.status = "converged"
            break
    return Point(v * size, T @ multiplier * size, run.status == "converged")


def reaches(program: Program, run: Run, deadline: Deadline, floor: float) -> Iterator[tuple[float, Point]]:
    """Ever better answers to: what is the largest share, up to 2, of the right side that can be reached?

    Each is the share, variables that reach it, and a direction in which no more can be reached.
    """
    finite = np.isfinite(program.upper)
    afford(deadline, 10 * program.V.size * program.equalities)
    white, first = conditioned(program, floor)
    norms = np.linalg.norm(white.V, axis=1)
    spans = np.where(finite, program.upper, white.demand / np.where(norms > 0, norms, np.inf))
    V = np.vstack([white.V * spans[:, None], -white.d])
    upper = np.r_[np.where(spans == 0, 0, np.where(finite, 1, np.inf)), 2.0]
    unit, second = conditioned(
        Program(Ball.around(V), 0 * white.d, 0 * white.d, upper, white.equalities), floor
    )
    cost = np.r_[np.zeros(len(spans)), -1.0]
    for v, y, gap, miss in _path(unit, cost, run, deadline):
        if gap < 1e-4 and miss < 1e-7:
            yield v[-1], Point(v[:-1] * spans, first @ (second @ y), gap < 1e-8 * v[-1])


def _path(
    program: Program, cost: Floats | None, run: Run, deadline: Deadline
) -> Iterator[tuple[Floats, Floats, float, float]]:
    """Mehrotra's iterates for ½vᵀHv, or for a linear cost: variables, multipliers, gap and residual."""
    count, rows, equalities = len(program.V), len(program.d), program.equalities
    # Each inequality gets a slack variable. Variables that are closed keep a dummy value, with no effect.
    is_open = program.upper > 0
    V = program.V * is_open[:, None]
    upper = np.r_[np.where(is_open, program.upper, 1.0), np.full(rows - equalities, np.inf)]
    capped = np.isfinite(upper)
    x = np.minimum(upper / 2, 1.0)
    room, y = np.where(capped, upper - x, 1.0), np.zeros(rows)
    weights = np.ones(len(x)) if cost is None else _barrier_weights(V, rows - equalities)
    below, above = weights / x, weights * capped / room
    shares, boldness = weights / (weights @ (1 + capped)), 0.9 if cost is None else 0.98
    for run.iterations in range(1, _MAX_ITERATIONS + 1):
        afford(deadline, (V.size + rows * rows) * rows)
        v, slack = x[:count] * is_open, np.r_[np.zeros(equalities), x[count:]]
        gradient = np.r_[(program.weigh(v) if cost is None else cost) * is_open - V @ y, -y[equalities:]]
        residual, gap = program.d - v @ V - slack, float(x @ below + room @ above)
        if not np.isfinite(gap) or not 1e-22 < gap < 1e30:
            return
        yield v, y, gap, float(np.abs(residual).max(initial=0))
        stiffness = below / x + above / room
        soften = _Softener(program if cost is None else None, stiffness[:count], is_open)
        normal = soften.gram(V) + np.diag(np.r_[np.zeros(equalities), 1 / stiffness[count:]])
        lower = damped_cholesky(normal, 1e-15 * normal.diagonal() + 1e-40) if rows else normal
        aim_below, aim_above = np.zeros(len(x)), np.zeros(len(x))
        for corrected in (False, True):
            force = aim_below / x - aim_above / room - gradient
            dx = np.r_[soften(force[:count]), force[count:] / stiffness[count:]]
            dy = np.zeros(rows)
            for _ in range(2 if rows else 0):
                extra = solve_factored(
                    lower, residual - dx[:count] @ V - np.r_[np.zeros(equalities), dx[count:]]
                )
                dx, dy = dx + np.r_[soften(V @ extra), extra[equalities:] / stiffness[count:]], dy + extra
            d_room = -dx * capped
            d_below = (aim_below - below * dx) / x - below
            d_above = (aim_above - above * d_room) / room - above
            ahead = longest_step(boldness, (x, dx), (room, d_room))
            behind = longest_step(boldness, (below, d_below), (above[capped], d_above[capped]))
            if cost is None:  # H ties the two sides together
                ahead = behind = min(ahead, behind)
            if not corrected:
                after = (x + ahead * dx) @ (below + behind * d_below)
                after += (room + ahead * d_room) @ (above + behind * d_above)
                centre = max(after / gap, 0.1) ** 2 * gap * shares
                trust = min(ahead, behind)
                aim_below = centre - trust * dx * d_below
                aim_above = (centre - trust * d_room * d_above) * capped
        x, room, y = x + ahead * dx, room + ahead * d_room, y + behind * dy
        below, above = below + behind * d_below, above + behind * d_above


def _barrier_weights(V: Floats, slacks: int) -> Floats:
    """Small for short columns. Otherwise thousands of long-past inputs would cut every step short."""
    lengths = np.r_[np.sqrt(np.einsum("jr,jr->j", V, V)), np.ones(slacks)]
    weights = np.maximum(lengths, 1e-6) ** 0.7
    return np.asarray(weights / weights.sum())


def longest_step(boldness: float, *moves: tuple[Floats, Floats]) -> float:
    """The share of the moves to take, stopping short of zero so that the path stays central."""
    steepest = max(float(np.max(-move / positive, initial=0)) for positive, move in moves)
    return 1 / max(1.0, steepest / boldness)


class _Softener:
    """Applies the inverse of H + diag(stiffness) to a vector. Without a program, H is zero."""

    def __init__(self, program: Program | None, stiffness: Floats, is_open: Array) -> None:
        self.diagonal, self.blocks = stiffness + (program is not None), None
        if program is not None and program.coupling is not None:
            self.blocks = masked_inverse(program.coupling, is_open, stiffness)

    def __call__(self, vector: Floats) -> Floats:
        if self.blocks is None:
            return vector / self.diagonal
        return by_blocks(self.blocks, vector[:, None])[:, 0]

    def gram(self, V: Floats) -> Floats:
        if self.blocks is None:
            return gram_of(V, np.arange(len(V)), 1 / np.sqrt(self.diagonal))
        return V.T @ by_blocks(self.blocks, V)


def masked_inverse(coupling: Floats, free: Array, extra: Floats | None = None) -> Floats:
    """For each step, the inverse of H plus a diagonal, less the coupling of variables that are not free."""
    m = len(coupling)
    mask = free.reshape(-1, m)
    blocks = coupling * (mask[:, :, None] & mask[:, None, :])
    blocks[:, range(m), range(m)] = 1 if extra is None else 1 + extra.reshape(-1, m)
    return np.linalg.inv(blocks).astype(float)


def by_blocks(blocks: Floats, columns: Floats) -> Floats:
    return (blocks @ columns.reshape(*blocks.shape[:2], columns.shape[1])).reshape(columns.shape)
