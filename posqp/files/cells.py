"""What one cell of a table holds: a number, in either convention for the decimal mark, or a label."""

import math
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import TypeAlias

from posqp.core.data import infinity, read_number
from posqp.core.errors import InputError
from posqp.files.text import MINUS_SIGNS

Cell: TypeAlias = str | float

NO_VALUE = "#NO SAVED VALUE!"  # stands in for a formula that was never computed

# With an exponent of three digits, or a whole number of sixteen, rounding to a double can change the meaning.
LARGEST_SAFE = 1e15
LONG_EXPONENT = re.compile(r"-0*[3-9]\d\d(?<=[eE]-\d\d\d)|-\d{4}(?<=[eE]-\d{4})")

_PLAIN_SIGNS = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-") | {"⁄": "/"})
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:[1-9]\d{{0,2}}(?:[{group}'’\xa0\u202f\u2009]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|<?n/?a>?|null|none|true|false|#.*[!?]|#n/a", re.IGNORECASE)
_DAMAGED = re.compile(r"[+-]?[\d.,]+(e[+-]?\d+\W*| ?[^\W\d]{1,3})", re.IGNORECASE)
# Classes of age or size, and dates.
_CLASS = re.compile(r"\d+ ?[-–] ?\d+|\d+\+|[<>≤≥]=? ?\d+|[(\[][\d.]+, ?[\d.]+[)\]]|\d{4}-\d\d-\d\d[ \d:]*")


def read_cell(cell: Cell, mark: str = ".") -> float | Fraction | None:
    """The number in a cell, or None. A decimal is rounded to a double; fractions and integers stay exact."""
    if isinstance(cell, float):
        return cell
    text = cell.translate(_PLAIN_SIGNS).strip()
    if (infinite := infinity(text)) is not None:
        return infinite
    parts = [part.strip() for part in text.split("/")]
    if len(parts) > 2 or not all(map(_SPELLINGS[mark].fullmatch, parts)):
        return None
    text = re.sub(rf"[^\d{mark}eEdD/+-]", "", text).replace(",", ".").lower().replace("d", "e")
    if len(parts) == 1 and 0 < abs(rounded := float(text)) < (LARGEST_SAFE if _is_whole(text) else math.inf):
        return rounded
    try:
        return read_number("", text) or 0.0
    except InputError:
        return None


def _is_whole(text: str) -> bool:
    return text.lstrip("+-").isdigit()


def is_number(cell: Cell) -> bool:
    return any(read_cell(cell, mark) is not None for mark in ".,")


def is_label(cell: Cell) -> bool:
    """Words are labels. What looks like a damaged or missing number is not, so that it gets a message."""
    if not isinstance(cell, str):
        return False
    if not any(map(str.isalpha, cell)):
        return bool(_CLASS.fullmatch(cell))
    return not _MISSING.fullmatch(cell) and not _DAMAGED.fullmatch(cell) and not is_number(cell)


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell))


def is_code(cell: Cell) -> bool:
    """Whole numbers that are written with digits alone may be codes or row numbers."""
    return cell_text(cell).isdecimal()


def cell_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def cell_texts(cells: Iterable[Cell]) -> list[str]:
    return list(map(cell_text, cells))


def decimal_mark(cells: Iterable[Cell], usual: str) -> tuple[str, str | None]:
    """The mark that the cells show, and a cell such as 1,234 that stays ambiguous, if there is one.

    `usual` is the mark that goes with the kind of file, which settles such cells where nothing else does.
    """
    doubtful = None
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            marks = [mark for mark in ".," if read_cell(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0], None
            if marks and usual not in cell:
                doubtful = doubtful or cell
    return usual, doubtful
