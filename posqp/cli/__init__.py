"""The command line: arguments in, report out. Each command imports what it needs when it runs."""

import argparse
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from posqp.cli import answers, checks, parameters, problems, tables
from posqp.cli.common import Exit, spare_sources, tell
from posqp.core.errors import Error, InputError
from posqp.core.version import __version__
from posqp.report.printable import printable


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every encoding has α or ≤
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = _run(argv)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python flushes once more on its way out, which must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.BROKEN_PIPE
    except KeyboardInterrupt as stop:
        return _complain(". ".join(["interrupted", *getattr(stop, "__notes__", ())]), Exit.INTERRUPTED)
    except (InputError, OSError) as error:
        return _complain(str(error), Exit.BAD_INPUT)
    except Error as error:
        return _complain(". ".join([str(error), *getattr(error, "__notes__", ())]), Exit.UNDECIDED)
    except MemoryError:
        return _complain("the problem does not fit in this machine's memory", Exit.UNDECIDED)
    return status


def _run(argv: Sequence[str] | None) -> int:
    parser = argparse.ArgumentParser(
        prog="posqp",
        description="Minimum-energy control of positive linear systems, with proofs.",
        epilog="To begin: posqp example bounded_paper > problem.toml && posqp compare problem.toml",
    )
    parser.add_argument("--version", action="version", version=f"posqp {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for group in (answers, tables, parameters, checks, problems):
        group.add_commands(commands)
    try:
        args, unknown = parser.parse_known_args(argv)
        if unknown:
            parser.error(printable(f"unrecognized arguments: {' '.join(unknown)}{_hint(args, unknown)}"))
    except SystemExit as stop:
        return Exit.BAD_INPUT if stop.code else Exit.PROVED
    if "run" not in args:
        parser.print_help(sys.stderr)
        return Exit.BAD_INPUT
    spare_sources(args)
    with _telling_what_is_read():
        return int(args.run(args))


class _Teller(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(record.getMessage())


@contextmanager
def _telling_what_is_read() -> Iterator[None]:
    """A line for each file."""
    log, teller = logging.getLogger("posqp.files"), _Teller()
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(teller)
    try:
        yield
    finally:
        log.removeHandler(teller)
        log.setLevel(level)


def _hint(args: argparse.Namespace, unknown: Sequence[str]) -> str:
    """A key of the problem, given as --steps 5 or steps=5, belongs after --set."""
    from posqp.problem import PROBLEM_KEYS

    key, _, value = unknown[0].lstrip("-").partition("=")
    key = key.replace("-", "_")
    if "set" not in args or key not in (*PROBLEM_KEYS, "kind", "alpha", "A", "B", "C", "D", "E"):
        return ""
    if not value and len(unknown) > 1 and not unknown[1].startswith("--"):
        value = unknown[1]
    return f". To change a key of the problem, write --set {key}={value or 'VALUE'}"


def _show_warning(message: Warning | str, *where: object, **more: object) -> None:
    """Without Python's file name and source line, which mean nothing to the user."""
    tell(message)


def _complain(message: str, status: Exit) -> int:
    tell(message)
    return status
