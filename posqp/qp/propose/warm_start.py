"""Starting multipliers for many targets whose closed forms break many bounds.

A step of Newton's method then costs each target a Gramian and a factor of its own. Gradient steps in one
shared metric are matrix products for all targets, in single precision, and leave Newton a few steps.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from posqp.arithmetic.factors import cholesky, inverse_of
from posqp.core.data import Array, Floats
from posqp.qp.propose.downdate import MOST_LEFT_OUT
from posqp.qp.propose.gram import Gram, gram_of
from posqp.qp.propose.program import Program

_ROUNDS = 3  # each in the metric of the columns that were free, on average, after the last
_STEPS = 24
_WORTHWHILE = 100_000  # entries of R, below which Newton's method alone is as fast
_FEWEST_TARGETS = 4
_SETTLED = 1e-5  # about what single precision can reach
_CLOSE = 1e-2  # a residual beside the target. Further off, the closed form is the better start


def first_guesses(programs: Sequence[Program]) -> list[Floats | None]:
    """For programs that differ in their right sides alone. None where the closed form is as good a start."""
    guesses: list[Floats | None] = [None] * len(programs)
    V, upper = programs[0].V, programs[0].upper
    if V.size < _WORTHWHILE or programs[0].lower.any() or (lower := Gram(programs[0]).whole_cholesky) is None:
        return guesses
    d, inverse = np.array([program.d for program in programs]), inverse_of(lower)
    multipliers = d @ inverse.T @ inverse
    z = multipliers @ V.T
    crowded = np.flatnonzero(np.sum((z <= 0) | (z >= upper), axis=1) > MOST_LEFT_OUT * V.shape[1])
    if len(crowded) < _FEWEST_TARGETS:
        return guesses
    d, multipliers = d[crowded], multipliers[crowded]
    for left in reversed(range(_ROUNDS)):
        white, free, misses = _ascend(V @ inverse.T, d @ inverse.T, upper, multipliers @ lower)
        multipliers = white @ inverse
        if not left or np.all(misses < _SETTLED):
            break
        if (lower := cholesky(gram_of(V, np.arange(len(V)), np.sqrt(free + 1e-4)))) is None:
            break
        inverse = inverse_of(lower)
    for k in np.flatnonzero(misses < _CLOSE):
        guesses[crowded[k]] = multipliers[k]
    return guesses


def _ascend(*doubles: Floats) -> tuple[Floats, Floats, Array]:
    """Each target's best multiplier, how often each column is free, and each relative residual."""
    V, d, upper, multiplier = (array.astype(np.float32) for array in doubles)
    residual: Array = np.zeros_like(d)
    step = residual
    best, least = multiplier.copy(), np.full(len(d), np.inf)
    size = np.linalg.norm(d, axis=1)
    for _ in range(_STEPS):
        z = multiplier @ V.T
        before, residual = residual, d - np.minimum(np.maximum(z, 0, out=z), upper, out=z) @ V
        miss = np.linalg.norm(residual, axis=1)
        best[miss < least], least = multiplier[miss < least], np.fmin(miss, least)
        if np.all(least < _SETTLED * size):
            break
        fall = before - residual
        # Barzilai and Borwein's length, and 1 where there is no step to learn it from.
        length = np.nan_to_num(np.sum(step * fall, axis=1) / np.sum(fall * fall, axis=1), nan=1)
        step = length.clip(0.5, 1e3)[:, None] * residual
        multiplier = multiplier + step
    z = best @ V.T
    return (
        best.astype(float),
        np.mean((z > 0) & (z < upper), axis=0),
        least / size,
    )
