"""Held inputs under further keys: the referee's own response, in fractions for the discrete referee."""

from dataclasses import replace

import numpy as np

from . import discrete
from .case import binary, doubles, exact, unjudged
from .continuous import Referee
from .rows import rows_of


def as_steps(case):
    referee, stepped = Referee(case, case.tf), replace(case, steps=case.intervals, kind="held")
    edges = referee.grid()
    effects = binary(referee.response.effects(edges, edges[1:]))
    free = binary(referee.response.free(case.tf - edges[1:]))
    stepped.Q = case.Q * exact(case.tf) / case.intervals
    stepped.own_states = lambda u, x0: np.vstack([x0, free * int(any(x0)) + effects @ u.ravel()])
    return stepped


def is_plain(case):
    """Whether the rounding of the response cannot change the rank of the target's rows."""
    R = doubles([row.effect for row in rows_of(case, case.steps) if row.group == "target"])
    R = R[R.any(axis=1)][:, R.any(axis=0)]
    return not R.size or np.linalg.cond(R / abs(R).max(axis=1, keepdims=True)) < 1e4


def solution_findings(case, solution):
    if is_plain(stepped := as_steps(case)):
        return discrete.solution_findings(stepped, solution)
    return [unjudged("the response is too near singular for the referee")]


def closed_form_findings(case, found):
    return discrete.closed_form_findings(stepped, found) if is_plain(stepped := as_steps(case)) else []
