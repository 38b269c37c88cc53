"""A comparison at each point of a grid of parameters, as a tidy table."""

from __future__ import annotations

import hashlib
import json
import math
import os
import reprlib
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from itertools import islice, product
from typing import Any

from posqp.comparator import compare
from posqp.core import limits
from posqp.core.data import read, read_number
from posqp.core.errors import Error, InputError
from posqp.core.settings import DEFAULT_TIME_LIMIT, Settings
from posqp.files.family import Family
from posqp.problem import PROBLEM_KEYS, Problem, require_problem
from posqp.results import plain
from posqp.studies.parallel import MAX_PROBLEMS, Study, Workers, progress_bar, tally
from posqp.studies.sweep_table import Row, SweepTable
from posqp.systems.base import dynamics_of, keys_of
from posqp.systems.delays import DELAY_KEYS

_WORD_KEYS = ("strict", "start", "aim", "normalize")  # whose values are not numbers


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sweep(Study):
    """One row for each point, with the last varied key changing fastest."""

    message: str
    varied: tuple[str, ...]
    rows: list[Row]
    problem: Problem
    family: Family | None = None  # if one was swept. `problem` is then the one at its defaults


def sweep(
    problem: Problem | Family,
    *,
    solver: str = "osqp",
    exact: bool = False,
    time_limit: float = DEFAULT_TIME_LIMIT,
    jobs: int = 1,
    executor: Executor | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: bool = False,
    **vary: Iterable[object],
) -> Sweep:
    """`compare(problem.replace(**point))` for each combination of the values.

    Args:
        problem: A Problem, or a Family of any kind.
        solver, exact, time_limit: As for `compare`. The time is for each point.
        jobs, executor, progress: As for `solve_many`.
        output: A CSV file that gains each row as it finishes.
        resume: Complete that file.
        **vary: The values of each key or parameter, as in `U=[1, 2], steps=[3, 4]`.

    Returns:
        A Sweep, with `rows`. A point that fails gets the verdict "error", and the rest go on.

    Example:
        >>> problem = posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2)
        >>> [row["verdict"] for row in posqp.sweep(problem, U=[1, 1.9, 3]).rows]
        ['infeasible', 'differ', 'agree']
    """
    require_variable(problem, vary)
    swept, family = problem, problem if isinstance(problem, Family) else None
    problem = problem.at() if isinstance(problem, Family) else problem
    options = {"solver": Settings.read(solver, exact, time_limit).solver, "exact": exact}
    workers = Workers.read(jobs, executor)
    axes = _read_axes(vary)
    # The table shows each value in the order of the names.
    for key in axes.keys() & set(PROBLEM_KEYS).difference(family.parameters if family else ()):
        axes[key] = [dynamics_of(problem.system).matcher().by_name(key, value) for value in axes[key]]
    grid = {key: [_spelling(key, value) for value in values] for key, values in axes.items()}
    cells = product(*([_cell(key, value) for value in values] for key, values in grid.items()))
    points = [dict(zip(axes, point, strict=True)) for point in cells]
    table = SweepTable(points, output, partial(_fingerprint, swept, grid, options), resume)
    tasks = [
        (number, dict(zip(axes, values, strict=True)))
        for number, values in enumerate(product(*axes.values()))
        if number not in table.found
    ]
    work = partial(_compare_at, swept, {**options, "time_limit": time_limit})
    try:
        with progress_bar(progress, len(points), len(table.found)) as advance:
            for (number, _), found in workers.run(work, tasks):
                table.add(number, {"verdict": "error", "error": found} if isinstance(found, str) else found)
                advance(1)
    except (KeyboardInterrupt, Error) as stop:
        if output is not None:
            stop.add_note(
                f"{output} has {len(table.found):,} of {len(points):,} points; resume to complete it"
            )
        raise
    table.write()
    rows = table.rows()
    return Sweep(
        message=tally("point", rows, "verdict"), varied=tuple(axes), rows=rows, problem=problem, family=family
    )


def require_variable(problem: Problem | Family, keys: Iterable[str]) -> None:
    """Refuse a key at which every point would fail."""
    parameters = list(problem.parameters) if isinstance(problem, Family) else []
    problem = problem.at() if isinstance(problem, Family) else problem
    require_problem(problem)
    system = problem.system
    of_others = {"steps", "tf", "intervals", "start"}.difference(dynamics_of(system).problem_keys)
    required, optional = keys_of(type(system))
    known = [key for key in (*PROBLEM_KEYS, *required, *optional) if key not in of_others]
    known = [*parameters, *(key for key in dict.fromkeys(known) if not key.endswith("_names"))]
    if not list(keys):
        raise InputError("sweep: found nothing to vary, expected such as U=[0.5, 1] or steps=range(2, 13)")
    for key in keys:
        if key not in known:
            raise InputError(f"{key}: found a key that cannot vary here, expected one of {', '.join(known)}")


def _read_axes(vary: Mapping[str, Iterable[object]]) -> dict[str, list[object]]:
    """The points are counted before any values are listed, as far as the values know their number."""
    counts = {key: _known_count(values) for key, values in vary.items()}
    axes = {}
    for key, values in vary.items():
        limits.require_at_most(", ".join(vary), math.prod(counts.values()), MAX_PROBLEMS, "points")
        room = MAX_PROBLEMS * counts[key] // math.prod(counts.values())
        axes[key] = _read_axis(key, values, room + 1)
        counts[key] = len(axes[key])
    limits.require_at_most(", ".join(vary), math.prod(counts.values()), MAX_PROBLEMS, "points or more")
    return axes


def _known_count(values: Any) -> int:
    try:
        return max(len(values), 1)
    except (TypeError, OverflowError):  # such as a generator, or a range too long for `len`
        return 1


def _read_axis(key: str, given: Any, most: int) -> list[object]:
    listed = (
        isinstance(given, Iterable)
        and not isinstance(given, str | Mapping)
        and getattr(given, "shape", None) != ()
    )
    values = list(islice(given, most)) if listed else []
    if not values:
        raise InputError(f"{key}: found {reprlib.repr(given)}, expected a list of values to sweep over")
    return values


def _spelling(key: str, value: object) -> Any:
    """A value as a problem file would hold it. Whether it suits the problem shows at its point."""
    if key in DELAY_KEYS and isinstance(value, Mapping):
        return {str(delay): read(key, matrix).plain() for delay, matrix in value.items()}
    return plain(value) if value is None or key in _WORD_KEYS else read(key, value, infinite=True).plain()


def _cell(key: str, spelling: Any) -> object:
    """A value as a table shows it: "1/3" as a number, and a vector or matrix as text."""
    if isinstance(spelling, list | dict):
        return json.dumps(spelling)
    if isinstance(spelling, str) and key not in _WORD_KEYS:
        return float(read_number(key, spelling))
    return spelling


def _fingerprint(
    problem: Problem | Family, grid: Mapping[str, list[Any]], options: Mapping[str, object]
) -> str:
    """The same for two sweeps only if their problem, points and solver are."""
    text = json.dumps([problem.to_dict(), list(grid.items()), options], sort_keys=True, default=str)
    return "s" + hashlib.sha256(text.encode()).hexdigest()[:15]  # the letter keeps it text in a spreadsheet


def _compare_at(
    problem: Problem | Family, options: dict[str, Any], task: tuple[int, dict[str, object]]
) -> Row:
    changed = problem.at(**task[1]) if isinstance(problem, Family) else problem.replace(**task[1])
    comparison = compare(changed, **options)
    qp = comparison.qp
    found: Row = {
        "verdict": comparison.verdict,
        "energy": qp.energy,
        "closed_form_energy": comparison.closed_form.energy,
        "energy_gap": comparison.energy_gap,
        "reason": qp.reason,
        "predicted": comparison.predicted,
        **{name: condition.holds for name, condition in comparison.conditions.items()},
    }
    if changed.steps is None and changed.tf is None:
        found["fewest_steps"] = qp.steps
    if options["exact"]:
        found["energy_exact"] = qp.energy_exact
    return {name: plain(value) for name, value in found.items()}
