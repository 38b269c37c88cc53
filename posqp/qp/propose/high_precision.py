"""Proposals in many-bit balls or in fractions, by the active-set method."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from posqp.arithmetic.precise import Ambiguous, Field, middle, to_fraction, to_fractions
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
            y, count = proposal.multiplier, transfer.equalities
            limits, z = (count + np.flatnonzero(y[count:] < 0)).tolist(), proposal.u * transfer.root
            if transfer.weight.value.ndim == 1:
                z = transfer.columns.mid @ y / transfer.root
        if z is not None:
            self._working = _working_set(z, transfer.upper * transfer.root, transfer.equalities + len(limits))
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
            places[(places == LOW) & transfer.signed] = FREE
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
            return Proposal(separator=_leaning_inward(field, found)), Fraction(0)
        inputs = found.u.copy()
        inputs[program.inputs :] = field.number(0)
        energy = to_fraction(inputs @ program.weigh(inputs[:, None])[:, 0])
        u, y = to_fractions(inputs[: program.inputs]), to_fractions(found.multiplier)
        high = self._working.places[: len(u)] == HIGH
        u[high] = transfer.bound.fractions().ravel()[high]
        y[transfer.equalities :] = [min(entry, Fraction(0)) for entry in y[transfer.equalities :]]
        return Proposal(u, y, converged=True), energy

    def _program(self, transfer: Transfer, field: Field, tie: bool) -> PreciseProgram:
        assert transfer.finer is not None
        M, rhs = transfer.finer(field)
        count, capped = len(M), np.isfinite(transfer.upper)
        lower, upper = np.full(count, None if transfer.signed else field.number(0)), np.full(count, None)
        upper[capped] = field.lift(transfer.bound.rearranged(lambda a: a.ravel()[capped]))
        Q, each_step = field.lift(transfer.weight), field.array(transfer.step_weights)
        weights = np.outer(each_step, Q.diagonal() if Q.ndim == 2 else Q).ravel()
        block = Q * each_step[0] if Q.ndim == 2 else None  # the intervals of a series are equal
        if tie:
            moves, one = field.array(np.diag(_TIE_TAKEN * transfer.tie)), np.full(len(rhs), field.number(1))
            M, weights = np.vstack([M, moves]), np.r_[weights, one * field.number(self._price)]
            lower, upper = np.r_[lower, -one], np.r_[upper, one]
        return PreciseProgram(field, M, rhs, transfer.equalities, lower, upper, weights, count, block)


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


def _working_set(z: Array, upper: Array, rows: int) -> WorkingSet:
    """From each variable's value before clipping, with at least as many free variables as rows."""
    places = np.where(z <= 0, LOW, np.where(z >= upper, HIGH, FREE))
    places[np.argsort(np.maximum(-z, z - upper))[:rows]] = FREE
    return WorkingSet(places)
