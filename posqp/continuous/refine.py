"""The optimum over all inputs: solve on a grid, bound what the grid leaves out, and refine where it does."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from posqp.continuous.check import MISS_COST
from posqp.continuous.pulses import Pulses
from posqp.continuous.search import Search
from posqp.continuous.structure import end_past_limit
from posqp.core.digits import proved_digits, rounded_down
from posqp.core.settings import Settings
from posqp.core.witness import listing
from posqp.formulation.constraints import X_MAX, X_MIN
from posqp.formulation.response import UNCOMPUTABLE, Response, explained, refuse_exact
from posqp.problem import Problem, further_keys
from posqp.qp.answer import binding_of, describe, what_binds
from posqp.qp.outcome import Log
from posqp.results import Solution


def solve_refined(problem: Problem, settings: Settings, *, with_factor: bool = True) -> Solution:
    """Without `with_factor`, a bound that is too low needs no `bound_needed`."""
    refuse_exact(settings)
    log = Log()
    try:
        with np.errstate(all="ignore"):
            search = Search(Response.of(problem, settings.deadline), settings, log)
            outcome = search.run(with_factor=with_factor)
    except UNCOMPUTABLE as error:
        message = f"posqp could not compute the response: {explained(error)}."
        return Solution(status="undecided", message=message, stages=tuple(log.stages), problem=problem)
    if isinstance(outcome, Pulses):
        names = listing([problem.system.input_names[j] for j in outcome.inputs])
        message = (
            f"There is no least energy: at orders of 1/2 or less, ever shorter and taller pulses of {names} "
            f"bring it ever closer to {_figure(outcome.low, outcome.high)}. Set U, or intervals."
        )
        return Solution(status="ill_posed", message=message, stages=tuple(log.stages), problem=problem)
    solution = describe(problem, search.transfer, replace(outcome, u=None), log.stages)
    certificate, count = solution.certificate, len(search.edges) - 1
    for kind in (X_MAX, X_MIN):
        if certificate is not None and (limits := getattr(certificate, kind.field)) is not None:
            padded: dict[str, Any] = {kind.field: np.pad(limits, ((0, count - len(limits)), (0, 0)))}
            certificate = replace(certificate, **padded)
            solution = replace(solution, certificate=certificate, time_to_go=search.time_to_go)
    if outcome.reason == "state_limit" and (past := end_past_limit(problem)):
        key, limit = past
        name, side = problem.system.state_names[limit.state], "above" if limit.side > 0 else "below"
        return replace(
            solution, message=f"No input is admissible: {key} itself puts {name} {side} {limit.kind.key}."
        )
    if outcome.u is None:
        return solution
    assert outcome.lower_bound is not None
    energy, lower = search.energy, outcome.lower_bound
    message = (
        f"The least energy is {_figure(lower, energy)}, held on {count:,} intervals. "
        f"No input at all has less than {rounded_down(lower, 7)}."
    )
    if not outcome.attained:
        message += " It is only approached, since the optimum lies on the strict bound: u stays just below U."
    if outcome.tie:
        message += " This holds for data within rounding (1e-12) of yours."
    if outcome.tie and outcome.multiplier_exact is not None:
        message += " Other data that close can have quite another energy, so better set a tolerance."
    u, prices = outcome.u.reshape(count, -1), binding_of(search.transfer, outcome)
    if further_keys(problem):
        message += what_binds(prices)
    return replace(
        solution,
        message=message,
        binding=prices,
        energy=energy,
        u=u,
        x=search.x,
        time_to_go=search.time_to_go,
    )


def _figure(low: float, high: float) -> str:
    """The digits of a least energy that are proved. Closing an input's last miss may cost a little more."""
    return proved_digits(low, high * (1 + 2 * MISS_COST), 5)
