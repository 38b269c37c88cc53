"""Matrix Market files. SciPy cuts a number short where it stops making sense, so each is checked first."""

import io
import re
from pathlib import Path
from typing import Any

import scipy

from posqp.core.errors import InputError
from posqp.files.matlab import require_size
from posqp.files.request import Request
from posqp.files.text import MINUS_SIGNS, reading

_NUMBER = r"-?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?"
_UNDERFLOWS = re.compile(r"[1-9].*e-0*(3[1-9]\d|[4-9]\d\d|\d{4})")
_VALUES = {"pattern": 0, "complex": 2}


def is_matrix_market(text: str) -> bool:
    return bool(re.match(r"\s*%+ ?matrixmarket", text, re.IGNORECASE))


def read_matrix_market(path: Path, text: str, request: Request) -> Any:
    if not is_matrix_market(text):
        raise InputError(f"{path}: found no banner, expected a first line that begins %%MatrixMarket")
    text = re.sub(f"[{MINUS_SIGNS}]", "-", text.lower())
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    words = lines[0][1].partition("matrixmarket")[2].split()
    lines = [(number, line) for number, line in lines if not line.startswith("%")]
    if len(words) != 4 or not lines:
        raise InputError(
            f"{path}: found {' '.join(words)!r}, expected such as 'matrix array real general' and a size"
        )
    _, layout, field, symmetry = words
    entries = _entries(path, lines[1:], 2 if layout == "coordinate" else 0, _VALUES.get(field, 1))
    if field.endswith("integer") and re.search("[.ei]", entries):
        field = "real"
    content = f"%%MatrixMarket matrix {layout} {field} {symmetry}\n{lines[0][1]}\n{entries}\n".encode()
    with reading(path, "a Matrix Market file"):
        rows, columns, count = scipy.io.mminfo(io.BytesIO(content))[:3]
        require_size(str(path), (max(rows * columns, count),))
        matrix = scipy.io.mmread(io.BytesIO(content))
    if layout == "coordinate":
        _account_for_repeats(path, lines[1:], symmetry, request)
    elif symmetry != "general" and len(lines) - 1 != rows * (rows + (-1 if "skew" in symmetry else 1)) // 2:
        raise InputError(
            f"{path}: found {len(lines) - 1} entries, expected one triangle of a {symmetry} matrix"
        )
    return matrix


def _entries(path: Path, lines: list[tuple[int, str]], indices: int, values: int) -> str:
    form = re.compile(r"\s+".join([r"\d+"] * indices + [f"(?:{_NUMBER})"] * values), re.ASCII)
    entries = []
    for number, line in lines:
        entry = re.sub(r"(?<!e)\+", "", line.replace("d", "e")) if "+" in line or "d" in line else line
        if not form.fullmatch(entry) or _UNDERFLOWS.search(entry):
            parts = ["a row", "a column"][:indices] + ["a number such as 0.75 or 2.5e-2"] * values
            raise InputError(f"{path}, line {number}: found {line[:60]!r}, expected {', then '.join(parts)}")
        entries.append(entry)
    return "\n".join(entries)


def _account_for_repeats(path: Path, lines: list[tuple[int, str]], symmetry: str, request: Request) -> None:
    """Repeated entries add up, as in SciPy and MATLAB. In a symmetric matrix, both triangles would."""
    places = {tuple(map(int, line.split()[:2])) for _, line in lines}
    if len(places) < len(lines):
        request.taken_as = "repeated entries added up"
    for row, column in sorted(places) if symmetry != "general" else ():
        if row != column and (column, row) in places:
            raise InputError(
                f"{path}: found both ({row}, {column}) and ({column}, {row}) in a {symmetry} matrix, which "
                "may be one entry or two to add; keep one triangle, or write general in the banner"
            )
