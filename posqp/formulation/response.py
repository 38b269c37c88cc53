"""A continuous problem's target rows as functions of the time to go, and as a Transfer on any grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from posqp.arithmetic.doubles import Ball
from posqp.core.data import Array, Floats
from posqp.core.errors import InputError
from posqp.core.settings import UNLIMITED, Deadline, OutOfTime, Settings
from posqp.core.tolerances import ROUNDOFF, TIE
from posqp.formulation.constraints import X_MAX, Group, Kind
from posqp.formulation.series import held_in_balls
from posqp.formulation.stepped import largest_numbers, limited_states
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem, statement_of
from posqp.systems.base import dynamics_of
from posqp.systems.continuous import ContinuousDynamics
from posqp.systems.kernel.contour import Unresolved
from posqp.systems.kernel.functions import SUBNORMAL_LOSS
from posqp.systems.kernel.table import Table

UNCOMPUTABLE = (OutOfTime, Unresolved, ArithmeticError, np.linalg.LinAlgError)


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
        return np.asarray(statement_of(self.problem).bound(1).value[0])

    @property
    def rhs(self) -> Ball:
        return Ball.around(self.d, ROUNDOFF, self.d_error)

    @property
    def tie(self) -> Floats:
        target = statement_of(self.problem).target.value
        return tie_of(self.problem, target, target - self.d)

    def asked(self, y: Floats) -> float:
        """The least that yᵀd can be for data within a tie."""
        return float(y @ self.d - np.abs(y) @ (self.d_error + self.tie + len(y) * ROUNDOFF * np.abs(self.d)))

    def right_side(self) -> dict[str, Any]:
        """The fields of a Transfer that depend on the start and the target."""
        largest = largest_numbers(self.problem, statement_of(self.problem).target.value)
        return {"rhs": self.rhs, "scale": self.tie / TIE, "largest": largest}

    def held(self, edges: Floats) -> Transfer:
        """The target's rows for inputs held between `edges`, the times to go in rising order."""
        values, errors = self.table.integrals(edges), self.table.integral_errors(edges)
        return self.transfer(values[::-1], errors[::-1], np.diff(edges)[::-1])

    def transfer(self, values: Floats, errors: Floats, durations: Floats) -> Transfer:
        """From one matrix of rows by inputs for each step."""
        values = np.where(values * self.signs < 0, 0.0, values)
        return Transfer(
            columns=Ball.around(_columns(values), ROUNDOFF, _columns(errors)),
            **self.right_side(),
            groups=(Group.target(statement_of(self.problem).target_names),),
            weight=statement_of(self.problem).weight,
            bound=statement_of(self.problem).bound(len(durations)),
            strict=self.problem.strict,
            durations=np.ascontiguousarray(durations),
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


def with_limits(
    problem: Problem,
    transfer: Transfer,
    edges: Floats,
    limited: Array,
    deadline: Deadline = UNLIMITED,
    kind: Kind = X_MAX,
) -> Transfer:
    """Add a row of the kind for each step and state in `limited`. Step k ends at the k-th edge in time."""
    dynamics, count = continuous_dynamics(problem), len(edges) - 1
    table = dynamics.table(float(edges[-1]), deadline)
    steps, states = limited.T
    values, errors = np.zeros((2, count, len(limited), dynamics.m))
    for step in np.unique(steps):
        deadline.spend()
        rows = np.flatnonzero(steps == step)
        lags = edges[count - step :] - edges[count - step]
        found = table.integrals(lags), table.integral_errors(lags)
        values[:step, rows], errors[:step, rows] = (part[::-1, states[rows]] for part in found)
    values = np.where(values * dynamics.signs(False)[states] < 0, 0.0, values)
    free, error = (
        part[steps, states] for part in dynamics.free(problem.x0, edges[-1] - edges[::-1], deadline)
    )
    limit = getattr(problem, kind.key)[states]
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


def _columns(blocks: Floats) -> Floats:
    return np.ascontiguousarray(blocks.transpose(0, 2, 1)).reshape(-1, blocks.shape[1])
