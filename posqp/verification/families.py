"""`random_problems`: seeded families of positive systems with short numbers and reachable targets."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from posqp.core import limits
from posqp.core.data import Floats, read_count, read_flag
from posqp.core.errors import InputError
from posqp.problem import Problem, statement_of
from posqp.systems import system_class
from posqp.systems.base import System, dynamics_of

STRUCTURES = ("monomial", "sparse", "dense", "stable", "growing")
_ORDERS = (0.6, 0.7, 0.8, 0.9)
_BOUND = 1.25  # times the largest input that was used to plant the target


def random_problems(
    count: int = 100,
    *,
    kind: str = "discrete",
    states: int = 3,
    inputs: int = 1,
    steps: int | None = None,
    structure: str = "dense",
    bounded: bool = False,
    seed: int = 0,
) -> list[Problem]:
    """Problems from rest with the target xf = R u, for a random admissible u, so that each has an optimum.

    Args:
        count: How many problems.
        kind: "discrete", "fractional", "descriptor" or "continuous". Every system is positive.
        states, inputs: The size of each system.
        steps: Twice the states by default. A continuous problem has as many intervals, and tf = 1.
        structure: Of A and B: "monomial", "sparse", "dense", "stable" or "growing".
        bounded: Whether to set U, a quarter above the largest entry of that u.
        seed: The same arguments give the same list.

    Example:
        >>> [posqp.solve(problem).status for problem in posqp.random_problems(2, kind="fractional")]
        ['optimal', 'optimal']
    """
    system_class(kind)
    if structure not in STRUCTURES:
        raise InputError(f"structure: found {structure!r}, expected one of {', '.join(STRUCTURES)}")
    n = read_count("states", states, limits.MAX_DIMENSION, least=2 if kind == "descriptor" else 1)
    m = read_count("inputs", inputs, limits.MAX_DIMENSION)
    horizon = 2 * n if steps is None else read_count("steps", steps)
    seed, bounded = read_count("seed", seed, 2**64, least=0), read_flag("bounded", bounded)
    generators = (np.random.default_rng([seed, k]) for k in range(read_count("count", count)))
    return [_planted(rng, _system(rng, kind, n, m, structure), horizon, bounded) for rng in generators]


def _pair(rng: np.random.Generator, n: int, m: int, structure: str) -> tuple[Floats, Floats]:
    """Nonnegative matrices A and B for one step."""
    A, B = rng.integers(1, 10, (n, n)) / 10, rng.integers(1, 5, (n, m)) / 2
    if structure == "monomial":
        cycle = np.roll(np.eye(n), 1, axis=0)
        return 2 * A * cycle, B * np.eye(n)[:, rng.permutation(max(n, m))[:m] % n]
    if structure == "sparse":
        entry = np.eye(n)[:, rng.integers(0, n, m)] > 0
        return A * (rng.random((n, n)) < min(0.5, 2 / n)), B * (entry | (rng.random((n, m)) < 0.2))
    radius = np.abs(np.linalg.eigvals(A)).max()
    places = 1 + len(str(n))
    if structure == "stable":
        return np.floor(A * rng.uniform(0.5, 0.95) / radius * 10**places) / 10**places, B
    if structure == "growing":
        return np.ceil(A * rng.uniform(1.1, 2) / radius * 10**places) / 10**places, B
    return A, B


def _system(rng: np.random.Generator, kind: str, n: int, m: int, structure: str) -> System:
    build: Callable[..., System] = system_class(kind)
    if kind == "descriptor":  # the last state is algebraic: it follows the first input
        A, B = _pair(rng, n - 1, m, structure)
        fast = np.eye(n)[-1]
        return build(np.diag(1 - fast), np.pad(A, (0, 1)) + np.diag(fast), np.vstack([B, -np.eye(m)[0]]))
    A, B = _pair(rng, n, m, structure)
    if kind == "discrete":
        return build(A, B)
    alpha = float(rng.choice(_ORDERS))
    if kind == "fractional":
        # Δ^α x = A x is stable when A + I is, and positive when A + αI is.
        return build(np.round((alpha if structure == "stable" else 1) * A - alpha * np.eye(n), 9), B, alpha)
    if structure == "monomial":  # the circuits paper's case: A is diagonal
        return build(-np.diag(A.sum(axis=1)), B, alpha)
    return build(np.round(A - np.eye(n), 9), B, alpha)


def _planted(rng: np.random.Generator, system: System, steps: int, bounded: bool) -> Problem:
    horizon: dict[str, Any] = {"steps": steps}
    if system.kind == "continuous":
        horizon = {"tf": 1, "intervals": steps}
    elif system.kind == "descriptor":
        horizon["start"] = "slow"
    Q = rng.integers(1, 4, system.m)
    u = rng.integers(1, 5, (steps + dynamics_of(system).lead, system.m)) / 4
    u *= np.where(rng.random(u.shape) < 0.5, 1, 0.1)
    problem = Problem(system, np.zeros(system.n), Q=Q, U=_BOUND * u.max() if bounded else None, **horizon)
    with np.errstate(all="ignore"):
        reached = statement_of(problem).states(u)[-1]
    if not np.all(np.abs(reached) < 10.0**limits.MAX_EXPONENT):
        raise InputError(f"steps: found {steps}, expected few enough for the states to stay within doubles")
    return problem.replace(xf=[float(f"{x:.15g}") for x in reached])
