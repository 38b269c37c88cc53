"""Which claim a proposal is put to the checker with: as written, within a tie, or within rounding."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES
from posqp.arithmetic.signs import has_clear_rank
from posqp.core.data import Array
from posqp.core.settings import Deadline, OutOfTime
from posqp.formulation.transfer import Transfer
from posqp.qp.outcome import Proposal
from posqp.qp.prove.feasible import check_feasible
from posqp.qp.prove.optimum import Optimum, check_optimum
from posqp.qp.prove.rows import Rows
from posqp.qp.prove.separator import Separation, check_separator


@dataclass(frozen=True)
class Feasible:
    """Some input meets the rows, for data within a tie."""


Proof = Optimum | Separation | Feasible


def is_witness(transfer: Transfer, u: Array, arithmetic: Arithmetic = DOUBLES) -> bool:
    """Whether these doubles show the problem to be feasible."""
    proposal = Proposal(u)
    with arithmetic.active():
        if judge(Rows.of(transfer, arithmetic), proposal, False):
            return True
    return transfer.precise is None and bool(within_rounding(transfer, proposal, False))


def judge(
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


def within_rounding(transfer: Transfer, proposal: Proposal, optimal: bool) -> Proof | None:
    """For a response that is known only to rounding, with what lies within that rounding counted as none."""
    proof = judge(Rows.of(transfer, lenient=True), proposal, optimal, tie=True)
    return (
        proof
        if isinstance(proof, Separation) or (proof and is_plainly_degenerate(transfer, proposal))
        else None
    )


def degenerate_optimum(transfer: Transfer, proposal: Proposal, deadline: Deadline) -> Optimum | None:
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
