"""Factorisations in plain doubles. They carry no error bound: a proof that uses one tests what it gives."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from posqp.core.data import Floats

# SciPy's wheel has its own BLAS. Past this size it wakes its own threads, which then fight NumPy's.
_UNTHREADED = 63
_BLOCK = 40


def cholesky(W: Floats, ridge: Floats | float = 0.0) -> Floats | None:
    """The lower factor of W plus a diagonal, or None where that is not positive definite."""
    shifted = W.copy()
    shifted.flat[:: len(W) + 1] += ridge
    if len(W) <= _UNTHREADED:
        lower, failed = lapack.dpotrf(shifted.T, lower=1, overwrite_a=1)
    else:
        try:
            lower, failed = np.linalg.cholesky(shifted.T, upper=True).T, False
        except np.linalg.LinAlgError:
            return None
    return None if failed or not math.isfinite(lower.trace()) else lower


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


def inverse_of(lower: Floats) -> Floats:
    """Of a lower triangular matrix. Going from the right keeps X·L − I small."""
    if len(lower) <= _UNTHREADED:
        return np.asarray(lapack.dtrtri(lower, lower=1)[0])
    inverse = np.zeros(lower.shape)
    for first in reversed(range(0, len(lower), _BLOCK)):
        block, below = slice(first, first + _BLOCK), slice(first + _BLOCK, None)
        inverse[block, block] = inverse_of(lower[block, block])
        inverse[below, block] = -(inverse[below, below] @ lower[below, block]) @ inverse[block, block]
    return inverse


def least_eigenvalue(lower: Floats) -> float:
    """An estimate, mostly from below, of the least eigenvalue of the matrix that has this factor."""
    return float(lapack.dpocon(lower, 1.0, uplo="L")[0])


def whitening(V: Floats, floor: float) -> tuple[Floats, Floats]:
    """T such that V·T has orthonormal columns, and a basis of the directions weaker than `floor`."""
    scale, strengths, directions = _directions(V)
    rank = int(np.sum(strengths > floor * strengths.max(initial=0)))
    basis = scale[:, None] * directions.T
    return basis[:, :rank] / strengths[:rank], basis[:, rank:]


def preconditioner(V: Floats) -> Floats:
    """A square T such that V·T is orthonormal, or else some 1e13 times better conditioned than V."""
    scale, strengths, directions = _directions(V)
    return np.asarray(scale[:, None] * directions.T / np.maximum(strengths, 1e-14 * strengths[0]))


def _directions(V: Floats) -> tuple[Floats, Floats, Floats]:
    norms = np.linalg.norm(V, axis=0)
    scale = 1 / np.where(norms > 0, norms, 1)
    _, strengths, directions = np.linalg.svd(np.linalg.qr(V * scale, mode="r"))
    return scale, strengths, directions
