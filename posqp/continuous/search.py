"""The rounds of refinement. A grid's answer is a proposal, and what the checker finds shapes the next."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import product

import numpy as np

from posqp.arithmetic.doubles import DOUBLES
from posqp.continuous import grid, separators, structure
from posqp.continuous.check import (
    FACTOR,
    Finding,
    check_grid_separator,
    check_optimum,
    check_separator,
    readings,
)
from posqp.continuous.dual import Dual
from posqp.continuous.peaks import Limit, near_limits, state_bounds, state_limits
from posqp.continuous.pulses import Pulses, free_pulses, needed_pulses
from posqp.continuous.relaxation import RIDGE, Relaxation, refitted, ridden
from posqp.continuous.stiff import stiff_optimum
from posqp.continuous.switching import Switching
from posqp.core import limits
from posqp.core.data import Array, Floats, binary_fractions
from posqp.core.settings import OutOfTime, Settings
from posqp.core.tolerances import REFINED_ENERGY, REFINED_TARGET
from posqp.formulation.constraints import X_MAX, X_MIN
from posqp.formulation.enclosed import can_enclose, held_states, rows_in_balls
from posqp.formulation.response import Response, continuous_dynamics, grid_transfer
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem
from posqp.qp.decide import decide
from posqp.qp.outcome import Log, Outcome
from posqp.qp.propose.least_squares import LeastSquares

_MAX_ROUNDS = 60
_MAX_UNDECIDED_GRIDS = 3
_WORTH_EXPLAINING = 300_000  # entries of a grid, up to which an earlier reason is sought
_EXPLAINING_SHARE = 0.1  # of the time limit, for seeking it, or bound_needed, in many bits
_MAGNIFIED = "doubles cannot hold the optimal input, whose rounding the system magnifies. Shorten tf"
_TOO_FAINT = "the inputs' effect is so faint that the energy would pass 1e300. Change the units, or tf"
_FINE_GRID = 200  # intervals
_MAX_INTERVALS = 20_000
_MAX_ENTRIES = 20_000_000
_CLEARANCE_COST = 0.25 * REFINED_ENERGY
_CLEAR_MISS = 1e-4  # of the target's length: by so much the nearest input of an undecided grid falls short
_MOST_PARTS = 6  # of an interval within which a state passes its limit


class Search:
    """`edges` and `transfer` are those of the last grid that was solved, and `x` its states if optimal."""

    def __init__(self, response: Response, settings: Settings, log: Log) -> None:
        self.response, self.settings, self.log, self.deadline = response, settings, log, settings.deadline
        self.problem, self.dynamics = response.problem, continuous_dynamics(response.problem)
        self.edges = self._next = grid.first_grid(response)
        self.transfer = response.held(self.edges)  # until a grid is posed
        self.energy = 0.0
        self.x: Floats | None = None
        self._watched: set[tuple[float, Limit]] = set()  # the limits that have a row, with its time to go
        self._last: Dual | None = None  # the last separator, or optimum's multiplier, spread over its grid
        self._open = Outcome("undecided")  # the best that is proved so far
        self._open_grid = self.edges, self.transfer  # whose rows its separator has
        self._doubts: list[str] = []  # why grids gave nothing to refine by
        self._tried: set[str] = set()
        self._clearances: dict[Limit, float] = {}  # that the rows keep, for what happens between them
        self._in_balls = False  # whether grids may go on to higher precision

    @property
    def time_to_go(self) -> Floats:
        return self.edges[::-1].copy()

    def run(self, *, with_factor: bool = True) -> Outcome | Pulses:
        obstacle = "refining the grid did not close the gap between held inputs and all inputs"
        try:
            for _ in range(_MAX_ROUNDS):
                self.deadline.spend()
                self._pose()
                outcome = decide(self.transfer, self.settings, self.log, self._guess())
                if outcome.status != "optimal" and self._clearances:  # the limits may leave no room for them
                    self._clearances, self._tried = {}, self._tried | {"clearance"}
                    continue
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
        if obstacle in (_MAGNIFIED, _TOO_FAINT):
            return replace(self._open, obstacle=obstacle)
        remedy = "Set U, or intervals" if np.isinf(self.response.U).any() else "Set intervals"
        if np.isinf(self.response.u_min).any():
            remedy = "Bound the inputs on both sides, or set intervals"
        return replace(self._open, obstacle=f"{obstacle}. {remedy}, which may settle it")

    def _dual(self, rows: Floats) -> Dual:
        return Dual.of_rows(self.transfer, self.time_to_go, rows)

    def _too_large(self, count: int) -> bool:
        variables, limited = count * self.dynamics.m, len(self._watched)
        too_many = variables * (len(self.response.d) + limited) > _MAX_ENTRIES
        return count > _MAX_INTERVALS or too_many or variables * limited > limits.MAX_LIMIT_ENTRIES

    def _pose(self) -> None:
        """A limit that was watched at an end of an interval is watched within it, since its arc may grow."""
        after = np.searchsorted(self.edges, self._next)
        ends = self._next.tolist(), self.edges[(after - 1).clip(0)].tolist(), self.edges[after].tolist()
        for limit in {limit for _, limit in self._watched}:
            self._watched |= {
                (time, limit)
                for time, first, last in zip(*ends, strict=True)
                if {(first, limit), (last, limit)} & self._watched and time < self.response.tf
            }
        self.edges, self.transfer = self._next, self._transfer(self._next, self._watched)

    def _guess(self) -> Floats | None:
        return None if self._last is None else self._last.near_rows(self.transfer, self.time_to_go)

    def _transfer(self, edges: Floats, watched: set[tuple[float, Limit]]) -> Transfer:
        places = {}
        for kind in (X_MAX, X_MIN):
            rows = sorted(
                ((time, limit.state) for time, limit in watched if limit.kind is kind), reverse=True
            )
            places[kind] = np.array([time for time, _ in rows]), np.array([state for _, state in rows], int)
        series = rows_in_balls(self.problem, edges) if self._in_balls else None
        transfer = grid_transfer(self.response, edges, places, series)
        if not self._clearances:
            return transfer
        inward = np.zeros(len(transfer.scale))
        for limit, clearance in self._clearances.items():
            for group, own in transfer.by_group():
                if group.kind is limit.kind:
                    before_tf = (group.entries == limit.state) & (group.steps != len(edges) - 1)
                    inward[own] -= limit.side * clearance * before_tf
        return replace(transfer, rhs=transfer.rhs + DOUBLES.array(inward))

    def _first_time(self, test: str) -> bool:
        first = test not in self._tried
        self._tried.add(test)
        return first

    def _halve(self, doubt: str) -> Outcome | None:
        """Doubles were too short here. Other rows may settle the problem, or more bits the next grid."""
        if self._is_too_faint():
            return self._give_up(_TOO_FAINT)
        if not self._watched and self._open.status == "undecided" and self._first_time("other rows"):
            if proof := self._far_beyond_bounds():
                self._open, self._open_grid = proof, (self.edges, self.transfer)
            elif stiff := stiff_optimum(self.response, self.settings, self.log):
                self.edges, outcome, found = stiff
                self.transfer = self._transfer(self.edges, set())
                return self._accepted(outcome, found)
        if self._open.status == "infeasible" and self._first_time("explaining"):
            self.settings = self.settings.within(_EXPLAINING_SHARE * self.deadline.seconds)
            self.deadline = self.settings.deadline
        if not (self._in_balls or self._watched) and can_enclose(self.problem):
            self._in_balls = True
        else:
            self._doubts.append(doubt)
        self._next = grid.refined(self.response, self.edges, np.full(len(self.edges) - 1, np.inf), 1.0)
        return None

    def _is_too_faint(self) -> bool:
        """Whether no row of this grid moves enough for less, by Cauchy and Schwarz."""
        transfer = self.transfer
        effect = np.hypot.reduce(transfer.columns.mid / transfer.root[:, None], axis=0).max()
        return bool(0 < 1e150 * effect < transfer.misses(np.zeros(len(transfer.root))).max())

    def _give_up(self, doubt: str) -> Outcome | None:
        self._doubts += [doubt] * _MAX_UNDECIDED_GRIDS
        return None

    def _accepted(self, outcome: Outcome, found: Finding) -> Outcome:
        assert outcome.u is not None and found.energy is not None
        u = outcome.u.reshape(-1, self.dynamics.m)
        self.energy, self.x = found.energy, held_states(self.problem, self.time_to_go, u, self.deadline)
        attained = outcome.attained and not (self.problem.strict and found.touches)
        return replace(outcome, lower_bound=found.lower, target_miss=found.miss, attained=attained)

    def _optimum(self, outcome: Outcome) -> Outcome | Pulses | None:
        assert outcome.u is not None and outcome.multiplier is not None
        response, u, rows = self.response, outcome.u.reshape(-1, self.dynamics.m), outcome.multiplier
        if proof := self._past_limit():
            return proof
        self._last = self._dual(rows).spread(self.edges)
        if self._watch_edges(u):
            return None
        if response.table.floor and self._watched:
            rows = refitted(response, self.edges, self.transfer, rows)
            outcome = replace(outcome, multiplier=rows)
        dual = self._dual(rows)
        if self.transfer.series is not None:
            exact = binary_fractions(rows) if outcome.multiplier_exact is None else outcome.multiplier_exact
            outcome, dual = (
                replace(outcome, multiplier_exact=exact),
                replace(dual, exact=exact[: len(dual.target)]),
            )
        found = check_optimum(
            self.problem, self.time_to_go, u, dual, self.deadline, tie=outcome.tie, hasty=True
        )
        if found.holds:
            return self._accepted(outcome, found)
        if found.lower is not None:
            lower = max(found.lower, self._open.lower_bound or 0)
            self._open = Outcome("undecided", lower_bound=lower, upper_bound=found.energy)
        if found.breaches:
            self._watch_between(found, dual)
        elif found.gaps is None or found.energy is None:
            return self._against_signs() or self._needs_impulse() or self._halve(found.reason)
        else:
            pulsed = len(free_pulses(response)) and self._first_time("pulses")
            if pulsed and (pulses := needed_pulses(response, u, self._optimum_of)):
                return pulses
            self._next = grid.refined(response, self.edges, found.gaps, grid.AIMED * found.energy)
        return None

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
        key, limit = past
        self.edges = np.array([0, self.response.tf])
        self.transfer = self._transfer(self.edges, {(0.0, limit)})
        y = np.append(np.eye(1, self.transfer.targets, limit.state) * (key == "xf"), -1) * limit.side
        return self._separated([y], "state_limit")

    def _watch_edges(self, u: Floats) -> bool:
        """Limits join the QP only at the points where an optimum breaks them."""
        if not (near := near_limits(self.response, self.time_to_go, u)):
            return False
        count, drives = len(self._watched), np.column_stack([u, np.ones(len(u))])
        for limit in near:
            change = state_bounds(self.response, limit.state).table.forced(
                self.time_to_go, drives, self.deadline
            )
            path = limit.side * (self.problem.x0[limit.state] + change[:, 0])
            over = (
                path[1:] - limit.level + self._clearances.get(limit, 0) / 2
                > limit.allowance(self.problem, np.abs(path).max()) / 200
            )
            self._watched |= {(time, limit) for time in self.time_to_go[1:][over].tolist()}
        return len(self._watched) > count

    def _watch_between(self, found: Finding, dual: Dual) -> None:
        """Split each interval within which a state passes its limit, and watch the worst point.

        A clearance from the limit spares most of that work, as far as its price allows.
        """
        assert found.energy is not None
        times, widths = self.time_to_go, np.diff(self.edges)[::-1]
        parts, worst = np.ones(len(widths), int), []
        for limit, (passed, allowed) in found.breaches.items():
            intervals, first = np.unique(passed.stretches, return_index=True)
            price = 2 * np.abs(dual.weights[dual.states == limit.state]).sum() * len(found.breaches)
            kept = self._clearances.get(limit, 0.0)
            over = passed.values[first] - limit.level + kept
            if "clearance" not in self._tried and price > 0:
                kept = self._clearances[limit] = min(2 * over.max(), _CLEARANCE_COST * found.energy / price)
            over /= allowed + kept
            wanted = 2 * np.ceil(np.nan_to_num(np.sqrt(over) / 1.5).clip(1, _MOST_PARTS / 2)).astype(int)
            parts[intervals] = np.maximum(parts[intervals], wanted)
            worst += [(time, limit) for time in times[intervals] - passed.places[first]]
        self._next = grid.split(self.edges, parts[::-1])
        for time, limit in worst:
            nearest = self._next[np.abs(self._next - time).argmin()]
            if abs(nearest - time) > 1e-14 * time:
                nearest, self._next = time, np.union1d(self._next, time)
            if 0 <= nearest < self.response.tf:
                self._watched.add((float(nearest), limit))

    def _separated(self, proposals: Iterable[Floats | None], reason: str) -> Outcome | None:
        """Each proposal has the first rows of the transfer, or all."""
        for y in proposals:
            if y is not None:
                rows = np.pad(y, (0, len(self.transfer.scale) - len(y)))
                if (found := check_separator(self.problem, self._dual(rows), reason, self.deadline)).holds:
                    return Outcome("infeasible", multiplier=rows, reason=reason, conflict=found.conflict)
        return None

    def _against_signs(self) -> Outcome | None:
        return self._separated([structure.against_signs(self.response)], "outside_cone")

    def _needs_impulse(self) -> Outcome | None:
        if not self._first_time("impulse"):
            return None
        return self._separated(separators.beside_impulses(self.response), "outside_cone")

    def _obstacle(self, outcome: Outcome) -> Outcome | None:
        response, y, outcome = self.response, outcome.multiplier, replace(outcome, multiplier_exact=None)
        if outcome.status == "undecided" and outcome.arithmetic != DOUBLES.name:  # proved, but not in doubles
            return self._give_up(_MAGNIFIED)
        if outcome.reason not in (None, "outside_range", "outside_cone") and y is not None:
            return self._beyond_bounds(outcome, y)
        held = self._nearest_held("state_limit") if y is None and self._watched else None
        if held and np.abs(held[1].target).max() > _CLEAR_MISS:
            # An earlier grid reached the target, or no limit would be watched.
            return self._beyond_limits(Outcome("infeasible", reason="state_limit", first_reason=True), *held)
        if (proof := self._beyond_any_bound(outcome)) is not None:
            return proof
        if y is None or outcome.reason != "outside_cone":
            return self._halve(outcome.obstacle or "rounding hides whether the target is in the range")
        if proof := self._separated([y], "outside_cone"):
            return proof
        if self._open.status == "undecided" and (proof := self._beyond_this_bound(y)):
            self._open, self._open_grid = proof, (self.edges, self.transfer)
        if self._open.status == "infeasible" and self.transfer.columns.mid.size > _WORTH_EXPLAINING:
            self.edges, self.transfer = self._open_grid
            return self._open
        # The grid's separator is wrong where z asks for more than any bound. The grid lacks those directions.
        z = Switching(response, self.edges, self._dual(y))
        wrong = z.escapes(response.u_min, np.where(response.on, np.inf, 0))
        wrong[[0, -1]] = True
        self._next = grid.refined(response, self.edges, np.where(wrong, np.inf, 0), 1.0)
        self._doubt_if_free(wrong)
        return None

    def _beyond_any_bound(self, outcome: Outcome) -> Outcome | None:
        response, y = self.response, outcome.multiplier
        if self._first_time("range") and (
            proof := self._separated([structure.outside_range(response)], "outside_range")
        ):
            return proof
        # Where neither fractions nor a finer grid tell about the range, a later reason must do.
        in_doubt = outcome.reason == "outside_range"
        if in_doubt and not (self._doubts and self.dynamics.n > limits.MAX_EXACT_STATES):
            return None
        hint = None if y is None else y[: self.transfer.targets]
        proof = (
            self._against_signs()
            or self._separated([separators.widest(response, self.edges, hint)], "outside_cone")
            or self._needs_impulse()
        )
        return replace(proof, first_reason=False) if proof and in_doubt else proof

    def _beyond_this_bound(self, y: Floats) -> Outcome | None:
        """Taller and briefer pulses than the grid has might arrive. Then U may still rule them out."""
        if np.isinf(self.response.U).all():
            return None
        proof = self._separated([y], "bound_too_low")
        return proof and replace(proof, first_reason=False)

    def _far_beyond_bounds(self) -> Outcome | None:
        """The nearest end needs no well-conditioned rows."""
        if np.isinf(self.response.U - self.response.u_min).any():
            return None
        dual = separators.deepest(self.response)
        return self._beyond_this_bound(dual.target) if dual else None

    def _beyond_bounds(self, outcome: Outcome, separator: Floats) -> Outcome | None:
        response, reason = self.response, str(outcome.reason)
        if reason == "input_limit" and state_limits(self.problem):
            outcome = replace(outcome, first_reason=False)  # a grid has the limits at some times only
        is_limited = reason != "touches_bound" and len(self._dual(separator).times)
        if is_limited and (held := self._nearest_held(reason)):
            return self._beyond_limits(outcome, *held)
        for y in separators.nudged(response, self.edges, separator, response.U):
            claim = self._dual(y), reason, self.deadline, outcome.bound_needed
            found = check_grid_separator(self.problem, self.time_to_go, *claim, hasty=True)
            if found.holds:
                return replace(outcome, multiplier=y, conflict=found.conflict)
            if found.lower is not None:  # U is too low, but the grid overstates by how much
                self._open = replace(outcome, multiplier=y, bound_needed=None, conflict=found.conflict)
                self._open_grid, self._last = (self.edges, self.transfer), claim[0]
                break
        loss = separators.losses(response, self.edges, self._dual(separator))
        wanted, wrong = FACTOR * loss.size / 1.6, loss.escapes
        if outcome.bound_needed is None:  # then any margin will do
            wanted = max(wanted, loss.margin / 4, loss.gaps.sum() / 32)
        allowed, gaps = min(wanted, loss.gaps[~wrong].sum() / 4), np.where(wrong, np.inf, loss.gaps)
        self._next = grid.refined(response, self.edges, gaps, allowed if allowed > 0 else 1.0)
        self._doubt_if_free(wrong)
        return None

    def _nearest_held(self, reason: str) -> tuple[Floats, Dual] | None:
        """With their multiplier, where inputs that have a bound may ride a limit that can itself be kept."""
        if np.any(np.isinf(self.response.u_min) & np.isinf(self.response.U)):
            return None
        watched = {limit for _, limit in self._watched}
        transfer = self._transfer(self.edges, set(product(self.edges[:-1].tolist(), watched)))
        transfer = transfer.only(transfer.rows_of(reason))
        u, y = LeastSquares(transfer, self.deadline).closest(RIDGE)
        is_kept = (transfer.misses(u) <= REFINED_TARGET * transfer.row_scales(u))[transfer.targets :].all()
        return (u, Dual.of_rows(transfer, self.time_to_go, y)) if is_kept else None

    def _beyond_limits(self, outcome: Outcome, u: Floats, pressed: Dual) -> Outcome | None:
        """There the grid's separator has the right sign only on average, so a better one is sought."""
        response, reason, points = self.response, str(outcome.reason), ridden(self.edges, pressed)
        relaxed = Relaxation(response, self.edges, next(readings(response, self.edges, points)), reason)
        if relaxed.margin > 0 and not relaxed.escapes.any():
            found = check_separator(self.problem, relaxed.dual(), reason, self.deadline)
            if found.holds:
                self.transfer, y = relaxed.dual(points).on_grid(response, self.edges)
                return replace(outcome, multiplier=y, conflict=found.conflict)
        self._next = grid.worst_split(self.edges, relaxed.losses(u))
        return None

    def _doubt_if_free(self, wrong: Array) -> None:
        """Against an input of any sign and size, z must be exactly 0, which no refinement brings about."""
        free = np.isinf(self.response.u_min) & np.isinf(self.response.U)
        if free.any() and wrong.all() and len(wrong) > _FINE_GRID:
            self._doubts.append("no held input is admissible, but that shows nothing of unbounded free ones")
