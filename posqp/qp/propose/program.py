"""A Transfer in doubles, scaled so that the weight has a unit diagonal, with trivial rows removed."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from posqp.arithmetic.doubles import Ball
from posqp.core.data import Array, Floats
from posqp.core.tolerances import ROUNDOFF
from posqp.formulation.transfer import Transfer


@dataclass(frozen=True, eq=False)
class Point:
    """A solver's proposal. The multiplier is at most 0 on an inequality."""

    v: Floats
    multiplier: Floats
    converged: bool = False


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise vᵀHv subject to Vᵀv = d on the first rows, Vᵀv ≤ d on the rest, and 0 ≤ v ≤ upper.

    H is the identity, or has `coupling` as its block for each step.
    """

    columns: Ball
    d: Floats
    d_error: Floats
    upper: Floats
    equalities: int
    coupling: Floats | None = None
    shared: dict[str, Any] = field(default_factory=dict)  # factors of the columns, kept between solves

    @classmethod
    def plain(cls, V: Floats, d: Floats, upper: Floats) -> Program:
        return cls(Ball.around(V), d, np.zeros(len(d)), upper, len(d))

    @property
    def V(self) -> Floats:
        return self.columns.mid

    @property
    def demand(self) -> float:
        """The length of the right side that zero does not meet, or 1 where it meets all."""
        unmet = np.r_[self.d[: self.equalities], np.minimum(self.d[self.equalities :], 0)]
        return float(np.linalg.norm(unmet)) or 1.0

    def weigh(self, v: Floats) -> Floats:
        return v if self.coupling is None else (v.reshape(-1, len(self.coupling)) @ self.coupling).ravel()

    def held(self, multiplier: Floats) -> Array:
        """Which rows are equalities, or limits that this multiplier presses on."""
        return (np.arange(len(self.d)) < self.equalities) | (multiplier < 0)

    def rows(self, kept: Array) -> Program:
        """Only the rows with these sorted indices."""
        if len(kept) == len(self.d):
            return self
        columns, equalities = self.columns[..., kept], int(np.sum(kept < self.equalities))
        return Program(columns, self.d[kept], self.d_error[kept], self.upper, equalities, self.coupling)


def scaled(transfer: Transfer) -> tuple[Program, Floats]:
    """The program, and the factor on each input that makes it a variable: v = root·u."""
    if "scaled" not in transfer.shared:
        transfer.shared["scaled"] = (*_scaled_columns(transfer), {})
    kept: Any = transfer.shared["scaled"]
    columns, root, coupling, shared = kept
    rhs = transfer.rhs
    upper = transfer.upper * root
    return Program(columns, rhs.mid, rhs.error(), upper, transfer.equalities, coupling, shared), root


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
    """A program less its rows that ask for zero and whose entries share a sign.

    Such a row forces its inputs to zero. Left in, it would make the Gramian of the free inputs singular.
    """

    whole: Program
    program: Program
    kept: Array
    forcing: tuple[
        tuple[Array, Array], ...
    ] = ()  # each round's removed rows, with the variables that it closed

    @classmethod
    def of(cls, whole: Program, transfer: Transfer) -> Reduction:
        kept, count = np.ones(len(whole.d), bool), whole.equalities
        size, error = np.abs(whole.d[:count]), whole.d_error[:count]
        idle = np.flatnonzero(size <= (error if transfer.precise else error + transfer.tie[:count]))
        if not len(idle):
            return cls(whole, whole, np.flatnonzero(kept))
        entries = whole.columns[..., idle]
        sure = entries.size > entries.error()
        rising, falling = sure & (entries.mid > 0), sure & (entries.mid < 0)
        is_open = np.ones(len(whole.upper), bool)
        forcing: list[tuple[Array, Array]] = []
        while (one_sign := kept[idle] & ~(rising[is_open].any(axis=0) & falling[is_open].any(axis=0))).any():
            moving = np.flatnonzero(is_open & sure[:, one_sign].any(axis=1))
            kept[idle[one_sign]], is_open[moving] = False, False
            forcing.append((idle[one_sign], moving))
        rows = np.flatnonzero(kept)
        program = replace(whole.rows(rows), upper=np.where(is_open, whole.upper, 0.0))
        return cls(whole, program, rows, tuple(forcing))

    def multiplier(self, reduced: Floats, v: Floats | None = None) -> Floats:
        """For all rows: each removed one gets enough to hold its inputs at zero."""
        full = np.zeros(len(self.whole.d))
        full[self.kept] = reduced
        for rows, closed in reversed(self.forcing):
            columns = self.whole.V[closed]
            push = columns @ full + 1e-6 * (np.abs(columns) @ np.abs(full))
            if v is not None:
                push = push - self.whole.weigh(v)[closed]
            entries, needed = columns[:, rows], np.zeros(len(rows))
            sizes = np.abs(entries)
            holder = np.argmax(sizes / np.maximum(sizes.max(axis=0, initial=0), 1e-300), axis=1)
            np.maximum.at(needed, holder, np.maximum(push, 0) / sizes[np.arange(len(closed)), holder])
            full[rows] = -2 * needed * np.sign(entries.sum(axis=0))
        return full
