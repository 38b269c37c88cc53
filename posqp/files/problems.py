"""Problem files: from flat keys to a Problem, and back."""

import difflib
import os
import re
import reprlib
from collections.abc import Iterable, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from posqp.core.data import Data, describe, read, read_count
from posqp.core.errors import InputError
from posqp.core.labels import INPUTS, LAYOUTS, OUTPUTS, STATES, Labelled, as_names
from posqp.core.version import FORMAT
from posqp.files.arrays import ARCHIVES, archive_variables, choose_variable
from posqp.files.atomic import write_whole
from posqp.files.documents import json_text, parse_toml, read_document, toml_text
from posqp.files.matrices import array_matrix, read_matrix, read_names, split_spec
from posqp.files.parameters import read_parameters, substituted, with_expressions
from posqp.files.request import Request, abridged
from posqp.files.saved import read_saved
from posqp.files.text import find_file, read_text, require_file
from posqp.problem import PROBLEM_KEYS, Problem
from posqp.systems import KINDS, system_class
from posqp.systems.base import System, keys_of
from posqp.systems.delays import DELAY_KEYS

NAME_KEYS = (STATES, INPUTS, OUTPUTS)
_FLAG_KEYS = ("strict", "normalize")
_WORD_KEYS = ("kind", "start", "aim")
_COUNT_KEYS = ("format", "steps", "intervals")
_SYSTEM_KEYS = ("A", "B", "E", "alpha", "C", "D", *DELAY_KEYS, *NAME_KEYS)
_COMMON_KEYS = ("format", "kind", "circuit", "parameters", *PROBLEM_KEYS)
_KEYS = (*_COMMON_KEYS, *_SYSTEM_KEYS)
# Words that people bring from other tools, which spelling alone would not lead to the right key.
_SYNONYMS = {
    "target": "xf", "r": "Q", "weight": "Q",
    "bound": "U", "umax": "U", "u_max": "U", "order": "alpha", "type": "kind", "netlist": "circuit",
}  # fmt: skip
# Words for which the nearest key means something else.
_ADVICE = {
    r"u_?(min|low|lower|lb)|lb|lower(_bound)?": "The lower bound of the inputs is u_min",
    r"x_?(min|low|lower|lb)": "The lower limit of the states is x_min",
    r"dt|ts|h|(time_?)?step(_?size)?_?(time|size|length)|time_?step|sampl\w*": (
        "A discrete horizon is a count of steps, and in continuous time, intervals divides tf"
    ),
    r"t_?0|u_?0|y_?0": "Time starts at 0, from the state x0",
    r"horizon|n|t|time|duration|t_?final|final_time|t_f|n_steps": (
        "The horizon is steps in discrete time, and tf in continuous time"
    ),
}


def load(path: str | os.PathLike[str], /, **overrides: Any) -> Problem:
    """The problem in a file. docs/problem-files.md lists the keys.

    Args:
        path: A TOML or JSON problem file, a saved result, or a .mat or .npz file.
        **overrides: Add keys, replace the file's or set its parameters. None removes a key.

    Example:
        >>> posqp.save(posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2), "problem.toml")
        >>> posqp.load("problem.toml", steps=3).steps
        3
    """
    return from_dict(*read_keys(path, overrides))


def read_keys(path: str | os.PathLike[str], overrides: Mapping[str, Any]) -> tuple[dict[str, Any], Path]:
    """A file's keys with the caller's changes, and the folder from which its paths count."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: found {type(path).__name__}, expected the path of a problem file")
    file = Path(os.path.expanduser(path))
    if not os.path.exists(file):
        raise InputError(f"{file}: found no such file")
    if is_archive := file.suffix.lower() in ARCHIVES:
        keys = dict(saved["problem"]) if (saved := read_saved(file)) else {}
    else:
        keys = _document_keys(file)
    overrides = _with_parameters_set(_spelled(keys).get("parameters"), overrides)
    changes = {key: _from_here(key, value) for key, value in _spelled(overrides).items()}
    if is_archive and not keys:
        keys = _archive_keys(file, changes)
    written = [*keys, *overrides]
    keys = _spelled(keys)
    if changes.get("xf") is not None or changes.get("yf") is not None:
        keys.update(xf=None, yf=None)
    if "q" in overrides:  # to be given in passing, it must be spelt as the weight is
        _refuse_horizon_as_weight({**keys, **changes, "steps": changes.get("steps")}, written)
    elif "Q" not in changes:
        _refuse_horizon_as_weight({**keys, **changes}, written)
    return {**keys, **changes}, file.parent


def _with_parameters_set(parameters: object, overrides: Mapping[str, Any]) -> Mapping[str, Any]:
    """A parameter's name counts as it is written, and goes before a key of the same letters."""
    parameters = overrides.get("parameters", parameters)
    if not isinstance(parameters, Mapping):
        return overrides
    others = {key: value for key, value in overrides.items() if key not in parameters}
    for key in others:
        if len(key) == 1 and key not in _KEYS:
            raise InputError(
                f"{key}: found no such parameter, expected one of {', '.join(map(str, parameters))}"
            )
    return {**others, "parameters": {name: overrides.get(name, own) for name, own in parameters.items()}}


def write_keys(keys: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a .toml or .json file from which `load` returns an equal problem, every number exact."""
    as_text = {".toml": toml_text, ".json": json_text}.get(Path(path).suffix.lower())
    if as_text is None:
        raise InputError(f"{path}: found another extension, expected .toml or .json")
    write_whole(path, as_text(keys))


def parse_setting(text: str) -> tuple[str, Any]:
    """KEY=VALUE from the command line. The value is TOML, or else text. "none" or nothing removes the key.

    The key stays as it was written, since it may be a parameter.
    """
    key, equals, value = (part.strip() for part in text.partition("="))
    if not key or not equals:
        raise InputError(f"--set: found {text!r}, expected KEY=VALUE, such as steps=5")
    if value.lower() in ("", "none", "null"):
        return key, None
    try:
        return key, parse_toml(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key, value


def parsed_keys(keys: Mapping[str, Any], folder: Path | None) -> tuple[dict[str, Any], dict[str, Fraction]]:
    """The keys with their expressions parsed, and the parameters. Without that table, no text is one."""
    given = {key: value for key, value in _spelled(keys).items() if value is not None}
    if "parameters" not in given:
        return given, {}
    parameters = read_parameters(given.pop("parameters"))
    numeric = {*_SYSTEM_KEYS, *PROBLEM_KEYS} - {*NAME_KEYS, *_FLAG_KEYS, *_WORD_KEYS}
    parsed = {key: with_expressions(key, v, parameters, folder) for key, v in given.items() if key in numeric}
    return given | parsed, parameters


def from_dict(keys: Mapping[str, Any], folder: Path | None = None) -> Problem:
    """A problem from the keys of a file. Paths are relative to `folder`."""
    given, parameters = parsed_keys(keys, folder)
    if "parameters" in _spelled(keys):
        given = substituted(given, lambda expression: expression.evaluate(parameters))
    if read_count("format", given.pop("format", FORMAT)) != FORMAT:
        raise InputError(f"format: found a newer one, expected {FORMAT}; update posqp to read this file")
    kind = read_value("kind", given.pop("kind", None))
    if not isinstance(kind, str) or kind not in KINDS:
        _refuse_unknown(given, _KEYS)
    cls = system_class(kind)
    _check_keys(given, cls)
    netlist = given.pop("circuit", None)
    values = _read_values(given, folder)
    of_problem = {key: values.pop(key) for key in PROBLEM_KEYS if key in values}
    if _is_identity(values.get("E")):
        values["E"] = np.eye(len(np.atleast_2d(read("A", values["A"]).value)))
    system = cls(**values) if netlist is None else _circuit(netlist, folder, values)
    return Problem(system, **of_problem)


def _read_values(given: Mapping[str, Any], folder: Path | None) -> dict[str, Any]:
    """Names and the system's matrices come first, as their sizes and labels tell how to read the others."""
    values = {key: read_value(key, v, folder) for key, v in given.items() if not _is_matrix_text(key, v)}
    names = {
        key: list(map(str, values[key])) for key in NAME_KEYS if isinstance(values.get(key), list | tuple)
    }
    counts: dict[str, int] = {}
    for key in dict.fromkeys([*(key for key in LAYOUTS if key in given), *given]):
        if key not in values:
            values[key] = read_matrix(given[key], folder, key, Request.of(key, None, counts, names))
        value = values[key]
        if key in DELAY_KEYS and isinstance(value, Mapping):
            values[key] = dict(value)
            for delay, matrix in value.items():
                if isinstance(matrix, str | Path):
                    request = Request.of(key.removesuffix("_delayed"), None, counts, names)
                    values[key][delay] = read_matrix(matrix, folder, f"{key}[{delay}]", request)
        if key in ("A", "B", "C") and isinstance(value, list | Data):
            shape = value.shape if isinstance(value, Data) else read(key, value).shape
            axis, side = {"A": (STATES, 0), "B": (INPUTS, 1), "C": (OUTPUTS, 0)}[key]
            counts[axis] = shape[side] if len(shape) == 2 else 1
            if isinstance(value, Labelled) and (found := as_names((value.rows, value.columns)[side])):
                names.setdefault(axis, list(found))
    return values


def read_value(key: str, value: Any, folder: Path | None = None) -> Any:
    """One key's value as Problem or a system takes it: text for a matrix is read, and words are tidied."""
    if _is_matrix_text(key, value):
        return read_matrix(value, folder, key)
    if not isinstance(value, str | Path):
        return value
    word = str(value).strip().lower()
    if key in NAME_KEYS:
        return read_names(str(value), folder, key)
    if key in _FLAG_KEYS:
        return {"true": True, "false": False}.get(word, value)
    return 1 if key == "Q" else word


def _is_identity(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() == "identity"


def _is_matrix_text(key: str, value: object) -> bool:
    if key in (*NAME_KEYS, *_FLAG_KEYS, *_WORD_KEYS, *_COUNT_KEYS, *DELAY_KEYS):
        return False
    return isinstance(value, str | Path) and not (_is_identity(value) and key in ("B", "C", "E", "Q"))


def known_spelling(key: str) -> str:
    known = {name.lower(): name for name in _KEYS}
    return known.get(key.strip().lower().replace("-", "_").replace(" ", "_"), key)


def _spelled(keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys in their own letter case."""
    spellings: dict[str, str] = {}
    for written in keys:
        key = known_spelling(str(written))
        if key in spellings:
            hint = "; the papers' q is the key steps" if key == "Q" else ""
            raise InputError(
                f"{key}: found both {spellings[key]!r} and {written!r}, expected the key once{hint}"
            )
        spellings[key] = written
    return {key: keys[written] for key, written in spellings.items()}


def _check_keys(given: Mapping[str, Any], cls: type[System]) -> None:
    required, optional = keys_of(cls)
    own = (*required, *optional)
    _refuse_unknown(given, (*_KEYS, *own))
    for key in given:
        if key not in (*_COMMON_KEYS, *own):
            kinds = [kind for kind in KINDS if key in set().union(*keys_of(system_class(kind)))]
            raise InputError(
                f"{key}: found on a {cls.kind} system, expected only with kind {' or '.join(kinds)}"
            )
    if "circuit" not in given:
        if missing := [key for key in required if key not in given]:
            raise InputError(
                f"{missing[0]}: found nothing, expected {', '.join(required)} for a {cls.kind} system"
            )
    elif cls.kind != "continuous":
        raise InputError(f"circuit: found on a {cls.kind} system, expected kind continuous")
    elif given.keys() & {"A", "B", "E"}:
        raise InputError("circuit: found beside A, B or E, expected it in their place")


def _refuse_unknown(given: Mapping[str, Any], known: tuple[str, ...]) -> None:
    for key, value in given.items():
        if key in known:
            continue
        if isinstance(value, dict):
            raise InputError(f"{key}: found a table of keys, expected every key at the top level")
        if advice := _advice(key.lower(), known):
            raise InputError(f"{key}: found an unknown key. {advice}")
        raise InputError(f"{key}: found an unknown key, expected one of {', '.join(dict.fromkeys(known))}")


def _advice(word: str, known: tuple[str, ...]) -> str | None:
    for pattern, advice in _ADVICE.items():
        if re.fullmatch(pattern, word):
            return advice
    lowered = {name.lower(): name for name in known} | _SYNONYMS
    # Among keys of a letter or two, every one is near every other.
    spelt = word.replace("_", "")
    nearest = difflib.get_close_matches(word, [name for name in lowered if len(name) > 2], 1, 0.74)
    meant = lowered.get(word) or lowered.get(spelt) or (lowered[nearest[0]] if nearest else None)
    return f"Did you mean {meant}?" if meant else None


def _refuse_horizon_as_weight(keys: Mapping[str, Any], written: Iterable[str]) -> None:
    """The papers call the number of steps q, which but for its letter case is the weight Q."""
    if "q" not in written or str(keys.get("kind")).strip().lower() == "continuous":
        return
    weight = keys.get("Q")
    if keys.get("steps") is None and re.fullmatch(r"[1-9]\d*", str(weight)):
        raise InputError(
            f"q: found q = {weight}, which may be the papers' number of steps or the weight; "
            f"write steps = {weight} or Q = {weight}"
        )


def _circuit(netlist: object, folder: Path | None, arguments: dict[str, Any]) -> System:
    from posqp.systems.netlist import circuit

    if isinstance(netlist, list) and all(isinstance(line, str) for line in netlist):
        netlist = "\n".join([*netlist, ""])
    if not isinstance(netlist, str | Path):
        raise InputError(f"circuit: found {reprlib.repr(netlist)}, expected a netlist, or the path of one")
    text = str(netlist)
    return circuit(text if "\n" in text else read_text(require_file(text, folder)), **arguments)


def _from_here(key: str, value: Any) -> Any:
    """A path that the caller gives counts from the current folder, if the file is there."""
    if isinstance(value, str | Path) and key not in (*_WORD_KEYS, *_FLAG_KEYS, *_COUNT_KEYS):
        text = str(value)
        if re.search(r"\.[A-Za-z]", text) and find_file(split_spec(text, None)[0], None):
            return os.path.join(os.getcwd(), os.path.expanduser(text))
    return value


def _document_keys(file: Path) -> dict[str, Any]:
    keys = read_document(file)
    if isinstance(keys.get("problem"), dict) and ("result" in keys or len(keys) == 1):
        keys = keys["problem"]
    elif "result" in keys:
        raise InputError(f"{file}: found a saved result without a problem, expected a problem file")
    return keys


def _archive_keys(file: Path, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The variables that are named like keys. A workspace holds others too, so letter case counts."""
    variables = archive_variables(file)
    lower_case = "A" not in variables and "a" in variables
    keys: dict[str, Any] = {}
    for name in variables:
        key = name.upper() if lower_case and name in ("a", "b", "c", "d", "e") else name
        if key in _KEYS and key not in changes:
            keys[key] = _archive_value(key, choose_variable(file, variables, name, key)[1], f"{file}:{name}")
    request = Request("the problem", source=str(file))
    others = [name for name in variables if name not in keys and not (lower_case and name.upper() in keys)]
    if others:
        request.set_aside.append(f"the variables {abridged(others)}")
    shapes = (
        f"{key} ({describe(value.shape)})" if isinstance(value, Data) else key for key, value in keys.items()
    )
    request.tell(", ".join(shapes))
    if "kind" not in keys and "kind" not in changes:
        raise InputError(
            f"kind: found none in {file}, expected one of {', '.join(KINDS)}: add --set kind=..."
        )
    return keys


def _archive_value(key: str, array: Any, source: str) -> Any:
    if 0 in array.shape:
        return None
    if array.dtype.kind == "U" and (key in NAME_KEYS or array.size == 1):
        words = [str(word).strip() for word in array.flat]
        return words if key in NAME_KEYS else words[0]
    data = array_matrix(array, source)
    if data.value.size > 1:
        return data
    number = data.rearranged(lambda a: a.reshape(())).plain()
    return bool(number) if key in _FLAG_KEYS and number in (0, 1) else number
