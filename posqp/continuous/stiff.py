"""The rounds of refinement for a stiff system's whole target, on the rows of other states."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from posqp.arithmetic.signs import Unsettled
from posqp.continuous import grid, separators
from posqp.continuous.check import Finding, check_optimum
from posqp.continuous.dual import Dual
from posqp.continuous.slow_target import takes_tie, tied_optimum
from posqp.core.data import Floats, binary_fractions, nearest_floats, spelled
from posqp.core.settings import Settings
from posqp.core.tolerances import TIE
from posqp.formulation.changed_states import ChangedStates, input_normal, slow_modes
from posqp.formulation.response import Response, continuous_dynamics, grid_transfer
from posqp.formulation.transfer import Transfer
from posqp.qp.decide import decide
from posqp.qp.ladder import Ladder
from posqp.qp.outcome import Log, Outcome
from posqp.qp.prove.separator import Separation

_ROUNDS, _COARSE_ROUNDS = 8, 2  # in all, and on grids that have no solution
_MOST_INTERVALS = 3_000
_PARTS = 3  # of each of the table's panels, on which the rows swing about once
_CLEAR_OF_BOUND = 1 - spelled(TIE)
_SHORTEST = 1e-3  # panel that the first grid has, beside the fastest time scale
_Found: TypeAlias = tuple[Floats, Outcome, Finding]


def stiff_optimum(response: Response, settings: Settings, log: Log) -> _Found | None:
    """The edges, the optimum on them and the checker's word. Only a target of slow modes may take a tie."""
    with log.stage("slow modes") as run, suppress(np.linalg.LinAlgError):
        if (modes := slow_modes(response)) and (found := _within_tie(modes, response.tie)):
            run.status = "converged"
            return found
    with log.stage("input-normal form") as run:
        if (rows := input_normal(response)) is None:
            return None
        run.status, run.iterations = "converged", len(rows.change.S)
    return _as_written(rows, settings, log)


def _first_grid(rows: ChangedStates) -> Floats:
    edges = rows.table.edges[rows.table.edges * continuous_dynamics(rows.problem).kernel.fastest > _SHORTEST]
    return grid.split(grid.merged(np.linspace(0, rows.tf, 9), edges), _PARTS)


def _within_tie(modes: ChangedStates, tie: Floats) -> _Found | None:
    edges, vectors = _first_grid(modes), modes.change.S[0].in_doubles().mid
    for count in range(_ROUNDS):
        transfer = grid_transfer(modes, edges, {})
        if count == 0 and not takes_tie(transfer, modes.A):
            return None
        if (outcome := tied_optimum(transfer, vectors, tie, modes.deadline)) is None:
            return None
        outcome, found, finer = _checked(modes, edges, transfer, outcome)
        if finer is None:
            return (edges, outcome, found) if found.holds else None
        edges = finer
    return None


def _as_written(rows: ChangedStates, settings: Settings, log: Log) -> _Found | None:
    edges, guess = _first_grid(rows), None
    for count in range(_ROUNDS):
        transfer = grid_transfer(rows, edges, {})
        if transfer.strict:  # the checker tells whether U is touched, which a grid's briefest steps hide
            transfer = transfer.with_bound_times(_CLEAR_OF_BOUND)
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
        guess, (outcome, found, finer) = outcome.multiplier, _checked(rows, edges, transfer, outcome)
        if finer is None:
            return (edges, outcome, found) if found.holds else None
        edges = finer
    return None


def _checked(
    rows: ChangedStates, edges: Floats, transfer: Transfer, outcome: Outcome
) -> tuple[Outcome, Finding, Floats | None]:
    """The outcome for the user's rows, the checker's word, and a grid that may do better."""
    assert outcome.u is not None and outcome.multiplier is not None
    exact, targets = binary_fractions(outcome.multiplier), slice(transfer.targets)
    exact[targets] = rows.original_multiplier(outcome.multiplier[targets])
    dual = replace(Dual.of_rows(transfer, edges[::-1], y := nearest_floats(exact)), exact=exact[targets])
    u, outcome = outcome.u.reshape(len(edges) - 1, -1), replace(outcome, multiplier=y, multiplier_exact=exact)
    found = check_optimum(rows.problem, edges[::-1], u, dual, rows.deadline, tie=outcome.tie, hasty=True)
    if found.holds or found.gaps is None or found.energy is None:
        return outcome, found, None
    finer = grid.refined(rows, edges, found.gaps, grid.AIMED * found.energy)
    return outcome, found, finer if len(finer) <= _MOST_INTERVALS else None
