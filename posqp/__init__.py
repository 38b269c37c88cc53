"""Minimum-energy control of positive linear systems: closed forms, the constrained optimum, and proofs.

The names in `__all__` are the public interface. Every submodule is private.
"""

from posqp.errors import Error, InputError
from posqp.problem import Problem
from posqp.results import ClosedForm, Comparison, Horizon, Solution
from posqp.systems.discrete import DiscreteSystem
from posqp.systems.fractional import FractionalSystem
from posqp.version import __version__

__all__ = [
    "ClosedForm",
    "Comparison",
    "DiscreteSystem",
    "Error",
    "FractionalSystem",
    "Horizon",
    "InputError",
    "Problem",
    "Solution",
    "__version__",
]
