"""Labels, from files and from pandas, are matched to the names of states, inputs and outputs here alone.

Every argument passes through `Matcher.by_name`. A new key gets a line in `LAYOUTS`, which the readers of
files use too, and its value is passed through `by_name` before it is read.
"""

from __future__ import annotations

import re
import reprlib
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, NoReturn, TypeAlias

from posqp.core.data import Data, read
from posqp.core.errors import InputError

# The ways in which one axis is labelled, such as by code and by name. The first gives the names.
Spellings: TypeAlias = tuple[tuple[str, ...], ...]

STATES, INPUTS, OUTPUTS = "state_names", "input_names", "output_names"


class Layout(NamedTuple):
    """What a key's rows and columns stand for, and the entries of a flat list. None is steps or cases."""

    rows: str | None
    columns: str | None
    flat: str


_INPUTS_BY_STEP = ("U", "u_min", "u")
BY_STEP = (*_INPUTS_BY_STEP, "x_past")  # the keys that may have a row for each step
LAYOUTS = {
    **dict.fromkeys(("A", "E"), Layout(STATES, STATES, STATES)),
    "B": Layout(STATES, INPUTS, STATES),
    "C": Layout(OUTPUTS, STATES, STATES),
    "D": Layout(OUTPUTS, INPUTS, INPUTS),
    "Q": Layout(INPUTS, INPUTS, INPUTS),
    **dict.fromkeys(_INPUTS_BY_STEP, Layout(None, INPUTS, INPUTS)),
    **dict.fromkeys(("xf", "x0", "x_past", "x_max", "x_min", "alpha"), Layout(None, STATES, STATES)),
    **dict.fromkeys(("rate", "budget"), Layout(None, INPUTS, INPUTS)),
    "yf": Layout(None, OUTPUTS, OUTPUTS),
}
_GIVES_NAMES = {("A", STATES), ("E", STATES), ("B", INPUTS), ("C", OUTPUTS)}
_NUMBERED = re.compile(r"(|[vxuy]|var|row|col|column ?|unnamed: )(\d{1,9})")


@dataclass(frozen=True, eq=False)
class Labelled(Data):
    """Numbers with the labels that came with them. A flat list has only `rows`.

    `remark` holds the words above a table that has no header. They count only where they are the names.
    """

    rows: Spellings = ()
    columns: Spellings = ()
    remark: tuple[str, ...] = ()


class SettledNames(tuple[str, ...]):
    """Names that labels must match, with the other spellings that the matrices gave them."""

    aliases: Spellings = ()


def label_text(label: object) -> str:
    return str(label).removesuffix(".0") if isinstance(label, float) else str(label).strip()


def folded(label: str) -> str:
    """A label without what does not tell names apart: letter case, Unicode form, and marks between words."""
    text = unicodedata.normalize("NFKC", label).casefold().replace("–", "-")
    return re.sub(r"[\s_.]+", " ", text).strip()


def first_number(labels: Sequence[str]) -> int | None:
    """0 or 1 if the labels only count from there, as 0, 1, 2 and V1, V2, V3 do."""
    match = _NUMBERED.fullmatch(labels[0].lower()) if labels else None
    if match and (start := int(match[2])) <= 1:
        counting = all(label.lower() == f"{match[1]}{start + i}" for i, label in enumerate(labels))
        return start if counting else None
    return None


def as_names(spellings: Spellings) -> tuple[str, ...] | None:
    """Labels can be names if there is one for each, they differ, and they are more than row numbers."""
    for labels in spellings:
        row_numbers = first_number(labels) is not None and labels[0].isdecimal()
        if isinstance(labels, SettledNames) or (_distinct(labels) and not row_numbers):
            return labels
    return None


def spellings_of(levels: Sequence[Sequence[str]]) -> Spellings:
    """From one level of labels or several. A level that tells all apart serves alone, words before codes."""
    if len(levels) < 2:
        return tuple(map(tuple, levels))
    alone = [tuple(level) for level in reversed(levels) if _distinct(level)]
    alone.sort(key=lambda level: all(map(str.isdecimal, level)))
    return (*alone, tuple(" / ".join(filter(None, parts)) for parts in zip(*levels, strict=True)))


def labelled(key: str, given: Any) -> Labelled | None:
    """A pandas object or a file's table with its labels, and None for anything else."""
    if isinstance(given, Labelled):
        return given
    if not hasattr(given, "iloc"):
        return None
    data = read(key, given, infinite=True, tiny=True)
    columns = _index_spellings(given.columns) if given.ndim == 2 else ()
    return Labelled(data.value, data.overrides, _index_spellings(given.index), columns)


def names_in(key: str, given: object) -> tuple[str, ...] | None:
    """The names that the labels of a square matrix give, if it has any."""
    table = labelled(key, given)
    return as_names((*table.rows, *table.columns)) if table else None


def _index_spellings(index: Any) -> Spellings:
    levels = [list(map(label_text, index.get_level_values(level))) for level in range(index.nlevels)]
    if len(levels) == 1:
        return spellings_of(levels)
    return (*spellings_of(levels), tuple(map(str, index)))  # a graph's nodes may be tuples


@dataclass
class Axis:
    """The states, the inputs or the outputs, by every name that is known for them."""

    what: str
    known: list[tuple[str, ...]] = field(default_factory=list)
    settled: bool = False  # labels that match nothing known are refused
    named: bool = False  # the user gave names, which only the matrix that gives names may call otherwise
    assumed: tuple[str, ...] = ()  # labels that were taken by position, for want of names
    learned: Spellings = ()

    @classmethod
    def of(cls, what: str, names: tuple[str, ...]) -> Axis:
        real = bool(names) and first_number(names) is None
        if isinstance(names, SettledNames):
            return cls(what, [names, *names.aliases], settled=real, named=real)
        return cls(what, [names] if names else [], named=real)

    def names(self, given: tuple[str, ...]) -> tuple[str, ...]:
        """The names that were given, or else those of the labels, for a system to keep."""
        names = SettledNames(given or as_names(self.learned) or ())
        names.aliases = tuple(labels for labels in self.known if labels != names)
        return names

    def order(self, key: str, spellings: Spellings, gives_names: bool = False) -> list[int] | None:
        """Where each of this axis's members stands among the labels. None leaves them as they stand."""
        if (order := self.find(spellings)) is not None:
            labels = spellings[0]
            if order == sorted(order):
                return None
            if self.assumed:
                self._refuse(key, labels, f"the order {_listed(self.assumed)}, since the system has no names")
            if labels[0] == "0" and first_number(labels) == 0 and not isinstance(labels, SettledNames):
                raise InputError(
                    f"{key}: found the labels {_listed(labels)}, which may be positions or the {self.what}s "
                    f"{_listed(self.known[0])}; put them in the {self.what}s' order, or leave the labels out"
                )
            return order
        if spellings:
            self._take_by_position(key, spellings, gives_names)
        return None

    def find(self, spellings: Spellings) -> list[int] | None:
        for tidy in (str, folded):
            for labels in spellings:
                places = {tidy(label): place for place, label in enumerate(labels)}
                for names in self.known:
                    order = [places.get(tidy(name), -1) for name in names]
                    if sorted(order) == list(range(len(labels))):
                        return order
        return None

    def _take_by_position(self, key: str, spellings: Spellings, gives_names: bool) -> None:
        """Refuse, unless the labels only count, or are the first that this axis meets."""
        labels = spellings[0]
        if labels in self.known:  # with repeats, which no name can tell apart
            return
        renames = gives_names and not self.settled
        shared = [names for names in self.known if set(map(folded, names)) & set(map(folded, labels))]
        if not isinstance(labels, SettledNames) and (start := first_number(labels)) is not None:
            if start == 1 and any(first_number(names) is None for names in shared) and not renames:
                self._refuse_unmatched(key, labels, shared[0])
            if not self.learned and as_names(spellings):
                self.learned = spellings
            return
        for names in self.known:
            if (names in shared and not renames) or _moved(labels, names):
                self._refuse_unmatched(key, labels, names)
        if (self.settled or self.named) and not renames:
            self._refuse_unmatched(key, labels, self.assumed or self.known[0])
        if not gives_names:
            if is_shuffled_count(labels):
                self._refuse(key, labels, "them in their order, since they may be positions or names")
            self.assumed = labels
        self.known.extend(spellings)
        self.learned, self.settled = spellings, True

    def _refuse_unmatched(self, key: str, labels: tuple[str, ...], names: tuple[str, ...]) -> NoReturn:
        found, expected = Counter(map(folded, labels)), Counter(map(folded, names))
        strange = [label for label in labels if found[folded(label)] > expected[folded(label)]]
        missing = [name for name in names if folded(name) not in found]
        causes = [f"no {self.what} for {_listed(strange)}"] if strange else []
        if missing:
            causes.append(f"no label for {_listed(missing)}")
        if not causes:
            self._refuse(key, labels, f"the order {_listed(names)}, since some labels repeat")
        self._refuse(key, labels, f"the {self.what}s {_listed(names)} in any order ({'; '.join(causes)})")

    def _refuse(self, key: str, labels: tuple[str, ...], expected: str) -> NoReturn:
        raise InputError(
            f"{key}: found the labels {_listed(labels)}, expected {expected}. "
            "To go by position, leave the labels out (in pandas, with .to_numpy())"
        )


class Matcher:
    """Puts the arguments of one call in the order of a system's names, and refuses labels that disagree."""

    def __init__(self, names: Mapping[str, tuple[str, ...]]) -> None:
        self._names = names

    @cached_property
    def axes(self) -> dict[str, Axis]:
        return {axis: Axis.of(axis.removesuffix("_names"), given) for axis, given in self._names.items()}

    def by_name(self, key: str, given: Any, like: str | None = None) -> Any:
        """`given` in the axes' order and without labels. `like` is the key whose layout it has."""
        if isinstance(given, list | tuple) and given and _has_labelled_rows(given):
            return [self._listed_row(key, row, like) for row in given]
        layout = LAYOUTS.get(like or key)
        if layout is None or (table := labelled(key, given)) is None:
            return given
        data, axes = Data(table.value, table.overrides), self._labelled_axes(key, table, layout)
        by_step = key in BY_STEP and all(position for position, _, _ in axes)
        if by_step and table.rows and is_shuffled_count(table.rows[0]):
            raise InputError(
                f"{key}: found the rows {_listed(table.rows[0])}, which may be steps out of order; "
                "sort them, or leave the labels out (in pandas, with .to_numpy())"
            )
        for position, axis, spellings in axes:
            if order := self.axes[axis].order(key, spellings, (key, axis) in _GIVES_NAMES):
                data = _reordered(data, order, position)
        states, inputs = (self.axes[axis].assumed if axis in self.axes else () for axis in (STATES, INPUTS))
        if states != inputs and sorted(states) == sorted(inputs):
            raise InputError(
                f"{key}: found the states labelled {_listed(states)} and the inputs {_listed(inputs)}, "
                "expected one order, since the system has no names"
            )
        return data

    def _listed_row(self, key: str, row: Any, like: str | None) -> Any:
        matched = self.by_name(key, row, like)
        return matched.fractions() if isinstance(matched, Data) else matched

    def _labelled_axes(self, key: str, table: Labelled, layout: Layout) -> list[tuple[int, str, Spellings]]:
        rows, columns = layout.rows, layout.columns
        if table.value.size == 1 and self._count(layout.flat) > 1:
            # One number stands for all, unless it is labelled as one of them.
            names = {folded(name) for known in self.axes[layout.flat].known for name in known}
            ones = [each for each in (table.rows, table.columns) if as_names(each)]
            return [(0, layout.flat, each) for each in ones if folded(each[0][0]) in names]
        if rows and rows == columns and table.value.ndim == 2 and len(set(table.shape)) == 1:
            return [(position, rows, labels) for position, labels in self._square_axes(key, table, rows)]
        if table.value.ndim == 1 or (table.shape[1] == 1 and rows in (None, columns)):
            # Where there is one input, a flat list runs over the steps, or over the outputs.
            rows, columns = (layout.flat if self._count(layout.flat) != 1 else rows), None
        elif rows == columns:
            rows = None  # one row, or a shape that is refused later
        elif rows is None and columns and not as_names(table.columns) and len(table.value) > 1:
            self._refuse_transposed(key, table, self.axes[columns])
        across = table.columns or (self._remark(table, columns) if columns else ())
        found = [(0, rows, table.rows), (1, columns, across)]
        return [(at, axis, labels) for at, axis, labels in found if axis and self._matters(key, axis, labels)]

    def _square_axes(self, key: str, table: Labelled, name: str) -> list[tuple[int, Spellings]]:
        """Rows and columns stand for the same things, so the labels of one serve for both."""
        rows, columns = table.rows, table.columns or self._remark(table, name)
        if not rows or not columns or rows == columns:
            rows = columns = rows or columns
        elif (key, name) in _GIVES_NAMES and self._unrelated(key, rows, columns, name):
            rows = columns = (*rows, *columns) if _says_more_than_count(rows) else (*columns, *rows)
        if not self._matters(key, name, rows):
            return []
        return [(0, rows), (1, columns)]

    def _unrelated(self, key: str, rows: Spellings, columns: Spellings, name: str) -> bool:
        """Whether rows and columns share no label, as names down the side and codes along the top."""
        down, across = ({folded(label) for labels in each for label in labels} for each in (rows, columns))
        if down & across or (self.axes[name].find(rows) and self.axes[name].find(columns)):
            return False
        if _moved(rows[0], columns[0]) or is_shuffled_count(rows[0]) or is_shuffled_count(columns[0]):
            raise InputError(
                f"{key}: found the rows {_listed(rows[0])} and the columns {_listed(columns[0])}, "
                "expected the same labels on both, or the same order"
            )
        return True

    def _remark(self, table: Labelled, axis: str) -> Spellings:
        fits = len(table.remark) == table.shape[-1] and self.axes[axis].find((table.remark,))
        return (table.remark,) if fits else ()

    def _matters(self, key: str, axis: str, spellings: Spellings) -> bool:
        """A lone label cannot be out of order. It is a title, or the name of a lone input or output."""
        if not spellings or len(spellings[0]) > 1:
            return bool(spellings)
        return (key, axis) in _GIVES_NAMES and axis != STATES and not self.axes[axis].known

    def _count(self, axis: str) -> int:
        known = self.axes[axis].known
        return len(known[0]) if known else 0

    def _refuse_transposed(self, key: str, table: Labelled, axis: Axis) -> None:
        if _says_more_than_count(table.rows) and axis.find(table.rows):
            raise InputError(
                f"{key}: found the {axis.what}s {_listed(table.rows[0])} down the side, "
                "expected them along the top; transpose it"
            )


def carried(
    key: str, data: Data, old: Mapping[str, tuple[str, ...]], new: Mapping[str, tuple[str, ...]]
) -> Data:
    """A problem's numbers for another system, which may have the same names in another order."""
    layout = LAYOUTS.get(key)
    if layout is None or layout.flat not in old or layout.flat not in new or not data.shape:
        return data
    if (order := Axis.of(key, new[layout.flat]).find((old[layout.flat],))) is None:
        return data
    if data.value.ndim == 2 and layout.rows:
        data = _reordered(data, order, 0)
    return _reordered(data, order, -1)


def is_shuffled_count(labels: Sequence[str]) -> bool:
    """Whether the labels count but for their order, as the index of a sorted frame does."""
    in_order = sorted(labels, key=lambda label: (len(label), label))
    return first_number(labels) is None and first_number(in_order) is not None


def _says_more_than_count(spellings: Spellings) -> bool:
    return any(first_number(labels) is None for labels in spellings)


def _has_labelled_rows(rows: Sequence[object]) -> bool:
    if isinstance(rows[0], int | float):
        return False
    return any(isinstance(row, Labelled) or hasattr(row, "iloc") for row in rows)


def _distinct(labels: Sequence[str]) -> bool:
    return all(labels) and len(set(labels)) == len(labels)


def _moved(labels: Sequence[str], names: Sequence[str]) -> bool:
    """Whether the words that both lists hold once, as in to_adult and Adult, mostly stand elsewhere."""
    if first_number(labels) is not None or (first_number(names) is not None and names[0].isdecimal()):
        return False
    here, there = _places_of_words(labels), _places_of_words(names)
    same = [here[word] == there[word] for word in here.keys() & there.keys()]
    known = set(names)
    swapped = any(a != b and a in known for a, b in zip(labels, names, strict=False))
    return swapped or same.count(False) > max(same.count(True), 1)


def _places_of_words(labels: Sequence[str]) -> dict[str, int]:
    words = [(word, at) for at, label in enumerate(labels) for word in re.findall(r"\w+", folded(label))]
    counts = Counter(word for word, _ in words)
    return {word: at for word, at in words if counts[word] == 1}


def _reordered(data: Data, order: list[int], position: int) -> Data:
    return data.rearranged(lambda a: a.take(order, axis=position))


def _listed(labels: Iterable[str]) -> str:
    return reprlib.repr(list(labels))
