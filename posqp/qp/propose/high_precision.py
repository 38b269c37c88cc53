"""Proposals in many-bit balls or in fractions, by the active-set method."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from posqp.arithmetic.precise import Ambiguous, Field, middle, to_fraction, to_fractions
from posqp.arithmetic.signs import Unsettled
from posqp.core.data import Array, Floats
from posqp.formulation.transfer import Transfer
from posqp.qp.outcome import Log, Proposal, Run
from posqp.qp.propose.active_set import FREE, HIGH, LOW, ActiveSet, Finding, PreciseProgram, WorkingSet

_PRICE = 1000  # of a full tie's move, in units of the energy: high, so that the nearest data are taken
_TIE_TAKEN = 0.995  # the checker accepts a move of up to 1 tie, and a separator that survives 0.99


class PreciseSolver:
    """It keeps its working set, so that a variant of the last problem starts where that ended."""

    def __init__(self, log: Log) -> None:
        self.log = log
        self._working: WorkingSet | None = None
        self._price = Fraction(1)

    def start_from(self, transfer: Transfer, proposal: Proposal | None, z: Floats | None = None) -> None:
        """From a proposal in doubles that has converged, or from each variable's value z before clipping."""
        self._working, limits = None, []
        if (
            z is None
            and proposal
            and proposal.converged
            and proposal.u is not None
            and proposal.multiplier is not None
        ):
            y, (rows, signs) = proposal.multiplier, transfer.one_sided()
            limits = np.flatnonzero(~transfer.is_equality[rows] & (signs * y[rows] < 0)).tolist()
            z = proposal.u * transfer.root
            if transfer.weight.value.ndim == 1:
                z = transfer.gains(y) / transfer.root
        if z is not None:
            held = int(transfer.is_equality.sum()) + len(limits)
            self._working = _working_set(
                z, transfer.lower * transfer.root, transfer.upper * transfer.root, held
            )
            self._working.limits = limits

    def propose(self, transfer: Transfer, field: Field, tie: bool) -> Proposal:
        """With `tie`, each row may move by a tie, at a price. Raises Ambiguous where the bits are too few."""
        with self.log.stage(f"active set, {field.name}") as run:
            run.status = "ambiguous"
            proposal, energy = self._solve(transfer, field, tie, run)
            if energy and not _PRICE / 10 < self._price / energy < _PRICE * 10:
                self._price = _PRICE * power_of_two_near(energy)
                if tie:
                    proposal, _ = self._solve(transfer, field, tie, run)
            run.status = "infeasible" if proposal.u is None else "optimal"
            return proposal

    def _solve(self, transfer: Transfer, field: Field, tie: bool, run: Run) -> tuple[Proposal, Fraction]:
        program = self._program(transfer, field, tie)
        places = np.full(len(program.M), FREE)
        if self._working is not None:
            places[: program.inputs] = self._working.places[: program.inputs]
        self._working = WorkingSet(places, self._working.limits if self._working else [])
        self._working.limits = [row for row in self._working.limits if row < len(program.rhs)]
        method = ActiveSet(program, self._working)
        try:
            found = method.run()
        finally:
            run.iterations += method.iterations
        if not (field.rational or all(x.is_finite() for x in found.multiplier)):
            raise Ambiguous
        if found.u is None:
            return Proposal(separator=_two_sided(transfer, _leaning_inward(field, found))), Fraction(0)
        inputs = found.u.copy()
        inputs[program.inputs :] = field.number(0)
        energy = to_fraction(inputs @ program.weigh(inputs[:, None])[:, 0])
        u, places = to_fractions(inputs[: program.inputs]), self._working.places[: program.inputs]
        lower, upper = transfer.exact_bounds()
        u = np.where(places == HIGH, upper, np.where(places == LOW, lower, u))
        y = to_fractions(found.multiplier)
        y[program.equalities :] = [min(entry, Fraction(0)) for entry in y[program.equalities :]]
        return Proposal(u, _two_sided(transfer, y), converged=True), energy

    def _program(self, transfer: Transfer, field: Field, tie: bool) -> PreciseProgram:
        if (dense := transfer.written_out) is None:
            raise Unsettled("the rate has too many rows for higher precision")
        assert dense.finer is not None
        (M, rhs), (rows, signs) = dense.finer(field), transfer.one_sided()
        if not np.array_equal(rows * signs, np.arange(len(rhs))) or signs.min(initial=1) < 0:
            turned = field.array(signs.astype(float))
            M, rhs = M[:, rows] * turned, rhs[rows] * turned
        if (margins := transfer.exact_margins) is not None:
            rhs = rhs + field.lift(margins.rearranged(lambda a: a[(signs + 1) // 2, rows]))
        count, lower, upper = len(M), np.full(len(M), None), np.full(len(M), None)
        for numbers, exact, double in zip(
            (lower, upper), transfer.exact_bounds(), (transfer.lower, transfer.upper), strict=True
        ):
            numbers[np.isfinite(double)] = field.array(exact[np.isfinite(double)])
        Q, each_step = transfer.weight_in(field), field.array(transfer.step_weights)
        weights = np.outer(each_step, Q.diagonal() if Q.ndim == 2 else Q).ravel()
        block = Q * each_step[0] if Q.ndim == 2 else None  # the intervals of a series are equal
        if tie:
            moves, one = (
                field.array(np.diag(_TIE_TAKEN * transfer.tie[rows])),
                np.full(len(rhs), field.number(1)),
            )
            M, weights = np.vstack([M, moves]), np.r_[weights, one * field.number(self._price)]
            lower, upper = np.r_[lower, -one], np.r_[upper, one]
        equalities = int(transfer.is_equality.sum())
        return PreciseProgram(field, M, rhs, equalities, lower, upper, weights, count, block)


def _two_sided(transfer: Transfer, y: Array) -> Array:
    """From a multiplier for `Transfer.one_sided`, that for the transfer's own rows."""
    (rows, signs), whole = transfer.one_sided(), np.full(len(transfer.scale), Fraction(0))
    np.add.at(whole, rows, y * signs.astype(object))
    return whole


def power_of_two_near(number: Fraction) -> Fraction:
    return Fraction(2) ** (number.numerator.bit_length() - number.denominator.bit_length())


def _leaning_inward(field: Field, found: Finding) -> Array:
    """The separator in fractions, the largest near 1. One from balls is first moved off the cone's edge."""
    y = found.multiplier
    if found.inward is not None and (largest := max(abs(middle(x)) for x in found.inward)) > 0:
        y = y + found.inward * (max(abs(middle(x)) for x in y) / largest / 2 ** ((field.bits or 0) // 2))
    separator = to_fractions(y)
    size = max(abs(separator)) or Fraction(1)
    return np.asarray(separator / (size if field.rational else power_of_two_near(size)))


def _working_set(z: Array, lower: Array, upper: Array, rows: int) -> WorkingSet:
    """From each variable's value before clipping, with at least as many free variables as rows."""
    places = np.where(z <= lower, LOW, np.where(z >= upper, HIGH, FREE))
    places[np.argsort(np.fmax(lower - z, z - upper))[:rows]] = FREE
    return WorkingSet(places)
