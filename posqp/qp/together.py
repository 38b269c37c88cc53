"""Starting multipliers for many targets of one system, found together.

A step of Newton's method costs each target a Gramian and a factor of its own. Gradient steps in one shared
metric are matrix products for all targets at once, in single precision, and leave Newton a step or two.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from posqp.data import Array, Floats
from posqp.qp.factors import Gram, cholesky
from posqp.qp.program import scaled
from posqp.transfer import Transfer

_ROUNDS = 3  # each in the metric of the columns that were free, on average, after the last
_STEPS = 24
_WORTHWHILE = 100_000  # entries of R, below which Newton's method alone is as fast
_SETTLED = 1e-5  # about what single precision can reach
_CLOSE = 1e-2  # a residual beside the target. Further off, the closed form is the better start


def first_guesses(transfers: Sequence[Transfer]) -> list[Floats | None]:
    """For transfers that share their columns, weight and bounds. None where there is no good guess."""
    guesses: list[Floats | None] = [None] * len(transfers)
    if len(transfers) < 4 or transfers[0].columns.mid.size < _WORTHWHILE or len(transfers[0].limited):
        return guesses
    with np.errstate(all="ignore"):
        program, _ = scaled(transfers[0])
        if program.coupling is not None:
            return guesses
        d, metric = np.array([transfer.rhs.mid for transfer in transfers]), Gram(program).whole
        multipliers, misses = None, np.ones(len(d))
        for _ in range(_ROUNDS):
            if (lower := cholesky(metric)) is None:
                return guesses
            T = solve_triangular(lower, np.eye(len(lower)), lower=True, check_finite=False).T
            start = d @ T if multipliers is None else multipliers @ lower
            white, free, misses = _ascend(program.V @ T, d @ T, program.upper, start)
            multipliers = white @ T.T
            if np.all(misses < _SETTLED):
                break
            weighted = program.V * np.sqrt(free + 1e-4)[:, None]
            metric = weighted.T @ weighted
    return (
        guesses
        if multipliers is None
        else [m if miss < _CLOSE else None for m, miss in zip(multipliers, misses, strict=True)]
    )


def _ascend(*doubles: Floats) -> tuple[Floats, Floats, Array]:
    """Each target's best multiplier, how often each column is free, and each relative residual."""
    V, d, upper, multiplier = (array.astype(np.float32) for array in doubles)
    residual: Array = np.zeros_like(d)
    step = residual
    best, least = multiplier.copy(), np.full(len(d), np.inf)
    size = np.linalg.norm(d, axis=1)
    for _ in range(_STEPS):
        z = multiplier @ V.T
        before, residual = residual, d - np.clip(z, 0, upper, out=z) @ V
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
