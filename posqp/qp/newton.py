"""Newton's method on the dual, for a diagonal weight: v = clip(V·λ), with λ of the target's size."""

from __future__ import annotations

import math

import numpy as np

from posqp.data import Floats
from posqp.qp.factors import Gram, cholesky, damped_cholesky, solve_factored, whitening
from posqp.qp.outcome import Run
from posqp.qp.program import Point, Program

_MAX_ITERATIONS = 80
_WEAKEST_PIVOT = 1e-9  # of the Gramian, beside its diagonal. Below it the rows are made orthonormal first


def newton(
    program: Program, gram: Gram, run: Run, guess: Floats | None = None, floor: float = 1e-14
) -> Point:
    """Starts from the closed form unless given a guess. Directions weaker than `floor` count as absent."""
    if "cholesky" not in program.shared:
        program.shared["cholesky"] = cholesky(gram.whole)
    lower = program.shared["cholesky"]
    if lower is not None and np.all(lower.diagonal() ** 2 > _WEAKEST_PIVOT * gram.whole.diagonal()):
        return _iterate(program, gram, run, solve_factored(lower, program.d) if guess is None else guess)
    T, _ = whitening(program.V, floor)
    if not T.size:
        return Point(np.zeros(len(program.V)), np.zeros(len(program.d)))
    white = Program.plain(program.V @ T, program.d @ T, program.upper)
    start = white.d if guess is None else (program.V @ guess) @ white.V
    point = _iterate(white, Gram(white), run, start)
    # Rounding in V·T leaves a residual on the true rows, which the free variables take up.
    v, free = point.v, (point.v > 0) & (point.v < program.upper)
    if point.converged and free.any():
        v[free] += np.linalg.lstsq(white.V[free].T, (program.d - v @ program.V) @ T, rcond=1e-9)[0]
    return Point(np.clip(v, 0, program.upper), T @ point.multiplier, point.converged)


def _iterate(program: Program, gram: Gram, run: Run, multiplier: Floats) -> Point:
    V, d, upper = program.V, program.d, program.upper
    strength = gram.whole.diagonal()
    units, most_energy = 1 / np.sqrt(strength), float(upper @ upper)
    z = V @ multiplier
    run.status, previous, damping = "stalled", math.inf, 1e-9
    for iteration in range(_MAX_ITERATIONS + 1):
        run.iterations, v = iteration, np.clip(z, 0, upper)
        residual = d - v @ V
        miss = float(np.linalg.norm(residual * units)) / max(math.sqrt(v @ v), 1e-300)
        if miss < 2e-14 or previous / 4 < miss < 1e-12:
            run.status = "converged"
            break
        if v @ v + 2 * (multiplier @ residual) > most_energy * 1.001 or not math.isfinite(v @ v):
            run.status = "infeasible"
            break
        if iteration == _MAX_ITERATIONS:
            break
        previous = miss
        W = gram.of((z > 0) & (z < upper))
        ridge = strength * max(damping * min(miss, 1.0), 1e-24) + 1e-15 * W.diagonal()
        step = solve_factored(damped_cholesky(W, ridge), residual)
        change = V @ step
        length = _line_search(z, change, v, upper, float(step @ residual))
        if length > 1e12:
            run.status = "infeasible"
            break
        damping = max(damping / 10, 1e-12) if length > 0.5 else min(damping * 10, 1e-3)
        multiplier, z = multiplier + length * step, z + length * change
    return Point(v, multiplier, run.status == "converged")


def _line_search(z: Floats, change: Floats, v: Floats, upper: Floats, rise: float) -> float:
    """Where the dual's slope along the step, which is piecewise linear and falls, is nearly zero."""
    low, high, length = 0.0, math.inf, 1.0
    for _ in range(50):
        moved = z + length * change
        clipped = np.clip(moved, 0, upper)
        slope = rise - float(change @ (clipped - v))
        if abs(slope) <= 0.1 * rise or rise <= 0 or length > 1e12:
            break
        low, high = (length, high) if slope > 0 else (low, length)
        free = change * (clipped == moved)
        length += slope / max(float(free @ free), 1e-300)
        if not low < length < min(high, 1e3 * max(low, 1)):
            length = 10 * low if high == math.inf else math.sqrt(low * high) if low else high / 10
    return length
