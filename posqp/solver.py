"""`solve` and `closed_form`: from a Problem to a result, for every kind."""

from __future__ import annotations

import numpy as np

from posqp.core.errors import InputError
from posqp.core.settings import DEFAULT_TIME_LIMIT, Settings
from posqp.formulation.transfer import Transfer
from posqp.papers.closed_form import formula
from posqp.problem import Problem
from posqp.qp.answer import describe
from posqp.qp.batch import Solved
from posqp.qp.decide import decide, require_exact_form
from posqp.qp.outcome import Log
from posqp.results import ClosedForm, Solution


def solve(
    problem: Problem, solver: str = "auto", *, exact: bool = False, time_limit: float = DEFAULT_TIME_LIMIT
) -> Solution:
    """The constrained optimum with its proof, or the proof that there is none, or `undecided`.

    `solver` is "auto", "newton", "osqp" or an installed cvxpy solver. It only gives the starting point.
    `exact` works in fractions. `time_limit` bounds, in seconds, the search at higher precision.
    """
    return solve_with(problem, Settings.read(solver, exact, time_limit))


def closed_form(
    problem: Problem, *, exact: bool = False, time_limit: float = DEFAULT_TIME_LIMIT
) -> ClosedForm:
    """The papers' Gramian formula and the constraints that it breaks. It is never clipped."""
    return closed_form_with(problem, Settings.read("auto", exact, time_limit))


def solve_with(
    problem: Problem, settings: Settings, transfer: Transfer | None = None, solved: Solved | None = None
) -> Solution:
    if needs_grid(problem):
        from posqp.continuous.refine import solve_refined

        return solve_refined(problem, settings)
    if problem.steps is None and problem.tf is None:
        from posqp.horizon.steps import fewest_steps_solution

        return fewest_steps_solution(problem, settings)
    transfer, log = transfer or transfer_of(problem), Log()
    if solved is not None:
        log.stages.append(solved.stage)
    outcome = decide(transfer, settings, log, solved and solved.optimum)
    return describe(problem, transfer, outcome, log.stages, settings.deadline)


def closed_form_with(problem: Problem, settings: Settings, transfer: Transfer | None = None) -> ClosedForm:
    if needs_grid(problem):
        from posqp.papers.continuous_form import continuous_formula

        return continuous_formula(problem, settings)
    if problem.steps is None and problem.tf is None:
        raise InputError("steps: found none, expected the horizon of the closed form")
    transfer = transfer or transfer_of(problem)
    require_exact_form(transfer, settings)
    return formula(problem, transfer, settings)


def needs_grid(problem: Problem) -> bool:
    """Whether the input is free in continuous time, so that posqp chooses the intervals."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem: found {type(problem).__name__}, expected a Problem; posqp.load reads a file"
        )
    if "tf" in problem.system._problem_keys and problem.tf is None:
        raise InputError("tf: found none, expected the final time; shortest_horizon finds the least one")
    return problem.tf is not None and problem.intervals is None


def transfer_of(problem: Problem, like: Transfer | None = None) -> Transfer:
    with np.errstate(all="ignore"):  # a response that overflows goes on to higher precision
        return problem.system._transfer(problem, like)
