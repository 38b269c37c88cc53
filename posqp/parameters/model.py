"""A family's rows as rational functions of its parameters.

No recursion is written again here. The problem is built from Traced numbers, and its own formulation is
then asked for the rows in the arithmetic of rational functions.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from posqp.arithmetic.ratios import Ratio, Ratios
from posqp.core.data import Array, Data
from posqp.core.errors import Error, InputError
from posqp.core.settings import Deadline
from posqp.files.expressions import Expression
from posqp.files.family import Family, built, keys_with
from posqp.formulation.formulate import formulate
from posqp.formulation.stepped import stepped_dynamics
from posqp.formulation.transfer import Transfer
from posqp.papers.closed_form import precise_gramian
from posqp.parameters.proof import Program
from posqp.problem import Problem


@dataclass(frozen=True, eq=False)
class Formula:
    """The closed form, wherever the determinant of W is not 0."""

    inverse: Array  # of W
    gain: Array  # H⁻¹RᵀW⁻¹
    u: Array
    energy: Ratio


@dataclass(frozen=True, eq=False)
class Model:
    """`divisions` are polynomials at whose roots one of the family's expressions divides by zero."""

    problem: Problem
    field: Ratios
    divisions: tuple[Any, ...] = ()

    @classmethod
    def constant(cls, problem: Problem, deadline: Deadline, name: str = "") -> Model:
        return cls(problem, Ratios.around({name: Fraction(0)}, deadline))

    @cached_property
    def transfer(self) -> Transfer:
        return formulate(self.problem, self.field.deadline).taken_exactly()

    @cached_property
    def rows(self) -> tuple[Array, Array]:
        """One column for each row, and the right side."""
        if self.transfer.precise is None:
            raise _rounded_pencil()
        return self.transfer.precise(self.field)

    @cached_property
    def program(self) -> Program:
        """Its rows are those of `transfer.one_sided()`, and then the bounds."""
        field, transfer, (columns, rhs) = self.field, self.transfer, self.rows
        field.deadline.spend(len(columns) * (len(columns) + len(rhs)) * 1e-5)
        identity, (earlier, later) = field.array(np.eye(len(columns))), transfer.pairs
        rows, signs = transfer.one_sided()
        G = [
            np.vstack([columns.T, identity[later] - identity[earlier]])[rows] * signs[:, None].astype(object)
        ]
        h = [rhs[rows] * signs.astype(object)]
        if transfer.exact_margins is not None:
            h[0] = h[0] + field.lift(transfer.exact_margins)[(signs + 1) // 2, rows]
        bounds = []
        for side, levels in ((-1, transfer.floor or Data(transfer.lower)), (1, transfer.bound)):
            finite = np.flatnonzero(np.isfinite(levels.value))
            bounds += [(j, side) for j in finite.tolist()]
            G.append(identity[finite] * side)
            h.append(field.array(levels.fractions().ravel()[finite]) * side)
        strict = np.array([False] * len(rows) + [transfer.strict and side > 0 for _, side in bounds], bool)
        equalities = int(transfer.is_equality.sum())
        return Program(field, self.Q, np.vstack(G), np.concatenate(h), equalities, strict, tuple(bounds))

    @cached_property
    def Q(self) -> Array:
        weight = self.field.lift(self.transfer.weight)
        if weight.ndim == 2:
            return weight
        matrix = self.field.zeros((len(weight), len(weight)))
        np.fill_diagonal(matrix, weight)
        return matrix

    @property
    def R(self) -> Array:
        """The target's rows, with the inputs in time order."""
        return self.rows[0][:, : self.transfer.targets].T

    @property
    def d(self) -> Array:
        """The target less the response without input."""
        return self.rows[1][: self.transfer.targets]

    @cached_property
    def gramian(self) -> tuple[Array, Array]:
        """W and H⁻¹Rᵀ."""
        _ = self.rows
        return precise_gramian(self.transfer, self.field)

    @cached_property
    def determinant(self) -> Ratio:
        return self.field.leading_minors(self.gramian[0])[-1]

    @cached_property
    def formula(self) -> Formula:
        field, (W, weighted) = self.field, self.gramian
        inverse = field.solve(W, field.array(np.eye(len(W))))
        gain = field.dot(weighted, inverse)
        energy = field.inner(self.d, field.apply(inverse, self.d))
        return Formula(inverse, gain, field.apply(gain, self.d), energy)


def require_steps(problem: Problem, call: str) -> None:
    if problem.system.kind == "continuous":
        raise InputError(
            f"{call}: found a continuous system, whose response is not rational, expected a kind in discrete "
            "time; sweep compares any kind on a grid"
        )
    if problem.steps is None:
        raise InputError(f"steps: found none, expected the horizon, which {call} keeps fixed")


def require_rational(family: Family, names: Iterable[str]) -> None:
    open_keys = keys_with(family, names)
    if "steps" in open_keys:
        raise InputError("steps: found a parameter in it, expected a fixed horizon; sweep varies the steps")
    if "A" in open_keys and str(family.to_dict().get("normalize")).lower() == "true":
        raise InputError("normalize: found it beside a parameter in A, whose spectral radius is not rational")


def in_symbols(family: Family, field: Ratios) -> Model:
    """The field's parameters stay open. Its sample must lie where the family has no special structure."""
    values = {**family.parameters, **{name: field.variable(name) for name in field.names}}
    divisors: list[Any] = []

    def traced(expression: Expression) -> Fraction:
        value = field.zero + expression.evaluate(values, divisors.append)
        if value and not value.traced():
            raise ZeroDivisionError  # an entry that vanishes here might be dropped
        number: Fraction = value.traced()
        return number

    problem = built(family, traced)
    return Model(problem, field, tuple(x.top for x in divisors if isinstance(x, Ratio)))


def confirm(model: Model, family: Family, other: Mapping[str, Fraction]) -> None:
    """At other values, the functions must give the rows of the ordinary problem, or a formula got lost."""
    plain, at = Model.constant(family.at(**other), model.field.deadline), list(other.values())

    def agrees(functions: Array, constants: Array) -> bool:
        model.field.deadline.spend(functions.size * 2e-5)
        pairs = zip(functions.flat, constants.flat, strict=False)
        return functions.shape == constants.shape and all(x.at(*at) == y.at() for x, y in pairs if x or y)

    same = all(agrees(getattr(model.program, part), getattr(plain.program, part)) for part in ("Q", "G", "h"))
    if not same and stepped_dynamics(model.problem).mixed_by_rounding:
        raise _rounded_pencil()
    if not same:
        raise Error("the rows in symbols failed their own check, which is a bug in posqp")


def _rounded_pencil() -> InputError:
    return InputError(
        "E, A, B: found a pencil that is split only to within rounding, expected fractions or short "
        "decimals; sweep takes any pencil"
    )


def shares() -> list[Fraction]:
    """Between 0 and 1, with large primes below, so that no number that a user writes is special there."""
    return [
        Fraction(prime * k // 17, prime) for k, prime in ((7, 10007), (9, 10009), (5, 10037), (11, 10039))
    ]
