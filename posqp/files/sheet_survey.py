"""A look through a sheet's XML before it is loaded: how far it extends, and which cells have no value.

The library that loads sheets sets memory aside for the whole rectangle, and gives an error cell, or a formula
that was never computed, as an empty cell.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import IO
from xml.etree import ElementTree
from xml.parsers import expat

from posqp.core import limits
from posqp.core.errors import InputError
from posqp.files.cells import NO_VALUE

Faults = dict[tuple[int, int], str]  # by row and column, counted from 1

_FILLED = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_ERROR_OR_FORMULA = re.compile(rb't="e"|<(?:\w+:)?f[\s>/]')
_CELL = re.compile(rb"<(?:\w+:)?c\s([^>]*)(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)<")
_CHUNK = 1 << 22
_SPARSEST = 20  # cells of the rectangle for each filled one, in a sheet beyond MAX_SPARSE_CELLS


def column_number(letters: str) -> int:
    return column_number(letters[:-1]) * 26 + ord(letters[-1].upper()) - ord("A") + 1 if letters else 0


def column_letters(column: int) -> str:
    return column_letters((column - 1) // 26) + chr(ord("A") + (column - 1) % 26) if column else ""


def require_extent(source: str, rows: int, columns: int, filled: int) -> None:
    most = min(max(limits.MAX_SPARSE_CELLS, _SPARSEST * filled), 2 * limits.MAX_DIMENSION**2)
    if rows * columns > most:
        raise InputError(
            f"{source}: found cells as far as {column_letters(columns)}{rows}, {rows * columns:,} from A1, "
            f"expected at most {most:,}; delete stray cells, or copy the table to a new sheet"
        )


def survey_xlsx(archive: zipfile.ZipFile, name: str, source: str) -> Faults:
    workbook = archive.read("xl/workbook.xml")
    faults: Faults = {}
    zeros: Faults = {}
    rows = columns = filled = formulas = 0
    with archive.open(_sheet_member(archive, workbook, name)) as file:
        for chunk in _whole_rows(file):
            if cells := _FILLED.findall(chunk):
                letters, numbers = map(set, zip(*cells, strict=True))
                rows = max(rows, *map(int, numbers))
                columns = max(columns, *(column_number(each.decode()) for each in letters))
                filled += len(cells)
                require_extent(source, rows, columns, limits.MAX_DIMENSION**2)
            for attributes, content in _CELL.findall(chunk) if _ERROR_OR_FORMULA.search(chunk) else ():
                if _ERROR_OR_FORMULA.search(attributes + content) and (
                    at := re.search(rb'\br="([A-Z]+)(\d+)"', attributes)
                ):
                    place, value = (int(at[2]), column_number(at[1].decode())), _VALUE.search(content)
                    formulas += 1
                    if b't="e"' in attributes:
                        faults[place] = value[1].decode() if value else "#N/A"
                    elif not value and b't="str"' not in attributes:
                        faults[place] = NO_VALUE
                    elif value and value[1] == b"0":
                        zeros[place] = NO_VALUE
    require_extent(source, rows, columns, filled)
    # Some writers save 0 for every formula, and ask the spreadsheet to compute them on opening.
    uncomputed = len(zeros) + len(faults) == formulas and re.search(rb'fullCalcOnLoad="(1|true)"', workbook)
    return faults | zeros if uncomputed else faults


def _sheet_member(archive: zipfile.ZipFile, workbook: bytes, name: str) -> str:
    sheet = next(
        each for each in ElementTree.fromstring(workbook).iterfind(".//{*}sheet") if each.get("name") == name
    )
    link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


def _whole_rows(file: IO[bytes]) -> Iterator[bytes]:
    rest = b""
    while chunk := file.read(_CHUNK):
        whole, end, rest = (rest + chunk).rpartition(b"row>")
        limits.require_at_most("a row of the sheet", len(rest), 16 * _CHUNK, "bytes")
        yield whole + end


def survey_ods(archive: zipfile.ZipFile, source: str) -> dict[str, Faults]:
    """By sheet. All are loaded at once, so each must be within the limit."""
    survey, parser = _OdsSurvey(source), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = survey.start, survey.end
    with archive.open("content.xml") as file:
        parser.ParseFile(file)
    return survey.faults


class _OdsSurvey:
    def __init__(self, source: str) -> None:
        self.source = source
        self.faults: dict[str, Faults] = {}
        self._begin_sheet("")

    def _begin_sheet(self, name: str) -> None:
        self.name, self.faults[name] = name, {}
        self.row = self.repeats = self.column = self.rows = self.columns = self.filled = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self._begin_sheet(attributes.get("table:name", ""))
        elif tag == "table:table-row":
            self.row += self.repeats
            self.repeats, self.column = int(attributes.get("table:number-rows-repeated", 1)), 0
        elif tag.endswith("table-cell"):
            width = int(attributes.get("table:number-columns-repeated", 1))
            has_value, has_formula = "office:value-type" in attributes, "table:formula" in attributes
            if has_value or has_formula:
                self.rows, self.columns = self.row + self.repeats, max(self.columns, self.column + width)
                self.filled += self.repeats * width
            if attributes.get("calcext:value-type") == "error":
                self.faults[self.name][self.row + 1, self.column + 1] = "#ERROR!"
            elif has_formula and not has_value:
                self.faults[self.name][self.row + 1, self.column + 1] = NO_VALUE
            self.column += width

    def end(self, tag: str) -> None:
        if tag == "table:table":
            require_extent(f"{self.source}, sheet {self.name!r}", self.rows, self.columns, self.filled)
