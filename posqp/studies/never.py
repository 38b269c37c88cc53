"""Proofs that a target is out of reach at every horizon from some depth on.

Directions are guessed in doubles, from the solver's separator and the single states, and proved in fractions.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from posqp.arithmetic.precise import Field, to_float, to_floats
from posqp.data import Array, Data, Floats
from posqp.problem import Problem
from posqp.results import Solution
from posqp.settings import OutOfTime, Settings
from posqp.solver import solve_with
from posqp.studies.reach import Ceiling, Reach
from posqp.systems.descriptor import DescriptorSystem
from posqp.systems.explicit import ExplicitSystem
from posqp.systems.fractional import FractionalSystem
from posqp.tolerances import TIE
from posqp.transfer import Transfer
from posqp.witness import listing

_SINGLE_STATES = 4  # how many of the most promising are tried at each depth
_NUDGES = (1e-2, 1e-5, 1e-9)  # move a separator off the edge of a positive system's cone


@dataclass(frozen=True, eq=False)
class Never:
    """Why no horizon from `depth` on can work."""

    depth: int
    reason: str
    why: str
    separator: Floats | None = None
    tie: bool = False


class Prover:
    """Keeps the bounds of one problem from one depth to the next."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._model: _Model | None = None

    def attempt(self, failed: Solution, transfer: Transfer, settings: Settings) -> Never | None:
        """Try to extend the infeasibility of one horizon to all longer ones, within the time given."""
        try:
            return (
                self._by_direction(failed, transfer, settings)
                or _target_past_limit(self.problem, settings)
                or _doomed_start(failed.problem, transfer, settings)
            )
        except OutOfTime:
            return None

    def _by_direction(self, failed: Solution, transfer: Transfer, settings: Settings) -> Never | None:
        depth, exact = failed.problem.steps, Field(None, settings.deadline)
        assert depth is not None
        if transfer.precise is None:
            return None
        model = self._model = self._model or _Model(self.problem, exact)
        for y in model.undriven_directions(exact, thorough=failed.reason == "outside_range"):
            if proof := model.beyond(model.idle, y, depth, settings):
                return replace(proof, reason="outside_range", why=f"{proof.why}, and no input moves it")
        for guess in _guesses(failed, transfer):
            y = exact.array(guess)
            if proof := model.beyond(model.free, y, depth, settings):
                return replace(proof, reason="outside_cone", why=f"{proof.why}, whatever the bound U")
            for reach, reason in model.constrained:
                if proof := model.beyond(reach, y, depth, settings):
                    return replace(proof, reason=reason or proof.reason)
        return None


class _Model:
    """A problem as a recursion in fractions: the target's rows are view·x[q] + Σₖ ahead[k]·u[q + k]."""

    def __init__(self, problem: Problem, exact: Field) -> None:
        system = problem.system
        self.problem, self.target = problem, exact.lift(problem._target)
        self.view = exact.lift(Data(np.eye(system.n)) if problem.yf is None else system._data["C"])
        x0 = exact.lift(problem._data.get("x0") or Data(np.zeros(system.n)))
        self.ahead = exact.zeros((0, system.m, len(self.target)))
        caps = {}
        if isinstance(system, DescriptorSystem):
            # Without a slow part, one state that stays at 0 stands in for it.
            shapes = ((1, 1), (1, system.m), (system.n, 1), (1, system.n))
            step, B, columns, rows = system._slow or (Data(np.zeros(shape)) for shape in shapes)
            self.ahead = exact.apply(self.view, system._impulses(exact, 1)[1:])
            self.view, x0 = exact.dot(self.view, exact.lift(columns)), exact.apply(exact.lift(rows), x0)
        else:
            assert isinstance(system, ExplicitSystem)
            step, B = system._step, system._data["B"]
            caps = {i: exact.number(limit) for i, limit in _limits(problem).items()}
        orders = system._orders if isinstance(system, FractionalSystem) else None
        bound = problem._bound(1)
        unbounded = np.isinf(bound.value[0])
        U = exact.array(np.where(unbounded, 0, bound.fractions()[0]))
        bounded = Reach(step, orders, exact.lift(B), x0, U, unbounded, {})
        self.idle, self.free = bounded.without_input(), bounded.without_bound()
        self.constrained = [(bounded, "")] if U.any() else []
        if caps:
            self.constrained.append((replace(bounded, caps=caps), "state_limit"))
        if orders is not None and not x0.any() and len(set(orders.fractions())) == 1:
            # Each Φ[k] is then a nonnegative mix of powers of the step, so memory does not widen the cone.
            self.free = replace(self.free, orders=None)
        self._undriven: list[Array] | None = None

    def undriven_directions(self, exact: Field, *, thorough: bool) -> Iterator[Array]:
        """Directions that no input moves: rows cut off from every input, then all others if `thorough`."""
        count = len(self.target)
        instant = self.ahead.reshape(-1, count)
        moved = (self.view[:, self.idle.driven_states()] != 0).any(axis=1) | (instant != 0).any(axis=0)
        units = [exact.array(np.eye(1, count, i)[0]) for i in np.flatnonzero(~moved).tolist()]
        yield from (y for unit in units for y in (unit, -unit))
        if thorough and self._undriven is None:
            driven = exact.apply(self.view, self.idle.driven_subspace(exact))
            rows, pivots = exact.echelon(np.vstack([driven, instant]))
            self._undriven = []
            for i in np.setdiff1d(np.flatnonzero(moved), pivots).tolist():
                y = exact.array(np.eye(1, count, i)[0])
                y[pivots] = -rows[:, i]
                self._undriven += [y / max(abs(y)), -y / max(abs(y))]
        yield from self._undriven or ()

    def beyond(self, reach: Reach, y: Array, depth: int, settings: Settings) -> Never | None:
        """A proof that y·target is more than `reach` can attain at any horizon from `depth` on."""
        exact, wanted = Field(None, settings.deadline), y @ self.target
        if not reach.x0.any() and wanted <= 0:
            return None
        instant, endless = reach.most(self.ahead @ y)
        if endless.any():
            return None
        tolerance, extra = exact.number(0 if settings.exact else TIE), instant.sum()
        c = y @ self.view
        for ceiling in reach.ceilings(exact, c, depth) if c.any() else [Ceiling(exact.number(0))]:
            most, gain = ceiling.value + extra, ceiling.gain + extra
            clear = wanted - most > tolerance * (abs(y) @ abs(self.target) + abs(most))
            touched = self.problem.strict and gain > 0 and wanted - most >= -tolerance * gain
            if clear or touched or (ceiling.approached and wanted >= most):
                reason = "touches_bound" if touched and not clear else "bound_too_low"
                separator = to_floats(y)
                why = self._in_words(separator, most, wanted, clear=clear)
                return Never(depth, reason, why, separator, tie=not clear and bool(wanted < most))
        return None

    def _in_words(self, y: Floats, most: Any, wanted: Any, *, clear: bool) -> str:
        names, involved = self.problem._target_names, np.flatnonzero(y)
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


def _guesses(failed: Solution, transfer: Transfer) -> Iterator[Array]:
    """Directions in fractions. One that does not even separate at this horizon is not worth a proof."""
    count, target = transfer.targets, np.abs(failed.problem._target.value)
    R, d, upper = transfer.columns.mid[:, :count], transfer.rhs.mid[:count], transfer.upper[:, None]

    def promise(gains: Floats, wanted: Floats) -> Floats:
        most = np.where(gains > 0, gains * upper, 0).sum(axis=0)
        share: Floats = (wanted - most) / (np.abs(wanted) + most + np.finfo(float).tiny)
        return np.nan_to_num(share, nan=-1.0)

    singles = np.r_[promise(R, d), promise(-R, -d)]
    hopeful = [i for i in np.argsort(-singles, kind="stable") if singles[i] > -1e-9 or len(transfer.limited)]
    for i in hopeful[:_SINGLE_STATES]:
        yield np.eye(1, count, i % count)[0] * (1 if i < count else -1)
    guesses = [-np.ones(count)]
    separator = failed.certificate.separator if failed.certificate else None
    if separator is not None and np.isfinite(separator).all() and separator.any():
        y = separator / np.abs(separator).max()
        guesses += [np.array([Fraction(entry).limit_denominator(1000) for entry in y]), y]
        if np.isinf(upper).any() and target.any():
            inward = np.abs(y) @ target / np.where(target > 0, target, target.max())
            guesses += [y - nudge * inward for nudge in _NUDGES]
    for guess in guesses:
        y = guess.astype(float)[:, None]
        gains = R @ y
        if np.count_nonzero(y) > 1 and promise(gains - TIE * np.abs(R) @ np.abs(y), d @ y)[0] > -1e-9:
            yield guess


def _limits(problem: Problem) -> dict[int, Fraction]:
    if problem.x_max is None:
        return {}
    limits = np.broadcast_to(problem._data["x_max"].fractions(), problem.system.n)
    return {int(i): limits[i] for i in np.flatnonzero(np.isfinite(problem.x_max))}


def _target_past_limit(problem: Problem, settings: Settings) -> Never | None:
    if problem.xf is None:
        return None
    target, tolerance = problem._target.fractions(), Fraction(0 if settings.exact else TIE)
    for i, limit in _limits(problem).items():
        if target[i] - limit > tolerance * (abs(target[i]) + abs(limit)):
            name = problem.system.state_names[i]
            why = f"the target of {name}, {float(target[i]):.6g}, is above its limit {float(limit):.6g}"
            return Never(1, "state_limit", why, np.eye(1, len(target), i)[0])
    return None


def _doomed_start(problem: Problem, transfer: Transfer, settings: Settings) -> Never | None:
    """Whether the first steps fail whatever the target. Every longer horizon begins with them."""
    assert problem.steps is not None
    if len(transfer.scale) == transfer.targets:
        return None
    aimless = problem.replace(C=np.zeros((1, problem.system.n)), D=None, output_names=None, yf=[0])
    start = solve_with(aimless, settings)
    if start.status != "infeasible" or start.reason is None:
        return None
    broken = f"keeps the states within x_max up to step {problem.steps}"
    why = f"no admissible input {broken if start.reason == 'state_limit' else 'is consistent with x0'}"
    return Never(problem.steps, start.reason, why, tie=start.tie)
