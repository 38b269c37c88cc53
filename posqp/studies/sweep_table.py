"""A sweep's rows as they arrive, kept in a CSV file from which a stopped sweep can go on."""

from __future__ import annotations

import csv
import io
import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeAlias

from posqp.core.errors import InputError
from posqp.files.atomic import write_whole
from posqp.files.writers import safe_cell

Row: TypeAlias = dict[str, Any]

_FIRST_COLUMNS = ("verdict", "energy", "closed_form_energy", "energy_gap", "reason", "predicted")
_TEXT_COLUMNS = ("verdict", "reason", "energy_exact")
_UNSETTLED = ("error", "undecided")  # verdicts that another try, or more time, may change


class SweepTable:
    """In the file, each row also has its `point`, from 0, and the fingerprint of its `sweep`."""

    def __init__(
        self,
        points: list[Row],
        output: str | os.PathLike[str] | None,
        fingerprint: Callable[[], str],
        resume: bool,
    ) -> None:
        self.found: dict[int, Row] = {}
        self._points = points
        self._columns = dict.fromkeys(_FIRST_COLUMNS)
        self._path = None if output is None else Path(output).expanduser()
        if self._path is None:
            if resume:
                raise InputError("resume: found no CSV output, expected the .csv file to complete")
            return
        if self._path.suffix.lower() != ".csv":
            raise InputError(f"output: found {str(output)!r}, expected a name that ends in .csv")
        self._fingerprint = fingerprint()
        if self._path.is_file():
            if resume:
                self._read(self._path)
            else:
                self._spare_unfinished(self._path)
        self.write()

    def add(self, number: int, found: Row) -> None:
        """Which conditions apply shows only in the results, so a row can widen the table."""
        width = len(self._columns)
        self._keep(number, found)
        if len(self._columns) > width:
            self.write()
        elif self._path is not None:
            with self._path.open("a", encoding="utf-8", newline="") as file:
                file.write(_csv([self._line(number)]))

    def rows(self) -> list[Row]:
        return [self._row(number) for number in sorted(self.found)]

    def write(self) -> None:
        """Replace the file by the rows so far, in order."""
        if self._path is not None:
            header = [*self._points[0], *self._columns, "error", "point", "sweep"]
            write_whole(self._path, _csv([header, *map(self._line, sorted(self.found))]))

    def _keep(self, number: int, found: Row) -> None:
        self.found[number] = found
        self._columns.update(dict.fromkeys(name for name in found if name != "error"))

    def _row(self, number: int) -> Row:
        found = self.found[number]
        return {**self._points[number], **{name: found.get(name) for name in (*self._columns, "error")}}

    def _line(self, number: int) -> list[object]:
        return [*self._row(number).values(), number, self._fingerprint]

    def _spare_unfinished(self, path: Path) -> None:
        """Forgetting to resume must not cost the rows that are done."""
        done = path.read_bytes().count(self._fingerprint.encode())
        if 0 < done < len(self._points):
            raise InputError(
                f"{path}: found {done:,} of this sweep's {len(self._points):,} points, "
                "expected resume (--resume) to complete them; delete the file to start again"
            )

    def _read(self, path: Path) -> None:
        """Keep the settled rows. What follows the last line break was cut short by a kill."""
        varied = len(self._points[0])
        text = path.read_text(encoding="utf-8-sig", errors="replace")  # a spreadsheet may add a mark
        if not text:
            return
        try:
            header, *lines = csv.reader(io.StringIO(text[: text.rfind("\n") + 1]))
            if header[:varied] != list(self._points[0]) or header[-3:] != ["error", "point", "sweep"]:
                raise ValueError("its columns differ")
            for line in filter(None, lines):
                if line[-1] != self._fingerprint:
                    raise ValueError("its problem, values or solver differ")
                cells = dict(zip(header[varied:-3], line[varied:-3], strict=True))
                number = range(len(self._points)).index(int(line[-2]))
                if cells["verdict"] not in _UNSETTLED:
                    self._keep(number, {name: _value(name, cell) for name, cell in cells.items()})
        except (ValueError, KeyError, csv.Error) as error:
            raise InputError(
                f"{path}: found a file that is not from this sweep ({error}), expected the one to complete"
            ) from error


def _value(column: str, cell: str) -> object:
    if not cell or column in _TEXT_COLUMNS:
        return cell or None
    return json.loads(cell.lower())


def _csv(lines: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    safe = ([safe_cell(cell) if isinstance(cell, str) else cell for cell in line] for line in lines)
    csv.writer(text, lineterminator="\n").writerows(safe)
    return text.getvalue()
