"""What the three discrete-time kinds share: a response that depends on the lag alone."""

from __future__ import annotations

from abc import abstractmethod
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES
from posqp.core import limits
from posqp.core.data import Data, Floats, read_count
from posqp.formulation.sides import Sides, largest_numbers
from posqp.formulation.transfer import Transfer, tie_scale
from posqp.systems.base import System, Trajectory

if TYPE_CHECKING:
    from posqp.arithmetic.precise import Field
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

    def _precise_states(self, field: Field, problem: Problem, u: Floats) -> Floats:
        """`_states` in many bits or in fractions. Raises Ambiguous where the bits are too few."""
        from posqp.arithmetic.precise import Ambiguous, to_floats

        steps, inputs = len(u) - self._lead, field.array(u.ravel())
        field.deadline.spend(steps * u.size * self.n * 2e-7)
        effects = self._impulses(field, steps).reshape(-1, self.n)
        start = problem._data.get("x0") or Data(np.zeros(self.n))
        x = np.array(self._free(field, start.rearranged(np.atleast_2d), steps)[:, 0])
        for k in range(steps + 1):
            later = (steps - k) * self.m
            x[k] += field.combine(inputs[: len(inputs) - later], effects[later:])
        (low, high), states = field.bounds(x), to_floats(x)
        if not np.all((high - low <= 1e-14 * np.abs(states).max(axis=0) + 1e-300) | np.isinf(states)):
            raise Ambiguous
        return states

    def _transfer(self, problem: Problem, like: Transfer | None = None) -> Transfer:
        assert problem.steps is not None
        sides = Sides(self, problem, problem.steps)
        rhs, wanted, free = sides.right(DOUBLES)
        columns = like.columns if like else sides.left(DOUBLES, self._impulses(DOUBLES, problem.steps))
        largest = largest_numbers(problem, wanted.mid)
        return Transfer(
            columns=columns,
            rhs=rhs,
            scale=tie_scale(wanted.mid, free, largest),
            largest=largest,
            names=problem._target_names,
            weight=problem._weight,
            bound=problem._bound(problem.steps + self._lead),
            strict=problem.strict,
            pinned=sides.pinned,
            limited=sides.limited(),
            precise=cache(sides.both) if self._exact else None,
            shared=like.shared if like else {},
        )
