"""Gramians of the free columns, for the solvers."""

from __future__ import annotations

import numpy as np

from posqp.arithmetic.factors import cholesky, inverse_of, whitening
from posqp.core.data import Array, Floats
from posqp.qp.propose.program import Program

_PIECE = 100_000  # entries gathered at a time, so that they stay in the cache


def gram_of(V: Floats, chosen: Array, factors: Floats | None = None) -> Floats:
    """Of the columns with these indices, each times its factor."""
    total, step = np.zeros((V.shape[1],) * 2), max(512, _PIECE // max(1, V.shape[1]))
    for k in range(0, len(chosen), step):
        piece = V[chosen[k : k + step]]
        if factors is not None:
            piece *= factors[k : k + step, None]
        total += piece.T @ piece
    return total


class Gram:
    """Σ vⱼvⱼᵀ over a set of columns, updated where few of them change."""

    def __init__(self, program: Program) -> None:
        if "gramian" not in program.shared:
            program.shared["gramian"] = program.V.T @ program.V
        self.V, self._shared = program.V, program.shared
        self.whole: Floats = program.shared["gramian"]
        self.matrix: Floats = self.whole
        self.chosen = np.ones(len(self.V), bool)
        # Rounding is relative to all that was added or taken away, whose diagonal this is.
        self.handled: Floats = self.whole.diagonal().copy()

    @property
    def whole_cholesky(self) -> Floats | None:
        if "cholesky" not in self._shared:
            self._shared["cholesky"] = cholesky(self.whole)
        lower: Floats | None = self._shared["cholesky"]
        return lower

    @property
    def steady_cholesky(self) -> Floats | None:
        """The whole Gramian's factor, where no pivot is so weak that the rows should first be changed."""
        lower = self.whole_cholesky
        return (
            lower
            if lower is not None and np.all(lower.diagonal() ** 2 > 1e-9 * self.whole.diagonal())
            else None
        )

    def of(self, chosen: Array) -> Floats:
        changed = np.flatnonzero(chosen != self.chosen)
        if not len(changed):
            return self.matrix
        self.chosen = chosen
        if len(changed) < np.count_nonzero(chosen) and self.V.size > 4_000:
            joins = chosen[changed]
            added, removed = gram_of(self.V, changed[joins]), gram_of(self.V, changed[~joins])
            self.matrix = self.matrix + added - removed
            self.handled = self.handled + added.diagonal() + removed.diagonal()
            worn = np.flatnonzero(~(self.handled <= 100 * self.matrix.diagonal()))
            if len(worn) * len(chosen) <= len(self.matrix) * np.count_nonzero(chosen) / 4:
                return self._renewed(worn) if len(worn) else self.matrix
        self.matrix = gram_of(self.V, np.flatnonzero(chosen))
        self.handled = self.matrix.diagonal().copy()
        return self.matrix

    def _renewed(self, rows: Array) -> Floats:
        """With the rows summed afresh that have lost their digits to cancellation."""
        fresh = (self.V[:, rows].T * self.chosen) @ self.V
        self.matrix[rows], self.matrix[:, rows] = fresh, fresh.T
        self.handled[rows] = self.matrix.diagonal()[rows]
        return self.matrix


def rough_whitening(V: Floats, floor: float) -> Floats:
    """`whitening`'s T to eight digits, from the Gramian where that is well conditioned."""
    if V.size > _PIECE:
        W = V.T @ V
        scale = 1 / np.sqrt(np.maximum(W.diagonal(), 1e-280))
        if (lower := cholesky(W * scale * scale[:, None])) is not None:
            inverse = inverse_of(lower)
            if np.sum(inverse**2) < 1e7:
                return (inverse * scale).T
    return whitening(V, floor)[0]
