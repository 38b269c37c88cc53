"""The kernel of an A that is itself known only to rounding."""

from __future__ import annotations

import numpy as np

from posqp.core.data import Floats
from posqp.core.settings import UNLIMITED, Deadline
from posqp.systems.kernel.functions import Kernel
from posqp.systems.pencil.reduction import Twin
from posqp.systems.pencil.rounded import scatter


class GaugedKernel(Kernel):
    """Each error also has what the twin's response differs by, from vectors that are disturbed too."""

    def __init__(self, A: Floats, orders: Floats, twin: Twin) -> None:
        super().__init__(A, orders)
        self._twin, self._other = twin, Kernel(twin.A, orders)

    def apply(
        self, vectors: Floats, times: Floats, *, free: bool = False, deadline: Deadline = UNLIMITED
    ) -> tuple[Floats, Floats]:
        values, errors = super().apply(vectors, times, free=free, deadline=deadline)
        units = self._twin.units
        sizes = np.outer(units, np.abs(vectors / units[:, None]).max(axis=0))
        moves = self._twin.error * sizes * np.random.default_rng(0).uniform(-1, 1, vectors.shape)
        other = self._other.apply(vectors + moves, times, free=free, deadline=deadline)[0]
        gauge = scatter(values.swapaxes(1, 2), [other.swapaxes(1, 2)], units).swapaxes(1, 2)
        return values, errors + gauge * (errors > 0)
