"""The one lemma of existence: near a point that nearly meets some rows lies one that meets them exactly.

A small residual proves nothing by itself. Let each unknown j be allowed to move by aⱼ, and let M hold aⱼ
times its effect on the rows. If M has independent columns, the least-norm w with Mᵀw = r has |w| ≤ |r| / σ,
where σ is M's least singular value. So where |r| ≤ σ, the move aⱼwⱼ removes the residual r and stays within
the allowance. Neither w nor the claim changes when the rows are recombined by an invertible matrix.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES, UNDERFLOW, Ball
from posqp.arithmetic.factors import cholesky, least_eigenvalue, preconditioner
from posqp.core.data import Array, Floats
from posqp.core.tolerances import ROUNDOFF

_ROUNDS = 4  # of adding rows that the move would break
_SAMPLE = 2  # a sample of the unknowns has this many late ones, and as many others, for each row


@dataclass(frozen=True, eq=False)
class Move:
    """A move Δ exists with Σ (Δⱼ / aⱼ)² ≤ share² ≤ 1.

    It makes the `held` residuals 0. It changes each of the others by at most `spread`, if that is given.
    """

    share: float
    held: Array
    spread: Any = None
    weights: Floats | None = None  # in doubles: any residual r is removed by a move of the share |weights·r|

    def could_remove(self, residuals: Any) -> bool:
        """Whether the same proof covers other residuals."""
        return self.weights is not None and _share(residuals, self.weights) <= 1


def nearby_solution(
    arithmetic: Arithmetic,
    effects: Any,
    residuals: Any,
    window: tuple[Floats, Floats],
    allowance: Floats,
    *,
    sample: bool = False,
) -> Move | None:
    """A proof that some move Δ puts residuals − Δᵀ·effects within the window.

    The window holds 0. `effects` has one row for each unknown. With `sample`, only a few of the unknowns
    move, which is quicker and succeeds less often.
    """
    held = ~within(arithmetic, residuals, window)
    if not held.any():
        return Move(0.0, held)
    movable = np.flatnonzero(allowance > 0)
    for _ in range(_ROUNDS):
        hasty = sample and arithmetic is DOUBLES  # all unknowns cost less than a change of rows
        moving = _sampled(movable, int(held.sum())) if sample else movable
        scaled = effects[moving] * arithmetic.array(allowance[moving, None])
        rows = np.flatnonzero(held)
        if held.all():
            share, weights = _least_move(arithmetic, scaled, residuals, hasty)
        else:
            share, weights = _least_move(arithmetic, scaled[..., rows], residuals[rows], hasty)
        if not share <= 1:
            return None
        if held.all():
            return Move(share, held, weights=weights)
        spread = arithmetic.combine(arithmetic.array(np.full(len(moving), share)), abs(scaled))
        kept = within(arithmetic, residuals - spread, window) & within(arithmetic, residuals + spread, window)
        if np.all(kept | held):
            return Move(share, held, spread)
        held = held | ~kept
    return None


def within(arithmetic: Arithmetic, residuals: Any, window: tuple[Floats, Floats]) -> Array:
    """Where the residuals surely lie in the window."""
    low, high = arithmetic.bounds(residuals)
    return np.asarray((low >= window[0]) & (high <= window[1]))


def is_worth_sampling(unknowns: int, rows: int) -> bool:
    return unknowns > 6 * _SAMPLE * rows and unknowns * rows > 20_000


def _sampled(movable: Array, rows: int) -> Array:
    late = max(len(movable) - _SAMPLE * rows, 0)
    # Fast modes show only at short lags, so the others are spread on a log scale as well as evenly.
    lags = np.union1d(np.geomspace(1, late + 1, rows).astype(int), np.arange(1, late + 1, late // rows | 1))
    return np.concatenate([movable[late - lags[lags <= late]], movable[late:]])


def _least_move(arithmetic: Any, M: Any, residuals: Any, hasty: bool) -> tuple[float, Floats | None]:
    """A bound on |w| for the least-norm w with Mᵀw = r, or inf. With it, `Move.weights` where they hold."""
    if arithmetic is not DOUBLES and arithmetic.rational:
        # A row that the others imply, in its residual too, is met whenever they are.
        independent = arithmetic.echelon(np.vstack([M, residuals]))[1]
        M, residuals = M[:, independent], residuals[independent]
        if len(arithmetic.echelon(M)[1]) < len(independent):
            return math.inf, None
    if M.shape[0] < M.shape[1]:
        return math.inf, None
    as_given = arithmetic is DOUBLES
    while True:
        rounded = arithmetic.in_doubles(M)
        largest = rounded.size.max(axis=0)
        if arithmetic is not DOUBLES and not np.all((largest > 1e-100) & (largest < 1e100)):
            units = arithmetic.units(M)
            M, residuals = M * units, residuals * units
            rounded = arithmetic.in_doubles(M)
            largest = rounded.size.max(axis=0)
        if not np.all((largest > 1e-280) & (largest < 1e280)):
            return math.inf, None
        sigma = least_singular_value(rounded, largest)
        weights = 1.01 / (sigma * largest) if sigma > 0 else None
        share = math.inf if weights is None else _share(arithmetic.in_doubles(residuals), weights)
        if share <= 1e-3 or sigma > 1e-3 or hasty or not np.all(rounded.error().max(axis=0) < 1e-6 * largest):
            return share, weights if as_given else None
        # The last test shows that the product has full rank, so that this square matrix is invertible.
        T = arithmetic.array(preconditioner(rounded.mid / largest).T / largest)
        M, residuals = arithmetic.apply(T, M), arithmetic.apply(T, residuals)
        as_given, hasty = False, arithmetic is DOUBLES


def _share(residuals: Ball, weights: Floats) -> float:
    return length((residuals.size + residuals.error() + UNDERFLOW) * weights) + UNDERFLOW


def least_singular_value(M: Ball, largest: Floats) -> float:
    """A lower bound, which may be 0 or less, on σ once each column of M is divided by its largest entry.

    If Cholesky's factorisation of the computed Gramian less (λ + c)·I runs to its end, the true Gramian of
    the midpoints has no eigenvalue below λ, where c covers the rounding of both (Higham, Accuracy and
    Stability of Numerical Algorithms, Theorem 10.3). The columns' own errors lower σ by at most their
    Frobenius norm.
    """
    count, rows = M.shape
    scaled = M.mid / largest
    W = scaled.T @ scaled
    trace = float(W.trace())
    noise = (M.relative.max() + 2 * ROUNDOFF) * math.sqrt(trace)
    if M.radius is not None:
        noise += length(M.radius / largest)
    rounding = 2 * (count + rows + 8) * ROUNDOFF * trace
    if (lower := cholesky(W)) is not None:
        for least in least_eigenvalue(lower) / np.array([2, 200]):
            if cholesky(W, -(least + rounding)) is not None:
                return float(math.sqrt(least) - 1.01 * noise)
    return 0.0


def length(sizes: Floats) -> float:
    """The Euclidean length of nonnegative numbers, rounded up, even where their squares overflow."""
    largest = float(sizes.max(initial=0))
    if not 0 < largest < math.inf:
        return 0.0 if largest == 0 else math.inf
    shares = (sizes / largest).ravel()
    return largest * math.sqrt(shares @ shares) * (1 + (sizes.size + 8) * ROUNDOFF) + UNDERFLOW
