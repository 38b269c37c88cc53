"""The ridge path's proposals before the checker, in ever more bits."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from posqp.arithmetic.signs import precisions
from posqp.core.data import Floats
from posqp.core.settings import Deadline, Settings
from posqp.core.tolerances import TARGET
from posqp.formulation.transfer import Transfer
from posqp.qp.judge import Proof, judge
from posqp.qp.outcome import Log
from posqp.qp.propose.program import Reduction, scaled
from posqp.qp.prove.rows import Rows
from posqp.qp.prove.separator import Separation

if TYPE_CHECKING:
    from posqp.arithmetic.precise import Field
    from posqp.qp.propose.ridge import RidgePath

_DEGENERATE_DECADES = 12  # of the ridge without a change, after which the rows count as dependent


def along_ridge(
    transfer: Transfer, optimal: bool, settings: Settings, log: Log
) -> tuple[Proof | None, bool, Floats | None]:
    """A proof if there is one, whether fractions could add nothing to it, and where the path ended."""
    from posqp.arithmetic.precise import Ambiguous
    from posqp.qp.propose.ridge import RidgePath

    reduction, z = Reduction.of(scaled(transfer)[0], transfer), None
    for field in many_bits(settings.deadline) if reduction.program.equalities else ():
        with log.stage(f"ridge path, {field.name}") as run, field.active():
            path = None
            try:
                path = RidgePath(transfer, reduction, field, run)
                if proof := None if settings.exact else _first_proved(path, optimal):
                    run.status = "converged"
                    return proof, True, path.wishes()
                if settings.exact:
                    next((each for each in path.proposals() if each.u is None or each.converged), None)
                return None, False, path.wishes()
            except np.linalg.LinAlgError:
                return None, False, z
            except Ambiguous:
                run.status, z = "ambiguous", path.wishes() if path else None
                if path and path.end and path.at_rest >= _DEGENERATE_DECADES:
                    return judge(Rows.of(transfer, field), path.end, optimal, tie=True), False, z
                if path and path.is_exhausted and transfer.precise is None:
                    return _within_tie(path, optimal, settings, log), True, z
    return None, False, z


def many_bits(deadline: Deadline) -> list[Field]:
    return [field for field in precisions(math.inf, deadline) if field.bits]


def _first_proved(path: RidgePath, optimal: bool) -> Proof | None:
    rows, refuted = Rows.of(path.transfer, path.field), False
    for proposal in path.proposals():
        if refuted and proposal.multiplier is not None:
            return None
        proof = judge(rows, proposal, optimal, as_written=True)
        if isinstance(proof, Separation) and not proof.firm:
            tied, refuted = None if refuted else path.optimum_within_tie(), True
            proof = judge(rows, tied, optimal, tie=True) if tied else None
        if proof is not None:
            return proof
        if proposal.converged and proposal.u is not None and _breaks_inequality(path.transfer, proposal.u):
            return None  # the path knows only the equalities
    return None


def _within_tie(path: RidgePath, optimal: bool, settings: Settings, log: Log) -> Proof | None:
    """Where the path can go no further, and no fractions can settle the data as written."""
    from posqp.arithmetic.precise import Ambiguous
    from posqp.qp.eliminated import is_refuted

    with suppress(Ambiguous, np.linalg.LinAlgError):
        if (tied := path.optimum_within_tie()) and is_refuted(path.transfer, settings, log):
            return judge(Rows.of(path.transfer, path.field), tied, optimal, tie=True)
    return None


def _breaks_inequality(transfer: Transfer, u: Floats) -> bool:
    broken = transfer.misses(u) > TARGET * transfer.row_scales(u)
    return bool(np.any(broken & ~transfer.is_equality))
