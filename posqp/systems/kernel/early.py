"""The paper's power series at one fractional order, for times so early that its terms only shrink.

Most of a table's panels lie there, where a contour would solve a linear system at thousands of points.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from posqp.core.data import Floats
from posqp.core.settings import UNLIMITED, Deadline
from posqp.core.tolerances import ROUNDOFF

EARLY = 0.5  # the largest ‖A‖·t^α
_AT_ONCE = 48  # terms held in memory


def power_series(
    A: Floats, order: float, vectors: Floats, times: Floats, *, free: bool, deadline: Deadline = UNLIMITED
) -> tuple[Floats, Floats]:
    """Σ Aᵏ·vectors·t^(kα+β−1) / Γ(kα+β), with β = 1 if `free` and α otherwise, and its likely error."""
    offset, last = 1.0 if free else order, float(times.max())
    lead, ratios = times ** (offset - 1), (times / last) ** order
    # A power of t magnifies the rounding of its exponent by log t.
    noise = ROUNDOFF * (8 + np.abs(np.log(times))) * lead
    values, errors = np.zeros((2, len(times), vectors.size))
    terms = _terms(A * last**order, order, offset, vectors, deadline)
    while block := list(islice(terms, _AT_ONCE)):
        powers, signed, sizes = map(np.array, zip(*block, strict=True))
        factors = ratios[:, None] ** powers
        values += (factors * lead[:, None]) @ signed
        errors += (factors * noise[:, None] * (1 + powers)) @ sizes
    return values.reshape(-1, *vectors.shape), errors.reshape(-1, *vectors.shape)


def _terms(
    S: Floats, order: float, offset: float, vectors: Floats, deadline: Deadline
) -> Iterator[tuple[int, Floats, Floats]]:
    """Each term and its size without cancellation, until no entry gains from more, however small it is."""
    term, size, total, gains = vectors, np.abs(vectors), np.zeros(vectors.shape), np.abs(S)
    for k in count():
        deadline.spend()
        argument = k * order + offset
        weight = 1 / math.gamma(argument) if argument < 170 else math.exp(-math.lgamma(argument))
        if not np.any(weight * size > 1e-3 * ROUNDOFF * total):
            return
        yield k, weight * term.ravel(), weight * size.ravel()
        term, size, total = S @ term, gains @ size, total + weight * size
