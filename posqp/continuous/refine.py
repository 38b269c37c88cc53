"""The optimum over all inputs: solve on a grid, bound what the grid leaves out, and refine where it does."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from posqp.continuous.pulses import Pulses
from posqp.continuous.response import Response, refuse_exact
from posqp.continuous.search import Search
from posqp.problem import Problem
from posqp.qp.answer import describe
from posqp.qp.outcome import Log
from posqp.results import Solution
from posqp.settings import Settings
from posqp.systems.kernel_contour import Unresolved
from posqp.witness import listing


def solve_refined(problem: Problem, settings: Settings) -> Solution:
    refuse_exact(settings)
    log = Log()
    try:
        with np.errstate(all="ignore"):
            search = Search(Response.of(problem), settings, log)
            outcome = search.run()
    except Unresolved as error:
        message = f"posqp could not compute the response. {error}."
        return Solution(status="undecided", message=message, stages=tuple(log.stages), problem=problem)
    if isinstance(outcome, Pulses):
        names = listing([problem.system.input_names[j] for j in outcome.inputs])
        message = (
            f"There is no least energy: at orders of 1/2 or less, ever shorter and taller pulses of {names} "
            f"bring it ever closer to {outcome.infimum:.4g}. Set U, or intervals."
        )
        return Solution(status="ill_posed", message=message, stages=tuple(log.stages), problem=problem)
    solution = describe(problem, search.transfer, replace(outcome, u=None), log.stages)
    certificate, count = solution.certificate, len(search.edges) - 1
    if certificate is not None and (limits := certificate.limit_multiplier) is not None:
        certificate = replace(
            certificate, limit_multiplier=np.pad(limits, ((0, count - len(limits)), (0, 0)))
        )
        solution = replace(solution, certificate=certificate, time_to_go=search.time_to_go)
    if outcome.u is None:
        return solution
    energy = search.transfer.energy(outcome.u)
    message = (
        f"The least energy is {energy:.5g}, held on {count:,} intervals. "
        f"No input at all has less than {outcome.lower_bound:.7g}."
    )
    if not outcome.attained:
        message += " It is only approached, since the optimum lies on the strict bound: u stays just below U."
    if outcome.tie:
        message += " This holds for data within rounding (1e-12) of yours."
    u = outcome.u.reshape(count, -1)
    return replace(
        solution, message=message, energy=energy, u=u, x=search.states(u), time_to_go=search.time_to_go
    )
