"""The claims of the bounded paper."""

from fractions import Fraction

import numpy as np

from posqp.auditing.claim import FAILS, HOLDS, MISPRINT, QUALIFIED, Evidence, PaperClaims, flat, shown
from posqp.comparator import compare
from posqp.papers import bounded
from posqp.problem import Problem, statement_of
from posqp.solver import closed_form, shortest_horizon, solve
from posqp.systems.discrete import DiscreteSystem

PAPER = PaperClaims(
    "Necessary and sufficient conditions for the minimum energy control of positive discrete-time "
    "linear systems with bounded inputs"
)


def _swap(a: object, b: object, U: object) -> Problem:
    """Two states that feed each other, as in Example 1."""
    return Problem(DiscreteSystem([[0, a], [b, 0]], [0, 1]), [1, 1], Q=2, U=U)


def _example() -> Problem:
    return _swap(3, 2, "1/3")


@PAPER.claim("Example 1", "4 steps; u = 18/333, 6/37, 3/333, 1/37; energy 2/333 + 2/37", HOLDS)
def _example_1() -> Evidence:
    steps, found = shortest_horizon(_example()).steps, solve(_example().replace(steps=4), exact=True)
    closed = solve(_example().replace(steps=3, strict=False), exact=True).energy_exact
    printed = [Fraction(18, 333), Fraction(6, 37), Fraction(3, 333), Fraction(1, 37)]
    return Evidence(
        (steps, flat(found.u_exact), found.energy_exact, closed)
        == (4, printed, Fraction(20, 333), Fraction(92, 333)),
        f"{steps} steps; u = {shown(flat(found.u_exact))}; energy {found.energy_exact}. "
        f"With u ≤ U, 3 steps do, at {closed}",
    )


@PAPER.claim("equation 27", "W = diag(9 + 18², 1 + 6²)", MISPRINT)
def _equation_27() -> Evidence:
    W = flat(closed_form(_example().replace(steps=4), exact=True).gramian_exact)
    return Evidence(
        [2 * entry for entry in W] == [9 + 18**2, 0, 0, 1 + 6**2],
        f"W has the diagonal {shown(W[::3])}: the factor 1/2 is missing here, and present in the steps "
        "that follow",
    )


@PAPER.claim("Theorem 5", "Under the assumptions of Theorem 4, a solution exists for any U", FAILS)
def _theorem_5() -> Evidence:
    problem = _swap("1/2", "1/2", "1/3")
    conditions, horizon = compare(problem.replace(steps=4)).conditions, shortest_horizon(problem)
    highest = statement_of(problem).states(np.full((200, 1), 1 / 3)).max()
    return Evidence(
        all(conditions[name] for name in bounded.PAPER.assumptions)
        and horizon.status == "never"
        and abs(highest - 4 / 9) < 1e-12,
        f"A = [[0, 1/2], [1/2, 0]], B = [0, 1], U = 1/3 meets the assumptions, yet the states level off at "
        f"{highest:.6g}, so [1, 1] is {horizon.status} reached",
        problem,
    )


@PAPER.claim("Procedure 1", "Add one step until the formula obeys U", QUALIFIED)
def _procedure_is_slow() -> Evidence:
    problem = _swap(1.1, 1, 0.17)
    horizon = shortest_horizon(problem)
    verdict = compare(problem.replace(steps=horizon.closed_form_steps or 1)).verdict
    return Evidence(
        (horizon.steps, horizon.closed_form_steps, verdict) == (10, 12, "agree"),
        "It is optimal where it stops, but that need not be the fewest steps: for A = [[0, 1.1], [1, 0]] "
        f"and U = 0.17 it stops at {horizon.closed_form_steps}, and {horizon.steps} suffice",
        problem,
    )


@PAPER.claim("Procedure 1, step 2", "With a diagonal W, it stops after some number of steps", FAILS)
def _procedure_never_stops() -> Evidence:
    problem = _swap(1, 0.5, 0.55)
    horizon, last = shortest_horizon(problem), closed_form(problem.replace(steps=100)).u
    # The last input is 1/(1 + 1/4 + 1/16 + …), which falls toward 3/4.
    return Evidence(
        (horizon.steps, horizon.closed_form_steps) == (8, None)
        and last is not None
        and abs(last[-1, 0] - 0.75) < 1e-12,
        f"For A = [[0, 1], [1/2, 0]] and U = 0.55, {horizon.steps} steps reach the target, but the "
        f"formula's last input only falls to {shown(None if last is None else last[-1, 0])}",
        problem,
    )


@PAPER.claim(
    "Lemma 1 and Theorem 4", "W is diagonal, and the formula works, only if all columns are monomial", FAILS
)
def _only_if_monomial() -> Evidence:
    problem = Problem(DiscreteSystem([[0, 0], [2, 0]], [1, 0]), [1, 1], 3)
    found = compare(problem, exact=True)
    monomial, W = found.conditions["all_columns_monomial"], flat(found.closed_form.gramian_exact)
    return Evidence(
        monomial.holds is False and found.conditions["gain_nonnegative"] and W == [1, 0, 0, 4],
        f"For A = [[0, 0], [2, 0]], B = [1, 0], {monomial.detail}, yet W = diag{shown(W[::3])} and the "
        "formula is optimal for every nonnegative target. The “if” holds",
        problem,
    )


@PAPER.claim("Remark 2", "All columns of R are monomial only if the pair is reachable", FAILS)
def _remark_2() -> Evidence:
    problem = Problem(DiscreteSystem(np.eye(2), [1, 0]), [1, 1], 3)
    found = compare(problem)
    return Evidence(
        found.conditions["all_columns_monomial"] and found.qp.reason == "outside_range",
        f"For A = I, B = [1, 0], all columns are monomial, yet {found.conditions['reachable'].detail}",
        problem,
    )
