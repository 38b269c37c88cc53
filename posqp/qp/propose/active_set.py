"""The dual active-set method of Goldfarb and Idnani, in fractions or in many-bit balls.

Each step solves its linear system afresh, so balls do not widen along the way. Their midpoints steer.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from posqp.arithmetic.precise import Ambiguous, Field, middle
from posqp.core.data import Array

FREE, LOW, HIGH, ROW = 0, 1, 2, 3  # where a variable sits. LOW, HIGH and ROW also name kinds of constraint


@dataclass(frozen=True, eq=False)
class PreciseProgram:
    """Minimise uᵀHu subject to Mᵀu = rhs on the first rows, Mᵀu ≤ rhs on the rest, and bounds.

    H has the diagonal `weights`. `block` is Q, if it is not diagonal, for the first `inputs` variables.
    """

    field: Field
    M: Array
    rhs: Array
    equalities: int
    lower: Array  # None where there is no bound
    upper: Array
    weights: Array
    inputs: int
    block: Array | None = None

    def weigh(self, vectors: Array) -> Array:
        weighed: Array = vectors * self.weights[:, None]
        if self.block is not None:
            steps = vectors[: self.inputs].T.reshape(-1, len(self.block))
            weighed[: self.inputs] = self.field.apply(self.block, steps).reshape(-1, self.inputs).T
        return weighed

    def unweigh(self, vectors: Array, free: Array) -> Array:
        """The inverse of the free variables' part of H, applied to columns with a row for each of them."""
        solved: Array = vectors / self.weights[free, None]
        if self.block is not None:
            m = len(self.block)
            for step in np.unique(free[free < self.inputs] // m):
                mine = (free // m == step) & (free < self.inputs)
                solved[mine] = self.field.solve(
                    self.block[np.ix_(free[mine] % m, free[mine] % m)], vectors[mine]
                )
        return solved


@dataclass
class WorkingSet:
    """The bounds and limits that are held. It changes in place, so a later run starts where one ended."""

    places: Array
    limits: list[int] = field(default_factory=list)

    def release(self, kind: int, index: int) -> None:
        if kind == ROW:
            self.limits.remove(index)
        else:
            self.places[index] = FREE


@dataclass(frozen=True, eq=False)
class Finding:
    """The optimum and its multiplier, or else a separator."""

    u: Array | None
    multiplier: Array
    inward: Array | None = None  # added in a small amount, it makes a rounded separator strict


class ActiveSet:
    def __init__(self, program: PreciseProgram, working: WorkingSet) -> None:
        self.program, self.working, self.field = program, working, program.field
        self.basis: list[int] = []
        self.iterations = 0

    def run(self) -> Finding:
        if (inconsistent := self._start()) is not None:
            return inconsistent
        while True:
            u, multiplier, held = self._stationary()
            wrong = [constraint for constraint, values in held.items() if middle(values[0]) < 0]
            for constraint in wrong:
                self.working.release(*constraint)
            if wrong:
                continue
            broken = self._most_broken(u[:, 0])
            if broken is None:
                return Finding(u[:, 0], multiplier[:, 0])
            if (impossible := self._hold(*broken)) is not None:
                return impossible

    def _start(self) -> Finding | None:
        """Choose independent equalities, and free enough variables to meet them."""
        program, working, count = self.program, self.working, self.program.equalities
        for kind, bounds in ((LOW, program.lower), (HIGH, program.upper)):
            working.places[(working.places == kind) & np.array([b is None for b in bounds])] = FREE
        empty = [i for i in range(count) if all(entry == 0 for entry in program.M[:, i])]
        for i in empty:
            if program.rhs[i] != 0:
                return self._inconsistent({i: self.field.number(1)})
        self.basis = [i for i in range(count) if i not in empty]
        if self._is_solvable():
            return None
        working.limits.clear()
        if not self.field.rational:
            if (leftover := self._beyond_span()) is not None:
                return leftover
            if not self._is_solvable():
                working.places[:] = FREE
            return None
        combinations, self.basis = self.field.echelon(program.M[:, :count])
        for i in sorted(set(range(count)) - set(self.basis)):
            y = {i: self.field.number(1), **dict(zip(self.basis, -combinations[:, i], strict=True))}
            if sum(program.rhs[k] * entry for k, entry in y.items()) != 0:
                return self._inconsistent(y)
        order = np.argsort(working.places != FREE, kind="stable")
        working.places[order[self.field.echelon(program.M[order][:, self.basis].T)[1]]] = FREE
        return None

    def _beyond_span(self) -> Finding | None:
        """With fewer variables than equalities, the least-squares residual separates unless it is zero."""
        field, M, rhs = self.field, self.program.M[:, self.basis], self.program.rhs[self.basis]
        M = M[[any(entry != 0 for entry in row) for row in M]]
        if len(M) >= len(self.basis):
            return None
        fit = field.solve(field.dot(M, M.T), field.dot(M, rhs[:, None]))
        y = rhs - field.dot(M.T, fit)[:, 0]
        _require(y @ rhs > 0)
        return self._inconsistent(dict(zip(self.basis, y, strict=True)))

    def _is_solvable(self) -> bool:
        try:
            self._stationary()
        except Ambiguous:
            return False
        return True

    def _inconsistent(self, entries: dict[int, Any]) -> Finding:
        y = self.field.zeros(self.program.rhs.shape)
        y[list(entries)] = list(entries.values())
        return Finding(None, y if y @ self.program.rhs > 0 else -y)

    def _stationary(self, push: Array | None = None) -> tuple[Array, Array, dict[tuple[int, int], Array]]:
        """The optimum on the working set, its multipliers, and those of the held constraints.

        With `push`, a second column has the rate at which each moves as that force grows.
        """
        program, field, places = self.program, self.field, self.working.places
        self.iterations += 1
        field.deadline.spend(len(places) * 1e-5)
        rows, free = self.basis + self.working.limits, np.flatnonzero(places == FREE)
        _require(len(free) >= len(rows))
        M = program.M[:, rows]
        u = field.zeros((len(places), 1 if push is None else 2))
        u[places == LOW, 0], u[places == HIGH, 0] = (
            program.lower[places == LOW],
            program.upper[places == HIGH],
        )
        outside = field.zeros(u.shape)
        if push is not None:
            outside[:, 1] = push
        force = outside if program.block is None else outside - program.weigh(u)
        solved = program.unweigh(np.hstack([M[free], force[free]]), free)
        soft, u[free] = solved[:, : len(rows)], solved[:, len(rows) :]
        wanted = -field.dot(M.T, u)
        wanted[:, 0] += program.rhs[rows]
        multipliers = field.solve(field.dot(M[free].T, soft), wanted)
        u[free] += field.dot(soft, multipliers)
        fixed = np.flatnonzero(places != FREE)
        reaction = (program.weigh(u) - outside)[fixed] - field.dot(M[fixed], multipliers)
        held = {
            (int(places[j]), int(j)): r if places[j] == LOW else -r
            for j, r in zip(fixed, reaction, strict=True)
        }
        full = field.zeros((len(program.rhs), u.shape[1]))
        full[rows] = multipliers
        return u, full, held | {(ROW, i): -full[i] for i in self.working.limits}

    def _most_broken(self, u: Array) -> tuple[int, int, Any] | None:
        """The constraint that u breaks most, with its level. None unless u surely breaks one."""
        program, slacks = self.program, []
        for j in np.flatnonzero(self.working.places == FREE).tolist():
            if program.lower[j] is not None:
                slacks.append((u[j] - program.lower[j], LOW, j, program.lower[j]))
            if program.upper[j] is not None:
                slacks.append((program.upper[j] - u[j], HIGH, j, -program.upper[j]))
        if not any(slack[0] < 0 for slack in slacks):
            idle = [i for i in range(program.equalities, len(program.rhs)) if i not in self.working.limits]
            reached = self.field.apply(program.M[:, idle].T, u)
            slacks += [
                (program.rhs[i] - x, ROW, i, -program.rhs[i]) for i, x in zip(idle, reached, strict=True)
            ]
        if broken := [slack for slack in slacks if slack[0] < 0]:
            _, kind, index, level = min(broken, key=lambda slack: middle(slack[0]))
            return kind, index, level
        return None

    def _hold(self, kind: int, index: int, level: Any) -> Finding | None:
        """Push until normal·u reaches the level, releasing what no longer binds, or show that it cannot."""
        field, working = self.field, self.working
        normal = -self.program.M[:, index] if kind == ROW else field.zeros(working.places.shape)
        if kind != ROW:
            normal[index] = field.number(1 if kind == LOW else -1)
        while True:
            u, multiplier, held = self._stationary(normal)
            reached, rate = normal @ u
            pinned = np.sum(working.places == FREE) == len(self.basis) + len(working.limits) or rate == 0
            releases = [(middle(-now / speed), c) for c, (now, speed) in held.items() if speed < 0]
            first = min(releases, key=lambda release: release[0], default=None)
            if not pinned and rate > 0 and (first is None or middle((level - reached) / rate) <= first[0]):
                if kind == ROW:
                    working.limits.append(index)
                else:
                    working.places[index] = kind
                return None
            if first is None:
                return self._separator(kind, index, multiplier[:, 1])
            working.release(*first[1])

    def _separator(self, kind: int, index: int, y: Array) -> Finding:
        if kind == ROW:
            y[index] = self.field.number(-1)
        ones = np.full(len(self.working.places), self.field.number(1))
        return Finding(None, y, None if self.field.rational else self._stationary(ones)[1][:, 1])


def _require(certain: object) -> None:
    if not certain:
        raise Ambiguous
