"""The linear equations of one interior-point or active-set step.

    (H + diag(stiffness))·Δv − rowsᵀ·Δy = force,    rows·Δv + give·Δy = miss.

The differences are eliminated into a banded matrix, so only the dense rows form a Schur complement.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from posqp.arithmetic.factors import damped_cholesky, solve_factored
from posqp.core.data import Array, Floats
from posqp.qp.propose.gram import gram_of
from posqp.qp.propose.program import Program

_LEAST_GIVE = 1e-11  # of a difference of length 1. With less, the banded matrix would lose H to rounding


class StepEquations:
    """Only the `free` variables move. A row whose give is inf is left out. Without `curved`, H is zero."""

    def __init__(
        self,
        program: Program,
        free: Array,
        stiffness: Floats,
        give: Floats,
        *,
        curved: bool = True,
        ridge: Floats | None = None,
    ) -> None:
        self.program, self.free, dense = program, free, program.dense
        self.held = np.flatnonzero(np.isfinite(give[:dense]))
        self.V, self.give = program.V if len(self.held) == dense else program.V[:, self.held], give[self.held]
        self.diagonal, self.blocks = stiffness + curved, None
        coupling = program.coupling if curved else None
        if program.differences:
            self.springs = 1 / (give[dense:] + _LEAST_GIVE * program.differences.lengths**2 + 1e-300)
            self.band = _Band(program, free, self.diagonal, self.springs, coupling)
        elif coupling is not None:
            self.blocks = masked_inverse(coupling, free, stiffness)
        if program.differences or coupling is not None:
            schur = self.V.T @ self._soften(self.V)
        else:
            moving = np.flatnonzero(free)
            schur = gram_of(self.V, moving, 1 / np.sqrt(self.diagonal[moving]))
        schur.flat[:: len(schur) + 1] += self.give
        damping = 1e-15 * schur.diagonal() + 1e-40 if ridge is None else ridge[self.held]
        self.lower = damped_cholesky(schur, damping) if len(schur) else schur

    def solve(self, force: Floats, miss: Floats, refinements: int = 2) -> tuple[Floats, Floats]:
        differences, dense = self.program.differences, self.program.dense
        if differences:
            force = force + differences.gains(self.springs * miss[dense:], len(force))
        dv, dy, held = self._soften(force[:, None])[:, 0], np.zeros(len(miss)), np.zeros(len(self.held))
        for _ in range(refinements if len(held) else 0):
            step = solve_factored(self.lower, miss[self.held] - dv @ self.V - self.give * held)
            dv, held = dv + self._soften((self.V @ step)[:, None])[:, 0], held + step
        dy[self.held] = held
        if differences:
            dy[dense:] = self.springs * (miss[dense:] - differences.values(dv))
        return dv, dy

    def _soften(self, columns: Floats) -> Floats:
        columns = columns * self.free[:, None]
        if self.program.differences:
            return self.band.solve(columns)
        return columns / self.diagonal[:, None] if self.blocks is None else by_blocks(self.blocks, columns)


class _Band:
    """The factor of a diagonal, the coupling and a spring on each difference.

    Input by input that is tridiagonal. With a coupling it goes step by step, with the inputs as its width.
    """

    def __init__(
        self, program: Program, free: Array, diagonal: Floats, springs: Floats, coupling: Floats | None
    ) -> None:
        (earlier, later), weights = program.differences.pairs, program.differences.weights
        count, m = len(free), int(later[0] - earlier[0])
        main, links = diagonal.copy(), np.zeros(count)
        main[earlier] += springs * weights[0] ** 2
        main[later] += springs * weights[1] ** 2
        main *= 1 + 1e-15
        links[earlier] = -springs * weights[0] * weights[1] * (free[earlier] & free[later])
        self.order: Array | None = None
        if coupling is None:
            # Variables beyond the last whole step, such as the share of the linear program, stay last.
            whole = count - count % m
            self.order = np.r_[np.arange(whole).reshape(-1, m).T.ravel(), whole:count]
            *self.factor, failed = lapack.dpttrf(main[self.order], links[self.order][:-1])
        else:
            band = np.zeros((m + 1, count))
            band[0], band[m] = main, links
            for apart in range(1, m):
                entries = np.tile(np.pad(coupling.diagonal(apart), (0, apart)), count // m)
                band[apart, :-apart] = entries[:-apart] * (free[:-apart] & free[apart:])
            *self.factor, failed = lapack.dpbtrf(band, lower=1)
        if failed:
            raise np.linalg.LinAlgError("the banded matrix is not positive definite")

    def solve(self, columns: Floats) -> Floats:
        if not columns.size:
            return columns
        if self.order is None:
            return np.asarray(lapack.dpbtrs(*self.factor, columns, lower=1)[0])
        solved = np.empty(columns.shape)
        solved[self.order] = lapack.dpttrs(*self.factor, columns[self.order])[0]
        return solved


def masked_inverse(coupling: Floats, free: Array, extra: Floats) -> Floats:
    """For each step, the inverse of H plus a diagonal, less the coupling of variables that are not free."""
    m = len(coupling)
    mask = free.reshape(-1, m)
    blocks = coupling * (mask[:, :, None] & mask[:, None, :])
    blocks[:, range(m), range(m)] = 1 + extra.reshape(-1, m)
    return np.linalg.inv(blocks).astype(float)


def by_blocks(blocks: Floats, columns: Floats) -> Floats:
    return (blocks @ columns.reshape(*blocks.shape[:2], columns.shape[1])).reshape(columns.shape)
