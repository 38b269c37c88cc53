"""The attempt in doubles: solvers propose, and the proofs accept or decline."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from posqp.data import Floats
from posqp.qp import external, interior
from posqp.qp.factors import Gram
from posqp.qp.newton import newton
from posqp.qp.outcome import Log, Outcome
from posqp.qp.polish import polish
from posqp.qp.program import Point, Program, Reduction, scaled
from posqp.qp.proofs import Bracket, Sums, bracket, factor_needed, has_clear_rank
from posqp.results import Stage
from posqp.settings import Settings
from posqp.tolerances import TARGET, TIE
from posqp.transfer import Transfer

NOISE = 1e-11  # a direction this weak is rounding, where the data are only known to rounding
# Doubles place the edge of reach only so sharply. Between these two, whether U is touched stays open.
_ON_BOUND, _CLEAR_OF_BOUND = 1e-10, 1e-7


class Lead(NamedTuple):
    """Newton's proposal and the passes over R that its proof needs, made beside those of other targets."""

    point: Point
    gram: Gram
    sums: Sums
    miss: float
    stage: Stage


def rank_floor(transfer: Transfer) -> float:
    """The strength below which a direction of the columns counts as absent."""
    return NOISE if transfer.precise is None else 1e-14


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
        held = program.V[:, program.held(point.multiplier)]
        close = self.nearly_meets(program, v)
        if not (close and found.none_cheaper and has_clear_rank(held, (v > 0) & (v < program.upper))):
            return None
        touches = self._touches(v)
        optimum = self._optimal(point, found, touches, tie=True)
        if not (touches and self.transfer.strict):
            return optimum
        with self.log.stage("reach") as run:
            for share, edge in interior.reaches(program, run, self.settings.deadline, self.floor):
                # An early iterate overstates the share, since it does not yet meet the rows.
                if share > 1 + _CLEAR_OF_BOUND and self.nearly_meets(program, edge.v / share):
                    return optimum
                y, needed = self.separates(edge.multiplier, self.reduction.whole.upper)
                if needed > 1 - _ON_BOUND:
                    return Outcome(
                        "infeasible", multiplier=y, reason="touches_bound", bound_needed=1.0, tie=True
                    )
        return None

    def nearly_meets(self, program: Program, v: Floats) -> bool:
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

    def separates(self, reduced: Floats, upper: Floats) -> tuple[Floats, float]:
        """A direction for all rows, and the factor on `upper` below which it shows them infeasible."""
        padded = np.r_[reduced, np.zeros(len(self.program.d) - len(reduced))]
        padded[self.program.equalities :].clip(max=0, out=padded[self.program.equalities :])
        y = self.reduction.multiplier(padded)
        whole = replace(self.reduction.whole, upper=upper)
        return y, factor_needed(whole, y, self.transfer.scale, self.exact)
