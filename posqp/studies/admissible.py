"""Whether given inputs obey their bounds, reach the target and keep the state limits."""

from __future__ import annotations

import numpy as np

from posqp.data import Floats
from posqp.problem import Problem
from posqp.settings import Deadline
from posqp.studies.enclosure import Miss, miss
from posqp.studies.verification import Check
from posqp.transfer import Transfer


def place(problem: Problem, step: int, j: int) -> str:
    return f"{problem.system.input_names[j]} at step {step}"


def bounds_check(problem: Problem, transfer: Transfer, u: Floats, slack: Floats) -> Check:
    """`slack` is how far each entry may be from the number that it stands for."""
    shape = transfer.bound.shape
    below, above = -(u + slack), u - slack - transfer.ceiling.reshape(shape)
    if below.max() > 0:
        k, j = np.argwhere(below == below.max())[0]
        return Check("bounds", False, f"{place(problem, k, j)} is negative: {u[k, j]:.7g}")
    if above.max() > 0:
        k, j = np.argwhere(above == above.max())[0]
        found = f"{u[k, j]:.7g}, {'not below' if problem.strict else 'above'}"
        return Check(
            "bounds", False, f"{place(problem, k, j)} is {found} U = {transfer.bound.value[k, j]:.7g}"
        )
    return Check(
        "bounds", True, "u ≥ 0" if problem.U is None else f"0 ≤ u {'<' if problem.strict else '≤'} U"
    )


def row_checks(
    problem: Problem, transfer: Transfer, deadline: Deadline, u: Floats, radius: Floats, tolerance: float
) -> tuple[list[Check], float]:
    """The target, a descriptor system's start and the state limits, and the miss of the target."""
    groups = {
        "target": slice(transfer.targets),
        "start": slice(transfer.targets, transfer.equalities),
        "state limits": slice(transfer.equalities, len(transfer.scale)),
    }
    misses = {
        name: miss(transfer, deadline, u, radius, rows, tolerance)
        for name, rows in groups.items()
        if rows.stop > (rows.start or 0)
    }
    checks = [Check(name, found.meets, _told(problem, transfer, found)) for name, found in misses.items()]
    return checks, misses["target"].share


def _told(problem: Problem, transfer: Transfer, found: Miss) -> str:
    if found.meets is None:
        return "the response could not be computed sharply enough within the time limit"
    if found.meets:
        return f"met to {found.share:.1e} of each state's scale" if found.share else "met"
    states, size = problem.system.state_names, f"by {found.amount:.4g} ({found.share:.2g} of its scale)"
    if found.row < transfer.targets:
        return f"{transfer.names[found.row]} misses its target {size}"
    if found.row < transfer.equalities:
        return f"{states[transfer.pinned[found.row - transfer.targets]]} misses x0 at step 0 {size}"
    step, state = transfer.limited[found.row - transfer.equalities]
    return f"{states[state]} passes x_max at step {step} {size}"
