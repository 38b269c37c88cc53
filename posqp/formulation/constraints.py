"""The one description of the constraints: each kind's names and words, and the groups of rows that it adds.

Formulation, proofs, certificates, `verify`, violations and messages all read it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from posqp.core.data import Array, Data

# Why a problem is infeasible, in the order in which the reasons are tested.
REASONS = (
    "inconsistent_start",
    "outside_range",
    "outside_cone",
    "bound_too_low",
    "touches_bound",
    "state_limit",
    "input_limit",
    "added_constraint",
)


@dataclass(frozen=True)
class Kind:
    """One kind of constraint. A bound on u has no rows, and so no field in a certificate."""

    key: str  # as messages, `binding` and `conflict` name it
    violation: str  # as the closed form's `violations` name it
    reason: str  # the first of REASONS in which it has a part
    fault: str  # what an input does that breaks it
    breach: str = ""  # what one state or input does that breaks it
    check: str = "bounds"  # the check of `verify` that covers it
    field: str = ""  # of a certificate
    sign: int = 1  # that field holds this times the rows' multiplier


NEGATIVE = Kind("u_min", "negative", "outside_cone", "needs a negative input")
U_MIN = Kind("u_min", "u_min", "outside_cone", "falls below u_min")
BOUND = Kind("U", "bound", "bound_too_low", "breaks the bound U")
TARGET = Kind(
    "target", "target", "outside_range", "misses the target", "misses its target", "target", "multiplier"
)
START = Kind(
    "x0",
    "start",
    "inconsistent_start",
    "does not start from x0",
    "misses x0 at step 0",
    "start",
    "start_multiplier",
)
X_MAX = Kind(
    "x_max",
    "state_limit",
    "state_limit",
    "passes x_max",
    "passes x_max",
    "state limits",
    "limit_multiplier",
    -1,
)
X_MIN = Kind(
    "x_min",
    "x_min",
    "state_limit",
    "takes a state below x_min",
    "falls below x_min",
    "x_min",
    "x_min_multiplier",
)
BUDGET = Kind(
    "budget",
    "budget",
    "input_limit",
    "exceeds the budget",
    "exceeds its budget",
    "budget",
    "budget_multiplier",
    -1,
)
RATE = Kind(
    "rate", "rate", "input_limit", "changes faster than rate", "passes rate", "rate", "rate_multiplier", -1
)
ADDED = Kind(
    "added",
    "added",
    "added_constraint",
    "breaks an added constraint",
    "is broken",
    "added rows",
    "added_multiplier",
    -1,
)

KINDS = (NEGATIVE, U_MIN, BOUND, TARGET, START, X_MAX, X_MIN, BUDGET, RATE, ADDED)
BY_VIOLATION = {kind.violation: kind for kind in KINDS}


@dataclass(frozen=True, eq=False)
class Group:
    """Rows of one kind. Each asks that rhs − below ≤ row·u ≤ rhs + above.

    A margin is 0 or inf for all rows, or else has a number for each, which may be inf.
    """

    kind: Kind
    names: tuple[str, ...]  # of all the targets, states or inputs
    entries: Array  # for each row, its place among the names
    steps: Array | None = None  # for each row, its step, from 1
    below: Data | float = 0.0
    above: Data | float = 0.0

    @classmethod
    def target(cls, names: tuple[str, ...]) -> Group:
        return cls(TARGET, names, np.arange(len(names)))

    @classmethod
    def state_limits(cls, kind: Kind, names: tuple[str, ...], places: Array) -> Group:
        """For X_MAX or X_MIN. `places` has the step and the state of each row."""
        below, above = (math.inf, 0.0) if kind is X_MAX else (0.0, math.inf)
        return cls(kind, names, places[:, 1], places[:, 0], below, above)

    @property
    def size(self) -> int:
        return len(self.entries)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its field in a certificate: an entry for each name, in a row for each step if it has steps."""
        if self.steps is None:
            return (len(self.names),)
        return int(self.steps.max()), len(self.names)

    @property
    def places(self) -> tuple[Array, ...]:
        """Of its rows in that field."""
        return (self.entries,) if self.steps is None else (self.steps - 1, self.entries)

    def to_field(self, multiplier: Array, zero: Any = 0.0) -> Array:
        field = np.full(self.shape, zero)
        field[self.places] += self.kind.sign * multiplier
        return field

    def from_field(self, field: Array) -> Array:
        return np.asarray(self.kind.sign * field[self.places])

    def breach(self, row: int, amount: str, unit: str = "step") -> str:
        """Text such as "x2 passes x_max by 0.3 at step 4"."""
        told = f"{self.names[self.entries[row]]} {self.kind.breach} by {amount}"
        return told if self.steps is None else f"{told} at {unit} {self.steps[row]}"
