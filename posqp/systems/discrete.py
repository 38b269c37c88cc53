"""The standard discrete-time system of the bounded paper."""

import math
from typing import Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import prefers_sparse
from posqp.core.data import Data, Floats
from posqp.core.witness import Condition, all_nonnegative
from posqp.systems.explicit import ExplicitDynamics
from posqp.systems.stepped import Recurrence, SteppedSystem


class DiscreteDynamics(ExplicitDynamics):
    @property
    def step(self) -> Data:
        return self.data["A"]

    def propagate(self, arithmetic: Arithmetic, vectors: Data, count: int) -> Any:
        return arithmetic.powers(arithmetic.lift(self.step), arithmetic.lift(vectors), count)

    def run(self, u: Floats, x0: Floats) -> Floats:
        return run_recursion(self.A, u @ self.B.T, x0)

    def recurrence(self) -> Recurrence:
        return Recurrence(self.step, self.data["B"])

    def multiplications(self, steps: int) -> float:
        return (
            steps
            * self.m
            * (int(np.count_nonzero(self.A)) if prefers_sparse(self.A, self.m) else self.A.size)
        )


class DiscreteSystem(SteppedSystem):
    """x[k+1] = A x[k] + B u[k], with the outputs y = C x + D u."""

    kind = "discrete"
    _dynamics_class = DiscreteDynamics

    def positivity(self) -> Condition:
        matrices = {"A": self.A, "B": self.B, **self._dynamics.output_matrices()}
        return all_nonnegative(matrices, "bounded paper, Theorem 1")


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
