"""The directions that no input of x[k+1] = A x[k] + B u[k] ever moves, as a network's symmetry gives them.

If Y·B = 0 and Y·A = S·Y for some S, then Y·Aᵏ·B = Sᵏ·Y·B = 0 for every k. That takes one product in
fractions, where the response itself has numbers that grow with each step.
"""

from __future__ import annotations

import numpy as np

from posqp.arithmetic.precise import Field
from posqp.arithmetic.residues import Residues
from posqp.core.data import Array, Data

_MOST_ENTRIES = 200_000  # of A, and of the part of R that is searched


def unreachable(fractions: Field, A: Data, B: Data, steps: int) -> Array | None:
    """Rows Y that span all y with yᵀR = 0. None where more steps would move one, or the work is too large."""
    residues, pushes = Residues(None, fractions.deadline), B.rearranged(np.transpose)
    m, n = pushes.shape
    if max(min(n, steps) * m, n) * n > _MOST_ENTRIES:
        return None
    try:
        by_lag = residues.powers(residues.lift(A), residues.lift(pushes), min(n, steps)).reshape(-1, n)
    except ValueError:
        return None
    # A rank modulo a prime is at most the true rank, so no direction is missing. The rest only proposes Y.
    reduced, pivots = residues.echelon(by_lag)
    if len(pivots) == len(by_lag) < n:  # every step has added to the range, and so will the next
        return None
    dependent = np.setdiff1d(np.arange(n), pivots)
    involved = [state for state, row in zip(pivots, reduced[:, dependent], strict=True) if any(row)]
    first, step = residues.echelon(by_lag[:, involved].T)[1], fractions.lift(A)
    exact = fractions.powers(step, fractions.lift(pushes), 1 + max(first, default=0) // m)
    Y = fractions.zeros((len(dependent), n))
    Y[np.arange(len(Y)), dependent] = fractions.number(1)
    columns = exact.reshape(-1, n)[first]
    columns = columns / abs(columns).max(axis=1, keepdims=True)  # short again, where links weigh the same
    Y[:, involved] = -fractions.solve(columns[:, involved], columns[:, dependent]).T
    after, moved = fractions.dot(Y, step), fractions.dot(Y, exact[0].T)
    return None if moved.any() or (after != fractions.dot(after[:, dependent], Y)).any() else Y
