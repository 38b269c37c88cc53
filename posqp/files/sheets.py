"""Spreadsheets: xlsx, xls and ods. Formulas are never evaluated; the values that were saved are read."""

import re
from pathlib import Path

from posqp import limits
from posqp.errors import InputError
from posqp.files.cells import Cell
from posqp.files.grid import Grid, Row
from posqp.files.text import reading

_RANGE = re.compile(r"\$?([A-Z]{1,3})\$?([1-9]\d{0,6})(?::\$?([A-Z]{1,3})\$?([1-9]\d{0,6}))?", re.IGNORECASE)


def sheet_grid(path: Path, part: str) -> Grid:
    """`part` is Sheet!C10:N21, a sheet, a range on the first sheet, or empty."""
    from python_calamine import CalamineWorkbook

    # From an open file, the format is told by the content and not by the name.
    with reading(path, "a spreadsheet"), path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
        name, area = _choose_sheet(path, part, book.sheet_names)
        sheet = book.get_sheet_by_name(name)
        source = f"{path}, sheet {name!r}"
        last_row, last_column = sheet.end or (0, 0)
        limits.require_at_most(source, last_row * last_column, 2 * limits.MAX_DIMENSION**2, "cells")
        cells = sheet.to_python(skip_empty_area=False) if sheet.end else []
    if not area:
        return _grid(source, [Row(number, list(map(_cell, row))) for number, row in enumerate(cells, 1)], 0)
    top, bottom, left, right = _corners(source, area)
    if bottom > len(cells) or right > last_column + 1:
        end = f"{_letters(last_column + 1)}{last_row + 1}"
        raise InputError(
            f"{source}: found the range {area}, expected one within the data, which ends at {end}"
        )
    rows = [Row(n, list(map(_cell, cells[n - 1][left - 1 : right]))) for n in range(top, bottom + 1)]
    grid = _grid(source, rows, left - 1)
    _refuse_gaps(grid)
    return grid


def _grid(source: str, rows: list[Row], skipped: int) -> Grid:
    def place(row: int, column: int) -> str:
        return f"row {row}, column {_letters(column + skipped)}"

    return Grid(source, rows, place=place)


def _refuse_gaps(grid: Grid) -> None:
    """A range states the matrix's size, so an empty row or column in it is missing data."""
    for row in grid.rows:
        if all(cell == "" for cell in row.cells):
            grid.refuse(row, 0, "a number (0 for none)")
    for column in range(len(grid.rows[0].cells)):
        if all(row.cells[column] == "" for row in grid.rows):
            grid.refuse(grid.rows[0], column, "a number (0 for none)")


def _choose_sheet(path: Path, part: str, names: list[str]) -> tuple[str, str]:
    known = {name.strip().lower(): name for name in names}
    if "!" in part and part.lower() not in known:
        name, _, area = part.rpartition("!")
    elif not part or (part.lower() not in known and ":" in part):
        return names[0], part
    else:
        name, area = part, ""
    if (chosen := known.get(name.strip("'").strip().lower())) is None:
        raise InputError(f"{path}: found no sheet {name!r}, expected one of {', '.join(map(repr, names))}")
    return chosen, area


def _corners(source: str, area: str) -> tuple[int, int, int, int]:
    if not (match := _RANGE.fullmatch(area.strip())):
        raise InputError(f"{source}: found the range {area!r}, expected one such as C10:N21")
    top, bottom = sorted((int(match[2]), int(match[4] or match[2])))
    left, right = sorted((_column(match[1]), _column(match[3] or match[1])))
    return top, bottom, left, right


def _column(letters: str) -> int:
    return _column(letters[:-1]) * 26 + ord(letters[-1].upper()) - ord("A") + 1 if letters else 0


def _letters(column: int) -> str:
    return _letters((column - 1) // 26) + chr(ord("A") + (column - 1) % 26) if column else ""


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value).strip()
