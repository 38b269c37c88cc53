"""The form that every kind reduces to: minimise uᵀHu subject to R u = d, G u ≤ h and 0 ≤ u ≤ U."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from posqp.arithmetic.doubles import Ball
from posqp.data import Array, Data, Floats, spelled
from posqp.tolerances import IDLE_SHARE

if TYPE_CHECKING:
    from posqp.arithmetic.precise import Field


@dataclass(frozen=True, eq=False)
class Transfer:
    """The rows are the target's, then those that pin a descriptor system's start, then the state limits.

    The variables are the inputs in time order: all of step 0, then all of step 1, and so on.
    """

    columns: Ball  # the transpose of the rows: one vector for each variable
    rhs: Ball  # d and h: the target or limit, less the free response
    scale: Floats  # |target| + |free response| for each row: what rounding of the data is relative to
    names: tuple[str, ...]  # of the target's rows
    weight: Data  # the diagonal of Q, or all of Q
    bound: Data  # U, with one row for each step
    strict: bool
    durations: Floats | None = None  # of held inputs: each step's weight is its duration times Q
    pinned: tuple[int, ...] = ()  # the state of each start row
    limited: Array = field(default_factory=lambda: np.zeros((0, 2), int))  # step and state of each limit row
    # The columns and the right side in another arithmetic. None where they are only known to rounding.
    precise: Callable[[Field], tuple[Array, Array]] | None = None
    # The same in balls alone, for a response that doubles know only to rounding and fractions cannot hold.
    series: Callable[[Field], tuple[Array, Array]] | None = None
    # Whether underflow may have hidden nonzero entries. It takes a pass over the response, so it is lazy.
    may_underflow: Callable[[], bool] = bool
    # Work that depends on the columns and the weight alone, which the transfers of a batch share.
    shared: dict[str, object] = field(default_factory=dict)

    @property
    def targets(self) -> int:
        return len(self.names)

    @property
    def equalities(self) -> int:
        return len(self.names) + len(self.pinned)

    @property
    def finer(self) -> Callable[[Field], tuple[Array, Array]] | None:
        return self.precise or self.series

    @property
    def entries(self) -> float:
        """The size by which an arithmetic is chosen. A series counts as large, so that it goes to balls."""
        return self.columns.mid.size if self.precise else np.inf

    @cached_property
    def upper(self) -> Floats:
        return self.bound.value.ravel()

    @cached_property
    def ceiling(self) -> Floats:
        """The largest double that obeys each bound exactly."""
        lowered = np.full(self.upper.shape, self.strict)
        if not self.strict and self.bound.overrides is not None:
            for j, exact in enumerate(self.bound.overrides.flat):
                lowered[j] = exact is not None and max(spelled(self.upper[j]), self.upper[j]) > exact
        return np.where(lowered & np.isfinite(self.upper), np.nextafter(self.upper, 0), self.upper)

    @property
    def step_weights(self) -> Floats:
        """The factor on Q for each step."""
        return np.ones(self.bound.shape[0]) if self.durations is None else self.durations

    def energy(self, u: Floats) -> float:
        steps, Q = u.reshape(self.bound.shape), self.weight.value
        power = np.einsum("km,km->k", steps, steps @ Q if Q.ndim == 2 else steps * Q)
        return float(np.sum(power if self.durations is None else power * self.durations))

    def row_scales(self, u: Floats) -> Floats:
        """The size of the terms that make up each row, by which a miss is measured."""
        size = np.abs(u.reshape(*self.scale.shape[:-1], -1))
        if self.precise is None:
            size = size + IDLE_SHARE * size.max(axis=-1, keepdims=True)
        scales: Floats = self.scale + size @ self.columns.size
        return scales

    def miss(self, u: Floats) -> float:
        """The most by which u can miss a row, as a share of that row's scale."""
        return float(self.misses(u))

    def misses(self, u: Floats) -> Floats:
        """`miss` for each of a stack of inputs, where `rhs` and `scale` are stacks too."""
        columns, scales = self.columns, self.row_scales(u)
        over = u @ columns.mid - self.rhs.mid
        over[..., : self.equalities] = np.abs(over[..., : self.equalities])
        if self.precise is not None:
            over += self.rhs.error() + columns.relative.max() * scales
            over += 0 if columns.radius is None else np.abs(u) @ columns.radius
        else:  # a row that is all rounding has no scale of its own
            over[~columns.present(exact=False) & (over <= self.rhs.error() + np.abs(u) @ columns.error())] = 0
        worst: Floats = np.max(over / np.where(scales > 0, scales, 1e-300), axis=-1, initial=0)
        return worst

    def first_rows(self, count: int) -> Transfer:
        """Without the state limits (`equalities`), or without the start rows too (`targets`)."""
        if count == len(self.scale):
            return self

        return replace(
            self,
            columns=self.columns[..., :count],
            rhs=self.rhs[:count],
            scale=self.scale[:count],
            pinned=self.pinned[: count - self.targets],
            limited=self.limited[:0],
            precise=self.precise and partial(_first_rows, self.precise, count),
            series=self.series and partial(_first_rows, self.series, count),
            shared={},
        )


def _first_rows(
    whole: Callable[[Field], tuple[Array, Array]], count: int, arithmetic: Field
) -> tuple[Array, Array]:
    columns, rhs = whole(arithmetic)
    return columns[:, :count], rhs[:count]
