"""From a Transfer to a proved Outcome: doubles first, and more precision where they fall short."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from posqp.data import Floats
from posqp.errors import InputError
from posqp.qp.obstacles import find_obstacle
from posqp.qp.outcome import Log, Outcome
from posqp.qp.rounded import Attempt, Lead
from posqp.settings import OutOfTime, Settings
from posqp.signs import SMALL
from posqp.transfer import Transfer

_LARGE = 50_000  # entries of R
_SHORT_TRY = 0.5  # seconds


def require_exact_form(transfer: Transfer, settings: Settings) -> None:
    if settings.exact and transfer.precise is None:
        raise InputError(
            "exact: found a system whose response is known only to rounding, expected a discrete, "
            "fractional or descriptor system whose pencil splits exactly"
        )


def decide(transfer: Transfer, settings: Settings, log: Log, guess: Floats | Lead | None = None) -> Outcome:
    """`guess` is a multiplier from a similar problem, or this problem's part of a batch's joint work."""
    require_exact_form(transfer, settings)
    with np.errstate(all="ignore"):
        attempt = Attempt(transfer, settings, log)
        try:
            with suppress(np.linalg.LinAlgError):
                if attempt.usable and (outcome := _in_doubles(attempt, guess)) and not settings.exact:
                    return _with_figure(attempt, outcome)
            if transfer.precise is None and (outcome := attempt.nearby_optimum()):
                return outcome
            if transfer.finer is not None:
                return _precisely(attempt, _patience(attempt))
            obstacle = "the response is known only to rounding, which is too coarse for this problem"
            if not attempt.usable:
                obstacle = "the response overflows doubles. Shorten the horizon or change the units"
        except OutOfTime as error:
            obstacle = f"doubles were too short for a proof, and more precision was given up because {error}"
        if not settings.exact:
            with suppress(OutOfTime, np.linalg.LinAlgError):
                if outcome := attempt.nearby_optimum():
                    return outcome
        seen = attempt.best[1].energy if attempt.best and attempt.best[0].converged else None
        return Outcome("undecided", lower_bound=attempt.lower, upper_bound=seen, obstacle=obstacle)


def _in_doubles(attempt: Attempt, guess: Floats | Lead | None) -> Outcome | None:
    if outcome := attempt.optimum(guess):
        return outcome
    if attempt.exact and attempt.transfer.columns.mid.size <= SMALL:
        return None  # fractions are quicker than a second try
    if attempt.best is not None and attempt.best[0].converged:
        if attempt.exact and attempt.program.equalities == len(attempt.program.d):
            return None
        if not attempt.exact and (outcome := attempt.nearby_optimum()):
            return outcome
    return find_obstacle(attempt) or attempt.optimum_from_inside()


def _with_figure(attempt: Attempt, outcome: Outcome) -> Outcome:
    """Where rounding hides by how much U is too low, higher precision may tell."""
    if outcome.reason == "bound_too_low" and outcome.bound_needed is None and attempt.transfer.finer:
        with suppress(OutOfTime):
            return _precisely(attempt, attempt.settings)
    return outcome


def _patience(attempt: Attempt) -> Settings:
    """A large degenerate problem whose answer within a tie is in hand gets a short try at the exact one."""
    settings = attempt.settings
    if settings.exact or attempt.transfer.columns.mid.size < _LARGE or not attempt.nearby_optimum():
        return settings
    return settings.within(_SHORT_TRY)


def _precisely(attempt: Attempt, settings: Settings) -> Outcome:
    from posqp.qp.precise import Decision
    from posqp.qp.questions import Oracle, working_set

    start = None
    if attempt.best is not None and attempt.best[0].converged:
        point, program = attempt.best[0], attempt.program
        limits = attempt.reduction.kept[program.equalities :][point.multiplier[program.equalities :] < 0]
        wish = point.v - program.weigh(point.v) + program.V @ point.multiplier
        start = working_set(
            np.where(program.upper > 0, wish, 0),
            attempt.reduction.whole.upper,
            program.equalities + len(limits),
        )
        start.limits = limits.tolist()
    return Decision(Oracle(attempt.transfer, settings, attempt.log, start)).reach()
