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
from posqp.data import Array, Floats
from posqp.tolerances import ROUNDOFF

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
        moving = _sampled(movable, int(held.sum())) if sample else movable
        scaled = effects[moving] * arithmetic.array(allowance[moving, None])
        rows = np.flatnonzero(held)
        if held.all():
            share = _least_share(arithmetic, scaled, residuals, sample)
        else:
            share = _least_share(arithmetic, scaled[..., rows], residuals[rows], sample)
        if not share <= 1:
            return None
        if held.all():
            return Move(share, held)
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
    return np.concatenate([movable[: late : max(1, late // (_SAMPLE * rows)) | 1], movable[late:]])


def _least_share(arithmetic: Any, M: Any, residuals: Any, hasty: bool) -> float:
    """A bound on |w| for the least-norm w with Mᵀw = r. It is inf where none is found."""
    if arithmetic is not DOUBLES and arithmetic.exact:
        # A row that the others imply, in its residual too, is met whenever they are.
        independent = arithmetic.echelon(np.vstack([M, residuals]))[1]
        M, residuals = M[:, independent], residuals[independent]
        if len(arithmetic.echelon(M)[1]) < len(independent):
            return math.inf
    if M.shape[0] < M.shape[1]:
        return math.inf
    share = math.inf
    while True:
        if arithmetic is not DOUBLES:
            units = arithmetic.units(M)
            M, residuals = M * units, residuals * units
        rounded = arithmetic.in_doubles(M)
        share, conditioning = _share_in_doubles(rounded, arithmetic.in_doubles(residuals))
        if share <= 1e-3 or conditioning > 1e-3 or hasty or not _can_improve(rounded):
            return share
        # The last test shows that the product has full rank, so that this square matrix is invertible.
        T = arithmetic.array(
            preconditioner(rounded.mid / rounded.size.max(axis=0)).T / rounded.size.max(axis=0)
        )
        M, residuals, hasty = arithmetic.apply(T, M), arithmetic.apply(T, residuals), arithmetic is DOUBLES


def _can_improve(M: Ball) -> bool:
    """Whether each column stands clear of its error."""
    size = M.size.max(axis=0)
    return bool(np.all((M.error().max(axis=0) < 1e-6 * size) & (size > 1e-280) & (size < 1e280)))


def _share_in_doubles(M: Ball, residuals: Ball) -> tuple[float, float]:
    """|r| / σ and σ, with each column of M scaled to have the largest entry 1.

    If Cholesky's factorisation of the computed Gramian less (λ + c)·I runs to its end, the true Gramian of
    the midpoints has no eigenvalue below λ, where c covers the rounding of both (Higham, Accuracy and
    Stability of Numerical Algorithms, Theorem 10.3). The columns' own errors lower σ by at most their
    Frobenius norm.
    """
    count, rows = M.shape
    largest = M.size.max(axis=0)
    if not np.all((largest > 1e-280) & (largest < 1e280)):
        return math.inf, 0.0
    scaled = M.mid / largest
    W = scaled.T @ scaled
    trace = float(W.trace())
    noise = (M.relative.max() + 2 * ROUNDOFF) * math.sqrt(trace)
    if M.radius is not None:
        noise += length(M.radius / largest)
    rounding = 2 * (count + rows + 8) * ROUNDOFF * trace
    if (lower := cholesky(W)) is None:
        return math.inf, 0.0
    for least in least_eigenvalue(lower) / np.array([2, 200]):
        if cholesky(W, -(least + rounding)) is not None:
            sigma = math.sqrt(least) - 1.01 * noise
            residual = length((residuals.size + residuals.error() + UNDERFLOW) / largest) + UNDERFLOW
            return (1.01 * residual / sigma, sigma) if sigma > 0 else (math.inf, 0.0)
    return math.inf, 0.0


def length(sizes: Floats) -> float:
    """The Euclidean length of nonnegative numbers, rounded up, even where their squares overflow."""
    largest = float(sizes.max(initial=0))
    if not 0 < largest < math.inf:
        return 0.0 if largest == 0 else math.inf
    shares = (sizes / largest).ravel()
    return largest * math.sqrt(shares @ shares) * (1 + (sizes.size + 8) * ROUNDOFF) + UNDERFLOW
