"""A switching function as samples with margins, and bounds on the singular parts that are left unsampled."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline
from posqp.core.tolerances import TIE
from posqp.systems.kernel.bounds import Bounds
from posqp.systems.kernel.series import Series
from posqp.systems.kernel.table import Table

SAMPLES = 16  # steps across each piece of an interval
_FAR = 3.0  # a term that starts this many of an interval's widths before it is smooth there
_FAR_SAMPLES = 3  # steps across a whole interval, for such a term
_JOINT = 100  # Markov's inequality: an error e in two panels' polynomials bends their joint by at most this·e
_ENTRIES_PER_SECOND = 1e7  # of samples by inputs
_PAIRS_AT_ONCE = 100_000


class Samples:
    """On each piece between the `cuts`, z is within `margins` of the chords between `values`, plus a rest r.

    `masses` bound ∫ r⁺ and ∫ r⁻ on each piece, and `norms` the root of ∫ r². `totals` is the integral of all
    of z over each interval between the `edges`, with the error `doubt`. All have a column for each input.
    """

    def __init__(self, table: Table, radius: Series, edges: Floats, cuts: Floats, deadline: Deadline) -> None:
        """`table` has the terms that start at τ = 0, and `radius` the rounding of its series."""
        self.edges, self.cuts, self.deadline, m = edges, cuts, deadline, table.errors.shape[2]
        starts, ends = self._starts, self._ends = cuts[:-1], cuts[1:]
        self.owners = np.searchsorted(edges, starts, "right") - 1
        deadline.spend(len(starts) * SAMPLES * (m + 2) / _ENTRIES_PER_SECOND)
        self._steps, bounds = (ends - starts) / SAMPLES, Bounds(table)
        self._times = starts[:, None] + self._steps[:, None] * np.arange(SAMPLES + 1)
        self.values = _at(table, self._times)
        # A sample on a panel's end is taken from the next panel, and has that one's error.
        self.margins = 2 * bounds.error(starts, ends * (1 + TIE))
        self.margins += bounds.derivative(2, starts, ends, self._steps) / 8
        early = starts < table.floor
        self.margins[early] += radius.at(starts[early])
        self.totals, self.doubt = table.integrals(edges)[:, 0], table.integral_errors(edges)[:, 0]
        self.doubt += np.diff(radius.integrals(np.minimum(edges, table.floor)), axis=0)
        self.masses = {side: np.zeros(self.margins.shape) for side in (1, -1)}
        self.norms = np.zeros(self.margins.shape)

    def by_interval(self, values: Floats) -> Floats:
        """The sums of values that each belong to a piece."""
        return _sums(self.owners, values, len(self.edges) - 1)

    def add_terms(self, state: Table, signs: Floats, marks: Array, weights: Floats, *, ramps: bool) -> None:
        """Add Σ weight·K(τ − edges[mark]), where `state` has one state's K, and `signs` its known signs.

        With `ramps`, the step response takes the place of K.
        """
        kernel, slopes = (state.integrated(), Bounds(state)) if ramps else (state, None)
        edges, bounds, widths = self.edges, Bounds(kernel), np.diff(self.edges)
        count, firsts = len(widths), np.searchsorted(self.owners, np.arange(len(edges)))
        coarse = np.zeros((count, _FAR_SAMPLES + 1, len(signs)))
        steps, margins = np.zeros((len(edges), len(signs))), np.zeros(self.totals.shape)
        for terms, intervals in later_pairs(marks, count, len(signs), self.deadline):
            weight, start = weights[terms, None], edges[marks[terms]]
            low, high = edges[intervals] - start, edges[intervals + 1] - start
            steps[1:] += _sums(intervals, weight * kernel.step_response(high)[:, 0], count)
            far = low >= np.maximum(_FAR * widths[intervals], kernel.floor)
            step = widths[intervals[far]] / _FAR_SAMPLES
            found = _at(kernel, low[far, None] + step[:, None] * np.arange(_FAR_SAMPLES + 1))
            coarse += _sums(intervals[far], weight[far, None] * found, count)
            if slopes is None:
                sags = abs(weight[far]) * _sag(bounds, low[far], high[far], step)
            else:
                ends = edges[intervals[far]], edges[intervals[far] + 1]
                sags = _ramp_sags(bounds, slopes, edges[marks], weights, terms[far], *ends)
            margins += _sums(intervals[far], sags, count)
            counts = np.diff(firsts)[intervals[~far]]
            pieces = np.repeat(firsts[intervals[~far]] - np.cumsum(counts) + counts, counts)
            near = (np.repeat(part[~far], counts, axis=0) for part in (start, weight))
            self._add_near(bounds, slopes, signs, pieces + np.arange(len(pieces)), *near)
        self.totals += np.diff(steps, axis=0)
        begun = np.cumsum(np.bincount(marks, np.abs(weights), count))[:, None]
        self.doubt += 2 * begun * bounds.step_error((edges[1:] - edges[marks.min()]).clip(0))
        self._add_far(coarse, margins)

    def _add_near(
        self,
        bounds: Bounds,
        slopes: Bounds | None,
        signs: Floats,
        pieces: Array,
        start: Floats,
        weight: Floats,
    ) -> None:
        """K is left to the rest where it starts. A step response, whose `slopes` are K, is sampled."""
        kernel, count = bounds.table, len(self._starts)
        low, high, steps = self._starts[pieces] - start, self._ends[pieces] - start, self._steps[pieces]
        singular = (low < np.maximum(kernel.floor, steps)) & (kernel.floor > 0)
        sags = np.zeros((len(pieces), len(signs)))
        sags[~singular] = _sag(bounds, low[~singular], high[~singular], steps[~singular])
        first, last, step = low[singular], high[singular], steps[singular]
        if singular.any() and slopes is not None:
            bends = slopes.step_sag(first, first + step, step), slopes.step_sag(first + step, last, step)
            sags[singular] = np.maximum(*bends) + 2 * bounds.error(first, last)
        elif singular.any():
            size = abs(weight[singular])
            mass = size * bounds.mass(first, last)
            for side, masses in self.masses.items():
                against = side * weight[singular] * signs <= 0
                masses += _sums(pieces[singular], np.where(against, 0, mass), count)
            self.norms += _sums(pieces[singular], size * bounds.norm(first, last), count)
            pieces, start, weight, sags = (part[~singular] for part in (pieces, start, weight, sags))
        self.values += _sums(
            pieces, weight[:, None] * _at(kernel, self._times[pieces] - start[:, None]), count
        )
        self.margins += _sums(pieces, abs(weight) * sags, count)

    def _add_far(self, coarse: Floats, margins: Floats) -> None:
        """Values read off the coarse chords are within one margin, and the finer chords sag by less."""
        owners = self.owners[:, None]
        places = (self._times - self.edges[owners]) / np.diff(self.edges)[owners] * _FAR_SAMPLES
        before = places.astype(int).clip(0, _FAR_SAMPLES - 1)
        share = (places - before)[..., None]
        self.values += (1 - share) * coarse[owners, before] + share * coarse[owners, before + 1]
        self.margins += 2 * margins[self.owners]


def later_pairs(marks: Array, count: int, width: int, deadline: Deadline) -> Iterator[tuple[Array, Array]]:
    """In batches, each term with each of the `count` intervals that lies after its mark."""
    at_once = max(1, _PAIRS_AT_ONCE // (count * width))
    for first in range(0, len(marks), at_once):
        deadline.spend()
        terms, intervals = np.nonzero(marks[first : first + at_once, None] <= np.arange(count))
        yield terms + first, intervals


def _at(table: Table, times: Floats) -> Floats:
    return table.at(times.ravel()).reshape(*times.shape, table.errors.shape[2])


def _sag(bounds: Bounds, low: Floats, high: Floats, step: Floats) -> Floats:
    """How far the kernel can lie from the chords between its samples, which may cross panels."""
    return _JOINT * bounds.error(low, high) + bounds.derivative(2, low, high, step) / 8


def _ramp_sags(
    bounds: Bounds, slopes: Bounds, times: Floats, weights: Floats, terms: Array, first: Floats, last: Floats
) -> Floats:
    """For far pairs of a ramp and an interval: parts whose sum bounds the sag of Σ weight·S(τ − time).

    The two ramps of a brief, tall density cancel, which their own sags do not show. So those in the first
    half of τ are summed by parts: Σ density·∫ K(τ − s) ds from each to the next, and one ramp for the rest.
    """
    start, following, density = times[terms], np.append(times, np.inf)[terms + 1], np.cumsum(weights)[terms]
    low, high, gap, step = first - start, last - start, following - start, (last - first) / _FAR_SAMPLES
    nearest = np.maximum(2 * _FAR * (last - first), 2 * bounds.table.floor)
    # One test for both, since a ramp must be joined to the next exactly where that one is old.
    old, joined = (first - time >= np.maximum(nearest, time) for time in (start, following))
    sags = _JOINT * bounds.error(low, high) * abs(weights[terms, None])
    mass, ramp = abs(density * gap)[joined], abs(np.where(old, density, weights[terms]))[~joined]
    sags[joined] += mass[:, None] * _sag(slopes, (low - gap)[joined], high[joined], step[joined])
    sags[~joined] += ramp[:, None] * _sag(bounds, low[~joined], high[~joined], step[~joined])
    return np.asarray(sags)


def _sums(groups: Array, values: Floats, count: int) -> Floats:
    """For each group, the sum of its rows of the values."""
    width = int(np.prod(values.shape[1:]))
    places = (groups[:, None] * width + np.arange(width)).ravel()
    return np.bincount(places, values.ravel(), count * width).astype(float).reshape(count, *values.shape[1:])
