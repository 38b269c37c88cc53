"""Rows and columns of totals, which published tables have and the model has not."""

import re
from collections.abc import Sequence
from itertools import product, takewhile

import numpy as np

from posqp.core.data import Floats
from posqp.core.errors import InputError
from posqp.core.labels import INPUTS, OUTPUTS, Labelled, Spellings, folded
from posqp.files.request import Request, abridged

_WORDS = (
    "(?:grand |sub ?-?)?totals?|sums?|summe|gesamt|insgesamt|totale|totales|totaal|suma|somme|итого|合计|合計"
)
_ONLY_A_TOTAL = re.compile(_WORDS)
_MAYBE_A_TOTAL = re.compile(rf"all|.*\b(?:{_WORDS}|rowsums?|colsums?)\b.*")
_ROUNDING = 0.02  # of the sum of sizes: a published table rounds each of its entries


def is_total(label: str) -> bool:
    return bool(_MAYBE_A_TOTAL.fullmatch(folded(label)))


def size_of_block(side: list[list[str]], top: list[list[str]], request: Request) -> int | None:
    """Of the sectors in a whole input-output table, which final uses, value added and totals follow.

    The sectors lead both the rows and the columns, in one order. A total closes them, and nothing else
    after them is on both.
    """
    for down, across in product(side, top):
        pairs = zip(down, across, strict=False)
        size = len(list(takewhile(lambda pair: pair[0] == pair[1] and not is_total(pair[0]), pairs)))
        rows, columns = ([label for label in each[size:] if not is_total(label)] for each in (down, across))
        closed = any(is_total(level[size]) for level in (*side, *top) if len(level) > size)
        if size > 1 and closed and any(rows + columns) and set(filter(None, rows)).isdisjoint(columns):
            for what, labels in (("rows", down[size:]), ("columns", across[size:])):
                if labels:
                    request.set_aside.append(f"the {what} {abridged(labels)}")
            return size
    return None


def without_totals(table: Labelled, request: Request) -> Labelled:
    """Set aside the lines labelled as totals, where the shape or their sums show that they are."""
    if request.layout is None:
        return table
    rows, columns, flat = request.layout
    if rows is None and table.shape[1] == 1:
        rows, columns = flat, None
    sides = (table.rows, table.columns)
    marked = [_marked(table.rows, rows, request), _marked(table.columns, columns, request)]
    if not any(marked):
        return table
    inner = [[at for at in range(table.shape[side]) if at not in marked[side]] for side in (0, 1)]
    lines = (table.value[:, inner[1]], table.value[inner[0]].T)
    summed = [{at for at in marked[side] if _is_sum(lines[side], at, inner[side])} for side in (0, 1)]
    kept = []
    for side, axis in enumerate((rows, columns)):
        count, dropped = request.counts.get(axis or ""), set()
        for at, label in marked[side].items():
            only = bool(_ONLY_A_TOTAL.fullmatch(folded(label)))
            twins = {other for other, twin in marked[1 - side].items() if folded(twin) == folded(label)}
            if count is not None:
                goes = len(inner[side]) == count
            elif request.square and not twins:
                goes = len(inner[0]) == len(inner[1]) and (bool(sides[1 - side]) or len(set(table.shape)) > 1)
            elif request.square:
                goes = at in summed[side] and twins <= summed[1 - side] and (only or len(inner[side]) > 1)
            else:
                goes = only and at in summed[side] and (axis != INPUTS or len(inner[side]) > 0)
            if goes:
                dropped.add(at)
            elif only and axis not in request.names:
                raise InputError(
                    f"{request.source}: found a row or column labelled {label!r} that is not the sum of the "
                    f"others, expected the table without totals; if it belongs there, give {axis}"
                )
        if dropped:
            totals = abridged([marked[side][at] for at in sorted(dropped)])
            request.set_aside.append(f"the {('rows', 'columns')[side]} of totals {totals}")
        kept.append([at for at in range(table.shape[side]) if at not in dropped])
    data = table.rearranged(lambda a: a[np.ix_(*kept)])
    down, across = (tuple(tuple(each[at] for at in kept[side]) for each in sides[side]) for side in (0, 1))
    return Labelled(data.value, data.overrides, down, across)


def _marked(spellings: Spellings, axis: str | None, request: Request) -> dict[int, str]:
    """An output may well be a total, and so may a target, or a lone column."""
    if axis in (None, OUTPUTS) or not spellings or len(spellings[0]) < 2:
        return {}
    names = set(map(folded, request.names.get(axis or "", ())))
    by_place = enumerate(zip(*spellings, strict=True))
    return {
        at: next(filter(is_total, labels))
        for at, labels in by_place
        if any(map(is_total, labels)) and names.isdisjoint(map(folded, labels))
    }


def _is_sum(lines: Floats, at: int, inner: Sequence[int]) -> bool:
    """Of all other lines, or of those since the last total."""
    since = max(set(range(-1, at)) - set(inner))
    for parts in (lines[list(inner)], lines[since + 1 : at]):
        if len(parts) and np.all(np.abs(parts.sum(0) - lines[at]) <= _ROUNDING * np.abs(parts).sum(0)):
            return True
    return False
