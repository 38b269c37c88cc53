"""Problem files."""

import difflib
import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from posqp.errors import InputError
from posqp.problem import PROBLEM_KEYS, Problem
from posqp.systems import system_class


def load(path: str | os.PathLike[str], **overrides: Any) -> Problem:
    file = Path(path)
    try:
        text = file.read_text("utf-8-sig")
        keys = json.loads(text) if file.suffix == ".json" else tomllib.loads(text)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from error
    return from_dict({**keys.get("problem", keys), **overrides}, file.parent)


def from_dict(keys: Mapping[str, Any], folder: Path | None = None) -> Problem:
    given = {key: value for key, value in keys.items() if value is not None and key != "format"}
    cls = system_class(given.pop("kind", None))
    known = [*cls._keys, *cls._optional_keys, *PROBLEM_KEYS]
    for key, value in given.items():
        if key not in known:
            raise InputError(f"{key}: found an unknown key, expected {difflib.get_close_matches(key, known)}")
        if isinstance(value, str) and value.endswith(".csv"):
            try:
                given[key] = [row.split(",") for row in Path(folder or ".", value).read_text().split()]
            except OSError as error:
                raise InputError(f"{key}: {error}") from error
    for key in set(cls._keys) - set(given):
        raise InputError(f"{key}: found nothing, expected a value")
    system = cls(**{key: value for key, value in given.items() if key not in PROBLEM_KEYS})
    return Problem(system, **{key: value for key, value in given.items() if key in PROBLEM_KEYS})


def parse_setting(text: str) -> tuple[str, Any]:
    key, _, value = text.partition("=")
    try:
        return key.strip(), tomllib.loads(f"v = {value}")["v"]
    except ValueError:
        return key.strip(), value
