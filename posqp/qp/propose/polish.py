"""From a rough point to a sharp one: guess which bounds and limits hold, solve for the rest, and repeat."""

from __future__ import annotations

import numpy as np

from posqp.core.settings import Deadline, afford
from posqp.qp.outcome import Run
from posqp.qp.propose.kkt import StepEquations
from posqp.qp.propose.program import Point, Program

_MAX_ROUNDS = 12
_FEW_ROWS = 100  # that are cheap to hold, however few the variables


def polish(program: Program, point: Point, run: Run, deadline: Deadline) -> Point:
    V, d, lower, upper = program.V, program.d, program.lower, program.upper
    v, y = point.v, point.multiplier
    strength = np.concatenate([np.einsum("jr,jr->r", V, V), program.differences.lengths**2]).clip(min=1e-300)
    is_equality = program.below + program.above == 0
    previous, sides, run.status = None, np.zeros(len(d)), "stalled"
    most = max(len(V), 2 * int(np.count_nonzero(y)), program.equalities + _FEW_ROWS)
    for run.iterations in range(_MAX_ROUNDS):
        wish = v - program.weigh(v) + program.gains(y)
        free, full = (wish > lower) & (wish < upper), wish >= upper
        pull = y * strength + d - program.values(v)
        # 1 on a lower side and -1 on an upper. A row that leaves one side does not jump to the other.
        sides = 1.0 * ((pull > program.below) & (sides >= 0)) - ((pull < -program.above) & (sides <= 0))
        sides[is_equality] = 0
        active, guess = is_equality | (sides != 0), np.concatenate([free, full, sides])
        if previous is not None and np.array_equal(guess, previous):
            run.status = "converged"
            break
        held = int(np.count_nonzero(active[: program.dense]))
        if held > most:  # so far off that the guesses would not settle
            break
        afford(deadline, (len(V) + held) * held**2)
        previous, y = guess, y * active
        v = np.where(free, v if program.differences else 0.0, np.where(full, upper, lower))
        levels = d + np.where(sides > 0, -program.below, np.where(sides < 0, program.above, 0.0))
        give = np.where(active, 0.0, np.inf)
        equations = StepEquations(program, free, np.zeros(len(v)), give, ridge=1e-14 * strength)
        for _ in range(5 if program.differences else 1):
            miss = (levels - program.values(v)) * active
            dv, dy = equations.solve(
                program.gains(y) - program.weigh(v), miss, 2 if program.differences else 4
            )
            v, y = v + dv, y + dy
    return Point(np.clip(v, lower, upper), np.where(y * sides >= 0, y, 0.0), run.status == "converged")
