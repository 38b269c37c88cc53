"""The commands that check a claim: verify and audit."""

from argparse import Namespace
from pathlib import Path

import posqp
from posqp.cli.common import (
    Commands,
    Exit,
    Once,
    add_command,
    add_file_options,
    add_report_options,
    emit,
    read_problem,
)
from posqp.core.errors import InputError


def add_commands(commands: Commands) -> None:
    verify = add_command(commands, "verify", _verify, "check someone's inputs, or a saved result")
    add_file_options(verify, "a problem file, or without --inputs a saved result")
    verify.add_argument("--inputs", action=Once, metavar="MATRIX", help="the inputs to check, one row a step")
    verify.add_argument(
        "--energy", action=Once, metavar="NUMBER", help="the energy claimed for them, as printed"
    )
    add_report_options(verify)
    audit = add_command(commands, "audit", _audit, "recompute the papers' examples and claims")
    audit.add_argument(
        "paper", nargs="?", metavar="PAPER", help="one only: bounded, fractional, descriptor or circuits"
    )
    add_report_options(audit)


def _verify(args: Namespace) -> int:
    if args.inputs is not None:
        verification = posqp.verify(read_problem(args), args.inputs, args.energy)
    elif (
        args.energy is not None or args.set or Path(args.file).suffix.lower() not in (".json", ".npz", ".mat")
    ):
        raise InputError(
            "--inputs: found none, expected the inputs to check, or else a result saved as .json, .npz "
            "or .mat with neither --energy nor --set"
        )
    else:
        verification = posqp.verify(args.file)
    emit(verification, args)
    return Exit.PROVED if verification.ok else Exit.CLAIM_FAILS


def _audit(args: Namespace) -> int:
    audit = posqp.audit(args.paper)
    emit(audit, args)
    return Exit.PROVED if audit.ok else Exit.CLAIM_FAILS
