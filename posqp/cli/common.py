"""What the commands share: options, reading the problem, and delivering a result."""

from __future__ import annotations

import json
import os
import sys
from argparse import Action, ArgumentError, ArgumentParser, ArgumentTypeError, Namespace, _SubParsersAction
from collections.abc import Callable, Iterable
from enum import IntEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import posqp
from posqp.core.errors import InputError
from posqp.report.printable import printable
from posqp.report.saving import DATA_FORMATS, DOCUMENT_FORMATS, PLOT_FORMATS

if TYPE_CHECKING:
    from posqp.results import Result

Commands: TypeAlias = "_SubParsersAction[ArgumentParser]"

_REPORT_FORMATS = DATA_FORMATS + DOCUMENT_FORMATS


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
    parser.add_argument("--json", action="store_true", help="print JSON and nothing else")
    add_output(parser, "-o", "--output", formats=_REPORT_FORMATS, help="also write")


def add_timed_options(parser: ArgumentParser, effect: str) -> None:
    """The options of every command that answers for a file. `effect` is that of its time limit."""
    add_file_options(parser)
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help=effect)
    add_report_options(parser)


def add_problem_options(parser: ArgumentParser) -> None:
    """The options of every command that solves."""
    add_timed_options(parser, "give up on a problem, as undecided, after this")
    add_plot(parser)
    parser.add_argument("--solver", metavar="NAME", help="auto, newton, osqp, or an installed cvxpy solver")
    parser.add_argument("--exact", action="store_true", help="answer in fractions (discrete time)")


def add_plot(parser: ArgumentParser) -> None:
    add_output(parser, "--plot", formats=PLOT_FORMATS, help="draw to")


def add_output(parser: ArgumentParser, *flags: str, formats: tuple[str, ...], **options: Any) -> None:
    options["help"] += f" {', '.join(formats)}; may repeat"
    parser.add_argument(
        *flags, action="append", default=[], type=_new_file(formats), metavar="FILE", **options
    )


def _new_file(formats: tuple[str, ...]) -> Callable[[str], Path]:
    """An argument type that refuses a path before any time is spent on solving."""

    def checked(text: str) -> Path:
        from posqp.files.atomic import require_writable

        path = Path(text).expanduser()
        if (suffix := path.suffix.lower()) not in formats:
            hint = ""
            if suffix in PLOT_FORMATS:
                hint = "; pictures go with --plot, where the command has one"
            elif formats == PLOT_FORMATS and suffix in _REPORT_FORMATS:
                hint = f"; {suffix} goes with --output"
            raise ArgumentTypeError(
                f"found {text!r}, expected a name that ends in {', '.join(formats)}{hint}"
            )
        if path.is_dir() or not path.parent.is_dir():
            raise ArgumentTypeError(f"found {text!r}, expected a file in a folder that exists")
        try:
            require_writable(path)
        except InputError as error:
            raise ArgumentTypeError(str(error)) from error
        return path

    return checked


class Once(Action):
    """For a file that is read: a second one must not silently take the place of the first."""

    def __call__(self, parser: ArgumentParser, args: Namespace, value: Any, flag: str | None = None) -> None:
        if getattr(args, self.dest) is not None:
            raise ArgumentError(self, "found it twice, expected it once")
        setattr(args, self.dest, value)


def spare_sources(args: Namespace) -> None:
    """Refuse an output that would replace a file named on the same command line."""
    sources = [getattr(args, name, None) for name in ("file", "inputs", "targets", "starts")]
    for output in filter(os.path.isfile, getattr(args, "output", ())):
        if any(source and os.path.isfile(source) and output.samefile(source) for source in sources):
            raise InputError(f"{output}: found a file that is read as the output, expected another name")


def overrides(args: Namespace) -> dict[str, Any]:
    from posqp.files.problems import parse_setting

    return dict(map(parse_setting, args.set))


def read_problem(args: Namespace) -> posqp.Problem:
    return posqp.load(args.file, **overrides(args))


def read_family(args: Namespace) -> posqp.Family:
    return posqp.Family.load(args.file, **overrides(args))


def solver_options(args: Namespace, *more: str) -> dict[str, Any]:
    """The options that were given, so that each default has one home, in the function that is called."""
    given = {name: getattr(args, name, None) for name in ("solver", "exact", "time_limit", *more)}
    return {name: value for name, value in given.items() if value is not None}


def emit(result: Result, args: Namespace) -> None:
    """Write the files first, so that a closed pipe cannot lose them. Print even if that fails."""
    try:
        for path in (*args.output, *getattr(args, "plot", ())):
            result.save(path)
    finally:
        if args.json:
            print(json.dumps(result.to_dict(), allow_nan=False))
        else:
            from posqp.report.terminal import show

            show(result)


def tell(message: object) -> None:
    """On standard error, so that --json stays clean."""
    print(f"posqp: {printable(str(message))}", file=sys.stderr)


def exit_status(statuses: Iterable[object]) -> Exit:
    """UNDECIDED unless every one of the statuses or verdicts is a proved answer."""
    unproved = {"undecided", "not_within_limit", "error"}
    return Exit.PROVED if unproved.isdisjoint(statuses) else Exit.UNDECIDED
