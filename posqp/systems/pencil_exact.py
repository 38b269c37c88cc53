"""The Weierstrass form in fractions, by Wong sequences. A subspace is held as the rows of a basis."""

import math

import numpy as np

from posqp import limits
from posqp.arithmetic.precise import Field, to_float, to_fraction
from posqp.data import Array, Data
from posqp.errors import Error, InputError
from posqp.settings import Deadline
from posqp.systems.pencil_form import Form, singular_pencil

_FRACTIONS = Field(None, Deadline(math.inf, 0.0))  # the caller limits the size, so that no clock decides
_dot = _FRACTIONS.dot


def exact_form(E_data: Data, A_data: Data, B_data: Data) -> Form:
    E, A, B = map(_FRACTIONS.lift, (E_data, A_data, B_data))
    n = len(E)
    fast, _, nullities = _wong_limit(E, A)
    _, slow, _ = _wong_limit(E.T, A.T)
    fast, fast_pivots = _reduced(fast, list(range(n)))
    slow, slow_pivots = _reduced(slow, sorted(range(n), key=set(fast_pivots).__contains__))
    n1, P2 = len(slow), np.vstack([slow, fast]).T
    EP2, AP2 = _dot(E, P2), _dot(A, P2)
    P1 = _inverse(np.hstack([EP2[:, :n1], AP2[:, n1:]]))
    moved, inputs = _dot(P1, np.hstack([AP2[:, :n1], EP2[:, n1:]])), _dot(P1, B)
    N, ahead, pushed = moved[n1:, n1:], _FRACTIONS.zeros((len(nullities), *B.T.shape)), -inputs[n1:]
    if moved[n1:, :n1].astype(bool).any() or moved[:n1, n1:].astype(bool).any():
        raise Error("the exact form of the pencil failed its own check, which is a bug in posqp")
    for block in ahead:
        block[:], pushed = _dot(pushed.T, fast), _dot(N, pushed)
    return Form(
        P1=_to_data(P1),
        P2=_to_data(P2),
        inverse=_to_data(_inverse(P2)),
        A1=_to_data(moved[:n1, :n1]),
        B1=_to_data(inputs[:n1]),
        N=_to_data(N),
        B2=_to_data(inputs[n1:]),
        ahead=_to_data(ahead),
        nullities=nullities,
        slow_pivots=slow_pivots,
        fast_pivots=fast_pivots,
    )


def exact_product(matrix: Data, vector: Data) -> Data:
    return _to_data(_FRACTIONS.apply(_FRACTIONS.lift(matrix), _FRACTIONS.lift(vector)))


def _wong_limit(E: Array, A: Array) -> tuple[Array, Array, tuple[int, ...]]:
    """The limit of W ← E⁻¹(A W) from W = 0, the rows that annihilate A W, and how much W grew each time."""
    fast, annihilator, constraints, growth = E[:0], _identity(len(E)), E, []
    while len(larger := _kernel(constraints)) > len(fast):
        growth.append(len(larger) - len(fast))
        fast, annihilator = larger, _kernel(_dot(larger, A.T))
        if len(fast) + len(annihilator) > len(E):
            raise singular_pencil()
        constraints = _dot(annihilator, E)
    return fast, annihilator, tuple(growth)


def _kernel(matrix: Array) -> Array:
    rows, pivots = _FRACTIONS.echelon(_divided(matrix, _leading(matrix)))
    free = np.setdiff1d(np.arange(matrix.shape[1]), pivots)
    basis = _identity(matrix.shape[1])[free]
    basis[:, pivots] = -rows[:, free].T
    return basis


def _reduced(basis: Array, preference: list[int]) -> tuple[Array, tuple[int, ...]]:
    """The basis with an identity in the earliest of the preferred states. Axes come out as axes."""
    rows, found = _FRACTIONS.echelon(basis[:, preference])
    pivots = [preference[j] for j in found]
    return rows[np.argsort(pivots)][:, np.argsort(preference)], tuple(sorted(pivots))


def _inverse(matrix: Array) -> Array:
    leading = _leading(matrix)
    return _divided(_FRACTIONS.solve(_divided(matrix, leading), _identity(len(matrix))).T, leading).T


def _leading(matrix: Array) -> Array:
    """Each row's first nonzero entry. Dividing by it keeps a sparse elimination's numbers short."""
    return np.array([next(filter(None, row), 1) for row in matrix], dtype=object)


def _divided(matrix: Array, by_row: Array) -> Array:
    result, (rows, columns) = matrix.copy(), np.nonzero(matrix)
    result[rows, columns] /= by_row[rows]
    return result


def _identity(n: int) -> Array:
    identity = _FRACTIONS.zeros((n, n))
    np.fill_diagonal(identity, _FRACTIONS.number(1))
    return identity


def _to_data(array: Array) -> Data:
    entries, largest = np.full(array.shape, 0.0, dtype=object), 10.0**limits.MAX_EXPONENT
    for at in zip(*np.nonzero(array), strict=True):
        if not 1 / largest <= abs(to_float(array[at])) <= largest:
            raise InputError(
                "E, A: found a pencil whose slow and fast parts pass the range of doubles, "
                "expected units that bring the numbers nearer to 1"
            )
        entries[at] = to_fraction(array[at])
    return Data.from_fractions(entries)
