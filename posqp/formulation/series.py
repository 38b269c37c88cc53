"""The response to held inputs in many-bit balls, for problems with `intervals` that doubles cannot decide.

Order 1 takes the powers of one matrix exponential. Other orders take the papers' power series, with its tail
bounded. That cancels badly, which more bits cure, so it is affordable only while rates times tf are moderate.
"""

from __future__ import annotations

from fractions import Fraction
from functools import cache
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from posqp.arithmetic.signs import escalate
from posqp.core.data import Array, Data, Floats
from posqp.core.settings import Deadline, OutOfTime
from posqp.formulation.stepped import ConstraintRows
from posqp.problem import Problem, statement_of
from posqp.systems.base import dynamics_of
from posqp.systems.continuous import ContinuousDynamics

if TYPE_CHECKING:
    from collections.abc import Callable

    from posqp.arithmetic.precise import Field

_MAX_TERMS = 20_000


def held_in_balls(problem: Problem) -> Callable[[Field], tuple[Array, Array]]:
    """The columns and right side of a problem with `intervals`."""
    assert problem.intervals is not None
    return cache(ConstraintRows(_sampled(problem), problem, problem.intervals).in_arithmetic)


def held_states_in_balls(problem: Problem, u: Floats, deadline: Deadline) -> Floats | None:
    """At the edges of `intervals`, for a simulation that doubles lose. None if time or precision runs out."""
    from posqp.arithmetic.precise import Ambiguous, is_sharp, to_floats

    sampled, count = _sampled(problem), len(u)

    def attempt(field: Field) -> Floats:
        impulses, inputs = sampled.impulses(field, count), field.array(u)
        states = sampled.free(field, statement_of(problem).x0.rearranged(np.atleast_2d), count)[:, 0]
        for k in range(1, count + 1):
            states[k] += field.combine(inputs[:k].ravel(), impulses[-k:].reshape(-1, problem.system.n))
        if not is_sharp(states):
            raise Ambiguous
        return to_floats(states)

    try:
        return escalate(attempt, np.inf, deadline)
    except OutOfTime:
        return None


def _sampled(problem: Problem) -> _Exponential | _PowerSeries:
    ordinary = np.all(dynamics_of(problem.system).data["alpha"].fractions() == 1)
    return _Exponential(problem) if ordinary else _PowerSeries(problem)


class _Sampled:
    """A continuous system, seen at the edges of equal intervals."""

    def __init__(self, problem: Problem) -> None:
        self.dynamics = cast(ContinuousDynamics, dynamics_of(problem.system))
        self.tf, self._lifted = statement_of(problem).data["tf"], cache(self.dynamics.lifted)

    def _with_direct(self, field: Field, impulses: Array) -> Array:
        if self.dynamics.with_E and self.dynamics.direct:
            impulses[-1] += self.dynamics.with_E.reduction.lifted_direct(field)
        return impulses


class _Exponential(_Sampled):
    """For order 1."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._one_step = cache(self._sample)

    def impulses(self, field: Any, steps: int) -> Array:
        transition, gains = self._one_step(field, steps)
        return self._with_direct(field, field.powers(transition, gains.T, steps)[::-1])

    def free(self, field: Any, starts: Data, steps: int) -> Any:
        return field.powers(self._one_step(field, steps)[0], field.lift(starts), steps + 1)

    def _sample(self, field: Field, steps: int) -> tuple[Array, Array]:
        """The first rows of the exponential of [A, B; 0, 0] times an interval's length."""
        from posqp.arithmetic.precise import Ambiguous
        from posqp.systems.kernel.flow import exponential

        if field.bits is None:
            raise Ambiguous  # the response is transcendental
        n, m = self.dynamics.n, self.dynamics.m
        top = np.hstack(self._lifted(field)) * (field.lift(self.tf).item() / steps)
        whole = exponential(field, np.vstack([top, field.zeros((m, n + m))]))
        return whole[:n, :n], whole[:n, n:]


class _PowerSeries(_Sampled):
    """For any orders."""

    def impulses(self, field: Any, steps: int) -> Array:
        rise = self._step_response(field, self._lifted(field)[1].T, steps)
        return self._with_direct(field, np.diff(rise, axis=0)[::-1])

    def free(self, field: Any, starts: Data, steps: int) -> Any:
        x0 = field.lift(starts)
        return x0 + self._step_response(field, field.apply(self._lifted(field)[0], x0), steps)

    def _step_response(self, field: Field, drives: Array, steps: int) -> Array:
        """Σ T[γ] t^γ / Γ(γ + 1) at each edge, for each row of `drives`, with time in units of tf."""
        from posqp.arithmetic.precise import Ambiguous, to_floats

        if field.bits is None:
            raise Ambiguous  # the response is transcendental
        tf, orders = field.lift(self.tf).item(), self.dynamics.exact_orders
        stretch = np.array([tf ** field.number(order) for order in orders])
        A = self._lifted(field)[0] * stretch[:, None]
        units = field.array(_natural_units(np.abs(to_floats(A)), np.abs(to_floats(drives)).max(axis=0)))
        A, drives = A * units / units[:, None], drives / units
        least, groups = min(orders), {order: orders == order for order in set(orders)}
        growth, zero = len(groups) * max(abs(row).sum().upper() for row in A), field.number(0)
        pending = {order: np.where(mine, drives * stretch, zero) for order, mine in groups.items()}
        exponents: list[Fraction] = []
        terms: list[Array] = []
        small = sum(abs(drives * stretch).flat, zero).upper() / 2**field.bits
        while True:
            exponent = min(pending)
            gamma = field.number(exponent + 1).gamma()
            # Past here each further product at least halves the terms, and every path has been walked.
            if exponent > len(A) + 1 and 2 * growth < field.number(exponent) ** field.number(least):
                tail = (2 * sum(sum(abs(term).flat) for term in pending.values()) / gamma).upper()
                if tail <= small:
                    break
            if len(terms) > _MAX_TERMS:
                raise OutOfTime("the power series needs too many terms")
            term = pending.pop(exponent)
            exponents.append(exponent)
            terms.append(term.ravel() / gamma)
            following = field.apply(A, term)
            for order, mine in groups.items():
                pending[exponent + order] = pending.get(exponent + order, zero) + np.where(
                    mine, following, zero
                )
        field.deadline.spend(steps * len(terms) * field.bits * 3e-8)
        times = [field.number(Fraction(k, steps)) for k in range(1, steps + 1)]
        powers = np.array([[t ** field.number(exponent) for exponent in exponents] for t in times])
        reached = np.array([not all(entry == 0 for entry in column) for column in np.array(terms).T])
        values = field.dot(powers, np.array(terms)) + np.where(reached, tail.union(-tail), zero)
        rise = np.vstack([field.zeros((1, drives.size)), values]).reshape(steps + 1, *drives.shape)
        return np.asarray(rise * units)


def _natural_units(A: Floats, drive: Floats) -> Floats:
    """A size for each state in which the norm of A is near its spectral radius, whatever the user's units."""
    damped, seed = A / (1 + 1.5 * np.abs(np.linalg.eigvals(A)).max()), drive + 1e-100
    units = seed
    for _ in range(len(A) + 60):
        units = seed + damped @ units
    return units
