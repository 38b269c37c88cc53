"""What the papers may be credited with. Their theorems steer the whole state from rest, at one order."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from posqp.core.witness import Condition
from posqp.papers.paper import paper_of
from posqp.problem import Problem, statement_of
from posqp.systems.base import dynamics_of

_OF_THE_TARGET = ("reachable", "reachable_from_rest", "gramian_invertible", "gramian_inverse_nonnegative")


def beyond_the_theorem(problem: Problem) -> list[str]:
    """What this problem has that its paper's theorem on the least energy does not cover."""
    features = {
        "an output target": problem.yf is not None,
        "a target that may be missed": problem.tolerance is not None or problem.aim != "exact",
        "a start other than 0": not statement_of(problem).from_rest,
        "a negative target": statement_of(problem).target.value.min() < 0,
        "several orders": _has_several_orders(problem),
    }
    wider = [name if name == "delays" else f"a {name}" for name in _beyond_the_system(problem)]
    return [*wider, *(feature for feature, present in features.items() if present)]


def _beyond_the_system(problem: Problem) -> list[str]:
    """What this system has that the paper's system does not."""
    system = problem.system
    features = {
        "delays": dynamics_of(system).has_delays,
        "fractional difference": system.kind == "descriptor" and "alpha" in dynamics_of(system).data,
        "matrix E": system.kind == "continuous" and "E" in dynamics_of(system).arguments,
    }
    return [feature for feature, present in features.items() if present]


def credited(problem: Problem, conditions: Mapping[str, Condition]) -> dict[str, Condition]:
    """The same tests. One that posqp has carried beyond its paper no longer names a theorem as its source."""
    return {
        name: replace(condition, source=_source(problem, name, conditions))
        for name, condition in conditions.items()
    }


def _source(problem: Problem, name: str, conditions: Mapping[str, Condition]) -> str:
    system, source = problem.system, conditions[name].source
    paper = paper_of(problem).sources["reachable"].partition(",")[0]
    if source.startswith("not in"):
        return source
    for feature in _beyond_the_system(problem):
        return f"not in the {paper}, which has no {feature}"
    if not source.startswith(paper):
        return f"not in the {paper}; after the {source.partition(',')[0]}"
    if problem.yf is not None and name in (*_OF_THE_TARGET, "gain_nonnegative"):
        return f"not in the {paper}, which has no output targets"
    if _has_several_orders(problem):
        return f"not in the {paper}, which states it for one order"
    if name == "positive" and dynamics_of(system).output_matrices() and system.kind != "fractional":
        return f"{source}; C and D are not in it"
    if name in ("reachable", "slow_reachable", "fast_reachable") and conditions["positive"].holds is False:
        return f"not in the {paper}, which states it for positive systems"
    if name == "reachable" and "p2_monomial" in conditions and not conditions["p2_monomial"]:
        return f"{paper}, Definition 1"  # Theorem 3 tests the two subsystems, whose states are then mixtures
    return source


def _has_several_orders(problem: Problem) -> bool:
    return len(np.unique(getattr(problem.system, "alpha", 1))) > 1
