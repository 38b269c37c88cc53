"""At order 1: exp(A·t) and the Gramian W(t) = ∫₀ᵗ exp(Aτ) G exp(Aᵀτ) dτ, by products of n × n matrices.

A short step comes from Taylor's series, and W(s + t) = W(s) + exp(As) W(t) exp(Aᵀs) joins steps. That adds
only positive semidefinite terms, and never forms exp(−A·t), which a stiff system would overflow.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from posqp.arithmetic.doubles import UNDERFLOW, Ball
from posqp.core.data import Floats
from posqp.core.settings import Deadline, afford
from posqp.core.tolerances import ROUNDOFF

_STEP_NORM = 0.25
_TERMS = 14  # leave 3e-18 of the Gramian at that norm, and less of the exponential
_MOST_TIME_SCALES = 1e7  # beyond which the rounding of A alone costs too many digits
_SAFETY = 4  # on the difference of two runs


class _Stretch(NamedTuple):
    transition: Floats
    gramian: Floats

    def then(self, other: _Stretch) -> _Stretch:
        E = self.transition
        return _Stretch(E @ other.transition, self.gramian + E @ other.gramian @ E.T)


def transition_and_gramian(A: Floats, G: Floats, t: float, deadline: Deadline) -> tuple[Ball, Ball] | None:
    """Each with an estimate of its error, from two runs with different steps. None for too long a time."""
    scales = t * float(max(np.abs(A).sum(axis=0).max(), np.abs(A).sum(axis=1).max()))
    if not scales < _MOST_TIME_SCALES:
        return None
    doublings = math.ceil(math.log2(max(scales / _STEP_NORM, 2)))
    afford(deadline, (4 * _TERMS + 6 * doublings) * len(A) ** 3)
    one, third = _short(A, G, t / 2**doublings), _short(A, G, t / 2 ** (doublings - 1) / 3)
    one, other = one.then(one), third.then(third).then(third)
    for _ in range(doublings - 1):
        one, other = one.then(one), other.then(other)
    rounding, roots = (16 + 8 * scales) * ROUNDOFF, np.sqrt(one.gramian.diagonal())
    W = (one.gramian + one.gramian.T) / 2
    lost = _SAFETY * np.abs(one.transition - other.transition) + UNDERFLOW
    spread = _SAFETY * np.abs(W - other.gramian) + rounding * np.outer(roots, roots) + UNDERFLOW
    return Ball.around(one.transition, rounding, lost), Ball.around(W, 0.0, spread)


def _short(A: Floats, G: Floats, step: float) -> _Stretch:
    """By Horner's rule. The Gramian's series is in the map X → A X + X Aᵀ."""
    transition, gramian = np.eye(len(A)), G
    for k in range(_TERMS, 0, -1):
        small = A * (step / k)
        transition = small @ transition
        transition.flat[:: len(A) + 1] += 1
        half = small @ gramian * (k / (k + 1))
        gramian = half + half.T + G
    return _Stretch(transition, gramian * step)
