"""One problem up the ladder of precisions: solvers propose, until the checker accepts a proposal.

The rungs are the solvers in doubles; the ridge path; the solvers in doubles on rows that many bits have made
well conditioned; and the active-set method in many bits or fractions, as written and then within a tie.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from posqp.arithmetic.signs import SMALL, TINY, Unsettled, precisions
from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline, OutOfTime, Settings
from posqp.formulation.transfer import Transfer
from posqp.qp.along_ridge import Passage, along_ridge, many_bits
from posqp.qp.judge import Feasible, Proof, degenerate_optimum, judge, within_rounding
from posqp.qp.outcome import Log, Proposal
from posqp.qp.propose.double_precision import Aim, DoubleSolver
from posqp.qp.propose.gram import Gram
from posqp.qp.propose.obstacles import exact_normal, off_range
from posqp.qp.prove.optimum import Optimum
from posqp.qp.prove.rank import has_independent_rows, has_triangle, is_well_conditioned
from posqp.qp.prove.rows import Rows
from posqp.qp.prove.separator import Separation, check_normals, check_separator
from posqp.qp.refutation import padded

if TYPE_CHECKING:
    from posqp.qp.propose.high_precision import PreciseSolver

_WORTH_A_PATH = 100  # entries of R, up to which the active-set method needs no start
_RANGE_ENTRIES, _RANK_ENTRIES = 5_000, 1_000_000  # up to which a range is settled, and a full rank looked for
_LARGE = 50_000  # entries of R
_SHORT_TRY = 0.5  # seconds for the answer to the data as written, once one within their rounding is in hand


class Ladder:
    """Settles a problem and its variants. What one of them taught, the next starts from."""

    def __init__(self, settings: Settings, log: Log) -> None:
        self.settings, self.log = settings, log
        self.doubles: DoubleSolver | None = None  # of the last problem
        self.witness: Array | None = None  # the inputs that came with the last separator
        self._precise: PreciseSolver | None = None
        self._least_bits = settings.least_bits

    def optimum(self, transfer: Transfer, guess: Floats | None = None) -> Optimum | Separation:
        """The optimum, or a separator that survives a tie. Raises OutOfTime."""
        proof = self._settle(transfer, Aim.OPTIMUM, guess)
        assert not isinstance(proof, Feasible)
        return proof

    def obstacle(self, transfer: Transfer, aim: Aim = Aim.SOLUTION) -> Separation | None:
        """A separator that survives a tie, or None where the problem is proved feasible. Raises OutOfTime."""
        if transfer.entries <= TINY or self.settings.exact:
            proof = self.precisely(transfer, Aim.SOLUTION, self.settings.deadline)
        elif transfer.unbounded and transfer.rows_of("outside_range").stop == len(transfer.scale):
            proof = self._settle_range(transfer)
        else:
            proof = self._settle(transfer, aim)
        return proof if isinstance(proof, Separation) else None

    def plain_obstacle(self, transfer: Transfer) -> Separation | None:
        """As `obstacle`, but without long work, so that None proves nothing."""
        if transfer.entries <= SMALL or self.settings.exact:
            return self.obstacle(transfer)
        solver = DoubleSolver(transfer, replace(self.settings, solver="auto"), self.log, Aim.SOLUTION)
        proof = self._in_doubles(transfer, solver.proposals(), False)
        return proof if isinstance(proof, Separation) else None

    def off_range(self, transfer: Transfer) -> Separation | None:
        """A separator for inputs of any sign, where one is plain to see. None proves nothing."""
        if (y := off_range(transfer, self.settings.deadline)) is None:
            return None
        with self.log.stage("least squares") as run:
            found = check_separator(Rows.of(transfer.relaxed("outside_range")), y)
            run.status = "separated" if found.firm else "stopped"
        return found if found.firm else None

    def _settle_range(self, transfer: Transfer) -> Proof:
        """For inputs of any sign. It only tells one reason from another, so no long work is spent on it."""
        deadline, size = self.settings.deadline, transfer.columns.mid.size
        if has_triangle(transfer) or is_well_conditioned(transfer, deadline):
            return Feasible()
        solver = DoubleSolver(transfer, self.settings, self.log)
        gram = Gram(solver.reduction.whole)
        plain = gram.steady_cholesky is not None or not gram.whole.diagonal().all()
        doubles_first = plain or transfer.precise is None or len(transfer.upper) < len(transfer.scale)
        if doubles_first and (proof := self._in_doubles(transfer, solver.on_range(), False)):
            return proof
        if size <= _RANK_ENTRIES and has_independent_rows(transfer, deadline):
            return Feasible()
        if size > _RANGE_ENTRIES:
            raise Unsettled("the range of so large a problem is not worth settling")
        if proof := _by_symmetry(transfer, deadline):
            return proof
        if not doubles_first and (proof := self._in_doubles(transfer, solver.on_range(), False)):
            return proof
        return self.precisely(transfer, Aim.SOLUTION, self.settings.within(4 * _SHORT_TRY).deadline)

    def _in_doubles(self, transfer: Transfer, proposals: Iterator[Proposal], optimal: bool) -> Proof | None:
        rows, self.witness = Rows.of(transfer), None
        with suppress(np.linalg.LinAlgError):
            for proposal in proposals:
                if self.settings.exact:  # the proposals are only a start for fractions
                    if proposal.converged or proposal.u is None or transfer.only_equalities:
                        break
                    continue
                proof = judge(rows, proposal, optimal)
                if proof is None and transfer.precise is None:
                    proof = within_rounding(transfer, proposal, optimal)
                if proof is not None:
                    self.witness = proposal.u
                    return proof
        return None

    def _settle(self, transfer: Transfer, aim: Aim, guess: Floats | None = None) -> Proof:
        solver = self.doubles = DoubleSolver(transfer, self.settings, self.log, aim)
        deadline, optimal = self.settings.deadline, aim is Aim.OPTIMUM
        proof = self._in_doubles(transfer, solver.proposals(guess), optimal)
        sharper = transfer.series and not transfer.computed  # more bits would only show the data's rounding
        if not (proof or transfer.precise or sharper):
            proof = self._in_doubles(transfer, solver.on_range(), optimal)
        is_rounded = (
            proof.lenient
            if isinstance(proof, Separation)
            else isinstance(proof, Optimum) and proof.tie is not None
        )
        if proof and not (is_rounded and sharper):
            return proof
        if transfer.finer is None and not solver.usable:
            raise Unsettled("the response overflows doubles. Shorten the horizon or change the units")
        if not proof and transfer.unbounded and _WORTH_A_PATH < transfer.entries <= _RANK_ENTRIES:
            ends = transfer.relaxed("outside_range")
            found = None if has_independent_rows(ends, deadline) else _by_symmetry(ends, deadline)
            if isinstance(found, Separation):
                return replace(found, direction=padded(transfer, 0, found.direction))
        # The answer for data within a tie is the last resort, but the first where more bits cost much.
        degenerate = solver.best if optimal and not self.settings.exact else None
        if degenerate and not proof and transfer.columns.mid.size >= _LARGE:
            proof, degenerate = degenerate_optimum(transfer, degenerate, deadline), None
        try:
            patience = self.settings.within(_SHORT_TRY).deadline if proof else deadline
            return self.precisely(transfer, aim, patience, solver.best)
        except OutOfTime:
            if degenerate and not proof:
                proof = degenerate_optimum(transfer, degenerate, deadline)
            if proof:
                return proof
            raise

    def precisely(
        self,
        transfer: Transfer,
        aim: Aim,
        deadline: Deadline,
        start: Proposal | None = None,
        warm: bool = False,
    ) -> Proof:
        """A tie moves the data only where they have no solution as written, or cannot be settled.

        With `warm`, the active-set method goes on from where it ended on the last variant.
        """
        if transfer.finer is None:
            raise Unsettled("the response is known only to rounding, which is too coarse for this problem")
        self.witness, in_hand, z = None, None, None
        optimal = aim is Aim.OPTIMUM
        is_range = transfer.unbounded and not optimal
        if transfer.entries > _WORTH_A_PATH and not (is_range or (warm and self._precise)):
            passages = along_ridge(transfer, optimal, replace(self.settings, deadline=deadline), self.log)
            passage = next(passages, Passage())
            if not (passage.proof or self.settings.exact) and (
                proof := self.on_changed_rows(transfer, Aim.OPTIMUM if optimal else Aim.SOLUTION, deadline)
            ):
                return proof
            *_, passage = passage, *passages
            in_hand, z = passage.proof, passage.wishes
            if in_hand and passage.final:
                return in_hand
        if not warm:
            self._solver().start_from(transfer, start, None if start and not transfer.only_equalities else z)
        if in_hand:
            with suppress(OutOfTime):
                briefly = Deadline.after(min(_SHORT_TRY, deadline.left))
                return self._by_active_set(transfer, optimal, briefly, math.inf if transfer.precise else 0)
            return in_hand
        return self._by_active_set(transfer, optimal, deadline, self._least_bits)

    def on_changed_rows(self, transfer: Transfer, aim: Aim, deadline: Deadline) -> Proof | None:
        from posqp.arithmetic.precise import Ambiguous
        from posqp.qp.propose.changed_rows import ChangedRows

        for field in many_bits(deadline)[:2]:
            solver = DoubleSolver(
                transfer, replace(self.settings, solver="auto", deadline=deadline), self.log, aim
            )
            with suppress(Ambiguous, np.linalg.LinAlgError), field.active():
                if not solver.program.equalities:
                    break
                with self.log.stage(f"change of rows, {field.name}"):
                    changed, rows = ChangedRows(transfer, solver.reduction, field), Rows.of(transfer, field)
                for proposal in solver.on_changed_rows(changed):
                    if proof := judge(rows, proposal, aim is Aim.OPTIMUM):
                        self.witness = proposal.u
                        return proof
                break
        return None

    def _by_active_set(
        self, transfer: Transfer, optimal: bool, deadline: Deadline, least_bits: float
    ) -> Proof:
        proof = None
        with suppress(Unsettled):
            proof = self._climb(transfer, optimal, deadline, least_bits, False)
        if proof is None or (isinstance(proof, Separation) and not proof.firm):
            return self._climb(transfer, optimal, deadline, max(least_bits, self._least_bits), True)
        return proof

    def _climb(
        self, transfer: Transfer, optimal: bool, deadline: Deadline, least_bits: float, tie: bool
    ) -> Proof:
        from posqp.arithmetic.precise import Ambiguous

        for field in precisions(transfer.entries, deadline, least_bits):
            with suppress(Ambiguous, np.linalg.LinAlgError), field.active():
                proposal = self._solver().propose(transfer, field, tie)
                if proof := judge(Rows.of(transfer, field), proposal, optimal, tie, as_written=not tie):
                    self._least_bits = field.bits or self._least_bits  # the next variant will need as many
                    return proof
        raise Unsettled("no finite precision settles it")

    def _solver(self) -> PreciseSolver:
        from posqp.qp.propose.high_precision import PreciseSolver

        self._precise = self._precise or PreciseSolver(self.log)
        return self._precise


def _by_symmetry(transfer: Transfer, deadline: Deadline) -> Separation | Feasible | None:
    """For inputs of any sign, by directions in fractions that no input moves at all."""
    from posqp.arithmetic.precise import Field

    fractions = Field(None, deadline)
    if normals := transfer.normals_for(np.ones(len(transfer.upper), bool)):
        return check_normals(transfer, fractions, normals) if normals.asked.any() else Feasible()
    if transfer.precise is None or (y := exact_normal(transfer, deadline)) is None:
        return None
    found = check_separator(Rows.of(transfer, fractions), y)
    return found if found.firm else None
