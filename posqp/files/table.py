"""The layout of a table. Each cell is a number, a label, or something set aside that the user is told of.

Words are plainly labels or titles. Numbers are labels only where the table or the problem shows it. Where
they may be, both readings are kept, and the table is refused unless the key's shape leaves just one.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from posqp.core.errors import InputError
from posqp.core.labels import Labelled, first_number, folded, spellings_of
from posqp.files.cells import Cell, cell_text, cell_texts, is_code, is_label, is_missing, is_number
from posqp.files.grid import Grid, Row, filled_rows
from posqp.files.notes import abridged_rows, only_words, without_notes, without_remarks
from posqp.files.request import Request, abridged
from posqp.files.totals import is_total, size_of_block, without_totals

INDEX_TITLES = ("", "index", "id", "#", "no", "no.", "unnamed: 0")
# Words that often stand above labels, but could name a state, an input or a target.
_LABEL_TITLE = re.compile(
    r"(.* )?(name|label|node|state|code|sector|industry|region|age|group|stage|class|row|step|k|t|time|year"
    r"|target|case|scenario|id|index|compartment)s?"
)
_MOST_LEVELS = 4
_MOST_HEADINGS = 200


class _Reading(NamedTuple):
    above: list[Row]  # titles, then the header
    body: list[Row]
    first: int  # the first column of labels
    start: int  # the first column of numbers
    end: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.body), self.end - self.start


def table_matrix(grid: Grid, request: Request) -> Labelled:
    rows = without_remarks(without_notes(_with_truth_values(filled_rows(grid.rows)), request), request)
    if not any(is_number(cell) for row in rows for cell in row.cells):
        raise InputError(f"{grid.source}: found no numbers, expected a matrix")
    count = 0
    while count < min(len(rows) - 1, _MOST_HEADINGS):
        rows[count] = _with_corner(rows[count], rows[count + 1 :])
        if not _is_heading(rows[count], rows[count + 1 :], request):
            break
        count += 1
    above, body = rows[:count], rows[count:]
    if "header" in request.choices and len(body) > 1 and not _header(_reading(above, body), grid):
        above, body = rows[: count + 1], rows[count + 1 :]
    return without_totals(_read(grid, _choose(grid, above, body, request), request), request)


def _column(rows: list[Row], column: int) -> list[Cell]:
    return [row.cell(column) for row in rows]


def _indent(row: Row) -> int:
    return next(column for column, cell in enumerate(row.cells) if cell != "")


def _counts(cells: Sequence[Cell], starts: tuple[int, ...] = (0, 1)) -> bool:
    return bool(cells) and is_code(cells[0]) and first_number(cell_texts(cells)) in starts


def _are_codes(cells: Sequence[Cell]) -> bool:
    return all(map(is_code, cells)) and len(set(cells)) == len(cells)


def _are_names(cells: Sequence[Cell], names: Sequence[str]) -> bool:
    return len(cells) == len(names) > 1 and set(map(folded, cell_texts(cells))) == set(map(folded, names))


def _with_truth_values(rows: list[Row]) -> list[Row]:
    """A table of nothing but True and False, as a graph's may be, holds 1 and 0."""
    values = {"true": 1.0, "false": 0.0}
    if not rows or cell_text(rows[-1].cells[-1]).lower() not in values:
        return rows
    if any(is_number(row.cells[-1]) for row in rows[1:]):
        return rows
    return [Row(number, [values.get(cell_text(c).lower(), c) for c in cells]) for number, cells in rows]


def _with_corner(row: Row, below: list[Row]) -> Row:
    """Between spaces, an empty corner leaves no trace. Restore it to a header of numbers."""
    if len(row.cells) != len(below[-1].cells) - 1 or not any(map(is_number, row.cells)):
        return row
    down = _column(below, 0)
    counted = _counts(row.cells, (0,)) and (_counts(down, (0,)) or all(map(is_label, down)))
    return Row(row.number, ["", *row.cells]) if counted or (down == row.cells and len(down) > 1) else row


def _is_heading(row: Row, below: list[Row], request: Request) -> bool:
    """Whether a row at the top is surely a title or a header, and not the first row of numbers."""
    if only_words(row) or _repeats_the_side(row, below):
        return True
    last, indent = below[-1], _indent(row)
    first = min(map(_indent, below))
    words, numbers = sum(map(is_label, row.cells)), sum(map(is_number, row.cells))
    down = _column(below, first)
    labelled = is_label(last.cells[_indent(last)])
    if not numbers:  # some are like 1yr or NA
        cells = [cell for cell in row.cells[first + 1 :] if cell != ""]
        if sum(map(is_missing, cells)) > min(1, len(cells) - 1):
            return False
        if any(map(is_label, cells)) or (cells and (indent > first or _is_label_title(row, first))):
            return True
    if indent > first and "plain" not in request.choices:
        across = row.cells[indent:]
        if (words and labelled) or _are_names(across, request.column_names):
            return True
        could_be_codes = len(across) > 1 and all(is_code(cell) or not is_number(cell) for cell in across)
        side_is_labels = all(map(is_label, down)) or _are_names(down, request.row_names)
        if could_be_codes and side_is_labels and len(set(across)) == len(across) and not request.lists_cases:
            return True
        if _counts(across, (0, 1) if len(across) > 1 else (0,)):
            return any(map(is_label, down)) or _counts(down) or (len(across) > 1 and _are_codes(down))
        return _are_codes(across) and len(below) > 1 and only_words(below[0])
    if _is_label_title(row, first) and _are_names(row.cells[first + 1 :], request.column_names):
        return "plain" not in request.choices
    # A title may hold a number, if it has not the shape of a row of data.
    few_numbers = numbers <= words and numbers < sum(map(is_number, last.cells))
    return (
        is_label(row.cells[indent]) and words > labelled and few_numbers and len(row.cells) != len(last.cells)
    )


def _is_label_title(row: Row, column: int) -> bool:
    title = cell_text(row.cell(column)).lower()
    return title in INDEX_TITLES or bool(_LABEL_TITLE.fullmatch(folded(title)))


def _repeats_the_side(row: Row, below: list[Row]) -> bool:
    if _is_tall(row, below):
        return False
    body = [each for each in below if is_number(each.cells[-1])]
    first = min(map(_indent, body), default=0)
    return any(_mirrored(row, body, column) for column in range(first, first + _MOST_LEVELS))


def _is_tall(header: Row, body: list[Row]) -> bool:
    """Too tall for its side to stand along the header, which saves a look at each row."""
    return len(body) > 2 * len(header.cells) + _MOST_HEADINGS


def _could_be_corner(cell: Cell) -> bool:
    text = cell_text(cell)
    return not (is_number(cell) or is_missing(cell) or re.search(r"\d[.,．]\d|^\W*\d+\W*$", text))


def _mirrored(header: Row, body: list[Row], column: int) -> bool:
    """Whether the cells of a column, totals apart, stand along the header too."""
    if (
        _is_tall(header, body)
        or column >= len(header.cells) - 1
        or not _could_be_corner(header.cells[column])
    ):
        return False
    down = Counter(text for text in cell_texts(_column(body, column)) if text and not is_total(text))
    # A symmetric matrix whose first cell is damaged is mirrored too. Labels repeat only beside other labels.
    repeats = any(count > 1 and is_number(text) for text, count in down.items())
    if repeats and not any(map(is_label, body[-1].cells[:_MOST_LEVELS])):
        return False
    across = Counter(cell_texts(header.cells[column + 1 :]))
    shared = (down & across).total()
    return shared > 1 and 2 * shared > down.total() and not any(map(is_number, across - down))


def _reading(above: list[Row], body: list[Row]) -> _Reading:
    first = min(map(_indent, body))
    return _Reading(above, body, first, first, max(len(row.cells) for row in body))


def _header(reading: _Reading, grid: Grid) -> list[Row]:
    """The rows that label the columns, the outer levels first."""
    above, first, end = reading.above, reading.first, reading.end
    if len(above) > 2 and not grid.spaced:
        names_of_levels = len(above[-1].cells) < min(end, first + _MOST_LEVELS)
        if names_of_levels and len(above[-2].cells) == end and len(above[-3].cells) > len(above[-1].cells):
            above = above[:-1]  # pandas names the levels of the side in a row of their own
    if not above or len(above[-1].cells) != end:
        return []
    count = 1
    while count < min(len(above), _MOST_LEVELS) and not grid.spaced:
        if not first + 1 < len(above[-count - 1].cells) <= end:
            break
        count += 1
    return above[-count:]


def _lacks_corner(reading: _Reading) -> bool:
    """R leaves out the cell above the row labels."""
    cells = reading.above[-1].cells if reading.above else [""]
    return reading.first == 0 and len(cells) == reading.end - 1 and "" not in cells


def _choose(grid: Grid, above: list[Row], body: list[Row], request: Request) -> _Reading:
    """The one reading that suits the key."""
    readings = _with_row_labels(grid, _reading(above, body), request)
    if "plain" in request.choices or grid.ranged:
        return readings[0]
    if len(body) > 1 and not _header(readings[0], grid) and _may_be_header(readings[0], request):
        headed = _with_row_labels(grid, _reading([*above, body[0]], body[1:]), request)
        corner_is_number = is_number(body[0].cells[readings[0].first])
        readings += [each for each in headed if each.start == readings[0].start or not corner_is_number]
    fitting = [reading for reading in readings if request.fits(*reading.shape)] or readings[:1]
    if len(fitting) == 1:
        return fitting[0]
    one, other = fitting[:2]
    if len(one.body) != len(other.body):
        line, choice, cells = "row", "header", body[0].cells[one.start :]
    else:
        line, choice, cells = "column", "labels", _column(one.body, one.start)
    raise InputError(
        f"{grid.source}: found the first {line} {abridged(cell_texts(cells))}, which may be labels or "
        f"numbers; add :{choice} to the path for labels, or :plain for numbers"
    )


def _has_decimals(cells: Sequence[Cell]) -> list[bool]:
    return [bool(re.search("[.,]", text)) for text in cell_texts(cells)]


def _may_be_header(reading: _Reading, request: Request) -> bool:
    top, first = reading.body[0], reading.first
    cells = top.cells[reading.start :]
    if not cells or len(top.cells) != reading.end:
        return False
    if _are_names(cells, request.column_names):
        return True
    if reading.start > first and (request.square or _is_label_title(top, first)):
        return _are_codes(cells)
    if not _counts(cells, (0, 1) if request.square else (0,)):
        return False
    return len(cells) > 2 or (len(cells) == 2 and all(_has_decimals(reading.body[1].cells[reading.start :])))


def _with_row_labels(grid: Grid, reading: _Reading, request: Request) -> list[_Reading]:
    """The reading with the columns that are surely labels, then one with a further column that may be."""
    header, start = _header(reading, grid), reading.first
    for column in range(reading.first, min(reading.first + _MOST_LEVELS, reading.end - 1)):
        cells = _column(reading.body, column)
        if _are_row_labels(grid, reading, header, column, request):
            start = column + 1
        elif not _could_be_outer_level(cells, bool(header)):
            break
    sure = reading._replace(start=start)
    if start < reading.end - 1 and _may_be_row_labels(sure, header, request):
        return [sure, sure._replace(start=start + 1)]
    return [sure]


def _could_be_outer_level(cells: list[Cell], headed: bool) -> bool:
    """Whether these are labels if a later column is: codes before names, or regions in merged cells."""
    if cells[0] == "" or not all(cell == "" or is_code(cell) or is_label(cell) for cell in cells):
        return False
    return headed or _are_codes(cells) or not all(map(is_code, cells))


def _are_row_labels(grid: Grid, reading: _Reading, header: list[Row], column: int, request: Request) -> bool:
    cells, leading = _column(reading.body, column), column == reading.first
    if leading and "labels" in request.choices:
        return True
    if "" in cells:
        return False
    mirrored = any(_mirrored(row, reading.body, column) for row in header)
    if mirrored or any(is_number(cell) and not is_code(cell) for cell in cells):
        return mirrored
    words, distinct = sum(map(is_label, cells)), len(set(cells)) == len(cells)
    if words == len(cells):
        return True
    if "plain" in request.choices or (not distinct and leading):
        return False
    if distinct and (2 * words > len(cells) or (words and not any(map(is_number, cells)))):
        return True
    titled = bool(header) and _is_label_title(header[-1], column)
    title = cell_text(header[-1].cells[column]) if header else None
    if title in request.column_names:
        return False
    counted = first_number(request.row_names) is not None
    if _are_names(cells, request.row_names) and (titled or (header and not counted) or not _are_codes(cells)):
        return True
    if title is not None:
        unnumbered = not all(map(is_number, cells)) and not all(map(is_missing, cells))
        return title.lower() in INDEX_TITLES or (titled and unnumbered and leading)
    if leading and _lacks_corner(reading) and reading.end > 2 and _counts(cells) and len(cells) > 2:
        return True
    return leading and grid.quoted_side


def _may_be_row_labels(reading: _Reading, header: list[Row], request: Request) -> bool:
    cells = _column(reading.body, reading.start)
    title = cell_text(header[-1].cells[reading.start]) if header else None
    if title in request.column_names or "" in cells:
        return False
    if title == "" or _are_names(cells, request.row_names):
        return True
    if header and _is_label_title(header[-1], reading.start):
        return _are_codes(cells) or request.lists_cases
    if reading.start > reading.first or not _are_codes(cells):
        return False
    if _lacks_corner(reading) and (reading.end > 2 or _counts(cells)):
        return True
    decimals = _has_decimals(_column(reading.body, reading.start + 1))
    if len(cells) > 2:
        return _counts(cells, (0,)) or (_counts(cells) and (bool(header) or any(decimals)))
    return len(cells) == 2 and _counts(cells, (0,)) and all(decimals)


def _read(grid: Grid, reading: _Reading, request: Request) -> Labelled:
    above, body, first, start, end = reading
    header = _header(reading, grid)
    if start == first:
        header = header[-1:]
    levels = [cell_texts(row.cells[start:]) + [""] * (end - max(len(row.cells), start)) for row in header]
    if not header and start == 1 and _lacks_corner(reading) and (end > 2 or grid.quoted_side):
        header, levels = above[-1:], [cell_texts(above[-1].cells)]
    elif levels and "" in levels[-1] and len(set(levels[-1])) < 3:
        header, levels = [], []
    _refuse_lost_rows(grid, reading, header, request.lists_cases)
    titles = [row for row in above if not header or row.number < header[0].number]
    if titles:
        request.set_aside.append(f"the titles {abridged_rows(titles)}")
    side = [cell_texts(_column(body, column)) for column in range(first, start)]
    if request.square and (size := size_of_block(side, levels, request)):
        body, end = body[:size], start + size
        side, levels = ([level[:size] for level in each] for each in (side, levels))
    totals_cross = side and levels and is_total(side[-1][-1]) and is_total(levels[-1][-1])
    if totals_cross and len(body[-1].cells) == end - 1:  # the cell where they do is often left empty
        body = [*body[:-1], Row(body[-1].number, [*body[-1].cells, math.nan])]
    data = grid.numbers(body, start, end)
    remarks = [row for row in (*titles, *grid.comments) if row.number < body[0].number]
    remark = max(remarks, key=lambda row: row.number).cells if remarks else []
    rows, columns = (spellings_of([*map(_filled, each[:-1]), *each[-1:]]) for each in (side, levels))
    return Labelled(data.value, data.overrides, rows, columns, tuple(filter(None, cell_texts(remark))))


def _filled(level: list[str]) -> list[str]:
    """An outer level's label stands only in the first of its merged cells."""
    filled: list[str] = []
    for label in level:
        filled.append(label or (filled[-1] if filled else ""))
    return filled


def _refuse_lost_rows(grid: Grid, reading: _Reading, header: list[Row], cases: bool) -> None:
    """Refuse what would pass for a title or a comment, but may be a part of the table."""
    above, body, first, start, end = reading
    for row in grid.comments if start > first else ():
        if len(row.cells) == end and is_number(row.cells[-1]) and row.number in grid.glued_comments:
            grid.refuse(row, 0, "its label in quotes if this is a row, or '# ' before it if it is a comment")
    if cases and len(header) > 1 and len(set(header[-1].cells[start:])) < end - start:
        grid.refuse(header[-1], start, "a number, as this row stands below the header")
    if header or not above or grid.spaced:
        return
    if len(above[-1].cells) > end > first + 1 and only_words(above[-1]):
        grid.refuse(body[0], end, "a number under each column's label")
    if start > first and any(len(row.cells) == end for row in above[:-1]):
        grid.refuse(above[-1], start, "a number (0 for none), as this row stands below the header")
