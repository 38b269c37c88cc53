"""The fractional discrete-time system of the fractional paper."""

from functools import cached_property

import numpy as np

from posqp.core.data import Data, Floats
from posqp.core.witness import Condition
from posqp.systems.base import Names, read_orders
from posqp.systems.explicit import ExplicitDynamics, ExplicitSystem
from posqp.systems.recursion import plus_orders


class FractionalDynamics(ExplicitDynamics):
    keys = ("A", "B", "alpha")

    @cached_property
    def orders(self) -> Data:
        return self.data["alpha"].rearranged(lambda a: np.broadcast_to(a, self.n))

    @cached_property
    def step(self) -> Data:
        return plus_orders(self.data["A"], self.orders)


class FractionalSystem(ExplicitSystem):
    """Δ^α x[k+1] = A x[k] + B u[k], with the Grünwald–Letnikov difference and its full memory.

    Args:
        A, B, C, D, state_names, input_names, output_names: As for DiscreteSystem.
        alpha: One order in (0, 1], or one for each state.
        A_delayed, B_delayed: As for DiscreteSystem. The memory begins at x[0], whatever the past.

    Example:
        >>> posqp.FractionalSystem(0, 1, alpha=0.5).simulate([1, 0, 0]).x.ravel().tolist()
        [0.0, 1.0, 0.5, 0.375]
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
        A_delayed: object = None,
        B_delayed: object = None,
        state_names: Names = None,
        input_names: Names = None,
        output_names: Names = None,
    ) -> None:
        super().__init__(
            A, B, C=C, D=D, state_names=state_names, input_names=input_names, output_names=output_names
        )
        self._dynamics.data["alpha"] = read_orders(alpha, self._dynamics.matcher(), self.n)
        self._read_delays(A_delayed, B_delayed)

    @property
    def alpha(self) -> Floats:
        """The order of each state."""
        return self._dynamics.orders.value

    def positivity(self) -> Condition:
        """Whether A + αI, B, C, D ≥ 0, with the entries that break it.

        Example:
            >>> posqp.FractionalSystem(-0.5, 1, alpha=0.5).positivity().holds
            True
        """
        return self._positivity("(A + αI)", "fractional paper, Theorem 2")
