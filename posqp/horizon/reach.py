"""Exact bounds on c·x[q] that hold for every admissible input and every horizon q from some depth on.

With the adjoint states c[k] = Φ[k]ᵀc, the recursion unrolls `depth` steps into

    c·x[q] = Σₖ c[k]·B u[q−1−k] + Σⱼ d[j]·x[q−j],    k < depth ≤ j ≤ q,

where d[depth] = c[depth] and the later d[j] are a fractional system's memory. The first sum is bounded input
by input, the second by a box that holds the state at all times. With c = ±eᵢ, the identity gives the box.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from posqp.arithmetic.precise import Ambiguous, Field, to_floats
from posqp.arithmetic.signs import block_signs
from posqp.core.data import Array, Data
from posqp.systems.recursion import respond_precisely

_LONGEST_CYCLE = 12  # every period up to here is tried on a free response
_EXACT_GROUP = 24  # a larger group's box is guessed in doubles with some room, and only checked in fractions
_ROOM = 1e-9


@dataclass(frozen=True)
class Ceiling:
    """An upper bound. `gain` is a part of it that needs inputs on U. If `approached`, it is never met."""

    value: Any
    gain: Any = 0
    approached: bool = False


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds on x and then on −x at all times. `open` marks the missing ones, `slack` those never met."""

    size: Array
    open: Array
    slack: Array


@dataclass(frozen=True, eq=False)
class Reach:
    """x[k+1] = step·x[k] + memory + B u[k] from x0, with 0 ≤ u ≤ U, in fractions."""

    step: Data
    orders: Data | None  # None without memory
    B: Array
    x0: Array
    U: Array  # 0 where unbounded
    unbounded: Array
    caps: dict[int, Any]  # upper limits that single states obey at all times
    _boxes: dict[int, Box] = field(default_factory=dict, init=False)

    def without_input(self, inputs: list[int] | slice = slice(None)) -> Reach:
        U, unbounded = self.U.copy(), self.unbounded.copy()
        U[inputs], unbounded[inputs] = U[inputs] * 0, False
        return replace(self, U=U, unbounded=unbounded)

    def without_bound(self, count: int) -> Reach:
        """On the first `count` inputs."""
        U, unbounded = self.U.copy(), self.unbounded.copy()
        U[:count], unbounded[:count] = U[:count] * 0, True
        return replace(self, U=U, unbounded=unbounded)

    def most(self, gains: Array) -> tuple[Any, Any]:
        """The largest gains·u over the last axis, and where it is infinite."""
        return (np.maximum(gains, 0) * self.U).sum(axis=-1), ((gains > 0) & self.unbounded).any(axis=-1)

    def ceilings(self, rationals: Field, c: Array, depth: int) -> Iterator[Ceiling]:
        """Bounds on c·x[q] for all q ≥ depth, the cheapest first."""
        (gain,), (endless,), (carry,), _ = self._unroll(rationals, c[None], depth)
        splits = [] if endless else [(gain, carry)]
        if self.caps:  # a limited state needs no unrolling, even if an unbounded input drives it
            splits.append((rationals.number(0), _split(c)))
        strides = [1] if self._positive else sorted({1, min(2, depth), depth})
        for (gain, carry), stride in product(splits, strides):
            box = self._box(rationals, stride)
            if not (box.open & (carry > 0)).any():
                yield Ceiling(gain + carry @ box.size, gain, bool((box.slack & (carry > 0)).any()))
        if self._positive and (self.B >= 0).all() and (self.x0 >= 0).all() and self.x0.any() and max(c) <= 0:
            yield from self._free_response_ceilings(rationals, c, depth)

    def lowest_ceiling(self, rationals: Field, c: Array, depth: int) -> Any:
        """None if there is no ceiling."""
        if not c.any():
            return rationals.number(0)
        return min((ceiling.value for ceiling in self.ceilings(rationals, c, depth)), default=None)

    def most_for_total(
        self, rationals: Field, c: Array, depth: int, j: int, total: Any, instant: Array
    ) -> Any:
        """A bound on what input j adds to c·x at any horizon if its sum is at most `total`, or None.

        A unit of it gains one of `instant`, or c·Φ[k]B for its lag k. From `depth` on, that is a free
        response from its column of B, which has a ceiling. The most comes of taking the best gains first.
        """
        later = replace(self.without_input(), x0=self.B[:, j]).lowest_ceiling(rationals, c, depth)
        if later is None:
            return None
        later, most = max(later, rationals.number(0)), rationals.number(0)
        gains = self._propagate(rationals, self.step, self.B[:, j][None], depth)[:, 0] @ c
        for gain in sorted((gain for gain in (*instant, *gains) if gain > later), reverse=True):
            spent = total if self.unbounded[j] else min(total, self.U[j])
            most, total = most + gain * spent, total - spent
        return most + later * total

    def driven_states(self) -> Array:
        """The states that some path of nonzero entries links to an input."""
        return _downstream(block_signs(self.step) != 0, (self.B != 0).any(axis=1))

    def started_states(self) -> Array:
        """And those that one links to the start."""
        return _downstream(block_signs(self.step) != 0, self.x0 != 0)

    def driven_subspace(self, rationals: Field) -> Array:
        """Rows that span a subspace holding every state that an input of any sign can produce."""
        orders = 1 if self.orders is None else rationals.lift(self.orders)
        return rationals.reachable_subspace(rationals.lift(self.step), self.B, orders)

    @cached_property
    def _positive(self) -> bool:
        return bool(block_signs(self.step).min(initial=0) >= 0)

    def _propagate(self, rationals: Field, step: Data, vectors: Array, count: int) -> Array:
        alpha = None if self.orders is None else rationals.lift(self.orders)
        return respond_precisely(rationals, {1: rationals.lift(step)}, alpha, vectors[None], count)

    def _unroll(self, rationals: Field, rows: Array, depth: int) -> tuple[Array, Array, Array, Array]:
        """For each row c: the bound on the first sum and whether it is infinite, the total weights of the
        second sum on x and −x, and a bound on c·x[q] for q < depth.
        """
        adjoint = self._propagate(rationals, self.step.rearranged(np.transpose), rows, depth + 1)
        gains, endless = self.most(rationals.apply(self.B.T, adjoint[:depth]))
        early = rationals.apply(self.x0[None], adjoint[:depth])[..., 0] + gains.cumsum(axis=0) - gains
        carry = _split(adjoint[depth])
        if self.orders is not None:
            # Summation by parts keeps the cancellation among the c[k], since the memory's weights fall.
            alpha, suffix = rationals.lift(self.orders), adjoint[depth] * 0
            weight, left = alpha, 1 - alpha
            for lag in range(2, depth + 2):
                rationals.deadline.spend()
                suffix = suffix + adjoint[depth + 1 - lag]
                weight = weight * (lag - 1 - alpha) / lag
                carry = carry + _split(suffix * (weight if lag <= depth else left))
                left = left - weight
        floor = np.maximum(early.max(axis=0), rationals.number(0))
        return gains.sum(axis=0), endless.any(axis=0), carry, floor

    def _box(self, rationals: Field, stride: int) -> Box:
        if stride not in self._boxes:
            n = len(self.x0)
            rationals.deadline.spend(n * n * stride * 1e-5)
            gain, endless, carry, floor = self._unroll(
                rationals, rationals.array(np.vstack([np.eye(n), -np.eye(n)])), stride
            )
            caps = {i: max(cap, self.x0[i], rationals.number(0)) for i, cap in self.caps.items()}
            self._boxes[stride] = _capped_box(rationals, carry, gain, floor, endless, caps)
        return self._boxes[stride]

    def _free_response_ceilings(self, rationals: Field, c: Array, depth: int) -> Iterator[Ceiling]:
        """For c ≤ 0 in a positive system, where x[q + p] ≥ Φ[p] x[q]: find a part that never shrinks."""
        free = self._propagate(rationals, self.step, self.x0[None], 2 * depth + 1)[depth:, 0]
        identity = rationals.array(np.eye(len(c)))
        for period in sorted({*range(1, min(depth, _LONGEST_CYCLE) + 1), depth}):
            turned = self._propagate(rationals, self.step, identity, period + 1)  # the transposes of Φ
            seen = turned[:period] @ c
            yield Ceiling(max(seen @ _lasting(turned[period].T, free[0], 1)))
            yield Ceiling(-min(free[:period] @ _lasting(turned[period], -c, 1)))
            if max(seen @ _lasting(turned[period].T, free[0], 0)) < 0:
                yield Ceiling(rationals.number(0), approached=True)


def _split(rows: Array) -> Array:
    return np.concatenate([rows * (rows > 0).astype(int), rows * -(rows < 0).astype(int)], axis=-1)


def _lasting(matrix: Array, vector: Array, share: int) -> Array:
    """The vector without those entries that the matrix takes to 0, or to less than `share` of their size."""
    while True:
        image = matrix @ vector
        fading = (vector > 0) & ((image < share * vector) | (image == 0))
        if not fading.any():
            return vector
        vector = vector * (~fading).astype(int)


def _downstream(links: Array, marked: Array) -> Array:
    while (wider := marked | links[:, marked].any(axis=1)).sum() > marked.sum():
        marked = wider
    return marked


def _capped_box(
    rationals: Field, carry: Array, gain: Array, floor: Array, endless: Array, caps: dict[int, Any]
) -> Box:
    """Any choice of the caps gives a box. Those that the dynamics stay below are dropped, round by round."""
    while True:
        free = np.array([int(i not in caps) for i in range(len(floor))])
        held = np.array([caps.get(i, least) for i, least in enumerate(floor)], dtype=object)
        box = _least_box(rationals, carry * free[:, None], gain * free, held, endless & (free > 0))
        finite = [i for i in caps if not (endless[i] or (box.open & (carry[i] > 0)).any())]
        idle = [i for i in finite if max(floor[i], carry[i] @ box.size + gain[i]) < caps[i]]
        if not idle:
            return box
        caps = {i: cap for i, cap in caps.items() if i not in idle}


def _least_box(rationals: Field, carry: Array, gain: Array, floor: Array, endless: Array) -> Box:
    """The least size ≥ floor with size ≥ carry·size + gain, for nonnegative data."""
    from scipy.sparse.csgraph import connected_components

    links = carry > 0
    groups = connected_components(links, connection="strong")[1]
    size, missing, done = floor.copy(), endless.copy(), np.zeros(len(floor), bool)
    while not (done := done | (missing := _downstream(links, missing))).all():
        waiting = groups[(links & ~done & (groups[:, None] != groups)).any(axis=1)]
        for group in np.setdiff1d(groups[~done], waiting):
            members = np.flatnonzero(groups == group)
            missing[members] = not _raise_group(rationals, carry, gain, size, members)
            done[members] = True
    # An entry is never met if it starts below its bound and always draws on an entry that is never met.
    slack, spare = (floor < size) & ~missing, carry @ size + gain < size
    while (fewer := slack & (spare | links[:, slack].any(axis=1))).sum() < slack.sum():
        slack = fewer
    return Box(size, missing, slack)


def _raise_group(rationals: Field, carry: Array, gain: Array, size: Array, members: Array) -> bool:
    """Raise `size` on one strongly connected group until it holds. False if no finite size does."""
    raised = members[:0]
    while True:
        rationals.deadline.spend()
        short = members[rationals.apply(carry[members], size) + gain[members] > size[members]]
        if not len(short):
            return True
        raised = np.union1d(raised, short)
        rows, identity = carry[raised], np.eye(len(raised))
        lack = rationals.apply(rows, size) + gain[raised] - size[raised]
        try:
            if len(raised) <= _EXACT_GROUP:
                rise = rationals.solve(rationals.array(identity) - rows[:, raised], lack[:, None])[:, 0]
            else:
                need = to_floats(lack).clip(0)
                leak = identity - to_floats(rows[:, raised])
                rise = rationals.array(np.linalg.solve(leak, need + _ROOM * need.max()))
        except (Ambiguous, ValueError, OverflowError):  # singular, or past the range of doubles
            return False
        if min(rise) < 0:
            return False
        size[raised] += rise
