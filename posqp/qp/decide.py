"""From a Transfer to a proved Outcome: the optimum, or the first reason why there is none.

Each reason is the infeasibility of a looser problem. So a separator proves a reason, and a feasible input for
the next looser problem proves that it is the first.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from decimal import Context, Decimal
from fractions import Fraction

import numpy as np

from posqp.arithmetic.doubles import DOUBLES
from posqp.arithmetic.signs import Unsettled
from posqp.core.data import Array, Floats, nearest_float, nearest_floats, spelled
from posqp.core.errors import InputError
from posqp.core.settings import OutOfTime, Settings
from posqp.core.tolerances import TIE
from posqp.formulation.transfer import REASONS, Transfer
from posqp.qp.ladder import Ladder, is_witness
from posqp.qp.outcome import Log, Outcome
from posqp.qp.propose.double_precision import DoubleSolver
from posqp.qp.prove.optimum import Optimum, lower_bound
from posqp.qp.prove.rows import Rows
from posqp.qp.prove.separator import Separation, check_separator

_EXPLAINING_SHARE = 0.35  # of the time limit, for the first reason and the bound that is needed
_SHARP_FACTOR = Fraction(1, 500_000)  # how far above bound_needed a factor is shown to be enough
_CLEAR_OF_ROUNDING = Fraction(1, 10**9)  # below U, where the response is known only to rounding


def require_exact_form(transfer: Transfer, settings: Settings) -> None:
    if settings.exact and transfer.precise is None:
        raise InputError(
            "exact: found a system whose response is known only to rounding, expected a discrete, "
            "fractional or descriptor system whose pencil splits exactly"
        )


def decide(
    transfer: Transfer, settings: Settings, log: Log, guess: Floats | Optimum | None = None
) -> Outcome:
    """`guess` is the multiplier of a similar problem, or this problem's optimum, as a batch has proved it."""
    require_exact_form(transfer, settings)
    if settings.exact:
        transfer = replace(transfer, tie_share=0.0)
    ladder = Ladder(settings, log)
    with np.errstate(all="ignore"):
        try:
            proof = guess if isinstance(guess, Optimum) else ladder.optimum(transfer, guess)
            if isinstance(proof, Separation):
                return _first_reason(ladder, transfer, proof)
            return _touching(ladder, transfer, proof) or _optimal(transfer, proof, settings.exact)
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
        return replace(outcome, obstacle=_beyond_doubles(proof))
    y = proof.multiplier
    return replace(
        outcome,
        status="optimal",
        u=proof.u,
        energy=proof.energy,
        multiplier=nearest_floats(y) if y.dtype == object else y,
        multiplier_exact=y if y.dtype == object else None,
        lower_bound=proof.lower,
        target_miss=proof.miss,
        attained=not (transfer.strict and _is_on_bound(transfer, proof, exact)),
        tie=proof.tie is not None,
    )


def _beyond_doubles(proof: Optimum) -> str:
    energy = proof.energy_exact or Fraction(proof.lower)
    shown = Context(prec=7).divide(Decimal(energy.numerator), energy.denominator)
    why = "it or the inputs that have it lie beyond their range"
    if 1e-300 < energy < 1e300 and math.isfinite(proof.miss):
        why = "the system magnifies the rounding of its inputs into a visible miss or a higher energy"
    return (
        f"the least energy is {shown:e}, but doubles cannot hold that optimum: {why}. "
        "Shorten the horizon or change the units; exact mode gives it in fractions"
    )


def _is_on_bound(transfer: Transfer, proof: Optimum, exact: bool) -> bool:
    if exact:
        return bool(np.any((proof.proposed == transfer.bound.fractions().ravel()) & (transfer.upper > 0)))
    return proof.touches


def _touching(ladder: Ladder, transfer: Transfer, proof: Optimum) -> Outcome | None:
    """Infeasible, if every solution has an input on a strict bound. None where one is shown to stay clear."""
    exact = ladder.settings.exact
    if not transfer.strict or proof.inside or not _is_on_bound(transfer, proof, exact):
        return None
    # The data stay as near as the optimum needed them, or a tie of the target would lift it off the bound.
    nearest = replace(transfer, tie_share=0.0 if proof.tie is None else min(2 * proof.tie + 1e-30, TIE))
    lowered = nearest.with_bound_times(1 - (spelled(TIE) if transfer.precise else _CLEAR_OF_ROUNDING))
    edge = None
    if proof.proposed.dtype != object:
        edge = _edge_in_doubles(ladder, transfer, lowered, proof.proposed)
    if edge is None:
        lowered = nearest.with_bound_times(1 - spelled(TIE))
        found = ladder.precisely(
            lowered, False, ladder.settings.deadline, warm=proof.proposed.dtype == object
        )
        edge = _rechecked(transfer, found) if isinstance(found, Separation) else True
    if not isinstance(edge, Separation):
        return None
    if edge.arithmetic.name == "rational" and proof.tie is None:
        edge, _ = _least_factor(ladder, nearest, edge)
        if exact and edge.factor < 1:
            return None
    if not edge.touches:
        raise Unsettled("it stays open whether the strict bound leaves a solution")
    needed = edge.factor if exact else Fraction(1)
    outcome = _infeasible(transfer, "touches_bound", edge, exact, needed)
    return replace(outcome, tie=proof.tie is not None or edge.factor != 1, first_reason=True)


def _edge_in_doubles(
    ladder: Ladder, transfer: Transfer, lowered: Transfer, u: Floats
) -> Separation | bool | None:
    """True where a solution stays clear of U, or the separator which shows that none does."""
    rows = Rows.of(transfer, lenient=transfer.precise is None)
    if is_witness(lowered, u):
        return True
    solver = DoubleSolver(transfer, ladder.settings, ladder.log)
    with suppress(np.linalg.LinAlgError):
        for proposal in solver.on_edge(solver.program, to_the_end=True):
            if proposal.u is not None and is_witness(lowered, proposal.u):
                return True
            if proposal.separator is not None and (edge := check_separator(rows, proposal.separator)).touches:
                return edge
    return None


def _first_reason(ladder: Ladder, transfer: Transfer, found: Separation) -> Outcome:
    """From a separator for the whole problem."""
    exact, reasons = ladder.settings.exact, _possible_reasons(transfer)
    reason, enough, first = reasons[-1], None, False
    if not exact:  # the answer is in hand, and the rest only explains it
        ladder.settings = ladder.settings.within(_EXPLAINING_SHARE * ladder.settings.deadline.seconds)
    with suppress(OutOfTime):
        while not first:
            reason, found = _earliest_shown(transfer, reasons, reason, found)
            earlier = None
            if reason == "state_limit":
                unlimited = transfer.relaxed("bound_too_low")
                may_touch = transfer.strict and "bound_too_low" in reasons
                proof = ladder.optimum(unlimited) if may_touch else ladder.obstacle(unlimited)
                if isinstance(proof, Separation):
                    earlier = proof
                elif proof and (touching := _touching(ladder, unlimited, proof)):
                    return _for_all_rows(transfer, touching)
            elif reason == "bound_too_low":
                found, within_tie = _least_factor(ladder, transfer.relaxed(reason), found)
                if within_tie is not None:
                    first = True
                    found, enough = _as_written(ladder, transfer.relaxed(reason), found, within_tie)
                else:
                    earlier = _rechecked(transfer.relaxed("outside_cone"), found)
                    earlier = earlier if earlier.firm else ladder.obstacle(transfer.relaxed("outside_cone"))
            elif reason != reasons[0]:
                earlier = ladder.obstacle(transfer.relaxed(reasons[reasons.index(reason) - 1]))
            first = earlier is None
            if earlier is not None:
                reason, found = reasons[reasons.index(reason) - 1], earlier
    outcome = _infeasible(transfer, reason, found, exact, None if enough is None else _needed(found))
    return replace(outcome, bound_enough=enough, first_reason=first, tie=found.lenient)


def _possible_reasons(transfer: Transfer) -> list[str]:
    """Those that a separator which survives a tie can show here. The last is that of the whole problem."""
    ruled_out = {
        "inconsistent_start": not transfer.pinned,
        "bound_too_low": not np.isfinite(transfer.upper).any(),
        "touches_bound": True,
        "state_limit": not len(transfer.limited),
    }
    return [reason for reason in REASONS if not ruled_out.get(reason)]


def _earliest_shown(
    transfer: Transfer, reasons: list[str], reason: str, found: Separation
) -> tuple[str, Separation]:
    """`found` is a separator for the rows of `reason`, which may prove an earlier reason too."""
    y = _padded(transfer, reason, found.direction)
    for earlier in reversed(reasons[: reasons.index(reason)]):
        rows = transfer.rows_of(earlier)
        if y[: rows.start].any() or y[rows.stop :].any():
            break
        if not (again := _rechecked(transfer.relaxed(earlier), replace(found, direction=y[rows]))).firm:
            break
        reason, found = earlier, again
    return reason, found


def _least_factor(
    ladder: Ladder, transfer: Transfer, found: Separation
) -> tuple[Separation, Fraction | None]:
    """Raise U to what the separator asks for until the target is reached (Dinkelbach's method).

    It gives the last separator, and a factor on U that is enough. That is None where no factor is.
    """
    while found.firm_factor < math.inf:
        in_fractions = found.arithmetic.name == "rational"
        enough = _needed(found) * (1 if in_fractions else 1 + _SHARP_FACTOR)
        if not 1e-300 < enough * Fraction(transfer.upper[np.isfinite(transfer.upper)].max()) < 1e300:
            raise Unsettled("the bound that is needed lies beyond the range of doubles")
        raised, witness = transfer.with_bound_times(enough), ladder.witness
        if witness is not None and is_witness(raised, witness, found.arithmetic):
            further = None
        elif found.arithmetic is DOUBLES:
            further = ladder.obstacle(raised)
        else:
            deadline, proof = ladder.settings.deadline, None
            if not (in_fractions or ladder.settings.exact):
                proof = ladder.on_changed_rows(raised, False, deadline, edge_only=True)
            proof = proof or ladder.precisely(raised, False, deadline, warm=in_fractions)
            further = proof if isinstance(proof, Separation) else None
        if further is None:
            return found, enough
        further = _rechecked(transfer, further)
        if not further.firm_factor > found.firm_factor:
            raise Unsettled("rounding hides how large a bound is needed")
        found = further
    return found, None


def _as_written(
    ladder: Ladder, transfer: Transfer, found: Separation, enough: Fraction
) -> tuple[Separation, Fraction]:
    """Where a tie lowers the factor visibly, that of the data as written is taken, if they have one."""
    if found.factor > found.firm_factor * (1 + _SHARP_FACTOR):
        written = replace(transfer, tie_share=0.0)
        again, factor = _least_factor(ladder, written, _rechecked(written, found))
        if factor is not None:
            return again, factor
    return found, enough


def _needed(found: Separation) -> Fraction:
    """The factor for the data as written, unless a tie could lower it visibly."""
    return Fraction(min(found.factor, found.firm_factor * (1 + Fraction(1, 10**9))))


def _rechecked(transfer: Transfer, found: Separation) -> Separation:
    """The same direction, tested on a variant of its problem."""
    with found.arithmetic.active():
        return check_separator(Rows.of(transfer, found.arithmetic, lenient=found.lenient), found.direction)


def _padded(transfer: Transfer, reason: str, y: Array) -> Array:
    whole = np.full(len(transfer.scale), Fraction(0)) if y.dtype == object else np.zeros(len(transfer.scale))
    whole[transfer.rows_of(reason)] = y
    return whole


def _for_all_rows(transfer: Transfer, outcome: Outcome) -> Outcome:
    """An outcome of the problem without its state limits."""
    rounded, exact = outcome.multiplier, outcome.multiplier_exact
    assert rounded is not None
    return replace(
        outcome,
        multiplier=_padded(transfer, "bound_too_low", rounded),
        multiplier_exact=None if exact is None else _padded(transfer, "bound_too_low", exact),
    )


def _infeasible(
    transfer: Transfer, reason: str, found: Separation, exact: bool, needed: Fraction | float | None
) -> Outcome:
    y = _padded(transfer, reason, found.direction)
    return Outcome(
        "infeasible",
        multiplier=nearest_floats(y) if y.dtype == object else y,
        multiplier_exact=y if y.dtype == object else None,
        reason=reason,
        bound_needed=None if needed is None else nearest_float(Fraction(needed)),
        bound_needed_exact=Fraction(needed) if exact and needed is not None else None,
        arithmetic=found.arithmetic.name,
    )
