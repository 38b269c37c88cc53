"""Minimum-energy control of positive linear systems: closed forms, the constrained optimum, and proofs.

The names in `__all__` are the public interface, and every submodule is private. Each name loads on first
use, so that `import posqp` stays light.
"""

import importlib
from typing import TYPE_CHECKING

from posqp.core.errors import Error as Error
from posqp.core.errors import InputError as InputError
from posqp.core.version import __version__ as __version__

_HOMES = {
    "compare": "comparator",
    "nearest": "approach.answer",
    "load": "files.problems",
    "save": "report.saving",
    "from_network": "files.libraries",
    "from_statespace": "files.libraries",
    "Problem": "problem",
    "ClosedForm": "results",
    "Comparison": "results",
    "Horizon": "results",
    "Nearest": "results",
    "Solution": "results",
    "closed_form": "solver",
    "solve": "solver",
    "audit": "auditing.audit",
    "solve_many": "studies.batch",
    "closed_form_many": "studies.formula_batch",
    "falsify": "verification.falsify",
    "random_problems": "verification.families",
    "shortest_horizon": "solver",
    "sweep": "studies.sweep",
    "verify": "verification.verify",
    "ContinuousSystem": "systems.continuous",
    "DescriptorSystem": "systems.descriptor",
    "DiscreteSystem": "systems.discrete",
    "FractionalSystem": "systems.fractional",
    "circuit": "systems.netlist",
    "Family": "files.family",
    "where": "parameters.where",
    "formula_targets": "parameters.targets",
    "symbolic": "parameters.symbols",
}

if TYPE_CHECKING:
    from posqp.approach.answer import nearest as nearest
    from posqp.auditing.audit import audit as audit
    from posqp.comparator import compare as compare
    from posqp.files.family import Family as Family
    from posqp.files.libraries import from_network as from_network
    from posqp.files.libraries import from_statespace as from_statespace
    from posqp.files.problems import load as load
    from posqp.parameters.symbols import symbolic as symbolic
    from posqp.parameters.targets import formula_targets as formula_targets
    from posqp.parameters.where import where as where
    from posqp.problem import Problem as Problem
    from posqp.report.saving import save as save
    from posqp.results import ClosedForm as ClosedForm
    from posqp.results import Comparison as Comparison
    from posqp.results import Horizon as Horizon
    from posqp.results import Nearest as Nearest
    from posqp.results import Solution as Solution
    from posqp.solver import closed_form as closed_form
    from posqp.solver import shortest_horizon as shortest_horizon
    from posqp.solver import solve as solve
    from posqp.studies.batch import solve_many as solve_many
    from posqp.studies.formula_batch import closed_form_many as closed_form_many
    from posqp.studies.sweep import sweep as sweep
    from posqp.systems.continuous import ContinuousSystem as ContinuousSystem
    from posqp.systems.descriptor import DescriptorSystem as DescriptorSystem
    from posqp.systems.discrete import DiscreteSystem as DiscreteSystem
    from posqp.systems.fractional import FractionalSystem as FractionalSystem
    from posqp.systems.netlist import circuit as circuit
    from posqp.verification.falsify import falsify as falsify
    from posqp.verification.families import random_problems as random_problems
    from posqp.verification.verify import verify as verify
else:
    __all__ = ["Error", "InputError", "__version__", *_HOMES]

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'posqp' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"posqp.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
