"""What a user added to a problem: rows and a cost in the inputs and states, with exact numbers."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from posqp.core.data import Floats, fraction_text, nearest_float, read, spelled
from posqp.core.errors import InputError
from posqp.problem import Problem
from posqp.systems.base import dynamics_of

# A linear function, as the factor on each term. A term is (U, step, input), (X, step, state) or ONE.
Term: TypeAlias = tuple[str, int, int]
Form: TypeAlias = dict[Term, Fraction]
U, X = "u", "x"
ONE: Term = ("1", 0, 0)
_RELATIONS = {"<=": False, "==": True}


@dataclass(frozen=True)
class AddedRow:
    """form ≤ 0, or form = 0."""

    name: str
    form: Form
    is_equality: bool


@dataclass(frozen=True)
class Cost:
    """energy·Σ uᵀQu + linear + Σ weight·factors[i]·factors[j], over the `products` (i, j, weight)."""

    energy: Fraction
    linear: Form
    factors: tuple[Form, ...]
    products: tuple[tuple[int, int, Fraction], ...]

    @property
    def forms(self) -> list[Form]:
        return [*self.factors, self.linear]

    def size_of_terms(self, u: Floats, x: Floats | None, energy: float) -> float:
        """The cost with each of its terms made positive. States that are not known count as 0."""
        values = {U: u, X: x, ONE[0]: np.ones((1, 1))}

        def size(form: Form) -> float:
            sizes = (
                abs(factor * known[k, j])
                for (kind, k, j), factor in form.items()
                if (known := values[kind]) is not None
            )
            return float(sum(sizes))

        sizes = list(map(size, self.factors))
        products = sum(abs(weight) * sizes[i] * sizes[j] for i, j, weight in self.products)
        return float(np.nan_to_num(abs(self.energy) * energy + size(self.linear) + products, posinf=0.0))


@dataclass(frozen=True)
class Additions:
    """Without a cost, the energy is minimised."""

    rows: tuple[AddedRow, ...]
    cost: Cost | None

    @property
    def forms(self) -> list[Form]:
        return [row.form for row in self.rows] + (self.cost.forms if self.cost else [])

    def to_dict(self) -> dict[str, Any]:
        saved: dict[str, Any] = {
            "rows": [
                {"name": row.name, **_plain_form(row.form), "relation": "==" if row.is_equality else "<="}
                for row in self.rows
            ]
        }
        if self.cost is not None:
            saved["cost"] = {
                "energy": _plain(self.cost.energy),
                "linear": _plain_form(self.cost.linear),
                "factors": list(map(_plain_form, self.cost.factors)),
                "products": [[i, j, _plain(weight)] for i, j, weight in self.cost.products],
            }
        return saved

    @classmethod
    def read(cls, problem: Problem, saved: object) -> Additions:
        """From `to_dict`, without trust."""
        reader, saved = _Reader(problem), _table(saved, {"rows", "cost"})
        rows = tuple(map(reader.row, _list(saved.get("rows", []))))
        return cls(rows, None if saved.get("cost") is None else reader.cost(saved["cost"]))


def shapes(problem: Problem) -> dict[str, tuple[int, int]]:
    """Of the inputs and of the states."""
    steps, system = problem.steps or problem.intervals, problem.system
    if steps is None:
        key = "steps" if "steps" in dynamics_of(system).problem_keys else "intervals"
        raise InputError(f"{key}: found none, expected a number, since a cvxpy model has a fixed size")
    return {U: (steps + dynamics_of(system).lead, system.m), X: (steps + 1, system.n)}


def _plain(number: Fraction) -> float | str:
    if number.denominator == 1 and abs(number.numerator) < 10**15:
        return number.numerator
    double = nearest_float(number)
    return double if abs(double) < 1e300 and spelled(double) == number else fraction_text(number)


def _plain_form(form: Form) -> dict[str, Any]:
    saved: dict[str, Any] = {}
    for (kind, step, entry), factor in form.items():
        if kind in (U, X):
            saved.setdefault(kind, []).append([step, entry, _plain(factor)])
    return {**saved, "constant": _plain(form.get(ONE, Fraction(0)))}


class _Reader:
    def __init__(self, problem: Problem) -> None:
        self.shapes = shapes(problem)
        self._numbers: dict[object, Fraction] = {}

    def row(self, saved: object) -> AddedRow:
        row = dict(_table(saved, {"name", "relation", "constant", U, X}))
        name, relation = row.pop("name", None), row.pop("relation", None)
        if not isinstance(name, str):
            raise _refusal(name, "the name of a row")
        if str(relation) not in _RELATIONS:
            raise _refusal(relation, 'the relation "<=" or "=="')
        return AddedRow(name, self.form(row), _RELATIONS[str(relation)])

    def cost(self, saved: object) -> Cost:
        cost = _table(saved, {"energy", "linear", "factors", "products"})
        factors = tuple(map(self.form, _list(cost.get("factors"))))
        products = tuple(self.entry(each, (len(factors),) * 2) for each in _list(cost.get("products")))
        return Cost(self.number(cost.get("energy")), self.form(cost.get("linear")), factors, products)

    def form(self, saved: object) -> Form:
        parts = _table(saved, {"constant", U, X})
        form = {ONE: self.number(parts.get("constant"))}
        for kind, shape in self.shapes.items():
            for each in _list(parts.get(kind, [])):
                step, entry, factor = self.entry(each, shape)
                if (kind, step, entry) in form:
                    raise _refusal(each, "each term once")
                form[kind, step, entry] = factor
        return {term: factor for term, factor in form.items() if factor}

    def entry(self, saved: object, shape: tuple[int, ...]) -> tuple[int, int, Fraction]:
        entry = _list(saved)
        if len(entry) != 3 or not all(
            type(i) is int and 0 <= i < n for i, n in zip(entry, shape, strict=False)
        ):
            raise _refusal(saved, f"an index below {shape[0]}, one below {shape[1]}, and a number")
        return entry[0], entry[1], self.number(entry[2])

    def number(self, saved: object) -> Fraction:
        if isinstance(saved, bool) or not isinstance(saved, int | float | str):
            raise _refusal(saved, "a number")
        if saved not in self._numbers:
            is_plain = isinstance(saved, float) and 1e-290 < abs(saved) < 1e290
            self._numbers[saved] = (
                spelled(float(saved)) if is_plain else read("additions", saved).fractions().item()
            )
        return self._numbers[saved]


def _table(saved: object, keys: set[str]) -> Mapping[str, Any]:
    if not isinstance(saved, Mapping) or not saved.keys() <= keys:
        raise _refusal(saved, f"a table with the keys {', '.join(sorted(keys))}")
    return saved


def _list(saved: object) -> list[Any]:
    if not isinstance(saved, list):
        raise _refusal(saved, "a list")
    return saved


def _refusal(found: object, expected: str) -> InputError:
    return InputError(f"additions: found {reprlib.repr(found)}, expected {expected}")
