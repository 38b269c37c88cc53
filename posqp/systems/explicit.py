"""What the standard and the fractional discrete systems share."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.core.data import Data
from posqp.systems.stepped import SteppedDynamics


class ExplicitDynamics(SteppedDynamics):
    """The next state follows from the past states and the present input: Ψ[k + 1] = Φ[k] B."""

    @property
    @abstractmethod
    def step(self) -> Data:
        """Φ[1]."""

    @abstractmethod
    def propagate(self, arithmetic: Arithmetic, vectors: Data, count: int) -> Any:
        """Φ[k] applied to each row of `vectors`, for k below `count`."""

    def impulses(self, arithmetic: Arithmetic, steps: int) -> Any:
        return self.propagate(arithmetic, self.data["B"].rearranged(np.transpose), steps)[::-1]

    def free(self, arithmetic: Arithmetic, starts: Data, steps: int) -> Any:
        return self.propagate(arithmetic, starts, steps + 1)
