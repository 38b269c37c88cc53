"""What the commands share: options, reading the problem, and delivering a result."""

from __future__ import annotations

import json
from argparse import ArgumentParser, ArgumentTypeError, Namespace, _SubParsersAction
from collections.abc import Callable, Iterable
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from posqp.errors import InputError

if TYPE_CHECKING:
    from posqp.problem import Problem
    from posqp.results import Result

Commands: TypeAlias = "_SubParsersAction[ArgumentParser]"

_DATA_FORMATS = (".json", ".csv", ".npz", ".mat")
_DOCUMENT_FORMATS = (".html", ".tex", ".md")
_PLOT_FORMATS = (".png", ".svg", ".pdf")


class Exit(IntEnum):
    PROVED = 0
    CLAIM_FAILS = 1
    BAD_INPUT = 2
    UNDECIDED = 3
    INTERRUPTED = 130  # as a shell reports SIGINT
    BROKEN_PIPE = 141  # and SIGPIPE


def add_command(
    commands: Commands, name: str, run: Callable[[Namespace], int], summary: str
) -> ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=f"posqp {name}: {summary}.")
    parser.set_defaults(run=run)
    return parser


def add_file_options(parser: ArgumentParser, what: str = "a problem file, TOML or JSON") -> None:
    parser.add_argument("file", metavar="FILE", help=what)
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change a key of FILE; may repeat"
    )


def add_report_options(parser: ArgumentParser) -> None:
    formats = _DATA_FORMATS + _DOCUMENT_FORMATS
    parser.add_argument("--json", action="store_true", help="print JSON and nothing else")
    parser.add_argument(
        "-o", "--output", type=new_file(formats), metavar="FILE", help=f"also write {', '.join(formats)}"
    )


def add_problem_options(parser: ArgumentParser) -> None:
    """The options of every command that solves."""
    add_file_options(parser)
    parser.add_argument("--solver", metavar="NAME", help="auto, newton, osqp, or an installed cvxpy solver")
    parser.add_argument("--exact", action="store_true", help="answer in fractions (discrete time)")
    parser.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="give up on a problem, as undecided, after this"
    )
    add_report_options(parser)
    parser.add_argument(
        "--plot", type=new_file(_PLOT_FORMATS), metavar="FILE", help=f"draw to {', '.join(_PLOT_FORMATS)}"
    )


def new_file(formats: tuple[str, ...]) -> Callable[[str], Path]:
    """An argument type that refuses a path before any time is spent on solving."""

    def checked(text: str) -> Path:
        path = Path(text)
        if path.suffix.lower() not in formats:
            raise ArgumentTypeError(f"found {text!r}, expected a name that ends in {', '.join(formats)}")
        if path.is_dir() or not path.parent.is_dir():
            raise ArgumentTypeError(f"found {text!r}, expected a file in a folder that exists")
        return path

    return checked


def read_problem(args: Namespace) -> Problem:
    from posqp.files.problems import load, parse_setting

    output = getattr(args, "output", None)
    if output and output.exists() and Path(args.file).exists() and output.samefile(args.file):
        raise InputError(f"{output}: found the problem file as the output, expected another name")
    return load(args.file, **dict(map(parse_setting, args.set)))


def solver_options(args: Namespace, *more: str) -> dict[str, Any]:
    """The options that were given, so that each default has one home, in the function that is called."""
    given = {name: getattr(args, name) for name in ("solver", "exact", "time_limit", *more)}
    return {name: value for name, value in given.items() if value is not None}


def emit(result: Result, args: Namespace) -> None:
    """Write the files first, so that a closed pipe cannot lose them. Print even if that fails."""
    try:
        if args.output:
            _write(result, args.output)
        if getattr(args, "plot", None):
            from posqp.report.plots import save_plot

            save_plot(result, args.plot)
    finally:
        if args.json:
            print(json.dumps(result.to_dict(), allow_nan=False))
        else:
            from posqp.report.terminal import show

            show(result)


def exit_status(statuses: Iterable[object]) -> Exit:
    """UNDECIDED unless every one of the statuses or verdicts is a proved answer."""
    unproved = {"undecided", "not_within_limit", "error"}
    return Exit.PROVED if unproved.isdisjoint(statuses) else Exit.UNDECIDED


def _write(result: Result, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix in _DATA_FORMATS:
        from posqp.files.writers import write_result

        write_result(result, path)
        return
    from posqp.files.atomic import write_whole
    from posqp.report import html, tables

    render = {".html": html.page, ".tex": tables.latex, ".md": tables.markdown}[suffix]
    write_whole(path, render(result))
