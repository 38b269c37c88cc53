"""The claims of the fractional paper."""

import numpy as np

from posqp.auditing.claim import HOLDS, MISPRINT, Evidence, PaperClaims, close, flat, shown
from posqp.comparator import compare
from posqp.problem import Problem
from posqp.systems.fractional import FractionalSystem

PAPER = PaperClaims("Minimum energy control problem of positive fractional discrete-time systems")
_ORDERS = (0.1, 0.25, 0.5, 0.9)  # four values fix a cubic in the order


def _first(alpha: float) -> FractionalSystem:
    return FractionalSystem([[1, 0], [0, -alpha]], [0, 1], alpha)


def _second(alpha: float) -> FractionalSystem:
    return FractionalSystem([[-alpha, 0], [1, 2]], [1, 0], alpha)


@PAPER.claim("Example 1", "The system is positive and not reachable", HOLDS)
def _example_1() -> Evidence:
    found = [compare(Problem(_first(alpha), [1, 1], 4)) for alpha in _ORDERS]
    return Evidence(
        all(c.conditions["positive"] and c.qp.reason == "outside_range" for c in found),
        f"At the orders {shown(_ORDERS)}, {found[0].conditions['reachable'].detail}",
    )


@PAPER.claim("Example 1, Φ3", "diag(((α² + 5α + 2)(α + 1) − α(α − 1)(α + 5))/6, α(1 − α)(α − 2)/2)", MISPRINT)
def _phi_3() -> Evidence:
    def right(a: float) -> list[float]:
        return [(a**3 + 15 * a**2 + 26 * a + 6) / 6, a * (1 - a) * (2 - a) / 6]

    return Evidence(
        all(close(_first(a).transition(3), np.diag(right(a))) for a in _ORDERS),
        "Φ3 = diag((α³ + 15α² + 26α + 6)/6, α(1 − α)(2 − α)/6). At α = 1/2 that is "
        f"{shown(_first(0.5).transition(3).diagonal())}, against the printed [1.41667, -0.1875]",
    )


@PAPER.claim("Example 1, R4", "Its second row is [1, 2, α(1 − α)/2, α(1 − α)(α − 2)/6]", MISPRINT)
def _r_4() -> Evidence:
    rows = {a: _first(a).reachability_matrix(4)[1] for a in _ORDERS}
    return Evidence(
        all(close(row, [1, 0, a * (1 - a) / 2, a * (1 - a) * (2 - a) / 6]) for a, row in rows.items()),
        f"It is [1, 0, α(1 − α)/2, α(1 − α)(2 − α)/6]: {shown(rows[0.5])} at α = 1/2",
    )


@PAPER.claim("Example 2", "R2 = I, so the system is reachable in 2 steps", HOLDS)
def _example_2() -> Evidence:
    found = [_second(alpha).reachability_matrix(2) for alpha in _ORDERS]
    return Evidence(
        all(close(R, np.eye(2)) for R in found), f"R2 = {shown(found[0])} at the orders {shown(_ORDERS)}"
    )


@PAPER.claim("Example 3", "u = 1, 1; energy 4", HOLDS)
def _example_3() -> Evidence:
    found = [compare(Problem(_second(alpha), [1, 1], 2, Q=2), exact=True) for alpha in _ORDERS]
    return Evidence(
        all(c.verdict == "agree" and flat(c.qp.u_exact) == [1, 1] and c.qp.energy_exact == 4 for c in found),
        f"u = {shown(flat(found[0].qp.u_exact))}; energy {found[0].qp.energy_exact}, at the orders "
        f"{shown(_ORDERS)}",
    )


@PAPER.claim("equation 9", "The impulse response is C Φ[i−1] B + D for i ≥ 1", MISPRINT)
def _equation_9() -> Evidence:
    system = _second(0.5).replace(C=[1, 1], D=5)
    y = system.simulate([1, 0, 0]).y[:3, 0]
    return Evidence(
        close(y, [5, 1, 1]),
        f"D belongs at i = 0 only: Example 2 with C = [1, 1] and D = 5 answers an impulse with {shown(y)}, "
        "not [5, 6, 6]",
    )


@PAPER.claim("conditions 20", "Q⁻¹ ≥ 0 and W⁻¹ ≥ 0 suffice for the formula to be nonnegative", HOLDS)
def _conditions_20() -> Evidence:
    system = FractionalSystem([[-0.5, 0], [0, -0.5]], np.eye(2), 0.5)
    met = compare(Problem(system, [1, 2], 4)).conditions
    # Here R is monomial, so its inverse is the gain, whatever Q is.
    coupled = compare(Problem(system, [1, 2], 1, Q=[[2, 1], [1, 2]])).conditions
    unmet = compare(Problem(_second(0.5), [1, 10], 3))
    names = ("weight_inverse_nonnegative", "gramian_inverse_nonnegative", "gain_nonnegative")
    return Evidence(
        all(met[name] for name in names)
        and (coupled[names[0]].holds, coupled[names[2]].holds) == (False, True)
        and (unmet.conditions[names[1]].holds, unmet.verdict) == (False, "agree"),
        "They are sufficient, as stated, but not necessary: with B = I and one step, Q = [[2, 1], [1, 2]] "
        "works for every target. Example 2 in 3 steps breaks 20b, yet for [1, 10] formula and optimum "
        f"{unmet.verdict}",
    )
