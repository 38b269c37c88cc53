"""Inputs that are held on `intervals` make one QP. A stiff one is first put in better rows."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from posqp.arithmetic.doubles import DOUBLES
from posqp.core.settings import OutOfTime, Settings
from posqp.core.tolerances import TARGET
from posqp.formulation.modal import Modal, modal_form
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem
from posqp.qp.decide import decide
from posqp.qp.ladder import Ladder
from posqp.qp.outcome import Log, Outcome
from posqp.qp.prove.rows import Rows
from posqp.qp.prove.separator import Separation


def decide_held(problem: Problem, transfer: Transfer, settings: Settings, log: Log) -> Outcome:
    """Only the rows as written know the tie. So the others give an optimum, or show that it takes a tie."""
    with suppress(OutOfTime), np.errstate(all="ignore"):
        if not settings.exact and (modal := modal_form(problem, transfer, settings.deadline)):
            proof = Ladder(settings, log).optimum(modal.transfer)
            if isinstance(proof, Separation):
                transfer = replace(transfer, refuted=not proof.lenient)
            elif optimum := _as_written(transfer, modal, decide(modal.transfer, settings, log, proof)):
                return optimum
    return decide(transfer, settings, log)


def _as_written(transfer: Transfer, modal: Modal, outcome: Outcome) -> Outcome | None:
    """The miss is measured again in the user's rows."""
    if outcome.u is None or outcome.multiplier is None or outcome.tie:
        return None
    rows = Rows.of(transfer)
    misses = rows.slack(rows.residual(DOUBLES.array(outcome.u))).most_miss(DOUBLES)
    miss = float(np.max(np.where(misses > 0, misses / transfer.row_scales(outcome.u), 0)))
    if not miss <= TARGET / 2:
        return None
    y = outcome.multiplier if outcome.multiplier_exact is None else outcome.multiplier_exact
    return replace(outcome, target_miss=miss, original_multiplier=modal.original_multiplier(y))
