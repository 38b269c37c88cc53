"""The checker for a range of a parameter. It decides, and solvers only propose.

Each test reads nothing but signs of rational functions, through `Signs`. So a test that passes just to
the right of a point runs in the same way, and passes, at every value up to the next root or pole of a
function that it read. That is how a stretch is proved for all of its length.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from posqp.arithmetic.ratios import Ratio, Ratios
from posqp.core.data import Array
from posqp.parameters.roots import Point


@dataclass(eq=False)
class Signs:
    """Signs at a point, or with `after` just to its right. `read` gains each polynomial that mattered."""

    point: Point
    after: bool
    read: dict[int, Any] = field(default_factory=dict)

    def __call__(self, ratio: Ratio) -> int:
        """Raises ZeroDivisionError at a pole."""
        if not (below := self._of(ratio.bottom)):
            raise ZeroDivisionError
        return below * self._of(ratio.top)

    def each(self, ratios: Array) -> Array:
        return np.fromiter(map(self, ratios.flat), int, ratios.size).reshape(ratios.shape)

    def are_finite(self, ratios: Iterable[Ratio]) -> bool:
        return all(self._of(ratio.bottom) for ratio in ratios)

    def _of(self, polynomial: Any) -> int:
        if polynomial.degree() > 0:
            self.read[id(polynomial)] = polynomial
        return self.point.sign_after(polynomial) if self.after else self.point.sign(polynomial)


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise uᵀHu subject to G u = h on the first rows, and G u ≤ h on the rest, or < where `strict`.

    H repeats the positive definite block Q. The last rows are bounds: `bounds` has the variable and the
    coefficient, 1 or −1, of each. The entries must have no pole where a proof is read.
    """

    field: Ratios
    Q: Array
    G: Array
    h: Array
    equalities: int
    strict: Array
    bounds: tuple[tuple[int, int], ...] = ()

    def weighed(self, u: Array) -> Array:
        """H u."""
        return self.field.apply(self.Q, u.reshape(-1, len(self.Q))).ravel()

    def slack(self, u: Array) -> Array:
        return np.asarray(self.h - self.field.apply(self.G, u))

    def admits(self, slack: Array, sign: Signs) -> bool:
        """Whether the inputs with this slack obey every row."""
        count = self.equalities
        least = self.strict[count:].astype(int)
        return not any(map(sign, slack[:count])) and all(
            sign(room) >= need for room, need in zip(slack[count:], least, strict=True)
        )


@dataclass(frozen=True, eq=False)
class Proof:
    """A claimed optimum `u` with its multiplier y, or without `u`, a claimed separator y.

    `inward` is a direction that leads from the optimum off the strict rows that it touches.
    """

    program: Program
    multiplier: Array
    u: Array | None = None
    inward: Array | None = None

    def holds(self, sign: Signs) -> bool:
        parts = (part for part in (self.multiplier, self.u, self.inward) if part is not None)
        if not all(sign.are_finite(part) for part in parts) or any(map(sign, self._residual)):
            return False
        weights = sign.each(self.multiplier[self.program.equalities :])
        if np.any(weights < 0):
            return False
        return self._separates(sign, weights) if self.u is None else self._is_optimal(sign, weights)

    def _separates(self, sign: Signs, weights: Array) -> bool:
        """Gᵀy = 0, with y ≥ 0 on the inequalities, gives every admissible u the sum yᵀ(h − G u) = yᵀh.

        That sum is at least 0, and above 0 if a strict row has a weight. So no u exists if yᵀh is not.
        """
        margin = sign(self._margin)
        strict = self.program.strict[self.program.equalities :]
        return margin < 0 or (margin == 0 and bool(weights[strict].any()))

    def _is_optimal(self, sign: Signs, weights: Array) -> bool:
        """G u ≤ h, H u + Gᵀy = 0, y ≥ 0 and yᵀ(h − G u) = 0 make u the optimum of the closed problem.

        If u touches a strict row, u + ε·inward must be admissible for each small ε > 0. The energy of u is
        then approached, so it is still the least.
        """
        count, strict = self.program.equalities, self.program.strict
        room = sign.each(self.slack)
        if room[:count].any() or np.any(room < 0) or np.any(weights * room[count:]):
            return False
        if not np.any(strict & (room == 0)):
            return True
        if self.inward is None:
            return False
        drift = sign.each(self._drift[room == 0])
        return not drift[:count].any() and bool(np.all(-drift >= strict[room == 0]))

    @cached_property
    def slack(self) -> Array:
        assert self.u is not None
        return self.program.slack(self.u)

    @cached_property
    def energy(self) -> Ratio:
        assert self.u is not None
        return self.program.field.inner(self.u, self.program.weighed(self.u))

    @cached_property
    def _residual(self) -> Array:
        force = self.program.field.combine(self.multiplier, self.program.G)
        return force if self.u is None else np.asarray(force + self.program.weighed(self.u))

    @cached_property
    def _margin(self) -> Ratio:
        return self.program.field.inner(self.multiplier, self.program.h)

    @cached_property
    def _drift(self) -> Array:
        assert self.inward is not None
        return self.program.field.apply(self.program.G, self.inward)
