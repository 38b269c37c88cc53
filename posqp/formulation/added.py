"""A user's added rows as one more group of a Transfer, and a user's cost as the energy of another."""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from scipy import linalg

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES
from posqp.core import limits
from posqp.core.data import Array, Data
from posqp.core.errors import InputError
from posqp.core.settings import Deadline, afford
from posqp.formulation.additions import ONE, AddedRow, Additions, Cost, X
from posqp.formulation.bordered import Bordered, in_one_step
from posqp.formulation.constraints import ADDED, Group
from posqp.formulation.forms import Substitution
from posqp.formulation.transfer import NO_CAP, Transfer
from posqp.problem import Problem

_MOST_VARIABLES = 3_000  # under a cost of the user's, whose matrix is dense
_HEADROOM = 1.01  # of the corner over the least that keeps the bordered matrix positive definite
_CLEARANCE = 1e6  # of the corner's root over the rounding of the border


def with_additions(
    problem: Problem, transfer: Transfer, additions: Additions, deadline: Deadline
) -> tuple[Transfer, Bordered | None]:
    """The transfer with the added rows, and the cost if there is one.

    Raises InputError where they are too large, or the cost is not plainly strictly convex.
    """
    if not additions.rows and additions.cost is None:
        return transfer, None
    if (dense := transfer.written_out) is None:
        raise InputError(
            "rate: found more rows than can be written out beside additions, expected fewer steps"
        )
    states = {entry for form in additions.forms for kind, _, entry in form if kind == X}
    substitution = Substitution(problem, sorted(states), deadline)
    with np.errstate(all="ignore"):
        transfer = _with_rows(dense, additions.rows, substitution) if additions.rows else dense
        if additions.cost is None:
            return _with_largest(transfer, 0.0), None
        return _with_cost(transfer, additions.cost, substitution)


def _with_rows(transfer: Transfer, added: tuple[AddedRow, ...], substitution: Substitution) -> Transfer:
    forms, count = [row.form for row in added], substitution.inputs

    def rows(arithmetic: Arithmetic) -> tuple[Any, Any]:
        whole = substitution.matrix(arithmetic, forms).T
        return whole[:count], -whole[count]

    constants = np.abs([float(form.get(ONE, 0)) for form in forms])
    scale, largest = np.transpose([substitution.sizes(form) for form in forms])
    on_states = [any(kind == X for kind, _, _ in form) for form in forms]
    largest = np.where(on_states, np.maximum(largest, constants), NO_CAP)
    below: Data | float = Data(np.array([0.0 if row.is_equality else math.inf for row in added]))
    if len({row.is_equality for row in added}) == 1:
        below = 0.0 if added[0].is_equality else math.inf
    group = Group(ADDED, tuple(row.name for row in added), np.arange(len(added)), below=below)
    return transfer.with_rows(group, rows, constants + scale, largest.clip(max=NO_CAP))


def _with_largest(transfer: Transfer, pulled: float) -> Transfer:
    """For the inputs that the rows force. `pulled` is the size of those that the cost asks for."""
    if transfer.largest.all():
        return transfer
    gains = transfer.columns.size.max(axis=0)
    forced = (transfer.misses(np.zeros(len(transfer.upper))) / np.where(gains > 0, gains, np.inf)).max()
    return transfer.with_largest_from(max(forced, pulled))


def _with_cost(transfer: Transfer, cost: Cost, substitution: Substitution) -> tuple[Transfer, Bordered]:
    count = substitution.inputs
    limits.require_at_most("cost", count, _MOST_VARIABLES, "variables (inputs × steps)")
    afford(substitution.deadline, 8 * (len(cost.factors) + 4 * count) * count**2)
    matrix = cache(lambda arithmetic: _cost_matrix(arithmetic, transfer, cost, substitution))
    rough = matrix(DOUBLES)
    if not np.isfinite(rough.error()).all():
        raise InputError("cost: found numbers beyond the range of doubles, expected other units")
    H, g = rough.mid[:count, :count], rough.mid[count, :count]
    try:
        centre = linalg.cho_solve(linalg.cho_factor(H), g)
    except linalg.LinAlgError:
        raise _not_convex() from None
    pulled = float(np.abs(centre).max())
    transfer = _with_largest(transfer, pulled)
    unit, size = None, count
    factors, corners = np.ones((count + 1, count + 1)), np.zeros((count + 1, count + 1))
    if rough.possible()[count, :count].any():
        # A power of two, and too small to count beside the inputs.
        unit, size = math.ldexp(1, math.frexp(pulled)[1] - 20), count + 1
        factors[count] = factors[:, count] = 1 / unit
        # Where the terms of g cancel, its rounding decides how large the corner must be.
        blur = float(np.sum(rough.error()[count, :count] / np.sqrt(H.diagonal())))
        corner = max(_HEADROOM * float(g @ centre), float(np.square(_CLEARANCE * blur)))
        factors[count, count], corners[count, count] = 0, corner / unit / unit

    @cache
    def weight(arithmetic: Any) -> Any:
        whole = matrix(arithmetic) * arithmetic.array(factors) + arithmetic.array(corners)
        return whole[:size][..., :size]

    def offset(arithmetic: Any) -> Any:
        held = Fraction(corners[count, count]) * Fraction(unit or 0) ** 2
        return matrix(arithmetic)[count][count:] - arithmetic.array(np.array([held]))

    if not (np.isfinite(weight(DOUBLES).error()).all() and weight(DOUBLES).mid.diagonal().min() > 0):
        raise _not_convex()
    bordered = replace(in_one_step(transfer, unit), weight=Data(weight(DOUBLES).mid), enclosed_weight=weight)
    if not bordered.spectrum[0] > 0:
        raise _not_convex()
    return transfer, Bordered(bordered, unit, offset)


def _not_convex() -> InputError:
    return InputError("cost: found one that is not strictly convex in u, or too ill conditioned to tell")


def _cost_matrix(arithmetic: Arithmetic, transfer: Transfer, cost: Cost, substitution: Substitution) -> Any:
    """[H, g; gᵀ, c]."""
    count, (steps, m) = substitution.inputs, transfer.bound.shape
    # Each factor is multiplied by a weighted sum of factors, and the linear part by 1.
    partners: list[dict[Any, Fraction]] = [{} for _ in cost.factors]
    for i, j, weight in cost.products:
        substitution.deadline.spend()
        for term, factor in cost.factors[j].items():
            partners[i][term] = partners[i].get(term, 0) + weight * factor
    left = substitution.matrix(arithmetic, cost.forms)
    right = substitution.matrix(arithmetic, [*partners, {ONE: Fraction(1)}])
    whole = arithmetic.combine(left.T, right)
    whole = (whole + whole.T) * arithmetic.array(np.full((1, 1), 0.5))
    if not cost.energy:
        return whole

    def blocks(Q: Array) -> Array:
        laid_out = np.full((count + 1, count + 1), None if Q.dtype == object else 0.0)
        places = np.arange(count).reshape(steps, m)
        if Q.ndim == 1:
            laid_out[places, places] = Q
        else:
            laid_out[places[:, :, None], places[:, None, :]] = Q
        return laid_out

    durations = np.append(np.repeat(transfer.step_weights, m), 0)[:, None]
    each = arithmetic.array(durations) * arithmetic.array(np.full((1, 1), cost.energy))
    return whole + arithmetic.lift(transfer.weight.rearranged(blocks)) * each
