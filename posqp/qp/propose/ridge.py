"""Ill-conditioned problems at the speed of doubles: the path of ridge solutions, with changes of rows.

For a falling ridge ρ, minimise |v|² + |w|² within the bounds, where w = (d − Vᵀv) / (ρ·scale) is the priced
miss. Where the rows can be met, the path ends at the optimum. Where they cannot, its multiplier turns into a
separator. On the way to either it passes the optimum for data within a tie.

It is followed by primal-dual interior-point steps in doubles. Many bits serve only to refresh the two sums
that cancel, and to recombine the rows whenever the steps' equations have grown too ill conditioned for
doubles.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator

import numpy as np

from posqp.arithmetic.factors import cholesky, inverse_of, least_eigenvalue, solve_factored
from posqp.arithmetic.precise import Ambiguous, Field, midpoints, to_floats, unpack
from posqp.core.data import Array, Floats
from posqp.core.settings import afford
from posqp.formulation.transfer import Transfer
from posqp.qp.outcome import Proposal, Run
from posqp.qp.propose import cone
from posqp.qp.propose.changed_rows import for_all_rows
from posqp.qp.propose.interior import longest_step
from posqp.qp.propose.program import Reduction
from posqp.qp.propose.slacks import WithSlacks

_MAX_STEPS = 200  # at one ridge
_WIDENING = 20  # of the gap, for the first step at a new ridge
_WORST_CONDITION = 1e12  # of the weighted columns, beyond which the rows are changed
_REFRESH_BELOW = 1e-5  # the ridge at which doubles begin to lose the sums
_LEAST_RIDGE = 1e-140  # beside the first: doubles must hold its square
_NEGLIGIBLE = 1e-11  # |w| beside |v|, at the path's end
_NEAR_TIE = 1e-2  # the share of a tie that is near enough to the data


class RidgePath:
    """For the equalities of a reduced program, the `held` rows with two sides, and the weight's diagonal.

    `z` is V times the multiplier, `depth` and `room` are the distances of v from its lower and upper bounds,
    and `below` and `above` are their multipliers.
    """

    def __init__(self, transfer: Transfer, reduction: Reduction, field: Field, run: Run, held: Array) -> None:
        self.transfer, self.reduction, self.field, self.run = transfer, reduction, field, run
        form = self.form = WithSlacks(transfer, reduction, field, held)
        self.rows, self.open, self.root = form.rows, form.open, form.root
        self.lower, self.upper, self._columns = form.lower, form.upper, form.columns
        self.floored, self.capped = np.isfinite(self.lower), np.isfinite(self.upper)
        V, d = form.V, to_floats(form.rhs)
        self.cost = (np.arange(len(V)) < len(self.open)).astype(float)
        size = np.abs(V).max(axis=0, initial=0)
        # A row is priced by its tie. One that has none is nearly rigid.
        origin = np.clip(0, self.lower, self.upper)
        asked = np.abs(d) + np.abs(origin) @ np.abs(V)
        demand = float(np.max(asked / np.where(size > 0, size, np.inf), initial=0))
        self.scale = np.maximum(transfer.scale[self.rows], 1e-6 * demand * size)
        self.scale[self.scale == 0] = 1
        self.V, self.G = V / self.scale, np.eye(len(d))  # the columns of w are ρ·G
        self.ridge = self._first_ridge = float(np.abs(self.V).max(initial=0))
        if not (np.isfinite(self.V).all() and 1e-100 < self.ridge < 1e100 and 1e-100 < demand < 1e100):
            raise np.linalg.LinAlgError("the rows lie beyond the range of doubles")
        self._matrix, self._change = (
            field.matrix(self._columns),
            field.matrix(np.diag(field.array(1 / self.scale))),
        )
        self._y, self._pending = (
            field.zeros(d.shape),
            np.zeros(len(d)),
        )  # the multiplier, and steps not yet added
        start = float(np.linalg.norm(asked / self.scale)) / self.ridge / len(V) ** 0.5
        inset = np.minimum((self.upper - self.lower) / 2, start)
        self.v = np.clip(0, self.lower + inset, self.upper - inset)
        self.depth = np.where(self.floored, self.v - self.lower, 1.0)
        self.room = np.where(self.capped, self.upper - self.v, 1.0)
        self.below, self.above = self.floored * start**2 / self.depth, self.capped * start**2 / self.room
        self.z, self.w, self.gradient = np.zeros(len(V)), np.zeros(len(d)), d / self.scale - self.v @ self.V
        self.at_rest = 0.0  # for how many decades of the ridge w has been negligible
        self.end: Proposal | None = None  # the optimum, once w is negligible
        self._near_tie: RidgePath | None = None
        self._bounded = bool(self.capped.all() and self.floored.all())
        self._inward = None
        if self.floored.all() and not self._bounded:
            self._inward = cone.inward(V[~self.capped | (self.cost > 0)], field.deadline)
        self._inward_gains = None if self._inward is None else (V @ self._inward, float(d @ self._inward))

    def proposals(self) -> Iterator[Proposal]:
        """Feasible inputs, the optimum or a separator, whenever one seems near. Raises Ambiguous."""
        assert self.field.bits is not None
        stride, nearest, tie = 30.0, np.inf, self.transfer.tie[self.rows]
        while self.ridge > self._first_ridge * max(2.0 ** (70 - self.field.bits), _LEAST_RIDGE):
            if (steps := self._follow(0.5)) is None:
                return
            size, strain = np.linalg.norm(self.cost * self.v), np.linalg.norm(self.w)
            miss = np.max(
                np.abs(self.ridge * self.w * self.scale) / np.where(tie > 0, tie, 1e-15 * self.scale)
            )
            if miss < 0.9 and nearest > _NEAR_TIE and tie.any():
                self._near_tie, nearest = copy.copy(self), miss
                yield Proposal(self.form.inputs(self.v))
            if strain <= _NEGLIGIBLE * size and not self.at_rest:
                self.end = copy.copy(self)._optimum()
                yield self.end
            self.at_rest = self.at_rest + np.log10(stride) if strain <= _NEGLIGIBLE * size else 0.0
            if strain > 2 * size and (y := self._separator(strain > 1e6 * size)) is not None:
                yield Proposal(separator=y)
            if strain > 1e12 * size:
                return
            stride = float(np.clip(stride ** (2 if steps <= 3 else 0.7 if steps > 10 else 1), 10, 1e4))
            self._lower_ridge(stride)
        raise Ambiguous

    def optimum_within_tie(self) -> Proposal | None:
        """Once the path has come that near to the data."""
        return copy.copy(self._near_tie)._optimum() if self._near_tie else None

    def wishes(self) -> Floats:
        """Each variable's value before clipping."""
        z = np.full(len(self.transfer.upper), -np.inf)
        z[self.open] = self.z[: len(self.open)]
        return z

    def _lower_ridge(self, factor: float) -> None:
        before = self.ridge * self.w
        self.ridge, self.w = self.ridge / factor, self.w / factor
        self.gradient = self.gradient + (before - self.ridge * self.w) @ self.G
        if self.ridge < _REFRESH_BELOW * self._first_ridge:
            self._refresh()

    def _follow(self, accuracy: float) -> int | None:
        """Steps until the gap is that share of |w|², or at the end of |v|². None where they stall."""
        left, first_gap = 1.0, 0.0  # `left` is a share of the residuals at the start
        for count in range(_MAX_STEPS):
            size, strain = float(self.cost @ self.v**2), float(self.w @ self.w)
            allowed = accuracy * max(strain, 1e-24 * size) if accuracy > 1e-20 else accuracy * size
            gap = float(self.depth @ self.below + self.room @ self.above)
            if not np.isfinite(gap):
                return None
            if left < min(0.01, accuracy**0.5) and gap <= 2 * allowed:
                return count
            # A gap that closes before the residuals do pins variables to their bounds, and stalls.
            first_gap = first_gap or gap
            room = _WIDENING * left**2 * first_gap if accuracy > 1e-20 else 0.0
            left *= 1 - self._step(max(min(allowed, 10 * gap), room), gap)
            if count % 8 == 7 and self.ridge < _REFRESH_BELOW * self._first_ridge:
                self._refresh()
        return None

    def _step(self, allowed: float, gap: float) -> float:
        """Mehrotra's step toward a gap of no less than `allowed`, and the share of it that could be taken."""
        self.run.iterations += 1
        v, depth, room, below, above = self.v, self.depth, self.room, self.below, self.above
        floored, capped = self.floored, self.capped
        softness = 1 / (self.cost + below / depth + above / room)
        lower, pairs = self._factor(np.sqrt(softness)), max(floored.sum() + capped.sum(), 1)
        aim_below = aim_above = np.zeros(len(v))
        for corrected in (False, True):
            force = self.z - self.cost * v + aim_below / depth - aim_above / room
            dy = solve_factored(lower, self.gradient - (softness * force) @ self.V)
            dz = self.V @ dy
            dv = softness * (force + dz)
            d_below = (aim_below - below * dv) / depth - below
            d_above = (aim_above + above * dv) / room - above
            moves = (depth, dv * floored), (room, -dv * capped)
            length = longest_step(0.995, *moves, (below + ~floored, d_below), (above + ~capped, d_above))
            if not corrected:
                after = (depth + length * dv) @ (below + length * d_below)
                after += (room - length * dv) @ (above + length * d_above)
                centre = max(min(after / gap, 1) ** 3 * gap, allowed, gap / 1e3) / pairs if gap else 0.0
                aim_below = (centre - length * dv * d_below) * floored
                aim_above = (centre + length * dv * d_above) * capped
        stretch = length * self.ridge * (self.G @ dy)
        self.v = v + length * dv
        self.depth, self.room = depth + length * dv * floored, room - length * dv * capped
        self.below, self.above = below + length * d_below, above + length * d_above
        self.z, self.w, self._pending = self.z + length * dz, self.w + stretch, self._pending + length * dy
        self.gradient = self.gradient - (length * dv) @ self.V - (self.ridge * stretch) @ self.G
        return length

    def _factor(self, weights: Floats, changed: bool = False) -> Floats:
        stacked = np.vstack([self.V * weights[:, None], self.ridge * self.G])
        afford(self.field.deadline, 4 * stacked.size * len(self.G))
        W = stacked.T @ stacked
        if (lower := cholesky(W)) is not None and least_eigenvalue(lower) > 1e-12 * W.diagonal().max():
            return lower
        lower = np.asarray(np.linalg.qr(stacked, mode="r"), float).T
        if changed or least_eigenvalue(lower) > W.diagonal().max() / _WORST_CONDITION**2:
            return lower
        self._change_rows(inverse_of(lower).T)
        return self._factor(weights, changed=True)

    def _change_rows(self, T: Floats) -> None:
        """Any invertible T keeps the problem as it is."""
        if not np.isfinite(T).all():
            raise np.linalg.LinAlgError("the rows lie beyond the range of doubles")
        self._collect()
        change = midpoints(self.field.dot(unpack(self._change), self.field.array(T)))
        self.V = to_floats(self.field.dot(self._columns, change)) / self.root[:, None]
        self._change, self.G = self.field.matrix(change), to_floats(change) * self.scale[:, None]
        self._refresh()

    def _times(self, left: object, right: object) -> Array:
        """A flint matrix times a vector, on either side."""
        field = self.field
        if isinstance(left, np.ndarray):
            return np.asarray(unpack(field.matrix(left[None]) * right)[0])
        assert isinstance(right, np.ndarray)
        return np.asarray(unpack(left * field.matrix(right[:, None]))[:, 0])

    def _collect(self) -> None:
        self._y = midpoints(self._y + self._times(self._change, self.field.array(self._pending)))
        self._pending = np.zeros(len(self._y))

    def _refresh(self) -> None:
        """z, w and the gradient, from the multiplier in many bits."""
        self._collect()
        field, y = self.field, self._y
        field.deadline.spend(self._columns.size * 1e-7)
        self.z, self.w = (
            to_floats(self._times(self._matrix, y)) / self.root,
            self.ridge * self.scale * to_floats(y),
        )
        # Near a bound, the distance from it has more digits than v.
        inputs, near_floor = field.array(self.v / self.root), self.floored & (self.depth < np.abs(self.v))
        if len(low := np.flatnonzero(near_floor & (self.lower != 0))):
            inputs[low] = self.form.bounds(low, upper=False) + field.array(self.depth[low] / self.root[low])
        if len(high := np.flatnonzero(self.capped & (self.room < np.abs(self.v)))):
            inputs[high] = self.form.bounds(high, upper=True) - field.array(self.room[high] / self.root[high])
        miss = (
            self.form.rhs - self._times(inputs, self._matrix) - y * field.array(self.ridge * self.scale) ** 2
        )
        self.gradient = to_floats(self._times(miss, self._change))

    def _optimum(self) -> Proposal:
        count, equalities = len(self.open), self.reduction.program.equalities
        for accuracy in (1e-24, 1e-28, 1e-36, 1e-44, 1e-52):
            self._refresh()
            self._follow(accuracy)
            # An input that is all but 0 shows only late whether it sits on its bound.
            largest, units = np.abs(self.cost * self.v).max(), np.ones(len(self.v))
            units[count:] = largest / (self.root[count:] * self.scale[equalities:])  # a slack has its row's
            pulls, apart = (
                np.array([self.below, self.above]) / units,
                np.array([self.depth, self.room]) * units,
            )
            clear = (apart < 1e-20 * pulls) | (apart > 1e6 * pulls) | (pulls > 1e-3 * largest)
            if accuracy < 1e-24 and clear.all():
                break
        self._collect()
        u, y, pressed = self.form.inputs(self.v), self._y.copy(), apart < pulls
        low, high = self.open[pressed[0, :count]], self.open[pressed[1, :count]]
        u[low], u[high] = self.transfer.lower[low], self.transfer.upper[high]
        y[equalities:][~pressed[:, count:].any(axis=0)] = self.field.number(0)
        return Proposal(u, self._for_all_rows(y, u * self.transfer.root), converged=True)

    def _for_all_rows(self, y: Array, v: Floats | None = None) -> Array:
        """Without what presses on sides that do not exist."""
        below, above = (margin[self.rows] for margin in self.transfer.margins)
        y = np.where(np.isinf(np.where(y > 0, below, above)), self.field.number(0), y)
        return for_all_rows(self.reduction, self.field, y, v, self.rows)

    def _separator(self, however: bool) -> Array | None:
        """The multiplier, leaning inward until no unbounded input has a gain, if that seems to separate."""
        self._refresh()
        z, lean = self.z, 0.0
        asked = float(z @ self.v + self.w @ self.w)
        if self._inward_gains is not None:
            gains, toward = self._inward_gains
            lean = 1.1 * float(np.max(np.where(~self.capped & (gains < 0), z / -gains, 0), initial=0))
            z, asked = z + lean * gains, asked + lean * toward
        elif not (however or self._bounded):
            return None
        offered = np.maximum(z, 0)[self.capped] @ self.upper[self.capped]
        if not asked > offered + np.minimum(z, 0)[self.floored] @ self.lower[self.floored]:
            return None
        y = self._y if self._inward is None else self._y + self.field.array(lean * self._inward)
        return self._for_all_rows(y)
