"""From the proved optimum of a bordered transfer to the least value of the user's cost.

For every u, cost(u) = energy(u, unit) + offset. So no admissible input costs less than the checker's lower
bound plus the offset. The checker's gap is a share of that energy, which may be far larger than the cost,
so it is judged again here: cost(u) − lower ≤ ENERGY·|cost(u)| + CANCELLED·(the size of the cost's terms).
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from posqp.arithmetic.doubles import DOUBLES
from posqp.core.data import Array, Floats, binary_fractions
from posqp.core.tolerances import ENERGY
from posqp.formulation.bordered import Bordered
from posqp.qp.prove.rows import Rows

CANCELLED = 1e-10  # for a cost that is small only because its terms cancel


@dataclass(frozen=True)
class CostBounds:
    lower: float  # no admissible input costs less
    value: float  # the cost of the inputs
    allowed: float  # the gap that is promised
    is_sharp: bool


def check_cost(
    rows: Rows, bordered: Bordered, u: Floats, least: Fraction | float, terms: float
) -> CostBounds:
    """`rows` are those of the bordered transfer, and `least` is the checker's lower bound on its energy."""
    arithmetic = rows.arithmetic
    inputs, offset = arithmetic.array(bordered.inputs(u)), bordered.offset(arithmetic)
    low, high = (float(end[0]) for end in arithmetic.bounds(rows.inner(inputs, rows.weigh(inputs)) + offset))
    lower = min(float(arithmetic.bounds(arithmetic.array(np.array([least])) + offset)[0][0]), low)
    allowed = ENERGY * max(low, -high, 0.0) + CANCELLED * terms
    return CostBounds(lower, (low + high) / 2, allowed, high - lower <= allowed < np.inf)


def bordered_multiplier(rows: Rows, bordered: Bordered, u: Floats, y: Array) -> Array:
    """With an entry for the row that holds the last variable: the one that leaves it at rest."""
    if bordered.unit is None:
        return y
    pull = rows.arithmetic.interval(rows.weigh(rows.arithmetic.array(bordered.inputs(u)))[-1:]) or (0, 0)
    if rows.arithmetic is not DOUBLES and y.dtype != object:
        y = binary_fractions(y)
    return np.append(y, np.array([Fraction(pull[0] + pull[1]) / 2], y.dtype))
