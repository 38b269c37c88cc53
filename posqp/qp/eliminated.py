"""Rows that are dependent to more digits than doubles have exponents, refuted by one elimination."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from posqp.arithmetic.precise import Ambiguous, Field
from posqp.core.settings import OutOfTime, Settings
from posqp.formulation.transfer import Transfer
from posqp.qp.outcome import Log
from posqp.qp.propose.double_precision import DoubleSolver
from posqp.qp.prove.rows import Rows
from posqp.qp.prove.separator import check_separator

_BITS = 5120


def is_refuted(transfer: Transfer, settings: Settings, log: Log) -> bool:
    """Whether the data as written surely have no solution, which is what allows a tie.

    Every solution meets the first equalities, and so also those times the inverse of their last columns. In a
    stiff system these are the strongest, so the new rows are well conditioned and doubles can test them.
    """
    if transfer.series is None or not transfer.is_equality.all() or len(transfer.groups) > 1:
        return False
    field, count = Field(_BITS, settings.deadline), min(transfer.columns.shape)
    with suppress(Ambiguous, OutOfTime, np.linalg.LinAlgError):
        with log.stage(f"elimination, {field.name}") as run, field.active():
            columns, rhs = (part[..., :count] for part in transfer.series(field))
            # Balls grow least where the strongest columns are eliminated first.
            solved = field.solve(columns[-count:][::-1].T, np.column_stack([columns[:-count].T, rhs]))[::-1].T
            d, run.status = field.in_doubles(solved[-1]), "converged"
            changed_columns = field.in_doubles(np.vstack([solved[:-1], field.array(np.eye(count))]))
        target = replace(transfer.groups[0], names=transfer.names[:count], entries=np.arange(count))
        changed = replace(
            transfer,
            columns=changed_columns,
            rhs=d,
            scale=d.size,
            largest=d.size,
            groups=(replace(target, below=0.0, above=0.0),),
            tie_share=0.0,
            precise=None,
            series=None,
            shared={},
        )
        for proposal in DoubleSolver(changed, replace(settings, solver="auto"), log).proposals():
            if (
                proposal.separator is not None
                and check_separator(Rows.of(changed), proposal.separator).refutes
            ):
                return True
    return False
