"""The search on one Transfer: first the least distance with its proof, then a low energy at that distance."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from posqp.approach.judge import Judge
from posqp.core.data import Floats
from posqp.core.settings import Deadline, Settings
from posqp.core.tolerances import DISTANCE, DISTANCE_GAP
from posqp.formulation.transfer import Transfer
from posqp.qp.decide import decide
from posqp.qp.outcome import Log
from posqp.qp.propose.least_squares import LeastSquares
from posqp.qp.prove.distance import Miss

AIMED_GAP = 0.8 * DISTANCE_GAP
LEAST_RIDGES = (1e-10, 1e-13)
_SPARED = 0.3 * DISTANCE_GAP  # of the target's length: the most distance that is given up to save energy
_DEARER = 1.1  # the factor on the energy that the rest of the distance may cost
_TRACE = 1e-7
_PRICES = 24
_FINER_SECONDS = 1.0


class Search:
    """`u` and `miss` are of the best admissible input so far. `direction` proves `lower`, the best bound."""

    lean_cost = 0.02 * DISTANCE_GAP  # of the target's length: what the bound pays for its margin

    def __init__(self, judge: Judge, posed: Transfer | None = None) -> None:
        self.judge, self.size = judge, judge.size
        self.solver = LeastSquares(posed or judge.transfer, judge.deadline)
        self.u: Floats | None = None
        self.miss: Miss | None = None
        self.lower, self.direction = judge.evident_bound(), np.zeros(judge.multipliers)
        self.least_ridge = LEAST_RIDGES[0]
        self._proposed: list[Floats] = []

    @property
    def distance(self) -> float:
        return math.inf if self.miss is None else self.miss.distance

    @property
    def gap(self) -> float:
        return (self.distance - self.lower) / self.size

    def offer(self, proposed: Floats) -> None:
        if (found := self._admitted(proposed)) and found[1].distance < self.distance:
            self.u, self.miss = found

    def close_gap(self) -> None:
        for self.least_ridge in LEAST_RIDGES:
            self.approach()
            if self.gap <= AIMED_GAP:
                return
        deadline = Deadline.after(min(_FINER_SECONDS, self.judge.deadline.left))
        for y in self._proposed:
            if self.miss is not None and self.gap > AIMED_GAP:
                self._keep(self.judge.finer_bound(y, self.distance - AIMED_GAP * self.size, deadline), y)

    def try_optimum(self, settings: Settings) -> None:
        """Where doubles are too short for this search, `decide` may still find the target within reach."""
        if self.gap > AIMED_GAP and self.lower == 0:
            outcome = decide(self.judge.transfer, settings.within(settings.deadline.left / 2), Log())
            if outcome.u is not None:
                self.offer(outcome.u)

    def approach(self) -> None:
        transfer, solver = self.judge.transfer, self.solver
        u, y = solver.closest(self.least_ridge)
        self.offer(u)
        self._proposed.append(y)
        if not y[: transfer.targets].any():
            return
        if np.isfinite(transfer.upper - transfer.lower).all():
            self._prove(y)
        elif self.distance > self.lean_cost * self.size:
            lean = self.lean_cost * self.size / max(solver.unbounded_effort(u), self.size)
            self._prove(solver.closest(self.least_ridge, y[: transfer.targets], lean)[1])
            if self.gap > AIMED_GAP:
                self._prove_unleaned(y)

    def save_energy(self) -> None:
        """Lower the price of energy until the input comes near enough, and then while that costs little."""
        if self.u is None:
            return
        goal = min(self.lower + 0.9 * DISTANCE_GAP * self.size, self.distance + _SPARED * self.size)
        goal, price = max(goal, self.distance + DISTANCE * self.size), self.solver.first_price
        energy, spent = self.judge.transfer.energy, self.judge.transfer.energy(self.u)
        for stage in range(_PRICES):
            if energy(u := self.solver.cheapest(price, self.least_ridge)) >= spent:
                return
            if self._take(u, goal):
                break
            price /= 10 if stage < _PRICES / 2 and not self.solver.watched.any() else 100
        else:
            return
        allowed = _DEARER * energy(u)
        for fall in (1e2, 1e4, 1e7):
            u = self.solver.cheapest(price / fall, self.least_ridge)
            if not (energy(u) <= allowed and self._take(u, self.distance)):
                return

    def _take(self, u: Floats, goal: float) -> bool:
        transfer = self.judge.transfer
        if not math.hypot(*transfer.misses(u)[: transfer.targets]) <= goal:  # the quick test first
            return False
        if (found := self._admitted(u)) is None or found[1].distance > goal:
            return False
        self.u, self.miss = found
        return True

    def _prove(self, y: Floats) -> None:
        """An interior point leaves traces on the sides that it does not touch."""
        self._keep(self.judge.bound(y), y)
        if self.gap > AIMED_GAP and not np.array_equal(clean := without_traces(self.judge.transfer, y), y):
            self._proposed.append(clean)
            self._keep(self.judge.bound(clean), clean)

    def _prove_unleaned(self, y: Floats) -> None:
        """Where the cone of the columns holds a line, no direction has a margin."""
        self._prove(y)

    def _keep(self, bound: float, y: Floats) -> None:
        if bound > self.lower:
            self.lower, self.direction = bound, y

    def _admitted(self, proposed: Floats) -> tuple[Floats, Miss] | None:
        for u in self._variants(proposed):
            miss = self.judge.miss(u)
            if miss.admissible and miss.error <= DISTANCE * max(self.size, miss.distance) < math.inf:
                return u, miss
        return None

    def _variants(self, u: Floats) -> Iterator[Floats]:
        """Inputs that nearly sit on a bound are put there, unless that breaks a row."""
        transfer = self.judge.transfer
        if self.solver.watched.any():
            steps = np.abs(u).reshape(transfer.bound.shape)
            for share in (1e-9, 1e-6):
                near = share * np.maximum(np.tile(steps.max(axis=0), len(steps)), self.solver.per_input.min())
                snapped = np.where(transfer.ceiling - u < near, transfer.ceiling, u)
                yield np.where(u - transfer.lowest < near, transfer.lowest, snapped)
        yield u


def without_traces(transfer: Transfer, y: Floats) -> Floats:
    """The multiplier less what has a negligible effect beside the miss, whose entries share one unit."""
    units = np.append(transfer.columns.size.max(axis=0), np.ones(transfer.differences))
    units[: transfer.targets] = units[: transfer.targets].max() or 1
    effects = np.abs(y) * units
    return np.where(effects > _TRACE * effects.max(), y, 0.0)
