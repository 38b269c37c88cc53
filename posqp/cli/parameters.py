"""The commands that answer for a range of a parameter, for all targets, or in symbols: where and symbolic."""

from __future__ import annotations

from argparse import Namespace

import posqp
from posqp.cli.common import (
    Commands,
    Exit,
    Once,
    add_command,
    add_plot,
    add_timed_options,
    emit,
    exit_status,
    read_family,
    solver_options,
)
from posqp.core.errors import InputError


def add_commands(commands: Commands) -> None:
    where = add_command(commands, "where", _where, "prove for which values, or targets, the formula holds")
    add_timed_options(where, "leave the rest undecided after this")
    where.add_argument(
        "--vary",
        action=Once,
        metavar="NAME=LOW:HIGH",
        help="a parameter, or U, Q or alpha, with its range; left out, the answer is the set of targets",
    )
    where.add_argument("--claim", action=Once, metavar="EXPRESSION", help="your formula for the least energy")
    add_plot(where)
    symbolic = add_command(commands, "symbolic", _symbolic, "give R, W and the closed form in symbols")
    add_timed_options(symbolic, "leave the rest undecided after this")


def _where(args: Namespace) -> int:
    if args.vary is None:
        if args.claim is not None:
            raise InputError("--claim: found no range for it, expected also such as --vary a=0:1")
        region = posqp.formula_targets(read_family(args), **solver_options(args))
        emit(region, args)
        return exit_status([region.status])
    from posqp.files.problems import known_spelling

    name, _, ends = (part.strip() for part in args.vary.partition("="))
    if not name or name in ("claim", "time_limit") or ends.count(":") != 1:
        raise InputError(f"--vary: found {args.vary!r}, expected NAME=LOW:HIGH, such as a=0:1")
    family = read_family(args)
    vary = {name if name in family.parameters or len(name) == 1 else known_spelling(name): ends.split(":")}
    found = posqp.where(family, claim=args.claim, **solver_options(args), **vary)
    emit(found, args)
    return Exit.CLAIM_FAILS if found.claim_holds is False else exit_status(p.verdict for p in found.pieces)


def _symbolic(args: Namespace) -> int:
    found = posqp.symbolic(read_family(args), **solver_options(args))
    emit(found, args)
    return exit_status([found.status])
