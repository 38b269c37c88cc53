"""The cells of a text file or a sheet, and the numbers in a block of them."""

import re
import reprlib
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, NoReturn

import numpy as np

from posqp.core import limits
from posqp.core.data import Array, Data
from posqp.core.errors import InputError
from posqp.files.cells import LARGEST_SAFE, LONG_EXPONENT, NO_VALUE, Cell, decimal_mark, is_number, read_cell

_PLAIN_ROW = {mark: re.compile(rf"[0-9eE+\-{mark};]*") for mark in ".,"}


class Row(NamedTuple):
    number: int
    cells: list[Cell]

    def cell(self, column: int) -> Cell:
        """Empty beyond the row's end."""
        return self.cells[column] if column < len(self.cells) else ""


def filled_rows(rows: list[Row]) -> list[Row]:
    """The rows that hold something, each without the empty cells at its end."""
    filled = []
    for row in rows:
        end = len(row.cells)
        while end and row.cells[end - 1] == "":
            end -= 1
        if end:
            filled.append(row if end == len(row.cells) else Row(row.number, row.cells[:end]))
    return filled


@dataclass(frozen=True)
class Grid:
    """Rows of trimmed cells. `place` spells a row and a column, counted from 1, for messages."""

    source: str
    rows: list[Row]
    usual_mark: str = "."
    place: Callable[[int, int], str] = "row {}, column {}".format
    spaced: bool = False  # split at spaces, so that each word of a title is a cell
    ranged: bool = False  # the user stated the cells, so that none is in doubt
    quoted_side: bool = False  # the first column is in quotes and the numbers are not, as R writes labels
    comments: Sequence[Row] = ()  # without their marks
    glued_comments: Collection[int] = ()  # the rows among them that could begin with a label such as #1

    def refuse(self, row: Row, column: int, expected: str) -> NoReturn:
        cell = row.cell(column)
        found = "an empty cell" if cell == "" else reprlib.repr(cell)
        if cell == NO_VALUE:
            found = "a formula with no saved value (open the file in a spreadsheet and save it)"
        where = self.place(row.number, column + 1)
        raise InputError(f"{self.source}, {where}: found {found}, expected {expected}")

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
            cell = row.cell(column)
            if (number := read_cell(cell, mark)) is None:
                if is_number(cell):
                    self.refuse(row, column, f"a number with the decimal mark {mark!r}, like the others")
                if cell == "":
                    self.refuse(row, column, "a number (0 for none)")
                could_be_label = column == 0 and end > 1 and cell != NO_VALUE
                hint = "; if this column holds labels, add :labels to the path" if could_be_label else ""
                self.refuse(row, column, f"a number{hint}")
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
