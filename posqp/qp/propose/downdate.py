"""The Gramian of all columns but a few, from one factor of the whole Gramian (Woodbury's identity).

Let T make the whole Gramian nearly the identity, and let the rows of B be T times each column left out.
Then the inverse of the rest is nearly Tᵀ(I + BᵀK⁻¹B)T, where K = I − BBᵀ is a small matrix.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from posqp.arithmetic.factors import cholesky, inverse_of
from posqp.core.data import Array, Floats
from posqp.core.tolerances import ROUNDOFF
from posqp.qp.propose.gram import Gram
from posqp.qp.propose.program import Program

_FEWEST_ROWS = 80  # below which a fresh factor is as fast
MOST_LEFT_OUT = 0.6  # for each row


@dataclass(frozen=True, eq=False)
class _Base:
    T: Floats
    condition: float  # ‖T‖², by entries, with each row of the program scaled to length 1


@dataclass(frozen=True, eq=False)
class Downdate:
    base: _Base
    B: Floats
    inverse: Floats  # of K's lower factor
    growth: float  # a bound on ‖K⁻¹‖

    @property
    def steady(self) -> bool:
        """Whether `solve` is likely to be right to a few digits."""
        return self.growth * self.base.condition * ROUNDOFF < 1e-2

    def solve(self, right: Floats) -> Floats:
        white = self.base.T @ right
        return (white + (self.inverse @ (self.B @ white)) @ self.inverse @ self.B) @ self.base.T


def downdate(program: Program, chosen: Array, ridge: float = 0.0) -> Downdate | None:
    """None where too many columns are left out, or where the rest do not plainly span the rows."""
    rows = program.V.shape[1]
    if rows < _FEWEST_ROWS or len(left_out := np.flatnonzero(~chosen)) > MOST_LEFT_OUT * rows:
        return None
    if "base" not in program.shared:
        program.shared["base"] = _base(program)
    if (base := program.shared["base"]) is None:
        return None
    B = program.V[left_out] @ base.T.T
    if not len(B):
        return Downdate(base, B, np.zeros((0, 0)), 1.0)
    if (lower := cholesky(-(B @ B.T), 1 + ridge)) is None:
        return None
    inverse = inverse_of(lower)
    return Downdate(base, B, inverse, max(1.0, float(np.sum(inverse**2))))


def _base(program: Program) -> _Base | None:
    gram = Gram(program)
    if (lower := gram.whole_cholesky) is None:
        return None
    T = inverse_of(lower)
    return _Base(T, float(np.sum((T * np.sqrt(gram.whole.diagonal())) ** 2)))
