"""For far more inequalities than variables: solve with a few, add those that are broken most, and repeat."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from posqp.core.data import Array, Data
from posqp.core.settings import Settings
from posqp.formulation.transfer import Transfer
from posqp.qp.outcome import Log, Proposal
from posqp.qp.propose.double_precision import DoubleSolver

_MANY_ROWS = 500  # up to which all are taken at once
_MAX_ROUNDS = 30
_MET = 1e-12  # of a row's scale


def on_few_rows(transfer: Transfer, settings: Settings, log: Log) -> Proposal | None:
    """A proposal for all rows, which must be dense. None if they are few, or if some have no solution."""
    count, kept = len(transfer.upper), transfer.is_equality.copy()
    if np.count_nonzero(~kept) <= max(_MANY_ROWS, 2 * count):
        return None
    lengths = np.linalg.norm(transfer.columns.mid / transfer.root[:, None], axis=0)
    for _ in range(_MAX_ROUNDS):
        proposals = DoubleSolver(
            _with_only(transfer, kept), replace(settings, solver="auto"), log
        ).proposals()
        found = next((each for each in proposals if each.converged or each.u is None), None)
        if found is None or found.u is None or found.multiplier is None:
            return None
        misses = transfer.misses(found.u)
        if not len(broken := np.flatnonzero(~kept & (misses > _MET * transfer.row_scales(found.u)))):
            return found
        kept[broken[np.argsort(-misses[broken] / lengths[broken])[: count // 2 + 1]]] = True
    return None


def _with_only(transfer: Transfer, kept: Array) -> Transfer:
    """The other rows lose their sides, and so keep their places."""
    below, above = (np.where(kept, margin, np.inf) for margin in transfer.margins)
    groups = (
        replace(group, below=Data(below[rows]), above=Data(above[rows]))
        for group, rows in transfer.by_group()
    )
    return replace(transfer, groups=tuple(groups))
