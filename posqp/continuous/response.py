"""A continuous problem's target rows as functions of the time to go, and as a Transfer on any grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np

from posqp.arithmetic.doubles import Ball
from posqp.data import Array, Floats
from posqp.errors import InputError
from posqp.systems.kernel_table import Table
from posqp.tolerances import ROUNDOFF
from posqp.transfer import Transfer

if TYPE_CHECKING:
    from posqp.problem import Problem
    from posqp.settings import Settings
    from posqp.systems.continuous import ContinuousSystem


def system_of(problem: Problem) -> ContinuousSystem:
    return cast("ContinuousSystem", problem.system)


def refuse_exact(settings: Settings) -> None:
    if settings.exact:
        raise InputError(
            "exact: found a continuous system, whose response is not rational, expected a discrete kind"
        )


@dataclass(frozen=True, eq=False)
class Response:
    """The target asks for ∫ K(τ) u dτ = d, where τ is the time to go and K is Φ B or C Φ B."""

    problem: Problem
    table: Table  # of K
    d: Floats
    d_error: Floats
    scale: Floats  # |target| + |free response|
    signs: Floats  # of each entry of K for all τ > 0, where the structure fixes it, and NaN elsewhere
    names: tuple[str, ...]

    @classmethod
    def of(cls, problem: Problem) -> Response:
        system = system_of(problem)
        if problem.tf is None:
            raise InputError("tf: found none, expected the horizon of a continuous system")
        table, target = system._table(problem.tf), problem._target.value
        free, error = (part[0] for part in system._free(problem.x0, np.array([problem.tf])))
        size = np.abs(free)
        if problem.yf is not None:
            C = system.C
            table, free, error, size = table.combined(C), C @ free, np.abs(C) @ error, np.abs(C) @ size
        scale, signs = np.abs(target) + size, system._signs(problem.yf is not None)
        error = 2 * (error + ROUNDOFF * scale)
        return cls(problem, table, target - free, error, scale, signs, problem._target_names)

    @property
    def tf(self) -> float:
        return float(self.table.edges[-1])

    @property
    def U(self) -> Floats:
        return np.asarray(self.problem._bound(1).value[0])

    @property
    def rhs(self) -> Ball:
        return Ball.around(self.d, ROUNDOFF, self.d_error)

    def combined(self, matrix: Floats) -> Response:
        """The looser problem that asks only for these combinations of the rows."""
        size = np.abs(matrix)
        return replace(
            self,
            table=self.table.combined(matrix),
            d=matrix @ self.d,
            d_error=size @ self.d_error,
            scale=size @ self.scale,
            signs=np.where(size @ (self.signs != 0) > 0, np.nan, 0.0),
            names=tuple(f"combination {k + 1}" for k in range(len(matrix))),
        )

    def held(self, edges: Floats) -> Transfer:
        """The target's rows for inputs held between `edges`, the times to go in rising order."""
        values, errors = self.table.integrals(edges), self.table.integral_errors(edges)
        return self.transfer(values[::-1], errors[::-1], np.diff(edges)[::-1])

    def transfer(self, values: Floats, errors: Floats, durations: Floats) -> Transfer:
        """From one matrix of rows by inputs for each step."""
        values = np.where(values * self.signs < 0, 0.0, values)
        return Transfer(
            columns=Ball.around(_columns(values), ROUNDOFF, _columns(errors)),
            rhs=self.rhs,
            scale=self.scale,
            names=self.names,
            weight=self.problem._weight,
            bound=self.problem._bound(len(durations)),
            strict=self.problem.strict,
            durations=np.ascontiguousarray(durations),
        )


def with_limits(problem: Problem, transfer: Transfer, edges: Floats, limited: Array) -> Transfer:
    """Add a row of x_max for each step and state in `limited`. Step k ends at the k-th edge in time."""
    assert problem.x_max is not None
    system, count = system_of(problem), len(edges) - 1
    table = system._table(float(edges[-1]))
    steps, states = limited.T
    values, errors = np.zeros((2, count, len(limited), system.m))
    for step in np.unique(steps):
        rows = np.flatnonzero(steps == step)
        lags = edges[count - step :] - edges[count - step]
        found = table.integrals(lags), table.integral_errors(lags)
        values[:step, rows], errors[:step, rows] = (part[::-1, states[rows]] for part in found)
    values = np.where(values * system._signs(False)[states] < 0, 0.0, values)
    free, error = (part[steps, states] for part in system._free(problem.x0, edges[-1] - edges[::-1]))
    limit = problem.x_max[states]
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
        scale=np.append(transfer.scale, scale),
        limited=limited,
        shared={},
    )


def _columns(blocks: Floats) -> Floats:
    return np.ascontiguousarray(blocks.transpose(0, 2, 1)).reshape(-1, blocks.shape[1])
