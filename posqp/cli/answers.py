"""The commands that answer one problem: compare, solve and horizon."""

from argparse import Namespace

import posqp
from posqp.cli.common import (
    Commands,
    add_command,
    add_problem_options,
    emit,
    exit_status,
    read_problem,
    solver_options,
)


def add_commands(commands: Commands) -> None:
    add_problem_options(add_command(commands, "compare", _compare, "set the formula beside the true optimum"))
    add_problem_options(add_command(commands, "solve", _solve, "find the optimum, with its proof"))
    horizon = add_command(commands, "horizon", _horizon, "find the fewest steps, or the least time")
    add_problem_options(horizon)
    horizon.add_argument("--max-steps", type=int, metavar="N", help="search no further than this")


def _compare(args: Namespace) -> int:
    comparison = posqp.compare(read_problem(args), **solver_options(args))
    emit(comparison, args)
    return exit_status([comparison.verdict])


def _solve(args: Namespace) -> int:
    solution = posqp.solve(read_problem(args), **solver_options(args))
    emit(solution, args)
    return exit_status([solution.status])


def _horizon(args: Namespace) -> int:
    horizon = posqp.shortest_horizon(read_problem(args), **solver_options(args, "max_steps"))
    emit(horizon, args)
    return exit_status([horizon.status])
