"""The attempt in doubles: solvers propose, and the proofs accept or decline."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from posqp.data import Floats
from posqp.qp import external, interior
from posqp.qp.factors import Gram, certified_factor, whitening
from posqp.qp.newton import newton
from posqp.qp.outcome import Log, Outcome
from posqp.qp.polish import polish
from posqp.qp.program import Point, Program, Reduction, scaled
from posqp.qp.proofs import Bracket, Sums, bracket, factor_needed, has_clear_rank, is_reachable
from posqp.results import Stage
from posqp.settings import Settings
from posqp.tolerances import TARGET, TIE
from posqp.transfer import Transfer

_NOISE = 1e-11  # a direction this weak is rounding, where the data are only known to rounding
# Doubles place the edge of reach only so sharply. Between these two, whether U is touched stays open.
_ON_BOUND, _CLEAR_OF_BOUND = 1e-10, 1e-7
_SHARP_FACTOR = 5e-6  # how closely a rounded response must fix bound_needed


class Lead(NamedTuple):
    """Newton's proposal and the passes over R that its proof needs, made beside those of other targets."""

    point: Point
    gram: Gram
    sums: Sums
    miss: float
    stage: Stage


def rank_floor(transfer: Transfer) -> float:
    """The strength below which a direction of the columns counts as absent."""
    return _NOISE if transfer.precise is None else 1e-14


def is_usable(program: Program, gram: Gram) -> bool:
    """Whether the numbers are far enough from overflow for the error bounds to hold."""
    return bool(np.all(gram.whole.diagonal() < 1e280) and np.all(np.abs(program.d) < 1e290))


class Attempt:
    """It remembers the best point and bounds, which the precise solver and an undecided answer use."""

    def __init__(self, transfer: Transfer, settings: Settings, log: Log) -> None:
        self.transfer, self.settings, self.log = transfer, settings, log
        self.exact = transfer.precise is not None
        self.floor = rank_floor(transfer)
        whole, self.root = scaled(transfer)
        self.reduction = Reduction.of(whole, transfer)
        self.program = self.reduction.program
        self.gram = Gram(self.program)
        self.best: tuple[Point, Bracket] | None = None
        self.lower = 0.0
        self.without_figure: Outcome | None = None  # U is too low, but rounding hides by how much
        self._nearby: dict[Point, Outcome | None] = {}  # each costs an SVD, and perhaps a linear program

    @property
    def usable(self) -> bool:
        return is_usable(self.program, self.gram)

    def optimum(self, guess: Floats | Lead | None) -> Outcome | None:
        """By the solver that was asked for, refined."""
        if isinstance(guess, Lead):
            self.gram = guess.gram
            self.log.stages.append(guess.stage)
            return self._proved(guess.point, guess.sums, guess.miss)
        return self._first_proved(self._proposals(None if guess is None else guess[self.reduction.kept]))

    def optimum_from_inside(self) -> Outcome | None:
        return self._first_proved(self._interior_proposals())

    def nearby_optimum(self) -> Outcome | None:
        """The best point as the optimum for data within a tie: for a degenerate but not delicate problem."""
        if self.best is None:
            return None
        point, found = self.best
        if point not in self._nearby:
            self._nearby[point] = self._judge_nearby(point, found)
        return self._nearby[point]

    def _judge_nearby(self, point: Point, found: Bracket) -> Outcome | None:
        program, v = self.program, point.v
        held = program.V[:, (np.arange(len(program.d)) < program.equalities) | (point.multiplier < 0)]
        close = self._nearly_meets(program, v)
        if not (close and found.none_cheaper and has_clear_rank(held, (v > 0) & (v < program.upper))):
            return None
        touches = self._touches(v)
        optimum = self._optimal(point, found, touches, tie=True)
        if not (touches and self.transfer.strict):
            return optimum
        with self.log.stage("reach") as run:
            for share, edge in interior.reaches(program, run, self.settings.deadline, self.floor):
                # An early iterate overstates the share, since it does not yet meet the rows.
                if share > 1 + _CLEAR_OF_BOUND and self._nearly_meets(program, edge.v / share):
                    return optimum
                y, needed = self._separates(edge.multiplier, self.reduction.whole.upper)
                if needed > 1 - _ON_BOUND:
                    return Outcome(
                        "infeasible", multiplier=y, reason="touches_bound", bound_needed=1.0, tie=True
                    )
        return None

    def _nearly_meets(self, program: Program, v: Floats) -> bool:
        """Whether v meets the rows within a tie. `program` is this attempt's, or its equalities."""
        residual, error = program.residual(v)
        miss = np.where(np.arange(len(residual)) < program.equalities, np.abs(residual), -residual)
        scales = self.transfer.row_scales(v / self.root)[self.reduction.kept[: len(miss)]]
        return bool(np.all(miss <= TIE * scales + 4 * error))

    def _proposals(self, guess: Floats | None) -> Iterator[Point]:
        program, solver = self.program, self.settings.solver
        start = None
        if not self.settings.by_newton and len(program.d):
            with self.log.stage(solver) as run:
                start = external.propose(solver, program, run, self.settings.deadline, self.floor)
        if not program.equalities:
            start = start or Point(np.zeros(len(program.V)), np.zeros(len(program.d)), True)
        simple = program.coupling is None and program.equalities == len(program.d)
        if program.equalities and (simple or start is None):
            equalities = program.rows(np.arange(program.equalities))
            guess = guess if start is None else start.multiplier
            with self.log.stage("newton") as run:
                gram = self.gram if equalities is program else Gram(equalities)
                start = newton(equalities, gram, run, guess if simple else None, self.floor)
        assert start is not None
        if not simple:
            multiplier = np.r_[start.multiplier, np.zeros(len(program.d) - len(start.multiplier))]
            with self.log.stage("active set") as run:
                start = polish(program, Point(start.v, multiplier), run)
        yield start

    def _interior_proposals(self) -> Iterator[Point]:
        """Most state limits never bind, so they join only once a proposal breaks them."""
        program = self.program
        working = np.arange(len(program.d)) < program.equalities
        while True:
            part = program.rows(np.flatnonzero(working))
            with self.log.stage("interior point") as run:
                rough = interior.minimise(part, run, self.settings.deadline, self.floor)
            broken = ~working & (rough.v @ program.V > program.d)
            if not (rough.converged and broken.any()):
                break
            working = working | broken
        multiplier = np.zeros(len(program.d))
        multiplier[working] = rough.multiplier
        with self.log.stage("active set") as run:
            point = polish(program, Point(rough.v, multiplier), run)
        yield point
        if program.coupling is None and program.equalities == len(program.d) > 0:
            with self.log.stage("newton") as run:
                point = newton(program, self.gram, run, multiplier, self.floor)
            yield point

    def _first_proved(self, proposals: Iterator[Point]) -> Outcome | None:
        return next(filter(None, map(self._proved, proposals)), None)

    def _proved(self, point: Point, sums: Sums | None = None, miss: float | None = None) -> Outcome | None:
        if not np.isfinite(point.v @ point.v + point.multiplier.sum()):
            return None
        found = bracket(self.program, point, self.transfer.strict, self.gram, sums)
        self.lower = max(self.lower, found.lower)
        if self.best is None or (point.converged and not self.best[0].converged) or found.none_cheaper:
            self.best = point, found
        touches = found.touches if self.exact else self._touches(point.v)
        in_range = 1e-280 < found.energy < 1e280 or not point.v.any()
        if found.closed and in_range and (touches is not None or not self.transfer.strict):
            return self._optimal(point, found, bool(touches), tie=False, miss=miss)
        return None

    def _touches(self, v: Floats) -> bool:
        return bool(np.any((v >= self.program.upper * (1 - TIE)) & (self.program.upper > 0)))

    def _optimal(
        self, point: Point, found: Bracket, touches: bool, tie: bool, miss: float | None = None
    ) -> Outcome | None:
        transfer = self.transfer
        u = np.minimum(point.v / self.root, transfer.ceiling)
        miss = transfer.miss(u) if miss is None else miss
        if not miss <= TARGET / 2:
            return None
        return Outcome(
            "optimal",
            u=u,
            multiplier=self.reduction.multiplier(point.multiplier, point.v),
            lower_bound=found.lower,
            target_miss=miss,
            attained=not (transfer.strict and touches),
            tie=tie or any(self.reduction.whole.d[row] for row, _ in self.reduction.forcing),
        )

    def obstacle(self) -> Outcome | None:
        """A proof of infeasibility, with a proof that no earlier reason applies."""
        transfer, whole = self.transfer, self.reduction.whole
        if self.exact and transfer.may_underflow():
            return None
        for reason, rows in (
            ("inconsistent_start", np.arange(transfer.targets, transfer.equalities)),
            ("outside_range", np.arange(transfer.equalities)),
        ):
            inside, y = self._in_range(whole.rows(rows), transfer.scale[rows])
            if not inside:
                separator = np.zeros(len(whole.d))
                separator[rows] = 0 if y is None else y
                return None if y is None else Outcome("infeasible", multiplier=separator, reason=reason)
        equalities = self.program.rows(np.arange(self.program.equalities))
        share, edge = self._reach(equalities) if equalities.d.any() else (2.0, None)
        if edge is not None and 1e-9 < share < 1 and edge.converged:
            if outcome := self._bound_too_low(equalities, share, edge):
                return outcome
            if self.without_figure:
                return None
        if share < 1:
            return (edge and self._beyond_cone(edge)) or self._outside_cone(equalities)
        if len(self.program.d) > self.program.equalities and share > 1 + 1e-6:
            proved = edge is None or (
                is_reachable(equalities, edge.v / share, equalities.upper)
                if self.exact
                else self._nearly_meets(equalities, edge.v / share)
            )
            _, edge = self._reach(self.program)
            if proved and edge is not None:
                y, needed = self._separates(edge.multiplier, whole.upper)
                if needed > 1:
                    return Outcome("infeasible", multiplier=y, reason="state_limit")
        return None

    def _bound_too_low(self, equalities: Program, share: float, edge: Point) -> Outcome | None:
        """The separator shows that no lower factor on U would do, and the edge point that this one does."""
        y, needed = self._separates(edge.multiplier, self.reduction.whole.upper)
        if not needed > 1:
            return None
        outcome = Outcome("infeasible", multiplier=y, reason="bound_too_low", bound_needed=needed)
        if self.exact:
            room = equalities.upper * needed * (1 + 1e-6)
            return outcome if is_reachable(equalities, edge.v / share, room) else None
        if needed * share > 1 - _SHARP_FACTOR:
            return outcome
        self.without_figure = replace(outcome, bound_needed=None)
        return None

    def _in_range(self, program: Program, scale: Floats) -> tuple[bool, Floats | None]:
        """Whether inputs of any sign surely meet the rows, and a separator if they surely do not."""
        if not (program.d.any() or program.d_error.any()):
            return True, None
        columns = program.columns
        empty = ~np.any(
            columns.size + columns.error() > 0 if self.exact else columns.size > columns.error(), 0
        )
        for row in np.flatnonzero(empty & (np.abs(program.d) > program.d_error + TIE * scale)):
            return False, np.sign(program.d) * (np.arange(len(empty)) == row)
        live = program.rows(np.flatnonzero(~empty))
        if certified_factor(live.columns, Gram(live), np.ones(len(live.V), bool)):
            return True, None
        if self.exact or not has_clear_rank(live.V, np.ones(len(live.V), bool)):
            return False, None
        weak = whitening(live.V, _NOISE)[1]
        y = np.zeros(len(empty))
        y[~empty] = weak @ (live.d @ weak)
        asked, slack = y @ program.d, np.abs(y) @ (program.d_error + TIE * scale)
        return bool(asked <= 4 * slack), y if asked > 1e3 * slack else None

    def _outside_cone(self, equalities: Program) -> Outcome | None:
        # With every column of one length, the path heads for a direction that all of them fall short of.
        white, _ = interior.conditioned(equalities, self.floor)
        norms = np.linalg.norm(white.V, axis=1)
        spans = np.where((norms > 0) & (equalities.upper > 0), white.demand / norms, 0)
        with self.log.stage("reach") as run:
            for _, edge in interior.reaches(
                replace(equalities, upper=spans), run, self.settings.deadline, self.floor
            ):
                if outcome := self._beyond_cone(edge):
                    run.status = "separated"
                    return outcome
        return None

    def _beyond_cone(self, edge: Point) -> Outcome | None:
        y, needed = self._separates(edge.multiplier, np.full(len(edge.v), np.inf))
        return Outcome("infeasible", multiplier=y, reason="outside_cone") if needed == math.inf else None

    def _reach(self, program: Program) -> tuple[float, Point | None]:
        share, edge = 0.0, None
        with self.log.stage("reach") as run:
            for share, edge in interior.reaches(program, run, self.settings.deadline, self.floor):
                if edge.converged:
                    run.status = "converged"
                    break
                if share < 1e-4 and len(program.d) == program.equalities and self._beyond_cone(edge):
                    run.status = "separated"
                    break
        return share, edge

    def _separates(self, reduced: Floats, upper: Floats) -> tuple[Floats, float]:
        padded = np.r_[reduced, np.zeros(len(self.program.d) - len(reduced))]
        padded[self.program.equalities :].clip(max=0, out=padded[self.program.equalities :])
        y = self.reduction.multiplier(padded)
        whole = replace(self.reduction.whole, upper=upper)
        return y, factor_needed(whole, y, self.transfer.scale, self.exact)
