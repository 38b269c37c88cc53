"""Many targets of one system at once: each pass over R is one matrix product for all of them.

A product with one vector waits on memory, and costs some eight times as much for each target.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from posqp.arithmetic.doubles import Ball
from posqp.qp.factors import Gram
from posqp.qp.guesses import first_guesses
from posqp.qp.newton import newton_together
from posqp.qp.outcome import Run
from posqp.qp.program import Reduction, scaled
from posqp.qp.proofs import Sums
from posqp.qp.rounded import Lead, is_usable, rank_floor
from posqp.results import Stage
from posqp.transfer import Transfer

_GROUP_ENTRIES = 1_000_000  # in the inputs of all targets of a group
_LARGEST_GROUP = 50


def group_size(transfer: Transfer) -> int:
    """How many targets to take at once."""
    return max(2, min(_LARGEST_GROUP, _GROUP_ENTRIES // len(transfer.upper)))


def leads(transfers: Sequence[Transfer]) -> dict[Transfer, Lead]:
    """For transfers that share their columns, weight and bounds. Those that must go alone are left out."""
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        if plain := [transfer for transfer in transfers if _is_plain(transfer)]:
            return dict(zip(plain, _leads(plain), strict=True))
    return {}


def _is_plain(transfer: Transfer) -> bool:
    """Whether Newton's method is the first try, on the shared columns as they are."""
    program, _ = scaled(transfer)
    if program.coupling is not None or len(transfer.limited) or not is_usable(program, Gram(program)):
        return False
    return not Reduction.of(program, transfer).forcing


def _leads(transfers: Sequence[Transfer]) -> list[Lead]:
    began = time.perf_counter()
    programs = [scaled(transfer)[0] for transfer in transfers]
    grams, runs = [Gram(program) for program in programs], [Run() for _ in programs]
    points = newton_together(programs, grams, runs, first_guesses(programs), rank_floor(transfers[0]))
    seconds = (time.perf_counter() - began) / len(points)

    rhs = Ball.around(np.array([p.d for p in programs]), 0.0, np.array([p.d_error for p in programs]))
    stack = replace(transfers[0], rhs=rhs, scale=np.array([transfer.scale for transfer in transfers]))
    program, root = scaled(stack)
    v = np.array([point.v for point in points])
    sums = Sums.of(program, v, np.array([point.multiplier for point in points]), stack.strict)
    misses = stack.misses(np.minimum(v / root, stack.ceiling))
    return [
        Lead(point, gram, Sums(*each), float(miss), Stage("newton", run.status, run.iterations, seconds))
        for point, gram, run, miss, *each in zip(points, grams, runs, misses, *sums, strict=True)
    ]
