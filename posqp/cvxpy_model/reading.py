"""A model's constraints and cost as linear forms in u and x, with each number as the user wrote it.

cvxpy's own reduction multiplies in doubles, so the expressions are read here, in fractions. Each entry of an
expression is the largest or the least of some forms. A product of two forms, and the energy, count as terms
of their own, which only a cost may have.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from posqp.core.data import Array, spelled
from posqp.core.settings import Deadline
from posqp.formulation.additions import ONE, AddedRow, Additions, Cost, Form, Term, U, X

_MOST_PIECES = 1024  # of a sum of maxima, which has a piece for each choice among them
_ENTRY_SECONDS = 3e-6
_ENERGY: Term = ("energy", 0, 0)
_PRODUCT = "product"
_NOTHING, _ONE, _MINUS_ONE = Fraction(0), Fraction(1), Fraction(-1)
# Atoms that only move entries about.
_LAYOUTS = frozenset(
    [
        "index",
        "special_index",
        "reshape",
        "transpose",
        "Promote",
        "broadcast_to",
        "Hstack",
        "Vstack",
        "Concatenate",
        "diag_vec",
        "diag_mat",
        "upper_tri",
        "Wrap",
    ]
)


class Unreadable(Exception):
    """The model has a part that is neither linear nor a quadratic cost. The text says which."""


@dataclass(frozen=True, slots=True)
class Entry:
    """The largest of its pieces, or with `concave` the least."""

    pieces: tuple[Form, ...]
    concave: bool = False

    @property
    def form(self) -> Form:
        if len(self.pieces) > 1:
            raise Unreadable("has a largest or least value where a linear one is needed")
        return self.pieces[0]

    @property
    def number(self) -> Fraction:
        if self.form.keys() - {ONE}:
            raise Unreadable("multiplies or divides by a variable")
        return self.form.get(ONE, _NOTHING)


_ZERO = Entry(({},))


class Reader:
    """`nonnegative` says that u ≥ 0, so that |u| is u. `x` is None if it was never built."""

    def __init__(self, nonnegative: bool, u: Any, x: Any, energy: Any, deadline: Deadline) -> None:
        self.nonnegative = nonnegative
        self.deadline, self.named = deadline, {id(u): U, id(x): X, id(energy): _ENERGY[0]}
        self.factors: dict[frozenset[tuple[Term, Fraction]], int] = {}
        self._read: dict[int, tuple[Any, Array]] = {}  # with the expression, so that its id stays its own
        self._constant = cache(_constant)

    def additions(self, constraints: Mapping[str, Any], objective: Any) -> Additions:
        """`constraints` are the added ones, by name. Raises Unreadable."""
        rows = []
        for name, constraint in constraints.items():
            try:
                rows += self.rows(name, constraint)
            except Unreadable as error:
                raise Unreadable(f"{name} {error}") from None
        try:
            return Additions(tuple(rows), self.cost(objective))
        except Unreadable as error:
            raise Unreadable(f"the cost {error}") from None

    def rows(self, name: str, constraint: Any) -> list[AddedRow]:
        kinds = cp.constraints
        is_equality = isinstance(constraint, kinds.Equality | kinds.Zero)
        if not (is_equality or isinstance(constraint, kinds.Inequality | kinds.NonPos | kinds.NonNeg)):
            raise Unreadable("is not linear")
        sign, rows = _MINUS_ONE if isinstance(constraint, kinds.NonNeg) else _ONE, []
        for entry in self.entries(constraint.expr).flat:
            entry = self.weighted([(sign, entry)])
            for form in (entry.form,) if is_equality or entry.concave else entry.pieces:
                constant = form.get(ONE, 0)
                if not is_equality and constant == -math.inf:
                    continue
                if any(kind in (_PRODUCT, _ENERGY[0]) for kind, _, _ in form):
                    raise Unreadable("is not linear")
                if form.keys() - {ONE} or constant > 0 or (is_equality and constant):
                    rows.append(AddedRow(name, _finite(form), is_equality))
        return rows

    def cost(self, objective: Any) -> Cost | None:
        sign = _MINUS_ONE if isinstance(objective, cp.Maximize) else _ONE
        pieces = self.weighted([(sign, self.entries(objective.expr).item())]).pieces
        if len(pieces) > 1:
            raise Unreadable("is not quadratic")
        if (form := _finite(pieces[0])) == {_ENERGY: 1}:
            return None
        return Cost(
            energy=form.get(_ENERGY, Fraction(0)),
            linear={term: factor for term, factor in form.items() if term[0] in (U, X, ONE[0])},
            factors=tuple(map(dict, self.factors)),
            products=tuple((i, j, weight) for (kind, i, j), weight in form.items() if kind == _PRODUCT),
        )

    def entries(self, expression: Any) -> Array:
        """An Entry for each entry of the expression."""
        if id(expression) not in self._read:
            self.deadline.spend(expression.size * _ENTRY_SECONDS)
            entries = np.asarray(self._entries(expression), object).reshape(expression.shape)
            self._read[id(expression)] = expression, entries
        return self._read[id(expression)][1]

    def _entries(self, node: Any) -> Any:
        if (kind := self.named.get(id(node))) == _ENERGY[0]:
            return Entry(({_ENERGY: _ONE},))
        if kind is not None:
            return [Entry(({(kind, k, j): _ONE},)) for k, j in np.ndindex(node.shape)]
        if isinstance(node, cp.Variable):
            raise Unreadable(f"has the variable {node.name()}")
        if node.is_complex():
            raise Unreadable("has complex numbers")
        if node.args:
            try:
                return self._atom(node)
            except Unreadable:
                if node.variables():
                    raise
        value = node.value.toarray() if sparse.issparse(node.value) else node.value
        return list(map(self._constant, np.ravel(value).tolist()))

    def _atom(self, node: Any) -> Any:
        kinds = {kind.__name__ for kind in type(node).__mro__}
        if kinds & {"Power", "power"} and node.p.value == 2:
            base = node.args[0]
            if isinstance(base, cp.atoms.Pnorm) and base.p == 2:
                return _along(base, self.entries(base.args[0]), self.sum_of_squares)
            return _each(lambda entry: self.product(entry, entry), self.entries(base))
        args = list(map(self.entries, node.args))
        if kinds & _LAYOUTS:
            return _laid_out(node, args)
        elementwise: dict[str, Callable[..., Entry]] = {
            "AddExpression": lambda *terms: self.total(terms),
            "NegExpression": self.negated,
            "multiply": self.product,
            "DivExpression": self.quotient,
            "abs": self.size,
            "maximum": lambda *entries: _extreme(entries, False),
            "minimum": lambda *entries: _extreme(entries, True),
        }
        reducing: dict[str, Callable[[Array], Entry]] = {
            "Sum": self.total,
            "max": lambda entries: _extreme(entries, False),
            "min": lambda entries: _extreme(entries, True),
            "norm_inf": lambda entries: _extreme(map(self.size, entries), False),
            "norm1": lambda entries: self.total(map(self.size, entries)),
            "quad_over_lin": lambda entries: self.quotient(self.sum_of_squares(entries), args[1].item()),
        }
        for kind in kinds & elementwise.keys():
            return _each(elementwise[kind], *args)
        for kind in kinds & reducing.keys():
            return _along(node, args[0], reducing[kind])
        if "MulExpression" in kinds and all(arg.ndim in (1, 2) for arg in args):
            return self.matrix_product(*args)
        if "QuadForm" in kinds:
            vector = args[0].ravel().tolist()
            weights = args[1].reshape(len(vector), len(vector))
            return self.weighted(
                (weight.number, self.product(vector[i], vector[j]))
                for (i, j), weight in np.ndenumerate(weights)
                if weight is not _ZERO
            )
        if "cumsum" in kinds and node.axis is not None:
            return np.frompyfunc(lambda *terms: self.total(terms), 2, 1).accumulate(args[0], node.axis)
        if kinds & {"Trace", "trace"} and args[0].ndim == 2:
            return self.total(args[0].diagonal())
        raise Unreadable(f"uses {type(node).__name__.removesuffix('Approx').lower()}")

    def weighted(self, terms: Iterable[tuple[Fraction, Entry]]) -> Entry:
        """Σ factor·entry."""
        common: Form = {}
        bent = []
        for factor, entry in terms:
            if factor and len(entry.pieces) == 1:
                _add(common, factor, entry.pieces[0])
            elif factor:
                bent.append((factor, entry))
        bends = {entry.concave != (factor < 0) for factor, entry in bent}
        if len(bends) > 1:
            raise Unreadable("adds a largest value to a least one")
        if len(bent) > 1 and math.prod(len(entry.pieces) for _, entry in bent) > _MOST_PIECES:
            raise Unreadable(f"has a sum of absolute or largest values that makes over {_MOST_PIECES:,} rows")
        pieces = []
        for choice in product(*(entry.pieces for _, entry in bent)):
            self.deadline.spend()
            piece = dict(common)
            for (factor, _), form in zip(bent, choice, strict=True):
                _add(piece, factor, form)
            pieces.append(piece)
        return Entry(tuple(pieces), any(bends))

    def total(self, entries: Iterable[Entry]) -> Entry:
        return self.weighted((_ONE, entry) for entry in entries)

    def negated(self, entry: Entry) -> Entry:
        return self.weighted([(_MINUS_ONE, entry)])

    def size(self, entry: Entry) -> Entry:
        if self.nonnegative and all(
            kind in (U, ONE[0]) and factor > 0 for (kind, _, _), factor in entry.form.items()
        ):
            return entry
        return _extreme([Entry((entry.form,)), self.negated(entry)], False)

    def quotient(self, top: Entry, bottom: Entry) -> Entry:
        if not bottom.number:
            raise Unreadable("divides by 0")
        return self.weighted([(1 / bottom.number, top)])

    def product(self, left: Entry, right: Entry) -> Entry:
        for factor, other in ((left, right), (right, left)):
            if _is_number(factor):
                return self.weighted([(factor.number, other)])
        places = []
        for entry in (left, right):
            if len(entry.pieces) > 1 or any(kind in (_PRODUCT, _ENERGY[0]) for kind, _, _ in entry.form):
                raise Unreadable("is neither linear nor quadratic")
            places.append(self.factors.setdefault(frozenset(_finite(entry.form).items()), len(self.factors)))
        return Entry(({(_PRODUCT, places[0], places[1]): _ONE},))

    def _weighed(self, left: Entry, right: Entry) -> tuple[Fraction, Entry]:
        """Their product, as a term for `weighted`."""
        if _is_number(left):
            return left.pieces[0].get(ONE, _NOTHING), right
        return _ONE, self.product(left, right)

    def sum_of_squares(self, entries: Array) -> Entry:
        return self.total(self.product(entry, entry) for entry in entries)

    def matrix_product(self, left: Array, right: Array) -> list[Entry]:
        rows, columns = np.atleast_2d(left), np.atleast_2d(right.T)
        present = [
            [{k for k, entry in enumerate(line) if entry is not _ZERO} for line in side]
            for side in (rows, columns)
        ]
        return [
            self.weighted(self._weighed(row[k], column[k]) for k in sorted(in_row & in_column))
            for row, in_row in zip(rows, present[0], strict=True)
            for column, in_column in zip(columns, present[1], strict=True)
        ]


def _constant(value: float) -> Entry:
    """An infinity stays a float. It drops a row that it makes idle, and `_finite` refuses it elsewhere."""
    number: Any = spelled(value) if math.isfinite(value) else value
    return Entry(({ONE: number},)) if value else _ZERO


def _finite(form: Form) -> Form:
    if not all(isinstance(factor, Fraction) for factor in form.values()):
        raise Unreadable("has a number that is not finite")
    return form


def _is_number(entry: Entry) -> bool:
    return len(entry.pieces) == 1 and entry.pieces[0].keys() <= {ONE}


def _add(total: Form, factor: Fraction, form: Form) -> None:
    for term, value in form.items():
        if factor is not _ONE:
            value = factor if value is _ONE else value * factor
        if term in total:
            value = value + total.pop(term)
        if value:
            total[term] = value


def _extreme(given: Iterable[Entry], concave: bool) -> Entry:
    entries = list(given)
    if all(map(_is_number, entries)):
        return (min if concave else max)(entries, key=lambda entry: entry.number)
    if any(entry.concave != concave and len(entry.pieces) > 1 for entry in entries):
        raise Unreadable("mixes largest and least values")
    return Entry(tuple(piece for entry in entries for piece in entry.pieces), concave)


def _each(function: Callable[..., Entry], *args: Array) -> list[Entry]:
    return list(map(function, *(arg.flat for arg in np.broadcast_arrays(*args))))


def _along(node: Any, entries: Array, function: Callable[[Array], Entry]) -> list[Entry]:
    """The function of each line along the node's axes."""
    axis = getattr(node, "axis", None)
    if axis is not None:
        axes = np.atleast_1d(axis).tolist()
        entries = np.moveaxis(entries, axes, range(-len(axes), 0))
    return list(map(function, entries.reshape(node.size, -1)))


def _laid_out(node: Any, args: list[Array]) -> Array:
    """The atom itself says where each entry goes, when it is applied to their numbers. 0 is a new zero."""
    ends = np.cumsum([1, *(arg.size for arg in args)])
    numbers = [
        np.arange(end, end + arg.size, dtype=float).reshape(arg.shape)
        for end, arg in zip(ends, args, strict=False)
    ]
    places = node.numeric(numbers)
    places = places.toarray() if sparse.issparse(places) else np.asarray(places)
    entries = np.concatenate([np.array([_ZERO]), *(arg.ravel() for arg in args)])
    return np.asarray(entries[places.astype(int)])
