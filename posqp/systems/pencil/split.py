"""The choice between a pencil's exact form and its rounded one."""

import math

import numpy as np

from posqp.arithmetic.ratios import field_of
from posqp.core import limits
from posqp.core.data import Array, Data, Floats
from posqp.core.errors import InputError
from posqp.systems.pencil.enclosed import nearest_form
from posqp.systems.pencil.exact import exact_form
from posqp.systems.pencil.form import Form
from posqp.systems.pencil.noise import without_rounding
from posqp.systems.pencil.rounded import require_accuracy, rounded_form

_MAX_STATES = 2_000  # the decomposition takes some twenty dense SVDs
_EXACT_WORK = 1e10  # a few seconds, in the measure of `_is_affordable`
_GROWTH = 1.75  # of an operation's cost with the numbers' length
_EXACT_SPARSE = 400  # states up to which fractions are used anyway, if P1 and P2 are sparse
_ENCLOSED_STATES = 150  # up to which a split in balls takes a few seconds
_SPARSE_ROW = 4  # nonzero entries, on average
_WRITTEN_DIGITS = 11  # a double that needs more was computed, not written down
_KEPT_DIGITS = 15  # where doubles cannot split a pencil, decimals up to this long are taken as meant


def split(E: Data, A: Data, B: Data) -> Form:
    """The exact form, unless it is too costly, or differs only because the data were rounded.

    Rounding a singular E makes it invertible, with enormous eigenvalues that nobody meant. Rounding any of
    the three can couple states and inputs that were meant to be apart.
    """
    if field_of(E, A, B):
        return exact_form(E, A, B)
    limits.require_at_most("E", len(E.value), _MAX_STATES, "states in the pencil")
    affordable, written_E = _is_affordable(E, A), is_written(E)
    written = written_E and is_written(A)
    exact = exact_form(E, A, B) if written and affordable else None
    if exact and (cleaned := _without_rounding(exact, E, A, B)):
        return cleaned
    try:
        rounded = rounded_form(E.value, A.value, B.value)
        if not (affordable or (len(E.value) <= _EXACT_SPARSE and _is_sparse(rounded))):
            return require_accuracy(_sharpened(rounded, E, A, B))
        require_accuracy(rounded)
    except InputError:
        kept = is_written(E, _KEPT_DIGITS) and is_written(A, _KEPT_DIGITS)
        if not (affordable and (kept or written_E)):
            raise
        exact = exact or exact_form(E, A, B)
        if exact.index and not kept:
            raise
        return _without_rounding(exact, E, A, B) or exact
    exact = exact or exact_form(E, A, B)
    if exact.nullities == rounded.nullities:
        # A pivot in fractions may be an entry that is all rounding, which one in doubles never is.
        cleaned = _without_rounding(exact, E, A, B)
        return cleaned or _without_rounding(exact_form(E, A, B, like=rounded), E, A, B) or rounded
    if written or (written_E and exact.nullities[:1] != rounded.nullities[:1]):
        return _without_rounding(exact, E, A, B) or exact
    return rounded


def computed_sizes(*matrices: Data) -> list[Floats]:
    """The sizes of each matrix's entries, or zeros if it was written down and so was not rounded."""
    return [np.zeros(M.shape) if is_written(M) else np.abs(M.value) for M in matrices]


def _without_rounding(form: Form, *matrices: Data) -> Form | None:
    sizes = computed_sizes(*matrices)
    return without_rounding(form, *sizes) if any(M.any() for M in sizes) else form


def _sharpened(rounded: Form, E: Data, A: Data, B: Data) -> Form:
    """The form to the last digit, and open to higher precision, if rounding left no mark on its structure."""
    nearest = nearest_form(rounded, E, A, B) if len(E.value) <= _ENCLOSED_STATES else None
    cleaned = nearest and _without_rounding(nearest, E, A, B)
    return nearest if nearest and cleaned and not cleaned.moved else rounded


def _is_affordable(E: Data, A: Data) -> bool:
    """Whether an exact form is cheap even if dense: n³ operations on numbers n times as long as the data."""
    n = len(E.value)
    if n**_GROWTH * n**3 > _EXACT_WORK:
        return False
    entries = np.hstack([E.fractions(), A.fractions()])
    bits = np.mean([_bits(row) for row in entries])
    return bool((n * bits) ** _GROWTH * n**3 <= _EXACT_WORK)


def _bits(row: Array) -> int:
    """The length of the row's numbers over their common denominator."""
    return max(1, int(max(abs(row)) * math.lcm(*(x.denominator for x in row))).bit_length())


def is_written(matrix: Data, digits: int = _WRITTEN_DIGITS) -> bool:
    """Whether every entry is a fraction, a whole number or a short decimal."""
    doubles = matrix.value if matrix.overrides is None else matrix.value[~matrix.overrides.astype(bool)]
    return all(
        float(f"{x:.{digits}g}") == x or (x.is_integer() and abs(x) < 1e15)
        for x in np.unique(doubles).tolist()
    )


def _is_sparse(form: Form) -> bool:
    factors = (form.P1.value, form.P2.value, form.inverse.value)
    return all(np.count_nonzero(factor) <= _SPARSE_ROW * len(factor) for factor in factors)
