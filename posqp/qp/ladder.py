"""One problem up the ladder of precisions: solvers propose, until the checker accepts a proposal."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from posqp.arithmetic.doubles import DOUBLES
from posqp.data import Array, Floats
from posqp.qp.outcome import Log, Proposal
from posqp.qp.prove.optimum import Optimum, check_feasible, check_optimum
from posqp.qp.prove.rows import Rows, has_clear_rank
from posqp.qp.prove.separator import Separation, check_separator
from posqp.qp.rounded import DoubleSolver
from posqp.settings import Deadline, OutOfTime, Settings
from posqp.signs import SMALL, Unsettled, precisions
from posqp.transfer import Transfer

if TYPE_CHECKING:
    from posqp.qp.precise import PreciseSolver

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
        if transfer.entries <= SMALL // 4 or self.settings.exact:
            proof = self.precisely(transfer, False, self.settings.deadline)
        else:
            proof = self._settle(transfer, False, None)
        return proof if isinstance(proof, Separation) else None

    def _settle(self, transfer: Transfer, optimal: bool, guess: Floats | None) -> Proof:
        exact, rows = self.settings.exact, Rows.of(transfer)
        solver = self.doubles = DoubleSolver(transfer, self.settings, self.log)
        self.witness, rough = None, None
        with suppress(np.linalg.LinAlgError):
            for proposal in solver.proposals(guess):
                if exact:
                    break  # the first proposal is only a start for fractions
                proof = _judge(rows, proposal, optimal)
                if proof is None and transfer.precise is None:
                    proof = _within_rounding(transfer, proposal, optimal)
                    if isinstance(proof, Separation) and transfer.series:
                        rough = proof
                        break
                if proof is not None:
                    self.witness = proposal.u
                    return proof
        if transfer.finer is None:
            if solver.usable:
                raise Unsettled(
                    "the response is known only to rounding, which is too coarse for this problem"
                )
            raise Unsettled("the response overflows doubles. Shorten the horizon or change the units")
        return self._beyond_doubles(transfer, optimal, solver.best, rough)

    def _beyond_doubles(
        self, transfer: Transfer, optimal: bool, best: Proposal | None, in_hand: Proof | None
    ) -> Proof:
        deadline = self.settings.deadline
        degenerate = best if optimal and not self.settings.exact else None
        if degenerate and not in_hand and transfer.columns.mid.size >= _LARGE:
            in_hand, degenerate = _degenerate_optimum(transfer, degenerate, deadline), None
        try:
            self._solver().start_from(transfer, best)
            patience = self.settings.within(_SHORT_TRY).deadline if in_hand else deadline
            return self.precisely(transfer, optimal, patience, warm=True)
        except OutOfTime:
            if proof := in_hand or (degenerate and _degenerate_optimum(transfer, degenerate, deadline)):
                return proof
            raise

    def precisely(self, transfer: Transfer, optimal: bool, deadline: Deadline, warm: bool = False) -> Proof:
        """A tie moves the data only where they have no solution as written, or cannot be settled."""
        if transfer.finer is None:
            raise Unsettled("the response is known only to rounding, which is too coarse for this problem")
        if not warm:
            self._solver().start_from(transfer, None)
        self.witness, proof = None, None
        with suppress(Unsettled):
            proof = self._climb(transfer, optimal, deadline, False)
        if proof is None or (isinstance(proof, Separation) and not proof.firm):
            return self._climb(transfer, optimal, deadline, True)
        return proof

    def _climb(self, transfer: Transfer, optimal: bool, deadline: Deadline, tie: bool) -> Proof:
        from posqp.arithmetic.precise import Ambiguous

        for field in precisions(transfer.entries, deadline, self._least_bits):
            with suppress(Ambiguous, np.linalg.LinAlgError), field.active():
                proposal = self._solver().propose(transfer, field, tie)
                if proof := _judge(Rows.of(transfer, field), proposal, optimal, tie, as_written=not tie):
                    self._least_bits = field.bits or self._least_bits  # the next variant will need as many
                    return proof
        raise Unsettled("no finite precision settles it")

    def _solver(self) -> PreciseSolver:
        from posqp.qp.precise import PreciseSolver

        self._precise = self._precise or PreciseSolver(self.log)
        return self._precise


def is_witness(transfer: Transfer, u: Array) -> bool:
    """Whether these doubles show the problem to be feasible."""
    proposal = Proposal(u)
    if _judge(Rows.of(transfer), proposal, False):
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
        if isinstance(proof, Separation) or (proof and _is_plainly_degenerate(transfer, proposal))
        else None
    )


def _degenerate_optimum(transfer: Transfer, proposal: Proposal, deadline: Deadline) -> Optimum | None:
    """The proposal as the optimum for data within a tie, where those written cost too much to settle."""
    from posqp.arithmetic.precise import Ambiguous, Field

    assert proposal.u is not None and proposal.multiplier is not None
    u = np.clip(proposal.u, 0, transfer.ceiling)
    over = u @ transfer.columns.mid - transfer.rhs.mid
    over[: transfer.equalities] = np.abs(over[: transfer.equalities])
    if not (np.all(over <= 1e-9 * transfer.row_scales(u)) and _is_plainly_degenerate(transfer, proposal)):
        return None
    arithmetics: list[Any] = [DOUBLES, Field(192, deadline)]
    for arithmetic in arithmetics:
        with suppress(OutOfTime, Ambiguous), arithmetic.active():
            if proof := check_optimum(Rows.of(transfer, arithmetic), u, proposal.multiplier, tie=True):
                return proof
    return None


def _is_plainly_degenerate(transfer: Transfer, proposal: Proposal) -> bool:
    """And not merely ill conditioned, in which case a tie could change the answer greatly."""
    assert proposal.u is not None
    held = np.arange(len(transfer.scale)) < transfer.equalities
    if proposal.multiplier is not None:
        held |= proposal.multiplier < 0
    free = (proposal.u > transfer.lower) & (proposal.u < transfer.ceiling)
    return has_clear_rank(transfer.columns.mid[:, held] / transfer.root[:, None], free)
