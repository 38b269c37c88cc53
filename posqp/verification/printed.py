"""Numbers as someone printed them: the value, and how far rounding may have moved it."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np

from posqp.core.data import Data, Floats, read
from posqp.files.matrices import read_matrix
from posqp.files.request import Request
from posqp.files.text import find_file, read_text
from posqp.systems.base import System, dynamics_of

_FULL_DIGITS = 15  # with this many, a number is a double written out, and was not rounded for print
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_SPELLINGS = {
    mark: re.compile(rf"(?<![\w.])(\d+(?:[{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d{{1,3}})?(?![\w.])", re.ASCII)
    for mark in ".,"
}
_FRACTION = re.compile(r"[\d.]+\s*/\s*[\d.]+")


@dataclass(frozen=True, eq=False)
class Printed:
    value: Floats
    radius: Floats


def read_printed(key: str, given: object, system: System | None = None) -> Printed:
    """From numbers, text or a file. Fractions, and tables of whole numbers, are exact.

    Labels are matched with the names of `system`.

    A table is printed either to some decimal place or to some count of digits. The longest entries show
    both, and each entry gets half a unit of the coarser, since final zeros are often left off.
    """
    given = Path(given) if isinstance(given, os.PathLike) else given
    dynamics = dynamics_of(system) if system else None
    data = read_matrix(given, Path(), key, Request.of(key, names=dynamics.names if dynamics else None))
    data = read(key, dynamics.matcher().by_name(key, data) if dynamics else data, tiny=True)
    size = np.abs(data.value)
    exact = Printed(data.value, np.zeros(data.shape))
    if data.overrides is not None and all(x is not None for x in data.overrides[size % 1 != 0]):
        return exact
    numbers = [number.as_tuple() for number in _spellings(given, data)]
    last_place = min((int(number.exponent) for number in numbers), default=0)
    digits = max((len(number.digits) for number in numbers), default=0)
    if last_place == 0 or not 0 < digits < _FULL_DIGITS:
        return exact
    with np.errstate(divide="ignore"):
        place = np.maximum(np.floor(np.log10(size)) - digits + 1, last_place)
    return Printed(data.value, 0.5 * 10.0**place)


def _spellings(given: object, data: Data) -> list[Decimal]:
    """The decimals as written, final zeros included where there is text to show them."""
    values = set(np.abs(data.value).ravel().tolist())
    if (text := _text(given)) is None:
        return [Decimal(repr(value).removesuffix(".0")) for value in values]
    text = _FRACTION.sub(" ", text)
    readings = [
        [Decimal(whole.replace(",", ".") + exponent) for whole, exponent in spelling.findall(text)]
        for spelling in _SPELLINGS.values()
    ]
    matching = [[number for number in reading if float(number) in values] for reading in readings]
    return max(matching, key=lambda reading: len(set(reading)))


def _text(given: object) -> str | None:
    if isinstance(given, str | Path):
        if (path := find_file(str(given), Path())) is not None:
            return read_text(path) if path.suffix.lower() in TEXT_SUFFIXES else None
        return None if ":" in str(given) else str(given)
    if isinstance(given, Data) or getattr(given, "dtype", None) == np.float64:
        return None
    entries = np.array(given, dtype=object).ravel().tolist()
    return " ".join(repr(float(x)).removesuffix(".0") if isinstance(x, float) else str(x) for x in entries)
