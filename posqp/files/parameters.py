"""The table `parameters` of a problem file, and the keys whose numbers are expressions in it."""

from __future__ import annotations

import keyword
import math
import re
import reprlib
from collections.abc import Callable, Collection, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from posqp.core import limits
from posqp.core.data import entry_name, read_number, spelled
from posqp.core.errors import InputError
from posqp.files.expressions import NAME, Expression, parse
from posqp.files.matrices import literal_entries, names_a_file

_WORDS = ("inf", "infinity", "nan", "identity")
# These stand beside the parameters as keywords of `where` and `sweep`.
_ARGUMENTS = ("claim", "time_limit", "solver", "exact", "jobs", "executor", "output", "resume", "progress")


def read_parameters(given: object) -> dict[str, Fraction]:
    if not isinstance(given, Mapping):
        raise InputError(f"parameters: found {reprlib.repr(given)}, expected a table such as {{ a = 0.5 }}")
    limits.require_at_most("parameters", len(given), limits.MAX_PARAMETERS, "names")
    for name in given:
        if not (isinstance(name, str) and re.fullmatch(NAME, name) and name.isidentifier()):
            raise InputError(f"parameters: found {reprlib.repr(name)}, expected a name such as a or gain_2")
        if name.lower() in _WORDS or name in (*_ARGUMENTS, "parameters") or keyword.iskeyword(name):
            raise InputError(
                f"parameters: found {name!r}, which has a meaning already, expected another name"
            )
    return {name: read_fraction(name, value) for name, value in given.items()}


def read_fraction(key: str, given: object) -> Fraction:
    number = read_number(key, given)
    if not math.isfinite(number):
        raise InputError(f"{key}: found {number}, expected a finite number")
    return spelled(number) if isinstance(number, float) else number


def with_expressions(key: str, value: Any, names: Collection[str], folder: Path | None) -> Any:
    """The value with an Expression for each text that is neither a number, a word nor a path."""
    if isinstance(value, Mapping):  # by name, or by delay
        return {part: with_expressions(f"{key}.{part}", each, names, folder) for part, each in value.items()}
    if not isinstance(value, str):
        return _entries(key, value, ())
    text = value.strip()
    has_name = not set(names).isdisjoint(re.findall(rf"(?<![\w.]){NAME}", text))
    if text.startswith("["):
        if not has_name or names_a_file(text, folder):
            return value
        rows, transposed = literal_entries(text, key)
        ragged = transposed and len(set(map(len, rows))) > 1
        return _entries(key, list(zip(*rows, strict=True)) if transposed and not ragged else rows, ())
    if not has_name and re.search(r"\s[+-]\d", text):  # "1 -2" is a row that lacks its brackets
        return value
    try:
        found = _entries(key, value, ())
    except InputError:
        if names_a_file(text, folder):
            return value
        raise
    is_ours = isinstance(found, Expression) and found.names and set(found.names) <= set(names)
    return value if not is_ours and names_a_file(text, folder) else found


def _entries(key: str, value: Any, at: tuple[int, ...]) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU":
        value = value.tolist()
    if isinstance(value, list | tuple) and len(at) < 2:
        return [_entries(key, entry, (*at, i)) for i, entry in enumerate(value)]
    if not isinstance(value, str) or value.strip().lower().lstrip("+-−") in (*_WORDS, "∞"):
        return value
    return parse(entry_name(key, at), value)


def parameters_in(value: Any) -> set[str]:
    """The parameters on which a key's value depends."""
    if isinstance(value, list | dict):
        return set().union(*map(parameters_in, value.values() if isinstance(value, dict) else value))
    return set(value.names) if isinstance(value, Expression) else set()


def substituted(value: Any, replace: Callable[[Expression], Any]) -> Any:
    if isinstance(value, list):
        return [substituted(entry, replace) for entry in value]
    if isinstance(value, dict):
        return {part: substituted(entry, replace) for part, entry in value.items()}
    return replace(value) if isinstance(value, Expression) else value
