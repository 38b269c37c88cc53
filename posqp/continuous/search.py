"""The rounds of refinement. A grid's answer is a proposal, and what the checker finds shapes the next."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from posqp.continuous import grid, separators, structure
from posqp.continuous.check import FACTOR, Finding, check_optimum, check_separator
from posqp.continuous.peaks import near_limits
from posqp.continuous.pulses import Pulses, free_pulses, needed_pulses
from posqp.continuous.switching import Switching
from posqp.core import limits
from posqp.core.data import Floats
from posqp.core.settings import OutOfTime, Settings
from posqp.core.tolerances import REFINED_ENERGY, REFINED_TARGET
from posqp.formulation.constraints import X_MAX
from posqp.formulation.response import Response, continuous_dynamics, with_limits
from posqp.problem import Problem
from posqp.qp.decide import decide
from posqp.qp.outcome import Log, Outcome

_MAX_ROUNDS = 60
_MAX_UNDECIDED_GRIDS = 3
_MAX_INTERVALS = 20_000
_MAX_ENTRIES = 20_000_000
_AIMED = 0.6 * REFINED_ENERGY
_MOST_PARTS = 6  # of an interval within which a state passes its limit


class Search:
    """`edges` and `transfer` are those of the last grid that was solved, and `x` its states if optimal."""

    def __init__(self, response: Response, settings: Settings, log: Log) -> None:
        self.response, self.settings, self.log, self.deadline = response, settings, log, settings.deadline
        self.problem, self.dynamics = response.problem, continuous_dynamics(response.problem)
        self.edges = self._next = grid.first_grid(response)
        self.transfer = response.held(self.edges)
        self.energy = 0.0
        self.x: Floats | None = None
        self._watched: set[tuple[float, int]] = set()  # the time to go and the state of each limit row
        self._guess: Floats | None = None
        self._open = Outcome("undecided")  # the best that is proved so far
        self._open_grid = self.edges, self.transfer  # whose rows its separator has
        self._doubts: list[str] = []  # why grids gave nothing to refine by
        self._tried: set[str] = set()

    @property
    def time_to_go(self) -> Floats:
        return self.edges[::-1].copy()

    def run(self, *, with_factor: bool = True) -> Outcome | Pulses:
        obstacle = "refining the grid did not close the gap between held inputs and all inputs"
        try:
            for _ in range(_MAX_ROUNDS):
                self.deadline.spend()
                self._pose()
                outcome = decide(self.transfer, self.settings, self.log, self._guess)
                watched = len(self._watched)
                judge = self._optimum if outcome.status == "optimal" else self._obstacle
                if (answer := judge(outcome)) is not None:
                    return answer
                if self._open.status == "infeasible" and not with_factor:
                    break
                self.deadline.spend()
                count = len(self._next) - 1
                if len(self._doubts) >= _MAX_UNDECIDED_GRIDS:
                    obstacle = self._doubts[-1]
                elif self._too_large(count):
                    obstacle = f"the next grid would have {count:,} intervals, which is too many"
                elif count >= len(self.edges) or len(self._watched) > watched:
                    continue
                break
        except OutOfTime:
            obstacle = f"refining the grid would pass the time limit of {self.deadline.seconds:g} s"
        if self._open.status == "undecided" and (proof := self._past_limit()):
            return proof
        if self.edges[1] < 4 * grid.SHORTEST:
            obstacle = "the optimal input is too brief a pulse for doubles to hold its grid"
        self.edges, self.transfer = self._open_grid
        remedy = "Set U, or intervals" if np.isinf(self.response.U).any() else "Set intervals"
        return replace(self._open, obstacle=f"{obstacle}. {remedy}, which may settle it")

    def limit_multiplier(self, rows: Floats) -> Floats | None:
        """From a multiplier for each row of the transfer, μ at the end of each interval."""
        if (limits := self.transfer.group(X_MAX)) is None:
            return None
        spread = np.zeros((len(self.edges) - 1, self.dynamics.n))
        spread[limits.places] -= rows[self.transfer.targets :]
        return spread

    def _too_large(self, count: int) -> bool:
        variables, limited = count * self.dynamics.m, len(self._watched)
        too_many = variables * (len(self.response.d) + limited) > _MAX_ENTRIES
        return count > _MAX_INTERVALS or too_many or variables * limited > limits.MAX_LIMIT_ENTRIES

    def _pose(self) -> None:
        edges, transfer = self._next, self.response.held(self._next)
        if self._watched:
            times, states = np.array(sorted(self._watched, reverse=True)).T
            limited = np.column_stack([len(edges) - 1 - np.searchsorted(edges, times), states.astype(int)])
            transfer, self._guess = with_limits(self.problem, transfer, edges, limited, self.deadline), None
        self.edges, self.transfer = edges, transfer

    def _first_time(self, test: str) -> bool:
        first = test not in self._tried
        self._tried.add(test)
        return first

    def _halve(self, doubt: str) -> None:
        self._doubts.append(doubt)
        self._next = grid.refined(self.response, self.edges, np.full(len(self.edges) - 1, np.inf), 1.0)

    def _optimum(self, outcome: Outcome) -> Outcome | Pulses | None:
        assert outcome.u is not None and outcome.multiplier is not None
        response, u, rows = self.response, outcome.u.reshape(-1, self.dynamics.m), outcome.multiplier
        if proof := self._past_limit():
            return proof
        if self._watch_edges(u):
            return None
        y, mu = rows[: self.transfer.targets], self.limit_multiplier(rows)
        found = check_optimum(self.problem, self.time_to_go, u, y, mu, self.deadline)
        if found.holds:
            assert found.energy is not None
            self.energy, self.x = found.energy, self._states(u)
            attained = outcome.attained and not (self.problem.strict and found.touches)
            return replace(outcome, lower_bound=found.lower, target_miss=found.miss, attained=attained)
        if found.lower is not None:
            lower = max(found.lower, self._open.lower_bound or 0)
            self._open = Outcome("undecided", lower_bound=lower, upper_bound=found.energy)
        if found.breaches:
            self._watch_between(found)
        elif found.gaps is None or found.energy is None:
            if proof := self._against_signs() or self._needs_impulse():
                return proof
            self._halve(found.reason)
        else:
            pulsed = len(free_pulses(response)) and self._first_time("pulses")
            if pulsed and (pulses := needed_pulses(response, u, self._optimum_of)):
                return pulses
            self._guess, self._next = (
                rows,
                grid.refined(response, self.edges, found.gaps, _AIMED * found.energy),
            )
        return None

    def _states(self, u: Floats) -> Floats:
        return self.dynamics.run(u, self.problem.x0, self.time_to_go, self.deadline)

    def _optimum_of(self, problem: Problem) -> tuple[Floats, Floats, float, float] | None:
        search = Search(Response.of(problem, self.deadline), self.settings, self.log)
        search._tried.add("pulses")
        found = search.run()
        if isinstance(found, Pulses) or found.u is None or found.lower_bound is None:
            return None
        return search.edges, found.u.reshape(-1, self.dynamics.m)[::-1], found.lower_bound, search.energy

    def _past_limit(self) -> Outcome | None:
        """The target's row and the limit's row at tf cancel exactly. A start above x_max needs no target."""
        if (past := structure.end_past_limit(self.problem)) is None:
            return None
        key, state = past
        self.edges = np.array([0, self.response.tf])
        self.transfer = with_limits(
            self.problem, self.response.held(self.edges), self.edges, np.array([[1, state]])
        )
        y = np.append(np.eye(1, self.transfer.targets, state) * (key == "xf"), -1)
        return self._separated([y], "state_limit")

    def _watch_edges(self, u: Floats) -> bool:
        """Limits join the QP only at the points where an optimum breaks them."""
        if self.problem.x_max is None or not near_limits(self.response, u):
            return False
        x, limit = self._states(u), self.problem.x_max
        scale = np.where(limit == 0, np.abs(x).max(axis=0), np.abs(limit))
        times, over = self.time_to_go[1:], x[1:] - limit > REFINED_TARGET / 200 * scale
        broken = {(float(times[k]), int(state)) for k, state in np.argwhere(over)} - self._watched
        self._watched |= broken
        return bool(broken)

    def _watch_between(self, found: Finding) -> None:
        """Split each interval within which a state passes its limit, and watch the worst point."""
        assert self.problem.x_max is not None
        times, widths = self.time_to_go, np.diff(self.edges)[::-1]
        parts, worst = np.ones(len(widths), int), []
        for state, (passed, allowed) in found.breaches.items():
            intervals, first = np.unique(passed.stretches, return_index=True)
            over = (passed.values[first] - self.problem.x_max[state]) / allowed
            wanted = 2 * np.ceil(np.nan_to_num(np.sqrt(over) / 1.5).clip(1, _MOST_PARTS / 2)).astype(int)
            parts[intervals] = np.maximum(parts[intervals], wanted)
            worst += [(time, state) for time in times[intervals] - passed.places[first]]
        self._next = grid.split(self.edges, parts[::-1])
        for time, state in worst:
            nearest = self._next[np.abs(self._next - time).argmin()]
            if abs(nearest - time) > 1e-14 * time:
                nearest, self._next = time, np.union1d(self._next, time)
            if 0 <= nearest < self.response.tf:
                self._watched.add((float(nearest), state))

    def _judged(self, rows: Floats, reason: str, needed: float | None = None) -> Finding:
        y = rows[: self.transfer.targets]
        mu = self.limit_multiplier(rows) if len(rows) > len(y) else None
        return check_separator(
            self.problem,
            y,
            reason,
            self.deadline,
            bound_needed=needed,
            time_to_go=self.time_to_go,
            limit_multiplier=mu,
        )

    def _separated(self, proposals: Iterable[Floats | None], reason: str) -> Outcome | None:
        for y in proposals:
            if y is not None and self._judged(y, reason).holds:
                return Outcome(
                    "infeasible", multiplier=np.pad(y, (0, len(self.transfer.scale) - len(y))), reason=reason
                )
        return None

    def _against_signs(self) -> Outcome | None:
        return self._separated([structure.against_signs(self.response)], "outside_cone")

    def _needs_impulse(self) -> Outcome | None:
        if not self._first_time("impulse"):
            return None
        return self._separated(separators.beside_impulses(self.response), "outside_cone")

    def _obstacle(self, outcome: Outcome) -> Outcome | None:
        response, y = self.response, outcome.multiplier
        if outcome.reason in ("bound_too_low", "touches_bound", "state_limit") and y is not None:
            return self._beyond_bounds(outcome, y)
        if not self._watched and (proof := self._beyond_any_bound(outcome)) is not None:
            return proof
        if y is None or outcome.reason != "outside_cone":
            self._halve(outcome.obstacle or "rounding hides whether the target is in the range")
            return None
        if proof := self._separated([y], "outside_cone"):
            return proof
        # The grid's separator is wrong where z is positive. Those are the directions that the grid lacks.
        wrong = self._switching(y).surplus(response.U > 0)
        wrong[[0, -1]] = True
        self._next = grid.refined(response, self.edges, np.where(wrong, np.inf, 0), 1.0)
        return None

    def _switching(self, rows: Floats) -> Switching:
        mu = self.limit_multiplier(rows)
        by_edge = None if mu is None else np.pad(mu[::-1], ((0, 1), (0, 0)))
        return Switching(self.response, self.edges, rows[: self.transfer.targets], by_edge)

    def _beyond_any_bound(self, outcome: Outcome) -> Outcome | None:
        response = self.response
        if self._first_time("range") and (
            proof := self._separated([structure.outside_range(response)], "outside_range")
        ):
            return proof
        if outcome.reason == "outside_range":
            return None
        return (
            self._against_signs()
            or self._separated([separators.widest(response, self.edges)], "outside_cone")
            or self._needs_impulse()
        )

    def _beyond_bounds(self, outcome: Outcome, separator: Floats) -> Outcome | None:
        assert outcome.reason is not None
        response, U = self.response, self.response.U
        candidates = separators.nudged(response, self.edges, separator) if np.isinf(U).any() else [separator]
        for y in candidates:
            found = self._judged(y, outcome.reason, outcome.bound_needed)
            if found.holds:
                return replace(outcome, multiplier=y)
            if found.lower is not None:  # U is too low, but the grid overstates by how much
                self._open = replace(outcome, multiplier=y, bound_needed=None)
                self._open_grid = self.edges, self.transfer
                break
        z = self._switching(separator)
        held, gaps = z.reach(U)
        gaps[z.surplus(np.isinf(U))] = np.inf
        allowed = min(FACTOR * held.sum(), gaps[np.isfinite(gaps)].sum()) / 4
        self._next = grid.refined(response, self.edges, gaps, allowed if allowed > 0 else 1.0)
        return None
