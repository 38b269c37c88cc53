"""The first terms of the paper's series for Φ(τ)B, which say all that matters about τ near 0."""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline
from posqp.core.tolerances import ROUNDOFF
from posqp.systems.kernel.contour import Unresolved, gauss

_MAX_TERMS = 5_000
_CANCELLED = 64 * ROUNDOFF  # a sum this far below its terms is a zero of the data, such as C B = 0


@dataclass(frozen=True, eq=False)
class Series:
    """Σ terms[k]·τ^(exponents[k] − 1) over the rising exponents up to 1. Later terms vanish with τ."""

    exponents: Floats
    terms: Floats  # one matrix for each exponent: rows by inputs

    @classmethod
    def expand(cls, A: Floats, B: Floats, orders: Array, deadline: Deadline) -> Series:
        """Each exponent is a sum of `orders`, which are Fractions, along a path from an input."""
        groups = {order: (orders == order)[:, None] for order in set(orders)}
        pending: dict[Fraction, Floats] = {order: B * rows for order, rows in groups.items()}
        queue, exponents, terms = sorted(pending), [], []
        while queue:
            deadline.spend()
            exponent = heapq.heappop(queue)
            term = pending.pop(exponent)
            exponents.append(float(exponent))
            terms.append(term / math.gamma(exponent))
            if len(terms) > _MAX_TERMS:
                raise Unresolved(f"alpha: found orders with over {_MAX_TERMS:,} sums below 1, expected fewer")
            moved = _product(A, term)
            for order, rows in groups.items():
                if (later := exponent + order) <= 1 and (moved * rows).any():
                    if later not in pending:
                        heapq.heappush(queue, later)
                    pending[later] = pending.get(later, 0) + moved * rows
        if not np.isfinite(terms).all():
            raise Unresolved("A: found a response whose series passes 1e300, expected smaller rates")
        return cls(np.array(exponents), np.array(terms))

    def unsigned(self) -> Series:
        return Series(self.exponents, np.abs(self.terms))

    def combined(self, matrix: Floats) -> Series:
        return Series(self.exponents, _product(matrix, self.terms))

    def plus(self, constant: Floats | float) -> Series:
        exponents, terms = self.exponents, self.terms.copy()
        if exponents[-1] < 1:
            exponents, terms = np.append(exponents, 1.0), np.concatenate([terms, 0 * terms[:1]])
        terms[-1] += constant
        return Series(exponents, terms)

    def at(self, times: Floats) -> Floats:
        return np.tensordot(times[:, None] ** (self.exponents - 1), self.terms, 1)

    def integrals(self, times: Floats) -> Floats:
        """From 0 to each time."""
        return np.tensordot(times[:, None] ** self.exponents / self.exponents, self.terms, 1)

    def leading(self) -> tuple[Floats, Floats]:
        """For each input, the least exponent and its column. They are inf and 0 where there is none."""
        present = self.terms.any(axis=1)
        first = present.argmax(axis=0)
        exponents = np.where(present.any(axis=0), self.exponents[first], np.inf)
        return exponents, self.terms[first, :, np.arange(len(first))].T

    def quadrature(self, end: float) -> tuple[Floats, Floats]:
        """A rule on (0, end) in log τ: the roots of the weights, and the series times those roots.

        Near order 1/2 the nodes lie far below the smallest double, but these products do not.
        """
        present = self.terms.any(axis=(1, 2))
        exponents = self.exponents[present]
        least = exponents.min(initial=1)
        depth = 40 / (2 * least - 1) if least > 0.5 else 400.0
        cuts = np.append(0, np.geomspace(1, depth, math.ceil(math.log2(depth)) + 1))
        nodes, weights = gauss(12)
        logs = math.log(end) - (cuts[:-1, None] + np.diff(cuts)[:, None] * nodes).ravel()
        roots = np.sqrt(np.outer(np.diff(cuts), weights).ravel())
        scaled = roots[:, None] * np.exp(logs[:, None] * (exponents - 0.5))
        return roots * np.exp(logs / 2), np.tensordot(scaled, self.terms[present], 1)


def _product(matrix: Floats, terms: Floats) -> Floats:
    product = matrix @ terms
    return np.where(np.abs(product) < _CANCELLED * (np.abs(matrix) @ np.abs(terms)), 0.0, product)
