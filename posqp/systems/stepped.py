"""What the three discrete-time kinds share: a response that depends on the lag alone."""

from __future__ import annotations

from abc import abstractmethod
from functools import cache, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from posqp import limits
from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.data import Array, Data, Floats, read_count
from posqp.systems.base import System, Trajectory
from posqp.transfer import Transfer

if TYPE_CHECKING:
    from posqp.problem import Problem


class SteppedSystem(System):
    """x[k] = free[k] + Σⱼ Ψ[k − j] u[j]. A kind supplies Ψ and the free response, in any arithmetic."""

    _problem_keys: ClassVar[tuple[str, ...]] = ("steps",)

    @abstractmethod
    def _impulses(self, arithmetic: Arithmetic, steps: int) -> Any:
        """The effect of each input on x[steps], in time order. The shape is (steps + lead, m, n)."""

    @abstractmethod
    def _free(self, arithmetic: Arithmetic, starts: Data, steps: int) -> Any:
        """The states 0..steps without input, from each row of `starts`: (steps + 1, starts, n)."""

    @abstractmethod
    def _run(self, u: Floats, x0: Floats) -> Floats:
        """The states 0..q that q + lead inputs produce."""

    def _pinned(self, problem: Problem) -> tuple[int, ...]:
        """The states whose value at step 0 constrains the first inputs."""
        return ()

    @property
    def _exact(self) -> bool:
        """Whether the response follows from the user's numbers in exact arithmetic."""
        return True

    def simulate(self, u: object, x0: object = None) -> Trajectory:
        """The states and outputs that the inputs produce, from x0 or from rest. `u` has one row a step."""
        inputs = self._read_inputs(u)
        limits.require_at_most("u", len(inputs) * self.n, limits.MAX_ENTRIES, "entries in the trajectory")
        with np.errstate(all="ignore"):
            return self._trajectory(self._run(inputs, self._read_start(x0)), inputs)

    def transition(self, k: int) -> Floats:
        """Φ[k], which takes x[0] to x[k] without input."""
        steps = self._read_steps("k", k, self.n, least=0)
        with np.errstate(all="ignore"):
            free: Floats = self._free(DOUBLES, Data(np.eye(self.n)), steps).mid
        return np.array(free[-1].T)

    def reachability_matrix(self, steps: int) -> Floats:
        """[B, Φ₁B, Φ₂B, …] as the papers write it: the first columns belong to the last input."""
        return np.hstack(list(self._by_lag(steps)))

    def impulse_response(self, steps: int) -> Floats:
        """The outputs 0..steps after a unit input at step 0: D, CB, CΦ₁B, … One matrix for each step."""
        by_lag = np.concatenate([np.zeros((1, self.n, self.m)), self._by_lag(steps)])
        response: Floats = self.C @ by_lag[self._lead :]
        response[0] += self.D
        return response

    def _by_lag(self, steps: int) -> Floats:
        with np.errstate(all="ignore"):
            impulses: Floats = self._impulses(DOUBLES, self._read_steps("steps", steps, self.m)).mid
        return impulses[::-1].transpose(0, 2, 1)

    def _read_steps(self, key: str, given: int, width: int, least: int = 1) -> int:
        steps = read_count(key, given, least=least)
        limits.require_at_most(key, steps * width * self.n, limits.MAX_ENTRIES, "entries in the response")
        return steps

    def _states(self, problem: Problem, u: Floats) -> Floats:
        return self._run(u, problem.x0)

    def _transfer(self, problem: Problem, like: Transfer | None = None) -> Transfer:
        """`like` is the transfer of a problem with another start or target, whose columns are reused."""
        assert problem.steps is not None
        sides = _Sides(self, problem, problem.steps)
        rhs, wanted, free = sides.right(DOUBLES)
        if like is None:
            impulses: Ball = self._impulses(DOUBLES, problem.steps)
            columns, shared = sides.left(DOUBLES, impulses), {"impulses": impulses}
        else:
            columns, shared = like.columns, like.shared  # type: ignore[assignment]
        return Transfer(
            columns=columns,
            rhs=rhs,
            scale=wanted.size + free.size,
            names=problem._target_names,
            weight=problem._weight,
            bound=problem._bound(problem.steps + self._lead),
            strict=problem.strict,
            pinned=sides.pinned,
            limited=sides.limited(),
            precise=cache(sides.both) if self._exact else None,
            may_underflow=partial(sides.may_underflow, shared["impulses"]),
            shared=shared,  # type: ignore[arg-type]
        )


class _Sides:
    """The two sides of a problem's rows, in any arithmetic."""

    def __init__(self, system: SteppedSystem, problem: Problem, steps: int) -> None:
        self.system, self.problem, self.steps = system, problem, steps
        self.pinned = system._pinned(problem)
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
        problem, n = self.problem, self.system.n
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
        return self.left(arithmetic, self.system._impulses(arithmetic, self.steps)), self.right(arithmetic)[0]

    def may_underflow(self, impulses: Ball) -> bool:
        arrays = [impulses, *map(DOUBLES.lift, self.system._data.values())]
        if (x0 := self.problem._data.get("x0")) is not None:
            arrays.append(self._free_states(DOUBLES, x0))
        return any(array.faint for array in arrays)

    def _free_states(self, arithmetic: Arithmetic, x0: Data) -> Any:
        states = self.system._free(arithmetic, x0.rearranged(np.atleast_2d), self.steps)
        return states.reshape(self.steps + 1, self.system.n)

    def _observed(self, arithmetic: Arithmetic, states: Any) -> Any:
        if self.problem.yf is None:
            return states
        return arithmetic.apply(arithmetic.lift(self.system._data["C"]), states)
