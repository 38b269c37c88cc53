"""Gramians of the free columns, and factors of them whose quality is proved."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from posqp.arithmetic.doubles import Ball
from posqp.data import Array, Floats
from posqp.qp.program import Program
from posqp.tolerances import ROUNDOFF

_PIECE = 100_000  # entries gathered at a time, so that they stay in the cache


def gram_of(V: Floats, chosen: Array) -> Floats:
    total, step = np.zeros((V.shape[1],) * 2), max(512, _PIECE // max(1, V.shape[1]))
    for k in range(0, len(chosen), step):
        piece = V[chosen[k : k + step]]
        total += piece.T @ piece
    return total


class Gram:
    """Σ vⱼvⱼᵀ over a set of columns, updated where few of them change."""

    def __init__(self, program: Program) -> None:
        if "gramian" not in program.shared:
            program.shared["gramian"] = program.V.T @ program.V
        self.V = program.V
        self.whole: Floats = program.shared["gramian"]
        self.matrix: Floats = self.whole
        self.chosen = np.ones(len(self.V), bool)
        # Rounding is relative to all that was added or taken away, whose diagonal this is.
        self.handled: Floats = self.whole.diagonal().copy()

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
            if np.all(self.handled <= 100 * self.matrix.diagonal()):
                return self.matrix
        self.matrix = gram_of(self.V, np.flatnonzero(chosen))
        self.handled = self.matrix.diagonal().copy()
        return self.matrix


def cholesky(W: Floats, ridge: Floats | float = 0.0) -> Floats | None:
    """The lower factor of W plus a diagonal, or None where that is not positive definite."""
    shifted = W.copy()
    shifted.flat[:: len(W) + 1] += ridge
    lower, failed = lapack.dpotrf(shifted.T, lower=1, overwrite_a=1)
    return None if failed or not math.isfinite(lower[-1, -1]) else lower


def damped_cholesky(W: Floats, ridge: Floats) -> Floats:
    """With as many times the ridge as it takes."""
    for _ in range(12):
        if (lower := cholesky(W, ridge)) is not None:
            return lower
        ridge = 100 * ridge
    raise np.linalg.LinAlgError("the matrix is not finite")


def solve_factored(lower: Floats, right: Floats) -> Floats:
    solution: Floats = lapack.dpotrs(lower, right, lower=1)[0]
    return solution


def whitening(V: Floats, floor: float = 1e-14) -> tuple[Floats, Floats]:
    """T such that V·T has orthonormal columns, and a basis of the directions weaker than `floor`."""
    norms = np.linalg.norm(V, axis=0)
    scale = 1 / np.where(norms > 0, norms, 1)
    _, strengths, directions = np.linalg.svd(np.linalg.qr(V * scale, mode="r"))
    rank = int(np.sum(strengths > floor * strengths.max(initial=0)))
    basis = scale[:, None] * directions.T
    return basis[:, :rank] / strengths[:rank], basis[:, rank:]


@dataclass(frozen=True, eq=False)
class Factor:
    """‖T W Tᵀ − I‖ ≤ defect < 1 for the true Gramian W, so W is invertible and W⁻¹ is near TᵀT."""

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
    count, rows = int(np.count_nonzero(chosen)), columns.shape[1]
    if not rows:
        return Factor(np.zeros((0, 0)), 0.0)
    W = gram.of(chosen)
    if count < rows or not np.all((W.diagonal() > 1e-280) & (gram.handled < 1e280)):
        return None
    scale = 1 / np.sqrt(W.diagonal())
    rounding = (len(chosen) + 4 * rows + 200) * ROUNDOFF
    lower = cholesky(W * scale * scale[:, None])
    if lower is not None:
        inverse = lapack.dtrtri(lower, lower=1)[0]
        change = (rounding + 2.1 * columns.relative.max()) * float(gram.handled @ scale**2)
        if columns.radius is not None:
            noise = float(np.linalg.norm(columns.radius[chosen] * scale))
            change += noise * (2 * math.sqrt(rows) + noise)
        if (defect := change * float(np.sum(inverse**2))) < within:
            return Factor(inverse * scale, defect)
    # Forming W squares the condition number. Orthonormal columns, checked afterwards, do not.
    part = columns[chosen]
    T, weak = whitening(part.mid)
    if weak.size:
        return None
    white = part.mid @ T
    noise = float(np.linalg.norm((part.error() + rows * ROUNDOFF * part.size) @ np.abs(T)))
    defect = float(np.linalg.norm(white.T @ white - np.eye(rows))) + rounding * rows + noise * (3 + noise)
    return Factor(T.T, defect) if defect < 0.25 else None
