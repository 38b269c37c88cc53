"""Proposals in doubles, in the order in which they are worth checking."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import Enum, auto
from typing import TYPE_CHECKING

import numpy as np

from posqp.arithmetic.signs import TINY
from posqp.core.data import Array, Floats
from posqp.core.settings import Settings, afford
from posqp.core.tolerances import NOISE
from posqp.formulation.transfer import Transfer
from posqp.qp.outcome import Log, Proposal
from posqp.qp.propose import cone, external, interior, obstacles
from posqp.qp.propose.gram import Gram
from posqp.qp.propose.least_squares import LeastSquares
from posqp.qp.propose.newton import newton
from posqp.qp.propose.polish import polish
from posqp.qp.propose.program import Point, Program, Reduction, scaled, spread_over

if TYPE_CHECKING:
    from posqp.qp.propose.changed_rows import ChangedRows

_NEAR = 1e-8  # the gap, beside the energy, at which an interior point is itself good enough for the checker
_SHARP = 1e-13  # and at which doubles can go no further
_FEW_ROWS = 80  # broken limits that may join the central path at once, however few the variables
_FEW_TARGETS = 20
_SHORT_PATH = 50_000  # entries of R, up to which many bits cost less than the interior-point method


def rank_floor(transfer: Transfer) -> float:
    """The strength below which a direction of the columns counts as absent."""
    return NOISE if transfer.precise is None else 1e-14


def is_usable(program: Program) -> bool:
    """Whether the numbers are far enough from overflow for the solvers."""
    return bool(np.all(Gram(program).whole.diagonal() < 1e280) and np.all(np.abs(program.d) < 1e290))


class Aim(Enum):
    """What is asked of a problem, if it has a solution."""

    OPTIMUM = auto()
    SOLUTION = auto()  # any
    EDGE = auto()  # any, and otherwise the separator that asks for the largest U


class DoubleSolver:
    """It remembers its best proposal, from which higher precision starts."""

    def __init__(self, transfer: Transfer, settings: Settings, log: Log, aim: Aim = Aim.OPTIMUM) -> None:
        self.transfer, self.settings, self.log, self.aim = transfer, settings, log, aim
        self.deadline, self.floor = settings.deadline, rank_floor(transfer)
        whole, self.root = scaled(transfer)
        afford(self.deadline, whole.V.size * whole.equalities)
        self.reduction = Reduction.of(whole, transfer)
        self._take(self.reduction.program)
        self.usable = is_usable(self.equalities) and (
            self.program is self.equalities or bool(np.all(self.program.columns.size < 1e140))
        )
        self.best: Proposal | None = None
        self.inside: Floats | None = None  # inputs that seem to meet the rows, well within their bounds
        self._multiplier: Callable[[Floats, Floats | None], Array] = self.reduction.multiplier

    def _take(self, program: Program) -> None:
        self.program = self.equalities = program
        if program.equalities < len(program.d):
            self.equalities = program.rows(np.arange(program.equalities))
        self._meets_equalities, self._seems_feasible = not program.equalities, False
        self._pressed = np.zeros(len(program.d), bool)  # the rows that bind in a similar problem
        self._suspects: Array | None = None  # the rows on which the central path stalled

    def on_changed_rows(self, changed: ChangedRows) -> Iterator[Proposal]:
        """The same solvers on well-conditioned rows."""
        self._take(changed.program)
        self._multiplier = changed.multiplier
        if self.aim is not Aim.EDGE:
            yield self._optimum(self._first_point(None, hasty=True))
            if not self._meets_equalities:
                yield from self._off_cone(self.equalities)
        yield from self._by_interior_points()

    def _by_interior_points(self) -> Iterator[Proposal]:
        """The linear program goes first where it is likelier to settle the matter than the central path."""
        edge_first = self.program is self.equalities or self.aim is Aim.EDGE
        if len(self.program.d) == 1 and (y := obstacles.single_row(self.program)) is not None:
            # The linear program would find this direction, and these inputs in their limit.
            v = np.where(self.program.gains(y) > 0, self.program.upper, self.program.lower)
            share = self.program.values(v) / self.program.d
            yield Proposal(v / share / self.root, separator=self._for_all_rows(y))
        if edge_first or not self._meets_equalities:
            yield from self.on_edge(self.program if edge_first else self.equalities)
        if not edge_first and (y := obstacles.single_row(self.program)) is not None:
            yield Proposal(separator=self._for_all_rows(y))
        yield from self._on_central_path()
        if not (edge_first or self._seems_feasible):
            if not self.program.equalities:
                yield from self._off_cone(self.program.rows(np.flatnonzero(self._is_target)))
            yield from self.on_edge(self.program, rows=self._suspects)

    def proposals(self, guess: Floats | None = None) -> Iterator[Proposal]:
        """`guess` is the multiplier of a similar problem."""
        if not self.usable:
            return
        if guess is not None:
            guess = guess[self.reduction.kept]
            self._pressed = guess != 0
        if guess is not None and self.program is self.equalities:
            m = self.transfer.bound.shape[1]
            if edge := obstacles.edge_near(self.program, guess, m, self.log, self.deadline, self.floor):
                yield Proposal(edge.v / self.root, separator=self._for_all_rows(edge.multiplier))
        if self._is_doubtful():
            yield from self._off_cone(self.equalities)
            yield self._optimum(self._first_point(guess, hasty=False))
        else:
            first = self._optimum(point := self._first_point(guess, hasty=True))
            if self._meets_equalities or not self._simple or self.settings.exact:
                yield first
            if not self._meets_equalities:
                yield from self._off_cone(self.equalities)
                if self._simple and self.log.stages[-2].status == "stalled":
                    yield self._optimum(self._newton(point.multiplier))
        if self.transfer.precise is not None and self.transfer.entries <= TINY:
            return  # fractions are quicker than a second try
        if self.transfer.finer is not None and self.program is self.equalities:
            converged = self.best is not None and self.best.converged
            uncapped = not np.isfinite(self.transfer.upper).any()
            singular = Gram(self.equalities).whole_cholesky is None
            if converged or (self._simple and (singular or (uncapped and self.program.V.size < _SHORT_PATH))):
                return  # the ridge path is the better next try
        if self.program.equalities and not (self._meets_equalities and self._is_steady):
            yield from (proposal for proposal in self.on_range() if proposal.separator is not None)
        yield from self._by_interior_points()
        if self._simple and self.transfer.finer is None:
            yield from self._by_falling_price()

    def _by_falling_price(self) -> Iterator[Proposal]:
        """Near the edge of the cone, the optimum may rest on columns too faint for the others to find."""
        if not len(self.transfer.scale) == self.transfer.targets <= _FEW_TARGETS:
            return
        with self.log.stage("least squares") as run:
            guess = LeastSquares(self.transfer, self.deadline).optimal_multiplier()
            run.status = "stopped" if guess is None else "converged"
        if guess is not None:
            yield self._optimum(self._newton(guess[self.reduction.kept]))

    def on_edge(
        self, program: Program, to_the_end: bool = False, rows: Array | None = None
    ) -> Iterator[Proposal]:
        """From the linear program for the largest share of the target that can be reached, on these rows."""
        rows = np.arange(len(program.d)) if rows is None else rows
        program, y = program.rows(rows), np.zeros(len(program.d))
        if not (program.d.any() or program.origin.any()):
            return
        for share, edge in obstacles.edges(program, self.log, self.deadline, self.floor, to_the_end):
            y[rows] = edge.multiplier
            separator = self._for_all_rows(y) if share < 1 + 1e-6 else None
            yield Proposal(edge.v / self.root if share > 1e-9 else None, separator=separator)

    def on_range(self) -> Iterator[Proposal]:
        """For inputs of any sign and size, that put the target and the start on their right sides."""
        whole, tie = self.reduction.whole, self.transfer.tie
        rows = np.arange(self.transfer.rows_of("outside_range").stop)
        if not (self.usable and len(rows := rows[np.isfinite(np.minimum(whole.below, whole.above)[rows])])):
            return
        v, directions = obstacles.least_squares(whole.rows(rows), tie[rows], self.deadline, self.floor)
        yield Proposal(v / self.root)
        for y in directions:
            separator = np.zeros(len(tie))
            separator[rows] = y
            yield Proposal(separator=separator)

    @property
    def _simple(self) -> bool:
        return self.program.coupling is None and self.program is self.equalities

    @property
    def _is_steady(self) -> bool:
        """Otherwise the solvers drop weak directions of the equalities, and may converge without them."""
        return Gram(self.equalities).steady_cholesky is not None

    @property
    def _is_target(self) -> Array:
        return self.reduction.kept < self.transfer.targets

    def _is_doubtful(self) -> bool:
        """Whether the target is likely out of reach, so that a separator is looked for first."""
        program = self.equalities
        if not (self.settings.by_newton and len(program.d)) or self.settings.exact:
            return False
        return not self._is_steady or (program.d.min() < 0 and program.columns.nonnegative)

    def _off_cone(self, leading: Program) -> Iterator[Proposal]:
        with self.log.stage("least squares") as run:
            found = list(cone.separators(leading, self.deadline))
            run.status = "separated" if found else "stopped"
        yield from (Proposal(separator=self._for_all_rows(y)) for y in found)

    def _optimum(self, point: Point) -> Proposal:
        proposal = as_proposal(self.transfer, point, self._multiplier(point.multiplier, point.v))
        if self.best is None or point.converged:
            self.best = proposal
        return proposal

    def _for_all_rows(self, leading: Floats) -> Array:
        return self._multiplier(self.program.admitted(self._padded(leading)), None)

    def _padded(self, leading: Floats) -> Floats:
        return np.concatenate([leading, np.zeros(len(self.program.d) - len(leading))])

    def _first_point(self, guess: Floats | None, hasty: bool) -> Point:
        """By the solver that was asked for, refined. Newton's method knows only the equalities."""
        program, solver = self.program, self.settings.solver
        if not self.settings.by_newton and len(program.d):
            with self.log.stage(solver) as run:
                start = external.propose(solver, program, run, self.deadline, self.floor)
            if start and not self._simple:
                point = self._polish(start.v, start.multiplier)
                self._meets_equalities |= point.converged
                return point
            guess = start.multiplier if start else guess
        if guess is not None and not (self._simple or program.differences):
            point = self._polish(np.clip(program.gains(guess), program.lower, program.upper), guess)
            if point.converged:
                self._meets_equalities = True
                return point
        if program.equalities:
            start = self._newton(guess if self._simple else None, hasty)
        else:
            start = Point(program.origin, np.zeros(0), True)
        if self._simple:
            return start
        multiplier = self._padded(start.multiplier)
        if program.differences or (not program.equalities and program.unmet(start.v).any()):
            # From so far off, the active set would not settle.
            return Point(start.v, multiplier)
        point = self._polish(start.v, multiplier)
        self._meets_equalities |= point.converged
        return point

    def _on_central_path(self) -> Iterator[Proposal]:
        """Most state limits never bind, so they join only once a proposal breaks them."""
        program, limits = self.program, self.transfer.rows_of("state_limit")
        kept, first = self.reduction.kept, self.transfer.rows_of("bound_too_low").stop
        working = (kept < first) | (kept >= limits.stop) | self._pressed
        while True:
            path = interior.CentralPath(program.rows(np.flatnonzero(working)), self.deadline, self.floor)
            if self.aim is not Aim.OPTIMUM and (point := self._follow(path, working, np.inf)).converged:
                yield Proposal(point.v / self.root)
            if self.aim is Aim.OPTIMUM or point.converged:
                point = self._follow(path, working, _NEAR)
            misses = np.where(working, 0, np.abs(program.unmet(point.v)))
            broken = spread_over(misses, max(len(program.V) // 8, _FEW_ROWS, int(working.sum())))
            if not (point.converged and len(broken)):
                break
            working[broken] = True
        if not point.converged:
            self._suspects = np.flatnonzero(working)
        if self.log.stages[-1].status == "infeasible":
            yield Proposal(separator=self._for_all_rows(point.multiplier / np.abs(point.multiplier).max()))
            return
        self._seems_feasible = point.converged and self.aim is Aim.OPTIMUM
        self.inside = None if path.first_feasible is None else path.first_feasible / self.root
        yield self._optimum(self._polish(point.v, point.multiplier))
        end = self._follow(path, working, _SHARP) if point.converged else point
        if end is not point:
            yield self._optimum(self._polish(end.v, end.multiplier))
        if self._simple and len(program.d):
            yield self._optimum(self._newton(end.multiplier))
        elif point.converged:
            yield self._optimum(replace(point, converged=False))

    def _follow(self, path: interior.CentralPath, working: Array, accuracy: float) -> Point:
        with self.log.stage("interior point") as run:
            point = path.follow(run, accuracy)
        multiplier = np.zeros(len(working))
        multiplier[working] = point.multiplier
        return replace(point, multiplier=multiplier)

    def _newton(self, guess: Floats | None, hasty: bool = False) -> Point:
        with self.log.stage("newton") as run:
            gram = Gram(self.equalities)
            point = newton(self.equalities, gram, run, self.deadline, guess, self.floor, hasty)
        self._meets_equalities = point.converged
        return point

    def _polish(self, v: Floats, multiplier: Floats) -> Point:
        with self.log.stage("active set") as run:
            return polish(self.program, Point(v, multiplier), run, self.deadline)


def as_proposal(transfer: Transfer, point: Point, multiplier: Array) -> Proposal:
    """In the user's inputs. An input on its bound stays exactly there."""
    u = np.where(point.v >= transfer.upper * transfer.root, transfer.upper, point.v / transfer.root)
    if transfer.floor is not None:
        u = np.where(point.v <= transfer.lower * transfer.root, transfer.lower, u)
    return Proposal(u, multiplier, converged=point.converged)
