"""Whether a strict bound leaves a solution, once the optimum is found to lie on it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np

from posqp.arithmetic.signs import Unsettled
from posqp.core.data import Floats, spelled
from posqp.core.tolerances import ROUNDOFF, TIE
from posqp.formulation.transfer import Transfer
from posqp.qp.factor import least_factor
from posqp.qp.judge import is_witness
from posqp.qp.ladder import Ladder
from posqp.qp.outcome import Outcome
from posqp.qp.propose.double_precision import Aim, DoubleSolver
from posqp.qp.prove.optimum import Optimum
from posqp.qp.prove.rows import Rows
from posqp.qp.prove.separator import Separation, check_separator
from posqp.qp.refutation import infeasible, rechecked

_CLEAR_OF_ROUNDING = Fraction(1, 10**9)  # below U, where the response is known only to rounding


def is_on_bound(transfer: Transfer, proof: Optimum, exact: bool) -> bool:
    if exact:
        return bool(np.any((proof.proposed == transfer.bound.fractions().ravel()) & (transfer.upper != 0)))
    return proof.touches


def touching(ladder: Ladder, transfer: Transfer, proof: Optimum) -> Outcome | None:
    """Infeasible, if every solution has an input on a strict bound. None where one is shown to stay clear."""
    exact = ladder.settings.exact
    if not transfer.strict or proof.inside or not is_on_bound(transfer, proof, exact):
        return None
    # The data stay as near as the optimum needed them, or a tie of the target would lift it off the bound.
    spare = 1e-30 if transfer.precise else 8 * ROUNDOFF  # without fractions, a witness has rounded inputs
    nearest = replace(transfer, tie_share=0.0 if proof.tie is None else min(2 * proof.tie + spare, TIE))
    lowered = nearest.with_bound_times(1 - (spelled(TIE) if transfer.precise else _CLEAR_OF_ROUNDING))
    edge = None
    if proof.proposed.dtype != object:
        edge = _edge_in_doubles(ladder, transfer, lowered, proof.proposed)
    if edge is None:
        lowered = nearest.with_bound_times(1 - spelled(TIE))
        found = ladder.precisely(
            lowered, Aim.SOLUTION, ladder.settings.deadline, warm=proof.proposed.dtype == object
        )
        edge = rechecked(transfer, found) if isinstance(found, Separation) else True
    if not isinstance(edge, Separation):
        return None
    if edge.arithmetic.name == "rational" and proof.tie is None:
        edge, _ = least_factor(ladder, nearest, edge)
        if exact and edge.factor < 1:
            return None
    if not edge.touches:
        raise Unsettled("it stays open whether the strict bound leaves a solution")
    needed = edge.factor if exact else Fraction(1)
    outcome = infeasible(transfer, "touches_bound", edge, exact, needed)
    return replace(outcome, tie=proof.tie is not None or edge.factor != 1, first_reason=True)


def _edge_in_doubles(
    ladder: Ladder, transfer: Transfer, lowered: Transfer, u: Floats
) -> Separation | bool | None:
    """True where a solution stays clear of U, or the separator which shows that none does."""
    rows = Rows.of(transfer, lenient=transfer.precise is None)
    inside = ladder.doubles.inside if ladder.doubles else None
    if is_witness(lowered, u) or (inside is not None and is_witness(lowered, inside)):
        return True
    solver = DoubleSolver(transfer, ladder.settings, ladder.log)
    with suppress(np.linalg.LinAlgError):
        for proposal in solver.on_edge(solver.program, to_the_end=True):
            if proposal.u is not None and is_witness(lowered, proposal.u):
                return True
            if proposal.separator is not None and (edge := check_separator(rows, proposal.separator)).touches:
                return edge
    return None
