"""A strictly convex QP in fractions, by Goldfarb and Idnani's dual method. There is no tolerance in it."""

from dataclasses import dataclass

import numpy as np
from flint import fmpq, fmpq_mat

from .case import zeros


@dataclass(frozen=True)
class Program:
    """Minimise Σ u[k]ᵀ Q u[k] with low ≤ M u ≤ high and lower ≤ u ≤ upper. None is a side left open."""

    Q: np.ndarray
    M: np.ndarray
    low: list
    high: list
    lower: list
    upper: list

    def weighted(self, u):
        return (u.reshape(-1, len(self.Q)) @ self.Q).ravel()

    def energy(self, u):
        return u @ self.weighted(u)


def solved(matrix, right):
    """matrix⁻¹ right. ZeroDivisionError if the matrix is singular."""
    columns = right.reshape(len(matrix), -1)
    result = fmpq_mat(matrix.tolist()).solve(fmpq_mat(columns.tolist()))
    return np.array(result.entries(), dtype=object).reshape(right.shape)


def unweighted(Q, free, columns):
    """H⁻¹ columns, where H repeats Q along its diagonal and is cut down to the inputs in `free`."""
    step, entry = np.divmod(free, len(Q))
    if np.count_nonzero(Q != 0) == len(Q):
        return columns / Q.diagonal()[entry, None]
    result = columns.copy()
    for k in np.unique(step):
        here = step == k
        result[here] = solved(Q[np.ix_(entry[here], entry[here])], columns[here])
    return result


def _most_violated(values, low, high):
    """(by how much, which, +1 from below or −1 from above), or None."""
    broken = [(low[i] - v, i, 1) for i, v in enumerate(values) if low[i] is not None and v < low[i]]
    broken += [(v - high[i], i, -1) for i, v in enumerate(values) if high[i] is not None and v > high[i]]
    return max(broken, default=None)


def _direction(program, active, normal):
    """z and r with H z + Σ rᵢ nᵢ = normal and nᵢᵀz = 0, for the normals nᵢ of the active constraints."""
    count = len(normal)
    rows = [i for i in active if i >= count]
    free = np.array([i for i in range(count) if i not in active], dtype=int)
    M, z, r = program.M[[i - count for i in rows]], zeros(count), zeros(len(rows))
    if len(free):
        spread = unweighted(program.Q, free, np.column_stack([normal[free], M[:, free].T]))
        z[free] = spread[:, 0]
        if rows:
            products = M[:, free] @ spread
            r = solved(products[:, 1:], products[:, 0])
            z[free] -= spread[:, 1:] @ r
    rest = normal - program.weighted(z) - r @ M
    rates = dict(zip(rows, r, strict=True)) | {i: rest[i] for i in active if i < count}
    return z, {i: active[i] * rate for i, rate in rates.items()}


def minimiser(program):
    """The optimum, or None if no input obeys the constraints.

    Each round takes in one violated constraint and keeps every multiplier's sign, so the point at which
    none is violated meets the KKT conditions. A violated normal that is a combination of the active
    ones, with no multiplier left to give way, is Farkas's proof of infeasibility.
    """
    count = len(program.lower)
    low, high = [*program.lower, *program.low], [*program.upper, *program.high]
    if any(a is not None and b is not None and a > b for a, b in zip(low, high, strict=True)):
        return None
    u, active, multipliers = zeros(count), {}, {}
    while True:
        violated = _most_violated(u, program.lower, program.upper)
        if violated:
            gap, new, side = violated
            normal = zeros(count)
            normal[new] = fmpq(side)
        else:
            violated = _most_violated(program.M @ u, program.low, program.high)
            if not violated:
                return u
            gap, row, side = violated
            new, normal = count + row, program.M[row] * side
        gained = fmpq(0)
        while gap:
            z, rates = _direction(program, active, normal)
            slope = normal @ z
            ends = [(multipliers[i] / rate, i) for i, rate in rates.items() if rate > 0 and low[i] != high[i]]
            if slope:
                ends.append((gap / slope, -1))
            if not ends:
                return None
            length, dropped = min(ends)
            u, gap, gained = u + z * length, gap - slope * length, gained + length
            multipliers = {i: multipliers[i] - rate * length for i, rate in rates.items()}
            active.pop(dropped, None)
        active[new], multipliers[new] = side, gained


def least_energy(program):
    u = minimiser(program)
    return None if u is None else program.energy(u)


def feasible(program):
    return minimiser(program) is not None
