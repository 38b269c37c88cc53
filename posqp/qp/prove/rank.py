"""The test that inputs of any sign reach every right side: R has independent rows.

A minor of R that is not 0 modulo a prime is not 0. That holds however ill conditioned R is.
"""

from __future__ import annotations

from posqp.arithmetic.residues import Residues
from posqp.core.settings import Deadline
from posqp.formulation.transfer import Transfer


def has_independent_rows(transfer: Transfer, deadline: Deadline) -> bool:
    """False proves nothing."""
    if transfer.precise is None or len(transfer.upper) < len(transfer.scale):
        return False
    residues = Residues(None, deadline)
    try:
        columns = transfer.precise(residues)[0]
    except (ValueError, ZeroDivisionError):
        return False
    deadline.spend(columns.size * (5e-7 + 1e-9 * columns.shape[1]))
    return bool(residues.matrix(columns).rank() == columns.shape[1])
