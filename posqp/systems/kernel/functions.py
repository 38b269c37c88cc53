"""The matrix functions Φ0(t) and Φ(t) of D^α x = A x, applied to vectors at many times at once."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import count, islice

import numpy as np

from posqp.arithmetic.doubles import prefers_sparse
from posqp.core.caches import cached_by_position
from posqp.core.data import Array, Floats
from posqp.core.settings import UNLIMITED, Deadline
from posqp.core.tolerances import ROUNDOFF
from posqp.systems.kernel.contour import Unresolved, find_poles, invert
from posqp.systems.kernel.early import EARLY, power_series

_NEGLIGIBLE = 1e-18  # of the terms before it
_USUAL_TERMS = 18  # of exp(M), where M has a norm of 1/2
_LOPSIDED = 1e3  # the fall in the norm of A for which states are rescaled
_PRODUCT_SECONDS = 5e-11  # for each cube of a matrix's size

SUBNORMAL_LOSS = 1e-318  # what a sum of products can lose below the smallest double


class Kernel:
    """Φ is the inverse Laplace transform of (diag(s^α) − A)⁻¹, and Φ0 that of it times diag(s^(α−1))."""

    def __init__(self, A: Floats, orders: Floats) -> None:
        self.A, self.orders = A, orders
        self.ordinary = bool(np.all(orders == 1))
        self.metzler = bool(np.all((A >= 0) | np.eye(len(A), dtype=bool)))
        self._balanced, self._units = _balance(A)
        rates = np.abs(self._balanced).sum(axis=1)
        self._norm = float(rates.max())
        with np.errstate(over="ignore"):
            # No pole is larger than this, by Gershgorin's theorem.
            self.fastest = float(np.max(rates ** (1 / orders)))
        self._poles: tuple[float, Array] = (0.0, np.zeros(0))

    @cached_property
    def paths(self) -> Array:
        """Whether state j can move state i. Elsewhere the response is exactly zero."""
        return paths_of(self.A != 0)

    def apply(
        self, vectors: Floats, times: Floats, *, free: bool = False, deadline: Deadline = UNLIMITED
    ) -> tuple[Floats, Floats]:
        """Φ(t)·vectors, or Φ0(t)·vectors if `free`, and an estimate of each entry's error."""
        values, errors = np.zeros((2, len(times), *vectors.shape))
        values[times == 0] = vectors
        if not (later := times > 0).any() or not vectors.any():
            return values, errors
        if not self.fastest < 1e250:
            raise Unresolved("A: found rates whose time scale at these orders is below 1e-250, expected less")
        deadline.spend(_USUAL_TERMS * _PRODUCT_SECONDS * len(self.A) ** 3)
        moved, units = self.paths @ np.abs(vectors) > 0, self._units[:, None]
        with np.errstate(all="ignore"):
            scaled = vectors / units
            lost = SUBNORMAL_LOSS + SUBNORMAL_LOSS * (1 + self.paths @ np.abs(scaled)) * units
            early = later & self._is_early(times)
            for chosen, method in (early, self._early), (later & ~early, self._late):
                if not chosen.any():
                    continue
                found, error = (part * units for part in method(scaled, times[chosen], free, deadline))
                if not np.all(np.abs(found) + error < 1e300):
                    raise Unresolved(
                        f"tf: found a response beyond 1e300 by {times.max():g}, expected a shorter time"
                    )
                values[chosen], errors[chosen] = found, error + lost
        if not moved.all():
            values[:, ~moved] = errors[:, ~moved] = 0
        return values, errors

    def _is_early(self, times: Floats) -> Array:
        one_fraction = not self.ordinary and np.ptp(self.orders) == 0
        return np.asarray(one_fraction & (self._norm * times ** self.orders[0] <= EARLY))

    def _early(self, vectors: Floats, times: Floats, free: bool, deadline: Deadline) -> tuple[Floats, Floats]:
        return power_series(
            self._balanced, float(self.orders[0]), vectors, times, free=free, deadline=deadline
        )

    def _late(self, vectors: Floats, times: Floats, free: bool, deadline: Deadline) -> tuple[Floats, Floats]:
        if not self.ordinary:
            poles = self._poles_until(float(times.max()), deadline)
            return invert(self._balanced, self.orders, poles, vectors, times, free=free, deadline=deadline)
        found, other = (self._exponential(vectors, times, norm, deadline) for norm in (0.5, 0.37))
        return found, np.abs(found - other) + 8 * ROUNDOFF * np.abs(found)

    def has_poles(self, deadline: Deadline) -> bool:
        """At one fractional order. Stable real modes give none."""
        return bool(len(self._poles_until(1.0, deadline)))

    def _poles_until(self, time: float, deadline: Deadline) -> Array:
        # Poles far below 1 / time lie inside every path, so they need not be found.
        if time > self._poles[0]:
            slowest = 0.01 / time
            self._poles = (
                time,
                find_poles(self._balanced, self.orders, slowest, max(self.fastest, slowest), deadline),
            )
        return self._poles[1]

    def _exponential(self, vectors: Floats, times: Floats, norm: float, deadline: Deadline) -> Floats:
        """Scaling and squaring, with the squares shared by all times: t is a remainder plus binary digits."""
        n, width = vectors.shape
        step = min(norm / self.fastest if self.fastest else math.inf, 2 * float(times.max()))
        if not times.max() / step < 1e300:
            raise Unresolved("tf: found over 1e300 of the fastest time scale, expected a shorter time")
        counts, rest = np.divmod(times, step)
        small = self._balanced.T * step
        terms, rows = enumerate(_taylor_terms(vectors.T, small, deadline)), np.zeros((len(times), width, n))
        while block := list(islice(terms, _USUAL_TERMS)):
            powers, values = map(np.array, zip(*block, strict=True))
            rows += np.tensordot((rest / step)[:, None] ** powers, values, 1)
        change = _first_change(self, step, small=small, deadline=deadline)
        power, excess = change + np.eye(n), change.diagonal()
        while counts.any():
            deadline.spend()
            counts, odd = counts // 2, counts % 2 == 1
            rows[odd] = (rows[odd].reshape(-1, n) @ power).reshape(-1, width, n)
            # A slow state's diagonal is 1 and a little. That is carried apart, or stiffness would lose it.
            across = power - np.diag(power.diagonal())
            excess = excess * (2 + excess) + np.einsum("ij,ji->i", across, across)
            power = power @ power
            np.fill_diagonal(power, np.where(np.abs(excess) < 0.5, 1 + excess, power.diagonal()))
            excess = np.where(np.abs(excess) < 0.5, excess, power.diagonal() - 1)
        return rows.transpose(0, 2, 1)


class PoleFreeKernel(Kernel):
    """For an A that has no poles, but is so far from normal that rounding would give it some."""

    def apply(
        self, vectors: Floats, times: Floats, *, free: bool = False, deadline: Deadline = UNLIMITED
    ) -> tuple[Floats, Floats]:
        """Its states are all of one size, and rounding mixes them, so each takes the largest error."""
        values, errors = super().apply(vectors, times, free=free, deadline=deadline)
        return values, np.broadcast_to(errors.max(axis=1, keepdims=True), errors.shape)

    def _late(self, vectors: Floats, times: Floats, free: bool, deadline: Deadline) -> tuple[Floats, Floats]:
        A, none = self._balanced, np.zeros(0, complex)
        return invert(
            A, self.orders, none, vectors, times, free=free, far_from_normal=True, deadline=deadline
        )


def paths_of(links: Array) -> Array:
    """Whether a chain of links, perhaps of none, leads from j to i."""
    linked = links | np.eye(len(links), dtype=bool)
    while not np.array_equal(wider := linked.astype(float) @ linked > 0, linked):
        linked = wider
    return np.asarray(linked)


def _balance(A: Floats) -> tuple[Floats, Floats]:
    """A in units that are powers of two, and those units. A user's units must not pass for fast rates."""
    sizes = np.abs(A)
    if sizes.max() / _LOPSIDED > sizes.diagonal().max():
        from scipy.linalg.lapack import dgebal

        balanced, _, _, units, _ = dgebal(A, scale=1)
        lossless = np.all((np.abs(balanced) > 1e-305) | (A == 0)) and np.abs(np.log10(units)).max() < 150
        if lossless and sizes.max() / _LOPSIDED > np.abs(balanced).max():
            return np.ascontiguousarray(balanced), units
    return A, np.ones(len(A))


def _taylor_terms(first: Floats, M: Floats, deadline: Deadline) -> Iterator[Floats]:
    """Of first·exp(M), until each entry has its digits: a state that is d links away starts at the term d."""
    term, sizes = first, np.abs(first)
    if prefers_sparse(M, len(first), _USUAL_TERMS):
        from scipy.sparse import csr_array

        M = csr_array(M)
    for k in count(1):
        yield term
        deadline.spend()
        size = np.abs(term := term @ M / k)
        if not np.any(size > _NEGLIGIBLE * sizes):
            return
        sizes += size


@cached_by_position(2)
def _first_change(kernel: Kernel, step: float, *, small: Floats, deadline: Deadline) -> Floats:
    """exp(small) − I for the transpose of A·step, which every start of a batch asks for."""
    return sum((term / k for k, term in enumerate(_taylor_terms(small, small, deadline), 1)), 0 * small)
