"""A whole target that lies along a few slow modes, such as a rod's sine, and that only a tie reaches.

Inputs that stop early let the faster modes die out. Each mode's row keeps its own digits, so doubles can
minimise |miss|² / ridge + energy for ever smaller ridges, until the miss is within a tie.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from posqp.core.data import Floats
from posqp.core.settings import Deadline
from posqp.formulation.changed_states import FEW_MODES
from posqp.formulation.transfer import Transfer
from posqp.qp.outcome import Outcome
from posqp.qp.propose.program import scaled
from posqp.qp.propose.ridged import ridged
from posqp.qp.prove.rows import Rows
from posqp.qp.prove.separator import check_separator

_DECADES, _MOST_STEPS = 40, 50  # of the ridge, and of Newton's method at each
_TIE_SHARE = 0.4  # the rest is left for the error of the rows


def takes_tie(transfer: Transfer, A: Floats) -> bool:
    """Whether the target as written is out of this grid's reach. A is diagonal but for rounding.

    As a rule its last digits ask some fast mode to move against all inputs. The separator is that mode's left
    eigenvector, with a little of the slowest to outlast the rounding.
    """
    rows, count, rates = Rows.of(transfer), len(A), A.diagonal()
    modes = np.eye(count) + np.nan_to_num(A / (rates[:, None] - rates), posinf=0, neginf=0)
    gains, d = transfer.columns.mid[-1, :count], transfer.rhs.mid[:count]
    against = -np.sign(gains)[:, None] * modes
    for y in against[1:][against[1:] @ d > 0]:
        y[0] -= (y @ d) / (2 * d[0])
        if check_separator(rows, np.pad(y, (0, len(transfer.scale) - count))).refutes:
            return True
    return False


def tied_optimum(transfer: Transfer, modes: Floats, tie: Floats, deadline: Deadline) -> Outcome | None:
    """For the target alone, a diagonal Q and inputs clear of U. `modes` takes its rows to the user's."""
    program, root = scaled(transfer)
    if program.coupling is not None:
        return None
    few, y, count = program.rows(np.arange(FEW_MODES)), np.zeros(len(program.d)), transfer.targets
    for ridge in np.sum(few.V**2) * 0.1 ** np.arange(_DECADES):
        start, ridges = ridge * y[:FEW_MODES], np.full(len(few.V), ridge)
        miss = ridged(few.V, few.d, (few.lower, few.upper), ridges, start, _MOST_STEPS, deadline)[1]
        y[:FEW_MODES] = miss / ridge
        z = program.gains(y)
        v = np.clip(z, program.lower, program.upper)
        if np.all(np.abs(modes @ (program.values(v) - program.d)[:count]) <= _TIE_SHARE * tie):
            u, slope = np.maximum(v / root, transfer.lowest), v - z
            found = Outcome("optimal", u=u, multiplier=y, gradient=(slope, slope), attained=True)
            return replace(found, tie=True) if np.all(v < program.upper) else None
    return None
