"""What a paper says of its kind of system. A new kind is one module with a PAPER, and one line here."""

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from posqp.core.settings import Settings
from posqp.core.witness import Condition
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem
from posqp.results import Part

_MODULES = {
    "discrete": "bounded",
    "fractional": "fractional",
    "descriptor": "descriptor",
    "continuous": "circuits",
}


@dataclass(frozen=True)
class Paper:
    theorem: str  # its promise that the closed form is the optimum
    assumptions: tuple[str, ...]  # the conditions that the theorem asks for
    sources: Mapping[str, str]  # where it states those, and each condition on Q and the Gramian
    # `reachable`, and the conditions that only this paper has. The transfer is None if the Gramian diverges.
    conditions: Callable[[Problem, Transfer | None, Settings], dict[str, Condition]]
    # The closed form's Gramian and energy for each subsystem, where the paper splits the system.
    parts: Callable[[Problem, Settings], dict[str, Part]] | None = None


def paper_of(problem: Problem) -> Paper:
    paper: Paper = importlib.import_module(f"posqp.papers.{_MODULES[problem.system.kind]}").PAPER
    return paper
