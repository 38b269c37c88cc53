"""Many transitions of one system, which share the reachability matrix and its factors."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence, Sized
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from itertools import product
from operator import itemgetter
from typing import Any

import numpy as np

from posqp.core import limits
from posqp.core.data import Data, Floats, describe, read, read_flag
from posqp.core.errors import InputError
from posqp.core.labels import LAYOUTS, Matcher, as_names, labelled
from posqp.core.settings import DEFAULT_TIME_LIMIT, Deadline, OutOfTime, Settings
from posqp.formulation.formulate import formulate
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem, statement_of
from posqp.qp.batch import group_size, solve_together
from posqp.results import Solution, plain
from posqp.solver import needs_grid, solve_with, unformulated
from posqp.studies.parallel import MAX_PROBLEMS, Study, Workers, attempt, progress_bar, tally
from posqp.systems.base import dynamics_of

_LONGEST_RUN = 100  # of transitions that share one matrix: building it again costs a hundredth
_RUNS_ON_EXECUTOR = 32  # whose number of workers is not known
_FIELDS = ("status", "energy", "attained", "reason", "bound_needed", "tie")
_FreshSettings = Callable[[], Settings]  # each call starts the clock anew


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Batch(Study):
    """One row for each transition, by start and then by target."""

    message: str
    rows: list[dict[str, Any]]
    energies: Floats  # for each transition, or with `pairs` starts by targets; NaN where there is no optimum
    problem: Problem
    solutions: tuple[Solution | None, ...]  # each row's, with its proof, or None where the row has an error


@dataclass(frozen=True, eq=False)
class Vector:
    label: object
    data: Data | None  # None is the problem's own start


def solve_many(
    problem: Problem,
    targets: object,
    starts: object = None,
    *,
    pairs: bool = False,
    solver: str = "auto",
    exact: bool = False,
    time_limit: float = DEFAULT_TIME_LIMIT,
    jobs: int = 1,
    executor: Executor | None = None,
    progress: bool = False,
) -> Batch:
    """`solve` for many transitions of one system: R u = target − the free response to its start.

    Args:
        problem: Gives all but the target and the start.
        targets: One row for each target. A mapping or a pandas frame also names them.
        starts: One start, or one for each target. Left out, the problem's own x0.
        pairs: Go from every start to every target. The starts are then the targets unless they are given.
        solver, exact, time_limit: As for `solve`. The time is for each transition.
        jobs, executor: A number of processes, or a `concurrent.futures` executor.
        progress: Show a progress bar.

    Returns:
        A Batch, with `rows`, `energies` (NaN where there is no optimum) and `solutions`.

    Example:
        >>> problem = posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2)
        >>> posqp.solve_many(problem, [[5], [10], [-1]]).energies.round(6).tolist()
        [5.0, 20.0, nan]
    """
    needs_grid(problem)  # refuses what is not a Problem, or has no final time
    Settings.read(solver, exact, time_limit)
    workers, pairs = Workers.read(jobs, executor), read_flag("pairs", pairs)
    goals, transitions = read_transitions(problem, targets, starts, pairs)
    count = len(transitions)
    runs = workers.jobs if executor is None else _RUNS_ON_EXECUTOR
    length = min(_LONGEST_RUN, math.ceil(count / runs)) if _shares_columns(problem) else 1
    tasks = [(first, transitions[first : first + length]) for first in range(0, count, length)]
    answers: list[Solution | str] = [""] * count
    work = partial(_solve_run, problem, partial(Settings.read, solver, exact, time_limit))
    with progress_bar(progress, count) as advance:
        for (first, run), found in workers.run(work, tasks):
            answers[first : first + len(run)] = [found] * len(run) if isinstance(found, str) else found
            advance(len(run))
    names = list(_FIELDS)
    if problem.steps is None and problem.tf is None:
        names.append("steps")
    if exact:
        names.append("energy_exact")
    rows = [_row(*transition, answer, names) for transition, answer in zip(transitions, answers, strict=True)]
    energies = np.array([row["energy"] if row["status"] == "optimal" else None for row in rows], dtype=float)
    return Batch(
        message=tally("transition", rows, "status"),
        rows=rows,
        energies=energies.reshape(-1, len(goals)) if pairs else energies,
        problem=problem,
        solutions=tuple(None if isinstance(answer, str) else answer for answer in answers),
    )


def read_transitions(
    problem: Problem, targets: object, starts: object, pairs: bool
) -> tuple[list[Vector], list[tuple[Vector, Vector]]]:
    """The targets, and the start and the target of each transition."""
    _require_few_transitions(problem, targets, starts, pairs)
    matcher = dynamics_of(problem.system).matcher()
    goals = _read_vectors("targets", targets, matcher, statement_of(problem).target_key)
    origins = None if starts is None else _read_vectors("starts", starts, matcher, "x0")
    return goals, _transitions(problem, goals, origins, pairs)


def posed(problem: Problem, start: Vector, goal: Vector) -> Problem:
    ends = {statement_of(problem).target_key: goal.data}
    if start.data:
        ends["x0"] = start.data
    return problem.replace(**ends)


def _require_few_transitions(problem: Problem, targets: object, starts: object, pairs: bool) -> None:
    """From the arguments' lengths alone, before their numbers are read."""
    goals = _count_rows(targets, len(statement_of(problem).target_names))
    origins = goals if starts is None else _count_rows(starts, problem.system.n)
    count = origins * goals if pairs else max(origins, goals)
    limits.require_at_most("targets", count, MAX_PROBLEMS, "transitions")


def _count_rows(given: Any, width: int) -> int:
    shape = getattr(given, "shape", None)
    if shape is None and isinstance(given, Sized) and not isinstance(given, str):
        shape = (len(given),)
    # A list as long as a row may be that one row.
    return int(shape[0]) if shape and tuple(shape) != (width,) else 1


def _read_vectors(key: str, given: object, matcher: Matcher, like: str) -> list[Vector]:
    """Rows that are each laid out like the key `like`."""
    names = matcher.axes[LAYOUTS[like].flat].known[0]
    labels: Sequence[Any] | None = None
    if isinstance(given, Mapping):
        labels, given = [str(label) for label in given], list(given.values())
    elif (table := labelled(key, given)) and table.value.ndim == 2 and table.shape[1] == len(names):
        labels = as_names(table.rows)
    given = matcher.by_name(key, given, like)
    data = read(key, given)
    if data.value.ndim < 2 and len(names) in (1, data.value.size):
        data = data.rearranged(lambda a: a.reshape(-1, len(names)))
    if data.shape[1:] != (len(names),) or (labels and len(labels) != data.shape[0]):
        raise InputError(f"{key}: found {describe(data.shape)}, expected rows of {len(names)} numbers")
    return [Vector(labels[i] if labels else i, data.rearranged(itemgetter(i))) for i in range(data.shape[0])]


def _transitions(
    problem: Problem, goals: list[Vector], starts: list[Vector] | None, pairs: bool
) -> list[tuple[Vector, Vector]]:
    if starts is not None:
        origins = starts
    elif pairs and problem.yf is not None:
        raise InputError("starts: found none, expected states to start from, since the targets are outputs")
    else:
        origins = goals if pairs else [Vector(None, None)]
    if pairs or len(origins) == 1:
        limits.require_at_most("targets", len(origins) * len(goals), MAX_PROBLEMS, "transitions")
        return list(product(origins, goals))
    if len(origins) != len(goals):
        raise InputError(
            f"starts: found {len(origins)}, expected one, or one for each target ({len(goals)}), or pairs"
        )
    return list(zip(origins, goals, strict=True))


def _shares_columns(problem: Problem) -> bool:
    """A grid or a horizon that posqp chooses depends on the target."""
    return problem.steps is not None or problem.intervals is not None


def _solve_run(
    problem: Problem, fresh: _FreshSettings, task: tuple[int, list[tuple[Vector, Vector]]]
) -> list[Solution | str]:
    """A start that the system refuses gets its error, and costs no other transition its answer."""
    changed = [attempt(partial(posed, problem, *transition)) for transition in task[1]]
    answers = iter(_solve_posed(problem, fresh, [each for each in changed if not isinstance(each, str)]))
    return [each if isinstance(each, str) else next(answers) for each in changed]


def _solve_posed(problem: Problem, fresh: _FreshSettings, changed: list[Problem]) -> list[Solution | str]:
    if not _shares_columns(problem):
        return [attempt(partial(solve_with, each, fresh())) for each in changed]
    answers: list[Solution | str] = []
    settings = fresh()
    try:
        like = formulate(problem.replace(x0=None), settings.deadline)
    except OutOfTime as error:
        return [unformulated(each, error) for each in changed]
    size, as_batch = group_size(like), settings.by_newton and not settings.exact
    for group in (changed[k : k + size] for k in range(0, len(changed), size)):
        transfers = [attempt(partial(_formulated, each, fresh().deadline, like)) for each in group]
        ready = [each for each in transfers if isinstance(each, Transfer)]
        found = solve_together(ready, fresh().deadline) if as_batch else {}
        for each in group:
            # Each transfer is let go once solved, since it keeps its rows in higher precision.
            if not isinstance(transfer := transfers.pop(0), Transfer):
                answers.append(transfer)
            else:
                solved = found.pop(transfer, None)
                answers.append(attempt(partial(solve_with, each, fresh(), transfer, solved)))
    return answers


def _formulated(problem: Problem, deadline: Deadline, like: Transfer) -> Transfer | Solution:
    try:
        return formulate(problem, deadline, like)
    except OutOfTime as error:
        return unformulated(problem, error)


def _row(start: Vector, goal: Vector, answer: Solution | str, names: Sequence[str]) -> dict[str, Any]:
    labels = {"start": start.label, "target": goal.label}
    if isinstance(answer, str):
        return {**labels, **dict.fromkeys(names), "status": "error", "error": answer}
    return {**labels, **{name: plain(getattr(answer, name)) for name in names}, "error": None}
