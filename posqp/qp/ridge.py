"""Ill-conditioned problems at the speed of doubles: the path of ridge solutions, with changes of rows.

For a falling ridge ρ, minimise |v|² + |(d − Vᵀv) / (ρ·scale)|² within the bounds, by Newton's method on the
dual. Where the rows can be met, the path ends at the optimum. Where they cannot, its multiplier turns into a
separator. On the way to either it passes the optimum for data within a tie.

The steps are taken in doubles. Many bits serve only to refresh the two sums that cancel, and to recombine the
rows whenever the free columns have grown too ill conditioned for doubles.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from posqp.arithmetic.factors import cholesky, inverse_of, solve_factored
from posqp.arithmetic.precise import Ambiguous, Field, middle, to_floats, to_fractions, unpack
from posqp.data import Array, Floats, nearest_floats
from posqp.qp import cone
from posqp.qp.newton import line_search
from posqp.qp.outcome import Proposal, Run
from posqp.qp.program import Reduction, afford
from posqp.transfer import Transfer

_MAX_STEPS = 60  # of Newton's method at one ridge
_WORST_CONDITION = 1e12  # of the free columns, beyond which the rows are changed
_REFRESH_BELOW = 1e-5  # the ridge at which doubles begin to lose the sums
_NEGLIGIBLE = 1e-11  # the ridge's share of the energy's root, at the path's end
_NEAR_TIE = 1e-3  # the share of a tie that is near enough to the data


class RidgePath:
    """For the equalities of a reduced program, with the diagonal of its weight.

    `tied` is the proposal for data within a tie, once the path has come that near. `z` is V times the
    multiplier.
    """

    def __init__(self, transfer: Transfer, reduction: Reduction, field: Field, run: Run) -> None:
        assert transfer.finer is not None and field.bits is not None
        self.transfer, self.reduction, self.field, self.run = transfer, reduction, field, run
        self.rows = reduction.kept[: reduction.program.equalities]
        self.upper, self.root = reduction.program.upper, transfer.root
        columns, rhs = transfer.finer(field)
        self._columns, self._rhs = columns[:, self.rows], rhs[self.rows]
        self._matrix = field.matrix(self._columns)
        V, d = to_floats(self._columns) / self.root[:, None], to_floats(self._rhs)
        size = np.abs(V).max(axis=0)
        demand = float(np.max(np.abs(d) / np.where(size > 0, size, np.inf), initial=0)) or 1.0
        # A row is priced by its tie. One that has none is nearly rigid.
        self.scale = np.maximum(transfer.scale[self.rows], 1e-6 * demand * size)
        self.scale[self.scale == 0] = 1
        self.V, self.G = V / self.scale, np.eye(len(d))  # the ridge's own columns are ρ·G
        self.unit = float(np.abs(self.V).max()) or 1.0
        if not (np.isfinite(self.V).all() and 1e-100 < self.unit < 1e100):
            raise np.linalg.LinAlgError("the rows lie beyond the range of doubles")
        self._change = np.diag(field.array(1 / self.scale))  # from the present rows' multiplier to the first
        self._y, self._pending = field.zeros(d.shape), np.zeros(len(d))
        self.ridge = self.unit
        self.z, self.w, self.gradient = np.zeros(len(V)), np.zeros(len(d)), d / self.scale
        self.tied: Proposal | None = None
        self.at_rest = 0.0  # for how many decades the ridge has been negligible
        self._inward = cone.inward(V[self.upper > 0], field.deadline) if np.isinf(self.upper).any() else None
        self._inward_gains = None if self._inward is None else (V @ self._inward, float(d @ self._inward))

    def proposals(self) -> Iterator[Proposal]:
        """An optimum or a separator for the data as written, whenever one seems near. Raises Ambiguous."""
        assert self.field.bits is not None
        stride, nearest, tie = 10.0, np.inf, self.transfer.tie[self.rows]
        while self.ridge > self.unit * max(2.0 ** (70 - self.field.bits), 1e-140):
            steps = self._maximise(1e-4)
            if steps is None:
                return
            size, strain = np.linalg.norm(self._v), np.linalg.norm(self.w)
            miss = np.max(
                np.abs(self.ridge * self.w * self.scale) / np.where(tie > 0, tie, 1e-16 * self.scale)
            )
            if miss < 0.9 and nearest > _NEAR_TIE and tie.any():
                self.tied, nearest = self._optimum(), miss
                yield Proposal(self.tied.u)
            if strain <= _NEGLIGIBLE * size:
                if not self.at_rest:
                    yield self._optimum()
                self.at_rest += np.log10(stride)
            else:
                self.at_rest = 0.0
            if strain > 3 * size and (y := self._separator(strain > 1e6 * size)) is not None:
                yield Proposal(separator=y)
            if strain > 1e12 * size > 0:
                return
            stride = min(stride**2, 1e4) if steps <= 2 else max(stride**0.5, 3.0) if steps > 8 else stride
            self._lower_ridge(stride)
        raise Ambiguous

    @property
    def _v(self) -> Floats:
        return np.minimum(np.maximum(self.z, 0), self.upper)

    def _lower_ridge(self, factor: float) -> None:
        before = self.ridge * self.w
        self.ridge, self.w = self.ridge / factor, self.w / factor
        self.gradient = self.gradient + (before - self.ridge * self.w) @ self.G
        if self.ridge < _REFRESH_BELOW * self.unit:
            self._refresh()

    def _maximise(self, accuracy: float) -> int | None:
        """Newton's method at the present ridge. The count of its steps, or None where it stalls."""
        for count in range(_MAX_STEPS):
            self.run.iterations += 1
            v, free = self._v, (self.z >= 0) & (self.z < self.upper)
            step = self._newton_step(free)
            rise = float(step @ self.gradient)
            if not rise > accuracy**2 * (v @ v + min(self.w @ self.w, 1e6 * (v @ v))):
                return count if rise >= 0 else None
            change, stretch = self.V @ step, self.ridge * (self.G @ step)
            length = line_search(self.z, change, v, self.upper, rise, float(stretch @ stretch))
            self.z, self.w = self.z + length * change, self.w + length * stretch
            self._pending += length * step
            self.gradient = self.gradient - (self._v - v) @ self.V - (self.ridge * length * stretch) @ self.G
            if count % 10 == 9:
                self._refresh()
        return _MAX_STEPS

    def _newton_step(self, free: Array) -> Floats:
        stacked = np.vstack([self.V[free], self.ridge * self.G])
        afford(self.field.deadline, 4 * stacked.size * len(self.G))
        W = stacked.T @ stacked
        if (lower := cholesky(W)) is None or not lapack.dpocon(lower, W.diagonal().max(), uplo="L")[
            0
        ] > 1e-13:
            lower = np.linalg.qr(stacked, mode="r").T
            if not lapack.dpocon(lower, W.diagonal().max(), uplo="L")[0] > _WORST_CONDITION**-2:
                self._change_rows(inverse_of(lower).T)
                stacked = np.vstack([self.V[free], self.ridge * self.G])
                lower = np.linalg.qr(stacked, mode="r").T
        return solve_factored(lower, self.gradient)

    def _change_rows(self, T: Floats) -> None:
        """T is a matrix of exact doubles, so the problem stays the same."""
        if not np.isfinite(T).all():
            raise np.linalg.LinAlgError("the rows lie beyond the range of doubles")
        self._collect()
        product = self.field.dot(self._change, self.field.array(T))
        self._change = np.array([middle(x) for x in product.flat], dtype=object).reshape(T.shape)
        self.V = to_floats(self.field.dot(self._columns, self._change)) / self.root[:, None]
        self.G = to_floats(self._change) * self.scale[:, None]
        self._refresh()

    def _collect(self) -> None:
        y = self._y + self._change @ self.field.array(self._pending)
        self._y, self._pending = np.array([middle(x) for x in y], dtype=object), np.zeros(len(y))

    def _refresh(self) -> None:
        """z and the gradient, from the multiplier in many bits."""
        self._collect()
        field, y = self.field, self._y
        field.deadline.spend(self._columns.size * 1e-7)
        self.z = to_floats(unpack(self._matrix * field.matrix(y[:, None]))[:, 0]) / self.root
        self.w = self.ridge * self.scale * to_floats(y)
        inputs, full = (
            field.array(self._v / self.root),
            np.flatnonzero((self.z >= self.upper) & (self.upper > 0)),
        )
        if len(full):
            inputs[full] = field.lift(self.transfer.bound.rearranged(lambda a: a.ravel()[full]))
        residual = self._rhs - unpack(field.matrix(inputs[None]) * self._matrix)[0]
        self.gradient = to_floats((residual - y * field.array(self.ridge * self.scale) ** 2) @ self._change)

    def _optimum(self) -> Proposal:
        for _ in range(3):
            self._refresh()
            if not self._maximise(1e-13):
                break
        self._collect()
        u = np.where(self.z >= self.reduction.whole.upper, self.transfer.upper, self._v / self.root)
        return Proposal(u, self._for_all_rows(self._y, self._v), converged=True)

    def _separator(self, however: bool) -> Array | None:
        """The multiplier, leaning inward until no unbounded input has a gain, if that seems to separate."""
        z, unbounded, lean = self.z, np.isinf(self.upper), 0.0
        asked = float(z @ self._v + self.w @ self.w)
        if self._inward_gains is not None:
            gains, toward = self._inward_gains
            lean = 1.1 * float(np.max(np.where(unbounded & (gains < 0), z / -gains, 0), initial=0))
            z, asked = z + lean * gains, asked + lean * toward
        elif unbounded.any() and not however:
            return None
        if not asked > 1.001 * float(np.maximum(z, 0)[~unbounded] @ self.upper[~unbounded]):
            return None
        self._collect()
        y = self._y if self._inward is None else self._y + self.field.array(lean * self._inward)
        return self._for_all_rows(y)

    def _for_all_rows(self, y: Array, v: Floats | None = None) -> Array:
        exact = to_fractions(y)
        rounded = np.pad(nearest_floats(exact), (0, len(self.reduction.kept) - len(y)))
        whole = self.reduction.multiplier(rounded, v)
        if not np.isfinite(whole).all():
            raise np.linalg.LinAlgError("the multiplier lies beyond the range of doubles")
        fractions = to_fractions(self.field.array(whole))
        fractions[self.rows] = exact
        return fractions
