"""A continuous problem's target rows as functions of the time to go, and as a Transfer on any grid."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.core.data import Array, Data, Floats
from posqp.core.errors import InputError
from posqp.core.settings import UNLIMITED, Deadline, OutOfTime, Settings
from posqp.core.tolerances import ROUNDOFF, TIE
from posqp.formulation.constraints import X_MAX, Group, Kind
from posqp.formulation.further import target_group, with_further_keys
from posqp.formulation.series import held_in_balls
from posqp.formulation.stepped import largest_numbers, limited_states
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem, statement_of
from posqp.systems.base import dynamics_of
from posqp.systems.continuous import ContinuousDynamics
from posqp.systems.kernel.bounds import Bounds
from posqp.systems.kernel.contour import Unresolved
from posqp.systems.kernel.functions import SUBNORMAL_LOSS
from posqp.systems.kernel.table import NODES, Table

UNCOMPUTABLE = (OutOfTime, Unresolved, ArithmeticError, np.linalg.LinAlgError)
_ENTRIES_AT_ONCE = 200_000


def explained(error: Exception) -> str:
    """One of the UNCOMPUTABLE errors, as a clause."""
    return (
        str(error) if isinstance(error, OutOfTime | Unresolved) else "its numbers pass the range of doubles"
    )


def continuous_dynamics(problem: Problem) -> ContinuousDynamics:
    return cast(ContinuousDynamics, dynamics_of(problem.system))


def refuse_exact(settings: Settings) -> None:
    if settings.exact:
        raise InputError(
            "exact: found a continuous system, whose response is not rational, expected a discrete kind"
        )


def largest_datum(problem: Problem) -> float:
    """The largest entry of the target or x0, beyond which no term may widen a tolerance."""
    return float(max(np.abs(statement_of(problem).target.value).max(), np.abs(problem.x0).max()))


def tie_of(problem: Problem, level: Floats, free: Floats) -> Floats:
    """How far a target or a limit may move, given its free response."""
    return np.asarray(TIE * (np.abs(level) + np.minimum(np.abs(free), largest_datum(problem))))


def input_bounds(problem: Problem) -> tuple[Floats, Floats]:
    """u_min and U for each input, where they do not vary with time."""
    lower = np.zeros(problem.system.m) if problem.u_min is None else problem.u_min
    return lower, np.asarray(statement_of(problem).bound(1).value[0])


def target_margins(problem: Problem) -> tuple[Floats, Floats]:
    """How far each row may end below the target, and how far above."""
    group = target_group(problem)
    below, above = (
        margin.value if isinstance(margin, Data) else np.full(group.size, margin)
        for margin in (group.below, group.above)
    )
    return below, above


def pressed_margins(problem: Problem, y: Floats) -> Floats:
    """From the target to the side on which each entry of y presses. It is infinite where there is none."""
    below, above = target_margins(problem)
    return np.select([y > 0, y < 0], [-below, above], 0.0)


def tolerances(problem: Problem) -> Floats:
    """The finite ones, and 0 for the other rows. Each counts toward its row's scale."""
    if problem.tolerance is None:
        return np.zeros(statement_of(problem).target.shape)
    return np.nan_to_num(problem.tolerance, posinf=0.0)


@dataclass(frozen=True, eq=False)
class Response:
    """The target asks for ∫ K(τ) u dτ = d, where τ is the time to go and K is Φ B or C Φ B."""

    problem: Problem
    table: Table  # of K
    d: Floats
    d_error: Floats
    scale: Floats  # |target| + |free response|
    signs: Floats  # of each entry of K for all τ > 0, where the structure fixes it, and NaN elsewhere
    deadline: Deadline

    @classmethod
    def of(cls, problem: Problem, deadline: Deadline = UNLIMITED) -> Response:
        dynamics = continuous_dynamics(problem)
        if problem.tf is None:
            raise InputError("tf: found none, expected the horizon of a continuous system")
        table, target = dynamics.table(problem.tf, deadline), statement_of(problem).target.value
        if problem.intervals is None:
            _refuse_instant_effects(problem)
        free, error = (part[0] for part in dynamics.free(problem.x0, np.array([problem.tf]), deadline))
        size = np.abs(free)
        if problem.yf is not None:
            C = dynamics.C
            table, free, error, size = table.combined(C), C @ free, np.abs(C) @ error, np.abs(C) @ size
        scale, signs = np.abs(target) + size, dynamics.signs(problem.yf is not None)
        error = 2 * (error + ROUNDOFF * scale)
        if problem.yf is not None:  # a product with C that underflows is no true zero
            error += SUBNORMAL_LOSS * (dynamics.signs(True, problem.x0[:, None])[:, 0] != 0)
            table = replace(table, errors=table.errors + SUBNORMAL_LOSS * (signs != 0))
        if not (np.isfinite(error).all() and np.isfinite(table.coefficients).all()):
            raise Unresolved("C: found outputs beyond the range of doubles, expected smaller ones")
        return cls(problem, table, target - free, error, scale, signs, deadline)

    @property
    def tf(self) -> float:
        return float(self.table.edges[-1])

    @property
    def U(self) -> Floats:
        return input_bounds(self.problem)[1]

    @property
    def u_min(self) -> Floats:
        return input_bounds(self.problem)[0]

    def bound(self, side: int) -> Floats:
        """The upper one for 1, and the lower one for −1."""
        return self.U if side > 0 else self.u_min

    @property
    def on(self) -> Array:
        """The inputs that their bounds do not switch off."""
        return np.asarray((self.U != 0) | (self.u_min != 0))

    @property
    def rhs(self) -> Ball:
        return Ball.around(self.d, ROUNDOFF, self.d_error)

    @cached_property
    def _target_tie(self) -> Floats:
        target = statement_of(self.problem).target.value
        return tie_of(self.problem, target, target - self.d)

    @property
    def tie(self) -> Floats:
        return self._target_tie + TIE * tolerances(self.problem)

    def sides(self, y: Floats) -> Floats:
        """In place of d, the sides of the target's rows on which y presses."""
        return self.d + pressed_margins(self.problem, y)

    def asked(self, y: Floats) -> float:
        """The least that yᵀ∫ K u dτ can be, for an input that arrives and for data within a tie."""
        sides = self.sides(y)
        return float(y @ sides - np.abs(y) @ (self.d_error + self.tie + len(y) * ROUNDOFF * np.abs(sides)))

    def right_side(self) -> dict[str, Any]:
        """The fields of a Transfer that depend on the start and the target."""
        largest = largest_numbers(self.problem, statement_of(self.problem).target.value)
        return {"rhs": self.rhs, "scale": self._target_tie / TIE, "largest": largest}

    def held(self, edges: Floats) -> Transfer:
        """The target's rows for inputs held between `edges`, the times to go in rising order."""
        values, errors = self.table.integrals(edges), self.table.integral_errors(edges)
        if (direct := _direct_on_target(self.problem)) is not None:
            values[0] += direct.mid
            errors[0] += direct.error() + ROUNDOFF * np.abs(values[0])
        return self.transfer(values[::-1], errors[::-1], np.diff(edges)[::-1])

    def transfer(self, values: Floats, errors: Floats, durations: Floats) -> Transfer:
        """From one matrix of rows by inputs for each step."""
        values, errors = _with_signs(values, errors, self.signs)
        return Transfer(
            columns=Ball.around(_columns(values), ROUNDOFF, _columns(errors)),
            **self.right_side(),
            groups=(Group.target(statement_of(self.problem).target_names),),
            weight=statement_of(self.problem).weight,
            bound=statement_of(self.problem).bound(len(durations)),
            strict=self.problem.strict,
            durations=np.ascontiguousarray(durations),
        )


def _direct_on_target(problem: Problem) -> Ball | None:
    """Each input's instant effect on the target's rows, through the algebraic states of a singular E."""
    dynamics = continuous_dynamics(problem)
    if not dynamics.direct:
        return None
    effect = Ball.around(dynamics.direct[0], ROUNDOFF, dynamics.direct[1])
    return effect if problem.yf is None else DOUBLES.combine(DOUBLES.lift(dynamics.data["C"]), effect)


def _refuse_instant_effects(problem: Problem) -> None:
    """For an input that may change at any time, a row that it sets at once would cost nothing."""
    dynamics, statement = continuous_dynamics(problem), statement_of(problem)
    if not dynamics.direct or (on_target := _direct_on_target(problem)) is None:
        return
    for i, j in np.argwhere(on_target.size > on_target.error()):
        raise InputError(
            f"{statement.target_key}: found a target for {statement.target_names[i]}, which follows "
            f"{problem.system.input_names[j]} at each instant since E is singular. An ever shorter last "
            "change of the input would set it at no cost, so no least energy is attained; expected "
            "intervals, which hold the input, or C and yf for the other states"
        )
    for kind, states in limited_states(problem).items():
        for i, j in np.argwhere(dynamics.direct[0][states]):
            raise InputError(
                f"{kind.key}: found a limit on {problem.system.state_names[states[i]]}, which follows "
                f"{problem.system.input_names[j]} at each instant since E is singular, expected intervals"
            )


def held_transfer(problem: Problem, deadline: Deadline, like: Transfer | None) -> Transfer:
    """For inputs that are held on the problem's own `intervals`."""
    response = Response.of(problem, deadline)
    if problem.intervals is None:
        raise InputError("intervals: found none, expected their number, which makes the problem finite")
    if like is not None and len(like.groups) == 1:
        return replace(like, **response.right_side(), series=held_in_balls(problem))
    edges = np.linspace(0, response.tf, problem.intervals + 1)
    return replace(transfer_on(response, edges), series=held_in_balls(problem))


def transfer_on(response: Response, edges: Floats) -> Transfer:
    """For inputs held between `edges`, the times to go in rising order, with state limits at each edge."""
    problem, transfer = response.problem, response.held(edges)
    for kind, states in limited_states(problem).items():
        limited = np.argwhere(np.outer(edges > 0, np.isin(np.arange(problem.system.n), states)))
        transfer = with_limits(problem, transfer, edges, limited, response.deadline, kind)
    return transfer


def grid_transfer(
    response: Response,
    edges: Floats,
    watched: Mapping[Kind, tuple[Floats, Array]],
    series: Callable[[Any], tuple[Array, Array]] | None = None,
) -> Transfer:
    """With all constraints, but state limits only at these edges, given as times to go, and states.

    `series` gives the target's rows in balls, and serves only while no limit is watched.
    """
    problem, transfer = response.problem, replace(response.held(edges), series=series)
    for kind, (times, states) in watched.items():
        if len(times):
            places = np.column_stack([len(edges) - 1 - np.searchsorted(edges, times), states])
            transfer = with_limits(
                problem, replace(transfer, series=None), edges, places, response.deadline, kind
            )
    return with_further_keys(problem, transfer)


def with_limits(
    problem: Problem,
    transfer: Transfer,
    edges: Floats,
    limited: Array,
    deadline: Deadline = UNLIMITED,
    kind: Kind = X_MAX,
) -> Transfer:
    """Add a row of the kind for each step and state in `limited`. Step k ends at the k-th edge in time."""
    dynamics, (steps, states) = continuous_dynamics(problem), limited.T
    table = dynamics.table(float(edges[-1]), deadline)
    values, errors = np.zeros((2, len(edges) - 1, len(limited), dynamics.m))
    for state in np.unique(states).tolist():
        kernel, rows = table.combined(np.eye(1, dynamics.n, state)), np.flatnonzero(states == state)
        values[:, rows], errors[:, rows] = _at_steps(kernel, edges, steps[rows], deadline)
    values, errors = _with_signs(values, errors, dynamics.signs(False)[states])
    free, error = (
        part[steps, states] for part in dynamics.free(problem.x0, edges[-1] - edges[::-1], deadline)
    )
    limit = getattr(problem, kind.key)[states]
    if dynamics.direct:
        last, (effect, doubt) = (steps - 1, np.arange(len(steps))), dynamics.direct
        values[last] += effect[states]
        errors[last] += doubt[states] + ROUNDOFF * np.abs(values[last])
    target = statement_of(problem).target.value
    scale = np.abs(limit) + np.abs(free)
    columns, rhs = transfer.columns, transfer.rhs
    return replace(
        transfer,
        columns=Ball.around(
            np.hstack([columns.mid, _columns(values)]),
            ROUNDOFF,
            np.hstack([columns.error(), _columns(errors)]),
        ),
        rhs=Ball.around(
            np.append(rhs.mid, limit - free), ROUNDOFF, np.append(rhs.error(), 2 * (error + ROUNDOFF * scale))
        ),
        scale=np.append(transfer.scale, tie_of(problem, limit, free) / TIE),
        largest=np.append(
            transfer.largest, largest_numbers(problem, np.append(target, limit))[len(target) :]
        ),
        groups=(*transfer.groups, Group.state_limits(kind, problem.system.state_names, limited)),
        shared={},
    )


def _at_steps(kernel: Table, edges: Floats, steps: Array, deadline: Deadline) -> tuple[Floats, Floats]:
    """What each interval, in time order, adds to one state by the end of each step, and its error."""
    count, m = len(edges) - 1, kernel.errors.shape[2]
    values, errors = np.zeros((2, count, len(steps), m))
    if np.array_equal(edges, np.linspace(0, edges[-1], count + 1)):  # the response depends on the lag alone
        by_lag = kernel.integrals(edges)[::-1, 0], kernel.integral_errors(edges)[::-1, 0]
        for row, step in enumerate(steps):
            values[:step, row], errors[:step, row] = (part[count - step :] for part in by_lag)
        return values, errors
    bounds, at_once = Bounds(kernel), max(1, _ENTRIES_AT_ONCE // (count * m))
    for first in range(0, len(steps), at_once):
        deadline.spend()
        some = slice(first, first + at_once)
        lags = edges[::-1, None] - edges[count - steps[some]]
        rises, doubts, begun = *np.zeros((2, *lags.shape, m)), lags > 0
        rises[begun], doubts[begun] = kernel.step_response(lags[begun])[:, 0], bounds.step_error(lags[begun])
        values[:, some] = rises[:-1] - rises[1:]
        errors[:, some] = doubts[:-1] - doubts[1:] + NODES * ROUNDOFF * (abs(rises[:-1]) + abs(rises[1:]))
    return values, errors


def _with_signs(values: Floats, errors: Floats, signs: Floats) -> tuple[Floats, Floats]:
    """A value of the wrong sign becomes 0, which lies between it and the truth, so its error still holds.

    Such a value is an error that can be seen, and raises an estimate that was lower.
    """
    wrong = values * signs < 0
    if not wrong.any():
        return values, errors
    return np.where(wrong, 0.0, values), np.where(wrong, np.maximum(errors, np.abs(values)), errors)


def _columns(blocks: Floats) -> Floats:
    return np.ascontiguousarray(blocks.transpose(0, 2, 1)).reshape(-1, blocks.shape[1])
