"""A Transfer in one arithmetic, and the side from which each of its rows is measured."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES
from posqp.core.data import Array, Floats
from posqp.core.tolerances import ROUNDOFF
from posqp.formulation.transfer import Transfer
from posqp.qp.prove.point import Point, chained, clipped


@dataclass(frozen=True, eq=False)
class Slack:
    """Each row's residual, measured from one of its sides. The row holds if that lies within the window.

    The window is [0, width] from an upper side, and [−width, 0] from a lower one.
    """

    residual: Any
    window: tuple[Floats, Floats]
    offset: Any = None  # of those sides from the right side, unless it is 0

    def again(self, residual: Any) -> Slack:
        """Other residuals, measured from the same sides."""
        return Slack(residual if self.offset is None else residual + self.offset, self.window, self.offset)

    def least_miss(self, arithmetic: Arithmetic) -> Floats:
        """How far each row surely lies beyond its sides."""
        low, high = arithmetic.bounds(self.residual)
        return np.fmax(np.fmax(self.window[0] - high, low - self.window[1]), 0)

    def most_miss(self, arithmetic: Arithmetic) -> Floats:
        """How far it may. A side that is not there gives NaN beside an unknown residual, which is no miss."""
        low, high = arithmetic.bounds(self.residual)
        return np.fmax(np.fmax(self.window[0] - low, high - self.window[1]), 0)


@dataclass(frozen=True, eq=False)
class Rows:
    """`columns` and `rhs` enclose those of the transfer. Use them while the arithmetic is active."""

    transfer: Transfer
    arithmetic: Arithmetic
    columns: Any
    rhs: Any
    # For a response that is known only to rounding: an effect within that rounding counts as none.
    lenient: bool = False
    # Equalities that are known to hold whenever the others do.
    implied: Array | None = None

    @classmethod
    def of(cls, transfer: Transfer, arithmetic: Any = DOUBLES, *, lenient: bool = False) -> Rows:
        assert not (lenient and transfer.precise)
        if arithmetic is DOUBLES:
            return cls(transfer, DOUBLES, transfer.columns, transfer.rhs, lenient)
        assert transfer.finer is not None
        return cls(transfer, arithmetic, *transfer.finer(arithmetic))

    def written_out(self) -> Rows | None:
        """With the differences as dense rows. None where they are too many."""
        if not self.transfer.differences:
            return self
        transfer = self.transfer.written_out
        return Rows.of(transfer, self.arithmetic, lenient=self.lenient) if transfer else None

    def point(self, proposed: Array) -> Point | None:
        """The proposal within its bounds. Doubles are also put in chains, where there is a rate."""
        point = clipped(self.transfer, self.arithmetic, proposed)
        if point and self.transfer.differences and proposed.dtype != object:
            return chained(self.transfer, self.arithmetic, point)
        return point

    def values(self, u: Any) -> Any:
        """Each row times u."""
        dense = self.arithmetic.combine(u, self.columns)
        if not self.transfer.differences:
            return dense
        earlier, later = self.transfer.pairs
        return self.arithmetic.join([dense, u[later] - u[earlier]], -1)

    def residual(self, u: Any) -> Any:
        return self.rhs - self.values(u)

    def spread(self, variables: Array, sizes: Any) -> Any:
        """A bound on how far each row moves when these variables move by at most these sizes."""
        arithmetic, transfer = self.arithmetic, self.transfer
        dense = arithmetic.combine(sizes, abs(self.columns[variables]))
        if not transfer.differences:
            return dense
        earlier, later = (self._scattered(sizes, variables)[ends] for ends in transfer.pairs)
        return arithmetic.join([dense, earlier + later], -1)

    def gains(self, y: Any) -> Any:
        """z = Rᵀy: how far a unit of each input moves the rows along y."""
        if not self.transfer.differences:
            return self.arithmetic.apply(self.columns, y)
        dense, (earlier, later) = self.columns.shape[1], self.transfer.pairs
        pulls = self._scattered(y[dense:], later) - self._scattered(y[dense:], earlier)
        return self.arithmetic.apply(self.columns, y[:dense]) + pulls

    def _scattered(self, values: Any, variables: Array) -> Any:
        """The values at these variables, and 0 at the others."""
        places = np.full(len(self.transfer.upper), len(variables))
        places[variables] = np.arange(len(variables))
        return self.arithmetic.join([values, self.arithmetic.zeros((1,))], -1)[places]

    def admits(self, y: Array) -> bool:
        """Whether y is finite, and presses only on sides that exist: lower ones where it is positive."""
        below, above = self.transfer.margins
        if not (y.dtype == object or np.isfinite(y).all()):
            return False
        if self.transfer.only_equalities:
            return True
        return not np.any(((y > 0) & (below == np.inf)) | ((y < 0) & (above == np.inf)))

    def levels(self, y: Array) -> Any:
        """For each row, the side on which y presses. Every solution has yᵀ(levels − R u) ≤ 0."""
        if self.transfer.exact_margins is None:
            return self.rhs
        return self.rhs + self._offset(np.asarray(y > 0, bool))

    def slack(self, residual: Any, y: Array | None = None) -> Slack:
        """From the side on which y presses, or else from the nearer one."""
        below, above = self.transfer.margins
        if self.transfer.exact_margins is None:
            return Slack(residual, (-above, below))
        rough = np.nan_to_num(self.arithmetic.in_doubles(residual).mid)
        from_below = below - rough < above + rough
        if y is not None:
            from_below = np.where(y != 0, y > 0, from_below).astype(bool)
        width = (below + above) * (1 - 8 * ROUNDOFF)
        sideless = np.isinf(below) & np.isinf(above)
        window = np.where(from_below | sideless, -width, 0.0), np.where(from_below, 0.0, width)
        offset = self._offset(from_below)
        return Slack(residual + offset, window, offset)

    def _offset(self, from_below: Array) -> Any:
        margins = self.transfer.exact_margins
        assert margins is not None
        chosen = self.arithmetic.lift(margins.rearranged(lambda a: np.where(from_below, a[0], a[1])))
        return chosen * self.arithmetic.array(np.where(from_below, -1.0, 1.0))

    def weigh(self, u: Any) -> Any:
        """H u."""
        arithmetic, transfer = self.arithmetic, self.transfer
        Q, steps = transfer.weight_in(arithmetic), u.reshape(*transfer.bound.shape)
        weighed = arithmetic.apply(Q, steps) if len(Q.shape) == 2 else steps * Q
        if transfer.durations is not None:
            weighed = weighed * arithmetic.array(transfer.durations[:, None])
        return weighed.reshape(-1)

    def inner(self, left: Any, right: Any) -> Any:
        """The inner product of two vectors, as an array of one entry."""
        return self.arithmetic.combine(left, right.reshape(right.shape[0], 1))
