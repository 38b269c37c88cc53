"""The one recursion of all discrete-time kinds, in any arithmetic:

    x[k] = drive[k] + Σ terms[j] x[k−j] + Σ c[j] x[k−j].

terms[1] is the step, and a delay of j steps is terms[j + 1]. The last sum, over the lags j ≥ 2, is the memory
of fractional orders, with c[j] = (−1)^(j+1) binomial(α, j).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import Ball, Doubles, prefers_sparse
from posqp.core.data import Array, Data, Floats
from posqp.systems.memory import Memory

_MEMORY_TERMS = 300  # about how many stand for the whole past of one state
_STEP_COST = 20_000  # half of what one step from Python costs, in multiplications by BLAS


@dataclass(frozen=True, eq=False)
class Recursion:
    terms: Mapping[int, Data]
    orders: Data | None = None  # one for each state

    def respond(self, arithmetic: Arithmetic, drive: Any, count: int) -> Any:
        """The first `count` states, for a drive of shape (steps, vectors, n) that is zero once it ends."""
        terms = {lag: arithmetic.lift(M) for lag, M in self.terms.items() if lag == 1 or lag < count}
        if not isinstance(arithmetic, Doubles):
            alpha = None if self.orders is None else arithmetic.lift(self.orders)
            return respond_precisely(arithmetic, terms, alpha, drive, count)
        if self.orders is None and len(terms) == 1 == drive.shape[0]:
            return arithmetic.powers(terms[1], drive[0], count)
        if any(matrix.radius is not None for matrix in terms.values()):  # faint, and may have underflowed
            shape = (count, *drive.shape[1:])
            return Ball.around(np.zeros(shape), 0.0, np.full(shape, np.inf))
        return self.in_doubles.enclose(drive, count)

    def transposed(self) -> Recursion:
        """Its Φ[k] are the transposes of this one's."""
        return Recursion({lag: M.rearranged(np.transpose) for lag, M in self.terms.items()}, self.orders)

    def run(self, drive: Floats) -> Floats:
        """One state for each row of the drive, in plain doubles."""
        if self.orders is None and len(self.terms) == 1:
            return _run_one_term(self.terms[1].value, drive[1:], drive[0])
        return self.in_doubles.run(drive[:, None], len(drive))[:, 0]

    def multiplications(self, count: int, width: int) -> float:
        """About how many `respond` takes in doubles."""
        total = 0
        for lag, matrix in self.terms.items():
            sparse = prefers_sparse(matrix.value, width, count)
            entries = int(np.count_nonzero(matrix.value)) if sparse else matrix.value.size
            total += max(count + 1 - lag, 0) * entries
        if self.orders is not None:
            total += count * self.orders.value.size * min(count, _MEMORY_TERMS)
        return total * width

    @cached_property
    def in_doubles(self) -> Memory:
        orders = self.orders or Data(np.ones(self.terms[1].shape[0]))
        terms = {lag: matrix.value for lag, matrix in self.terms.items()}
        return Memory(terms, orders.value, (1 - orders.fractions()).astype(float))


def plus_orders(A: Data, orders: Data) -> Data:
    """A + αI. Added exactly, so that −0.3 + 0.3 is a true zero and the sum has only its own rounding."""
    diagonal = Data.from_fractions(A.rearranged(np.diagonal).fractions() + orders.fractions())
    value = A.value.copy()
    np.fill_diagonal(value, diagonal.value)
    if A.overrides is None and diagonal.overrides is None:
        return Data(value)
    overrides = np.full(A.shape, None) if A.overrides is None else A.overrides.copy()
    np.fill_diagonal(overrides, diagonal.overrides)
    return Data(value, overrides)


def respond_precisely(
    field: Any, terms: Mapping[int, Array], alpha: Array | None, drive: Array, count: int
) -> Array:
    """`Recursion.respond` in fractions or many-bit balls, for numbers that are in the field already."""
    _, width, n = drive.shape
    if alpha is None and len(terms) == 1 == len(drive):
        return np.asarray(field.powers(terms[1], drive[0], count))
    remembered = 1 if alpha is None else count
    # No run takes less, and each product is sized.
    field.deadline.spend(count * remembered * width * n * 1e-7)
    weights = field.zeros((max(remembered, 2), n))
    if alpha is not None:
        weights[1] = alpha
        for lag in range(2, count):
            field.deadline.spend()
            weights[lag] = weights[lag - 1] * (lag - 1 - alpha) / lag
    x = field.zeros((count, width, n))
    x[: len(drive)] = drive
    for k in range(1, count):
        for lag, matrix in terms.items():
            if lag <= k:
                x[k] += field.apply(matrix, x[k - lag])
        for state in range(n if 1 < k < remembered else 0):
            x[k, :, state] += field.dot(weights[None, k:1:-1, state], x[: k - 1, :, state])[0]
    return np.asarray(x)


def _run_one_term(A: Floats, drive: Floats, x0: Floats) -> Floats:
    """The states 0..q of x[k+1] = A x[k] + drive[k]."""
    steps, n = drive.shape
    if n**3 < _STEP_COST * (steps - 12) and A.min() >= 0:  # other squares can cancel all their digits
        x = _run_in_pairs(A, drive, x0)
        if np.isfinite(x).all():  # a power of A can overflow where the states do not
            return x
    x, step = np.concatenate([x0[None], drive]), A
    if prefers_sparse(A, 1, steps + 1):
        from scipy.sparse import csr_array

        step = csr_array(A)
    for k in range(steps):
        x[k + 1] += step @ x[k]
    return x


def _run_in_pairs(A: Floats, drive: Floats, x0: Floats) -> Floats:
    """The even steps follow a recursion with A², of half the length."""
    x, first, second = np.empty((len(drive) + 1, len(A))), drive[::2], drive[1::2]
    x[::2] = _run_one_term(A @ A, first[: len(second)] @ A.T + second, x0)
    x[1::2] = x[:-1:2] @ A.T + first
    return x
