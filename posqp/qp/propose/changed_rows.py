"""Well-conditioned rows in doubles, recombined once in many bits, for the solvers in doubles to work on."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

import numpy as np

from posqp.arithmetic.doubles import Ball
from posqp.arithmetic.factors import cholesky, least_eigenvalue, preconditioner
from posqp.arithmetic.precise import Ambiguous, Field, midpoints, to_floats, to_fractions
from posqp.core.data import Array, Floats, nearest_floats
from posqp.formulation.transfer import Transfer
from posqp.qp.propose.program import Reduction


class ChangedRows:
    """The reduced program with its equalities times an invertible matrix. Raises Ambiguous if none helps."""

    def __init__(self, transfer: Transfer, reduction: Reduction, field: Field) -> None:
        assert transfer.finer is not None and field.bits is not None
        self.reduction, self.field, program = reduction, field, reduction.program
        count, is_open = program.equalities, program.upper > program.lower
        columns, rhs = (part[..., reduction.kept[:count]] for part in transfer.finer(field))
        self._change = np.diag(field.units(columns))
        changed = columns * self._change.diagonal()
        for _ in range(field.bits // 45):
            V = to_floats(changed) / transfer.root[:, None]
            if is_open.sum() < count or not np.isfinite(V).all():
                break
            unit = V[is_open] / np.maximum(np.linalg.norm(V[is_open], axis=0), 1e-300)
            if (lower := cholesky(unit.T @ unit)) is not None and least_eigenvalue(lower) > 1e-6:
                rounded = Ball.around(np.hstack([V, program.V[:, count:]]), 1e-16)
                d = np.concatenate([to_floats(rhs @ self._change), program.d[count:]])
                self.program = replace(program, columns=rounded, d=d, d_error=1e-16 * np.abs(d), shared={})
                return
            self._change = midpoints(field.dot(self._change, field.array(preconditioner(V[is_open]))))
            changed = field.dot(columns, self._change)
        raise Ambiguous

    def multiplier(self, changed: Floats, v: Floats | None = None) -> Array:
        """For all of the problem's own rows, in fractions."""
        count, y = len(self._change), self.field.array(np.nan_to_num(changed))
        y[:count] = self._change @ y[:count]
        return for_all_rows(self.reduction, self.field, y, v, self.reduction.kept[: len(y)])


def for_all_rows(reduction: Reduction, field: Field, y: Array, v: Floats | None, rows: Array) -> Array:
    """A multiplier in many bits for some of the kept rows, as fractions for all rows."""
    exact, whole = to_fractions(y), np.zeros(len(reduction.whole.d))
    whole[rows] = nearest_floats(exact)
    whole = reduction.multiplier(whole[reduction.kept], v)
    if not np.isfinite(whole).all():
        raise np.linalg.LinAlgError("the multiplier lies beyond the range of doubles")
    fractions = np.full(len(whole), Fraction(0))
    fractions[whole != 0] = to_fractions(field.array(whole[whole != 0]))
    fractions[rows] = exact
    return fractions
