"""The commands that check a claim: verify and audit."""

import csv
import io
import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import posqp
from posqp.cli.common import (
    Commands,
    Exit,
    add_command,
    add_file_options,
    add_report_options,
    emit,
    read_problem,
)
from posqp.errors import InputError


def add_commands(commands: Commands) -> None:
    verify = add_command(commands, "verify", _verify, "check someone's inputs, or a saved result")
    add_file_options(verify, "a problem file, or without --inputs a result saved as JSON")
    verify.add_argument("--inputs", metavar="MATRIX", help="the inputs to check, one row a step")
    verify.add_argument("--energy", metavar="NUMBER", help="the energy claimed for them, as printed")
    add_report_options(verify)
    audit = add_command(commands, "audit", _audit, "recompute the papers' examples and claims")
    audit.add_argument("paper", nargs="?", metavar="PAPER", help="one paper only")
    add_report_options(audit)


def _verify(args: Namespace) -> int:
    if args.inputs is not None:
        problem = read_problem(args)
        inputs = _saved_inputs(Path(args.inputs), problem.system.input_names) or args.inputs
        verification = posqp.verify(problem, inputs, args.energy)
    elif args.energy is not None or args.set or Path(args.file).suffix.lower() != ".json":
        raise InputError(
            "--inputs: found none, expected the inputs to check, or else a result saved as JSON "
            "with neither --energy nor --set"
        )
    else:
        verification = posqp.verify(args.file)
    emit(verification, args)
    return Exit.PROVED if verification.ok else Exit.CLAIM_FAILS


def _saved_inputs(path: Path, names: Sequence[str]) -> list[list[str]]:
    """The inputs in a CSV file that --output wrote, which has the states too. Empty for any other file."""
    from posqp.files.text import read_text
    from posqp.files.writers import safe_cell

    text = read_text(path) if path.suffix.lower() == ".csv" and os.path.isfile(path) else ""
    if not text.startswith("step,"):
        return []
    try:
        table = csv.DictReader(io.StringIO(text, newline=""), restval="")
        rows = [[row[safe_cell(name)] for name in names] for row in table]
    except (KeyError, csv.Error):
        return []
    while rows and not any(rows[-1]):  # the final state has no input
        rows.pop()
    return rows


def _audit(args: Namespace) -> int:
    audit = posqp.audit(args.paper)
    emit(audit, args)
    return Exit.PROVED if audit.ok else Exit.CLAIM_FAILS
