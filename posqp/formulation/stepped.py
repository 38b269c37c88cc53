"""The rows of a problem whose response depends on the lag alone: target, start and state limits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.core.data import Array, Data, Floats

if TYPE_CHECKING:
    from posqp.problem import Problem


class Responding(Protocol):
    """As in SteppedSystem."""

    def _impulses(self, arithmetic: Arithmetic, steps: int, /) -> Any: ...

    def _free(self, arithmetic: Arithmetic, starts: Data, steps: int, /) -> Any: ...

    def _pinned(self, problem: Problem) -> tuple[int, ...]: ...


class Sides:
    """The two sides of a problem's rows, in any arithmetic."""

    def __init__(self, source: Responding, problem: Problem, steps: int) -> None:
        self.source, self.problem, self.steps = source, problem, steps
        self.pinned = source._pinned(problem)
        self.capped = np.flatnonzero(np.isfinite(np.inf if problem.x_max is None else problem.x_max))

    def limited(self) -> Array:
        steps = np.repeat(np.arange(1, self.steps + 1), len(self.capped)) if len(self.capped) else self.capped
        return np.column_stack([steps, np.tile(self.capped, self.steps)])

    def left(self, arithmetic: Arithmetic, impulses: Any) -> Any:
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

    def right(self, arithmetic: Arithmetic) -> tuple[Any, Any, Any]:
        """The right side, and the two terms that it is the difference of."""
        problem, n = self.problem, self.problem.system.n
        x0 = problem._data.get("x0")
        wanted = [arithmetic.lift(problem._target)]
        if self.pinned:
            wanted.append(arithmetic.lift(x0 or Data(np.zeros(n)))[list(self.pinned)])
        if len(self.capped):
            each = problem._data["x_max"].rearranged(lambda a: np.broadcast_to(a, n)[self.capped])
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

    def both(self, arithmetic: Arithmetic) -> tuple[Any, Any]:
        return self.left(arithmetic, self.source._impulses(arithmetic, self.steps)), self.right(arithmetic)[0]

    def _free_states(self, arithmetic: Arithmetic, x0: Data) -> Any:
        states = self.source._free(arithmetic, x0.rearranged(np.atleast_2d), self.steps)
        return states.reshape(self.steps + 1, self.problem.system.n)

    def _observed(self, arithmetic: Arithmetic, states: Any) -> Any:
        if self.problem.yf is None:
            return states
        return arithmetic.apply(arithmetic.lift(self.problem.system._data["C"]), states)


def largest_numbers(problem: Problem, wanted: Floats) -> Floats:
    """For each row, the largest number that the problem names for a state, or for an output through C.

    `wanted` has the target, and then what the other rows ask of single states.
    """
    count, state = len(problem._target.value), float(np.abs(problem.x0).max())
    if problem.x_max is not None:
        state = max(state, -float(problem.x_max.min()))
    target = np.abs(wanted[:count])
    if problem.yf is None:
        return np.asarray(np.maximum(np.abs(wanted), max(state, target.max())))
    gains = np.abs(problem.system.C).sum(axis=1)
    of_outputs = np.maximum(gains * state, target.max())
    state = max(state, (target / np.where(gains > 0, gains, np.inf)).max())
    return np.concatenate([of_outputs, np.maximum(np.abs(wanted[count:]), state)]).clip(max=1e300)
