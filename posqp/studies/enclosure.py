"""Products with a problem's rows, enclosed between two fractions, at rising precision. No solver."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Protocol

import numpy as np

from posqp.data import Array, Floats, nearest_float, nearest_floats
from posqp.settings import Deadline, OutOfTime
from posqp.tolerances import IDLE_SHARE, ROUNDOFF
from posqp.transfer import Transfer

_BITS = (256, 2048, None)
_UNDERFLOW = 1e-300


@dataclass(frozen=True, eq=False)
class Interval:
    low: Any
    high: Any

    def __getitem__(self, key: Any) -> Interval:
        return Interval(self.low[key], self.high[key])


class Rows(Protocol):
    """The matrix M with one row for each variable and a last row d, and one column for each constraint."""

    def times(self, y: Array) -> Interval:
        """M y: the pull z on each variable, then yᵀd."""

    def weighted(self, u: Array) -> Interval:
        """uᵀM, with one entry of u for the row d."""

    def sizes(self, u: Array) -> Array:
        """About |u|ᵀ|M|."""


def fractions(values: Array) -> Array:
    """Doubles count as their binary values."""
    return np.array([Fraction(x) for x in values.ravel().tolist()], dtype=object).reshape(values.shape)


class _Doubles:
    def __init__(self, transfer: Transfer) -> None:
        self.mid = np.vstack([transfer.columns.mid, transfer.rhs.mid])
        self.error = np.vstack([transfer.columns.error(), transfer.rhs.error()])

    def times(self, y: Array) -> Interval:
        return self._product(self.mid, self.error, nearest_floats(y))

    def weighted(self, u: Array) -> Interval:
        return self._product(self.mid.T, self.error.T, nearest_floats(u))

    def sizes(self, u: Array) -> Array:
        return np.asarray(self._product(np.abs(self.mid.T), self.error.T, np.abs(nearest_floats(u))).high)

    @staticmethod
    def _product(mid: Floats, error: Floats, vector: Floats) -> Interval:
        with np.errstate(all="ignore"):
            centre = mid @ vector
            radius = (error + (len(vector) + 4) * ROUNDOFF * np.abs(mid)) @ np.abs(vector)
            radius += _UNDERFLOW * ((mid != 0) @ (vector != 0))
            if not np.isfinite(centre + radius).all():
                raise OverflowError
        return Interval(fractions(centre - radius), fractions(centre + radius))


class _Precise:
    def __init__(self, transfer: Transfer, bits: int | None, deadline: Deadline) -> None:
        from posqp.arithmetic.precise import Field

        assert transfer.finer is not None
        self.field = Field(bits, deadline)
        with self.field.active():
            self.matrix = np.vstack(transfer.finer(self.field))

    def times(self, y: Array) -> Interval:
        return self._product(self.matrix, y)

    def weighted(self, u: Array) -> Interval:
        return self._product(self.matrix.T, u)

    def sizes(self, u: Array) -> Array:
        return np.asarray(self._product(np.abs(self.matrix.T), np.abs(u)).high)

    def _product(self, matrix: Array, vector: Array) -> Interval:
        from posqp.arithmetic.precise import to_fractions

        with self.field.active():
            product = self.field.apply(matrix, self.field.array(vector))
            centre = to_fractions(product)
            radius = 0 if self.field.exact else to_fractions(np.array([x.rad() for x in product]))
        return Interval(centre - radius, centre + radius)


def settle(transfer: Transfer, deadline: Deadline, test: Callable[[Rows], bool | None]) -> bool | None:
    """The test's first definite answer, as the precision rises. None if it never gives one in time."""
    with suppress(OutOfTime):
        for rows in _precisions(transfer, deadline):
            with suppress(OverflowError):
                if (answer := test(rows)) is not None:
                    return answer
    return None


def _precisions(transfer: Transfer, deadline: Deadline) -> Iterator[Rows]:
    with np.errstate(all="ignore"):
        doubles = _Doubles(transfer)
    if doubles is not None:
        yield doubles
    for bits in _BITS:
        if transfer.precise or (transfer.series and bits):
            yield _Precise(transfer, bits, deadline)


def row_scales(transfer: Transfer, rows: Rows, u: Array) -> Array:
    """`Transfer.row_scales`, also where doubles overflow."""
    size = np.abs(u) + (0 if transfer.precise else Fraction(IDLE_SHARE) * max(np.abs(u)))
    known = np.isfinite(transfer.scale)
    if not known.all():
        return rows.sizes(np.r_[size, Fraction(1)])
    scales: Array = rows.sizes(np.r_[size, Fraction(0)]) + fractions(transfer.scale)
    return scales


@dataclass(frozen=True)
class Miss:
    """Whether inputs meet some rows, and the row that they miss by the largest share of its scale."""

    meets: bool | None
    share: float = 0.0
    row: int = 0
    amount: float = 0.0


def miss(
    transfer: Transfer, deadline: Deadline, u: Floats, radius: Floats, chosen: slice, tolerance: float
) -> Miss:
    """Each input may lie anywhere within its radius. Error in a rounded response counts for the inputs."""
    inputs, worst = fractions(u.ravel()), [Miss(None)]
    numbers = np.arange(len(transfer.scale))[chosen]
    if not len(numbers):
        return Miss(True)

    def test(rows: Rows) -> bool | None:
        over = rows.weighted(np.r_[inputs, Fraction(-1)])[chosen]
        scales = row_scales(transfer, rows, inputs)[chosen]
        allowed = scales * Fraction(tolerance) + rows.sizes(fractions(np.r_[radius.ravel(), 0]))[chosen]
        equality = numbers < transfer.equalities
        least = np.maximum(np.where(equality, np.maximum(over.low, -over.high), over.low), 0)
        most = np.where(equality, np.maximum(over.high, -over.low), over.high)
        shares = nearest_floats(least / np.where(scales > 0, scales, 1))
        k = int(np.argmax(shares + (least > allowed)))
        worst.append(Miss(None, float(shares[k]), int(numbers[k]), nearest_float(Fraction(least[k]))))
        if np.any(least > allowed):
            return False
        return True if transfer.precise is None or np.all(most <= allowed) else None

    meets = settle(transfer, deadline, test)
    return Miss(meets, worst[-1].share, worst[-1].row, worst[-1].amount)
