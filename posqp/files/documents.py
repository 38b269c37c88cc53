"""TOML and JSON: reading them as people type them, and writing a problem's keys."""

import json
import math
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from posqp.core.errors import InputError
from posqp.files.text import MINUS_SIGNS, read_text

_TYPESET = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys("\xa0\u2009\u202f\u3000", " "))
# Strings and comments come first, so that only what lies outside them is mended.
_TOKEN = re.compile(
    r'(?P<kept>"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*"|\'[^\'\n]*\'|#.*)'
    r"|[“„](?P<curly>[^“”\n]*)[”“]|‘(?P<single>[^’\n]*)’"
    r"|(?P<matlab>\[(?=[^\[\]\"']*?(?:;|[\d.][ \t]+[-+]?[\d.]))[-+\d\s.,;/eE]*\]'?)(?:[ \t]*;)?"
    r"|(?P<flag>\b(?:True|TRUE|False|FALSE)\b)"
    r"|(?P<number>[+-]?(?<![\w.])(?:[\d.]+/[\d.]+|\.\d+(?:[eE][+-]?\d+)?|\d+\.(?!\w)))"
)


def read_document(path: Path) -> dict[str, Any]:
    """The keys of a TOML or JSON file, told apart by the content."""
    text = read_text(path)
    is_json = text.lstrip().startswith("{") or (path.suffix.lower() == ".json" and "=" not in text)
    try:
        keys = _parse(text, _json if is_json else parse_toml)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (ValueError, RecursionError) as error:
        line = re.search(r"line (\d+)", str(error))
        shown = text.split("\n")[int(line[1]) - 1].strip()[:60] if line else ""
        raise InputError(
            f"{path}: found {repr(shown) if shown else 'an error'}, "
            f"expected valid {'JSON' if is_json else 'TOML'} ({str(error)[:200]})"
        ) from error
    if not isinstance(keys, dict):
        raise InputError(f"{path}: found no keys, expected a problem with kind, A, B and a target")
    return keys


def _parse(text: str, parser: Callable[[str], Any]) -> Any:
    try:
        return parser(text)
    except (json.JSONDecodeError, tomllib.TOMLDecodeError):
        pieces = re.split(r'("(?:[^"\\\n]|\\.)*")', text)
        pieces[::2] = [piece.translate(_TYPESET) for piece in pieces[::2]]
        return parser(_TOKEN.sub(_mended, "".join(pieces)))


def _mended(token: re.Match[str]) -> str:
    """Curly quotes, True, 1/3, .5 and [0 3; 2 0] have one meaning, though the formats forbid them."""
    if token.lastgroup in ("kept", "flag"):
        return token[0] if token.lastgroup == "kept" else token[0].lower()
    if token.lastgroup == "matlab" and not token.string[: token.start()].rstrip().endswith(("=", ":")):
        return token[0]  # a row of a nested list, which lacks a comma
    return json.dumps(token[token.lastgroup or 0], ensure_ascii=False)


def _float(text: str) -> float | str:
    """What would overflow or vanish stays text, to be refused under its key's name."""
    number = float(text)
    lost = (number == 0 or math.isinf(number)) and re.match(r"[^eE]*[1-9]", text)
    return text if lost else number


def parse_toml(text: str) -> dict[str, Any]:
    return tomllib.loads(text, parse_float=_float)


def _json(text: str) -> Any:
    return json.loads(text, parse_float=_float, object_pairs_hook=_without_repeats)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for key, value in pairs:
        if key in keys:
            raise InputError(f"found the key {key!r} twice, expected it once")
        keys[key] = value
    return keys


def toml_text(keys: Mapping[str, Any]) -> str:
    return "".join(f"{key} = {_toml_value(value)}\n" for key, value in keys.items())


def _toml_value(value: Any) -> str:
    if not isinstance(value, dict):
        return _value_text(value, "")
    entries = (f"{_value_text(str(name), '')} = {_toml_value(each)}" for name, each in value.items())
    return f"{{ {', '.join(entries)} }}"


def json_text(keys: Mapping[str, Any]) -> str:
    entries = ",\n".join(f'  "{key}": {_value_text(value, "  ")}' for key, value in keys.items())
    return f"{{\n{entries}\n}}\n"


def _value_text(value: Any, indent: str) -> str:
    """Text that is both JSON and TOML, with a line for each row of a matrix."""
    if isinstance(value, list) and len(value) > 1 and isinstance(value[0], list):
        rows = ",\n".join(f"{indent}  {_value_text(row, indent)}" for row in value)
        return f"[\n{rows}\n{indent}]"
    text = json.dumps(value, ensure_ascii=False, allow_nan=False)
    return re.sub("[\x7f\ufeff\u200b]", lambda match: f"\\u{ord(match[0]):04x}", text)
