"""The commands that answer one problem: compare, solve, nearest and horizon."""

from __future__ import annotations

import time
from argparse import Namespace
from dataclasses import replace

import posqp
from posqp.cli.common import (
    Commands,
    add_command,
    add_plot,
    add_problem_options,
    add_timed_options,
    emit,
    exit_status,
    read_problem,
    solver_options,
)

_NEAREST_SHARE = 0.15  # of the time limit, which `nearest` gets even if the solve has used all of it


def add_commands(commands: Commands) -> None:
    add_problem_options(add_command(commands, "compare", _compare, "set the formula beside the true optimum"))
    add_problem_options(add_command(commands, "solve", _solve, "find the optimum, with its proof"))
    nearest = add_command(commands, "nearest", _nearest, "find the admissible input that ends closest")
    add_timed_options(nearest, "return the best so far after this")
    add_plot(nearest)
    horizon = add_command(commands, "horizon", _horizon, "find the fewest steps, or the least time")
    add_problem_options(horizon)
    horizon.add_argument("--max-steps", type=int, metavar="N", help="search no further than this")


def _compare(args: Namespace) -> int:
    problem, began = read_problem(args), time.perf_counter()
    comparison = posqp.compare(problem, **solver_options(args))
    emit(replace(comparison, qp=_with_nearest(comparison.qp, args, began)), args)
    return exit_status([comparison.verdict])


def _solve(args: Namespace) -> int:
    problem, began = read_problem(args), time.perf_counter()
    solution = posqp.solve(problem, **solver_options(args))
    emit(_with_nearest(solution, args, began), args)
    return exit_status([solution.status])


def _with_nearest(solution: posqp.Solution, args: Namespace, began: float) -> posqp.Solution:
    """Where there is no optimum at a given horizon, in the time that is left."""
    from posqp.core.settings import DEFAULT_TIME_LIMIT

    problem, limit = solution.problem, args.time_limit or DEFAULT_TIME_LIMIT
    if solution.status not in ("infeasible", "undecided") or not (problem.steps or problem.tf):
        return solution
    left = max(limit - (time.perf_counter() - began), _NEAREST_SHARE * limit)
    return replace(solution, nearest=posqp.nearest(problem, left))


def _nearest(args: Namespace) -> int:
    near = posqp.nearest(read_problem(args), **solver_options(args))
    emit(near, args)
    return exit_status([near.status])


def _horizon(args: Namespace) -> int:
    horizon = posqp.shortest_horizon(read_problem(args), **solver_options(args, "max_steps"))
    emit(horizon, args)
    return exit_status([horizon.status])
