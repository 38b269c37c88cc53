"""From the cells of a text file or a sheet to a matrix: titles, labels and blank rows are set aside."""

import re
import reprlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple, NoReturn

import numpy as np

from posqp import limits
from posqp.data import Array, Data
from posqp.errors import InputError
from posqp.files.cells import (
    LARGEST_SAFE,
    LONG_EXPONENT,
    Cell,
    cell_text,
    decimal_mark,
    is_label,
    is_number,
    read_cell,
)

_PLAIN_ROW = {mark: re.compile(rf"[0-9eE+\-{mark};]*") for mark in ".,"}
_INDEX_TITLES = ("", "index", "id", "#", "no", "no.", "unnamed: 0")


class Matrix(NamedTuple):
    data: Data
    row_names: tuple[str, ...] | None = None
    column_names: tuple[str, ...] | None = None


class Row(NamedTuple):
    number: int
    cells: list[Cell]


@dataclass(frozen=True)
class Grid:
    """Rows of trimmed cells. `place` spells a row and a column, counted from 1, for messages."""

    source: str
    rows: list[Row]
    usual_mark: str = "."
    place: Callable[[int, int], str] = "row {}, column {}".format
    spaced: bool = False  # split at spaces, so that each word of a title is a cell

    def refuse(self, row: Row, column: int, expected: str) -> NoReturn:
        cell = row.cells[column] if column < len(row.cells) else ""
        found = "an empty cell" if cell == "" else reprlib.repr(cell)
        where = self.place(row.number, column + 1)
        raise InputError(f"{self.source}, {where}: found {found}, expected {expected}")

    def filled_rows(self) -> list[Row]:
        """The rows that hold something, each without the empty cells at its end."""
        rows = []
        for row in self.rows:
            end = len(row.cells)
            while end and row.cells[end - 1] == "":
                end -= 1
            if end:
                rows.append(row if end == len(row.cells) else Row(row.number, row.cells[:end]))
        return rows

    def numbers(self, rows: list[Row], first: int, end: int) -> Data:
        """The numbers in the columns from `first` up to `end`."""
        limits.require_at_most(self.source, len(rows) * (end - first), limits.MAX_DIMENSION**2, "entries")
        mark, doubtful = decimal_mark((c for row in rows for c in row.cells[first:end]), self.usual_mark)
        if doubtful:
            row = next(row for row in rows if doubtful in row.cells)
            expected = "a number that reads only one way: drop the thousands separator, or add a final 0"
            self.refuse(row, row.cells.index(doubtful), expected)
        entries = np.array([self._row_numbers(row, first, end, mark) for row in rows])
        return Data.from_fractions(entries) if entries.dtype == object else Data(entries)

    def _row_numbers(self, row: Row, first: int, end: int, mark: str) -> Array:
        if len(row.cells) >= end and (plain := _plain_numbers(row.cells[first:end], mark)) is not None:
            return plain
        numbers: list[float | Fraction] = []
        for column in range(first, end):
            cell = row.cells[column] if column < len(row.cells) else ""
            if (number := read_cell(cell, mark)) is None:
                like_others = f" with the decimal mark {mark!r}, like the others" if is_number(cell) else ""
                self.refuse(row, column, "a number" + (like_others or (" (0 for none)" * (cell == ""))))
            numbers.append(number)
        return np.array(numbers)


def _plain_numbers(cells: list[Cell], mark: str) -> Array | None:
    """A whole row at once, where no cell needs a closer look."""
    with suppress(TypeError, ValueError):
        line = ";".join(cells)  # type: ignore[arg-type]
        if _PLAIN_ROW[mark].fullmatch(line) and not LONG_EXPONENT.search(line):
            numbers = np.array(cells if mark == "." else line.replace(",", ".").split(";"), dtype=float)
            if len(numbers) == len(cells) and np.abs(numbers).max() < LARGEST_SAFE:
                return numbers
    return None


def grid_matrix(grid: Grid) -> Matrix:
    rows = _without_notes(grid.filled_rows())
    if not any(is_number(cell) for row in rows for cell in row.cells):
        raise InputError(f"{grid.source}: found no numbers, expected a matrix")
    start = next(index for index, row in enumerate(rows) if not _is_title(row, rows[-1]))
    header, body = rows[start - 1] if start else None, rows[start:]
    if _has_numbered_header(body):
        header, body = body[0], body[1:]
    first, end = min(map(_indent, body)), max(len(row.cells) for row in body)
    titles = _column_titles(header, first, end)
    if header and not grid.spaced and len(header.cells) > end > first + 1 and _only_words(header):
        grid.refuse(body[0], end, "a number under each column's label")
    labels = [row.cells[first] if first < len(row.cells) else "" for row in body]
    labelled = end - first > 1 and _are_row_labels(labels, titles)
    data = grid.numbers(body, first + labelled, end)
    return Matrix(data, _names(labels) if labelled else None, _names(titles[labelled:]))


def _indent(row: Row) -> int:
    return next(column for column, cell in enumerate(row.cells) if cell != "")


def _only_words(row: Row) -> bool:
    return all(cell == "" or is_label(cell) for cell in row.cells)


def _without_notes(rows: list[Row]) -> list[Row]:
    """Drop the rows of words that follow the table after a blank row."""
    end = index = len(rows)
    while index > 1 and _only_words(rows[index - 1]):
        index -= 1
        if rows[index].number > rows[index - 1].number + 1:
            end = index
    return rows[:end]


def _is_title(row: Row, last: Row) -> bool:
    """Words above the numbers. A title may hold a number too, if it has not the shape of a row of data."""
    if row is last or not any(map(is_label, row.cells[: _indent(row) + 2])):
        return False
    if _only_words(row):
        return True
    first, labelled = _indent(row), is_label(last.cells[_indent(last)])
    if first > _indent(last):
        return labelled
    if sum(map(is_label, row.cells)) < 1 + labelled:
        return False
    return is_label(row.cells[first]) and len(row.cells) != len(last.cells)


def _counts(cells: list[Cell]) -> bool:
    texts = list(map(cell_text, cells))
    return any(texts == [str(i + start) for i in range(len(texts))] for start in (0, 1))


def _has_numbered_header(body: list[Row]) -> bool:
    """Whether the first row holds numbers that label the columns, as pandas and sector codes do."""
    first = _indent(body[-1])
    if len(body) < 3 or len(body[0].cells) < first + 2 or body[0].cells[first] != "":
        return False
    across = body[0].cells[first + 1 :]
    down = [row.cells[first] if first < len(row.cells) else "" for row in body[1:]]
    same = across == down and len(set(down)) == len(down)
    return same or (_counts(across) and (_counts(down) or all(map(is_label, down))))


def _column_titles(header: Row | None, first: int, end: int) -> list[Cell]:
    """A title for each column, or none. R leaves out the cell above the row labels."""
    titles = header.cells[first:] if header else []
    if len(titles) == end - first - 1 > 1 and "" not in titles:
        return [" ", *titles]
    return titles if len(titles) == end - first and "" not in titles[1:] else []


def _are_row_labels(labels: list[Cell], titles: list[Cell]) -> bool:
    """Numbers label rows only under an index's title, and where they could be codes."""
    if all(map(is_label, labels)) or labels == titles[1:]:
        return True
    if not titles or cell_text(titles[0]).lower() not in _INDEX_TITLES:
        return False
    codes = [cell_text(label) for label in labels if is_number(label)]
    if len(codes) < len(labels):
        return True
    return all(map(str.isdecimal, codes)) and all(int(a) < int(b) for a, b in pairwise(codes))


def _names(cells: list[Cell]) -> tuple[str, ...] | None:
    """Labels can be names if there is one for each, they differ, and they do more than count."""
    names = tuple(cell_text(cell).strip() for cell in cells)
    return names if all(names) and len(set(names)) == len(names) and not _counts(cells) else None
