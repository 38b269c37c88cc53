"""The standard discrete-time system of the bounded paper."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import prefers_sparse
from posqp.core.data import Data, Floats
from posqp.core.witness import Condition, all_nonnegative
from posqp.systems.explicit import ExplicitSystem


class DiscreteSystem(ExplicitSystem):
    """x[k+1] = A x[k] + B u[k], with the outputs y = C x + D u."""

    kind = "discrete"
    _theorem = "Theorem 4 of the bounded paper"
    _assumptions = ("positive", "reachable", "all_columns_monomial", "weight_diagonal")
    _sources: ClassVar[Mapping[str, str]] = {
        "reachable": "bounded paper, Theorem 2",
        "gramian_invertible": "bounded paper, equation 11",
        "gramian_inverse_nonnegative": "bounded paper, Lemma 2",
        "weight_inverse_nonnegative": "bounded paper, equation 8",
        "gain_nonnegative": "bounded paper, Lemma 3",
    }

    def positivity(self) -> Condition:
        matrices = {"A": self.A, "B": self.B, **self._output_matrices()}
        return all_nonnegative(matrices, "bounded paper, Theorem 1")

    @property
    def _step(self) -> Data:
        return self._data["A"]

    def _propagate(self, arithmetic: Arithmetic, vectors: Data, count: int) -> Any:
        return arithmetic.powers(arithmetic.lift(self._step), arithmetic.lift(vectors), count)

    def _run(self, u: Floats, x0: Floats) -> Floats:
        return run_recursion(self.A, u @ self.B.T, x0)


def run_recursion(A: Floats, drive: Floats, x0: Floats) -> Floats:
    """The states 0..q of x[k+1] = A x[k] + drive[k]."""
    steps, n = drive.shape
    if steps > 24 and n * n < 200 * steps:
        x = _run_in_blocks(A, drive, x0)
        if np.isfinite(x).all():  # a power of A can overflow where the states do not
            return x
    x, step = np.vstack([x0, drive]), A
    if prefers_sparse(A, 1):
        from scipy.sparse import csr_array

        step = csr_array(A)
    for k in range(steps):
        x[k + 1] += step @ x[k]
    return x


def _run_in_blocks(A: Floats, drive: Floats, x0: Floats) -> Floats:
    """All blocks of about √q steps advance together: once from rest, then from their true starts."""
    steps, n = drive.shape
    length = math.isqrt(steps)
    blocks = steps // length + 1
    padded = np.zeros((blocks, length, n))
    padded.reshape(-1, n)[:steps] = drive
    ends = np.zeros((blocks, n))
    for k in range(length):
        ends = ends @ A.T + padded[:, k]
    x = np.empty_like(padded)
    x[:, 0] = run_recursion(np.linalg.matrix_power(A, length), ends[:-1], x0)
    for k in range(1, length):
        x[:, k] = x[:, k - 1] @ A.T + padded[:, k - 1]
    return x.reshape(-1, n)[: steps + 1]
