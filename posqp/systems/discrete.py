"""The standard discrete-time system of the bounded paper."""

from posqp.core.data import Data
from posqp.core.witness import Condition
from posqp.systems.base import Names
from posqp.systems.explicit import ExplicitDynamics, ExplicitSystem


class DiscreteDynamics(ExplicitDynamics):
    @property
    def step(self) -> Data:
        return self.data["A"]


class DiscreteSystem(ExplicitSystem):
    """x[k+1] = A x[k] + B u[k], with the outputs y = C x + D u.

    Args:
        A, B: Lists, arrays, frames or sparse matrices. A flat B is one column, and "identity" is I.
        C, D: The identity and 0 by default.
        A_delayed, B_delayed: Map each delay j to a matrix, and add Σ Aⱼ x[k−j] + Σ Bⱼ u[k−j].
        state_names, input_names, output_names: By default the matrices' labels, or x1, u1, y1, …

    Example:
        >>> system = posqp.DiscreteSystem(0.5, 1, A_delayed={1: 0.25})
        >>> system.simulate([1, 0, 0]).x.ravel().tolist()
        [0.0, 1.0, 0.5, 0.5]
    """

    kind = "discrete"
    _dynamics_class = DiscreteDynamics

    def __init__(
        self,
        A: object,
        B: object,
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
        self._read_delays(A_delayed, B_delayed)

    def positivity(self) -> Condition:
        """Whether A, B, C, D ≥ 0, with the entries that break it. docs/wider-systems.md covers delays.

        Example:
            >>> posqp.DiscreteSystem(-0.5, 1).positivity().holds
            False
        """
        return self._positivity("A", "bounded paper, Theorem 1")
