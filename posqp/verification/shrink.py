"""Reduce a failing problem to a small one with simple numbers that fails the same way."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from posqp.core.constraint_keys import FURTHER_KEYS
from posqp.core.data import Floats, read
from posqp.core.errors import InputError
from posqp.core.labels import INPUTS, LAYOUTS, STATES
from posqp.core.settings import Settings
from posqp.files.problems import NAME_KEYS, from_dict
from posqp.formulation.formulate import formulate
from posqp.papers.paper import paper_of
from posqp.problem import Problem
from posqp.systems.delays import DELAY_KEYS

Keys = dict[str, Any]

_OPTIONAL = (*FURTHER_KEYS, "x_max", "x0", "x_past", *DELAY_KEYS, "U", "Q", "D", *NAME_KEYS)
_NUMERIC = ("A", "B", "E", "C", "xf", "yf", "x0", "U", "Q", "x_max", "tf")


def complexity(problem: Problem) -> tuple[int, int]:
    """The size, then the length of the numbers when written out."""
    system = problem.system
    return system.n + system.m + (problem.steps or problem.intervals or 0), len(str(problem.to_dict()))


def shrink(problem: Problem, fails: Callable[[Problem], bool], settings: Settings) -> Problem:
    """Greedy. The paper's conditions on the system that held at first still hold at the end."""
    kept = _conditions(problem, settings)
    improved = True
    while improved:
        improved = False
        for simplify in _simplifications(problem):
            if settings.deadline.left <= 0:
                return problem
            with suppress(InputError, IndexError):  # a change may not fit the problem as it now stands
                simpler = from_dict(simplify(problem))
                if (
                    complexity(simpler) < complexity(problem)
                    and fails(simpler)
                    and kept <= _conditions(simpler, settings)
                ):
                    problem, improved = simpler, True
    return problem


def _conditions(problem: Problem, settings: Settings) -> set[str]:
    found = paper_of(problem).conditions(problem, formulate(problem), settings)
    return {name for name, holds in {"positive": problem.system.positivity(), **found}.items() if holds}


def _simplifications(problem: Problem) -> Iterator[Callable[[Problem], Keys]]:
    keys = problem.to_dict()
    for key in (key for key in _OPTIONAL if key in keys):
        yield partial(_with, key, None)
    for i in reversed(range(problem.system.n)):
        yield partial(_without, STATES, i)
    for j in reversed(range(problem.system.m)):
        yield partial(_without, INPUTS, j)
    horizon = "steps" if problem.steps else "intervals"
    for count in sorted({1, 2, 3, 4, keys[horizon] // 2, keys[horizon] - 1}):
        yield partial(_with, horizon, count)
    for key in (key for key in _NUMERIC if key in keys):
        for digits in (1, 2, 3):
            yield partial(_rounded, key, digits)
        for index, value in enumerate(_values(keys, key).flat):
            for simple in dict.fromkeys((0, 1, 2, *(_round(value, digits) for digits in (1, 2, 3)))):
                yield partial(_with_entry, key, index, simple)


def _values(keys: Keys, key: str) -> Floats:
    return read(key, keys.get(key), infinite=True).value.copy()


def _round(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _with(key: str, value: object, problem: Problem) -> Keys:
    return {**problem.to_dict(), key: value}


def _rounded(key: str, digits: int, problem: Problem) -> Keys:
    return _with(key, np.vectorize(_round)(_values(problem.to_dict(), key), digits), problem)


def _with_entry(key: str, index: int, value: float, problem: Problem) -> Keys:
    values = _values(problem.to_dict(), key)
    values.flat[index] = value
    return _with(key, values, problem)


def _without(axis: str, index: int, problem: Problem) -> Keys:
    """One state or input fewer."""
    keys = problem.to_dict()
    for key in LAYOUTS.keys() & keys.keys():
        values, (rows, columns, flat) = _values(keys, key), LAYOUTS[key]
        for position, along in enumerate({0: (), 1: (flat,), 2: (rows, columns)}[values.ndim]):
            if along == axis:
                keys[key] = values = np.delete(values, index, position)
    return keys
