"""Proposals in doubles, in the order in which they are worth checking."""

from __future__ import annotations

from collections.abc import Callable, Iterator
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
from posqp.qp.propose.newton import newton
from posqp.qp.propose.polish import polish
from posqp.qp.propose.program import Point, Program, Reduction, scaled

if TYPE_CHECKING:
    from posqp.qp.propose.changed_rows import ChangedRows

_SHORT_PATH = 20_000  # entries of R, up to which many bits cost less than the interior-point method


def rank_floor(transfer: Transfer) -> float:
    """The strength below which a direction of the columns counts as absent."""
    return NOISE if transfer.precise is None else 1e-14


def is_usable(program: Program) -> bool:
    """Whether the numbers are far enough from overflow for the solvers."""
    return bool(np.all(Gram(program).whole.diagonal() < 1e280) and np.all(np.abs(program.d) < 1e290))


class DoubleSolver:
    """It remembers its best proposal, from which higher precision starts."""

    def __init__(self, transfer: Transfer, settings: Settings, log: Log) -> None:
        self.transfer, self.settings, self.log = transfer, settings, log
        self.deadline, self.floor = settings.deadline, rank_floor(transfer)
        whole, self.root = scaled(transfer)
        afford(self.deadline, whole.V.size * transfer.equalities)
        self.reduction = Reduction(whole, whole, np.arange(len(whole.d)))
        if not transfer.signed:
            self.reduction = Reduction.of(whole, transfer)
        self.program = self.reduction.program
        self.equalities = self.program.rows(np.arange(self.program.equalities))
        self.usable = is_usable(self.equalities)
        self.best: Proposal | None = None
        self._multiplier: Callable[[Floats, Floats | None], Array] = self.reduction.multiplier

    def on_changed_rows(self, changed: ChangedRows, edge_only: bool) -> Iterator[Proposal]:
        """The same solvers on well-conditioned rows. With `edge_only`, just the linear program."""
        self.program, self._multiplier = changed.program, changed.multiplier
        self.equalities = self.program.rows(np.arange(self.program.equalities))
        if not edge_only:
            yield self._optimum(self._first_point(None, hasty=True))
            yield from self._off_cone()
        yield from self._by_interior_points()

    def _by_interior_points(self) -> Iterator[Proposal]:
        yield from self.on_edge(self.equalities)
        if self.program is not self.equalities:
            yield from self.on_edge(self.program)
        yield from map(self._optimum, self._interior_points())

    def proposals(self, guess: Floats | None = None) -> Iterator[Proposal]:
        """`guess` is the multiplier of a similar problem."""
        if not self.usable:
            return
        if self.transfer.signed:
            yield from self._on_range()
            return
        guess = None if guess is None else guess[self.reduction.kept]
        if self._is_doubtful():
            yield from self._off_cone()
            yield self._optimum(self._first_point(guess, hasty=False))
        else:
            yield self._optimum(point := self._first_point(guess, hasty=True))
            if not point.converged:
                yield from self._off_cone()
                if self._simple and self.log.stages[-2].status == "stalled":
                    yield self._optimum(self._newton(point.multiplier))
        if self.transfer.precise is not None and self.transfer.entries <= TINY:
            return  # fractions are quicker than a second try
        if self.transfer.finer is not None and self.program is self.equalities:
            converged = self.best is not None and self.best.converged
            unbounded = not np.isfinite(self.transfer.upper).any()
            singular = Gram(self.equalities).whole_cholesky is None
            if converged or (
                self._simple and (singular or (unbounded and self.program.V.size < _SHORT_PATH))
            ):
                return  # the ridge path is the better next try
        yield from (proposal for proposal in self._on_range() if proposal.separator is not None)
        yield from self._by_interior_points()

    def on_edge(self, program: Program, to_the_end: bool = False) -> Iterator[Proposal]:
        """From the linear program for the largest share of the target that can be reached."""
        if not program.d.any():
            return
        for share, edge in obstacles.edges(program, self.log, self.deadline, self.floor, to_the_end):
            u = edge.v / (share * self.root) if share > 1e-9 else None
            separator = self._for_all_rows(edge.multiplier) if share < 1 + 1e-6 else None
            yield Proposal(u, separator=separator)

    @property
    def _simple(self) -> bool:
        return self.program.coupling is None and self.program is self.equalities

    def _is_doubtful(self) -> bool:
        """Whether the target is likely out of reach, so that a separator is looked for first."""
        program = self.equalities
        if not (self.settings.by_newton and len(program.d)) or self.settings.exact:
            return False
        return Gram(program).steady_cholesky is None or (program.d.min() < 0 and program.columns.nonnegative)

    def _off_cone(self) -> Iterator[Proposal]:
        with self.log.stage("least squares") as run:
            found = list(cone.separators(self.equalities, self.deadline))
            run.status = "separated" if found else "stopped"
        yield from (Proposal(separator=self._for_all_rows(y)) for y in found)

    def _on_range(self) -> Iterator[Proposal]:
        whole = self.reduction.whole.rows(np.arange(self.transfer.equalities))
        v, directions = obstacles.least_squares(whole, self.transfer.tie, self.deadline, self.floor)
        yield Proposal(v / self.root)
        for y in directions:
            yield Proposal(separator=np.pad(y, (0, len(self.transfer.scale) - len(y))))

    def _optimum(self, point: Point) -> Proposal:
        proposal = as_proposal(self.transfer, point, self._multiplier(point.multiplier, point.v))
        if self.best is None or point.converged:
            self.best = proposal
        return proposal

    def _for_all_rows(self, reduced: Floats) -> Array:
        padded = np.pad(reduced, (0, len(self.program.d) - len(reduced)))
        padded[self.program.equalities :].clip(max=0, out=padded[self.program.equalities :])
        return self._multiplier(padded, None)

    def _first_point(self, guess: Floats | None, hasty: bool) -> Point:
        """By the solver that was asked for, refined."""
        program, solver = self.program, self.settings.solver
        start = None
        if not self.settings.by_newton and len(program.d):
            with self.log.stage(solver) as run:
                start = external.propose(solver, program, run, self.deadline, self.floor)
        if not program.equalities:
            start = start or Point(np.zeros(len(program.V)), np.zeros(len(program.d)), True)
        simple = self._simple
        if program.equalities and (simple or start is None):
            guess = guess if start is None else start.multiplier
            start = self._newton(guess if simple else None, hasty)
        assert start is not None
        if simple:
            return start
        return self._polish(start.v, np.pad(start.multiplier, (0, len(program.d) - len(start.multiplier))))

    def _interior_points(self) -> Iterator[Point]:
        """Most state limits never bind, so they join only once a proposal breaks them."""
        program = self.program
        working = np.arange(len(program.d)) < program.equalities
        while True:
            with self.log.stage("interior point") as run:
                rough = interior.minimise(
                    program.rows(np.flatnonzero(working)), run, self.deadline, self.floor
                )
            broken = ~working & (rough.v @ program.V > program.d)
            if not (rough.converged and broken.any()):
                break
            working = working | broken
        multiplier = np.zeros(len(program.d))
        multiplier[working] = rough.multiplier
        yield self._polish(rough.v, multiplier)
        if self._simple and len(program.d):
            yield self._newton(multiplier)

    def _newton(self, guess: Floats | None, hasty: bool = False) -> Point:
        with self.log.stage("newton") as run:
            return newton(
                self.equalities, Gram(self.equalities), run, self.deadline, guess, self.floor, hasty
            )

    def _polish(self, v: Floats, multiplier: Floats) -> Point:
        with self.log.stage("active set") as run:
            return polish(self.program, Point(v, multiplier), run, self.deadline)


def as_proposal(transfer: Transfer, point: Point, multiplier: Array) -> Proposal:
    """In the user's inputs. An input on its bound stays exactly there."""
    u = np.where(point.v >= transfer.upper * transfer.root, transfer.upper, point.v / transfer.root)
    return Proposal(u, multiplier, converged=point.converged)
