"""The directions that no input of x[k+1] = A x[k] + B u[k] ever moves, as a network's symmetry gives them.

If Y·b = 0 and Y·A = S·Y for some S, then Y·Aᵏ·b = Sᵏ·Y·b = 0 for every k. That takes one product in
fractions, where the response itself has numbers that grow with each step.
"""

from __future__ import annotations

import numpy as np

from posqp.arithmetic.precise import Field
from posqp.arithmetic.residues import Residues
from posqp.core.data import Array, Data

_MOST_ENTRIES = 200_000  # of A, and of the part of R that is searched


def unreachable(fractions: Field, A: Data, B: Data, steps: int, idle: Array) -> tuple[Array, Array] | None:
    """Rows Y that span all y with yᵀR = 0, and the states at which they hold the identity.

    Input j has no column in R for its last `idle[j]` steps. None where R has independent rows, where more
    steps would move a direction that these do not, or where the work is too large.
    """
    if not len(used := np.flatnonzero(idle < steps)):
        return None
    residues, pushes = Residues(None, fractions.deadline), B.rearranged(lambda a: a.T[used])
    (m, n), idle = pushes.shape, idle[used]
    lags = np.arange(min(n + idle.max(), steps))
    if max(len(lags) * m, n) * n > _MOST_ENTRIES:
        return None
    try:
        by_lag = residues.powers(residues.lift(A), residues.lift(pushes), len(lags))
    except ValueError:
        return None
    by_lag[lags[:, None] < idle] = 0
    # A rank modulo a prime is at most the true rank, so no direction is missing. The rest only proposes Y.
    reduced, pivots = residues.echelon(by_lag := by_lag.reshape(-1, n))
    if len(pivots) in (n, len(by_lag)):  # in the second case each step adds to the range, as will the next
        return None
    dependent = np.setdiff1d(np.arange(n), pivots)
    involved = [state for state, row in zip(pivots, reduced[:, dependent], strict=True) if any(row)]
    first, step = residues.echelon(by_lag[:, involved].T)[1], fractions.lift(A)
    exact = fractions.powers(step, fractions.lift(pushes), 1 + max(max(first, default=0) // m, idle.max()))
    Y = fractions.zeros((len(dependent), n))
    Y[np.arange(len(Y)), dependent] = fractions.number(1)
    columns = exact.reshape(-1, n)[first]
    columns = columns / abs(columns).max(axis=1, keepdims=True)  # short again, where links weigh the same
    Y[:, involved] = -fractions.solve(columns[:, involved], columns[:, dependent]).T
    own = [*involved, *dependent]
    after, moved = (fractions.dot(Y[:, own], M[own]) for M in (step, exact[idle, np.arange(m)].T))
    return None if moved.any() or (after != fractions.dot(after[:, dependent], Y)).any() else (Y, dependent)
