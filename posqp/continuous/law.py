"""The closed form's input u(τ) = Q⁻¹K(τ)ᵀy as a function of the time to go, and the states that it gives."""

from __future__ import annotations

import math

import numpy as np

from posqp.continuous.peaks import Curve
from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline
from posqp.core.tolerances import REFINED_TARGET, TIE
from posqp.formulation.response import Response, continuous_dynamics
from posqp.problem import Problem
from posqp.systems.kernel.bounds import Bounds
from posqp.systems.kernel.contour import gauss
from posqp.systems.kernel.functions import Kernel
from posqp.systems.kernel.series import Series
from posqp.systems.kernel.table import NODES, Table

MANY_INPUTS = 16  # from which on a table of the response to each is worth avoiding
_LAST_PIECE = 1e-9  # of the time to go: over so short a lag the input is all but constant


class Law:
    """`table` has one row, and a column for each input."""

    def __init__(self, table: Table) -> None:
        self.table = table

    @classmethod
    def of(cls, z: Table, Q: Floats) -> Law:
        """From the table of yᵀK(τ)."""
        inverse = np.linalg.inv(Q)
        terms = z.series.terms @ inverse
        terms[np.abs(terms) <= TIE * np.abs(z.series.terms) @ np.abs(inverse)] = 0
        series = Series(z.series.exponents, terms)
        return cls(Table(z.edges, z.coefficients @ inverse, z.errors @ np.abs(inverse), series))

    def __call__(self, times: Floats) -> Floats:
        u = np.empty((len(times), self.table.errors.shape[2]))
        singular = (times == 0) & (self.table.floor > 0)
        u[~singular], u[singular] = self.table.at(times[~singular])[:, 0], self._at_end()
        return u

    def _at_end(self) -> Floats:
        """The limit as the time to go falls to 0. It is infinite where a power below 0 leads."""
        exponents, leading = self.table.series.leading()
        return np.asarray(np.where(exponents < 1, np.copysign(np.inf, leading[0]), leading[0]))

    def signed(self, j: int, sign: float) -> Law:
        """sign·u[j] alone."""
        return Law(self.table.of_inputs(np.array([j])).combined(np.array([[sign]], float)))

    def curve(self, size: float) -> Curve:
        """A law of one input, against a level of 0 or more.

        The input counts as computed, unless its error passes REFINED_TARGET times `size`. Up to a tie of
        `size`, the error also excuses an input that is computed above the level, as a true 0 may be.
        """
        table, bounds = self.table, Bounds(self.table)
        exponents, terms = table.series.exponents, table.series.terms[:, 0, 0]

        def at(_: Array, times: Floats) -> tuple[Floats, Floats]:
            errors = table.errors_at(times)[:, 0, 0]
            # A singular input's rounding grows with it, by less than 1/√τ.
            growth = np.sqrt(table.edges[-1] / np.maximum(times, table.floor)) if table.floor else 1
            shares = (
                np.minimum(errors, REFINED_TARGET * size * growth),
                np.minimum(errors, TIE * size * growth),
            )
            forgiven = sum(shares) / 2  # the upper end falls by both, and the lower end stays
            return self(times)[:, 0] - forgiven, errors - forgiven

        def sag(_: Array, low: Floats, high: Floats) -> Floats:
            sags = bounds.derivative(2, low, high, high - low)[:, 0] / 8
            if terms.any():  # where a negative leading power outweighs the rest, it does so all the way to 0
                first = int((terms != 0).argmax())
                rest = high[:, None] ** (exponents[first + 1 :] - exponents[first]) @ terms[first + 1 :].clip(
                    0
                )
                sags[(high <= table.floor) & (terms[first] + rest < 0)] = -np.inf
            return np.asarray(sags)

        return Curve(at, sag)


def along(problem: Problem, y: Floats, deadline: Deadline) -> Table:
    """Of yᵀK(τ). With many inputs at order 1, one response of the adjoint spares one for each input."""
    dynamics = continuous_dynamics(problem)
    if dynamics.m < MANY_INPUTS or not dynamics.is_ordinary:
        return Response.of(problem, deadline).table.combined(y[None])
    assert problem.tf is not None
    end, adjoint = y if problem.yf is None else y @ dynamics.C, Kernel(dynamics.A.T, dynamics.alpha)
    z = Table.build(adjoint, end[:, None], dynamics.exact_orders, problem.tf, deadline).combined(dynamics.B.T)
    coefficients, errors, terms = (a.swapaxes(-1, -2) for a in (z.coefficients, z.errors, z.series.terms))
    return Table(z.edges, coefficients, errors, Series(z.series.exponents, terms))


class LawState:
    """One state under a law: its free response plus ∫₀ᵗ K(σ)·u(τ + σ) dσ at the time t = tf − τ.

    On stretch 0 a place is the time t, and on stretch 1 the time to go τ, so that both ends stay sharp.
    """

    def __init__(self, response: Response, law: Law, state: int, kernel: Bounds) -> None:
        problem = response.problem
        self.tf, self.deadline, self.law, self.kernel = response.tf, response.deadline, law, kernel
        self.start, self.end = problem.x0[state], None if problem.xf is None else problem.xf[state]
        self.inputs, last = Bounds(law.table), np.array([self.tf])
        self.first = np.append(np.abs(law(last)[0]), 1)  # the jump at t = 0, with that of A x0
        self.first_slope = self.inputs.derivative(1, last, last, self.tf)[0]

    def curve(self, side: int) -> Curve:
        """Of side·x. The sag bounds the distance from the chord on either side."""

        def at(stretches: Array, places: Floats) -> tuple[Floats, Floats]:
            found = np.array([self._at(*self.times(*point)) for point in zip(stretches, places, strict=True)])
            return side * found[:, 0], found[:, 1]

        return Curve(at, lambda *cells: np.array([self._sag(*cell) for cell in zip(*cells, strict=True)]))

    def times(self, stretch: int, place: float) -> tuple[float, float]:
        """The time, and the time to go."""
        return (self.tf - place, place) if stretch else (place, self.tf - place)

    def _lags(self, time: float, to_go: float) -> Floats:
        """Cuts in σ up to `time`. Below the first, the kernel is its series."""
        edges = self.kernel.table.edges
        if edges[0] and to_go:
            halvings = math.ceil(math.log2(edges[0]) - math.log2(to_go) - math.log2(_LAST_PIECE))
            edges = np.union1d(edges, np.ldexp(edges[0], -np.arange(max(halvings, 0) + 1)))
        return np.append(edges[edges < time], time)

    def _at(self, time: float, to_go: float) -> tuple[float, float]:
        self.deadline.spend()
        if not time or (not to_go and self.end is not None):
            return float(self.end if time and self.end is not None else self.start), 0.0
        table, law, cuts = self.kernel.table, self.law.table, self._lags(time, to_go)
        shifted = law.edges - to_go
        cuts = np.union1d(cuts, shifted[(shifted > cuts[0]) & (shifted < time)])
        nodes, weights = gauss(NODES)
        lags = (cuts[:-1, None] + np.diff(cuts)[:, None] * nodes).ravel()
        weights = np.outer(np.diff(cuts), weights).ravel()
        K, u = table.at(lags)[:, 0, :-1], self.law(to_go + lags)
        doubt = table.errors_at(lags)[:, 0, :-1] * np.abs(u) + np.abs(K) * law.errors_at(to_go + lags)[:, 0]
        ends = np.array([cuts[0], time])
        steps, step_errors = table.step_response(ends)[:, 0], self.kernel.step_error(ends)
        value = self.start + steps[1, -1] + weights @ (K * u).sum(axis=1)
        error = step_errors[1, -1] + weights @ doubt.sum(axis=1)
        if to_go:
            last = steps[0, :-1] * self.law(np.array([to_go]))[0]
            return float(value + last.sum()), float(error + _LAST_PIECE * np.abs(last).sum())
        return float(value + self._series_product(cuts[0], signed=True)), float(error)

    def _sag(self, stretch: int, low: float, high: float) -> float:
        """u is a jump at t = 0, a corner there, and a smooth rest. Each lag adds |K| times the rest's sag."""
        self.deadline.spend()
        (early, far), (late, near) = sorted([self.times(stretch, low), self.times(stretch, high)], key=_order)
        width, cell = high - low, (np.array([early]), np.array([late]))
        sag = self.kernel.step_sag(*cell, np.array([width]))[0] @ self.first
        sag += self.kernel.mass(*cell)[0, :-1] @ self.first_slope * width / self.tf / 4
        cuts = np.union1d(0, self._lags(late, near or far))
        masses = self.kernel.mass(cuts[:-1], cuts[1:])[:, :-1]
        met = np.minimum(near + cuts[:-1], self.tf), np.minimum(far + cuts[1:], self.tf)
        bends = np.fmin(self.inputs.derivative(2, *met, width) / 8, 2 * self.inputs.derivative(0, *met))
        pieces = np.where(masses == 0, 0, masses * bends).sum(axis=1)
        if not near and self.kernel.table.floor:
            regular = masses[0] @ self.inputs.derivative(0, cuts[1:2], met[1][:1])[0]
            pieces[0] = np.fmin(pieces[0], 2 * (self._series_product(cuts[1], signed=False) + regular))
        return float(sag + pieces.sum())

    def _series_product(self, end: float, *, signed: bool) -> float:
        """∫ K·u from 0 to `end` at the final time, or the same for the sizes of all terms."""
        if not end:
            return 0.0
        K, u = self.kernel.table.series, self.law.table.series
        left, right = K.terms[:, 0, :-1], u.terms[:, 0]
        products = left @ right.T if signed else np.abs(left) @ np.abs(right).T
        powers = K.exponents[:, None] + u.exponents - 1
        integrals = np.where(powers > 0, end**powers / powers, np.inf)
        return float(np.sum(np.where(products == 0, 0, products * integrals)))


def _order(times: tuple[float, float]) -> tuple[float, float]:
    return times[0], -times[1]
