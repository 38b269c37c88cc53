"""A multiplier or a separator for inputs that are free in continuous time. It belongs to no grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from posqp.core.data import Array, Floats
from posqp.core.tolerances import ROUNDOFF, TIE
from posqp.formulation.constraints import BUDGET, TARGET, X_MAX, X_MIN, Kind
from posqp.formulation.response import Response, continuous_dynamics, grid_transfer, pressed_margins, tie_of
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem, statement_of


@dataclass(frozen=True, eq=False)
class Dual:
    """Its switching function is z(τ) = K(τ)ᵀ·target + Σ weight·K_state(τ − time)ᵀ − budget.

    Each term of the sum starts at its time to go. A weight above 0 presses on x_min, and one below on x_max.
    Every input that meets the constraints has ∫ zᵀu ≥ `level`.
    """

    target: Floats
    times: Floats = field(default_factory=lambda: np.zeros(0))
    states: Array = field(default_factory=lambda: np.zeros(0, int))
    weights: Floats = field(default_factory=lambda: np.zeros(0))
    budget: Floats = field(default_factory=lambda: np.zeros(1))  # one for each input, or one 0 for all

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
        """The transfer on these rising edges with the limits on which it presses, and its entry for each row."""
        pressed = {X_MAX: self.weights < 0, X_MIN: self.weights > 0}
        transfer = grid_transfer(
            response, edges, {kind: (self.times[own], self.states[own]) for kind, own in pressed.items()}
        )
        rows = [self.target, *(self.weights[own] for own in pressed.values())]
        if (budgets := transfer.group(BUDGET)) is not None:
            rows.append(budgets.from_field(np.broadcast_to(self.budget, len(budgets.names))))
        return transfer, np.concatenate(rows)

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
        ties = [response.tie[pressed]]
        if len(self.times):
            assert self.times.max() <= response.tf
            times, places = np.unique(response.tf - self.times, return_inverse=True)
            found = continuous_dynamics(problem).free(problem.x0, times, response.deadline)
            (free, error), limit = (part[places, self.states] for part in found), self.limits(problem)
            sides.append(limit - free)
            errors.append(2 * (error + ROUNDOFF * (np.abs(limit) + np.abs(free))))
            ties.append(tie_of(problem, limit, free))
        levels, sizes = np.concatenate([*sides, spent]), np.abs(weights)
        error = np.concatenate([*errors, 0 * spent]) + (len(weights) + 2) * ROUNDOFF * np.abs(levels)
        tie = np.concatenate([*ties, TIE * np.abs(spent)])
        return float(weights @ levels), float(sizes @ error), float(sizes @ tie)
