"""An interior-point method for rows that may be missed: minimise ½ Σ ridge·v² + ½ |miss of the soft rows|².

It is close to a linear program, since the ridge is tiny, so the variables keep their own scale.
"""

from __future__ import annotations

import numpy as np

from posqp.arithmetic.factors import damped_cholesky, solve_factored
from posqp.core.data import Floats
from posqp.core.settings import Deadline, afford
from posqp.qp.propose.interior import longest_step
from posqp.qp.propose.kkt import StepEquations
from posqp.qp.propose.program import Program

_MAX_ITERATIONS = 80
_GAP = 1e-11  # beside the objective, or beside the square of a miss that would not show
_MISS = 1e-12
_BOLDNESS = 0.99


class _ByVariables:
    """As `StepEquations`, by a matrix of the variables, for rows that outnumber them and all give."""

    def __init__(self, V: Floats, stiffness: Floats, give: Floats) -> None:
        self.V, self.stiffness, self.give = V, stiffness, give
        weighed = V / np.sqrt(give)
        normal = weighed @ weighed.T
        self.lower = damped_cholesky(normal, stiffness + 1e-15 * normal.diagonal())

    def solve(self, force: Floats, miss: Floats) -> tuple[Floats, Floats]:
        dv, dy = np.zeros(len(force)), miss / self.give
        for _ in range(2):
            step = solve_factored(self.lower, force + self.V @ dy - self.stiffness * dv)
            dv, dy = dv + step, dy - step @ self.V / self.give
        return dv, dy


def minimise(program: Program, soft: int, ridge: Floats, deadline: Deadline) -> tuple[Floats, Floats]:
    """The variables and the multiplier. The first `soft` rows are equalities, whose multiplier is their miss.

    x has the variables, then the residual of each row, which is pinned for an equality.
    """
    count, is_soft = len(program.V), np.arange(len(program.d)) < soft
    lower, upper = np.append(program.lower, -program.above), np.append(program.upper, program.below)
    is_open = upper > lower
    floored, capped = is_open & np.isfinite(lower), is_open & np.isfinite(upper)
    inset = np.minimum((upper - lower) / 2, np.append(np.full(count, count**-0.5), np.ones(len(is_soft))))
    x, y = np.clip(0, lower + inset, upper - inset), np.zeros(len(is_soft))
    depth, room = np.where(floored, x - lower, 1.0), np.where(capped, upper - x, 1.0)
    ridge, sides = np.append(ridge, np.full(len(y), 1e-30)), max(int(floored.sum() + capped.sum()), 1)
    below, above = floored / depth / sides, capped / room / sides
    best = np.inf, x[:count], y
    for _ in range(_MAX_ITERATIONS):
        afford(
            deadline, 2 * program.V.size * (program.dense if program.differences else min(program.V.shape))
        )
        gradient = ridge * x - np.append(program.gains(y), y)
        residual = program.d - program.values(x[:count]) - x[count:] - is_soft * y
        gap, stray = float(depth @ below + room @ above), np.abs(is_open * (gradient - below + above)).max()
        objective = float(y[:soft] @ y[:soft] + ridge @ x**2)
        fault = max(gap / _GAP / (objective + 1e-6), np.abs(residual).max() / _MISS, stray / _MISS / 100)
        if fault < best[0]:
            best = fault, x[:count], y
        if not 1 < fault < 1e3 * best[0] + 1e13 or (gap < 1e-20 and fault > best[0]):
            break
        stiffness = np.where(is_open, below / depth + above / room + ridge, 1.0)
        give = is_open[count:] / stiffness[count:]
        equations: _ByVariables | StepEquations
        if count < len(y) and not program.differences and np.all(is_open[count:] | is_soft):
            equations = _ByVariables(program.V * is_open[:count, None], stiffness[:count], give + is_soft)
        else:
            equations = StepEquations(
                program, is_open[:count], stiffness[:count], give + is_soft, curved=False
            )
        aims = np.zeros((2, len(x)))
        for corrected in (False, True):
            force = aims[0] / depth - aims[1] / room - gradient
            dv, dy = equations.solve(force[:count] * is_open[:count], residual - give * force[count:])
            dx = np.append(dv, give * (force[count:] + dy))
            d_depth, d_room = dx * floored, -dx * capped
            d_below = (aims[0] - below * d_depth) / depth - below
            d_above = (aims[1] - above * d_room) / room - above
            moves = (depth, d_depth), (room, d_room), (below + ~floored, d_below), (above + ~capped, d_above)
            step = longest_step(_BOLDNESS, *moves)
            if not corrected and gap:
                after = (depth + step * d_depth) @ (below + step * d_below)
                after += (room + step * d_room) @ (above + step * d_above)
                centre = max(after / gap, 0.05) ** 2 * gap / sides
                aims = (centre - step * np.array([d_depth * d_below, d_room * d_above])) * [floored, capped]
        x, y, depth, room = x + step * dx, y + step * dy, depth + step * d_depth, room + step * d_room
        below, above = below + step * d_below, above + step * d_above
    return best[1:]
