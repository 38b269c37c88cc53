"""A continuous system's response in doubles: by SciPy's expm at order 1, otherwise by a Hankel contour."""

from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.linalg import expm

from .case import doubles

ERROR = 1e-11  # allowed for in each value, as a share of the terms that make it up


def gauss(edges, order):
    """Gauss–Legendre nodes and weights on each of the panels between the edges."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    return (np.array(edges)[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def without_noise(values, terms):
    return np.where(abs(values) <= ERROR * terms, 0, values)


def pole_radius(A, alpha):
    """No pole of (diag(s^α) − A)⁻¹ off the negative axis is larger than this, by Gershgorin's theorem."""
    if not np.triu(A, 1).any():
        return (np.maximum(A.diagonal(), 0) ** (1 / alpha)).max()
    return (abs(A).sum(axis=1) ** (1 / alpha)).max()


class Response:
    """Times are arrays, and each result has one leading axis for them. It holds up to `longest`."""

    def __init__(self, case, longest):
        self.units = np.ones(len(case.A)) if case.units is None else doubles(case.units)
        self.A = doubles(case.A) / self.units[:, None] * self.units
        self.B, self.x0 = doubles(case.B) / self.units[:, None], doubles(case.x0) / self.units
        self.alpha, self.longest = doubles(case.alpha), longest
        self.direct = 0 if case.direct is None else doubles(case.direct)
        self.ordinary = all(self.alpha == 1)
        # Pivoting leaves noise in states that nothing reaches. These factors restore units and zeros.
        paths = np.linalg.matrix_power(np.eye(len(self.A), dtype=bool) | (self.A != 0), len(self.A))
        self._forced = (paths @ (self.B != 0)) * self.units[:, None]
        self._started = (paths @ (self.x0 != 0)) * self.units

    @cached_property
    def _contour(self):
        """The upper half of a path for z = s t: an arc around every pole, then a ray to the left."""
        radius = max(1.5, 2 * pole_radius(self.A, self.alpha) * self.longest)
        if radius > 8.5:
            raise FloatingPointError("the poles are too far out for the contour")
        angles, arc_weights = gauss([0, 0.7 * np.pi], 26)
        lengths, ray_weights = gauss([0, 4, 16, 60], 16)
        arc, heading = radius * np.exp(1j * angles), np.exp(0.7j * np.pi)
        z = np.concatenate([arc, (radius + lengths) * heading])
        return z, np.exp(z) * np.concatenate([1j * arc * arc_weights, heading * ray_weights]) / np.pi

    def _inverted(self, times, right):
        z, weights = self._contour
        s = z / times[:, None]
        powers = z[:, None] ** self.alpha * times[:, None, None] ** -self.alpha
        transform = np.linalg.solve(powers[..., None] * np.eye(len(self.A)) - self.A, right(s, powers))
        return np.einsum("z,tzij->tij", weights, transform).imag / times[:, None, None]

    def _exponential(self, times):
        n, m = self.B.shape
        scale = np.maximum(abs(self.B).max(axis=0), 1e-300)
        whole = expm(times[:, None, None] * np.block([[self.A, self.B / scale], [np.zeros((m, n + m))]]))
        return whole[:, :n, :n], whole[:, :n, n:] * scale

    def step(self, times):
        """The states that a unit input, switched on that long ago, has produced."""
        result, on = np.zeros((len(times), *self.B.shape)), times > 0
        if self.ordinary:
            result[on] = self._exponential(times[on])[1]
        else:
            result[on] = self._inverted(times[on], lambda s, _: self.B / s[..., None, None])
        return result * self._forced + on[:, None, None] * self.direct

    def kernel(self, times):
        if self.ordinary:
            return self._exponential(times)[0] @ self.B * self._forced
        kernel = self._inverted(times, lambda s, _: np.broadcast_to(self.B, (*s.shape, *self.B.shape)))
        return kernel * self._forced

    def free(self, times):
        if not self.x0.any():
            return np.zeros((len(times), len(self.x0)))
        if self.ordinary:
            return self._exponential(times)[0] @ self.x0 * self._started
        free = self._inverted(times, lambda s, powers: (powers * self.x0 / s[..., None])[..., None])
        return free[..., 0] * self._started

    @cached_property
    def _spline(self):
        logs = np.concatenate([np.arange(-240, -20, 0.5), np.arange(-20, -3, 0.1), np.linspace(-3, 0, 120)])
        return make_interp_spline(logs, self.step(self.longest * np.exp(logs)), k=5)

    def effects(self, edges, to_go, *, rough=False):
        """[time, state, input of each interval]: what held inputs have done when `to_go` is left.

        `rough` interpolates, which is quick enough to search many times.
        """
        lags = np.maximum(edges - to_go[:, None], 0).ravel()
        if rough:
            steps, on = np.zeros((len(lags), *self.B.shape)), lags > 0
            steps[on] = self._spline(np.maximum(np.log(lags[on] / self.longest), -240))
        else:
            steps = self.step(lags)
        steps = steps.reshape(len(to_go), len(edges), *self.B.shape)
        held = without_noise(-np.diff(steps, axis=1), abs(steps[:, 1:]))
        return held.transpose(0, 2, 1, 3).reshape(len(to_go), len(self.A), -1)

    def state(self, edges, u, to_go=0.0):
        """The state when `to_go` is left, and the referee's own error in it."""
        steps = self.step(np.maximum(edges[:-1] - to_go, 0))
        jumps, free = np.diff(u, axis=0, prepend=0), self.free(np.array([edges[0] - to_go]))[0]
        terms = abs(free) + abs(self.x0 * self.units) + np.einsum("kij,kj->i", abs(steps), abs(jumps))
        return free + np.einsum("kij,kj->i", steps, jumps), ERROR * terms
