"""A multiplier or a separator for inputs that are free in continuous time. It belongs to no grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from posqp.continuous.peaks import state_bounds
from posqp.core.data import Array, Floats
from posqp.core.tolerances import ROUNDOFF, TIE
from posqp.formulation import enclosed
from posqp.formulation.changed_states import can_change
from posqp.formulation.constraints import BUDGET, TARGET, X_MAX, X_MIN, Kind
from posqp.formulation.response import Response, continuous_dynamics, grid_transfer, pressed_margins, tie_of
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem, statement_of
from posqp.systems.kernel.bounds import Bounds


@dataclass(frozen=True, eq=False)
class Dual:
    """Its switching function is z(τ) = K(τ)ᵀ·target + Σ weight·K_state(τ − time)ᵀ − budget.

    Each term of the sum starts at its time to go. A weight above 0 presses on x_min, and one below on x_max.
    A term whose `spread_to` lies beyond its time is spread evenly from the one to the other.
    Every input that meets the constraints has ∫ zᵀu ≥ `level`.
    """

    target: Floats
    times: Floats = field(default_factory=lambda: np.zeros(0))
    states: Array = field(default_factory=lambda: np.zeros(0, int))
    weights: Floats = field(default_factory=lambda: np.zeros(0))
    budget: Floats = field(default_factory=lambda: np.zeros(1))  # one for each input, or one 0 for all
    spread_to: Floats | None = None
    exact: Array | None = None  # `target` in fractions, where its terms cancel too much for doubles

    @classmethod
    def of_fields(cls, y: Floats, time_to_go: Floats | None, read: Callable[[Kind], Floats | None]) -> Dual:
        """`read` gives a certificate's field. That of a limit has a row for the end of each interval."""
        budget = read(BUDGET)
        dual = cls(y) if budget is None else cls(y, budget=budget)
        for kind in (X_MAX, X_MIN):
            if (limits := read(kind)) is not None:
                assert time_to_go is not None
                steps, states = np.nonzero(limits)
                dual = replace(
                    dual,
                    times=np.append(dual.times, time_to_go[steps + 1]),
                    states=np.append(dual.states, states),
                    weights=np.append(dual.weights, kind.sign * limits[steps, states]),
                )
        return dual

    @classmethod
    def of_rows(cls, transfer: Transfer, time_to_go: Floats, rows: Floats) -> Dual:
        """From an entry for each row of a grid's transfer."""
        fields = {group.kind: group.to_field(rows[own]) for group, own in transfer.by_group()}
        return cls.of_fields(fields[TARGET], time_to_go, fields.get)

    def on_grid(self, response: Response, edges: Floats) -> tuple[Transfer, Floats]:
        """The transfer on these rising edges with the limits that it presses on, and its rows' entries."""
        pressed = {X_MAX: self.weights < 0, X_MIN: self.weights > 0}
        transfer = grid_transfer(
            response, edges, {kind: (self.times[own], self.states[own]) for kind, own in pressed.items()}
        )
        rows = [self.target, *(self.weights[own] for own in pressed.values())]
        if (budgets := transfer.group(BUDGET)) is not None:
            rows.append(budgets.from_field(np.broadcast_to(self.budget, len(budgets.names))))
        return transfer, np.concatenate(rows)

    def near_rows(self, transfer: Transfer, time_to_go: Floats) -> Floats:
        """A start for another grid. A row of a limit takes the weight that lies nearest to it."""
        rows = [self.target]
        for group in transfer.groups[1:]:
            if group.steps is None:
                rows.append(group.from_field(np.broadcast_to(self.budget, len(group.names))))
                continue
            rows.append(np.zeros(group.size))
            for state in np.unique(group.entries):
                mine, own = (
                    group.entries == state,
                    (self.states == state) & (self.weights * group.kind.sign > 0),
                )
                times = time_to_go[group.steps[mine]]  # falling
                borders = np.concatenate([[np.inf], (times[:-1] + times[1:]) / 2, [-np.inf]])
                shares = (borders[:, None] - self.times[own]) / np.maximum(self.widths[own], 1e-300)
                rows[-1][mine] = -np.diff(shares.clip(0, 1) @ self.weights[own])
        return np.concatenate(rows)

    def spread(self, edges: Floats, states: Array | None = None) -> Dual:
        """With its terms, or those on these states, spread to the middles of the intervals on either side.

        Then z has no jumps or spikes for a free input to use. A term at the final time stays a point.
        """
        marks, middles = np.searchsorted(edges, self.times), edges[:-1] + np.diff(edges) / 2
        chosen = (marks > 0) & (marks < len(middles)) & (True if states is None else states[self.states])
        first, last = (
            np.where(chosen, middles.take(at, mode="clip"), self.times) for at in (marks - 1, marks)
        )
        return replace(self, times=first, spread_to=last)

    @property
    def ends(self) -> Floats:
        return self.times if self.spread_to is None else self.spread_to

    @property
    def widths(self) -> Floats:
        return self.ends - self.times

    def with_marks(self, edges: Floats) -> Floats:
        """The edges, and the times between them at which a term starts or ends."""
        marks = np.append(self.times, self.ends)
        return np.union1d(edges, marks[marks < edges[-1]])

    @property
    def kinds(self) -> list[Kind]:
        """The constraints on which it presses."""
        parts = {TARGET: self.target, X_MAX: self.weights < 0, X_MIN: self.weights > 0, BUDGET: self.budget}
        return [kind for kind, part in parts.items() if part.any()]

    def fault(self, problem: Problem) -> str:
        """What keeps it from saying anything about this problem."""
        if self.target.shape != statement_of(problem).target.shape or not np.isfinite(self.target).all():
            return "the certificate has no finite entry for each row of the target"
        if np.isinf(pressed_margins(problem, self.target)).any():
            return "the certificate presses on a side that the target does not have"
        if self.exact is not None and (len(self.times) or not can_change(problem)):
            return "a certificate in fractions needs one order for all states, and no state limit that binds"
        if not np.isfinite(self.weights * self.limits(problem)).all() or np.any(self.times < 0):
            return "the certificate presses on a state limit that the problem does not have"
        if not (np.all(self.budget >= 0) and np.isfinite(self.budgets(problem)).all()):
            return "the certificate presses on a budget that the problem does not have"
        return ""

    def limits(self, problem: Problem) -> Floats:
        """The limit on which each weight presses."""
        upper, lower = (
            np.full(len(self.states), np.inf) if limit is None else limit[self.states]
            for limit in (problem.x_max, problem.x_min)
        )
        return np.where(self.weights < 0, upper, lower)

    def budgets(self, problem: Problem) -> Floats:
        """Each budget times its multiplier."""
        totals = np.inf if problem.budget is None else problem.budget
        return np.asarray(self.budget * np.where(self.budget != 0, totals, 0))

    def level(self, response: Response) -> tuple[float, float, float]:
        """Each multiplier times its side less the free response, in sum; the sum's error; and its tie."""
        problem, pressed = response.problem, self.target != 0
        spent = self.budgets(problem)
        weights = np.concatenate([self.target[pressed], self.weights, -np.ones(len(spent))])
        sides, errors = [response.sides(self.target)[pressed]], [response.d_error[pressed]]
        ties, level, doubt = [response.tie[pressed]], 0.0, 0.0
        if self.exact is not None:
            level, doubt = enclosed.level_along(problem, self.exact, response.deadline)
            sides, errors = [pressed_margins(problem, self.target)[pressed]], [np.zeros(pressed.sum())]
        if len(self.times):
            (free, error), limit = self.free(response), self.limits(problem)
            sides.append(limit - free)
            errors.append(2 * (error + ROUNDOFF * (np.abs(limit) + np.abs(free))))
            ties.append(tie_of(problem, limit, free))
        levels, sizes = np.concatenate([*sides, spent]), np.abs(weights)
        error = np.concatenate([*errors, 0 * spent]) + (len(weights) + 2) * ROUNDOFF * np.abs(levels)
        tie = np.concatenate([*ties, TIE * np.abs(spent)])
        return level + float(weights @ levels), doubt + float(sizes @ error), float(sizes @ tie)

    def free(self, response: Response) -> tuple[Floats, Floats]:
        """Each term's free response, or its mean where the term is spread, and the error."""
        problem, dynamics, widths = response.problem, continuous_dynamics(response.problem), self.widths
        assert np.all(self.ends <= response.tf) and np.all(widths >= 0)
        times, places = np.unique(response.tf - self.times, return_inverse=True)
        free, error = (
            part[places, self.states] for part in dynamics.free(problem.x0, times, response.deadline)
        )
        for state in np.unique(self.states[widths > 0]).tolist() if problem.x0.any() else ():
            own, rate = (self.states == state) & (widths > 0), state_bounds(response, state)
            late = response.tf - self.times[own]
            early, change = (late - widths[own]).clip(0), Bounds(rate.table.integrated())
            ends = [change.table.step_response(time)[:, 0, -1] for time in (early, late)]
            mean, doubt = (ends[1] - ends[0]) / widths[own], 4 * change.step_error(late)[:, -1] / widths[own]
            # Over a very short time, the value at its end is the better estimate.
            moved = rate.mass(early, late)[:, -1] + error[own]
            free[own] = np.where(doubt < moved, problem.x0[state] + mean, free[own])
            error[own] = np.fmin(doubt, moved)
        return free, error
