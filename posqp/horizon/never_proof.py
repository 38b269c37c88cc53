"""The test of `never`, in fractions: along y, the target lies beyond every horizon from some depth on.

`reach` gives a ceiling on y·x that holds at all those horizons, with each limit raised by its tie. The claim
holds if y·target, with each entry moved by its tie, is above that ceiling. A tie counts the free response,
which changes with the horizon, so here it is taken at its largest. Two weaker claims are about the data as
written: the target needs an input within a tie of a strict bound, or it is a level that is only approached.

For a set of targets, y·target is its least value on the set. To drop a constraint can only raise the
ceiling, which is done with `rate`, `x_min`, a positive `u_min` and a negative U.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from posqp.arithmetic.precise import Field, to_float, to_floats, to_fractions
from posqp.core.data import Array, Data, Floats, spelled
from posqp.core.settings import Settings
from posqp.core.tolerances import TIE
from posqp.core.witness import listing
from posqp.formulation.constraints import BUDGET, REASONS, X_MAX
from posqp.formulation.further import target_group
from posqp.formulation.stepped import largest_numbers, stepped_dynamics
from posqp.horizon.reach import Ceiling, Reach
from posqp.problem import Problem, statement_of
from posqp.systems.base import dynamics_of
from posqp.systems.stepped import SteppedDynamics

LAST_REASON = BUDGET.reason  # that the keys of a problem can give


@dataclass(frozen=True, eq=False)
class Never:
    """Why no horizon from `depth` on can work."""

    depth: int
    reason: str
    why: str
    direction: Array | None = None  # in fractions
    tie: bool = False


def check_never(
    problem: Problem, depth: int, direction: Array, reason: str, settings: Settings
) -> Never | None:
    """What the direction proves of this reason or an earlier one, if anything. Raises OutOfTime."""
    if REASONS.index(reason) >= REASONS.index(X_MAX.reason) and (proof := past_limit(problem, settings)):
        return proof
    if keys_by_step(problem) or not has_exact_recurrence(problem):
        return None
    checker = NeverChecker(problem, settings)
    quickly = checker.check(depth, direction, reason, settings)
    return quickly or checker.check(depth, direction, reason, settings, thorough=True)


def keys_by_step(problem: Problem) -> list[str]:
    """The bounds that have a row for each step, and so hold at one horizon only."""
    bounds = {"U": problem.U, "u_min": problem.u_min}
    return [key for key, bound in bounds.items() if bound is not None and bound.ndim == 2]


def has_exact_recurrence(problem: Problem) -> bool:
    """Whether its system has one step in fractions, from which all horizons can be bounded."""
    dynamics = dynamics_of(problem.system)
    return isinstance(dynamics, SteppedDynamics) and dynamics.rational and dynamics.recurrence is not None


def can_wait(problem: Problem) -> bool:
    """Whether an idle first step does no harm, so that feasibility only grows with the horizon."""
    if not statement_of(problem).from_rest:
        return False
    if stepped_dynamics(problem).opening and problem.start == "slow":
        return False  # a first input that comes a step later has another effect
    if problem.rate is not None:
        return False  # the first input is free, but not once it follows an idle step
    if problem.start == "slow" and (problem.x_max is not None or problem.x_min is not None):
        return False
    tops = [top.min() for top in (problem.U, problem.x_max) if top is not None]
    floors = [floor.max() for floor in (problem.u_min, problem.x_min) if floor is not None]
    return bool(max(floors, default=0) <= 0 <= min(tops, default=0))


def past_limit(problem: Problem, settings: Settings) -> Never | None:
    """Whether every final state that would do breaks a limit, however a tie moves the two."""
    if problem.xf is None:
        return None
    target, share = statement_of(problem).target.fractions(), 0 if settings.exact else spelled(TIE)
    widths, sides = _widths(problem), (("x_max", 1, "above"), ("x_min", -1, "below"))
    for (key, sign, side), margins in zip(sides, _margins(problem), strict=True):
        for i, limit in _limits(problem, key).items():
            largest = largest_numbers(problem, np.r_[problem.xf, float(limit)])[-1]
            if statement_of(problem).from_rest:
                largest = 0
            tie = share * (abs(target[i]) + widths[i] + abs(limit) + 2 * Fraction(largest))
            if sign * (target[i] - limit) - tie > margins[i]:
                name, nearest = problem.system.state_names[i], float(target[i] - sign * margins[i])
                why = f"the target of {name}, {nearest:.6g}, is {side} its limit {float(limit):.6g}"
                y = np.array([Fraction(sign * (j == i)) for j in range(len(target))])
                return Never(1, X_MAX.reason, why, y)
    return None


class NeverChecker:
    """A problem in fractions: the target's rows are view·x[q] + Σₖ ahead[k]·u[q + k]."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        dynamics, field = stepped_dynamics(problem), Field(None, settings.deadline)
        self.problem, self.target = problem, field.lift(statement_of(problem).target)
        self.share = field.number(0 if settings.exact else spelled(TIE))
        self.view = field.lift(Data(np.eye(dynamics.n)) if problem.yf is None else dynamics.data["C"])
        x0 = field.lift(statement_of(problem).x0)
        self.ahead = field.zeros((0, dynamics.m, len(self.target)))
        assert dynamics.recurrence is not None
        step, B, orders, columns_and_rows = dynamics.recurrence
        self._in_own_states = columns_and_rows is None  # only then can it heed limits on them
        if columns_and_rows is not None:
            columns, rows = map(field.lift, columns_and_rows)
            self.ahead = field.apply(self.view, dynamics.impulses(field, 1)[1:])
            if (past := statement_of(problem).data.get("x_past")) is not None:
                x0 = np.append(x0, field.lift(past))[: rows.shape[1]]
            self.view, x0 = field.dot(self.view, columns), field.apply(rows[:, : len(x0)], x0)
        # An input that may be negative is the difference of two that may not.
        floors = _for_each(problem, "u_min", dynamics.m, 0)
        self._signed = np.flatnonzero(floors < 0)
        tops = np.concatenate([np.maximum(_for_each(problem, "U", dynamics.m), 0), -floors[self._signed]])
        unbounded = np.asarray(tops == np.inf)
        B_both = np.hstack([field.lift(B), -field.lift(B)[:, self._signed]])
        self.ahead = np.concatenate([self.ahead, -self.ahead[:, self._signed]], axis=1)
        self.bounded = Reach(
            step, orders, B_both, x0, field.array(np.where(unbounded, 0, tops)), unbounded, {}
        )
        self.idle, self.free = self.bounded.without_input(), self.bounded.without_bound(dynamics.m)
        budgets = _for_each(problem, "budget", dynamics.m)
        rationed = np.flatnonzero((budgets < np.inf) & (floors >= 0))
        totals = field.array(np.maximum(budgets[rationed], 0)) * (1 + self.share)
        self.budgets = dict(zip(rationed.tolist(), totals, strict=True))
        is_cone = not self.free.U.any()
        if orders is not None and is_cone and not x0.any() and len(set(orders.fractions())) == 1:
            # Each Φ[k] is then a nonnegative mix of powers of the step, so memory does not widen the cone.
            self.free = replace(self.free, orders=None)
        self.ties, caps = self._ties(field)
        self.capped = replace(self.bounded, caps=caps if self._in_own_states else {})
        self._driven: Array | None = None

    def _ties(self, field: Field) -> tuple[Array, dict[int, Any]]:
        """The largest tie of each entry of the target at any horizon, and each limit raised by its own."""
        problem, count, limits = self.problem, len(self.target), _limits(self.problem)
        wanted = np.concatenate([self.target, field.array(np.array(list(limits.values()), object))])
        started = self.bounded.started_states()
        has_free = np.full(len(wanted), started.any())
        has_free[:count] = (self.view[:, started] != 0).any(axis=1)
        if self._in_own_states:
            has_free[count:] = started[list(limits)]
        largest = field.array(np.where(has_free, largest_numbers(problem, to_floats(wanted)), 0.0))
        ties = (abs(wanted) + largest) * self.share
        ties[:count] += field.array(_widths(problem)) * self.share
        return ties[:count], dict(zip(limits, (wanted + ties)[count:], strict=True))

    def check(
        self, depth: int, direction: Array, reason: str, settings: Settings, *, thorough: bool = False
    ) -> Never | None:
        """As `check_never`. Unless `thorough`, the span of the inputs is used only if it is at hand."""
        field, rank = Field(None, settings.deadline), REASONS.index(reason)
        y = field.array(direction)
        if reason == "inconsistent_start" or not y.any():
            return None
        if self._is_undriven(field, y, thorough=thorough) and (
            proof := self._beyond(field, self.idle, y, depth)
        ):
            return replace(proof, reason="outside_range", why=f"{proof.why}, and no input moves it")
        if rank >= REASONS.index("outside_cone") and (proof := self._beyond(field, self.free, y, depth)):
            return replace(proof, reason="outside_cone", why=f"{proof.why}, whatever the bound U")
        has_bound = self.problem.U is not None and np.isfinite(self.problem.U).any()
        if rank >= REASONS.index("bound_too_low") and has_bound:
            proof = self._beyond(field, self.bounded, y, depth, may_touch=reason != "bound_too_low")
            if proof:
                return proof
        limited = rank >= REASONS.index(X_MAX.reason) and self.capped.caps
        if limited and (proof := self._beyond(field, self.capped, y, depth, may_touch=True)):
            return replace(proof, reason=X_MAX.reason)
        if rank >= REASONS.index(BUDGET.reason) and self.budgets:
            return self._beyond_budget(field, y, depth)
        return None

    def driven_rows(self) -> Array:
        """The target's rows that some path of nonzero entries links to an input."""
        instant = (self.ahead != 0).any(axis=(0, 1))
        return np.asarray((self.view[:, self.idle.driven_states()] != 0).any(axis=1) | instant)

    def driven_span(self, field: Field) -> Array:
        """Rows whose span holds all that inputs of any sign can do to the target's rows."""
        if self._driven is None:
            driven = field.apply(self.view, self.idle.driven_subspace(field))
            self._driven = np.vstack([driven, self.ahead.reshape(-1, len(self.target))])
        return self._driven

    def _is_undriven(self, field: Field, y: Array, *, thorough: bool) -> bool:
        if not y[self.driven_rows()].any():
            return True
        return (thorough or self._driven is not None) and not field.apply(self.driven_span(field), y).any()

    def _beyond(
        self, field: Field, reach: Reach, y: Array, depth: int, *, may_touch: bool = False
    ) -> Never | None:
        """A proof that y·target is more than `reach` can attain at any horizon from `depth` on."""
        wanted = self._least(field, y)
        if wanted is None or (not reach.x0.any() and wanted <= 0):
            return None
        instant, endless = reach.most(self.ahead @ y)
        if endless.any():
            return None
        extra, c = instant.sum(), y @ self.view
        for ceiling in reach.ceilings(field, c, depth) if c.any() else [Ceiling(field.number(0))]:
            most, gain = ceiling.value + extra, ceiling.gain + extra
            clear = wanted - abs(y) @ self.ties > most
            on_bound = self.problem.strict and not len(self._signed)  # or else the gain may rest on u_min
            touched = on_bound and gain > 0 and wanted >= most - self.share * gain
            if touched and not (clear or may_touch):
                continue
            if clear or touched or (ceiling.approached and wanted >= most):
                reason = "touches_bound" if touched and not clear else "bound_too_low"
                why = self._in_words(to_floats(y), most, wanted, clear=clear)
                return Never(depth, reason, why, to_fractions(y), tie=bool(wanted < most))
        return None

    def _beyond_budget(self, field: Field, y: Array, depth: int) -> Never | None:
        """As `_beyond`. The response is the sum of each budgeted input's and of what all the rest does."""
        wanted, c, instant = self._least(field, y), y @ self.view, self.ahead @ y
        rest = self.bounded.without_input(list(self.budgets))
        extra, endless = rest.most(instant)
        if wanted is None or endless.any() or (most := rest.lowest_ceiling(field, c, depth)) is None:
            return None
        most += extra.sum()
        for j, total in self.budgets.items():
            if (bought := self.bounded.most_for_total(field, c, depth, j, total, instant[:, j])) is None:
                return None
            most += bought
        if wanted - abs(y) @ self.ties <= most:
            return None
        why = self._in_words(to_floats(y), most, wanted, clear=True)
        return Never(depth, BUDGET.reason, f"within the budget, {why}", to_fractions(y))

    def _least(self, field: Field, y: Array) -> Any:
        """The least y·x on the set of targets. None where there is no least."""
        below, above = _margins(self.problem)
        margins = np.select([y > 0, y < 0], [below, above])
        return None if (margins == np.inf).any() else y @ self.target - abs(y) @ field.array(margins)

    def _in_words(self, y: Floats, most: Any, wanted: Any, *, clear: bool) -> str:
        names, involved = statement_of(self.problem).target_names, np.flatnonzero(y)
        if len(involved) == 1:
            what, unit = names[involved[0]], y[involved[0]]
        else:
            unit = np.abs(y).max() * (1 if y.max() > 0 else -1)
            terms = [re.sub(r"^(-?)1·", r"\1", f"{y[i] / unit:.4g}·{names[i]}") for i in involved]
            what = (
                " + ".join(terms).replace("+ -", "- ") if len(terms) < 5 else f"the sum of {listing(terms)}"
            )
        limit, target = (f"{to_float(value) / unit + 0:.6g}" for value in (most, wanted))
        side = "below" if unit > 0 else "above"
        if clear:
            return f"{what} stays at or {side} {limit} while the target needs {target}"
        return f"{what} stays strictly {side} the {target} that the target needs"


def _for_each(problem: Problem, key: str, count: int, default: float = np.inf) -> Array:
    """A key's numbers in fractions. Infinities stay floats."""
    given = statement_of(problem).data.get(key) or Data(np.array(float(default)))
    return np.broadcast_to(given.fractions(), count)


def _limits(problem: Problem, key: str = "x_max") -> dict[int, Fraction]:
    limits = _for_each(problem, key, problem.system.n)
    return {i: limit for i, limit in enumerate(limits) if abs(limit) != np.inf}


def _margins(problem: Problem) -> list[Array]:
    """How far each entry may end below its target, and how far above."""
    group = target_group(problem)
    sides = (side if isinstance(side, Data) else Data(np.array(side)) for side in (group.below, group.above))
    return [np.broadcast_to(side.fractions(), group.size) for side in sides]


def _widths(problem: Problem) -> Array:
    """The finite tolerances, which count toward a tie."""
    widths = _for_each(problem, "tolerance", len(statement_of(problem).target_names), 0)
    return np.array([Fraction(0) if width == np.inf else width for width in widths])
