"""The commands that answer many problems: batch and sweep."""

from __future__ import annotations

import math
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

import posqp
from posqp.cli.common import (
    Commands,
    Once,
    add_command,
    add_problem_options,
    emit,
    exit_status,
    overrides,
    read_problem,
    solver_options,
)
from posqp.core.errors import InputError, import_extra

if TYPE_CHECKING:
    from posqp.studies.parallel import Study

_CONNECT_SECONDS = 10


def add_commands(commands: Commands) -> None:
    batch = add_command(commands, "batch", _batch, "solve many transitions of one system")
    add_problem_options(batch)
    batch.add_argument(
        "--targets", action=Once, required=True, metavar="MATRIX", help="one row for each target"
    )
    batch.add_argument(
        "--starts", action=Once, metavar="MATRIX", help="one start, or one row for each target"
    )
    batch.add_argument(
        "--pairs", action="store_true", help="from every start (by default, every target) to every target"
    )
    batch.add_argument(
        "--closed-form", action="store_true", help="only the formula's energies, from one Gramian"
    )
    _add_worker_options(batch)
    sweep = add_command(commands, "sweep", _sweep, "compare over a grid of parameters")
    add_problem_options(sweep)
    sweep.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=VALUES",
        help="FIRST:LAST for whole numbers, FIRST:LAST:COUNT, or a list such as 1,2,5; may repeat",
    )
    sweep.add_argument("--resume", action="store_true", help="complete the table in --output FILE.csv")
    _add_worker_options(sweep)


def _add_worker_options(parser: ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("-j", "--jobs", type=int, default=1, metavar="N", help="processes on this machine")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


@contextmanager
def _run_options(args: Namespace) -> Iterator[dict[str, Any]]:
    options = {**solver_options(args, "jobs"), "progress": sys.stderr.isatty()}
    if args.scheduler is None:
        yield options
        return
    distributed = import_extra("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(args.scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler: found no Dask scheduler at {args.scheduler!r} ({error}), "
            "expected the address of a running one, as tcp://HOST:PORT"
        ) from error
    with client:
        yield {**options, "executor": client.get_executor(pure=False)}


def _batch(args: Namespace) -> int:
    from posqp.problem import statement_of

    problem = read_problem(args)
    targets = _read_rows("--targets", args.targets, problem, statement_of(problem).target_key)
    starts = None if args.starts is None else _read_rows("--starts", args.starts, problem, "x0")
    batch: Study
    if args.closed_form:
        batch = posqp.closed_form_many(problem, targets, starts, args.pairs, **_formula_options(args))
    else:
        with _run_options(args) as options:
            batch = posqp.solve_many(problem, targets, starts, pairs=args.pairs, **options)
    emit(batch, args)
    return exit_status(row["status"] for row in batch.rows)


def _formula_options(args: Namespace) -> dict[str, Any]:
    unused = {"solver": args.solver, "exact": args.exact, "jobs": args.jobs != 1, "scheduler": args.scheduler}
    for name in filter(unused.get, unused):
        raise InputError(f"--{name}: found beside --closed-form, which has no use for it, expected only one")
    return {} if args.time_limit is None else {"time_limit": args.time_limit}


def _read_rows(key: str, spec: str, problem: posqp.Problem, like: str) -> object:
    from posqp.files.matrices import read_matrix
    from posqp.files.request import Request
    from posqp.systems.base import dynamics_of

    return read_matrix(spec, Path(), key, Request.of(key, like, names=dynamics_of(problem.system).names))


def _sweep(args: Namespace) -> int:
    from posqp.files.family import load_either
    from posqp.studies.sweep import require_variable

    problem = load_either(args.file, overrides(args))
    vary = dict(_parse_variation(text, getattr(problem, "parameters", ())) for text in args.vary)
    if len(vary) < len(args.vary):
        raise InputError("--vary: found a key twice, expected all of its values in one place")
    require_variable(problem, vary)
    journal = next((path for path in args.output if path.suffix.lower() == ".csv"), None)
    args.output = [path for path in args.output if path != journal]  # the sweep writes it, row by row
    with _run_options(args) as options:
        sweep = posqp.sweep(problem, output=journal, resume=args.resume, **options, **vary)
    emit(sweep, args)
    return exit_status(row["verdict"] for row in sweep.rows)


def _parse_variation(text: str, parameters: Collection[str]) -> tuple[str, Any]:
    from posqp.cli.ranges import check_meaning
    from posqp.files.problems import known_spelling, parse_setting, read_value

    key, _, values = (part.strip() for part in text.partition("="))
    if not key or not all(map(str.strip, values.split(","))):
        raise InputError(f"--vary: found {text!r}, expected such as steps=2:12, U=0.2:1:17 or Q=1,2,5")
    key, whole = parse_setting(text)
    if key not in parameters and key != "q":  # which may be the papers' number of steps
        key = known_spelling(key)
    if values.startswith("["):
        return key, whole
    if ":" in values:
        check_meaning(key, [part.strip() for part in values.split(":")])
        return key, _parse_range(f"--vary {key}", values)
    return key, [read_value(key, parse_setting(f"{key}={value}")[1]) for value in values.split(",")]


@dataclass(frozen=True)
class _EvenlySpaced:
    """Like a range, it makes its values on demand, so that a sweep can refuse too many points first."""

    first: Fraction
    last: Fraction
    count: int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Fraction]:
        return (self.first + (self.last - self.first) * k / (self.count - 1) for k in range(self.count))


def _parse_range(key: str, text: str) -> range | _EvenlySpaced:
    """In fractions, so that 0.1:0.5:5 holds 0.3 and not a double beside it."""
    from posqp.core.data import read_count, read_number
    from posqp.studies.parallel import MAX_PROBLEMS

    parts = text.split(":")
    ends = [read_number(key, part) for part in parts[:2]]
    if len(parts) <= 3 and all(map(math.isfinite, ends)):
        first, last = Fraction(ends[0]), Fraction(ends[1])
        if len(parts) == 3:
            count = read_count(f"{key} COUNT", parts[2], MAX_PROBLEMS, least=2)
            return _EvenlySpaced(first, last, count)
        if first.denominator == last.denominator == 1 and 0 <= last - first < MAX_PROBLEMS:
            return range(int(first), int(last) + 1)
    raise InputError(
        f"{key}: found {text!r}, expected FIRST:LAST:COUNT, or FIRST:LAST for up to {MAX_PROBLEMS:,} "
        "rising whole numbers"
    )
