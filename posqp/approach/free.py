"""Inputs that are free in continuous time: a grid is refined until its bound holds for all inputs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from posqp.approach.judge import Judge
from posqp.approach.search import AIMED_GAP, Search, without_traces
from posqp.arithmetic.doubles import Ball
from posqp.continuous import check_distance, grid
from posqp.continuous.peaks import Limit, state_limits
from posqp.core import limits
from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline
from posqp.core.tolerances import DISTANCE_GAP
from posqp.formulation.constraints import BUDGET
from posqp.formulation.further import with_further_keys
from posqp.formulation.response import Response, continuous_dynamics, with_limits
from posqp.formulation.transfer import Transfer
from posqp.qp.propose.least_squares import LeastSquares
from posqp.qp.prove.distance import Miss

_MAX_INTERVALS = 5_000
_MAX_ENTRIES = 20_000_000
_PARTS = 3  # of an interval on which the proof fails, and of each interval where state limits are posed
_TIGHTER = 0.2 * DISTANCE_GAP  # the share of a limit that is kept free for what happens between its rows
_UNEVEN = 0.25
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
    """Only the `watched` state limits are posed, on a finer grid.

    For the input they hold at each of its points, with inputs held on the coarse intervals. For the bound
    they hold on average over each coarse interval, with inputs held on the fine ones.
    """

    judge: GridJudge
    lean_cost = 0.3 * DISTANCE_GAP  # the margin must cover what the kernel does within an interval

    def __init__(self, judge: GridJudge, watched: list[Limit]) -> None:
        self.watched = watched
        self.past: dict[Limit, Array] = {}  # where the last input that was offered passes a limit
        if not watched:
            super().__init__(judge)
            return
        problem, edges = judge.problem, grid.split(judge.edges, _PARTS)
        fine, steps = judge.response.held(edges), np.arange(1, len(edges))
        for limit in watched:
            places = np.column_stack([steps, np.full(len(steps), limit.state)])
            fine = with_limits(problem, fine, edges, places, judge.deadline, limit.kind)
        posed = with_further_keys(problem, _held_coarsely(fine, judge.transfer, watched))
        super().__init__(judge, posed)
        self.prover = LeastSquares(with_further_keys(problem, _averaged(fine)), judge.deadline)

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
        if self.gap <= AIMED_GAP:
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

    def _finer(self) -> Floats:
        judge, failed = self.judge, np.isinf(self.judge.gaps)
        allowed = 0.2 * DISTANCE_GAP * self.size
        if self.watched:  # such a grid is dear, so it grows in small steps
            allowed = max(allowed, judge.gaps[~failed].sum() / 4)
        edges = grid.refined(judge.response, judge.edges, np.where(failed, 0, judge.gaps), allowed)
        parts = np.where(failed, 2 if self.watched else _PARTS, 1)
        if self.watched and self.sharpest is not None:
            # Where the bound's input varies most within an interval, the held one is furthest from it.
            moves = (self.sharpest * self.prover.lengths).reshape(len(failed), _PARTS, -1)
            uneven = np.ptp(moves, axis=1).sum(axis=1)[::-1]
            parts[uneven >= _UNEVEN * uneven.max()] = _PARTS
        for intervals in self.past.values():
            parts[intervals] = _PARTS
        edges = grid.merged(edges, grid.split(judge.edges, parts))
        if failed[0] and judge.response.table.floor:
            edges = np.union1d(edges, np.maximum(edges[1] / 4.0 ** np.arange(1, 6), grid.SHORTEST))
        return edges if len(edges) > len(judge.edges) else grid.split(edges, 2)

    def _prove(self, y: Floats) -> None:
        judge, transfer = self.judge, self.prover.transfer
        budget, weights = np.zeros(judge.problem.system.m), np.zeros((len(judge.limits), len(judge.gaps)))
        clean, watched = without_traces(transfer, y), iter(self.watched)
        for group, rows in list(transfer.by_group())[1:]:
            if group.kind is BUDGET:
                budget = group.to_field(clean[rows])
            else:
                weights[judge.limits.index(next(watched))] = np.abs(clean[rows][::-1])
        direction = np.concatenate([y[: transfer.targets], budget, weights.ravel()])
        self._keep(judge.bound(direction), direction)

    def _prove_unleaned(self, y: Floats) -> None:
        """Without a margin, nothing holds between the edges."""

    def _variants(self, u: Floats) -> Iterator[Floats]:
        yield next(super()._variants(u))
        self.past = self.past or self.judge.past
        if self.watched and self.judge.past and self.miss is None:
            yield from (u + share * (self.solver.rest - u) for share in _RETREATS)


def _held_coarsely(fine: Transfer, coarse: Transfer, watched: list[Limit]) -> Transfer:
    (steps, m), count = coarse.bound.shape, fine.targets
    columns = fine.columns.mid.reshape(steps, _PARTS, m, -1).sum(axis=1).reshape(steps * m, -1)
    columns[:, :count], errors = coarse.columns.mid[:, :count], np.zeros(columns.shape)
    errors[:, :count] = coarse.columns.error()[:, :count]
    rhs = fine.rhs.mid.copy()
    for limit, room in zip(watched, rhs[count:].reshape(len(watched), -1), strict=True):
        room -= limit.side * np.minimum(_TIGHTER * abs(limit.level), np.abs(room) / 2)
    return replace(
        fine,
        columns=Ball.around(columns, 0.0, errors),
        rhs=Ball.around(rhs),
        bound=coarse.bound,
        durations=coarse.durations,
        shared={},
    )


def _averaged(fine: Transfer) -> Transfer:
    """One row of each limit for each coarse interval: its mean by the trapezoid rule, and last its end."""
    count, steps = fine.targets, fine.bound.shape[0] // _PARTS

    def means(rows: Floats, at_start: float = 1.0) -> Floats:
        """`at_start` is a row's value at time 0, as a share of its first one."""
        points = rows[..., count:].reshape(*rows.shape[:-1], -1, steps, _PARTS)
        before = np.concatenate([at_start * points[..., :1, 0], points[..., :-1, -1]], axis=-1)
        mean = (points.sum(axis=-1) + (before - points[..., -1]) / 2) / _PARTS
        mean[..., -1] = points[..., -1, -1]
        return np.concatenate([rows[..., :count], mean.reshape(*rows.shape[:-1], -1)], axis=-1)

    groups = (replace(g, entries=g.entries[:steps], steps=np.arange(1, steps + 1)) for g in fine.groups[1:])
    return replace(
        fine,
        columns=Ball.around(means(fine.columns.mid, 0.0), 0.0, means(fine.columns.error())),
        rhs=Ball.around(means(fine.rhs.mid)),
        scale=means(fine.scale),
        largest=means(fine.largest),
        groups=(fine.groups[0], *groups),
        shared={},
    )
