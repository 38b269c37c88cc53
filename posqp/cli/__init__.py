"""The command line: arguments in, report out. Each command imports what it needs when it runs."""

import argparse
import io
import os
import sys
from collections.abc import Sequence

from posqp.cli import answers, checks, problems, tables
from posqp.cli.common import Exit
from posqp.errors import Error, InputError
from posqp.report.printable import printable
from posqp.version import __version__


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every encoding has α or ≤
    try:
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
    for group in (answers, tables, checks, problems):
        group.add_commands(commands)
    try:
        args = parser.parse_args(argv)
    except SystemExit as stop:
        return Exit.BAD_INPUT if stop.code else Exit.PROVED
    if "run" not in args:
        parser.print_help(sys.stderr)
        return Exit.BAD_INPUT
    return int(args.run(args))


def _complain(message: str, status: Exit) -> int:
    print(f"posqp: {printable(message)}", file=sys.stderr)
    return status
