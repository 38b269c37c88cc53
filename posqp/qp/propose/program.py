"""A Transfer in doubles, scaled so that the weight has a unit diagonal, with trivial rows removed."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from posqp.arithmetic.doubles import Ball
from posqp.core.data import Array, Floats
from posqp.core.tolerances import ROUNDOFF, VISIBLE
from posqp.formulation.transfer import Transfer


@dataclass(frozen=True, eq=False)
class Point:
    """A solver's proposal. The multiplier is positive on a row's lower side, and negative on its upper."""

    v: Floats
    multiplier: Floats
    converged: bool = False


@dataclass(frozen=True, eq=False)
class Differences:
    """Sparse rows: weights[1]·v[pairs[1]] − weights[0]·v[pairs[0]], for one input at two steps in a row."""

    pairs: Array
    weights: Floats

    def __len__(self) -> int:
        return int(self.pairs.shape[1])

    @property
    def lengths(self) -> Floats:
        return np.asarray(np.hypot(*self.weights))

    def values(self, v: Floats) -> Floats:
        earlier, later = self.weights * v[self.pairs]
        return np.asarray(later - earlier)

    def gains(self, y: Floats, count: int) -> Floats:
        gains = np.zeros(count)
        gains[self.pairs[1]] = self.weights[1] * y
        gains[self.pairs[0]] -= self.weights[0] * y
        return gains

    def scaled(self, variables: Floats | None = None, rows: Floats | float = 1.0) -> Differences:
        return Differences(
            self.pairs, self.weights * rows * (1 if variables is None else variables[self.pairs])
        )


NO_DIFFERENCES = Differences(np.zeros((2, 0), int), np.zeros((2, 0)))


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise vᵀHv subject to d − below ≤ rows·v ≤ d + above, and lower ≤ v ≤ upper.

    The rows are Vᵀ and then the differences. The first `equalities` have no margins. H is the identity, or
    has `coupling` as its block for each step.
    """

    columns: Ball
    d: Floats
    d_error: Floats
    below: Floats
    above: Floats
    lower: Floats
    upper: Floats
    equalities: int
    coupling: Floats | None = None
    differences: Differences = NO_DIFFERENCES
    shared: dict[str, Any] = field(default_factory=dict)  # factors of the columns, kept between solves

    @classmethod
    def plain(cls, V: Floats, d: Floats, upper: Floats) -> Program:
        """With equalities alone, and variables that are not negative."""
        zeros = np.zeros(len(d))
        return cls(Ball.around(V), d, zeros, zeros, zeros, np.zeros(len(V)), upper, len(d))

    @property
    def V(self) -> Floats:
        return self.columns.mid

    @property
    def dense(self) -> int:
        return self.columns.shape[1]

    @property
    def origin(self) -> Floats:
        """The point within the bounds that is nearest to 0."""
        return np.minimum(np.maximum(self.lower, 0), self.upper)

    @property
    def demand(self) -> float:
        """The length of the origin and of what it leaves unmet, or 1 where both are 0."""
        origin = self.origin
        return float(np.hypot(np.linalg.norm(self.unmet(origin)), np.linalg.norm(origin))) or 1.0

    def values(self, v: Floats) -> Floats:
        return np.concatenate([v @ self.V, self.differences.values(v)]) if self.differences else v @ self.V

    def gains(self, y: Floats) -> Floats:
        gains = self.V @ y[: self.dense]
        return gains + self.differences.gains(y[self.dense :], len(gains)) if self.differences else gains

    def unmet(self, v: Floats) -> Floats:
        """By how much each row must rise to lie within its sides."""
        residual = self.d - self.values(v)
        return np.asarray(residual - np.clip(residual, -self.above, self.below))

    def admitted(self, y: Floats) -> Floats:
        """The multiplier without what presses on sides that do not exist."""
        return np.where(np.isinf(np.where(y > 0, self.below, self.above)), 0.0, y)

    def weigh(self, v: Floats) -> Floats:
        return v if self.coupling is None else (v.reshape(-1, len(self.coupling)) @ self.coupling).ravel()

    def rows(self, kept: Array) -> Program:
        """Only the rows with these indices, which list equalities first, and all differences or none last."""
        if len(kept) == len(self.d) and np.all(kept[1:] > kept[:-1]):
            return self
        dense, below, above = kept[kept < self.dense], self.below[kept], self.above[kept]
        return replace(
            self,
            columns=self.columns[..., dense],
            d=self.d[kept],
            d_error=self.d_error[kept],
            below=below,
            above=above,
            equalities=_leading((below + above == 0)[: len(dense)]),
            differences=self.differences if len(dense) < len(kept) else NO_DIFFERENCES,
            shared={},
        )


def spread_over(misses: Floats, most: int) -> Array:
    """Some of the rows that miss, from the worst on. The worst alone would be neighbours, and much alike."""
    broken = np.flatnonzero(misses > 0)
    return broken[np.argsort(-misses[broken])][:: len(broken) // most + 1]


def _leading(marks: Array) -> int:
    return len(marks) if marks.all() else int(marks.argmin())


def scaled(transfer: Transfer) -> tuple[Program, Floats]:
    """The program, and the factor on each input that makes it a variable: v = root·u."""
    if "scaled" not in transfer.shared:
        transfer.shared["scaled"] = (*_scaled_columns(transfer), {})
    kept: Any = transfer.shared["scaled"]
    columns, root, coupling, shared = kept
    differences = (
        Differences(transfer.pairs, 1 / root[transfer.pairs]) if transfer.differences else NO_DIFFERENCES
    )
    program = Program(
        columns,
        transfer.rhs.mid,
        transfer.rhs.error(),
        *transfer.margins,
        lower=transfer.lower if transfer.floor is None else transfer.lower * root,
        upper=transfer.upper * root,
        equalities=columns.shape[1]
        if transfer.only_equalities
        else _leading(transfer.is_equality[: columns.shape[1]]),
        coupling=coupling,
        differences=differences,
        shared=shared,
    )
    return program, root


def _scaled_columns(transfer: Transfer) -> tuple[Ball, Floats, Floats | None]:
    Q, columns, root = transfer.weight.value, transfer.columns, transfer.root
    each = np.sqrt(Q.diagonal() if Q.ndim == 2 else Q)
    if np.any(root != 1):
        radius = None if columns.radius is None else columns.radius / root[:, None]
        columns = Ball(columns.mid / root[:, None], columns.relative + 6 * ROUNDOFF, radius)
    if transfer.precise is None and (idle := np.all(columns.size <= columns.error(), axis=1)[:, None]).any():
        # A column that is all rounding would let a huge input move the state.
        columns = Ball.around(np.where(idle, 0, columns.mid), 0.0, columns.error() + idle * columns.size)
    return columns, root, Q / np.outer(each, each) if Q.ndim == 2 else None


@dataclass(frozen=True, eq=False)
class Reduction:
    """A program with its equalities first, less its rows without sides and those that force inputs to zero.

    An equality does that if it asks for zero, its entries share a sign, and inputs are not negative. Left in,
    it would make the Gramian of the free inputs singular.
    """

    whole: Program
    program: Program
    kept: Array
    forcing: tuple[
        tuple[Array, Array], ...
    ] = ()  # each round's removed rows, with the variables that it closed

    @classmethod
    def of(cls, whole: Program, transfer: Transfer) -> Reduction:
        in_fractions = transfer.precise or transfer.computed
        is_idle = np.abs(whole.d) <= (whole.d_error if in_fractions else whole.d_error + transfer.tie)
        if transfer.finer:  # a right side that doubles merely know badly is not 0
            is_idle &= np.abs(whole.d) <= VISIBLE * transfer.largest
        if transfer.only_equalities and not is_idle.any():
            return cls(whole, whole, np.arange(len(whole.d)))
        leading = transfer.is_equality & (np.arange(len(whole.d)) < whole.dense)
        kept, idle = np.isfinite(np.minimum(whole.below, whole.above)), np.flatnonzero(leading & is_idle)
        if not len(idle) or transfer.floor is not None:
            rows = _in_order(kept, leading)
            return cls(whole, whole.rows(rows), rows)
        entries = whole.columns[..., idle]
        sure = entries.size > entries.error()
        rising, falling = sure & (entries.mid > 0), sure & (entries.mid < 0)
        is_open = np.ones(len(whole.upper), bool)
        forcing: list[tuple[Array, Array]] = []
        while (one_sign := kept[idle] & ~(rising[is_open].any(axis=0) & falling[is_open].any(axis=0))).any():
            moving = np.flatnonzero(is_open & sure[:, one_sign].any(axis=1))
            kept[idle[one_sign]], is_open[moving] = False, False
            forcing.append((idle[one_sign], moving))
        rows = _in_order(kept, leading)
        program = replace(whole.rows(rows), upper=np.where(is_open, whole.upper, 0.0))
        return cls(whole, program, rows, tuple(forcing))

    def multiplier(self, reduced: Floats, v: Floats | None = None) -> Floats:
        """For all rows: each removed one gets enough to hold its inputs at zero."""
        full = np.zeros(len(self.whole.d))
        full[self.kept] = reduced
        for rows, closed in reversed(self.forcing):
            columns = self.whole.V[closed]
            push = self.whole.gains(full)[closed] + 1e-6 * (
                np.abs(columns) @ np.abs(full[: self.whole.dense])
            )
            if v is not None:
                push = push - self.whole.weigh(v)[closed]
            entries, needed = columns[:, rows], np.zeros(len(rows))
            sizes = np.abs(entries)
            holder = np.argmax(sizes / np.maximum(sizes.max(axis=0, initial=0), 1e-300), axis=1)
            np.maximum.at(needed, holder, np.maximum(push, 0) / sizes[np.arange(len(closed)), holder])
            full[rows] = -2 * needed * np.sign(entries.sum(axis=0))
        return full


def _in_order(kept: Array, leading: Array) -> Array:
    return np.concatenate([np.flatnonzero(kept & leading), np.flatnonzero(kept & ~leading)])
