"""Answers worked out without posqp, in fractions, for problems small enough to enumerate."""

import itertools
from fractions import Fraction

import numpy as np


def fractions(values):
    return np.vectorize(lambda x: Fraction(str(x)), otypes=[object])(np.array(values, dtype=object))


def states(A, B, u, x0=None, alpha=None):
    """Straight from the definition of the Grünwald–Letnikov difference. Without alpha, x' = A x + B u."""
    A, B = fractions(A), fractions(B)
    x = [fractions(np.zeros(len(A), int) if x0 is None else x0)]
    binomials = [np.full(len(A), Fraction(1))]
    for k, now in enumerate(fractions(u)):
        following = A @ x[k] + B @ now
        if alpha is not None:
            binomials.append(binomials[-1] * (k - fractions(alpha)) / (k + 1))
            following = following - sum(binomials[j] * x[k + 1 - j] for j in range(1, k + 2))
        x.append(following)
    return np.array(x)


def difference(x, alpha):
    """Δ^α x[k+1] for each k, which is one row fewer. Without alpha, it is x[k+1]."""
    weights = [Fraction(1)]
    for k in range(len(x)):
        weights.append(0 if alpha is None else weights[-1] * (k - fractions(alpha)) / (k + 1))
    rows = [sum(weights[j] * x[k - j] for j in range(k + 1)) for k in range(1, len(x))]
    return np.array(rows, object).reshape(-1, x.shape[1])


def delayed_states(keys, u):
    """For the keys of a problem file. Each state is the one that makes the equation hold at its step."""
    n, u = len(keys["A"]), fractions(u)
    x = dict(enumerate(fractions([keys.get("x0", [0] * n)])))
    x |= {-1 - k: row for k, row in enumerate(fractions(keys["x_past"]) if "x_past" in keys else ())}
    for k in range(len(u)):
        right = np.full(n, Fraction(0))
        for j, M in {0: keys["A"], **keys.get("A_delayed", {})}.items():
            right += fractions(M) @ x[k - j] if k - j in x else 0
        for j, M in {0: keys["B"], **keys.get("B_delayed", {})}.items():
            right += fractions(M) @ u[k - j] if k >= j else 0
        if "alpha" in keys:
            weight = -fractions(keys["alpha"])
            for j in range(1, k + 2):
                right, weight = (
                    right - weight * x[k + 1 - j],
                    weight * (j - fractions(keys["alpha"])) / (j + 1),
                )
        x[k + 1] = right
    return np.array([x[k] for k in range(len(u) + 1)])


def reach_matrix(A, B, steps, alpha=None):
    """One column for each input in time order, found by simulating unit inputs."""
    units = np.eye(steps * len(B[0]), dtype=int)
    return np.array([states(A, B, unit.reshape(steps, -1), alpha=alpha)[-1] for unit in units]).T


def some_solution(M, b):
    """Gauss–Jordan elimination. None if M x = b has no solution."""
    rows, pivots = np.column_stack([M, b]).astype(object), []
    for j in range(M.shape[1]):
        i = next((i for i in range(len(pivots), len(rows)) if rows[i, j] != 0), None)
        if i is not None:
            top = len(pivots)
            rows[[top, i]] = rows[[i, top]]
            rows[top] = rows[top] / rows[top, j]
            for other in set(range(len(rows))) - {top}:
                rows[other] = rows[other] - rows[other, j] * rows[top]
            pivots.append(j)
    x = np.full(M.shape[1], Fraction(0))
    x[pivots] = rows[: len(pivots), -1]
    return None if any(rows[len(pivots) :, -1]) else x


def least_energy(R, d, U=None):
    """The least |u|² with R u = d and 0 ≤ u ≤ U, by trying every face of the box. None if infeasible."""
    energies = []
    for face in itertools.product([None, 0] if U is None else [None, 0, U], repeat=R.shape[1]):
        free = np.array([place is None for place in face])
        u = np.array([Fraction(place or 0) for place in face])
        masked = R * free
        multiplier = some_solution(masked @ masked.T, d - R @ u)
        if multiplier is not None:
            u = u + masked.T @ multiplier
            if min(u) >= 0 and (U is None or max(u) <= U):
                energies.append(u @ u)
    return min(energies, default=None)
