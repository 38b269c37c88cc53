"""Why a problem is infeasible, as far as doubles can prove it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from posqp.data import Floats
from posqp.qp import interior
from posqp.qp.factors import Gram, certified_factor, whitening
from posqp.qp.outcome import Outcome
from posqp.qp.program import Point, Program
from posqp.qp.proofs import has_clear_rank, is_reachable
from posqp.qp.rounded import NOISE, Attempt
from posqp.tolerances import TIE

_SHARP_FACTOR = 5e-6  # how closely a rounded response must fix bound_needed


def find_obstacle(attempt: Attempt) -> Outcome | None:
    """A proof of infeasibility, with a proof that no earlier reason applies."""
    transfer, whole = attempt.transfer, attempt.reduction.whole
    if attempt.exact and transfer.may_underflow():
        return None
    for reason, rows in (
        ("inconsistent_start", np.arange(transfer.targets, transfer.equalities)),
        ("outside_range", np.arange(transfer.equalities)),
    ):
        inside, y = _in_range(attempt, whole.rows(rows), transfer.scale[rows])
        if not inside:
            separator = np.zeros(len(whole.d))
            separator[rows] = 0 if y is None else y
            return None if y is None else Outcome("infeasible", multiplier=separator, reason=reason)
    equalities = attempt.program.rows(np.arange(attempt.program.equalities))
    share, edge = _reach(attempt, equalities) if equalities.d.any() else (2.0, None)
    if share < 1:
        outcome = edge and (_bound_too_low(attempt, equalities, share, edge) or _beyond_cone(attempt, edge))
        return outcome or _outside_cone(attempt, equalities)
    if len(attempt.program.d) > attempt.program.equalities and share > 1 + 1e-6:
        proved = edge is None or (
            is_reachable(equalities, edge.v / share, equalities.upper)
            if attempt.exact
            else attempt.nearly_meets(equalities, edge.v / share)
        )
        _, edge = _reach(attempt, attempt.program)
        if proved and edge is not None:
            y, needed = attempt.separates(edge.multiplier, whole.upper)
            if needed > 1:
                return Outcome("infeasible", multiplier=y, reason="state_limit")
    return None


def _bound_too_low(attempt: Attempt, equalities: Program, share: float, edge: Point) -> Outcome | None:
    """The separator shows that no lower factor on U would do, and the edge point that this one does."""
    y, needed = attempt.separates(edge.multiplier, attempt.reduction.whole.upper)
    if not (edge.converged and share > 1e-9 and needed > 1):
        return None
    outcome = Outcome("infeasible", multiplier=y, reason="bound_too_low", bound_needed=needed)
    if attempt.exact:
        room = equalities.upper * needed * (1 + 1e-6)
        return outcome if is_reachable(equalities, edge.v / share, room) else None
    return outcome if needed * share > 1 - _SHARP_FACTOR else replace(outcome, bound_needed=None)


def _in_range(attempt: Attempt, program: Program, scale: Floats) -> tuple[bool, Floats | None]:
    """Whether inputs of any sign surely meet the rows, and a separator if they surely do not."""
    if not (program.d.any() or program.d_error.any()):
        return True, None
    empty = ~program.columns.present(attempt.exact)
    for row in np.flatnonzero(empty & (np.abs(program.d) > program.d_error + TIE * scale)):
        return False, np.sign(program.d) * (np.arange(len(empty)) == row)
    live = program.rows(np.flatnonzero(~empty))
    if certified_factor(live.columns, Gram(live), np.ones(len(live.V), bool)):
        return True, None
    if attempt.exact or not has_clear_rank(live.V, np.ones(len(live.V), bool)):
        return False, None
    weak = whitening(live.V, NOISE)[1]
    y = np.zeros(len(empty))
    y[~empty] = weak @ (live.d @ weak)
    asked, slack = y @ program.d, np.abs(y) @ (program.d_error + TIE * scale)
    return bool(asked <= 4 * slack), y if asked > 1e3 * slack else None


def _outside_cone(attempt: Attempt, equalities: Program) -> Outcome | None:
    # With every column of one length, the path heads for a direction that all of them fall short of.
    white, _ = interior.conditioned(equalities, attempt.floor)
    norms = np.linalg.norm(white.V, axis=1)
    spans = np.where((norms > 0) & (equalities.upper > 0), white.demand / norms, 0)
    with attempt.log.stage("reach") as run:
        for _, edge in interior.reaches(
            replace(equalities, upper=spans), run, attempt.settings.deadline, attempt.floor
        ):
            if outcome := _beyond_cone(attempt, edge):
                run.status = "separated"
                return outcome
    return None


def _beyond_cone(attempt: Attempt, edge: Point) -> Outcome | None:
    y, needed = attempt.separates(edge.multiplier, np.full(len(edge.v), np.inf))
    return Outcome("infeasible", multiplier=y, reason="outside_cone") if needed == math.inf else None


def _reach(attempt: Attempt, program: Program) -> tuple[float, Point | None]:
    share, edge = 0.0, None
    with attempt.log.stage("reach") as run:
        for share, edge in interior.reaches(program, run, attempt.settings.deadline, attempt.floor):
            if edge.converged:
                run.status = "converged"
                break
            if share < 1e-4 and len(program.d) == program.equalities and _beyond_cone(attempt, edge):
                run.status = "separated"
                break
    return share, edge
