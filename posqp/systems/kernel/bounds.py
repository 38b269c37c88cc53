"""Bounds on one row of a kernel's table, and on its derivatives, over whole stretches of time."""

from __future__ import annotations

import math
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre

from posqp.core.data import Array, Floats
from posqp.core.tolerances import ROUNDOFF
from posqp.systems.kernel.contour import gauss
from posqp.systems.kernel.series import Series
from posqp.systems.kernel.table import NODES, Table

_CELLS = 8  # on each panel


class Bounds:
    """On a cell, a polynomial is at most the sum of its Legendre coefficients' sizes.

    Below the table's floor, each power in the series falls with τ. Every result has a row for each stretch
    from `low` to `high`, and a column for each input.
    """

    def __init__(self, table: Table) -> None:
        self.table, self._tf, widths = table, float(table.edges[-1]), np.diff(table.edges)
        starts = table.edges[:-1, None] + widths[:, None] * np.arange(_CELLS) / _CELLS
        self._edges = np.append(starts, self._tf)
        self._sizes = Series(table.series.exponents, np.abs(table.series.terms[:, 0]))
        self._errors = np.repeat(table.errors[1:, 0], _CELLS, axis=0)
        self._largest = []  # with time in units of tf. Of K″ the root is kept, which does not overflow
        for order in range(3):
            sums = np.abs(_on_cells(order) @ table.coefficients[:, None, :, 0]).sum(axis=2)
            if order:
                sums = sums ** (1 / order) * (2 * self._tf / widths[:, None, None])
            self._largest.append(sums.reshape(self._errors.shape))

    def error(self, low: Floats, high: Floats) -> Floats:
        """The table's largest error."""
        below = np.where((low < self.table.floor)[:, None], self.table.errors[0, 0], 0)
        return np.asarray(np.maximum(self._over(self._errors, low, high), below))

    def derivative(self, order: int, low: Floats, high: Floats, step: Floats | float = 1.0) -> Floats:
        """The most that step^order·|K^(order)| can be, for an order up to 2."""
        steps = np.broadcast_to(step, low.shape)[:, None]
        bound = self._over(self._largest[order], low, high)
        if order:
            bound = (bound * (steps / self._tf)) ** order
        if (early := low < self.table.floor).any():
            exponents, starts = self._sizes.exponents, low[early, None]
            factors = np.abs(math.prod((exponents - k for k in range(1, order + 1)), start=1.0))
            terms = self._sizes.terms * np.reshape(factors, (-1, 1))
            powers = np.maximum(starts, 1e-305) ** (exponents - 1) @ terms
            powers[(starts == 0) & terms[exponents < 1].any(axis=0)] = np.inf
            series = np.where(powers == 0, 0, powers * (steps[early] / starts) ** order)
            bound[early] = np.maximum(bound[early], series)
        return np.asarray(bound)

    def mass(self, low: Floats, high: Floats) -> Floats:
        """The most that the integral of |K| can be."""
        first = np.minimum(high, self.table.floor)
        from_zero = self._sizes.integrals(first) + self._accumulated(self._largest[0], high)
        local = (high - low)[:, None] * self.derivative(0, low, high)
        return np.asarray(np.fmin(from_zero, local) + (high - low)[:, None] * self.error(low, high))

    def norm(self, low: Floats, high: Floats) -> Floats:
        """The most that the root of the integral of K² can be."""
        first, powers = np.minimum(high, self.table.floor)[:, None], 2 * self._sizes.exponents - 1
        roots = np.sqrt(first**powers / powers)[:, powers > 0] @ self._sizes.terms[powers > 0]
        roots[:, self._sizes.terms[powers <= 0].any(axis=0)] = np.inf
        from_zero = roots + np.sqrt(self._accumulated(self._largest[0] ** 2, high))
        width = np.sqrt(high - low)[:, None]
        return np.asarray(
            np.fmin(from_zero, width * self.derivative(0, low, high)) + width * self.error(low, high)
        )

    def step_error(self, times: Floats) -> Floats:
        """The error of the step response."""
        first = np.minimum(times, self.table.floor)
        return np.asarray(first[:, None] * self.table.errors[0, 0] + self._accumulated(self._errors, times))

    def step_sag(self, low: Floats, high: Floats, width: Floats) -> Floats:
        """How far the step response can leave its chord: by width²·|K′| / 8, and by no more than ∫|K|."""
        sag = width[:, None] * (self.derivative(1, low, high, width) / 8 + 2 * self.error(low, high))
        steep = ~(low > width)
        sag[steep] = np.fmin(sag[steep], self.mass(low[steep], high[steep]))
        return np.asarray(sag)

    def step_bulges(self, low: Floats, high: Floats, width: Floats) -> tuple[Floats, Floats]:
        """How far the step response can rise above its chord, by width²·(−K′)⁺ / 8, and how far fall below.

        The stretch below the floor, the joints of the panels and the table's error add a little to both.
        """
        bends, rest = self._bends
        found = self._over(bends, low, high) * (width**2 / 8 / self._tf)[:, None] + np.tile(rest, 2)
        return found[:, : len(rest)], found[:, len(rest) :]

    @cached_property
    def _bends(self) -> tuple[Floats, Floats]:
        table, shape = self.table, self._errors.shape
        slopes = _on_cells(1)[:, :1] @ table.coefficients[:, None, :, 0]
        means = (slopes[:, :, 0] * (2 * self._tf / np.diff(table.edges)[:, None, None])).reshape(shape)
        spread = self._largest[1] * (1 + NODES * ROUNDOFF) - np.abs(means)
        floor, ends = table.edges[:1], table.edges[1:]
        early = self._sizes.integrals(floor)[0] + floor * self._largest[0][0]
        rest = 2 * early + 8 * ends @ table.errors[1:, 0] + 2 * floor * table.errors[0, 0]
        return np.hstack([spread - means, spread + means]).clip(0), rest

    def _cell(self, times: Floats, *, ending: bool = False) -> Array:
        places = np.searchsorted(self._edges, times, "left" if ending else "right")
        return np.asarray((places - 1).clip(0, len(self._edges) - 2))

    def _over(self, values: Floats, low: Floats, high: Floats) -> Floats:
        """The largest of the cells' values. Two overlapping runs of 2ᵏ cells cover each stretch."""
        first = self._cell(low)
        last = np.maximum(self._cell(high, ending=True), first)
        levels, runs = np.frexp(last - first + 1)[1] - 1, [values]
        for level in range(levels.max(initial=0)):
            runs.append(np.maximum(runs[-1][: -(2**level)], runs[-1][2**level :]))
        starts, table = np.cumsum([0, *map(len, runs)])[levels], np.concatenate(runs)
        found = np.maximum(table.take(starts + first, 0), table.take(starts + last + 1 - (1 << levels), 0))
        found[high < self.table.floor] = 0
        return np.asarray(found)

    def _accumulated(self, values: Floats, times: Floats) -> Floats:
        """The integral of the cells' values from the floor to each time."""
        areas = np.cumsum(values * np.diff(self._edges)[:, None], axis=0)
        cell = self._cell(times)
        before = np.vstack([np.zeros(values.shape[1]), areas])[cell]
        return np.asarray(before + values[cell] * (times - self._edges[cell]).clip(0)[:, None])


@cache
def _on_cells(order: int) -> Floats:
    """From a panel's coefficients to those of a derivative on each of its cells."""
    nodes = gauss(NODES)[0]
    analysis = np.linalg.inv(legendre.legvander(2 * nodes - 1, NODES - 1))
    places = 2 * (np.arange(_CELLS)[:, None] + nodes) / _CELLS - 1
    derivatives = legendre.legder(np.eye(NODES), order)
    return np.asarray(analysis @ legendre.legvander(places, NODES - 1 - order) @ derivatives)
