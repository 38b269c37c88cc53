"""What is asked of a file: the key that it is for, what is known of its shape, and the user's choices."""

from __future__ import annotations

import logging
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from posqp.core.labels import BY_STEP, LAYOUTS, Layout

CHOICES = ("edges", "undirected", "header", "labels", "plain")

_LOG = logging.getLogger("posqp.files")


@dataclass
class Request:
    key: str
    layout: Layout | None = None
    counts: Mapping[str, int] = field(default_factory=dict)  # of states, inputs and outputs, as far as known
    names: Mapping[str, Sequence[str]] = field(default_factory=dict)
    one_row: bool = False  # the key is a vector, and not a row for each step or case
    choices: set[str] = field(default_factory=set)  # the words of CHOICES that follow the path
    weight: str | None = None  # the column of an edge list that :weight=NAME chooses
    source: str = ""  # the file, with the sheet or the variable that was read
    taken_as: str = ""
    set_aside: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        key: str,
        like: str | None = None,
        counts: Mapping[str, int] | None = None,
        names: Mapping[str, Sequence[str]] | None = None,
    ) -> Request:
        """`like` is the key whose layout each row has, where the file lists several."""
        layout, names = LAYOUTS.get(like or key), names or {}
        one_row = like is None and key not in BY_STEP and layout is not None and layout.rows is None
        counts = {**{axis: len(known) for axis, known in names.items()}, **(counts or {})}
        return cls(key, layout, counts, names, one_row)

    @property
    def square(self) -> bool:
        return self.key in ("A", "E")

    @property
    def lists_edges(self) -> bool:
        return bool(self.choices & {"edges", "undirected"})

    @property
    def lists_cases(self) -> bool:
        """Whether the rows are steps or targets, so that their count shows nothing."""
        return self.layout is not None and self.layout.rows is None

    @property
    def row_names(self) -> Sequence[str]:
        return self.names.get(self.layout.rows or self.layout.flat, ()) if self.layout else ()

    @property
    def column_names(self) -> Sequence[str]:
        return self.names.get(self.layout.columns or "", ()) if self.layout else ()

    def fits(self, rows: int, columns: int) -> bool:
        """Whether the key could take a table of this shape."""
        if self.layout is None:
            return True
        down, across, flat = (self.counts.get(axis or "") for axis in self.layout)
        if self.square:
            return rows == columns == (down or rows)
        is_flat = min(rows, columns) == 1 and rows * columns in (1, flat or rows * columns)
        if self.one_row:
            return is_flat
        if self.layout.rows == self.layout.columns:
            return is_flat or rows == columns == (down or rows)
        whole = rows == (down or rows) and columns == (across or columns)
        return whole or (is_flat and self.lists_cases)

    def tell(self, what: str) -> None:
        """One line on what was read. Python shows it where something was set aside, and a command always."""
        line = f"read {self.key} from {self.source}: {what}"
        if self.set_aside:
            _LOG.warning("%s; set aside %s", line, ", ".join(dict.fromkeys(self.set_aside)))
        else:
            _LOG.info("%s", line)


def abridged(labels: Sequence[str]) -> str:
    shown = [reprlib.repr(label) for label in (labels if len(labels) <= 4 else (*labels[:2], labels[-1]))]
    if len(labels) > 4:
        shown.insert(2, "...")
    return f"[{', '.join(shown)}]"
