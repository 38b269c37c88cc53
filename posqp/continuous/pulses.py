"""When no least energy exists: at orders up to 1/2, ever shorter pulses move the state at ever less cost."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from posqp.continuous.response import Response
from posqp.data import Array, Floats
from posqp.tolerances import TIE

_CLEAR_SHARE = 0.02  # of a row that is left to pulses: well above the error of the rest's grid
_CLEAR_EXPONENT = 1.2  # above 1, so that the rest's effect on the pulses' rows is finite and settled

# The rising edges, the inputs between them and their energy, or None where no optimum was proved.
Optimum = Callable[[Response], tuple[Floats, Floats, float] | None]


@dataclass(frozen=True, eq=False)
class Pulses:
    inputs: Array
    infimum: float


def free_pulses(response: Response) -> Array:
    """The inputs without a bound whose kernel has no finite square integral."""
    return np.flatnonzero((response.table.series.leading()[0] <= 0.5) & np.isinf(response.U))


def needed_pulses(response: Response, feasible: Floats, optimum: Optimum) -> Pulses | None:
    """A proof that the infimum needs pulses, given a `feasible` input.

    Leave the pulses' directions out of the target. The rest has one optimal input, whose energy is the
    infimum if pulses make up the difference. If there is a difference, no input attains it.
    """
    from scipy.linalg import null_space
    from scipy.optimize import nnls

    exponents, directions = response.table.series.leading()
    inputs = free_pulses(response)
    inputs = inputs[feasible[:, inputs].any(axis=0)]  # the others may be forced to stay at 0
    units = np.where(response.scale > 0, response.scale, response.scale.max())
    d = response.d / units
    while len(inputs):
        F = directions[:, inputs] / units[:, None]
        F = F / np.linalg.norm(F, axis=0)
        weights, miss = nnls(F, d)
        if miss <= TIE * np.linalg.norm(d):
            return Pulses(inputs[weights > 0], 0.0)
        normals = null_space(F.T).T
        left, energy = d, 0.0
        if len(normals):
            rest = response.combined(np.where(np.abs(normals) > TIE, normals, 0) / units)
            if (found := optimum(rest)) is None:
                return None
            edges, u, energy = found
            unsettled = exponents + rest.table.series.leading()[0] < _CLEAR_EXPONENT
            if np.any(unsettled & (u[0] > 0) & np.isinf(response.U)):
                return None
            left = d - np.einsum("krm,km->r", response.table.integrals(edges), u) / units
        weights, miss = nnls(F, left)
        clear = weights > _CLEAR_SHARE * np.abs(d).max()
        if clear.all() and miss <= 1e-6 * np.linalg.norm(d):
            return Pulses(inputs, energy)
        if clear.all():
            return None
        inputs = inputs[clear]
    return None
