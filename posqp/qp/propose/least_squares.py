"""Inputs that end near the target: minimise |miss|² + Σ ridgeⱼ·vⱼ², within the bounds and the other rows.

A variable v is an input times the length of its column, so a least ridge keeps the equations solvable in any
units. Each margin of the target is one more variable. At the optimum the miss is the target's multiplier.
"""

from __future__ import annotations

import math

import numpy as np

from posqp.arithmetic.doubles import Ball
from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline
from posqp.core.tolerances import TARGET
from posqp.formulation.transfer import Transfer
from posqp.qp.propose.program import Differences, Program
from posqp.qp.propose.ridged import ridged
from posqp.qp.propose.soft_rows import minimise

_FIRST_RIDGE = 1e-2
_FALL = 10  # of the ridge, from one start of Newton's method to the next
_STEPS_ON_THE_WAY, _STEPS_AT_THE_END = 40, 100
_FEW_ROWS, _MANY_ENTRIES = 200, 200_000
_TRUSTED = 1e7  # a column counts as at least this many times its error, so that no input magnifies rounding
_SHORTEST = 1e-290  # of a column that an input in doubles can still make count
_FAINTEST = 1e-3  # of an input's longest column, where other rows may see what the target does not
_DECADES, _LEAST_OF_ALL, _ALL_BUT_GONE = 40, 1e-13, 1e-5  # of the price, a ridge, and a share of the target
_MOST_SLACK = 1e4
_STEEPEST = 1e-2  # tilt of a column
_LEAST_WITH_ROWS = 1e-10  # the ridge that the interior-point method still resolves


class LeastSquares:
    """Rows with inequalities join only once an answer has broken them."""

    def __init__(self, transfer: Transfer, deadline: Deadline) -> None:
        self.transfer, self.deadline, count = transfer, deadline, transfer.targets
        target, (below, above) = transfer.columns[..., :count], (m[:count] for m in transfer.margins)
        self.errors = target.error()
        lengths, trusted = _lengths(target.mid), _TRUSTED * _lengths(self.errors)
        self.lengths = np.maximum(lengths, trusted)
        units = np.where(self.lengths > _SHORTEST, self.lengths, 1.0)
        # Without a finer response, nobody could tell where a large input on such a column ends.
        blurred = (lengths < trusted) & np.isinf(transfer.upper - transfer.lower) & (transfer.finer is None)
        longest = self.lengths.reshape(transfer.bound.shape).max(axis=0)
        floors = np.tile(_FAINTEST * np.where(longest > 0, longest, 1), transfer.bound.shape[0])
        self._units_with_rows = np.maximum(self.lengths, floors)
        self.rest = np.clip(0, transfer.lowest, transfer.ceiling)
        d = transfer.rhs.mid[:count]
        self.size = math.hypot(*d, *(self.rest @ target.mid)) or 1.0
        self.d, self.per_input = d / self.size, self.size / units
        loose = np.flatnonzero(below + above > 0)
        self.columns = np.vstack([target.mid * (~blurred / units)[:, None], np.eye(count)[loose]])
        self.lower = np.append(transfer.lower / self.per_input, -above[loose] / self.size)
        self.upper = np.append(transfer.upper / self.per_input, below[loose] / self.size)
        self.watched = transfer.is_equality.copy()
        self.watched[:count], self.watched[transfer.columns.shape[1] :] = False, True
        self.residual = self.d.copy()

    @property
    def first_price(self) -> float:
        """A price of energy at which inputs are still far from all that they could do."""
        return _FIRST_RIDGE * float(np.max(self.lengths / self.transfer.root)) ** 2

    def unbounded_effort(self, u: Floats) -> float:
        """The sum of the lengths by which the inputs that lack a bound move the end."""
        return float(np.abs(u * self.lengths)[np.isinf(self.transfer.upper - self.transfer.lower)].sum())

    def cheapest(self, price: float, least: float) -> Floats:
        """For |miss|² + price·energy, with the diagonal of Q. It starts from the last answer."""
        ridge = np.clip(price * (self.transfer.root * self.per_input / self.size) ** 2, least, 1e100)
        ridge = np.append(ridge, np.full(len(self.columns) - len(ridge), least))
        return self._solve(self.columns, [ridge], price)[0]

    def optimal_multiplier(self) -> Floats | None:
        """Near that of the least energy, as the miss per price once the miss is all but gone."""
        for price in self.first_price * 0.1 ** np.arange(_DECADES):
            self.cheapest(price, _LEAST_OF_ALL)
            if math.hypot(*self.residual) < _ALL_BUT_GONE:
                return np.asarray(self.residual * self.size / price)
        return None

    def closest(self, least: float, along: Floats | None = None, lean: float = 0.0) -> tuple[Floats, Floats]:
        """The inputs and the multiplier, with the least ridge alone.

        Each column of an unbounded input is first tilted by `lean` toward `along`. The true column then moves
        backward along the new multiplier, with a margin that a proof can use. It is tilted by its rounding
        too, within a limit.
        """
        columns, transfer = self.columns, self.transfer
        if along is not None:
            along, columns = along / math.hypot(*along), columns.copy()
            side = np.isinf(transfer.upper).astype(float) - np.isinf(transfer.lower)
            margins = lean * self.lengths + 4 * self.errors @ np.abs(along)
            # A column that is mostly rounding would turn into `along` itself, and seem to reach the target.
            margins = np.minimum(
                margins * self.per_input / self.size, _STEEPEST * _lengths(columns[: len(side)])
            )
            columns[: len(side)] += np.outer(side * margins, along)
        first = _FIRST_RIDGE * (10 if along is None else 0.1)
        # A narrow range gets more, so that each variable crosses its range over the same change in the miss.
        stiffness = 1 / np.clip(self.upper - self.lower, 1e-6, 1)
        ridges = np.geomspace(first, least, 1 + math.ceil(math.log(first / least, _FALL)))
        return self._solve(columns, [ridge * stiffness for ridge in ridges], 0.0)

    def _solve(self, columns: Floats, ridges: list[Floats], price: float) -> tuple[Floats, Floats]:
        transfer, count = self.transfer, self.transfer.targets
        while True:
            if self.watched.any() or (v := self._along_ridges(columns, ridges)) is None:
                v, y = self._with_rows(columns, price)
                self.residual = y[:count].copy()
            else:
                y = np.pad(self.residual, (0, len(transfer.scale) - count))
            u = np.clip(v[: len(self.rest)] * self.per_input, transfer.lowest, transfer.ceiling)
            y[np.isinf(np.where(y > 0, *transfer.margins))] = 0
            if count == len(y) or not len(broken := self._broken(u)):
                return u, y
            self.watched[broken] = True

    def _broken(self, u: Floats) -> Array:
        """The worst of the rows that are not watched, with those near them if they are few."""
        transfer = self.transfer
        shares = transfer.misses(u) / np.maximum(transfer.row_scales(u), 1e-300)
        shares[: transfer.targets] = shares[self.watched] = 0
        broken = np.flatnonzero(shares > TARGET / 10)
        if len(broken) and transfer.columns.mid.size <= 2 * _MANY_ENTRIES:
            return np.arange(transfer.targets, len(shares))
        return broken[np.argsort(-shares[broken])[: max(_FEW_ROWS, int(self.watched.sum()))]]

    def _along_ridges(self, columns: Floats, ridges: list[Floats]) -> Floats | None:
        """None where many bounded inputs keep switching, which the interior-point method does not mind."""
        impatient = columns.size > _MANY_ENTRIES and np.isfinite(self.upper - self.lower).all()
        bounds = self.lower, self.upper
        for ridge in ridges:
            steps = _STEPS_AT_THE_END if ridge is ridges[-1] and not impatient else _STEPS_ON_THE_WAY
            v, self.residual, settled = ridged(
                columns, self.d, bounds, ridge, self.residual, steps, self.deadline
            )
            if impatient and not settled:
                return None
        return v

    def _with_rows(self, columns: Floats, price: float) -> tuple[Floats, Floats]:
        """The variables are scaled so that a unit of each shows in some row, and those rows to length 1."""
        transfer, count, inputs = self.transfer, self.transfer.targets, len(self.rest)
        per_variable, scales = self.size / self._units_with_rows, np.ones(len(columns))
        scales[:inputs] = per_variable / self.per_input
        ridge = np.full(len(columns), _LEAST_WITH_ROWS)
        ridge[:inputs] = np.clip(price * (transfer.root / self._units_with_rows) ** 2, _LEAST_WITH_ROWS, 1e20)
        rows = np.flatnonzero(self.watched)
        others = transfer.columns.mid[:, rows[rows < transfer.columns.shape[1]]] * per_variable[:, None]
        differences = Differences(transfer.pairs, per_variable[transfer.pairs])
        norms = np.append(_lengths(others.T), differences.lengths)
        # A limit that the inputs hardly move would get a slack so large that all steps go into reaching it.
        units = np.maximum(norms, np.abs(transfer.rhs.mid[rows]) / _MOST_SLACK)
        factors, dense = 1 / np.where(norms > 0, units, np.inf), others.shape[1]
        others = np.pad(others * factors[:dense], ((0, len(columns) - inputs), (0, 0)))
        d, none = np.append(self.d, transfer.rhs.mid[rows] * factors), np.zeros(count)
        below, above = (np.where(norms > 0, margin[rows] * factors, 1) for margin in transfer.margins)
        program = Program(
            columns=Ball.around(np.hstack([columns * scales[:, None], others])),
            d=d,
            d_error=0 * d,
            below=np.append(none, below),
            above=np.append(none, above),
            lower=self.lower / scales,
            upper=self.upper / scales,
            equalities=count,
            differences=differences.scaled(rows=factors[dense:]),
        )
        (v, multiplier), y = minimise(program, count, ridge, self.deadline), np.zeros(len(transfer.scale))
        y[:count], y[rows] = multiplier[:count], multiplier[count:] * factors * self.size
        return v * scales, y


def _lengths(columns: Floats) -> Floats:
    lengths = np.sqrt(np.einsum("jr,jr->j", columns, columns))
    faint = lengths < 1e-140  # where the squares underflow
    lengths[faint] = np.hypot.reduce(columns[faint], axis=1, initial=0)
    return np.asarray(lengths)
