"""The rounds of refinement for a stiff system's whole target, on the rows of its input-normal form."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from posqp.arithmetic.signs import Unsettled
from posqp.continuous import grid, separators
from posqp.continuous.check import Finding, check_optimum
from posqp.continuous.dual import Dual
from posqp.core.data import Floats, binary_fractions, nearest_floats
from posqp.core.settings import Settings
from posqp.formulation.changed_states import input_normal
from posqp.formulation.response import Response, grid_transfer
from posqp.qp.decide import decide
from posqp.qp.ladder import Ladder
from posqp.qp.outcome import Log, Outcome
from posqp.qp.prove.separator import Separation

_ROUNDS, _COARSE_ROUNDS = 8, 2  # in all, and on grids that have no solution
_PARTS = 3  # of each of the table's panels, on which the rows swing about once


def stiff_optimum(response: Response, settings: Settings, log: Log) -> tuple[Floats, Outcome, Finding] | None:
    """The edges, the optimum on them and the checker's word. None unless the target as written has one."""
    with log.stage("input-normal form") as run:
        if (rows := input_normal(response)) is None:
            return None
        run.status, run.iterations = "converged", len(rows.change.S)
    edges, guess = grid.split(grid.merged(np.linspace(0, rows.tf, 9), rows.table.edges), _PARTS), None
    for count in range(_ROUNDS):
        transfer = grid_transfer(rows, edges, {})
        try:
            proof = Ladder(settings, log).optimum(transfer, guess)
        except Unsettled:
            return None
        if isinstance(proof, Separation):  # the grid may only be too coarse
            loss = separators.losses(rows, edges, Dual.of_rows(transfer, edges[::-1], proof.direction))
            if count >= _COARSE_ROUNDS or (loss.gaps.sum() < loss.margin and not loss.escapes.any()):
                return None
            gaps = np.where(loss.escapes, np.inf, loss.gaps)
            edges = grid.refined(rows, edges, gaps, loss.gaps.sum() / 16 or 1.0)
            continue
        outcome = decide(transfer, settings, log, proof)
        if outcome.u is None or outcome.multiplier is None or outcome.tie:
            return None
        u, guess = outcome.u.reshape(len(edges) - 1, -1), outcome.multiplier
        exact, targets = binary_fractions(guess), slice(transfer.targets)
        exact[targets] = rows.original_multiplier(guess[targets])
        dual = replace(Dual.of_rows(transfer, edges[::-1], y := nearest_floats(exact)), exact=exact[targets])
        found = check_optimum(response.problem, edges[::-1], u, dual, settings.deadline, hasty=True)
        if found.holds:
            return edges, replace(outcome, multiplier=y, multiplier_exact=exact), found
        if found.gaps is None or found.energy is None:
            return None
        edges = grid.refined(rows, edges, found.gaps, grid.AIMED * found.energy)
    return None
