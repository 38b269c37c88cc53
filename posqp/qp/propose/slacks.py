"""Rows with two sides as equalities: each gets a slack, a variable with bounds and no cost."""

from __future__ import annotations

import numpy as np

from posqp.arithmetic.precise import Field, to_floats
from posqp.core.data import Array, Floats
from posqp.formulation.transfer import Transfer
from posqp.qp.propose.program import Reduction


class WithSlacks:
    """The reduced program's equalities and the `held` rows with two sides, in many bits.

    The variables are the inputs that are open, and then the slacks, each of which has a lower bound.
    """

    def __init__(self, transfer: Transfer, reduction: Reduction, field: Field, held: Array) -> None:
        self.transfer, self.field, self.held, program = transfer, field, held, reduction.program
        self.rows = np.concatenate([reduction.kept[: program.equalities], held])
        self.open = np.flatnonzero(program.upper > program.lower)
        columns, self.rhs = self._written_out()
        if len(fixed := np.flatnonzero((program.upper == program.lower) & (program.lower != 0))):
            self.rhs = self.rhs - field.combine(field.array(transfer.exact_bounds(fixed)[0]), columns[fixed])
        columns, root = columns[self.open], transfer.root[self.open]
        V = to_floats(columns) / root[:, None]
        below, above = (margin[held] for margin in transfer.margins)
        self.turned = np.isinf(above)
        slacks = np.eye(len(held), len(self.rows), program.equalities) * np.where(self.turned, -1, 1)[:, None]
        sizes = np.abs(V[:, program.equalities :]).max(axis=0, initial=0)
        units = 1 / np.where(sizes > 0, sizes, 1)
        self.columns = np.vstack([columns, field.array(slacks)])
        self.V, self.root = np.vstack([V, slacks / units[:, None]]), np.concatenate([root, units])
        self.lower = np.concatenate([program.lower[self.open], -np.where(self.turned, below, above) * units])
        self.upper = np.concatenate([program.upper[self.open], np.where(self.turned, above, below) * units])

    def _written_out(self) -> tuple[Array, Array]:
        transfer, field = self.transfer, self.field
        assert transfer.finer is not None
        columns, rhs = transfer.finer(field)
        dense = columns.shape[1]
        earlier, later = transfer.pairs[:, self.rows[self.rows >= dense] - dense]
        differences, each = field.zeros((len(columns), len(later))), np.arange(len(later))
        differences[earlier, each], differences[later, each] = field.number(-1), field.number(1)
        return np.hstack([columns[:, self.rows[self.rows < dense]], differences]), rhs[self.rows]

    def bounds(self, variables: Array, upper: bool) -> Array:
        """As written, in the units of the inputs and of the rows. `variables` is in rising order."""
        transfer, field, count = self.transfer, self.field, len(self.open)
        inputs, slacks = self.open[variables[variables < count]], variables[variables >= count] - count
        bounds, given = field.zeros(variables.shape), transfer.bound if upper else transfer.floor
        if len(inputs) and given is not None:
            bounds[: len(inputs)] = field.lift(given.rearranged(lambda a: a.ravel()[inputs]))
        if len(slacks) and (margins := transfer.exact_margins) is not None:
            sides = (self.turned[slacks] == upper).astype(int)
            widths = field.lift(margins.rearranged(lambda a: a[sides, self.held[slacks]]))
            bounds[len(inputs) :] = widths if upper else -widths
        return bounds

    def inputs(self, v: Floats) -> Floats:
        u = self.transfer.lower.copy()
        u[self.open] = (v / self.root)[: len(self.open)]
        return u
