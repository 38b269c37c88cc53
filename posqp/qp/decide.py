"""From a Transfer to a proved Outcome: the optimum, or the first reason why there is none."""

from __future__ import annotations

import math
from dataclasses import replace
from decimal import Context, Decimal
from fractions import Fraction

import numpy as np

from posqp.core.data import Floats, nearest_floats
from posqp.core.errors import InputError
from posqp.core.settings import OutOfTime, Settings
from posqp.formulation.transfer import Transfer
from posqp.qp.ladder import Ladder
from posqp.qp.outcome import Log, Outcome
from posqp.qp.propose.double_precision import DoubleSolver
from posqp.qp.prove.optimum import Optimum, lower_bound
from posqp.qp.prove.rows import Rows
from posqp.qp.prove.separator import Separation
from posqp.qp.reasons import first_reason, plainly_outside_range
from posqp.qp.touching import is_on_bound, touching


def in_mode(transfer: Transfer, settings: Settings) -> Transfer:
    """Exact mode takes computed matrices to their last digit, and refuses a response without fractions."""
    if not settings.exact:
        return transfer
    if (transfer := transfer.taken_exactly()).precise is None:
        raise InputError(
            "exact: found a system whose response is known only to rounding, expected a discrete, "
            "fractional or descriptor system whose pencil splits exactly"
        )
    return transfer


def decide(
    transfer: Transfer, settings: Settings, log: Log, guess: Floats | Optimum | None = None
) -> Outcome:
    """`guess` is the multiplier of a similar problem, or this problem's optimum, as a batch has proved it."""
    if settings.exact:
        transfer = replace(in_mode(transfer, settings), tie_share=0.0)
    ladder = Ladder(settings, log)
    with np.errstate(all="ignore"):
        try:
            if guess is None and (outcome := plainly_outside_range(ladder, transfer)):
                return outcome
            proof = guess if isinstance(guess, Optimum) else ladder.optimum(transfer, guess)
            if isinstance(proof, Separation):
                return first_reason(ladder, transfer, proof)
            return touching(ladder, transfer, proof) or _optimal(transfer, proof, settings.exact)
        except OutOfTime as error:
            return _undecided(transfer, ladder.doubles, error)


def _undecided(transfer: Transfer, solver: DoubleSolver | None, error: OutOfTime) -> Outcome:
    outcome = Outcome("undecided", obstacle=str(error))
    if solver is None or solver.best is None or solver.best.u is None or solver.best.multiplier is None:
        return outcome
    if transfer.finer is not None:
        given_up = f"doubles were too short for a proof, and more precision was given up because {error}"
        outcome = replace(outcome, obstacle=given_up)
    u, y = solver.best.u, solver.best.multiplier
    seen = transfer.energy(u) if solver.best.converged else None
    return replace(outcome, lower_bound=lower_bound(Rows.of(transfer), u, y), upper_bound=seen)


def _optimal(transfer: Transfer, proof: Optimum, exact: bool) -> Outcome:
    outcome = Outcome("undecided", arithmetic=proof.arithmetic)
    if exact:
        outcome = replace(outcome, u_exact=proof.proposed, energy_exact=proof.energy_exact)
    if proof.u is None:
        return replace(outcome, obstacle=_beyond_doubles(transfer, proof))
    y = proof.multiplier
    return replace(
        outcome,
        status="optimal",
        u=proof.u,
        energy=proof.energy,
        multiplier=nearest_floats(y) if y.dtype == object else y,
        multiplier_exact=y if y.dtype == object else None,
        gradient=proof.gradient,
        lower_bound=proof.lower,
        target_miss=proof.miss,
        attained=not (transfer.strict and is_on_bound(transfer, proof, exact)),
        tie=proof.tie is not None,
    )


def _beyond_doubles(transfer: Transfer, proof: Optimum) -> str:
    energy = proof.energy_exact or Fraction(proof.lower)
    shown = Context(prec=7).divide(Decimal(energy.numerator), energy.denominator)
    why = "it or the inputs that have it lie beyond their range"
    if 1e-300 < energy < 1e300 and math.isfinite(proof.miss):
        why = "the system magnifies the rounding of its inputs into a visible miss or a higher energy"
    advice = "Shorten the horizon or change the units"
    if transfer.taken_exactly().precise is not None:
        advice += "; exact mode gives it in fractions"
    return f"the least energy is {shown:e}, but doubles cannot hold that optimum: {why}. {advice}"
