"""The lines of words that stand around a table."""

import re

from posqp.files.cells import cell_text, is_label, is_number
from posqp.files.grid import Row, filled_rows
from posqp.files.request import Request, abridged

_NOTE = re.compile(r"(sources?|notes?|fuente|quelle|fonte) ?:", re.IGNORECASE)
_REMARKS = re.compile(r"(remark|note|comment|description|unit|reference)s?", re.IGNORECASE)


def only_words(row: Row) -> bool:
    return all(cell == "" or is_label(cell) for cell in row.cells)


def abridged_rows(rows: list[Row]) -> str:
    return abridged([" ".join(filter(None, map(cell_text, row.cells))) for row in rows])


def without_notes(rows: list[Row], request: Request, *, after_blank: bool = True) -> list[Row]:
    """Set aside the last rows, from one such as "Source: ..." on, or words that follow a blank row."""
    end = index = len(rows)
    while index > 1:
        index -= 1
        row = rows[index]
        if _NOTE.match(cell_text(next(cell for cell in row.cells if cell != ""))):
            end = index
        elif not after_blank or not only_words(row):
            break
        elif row.number > rows[index - 1].number + 1:
            end = index
    if rows[end:]:
        request.set_aside.append(f"the notes {abridged_rows(rows[end:])}")
    return rows[:end]


def without_remarks(rows: list[Row], request: Request) -> list[Row]:
    """Set aside a last column that has a title such as Remarks, and no numbers."""
    width = max((len(row.cells) for row in rows), default=0)
    title, *cells = [row.cells[-1] for row in rows if len(row.cells) == width] or [""]
    if width < 2 or not _REMARKS.fullmatch(cell_text(title)) or any(map(is_number, cells)):
        return rows
    request.set_aside.append(f"the column {title!r}")
    return filled_rows([Row(row.number, row.cells[: width - 1]) for row in rows])
