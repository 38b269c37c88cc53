"""Obstacles that hold at all times for exact reasons: zeros and signs of the data, or rational algebra."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from posqp.arithmetic.precise import Ambiguous, Field, to_fractions
from posqp.continuous.peaks import Limit, state_limits
from posqp.core.data import Array, Floats, binary_fractions, nearest_floats
from posqp.core.limits import MAX_EXACT_STATES
from posqp.core.settings import UNLIMITED, Deadline
from posqp.core.tolerances import TIE
from posqp.formulation.response import (
    Response,
    continuous_dynamics,
    input_bounds,
    pressed_margins,
    target_margins,
    tie_of,
)
from posqp.problem import Problem, statement_of
from posqp.systems.base import dynamics_of
from posqp.systems.kernel.functions import SUBNORMAL_LOSS

_MAX_BARRIER_STATES = 200
_CLEAR = 1e-9  # of a normal's largest entry: above it, rounding has not changed an entry's sign
_SOLVE_SECONDS = 2e-9  # in fractions, for each fourth power of the number of states
_FRACTION_SECONDS = 1e-5  # for each entry of the data


def exact_outputs(problem: Problem, rows: Array | slice = slice(None)) -> Array:
    """The target's rows as combinations of the states, in fractions."""
    if problem.yf is None:
        return np.where(
            np.eye(problem.system.n, dtype=bool)[rows], np.array(Fraction(1)), np.array(Fraction(0))
        )
    return dynamics_of(problem.system).data["C"].rearranged(lambda C: C[rows]).fractions()


def end_past_limit(problem: Problem) -> tuple[str, Limit] | None:
    """A limit that x0, or all that xf allows, passes by more than a tie. States are continuous in time."""
    limits, margins = state_limits(problem), target_margins(problem)
    for key, end in (("xf", problem.xf), ("x0", problem.x0)):
        for limit in limits if end is not None else ():
            assert end is not None
            value, level = limit.side * end[limit.state], np.array(limit.level)
            room = tie_of(problem, level, value) + tie_of(problem, value, level)
            if key == "xf":
                room = room + margins[limit.side < 0][limit.state] * (1 + TIE)
            if value - level > room:
                return key, limit
    return None


def outside_range(response: Response) -> Floats | None:
    """A direction that the kernel never has, by its pattern of zeros or in exact arithmetic."""
    for y in np.diag(np.sign(response.d))[np.all(response.signs == 0, axis=1)]:
        if response.asked(y) > 0:
            return np.asarray(y)
    if continuous_dynamics(response.problem).n > MAX_EXACT_STATES:
        return None
    normals = _range_normals(response)
    along = normals.T @ response.d
    y = normals @ (along / (np.abs(along).max(initial=0) or 1))
    if y.any() and np.any(target_margins(response.problem)):
        y = _beyond_margins(response, normals)
    margin = (64 * TIE * np.abs(y) + SUBNORMAL_LOSS) @ response.scale
    return y if response.asked(y) > margin else None


def _beyond_margins(response: Response, normals: Floats) -> Floats:
    """The normal toward the nearest end that the margins allow. On a row with a margin it is clear, or 0."""
    from scipy.optimize import lsq_linear

    (below, above), unit = target_margins(response.problem), np.abs(response.d).max()
    loose, end = below + above > 0, response.d / unit
    room = -below[loose] / unit, np.maximum(above[loose] / unit, 1e-300)
    end[loose] += lsq_linear(normals[loose].T, -normals.T @ end, room, "bvls").x
    y = normals @ (normals.T @ end)
    rows = ~loose | (np.abs(y) > _CLEAR * np.abs(y).max())
    exact = np.zeros(len(y))
    if rows.any() and (normals := _range_normals(response, rows)).size:
        exact[rows] = normals @ np.linalg.lstsq(normals, y[rows] / (np.abs(y).max() or 1))[0]
    return exact if np.all(np.abs(exact[rows & loose]) > _CLEAR * np.abs(exact).max()) else 0 * exact


def lacks_a_direction(response: Response) -> bool | None:
    """Whether the kernel surely has no full range, so that the Gramian is singular. None if too large."""
    if np.all(response.signs == 0, axis=1).any():
        return True
    if continuous_dynamics(response.problem).n > MAX_EXACT_STATES:
        return None
    return bool(_range_normals(response).size)


def _range_normals(response: Response, rows: Array | slice = slice(None)) -> Floats:
    """The normals of the least subspace that holds B and that A maps into itself, order by order."""
    dynamics, field = continuous_dynamics(response.problem), Field(None, response.deadline)
    A, B, orders = (field.lift(dynamics.data[key]) for key in ("A", "B", "alpha"))
    outputs = field.array(exact_outputs(response.problem, rows))
    # Start from what is usually the whole subspace: the echelon forms of its parts have far longer numbers.
    powers = field.powers(A, B.T, min(dynamics.n, 2 * dynamics.n // dynamics.m + 1)).reshape(-1, dynamics.n)
    span = field.reachable_subspace(A, powers.T, orders)
    normals = to_fractions(field.null_space(field.apply(outputs, span))).T
    return nearest_floats(normals / np.abs(normals).max(axis=0))


def against_signs(response: Response) -> Floats | None:
    """A row that inputs can move only one way, and whose target lies the other way or at 0.

    A target of 0 switches off every input that moves the row, which may leave another row out of reach.
    The separator then lies on the edge: yᵀd = 0.
    """
    problem, on, (below, above) = response.problem, response.on, target_margins(response.problem)
    target, edge = statement_of(problem).target.value, np.zeros(len(response.d))
    free = continuous_dynamics(problem).signs(problem.yf is not None, problem.x0[:, None])[:, 0]
    resting = (target == 0) & (free == 0)
    moves = np.where((response.signs == 0) | (response.u_min >= 0), response.signs, np.nan)
    # A free response keeps its sign where it underflows, and no tie moves a target of 0 across it.
    stuck = (target == 0) & (np.abs(free) == 1) & (pressed_margins(problem, -free) == 0)
    ahead = np.where(stuck, -free, np.sign(response.d))
    for _ in target:
        up, down = np.all(moves[:, on] >= 0, axis=1), np.all(moves[:, on] <= 0, axis=1)
        for row in np.flatnonzero((up & (ahead < 0)) | (down & (ahead > 0))):
            y = ahead[row] * np.eye(1, len(target), int(row))[0]
            if stuck[row] or response.asked(y) > 0:
                return edge if edge.any() else np.asarray(y)
        closing = resting & (up ^ down) & (np.where(up, above, below) == 0)
        if not closing.any():
            break
        edge = edge if edge.any() else np.where(closing, np.where(up, -1.0, 1.0), 0.0)
        on = on & np.all(response.signs[closing] == 0, axis=0)
    return None


class Barrier:
    """A level v with sign·x < v at all times, for a Metzler A and bounded inputs.

    Let b = (sign·B)⁺U − (sign·B)⁻u_min. If A v + b = 0 and sign·x0 ≤ v, then
    v − sign·x(t) ≥ Φ0(t)(v − sign·x0) ≥ 0, with strict inequality in each state that a strict one can move.
    All of it is computed in fractions.
    """

    def __init__(self, problem: Problem, sign: int, deadline: Deadline) -> None:
        self.problem, self.sign, self._dynamics = problem, sign, continuous_dynamics(problem)
        self._level = self._steady_state(deadline) if self._dynamics.kernel.metzler else None

    def _steady_state(self, deadline: Deadline) -> Array | None:
        dynamics, U = self._dynamics, statement_of(self.problem).bound(1)
        (lower, upper), gains = input_bounds(self.problem), self.sign * dynamics.B
        moved = dynamics.kernel.paths @ ((gains > 0) @ (upper != 0) | (gains < 0) @ (lower != 0))
        level = np.full(dynamics.n, Fraction(0))
        if not moved.any():
            return level
        if moved.sum() > _MAX_BARRIER_STATES or not dynamics.rational:
            return None
        count = float(moved.sum())
        deadline.spend(_SOLVE_SECONDS * count**4 + _FRACTION_SECONDS * count * (count + dynamics.m))
        A = dynamics.data["A"].rearranged(lambda A: A[np.ix_(moved, moved)]).fractions()
        B = dynamics.data["B"].rearranged(lambda B: B[moved]).fractions()
        drive = np.maximum(self.sign * B, 0) @ U.fractions()[0]
        if (floor := statement_of(self.problem).data.get("u_min")) is not None:
            drive += np.minimum(self.sign * B, 0) @ np.broadcast_to(floor.fractions(), dynamics.m)
        field = Field(None, UNLIMITED)  # its time is spent above
        try:
            level[moved] = to_fractions(field.solve(field.array(A), field.array(-drive[:, None])))[:, 0]
        except Ambiguous:
            return None
        return level

    def blocks(self, y: Floats) -> bool:
        """Whether the target lies at or beyond the level along y, or within a tie of it."""
        problem, paths = self.problem, self._dynamics.kernel.paths
        if self._level is None or np.isinf(pressed_margins(problem, y)).any():
            return False
        used = np.flatnonzero(y)
        along = binary_fractions(y[used])
        weights = self.sign * along @ exact_outputs(problem, used)
        room = self._level - self.sign * statement_of(problem).x0.fractions()
        upstream = (weights != 0) @ paths
        if np.any(weights < 0) or np.any(room[upstream] < 0) or not np.any(room[upstream] > 0):
            return False
        target = statement_of(problem).target.fractions()[used]
        beyond, size = along @ target - weights @ self._level, np.abs(along) @ np.abs(target)
        if (margin := statement_of(problem).data.get("tolerance")) is not None:
            given = np.abs(along) @ np.broadcast_to(margin.fractions(), len(y))[used]
            beyond, size = beyond - given, size + given
        tie = Fraction(TIE) * size
        return bool(beyond >= 0 or -beyond <= min(tie, weights @ room / 2))
