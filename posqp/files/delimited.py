"""Tables in text: CSV, TSV, and columns set apart by spaces."""

import csv
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from posqp.data import Data
from posqp.files.cells import LARGEST_SAFE, LONG_EXPONENT, Cell, is_label, is_number
from posqp.files.grid import Grid, Matrix, Row
from posqp.files.text import reading

# Excel writes this line first to name its separator.
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_COMMENT = re.compile(r"\s*(?:%|//|#(?![,;\t]|N/A|[A-Z/0]+[!?]))")
_SAMPLED_LINES, _SAMPLED_CELLS = 20, 20


def plain_matrix(text: str) -> Matrix | None:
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
        if numbers.shape[1] != 2 and np.abs(numbers).max() < LARGEST_SAFE:
            return Matrix(Data(numbers))
    return None


def text_grid(text: str, path: Path, edges: bool) -> Grid:
    declared = _DECLARED.match(text)
    lines = ["" if _COMMENT.match(line) else line for line in text.split("\n")]
    if declared:
        lines[0] = ""
    with reading(path, "a table"):
        delimiter = declared[1] if declared else _delimiter(lines, edges)
        grid = Grid(
            str(path), _split(lines, delimiter), "," if delimiter == ";" else ".", spaced=delimiter == " "
        )
    if delimiter == ",":
        _refuse_split_decimals(grid)
    return grid


def _split(lines: Iterable[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    return [Row(reader.line_num, list[Cell](map(str.strip, cells))) for cells in reader]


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
    if edges or not present:
        return (present or [","])[0]
    if present == [" "]:
        return max(", ", key=merit)  # a single column of names may hold spaces
    everywhere = [mark for mark in present if mark != " " and all(mark in line for line in unquoted[-2:])]
    if everywhere and everywhere[0] != ",":
        return everywhere[0]
    return max(dict.fromkeys([*present, ","]), key=merit)


def _refuse_split_decimals(grid: Grid) -> None:
    """A single column with decimal commas looks like two columns. A line such as 0,05 gives it away."""
    for row in grid.rows:
        if len(row.cells) == 2 and is_number(row.cells[0]) and re.fullmatch(r"0\d+", str(row.cells[1])):
            grid.refuse(row, 1, "a number of its own; in a single column, write decimals with a point")
