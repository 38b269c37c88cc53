"""The recursion of `recursion.py` in doubles, with a bound on its error.

The memory's weights c[j] are nonnegative for α in (0, 1], and at order 1 they are 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from posqp.arithmetic.doubles import FAINT, Ball, least_nonzero, prefers_sparse, recursion_underflow
from posqp.core.data import Floats
from posqp.core.tolerances import ROUNDOFF

_Product: TypeAlias = Callable[[Floats], Floats]

_BLOCK = 32  # steps that advance together
_DENSE_STATES = 16  # up to here, one matrix product solves a whole block
_SPACING = 0.2  # of the exponentials' rates on a log scale. The rule's error is near exp(−π²/spacing)


@dataclass(frozen=True, eq=False)
class Memory:
    """The recursion in doubles, in time linear in the steps.

    Lags within two blocks use their weights. Older ones use a sum of decaying exponentials that equals the
    weights to rounding. All its terms are nonnegative, so unlike an FFT it keeps each entry's own accuracy.
    """

    terms: Mapping[int, Floats]
    orders: Floats
    complements: Floats  # 1 − α, rounded once

    def run(self, drive: Floats, count: int) -> Floats:
        """The first `count` states, for a drive of shape (steps, vectors, n) that is zero once it ends."""
        _, width, n = drive.shape
        # Filled from the back, so that the reversed array, which is in the inputs' time order, is contiguous.
        x = np.zeros((count if count <= 2 * _BLOCK else -(-count // _BLOCK) * _BLOCK, width, n))[::-1]
        x[: len(drive)] = drive
        products = {lag: _product(matrix, width, count) for lag, matrix in self.terms.items() if lag < count}
        if count <= 2 * _BLOCK:
            return self._step_through(x, products)
        remembers = self.complements.any()
        rates, amounts = self._exponentials(count)
        lags = np.arange(_BLOCK)
        gather, decay = np.exp(-np.outer(rates, _BLOCK - 1 - lags)), np.exp(-_BLOCK * rates)[:, None]
        spread = np.exp(-np.outer(lags + _BLOCK + 1, rates))
        if remembers:
            recent = self._weights[_BLOCK + lags[:, None] - lags].transpose(2, 0, 1).copy()
            amounts, past = np.tile(amounts, width), np.zeros((len(rates), width * n))
        blocks = x.reshape(-1, _BLOCK, width, n)
        for index, block in enumerate(blocks):
            if remembers and index >= 2:
                past = decay * past + gather @ blocks[index - 2].reshape(_BLOCK, -1)
                block += (spread @ (amounts * past)).reshape(block.shape)
            if remembers and index >= 1:
                block += (recent @ blocks[index - 1].transpose(2, 0, 1)).transpose(1, 2, 0)
            for lag, product in products.items():  # what the earlier blocks add to this one
                source = index * _BLOCK - lag
                first, end = max(-source, 0), min(lag, _BLOCK)
                if first < end:
                    earlier = x[source + first : source + end].reshape(-1, n)
                    block[first:end] += product(earlier).reshape(-1, width, n)
            if n <= _DENSE_STATES:
                solved = block.transpose(1, 0, 2).reshape(width, -1) @ self._block_solution
                block[:] = solved.reshape(width, _BLOCK, n).transpose(1, 0, 2)
            else:
                self._step_through(block, products)
        return x[:count]

    def enclose(self, drive: Ball, count: int) -> Ball:
        """`run`, with a bound on its rounding and on the effect of the drive's own error."""
        _, width, n = drive.shape
        mid = self.run(drive.mid, count)
        # Along any path through the recursion, each step adds at most this many roundings.
        each_step = (2 * n + min(count, 2 * _BLOCK) + 22 + 2 * len(self.terms)) * ROUNDOFF
        relative = np.repeat(drive.relative.max() + each_step * np.arange(count), width).reshape(count, -1, 1)
        positive = drive.nonnegative and all(matrix.min() >= 0 for matrix in self.terms.values())
        if positive and drive.radius is None:
            return Ball(mid, relative, self._underflow(mid))
        unsigned = self._unsigned
        sizes = unsigned.run(drive.size, count)
        parts = [unsigned._underflow(sizes), self._underflow(mid)]
        if drive.radius is not None:
            spread = unsigned.run(drive.radius, count)
            parts += [spread * (1 + 2 * relative + 4 * ROUNDOFF), unsigned._underflow(spread)]
        radius = relative * sizes + sum(part for part in parts if part is not None)
        if not positive and count > _BLOCK // 2 and not np.all(radius[-1] <= 1e-11 * np.abs(mid).max()):
            radius = np.fmin(radius, self._error_in_norm(mid, drive)[:, :, None])
        return Ball.around(mid, 0.0, radius)

    @cached_property
    def _unsigned(self) -> Memory:
        return replace(self, terms={lag: np.abs(matrix) for lag, matrix in self.terms.items()})

    def _underflow(self, states: Floats) -> Floats | None:
        count, n = len(states), len(self.orders)
        # The memory's weights, and the exponentials that stand for them, stay above 1e-80 of α(1 − α).
        weights = 1e-80 * self.orders * np.where(self.complements > 0, self.complements, 1)
        factors = [*self.terms.values(), *([weights] if self.complements.any() else [])]
        if count > 2 * _BLOCK and n <= _DENSE_STATES:
            factors.append(self._block_solution)

        def growth() -> Floats:
            return np.asarray(self._unsigned.run(np.ones((1, 1, n)), count).max(axis=(1, 2)))

        least = min(map(least_nonzero, factors)) if weights.all() else 0.0
        links = np.any([matrix != 0 for matrix in self.terms.values()], axis=0)
        return recursion_underflow(states, least, links, growth)

    def _error_in_norm(self, states: Floats, drive: Ball) -> Floats:
        """A bound that follows the true decay of Φ, where that of the system with |S| grows.

        The error is Φ convolved with the recursion's residual, and Φ itself is bounded the same way.
        """
        from scipy.signal import lfilter

        count, n = len(states), len(self.orders)
        if count * n * n * len(self.terms) > 20_000_000 or count > 30_000:
            return np.full(states.shape[:2], np.inf)
        unit = Ball.around(np.eye(n)[None])
        transitions = self.run(unit.mid, count)
        misfit = self._residual(transitions, unit).sum(axis=1).max(axis=1)
        norms = lfilter([1.0], np.r_[1.0, -misfit[1:]], np.abs(transitions).sum(axis=1).max(axis=1))
        residual = self._residual(states, drive).max(axis=2)
        return np.column_stack([2 * np.convolve(norms, each)[:count] for each in residual.T])

    def _residual(self, states: Floats, drive: Ball) -> Floats:
        """A bound on how far computed states miss the recursion."""
        count, n = len(states), len(self.orders)
        weights = _weights(self.orders, self.complements, count)
        miss, size = states.copy(), np.abs(states)
        driven = len(drive.mid)
        miss[:driven] -= drive.mid
        size[:driven] += drive.size
        for lag, matrix in self.terms.items():
            miss[lag:] -= states[:-lag] @ matrix.T
            size[lag:] += np.abs(states[:-lag]) @ np.abs(matrix.T)
        for vector, state in np.ndindex(states.shape[1:]) if self.complements.any() else ():
            history = states[:, vector, state]
            miss[:, vector, state] -= np.convolve(weights[:, state], history)[:count]
            size[:, vector, state] += np.convolve(weights[:, state], np.abs(history))[:count]
        size += FAINT  # covers underflow
        roundings = n + len(self.terms) + 5 * np.arange(1, count + 1)
        bound: Floats = np.abs(miss) + roundings[:, None, None] * ROUNDOFF * size
        bound[:driven] += drive.error()
        return bound

    @cached_property
    def _weights(self) -> Floats:
        return _weights(self.orders, self.complements, 2 * _BLOCK)

    def _step_through(self, x: Floats, products: Mapping[int, _Product]) -> Floats:
        remembers = self.complements.any()
        for k in range(1, len(x)):
            for lag, product in products.items():
                if lag <= k:
                    x[k] += product(x[k - lag])
            if remembers and k > 1:
                x[k] += np.einsum("jn,jvn->vn", self._weights[k:1:-1], x[: k - 1])
        return x

    @cached_property
    def _block_solution(self) -> Floats:
        """The block Toeplitz matrix of Φ that takes one block's drive to its states."""
        n = len(self.orders)
        transitions = self.run(np.eye(n)[None], _BLOCK)
        matrix = np.zeros((_BLOCK, n, _BLOCK, n))
        for k in range(_BLOCK):
            matrix[k, :, k:] = transitions[: _BLOCK - k].transpose(1, 0, 2)
        return matrix.reshape(_BLOCK * n, -1)

    def _exponentials(self, count: int) -> tuple[Floats, Floats]:
        """c[j] = sin(πα)/π ∫ exp(−jt) (eᵗ − 1)^α dt, by the trapezoidal rule in log t, for j past a block."""
        lowest = -math.log(count) - 38 / (1 + self.orders.min())
        rates = np.exp(math.log(48 / _BLOCK) - _SPACING * np.arange(math.ceil(-lowest / _SPACING) + 3))
        sine = np.sin(np.pi * np.minimum(self.orders, self.complements))
        return rates, _SPACING * rates[:, None] * np.expm1(rates)[:, None] ** self.orders * sine / np.pi


def _product(matrix: Floats, width: int, count: int) -> _Product:
    """What applies the matrix to rows of states."""
    if not prefers_sparse(matrix, width, count):
        return lambda rows: rows @ matrix.T
    from scipy.sparse import csr_array

    sparse = csr_array(matrix)
    return lambda rows: np.asarray(sparse @ rows.T).T


def _weights(orders: Floats, complements: Floats, count: int) -> Floats:
    """c[j] for each state and each lag below `count`. Lags 0 and 1 are not memory, so theirs are 0."""
    lags = np.arange(2, count)[:, None]
    return np.vstack(
        [np.zeros((2, len(orders))), orders * np.cumprod((lags - 2 + complements) / lags, axis=0)]
    )
