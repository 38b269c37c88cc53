"""The ridge path's proposals before the checker, in ever more bits."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from posqp.arithmetic.signs import precisions
from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline, Settings
from posqp.core.tolerances import ROUNDOFF, TIE, VISIBLE
from posqp.formulation.transfer import Transfer
from posqp.qp.judge import Proof, judge
from posqp.qp.outcome import Log, Proposal
from posqp.qp.propose.program import Reduction, scaled, spread_over
from posqp.qp.prove.optimum import Optimum
from posqp.qp.prove.rows import Rows
from posqp.qp.prove.separator import Separation

if TYPE_CHECKING:
    from posqp.arithmetic.precise import Field
    from posqp.qp.propose.ridge import RidgePath

_DEGENERATE_DECADES = 12  # of the ridge without a change, after which the rows count as dependent
_HOPELESS = 100  # times a visible miss, which no lucky rounding makes up for
_MOST_ADDED = 60  # rows with two sides, from one path to the next


@dataclass(frozen=True, eq=False)
class Passage:
    """What one path gave."""

    proof: Proof | None = None
    final: bool = False  # whether fractions could add nothing to the proof
    wishes: Floats | None = None  # each variable's value before clipping, where the path ended
    broken: Array | None = None  # rows that it left out, and that its inputs break


def along_ridge(transfer: Transfer, optimal: bool, settings: Settings, log: Log) -> Iterator[Passage]:
    """Most limits never bind, so each path takes in only those that the paths before it broke."""
    reduction = Reduction.of(scaled(transfer)[0], transfer)
    others = reduction.kept[reduction.program.equalities :]
    held, dense, reach = others[others < transfer.targets], transfer.columns.shape[1], 2
    while reduction.program.equalities or len(held):
        yield (passage := _one_path(transfer, reduction, held, optimal, settings, log))
        if passage.broken is None:
            return
        # A rate that is held at one step moves the jump to the next, so ever more steps around it join.
        rates, reach = passage.broken[passage.broken >= dense], 2 * reach
        around = rates[:, None] + transfer.bound.shape[1] * np.arange(-reach, reach + 1)
        held = np.union1d(np.union1d(held, passage.broken), np.intersect1d(around[around >= dense], others))


def _one_path(
    transfer: Transfer,
    reduction: Reduction,
    held: Array,
    optimal: bool,
    settings: Settings,
    log: Log,
) -> Passage:
    from posqp.arithmetic.precise import Ambiguous
    from posqp.qp.propose.ridge import RidgePath

    z = None
    for field in many_bits(settings.deadline):
        with log.stage(f"ridge path, {field.name}") as run, field.active():
            path = None
            try:
                path = RidgePath(transfer, reduction, field, run, held)
                if settings.exact:
                    next((each for each in path.proposals() if each.u is None or each.converged), None)
                    return Passage(wishes=path.wishes())
                proof, broken = _first_proved(path, optimal)
                if proof:
                    run.status = "converged"
                final = proof is not None and not (isinstance(proof, Optimum) and proof.u is None)
                return Passage(proof, final, path.wishes(), broken)
            except np.linalg.LinAlgError:
                break
            except Ambiguous:
                run.status, z = "ambiguous", path.wishes() if path else None
                if path and path.end and path.at_rest >= _DEGENERATE_DECADES:
                    return Passage(judge(Rows.of(transfer, field), path.end, optimal, tie=True), wishes=z)
                if path and transfer.refuted and (proof := _within_tie(path, optimal)):
                    return Passage(proof, True, z)
    return Passage(wishes=z)


def many_bits(deadline: Deadline) -> list[Field]:
    return [field for field in precisions(math.inf, deadline) if field.bits]


def _first_proved(path: RidgePath, optimal: bool) -> tuple[Proof | None, Array | None]:
    """A proof, or else the rows that the path should have known."""
    rows, refuted = Rows.of(path.transfer, path.field), False
    for proposal in path.proposals():
        if refuted and proposal.multiplier is not None:
            break
        if proposal.converged and len(broken := _broken_rows(path, proposal)):
            return None, broken
        proof = judge(rows, proposal, optimal, as_written=True)
        if isinstance(proof, Separation) and not proof.firm:
            tied, refuted = None if refuted else path.optimum_within_tie(), True
            if tied and len(broken := _broken_rows(path, tied)):
                return None, broken
            proof = judge(rows, tied, optimal, tie=True) if tied else None
        if proof is None and proposal.converged and optimal:
            proof = _despite_rounding(path, rows, proposal)
        if proof is not None:
            return proof, None
    return None, None


def _within_tie(path: RidgePath, optimal: bool) -> Proof | None:
    from posqp.arithmetic.precise import Ambiguous

    with suppress(Ambiguous, np.linalg.LinAlgError):
        if tied := path.optimum_within_tie():
            return judge(Rows.of(path.transfer, path.field), tied, optimal, tie=True)
    return None


def _despite_rounding(path: RidgePath, rows: Rows, proposal: Proposal) -> Proof | None:
    """With other doubles, or else the least energy alone, where doubles are far too coarse to arrive."""
    from posqp.qp.propose.rounding import rounded_to_arrive

    transfer, u = rows.transfer, proposal.u
    assert u is not None
    other = rounded_to_arrive(transfer, path.field, u)
    if other is not None and (proof := judge(rows, replace(proposal, u=other), True)):
        return proof
    blur = ROUNDOFF * np.abs(u) @ transfer.columns.size
    if not np.any(blur > _HOPELESS * VISIBLE * transfer.largest[: len(blur)]):
        return None
    lower, upper = transfer.exact_bounds()
    exact = np.array([Fraction(x) for x in u.tolist()], object)
    exact = np.where(u <= transfer.lower, lower, np.where(u >= transfer.upper, upper, exact))
    return judge(rows, replace(proposal, u=exact), True)


def _broken_rows(path: RidgePath, proposal: Proposal) -> Array:
    """Some of those that the path left out."""
    transfer, u = path.transfer, proposal.u
    assert u is not None
    if transfer.only_equalities:
        return path.rows[:0]
    shares = np.nan_to_num(transfer.misses(u) / transfer.row_scales(u))
    shares[path.rows] = 0
    return np.intersect1d(spread_over(shares * (shares > TIE), _MOST_ADDED), path.reduction.kept)
