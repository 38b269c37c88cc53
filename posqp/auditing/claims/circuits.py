"""The claims of the circuits paper. It leaves its example's values open; here L1 = L2 = R1 = 1 and R2 = 2."""

import math

import numpy as np

from posqp.auditing.claim import HOLDS, MISPRINT, QUALIFIED, Evidence, PaperClaims, close, shown
from posqp.comparator import compare
from posqp.core.data import Floats
from posqp.core.digits import proved_digits, rounded_up
from posqp.core.tolerances import REFINED_ENERGY
from posqp.problem import Problem
from posqp.results import energy_bounds
from posqp.solver import closed_form, solve
from posqp.systems.continuous import ContinuousSystem

PAPER = PaperClaims("Minimum energy control of fractional positive electrical circuits")
_TERMS = 40  # in each direction of the double series, ample at t = 1/2


def _loops(alpha: float, R3: float = 0) -> ContinuousSystem:
    """Equation 4.2."""
    return ContinuousSystem([[-1 - R3, R3], [R3, -2 - R3]], np.eye(2), alpha)


def _example(alpha: float, R3: float = 0) -> Problem:
    return Problem(_loops(alpha, R3), [1, 1], tf=1, Q=2)


@PAPER.claim("Theorem 3.1", "The input 3.3 has the least energy, for 0 < α ≤ 1", QUALIFIED)
def _theorem_3_1() -> Evidence:
    formula, optimum = closed_form(_example(0.8)).energy, solve(_example(0.8))
    low = [compare(_example(alpha)) for alpha in (0.4, 0.5)]
    least = "nothing" if optimum.energy is None else proved_digits(*energy_bounds(optimum))
    return Evidence(
        close(formula, optimum.energy or 0, REFINED_ENERGY)
        and all(c.verdict == "ill_posed" and not c.closed_form.defined for c in low),
        f"It holds for α > 1/2: at 0.8 the formula gives {shown(formula)} and the QP {least}. At "
        f"0.4 and 0.5 the Gramian diverges and there is no minimum ({low[1].verdict})",
        low[1].problem,
    )


@PAPER.claim("equation 3.3", "The optimal input, for sources to apply", QUALIFIED)
def _unbounded() -> Evidence:
    problem = _example(0.8).replace(U=1000)
    formula = closed_form(problem)
    u = formula.input_at(time_to_go=[1e-10, 1e-20, 1e-30])[:, 0]
    return Evidence(
        "bound" in formula.violations and close(u[1:] / u[:-1], 100, 1e-6),
        "For α < 1 it is unbounded at tf, so no real source can apply it. At α = 0.8, with 1e-10, 1e-20 "
        f"and 1e-30 to go, e1 = {shown(u)}",
        problem,
    )


@PAPER.claim("equation 4.7", "u(t) = Q⁻¹BᵀΦᵀ times W times xf, once written out", MISPRINT)
def _equation_4_7() -> Evidence:
    # At order 1 the Gramian is elementary, and an input with the gain G reaches W G xf.
    rates = np.array([1, 2])
    W = np.diag((1 - np.exp(-2 * rates)) / (4 * rates))
    formula = closed_form(_example(1))
    return Evidence(
        close(formula.gramian, W, 1e-9) and close(formula.input_at(1), 0.5 / W.diagonal(), 1e-9),
        f"The inverse on W is missing: at α = 1 the input as printed reaches {shown(W.diagonal() ** 2)}, "
        "not [1, 1]",
    )


@PAPER.claim("section 4", "With R3 = 0 the circuit is reachable, and with R3 > 0 it is not", HOLDS)
def _shared_resistor() -> Evidence:
    apart, shared = (compare(_example(0.8, R3).replace(intervals=20)) for R3 in (0, 1))
    edge = solve(_example(0.8, 1).replace(xf=[1, 0]))
    return Evidence(
        (apart.conditions["reachable"].holds, shared.conditions["reachable"].holds) == (True, False)
        and (edge.status, shared.qp.status) == ("infeasible", "optimal"),
        f"With R3 = 1 the target [1, 0] is {edge.status}. Many others are reached all the same: [1, 1], on "
        f"20 intervals, with the least energy {shown(shared.qp.energy)}",
    )


@PAPER.claim("Theorem 5.1", "The response with two orders is the double series 5.6", HOLDS)
def _theorem_5_1() -> Evidence:
    A, orders, t = np.array([[-1, 0.5], [1, -1.5]]), np.array([0.7, 0.9]), 0.5
    system = ContinuousSystem(A, np.eye(2), orders)
    gap = max(
        np.abs(_double_series(A, orders, t, np.ones(2)) - system.transition(t)).max(),
        np.abs(_double_series(A, orders, t, orders) - system.kernel(t)).max(),
    )
    found = solve(Problem(system, [1, 1], tf=1, U=5))
    return Evidence(
        gap < 1e-11 and found.status == "optimal",
        f"At the orders 0.7 and 0.9 it agrees with the Laplace form to {rounded_up(gap, 1)}. The paper "
        f"stops before minimum energy, which posqp solves too ({found.status})",
    )


def _double_series(A: Floats, orders: Floats, t: float, offsets: Floats) -> Floats:
    """Σ T[k, l] t^(p − 1) / Γ(p), where p = kα + lβ + the column's offset."""
    upper, lower = A * [[1], [0]], A * [[0], [1]]
    T, total = {(0, 0): np.eye(2)}, np.zeros((2, 2))
    for i, j in np.ndindex(_TERMS, _TERMS):
        if i or j:
            T[i, j] = upper @ T.get((i - 1, j), 0 * A) + lower @ T.get((i, j - 1), 0 * A)
        total += T[i, j] * [t ** (p - 1) / math.gamma(p) for p in orders @ [i, j] + offsets]
    return total
