"""A paper's claim, its recorded finding, and the computation that must bear the finding out."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from posqp.core.data import Array
from posqp.problem import Problem

HOLDS, QUALIFIED, MISPRINT, FAILS = "holds", "holds in part", "misprint", "does not hold"


@dataclass(frozen=True)
class Evidence:
    as_recorded: object  # truthy when the computation bears out the recorded finding
    found: str
    counterexample: Problem | None = None


@dataclass(frozen=True)
class Claim:
    where: str
    printed: str
    verdict: str
    compute: Callable[[], Evidence]


@dataclass(frozen=True)
class PaperClaims:
    title: str
    claims: list[Claim] = field(default_factory=list)

    def claim(self, where: str, printed: str, verdict: str) -> Callable[[Callable[[], Evidence]], None]:
        return lambda compute: self.claims.append(Claim(where, printed, verdict, compute))


def shown(values: object) -> str:
    """Text such as "[1/3, 2]". Doubles get six digits."""
    if isinstance(values, Iterable):
        return f"[{', '.join(map(shown, values))}]"
    return f"{values + 0.0:.6g}" if isinstance(values, float) else str(values)


def flat(values: Array | None) -> list[Fraction]:
    return [] if values is None else values.ravel().tolist()


def close(found: object, expected: object, tolerance: float = 1e-12) -> bool:
    return found is not None and np.allclose(
        np.array(found, float), np.array(expected, float), tolerance, 1e-15
    )
