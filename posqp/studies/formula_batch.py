"""`closed_form_many`: the formula's energies for many transitions."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from posqp.core.data import Floats, read_flag
from posqp.core.errors import InputError
from posqp.core.settings import DEFAULT_TIME_LIMIT, Settings
from posqp.papers.many import Energies
from posqp.problem import Problem, further_keys, statement_of
from posqp.results import ClosedForm
from posqp.solver import closed_form, needs_grid
from posqp.studies.batch import posed, read_transitions
from posqp.studies.parallel import Study, tally


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FormulaBatch(Study):
    """One row for each transition, by start and then by target."""

    message: str
    rows: list[dict[str, Any]]
    energies: Floats  # for each transition, or with `pairs` starts by targets; NaN where a row has a reason
    problem: Problem
    closed_forms: tuple[ClosedForm, ...]  # each row's inputs, states and violations, with `trajectories`


def closed_form_many(
    problem: Problem,
    targets: object,
    starts: object = None,
    pairs: bool = False,
    *,
    trajectories: bool = False,
    time_limit: float = DEFAULT_TIME_LIMIT,
) -> FormulaBatch:
    """The formula's energy dᵀW⁻¹d for many transitions, from one Gramian W.

    Here d is a target less the free response to its start. The formula knows no constraint, not even u ≥ 0:
    `solve_many` obeys them. An energy is right to 1e-6, or else it is NaN and its row has the `reason`.

    Args:
        problem: Gives the system, the horizon and Q.
        targets: One row for each target, by position or by name, as in `solve_many`.
        starts: One start, or one for each target. Left out, the problem's own x0.
        pairs: Go from every start to every target. The starts are then the targets unless they are given.
        trajectories: Also fill `closed_forms` with each transition's inputs, states and violations.
        time_limit: In seconds, for all the energies together, and then for each trajectory.

    Example:
        >>> problem = posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2)
        >>> posqp.closed_form_many(problem, [[0], [5]], pairs=True).energies.round(6).tolist()
        [[0.0, 5.0], [80.0, 45.0]]
    """
    if not needs_grid(problem) and problem.steps is None and problem.tf is None:
        raise InputError("steps: found none, expected the horizon of the closed form")
    deadline, pairs = Settings.read(time_limit=time_limit).deadline, read_flag("pairs", pairs)
    trajectories = read_flag("trajectories", trajectories)
    goals, transitions = read_transitions(problem, targets, starts, pairs)
    origins = list(dict.fromkeys(start for start, _ in transitions))
    place = {vector: k for vectors in (origins, goals) for k, vector in enumerate(vectors)}
    found = Energies(
        problem.replace(**dict.fromkeys(["x_max", *further_keys(problem)])),
        [start.data or statement_of(problem).x0 for start in origins],
        [goal.data for goal in goals if goal.data],
        np.array([(place[start], place[goal]) for start, goal in transitions]),
        deadline,
    ).run()
    missing = {
        "status": "undefined" if found.undefined else "undecided",
        "energy": None,
        "reason": found.obstacle,
    }
    rows = []
    for (start, goal), energy, tie in zip(
        transitions, found.values.tolist(), found.ties.tolist(), strict=True
    ):
        outcome = missing if math.isnan(energy) else {"status": "defined", "energy": energy, "reason": None}
        rows.append({"start": start.label, "target": goal.label, **outcome, "tie": tie})
    message = f"The closed form, which obeys no constraint, for {tally('transition', rows, 'status')}"
    if np.isnan(found.values).any():
        message += f" Where there is no energy, {found.obstacle}."
    asked = transitions if trajectories else []
    return FormulaBatch(
        message=message,
        rows=rows,
        energies=found.values.reshape(-1, len(goals)) if pairs else found.values,
        problem=problem,
        closed_forms=tuple(closed_form(posed(problem, *each), time_limit=time_limit) for each in asked),
    )
