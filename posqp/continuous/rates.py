"""The sign of a switching function that starts from exactly 0, where rounding hides it: from its rate.

At one order, let z[w] = wᵀΦB for weights w on the states. Then D^α z[w] = z[Aᵀw] wherever wᵀB = 0.
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from posqp.arithmetic.precise import Field, to_fractions
from posqp.continuous import grid, structure
from posqp.continuous.dual import Dual
from posqp.continuous.switching import Switching
from posqp.core.data import Array, Floats, binary_fractions, nearest_floats
from posqp.core.limits import MAX_EXACT_STATES
from posqp.formulation.response import Response, continuous_dynamics, target_margins
from posqp.problem import Problem, statement_of
from posqp.systems.base import dynamics_of

_MAX_STATES, _MAX_RATES = 300, 8  # for a system too large for all of its rates


def escapes(z: Switching, dual: Dual, U: Floats) -> Array:
    """The intervals on which z may ask for a bound that an input lacks. Next to τ = 0 its rates may tell."""
    wrong = np.zeros(len(z.edges) - 1, bool)
    for side, inputs in ((1, np.isinf(U)), (-1, np.isinf(z.response.u_min))):
        doubtful = z.surplus(inputs, side)
        if doubtful[0] and dual.exact is None and not dual.budget.any():
            doubtful &= z.edges[1:] > _nonpositive_until(z.response, z.edges, dual, side, inputs)
        wrong |= doubtful
    return wrong


def _nonpositive_until(response: Response, edges: Floats, dual: Dual, side: int, inputs: Array) -> float:
    """A time to go up to which side·z ≤ 0 for these inputs, since its first rate that is not 0 at τ = 0 is.

    Until another term starts, z is z[w] for the target's weights and those on limits at the final time.
    """
    if not inputs.any() or (weights := _state_weights(response, side * dual.target, _MAX_STATES)) is None:
        return 0.0
    final = dual.ends == 0
    np.add.at(weights, dual.states[final], binary_fractions(side * dual.weights[final]))
    field, data = Field(None, response.deadline), dynamics_of(response.problem.system).data
    A, B, w = field.lift(data["A"]), field.lift(data["B"]), field.array(weights)
    states, until = _of_states(response), dual.times[~final].min(initial=response.tf)
    for _ in range(len(w) if len(w) <= MAX_EXACT_STATES else _MAX_RATES):
        if (leading := inputs & (field.combine(w, B) != 0).astype(bool)).any():
            doubtful = Switching(states, edges, Dual(_rounded(to_fractions(w)))).surplus(leading)
            until = min(until, edges[:-1][doubtful].min(initial=until))
        if not (inputs := inputs & ~leading).any():
            return float(until)
        w = field.combine(w, A)
    # An input that is left after n rates has z = 0, by Cayley and Hamilton.
    return float(until) if len(w) <= MAX_EXACT_STATES else 0.0


def needs_impulse(response: Response, y: Floats) -> bool:
    """From rest, with yᵀd = 0 exactly: whether only an impulse could arrive.

    If z is at most 0 for each input, and not 0 throughout, then z < 0 almost everywhere, since it is
    analytic. So every input but u = 0 ends with yᵀx < 0.
    """
    problem, target = response.problem, statement_of(response.problem).target.fractions()
    if response.u_min.min() < 0 or np.any(target_margins(problem)) or continuous_dynamics(problem).direct:
        return False
    if problem.x0.any() or not target.any() or binary_fractions(y) @ target != 0:
        return False
    return _is_negative(response, y) or _has_negative_rate(response, y)


def _is_negative(response: Response, y: Floats) -> bool:
    edges, on = grid.split(grid.first_grid(response), 8), response.on
    z = Switching(response, edges, Dual(y))
    if not np.any(z.totals + z.doubt < 0, axis=0)[on].all() or np.any((z.totals > z.doubt)[:, on]):
        return False
    return not escapes(z, Dual(y), np.where(on, np.inf, 0)).any()


def _has_negative_rate(response: Response, y: Floats) -> bool:
    """With w = Cᵀy and wᵀB = 0, D^α z[w] = σ·z[w] + z[Aᵀw − σw] for any σ: z has the last term's sign."""
    dynamics, on = continuous_dynamics(response.problem), response.on
    w = _state_weights(response, y, MAX_EXACT_STATES)
    if w is None or np.any((w @ dynamics.data["B"].fractions())[on] != 0):
        return False
    states, rate = _of_states(response), w @ dynamics.data["A"].fractions()
    edges = grid.split(grid.first_grid(states), 8)
    integrals = states.table.integrals(edges)[..., on]
    for shift in {0.0, *np.linalg.eigvals(dynamics.A).real}:
        weights = _rounded(rate - Fraction(shift) * w)
        if np.any(weights @ integrals > 1e-9 * np.abs(weights) @ np.abs(integrals)):
            continue  # this only saves time
        z = Switching(states, edges, Dual(weights))
        if not z.surplus(on).any() and np.all(np.any(z.totals + z.doubt < 0, axis=0)[on]):
            return True
    return False


def _state_weights(response: Response, y: Floats, most: int) -> Array | None:
    """Cᵀy in fractions, for a system of one order with at most so many states."""
    dynamics = continuous_dynamics(response.problem)
    if dynamics.direct or not dynamics.rational:
        return None
    if dynamics.n > most or len(set(dynamics.exact_orders)) > 1:
        return None
    if response.problem.yf is None:
        return binary_fractions(y)
    return np.asarray(binary_fractions(y) @ structure.exact_outputs(response.problem))


def _of_states(response: Response) -> Response:
    problem = response.problem
    return Response.of(Problem(problem.system, np.zeros(problem.system.n), tf=problem.tf), response.deadline)


def _rounded(w: Array) -> Floats:
    """In the same direction. A weight that would underflow is unknown."""
    rounded = nearest_floats(w / (np.abs(w).max() or 1))
    return np.where((np.abs(rounded) < 1e-300) & (w != 0), np.nan, rounded)
