"""The bounded paper's conditions on a standard discrete system."""

from typing import cast

import numpy as np

from posqp.arithmetic.signs import has_full_rank
from posqp.core.settings import OutOfTime, Settings
from posqp.core.witness import Condition, listing, monomial_cover
from posqp.formulation.formulate import formulate
from posqp.formulation.stepped import stepped_dynamics
from posqp.formulation.transfer import Transfer
from posqp.papers.paper import Paper, paper_of
from posqp.papers.signs import column_signs
from posqp.problem import Problem, statement_of
from posqp.systems.explicit import ExplicitDynamics


def monomial_conditions(
    problem: Problem, transfer: Transfer | None, settings: Settings
) -> dict[str, Condition]:
    assert transfer is not None
    signs = column_signs(transfer, settings.deadline)
    matrix, source = "R" if problem.yf is None else "C R", paper_of(problem).sources["reachable"]
    return {
        "reachable": monomial_cover(signs, transfer.names, matrix, source),
        "all_columns_monomial": _all_monomial(problem, settings),
        "weight_diagonal": _weight_diagonal(problem),
        "one_step_rank": _one_step_rank(problem, settings),
    }


def _all_monomial(problem: Problem, settings: Settings) -> Condition:
    """On n + 1 blocks, whatever the horizon. Short stretches go first, since most fail early."""
    system, source = problem.system, PAPER.sources["all_columns_monomial"]
    plain = Problem(system, np.zeros(system.n), 1, Q=statement_of(problem).weight)
    blocks = 0
    while blocks <= system.n:
        blocks = min(4 * blocks + 2, system.n + 1)
        if blocks * system.n * system.m > 20_000_000:
            return Condition(None, f"the {system.n + 1} blocks of R that it asks about are too large", source)
        try:
            signs = column_signs(formulate(plain.replace(steps=blocks), settings.deadline), settings.deadline)
        except OutOfTime as error:
            return Condition(None, f"not tested, because {error}", source)
        by_lag = signs.reshape(blocks, system.m, system.n)[::-1]
        positive, unknown = (by_lag == 1).sum(axis=2), np.isnan(by_lag).sum(axis=2)
        for lag, j in np.argwhere((by_lag == -1).any(axis=2) | (positive > 1) | (positive + unknown == 0)):
            moved = [system.state_names[i] for i in np.flatnonzero(np.abs(by_lag[lag, j]) == 1)]
            effect = f"moves {listing(moved)}" if moved else "is zero"
            if len(moved) == 1:
                effect += " down"
            block = f"Φ{lag} B" if lag else "B"
            return Condition(False, f"the column of {block} for {system.input_names[j]} {effect}", source)
    if unknown.any():
        return Condition(None, "some entries of R are too close to zero to call", source)
    return Condition(True, f"each column of the first {blocks} blocks of R has one positive entry", source)


def _one_step_rank(problem: Problem, settings: Settings) -> Condition:
    system, matrices = problem.system, cast(ExplicitDynamics, stepped_dynamics(problem)).right_side
    name = f"[{', '.join(matrices)}]"
    full = has_full_rank(list(matrices.values()), settings.deadline)
    found = {
        True: f"has rank {system.n}",
        False: f"has a rank below {system.n}",
        None: "is too close to call",
    }
    return Condition(full, f"{name} {found[full]}", "fractional paper, Remark 1")


def _weight_diagonal(problem: Problem) -> Condition:
    source, Q = PAPER.sources["weight_diagonal"], statement_of(problem).weight.value
    if Q.ndim == 1:
        return Condition(True, "Q is diagonal", source)
    i, j = np.argwhere(np.triu(Q, 1))[0]
    return Condition(False, f"Q[{i + 1}, {j + 1}] = {Q[i, j]:.4g}", source)


PAPER = Paper(
    theorem="Theorem 4 of the bounded paper",
    assumptions=("positive", "reachable", "all_columns_monomial", "weight_diagonal"),
    sources={
        "reachable": "bounded paper, Theorem 2",
        "gramian_invertible": "bounded paper, equation 11",
        "gramian_inverse_nonnegative": "bounded paper, Lemma 2",
        "weight_inverse_nonnegative": "bounded paper, equation 8",
        "gain_nonnegative": "bounded paper, Lemma 3",
        "all_columns_monomial": "bounded paper, Lemma 1 and Theorem 4",
        "weight_diagonal": "bounded paper, Theorem 4",
    },
    conditions=monomial_conditions,
)
