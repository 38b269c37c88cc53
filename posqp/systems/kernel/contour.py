"""The inverse Laplace transform of (diag(s^α) − A)⁻¹, along a path that is laid around its poles."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from posqp.core.data import Array, Floats
from posqp.core.errors import InputError
from posqp.core.settings import UNLIMITED, Deadline
from posqp.core.tolerances import ROUNDOFF

_RULES = (20, 16)  # Gauss nodes on each piece of the path. The second rule measures the first one's error
_FADED = 42.0  # exp(−42) is below the rounding of doubles
_STEEP, _DISTURBANCE = 4.0, 32 * ROUNDOFF
_MAX_PIECES = 2_000
_BLOCK = 2_000_000  # complex numbers in one temporary array
_COLLOCATION = 14  # nodes that match exp(θw) on 0 ≤ θ ≤ 1 to about 1e-10 for |w| up to 4
_MAX_PENCIL = 1_500
_EIGENVALUE_SECONDS = 1e-9  # for each cube of a matrix's size, which cannot be interrupted
_PENCIL_SECONDS = 8e-9


class Unresolved(InputError):
    """The response is beyond what doubles, or a sensible amount of memory, can hold."""


@cache
def gauss(count: int) -> tuple[Floats, Floats]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def find_poles(
    A: Floats, orders: Floats, slowest: float, fastest: float, deadline: Deadline = UNLIMITED
) -> Array:
    """The poles with 0 ≤ arg s < π. With several orders, only those from `slowest` to `fastest` in size."""
    symmetric = np.array_equal(A, A.T)
    deadline.spend(_EIGENVALUE_SECONDS * len(A) ** 3)
    if np.ptp(orders) == 0:
        values = (np.linalg.eigvalsh(A) if symmetric else np.linalg.eigvals(A)).astype(complex)
        logs = np.log(values[values != 0]) / orders[0]
    elif symmetric and np.linalg.eigvalsh(A)[-1] <= 0:
        logs = np.zeros(0, complex)  # x*·diag(s^α)·x is never real and at most 0
    else:
        centres = np.arange(math.log(slowest) + 2, math.log(fastest) + 2.5, 4)
        logs = np.concatenate(
            [np.zeros(0, complex), *(_log_poles_near(A, orders, c, deadline) for c in centres)]
        )
    logs = logs[np.abs(logs.imag) < math.pi]
    return np.asarray(np.exp(np.minimum(logs.real, 690) + 1j * np.abs(logs.imag)))


def _log_poles_near(A: Floats, orders: Floats, centre: float, deadline: Deadline) -> Array:
    """With w = log s, φ(θ) = exp(θw)·x solves φ′ = wφ and φᵢ(αᵢ) = (Aφ(0))ᵢ: an eigenvalue problem."""
    from scipy.linalg import eigvals, matrix_balance

    n, chebyshev = len(A), np.polynomial.chebyshev
    if n * _COLLOCATION > _MAX_PENCIL:
        raise Unresolved(
            f"alpha: found several orders on {n} states, expected at most {_MAX_PENCIL // _COLLOCATION} "
            "states unless A is symmetric and stable"
        )
    deadline.spend(_PENCIL_SECONDS * (n * _COLLOCATION) ** 3)
    degree = _COLLOCATION - 1
    inside = chebyshev.chebvander(chebyshev.chebpts1(degree), degree)
    slopes = inside[:, :-1] @ chebyshev.chebder(np.eye(degree + 1), scl=2)
    scaled = A * np.exp(-centre * orders)[:, None]
    if not np.abs(scaled).max() < 1e300:
        raise Unresolved("A: found rates too far apart for doubles at these orders, expected closer ones")
    scaled = matrix_balance(scaled, permute=False)[0]
    ends = np.eye(n)[:, :, None] * chebyshev.chebvander(2 * orders - 1, degree)[:, None, :]
    ends = (ends - scaled[:, :, None] * chebyshev.chebvander(-1.0, degree)).reshape(n, -1)
    left = np.vstack([np.kron(np.eye(n), slopes), ends / np.abs(ends).max(axis=1, keepdims=True)])
    logs = eigvals(left, np.vstack([np.kron(np.eye(n), inside), np.zeros_like(ends)]))
    return np.asarray(logs[np.isfinite(logs) & (np.abs(logs.real) <= 2.1)] + centre)


def invert(
    A: Floats,
    orders: Floats,
    poles: Array,
    vectors: Floats,
    times: Floats,
    *,
    free: bool,
    far_from_normal: bool = False,
    deadline: Deadline = UNLIMITED,
) -> tuple[Floats, Floats]:
    """Φ(t)·vectors, or Φ0(t)·vectors if `free`, at positive times, and an estimate of the error.

    A resolvent that is `far_from_normal` grows fast to the left, so the path then keeps near the imaginary
    axis. It also magnifies the rounding of the data, so the second rule gets disturbed ones.
    """
    values, errors = np.zeros((2, len(times), vectors.size))
    slope, data = 1.0, [(A, vectors)] * 2
    if far_from_normal:
        slope, data[1] = _STEEP, (_disturbed(A), _disturbed(vectors))
    for chosen in _windows(poles, times):
        t = times[chosen]
        starts, steps = _path(poles, t.min(), t.max(), slope)
        # A constant has no inverse at t > 0. Taking one off spares stiff states a cancellation.
        anchor = starts[0].real + 1 / t.min()
        sums, size = np.zeros((2, len(t), vectors.size)), np.zeros((len(t), vectors.size))
        for total, (nodes, weights), (M, sides) in zip(sums, map(gauss, _RULES), data, strict=True):
            base = sides if free else np.linalg.solve(np.diag(anchor**orders) - M, sides)
            points, lengths = (starts[:, None] + steps[:, None] * nodes).ravel(), np.outer(steps, weights)
            blocks = 1 + len(points) * max(len(t), A.size, vectors.size) // _BLOCK
            for part in np.array_split(np.arange(len(points)), min(blocks, len(points))):
                deadline.spend()
                s = points[part, None]
                powers = s**orders
                factor = powers / s if free else anchor**orders - powers
                terms = _solve(M, powers, factor[:, :, None] * base).reshape(len(s), -1)
                waves = np.exp(t[:, None] * s.T) * lengths.ravel()[part] / math.pi
                total += (waves @ terms).imag
                size += np.abs(waves) @ np.abs(terms)
        values[chosen], errors[chosen] = sums[0], np.abs(sums[0] - sums[1]) + 2 * ROUNDOFF * size
    return values.reshape(-1, *vectors.shape), errors.reshape(-1, *vectors.shape)


def _disturbed(values: Floats) -> Floats:
    return np.asarray(values * (1 + _DISTURBANCE * np.random.default_rng(0).choice([-1, 1], values.shape)))


def _solve(A: Floats, diagonals: Array, sides: Array) -> Array:
    n = len(A)
    rows, columns = np.nonzero(A)
    width = int(np.abs(rows - columns).max(initial=0))
    if n < 32 or 8 * width > n:
        return np.linalg.solve(diagonals[:, :, None] * np.eye(n) - A, sides)
    from scipy.linalg import solve_banded

    band, middle = np.zeros((2 * width + 1, n)), np.eye(2 * width + 1)[width][:, None]
    band[width + rows - columns, columns] = -A[rows, columns]
    return np.array(
        [
            solve_banded((width, width), band + middle * diagonal, side, check_finite=False)
            for diagonal, side in zip(diagonals, sides, strict=True)
        ]
    )


def _windows(poles: Array, times: Floats) -> Iterator[Array]:
    """Groups of times that share a path. Oscillation makes long paths, and so narrow groups."""
    left = np.argsort(-times)
    while len(left):
        last = times[left[0]]
        ratio = 64 if _ringing(poles, last / 64) * last < 30 else 2
        count = np.count_nonzero(times[left] >= last / ratio)
        yield left[:count]
        left = left[count:]


def _ringing(poles: Array, first: float) -> float:
    """The highest frequency that has not faded by this time and lies too near the path's last leg."""
    alive = (poles.real * first > -1.25 * _FADED) & (np.angle(poles) < 0.85 * math.pi)
    return float(poles.imag[alive].max(initial=0))


def _path(poles: Array, first: float, last: float, slope: float) -> tuple[Array, Array]:
    """The upper half in straight pieces: up from the real axis past the poles, then away to the left."""
    right = poles.real.max(initial=0) + 2 / last
    if right * last > 700:
        raise Unresolved(f"tf: found a response beyond 1e300 at time {last:g}, expected a shorter time")
    corner = right + 1j * (_ringing(poles, first) + 2 / last)
    starts = np.array([right, corner])
    steps = np.array([corner - right, (right + _FADED / first) * (slope * 1j - 1)])
    singular = np.append(poles, 0)
    while len(starts) <= _MAX_PIECES:
        clearance = np.abs((starts + steps / 2)[:, None] - singular).min(axis=1)
        wavelength = np.maximum(1 / last, -starts.real / 14)
        long = np.abs(steps) > np.minimum(1.3 * clearance, 16 * wavelength)
        if not long.any():
            return starts, steps
        steps = np.where(long, steps / 2, steps)
        starts, steps = np.append(starts, (starts + steps)[long]), np.append(steps, steps[long])
    raise Unresolved(
        f"tf: found about {corner.imag * last / math.tau:.2g} oscillations by time {last:g}, "
        "expected at most a thousand or so at a fractional order"
    )
