"""An interior-point method for what Newton's method on the dual leaves: a full Q, inequalities, and reach.

General solvers factor a matrix as large as the inputs are many. This one factors a matrix of the dense rows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from posqp.arithmetic.doubles import Ball
from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline, afford
from posqp.qp.outcome import Run
from posqp.qp.propose.gram import rough_whitening
from posqp.qp.propose.kkt import StepEquations
from posqp.qp.propose.program import Point, Program

_MAX_ITERATIONS = 120
_DIVERGED = 1e7  # the multiplier's pull beside the variables, from which on the rows seem out of reach


@dataclass(frozen=True, eq=False)
class Change:
    """Of the rows: `white` recombines the equalities, and each other row is multiplied by its `scale`."""

    white: Floats
    scale: Floats

    def multiplier(self, y: Floats) -> Floats:
        """For the rows before the change."""
        count = self.white.shape[1]
        return np.concatenate([self.white @ y[:count], self.scale * y[count:]])


def conditioned(program: Program, floor: float) -> tuple[Program, Change]:
    """The equalities made orthonormal and the other rows of length 1."""
    count, dense = program.equalities, program.dense
    white = rough_whitening(program.V[:, :count], floor)
    norms = np.concatenate([np.linalg.norm(program.V[:, count:], axis=0), program.differences.lengths])
    scale = 1 / np.where(norms > 0, norms, np.where(program.d[count:] == 0, 1, np.abs(program.d[count:])))
    V = np.hstack([program.V[:, :count] @ white, program.V[:, count:] * scale[: dense - count]])
    d, none = np.concatenate([program.d[:count] @ white, program.d[count:] * scale]), np.zeros(white.shape[1])
    changed = replace(
        program,
        columns=Ball.around(V),
        d=d,
        d_error=0 * d,
        below=np.concatenate([none, program.below[count:] * scale]),
        above=np.concatenate([none, program.above[count:] * scale]),
        equalities=white.shape[1],
        differences=program.differences.scaled(rows=scale[dense - count :]),
        shared={},
    )
    return changed, Change(white, scale)


def normalised(program: Program, floor: float) -> tuple[Program, Change, float]:
    """Conditioned, and with the variables divided by the size that makes the demand 1."""
    white, change = conditioned(program, floor)
    size = white.demand
    levels = {name: getattr(white, name) / size for name in ("d", "below", "above", "lower", "upper")}
    return replace(white, **levels), change, size


class CentralPath:
    """The iterates toward the least energy, which lie strictly inside the inequalities and the bounds.

    Where there is no solution, the multiplier grows along a separator.
    """

    def __init__(self, program: Program, deadline: Deadline, floor: float) -> None:
        self.program, self._steps = program, Run()
        self._unit, self._change, self._size = normalised(program, floor)
        self._iterates = _path(self._unit, None, self._steps, deadline)
        self._v, self._y = self._unit.origin, np.zeros(len(self._unit.d))
        self.first_feasible: Floats | None = None  # the variables that met the rows furthest inside

    def follow(self, run: Run, accuracy: float) -> Point:
        """On until the rows are met and the gap is this share of the energy."""
        run.status, before = "stalled", self._steps.iterations
        for self._v, self._y, gap, miss in self._iterates:  # noqa: B020
            # The demand is 1, so the energy is only small where it is 0.
            energy = max(float(self._v @ self._v), 1e-6)
            if self.first_feasible is None and miss < 1e-12 * energy**0.5:
                self.first_feasible = self._v * self._size
            if gap < accuracy * energy and miss < (1e-9 if accuracy < 1 else 1e-12) * max(energy**0.5, 1):
                run.status = "converged"
                break
            if (
                len(self._y) > self._unit.equalities
                and miss > 1e-6
                and _separates(self._unit, self._v, self._y)
            ):
                run.status = "infeasible"
                break
        run.iterations = self._steps.iterations - before
        multiplier = self.program.admitted(self._change.multiplier(self._y) * self._size)
        return Point(self._v * self._size, multiplier, run.status == "converged")


def _separates(program: Program, v: Floats, y: Floats) -> bool:
    """Whether no variables reach the rows along y, short of some that are far larger than v."""
    y, far = program.admitted(y), _DIVERGED * max(float(np.abs(v).max()), 1)
    z, levels = (
        program.gains(y),
        program.d + np.where(y > 0, -program.below, np.where(y < 0, program.above, 0)),
    )
    return bool(y @ levels > z @ np.clip(far * np.sign(z), program.lower, program.upper))


def reaches(program: Program, run: Run, deadline: Deadline, floor: float) -> Iterator[tuple[float, Point]]:
    """Ever better answers to: what is the largest share, up to 2, of the demand that can be met?

    The demand is what a resting point leaves unmet. Each answer is the share, variables that would meet all
    of it if they went on in the same direction, and a direction in which no more can be met.
    """
    afford(deadline, 10 * program.V.size * program.equalities)
    white, first = conditioned(program, floor)
    rest, split = _resting_point(white), np.zeros(0, int)
    is_cone = not (white.differences or white.lower.any())
    if is_cone:  # the share of all sides is then the inverse of the factor on the upper bounds that is needed
        white, split = _one_sided(white)
    d, lower, upper = white.d - white.values(rest), white.lower - rest, white.upper - rest
    demand = d if is_cone else white.unmet(rest)
    norms = np.linalg.norm(white.V, axis=1)
    spans = white.demand / np.where(norms > 0, norms, np.inf if is_cone else 1.0)
    spans = np.where(np.isfinite(upper - lower), upper - lower, spans)
    sizes = np.where(spans > 0, spans, 1)
    with_share = replace(
        white,
        columns=Ball.around(np.vstack([white.V * spans[:, None], -demand[: white.dense]])),
        d=d - demand,
        lower=np.append(np.where(spans > 0, lower / sizes, 0), 0.0),
        upper=np.append(np.where(spans > 0, upper / sizes, 0), 2.0),
        coupling=None,
        differences=white.differences.scaled(variables=spans),
    )
    unit, second = conditioned(with_share, floor)
    cost = np.r_[np.zeros(len(spans)), -1.0]
    for v, y, gap, miss in _path(unit, cost, run, deadline):
        if gap < 1e-4 and miss < 1e-7:
            share, direction = float(v[-1]), second.multiplier(y)
            direction, lower_sides = np.split(direction, [len(direction) - len(split)])
            direction[split] += lower_sides
            yield share, Point(rest + v[:-1] * spans / share, first.multiplier(direction), gap < 1e-8 * share)


def _one_sided(program: Program) -> tuple[Program, Array]:
    """With each right side on a side. The rows with two, which are returned, come again for the lower."""
    below, above = program.below, program.above
    split = np.flatnonzero(np.isfinite(below + above) & (below + above > 0))
    d = np.concatenate([program.d + np.where(np.isfinite(above), above, -below), (program.d - below)[split]])
    none = np.zeros(len(split))
    changed = replace(
        program,
        columns=Ball.around(np.hstack([program.V, program.V[:, split]])),
        d=d,
        below=np.concatenate([np.where(np.isfinite(above) & (below + above > 0), np.inf, 0.0), none]),
        above=np.concatenate([np.where(np.isfinite(above), 0.0, np.inf), none + np.inf]),
    )
    return changed, split


def _resting_point(program: Program) -> Floats:
    """The point nearest to 0 that obeys the bounds and the differences, if any does."""
    differences, lower, upper = program.differences, program.lower, program.upper
    if differences and program.origin.any():
        m = int(differences.pairs[1, 0] - differences.pairs[0, 0])
        allowed = np.zeros(len(lower))
        allowed[differences.pairs[1]] = program.above[program.dense :] / differences.weights[1]
        rated, climb = np.isin(np.arange(m), differences.pairs[0]), allowed.reshape(-1, m).cumsum(axis=0)

        def envelope(bound: Floats) -> Floats:
            steps = bound.reshape(-1, m)
            ahead = np.maximum.accumulate(steps + climb) - climb
            behind = np.maximum.accumulate((steps - climb)[::-1])[::-1] + climb
            return np.where(rated, np.maximum(ahead, behind), steps).ravel()

        lower, upper = envelope(lower), -envelope(-upper)
    return np.asarray(np.clip(np.clip(0, lower, upper), program.lower, program.upper))


def _path(
    program: Program, cost: Floats | None, run: Run, deadline: Deadline
) -> Iterator[tuple[Floats, Floats, float, float]]:
    """Mehrotra's iterates for ½vᵀHv, or for a linear cost: variables, multipliers, gap and residual.

    x has the variables, then the residual of each inequality. `depth` and `room` are its distances from its
    lower and upper bounds, and `below` and `above` their multipliers.
    """
    count, equalities, none = len(program.V), program.equalities, np.zeros(program.equalities)
    lower = np.concatenate([program.lower, -program.above[equalities:]])
    upper = np.concatenate([program.upper, program.below[equalities:]])
    is_open = upper > lower
    floored, capped = is_open & np.isfinite(lower), is_open & np.isfinite(upper)
    inset = np.minimum((upper - lower) / 2, 1.0)
    x, y = np.clip(0, lower + inset, upper - inset), np.zeros(len(program.d))
    depth, room = np.where(floored, x - lower, 1.0), np.where(capped, upper - x, 1.0)
    weights = np.ones(len(x)) if cost is None else _barrier_weights(program.V, len(x) - count)
    below, above = weights * floored / depth, weights * capped / room
    shares, boldness = weights / (weights @ floored + weights @ capped), 0.95 if cost is None else 0.98
    # A variable without bounds or curvature is held back a little, or its step would be undetermined.
    drag = np.where(floored | capped, 0.0, np.where(is_open, 0.0 if cost is None else 1e-9, 1.0))
    for run.iterations in range(1, _MAX_ITERATIONS + 1):
        afford(deadline, (program.V.size + program.dense**2) * program.dense)
        v = x[:count]
        slope = (program.weigh(v) if cost is None else cost) - program.gains(y)
        gradient = np.concatenate([slope, -y[equalities:]])
        residual = program.d - program.values(v) - np.concatenate([none, x[count:]])
        gap = float(depth @ below + room @ above)
        if not gap < 1e30 or (gap < 1e-22 and run.iterations > 2):
            return
        yield v, y, gap, float(np.abs(residual).max(initial=0))
        stiffness = below / depth + above / room + drag
        give = is_open[count:] / stiffness[count:]
        equations = StepEquations(
            program, is_open[:count], stiffness[:count], np.concatenate([none, give]), curved=cost is None
        )
        aim_below = aim_above = np.zeros(len(x))
        for corrected in (False, True):
            force = aim_below / depth - aim_above / room - gradient
            dv, dy = equations.solve(force[:count], residual - np.concatenate([none, give * force[count:]]))
            dx = np.concatenate([dv, give * (force[count:] + dy[equalities:])])
            d_depth, d_room = dx * floored, -dx * capped
            d_below = (aim_below - below * d_depth) / depth - below
            d_above = (aim_above - above * d_room) / room - above
            ahead = longest_step(boldness, (depth, d_depth), (room, d_room))
            behind = longest_step(boldness, (below + ~floored, d_below), (above + ~capped, d_above))
            if cost is None:  # H ties the two sides together
                ahead = behind = min(ahead, behind)
            if not corrected:
                after = (depth + ahead * d_depth) @ (below + behind * d_below)
                after += (room + ahead * d_room) @ (above + behind * d_above)
                centre = max(after / gap, 0.1) ** 2 * gap * shares if gap else np.zeros(len(x))
                trust = min(ahead, behind)
                aim_below = (centre - trust * d_depth * d_below) * floored
                aim_above = (centre - trust * d_room * d_above) * capped
        x, depth, room, y = x + ahead * dx, depth + ahead * d_depth, room + ahead * d_room, y + behind * dy
        below, above = below + behind * d_below, above + behind * d_above


def _barrier_weights(V: Floats, slacks: int) -> Floats:
    """Small for short columns. Otherwise thousands of long-past inputs would cut every step short."""
    lengths = np.r_[np.sqrt(np.einsum("jr,jr->j", V, V)), np.ones(slacks)]
    weights = np.maximum(lengths, 1e-6) ** 0.7
    return np.asarray(weights / weights.sum())


def longest_step(boldness: float, *moves: tuple[Floats, Floats]) -> float:
    """The share of the moves to take, stopping short of zero so that the path stays central."""
    steepest = max(-float((move / positive).min(initial=0)) for positive, move in moves)
    return 1 / max(1.0, steepest / boldness)
