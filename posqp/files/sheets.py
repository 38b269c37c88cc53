"""Spreadsheets: xlsx, xls and ods. Formulas are never evaluated; the values that were saved are read."""

import re
import zipfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from posqp.core.errors import InputError
from posqp.files.cells import Cell
from posqp.files.grid import Grid, Row
from posqp.files.request import Request, abridged
from posqp.files.sheet_survey import (
    Faults,
    column_letters,
    column_number,
    require_extent,
    survey_ods,
    survey_xlsx,
)
from posqp.files.text import reading

_RANGE = re.compile(r"\$?([A-Z]{1,3})\$?([1-9]\d{0,6})(?::\$?([A-Z]{1,3})\$?([1-9]\d{0,6}))?", re.IGNORECASE)


def sheet_grid(path: Path, part: str, request: Request) -> Grid:
    """`part` is Sheet!C10:N21, a sheet, a range on the first sheet, or empty."""
    with reading(path, "a spreadsheet"):
        cells, area = _load(path, part, request)
    source = request.source
    if not area:
        return _grid(source, [Row(number, list(map(_cell, row))) for number, row in enumerate(cells, 1)], 0)
    request.source += f", range {area}"
    top, bottom, left, right = _corners(source, area)
    width = len(cells[0]) if cells else 0
    if bottom > len(cells) or right > width:
        end = f"{column_letters(width or 1)}{len(cells) or 1}"
        raise InputError(
            f"{source}: found the range {area}, expected one within the data, which ends at {end}"
        )
    rows = [Row(n, list(map(_cell, cells[n - 1][left - 1 : right]))) for n in range(top, bottom + 1)]
    grid = _grid(source, rows, left - 1)
    _refuse_gaps(grid)
    return replace(grid, ranged=True)


def _load(path: Path, part: str, request: Request) -> tuple[list[list[Any]], str]:
    """The cells of the chosen sheet from A1 on, and the range that `part` names."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with ExitStack() as stack:
        archive = stack.enter_context(zipfile.ZipFile(path)) if zipfile.is_zipfile(path) else None
        members = archive.namelist() if archive else []
        by_sheet = survey_ods(archive, str(path)) if archive and "content.xml" in members else None
        # From an open file, the format is told by the content and not by the name.
        book = CalamineWorkbook.from_filelike(stack.enter_context(path.open("rb")))
        sheets = {
            sheet.name: sheet.visible == SheetVisibleEnum.Visible
            for sheet in book.sheets_metadata
            if sheet.typ != SheetTypeEnum.ChartSheet
        }
        name, area = _choose_sheet(path, part, sheets, request)
        request.source = f"{path}, sheet {name!r}"
        faults = None if by_sheet is None else by_sheet.get(name, {})
        if archive and "xl/workbook.xml" in members:
            faults = survey_xlsx(archive, name, request.source)
        sheet = book.get_sheet_by_name(name)
    rows, columns = (last + 1 for last in sheet.end or (-1, -1))
    require_extent(request.source, rows, columns, sheet.height * sheet.width)
    cells: list[list[Any]] = sheet.to_python(skip_empty_area=False) if sheet.end else []
    if faults is None:
        faults = _empty_borders(cells, sheet.start or (0, 0))
    rows, columns = map(max, zip((rows, columns), *faults, strict=True)) if faults else (rows, columns)
    cells += [[] for _ in range(rows - len(cells))]
    for row in cells:
        row += [""] * (columns - len(row))
    for (number, column), fault in faults.items():
        cells[number - 1][column - 1] = fault
    return cells, area


def _empty_borders(cells: list[list[Any]], start: tuple[int, int]) -> Faults:
    """In the binary formats, a border of the used cells that comes back empty is made of errors."""
    if not cells:
        return {}
    (top, left), bottom, right = start, len(cells) - 1, len(cells[0]) - 1
    places = [(row, right) for row in (top, bottom) if all(cell == "" for cell in cells[row])]
    places += [(bottom, column) for column in (left, right) if all(row[column] == "" for row in cells)]
    return {(row + 1, column + 1): "#ERROR!" for row, column in places}


def _grid(source: str, rows: list[Row], skipped: int) -> Grid:
    def place(row: int, column: int) -> str:
        return f"row {row}, column {column_letters(column + skipped)}"

    return Grid(source, rows, place=place)


def _refuse_gaps(grid: Grid) -> None:
    """A range states the matrix's size, so an empty row or column in it is missing data."""
    for row in grid.rows:
        if all(cell == "" for cell in row.cells):
            grid.refuse(row, 0, "a number (0 for none)")
    for column in range(len(grid.rows[0].cells)):
        if all(row.cells[column] == "" for row in grid.rows):
            grid.refuse(grid.rows[0], column, "a number (0 for none)")


def _choose_sheet(path: Path, part: str, sheets: dict[str, bool], request: Request) -> tuple[str, str]:
    """The sheet and the range. `sheets` says of each whether it is visible."""
    known = {name.strip().lower(): name for name in sheets}
    if "!" in part and part.lower() not in known:
        name, _, area = part.rpartition("!")
    elif not part or (part.lower() not in known and ":" in part):
        return _unnamed_sheet(path, sheets, request), part
    else:
        name, area = part, ""
    if (chosen := known.get(name.strip("'").strip().lower())) is None:
        raise InputError(f"{path}: found no sheet {name!r}, expected one of {', '.join(map(repr, sheets))}")
    return chosen, area


def _unnamed_sheet(path: Path, sheets: dict[str, bool], request: Request) -> str:
    """The first that is visible, unless another has as good a claim."""
    visible = [name for name, shown in sheets.items() if shown] or list(sheets)
    by_name = {name.strip().lower(): name for name in visible}
    if request.lists_edges and "edges" in by_name:
        return by_name["edges"]
    rival = by_name.get(request.key.lstrip("-").lower()) or (by_name.get("edges") if request.square else None)
    if visible[0] != next(iter(sheets)) and len(visible) > 1:
        rival = rival or visible[1]
    if rival not in (None, visible[0]):
        raise InputError(
            f"{path}: found the sheets {visible[0]!r} and {rival!r}, either of which may be meant; "
            f"name one, as in {path.name}:{rival}"
        )
    if others := [name for name in sheets if name != visible[0]]:
        request.set_aside.append(f"the sheets {abridged(others)}")
    return visible[0]


def _corners(source: str, area: str) -> tuple[int, int, int, int]:
    if not (match := _RANGE.fullmatch(area.strip())):
        raise InputError(f"{source}: found the range {area!r}, expected one such as C10:N21")
    top, bottom = sorted((int(match[2]), int(match[4] or match[2])))
    left, right = sorted((column_number(match[1]), column_number(match[3] or match[1])))
    return top, bottom, left, right


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return str(value).strip()
