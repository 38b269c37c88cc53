"""Φ(τ)B over a whole horizon, as polynomials on panels that shrink toward τ = 0, with their errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from operator import itemgetter

import numpy as np
from numpy.polynomial import legendre

from posqp.core.data import Array, Floats
from posqp.core.settings import UNLIMITED, Deadline
from posqp.core.tolerances import ROUNDOFF
from posqp.systems.kernel.contour import Unresolved, gauss
from posqp.systems.kernel.functions import Kernel
from posqp.systems.kernel.series import Series

NODES = 20  # match τ^(α−1) to rounding on a panel from τ to 2τ
_SERIES_BELOW = 1e-20  # of the shortest time scale: what the series leaves out is then below 1e-10 of W
_RESOLVED = 1e-13
_LEAST_RESOLVED = 1e-280
_HALVINGS = 16  # of the first panel, in a graded table
_MAX_PANELS = 4_000
_MAX_ENTRIES = 60_000_000
_ENTRIES_AT_ONCE = 4_000_000
_TIMES_AT_ONCE = 4_000  # from which on a recurrence is faster than a basis, and which still fit a cache
_NARROW = 12  # entries, up to which copying a panel's coefficients for each time beats a loop over panels
_ENTRY_SECONDS = 2e-8  # the least that a batch of panels takes for each entry
_FEWEST_AT_ONCE = 6  # panels, which is how many one contour serves


Sampler = Callable[[Floats], tuple[Floats, Floats]]  # from times to values and their errors


@dataclass(frozen=True, eq=False)
class Table:
    """Below `edges[0]`, which is 0 at order 1, the series takes over."""

    edges: Floats  # rising
    coefficients: Floats  # of Legendre polynomials: panels by NODES by rows by inputs
    errors: Floats  # the largest for the series, then for each panel
    series: Series

    @classmethod
    def build(
        cls, kernel: Kernel, B: Floats, orders: Array, tf: float, deadline: Deadline = UNLIMITED
    ) -> Table:
        shortest = tf / max(1.0, tf * kernel.fastest)
        floor = shortest if kernel.ordinary else shortest * _SERIES_BELOW
        if not floor > _LEAST_RESOLVED:
            raise Unresolved(
                f"A: found the time scale {shortest:.3g} at these orders, expected 1e-260 or more"
            )
        edges: Floats = np.ldexp(tf, np.arange(-math.ceil(math.log2(tf) - math.log2(floor)), 1))
        edges, coefficients, errors = _fit(
            partial(kernel.apply, B, deadline=deadline),
            B.shape,
            np.append(0, edges) if kernel.ordinary else edges,
            deadline,
        )
        series, below = Series.expand(kernel.A, B, orders, deadline), np.zeros(B.shape)
        if not kernel.ordinary:
            below = np.abs(legendre.legval(-1, coefficients[0]) - series.at(edges[:1])[0]) + errors[0]
        return cls(edges, coefficients, np.concatenate([below[None], errors]), series)

    @classmethod
    def fitted(cls, sample: Sampler, series: Series, edges: Floats, deadline: Deadline) -> Table:
        """Of a function that is smooth at 0, on these panels or finer ones."""
        edges, coefficients, errors = _fit(sample, series.terms.shape[1:], edges, deadline)
        return cls(edges, coefficients, np.concatenate([0 * errors[:1], errors]), series)

    @property
    def floor(self) -> float:
        return float(self.edges[0])

    @cached_property
    def sizes(self) -> Floats:
        """A bound on each panel's polynomial, since no Legendre polynomial passes 1."""
        return np.asarray(np.abs(self.coefficients).sum(axis=1))

    def starts_late(self, C: Floats) -> bool:
        """Whether, at order 1, some input's effect on all of these outputs starts from 0."""
        if self.floor:
            return False
        early, late = np.abs(C @ self.at(self.edges[1] / np.array([16, 1]))).max(axis=1)
        return bool(np.any(early < 0.1 * late))

    def graded(self, sample: Sampler, deadline: Deadline) -> Table:
        """With its first panel halved again and again, since a panel's error is that of its largest value."""
        edges = np.append(0, np.ldexp(self.edges[1], np.arange(-_HALVINGS, 1)))
        start = Table.fitted(sample, self.series, edges, deadline)
        return Table(
            np.append(start.edges, self.edges[2:]),
            np.concatenate([start.coefficients, self.coefficients[1:]]),
            np.concatenate([start.errors, self.errors[2:]]),
            self.series,
        )

    def combined(self, matrix: Floats) -> Table:
        """The table of matrix·Φ(τ)B."""
        coefficients, errors = matrix @ self.coefficients, np.abs(matrix) @ self.errors
        return Table(self.edges, coefficients, errors, self.series.combined(matrix))

    def plus(self, constant: Floats | float) -> Table:
        coefficients, errors = self.coefficients.copy(), self.errors + 4 * ROUNDOFF * np.abs(constant)
        coefficients[:, 0] += constant
        return Table(self.edges, coefficients, errors, self.series.plus(constant))

    def integrated(self) -> Table:
        """The table of the step response. Below the floor that counts as 0, with all of it as its error."""
        steps, widths = self._steps, np.diff(self.edges)[:, None, None]
        sizes = self.series.unsigned().integrals(self.edges[:1])
        errors = np.cumsum(np.concatenate([self.errors[:1] * self.floor, self.errors[1:] * widths]), axis=0)
        errors += np.concatenate([sizes, np.abs(steps[:, -1]) + NODES * ROUNDOFF * np.abs(steps).sum(axis=1)])
        return Table(self.edges, steps[:, :-1], errors, Series(np.ones(1), 0 * self.series.terms[:1]))

    def with_idle_input(self) -> Table:
        """With a last column of zeros."""
        parts = (self.coefficients, self.errors, self.series.terms)
        coefficients, errors, terms = (np.insert(part, part.shape[-1], 0, axis=-1) for part in parts)
        return Table(self.edges, coefficients, errors, Series(self.series.exponents, terms))

    def of_inputs(self, chosen: Array) -> Table:
        series = Series(self.series.exponents, self.series.terms[..., chosen])
        return Table(self.edges, self.coefficients[..., chosen].copy(), self.errors[..., chosen], series)

    def panels(self, times: Floats) -> Array:
        """The panel of each time, or −1 for the series."""
        return np.minimum(np.searchsorted(self.edges, times, "right"), len(self.edges) - 1) - 1

    def at(self, times: Floats) -> Floats:
        return self._evaluate(self.coefficients, self.series.at, times)

    def _evaluate(self, coefficients: Floats, below: Callable[[Floats], Floats], times: Floats) -> Floats:
        panels, values = self.panels(times), np.empty((len(times), *self.errors.shape[1:]))
        places = self._local(panels, times)
        if len(times) >= _TIMES_AT_ONCE and values[0].size <= _NARROW:
            for row, column in np.ndindex(values.shape[1:]):
                values[:, row, column] = _clenshaw(coefficients[:, :, row, column], panels, places)
        elif len(times):
            _expand(legendre.legvander(places, coefficients.shape[1] - 1), coefficients, panels, values)
        if (early := panels < 0).any():
            values[early] = below(times[early])
        return values

    def errors_at(self, times: Floats) -> Floats:
        return np.asarray(self.errors[self.panels(times) + 1])

    def integrals(self, edges: Floats) -> Floats:
        """The integral between each two of the rising `edges`, which start at 0."""
        cuts, panels, firsts = self._pieces(edges)
        starts, widths = cuts[:-1], np.diff(cuts)
        nodes, weights = gauss(NODES // 2)
        places = self._local(panels, starts + nodes[:, None] * widths)
        basis = np.tensordot(weights, legendre.legvander(places, NODES - 1), 1) * widths[:, None]
        values, early = np.empty((len(starts), *self.errors.shape[1:])), np.count_nonzero(panels < 0)
        _expand(basis, self.coefficients, panels, values)
        values[:early] = np.diff(self.series.integrals(cuts[: early + 1]), axis=0)
        return _run_sums(values, firsts)

    def integral_errors(self, edges: Floats) -> Floats:
        cuts, panels, firsts = self._pieces(edges)
        errors, early = self.errors[panels + 1] * np.diff(cuts)[:, None, None], np.count_nonzero(panels < 0)
        errors[:early] += 16 * ROUNDOFF * np.abs(self.series.integrals(cuts[1 : early + 1]))
        return _run_sums(errors, firsts)

    def _pieces(self, edges: Floats) -> tuple[Floats, Array, Array]:
        """The intervals cut at the panels' edges, each piece's panel, and each interval's first piece."""
        cuts = np.union1d(edges, self.edges[self.edges < edges[-1]])
        return cuts, self.panels(cuts[:-1]), np.searchsorted(cuts, edges)

    def quadrature(self) -> tuple[Floats, Floats, Floats]:
        """A rule for products of two responses: the weights' roots, and values and errors times those."""
        nodes, weights = gauss(NODES)
        roots = np.sqrt(np.outer(np.diff(self.edges), weights)).ravel()
        values = np.einsum("jk,pk...->pj...", legendre.legvander(2 * nodes - 1, NODES - 1), self.coefficients)
        values = values.reshape(len(roots), *self.errors.shape[1:]) * roots[:, None, None]
        errors = np.repeat(self.errors[1:], NODES, axis=0) * roots[:, None, None]
        if not self.floor:
            return roots, values, errors
        near, scaled = self.series.quadrature(self.floor)
        slack = self.errors[0] * near[:, None, None] + 16 * ROUNDOFF * np.abs(scaled)
        return np.append(near, roots), np.concatenate([scaled, values]), np.concatenate([slack, errors])

    def forced(self, time_to_go: Floats, u: Floats, deadline: Deadline = UNLIMITED) -> Floats:
        """The response from rest, at each edge, to inputs that are held between the falling edges."""
        used = np.flatnonzero(u.any(axis=0))
        if self.errors[0].size > _NARROW and 0 < len(used) < u.shape[1]:
            return self.of_inputs(used).forced(time_to_go, u[:, used], deadline)
        jumps, states = np.diff(u, axis=0, prepend=0), np.zeros((len(time_to_go), self.errors.shape[1]))
        moves = np.flatnonzero(jumps.any(axis=1))
        if self.errors[0].size > _NARROW:
            for k in range(1, len(time_to_go)):
                deadline.spend()
                before = moves[moves < k]
                states[k] = self._superpose(time_to_go[before] - time_to_go[k], jumps[before])
            return states
        at_once = max(1, 16 * _TIMES_AT_ONCE // len(time_to_go))
        for first in range(0, len(moves), at_once):
            deadline.spend()
            some = moves[first : first + at_once]
            lags = (time_to_go[some, None] - time_to_go[some[0] :]).clip(0)
            rises = self.step_response(lags.ravel()).reshape(*lags.shape, *self.errors.shape[1:])
            states[some[0] :] += np.einsum("jk,jkrm,jm->kr", lags > 0, rises, jumps[some])
        return states

    def step_response(self, times: Floats) -> Floats:
        """The integral from 0 to each time."""
        values = self._evaluate(self._steps, self.series.integrals, times)
        if not self.floor and (early := (times > 0) & (times < self._early_end)).any():
            values[early] = np.tensordot(*self._early_steps(times[early]), 1)
        return values

    @property
    def _early_end(self) -> float:
        """Below it, a panel's antiderivative would lose the digits of a step response that is still small."""
        return self.floor or float(self.edges[1]) / 64

    def _early_steps(self, times: Floats) -> tuple[Floats, Floats]:
        """For each time, the weights on these matrices."""
        if self.floor:
            return times[:, None] ** self.series.exponents / self.series.exponents, self.series.terms
        nodes, weights = gauss(NODES // 2)
        basis = legendre.legvander(2 * np.outer(nodes, times) / self.edges[1] - 1, NODES - 1)
        return np.tensordot(weights, basis, 1) * times[:, None], self.coefficients[0]

    def _superpose(self, lags: Floats, jumps: Floats) -> Floats:
        """Σ (step response at lag)·jump, over falling lags."""
        count, total = np.count_nonzero(lags >= self._early_end), np.zeros(self.errors.shape[1])
        if count < len(lags):
            basis, matrices = self._early_steps(lags[count:])
            total += (matrices @ (basis.T @ jumps[count:])[..., None]).sum(axis=(0, 2))
        if count:
            panels = self.panels(lags[:count])
            values = legendre.legvander(self._local(panels, lags[:count]), NODES)
            bounds = np.flatnonzero(np.diff(panels, prepend=-1, append=-1)).tolist()
            for first, end in pairwise(bounds):
                weights = values[first:end].T @ jumps[first:end]
                total += (self._steps[panels[first]] @ weights[..., None]).sum(axis=(0, 2))
        return total

    @cached_property
    def _steps(self) -> Floats:
        """The coefficients of the step response."""
        widths = np.diff(self.edges)[:, None, None]
        steps = legendre.legint(self.coefficients, lbnd=-1, axis=1) * widths[:, None] / 2
        gains = np.concatenate([self.series.integrals(self.edges[:1]), self.coefficients[:, 0] * widths])
        steps[:, 0] += np.cumsum(gains[:-1], axis=0)
        return np.asarray(steps)

    def _local(self, panels: Array, times: Floats) -> Floats:
        """Where each time lies on its panel, from −1 to 1."""
        place = (times - self.edges[panels]) / (self.edges[panels + 1] - self.edges[panels])
        return np.where(panels < 0, 0.0, 2 * place - 1)


def _expand(basis: Array, coefficients: Floats, panels: Array, out: Floats) -> None:
    """Each row of the basis times the coefficients of its panel."""
    if coefficients[0, 0].size <= _NARROW:
        np.einsum("tk,tkrm->trm", basis, coefficients[panels], out=out)
        return
    order = np.argsort(panels, kind="stable")
    for chosen in np.split(order, np.flatnonzero(np.diff(panels[order])) + 1):
        out[chosen] = np.tensordot(basis[chosen], coefficients[panels[chosen[0]]], 1)


def _clenshaw(coefficients: Floats, panels: Array, places: Floats) -> Floats:
    """At many times. Legendre's P[k] is leads[k]·p[k], with p[k + 1] = x·p[k] − k²/(4k² − 1)·p[k − 1]."""
    values, degrees = np.zeros(len(places)), np.arange(1, coefficients.shape[1])
    leads = np.cumprod(np.append(1, 2 - 1 / degrees))
    rows, ratios = np.ascontiguousarray((coefficients * leads).T), degrees**2 / (4 * degrees**2 - 1)
    for first in range(0, len(places) if rows.any() else 0, 2 * _TIMES_AT_ONCE):
        some = slice(first, first + 2 * _TIMES_AT_ONCE)
        x, own = places[some], panels[some]
        later, last = np.zeros(len(x)), rows[-1].take(own, mode="wrap")
        for row, ratio in zip(rows[-2::-1], ratios[::-1], strict=True):
            later *= -ratio
            later += row.take(own, mode="wrap")
            later += x * last
            later, last = last, later
        values[some] = last
    return values


def _run_sums(values: Floats, bounds: Array) -> Floats:
    """The sum from each bound up to the next. Most runs have one entry."""
    lengths = np.diff(bounds)
    sums = values[np.minimum(bounds[:-1], len(values) - 1)]
    for run in np.flatnonzero(lengths != 1):
        sums[run] = values[bounds[run] : bounds[run + 1]].sum(axis=0)
    return np.asarray(sums)


def _fit(
    sample: Sampler, shape: tuple[int, ...], edges: Floats, deadline: Deadline
) -> tuple[Floats, Floats, Floats]:
    """Halve the panels until the last coefficients of each are lost in rounding."""
    starts, widths, tf = edges[:-1], np.diff(edges), edges[-1]
    kept: list[tuple[float, Floats, Floats]] = []
    total, entries = None, math.prod(shape)
    while len(starts):
        count = len(starts) + len(kept)
        if count > _MAX_PANELS or count * NODES * entries > _MAX_ENTRIES:
            raise Unresolved(
                f"tf: found a response that needs over {count:,} panels of {entries:,} entries up to {tf:g}, "
                "expected fewer oscillations, states or inputs"
            )
        fitted, size, noise, tail = _sample(sample, shape, starts, widths, deadline)
        total = np.tensordot(widths, size, 1) if total is None else total
        # An entry may stay rough where it adds nothing to its own integral, nor to its input's column.
        slight = np.minimum(total / widths[:, None, None] / 100, size.max(axis=1, keepdims=True))
        done = np.all(tail <= _RESOLVED * np.maximum(size, slight) + 8 * noise + _LEAST_RESOLVED, axis=(1, 2))
        errors = 2 * (tail + noise) + NODES * ROUNDOFF * size
        kept += [(starts[panel], fitted[panel], errors[panel]) for panel in np.flatnonzero(done)]
        starts, widths = np.append(starts[~done], (starts + widths / 2)[~done]), np.tile(widths[~done] / 2, 2)
    starts, coefficients, errors = map(np.array, zip(*sorted(kept, key=itemgetter(0)), strict=True))
    return np.append(starts, tf), coefficients, errors


def _sample(
    sample: Sampler, shape: tuple[int, ...], starts: Floats, widths: Floats, deadline: Deadline
) -> tuple[Floats, Floats, Floats, Floats]:
    """For each panel: the coefficients, and each entry's largest value, error and last coefficient."""
    nodes, entries = gauss(NODES)[0], math.prod(shape)
    analysis = np.linalg.inv(legendre.legvander(2 * nodes - 1, NODES - 1))
    fitted, largest = np.empty((len(starts), NODES, entries)), np.empty((3, len(starts), entries))
    at_once = max(_FEWEST_AT_ONCE, _ENTRIES_AT_ONCE // (NODES * entries))
    for end in range(len(starts), 0, -at_once):
        some = slice(max(end - at_once, 0), end)
        deadline.spend(_ENTRY_SECONDS * fitted[some].size)
        times = starts[some, None] + widths[some, None] * nodes
        values, noise = (part.reshape(*times.shape, -1) for part in sample(times.ravel()))
        np.matmul(analysis, values, out=fitted[some])
        largest[:, some] = [np.abs(part).max(axis=1) for part in (values, noise, fitted[some, -3:])]
    size, noise, tail = largest.reshape(3, -1, *shape)
    return fitted.reshape(-1, NODES, *shape), size, noise, tail
