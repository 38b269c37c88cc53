"""The Weierstrass form in balls, for a pencil that is too large for fractions.

The ranks are those that doubles found. The balls enclose the true form provided that the data have these
ranks exactly. That is taken to hold where every entry that the ranks make zero is a ball around zero.
"""

from dataclasses import replace
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.linalg

from posqp.arithmetic.precise import Ambiguous, Field, to_floats
from posqp.core.data import Array, Data, Floats
from posqp.core.settings import UNLIMITED
from posqp.systems.pencil.exact import assemble
from posqp.systems.pencil.form import Blocks, Form

_BITS = 320
_NARROW = 1e-40  # the widest ball beside its matrix's largest entry: far below any effect of rounded data


def nearest_form(rounded: Form, E: Data, A: Data, B: Data) -> Form | None:
    """The doubles nearest to the true form, or None if the data have its ranks only to within rounding."""
    field = Field(_BITS, UNLIMITED)  # the caller limits the size, so that no clock decides
    with field.active(), np.errstate(all="ignore"):
        try:
            blocks = _split(field, rounded, E, A, B)._asdict()
            nearest: dict[str, Any] = {name: _nearest(balls) for name, balls in blocks.items()}
        except Ambiguous:
            return None
    return replace(rounded, **nearest, enclosable=True)


@lru_cache(maxsize=1)  # a response asks for each matrix in turn
def enclose(field: Field, form: Form, E_data: Data, A_data: Data, B_data: Data) -> Blocks:
    """`nearest_form`'s form in balls. Its zeros stay zeros, which no ball could show."""
    if field.rational:
        raise Ambiguous
    blocks = _split(field, form, E_data, A_data, B_data)
    for name, balls in blocks._asdict().items():
        zero = getattr(form, name).value == 0
        _require_zero(balls[zero])
        balls[zero] = field.number(0)
    return blocks


def _split(field: Field, form: Form, E_data: Data, A_data: Data, B_data: Data) -> Blocks:
    """The form with these ranks and pivots. Raises Ambiguous if the balls deny them, or cannot tell."""
    E, A, B = map(field.lift, (E_data, A_data, B_data))
    fast, _ = _wong_limit(field, E, A, form.nullities)
    _, slow = _wong_limit(field, E.T, A.T, form.nullities)
    slow, fast = _with_identity(field, slow, form.slow_pivots), _with_identity(field, fast, form.fast_pivots)
    identity = field.array(np.eye(len(E)))
    blocks, coupling = assemble(field, lambda M: field.solve(M, identity), (E, A, B), slow, fast, form.index)
    _require_zero(coupling)
    return blocks


def _wong_limit(field: Field, E: Array, A: Array, nullities: tuple[int, ...]) -> tuple[Array, Array]:
    """As in fractions, with each kernel's dimension given."""
    fast, annihilator, constraints = E[:0], field.array(np.eye(len(E))), E
    for dimension in accumulate(nullities):
        fast = _kernel(field, constraints, len(E) - dimension)
        annihilator = _kernel(field, field.dot(fast, A.T), dimension)
        constraints = field.dot(annihilator, E)
    return fast, annihilator


def _kernel(field: Field, matrix: Array, rank: int) -> Array:
    rough, n = _midpoints(matrix), matrix.shape[1]
    sizes = np.abs(rough).max(axis=1, keepdims=True, initial=0)
    rough = rough / np.where(sizes > 0, sizes, 1)
    basis = field.array(np.eye(n))
    if rank:
        pivots, free = np.split(scipy.linalg.qr(rough, mode="r", pivoting=True)[1], [rank])
        rows = matrix[scipy.linalg.qr(rough[:, pivots].T, mode="r", pivoting=True)[1][:rank]]
        basis = basis[free]
        basis[:, pivots] = -field.solve(rows[:, pivots], rows[:, free]).T
    _require_zero(field.dot(matrix, basis.T))
    return basis


def _with_identity(field: Field, basis: Array, pivots: tuple[int, ...]) -> Array:
    reduced = field.solve(basis[:, list(pivots)], basis)
    reduced[:, list(pivots)] = field.array(np.eye(len(pivots)))
    return reduced


def _require_zero(balls: Array) -> None:
    if not all(ball.is_finite() and ball.contains(0) for ball in balls.flat):
        raise Ambiguous


def _midpoints(balls: Array) -> Floats:
    """With zero for a ball around zero, as a form in doubles has for an entry within its error of zero."""
    value = to_floats(balls)
    if not np.isfinite(value).all():
        raise Ambiguous
    around_zero = np.array([ball.contains(0) for ball in balls.flat], dtype=bool).reshape(balls.shape)
    return np.where(around_zero, 0.0, value)


def _nearest(balls: Array) -> Data:
    value = _midpoints(balls)
    widest = max((float(ball.rad()) for ball in balls.flat), default=0.0)
    if not widest <= _NARROW * (np.abs(value).max(initial=0) or 1.0):
        raise Ambiguous
    return Data(value)
