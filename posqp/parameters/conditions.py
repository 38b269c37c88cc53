"""The papers' conditions as tests on signs of rational functions, so that they are proved for a stretch.

papers/ has the same conditions for one problem, with their witnesses and sources.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from posqp.arithmetic.ratios import Ratio
from posqp.core.data import Array
from posqp.formulation.stepped import stepped_dynamics
from posqp.parameters.model import Model
from posqp.parameters.proof import Signs
from posqp.problem import statement_of
from posqp.systems.descriptor import DescriptorDynamics
from posqp.systems.explicit import ExplicitDynamics


def _nonnegative(sign: Signs, *matrices: Array) -> bool:
    return all(sign(entry) >= 0 for matrix in matrices for entry in matrix.flat)


def _monomial_row(sign: Signs, column: Array) -> int | None:
    """Where the column's one positive entry is, if all the others are 0."""
    found = None
    for i, entry in enumerate(column):
        if (value := sign(entry)) < 0 or (value and found is not None):
            return None
        if value:
            found = i
    return found


def _covers(sign: Signs, columns: Array) -> bool:
    return {_monomial_row(sign, column) for column in columns} >= set(range(columns.shape[1]))


class Conditions:
    """What all kinds share. A condition is a method of its name."""

    def __init__(self, model: Model) -> None:
        self.model, self.field, self.dynamics = model, model.field, stepped_dynamics(model.problem)

    def __call__(self, names: Iterable[str], sign: Signs) -> dict[str, bool | None]:
        """None where a condition is not settled by signs."""
        return {name: getattr(self, name)(sign) if hasattr(self, name) else None for name in names}

    def reachable(self, sign: Signs) -> bool:
        return _covers(sign, self.model.R.T)

    def gramian_invertible(self, sign: Signs) -> bool:
        return sign(self.model.determinant) != 0

    def gramian_inverse_nonnegative(self, sign: Signs) -> bool:
        return self.gramian_invertible(sign) and _nonnegative(sign, self.model.formula.inverse)

    def gain_nonnegative(self, sign: Signs) -> bool:
        return self.gramian_invertible(sign) and _nonnegative(sign, self.model.formula.gain)

    def weight_inverse_nonnegative(self, sign: Signs) -> bool:
        return _nonnegative(sign, self._weight_inverse)

    @cached_property
    def _weight_inverse(self) -> Array:
        return self.field.solve(self.model.Q, self.field.array(np.eye(self.dynamics.m)))

    @cached_property
    def _outputs(self) -> list[Array]:
        return [self.field.lift(self.dynamics.data[key]) for key in self.dynamics.output_matrices()]


class _Explicit(Conditions):
    dynamics: ExplicitDynamics

    def positive(self, sign: Signs) -> bool:
        return _nonnegative(sign, *self._positive_parts, *self._outputs)

    @cached_property
    def _positive_parts(self) -> list[Array]:
        """The matrices of the states, and the response to an input up to its longest delay."""
        terms = map(self.field.lift, self.dynamics.recursion.terms.values())
        return [*terms, self.dynamics.impulses(self.field, max(self.dynamics.gains) + 1)]

    def all_columns_monomial(self, sign: Signs) -> bool:
        return all(_monomial_row(sign, column) is not None for column in self._first_columns)

    def weight_diagonal(self, sign: Signs) -> bool:
        return not any(map(sign, self.model.Q[np.triu_indices(self.dynamics.m, 1)]))

    def one_step_rank(self, sign: Signs) -> bool:
        return sign(self._one_step_determinant) != 0

    @cached_property
    def _one_step_determinant(self) -> Ratio:
        matrix = np.hstack([self.field.lift(block) for block in self.dynamics.right_side.values()])
        return self.field.leading_minors(self.field.dot(matrix, matrix.T))[-1]

    @cached_property
    def _first_columns(self) -> Array:
        n = self.dynamics.n
        return np.asarray(self.dynamics.impulses(self.field, n + 1)[::-1].reshape(-1, n))


class _Descriptor(Conditions):
    dynamics: DescriptorDynamics

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        assert model.problem.steps is not None
        form, field, steps = self.dynamics.form, self.field, model.problem.steps
        self._pivots, n1 = list(form.slow_pivots), form.n1
        self._P2, self._inverse, self._A1, self._B1, self._B2 = map(
            field.lift, (form.P2, form.inverse, form.A1, form.B1, form.B2)
        )
        self._step = field.lift(self.dynamics.slow.terms[1])
        self._ahead = self.dynamics.fast_impulses(field, form.index)[form.index :]
        self._on_start = self.dynamics.fast_impulses(field, 0)
        impulses = self.dynamics.impulses(field, steps)
        self._slow = field.apply(self._inverse[:n1], impulses[:steps].reshape(-1, self.dynamics.n))
        self._fast = field.apply(self._inverse[n1:], impulses[steps:].reshape(-1, self.dynamics.n))

    def regular(self, sign: Signs) -> bool:
        """The form has no pole where it is read."""
        return sign.are_finite(self._A1.flat)

    def positive(self, sign: Signs) -> bool | None:
        n1 = len(self._A1)
        admissible = [_nonnegative(sign, column) for column in self._P2.T[:n1]]
        if not _nonnegative(sign, self._ahead, self._step[:, admissible], *self._outputs):
            return False
        if not self._remembers_inputs(sign):
            if not _nonnegative(sign, self._B1):
                return False
            apart = not any(map(sign, self._ahead[..., self._pivots].flat))
            if all(admissible) and (apart or _nonnegative(sign, self._inverse[:n1])):
                return True
        return None if _nonnegative(sign, self._first_impulses) else False

    def _remembers_inputs(self, sign: Signs) -> bool:
        order, field = self.dynamics.order, self.field
        if order is None or not sign(field.lift(order).item() - 1):
            return False
        return any(map(sign, field.lift(self.dynamics.form.ahead)[1:].flat))

    def p2_monomial(self, sign: Signs) -> bool:
        return bool(np.count_nonzero(sign.each(self._P2)) == len(self._P2))

    def positive_as_printed(self, sign: Signs) -> bool:
        off_diagonal = self._A1[~np.eye(len(self._A1), dtype=bool)]
        return self.p2_monomial(sign) and _nonnegative(sign, off_diagonal, self._B1, -self._B2)

    def slow_reachable(self, sign: Signs) -> bool:
        return _covers(sign, self._slow)

    def fast_reachable(self, sign: Signs) -> bool:
        return _covers(sign, self._fast)

    def reachable_from_rest(self, sign: Signs) -> bool:
        moving = [any(map(sign, effect)) for effect in self._on_start.reshape(-1, self.dynamics.n)]
        return _covers(sign, np.delete(self.model.R.T, np.flatnonzero(moving), axis=0))

    def fast_inputs_bounded(self, sign: Signs) -> bool | None:
        if self.model.problem.U is None:
            return True
        if not sign(self._fast_determinant):
            return None
        return all(sign(room) >= self.model.problem.strict for room in self._fast_room)

    @cached_property
    def _first_impulses(self) -> Array:
        return np.asarray(self.dynamics.first_impulses(self.field))

    @cached_property
    def _fast_determinant(self) -> Ratio:
        return self.field.leading_minors(self.field.dot(self._fast.T, self._fast))[-1]

    @cached_property
    def _fast_room(self) -> Array:
        """U less the fast inputs of least norm."""
        field, statement, fast = self.field, statement_of(self.model.problem), self._fast
        target = field.apply(self._inverse[len(self._A1) :], field.lift(statement.target))
        least = field.dot(fast, field.solve(field.dot(fast.T, fast), target[:, None]))[:, 0]
        bound = self.model.transfer.bound.rearranged(lambda a: a.ravel()[-len(fast) :])
        capped = np.isfinite(bound.value)
        return np.asarray(field.lift(bound.rearranged(lambda a: a[capped])) - least[capped])


def conditions_of(model: Model) -> Conditions:
    is_descriptor = isinstance(stepped_dynamics(model.problem), DescriptorDynamics)
    return _Descriptor(model) if is_descriptor else _Explicit(model)
