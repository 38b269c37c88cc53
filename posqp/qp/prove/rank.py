"""The test that inputs of any sign reach every right side: R has independent rows.

Either some of its columns form a triangle, or its least singular value is above 0, or a minor is not 0 modulo
a prime. The first and the last show however ill conditioned R is.
"""

from __future__ import annotations

import numpy as np

from posqp.core.settings import Deadline, afford
from posqp.formulation.transfer import Transfer
from posqp.qp.prove.nearby import least_singular_value


def has_triangle(transfer: Transfer) -> bool:
    """Whether each row is the last that some input moves, as along a chain. False proves nothing."""
    columns = transfer.columns
    count, rows = columns.shape
    last = rows - 1 - columns.possible()[:, ::-1].argmax(axis=1)
    places = np.arange(count), last
    error = 0 if columns.radius is None else columns.radius[places]
    is_moved = np.abs(columns.mid[places]) * (1 - columns.relative[:, 0]) > 2 * error
    return bool(np.bincount(last[is_moved], minlength=rows).all())


def is_well_conditioned(transfer: Transfer, deadline: Deadline) -> bool:
    """In doubles. False proves nothing."""
    columns = transfer.columns
    afford(deadline, columns.mid.size * columns.shape[1])
    largest = columns.size.max(axis=0)
    if columns.shape[0] < columns.shape[1] or not np.all((largest > 1e-280) & (largest < 1e280)):
        return False
    return least_singular_value(columns, largest) > 0


def has_independent_rows(transfer: Transfer, deadline: Deadline) -> bool:
    """False proves nothing."""
    if transfer.precise is None or len(transfer.upper) < len(transfer.scale):
        return False
    from posqp.arithmetic.residues import Residues

    residues = Residues(None, deadline)
    try:
        columns = transfer.precise(residues)[0]
    except (ValueError, ZeroDivisionError):
        return False
    return residues.has_independent_rows(columns.T)
