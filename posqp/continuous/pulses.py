"""When no least energy exists: at orders up to 1/2, ever shorter pulses move the state at ever less cost."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from posqp.continuous.peaks import held_crossings, near_limits
from posqp.core.data import Array, Floats
from posqp.core.errors import InputError
from posqp.core.tolerances import TIE
from posqp.formulation.response import Response, target_margins
from posqp.problem import Problem, statement_of

_CLEAR_SHARE = 0.02  # of a row that is left to pulses: well above the error of the rest's grid
_CLEAR_EXPONENT = 1.2  # above 1, so that the rest's effect on the pulses' rows is finite and settled

# The rising edges, the inputs between them and bounds on the least energy, or None where none was proved.
Optimum = Callable[[Problem], tuple[Floats, Floats, float, float] | None]


@dataclass(frozen=True, eq=False)
class Pulses:
    inputs: Array
    low: float  # the infimum lies between these two
    high: float


def free_pulses(response: Response) -> Array:
    """The inputs that lack a bound, and whose kernel has no finite square integral."""
    return np.flatnonzero((response.table.series.leading()[0] <= 0.5) & np.isinf(response.U - response.u_min))


def needed_pulses(response: Response, feasible: Floats, optimum: Optimum) -> Pulses | None:
    """A proof that the infimum needs pulses, given a `feasible` input.

    Leave the pulses' directions out of the target. The rest has one optimal input, whose energy is the
    infimum if pulses make up the difference. If there is a difference, no input attains it.
    """
    from scipy.linalg import null_space
    from scipy.optimize import nnls

    problem, series, lower, upper = response.problem, response.table.series, response.u_min, response.U
    if lower.max() > 0 or upper.min() < 0 or (problem.budget is not None and problem.budget.min() <= 0):
        return None  # the input cannot rest between pulses
    inputs = free_pulses(response)
    inputs = inputs[np.any((feasible > lower) & (feasible < upper), axis=0)[inputs]]  # not forced to a bound
    rising, falling = inputs[np.isinf(upper[inputs])], inputs[np.isinf(lower[inputs])]
    inputs, columns = np.append(rising, falling), series.leading()[1]
    directions = np.hstack([columns[:, rising], -columns[:, falling]])
    units = np.where(response.scale > 0, response.scale, response.scale.max())
    d = response.d / units
    while len(inputs):
        response.deadline.spend()
        F = directions / units[:, None]
        F = F / np.abs(F).max(axis=0)
        F = F / np.linalg.norm(F, axis=0)
        if not np.isfinite(F).all():
            return None
        edges, u = np.array([0, response.tf]), np.zeros((1, len(response.U)))
        weights, miss = nnls(F, d)
        if miss <= TIE * np.linalg.norm(d):
            return Pulses(inputs[weights > 0], 0.0, 0.0) if _clear_of_limits(response, F, edges, u) else None
        if problem.budget is not None or np.any(target_margins(problem)):
            return None
        normals = null_space(F.T).T
        left, low, high = d, 0.0, 0.0
        if len(normals):
            rows = np.where(np.abs(normals) > TIE, normals, 0) / units
            rest = _combined(response.problem, rows)
            if rest is None or (found := optimum(rest)) is None:
                return None
            edges, u, low, high = found
            pulsed = series.combined(np.eye(len(d))[F.any(axis=1)])
            unsettled = pulsed.leading()[0] + series.combined(rows).leading()[0] < _CLEAR_EXPONENT
            if np.any(unsettled & np.isinf(np.select([u[0] > 0, u[0] < 0], [upper, lower]))):
                return None
            left = d - np.einsum("krm,km->r", response.table.integrals(edges), u) / units
        if not np.isfinite(left).all():
            return None
        weights, miss = nnls(F, left)
        clear = weights > _CLEAR_SHARE * np.abs(d).max()
        if clear.all() and miss <= 1e-6 * np.linalg.norm(d):
            return Pulses(inputs, low, high) if _clear_of_limits(response, F, edges, u) else None
        if clear.all():
            return None
        inputs, directions = inputs[clear], directions[:, clear]
    return None


def _clear_of_limits(response: Response, directions: Floats, edges: Floats, u: Floats) -> bool:
    """Whether the limits leave room for u, and then for pulses that only raise the states to xf."""
    problem = response.problem
    if problem.x_min is not None:
        return False
    if problem.x_max is None or np.isinf(problem.x_max).all():
        return True
    lowered = problem.x_max * (1 - _CLEAR_SHARE * np.sign(problem.x_max))
    if problem.xf is None or directions.min() < 0 or not np.all(problem.xf < lowered):
        return False
    tighter = replace(response, problem=problem.replace(x_max=lowered))
    near = near_limits(tighter, edges[::-1], u[::-1])
    return all(held_crossings(tighter, edges[::-1], u[::-1], limit)[0].below for limit in near)


def _combined(problem: Problem, rows: Floats) -> Problem | None:
    """The looser problem that asks only for these combinations of the target's rows."""

    def product(matrix: Floats) -> Floats:
        found = rows @ matrix
        return np.where(np.abs(found) < TIE * np.abs(rows) @ np.abs(matrix), 0.0, found)

    C = rows if problem.yf is None else product(problem.system.C)
    try:
        system = problem.system.replace(C=C, D=None, output_names=None)
        return problem.replace(system=system, yf=product(statement_of(problem).target.value), x_max=None)
    except InputError:  # the combinations leave the range of numbers that a problem may hold
        return None
