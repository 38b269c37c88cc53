"""The rows of a problem whose response depends on the lag alone: target, start and state limits."""

from __future__ import annotations

from functools import cache
from typing import Any, Protocol, cast

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES
from posqp.arithmetic.signs import escalate
from posqp.core.data import Array, Data, Floats
from posqp.core.settings import Deadline, OutOfTime, afford
from posqp.core.tolerances import VISIBLE
from posqp.formulation.transfer import Transfer, tie_scale
from posqp.problem import Problem, statement_of
from posqp.systems.base import dynamics_of
from posqp.systems.stepped import SteppedDynamics

_MIXED_SHARE = 0.1  # of the problem's largest number: the least scale of a tie for computed matrices
_ENTRY_COST = 50  # the multiplications that take as long as storing one entry with its error


def stepped_dynamics(problem: Problem) -> SteppedDynamics:
    return cast(SteppedDynamics, dynamics_of(problem.system))


def pinned_states(problem: Problem) -> tuple[int, ...]:
    """Those whose value at step 0 constrains the first inputs."""
    dynamics = dynamics_of(problem.system)
    return dynamics.algebraic if isinstance(dynamics, SteppedDynamics) and problem.start == "full" else ()


def stepped_transfer(problem: Problem, deadline: Deadline, like: Transfer | None) -> Transfer:
    assert problem.steps is not None
    dynamics, statement, steps = stepped_dynamics(problem), statement_of(problem), problem.steps
    rows = ConstraintRows(dynamics, problem, steps)
    if like is None:
        entries = steps * dynamics.m * (dynamics.n + steps * len(rows.capped))
        afford(deadline, dynamics.multiplications(steps) + _ENTRY_COST * entries)
    rhs, wanted, free = rows.right_side(DOUBLES)
    largest = largest_numbers(problem, wanted.mid)
    scale = tie_scale(wanted.mid, free, largest)
    if dynamics.mixed_by_rounding:  # it reaches even a row that asks for 0
        scale = np.maximum(scale, _MIXED_SHARE * largest)
    return Transfer(
        columns=like.columns if like else rows.columns(DOUBLES, dynamics.impulses(DOUBLES, steps)),
        rhs=rhs,
        scale=scale,
        largest=largest,
        names=statement.target_names,
        weight=statement.weight,
        bound=statement.bound(steps + dynamics.lead),
        strict=problem.strict,
        pinned=rows.pinned,
        limited=rows.limited(),
        precise=cache(rows.in_arithmetic) if dynamics.rational else None,
        series=cache(rows.in_arithmetic) if dynamics.enclosable else None,
        shared=like.shared if like else {},
    )


class Responding(Protocol):
    """As in SteppedDynamics."""

    def impulses(self, arithmetic: Arithmetic, steps: int, /) -> Any: ...

    def free(self, arithmetic: Arithmetic, starts: Data, steps: int, /) -> Any: ...


class ConstraintRows:
    """A problem's rows and their right side, in any arithmetic."""

    def __init__(self, source: Responding, problem: Problem, steps: int) -> None:
        self.source, self.problem, self.steps = source, problem, steps
        self.pinned = pinned_states(problem)
        self.capped = np.flatnonzero(np.isfinite(np.inf if problem.x_max is None else problem.x_max))

    def limited(self) -> Array:
        steps = np.repeat(np.arange(1, self.steps + 1), len(self.capped)) if len(self.capped) else self.capped
        return np.column_stack([steps, np.tile(self.capped, self.steps)])

    def columns(self, arithmetic: Arithmetic, impulses: Any) -> Any:
        count, m, _ = impulses.shape

        def at_step(k: int, blocks: Any) -> Any:
            later = self.steps - k
            return arithmetic.join([blocks[later:], arithmetic.zeros((later, *blocks.shape[1:]))], 0)

        parts = [self._observed(arithmetic, impulses)]
        if self.pinned:
            parts.append(at_step(0, impulses[..., list(self.pinned)]))
        if len(self.capped):
            capped = impulses[..., self.capped]
            parts += [at_step(k, capped) for k in range(1, self.steps + 1)]
        joined = arithmetic.join(parts, -1)
        return joined.reshape(count * m, joined.shape[-1])

    def right_side(self, arithmetic: Arithmetic) -> tuple[Any, Any, Any]:
        """The right side, and the two terms that it is the difference of."""
        problem, n = self.problem, self.problem.system.n
        x0 = statement_of(problem).data.get("x0")
        wanted = [arithmetic.lift(statement_of(problem).target)]
        if self.pinned:
            wanted.append(arithmetic.lift(statement_of(problem).x0)[list(self.pinned)])
        if len(self.capped):
            each = (
                statement_of(problem).data["x_max"].rearranged(lambda a: np.broadcast_to(a, n)[self.capped])
            )
            wanted += [arithmetic.lift(each)] * self.steps
        goal = arithmetic.join(wanted, -1)
        if x0 is None:
            return goal, goal, arithmetic.zeros(goal.shape)
        states = self._free_states(arithmetic, x0)
        reached = [self._observed(arithmetic, states[self.steps])]
        if self.pinned:
            reached.append(states[0][list(self.pinned)])
        if len(self.capped):
            reached += [states[k][self.capped] for k in range(1, self.steps + 1)]
        free = arithmetic.join(reached, -1)
        return goal - free, goal, free

    def in_arithmetic(self, arithmetic: Arithmetic) -> tuple[Any, Any]:
        return self.columns(arithmetic, self.source.impulses(arithmetic, self.steps)), self.right_side(
            arithmetic
        )[0]

    def _free_states(self, arithmetic: Arithmetic, x0: Data) -> Any:
        states = self.source.free(arithmetic, x0.rearranged(np.atleast_2d), self.steps)
        return states.reshape(self.steps + 1, self.problem.system.n)

    def _observed(self, arithmetic: Arithmetic, states: Any) -> Any:
        if self.problem.yf is None:
            return states
        return arithmetic.apply(arithmetic.lift(dynamics_of(self.problem.system).data["C"]), states)


def largest_numbers(problem: Problem, wanted: Floats) -> Floats:
    """For each row, the largest number that the problem names for a state, or for an output through C.

    `wanted` has the target, and then what the other rows ask of single states.
    """
    count, state = len(statement_of(problem).target.value), float(np.abs(problem.x0).max())
    if problem.x_max is not None:
        state = max(state, -float(problem.x_max.min()))
    target = np.abs(wanted[:count])
    if problem.yf is None:
        return np.asarray(np.maximum(np.abs(wanted), max(state, target.max())))
    gains = np.abs(problem.system.C).sum(axis=1)
    of_outputs = np.maximum(gains * state, target.max())
    state = max(state, (target / np.where(gains > 0, gains, np.inf)).max())
    return np.concatenate([of_outputs, np.maximum(np.abs(wanted[count:]), state)]).clip(max=1e300)


def arrives(problem: Problem, transfer: Transfer, x: Floats) -> bool:
    """Whether the last of the states misses the target by nothing that shows."""
    end = x[-1] if problem.yf is None else problem.system.C @ x[-1]
    miss = np.abs(end - statement_of(problem).target.value)
    return bool(np.all(miss <= VISIBLE * transfer.largest[: transfer.targets]))


def precise_states(problem: Problem, u: Floats, deadline: Deadline) -> Floats | None:
    """For a rational response, in as many bits as it takes. None if time runs out."""
    dynamics, x0 = stepped_dynamics(problem), statement_of(problem).x0
    try:
        return escalate(lambda field: dynamics.precise_states(field, u, x0), np.inf, deadline)
    except OutOfTime:
        return None
