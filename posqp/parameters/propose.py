"""Proposals for the checker, from the exact active-set method, which needs only an ordered field."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from posqp.arithmetic.precise import Field, to_fractions
from posqp.core.data import Array
from posqp.parameters.fields import AtPoint, JustAfter
from posqp.parameters.proof import Program, Proof, Signs
from posqp.parameters.roots import Point
from posqp.qp.propose.active_set import FREE, ActiveSet, PreciseProgram, WorkingSet


class Solver:
    """It keeps its working set, since the next stretch differs from the last by a bound or two."""

    def __init__(self) -> None:
        self._working: WorkingSet | None = None

    def __call__(self, program: Program, point: Point, after: bool) -> Iterator[Proof]:
        plain, count = program.field, program.G.shape[1]
        if self._working is None or len(self._working.places) != count:
            self._working = WorkingSet(np.full(count, FREE))
        ordered = (JustAfter if after else AtPoint)(None, plain.deadline, plain.names, point=point)
        u, y = _solve(program, ordered, self._working)
        sign = Signs(point, after)
        if u is None:
            yield Proof(program, _without_poles(y, sign))
            return
        proof = Proof(program, y, u)
        touched = sign.each(proof.slack) == 0
        yield _off_strict_rows(proof, touched, ordered, sign) if program.strict[touched].any() else proof


def _off_strict_rows(proof: Proof, touched: Array, ordered: JustAfter, sign: Signs) -> Proof:
    """A direction that keeps each touched row and leaves the strict ones, or else a separator of those."""
    program = proof.program
    first_bound = len(program.h) - len(program.bounds)
    cone = replace(
        program,
        G=program.G[touched],
        h=program.field.array(-program.strict[touched].astype(int)),
        strict=program.strict[touched],
        bounds=tuple(
            bound for bound, kept in zip(program.bounds, touched[first_bound:], strict=True) if kept
        ),
    )
    inward, y = _solve(cone, ordered, WorkingSet(np.full(program.G.shape[1], FREE)))
    if inward is not None:
        return replace(proof, inward=_without_poles(inward, sign))
    separator = program.field.zeros(program.h.shape)
    separator[touched] = y
    return Proof(program, _without_poles(separator, sign))


def _solve(program: Program, ordered: JustAfter, working: WorkingSet) -> tuple[Array | None, Array]:
    """The optimum of the closed problem and a multiplier for every row, or None and a separator.

    A run in fractions close by comes first. It leaves the run in functions a step or two.
    """
    plain, point = program.field, ordered.point
    is_fraction = isinstance(ordered, AtPoint) and point.fraction is not None
    value = point.low if is_fraction else point.close_after()

    def at_value(ratios: Array) -> Array:
        values = (ratio.top(value) / ratio.bottom(value) for ratio in ratios.flat)
        return np.fromiter(values, object, ratios.size).reshape(ratios.shape)

    with suppress(ZeroDivisionError):  # a pole close by
        u, y = _run(program, Field(None, plain.deadline), at_value, working)
        if is_fraction:
            return None if u is None else plain.array(to_fractions(u)), plain.array(to_fractions(y))
    u, y = _run(program, ordered, ordered.adopt, working)
    return None if u is None else plain.adopt(u), plain.adopt(y)


def _run(
    program: Program, field: Field, convert: Callable[[Array], Array], working: WorkingSet
) -> tuple[Array | None, Array]:
    count, rows = program.G.shape[1], len(program.h) - len(program.bounds)
    Q, G, h = convert(program.Q), convert(program.G[:rows]), convert(program.h)
    lower, upper = np.full(count, None), np.full(count, None)
    for (j, side), level in zip(program.bounds, h[rows:], strict=True):
        (upper if side > 0 else lower)[j] = level * side
    block = Q if np.count_nonzero(Q) > len(Q) else None
    weights = np.tile(Q.diagonal(), count // len(Q))
    working.limits = [row for row in working.limits if program.equalities <= row < rows]
    precise = PreciseProgram(field, G.T, h[:rows], program.equalities, lower, upper, weights, count, block)
    found = ActiveSet(precise, working).run()
    force = field.apply(G.T, -found.multiplier)
    if found.u is not None:
        force = force + precise.weigh(found.u[:, None])[:, 0]
    # What the rows leave unbalanced, the bounds must carry.
    carried = [-side * force[j] if side * force[j] < 0 else field.number(0) for j, side in program.bounds]
    return found.u, np.array([*-found.multiplier, *carried], object)


def _without_poles(direction: Array, sign: Signs) -> Array:
    """A positive multiple whose entries are polynomials with no common root. It holds for longer."""
    if not (entries := [ratio for ratio in direction if ratio]):
        return direction
    top, bottom = entries[0].top, entries[0].bottom
    for ratio in entries[1:]:
        top, bottom = top.gcd(ratio.top), bottom * (ratio.bottom / bottom.gcd(ratio.bottom))
    factor = entries[0].field.quotient(bottom, top)
    return np.asarray(direction * (factor * sign(factor)))
