"""What the standard and the fractional discrete systems share, delays among it."""

from __future__ import annotations

import copy
from abc import abstractmethod
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES
from posqp.arithmetic.signs import ball_signs
from posqp.core.data import Array, Data, Floats
from posqp.core.settings import Deadline, OutOfTime
from posqp.core.witness import Condition, all_nonnegative
from posqp.systems.base import Trajectory
from posqp.systems.delays import DELAY_KEYS, Delayed, read_delayed, read_past
from posqp.systems.recursion import Recursion
from posqp.systems.stepped import Recurrence, SteppedDynamics, SteppedSystem

_MOST_STACKED = 200  # past states and inputs, up to which bounds for all horizons are sought in fractions
_FEW_PRODUCTS = 500_000  # which are not worth saving
_SIGN_WORK = 2e9  # multiplications, for the signs of the response to a delayed input
_SIGN_SECONDS = 2.0  # for those among them that only fractions can tell


class ExplicitDynamics(SteppedDynamics):
    """x[k+1] = step·x[k] + B u[k] + Σ Aⱼ x[k−j] + Σ Bⱼ u[k−j], and the memory of the orders, if any."""

    optional_keys = (*SteppedDynamics.optional_keys, *DELAY_KEYS)
    past: Data | None = None  # the rows x[−1], x[−2], …

    @property
    @abstractmethod
    def step(self) -> Data:
        """Φ[1]."""

    @property
    def orders(self) -> Data | None:
        return None

    def delayed(self, key: str) -> dict[int, Data]:
        table = self.data.get(key)
        return dict(table.items()) if isinstance(table, Delayed) else {}

    @cached_property
    def recursion(self) -> Recursion:
        lagged = {delay + 1: matrix for delay, matrix in self.delayed("A_delayed").items()}
        return Recursion({1: self.step, **lagged}, self.orders)

    @cached_property
    def gains(self) -> dict[int, Data]:
        """B and each Bⱼ, by their delay."""
        return {0: self.data["B"], **self.delayed("B_delayed")}

    @property
    def right_side(self) -> dict[str, Data]:
        """Every matrix that the next state is made with, by its name in a message."""
        named = {"B": self.data["B"], "A" if self.orders is None else "A + αI": self.step}
        for key in DELAY_KEYS:
            named |= {f"{key}[{delay}]": matrix for delay, matrix in self.delayed(key).items()}
        return named

    def read_past(self, x_past: object) -> Data:
        if "A_delayed" not in self.data:
            return super().read_past(x_past)
        return read_past(self.matcher().by_name("x_past", x_past), self.n)

    def after(self, past: Data) -> Self:
        longest, bound = max(self.delayed("A_delayed")), copy.copy(self)
        bound.past = past.rearranged(lambda a: a[:longest])
        return bound

    def impulses(self, arithmetic: Arithmetic, steps: int) -> Any:
        parts, filled = [], 0
        for delay, gain in self.gains.items():
            if filled < delay < steps:
                parts.append(arithmetic.zeros((delay - filled, self.m, self.n)))
            if delay < steps:
                parts.append(arithmetic.lift(gain.rearranged(np.transpose)).reshape(1, self.m, self.n))
                filled = delay + 1
        return self.recursion.respond(arithmetic, arithmetic.join(parts, 0), steps)[::-1]

    def has_few_outputs(self, steps: int) -> bool:
        """Whether `output_columns` applies, and is much quicker than `impulses`."""
        spared = self.m - 2 * len(self.C)
        return len(self.gains) == 1 and spared * steps * self.A.size > _FEW_PRODUCTS

    def output_columns(self, arithmetic: Arithmetic, steps: int) -> Any:
        """C times `impulses`, with a row for each input in time order, from the transposed recursion."""
        C, B, m = arithmetic.lift(self.data["C"]), self.data["B"], self.m
        seen = self.recursion.transposed().respond(arithmetic, C.reshape(1, *C.shape), steps)[::-1]
        by_input = arithmetic.apply(seen.reshape(-1, self.n), arithmetic.lift(B.rearranged(np.transpose)))
        return by_input.reshape(m * steps, -1)[np.arange(m * steps).reshape(m, steps).T.ravel()]

    def free(self, arithmetic: Arithmetic, starts: Data, steps: int) -> Any:
        drive = arithmetic.lift(starts).reshape(1, *starts.shape)
        if self.past is not None and steps:
            pushes = self._pushes_of_the_past(arithmetic, self.past, steps)
            for_each_start = np.repeat(np.arange(pushes.shape[0]), starts.shape[0])
            drive = arithmetic.join([drive, pushes[for_each_start].reshape(-1, *starts.shape)], 0)
        return self.recursion.respond(arithmetic, drive, steps + 1)

    def _pushes_of_the_past(self, arithmetic: Arithmetic, past: Data, steps: int) -> Any:
        """Row k is Σ Aⱼ x[k − j] over j > k. The memory of a fractional order begins at x[0]."""
        delayed = self.delayed("A_delayed")
        padded = arithmetic.join([arithmetic.lift(past), arithmetic.zeros((1, self.n))], 0)
        times, pushes = np.arange(min(steps, max(delayed))), []
        for delay, matrix in delayed.items():
            rows = delay - 1 - times
            rows[(rows < 0) | (rows >= past.shape[0])] = -1
            pushes.append(arithmetic.apply(arithmetic.lift(matrix), padded[rows]))
        return sum(pushes[1:], pushes[0])

    def run(self, u: Floats, x0: Floats) -> Floats:
        drive = np.vstack([x0, u @ self.B.T])
        for delay, gain in self.delayed("B_delayed").items():
            drive[delay + 1 :] += u[:-delay] @ gain.value.T
        if self.past is not None and len(u):
            pushes = self._pushes_of_the_past(DOUBLES, self.past, len(u)).mid
            drive[1 : len(pushes) + 1] += pushes
        return self.recursion.run(drive)

    def multiplications(self, steps: int) -> float:
        return self.recursion.multiplications(steps, self.m)

    @cached_property
    def recurrence(self) -> Recurrence | None:
        """With delays, z[k] is x[k], x[k−1], … and then u[k−1], u[k−2], … Those have order 1: no memory."""
        if not self.has_delays:
            return Recurrence(self.step, self.data["B"], self.orders)
        n, m, terms = self.n, self.m, self.recursion.terms
        states = n * max(terms)
        size = states + m * max(self.gains)
        if size > _MOST_STACKED:
            return None
        step, B = np.zeros((size, size)).astype(object), np.eye(size, m, -states).astype(object)
        step[n:states, : states - n] = np.eye(states - n)
        step[states:, states:] = np.eye(size - states, k=-m)
        for lag, matrix in terms.items():
            step[:n, n * (lag - 1) : n * lag] = matrix.fractions()
        for delay, gain in self.delayed("B_delayed").items():
            step[:n, states + m * (delay - 1) : states + m * delay] = gain.fractions()
        B[:n], orders = self.data["B"].fractions(), None
        if self.orders is not None:
            orders = Data.from_fractions(np.concatenate([self.orders.fractions(), np.ones(size - n)]))
        views = Data(np.eye(n, size)), Data(np.eye(size, states))
        return Recurrence(Data.from_fractions(step), Data.from_fractions(B), orders, views)

    def early_signs(self, lags: int) -> tuple[Floats, Floats]:
        """The response to each input at its first lags, and its signs, with NaN where they are not known."""
        from posqp.arithmetic.precise import Field, signs, to_floats

        with np.errstate(all="ignore"):
            response = self.impulses(DOUBLES, lags)[::-1]
            values, found = response.mid, ball_signs(response.mid, response.error())
        if np.isnan(found).any() and not np.any(found < 0):
            with suppress(OutOfTime):
                exact: Array = self.impulses(Field(None, Deadline.after(_SIGN_SECONDS)), lags)[::-1]
                return to_floats(exact), signs(exact)
        return values, found


class ExplicitSystem(SteppedSystem):
    """A standard or fractional system in discrete time, which may have delays."""

    _dynamics: ExplicitDynamics

    @property
    def A_delayed(self) -> dict[int, Floats]:
        """The matrix Aⱼ of each delay j in the states."""
        return {delay: matrix.value for delay, matrix in self._dynamics.delayed("A_delayed").items()}

    @property
    def B_delayed(self) -> dict[int, Floats]:
        """The matrix Bⱼ of each delay j in the inputs."""
        return {delay: matrix.value for delay, matrix in self._dynamics.delayed("B_delayed").items()}

    def simulate(self, u: object, x0: object = None, *, x_past: object = None) -> Trajectory:
        """The states `x` and outputs `y` that the inputs produce.

        Args:
            u: One row for each step.
            x0: The start, 0 by default.
            x_past: The rows x[−1], x[−2], … for delayed states. Earlier states, and past inputs, are 0.

        Example:
            >>> posqp.DiscreteSystem(2, 1).simulate([2, 1]).x.ravel().tolist()
            [0.0, 2.0, 5.0]
        """
        dynamics = self._dynamics
        return (dynamics if x_past is None else dynamics.after(dynamics.read_past(x_past))).simulate(u, x0)

    def _read_delays(self, A_delayed: object, B_delayed: object) -> None:
        for key, given, like in (("A_delayed", A_delayed, self.A), ("B_delayed", B_delayed, self.B)):
            if given is not None and (
                table := read_delayed(key, given, like.shape, self._dynamics.matcher())
            ):
                self._dynamics.data[key] = table

    def _positivity(self, step_name: str, source: str) -> Condition:
        """Whether all nonnegative starts, pasts and inputs keep the states and outputs nonnegative.

        A unit in x[0], x[−j] or u[0] shows a column of the step, of Aⱼ or of B in x[1]. But past inputs are
        0, so a negative Bⱼ may be made up for. Then the response to an input must be nonnegative up to the
        longest delay, after which the recursion only adds nonnegative terms.
        """
        dynamics = self._dynamics
        if dynamics.has_delays:
            source = f"not in the {source.partition(',')[0]}, which has no delays"
        needed = {step_name: dynamics.step.value, "B": self.B}
        needed |= {f"A_delayed[{delay}]": matrix for delay, matrix in self.A_delayed.items()}
        needed |= dynamics.output_matrices()
        gains = {f"B_delayed[{delay}]": matrix for delay, matrix in self.B_delayed.items()}
        if enough := all_nonnegative(needed | gains, source):
            return enough
        if not (necessary := all_nonnegative(needed, source)):
            return necessary
        lags = 1 + max(delay for delay, matrix in self.B_delayed.items() if matrix.min() < 0)
        if dynamics.multiplications(lags) + 100 * lags * self.B.size > _SIGN_WORK:
            return Condition(None, f"{enough.detail}, at a delay too long to follow", source)
        values, signs = dynamics.early_signs(lags)
        for k, j, i in np.argwhere(signs < 0):
            effect = f"{self.state_names[i]}[k + {k + 1}] = {values[k, j, i]:.4g}"
            return Condition(False, f"a unit of {self.input_names[j]}[k] makes {effect}", source)
        if np.isnan(signs).any():
            return Condition(None, f"{enough.detail}, with an effect too close to zero to call", source)
        return Condition(True, f"{necessary.detail}, nor in the response to an input at any lag", source)
