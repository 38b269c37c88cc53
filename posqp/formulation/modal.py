"""Held inputs that take a stiff system to a steady state, as well-conditioned rows, by way of its modes.

A mode with the rate λ decays by μ = exp(λh) over one interval. Where many μ are tiny, the target's rows are
dependent to thousands of digits. Let A xf + B ū = 0, and let w be the mode's left eigenvector. The target
asks that

    Σ μ^lag · (μ − 1)/λ · wᵀB (u − ū) = μ^N · wᵀ(xf − x0)

for each mode. No term cancels there, so a few hundred bits solve these rows for the last n inputs. That gives
rows which are equivalent to the target as written.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache, partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import flint
import numpy as np

from posqp.arithmetic.doubles import DOUBLES
from posqp.arithmetic.precise import Ambiguous, Field, is_sharp, to_floats
from posqp.arithmetic.signs import Unsettled, escalate
from posqp.core.data import Array, Floats, nearest_floats
from posqp.core.settings import Deadline
from posqp.formulation.enclosed import can_enclose
from posqp.formulation.response import continuous_dynamics
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem, statement_of

_WORTH_MODES = 30  # bits that the fast modes' decay alone costs the rows as written
_GUARD_BITS = 8  # for each state: what evaluating the polynomials, and the elimination, may lose
_CHARPOLY_SECONDS = 4e-11  # for each bit of A's entries, and each fourth power of its size


class Modal(NamedTuple):
    """A transfer with these rows for the target's, and no tie."""

    transfer: Transfer
    modes: _Modes

    def original_multiplier(self, y: Array) -> Floats:
        """The same multiplier for the user's rows. It gives prices, but is too large to prove anything."""
        count, floats = self.transfer.targets, nearest_floats(y) if y.dtype == object else y
        own = escalate(partial(self.modes.multiplier, y[:count]), math.inf, self.modes.deadline)
        return np.append(own, floats[count:])


def modal_form(problem: Problem, transfer: Transfer, deadline: Deadline) -> Modal | None:
    """None unless the target is a steady state, the modes are real and distinct, and the inputs move each.

    Raises OutOfTime.
    """
    if not problem.intervals:
        return None
    dynamics, n = continuous_dynamics(problem), transfer.targets
    whole_state = problem.yf is None and transfer.is_equality[:n].all()
    if not (whole_state and can_enclose(problem) and dynamics.rational and _is_stiff(problem)):
        return None
    try:
        in_balls = cache((modes := _Modes(problem, deadline)).rows)
        columns, rhs = escalate(
            lambda field: tuple(map(field.in_doubles, in_balls(field))), math.inf, deadline
        )
    except (Ambiguous, Unsettled):
        return None

    def changed(arithmetic: Any, *rows: Any) -> Any:
        own = (columns, rhs) if arithmetic is DOUBLES else in_balls(arithmetic)
        return tuple(arithmetic.join([new, old[..., n:]], -1) for new, old in zip(own, rows, strict=True))

    modal, sizes = transfer.with_changed_rows(changed), np.full(n, rhs.size.max())
    modal = replace(
        modal,
        series=in_balls if len(transfer.groups) == 1 else modal.series,  # which spares the exponential
        scale=np.append(sizes, transfer.scale[n:]),
        largest=np.append(sizes, transfer.largest[n:]),
        tie_share=0.0,
    )
    return Modal(modal, modes)


def _is_stiff(problem: Problem) -> bool:
    """The last inputs serve the m fastest modes. The least singular value is about the rest's ∏ μ^(1/m)."""
    dynamics = continuous_dynamics(problem)
    assert problem.tf is not None and problem.intervals is not None
    slower = np.sort(np.linalg.eigvals(dynamics.A).real)[dynamics.m :] if dynamics.m < dynamics.n else [0]
    return bool(-sum(slower) * problem.tf / problem.intervals / dynamics.m > _WORTH_MODES * math.log(2))


class _Solved(NamedTuple):
    """The modes' rows, times the inverse of their `last` columns, and then each in its `units`."""

    columns: Array
    rhs: Array
    rates: Array
    last: Array
    units: Array


class _Modes:
    """For any c, the row cᵀ·adj(λI − A) is a left eigenvector or 0. Its products are polynomials in λ."""

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        """Raises Ambiguous unless the target is a steady state."""
        self.problem, self.deadline, field = problem, deadline, Field(None, deadline)
        dynamics, statement = continuous_dynamics(problem), statement_of(problem)
        n, m, self._solved = dynamics.n, dynamics.m, cache(self._solve)
        (A, B), xf = dynamics.lifted(field), field.lift(statement.target)
        rows, pivots = field.echelon(np.column_stack([B, -field.apply(A, xf)]))
        if m in pivots:
            raise Ambiguous
        self.steady = field.zeros((m,))  # ū
        self.steady[pivots] = rows[:, m]
        whole, unit = field.matrix(A).numer_denom()
        height = max(int(unit).bit_length(), *(entry.bit_length() for entry in whole.entries()))
        deadline.spend(_CHARPOLY_SECONDS * height * n**4)
        self.characteristic = field.matrix(A).charpoly()
        c = field.array(np.random.default_rng(0).integers(1, 1000, (1, n)).astype(float))
        vectors = np.column_stack([B, xf - field.lift(statement.x0)])
        # cᵀ·adj(sI − A)·v is the polynomial part of χ(s)·Σ cᵀAʲv / s^(j+1).
        self.walks = field.powers(A.T, c, n)[:, 0]
        moments = field.dot(self.walks, vectors)
        self.products = []
        for each in moments.T:
            deadline.spend()
            self.products.append((self.characteristic * flint.fmpq_poly(list(each[::-1]))).right_shift(n))

    def rows(self, field: Field) -> tuple[Array, Array]:
        """The columns and the right side. With fewer inputs than modes, the last rows have none."""
        with (field := self._guarded(field)).active():
            return self._solved(field).columns, self._solved(field).rhs

    def multiplier(self, y: Array, field: Field) -> Floats:
        """The sum of the left eigenvectors, each times its mode's multiplier, by Horner's rule."""
        with (field := self._guarded(field)).active():
            *_, rates, last, units = self._solved(field)
            pushes = (units * field.array(y))[::-1, None]  # in reverse, the transpose cancels nothing either
            weights = field.solve(last[::-1, ::-1], pushes, by_lu=True)[::-1, 0]
            terms = accumulate(
                self.characteristic.coeffs()[-2:0:-1],
                lambda term, coefficient: term * rates + weights * coefficient,
                initial=weights,
            )
            total = field.combine(np.array([sum(term) for term in terms])[::-1], self.walks * field.number(1))
            if not is_sharp(total):
                raise Ambiguous
            return to_floats(total)

    def _guarded(self, field: Field) -> Field:
        if field.bits is None:
            raise Ambiguous  # the response is transcendental
        n, steps = self.problem.system.n, self.problem.intervals or 0
        alike = 2 * (steps // n).bit_length()  # over short intervals, the slow modes decay nearly alike
        return Field(field.bits + (_GUARD_BITS + alike) * n, field.deadline)

    def _solve(self, field: Field) -> _Solved:
        problem, n, steps = self.problem, self.problem.system.n, self.problem.intervals
        assert steps is not None
        rates = _real_roots(field, self.characteristic, np.linalg.eigvals(continuous_dynamics(problem).A))
        *gains, way = np.array([_values(field, each, rates) for each in self.products])
        length = field.lift(statement_of(problem).data["tf"]).item() / steps
        held = np.array([length if rate == 0 else (rate * length).expm1() / rate for rate in rates])
        decays = field.array(np.ones((steps + 1, n)))
        decays[1:] = [(rate * length).exp() for rate in rates]
        field.deadline.spend(2e-6 * decays.size * len(gains))
        decays = np.multiply.accumulate(decays)
        columns = (decays[-2::-1, None] * (held * np.array(gains))).reshape(-1, n)
        # The slowest modes and the longest lags come first, so that the elimination cancels nothing.
        last = np.vstack([columns[-n:], field.array(np.eye(n)[len(columns) :])])
        solved = field.solve(last.T, np.column_stack([columns[:-n].T, decays[-1] * way]), by_lu=True).T
        columns = np.vstack([solved[:-1], field.array(np.eye(n)[: len(columns)])])
        rhs = solved[-1] + field.combine(np.tile(self.steady, steps) * field.number(1), columns)
        units = field.units(np.vstack([columns, np.where(rhs != 0, rhs, field.number(0))]))
        if not is_sharp(np.vstack([columns := columns * units, rhs := rhs * units])):
            raise Ambiguous
        return _Solved(columns, rhs, np.array(rates), last, units)


def _values(field: Field, polynomial: Any, points: list[Any]) -> list[Any]:
    field.deadline.spend()
    return list(map(flint.arb_poly(polynomial), points))


def _real_roots(field: Field, polynomial: Any, near: Array) -> list[Any]:
    """Falling. Newton's method proposes them, and n changes of sign in n separate balls prove them."""
    assert field.bits is not None
    values = flint.arb_poly(polynomial)
    slopes, roots = values.derivative(), []
    width = flint.arb(2) ** (_GUARD_BITS // 2 * len(near) - field.bits)
    for start in sorted(near.real.tolist(), reverse=True):
        field.deadline.spend()
        root = flint.arb(start)
        if polynomial[0] == 0 and abs(start) == np.abs(near.real).min():
            roots.append(flint.arb(0))
            continue
        for _ in range(field.bits.bit_length()):
            root = (root - (step := values(root).mid() / slopes(root).mid())).mid()
            if abs(step) < abs(root) * width:
                break
        ends = (root * (1 - width)).mid(), (root * (1 + width)).mid()
        if not values(ends[0]) * values(ends[1]) < 0:
            raise Ambiguous
        roots.append(ends[0].union(ends[1]))
    if not all(first > second for first, second in pairwise(roots)):
        raise Ambiguous
    return roots
