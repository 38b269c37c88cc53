"""From a rough point to a sharp one: guess which bounds and limits hold, solve for the rest, and repeat."""

from __future__ import annotations

import numpy as np

from posqp.arithmetic.factors import damped_cholesky, solve_factored
from posqp.core.settings import Deadline, afford
from posqp.qp.outcome import Run
from posqp.qp.propose.interior import by_blocks, masked_inverse
from posqp.qp.propose.program import Point, Program

_MAX_ROUNDS = 12


def polish(program: Program, point: Point, run: Run, deadline: Deadline) -> Point:
    V, d, upper = program.V, program.d, program.upper
    v, multiplier = point.v, point.multiplier
    strength = np.maximum(np.einsum("jr,jr->r", V, V), 1e-300)
    is_equality = np.arange(len(d)) < program.equalities
    previous, run.status = None, "stalled"
    for run.iterations in range(_MAX_ROUNDS):
        wish = v - program.weigh(v) + V @ multiplier
        free, full = (wish > 0) & (wish < upper), wish >= upper
        active = is_equality | (multiplier + (d - v @ V) / strength < 0)
        guess = np.r_[free, full, active]
        if previous is not None and np.array_equal(guess, previous):
            run.status = "converged"
            break
        afford(deadline, (len(V) + active.sum()) * active.sum() ** 2)
        previous, v, multiplier = guess, np.where(full, upper, 0.0), multiplier * active
        rows = V[:, active] * free[:, None]
        both = np.column_stack([rows, (V @ multiplier - program.weigh(v)) * free])
        if program.coupling is not None:
            both = by_blocks(masked_inverse(program.coupling, free), both)
        soft, v = both[:, :-1], v + both[:, -1]
        if active.any():
            lower = damped_cholesky(rows.T @ soft, 1e-14 * strength[active])
            for _ in range(4):
                step = solve_factored(lower, (d - v @ V)[active])
                v = v + soft @ step
                multiplier[active] += step
    multiplier = np.where(is_equality, multiplier, np.minimum(multiplier, 0))
    return Point(np.clip(v, 0, upper), multiplier, run.status == "converged")
