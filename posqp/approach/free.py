"""Inputs that are free in continuous time: a grid is refined until its bound holds for all inputs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from posqp.approach.judge import Judge
from posqp.approach.search import AIMED_GAP, Search, without_traces
from posqp.arithmetic.doubles import Ball
from posqp.continuous import check_distance, grid
from posqp.continuous.dual import Dual
from posqp.continuous.peaks import Limit, state_limits
from posqp.continuous.relaxation import Relaxation, ridden
from posqp.core import limits
from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline
from posqp.core.tolerances import DISTANCE_GAP
from posqp.formulation.constraints import X_MAX, X_MIN
from posqp.formulation.further import with_further_keys
from posqp.formulation.response import Response, continuous_dynamics, grid_transfer
from posqp.formulation.transfer import Transfer
from posqp.qp.prove.distance import Miss

_MAX_INTERVALS = 5_000
_MAX_ENTRIES = 20_000_000
_PARTS = 3  # of an interval on which the proof fails, and of each interval where state limits are posed
_TIGHTER = 0.2 * DISTANCE_GAP  # the share of a limit that is kept free for what happens between its rows
_ENOUGH = 0.95 * DISTANCE_GAP  # where limits are posed, which makes one more grid dear
_RETREATS = (2e-4, 1e-3, 1e-2, 1e-1)  # shares of the input, given up where that did not suffice


class GridJudge(Judge):
    """`edges` are rising times to go. `gaps` and `past` say where its last tests fell short.

    A direction has an entry for each row of the target, then for each input's budget, and then, for each
    state limit, one for each interval. The transfer has no rows for those limits, which hold at all times.
    """

    def __init__(self, response: Response, edges: Floats) -> None:
        transfer = with_further_keys(response.problem, response.held(edges))
        super().__init__(response.problem, transfer, response.deadline)
        self.response, self.edges, self.limits = response, edges, state_limits(response.problem)
        self.gaps = np.zeros(len(edges) - 1)
        self.past: dict[Limit, Array] = {}

    @property
    def multipliers(self) -> int:
        return self.transfer.targets + self.problem.system.m + len(self.limits) * len(self.gaps)

    @property
    def time_to_go(self) -> Floats:
        return self.edges[::-1].copy()

    def states(self, u: Floats, deadline: Deadline) -> Floats:
        steps = u.reshape(self.transfer.bound.shape)
        return continuous_dynamics(self.problem).run(steps, self.problem.x0, self.time_to_go, deadline)

    def miss(self, u: Floats) -> Miss:
        miss = super().miss(u)
        if not miss.admissible:
            return miss
        self.past = check_distance.past_limits(self.response, self.edges, u.reshape(len(self.gaps), -1))
        return replace(miss, admissible=not self.past)

    def evident_bound(self) -> float:
        if not np.isinf(self.response.u_min).any():
            return super().evident_bound()
        return max(super().evident_bound(), check_distance.from_range(self.response))

    def bound(self, y: Floats) -> float:
        target, budget, weights = np.split(y, self.transfer.targets + np.array([0, self.problem.system.m]))
        weights = weights.reshape(len(self.limits), len(self.gaps))
        found = check_distance.least_distance(self.response, self.edges, target, budget, weights)
        self.gaps = found.gaps
        return found.distance

    def finer_bound(self, y: Floats, wanted: float, deadline: Deadline) -> float:
        return 0.0


class GridSearch(Search):
    """Only the `watched` state limits are posed.

    For the input they hold at each point of a finer grid, and for the bound on average over each interval.
    """

    judge: GridJudge
    lean_cost = 0.3 * DISTANCE_GAP  # the margin must cover what the kernel does within an interval

    def __init__(self, judge: GridJudge, watched: list[Limit]) -> None:
        self.watched = watched
        self.past: dict[Limit, Array] = {}  # where the last input that was offered passes a limit
        self._losses = np.zeros(len(judge.gaps))  # each interval's share of the gap, if limits are watched
        super().__init__(judge, _held_coarsely(judge, watched) if watched else None)

    @classmethod
    def first(cls, response: Response) -> GridSearch:
        """The nearest input is often a pulse at the very end, so the grid starts fine there."""
        edges = grid.first_grid(response)
        if np.isinf(response.U - response.u_min).any() or state_limits(response.problem):
            edges = np.union1d(edges, edges[1] / 6.0 ** np.arange(1, 5))
        return cls(GridJudge(response, edges), [])

    def refined(self) -> GridSearch | None:
        """None once the gap is closed, or the grid would be too large."""
        judge, system = self.judge, self.judge.problem.system
        if self.gap <= (_ENOUGH if self.watched else AIMED_GAP):
            return None
        fresh = [limit for limit in self.past if limit not in self.watched]
        watched = self.watched + fresh[: max(1, len(self.watched))]  # the worst often keeps the others too
        edges = judge.edges if watched != self.watched else self._finer()
        variables, rows = len(edges) * system.m, _PARTS**2 * len(edges) * len(watched)
        if variables * system.n > _MAX_ENTRIES or variables * rows > limits.MAX_LIMIT_ENTRIES:
            return None
        return None if len(edges) > _MAX_INTERVALS else GridSearch(GridJudge(judge.response, edges), watched)

    def offer(self, proposed: Floats) -> None:
        self.past = {}
        super().offer(proposed)

    def approach(self) -> None:
        if not self.watched:
            super().approach()
            return
        judge, (u, y) = self.judge, self.solver.closest(self.least_ridge)
        self.offer(u)
        if self.gap <= AIMED_GAP:
            return
        pressed = Dual.of_rows(self.solver.transfer, grid.split(judge.edges, _PARTS)[::-1], y)
        points = ridden(judge.edges, pressed)
        ends = judge.edges[np.searchsorted(judge.edges, points.times) + (points.times > 0)]
        relaxed = Relaxation(judge.response, judge.edges, replace(points, spread_to=ends))
        self._losses = relaxed.losses(u)
        self._bound_by(relaxed.dual())

    def _finer(self) -> Floats:
        judge, failed = self.judge, np.isinf(self.judge.gaps)
        parts = np.where(failed, 2 if self.watched else _PARTS, 1)
        for intervals in self.past.values():
            parts[intervals] = _PARTS
        if self.watched:
            share = 1.2 - AIMED_GAP / self.gap  # a little more than the part of the gap that must go
            edges = grid.worst_split(judge.edges, self._losses, share)
            parts[np.diff(np.searchsorted(edges, judge.edges)) > 1] = 1  # these are split already
        else:
            gaps = np.where(failed, 0, judge.gaps)
            edges = grid.refined(judge.response, judge.edges, gaps, 0.2 * DISTANCE_GAP * self.size)
        edges = grid.merged(edges, grid.split(judge.edges, parts))
        if failed[0] and judge.response.table.floor:
            edges = np.union1d(edges, np.maximum(edges[1] / 4.0 ** np.arange(1, 6), grid.SHORTEST))
        return edges if len(edges) > len(judge.edges) else grid.split(edges, 2)

    def _prove(self, y: Floats) -> None:
        transfer, clean = self.judge.transfer, without_traces(self.judge.transfer, y)
        dual = Dual.of_rows(transfer, self.judge.time_to_go, clean)
        self._bound_by(replace(dual, target=y[: transfer.targets]))

    def _bound_by(self, dual: Dual) -> None:
        judge = self.judge
        weights = np.zeros((len(judge.limits), len(judge.gaps)))
        for row, limit in zip(weights, judge.limits, strict=True):
            own = (dual.states == limit.state) & (dual.weights * limit.side < 0)
            row[np.searchsorted(judge.edges, dual.times[own])] = np.abs(dual.weights[own])
        budget = np.broadcast_to(dual.budget, judge.problem.system.m)
        direction = np.concatenate([dual.target, budget, weights.ravel()])
        self._keep(judge.bound(direction), direction)

    def _prove_unleaned(self, y: Floats) -> None:
        """Without a margin, nothing holds between the edges."""

    def _variants(self, u: Floats) -> Iterator[Floats]:
        yield next(super()._variants(u))
        self.past = self.past or self.judge.past
        if self.watched and self.judge.past and self.miss is None:
            yield from (u + share * (self.solver.rest - u) for share in _RETREATS)


def _held_coarsely(judge: GridJudge, watched: list[Limit]) -> Transfer:
    """The judge's rows, and the limits, a little tighter, at each point of a finer grid."""
    coarse, edges, places = judge.transfer, grid.split(judge.edges, _PARTS), {}
    for kind in (X_MAX, X_MIN):
        states = np.array([limit.state for limit in watched if limit.kind is kind], int)
        places[kind] = np.tile(edges[-2::-1], len(states)), states.repeat(len(edges) - 1)
    fine, (steps, m), count = grid_transfer(judge.response, edges, places), coarse.bound.shape, coarse.targets
    columns = fine.columns.mid.reshape(steps, _PARTS, m, -1).sum(axis=1).reshape(steps * m, -1)
    columns[:, :count], errors = coarse.columns.mid[:, :count], np.zeros(columns.shape)
    errors[:, :count] = coarse.columns.error()[:, :count]
    rhs = fine.rhs.mid.copy()
    for group, rows in fine.by_group():
        if group.kind in places:
            levels = getattr(judge.problem, group.kind.key)[group.entries]
            rhs[rows] += group.kind.sign * np.minimum(_TIGHTER * np.abs(levels), np.abs(rhs[rows]) / 2)
    return replace(
        coarse,
        columns=Ball.around(columns, 0.0, errors),
        rhs=Ball.around(rhs),
        scale=fine.scale,
        largest=fine.largest,
        groups=fine.groups,
        shared={},
    )
