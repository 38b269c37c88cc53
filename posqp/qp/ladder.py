"""One problem up the ladder of precisions: solvers propose, until the checker accepts a proposal."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES
from posqp.arithmetic.signs import TINY, Unsettled, precisions
from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline, OutOfTime, Settings
from posqp.formulation.transfer import Transfer
from posqp.qp.outcome import Log, Proposal
from posqp.qp.propose.double_precision import DoubleSolver
from posqp.qp.propose.gram import Gram
from posqp.qp.propose.obstacles import exact_normal
from posqp.qp.propose.program import Reduction, scaled
from posqp.qp.prove.feasible import check_feasible
from posqp.qp.prove.optimum import Optimum, check_optimum
from posqp.qp.prove.rank import has_independent_rows, is_well_conditioned
from posqp.qp.prove.rows import Rows, has_clear_rank
from posqp.qp.prove.separator import Separation, check_separator

if TYPE_CHECKING:
    from posqp.arithmetic.precise import Field
    from posqp.qp.propose.high_precision import PreciseSolver
    from posqp.qp.propose.ridge import RidgePath

_WORTH_A_PATH = 100  # entries of R, up to which the active-set method needs no start
_RANGE_ENTRIES, _RANK_ENTRIES = 5_000, 1_000_000  # up to which a range is settled, and a full rank looked for
_DEGENERATE_DECADES = 12  # of the ridge without a change, after which the rows count as dependent
_LARGE = 50_000  # entries of R
_SHORT_TRY = 0.5  # seconds for the answer to the data as written, once one within their rounding is in hand


@dataclass(frozen=True)
class Feasible:
    """Some input meets the rows, for data within a tie."""


Proof = Optimum | Separation | Feasible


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
        proof = self._settle(transfer, True, guess)
        assert not isinstance(proof, Feasible)
        return proof

    def obstacle(self, transfer: Transfer) -> Separation | None:
        """A separator that survives a tie, or None where the problem is proved feasible. Raises OutOfTime."""
        if transfer.entries <= TINY or self.settings.exact:
            proof = self.precisely(transfer, False, self.settings.deadline)
        elif transfer.unbounded and transfer.rows_of("outside_range").stop == len(transfer.scale):
            proof = self._settle_range(transfer)
        else:
            proof = self._settle(transfer, False, None)
        return proof if isinstance(proof, Separation) else None

    def _settle_range(self, transfer: Transfer) -> Proof:
        """For inputs of any sign. It only tells one reason from another, so no long work is spent on it."""
        if is_well_conditioned(transfer, self.settings.deadline):
            return Feasible()
        deadline, solver = self.settings.deadline, DoubleSolver(transfer, self.settings, self.log)
        size = transfer.columns.mid.size
        gram = Gram(solver.reduction.whole)
        plain = gram.steady_cholesky is not None or not gram.whole.diagonal().all()
        doubles_first = plain or transfer.precise is None or len(transfer.upper) < len(transfer.scale)
        if doubles_first and (proof := self._in_doubles(transfer, solver.on_range(), False)):
            return proof
        if size <= _RANK_ENTRIES and has_independent_rows(transfer, deadline):
            return Feasible()
        if size > _RANGE_ENTRIES:
            raise Unsettled("the range of so large a problem is not worth settling")
        if transfer.precise is not None and (y := exact_normal(transfer, deadline)) is not None:
            from posqp.arithmetic.precise import Field

            if proof := _judge(Rows.of(transfer, Field(None, deadline)), Proposal(separator=y), False):
                return proof
        if not doubles_first and (proof := self._in_doubles(transfer, solver.on_range(), False)):
            return proof
        return self.precisely(transfer, False, self.settings.within(4 * _SHORT_TRY).deadline)

    def _in_doubles(self, transfer: Transfer, proposals: Iterator[Proposal], optimal: bool) -> Proof | None:
        rows, self.witness = Rows.of(transfer), None
        with suppress(np.linalg.LinAlgError):
            for proposal in proposals:
                if self.settings.exact:  # the proposals are only a start for fractions
                    if proposal.converged or proposal.u is None or transfer.is_equality.all():
                        break
                    continue
                proof = _judge(rows, proposal, optimal)
                if proof is None and transfer.precise is None:
                    proof = _within_rounding(transfer, proposal, optimal)
                if proof is not None:
                    self.witness = proposal.u
                    return proof
        return None

    def _settle(self, transfer: Transfer, optimal: bool, guess: Floats | None) -> Proof:
        solver = self.doubles = DoubleSolver(transfer, self.settings, self.log)
        proof = self._in_doubles(transfer, solver.proposals(guess), optimal)
        if proof and not (isinstance(proof, Separation) and proof.lenient and transfer.series):
            return proof
        if transfer.finer is None and not solver.usable:
            raise Unsettled("the response overflows doubles. Shorten the horizon or change the units")
        deadline, degenerate = (
            self.settings.deadline,
            solver.best if optimal and not self.settings.exact else None,
        )
        if degenerate and not proof and transfer.columns.mid.size >= _LARGE:
            proof, degenerate = _degenerate_optimum(transfer, degenerate, deadline), None
        try:
            patience = self.settings.within(_SHORT_TRY).deadline if proof else deadline
            return self.precisely(transfer, optimal, patience, solver.best)
        except OutOfTime:
            if degenerate and not proof:
                proof = _degenerate_optimum(transfer, degenerate, deadline)
            if proof:
                return proof
            raise

    def precisely(
        self,
        transfer: Transfer,
        optimal: bool,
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
        is_range = transfer.unbounded and not optimal
        if transfer.entries > _WORTH_A_PATH and not (is_range or (warm and self._precise)):
            in_hand, final, z = self._along_ridge(transfer, optimal, deadline)
            if in_hand and final:
                return in_hand
            if not (in_hand or self.settings.exact) and (
                proof := self.on_changed_rows(transfer, optimal, deadline)
            ):
                return proof
        if not warm:
            self._solver().start_from(
                transfer, start, None if start and not transfer.is_equality.all() else z
            )
        if in_hand:
            with suppress(OutOfTime):
                return self._by_active_set(
                    transfer, optimal, Deadline.after(min(_SHORT_TRY, deadline.left)), math.inf
                )
            return in_hand
        return self._by_active_set(transfer, optimal, deadline, self._least_bits)

    def on_changed_rows(
        self, transfer: Transfer, optimal: bool, deadline: Deadline, edge_only: bool = False
    ) -> Proof | None:
        from posqp.arithmetic.precise import Ambiguous
        from posqp.qp.propose.changed_rows import ChangedRows

        for field in _many_bits(deadline)[:2]:
            solver = DoubleSolver(
                transfer, replace(self.settings, solver="auto", deadline=deadline), self.log
            )
            with suppress(Ambiguous, np.linalg.LinAlgError), field.active():
                if not solver.program.equalities:
                    break
                with self.log.stage(f"change of rows, {field.name}"):
                    changed, rows = ChangedRows(transfer, solver.reduction, field), Rows.of(transfer, field)
                for proposal in solver.on_changed_rows(changed, edge_only):
                    if proof := _judge(rows, proposal, optimal):
                        self.witness = proposal.u
                        return proof
                break
        return None

    def _along_ridge(
        self, transfer: Transfer, optimal: bool, deadline: Deadline
    ) -> tuple[Proof | None, bool, Floats | None]:
        """A proof if there is one, whether fractions could add nothing to it, and where the path ended."""
        from posqp.arithmetic.precise import Ambiguous
        from posqp.qp.propose.ridge import RidgePath

        reduction, z = Reduction.of(scaled(transfer)[0], transfer), None
        for field in _many_bits(deadline) if reduction.program.equalities else ():
            with self.log.stage(f"ridge path, {field.name}") as run, field.active():
                path = None
                try:
                    path = RidgePath(transfer, reduction, field, run)
                    if proof := None if self.settings.exact else _first_proved(path, optimal):
                        run.status = "converged"
                        return proof, True, path.wishes()
                    if self.settings.exact:
                        next((each for each in path.proposals() if each.u is None or each.converged), None)
                    return None, False, path.wishes()
                except np.linalg.LinAlgError:
                    return None, False, z
                except Ambiguous:
                    run.status, z = "ambiguous", path.wishes() if path else None
                    if path and path.end and path.at_rest >= _DEGENERATE_DECADES:
                        return _judge(Rows.of(transfer, field), path.end, optimal, tie=True), False, z
        return None, False, z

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
                if proof := _judge(Rows.of(transfer, field), proposal, optimal, tie, as_written=not tie):
                    self._least_bits = field.bits or self._least_bits  # the next variant will need as many
                    return proof
        raise Unsettled("no finite precision settles it")

    def _solver(self) -> PreciseSolver:
        from posqp.qp.propose.high_precision import PreciseSolver

        self._precise = self._precise or PreciseSolver(self.log)
        return self._precise


def _many_bits(deadline: Deadline) -> list[Field]:
    return [field for field in precisions(math.inf, deadline) if field.bits]


def _first_proved(path: RidgePath, optimal: bool) -> Proof | None:
    rows, refuted = Rows.of(path.transfer, path.field), False
    for proposal in path.proposals():
        if refuted and proposal.multiplier is not None:
            return None
        proof = _judge(rows, proposal, optimal, as_written=True)
        if isinstance(proof, Separation) and not proof.firm:
            tied, refuted = None if refuted else path.optimum_within_tie(), True
            proof = _judge(rows, tied, optimal, tie=True) if tied else None
        if proof is not None:
            return proof
    return None


def is_witness(transfer: Transfer, u: Array, arithmetic: Arithmetic = DOUBLES) -> bool:
    """Whether these doubles show the problem to be feasible."""
    proposal = Proposal(u)
    with arithmetic.active():
        if _judge(Rows.of(transfer, arithmetic), proposal, False):
            return True
    return transfer.precise is None and bool(_within_rounding(transfer, proposal, False))


def _judge(
    rows: Rows, proposal: Proposal, optimal: bool, tie: bool = False, as_written: bool = False
) -> Proof | None:
    """With `as_written`, a separator need not survive a tie."""
    if proposal.separator is not None:
        separation = check_separator(rows, proposal.separator)
        if separation.firm or (as_written and separation.refutes):
            return separation
    if proposal.u is None:
        return None
    if not optimal:
        return Feasible() if check_feasible(rows, proposal.u, tie=True) else None
    return None if proposal.multiplier is None else check_optimum(rows, proposal.u, proposal.multiplier, tie)


def _within_rounding(transfer: Transfer, proposal: Proposal, optimal: bool) -> Proof | None:
    """For a response that is known only to rounding, with what lies within that rounding counted as none."""
    proof = _judge(Rows.of(transfer, lenient=True), proposal, optimal, tie=True)
    return (
        proof
        if isinstance(proof, Separation) or (proof and is_plainly_degenerate(transfer, proposal))
        else None
    )


def _degenerate_optimum(transfer: Transfer, proposal: Proposal, deadline: Deadline) -> Optimum | None:
    """The proposal as the optimum for data within a tie, where those written cost too much to settle."""
    from posqp.arithmetic.precise import Ambiguous, Field

    assert proposal.u is not None and proposal.multiplier is not None
    u = np.clip(proposal.u, transfer.lowest, transfer.ceiling)
    meets_rows = np.all(transfer.misses(u) <= 1e-9 * transfer.row_scales(u))
    if not (meets_rows and is_plainly_degenerate(transfer, proposal)):
        return None
    arithmetics: list[Any] = [DOUBLES, Field(192, deadline)] if transfer.finer else [DOUBLES]
    for arithmetic in arithmetics:
        with suppress(OutOfTime, Ambiguous), arithmetic.active():
            if proof := check_optimum(Rows.of(transfer, arithmetic), u, proposal.multiplier, tie=True):
                return proof
    return None


def is_plainly_degenerate(transfer: Transfer, proposal: Proposal) -> bool:
    """And not merely ill conditioned, in which case a tie could change the answer greatly."""
    assert proposal.u is not None
    if (dense := transfer.written_out) is None:
        return False
    held = transfer.is_equality
    if proposal.multiplier is not None:
        held = held | np.asarray(proposal.multiplier != 0, bool)
    free = (proposal.u > transfer.lowest) & (proposal.u < transfer.ceiling)
    return has_clear_rank(dense.columns.mid[:, held] / transfer.root[:, None], free)
