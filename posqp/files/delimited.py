"""Tables in text: CSV, TSV, and columns set apart by spaces."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from posqp.core.data import Data, Floats
from posqp.core.errors import InputError
from posqp.files.cells import LARGEST_SAFE, LONG_EXPONENT, Cell, is_label, is_number
from posqp.files.grid import Grid, Row
from posqp.files.request import Request, abridged
from posqp.files.text import reading

# Excel writes this line first to name its separator.
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_COMMENT = re.compile(r"\s*(?:%|//|```|#(?![,;\t]|N/A|[A-Z/0]+[!?]))")
# MATLAB and Octave display a matrix with a common factor, and a wide one in blocks.
_DISPLAYED = re.compile(
    r"^[ \t]*(?:[\d.]+e[+-]\d+ *[*x×]|[*x×] *(?:10\^|1e)\S+|Common scale factor.*"
    r"|Columns? \d+(?: (?:through|and) \d+)?:?|\[?\s*\.\.\.\s*\]?)\s*$",
    re.MULTILINE,
)
_SAMPLED_LINES, _SAMPLED_CELLS = 20, 20


def plain_matrix(text: str) -> Data | None:
    """The quick way, for a large file that holds nothing but numbers. None where it does not apply."""
    if len(text) < 10_000 or not re.match(r"[-+.\deE, \t]+\n", text) or LONG_EXPONENT.search(text):
        return None
    lines = text.split("\n")
    if "," not in lines[0] and "\t" in lines[0]:
        delimiter: str | None = "\t"
    else:
        delimiter = "," if "," in lines[0] else None
    with suppress(ValueError):
        numbers = np.loadtxt(lines, delimiter=delimiter, comments=None, ndmin=2)
        suspect = numbers.shape[1] == 2 or _could_be_labels(numbers[0]) or _could_be_labels(numbers[:, 0])
        if not suspect and np.abs(numbers).max() < LARGEST_SAFE:
            return Data(numbers)
    return None


def _could_be_labels(numbers: Floats) -> bool:
    return len(numbers) > 1 and len(set(numbers)) == len(numbers) and not (numbers % 1).any()


def text_grid(text: str, path: Path, request: Request, edges: bool) -> Grid:
    if shown := _DISPLAYED.search(text[:5_000]):
        raise InputError(
            f"{path}: found {shown[0].strip()!r}, as in a matrix that is displayed scaled or in parts, "
            "expected each number in full; save it with writematrix, save or numpy.savetxt"
        )
    lines = text.split("\n")
    if declared := _DECLARED.match(text):
        lines[0] = ""
    comments = {number: line for number, line in enumerate(lines, 1) if _COMMENT.match(line)}
    for number in comments:
        lines[number - 1] = ""
    if comments:
        request.set_aside.append(f"the comments {abridged([line.strip() for line in comments.values()])}")
    with reading(path, "a table"):
        delimiter = declared[1] if declared else _delimiter(lines, edges)
        grid = Grid(
            str(path),
            _split(lines, delimiter),
            "," if delimiter == ";" else ".",
            spaced=delimiter == " ",
            quoted_side=_has_quoted_side(lines),
            comments=[_comment(number, line, delimiter) for number, line in comments.items()],
            glued_comments={number for number, line in comments.items() if re.match(r"#\w|%[^%]", line)},
        )
    if delimiter == ",":
        _refuse_split_decimals(grid)
    return grid


def _comment(number: int, line: str, delimiter: str) -> Row:
    words = line.lstrip("#%/ \t")
    cells = (
        words.split(delimiter)
        if delimiter in words.strip() and delimiter != " "
        else re.split(r"[,\s]+", words)
    )
    return Row(number, [cell.strip(' "') for cell in cells if cell.strip()])


def _has_quoted_side(lines: list[str]) -> bool:
    rows = [line for line in lines if line.strip()][1:]
    return bool(rows) and all(re.match(r'"\d+"[ ,;\t]', row) and row.rstrip()[-1] != '"' for row in rows)


def _split(lines: Sequence[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    if not any('"' in line and line.count('"') % 2 for line in lines):  # no cell runs over several lines
        return [Row(number, _cells(line, delimiter)) for number, line in enumerate(lines, 1)]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    return [Row(reader.line_num, list[Cell](map(str.strip, cells))) for cells in reader]


def _cells(line: str, delimiter: str) -> list[Cell]:
    """Most lines of a large file have nothing to trim, and no quotes after the first cell."""
    if (last_quote := line.rfind('"')) >= 0:
        tail, more, rest = line[last_quote:].partition(delimiter)
        quoted = next(csv.reader([line[:last_quote] + tail], delimiter=delimiter, skipinitialspace=True))
        return [*map(str.strip, quoted), *(_cells(rest, delimiter) if more else [])]
    cells = list(filter(None, line.split(" "))) if delimiter == " " else line.split(delimiter)
    untrimmed = not line.isascii() or any(space in line for space in " \t\v\f" if space != delimiter)
    return list[Cell](map(str.strip, cells) if untrimmed else cells)


def _delimiter(lines: list[str], edges: bool) -> str:
    """The separator that leaves the fewest cells unexplained. In a tie, commas rank after ; and tabs."""
    sample = [line[:2_000] for line in lines if line.strip()][-_SAMPLED_LINES:]

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [row.cells[:_SAMPLED_CELLS] for row in _split(sample, delimiter)]
        rows = [[cell for cell in cells if cell != ""] for cells in rows]
        numeric = sum(any(map(is_number, cells)) and all(map(is_number, cells[1:])) for cells in rows)
        damaged = sum(not is_number(cell) and not is_label(cell) for cells in rows for cell in cells)
        return numeric, -damaged

    unquoted = [re.sub(r'"[^"]*"', "_", line) for line in sample]
    # A mark that only ends lines separates nothing: "1,2;" must not become 1.2.
    present = [mark for mark in ";\t|, " if any(mark in line.lstrip(" ").rstrip(";\t ") for line in unquoted)]
    regular = [mark for mark in present if len({line.count(mark) for line in unquoted}) == 1]
    if not present or (regular[:1] == [","] and len(sample) > 2 and present[0] != ","):
        return ","  # and any other mark lies within labels
    if edges:
        return next(
            (mark for mark in present if 2 * sum(mark in line for line in unquoted) > len(unquoted)),
            present[0],
        )
    if present == [" "]:
        return max(", ", key=merit)  # a single column of names may hold spaces
    everywhere = [mark for mark in present if mark != " " and all(mark in line for line in unquoted[-2:])]
    if everywhere and everywhere[0] != ",":
        return everywhere[0]
    # Beside a letter, a comma is no decimal mark.
    if everywhere and all(re.search(r"[^\W\d],|,[^\W\d]", line) or " " not in line for line in unquoted[-2:]):
        return ","
    return max(dict.fromkeys([*present, ","]), key=merit)


def _refuse_split_decimals(grid: Grid) -> None:
    """A single column with decimal commas looks like two columns. A line such as 0,05 gives it away."""
    for row in grid.rows:
        if len(row.cells) == 2 and is_number(row.cells[0]) and re.fullmatch(r"0\d+", str(row.cells[1])):
            grid.refuse(row, 1, "a number of its own; in a single column, write decimals with a point")
