"""A problem of order 1 in many-bit balls, on any grid: its target's rows, and their combinations in time."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from posqp.arithmetic.precise import Ambiguous, Field, is_sharp
from posqp.arithmetic.signs import escalate
from posqp.core.data import Array, Data, Floats
from posqp.core.settings import Deadline
from posqp.core.tolerances import TARGET
from posqp.formulation.response import continuous_dynamics, largest_datum
from posqp.problem import Problem, statement_of
from posqp.systems.kernel.flow import Flow
from posqp.systems.kernel.series import Series
from posqp.systems.kernel.table import Table


def can_enclose(problem: Problem) -> bool:
    dynamics = continuous_dynamics(problem)
    return all(order == 1 for order in dynamics.exact_orders) and not dynamics.direct


class Enclosed:
    """The exponential of [A, B; 0, 0] holds both the free response and the response to a step."""

    def __init__(self, problem: Problem, field: Field) -> None:
        if field.bits is None or not can_enclose(problem):
            raise Ambiguous  # the response is transcendental
        statement, dynamics = statement_of(problem), continuous_dynamics(problem)
        (A, self.B), self.n, self.m = dynamics.lifted(field), dynamics.n, dynamics.m
        M = np.vstack([np.hstack([A, self.B]), field.zeros((self.m, self.n + self.m))])
        self.C = None if problem.yf is None else field.lift(dynamics.data["C"])
        assert problem.tf is not None
        # The grids end at a double, so the unit of time is stretched until that double is tf as written.
        self.flow = Flow(field, M * (field.lift(statement.data["tf"]).item() / field.number(problem.tf)))
        self.d, self._steps = (
            field.lift(statement.target),
            {0.0: field.zeros((self.m, len(statement.target.value)))},
        )
        if problem.x0.any():
            start = np.append(field.lift(statement.x0), field.zeros((self.m,)))
            self.d = self.d - self._observed(field, start[None], np.array([problem.tf]))[0, 0]

    def columns(self, field: Field, edges: Floats) -> Array:
        """For inputs held between the rising `edges`, in time order."""
        if new := [time for time in edges.tolist() if time not in self._steps]:
            units = field.array(np.eye(self.m, self.n + self.m, self.n))
            self._steps |= dict(zip(new, self._observed(field, units, np.array(new)), strict=True))
        return np.diff([self._steps[time] for time in edges.tolist()], axis=0)[::-1].reshape(-1, len(self.d))

    def gains(self, field: Field, y: Array, times: Floats) -> Array:
        """K(τ)ᵀy at each time to go."""
        end = field.array(y) if self.C is None else field.combine(field.array(y), self.C)
        adjoint = self.flow.apply(field, np.append(end, field.zeros((self.m,)))[None], times, transposed=True)
        return field.combine(adjoint[..., : self.n], self.B)

    def states(self, field: Field, x0: Data, time_to_go: Floats, u: Floats) -> Array:
        """From one edge to the next. A length is a difference of doubles, so it is taken in two parts."""
        states, lengths = [field.lift(x0)], -np.diff(time_to_go)
        for held, length, rest in zip(u, lengths, (time_to_go[:-1] - lengths) - time_to_go[1:], strict=True):
            both = np.append(states[-1], field.array(held))[None]
            if rest < 0:
                length, rest = np.nextafter(length, 0), rest + (length - np.nextafter(length, 0))
            for part in (length, rest):
                both = self.flow.apply(field, both, np.array([part]))[0] if part else both
            states.append(both[0, : self.n])
        return np.array(states)

    def _observed(self, field: Field, vectors: Array, times: Floats) -> Array:
        states = self.flow.apply(field, vectors, times)[..., : self.n]
        return states if self.C is None else field.apply(self.C, states)


_enclosed = lru_cache(maxsize=3)(Enclosed)  # fields with the same bits are equal, whatever their deadlines


def right_side_in_balls(problem: Problem, field: Field) -> Array:
    return _enclosed(problem, field).d


def rows_in_balls(problem: Problem, edges: Floats) -> Callable[[Field], tuple[Array, Array]]:
    """The columns and the right side of the target's rows."""
    return cache(lambda field: (_enclosed(problem, field).columns(field, edges), _enclosed(problem, field).d))


def _sharply(
    problem: Problem, deadline: Deadline, compute: Callable[[Enclosed, Field], Array]
) -> tuple[Floats, Floats]:
    """As doubles and their errors, from as many bits as it takes."""

    def attempt(field: Field) -> tuple[Floats, Floats]:
        if not is_sharp(values := compute(_enclosed(problem, field), field)):
            raise Ambiguous
        rounded = field.in_doubles(values)
        return rounded.mid, rounded.error()

    return escalate(attempt, np.inf, deadline)


def level_along(problem: Problem, y: Array, deadline: Deadline) -> tuple[float, float]:
    """yᵀd and its error, for y in fractions."""
    level, error = _sharply(problem, deadline, lambda rows, field: field.apply(rows.d[None], field.array(y)))
    return float(level[0]), float(error[0])


def residual(problem: Problem, edges: Floats, u: Floats, deadline: Deadline) -> tuple[Floats, Floats]:
    """R u − d and its error, for inputs in time order."""

    def attempt(field: Field) -> tuple[Floats, Floats]:
        columns, d = rows_in_balls(problem, edges)(field)
        over = field.in_doubles(field.combine(field.array(u.ravel()), columns) - d)
        return over.mid, over.error()

    return escalate(attempt, np.inf, deadline)


def held_states(problem: Problem, time_to_go: Floats, u: Floats, deadline: Deadline) -> Floats:
    """At the edges. In balls where the free response is so large that its rounding would show."""
    dynamics, x0 = continuous_dynamics(problem), statement_of(problem).x0
    error = dynamics.free(problem.x0, time_to_go[:1], deadline)[1].max()
    if error > TARGET * largest_datum(problem) and can_enclose(problem) and dynamics.rational:
        return _sharply(problem, deadline, lambda rows, field: rows.states(field, x0, time_to_go, u))[0]
    return dynamics.run(u, problem.x0, time_to_go, deadline)


def table_along(problem: Problem, y: Array, panels: Floats, deadline: Deadline) -> Table:
    """Of K(τ)ᵀy, for a y in fractions whose terms cancel too much for doubles."""

    def sample(times: Floats) -> tuple[Floats, Floats]:
        return _sharply(problem, deadline, lambda rows, field: rows.gains(field, y, times))

    series = Series(np.ones(1), sample(np.zeros(1))[0])
    return Table.fitted(sample, series, panels, deadline)
