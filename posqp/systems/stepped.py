"""What the three discrete-time kinds share: a response that depends on the lag alone."""

from __future__ import annotations

import warnings
from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES
from posqp.arithmetic.signs import escalate
from posqp.core import limits
from posqp.core.data import Data, Floats, read_count
from posqp.core.settings import Deadline, OutOfTime
from posqp.core.tolerances import ROUNDOFF, TIE, VISIBLE
from posqp.systems.base import Dynamics, System, Trajectory

if TYPE_CHECKING:
    from posqp.arithmetic.precise import Field

_SIMULATION_SECONDS = 5.0  # for more bits, where doubles lose the states


class Recurrence(NamedTuple):
    """z[k+1] = step·z[k] + B u[k], plus the memory of the fractional `orders`, if any."""

    step: Data
    B: Data
    orders: Data | None = None
    # Unless z is x: z[0] is `rows` times x[0], x[−1], … in one vector, and x[k] is columns·z[k] plus the
    # effect of u[k] and later inputs.
    columns_and_rows: tuple[Data, Data] | None = None


class SteppedDynamics(Dynamics):
    """x[k] = free[k] + Σⱼ Ψ[k − j] u[j]. A kind supplies Ψ and the free response, in any arithmetic."""

    problem_keys: ClassVar[tuple[str, ...]] = ("steps",)
    rational = True  # whether the response follows from the user's numbers in fractions
    enclosable = False  # whether balls of many bits can enclose a response that is not rational
    mixed_by_rounding = False  # whether the matrices were computed, so that their rounding mixes the states
    algebraic: tuple[int, ...] = ()  # the states whose value at step 0 constrains the first inputs
    opening = 0  # how many of the first inputs have an effect that does not depend on the lag alone

    @abstractmethod
    def impulses(self, arithmetic: Arithmetic, steps: int) -> Any:
        """The effect of each input on x[steps], in time order. The shape is (steps + lead, m, n)."""

    @abstractmethod
    def free(self, arithmetic: Arithmetic, starts: Data, steps: int) -> Any:
        """The states 0..steps without input, from each row of `starts`: (steps + 1, starts, n)."""

    @abstractmethod
    def run(self, u: Floats, x0: Floats) -> Floats:
        """The states 0..q that q + lead inputs produce."""

    @property
    @abstractmethod
    def recurrence(self) -> Recurrence | None:
        """For bounds at every horizon, if there is one. Its matrices are rounded unless `rational`."""

    def opening_impulses(self, arithmetic: Arithmetic, steps: int) -> Any:
        """The effect of the `opening` inputs on the states 0..steps: (steps + 1, opening, m, n)."""
        return arithmetic.zeros((steps + 1, 0, self.m, self.n))

    def within_rounding(self) -> SteppedDynamics:
        """The same, with errors in doubles that also cover the rounding of computed matrices."""
        return self

    def multiplications(self, steps: int) -> float:
        """About how many `impulses` takes in doubles."""
        return steps * self.m * self.A.size

    def states(self, u: Floats, x0: Floats, tf: float | None) -> Floats:
        return self.run(u, x0)

    def simulate(self, u: object, x0: object) -> Trajectory:
        inputs, start = self.read_inputs(u), self.read_start(x0)
        limits.require_at_most("u", len(inputs) * self.n, limits.MAX_ENTRIES, "entries in the trajectory")
        with np.errstate(all="ignore"):
            x = self.run(inputs, start.value)
            if self.has_precise_states and self.loses_digits(inputs, start.value, x):
                precise = self.precise_states(inputs, start, Deadline.after(_SIMULATION_SECONDS))
                if precise is None:
                    lost = "simulate: some states are blurred by rounding, and more precision takes too long"
                    warnings.warn(lost, stacklevel=3)
                x = x if precise is None else precise
            return self.trajectory(x, inputs)

    def rerun(self, u: Floats, x0: Floats) -> Floats:
        """`run`, with other roundings."""
        return self.run(u * (1 + 8 * ROUNDOFF), x0 * (1 + 8 * ROUNDOFF))

    def loses_digits(self, u: Floats, x0: Floats, x: Floats) -> bool:
        """Whether other roundings visibly change x, the states in doubles. It is an estimate.

        A state that cancels to 0 counts with the size of its terms, as then do those that only it feeds.
        None counts as larger than the largest, or else a chain of gains would excuse any rounding.
        """
        moved, sizes = np.abs(self.rerun(u, x0) - x).max(axis=0), np.abs(x).max(axis=0)
        if not (blurred := moved > VISIBLE / 10 * sizes).any():
            return False
        inputs = np.abs(u).max(axis=0, initial=0)
        largest = max(sizes.max(), self.terms_of_a_step(0 * sizes, inputs).max())
        while blurred.any():
            terms = np.minimum(self.terms_of_a_step(sizes, inputs), largest)
            if not (cancelled := blurred & (moved <= TIE * terms)).any():
                return True
            sizes, blurred = np.where(cancelled, terms, sizes), blurred & ~cancelled
        return False

    def terms_of_a_step(self, states: Floats, inputs: Floats) -> Floats:
        """About the size of what adds up to each state, from the sizes of the states and the inputs."""
        return np.asarray(np.abs(self.A) @ states + np.abs(self.B) @ inputs)

    @property
    def has_precise_states(self) -> bool:
        return self.rational or self.enclosable

    def precise_states(self, u: Floats, x0: Data, deadline: Deadline) -> Floats | None:
        """`run` in as many bits as it takes. None if time runs out."""
        try:
            return escalate(lambda field: self._run_in(field, u, x0), np.inf, deadline)
        except OutOfTime:
            return None

    def _run_in(self, field: Field, u: Floats, x0: Data) -> Floats:
        """Raises Ambiguous where the bits are too few."""
        from posqp.arithmetic.precise import Ambiguous, to_floats

        steps, inputs = len(u) - self.lead, field.array(u.ravel())
        field.deadline.spend(steps * u.size * self.n * 2e-7)
        effects = self.impulses(field, steps).reshape(-1, self.n)
        x = np.array(self.free(field, x0.rearranged(np.atleast_2d), steps)[:, 0])
        first = self.opening * self.m
        opening = self.opening_impulses(field, steps).reshape(steps + 1, first, self.n)
        for k in range(steps + 1):
            later = (steps - k) * self.m
            x[k] += field.combine(
                inputs[: len(inputs) - later], np.vstack([opening[k], effects[later + first :]])
            )
        (low, high), states = field.bounds(x), to_floats(x)
        if not np.all((high - low <= 1e-14 * np.abs(states).max(axis=0) + 1e-300) | np.isinf(states)):
            raise Ambiguous
        return states


class SteppedSystem(System):
    """A system in discrete time."""

    _dynamics: SteppedDynamics

    def simulate(self, u: object, x0: object = None) -> Trajectory:
        """The states and outputs that the inputs produce, from x0 or from rest. `u` has one row a step."""
        return self._dynamics.simulate(u, x0)

    def transition(self, k: int) -> Floats:
        """Φ[k], which takes x[0] to x[k] without input.

        Args:
            k: The number of steps.

        Example:
            >>> posqp.DiscreteSystem(2, 1).transition(3).tolist()
            [[8.0]]
        """
        steps = self._read_steps("k", k, self.n, least=0)
        with np.errstate(all="ignore"):
            free: Floats = self._dynamics.free(DOUBLES, Data(np.eye(self.n)), steps).mid
        return np.array(free[-1].T)

    def reachability_matrix(self, steps: int) -> Floats:
        """[B, Φ₁B, Φ₂B, …] as the papers write it: the first columns belong to the last input.

        Args:
            steps: The horizon.

        Example:
            >>> posqp.DiscreteSystem(2, 1).reachability_matrix(3).tolist()
            [[1.0, 2.0, 4.0]]
        """
        return np.hstack(list(self._by_lag(steps)))

    def impulse_response(self, steps: int) -> Floats:
        """The outputs 0..steps after a unit input at step 0: D, CB, CΦ₁B, … One matrix for each step.

        Args:
            steps: The last step.

        Example:
            >>> posqp.DiscreteSystem(2, 1).impulse_response(3).ravel().tolist()
            [0.0, 1.0, 2.0, 4.0]
        """
        by_lag = np.concatenate([np.zeros((1, self.n, self.m)), self._by_lag(steps)])
        if self._dynamics.opening:
            first = self._dynamics.opening_impulses(DOUBLES, len(by_lag) - 1 - self._dynamics.lead).mid[:, 0]
            by_lag[self._dynamics.lead :] = first.transpose(0, 2, 1)
        response: Floats = self.C @ by_lag[self._dynamics.lead :]
        response[0] += self.D
        return response

    def _by_lag(self, steps: int) -> Floats:
        with np.errstate(all="ignore"):
            impulses: Floats = self._dynamics.impulses(DOUBLES, self._read_steps("steps", steps, self.m)).mid
        return impulses[::-1].transpose(0, 2, 1)

    def _read_steps(self, key: str, given: int, width: int, least: int = 1) -> int:
        steps = read_count(key, given, least=least)
        limits.require_at_most(key, steps * width * self.n, limits.MAX_ENTRIES, "entries in the response")
        return steps
