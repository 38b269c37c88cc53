"""The Weierstrass form in fractions, by Wong sequences. A subspace is held as the rows of a basis."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from posqp.arithmetic.precise import Ambiguous, Field, to_fraction
from posqp.arithmetic.ratios import Ratio, field_of
from posqp.arithmetic.residues import Residues
from posqp.core import limits
from posqp.core.data import Array, Data, nearest_float
from posqp.core.errors import Error, InputError
from posqp.core.settings import UNLIMITED
from posqp.systems.pencil.form import Blocks, Form, effects_ahead, singular_pencil

FRACTIONS = Field(None, UNLIMITED)  # the caller limits the size, so that no clock decides


def exact_form(E_data: Data, A_data: Data, B_data: Data, like: Form | None = None) -> Form:
    """The identity matrices in P2 stand where `like` has them, or else in the earliest states possible.

    Traced numbers give the form in their parameters.
    """
    field = field_of(E_data, A_data, B_data) or FRACTIONS
    E, A, B = map(field.lift, (E_data, A_data, B_data))
    n = len(E)
    fast, _, nullities = _wong_limit(field, E, A)
    _, slow, _ = _wong_limit(field, E.T, A.T)
    fast, fast_pivots = _reduced(field, fast, like.fast_pivots if like else ())
    slow, slow_pivots = _reduced(
        field, slow, like.slow_pivots if like else sorted({*range(n)} - {*fast_pivots})
    )
    blocks, coupling = assemble(field, partial(_inverse, field), (E, A, B), slow, fast, len(nullities))
    if coupling.astype(bool).any():
        raise Error("the exact form of the pencil failed its own check, which is a bug in posqp")
    P1, P2, inverse, A1, B1, N, B2, ahead = map(to_data, blocks)
    return Form(P1, P2, inverse, A1, B1, N, B2, ahead, nullities, slow_pivots, fast_pivots)


def assemble(
    field: Field,
    invert: Callable[[Array], Array],
    system: Sequence[Array],
    slow: Array,
    fast: Array,
    index: int,
) -> tuple[Blocks, Array]:
    """The form from the two subspaces, and the entries that couple its parts, which must be zero."""
    (E, A, B), n1, P2 = system, len(slow), np.vstack([slow, fast]).T
    EP2, AP2 = field.dot(E, P2), field.dot(A, P2)
    P1 = invert(np.hstack([EP2[:, :n1], AP2[:, n1:]]))
    moved, inputs = field.dot(P1, np.hstack([AP2[:, :n1], EP2[:, n1:]])), field.dot(P1, B)
    N, B2 = moved[n1:, n1:], inputs[n1:]
    ahead = effects_ahead(field.dot, fast.T, N, -B2, index)
    coupling = np.concatenate([moved[n1:, :n1].ravel(), moved[:n1, n1:].ravel()])
    return Blocks(P1, P2, invert(P2), moved[:n1, :n1], inputs[:n1], N, B2, ahead), coupling


def exact_ahead(fast_columns: Data, N: Data, B2: Data, index: int) -> Data:
    lift = FRACTIONS.lift
    return to_data(effects_ahead(FRACTIONS.dot, lift(fast_columns), lift(N), -lift(B2), index))


def exact_inverse(matrix: Data) -> Data | None:
    try:
        return to_data(_inverse(FRACTIONS, FRACTIONS.lift(matrix)))
    except Ambiguous:
        return None


def exact_product(matrix: Data, vector: Data) -> Data:
    return to_data(FRACTIONS.apply(FRACTIONS.lift(matrix), FRACTIONS.lift(vector)))


def index_as_written(E: Data, A: Data) -> int:
    """From ranks modulo a prime, which are all but surely the true ones. It only serves a message."""
    residues = Residues(None, UNLIMITED)
    return len(_wong_limit(residues, residues.lift(E), residues.lift(A))[2])


def _wong_limit(field: Field, E: Array, A: Array) -> tuple[Array, Array, tuple[int, ...]]:
    """The limit of W ← E⁻¹(A W) from W = 0, the rows that annihilate A W, and how much W grew each time."""
    fast, annihilator, constraints, growth = E[:0], field.array(np.eye(len(E))), E, []
    while len(larger := _kernel(field, constraints)) > len(fast):
        growth.append(len(larger) - len(fast))
        fast, annihilator = larger, _kernel(field, field.dot(larger, A.T))
        if len(fast) + len(annihilator) > len(E):
            raise singular_pencil()
        constraints = field.dot(annihilator, E)
    return fast, annihilator, tuple(growth)


def _kernel(field: Field, matrix: Array) -> Array:
    return field.null_space(_divided(matrix, _leading(matrix)))


def _reduced(field: Field, basis: Array, preferred: Sequence[int]) -> tuple[Array, tuple[int, ...]]:
    """The basis with an identity in the earliest of the preferred states. Axes come out as axes."""
    preference = list(dict.fromkeys([*preferred, *range(basis.shape[1])]))
    rows, found = field.echelon(basis[:, preference])
    pivots = [preference[j] for j in found]
    return rows[np.argsort(pivots)][:, np.argsort(preference)], tuple(sorted(pivots))


def _inverse(field: Field, matrix: Array) -> Array:
    leading = _leading(matrix)
    return _divided(field.solve(_divided(matrix, leading), field.array(np.eye(len(matrix)))).T, leading).T


def _leading(matrix: Array) -> Array:
    """Each row's first nonzero entry. Dividing by it keeps a sparse elimination's numbers short."""
    return np.array([next(filter(None, row), 1) for row in matrix], dtype=object)


def _divided(matrix: Array, by_row: Array) -> Array:
    result, (rows, columns) = matrix.copy(), np.nonzero(matrix)
    result[rows, columns] /= by_row[rows]
    return result


def to_data(array: Array) -> Data:
    entries, largest = np.full(array.shape, 0.0, dtype=object), 10.0**limits.MAX_EXPONENT
    for at in zip(*np.nonzero(array), strict=True):
        entries[at] = array[at].traced() if isinstance(array[at], Ratio) else to_fraction(array[at])
        if not 1 / largest <= abs(nearest_float(entries[at])) <= largest:
            raise InputError(
                "E, A: found a pencil whose slow and fast parts pass the range of doubles, "
                "expected units that bring the numbers nearer to 1"
            )
    return Data.from_fractions(entries)
