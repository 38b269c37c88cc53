"""The Weierstrass form of a regular pencil: as the user sees it, and as the package computes with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from posqp.core.data import Array, Data, Floats
from posqp.core.errors import InputError


@dataclass(frozen=True, eq=False, repr=False)
class Decomposition:
    """P1 E P2 = diag(I, N), P1 A P2 = diag(A1, I) and P1 B = [B1; B2], where N to the power `index` is 0."""

    P1: Floats
    P2: Floats
    A1: Floats
    B1: Floats
    N: Floats
    B2: Floats
    n1: int
    n2: int
    index: int
    monomial: bool  # whether P2 is. If any P2 can be, this one is
    exact: bool  # whether the matrices are the doubles nearest to a form that was verified in fractions
    residual: float  # how far E and A are, relatively, from a pencil with exactly this form

    def __repr__(self) -> str:
        shown = ("n1", "n2", "index", "monomial", "exact", "residual")
        return f"Decomposition({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


@dataclass(frozen=True, eq=False)
class Form:
    """Each block of P2's columns holds an identity matrix, so the new states are in the user's units."""

    P1: Data
    P2: Data
    inverse: Data  # of P2
    A1: Data
    B1: Data
    N: Data
    B2: Data
    ahead: Data  # the effect of u[k + j] on x[k], for j below the index: (index, m, n)
    nullities: tuple[int, ...]  # how many nilpotent blocks are longer than 0, 1, 2, …
    slow_pivots: tuple[int, ...]  # the rows in which the slow columns of P2 hold the identity
    fast_pivots: tuple[int, ...]
    rounding: Rounding | None = None  # None where the form is in fractions
    moved: float = 0.0  # the relative change of rounded data that makes the form's cancelled entries zero
    enclosable: bool = False  # whether the data have a rounded form's structure, so balls can split them

    @property
    def n1(self) -> int:
        return len(self.slow_pivots)

    @property
    def index(self) -> int:
        return len(self.nullities)

    @property
    def slow_columns(self) -> Data:
        return self.P2.rearranged(lambda a: a[:, : self.n1])

    @property
    def slow_rows(self) -> Data:
        return self.inverse.rearranged(lambda a: a[: self.n1])

    @property
    def fast_rows(self) -> Data:
        return self.inverse.rearranged(lambda a: a[self.n1 :])

    @property
    def projector(self) -> Floats:
        """It takes a state to its slow part."""
        return self.slow_columns.value @ self.slow_rows.value

    def public(self) -> Decomposition:
        return Decomposition(
            P1=self.P1.value,
            P2=self.P2.value,
            A1=self.A1.value,
            B1=self.B1.value,
            N=self.N.value,
            B2=self.B2.value,
            n1=self.n1,
            n2=len(self.fast_pivots),
            index=self.index,
            monomial=bool(np.count_nonzero(self.P2.value) == len(self.P2.value)),
            exact=self.rounding is None and not self.moved,
            residual=self.rounding.residual if self.rounding else self.moved,
        )


@dataclass(frozen=True, eq=False)
class Rounding:
    """What is known about the error of a form that was computed in doubles."""

    residual: float
    twins: tuple[Form, ...]  # the forms of data disturbed by a few roundings, whose scatter gauges the error
    units: Floats  # of the states, in which the pencil is balanced


class Blocks(NamedTuple):
    """A form's matrices in fractions or in balls."""

    P1: Array
    P2: Array
    inverse: Array
    A1: Array
    B1: Array
    N: Array
    B2: Array
    ahead: Array


def effects_ahead(
    dot: Callable[[Array, Array], Array], F: Array, N: Array, pushed: Array, index: int
) -> Array:
    """(F Nʲ pushed)ᵀ for j below the index. The fast columns of P2 and −B2 give a form's `ahead`."""
    effects = np.empty((index, pushed.shape[1], len(F)), pushed.dtype)
    for block in effects:
        block[:], pushed = dot(F, pushed).T, dot(N, pushed)
    return effects


class TooClose(InputError):
    """Doubles cannot tell the ranks of a pencil."""


def singular_pencil(qualifier: str = "") -> InputError:
    return InputError(
        f"E, A: found a singular pencil{qualifier}, expected det(zE − A) ≠ 0 for some z. "
        "Look for an equation that repeats others, or a state that no equation determines"
    )
