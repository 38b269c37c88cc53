"""Delays as the user gives them: a table from each delay to its matrix, and the states before the start."""

from __future__ import annotations

import reprlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from posqp.core import limits
from posqp.core.data import Data, describe, joined, read, read_count
from posqp.core.errors import InputError
from posqp.core.labels import Matcher

DELAY_KEYS = ("A_delayed", "B_delayed")


@dataclass(frozen=True, eq=False)
class Delayed(Data):
    """One matrix for each of the rising `delays`, along the first axis."""

    delays: tuple[int, ...] = ()

    def items(self) -> Iterator[tuple[int, Data]]:
        for place, delay in enumerate(self.delays):
            yield delay, self.rearranged(itemgetter(place))

    def plain(self) -> Any:
        return {str(delay): matrix.plain() for delay, matrix in self.items()}


def read_delayed(key: str, given: object, shape: tuple[int, ...], matcher: Matcher) -> Delayed | None:
    """The matrices have the shape of the one that is not delayed. None for an empty table."""
    like = key.removesuffix("_delayed")
    if not isinstance(given, Mapping | Delayed):
        raise InputError(
            f"{key}: found {reprlib.repr(given)}, expected a table from each delay to its matrix, "
            f"such as {{2: {like}2}} in Python or {{ 2 = [[...]] }} in TOML"
        )
    matrices: dict[int, Data] = {}
    for written, matrix in given.items():
        delay = _read_delay(key, written)
        if delay in matrices:
            raise InputError(f"{key}: found the delay {delay} twice, expected one matrix for each")
        entries = (len(matrices) + 1) * shape[0] * shape[1]
        limits.require_at_most(key, entries, limits.MAX_ENTRIES, "entries")
        name = f"{key}[{delay}]"
        data = read(name, matcher.by_name(name, matrix, like))
        flat_fits = data.value.ndim < 2 and shape[1] == 1 and data.value.size == shape[0]
        if data.shape != shape and not flat_fits:
            raise InputError(f"{name}: found {describe(data.shape)}, expected {describe(shape)} like {like}")
        matrices[delay] = data.rearranged(lambda a: a.reshape(shape))
    if not matrices:
        return None
    delays = tuple(sorted(matrices))
    stacked = joined(np.array, [matrices[delay] for delay in delays])
    return Delayed(stacked.value, stacked.overrides, delays)


def _read_delay(key: str, written: object) -> int:
    try:
        return read_count(key, written)
    except InputError:
        raise InputError(
            f"{key}: found the delay {reprlib.repr(written)}, "
            f"expected a positive whole number of steps, at most {limits.MAX_STEPS:,}"
        ) from None


def read_past(given: object, n: int) -> Data:
    """The rows x[−1], x[−2], … A flat list is one row, or with one state a number for each step."""
    past = read("x_past", given)
    if past.value.ndim < 2 and (n == 1 or past.value.size == n):
        return past.rearranged(lambda a: a.reshape(-1, n))
    if past.shape[1:] != (n,):
        raise InputError(
            f"x_past: found {describe(past.shape)}, expected the rows x[−1], x[−2], … of {n} states each"
        )
    return past
