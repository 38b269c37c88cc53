"""The fractional discrete-time system of the fractional paper."""

from functools import cached_property
from typing import Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import Ball, Doubles
from posqp.core.data import Data, Floats
from posqp.core.witness import Condition, all_nonnegative
from posqp.systems import memory
from posqp.systems.base import Names, read_orders
from posqp.systems.explicit import ExplicitDynamics
from posqp.systems.stepped import Recurrence, SteppedSystem

_MEMORY_TERMS = 300  # about how many stand for the whole past of one state


class FractionalDynamics(ExplicitDynamics):
    keys = ("A", "B", "alpha")

    @cached_property
    def orders(self) -> Data:
        return self.data["alpha"].rearranged(lambda a: np.broadcast_to(a, self.n))

    @cached_property
    def step(self) -> Data:
        # Added exactly, so that −0.3 + 0.3 is a true zero and the sum has only its own rounding.
        A = self.data["A"]
        diagonal = Data.from_fractions(A.rearranged(np.diagonal).fractions() + self.orders.fractions())
        value = A.value.copy()
        np.fill_diagonal(value, diagonal.value)
        if A.overrides is None and diagonal.overrides is None:
            return Data(value)
        overrides = np.full(A.shape, None) if A.overrides is None else A.overrides.copy()
        np.fill_diagonal(overrides, diagonal.overrides)
        return Data(value, overrides)

    @cached_property
    def _memory(self) -> memory.Memory:
        return memory.Memory(self.step.value, self.orders.value, (1 - self.orders.fractions()).astype(float))

    def propagate(self, arithmetic: Arithmetic, vectors: Data, count: int) -> Any:
        if isinstance(arithmetic, Doubles):
            if arithmetic.lift(self.step).radius is not None:  # A + αI is faint, and may have underflowed
                return Ball.around(
                    np.zeros((count, *vectors.shape)), 0.0, np.full((count, *vectors.shape), np.inf)
                )
            return self._memory.enclose(vectors.value, count)
        return memory.propagate_precisely(arithmetic, self.step, self.orders, vectors, count)

    def run(self, u: Floats, x0: Floats) -> Floats:
        return self._memory.run(np.vstack([x0, u @ self.B.T])[:, None, :], len(u) + 1)[:, 0]

    def recurrence(self) -> Recurrence:
        return Recurrence(self.step, self.data["B"], self.orders)

    def multiplications(self, steps: int) -> float:
        return steps * self.B.size * (self.n + min(steps, _MEMORY_TERMS))


class FractionalSystem(SteppedSystem):
    """Δ^α x[k+1] = A x[k] + B u[k], with the Grünwald–Letnikov difference and its full memory.

    `alpha` is one order in (0, 1], or one for each state.
    """

    kind = "fractional"
    _dynamics_class = FractionalDynamics
    _dynamics: FractionalDynamics

    def __init__(
        self,
        A: object,
        B: object,
        alpha: object,
        *,
        C: object = None,
        D: object = None,
        state_names: Names = None,
        input_names: Names = None,
        output_names: Names = None,
    ) -> None:
        super().__init__(
            A, B, C=C, D=D, state_names=state_names, input_names=input_names, output_names=output_names
        )
        self._dynamics.data["alpha"] = read_orders(self._dynamics.matcher().by_name("alpha", alpha), self.n)

    @property
    def alpha(self) -> Floats:
        """The order of each state."""
        return self._dynamics.orders.value

    def positivity(self) -> Condition:
        matrices = {"(A + αI)": self._dynamics.step.value, "B": self.B, **self._dynamics.output_matrices()}
        return all_nonnegative(matrices, "fractional paper, Theorem 2")
