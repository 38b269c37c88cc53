"""Gramians of the free columns, and factors of them whose quality is proved."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from posqp.arithmetic.doubles import Ball
from posqp.arithmetic.factors import cholesky, inverse_of, whitening
from posqp.data import Array, Floats
from posqp.qp.program import Program
from posqp.tolerances import ROUNDOFF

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


@dataclass(frozen=True, eq=False)
class Factor:
    """The true Gramian W is invertible, and (1 − defect) W⁻¹ ≤ TᵀT ≤ (1 + defect) W⁻¹ as quadratic forms."""

    T: Floats
    defect: float

    @cached_property
    def size(self) -> Floats:
        return np.abs(self.T)

    def solve(self, right: Floats) -> Floats:
        return self.T.T @ (self.T @ right)

    def effort(self, residual: Floats, error: Floats) -> float:
        """A bound on the length of the shortest move of the variables that removes the true residual."""
        doubt = self.size @ (error + len(residual) * ROUNDOFF * np.abs(residual))
        return float(np.linalg.norm(self.T @ residual) + np.linalg.norm(doubt)) / math.sqrt(1 - self.defect)


def certified_factor(columns: Ball, gram: Gram, chosen: Array, within: float = 0.25) -> Factor | None:
    """A proof that the chosen columns span all rows, whatever their rounding. None if doubles cannot tell."""
    if not columns.shape[1]:
        return Factor(np.zeros((0, 0)), 0.0)
    if not _may_span(gram, chosen):
        return None
    # Forming W squares the condition number. Orthonormal columns, checked afterwards, do not.
    return cholesky_factor(columns, gram, chosen, within) or _whitened_factor(columns, chosen)


def cholesky_factor(columns: Ball, gram: Gram, chosen: Array, within: float = 0.25) -> Factor | None:
    """The quick way to a certified factor, for a well-conditioned Gramian."""
    if not _may_span(gram, chosen):
        return None
    W = gram.of(chosen)
    scale = 1 / np.sqrt(W.diagonal())
    if (lower := cholesky(W * scale * scale[:, None])) is None:
        return None
    inverse = inverse_of(lower)
    change = (_rounding(columns) + 2.1 * columns.relative.max()) * float(gram.handled @ scale**2)
    if columns.radius is not None:
        noise = float(np.linalg.norm(columns.radius[chosen] * scale))
        change += noise * (2 * math.sqrt(len(W)) + noise)
    defect = change * float(np.sum(inverse**2))
    return Factor(inverse * scale, defect) if defect < within else None


def _whitened_factor(columns: Ball, chosen: Array) -> Factor | None:
    part, rows = columns[chosen], columns.shape[1]
    T, weak = whitening(part.mid)
    if weak.size:
        return None
    white = part.mid @ T
    noise = float(np.linalg.norm((part.error() + rows * ROUNDOFF * part.size) @ np.abs(T)))
    defect = float(np.linalg.norm(white.T @ white - np.eye(rows))) + _rounding(columns) * rows
    defect += noise * (3 + noise)
    return Factor(T.T, defect) if defect < 0.25 else None


def _may_span(gram: Gram, chosen: Array) -> bool:
    """Whether there are enough columns, and their Gramian is clear of underflow and overflow."""
    if np.count_nonzero(chosen) < len(gram.whole):
        return False
    return bool(np.all((gram.of(chosen).diagonal() > 1e-280) & (gram.handled < 1e280)))


def _rounding(columns: Ball) -> float:
    """Of one entry of a Gramian, through its updates, its factor and that factor's inverse."""
    return (columns.shape[0] + 4 * columns.shape[1] + 200) * ROUNDOFF
