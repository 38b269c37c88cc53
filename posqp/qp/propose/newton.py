"""Newton's method on the dual, for a diagonal weight: v = clip(V·λ), with λ of the target's size."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from posqp.arithmetic.factors import damped_cholesky, solve_factored, whitening
from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline, afford
from posqp.core.tolerances import TARGET
from posqp.qp.outcome import Run
from posqp.qp.propose.downdate import downdate
from posqp.qp.propose.gram import Gram
from posqp.qp.propose.program import Point, Program

_MAX_ITERATIONS = 80
_ROW_MISS = TARGET / 100
_FIRST_STRIDE = 100  # how far the first trial may move an input before clipping, beside the largest input

# It yields the vectors that it needs multiplied, by Vᵀ and by V in turn, and is sent each product.
_Ascent = Generator[Floats, Floats, Point]


def newton(
    program: Program,
    gram: Gram,
    run: Run,
    deadline: Deadline,
    guess: Floats | None = None,
    floor: float = 1e-14,
    hasty: bool = False,
) -> Point:
    """Starts from the closed form unless given a guess. Directions weaker than `floor` count as absent.

    With `hasty`, it stops early where the residual does not fall, as it does not for a target out of reach.
    """
    return newton_together([program], [gram], [run], deadline, [guess], floor, hasty)[0]


def newton_together(
    programs: Sequence[Program],
    grams: Sequence[Gram],
    runs: Sequence[Run],
    deadline: Deadline,
    guesses: Sequence[Floats | None],
    floor: float,
    hasty: bool = False,
) -> list[Point]:
    """For programs that differ in their right sides alone."""
    V, shared = programs[0].V, programs[0].shared
    if (lower := grams[0].steady_cholesky) is not None:
        starts = [
            solve_factored(lower, program.d) if guess is None else guess
            for program, guess in zip(programs, guesses, strict=True)
        ]
        return _in_lockstep(V, map(partial(_ascend, hasty), programs, grams, runs, starts), deadline)
    if "white" not in shared:
        afford(deadline, 10 * V.size * min(V.shape))
        T, _ = whitening(V, floor)
        shared["white"] = T, Program.plain(V @ T, np.zeros(T.shape[1]), programs[0].upper)
    T, white = shared["white"]
    if not T.size:
        return [Point(program.origin, np.zeros(V.shape[1])) for program in programs]
    whites = [
        replace(white, d=program.d @ T, lower=program.lower, upper=program.upper) for program in programs
    ]
    starts = [
        each.d if guess is None else (V @ guess) @ white.V
        for each, guess in zip(whites, guesses, strict=True)
    ]
    points = _in_lockstep(
        white.V, map(partial(_ascend, hasty), whites, map(Gram, whites), runs, starts), deadline
    )
    return [_unwhitened(program, white.V, T, point) for program, point in zip(programs, points, strict=True)]


def _unwhitened(program: Program, white: Floats, T: Floats, point: Point) -> Point:
    """Rounding in V·T leaves a residual on the true rows, which the free variables take up."""
    v, free = point.v, (point.v > program.lower) & (point.v < program.upper)
    if point.converged and free.any():
        v[free] += np.linalg.lstsq(white[free].T, (program.d - v @ program.V) @ T, rcond=1e-9)[0]
    return Point(np.clip(v, program.lower, program.upper), T @ point.multiplier, point.converged)


def _in_lockstep(V: Floats, ascents: Iterable[_Ascent], deadline: Deadline) -> list[Point]:
    """Serves all that are still running with one matrix product at a time."""
    asked = {ascent: next(ascent) for ascent in ascents}
    order, points = list(asked), {}
    while asked:
        afford(deadline, V.size * min(V.shape))
        V = V.T
        for ascent, product in zip(list(asked), np.array(list(asked.values())) @ V, strict=True):
            try:
                asked[ascent] = ascent.send(product)
            except StopIteration as end:
                points[ascent] = end.value
                del asked[ascent]
    return [points[ascent] for ascent in order]


def _ascend(hasty: bool, program: Program, gram: Gram, run: Run, multiplier: Floats) -> _Ascent:
    d, lower, upper = program.d, program.lower, program.upper
    units, most_energy = 1 / np.sqrt(gram.whole.diagonal()), float(upper @ upper + lower @ lower)
    least_steps = 3 if program.V.size > 20_000 else 1
    z, first = (yield multiplier), 0.0
    run.status, previous, worst, damping = "stalled", math.inf, math.inf, 1e-9
    for iteration in range(_MAX_ITERATIONS + 1):
        run.iterations, v = iteration, _clip(z, program)
        residual, energy = d - (yield v), float(v @ v)
        miss = float(np.linalg.norm(residual * units)) / max(math.sqrt(energy), 1e-300)
        if miss < 2e-14 or previous / 4 < miss < 1e-12:
            # A small entry of the target is promised digits of its own, which may take another step.
            worst, before = float(np.max(np.abs(residual) / np.where(d == 0, np.inf, np.abs(d)))), worst
            if not _ROW_MISS < worst < before / 4:
                run.status = "converged"
                break
        if energy + 2 * (multiplier @ residual) > most_energy * 1.001 or not math.isfinite(energy):
            run.status = "infeasible"
            break
        first = first or miss
        free = (z > lower) & (z < upper)
        # Where nearly all variables are free, a slow start says nothing against the target.
        patience = least_steps if np.count_nonzero(free) < 0.8 * len(free) else 4 * least_steps
        if iteration == _MAX_ITERATIONS or (
            hasty and iteration >= patience and miss > first / 1.5**iteration
        ):
            break
        previous = miss
        step = _step(program, gram, free, residual, max(damping * min(miss, 1.0), 1e-24))
        change = yield step
        length = _line_search(z, change, v, program, float(step @ residual))
        if length > 1e12:
            run.status = "infeasible"
            break
        damping = max(damping / 10, 1e-12) if length > 0.5 else min(damping * 10, 1e-3)
        multiplier, z = multiplier + length * step, z + length * change
    return Point(v, multiplier, run.status == "converged")


def _step(program: Program, gram: Gram, free: Array, residual: Floats, damping: float) -> Floats:
    if (quick := downdate(program, free, damping)) and quick.steady:
        return quick.solve(residual)
    W = gram.of(free)
    ridge = damping * gram.whole.diagonal() + 1e-15 * W.diagonal()
    return solve_factored(damped_cholesky(W, ridge), residual)


def _clip(z: Floats, program: Program) -> Floats:
    """Several times faster than np.clip with an array for a bound."""
    v = np.maximum(z, program.lower)
    return np.minimum(v, program.upper, out=v)


def _line_search(z: Floats, change: Floats, v: Floats, program: Program, rise: float) -> float:
    """Where the dual's slope along the step, which is piecewise linear and falls, is nearly zero."""
    # The dual can be flat from some length on. Far out there, the multiplier is too large for a proof.
    farthest, pace = _FIRST_STRIDE * float(np.abs(v).max()), float(np.abs(change).max())
    low, high, length = 0.0, math.inf, farthest / pace if 0 < farthest < pace else 1.0
    for _ in range(50):
        moved = z + length * change
        clipped = _clip(moved, program)
        slope = rise - float(change @ (clipped - v))
        if abs(slope) <= 0.1 * rise or rise <= 0 or length > 1e12:
            break
        low, high = (length, high) if slope > 0 else (low, length)
        free = change * (clipped == moved)
        length += slope / max(float(free @ free), 1e-300)
        if not low < length < min(high, 1e3 * max(low, 1)):
            length = 10 * low if high == math.inf else math.sqrt(low * high) if low else high / 10
    return length
