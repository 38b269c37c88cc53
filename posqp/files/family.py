"""`Family`: a problem whose parameters are left open."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from posqp.core.data import Data, read
from posqp.core.errors import InputError
from posqp.files.expressions import Expression
from posqp.files.parameters import parameters_in, read_fraction, substituted
from posqp.files.problems import from_dict, parsed_keys, read_keys
from posqp.problem import Problem, statement_of
from posqp.systems.base import Frozen, dynamics_of


class Family(Frozen):
    """The problems that one set of keys gives, where any number may be an expression in the parameters.

    An expression is text with numbers, names, + − * / ( ) and whole powers (^ or **). It is parsed, and
    never run as code.

    Args:
        **keys: Those of a problem file. `parameters` maps each name to the value that it has by default.

    Example:
        >>> family = posqp.Family(kind="discrete", A="2*a", B=1, xf=[5], steps=2, parameters={"a": 1})
        >>> posqp.solve(family.at(a="1/2"), exact=True).energy_exact
        Fraction(25, 2)
    """

    _keys: dict[str, Any]
    _values: dict[str, Fraction]

    def __init__(self, **keys: Any) -> None:
        self._read(keys, None)

    @classmethod
    def load(cls, path: str | os.PathLike[str], /, **overrides: Any) -> Family:
        """The family in a problem file or a saved result.

        Args:
            path: As for `posqp.load`.
            **overrides: Change keys or parameters.

        Example:
            >>> posqp.save(posqp.Family(kind="discrete", A="a", B=1, xf=[5], parameters={"a": 1}), "a.toml")
            >>> posqp.Family.load("a.toml", a=0.5).parameters
            {'a': Fraction(1, 2)}
        """
        family = cls.__new__(cls)
        family._read(*read_keys(path, overrides))
        return family

    def _read(self, given: Mapping[str, Any], folder: Path | None) -> None:
        keys, values = parsed_keys(given, folder)
        problem = from_dict(substituted(keys, lambda expression: expression.evaluate(values)), folder)
        open_keys = {key: value for key, value in keys.items() if parameters_in(value)}
        if "A" in open_keys and "normalize" in keys:
            open_keys["normalize"] = keys["normalize"]
        # The other keys are taken from the problem, so that no file is read again.
        vars(self).update(_keys={**_keys_of(problem), **open_keys}, _values=values)

    @property
    def parameters(self) -> dict[str, Fraction]:
        """The default value of each."""
        return dict(self._values)

    def at(self, **changes: Any) -> Problem:
        """The Problem at these values of the parameters.

        Args:
            **changes: Values of parameters, and keywords of `Problem.replace`.

        Example:
            >>> posqp.Family(kind="discrete", A="a^2", B=1, xf=[5], parameters={"a": 1}).at(a=3).system.A
            array([[9.]])
        """
        values = {name: read_fraction(name, changes.pop(name, own)) for name, own in self._values.items()}
        problem = built(self, lambda expression: expression.evaluate(values))
        return problem.replace(**changes) if changes else problem

    def to_dict(self) -> dict[str, Any]:
        """The keys of a problem file, with each expression as it was written.

        Example:
            >>> posqp.Family(kind="discrete", A="2*a", B=1, xf=[5], parameters={"a": 1}).to_dict()["A"]
            '2*a'
        """
        keys = {key: _written(key, value) for key, value in self._keys.items()}
        values = {name: Data.from_fractions(np.array(x, object)).plain() for name, x in self._values.items()}
        return {**keys, "parameters": values}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self._keys["kind"], frozenset(self._values.items())))

    def __repr__(self) -> str:
        values = "".join(f", {name}={value}" for name, value in self._values.items())
        return f"Family({self._keys['kind']!r}{values})"


def load_either(path: str | os.PathLike[str], overrides: Mapping[str, Any]) -> Family | Problem:
    """A Family only if the file has parameters."""
    keys, folder = read_keys(path, overrides)
    if not keys.get("parameters"):
        return from_dict(keys, folder)
    family = Family.__new__(Family)
    family._read(keys, folder)
    return family


def family_of(given: object) -> Family:
    """A Problem is a family without parameters."""
    if isinstance(given, Problem):
        return Family(**_keys_of(given))
    if not isinstance(given, Family):
        raise InputError(
            f"family: found {type(given).__name__}, expected a Family or a Problem; "
            "posqp.Family.load reads a file"
        )
    return given


def with_key_open(family: Family, key: str, value: Fraction) -> Family:
    """The key becomes a parameter of its own name."""
    return Family(**{**family._keys, key: key, "parameters": {**family._values, key: value}})


def _keys_of(problem: Problem) -> dict[str, Any]:
    """As `to_dict`, but with arrays, which need not be read again."""
    arrays = {**dynamics_of(problem.system).data, **statement_of(problem).data}
    return {
        key: arrays[key] if isinstance(x, list) and key in arrays else x
        for key, x in problem.to_dict().items()
    }


def built(family: Family, value_of: Callable[[Expression], Any]) -> Problem:
    return from_dict(substituted(family._keys, value_of))


def keys_with(family: Family, names: Iterable[str]) -> list[str]:
    """The keys that depend on any of these parameters."""
    return [key for key, value in family._keys.items() if not parameters_in(value).isdisjoint(names)]


def _written(key: str, value: Any) -> Any:
    """Beside an expression, a number may be of any type that `read` takes."""
    if isinstance(value, Expression):
        return value.text
    if isinstance(value, list):
        return [_written(key, entry) for entry in value]
    if isinstance(value, dict):
        return {str(part): _written(key, entry) for part, entry in value.items()}
    if type(value) in (str, bool, int, float) and value not in (np.inf, -np.inf):
        return value
    return read(key, value, infinite=True).plain()
