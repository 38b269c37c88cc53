"""The rounds of refinement. A grid's answer counts only once its proof is shown to hold for all inputs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from posqp import limits
from posqp.continuous import grid, separators
from posqp.continuous.gaps import Pull, asked
from posqp.continuous.pulses import Pulses, free_pulses, needed_pulses
from posqp.continuous.response import Response, system_of, with_limits
from posqp.data import Floats
from posqp.qp.decide import decide
from posqp.qp.outcome import Log, Outcome
from posqp.settings import Settings
from posqp.tolerances import REFINED_ENERGY, REFINED_TARGET, TIE

_MAX_ROUNDS = 40
_MAX_UNDECIDED_GRIDS = 3
_MAX_INTERVALS = 20_000
_MAX_ENTRIES = 20_000_000
_ACCEPTED = 0.8 * REFINED_ENERGY
_AIMED = 0.6 * REFINED_ENERGY
_FACTOR = 1e-5  # how closely bound_needed is bracketed


class Search:
    """`edges` and `transfer` are those of the last grid that was solved."""

    def __init__(self, response: Response, settings: Settings, log: Log) -> None:
        self.response, self.settings, self.log = response, settings, log
        self.problem, self.system = response.problem, system_of(response.problem)
        self.edges = self._next = grid.first_grid(response)
        self.transfer = response.held(self.edges)
        self._watched: set[tuple[float, int]] = set()  # the time to go and the state of each limit row
        self._guess: Floats | None = None
        self._open = Outcome("undecided")  # the best that is known so far
        self._undecided_grids = 0
        self._tried: set[str] = set()

    @property
    def time_to_go(self) -> Floats:
        return self.edges[::-1].copy()

    def states(self, u: Floats) -> Floats:
        return self.system._run(u, self.problem.x0, self.time_to_go)

    def run(self) -> Outcome | Pulses:
        obstacle = "refining the grid did not close the gap between held inputs and all inputs"
        for _ in range(_MAX_ROUNDS):
            self._pose()
            outcome, watched = decide(self.transfer, self.settings, self.log, self._guess), len(self._watched)
            judge = self._optimum if outcome.status == "optimal" else self._obstacle
            if (answer := judge(outcome)) is not None:
                return answer
            count, rows = len(self._next) - 1, len(self.response.d) + len(self._watched)
            if self._undecided_grids >= _MAX_UNDECIDED_GRIDS:
                obstacle = outcome.obstacle or "rounding hides whether the target is in the range"
            elif self.settings.deadline.left <= 0:
                obstacle = f"refining the grid passed the time limit of {self.settings.deadline.seconds:g} s"
            elif count > _MAX_INTERVALS or count * rows * self.system.m > _MAX_ENTRIES:
                obstacle = f"the next grid would have {count:,} intervals, which is too many"
            elif count >= len(self.edges) or len(self._watched) > watched:
                continue
            break
        if self.edges[1] < 4 * grid.SHORTEST:
            obstacle = "the optimal input is too brief a pulse for doubles to hold its grid"
        remedy = "Set U, or intervals" if np.isinf(self.response.U).any() else "Set intervals"
        return replace(self._open, obstacle=f"{obstacle}. {remedy}, which may settle it")

    def _pose(self) -> None:
        self.edges, self.transfer = self._next, self.response.held(self._next)
        if self._watched:
            times, states = np.array(sorted(self._watched, reverse=True)).T
            steps = len(self.edges) - 1 - np.searchsorted(self.edges, times)
            entries = len(steps) * len(self.transfer.upper)
            limits.require_at_most("x_max", entries, limits.MAX_LIMIT_ENTRIES, "entries in its rows")
            limited = np.column_stack([steps, states.astype(int)])
            self.transfer, self._guess = with_limits(self.problem, self.transfer, self.edges, limited), None

    def _first_time(self, test: str) -> bool:
        first = test not in self._tried
        self._tried.add(test)
        return first

    def _optimum(self, outcome: Outcome) -> Outcome | Pulses | None:
        assert outcome.u is not None and outcome.multiplier is not None and outcome.lower_bound is not None
        response, u = self.response, outcome.u.reshape(-1, self.system.m)
        energy, y = self.transfer.energy(u), outcome.multiplier
        if (proof := self._target_past_limit()) is not None:
            return proof
        if self._passes_limits(u):
            return None
        if not energy:
            return outcome
        pull, Q = Pull.of(response, self.edges, self.transfer, y), self.problem.Q
        gaps = pull.energy_gaps(u[::-1], Q, response.U)
        lower = outcome.lower_bound - float(gaps.clip(0).sum())
        if energy - lower <= _ACCEPTED * lower:
            attained = outcome.attained and not (self.problem.strict and pull.touches(Q, response.U))
            return replace(outcome, lower_bound=lower, attained=attained)
        pulsed = len(free_pulses(response)) and self.problem.x_max is None and self._first_time("pulses")
        if pulsed and (pulses := needed_pulses(response, u, self._optimum_of)):
            return pulses
        self._open = Outcome(
            "undecided", lower_bound=max(lower, self._open.lower_bound or 0), upper_bound=energy
        )
        self._guess, self._next = y, grid.refined(response, self.edges, gaps, _AIMED * energy)
        return None

    def _optimum_of(self, response: Response) -> tuple[Floats, Floats, float] | None:
        search = Search(response, self.settings, self.log)
        search._tried |= {"pulses", "range"}  # both tests speak of the problem's own rows
        found = search.run()
        if isinstance(found, Pulses) or found.u is None:
            return None
        return search.edges, found.u.reshape(-1, self.system.m)[::-1], search.transfer.energy(found.u)

    def _target_past_limit(self) -> Outcome | None:
        """The target's row and the limit's row at tf then cancel exactly, which samples could not show."""
        xf, x_max = self.problem.xf, self.problem.x_max
        if xf is None or x_max is None or not np.any(over := xf - x_max > 2 * TIE * self.response.scale):
            return None
        state = int(over.argmax())
        self._watched = {(0.0, state)}
        self._pose()
        y = np.append(np.eye(len(xf))[state], -1)
        return Outcome("infeasible", multiplier=y, reason="state_limit")

    def _passes_limits(self, u: Floats) -> bool:
        """Limits join the QP only at the points where an optimum breaks them."""
        if self.problem.x_max is None:
            return False
        x = self.states(u)
        over = x[1:] - self.problem.x_max > REFINED_TARGET / 200 * np.abs(x).max(axis=0)
        times = self.time_to_go[1:]
        broken = {(float(times[k]), int(state)) for k, state in np.argwhere(over)}
        self._watched |= broken
        return bool(broken)

    def _obstacle(self, outcome: Outcome) -> Outcome | None:
        response, y = self.response, outcome.multiplier
        if outcome.reason in ("bound_too_low", "touches_bound", "state_limit") and y is not None:
            return self._beyond_bounds(outcome, y)
        if not self._watched and (proof := self._beyond_any_bound(outcome)) is not None:
            return proof
        self._undecided_grids += outcome.reason != "outside_cone"
        if y is None or outcome.reason != "outside_cone":
            self._next = grid.refined(response, self.edges, np.full(len(self.edges) - 1, np.inf), 1.0)
            return None
        pull = Pull.of(response, self.edges, self.transfer, y)
        if pull.never_positive(response.U > 0):
            return outcome
        # The grid's separator is wrong where it pulls forward. Those are the directions that the grid lacks.
        wrong = pull.surplus(response.U > 0) > 0
        wrong[[0, -1]] = True
        self._next = grid.refined(response, self.edges, np.where(wrong, np.inf, 0), 1.0)
        return None

    def _beyond_any_bound(self, outcome: Outcome) -> Outcome | None:
        response, transfer = self.response, self.transfer
        if self._first_time("range") and (y := separators.outside_range(response, transfer)) is not None:
            return Outcome("infeasible", multiplier=y, reason="outside_range")
        if outcome.reason == "outside_range":
            return None
        y = separators.against_signs(response, transfer)
        y = separators.outside_cone(response, self.edges) if y is None else y
        return None if y is None else Outcome("infeasible", multiplier=y, reason="outside_cone")

    def _beyond_bounds(self, outcome: Outcome, separator: Floats) -> Outcome | None:
        response, U = self.response, self.response.U
        candidates = separators.nudged(response, self.edges, separator) if np.isinf(U).any() else [separator]
        for y in candidates:
            pull = Pull.of(response, self.edges, self.transfer, y)
            held, gaps = pull.reach(U)
            wanted, offered = asked(self.transfer, y), float(held.sum() + gaps.sum())
            if not pull.never_positive(np.isinf(U)):
                continue
            if outcome.reason == "touches_bound" and gaps.sum() <= TIE * offered:
                return replace(outcome, multiplier=y)
            if wanted > offered:
                self._open = replace(outcome, multiplier=y)
                needed = outcome.bound_needed
                if needed is None or needed * offered <= wanted * (1 + _FACTOR):
                    return self._open
            break
        pull = Pull.of(response, self.edges, self.transfer, separator)
        held, gaps = pull.reach(U)
        gaps[pull.surplus(np.isinf(U)) > 0] = np.inf
        allowed = min(_FACTOR * held.sum(), gaps[np.isfinite(gaps)].sum()) / 4
        self._next = grid.refined(response, self.edges, gaps, allowed or 1.0)
        return None
