"""The checker's part for the nearest input, where inputs are free in continuous time.

An admissible input that a move e takes into the target has level ≤ ∫ zᵀu + yᵀe, for the level and the
switching function z of any `Dual` with y on the target. So |e| ≥ (level − ∫ (Uᵀz⁺ − u_minᵀz⁻)) / |y|,
provided that z never asks for a bound that an input lacks. This assumes the kernel's stated error.

A weight on a state limit may be spread evenly over an interval. Then z has no jumps, which would cost the
bound a share of the order of the intervals' length, and not of its square.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from posqp.continuous import grid
from posqp.continuous.dual import Dual
from posqp.continuous.peaks import Limit, held_crossings, near_limits, state_limits
from posqp.continuous.rates import escapes
from posqp.continuous.structure import outside_range
from posqp.continuous.switching import Switching
from posqp.core.data import Array, Floats
from posqp.core.tolerances import ROUNDOFF, TIE
from posqp.formulation.response import Response, continuous_dynamics, target_margins
from posqp.qp.prove.nearby import length


@dataclass(frozen=True, eq=False)
class Bound:
    """`gaps` has, for each interval by rising time to go, what the bound loses there. inf means all of it."""

    distance: float
    gaps: Floats


def least_distance(response: Response, edges: Floats, y: Floats, budget: Floats, weights: Floats) -> Bound:
    """`weights` ≥ 0 has a row for each of the `state_limits`, and a column for each interval.

    The first column presses at the final time. Each other is spread over its interval.
    """
    limits, size = state_limits(response.problem), length(np.abs(y))
    sides, states = np.array([(limit.side, limit.state) for limit in limits], int).reshape(-1, 2).T
    own, marks = np.nonzero(weights)
    ends = np.where(marks > 0, edges[marks + 1], 0)
    dual = Dual(y, edges[marks], states[own], -sides[own] * weights[own, marks], budget, ends)
    if dual.fault(response.problem) or not (y.any() and np.all((weights >= 0) & (weights < np.inf))):
        return Bound(0.0, np.zeros(len(edges) - 1))
    level, error, _ = dual.level(response)
    fine = grid.split(edges, 2) if weights.any() else edges
    z, firsts = Switching(response, fine, dual), np.searchsorted(fine, edges[:-1])
    reach, wrong = z.reach(response.u_min, response.U), escapes(z, dual, response.U)
    error += (len(fine) + len(response.U)) * ROUNDOFF * float(np.abs(reach.held).sum() + reach.gaps.sum())
    least = (level - error - float(reach.held.sum() + reach.gaps.sum())) / size * (1 - 8 * ROUNDOFF)
    holds = 0 < least < math.inf and not wrong.any()
    return Bound(least if holds else 0.0, np.add.reduceat(np.where(wrong, np.inf, reach.gaps / size), firsts))


def from_range(response: Response) -> float:
    """The bound from a direction with z = 0, which inputs of any sign need. Only structure can show that."""
    dead = np.all(response.signs == 0, axis=1)
    below, above = target_margins(response.problem)
    unmet = np.where(dead, response.d - np.clip(response.d, -above, below), 0.0)
    bounds = [0.0]
    for y in (unmet, outside_range(response)):
        if y is not None and y.any():
            y = y / np.abs(y).max()
            # A normal from exact arithmetic was rounded, for which `outside_range` keeps the same margin.
            bounds.append((response.asked(y) - 64 * TIE * np.abs(y) @ response.scale) / length(np.abs(y)))
    return float(np.nanmax(bounds))


def past_limits(response: Response, edges: Floats, u: Floats) -> dict[Limit, Array]:
    """The limits that u, in time order, may pass, each with those intervals by rising time to go.

    Plain breaches at the edges spare the search between them, and come worst first.
    """
    if not (limits := near_limits(response, edges[::-1], u)):
        return {}
    problem, past = response.problem, {}
    x = continuous_dynamics(problem).run(u, problem.x0, edges[::-1], response.deadline)[:0:-1]
    over = {limit: limit.side * x[:, limit.state] - limit.level for limit in limits}
    for limit in sorted(limits, key=lambda limit: -over[limit].max()):
        allowed = limit.allowance(problem, np.abs(x[:, limit.state]).max())
        if len(plain := np.flatnonzero(over[limit] > 100 * allowed)):
            past[limit] = plain
    for limit in [] if past else limits:
        found = held_crossings(response, edges[::-1], u, limit)[0]
        if not found.below:
            past[limit] = len(u) - 1 - (found.stretches if len(found.stretches) else np.arange(len(u)))
    return past
