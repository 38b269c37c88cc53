"""E D^α x = A x + B u without its E: x = x̃ + direct·u, where D^α x̃ = Ã x̃ + B̃ u in the user's states.

For an invertible E, Ã and B̃ are E⁻¹A and E⁻¹B. Otherwise let z be the pencil's slow part, S the slow columns
of P2, and J the choice of the rows in which S is the identity. Then x̃ = S z, B̃ = S B1, and for any number c

    Ã = S (A1 + cI) J − cI    has    Ã S = S A1.

With c as the fastest decay on the diagonal of A1, a positive system gets a Metzler Ã.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from posqp.arithmetic.precise import Ambiguous, Field
from posqp.core import limits
from posqp.core.data import Array, Data, Floats, joined
from posqp.core.errors import InputError
from posqp.systems.pencil.exact import FRACTIONS, to_data
from posqp.systems.pencil.form import Form
from posqp.systems.pencil.quotient import Quotient, quotient
from posqp.systems.pencil.rounded import scatter
from posqp.systems.pencil.split import is_written, split


@dataclass(frozen=True, eq=False)
class Twin:
    """Ã for data that are disturbed by a few roundings, and the relative error of B̃ and of a start."""

    A: Floats
    error: float
    units: Floats


@dataclass(frozen=True, eq=False)
class Reduction:
    A: Data
    B: Data
    entry: Floats  # takes a right side to its effect on D^α x̃: E⁻¹, where there is one
    rational: bool  # whether A and B are exact. Otherwise they are right to the last digit, or have a twin
    form: Form | None = None  # None where E is plainly invertible
    twin: Twin | None = None
    quotient_of: tuple[Data, Data] | None = None  # E and [A, B]

    @property
    def index(self) -> int:
        return self.form.index if self.form else 0

    def lifted(self, field: Field) -> tuple[Array, Array]:
        """Ã and B̃ in balls. Raises Ambiguous where they are known only to rounding."""
        if self.rational:
            return field.lift(self.A), field.lift(self.B)
        if self.quotient_of is None:
            raise Ambiguous
        both = field.solve(*map(field.lift, self.quotient_of))
        both[np.hstack([self.A.value, self.B.value]) == 0] = field.number(0)
        return both[:, : len(both)], both[:, len(both) :]

    def lifted_direct(self, field: Field) -> Array:
        """The transpose of `direct`, for a rational reduction."""
        assert self.form is not None and self.rational
        return np.asarray(field.lift(self.form.ahead)[0])

    def direct(self) -> tuple[Floats, Floats] | None:
        """The input's instant effect on the states, and its error. None where it has none."""
        if self.form is None or not self.form.ahead.value[:1].any():
            return None
        effect, rounding = self.form.ahead.value[0], self.form.rounding
        twins = [twin.ahead.value[0] for twin in rounding.twins] if rounding else [effect]
        error = scatter(effect[..., None], [twin[..., None] for twin in twins])[..., 0]
        return effect.T, np.where(effect != 0, error, 0.0).T


def reduce(E: Data, A: Data, B: Data) -> Reduction:
    both = joined(np.hstack, [A, B])
    with np.errstate(all="ignore"):
        found = quotient(E, both)
    return _of_form(split(E, A, B)) if found is None else _of_quotient(found, E, both)


def _of_quotient(found: Quotient, E: Data, both: Data) -> Reduction:
    n = len(E.value)
    if not np.abs(found.value).max() <= 10.0**limits.MAX_EXPONENT:
        raise InputError(
            "E: found E⁻¹A or E⁻¹B beyond the range of doubles, expected units that bring them nearer to 1"
        )
    solved, rational = Data(found.value), n <= limits.MAX_EXACT_STATES
    if rational:
        exact = FRACTIONS.solve(FRACTIONS.lift(E), FRACTIONS.lift(both))
        if not (is_written(E) and is_written(both)):
            exact[found.cancelled] = FRACTIONS.number(0)
        solved = to_data(exact)
    A, B = solved.rearranged(lambda a: a[:, :n].copy()), solved.rearranged(lambda a: a[:, n:].copy())
    return Reduction(A, B, found.inverse, rational, quotient_of=(E, both))


def _of_form(form: Form) -> Reduction:
    n, rounding = len(form.P2.value), form.rounding
    shift = float(np.max(-form.A1.value.diagonal(), initial=0))
    shift = float(f"{1.1 * shift:.2g}")  # short in fractions, and no less than the fastest decay
    entry = form.slow_columns.value @ form.P1.value[: form.n1]

    def in_doubles(each: Form) -> tuple[Floats, Floats]:
        blocks = (each.slow_columns.value, each.A1.value, each.B1.value)
        return _spread(np.matmul, *blocks, each.slow_pivots, shift)

    if rounding is None or n <= limits.MAX_EXACT_STATES:  # in fractions, x̃ stays exactly within the span of S
        S, A1, B1 = map(FRACTIONS.lift, (form.slow_columns, form.A1, form.B1))
        exact_shift = FRACTIONS.lift(Data(np.array(shift))).item()
        A, B = map(to_data, _spread(FRACTIONS.dot, S, A1, B1, form.slow_pivots, exact_shift))
    else:
        A, B = map(Data, in_doubles(form))
    if rounding is None:
        return Reduction(A, B, entry, True, form)
    other, units = rounding.twins[0], rounding.units
    twin_A, twin_B = in_doubles(other)
    error = max(_discrepancy(B.value, twin_B, units), _discrepancy(form.projector, other.projector, units))
    return Reduction(A, B, entry, False, form, Twin(twin_A, error, units))


def _spread(dot: Any, S: Array, A1: Array, B1: Array, pivots: tuple[int, ...], c: Any) -> tuple[Array, Array]:
    """Ã and B̃. The rows of the slow states are those of A1, without the rounding of c."""
    rows, (n, n1) = list(pivots), S.shape
    A = np.full((n, n), 0 * c)
    np.fill_diagonal(A, -c)
    A[:, rows] = dot(S, A1 + np.eye(n1, dtype=int).astype(A1.dtype) * c)
    A[np.ix_(rows, rows)] = A1
    return A, dot(S, B1)


def _discrepancy(one: Floats, other: Floats, units: Floats) -> float:
    """The largest difference in a column, beside that column's size. Columns of zeros are taken as exact."""
    sizes, gaps = (np.abs(matrix / units[:, None]).max(axis=0) for matrix in (one, one - other))
    return float(np.max(gaps[sizes > 0] / sizes[sizes > 0], initial=0))
