"""A saved nearest input: that it is admissible, that the distance is its own, and the lower bound."""

from __future__ import annotations

import math

import numpy as np

from posqp.approach.free import GridJudge
from posqp.approach.judge import Judge
from posqp.core.digits import rounded_down
from posqp.core.errors import InputError
from posqp.core.settings import Deadline
from posqp.core.tolerances import DISTANCE, DISTANCE_GAP, ENERGY, TIE
from posqp.formulation.formulate import formulate
from posqp.formulation.response import Response
from posqp.problem import Problem
from posqp.solver import needs_grid
from posqp.verification.recheck.fields import ROUNDED_RESPONSE, Fields, check_edges
from posqp.verification.result import Findings


def check_nearest(problem: Problem, saved: Fields, deadline: Deadline, found: Findings) -> None:
    judge = _judge(problem, saved, deadline)
    transfer, size = judge.transfer, judge.size
    u, distance = saved.doubles("u", transfer.bound.shape).ravel(), saved.number("distance")
    miss, lower = judge.miss(u), saved.number("lower_bound")
    obeys = "obeys every constraint but the target" if miss.admissible else "breaks a constraint"
    found.add("nearest input", miss.admissible, f"the nearest input {obeys}")
    allowed = DISTANCE * max(size, miss.distance)
    apart = math.hypot(*(saved.doubles("miss", miss.vector.shape) - miss.vector))
    for name, error in (("distance", abs(distance - miss.distance)), ("miss", apart)):
        found.agree(name, error <= allowed if miss.error <= allowed else None, "u")
    found.energy = transfer.energy(u)
    energy = saved.number("energy") if saved.has("energy") else math.inf  # which is saved as null
    found.agree("energy", math.isclose(energy, found.energy, rel_tol=ENERGY), "u")
    if saved.has("x"):
        x = judge.states(u, deadline)
        same = np.abs(saved.doubles("x", x.shape, finite=False) - x).max() <= DISTANCE * np.abs(x).max()
        found.agree("x", bool(same), "u")
    y, wanted = saved.doubles("direction", (judge.multipliers,)), lower - TIE * size
    holds = max(judge.evident_bound(), judge.bound(y)) >= wanted
    holds = holds or judge.finer_bound(y, wanted, deadline) >= wanted
    shows = "shows" if holds else "does not show"
    detail = f"the direction {shows} that no input ends nearer than {rounded_down(lower)}"
    found.add("lower_bound", holds, detail)
    if saved.get("status") == "found":
        found.agree("status", distance - lower <= DISTANCE_GAP * size, "lower_bound")
    elif saved.get("status") != "undecided":
        found.add("status", False, "an answer with a nearest input is either found or undecided")
    check_edges(problem, saved, found)
    if transfer.precise is None:
        found.not_established.append(ROUNDED_RESPONSE)


def _judge(problem: Problem, saved: Fields, deadline: Deadline) -> Judge:
    if needs_grid(problem):
        edges = saved.edges()
        if (edges[0], edges[-1]) != (problem.tf, 0) or not np.all(np.diff(edges) < 0):
            raise InputError("time_to_go: found edges out of order, expected them to fall from tf to 0")
        return GridJudge(Response.of(problem, deadline), edges[::-1])
    if problem.steps is None and problem.tf is None:
        raise InputError("steps: found none, expected the horizon of the nearest input")
    return Judge(problem, formulate(problem, deadline), deadline)
