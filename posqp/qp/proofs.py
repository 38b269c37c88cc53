"""Proofs in doubles, with every rounding counted. docs/promises.md gives the argument."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from posqp.arithmetic.doubles import Ball
from posqp.data import Array, Floats
from posqp.qp.downdate import downdate
from posqp.qp.factors import Factor, Gram, certified_factor
from posqp.qp.program import Point, Program
from posqp.tolerances import ENERGY, ROUNDOFF, TIE


@dataclass(frozen=True)
class Bracket:
    """The least energy is at least `lower`. It is at most `upper`, which is inf unless feasibility is proved.

    `touches` tells whether the true optimum meets U, and is None where rounding leaves that open.
    """

    energy: float
    lower: float
    upper: float = math.inf
    touches: bool | None = None

    @property
    def none_cheaper(self) -> bool:
        return self.energy - self.lower <= ENERGY / 4 * self.energy

    @property
    def closed(self) -> bool:
        return self.none_cheaper and self.upper - self.energy <= ENERGY / 4 * self.energy


class Sums(NamedTuple):
    """All that a bracket needs from passes over the columns, with error bounds. For one point, or a stack."""

    z: Floats
    doubt: Floats
    residual: Floats
    error: Floats

    @classmethod
    def of(cls, program: Program, v: Floats, multiplier: Floats, strict: bool) -> Sums:
        retreat = np.maximum(v - _ceiling(program, strict), 0)
        return cls(*program.pull(multiplier), *program.residual(v, retreat))


def _ceiling(program: Program, strict: bool) -> Floats:
    """Under a strict bound the feasible point must stay clear of U, so variables there step back."""
    return program.upper * (1 - 2 * TIE if strict else 1 - 4 * ROUNDOFF)


def bracket(program: Program, point: Point, strict: bool, gram: Gram, sums: Sums | None = None) -> Bracket:
    """Weak duality from below. From above, a short move of the free variables that meets the rows exactly."""
    v, multiplier, upper = point.v, point.multiplier, program.upper
    least, largest = program.spectrum
    weighed = program.weigh(v)
    energy = float(v @ weighed)
    z, doubt, residual, error = sums or Sums.of(program, v, multiplier, strict)
    if program.coupling is not None:
        doubt = doubt + (len(program.coupling) + 8) * ROUNDOFF * largest * np.abs(v).max()
    gradient, full = weighed - z, v >= upper
    # The part of the gradient that no bound accounts for.
    loose = np.maximum(np.where(full, 0, doubt - gradient), np.where(v > 0, doubt + gradient, 0)).clip(0)
    unrest = float(np.linalg.norm(loose)) / math.sqrt(least)
    lower = energy + 2 * float(multiplier @ residual - np.abs(multiplier) @ error) - unrest**2
    lower = max(lower - (len(v) + 16) * ROUNDOFF * largest / least * energy, 0.0)

    # No move that keeps the energy could remove a residual this large, so no factor is worth finding.
    if np.any((residual**2 > ENERGY**2 * energy * gram.whole.diagonal())[: program.equalities]):
        return Bracket(energy, lower)
    active = program.held(multiplier)
    held = program.rows(np.flatnonzero(active))
    ceiling = _ceiling(program, strict)
    room = np.minimum(v, ceiling - v)
    move = _shortest_move(
        held, gram if held is program else Gram(held), room, residual[active], error[active]
    )
    if move is None:
        return Bracket(energy, lower)
    factor, length = move
    if not active.all():
        idle = program.columns[..., ~active]
        if np.any((residual - error)[~active] < length * np.linalg.norm(idle.size + idle.error(), axis=0)):
            return Bracket(energy, lower)
    length += float(np.linalg.norm(np.maximum(v - ceiling, 0)))
    most = (math.sqrt(energy) + math.sqrt(largest) * length) ** 2
    distance = 2 * math.sqrt(largest / least) * (length + unrest)  # from the true optimum
    if np.all((ceiling - v > distance) | (upper == 0)):
        return Bracket(energy, lower, most, False)
    pressure = np.where(full & (upper > 0), -gradient - doubt, -np.inf)
    j = int(np.argmax(pressure))
    leverage = 1 + 2 * float(np.linalg.norm(factor.size @ held.columns.size[j]))
    return Bracket(energy, lower, most, True if pressure[j] > largest * leverage * distance else None)


def _shortest_move(
    program: Program, gram: Gram, room: Floats, residual: Floats, error: Floats
) -> tuple[Factor, float] | None:
    """A bound on a move that removes the residual, using only variables with that much room."""
    margin = 0.0
    for _ in range(3):
        movable = room > margin
        quick = downdate(program, movable)
        factor = (quick and quick.certified()) or certified_factor(program.columns, gram, movable)
        if factor is None:
            return None
        length = factor.effort(residual, error)
        if length <= room[movable].min(initial=math.inf):
            return factor, length
        margin = 3 * length
    return None


def is_reachable(program: Program, v: Floats, upper: Floats) -> bool:
    """Whether some point near v, strictly inside the bounds, meets the equalities exactly."""
    room = np.minimum(v, upper - v)
    if np.any(room < 0):
        return False
    columns = program.columns
    radius = None if columns.radius is None else columns.radius * room[:, None]
    stretched = Ball(columns.mid * room[:, None], columns.relative + ROUNDOFF, radius)
    gram = Gram(Program.plain(stretched.mid, program.d, upper))
    factor = certified_factor(stretched, gram, room > 0)
    return factor is not None and factor.effort(*program.residual(v)) < 0.9


def factor_needed(program: Program, y: Floats, scale: Floats, exact: bool) -> float:
    """A factor on U below which the separator y shows the rows infeasible, even for data within a tie.

    It is inf where no bound would do, and 0 where y shows nothing. Where the data are not `exact`, an
    unbounded input's effect within their rounding counts as none.
    """
    if np.any(y[program.equalities :] > 0):
        return 0.0
    z, doubt = program.pull(y)
    gain = np.maximum(z + doubt, 0)
    if not exact:
        gain[(z <= doubt) & np.isinf(program.upper)] = 0
    slack = program.d_error + (TIE + len(y) * ROUNDOFF) * (scale + np.abs(program.d))
    asked = float(y @ program.d - np.abs(y) @ slack)
    if not asked > 0:
        return 0.0
    helping = (gain > 0) & (program.upper > 0)
    offered = float(gain[helping] @ program.upper[helping]) * (1 + len(z) * ROUNDOFF)
    return asked / offered if offered else math.inf


def has_clear_rank(V: Floats, chosen: Array) -> bool:
    """Whether each direction of the chosen columns is plainly present or plainly rounding."""
    norms = np.linalg.norm(V, axis=0)
    strengths = np.linalg.svd(V[chosen] / np.where(norms > 0, norms, 1), compute_uv=False)
    return not np.any((strengths > 1e-11) & (strengths < 1e-7))
