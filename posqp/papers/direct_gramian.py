"""The closed form of an ordinary continuous system, straight from its Gramian: no table of the kernel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.arithmetic.factors import cholesky, inverse_of
from posqp.core.data import Floats
from posqp.core.settings import Deadline
from posqp.core.tolerances import ENERGY
from posqp.formulation.response import continuous_dynamics
from posqp.problem import Problem, statement_of
from posqp.qp.prove.energies import Whitening
from posqp.systems.kernel.gramian import transition_and_gramian

_LARGEST_DEFECT = ENERGY / 100  # beyond it the quadrature, which does not square the condition, does better


@dataclass(frozen=True, eq=False)
class DirectGramian:
    """`transition` takes a start to its free response in the target's rows."""

    W: Floats
    whitening: Whitening
    transition: Ball

    @classmethod
    def of(cls, problem: Problem, deadline: Deadline) -> DirectGramian | None:
        """None at a fractional order, and unless W is well conditioned."""
        dynamics, Q = continuous_dynamics(problem), statement_of(problem).weight.value
        if problem.tf is None or not dynamics.is_ordinary:
            return None
        weighed = dynamics.B.T / Q[:, None] if Q.ndim == 1 else np.linalg.solve(Q, dynamics.B.T)
        G = dynamics.B @ weighed
        if (found := transition_and_gramian(dynamics.A, (G + G.T) / 2, problem.tf, deadline)) is None:
            return None
        transition, W = found
        if problem.yf is not None:
            C = DOUBLES.lift(dynamics.data["C"])
            transition, W = DOUBLES.apply(C, transition.T).T, DOUBLES.apply(C, DOUBLES.apply(C, W).T)
        if (lower := cholesky(W.mid)) is None:
            return None
        whitening = Whitening.of_gramian(W, inverse_of(lower).T, Q)
        return cls(W.mid, whitening, transition) if whitening.defect <= _LARGEST_DEFECT else None

    def free(self, starts: Ball) -> Ball:
        return DOUBLES.apply(self.transition, starts)

    def multiplier(self, d: Floats) -> Floats:
        T = self.whitening.T
        first = T @ (d @ T)
        return np.asarray(first + T @ ((d - self.W @ first) @ T))
