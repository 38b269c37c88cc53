"""The two certificates, checked in fractions: a multiplier for an optimum, and a separator for none."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from posqp.data import Array, Floats, nearest_float
from posqp.settings import Deadline, OutOfTime
from posqp.studies.enclosure import Interval, Rows, fractions, row_scales, settle
from posqp.studies.verification import Check
from posqp.tolerances import ENERGY, TIE
from posqp.transfer import Transfer

_TIE = 4 * Fraction(TIE)  # a tie in each of the target, the start, the response and the bound


def weighed(transfer: Transfer, u: Array) -> Array:
    """H u, in fractions."""
    Q, steps = transfer.weight.fractions(), u.reshape(transfer.bound.shape)
    product: Array = steps @ Q if Q.ndim == 2 else steps * Q
    return (
        product if transfer.durations is None else product * fractions(transfer.durations)[:, None]
    ).ravel()


def _curvature(transfer: Transfer) -> Array:
    """A diagonal that H dominates. It is H itself where Q is diagonal."""
    Q = transfer.weight.fractions()
    if Q.ndim == 2:
        root = np.sqrt(transfer.weight.value.diagonal())
        Q = Q.diagonal() * Fraction(np.linalg.eigvalsh(transfer.weight.value / np.outer(root, root))[0] / 2)
    return np.outer(fractions(transfer.step_weights), Q).ravel()


def lower_bound(
    transfer: Transfer, deadline: Deadline, u: Floats, y: Array, wanted: float, tie: bool
) -> tuple[bool | None, float]:
    """Whether the multiplier y proves that no input has an energy below `wanted`, and the bound it gives.

    The bound is 2 yᵀd + min(vᵀHv − 2zᵀv) over the box, expanded around u. It falls as z rises, since v ≥ 0.
    With `tie`, d may move by a tie toward what u reaches.
    """
    point, upper = fractions(u.ravel()), transfer.bound.fractions().ravel()
    pressed, curvature, found = weighed(transfer, point), _curvature(transfer), [Fraction(0)]

    def bound(z: Array, asked: Fraction) -> Fraction:
        gradient = pressed - z
        move = np.minimum(np.maximum(point - gradient / curvature, 0), upper) - point
        return Fraction(2 * asked + point @ (gradient - z) + move @ (2 * gradient + curvature * move))

    def test(rows: Rows) -> bool | None:
        pull = rows.times(y)
        z, low, high = pull[:-1], pull.low[-1], pull.high[-1]
        if tie:
            leeway = _TIE * (np.abs(y) @ row_scales(transfer, rows, point))
            low = max(low, min(z.low @ point, low + leeway))
            high = max(high, min(z.high @ point, high + leeway))
        found.append(max(bound(z.high, low), Fraction(0)))
        return True if found[-1] >= wanted else False if bound(z.low, high) < wanted else None

    return settle(transfer, deadline, test), nearest_float(found[-1])


@dataclass(frozen=True, eq=False)
class Separation:
    """The claim that y separates the target from all that can be reached, for the stated reason."""

    transfer: Transfer
    deadline: Deadline
    y: Array
    reason: str
    needed: float | None

    def check(self) -> Check:
        transfer, y, reason = self.transfer, self.y, self.reason
        limits = reason not in ("state_limit", "touches_bound") and np.any(y[transfer.equalities :] != 0)
        if limits or (reason == "inconsistent_start" and np.any(y[: transfer.targets] != 0)):
            return Check("separator", False, f"it uses rows that have no part in {reason}")
        if reason in ("inconsistent_start", "outside_range"):
            holds, claim = self._outside_range(), "no input of any sign moves the state along it"
        elif reason == "outside_cone":
            holds, claim = self._settle(self._beyond_bound), "no nonnegative input moves the state along it"
        elif reason == "touches_bound":
            holds = transfer.strict and self._settle(self._beyond_bound)
            claim = "only inputs that sit on the strict bound go as far along it as the target"
        else:
            holds, claim = (
                self._settle(self._beyond_bound),
                "the target lies further along it than inputs can go",
            )
        start = {True: "", False: "it fails to show that ", None: "rounding leaves open whether "}[holds]
        return Check("separator", holds, start + claim)

    def _settle(self, test: Callable[[Rows], bool | None]) -> bool | None:
        return settle(self.transfer, self.deadline, test)

    def _pull(self, rows: Rows) -> tuple[Interval, Interval]:
        """z and yᵀd. In a response known only to rounding, an effect within it counts as none."""
        pull = rows.times(self.y)
        z = pull[:-1]
        if self.transfer.precise is None:
            z = Interval(
                np.where(z.low > 0, z.low, np.minimum(z.high, 0)),
                np.where(z.low > 0, z.high, np.minimum(z.high, 0)),
            )
        return z, pull[-1]

    def _beyond_bound(self, rows: Rows) -> bool | None:
        z, asked = self._pull(rows)
        if self._separates(z.high, asked.low, rows):
            return True
        return None if self._separates(z.low, asked.high, rows) else False

    def _separates(self, z: Array, asked: Fraction, rows: Rows) -> bool:
        transfer, helping = self.transfer, z > 0
        if np.any(helping & (np.isinf(transfer.upper) | (self.reason == "outside_cone"))):
            return False
        upper = np.where(helping, transfer.bound.fractions().ravel(), 0)
        offered = upper @ np.where(helping, z, 0)
        if self.reason == "touches_bound":
            tie = _TIE if transfer.precise else Fraction(ENERGY)
            return bool(
                offered > 0 and asked >= offered - tie * (np.abs(self.y) @ row_scales(transfer, rows, upper))
            )
        factor = Fraction(self.needed or 1) * (1 - Fraction(ENERGY)) if self.reason == "bound_too_low" else 1
        return bool(asked > offered * max(factor, 1))

    def _outside_range(self) -> bool | None:
        def test(rows: Rows) -> bool | None:
            z, asked = self._pull(rows)
            if self.transfer.precise is None:
                sizes = np.abs(self.transfer.columns.mid) @ np.abs(self.y.astype(float))
                return bool(asked.low > 0 and max(np.abs(z.high)) <= 1e2 * TIE * sizes.max())
            largest = max(np.maximum(z.high, -z.low))
            if asked.low > 0 and largest == 0:
                return True
            if asked.high <= 0 or max(np.maximum(z.low, -z.high)) > _TIE * asked.high:
                return False
            return self._rank_rises() if largest <= _TIE * asked.low else None

        return self._settle(test)

    def _rank_rises(self) -> bool | None:
        """A rounded separator leaves z only near 0. Elimination shows that an exact one exists."""
        from posqp.arithmetic.precise import Field

        assert self.transfer.precise is not None
        field = Field(None, self.deadline)
        with suppress(OutOfTime), field.active():
            matrix = np.vstack(self.transfer.precise(field))[:, self.y != 0]
            return len(matrix) - 1 in field.echelon(matrix.T)[1]
        return None
