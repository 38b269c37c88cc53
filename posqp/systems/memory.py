"""The recursion with full memory: x[k] = drive[k] + S x[k−1] + Σ c[j] x[k−j] over the lags j ≥ 2.

S is A + αI, and c[j] = (−1)^(j+1) binomial(α, j), which is nonnegative for α in (0, 1].
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from posqp.arithmetic.doubles import FAINT, Ball, least_nonzero, recursion_underflow
from posqp.core.data import Array, Data, Floats
from posqp.core.tolerances import ROUNDOFF

_BLOCK = 32  # steps that advance together
_DENSE_STATES = 16  # up to here, one matrix product solves a whole block
_SPACING = 0.2  # of the exponentials' rates on a log scale. The rule's error is near exp(−π²/spacing)


@dataclass(frozen=True, eq=False)
class Memory:
    """The recursion in doubles, in time linear in the steps.

    Lags within two blocks use their weights. Older ones use a sum of decaying exponentials that equals the
    weights to rounding. All its terms are nonnegative, so unlike an FFT it keeps each entry's own accuracy.
    """

    step: Floats
    orders: Floats
    complements: Floats  # 1 − α, rounded once

    def run(self, drive: Floats, count: int) -> Floats:
        """The first `count` states, for a drive of shape (steps, vectors, n) that is zero once it ends."""
        _, width, n = drive.shape
        x = np.zeros((count if count <= 2 * _BLOCK else -(-count // _BLOCK) * _BLOCK, width, n))
        x[: len(drive)] = drive
        if count <= 2 * _BLOCK:
            return self._step_through(x)
        rates, amounts = self._exponentials(count)
        lags = np.arange(_BLOCK)
        gather, decay = np.exp(-np.outer(rates, _BLOCK - 1 - lags)), np.exp(-_BLOCK * rates)[:, None]
        spread = np.exp(-np.outer(lags + _BLOCK + 1, rates))
        recent = self._weights[_BLOCK + lags[:, None] - lags].transpose(2, 0, 1).copy()
        amounts = np.tile(amounts, width)
        past = np.zeros((len(rates), width * n))
        blocks = x.reshape(-1, _BLOCK, width, n)
        for index, block in enumerate(blocks):
            if index >= 2:
                past = decay * past + gather @ blocks[index - 2].reshape(_BLOCK, -1)
                block += (spread @ (amounts * past)).reshape(block.shape)
            if index >= 1:
                block += (recent @ blocks[index - 1].transpose(2, 0, 1)).transpose(1, 2, 0)
                block[0] += blocks[index - 1, -1] @ self.step.T
            if n <= _DENSE_STATES:
                solved = block.transpose(1, 0, 2).reshape(width, -1) @ self._block_solution
                block[:] = solved.reshape(width, _BLOCK, n).transpose(1, 0, 2)
            else:
                self._step_through(block)
        return x[:count]

    def enclose(self, vectors: Floats, count: int) -> Ball:
        """Φ[k] applied to the vectors, with a bound on the rounding."""
        n = len(self.step)
        mid = self.run(vectors[None], count)
        # Along any path through the recursion, each step adds at most this many roundings.
        each_step = (2 * n + min(count, 2 * _BLOCK) + 24) * ROUNDOFF
        relative = np.repeat(ROUNDOFF + each_step * np.arange(count), len(vectors)).reshape(count, -1, 1)
        if self.step.min() >= 0 and vectors.min() >= 0:
            return Ball(mid, relative, self._underflow(mid))
        unsigned = replace(self, step=np.abs(self.step))
        sizes = unsigned.run(np.abs(vectors)[None], count)
        lost = [unsigned._underflow(sizes), self._underflow(mid)]
        radius = relative * sizes + sum(part for part in lost if part is not None)
        if count > 2 * _BLOCK // 4 and not np.all(radius[-1] <= 1e-11 * np.abs(mid).max()):
            radius = np.fmin(radius, self._error_in_norm(mid)[:, :, None])
        return Ball.around(mid, 0.0, radius)

    def _underflow(self, states: Floats) -> Floats | None:
        count, n = len(states), len(self.step)
        # The memory's weights, and the exponentials that stand for them, stay above 1e-80 of α(1 − α).
        factors = [self.step, 1e-80 * self.orders * np.where(self.complements > 0, self.complements, 1)]
        if count > 2 * _BLOCK and n <= _DENSE_STATES:
            factors.append(self._block_solution)

        def growth() -> Floats:
            unsigned = replace(self, step=np.abs(self.step))
            return np.asarray(unsigned.run(np.ones((1, 1, n)), count).max(axis=(1, 2)))

        least = min(map(least_nonzero, factors)) if factors[1].all() else 0.0
        return recursion_underflow(states, least, self.step, growth)

    def _error_in_norm(self, states: Floats) -> Floats:
        """A bound that follows the true decay of Φ, where that of the system with |S| grows.

        The error is Φ convolved with the recursion's residual, and Φ itself is bounded the same way.
        """
        from scipy.signal import lfilter

        count, n = len(states), len(self.step)
        if count * n * n > 20_000_000 or count > 30_000:
            return np.full(states.shape[:2], np.inf)
        transitions = self.run(np.eye(n)[None], count)
        misfit = self._residual(transitions).sum(axis=1).max(axis=1)
        norms = lfilter([1.0], np.r_[1.0, -misfit[1:]], np.abs(transitions).sum(axis=1).max(axis=1))
        residual = self._residual(states).max(axis=2)
        return 2 * np.column_stack([np.convolve(norms, each)[:count] for each in residual.T])

    def _residual(self, states: Floats) -> Floats:
        """A bound on how far computed states miss the recursion."""
        count, n = len(states), len(self.step)
        weights = _weights(self.orders, self.complements, count)
        miss, size = states.copy(), np.abs(states)
        miss[0] = 0
        miss[1:] -= states[:-1] @ self.step.T
        size[1:] += np.abs(states[:-1]) @ np.abs(self.step.T)
        for vector, state in np.ndindex(states.shape[1:]):
            history = states[:, vector, state]
            miss[:, vector, state] -= np.convolve(weights[:, state], history)[:count]
            size[:, vector, state] += np.convolve(weights[:, state], np.abs(history))[:count]
        size += FAINT  # covers underflow
        bound: Floats = np.abs(miss) + (n + 5 * np.arange(1, count + 1))[:, None, None] * ROUNDOFF * size
        return bound

    @cached_property
    def _weights(self) -> Floats:
        return _weights(self.orders, self.complements, 2 * _BLOCK)

    def _step_through(self, x: Floats) -> Floats:
        for k in range(1, len(x)):
            x[k] += x[k - 1] @ self.step.T
            if k > 1:
                x[k] += np.einsum("jn,jvn->vn", self._weights[k:1:-1], x[: k - 1])
        return x

    @cached_property
    def _block_solution(self) -> Floats:
        """The block Toeplitz matrix of Φ that takes one block's drive to its states."""
        n = len(self.step)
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


def _weights(orders: Floats, complements: Floats, count: int) -> Floats:
    """c[j] for each state and each lag below `count`. Lags 0 and 1 are not memory, so theirs are 0."""
    lags = np.arange(2, count)[:, None]
    return np.vstack(
        [np.zeros((2, len(orders))), orders * np.cumprod((lags - 2 + complements) / lags, axis=0)]
    )


def propagate_precisely(field: Any, step: Data, orders: Data, vectors: Data, count: int) -> Array:
    """Φ[k] applied to the vectors, in fractions or many-bit balls."""
    width, n = vectors.shape
    field.deadline.spend(count * count * width * n * 1e-7)  # no run takes less, and each product is sized
    S, alpha = field.lift(step), field.lift(orders)
    weights = field.zeros((max(count, 2), n))
    weights[1] = alpha
    for lag in range(2, count):
        field.deadline.spend()
        weights[lag] = weights[lag - 1] * (lag - 1 - alpha) / lag
    x = field.zeros((count, width, n))
    x[0] = field.lift(vectors)
    for k in range(1, count):
        x[k] = field.apply(S, x[k - 1])
        for state in range(n if k > 1 else 0):
            x[k, :, state] += field.dot(weights[None, k:1:-1, state], x[: k - 1, :, state])[0]
    return np.asarray(x)
