"""The fractional discrete-time system of the fractional paper."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import Ball, Doubles
from posqp.core.data import Data, Floats
from posqp.core.witness import Condition, all_nonnegative
from posqp.systems import memory
from posqp.systems.base import Names, read_orders
from posqp.systems.explicit import ExplicitSystem


class FractionalSystem(ExplicitSystem):
    """Δ^α x[k+1] = A x[k] + B u[k], with the Grünwald–Letnikov difference and its full memory.

    `alpha` is one order in (0, 1], or one for each state.
    """

    kind = "fractional"
    _keys = ("A", "B", "alpha")
    _theorem = "Theorem 4 of the fractional paper"
    _assumptions = ("positive", "reachable", "weight_inverse_nonnegative", "gramian_inverse_nonnegative")
    _sources: ClassVar[Mapping[str, str]] = {
        "reachable": "fractional paper, Theorem 3",
        "gramian_invertible": "fractional paper, equation 16",
        "gramian_inverse_nonnegative": "fractional paper, condition 20b",
        "weight_inverse_nonnegative": "fractional paper, condition 20a",
        "gain_nonnegative": "fractional paper, condition 19",
    }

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
        self._data["alpha"] = read_orders(self._matcher().by_name("alpha", alpha), self.n)

    @property
    def alpha(self) -> Floats:
        """The order of each state."""
        return self._orders.value

    def positivity(self) -> Condition:
        matrices = {"(A + αI)": self._step.value, "B": self.B, **self._output_matrices()}
        return all_nonnegative(matrices, "fractional paper, Theorem 2")

    @cached_property
    def _orders(self) -> Data:
        return self._data["alpha"].rearranged(lambda a: np.broadcast_to(a, self.n))

    @cached_property
    def _step(self) -> Data:
        # Added exactly, so that −0.3 + 0.3 is a true zero and the sum has only its own rounding.
        A = self._data["A"]
        diagonal = Data.from_fractions(A.rearranged(np.diagonal).fractions() + self._orders.fractions())
        value = A.value.copy()
        np.fill_diagonal(value, diagonal.value)
        if A.overrides is None and diagonal.overrides is None:
            return Data(value)
        overrides = np.full(A.shape, None) if A.overrides is None else A.overrides.copy()
        np.fill_diagonal(overrides, diagonal.overrides)
        return Data(value, overrides)

    @cached_property
    def _memory(self) -> memory.Memory:
        return memory.Memory(self._step.value, self.alpha, (1 - self._orders.fractions()).astype(float))

    def _propagate(self, arithmetic: Arithmetic, vectors: Data, count: int) -> Any:
        if isinstance(arithmetic, Doubles):
            if arithmetic.lift(self._step).radius is not None:  # A + αI is faint, and may have underflowed
                return Ball.around(
                    np.zeros((count, *vectors.shape)), 0.0, np.full((count, *vectors.shape), np.inf)
                )
            return self._memory.enclose(vectors.value, count)
        return memory.propagate_precisely(arithmetic, self._step, self._orders, vectors, count)

    def _run(self, u: Floats, x0: Floats) -> Floats:
        return self._memory.run(np.vstack([x0, u @ self.B.T])[:, None, :], len(u) + 1)[:, 0]
