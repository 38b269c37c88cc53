"""The claims of the descriptor paper."""

from fractions import Fraction

import numpy as np

from posqp.auditing.claim import FAILS, HOLDS, MISPRINT, QUALIFIED, Evidence, PaperClaims, close, flat, shown
from posqp.comparator import compare
from posqp.problem import Problem, statement_of
from posqp.solver import closed_form, shortest_horizon, solve
from posqp.systems.descriptor import DescriptorSystem

PAPER = PaperClaims(
    "An extension of Klamka's method to positive descriptor discrete-time linear systems with bounded inputs"
)
# Equations 11 and 13.
_E = np.array([[-0.5, 0, 1, 0], [0.25, 0, 0, 1], [-0.5, 0, 1, 0.5], [0, 0, 0, 0.5]])
_A = np.array([[1.5, 0, -2, 0], [0, 0.2, 1, 0], [1.5, 0.1, -2, -0.5], [0, 0.1, 0, 0.5]])
_B = np.array([-1, 0.5, -0.5, -0.5])
_P1 = np.array([[3, 2, -2, -2], [2, 2, -2, -2], [-1, 0, 1, 1], [1, 0, -1, 1]])
_P2 = np.array([[0, 2, 0, 0], [0, 0, 5, 0], [1, 0, 0, 0], [0, 0, 0, 1]])


def _system() -> DescriptorSystem:
    return DescriptorSystem(_E, _A, _B)


def _example() -> Problem:
    """Example 2, with the target that its numbers belong to."""
    return Problem(_system(), [2, 1, 1, 0.2], 4, Q=2, U="1/3", start="slow")


@PAPER.claim("Example 1", "The pencil is regular, of index 2, and the system is positive", HOLDS)
def _example_1() -> Evidence:
    form = _system().decompose()
    return Evidence(
        (form.n1, form.n2, form.index) == (2, 2, 2)
        and _system().positivity()
        and close(_P1 @ _B, [0, 1, 0, -1]),
        f"n1 = {form.n1}, n2 = {form.n2}, index {form.index}; positive, with B = {shown(_B)} (our copy "
        f"prints five entries), which gives the paper's P1 B = {shown(_P1 @ _B)}",
    )


@PAPER.claim("Example 1", "The system is reachable in 2 steps", QUALIFIED)
def _two_steps() -> Evidence:
    problem = _example().replace(steps=2, U=None)
    slow, full = compare(problem), solve(problem.replace(start="full"))
    return Evidence(
        slow.conditions["reachable"] and (slow.qp.status, full.status) == ("optimal", "infeasible"),
        "If only the slow states start at 0, [2, 1, 1, 0.2] is reached in 2 steps. From x0 = 0 that is "
        f"{full.status}",
        full.problem,
    )


@PAPER.claim("equation 7", "The sum over the inputs starts at k = 1", MISPRINT)
def _equation_7() -> Evidence:
    slow = np.linalg.solve(_P2, _system().simulate([1, 0, 0]).x[1])[:2]
    return Evidence(
        close(slow, [0, 1]),
        f"It starts at k = 0: u[0] = 1 gives the slow state {shown(slow)} at step 1, not 0",
    )


@PAPER.claim("equation 16", "[B2, N B2] = [[0, 2], [2, 0]]", MISPRINT)
def _equation_16() -> Evidence:
    N, B2 = (_P1 @ _E @ _P2)[2:, 2:], (_P1 @ _B)[2:]
    found = np.column_stack([B2, N @ B2])
    return Evidence(close(found, [[0, -1], [-1, 0]]), f"The paper's own P1 and P2 give {shown(found)}")


@PAPER.claim("equation 32", "The least energy is xfᵀ W⁻¹ xf", MISPRINT)
def _equation_32() -> Evidence:
    problem, W = _example(), np.array([333, 37, 1, 1]) / 2  # equations 42 and 48
    xf, least = statement_of(problem).target.value, solve(problem).energy
    plain, transformed = (float(np.sum(x**2 / W)) for x in (xf, np.linalg.solve(_P2, xf)))
    return Evidence(
        close(least, transformed) and not close(least, plain),
        f"It needs the target P2⁻¹ xf, which gives {transformed:.6g}, the optimum; xf itself gives "
        f"{plain:.6g}",
    )


@PAPER.claim("equation 43", "[u1, u0] = [1, 2/3]", MISPRINT)
def _equation_43() -> Evidence:
    u = flat(closed_form(_example().replace(steps=2), exact=True).u_exact)[1::-1]
    return Evidence(u == [1, Fraction(1, 3)], f"[u1, u0] = {shown(u)}")


@PAPER.claim("Example 2", "xf = [2, 1, 1, 2] is reached with u < 1/3", FAILS)
def _as_stated() -> Evidence:
    problem = _example().replace(xf=[2, 1, 1, 2])
    found, horizon = solve(problem, exact=True), shortest_horizon(problem.replace(steps=None))
    return Evidence(
        (found.reason, found.bound_needed_exact, horizon.status) == ("bound_too_low", Fraction(6), "never"),
        f"The last entry needs an input of 2, which is {found.bound_needed_exact} times U, so it is "
        f"{horizon.status} reached",
        problem,
    )


@PAPER.claim("Example 2", "The least energy is 2/333 + 2/37 + 0.16", QUALIFIED)
def _its_numbers() -> Evidence:
    found = compare(_example(), exact=True)
    return Evidence(
        (found.verdict, found.qp.energy_exact) == ("agree", Fraction(20, 333) + Fraction(16, 100)),
        f"That is {found.qp.energy_exact}, the optimum for the target [2, 1, 1, 0.2], which equation 49 uses",
    )


@PAPER.claim("Example 2", "The inputs steer the system from x0 = 0", FAILS)
def _from_rest() -> Evidence:
    x, problem = solve(_example()).x, _example().replace(start="full", steps=None)
    steps = shortest_horizon(problem).steps
    return Evidence(
        x is not None and close(x[0], [0, 30 / 37, 0, 18 / 333]) and steps == 6,
        f"The first two inputs force x[0] = {shown(None if x is None else x[0])}. From rest it takes "
        f"{steps} steps, not 4",
        problem.replace(steps=4),
    )


@PAPER.claim("Theorem 4, condition 2", "A Metzler A1 is enough for positivity", FAILS)
def _metzler() -> Evidence:
    system = DescriptorSystem(np.diag([1, 0]), np.diag([-1, 1]), [1, -1])
    return _turns_negative(system, "E = diag(1, 0), A = diag(−1, 1), B = [1, −1]", "A1 must be nonnegative")


@PAPER.claim("Theorem 4, condition 3", "−B2 ≥ 0 is enough for positivity", FAILS)
def _fast_signs() -> Evidence:
    system = DescriptorSystem([[0, -1], [0, 0]], np.eye(2), [0, -1])
    return _turns_negative(
        system, "E = [[0, −1], [0, 0]], A = I, B = [0, −1]", "every −NᵏB2 must be nonnegative"
    )


def _turns_negative(system: DescriptorSystem, spelled: str, remedy: str) -> Evidence:
    problem = Problem(system, [1, 1], 2, start="slow")
    lowest, conditions = system.simulate([0, 1, 0, 0, 0]).x.min(), compare(problem).conditions
    return Evidence(
        conditions["positive_as_printed"] and conditions["positive"].holds is False and lowest == -1,
        f"{spelled} meets the theorem, yet a unit input takes a state to {lowest:g}: {remedy}",
        problem,
    )


@PAPER.claim("Theorem 4, condition 1", "A positive system has a monomial P2", FAILS)
def _monomial_p2() -> Evidence:
    system = DescriptorSystem(np.diag([1, 0]), [[1, 0], [1, -1]], [1, 0])
    x = system.simulate([1, 2, 0], x0=[1, 1]).x
    return Evidence(
        system.positivity() and not system.decompose().monomial and close(x[:, 1], x[:, 0]),
        "E = diag(1, 0), A = [[1, 0], [1, −1]], B = [1, 0] has no monomial P2, yet it stays nonnegative "
        f"from every consistent nonnegative start, since x2 = x1 only adds up the inputs: {shown(x)}",
        Problem(system, [1, 1], 2),
    )


@PAPER.claim(
    "Theorem 6, with K = 0", "There is a solution only if the input of equation 36 is below U", FAILS
)
def _theorem_6() -> Evidence:
    problem = Problem(DescriptorSystem(0, 1, [[-1, -2]]), [2.7], 1, U=1, start="slow")
    formula, found = flat(closed_form(problem).u)[-2:], solve(problem)
    return Evidence(
        close(formula, [0.54, 1.08]) and found.status == "optimal",
        f"For E = 0, A = 1, B = [−1, −2], U = 1 and the target 2.7, it is {shown(formula)}, yet [0.9, 0.9] "
        f"is admissible, and the least energy is {shown(found.energy)}",
        problem,
    )


@PAPER.claim(
    "equation 37", "Its K term is R (I − Rᵀ(R Rᵀ)⁻¹R) K, with I and K of the fast state's size", MISPRINT
)
def _equation_37() -> Evidence:
    R = -DescriptorSystem(0, 1, [[-1, -2]]).decompose().B2
    projector = R.T @ np.linalg.solve(R @ R.T, R)
    return Evidence(
        len(projector) != len(R),
        f"The sizes do not match with several inputs: for B = [−1, −2], I has {len(R)} row and Rᵀ(R Rᵀ)⁻¹R "
        f"has {len(projector)}",
    )
