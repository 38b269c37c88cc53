"""The fast part of a fractional descriptor system, which is made of repeated differences of the input.

With (D v)[k] = Δ^α v[k+1], the equation N D w = w + B2 u gives w = −Σ Nʳ B2 Dʳ u, over r below the index.
On sequences without a beginning, Dʳ would weigh u[l] by wʳ[k + r − l], the coefficients of (1 − z)^(rα). But
each difference begins at step 0, and drops the value v[0] that it would have at step −1. So

    (Dʳ u)[k] = Σₗ wʳ[k + r − l] u[l] − Σₚ wᵖ[k + p + 1] (Dʳ⁻¹⁻ᵖ u)[0],    0 < p < r,

and from index 3 on, the effect of the first index − 2 inputs does not depend on the lag alone.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES, FAINT, Ball, Doubles
from posqp.core.data import Data, Floats
from posqp.core.tolerances import ROUNDOFF

_DIRECT_CONVOLUTION = 20_000  # steps. Beyond this the FFT's speed is worth its coarser rounding


class Differences:
    """The weight of an input in Dʳ u, up to a horizon. The last axis of each answer is r, below `index`."""

    def __init__(self, arithmetic: Arithmetic, order: Data, index: int, steps: int) -> None:
        self.arithmetic, self.index, self.steps = arithmetic, index, steps
        # Row j + index is wʳ[j], so that the rows before it give the zeros for negative j.
        self._series = [
            arithmetic.join([arithmetic.zeros((index, 1)), _series(arithmetic, order, r, steps + index)], 0)
            for r in range(index)
        ]

    def by_lag(self) -> Any:
        """For each of the steps + index inputs at the last step, as if the differences had no beginning."""
        places = self.steps + self.index - np.arange(self.steps + self.index)
        return self.arithmetic.join([series[places + r] for r, series in enumerate(self._series)], -1)

    def of_input(self, place: int) -> Any:
        """For u[place], with place below the index, at each of the steps 0..steps."""
        times, powers = self.index + np.arange(self.steps + 1), list[Any]()
        for r, series in enumerate(self._series):
            weights = series[times + r - place]
            for p in range(1, r - place):
                weights = weights - self._series[p][times + p + 1] * powers[r - 1 - p][times * 0]
            powers.append(weights)
        return self.arithmetic.join(powers, -1)


def differenced(u: Floats, order: Data) -> Floats:
    """D u in plain doubles, which has one row fewer."""
    weights = _series(DOUBLES, order, 1, len(u)).mid[:, 0]
    if len(u) <= _DIRECT_CONVOLUTION:
        return np.column_stack([np.convolve(weights, column)[1 : len(u)] for column in u.T])
    spectrum = np.fft.rfft(weights, 2 * len(u))[:, None] * np.fft.rfft(u, 2 * len(u), axis=0)
    return np.fft.irfft(spectrum, axis=0)[1 : len(u)]


def _series(arithmetic: Any, order: Data, power: int, count: int) -> Any:
    """The first coefficients of (1 − z)^β for β = power·α, as a column: w[j] = w[j−1]·(j − 1 − β)/j."""
    if isinstance(arithmetic, Doubles):
        return _series_in_doubles(power * order.fractions().item(), count)
    exponent, series = arithmetic.lift(order).item() * power, arithmetic.zeros((count, 1))
    series[0, 0] = arithmetic.number(1)
    for j in range(1, count if power else 0):
        arithmetic.deadline.spend()
        series[j, 0] = series[j - 1, 0] * (j - 1 - exponent) / j
    return series


def _series_in_doubles(exponent: Fraction, count: int) -> Ball:
    """Each factor is a whole number less a rest of at most 1/2. So none cancels, and each rounds 5 times."""
    whole, lags = round(exponent), np.arange(1, count)
    rest = exponent - whole
    mid = np.append(1.0, np.cumprod((lags - 1 - whole - float(rest)) / lags))[:, None]
    relative: Floats = 6 * ROUNDOFF * np.arange(count, dtype=float)[:, None]
    radius: Floats | None = None
    faint = np.minimum.accumulate(np.abs(mid)) < FAINT
    if rest and faint.any():  # the later factors are at most 1 in size, but for the first β/2 of them
        radius = np.where(faint, FAINT * 2.0 ** min(math.ceil(exponent) + 1, 1000), 0.0)
    return Ball(mid, relative, radius)
