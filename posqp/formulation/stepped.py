"""The rows of a problem whose response depends on the lag alone: target, start and state limits."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from operator import itemgetter
from typing import Any, Protocol, cast

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.arithmetic.signs import has_clear_rank
from posqp.core.data import Array, Data, Floats
from posqp.core.settings import Deadline, OutOfTime, afford
from posqp.core.tolerances import NOISE, VISIBLE
from posqp.formulation.constraints import START, X_MAX, X_MIN, Group, Kind
from posqp.formulation.transfer import Normals, Transfer, tie_scale
from posqp.problem import Problem, statement_of
from posqp.systems.base import dynamics_of
from posqp.systems.explicit import ExplicitDynamics
from posqp.systems.stepped import SteppedDynamics

_NORMALS_SECONDS = 0.5
_MIXED_SHARE = 0.1  # of the problem's largest number: the least scale of a tie for computed matrices
_ENTRY_COST = 50  # the multiplications that take as long as storing one entry with its error


def stepped_dynamics(problem: Problem) -> SteppedDynamics:
    return cast(SteppedDynamics, statement_of(problem).dynamics)


def pinned_states(problem: Problem) -> tuple[int, ...]:
    """Those whose value at step 0 constrains the first inputs."""
    dynamics = dynamics_of(problem.system)
    return dynamics.algebraic if isinstance(dynamics, SteppedDynamics) and problem.start == "full" else ()


def limited_states(problem: Problem) -> dict[Kind, Array]:
    """For x_max and x_min, the states that each limits, if there are any."""
    limits = {X_MAX: problem.x_max, X_MIN: problem.x_min}
    states = {kind: np.flatnonzero(np.isfinite(limit)) for kind, limit in limits.items() if limit is not None}
    return {kind: each for kind, each in states.items() if len(each)}


def stepped_transfer(problem: Problem, deadline: Deadline, like: Transfer | None) -> Transfer:
    assert problem.steps is not None
    dynamics, statement, steps = stepped_dynamics(problem), statement_of(problem), problem.steps
    rows = ConstraintRows(dynamics, problem, steps)
    if like is None:
        entries = steps * dynamics.m * (dynamics.n + steps * sum(map(len, rows.limited.values())))
        afford(deadline, dynamics.multiplications(steps) + _ENTRY_COST * entries)
        columns, computed = _columns(rows, dynamics)
    else:
        columns, computed = like.columns, like.computed
    gauged = ConstraintRows(dynamics.within_rounding(), problem, steps) if computed else rows
    rhs, wanted, free = gauged.right_side(DOUBLES)
    largest = largest_numbers(problem, wanted.mid)
    scale = tie_scale(wanted.mid, free, largest)
    if dynamics.mixed_by_rounding:  # it reaches even a row that asks for 0
        scale = np.maximum(scale, _MIXED_SHARE * largest)
    return Transfer(
        columns=columns,
        rhs=rhs,
        scale=scale,
        largest=largest,
        groups=rows.groups(),
        weight=statement.weight,
        bound=statement.bound(steps + dynamics.lead),
        strict=problem.strict,
        precise=cache(rows.in_arithmetic) if dynamics.rational and not computed else None,
        series=cache(rows.in_arithmetic) if dynamics.enclosable or computed else None,
        computed=computed,
        normals=partial(rows.normals, deadline),
        shared=like.shared if like else {},
    )


def _columns(rows: ConstraintRows, dynamics: SteppedDynamics) -> tuple[Ball, bool]:
    """And whether their errors cover the rounding of computed matrices, so that it counts as no effect.

    That takes errors which are slight, and a plain rank. Otherwise a true effect could pass for rounding.
    """
    if dynamics.rational and dynamics.mixed_by_rounding:
        source = dynamics.within_rounding()
        impulses = source.impulses(DOUBLES, rows.steps)
        if np.all(impulses.error() <= NOISE * impulses.size.max(axis=(0, 2), keepdims=True)):
            columns = ConstraintRows(source, rows.problem, rows.steps).columns(DOUBLES, impulses)
            equalities = columns[..., : len(rows.statement.target_names) + len(rows.pinned)]
            if has_clear_rank(np.where(equalities.size > equalities.error(), equalities.mid, 0.0)):
                return columns, True
    return rows.columns(DOUBLES), False


class Responding(Protocol):
    """As in SteppedDynamics."""

    def impulses(self, arithmetic: Arithmetic, steps: int, /) -> Any: ...

    def free(self, arithmetic: Arithmetic, starts: Data, steps: int, /) -> Any: ...


class ConstraintRows:
    """A problem's rows and their right side, in any arithmetic."""

    def __init__(self, source: Responding, problem: Problem, steps: int) -> None:
        self.source, self.problem, self.statement, self.steps = source, problem, statement_of(problem), steps
        self.pinned, self.limited = pinned_states(problem), limited_states(problem)
        self._normals: dict[bytes, Normals | None] = {}

    def groups(self) -> tuple[Group, ...]:
        groups, names = [Group.target(self.statement.target_names)], self.problem.system.state_names
        if self.pinned:
            groups.append(Group(START, names, np.array(self.pinned)))
        for kind, states in self.limited.items():
            steps = np.repeat(np.arange(1, self.steps + 1), len(states))
            groups.append(
                Group.state_limits(kind, names, np.column_stack([steps, np.tile(states, self.steps)]))
            )
        return tuple(groups)

    def columns(self, arithmetic: Arithmetic, impulses: Any = None) -> Any:
        """`impulses` are the source's, where the caller has them."""
        source = self.source
        only_outputs = self.problem.yf is not None and not self.limited
        if only_outputs and isinstance(source, ExplicitDynamics) and source.has_few_outputs(self.steps):
            return source.output_columns(arithmetic, self.steps)
        if impulses is None:
            impulses = source.impulses(arithmetic, self.steps)
        count, m, _ = impulses.shape

        opening = None
        if isinstance(self.source, SteppedDynamics) and self.source.opening and (self.pinned or self.limited):
            opening = self.source.opening_impulses(arithmetic, self.steps)

        def at_steps(times: range, states: Array) -> Iterator[Any]:
            blocks = impulses[..., states]
            for k in times:
                later = self.steps - k
                acting = [blocks[later:]]
                if opening is not None:
                    acting = [opening[k][..., states], blocks[later + opening.shape[1] :]]
                yield arithmetic.join([*acting, arithmetic.zeros((later, *blocks.shape[1:]))], 0)

        parts = [self._observed(arithmetic, impulses)]
        if self.pinned:
            parts += at_steps(range(1), np.array(self.pinned))
        for limited in self.limited.values():
            parts += at_steps(range(1, self.steps + 1), limited)
        joined = arithmetic.join(parts, -1)
        return joined.reshape(count * m, joined.shape[-1])

    def right_side(self, arithmetic: Arithmetic) -> tuple[Any, Any, Any]:
        """The right side, and the two terms that it is the difference of."""
        statement, n = self.statement, self.problem.system.n
        wanted = [arithmetic.lift(statement.target)]
        if self.pinned:
            wanted.append(arithmetic.lift(statement.x0)[list(self.pinned)])
        for kind, limited in self.limited.items():
            each = statement.data[kind.key].rearranged(lambda a: np.broadcast_to(a, n))
            wanted += [arithmetic.lift(each.rearranged(itemgetter(limited)))] * self.steps
        goal = arithmetic.join(wanted, -1)
        if statement.from_rest:
            return goal, goal, arithmetic.zeros(goal.shape)
        starts = statement.x0.rearranged(np.atleast_2d)
        states = self.source.free(arithmetic, starts, self.steps).reshape(self.steps + 1, n)
        reached = [self._observed(arithmetic, states[self.steps])]
        if self.pinned:
            reached.append(states[0][list(self.pinned)])
        for limited in self.limited.values():
            reached += [states[k][limited] for k in range(1, self.steps + 1)]
        free = arithmetic.join(reached, -1)
        return goal - free, goal, free

    def in_arithmetic(self, arithmetic: Arithmetic) -> tuple[Any, Any]:
        columns = self.columns(arithmetic).copy()
        columns.flags.writeable = False
        return columns, self.right_side(arithmetic)[0]

    def normals(self, deadline: Deadline, used: Array) -> Normals | None:
        """Where the rows are the last state of a standard system, and it takes little time."""
        from posqp.arithmetic.precise import Field
        from posqp.systems.unreachable import unreachable

        problem, dynamics = self.problem, stepped_dynamics(self.problem)
        if problem.system.kind != "discrete" or dynamics.has_delays or problem.xf is None or self.limited:
            return None
        idle = np.logical_and.accumulate(~used.reshape(self.steps, -1)[::-1]).sum(axis=0)
        if (key := idle.tobytes()) not in self._normals:
            self._normals[key] = None
            fractions = Field(None, Deadline.after(min(_NORMALS_SECONDS, deadline.left)))
            with suppress(OutOfTime):
                if found := unreachable(fractions, dynamics.data["A"], dynamics.data["B"], self.steps, idle):
                    asked = fractions.apply(found[0], self.right_side(fractions)[0])
                    self._normals[key] = Normals(*found, asked)
        return self._normals[key]

    def _observed(self, arithmetic: Arithmetic, states: Any) -> Any:
        if self.problem.yf is None:
            return states
        return arithmetic.apply(arithmetic.lift(dynamics_of(self.problem.system).data["C"]), states)


def largest_numbers(problem: Problem, wanted: Floats) -> Floats:
    """For each row, the largest number that the problem names for a state, or for an output through C.

    `wanted` has the target, and then what the other rows ask of single states.
    """
    count, state = len(statement_of(problem).target.value), float(np.abs(problem.x0).max())
    if problem.x_past is not None:
        state = max(state, float(np.abs(problem.x_past).max()))
    if problem.x_max is not None:
        state = max(state, -float(problem.x_max.min()))
    if problem.x_min is not None:
        state = max(state, float(problem.x_min.max()))
    target = np.abs(wanted[:count])
    if problem.yf is None:
        return np.asarray(np.maximum(np.abs(wanted), max(state, target.max())))
    gains = np.abs(problem.system.C).sum(axis=1)
    of_outputs = np.maximum(gains * state, target.max())
    state = max(state, (target / np.where(gains > 0, gains, np.inf)).max())
    return np.concatenate([of_outputs, np.maximum(np.abs(wanted[count:]), state)]).clip(max=1e300)


def arrives(
    problem: Problem, transfer: Transfer, x: Floats, miss: Floats | float = 0.0, allowed: float | None = None
) -> bool:
    """Whether the last state's distances from the target's sides are `miss`, by default to all that shows."""
    end = x[-1] if problem.yf is None else problem.system.C @ x[-1]
    over, own = end - statement_of(problem).target.value, slice(transfer.targets)
    beyond = np.maximum(np.maximum(-over - transfer.margins[0][own], over - transfer.margins[1][own]), 0)
    visible = VISIBLE * transfer.largest[own] if allowed is None else allowed
    return bool((abs(beyond - miss) <= visible).all())


def has_precise_states(problem: Problem) -> bool:
    return problem.steps is not None and stepped_dynamics(problem).has_precise_states


def precise_states(problem: Problem, u: Floats, deadline: Deadline) -> Floats | None:
    return stepped_dynamics(problem).precise_states(u, statement_of(problem).x0, deadline)
