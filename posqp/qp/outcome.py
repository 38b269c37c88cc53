"""What is known of a Transfer once it is decided, before it is put in the user's terms."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction

from posqp.core.data import Array, Floats
from posqp.results import Stage


@dataclass(frozen=True, eq=False)
class Outcome:
    """`status` is optimal, infeasible or undecided.

    `multiplier` has one entry for each row, positive on a lower side and negative on an upper. When optimal,
    u minimises uᵀHu − 2 (Rᵀ·multiplier)ᵀu within its bounds. When infeasible, it is the separator.
    """

    status: str
    u: Floats | None = None  # flat, and exactly within its bounds
    multiplier: Floats | None = None
    energy: float | None = None
    cost: float | None = None  # where that is not the energy. `lower_bound` is then one on the cost
    gradient: tuple[Floats, Floats] | None = None  # as in `Optimum`
    lower_bound: float | None = None
    upper_bound: float | None = None  # when undecided: the energy of an input that seems to reach the target
    target_miss: float | None = None
    attained: bool | None = None
    reason: str | None = None
    conflict: tuple[str, ...] = ()  # the keys of the constraints that the separator needs
    bound_needed: float | None = None
    # A factor on U, just above bound_needed, that surely does. It is inf where only some factor is known to.
    bound_enough: Fraction | float | None = None
    first_reason: bool | None = None  # whether it was shown that no earlier reason applies
    tie: bool = False
    original_multiplier: Floats | None = None  # for the user's rows, where the others are for `modal_form`
    arithmetic: str = "double"
    obstacle: str = ""  # when undecided: what stopped the proof
    multiplier_exact: Array | None = None
    u_exact: Array | None = None
    energy_exact: Fraction | None = None
    bound_needed_exact: Fraction | None = None


@dataclass(frozen=True, eq=False)
class Proposal:
    """What a solver offers the checker, in doubles or fractions. Any part may be missing, or wrong."""

    # Inputs that meet the rows. Beside a separator, they pass U by as little as can be.
    u: Array | None = None
    multiplier: Array | None = None  # that shows them to be the optimum
    separator: Array | None = None
    converged: bool = False  # by the solver's own word


@dataclass
class Run:
    status: str = "stopped"
    iterations: int = 0


class Log:
    """The stages of one solve, in order."""

    def __init__(self) -> None:
        self.stages: list[Stage] = []

    @contextmanager
    def stage(self, solver: str) -> Iterator[Run]:
        run, began = Run(), time.perf_counter()
        try:
            yield run
        finally:
            self.stages.append(Stage(solver, run.status, run.iterations, time.perf_counter() - began))
