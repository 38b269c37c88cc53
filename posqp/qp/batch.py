"""Many targets of one system at once: each pass over R is one matrix product for all of them.

A product with one vector waits on memory, and costs some eight times as much for each target.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from posqp.core.settings import Deadline, OutOfTime, afford
from posqp.formulation.transfer import Transfer
from posqp.qp.outcome import Run
from posqp.qp.propose.double_precision import as_proposal, is_usable, rank_floor
from posqp.qp.propose.gram import Gram
from posqp.qp.propose.newton import newton_together
from posqp.qp.propose.program import Reduction, scaled
from posqp.qp.propose.warm_start import first_guesses
from posqp.qp.prove.optimum import Optimum, check_optima
from posqp.qp.prove.rows import Rows
from posqp.results import Stage

_GROUP_ENTRIES = 1_000_000  # in the inputs of all targets of a group
_LARGEST_GROUP = 50


class Solved(NamedTuple):
    """An optimum that was found and checked beside those of other targets."""

    optimum: Optimum
    stage: Stage


def group_size(transfer: Transfer) -> int:
    """How many targets to take at once."""
    return max(2, min(_LARGEST_GROUP, _GROUP_ENTRIES // len(transfer.upper)))


def solve_together(transfers: Sequence[Transfer], deadline: Deadline) -> dict[Transfer, Solved]:
    """For transfers that share their columns, weight and bounds. Those that must go alone are left out."""
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, OutOfTime):
        for transfer in transfers[:1]:
            afford(deadline, transfer.columns.mid.size * transfer.targets)
        if plain := [transfer for transfer in transfers if _is_plain(transfer)]:
            return _solved(plain, deadline)
    return {}


def _is_plain(transfer: Transfer) -> bool:
    """Whether Newton's method is the first try, on the shared columns as they are."""
    program, _ = scaled(transfer)
    if program.coupling is not None or program.equalities < len(program.d) or not is_usable(program):
        return False
    return not Reduction.of(program, transfer).forcing


def _solved(transfers: Sequence[Transfer], deadline: Deadline) -> dict[Transfer, Solved]:
    began, first = time.perf_counter(), transfers[0]
    programs = [scaled(transfer)[0] for transfer in transfers]
    grams, runs = [Gram(program) for program in programs], [Run() for _ in programs]
    points = newton_together(programs, grams, runs, deadline, first_guesses(programs), rank_floor(first))
    seconds = (time.perf_counter() - began) / len(points)
    proposals = [as_proposal(first, point, point.multiplier) for point in points]
    u, y = np.array([each.u for each in proposals]), np.array([each.multiplier for each in proposals])
    optima = check_optima([Rows.of(transfer) for transfer in transfers], u, y)
    return {
        transfer: Solved(optimum, Stage("newton", run.status, run.iterations, seconds))
        for transfer, optimum, run in zip(transfers, optima, runs, strict=True)
        if optimum is not None
    }
