"""`solve`, `closed_form` and `shortest_horizon`: from a Problem to a result, for every kind."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from posqp.core.data import read_count
from posqp.core.errors import InputError
from posqp.core.settings import DEFAULT_MAX_STEPS, DEFAULT_TIME_LIMIT, OutOfTime, Settings
from posqp.formulation.formulate import formulate
from posqp.formulation.transfer import Transfer
from posqp.papers.closed_form import formula, uncomputed, with_states
from posqp.papers.paper import paper_of
from posqp.problem import Problem, refuse_rate, require_problem
from posqp.qp.answer import describe
from posqp.qp.batch import Solved
from posqp.qp.decide import decide, in_mode
from posqp.qp.outcome import Log, Outcome
from posqp.qp.prove.optimum import Optimum
from posqp.results import ClosedForm, Horizon, Solution
from posqp.systems.base import dynamics_of
from posqp.systems.stepped import SteppedDynamics


def solve(
    problem: Problem, solver: str = "auto", *, exact: bool = False, time_limit: float = DEFAULT_TIME_LIMIT
) -> Solution:
    """The constrained optimum with its proof, or the proof that there is none, or `undecided`:

        minimise uᵀHu subject to R u = d, u_min ≤ u < U and the problem's other constraints.

    H has Q for each step, R is the reachability matrix, and d the target less the response without input.

    Args:
        problem: Left without `steps`, it is solved at the fewest that reach the target.
        solver: "auto", "newton", "osqp" or an installed cvxpy solver. It only gives the starting point.
        exact: Answer in fractions too, with no ties. For the kinds in discrete time.
        time_limit: In seconds. What is not proved by then is `undecided`.

    Example:
        >>> problem = posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2, U=1.9)
        >>> posqp.solve(problem).u.round(6).tolist()
        [[1.9], [1.2]]
    """
    return solve_with(problem, Settings.read(solver, exact, time_limit))


def closed_form(
    problem: Problem, *, exact: bool = False, time_limit: float = DEFAULT_TIME_LIMIT
) -> ClosedForm:
    """The papers' formula u = H⁻¹RᵀW⁻¹d, with W = R H⁻¹Rᵀ, and the constraints that it breaks.

    It is the least energy over inputs of any sign and size, and is never clipped.

    Args:
        problem: It needs a horizon, `steps` or `tf`.
        exact, time_limit: As for `solve`.

    Example:
        >>> formula = posqp.closed_form(posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2, U=1.9))
        >>> formula.u.round(6).tolist(), formula.violations
        ([[2.0], [1.0]], ['bound'])
    """
    return closed_form_with(problem, Settings.read("auto", exact, time_limit))


def shortest_horizon(
    problem: Problem,
    solver: str = "auto",
    *,
    max_steps: int = DEFAULT_MAX_STEPS,
    exact: bool = False,
    time_limit: float = DEFAULT_TIME_LIMIT,
) -> Horizon:
    """The fewest steps q, or the least time, for which R(q) u = d(q) has an admissible solution.

    Args:
        problem: Its own horizon is ignored. In continuous time, every input needs a bound.
        max_steps: The longest horizon that is tried. A proof of `never` covers all.
        solver, exact, time_limit: As for `solve`. The time is for the whole search.

    Example:
        >>> leaky = posqp.Problem(posqp.DiscreteSystem(0.5, 1), xf=[1.6], U=1)
        >>> posqp.shortest_horizon(leaky).steps, posqp.shortest_horizon(leaky.replace(xf=[3])).status
        (3, 'never')
    """
    require_problem(problem)
    settings, limit = Settings.read(solver, exact, time_limit), read_count("max_steps", max_steps)
    if isinstance(dynamics_of(problem.system), SteppedDynamics):
        from posqp.horizon.steps import fewest_steps

        return fewest_steps(problem, settings, limit, solve_with)
    from posqp.horizon.least_time import least_time

    return least_time(problem, settings)


def solve_with(
    problem: Problem, settings: Settings, transfer: Transfer | None = None, solved: Solved | None = None
) -> Solution:
    if needs_grid(problem):
        from posqp.continuous.refine import solve_refined

        return solve_refined(problem, settings)
    if problem.steps is None and problem.tf is None:
        from posqp.horizon.steps import fewest_steps_solution

        return fewest_steps_solution(problem, settings, solve_with)
    try:
        transfer, log = transfer or formulate(problem, settings.deadline), Log()
    except OutOfTime as error:
        return unformulated(problem, error)
    if solved is not None:
        log.stages.append(solved.stage)
    outcome = decide_posed(problem, transfer, settings, log, solved and solved.optimum)
    return describe(problem, transfer, outcome, log.stages, settings.deadline)


def decide_posed(
    problem: Problem, transfer: Transfer, settings: Settings, log: Log, proof: Optimum | None
) -> Outcome:
    """For a transfer whose first rows are the problem's target."""
    if problem.intervals and not proof:
        from posqp.continuous.held import decide_held

        return decide_held(problem, transfer, settings, log)
    return decide(transfer, settings, log, proof)


def closed_form_with(problem: Problem, settings: Settings, transfer: Transfer | None = None) -> ClosedForm:
    if needs_grid(problem):
        from posqp.papers.continuous_form import continuous_formula

        return continuous_formula(problem, settings)
    if problem.steps is None and problem.tf is None:
        raise InputError("steps: found none, expected the horizon of the closed form")
    try:
        transfer = transfer or formulate(problem, settings.deadline)
    except OutOfTime as error:
        return uncomputed(problem, error)
    transfer = in_mode(transfer, settings)
    found = with_states(formula(problem, transfer, settings), problem, transfer, settings.deadline)
    if parts := paper_of(problem).parts:
        with suppress(OutOfTime), np.errstate(all="ignore"):
            return replace(found, parts=parts(problem, settings))
    return found


def unformulated(problem: Problem, error: OutOfTime) -> Solution:
    message = f"posqp could not compute the response: {error}. A larger time_limit may settle it."
    return Solution(status="undecided", message=message, steps=problem.steps, problem=problem)


def needs_grid(problem: Problem) -> bool:
    """Whether the input is free in continuous time, so that posqp chooses the intervals."""
    require_problem(problem)
    if "tf" in dynamics_of(problem.system).problem_keys and problem.tf is None:
        raise InputError("tf: found none, expected the final time; shortest_horizon finds the least one")
    if problem.tf is None or problem.intervals is not None:
        return False
    refuse_rate(problem)
    return True
