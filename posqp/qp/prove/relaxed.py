"""An enclosure, in doubles, of the optimum u* = H⁻¹RᵀW⁻¹d over inputs of any sign and size.

For any u and y, let r = d − R u, g = H u − Rᵀy and s = r + R H⁻¹g. Then

    u* − u = H⁻¹(RᵀW⁻¹s − g),    y* − y = W⁻¹s.

Write ‖v‖² = vᵀW⁻¹v. In the variables root·u, H has its eigenvalues between μ and L. Both ‖s‖ and the root of
the energy of u* − u are at most the distance ‖r‖ + |g| / √μ, and |vᵀW⁻¹s| ≤ ‖v‖·‖s‖ bounds each entry.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from posqp.arithmetic.doubles import DOUBLES, UNDERFLOW, Ball
from posqp.core.data import Array, Floats
from posqp.core.tolerances import ENERGY
from posqp.qp.prove.nearby import is_worth_sampling, length, nearby_solution
from posqp.qp.prove.rows import Rows

_PROBE = 2.0**-60  # of each row's size
_SAMPLE_LOSS = 300  # a sample of the columns that gives a looser bound than this is not used


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Of u* and y*. The energy is right to a small part of ENERGY."""

    u: Ball
    multiplier: Ball
    energy: float


@dataclass(frozen=True, eq=False)
class Relaxation:
    """W is invertible, and ‖v‖ ≤ max |vᵢ| / unitᵢ for every v."""

    rows: Rows
    unit: Floats

    @classmethod
    def of(cls, rows: Rows, sizes: Floats) -> Relaxation | None:
        """The lemma of `nearby`, for a whole box of residuals at once. None if doubles cannot tell.

        Any `sizes` will do, but the roots of W's diagonal give a sharp bound.
        """
        allowance, zero, box = 1 / rows.transfer.root, np.zeros(len(sizes)), _PROBE * sizes
        least, largest = rows.transfer.spectrum
        if not (least > 0 and np.all((box > 1e-290) & (box < 1e290))):
            return None
        residuals = Ball.around(zero, 0.0, box)
        for sample in (True, False) if is_worth_sampling(*rows.columns.shape) else (False,):
            move = nearby_solution(DOUBLES, rows.columns, residuals, (zero, zero), allowance, sample=sample)
            if move is not None and (not sample or move.share <= _SAMPLE_LOSS * _PROBE):
                return cls(rows, box / (1.01 * move.share * math.sqrt(largest)))
        return None

    def enclose(self, d: Ball, u: Floats, y: Floats) -> Enclosure | None:
        """For this right side, around a proposal. None unless that is near enough."""
        rows, root, least = self.rows, self.rows.transfer.root, self.rows.transfer.spectrum[0]
        if not d.possible().any():
            return Enclosure(DOUBLES.zeros(u.shape), DOUBLES.zeros(y.shape), 0.0)
        moving = self._moving(d.possible())
        point = Ball.around(np.where(moving, u, 0.0))
        weighed = rows.weigh(point)
        push = _sizes((weighed - rows.gains(DOUBLES.array(y))) * DOUBLES.array(1 / root))
        missed = _sizes(d - DOUBLES.combine(point, rows.columns))
        distance = 1.01 * (float(np.max(missed / self.unit)) + length(push) / math.sqrt(least)) + UNDERFLOW
        low, high = (float(end[0]) for end in DOUBLES.bounds(rows.inner(point, weighed)))
        if not (1e-280 < low <= high <= (1 + ENERGY / 8) * low and distance <= ENERGY / 8 * math.sqrt(low)):
            return None
        each = self._pooled(push + self._leverage * distance) / least
        error = 1.01 * np.minimum(each + UNDERFLOW, distance / math.sqrt(least)) / root + UNDERFLOW
        return Enclosure(
            Ball.around(point.mid, 0.0, np.where(moving, error, 0.0)),
            Ball.around(y, 0.0, 1.01 * distance / self.unit + UNDERFLOW),
            (low + high) / 2,
        )

    @cached_property
    def _leverage(self) -> Floats:
        """For each variable, a bound on ‖its column‖."""
        columns = self.rows.columns
        longest = (columns.size / self.unit).max(axis=1) * (1 + columns.relative[:, 0]) + UNDERFLOW
        if columns.radius is not None:
            longest += (columns.radius / self.unit).max(axis=1)
        return np.asarray(1.01 * longest / self.rows.transfer.root + UNDERFLOW)

    @cached_property
    def support(self) -> Array:
        """Where H⁻¹Rᵀ may be other than 0."""
        return np.asarray(self._pooled(self.rows.columns.possible()) > 0)

    @cached_property
    def _links(self) -> Array:
        """Where W may be other than 0."""
        support = self.support.astype(np.float32)
        return np.asarray(support.T @ support > 0)

    def _moving(self, asked: Array) -> Array:
        """Where u* may be other than 0. A block of W of which nothing is asked has the multiplier 0."""
        if asked.all():
            return np.asarray(self.support.any(axis=1))
        while (wider := asked | self._links[asked].any(axis=0)).sum() > asked.sum():
            asked = wider
        return np.asarray(self.support[:, asked].any(axis=1))

    def _pooled(self, values: Array) -> Array:
        """Summed over the inputs of each step, where Q couples them."""
        transfer = self.rows.transfer
        if transfer.weight.value.ndim == 1:
            return values
        steps, m = transfer.bound.shape
        return np.repeat(values.reshape(steps, m, *values.shape[1:]).sum(axis=1), m, axis=0)


def _sizes(values: Ball) -> Floats:
    low, high = DOUBLES.bounds(values)
    return np.maximum(-low, high)
