"""How much better than a held input any input could do: what carries a proof from a grid to all inputs.

A multiplier y has the pull z(τ) = K(τ)ᵀy. Both gaps are integrals of a convex function of z, so the
trapezoid rule bounds them once z is widened by its curvature and by the kernel's error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from posqp.continuous.response import Response, system_of
from posqp.data import Array, Floats
from posqp.systems.kernel_series import Series
from posqp.tolerances import ROUNDOFF, TIE
from posqp.transfer import Transfer

_SAMPLES = 16  # steps across each piece of an interval
_SWEEPS = 60  # of coordinate descent for a full Q. The bound holds however few they are


@dataclass(frozen=True, eq=False)
class Pull:
    """z at sample times, scaled by the roots of their weights, which keeps it finite toward τ = 0."""

    z: Floats  # samples by inputs
    slack: Floats
    roots: Floats  # a column
    cells: Array  # the interval of each sample, counted from τ = 0
    totals: Floats  # the integral of z over each interval
    doubt: Floats  # its error
    missed: Floats  # what the samples miss of that integral next to a state limit
    series: Series
    rising: Array  # inputs whose pull is positive somewhere, as far as the structure can tell

    @classmethod
    def of(cls, response: Response, edges: Floats, transfer: Transfer, y: Floats) -> Pull:
        count, system = len(edges) - 1, system_of(response.problem)
        weights, table = y[: transfer.targets], response.table.combined(y[None, : transfer.targets])
        binding = np.flatnonzero(y[transfer.targets :])
        steps, states = transfer.limited[binding].T
        cuts = np.union1d(edges, table.edges)
        if table.floor > edges[1]:
            cuts = np.union1d(cuts, table.floor / 2.0 ** np.arange(math.log2(table.floor / edges[1])))
        sharp = np.unique(count - steps)
        if len(sharp):
            fine = 1e-6 if table.floor else 1 / max(1, np.diff(edges)[sharp].max() * system._kernel.fastest)
            shares = 4.0 ** -np.arange(1, math.ceil(-math.log(fine, 4)) + 1)
            cuts = np.union1d(cuts, edges[sharp, None] + np.diff(edges)[sharp, None] * shares)
        cuts = cuts[1:] if table.floor else cuts
        starts, widths = cuts[:-1], np.diff(cuts)
        times = starts[:, None] + widths[:, None] * np.linspace(0, 1, _SAMPLES + 1)
        z = table.at(times.ravel()).reshape(*times.shape, -1)
        slack = table.errors_at(starts)
        whole, signs = system._table(response.tf), [response.signs * weights[:, None]]
        for step, state, weight in zip(steps, states, y[transfer.targets :][binding], strict=True):
            limit, edge = whole.combined(weight * np.eye(1, system.n, state)), edges[count - step]
            earlier = starts >= edge
            lags = times[earlier] - edge
            if table.floor:
                lags[0, 0] = lags[0, 0] or lags[0, 1]
            z[earlier] += limit.at(lags.ravel()).reshape(*lags.shape, -1)
            slack[earlier] += limit.errors_at(lags[:, 0])
            signs.append(weight * system._signs(False)[[state]])
        # Between samples z leaves their chord by an eighth of its second difference. Twice that is taken.
        bend = np.pad(np.abs(np.diff(z, 2, axis=1)), ((0, 0), (2, 2), (0, 0)), "edge")
        slack = slack + np.maximum(np.maximum(bend[:, :-2], bend[:, 2:]), bend[:, 1:-1]) / 4
        trapezoid = np.r_[0.5, np.ones(_SAMPLES - 1), 0.5] / _SAMPLES
        roots = np.sqrt(np.outer(widths, trapezoid)).reshape(-1, 1)
        z, slack = z.reshape(len(roots), -1) * roots, slack.reshape(len(roots), -1) * roots
        cells = np.repeat(np.searchsorted(edges, starts, "right") - 1, _SAMPLES + 1)
        if table.floor:
            near, scaled = table.series.quadrature(float(cuts[0]))
            z, roots = np.vstack([scaled[:, 0], z]), np.vstack([near[:, None], roots])
            slack = np.vstack([table.errors[0] * near[:, None], slack])
            cells = np.append(np.zeros(len(near), int), cells)
        totals = (transfer.columns.mid @ y).reshape(count, -1)[::-1]
        doubt = (transfer.columns.error() @ np.abs(y)).reshape(count, -1)[::-1]
        missed = np.zeros(totals.shape)
        missed[sharp] = np.abs(_by_cell(z * roots, cells) - totals)[sharp]
        if table.floor and not np.all(np.vstack([np.zeros(system.m), *signs[1:]]) <= 0):
            missed[sharp] = np.inf  # a limit's pull may then rise without bound between samples
        rising = ~np.all(
            (np.vstack(signs) <= 0) | (np.r_[weights, np.ones(len(steps))] == 0)[:, None], axis=0
        )
        return cls(z, slack, roots, cells, totals, doubt, missed, table.series, rising)

    def energy_gaps(self, u: Floats, Q: Floats, U: Floats) -> Floats:
        """For each interval, the integral of the most by which 2zᵀv − vᵀQv beats its value at the held u."""
        held, upper = u[self.cells] * self.roots, self._scaled(U)
        best = self._best(Q, upper)
        scale = np.sqrt(Q.diagonal())
        curvature = Q.diagonal() * np.linalg.eigvalsh(Q / np.outer(scale, scale))[0]
        move, slope = best - held, self.z - best @ Q
        gains = []
        for shift in (-self.slack, self.slack):
            further = ((slope + shift) / curvature).clip(-best, upper - best)
            gains.append(2 * shift * move + further * (2 * (slope + shift) - curvature * further))
        gain = move * (2 * slope + move @ Q) + np.maximum(*gains)
        gaps = _by_cell(gain.sum(axis=1), self.cells) + 2 * np.sum(self.missed * u, axis=1)
        exponents, leading = self.series.leading()
        if np.any((exponents <= 0.5) & (leading[0] > 0) & np.isinf(U)):
            gaps[0] = np.inf
        return np.asarray(np.where(np.isnan(gaps), np.inf, gaps))

    def touches(self, Q: Floats, U: Floats) -> bool:
        """Whether the input that the multiplier asks for meets U, however briefly."""
        exponents, leading = self.series.leading()
        upper = self._scaled(U)
        soars = (exponents < 1) & (leading[0] > 0) & np.isfinite(U)
        return bool(soars.any() or np.any((self._best(Q, upper) >= upper * (1 - TIE)) & (upper > 0)))

    def reach(self, U: Floats) -> tuple[Floats, Floats]:
        """For each interval, the most that held inputs add along y, and the most that others add to that.

        Inputs without a bound are left out: see `never_positive`.
        """
        bound = np.where(np.isfinite(U) & self.rising, U, 0)
        on = self.totals > 0
        lost = (np.where(on[self.cells], -self.z, self.z) + self.slack).clip(0) * self.roots
        beyond = _by_cell(lost, self.cells) + np.where(on | np.isinf(self.missed), self.missed, 0)
        return (on * (self.totals + self.doubt)) @ bound, np.where(bound > 0, beyond, 0) @ bound

    def surplus(self, inputs: Array) -> Floats:
        """For each interval, the integral of the positive part of the pull on these inputs."""
        positive = (self.z + self.slack).clip(0) * self.roots
        return _by_cell(positive[:, inputs & self.rising].sum(axis=1), self.cells)

    def never_positive(self, inputs: Array) -> bool:
        chosen = inputs & self.rising
        soars = np.any(self.series.leading()[1][0, chosen] > 0) or np.isinf(self.missed[:, chosen]).any()
        return not soars and not self.surplus(inputs).any()

    def _scaled(self, U: Floats) -> Floats:
        return np.where(np.isinf(U), np.inf, np.where(np.isinf(U), 0, U) * self.roots)

    def _best(self, Q: Floats, upper: Floats) -> Floats:
        best = (self.z / Q.diagonal()).clip(0, upper)
        for _ in range(_SWEEPS if np.count_nonzero(Q) > len(Q) else 0):
            for j, row in enumerate(Q):
                best[:, j] = (best[:, j] + (self.z[:, j] - best @ row) / row[j]).clip(0, upper[:, j])
        return np.asarray(best)


def asked(transfer: Transfer, y: Floats) -> float:
    """The least that yᵀd can be for data within a tie."""
    slack = transfer.rhs.error() + (TIE + len(y) * ROUNDOFF) * transfer.scale
    return float(y @ transfer.rhs.mid - np.abs(y) @ slack)


def _by_cell(values: Floats, cells: Array) -> Floats:
    return np.add.reduceat(values, np.flatnonzero(np.diff(cells, prepend=-1)))
