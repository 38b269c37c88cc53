"""The keys that constrain a problem, read and checked against each other."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from posqp.core.data import Data, describe, read, read_one_or_each
from posqp.core.errors import InputError

# Those beyond the papers' 0 ≤ u < U and x_max, each with the value at which it changes nothing.
FURTHER_KEYS = {
    "u_min": 0.0,
    "x_min": -math.inf,
    "tolerance": 0.0,
    "aim": "exact",
    "rate": math.inf,
    "budget": math.inf,
}
AIMS = ("exact", "at_least", "at_most")
_NARROWEST = 1e-8  # of a strict U: the least room above u_min, so that an input can stay clear of U


@dataclass(frozen=True)
class Sizes:
    states: int
    inputs: int
    targets: int
    steps: int | None  # the rows of u, once the horizon is known


def read_constraints(given: Mapping[str, object], sizes: Sizes, strict: bool) -> dict[str, Data]:
    """The numbers of x_max, U and the further keys. One of those that changes nothing is left out."""
    each = {
        "x_max": (sizes.states, "state"),
        "x_min": (sizes.states, "state"),
        "tolerance": (sizes.targets, "entry of the target"),
        "rate": (sizes.inputs, "input"),
        "budget": (sizes.inputs, "input"),
    }
    data = {}
    for key, value in given.items():
        if key in each:
            numbers = read_one_or_each(key, value, *each[key], infinite=True)
        else:
            numbers = _read_bound(key, value, sizes)
        _require_range(key, numbers)
        if key not in FURTHER_KEYS or np.any(numbers.value != FURTHER_KEYS[key]):
            data[key] = numbers
    if "x_min" in data and "x_max" in data:
        _require_order("x_min", "x_max", data)
    if "U" in data:
        _require_room(data, strict)
    return data


def read_aim(aim: object) -> str:
    if aim is not None and not (isinstance(aim, str) and aim in AIMS):
        raise InputError(f'aim: found {aim!r}, expected "exact", "at_least" or "at_most"')
    return aim or "exact"


def _read_bound(key: str, given: object, sizes: Sizes) -> Data:
    bound, m, rows = read(key, given, infinite=True), sizes.inputs, sizes.steps
    size, flat = bound.value.size, bound.value.size == max(bound.shape, default=1)
    if size == 1 or (flat and size == m):
        return read_one_or_each(key, bound, m, "input", infinite=True)
    if bound.shape == (rows, m) or (flat and m == 1 and size == rows):
        return bound.rearranged(lambda a: a.reshape(-1, m))
    each_step = "a row for each step once the horizon is given" if rows is None else f"{rows} rows of {m}"
    raise InputError(
        f"{key}: found {describe(bound.shape)}, expected one number, one for each input ({m}), or {each_step}"
    )


def _require_range(key: str, numbers: Data) -> None:
    least, most = numbers.value.min(), numbers.value.max()
    if key in ("tolerance", "rate") and least < 0:
        raise InputError(f"{key}: found {least:g}, expected 0 or more")
    if key in ("u_min", "x_min"):
        if most == math.inf:
            raise InputError(f"{key}: found inf, expected a finite number, or -inf for no limit")
    elif least == -math.inf:
        raise InputError(f"{key}: found -inf, expected a finite number, or inf for no limit")


def _require_order(lower: str, upper: str, data: Mapping[str, Data]) -> None:
    low, high = np.broadcast_arrays(data[lower].value, data[upper].value)
    crossed = low > high
    if data[lower].overrides is not None or data[upper].overrides is not None:
        crossed = np.asarray(data[lower].fractions() > data[upper].fractions(), bool)
    if crossed.any():
        raise InputError(
            f"{lower}: found {low[crossed][0]:.15g} above {upper} = {high[crossed][0]:.15g}, "
            f"expected at most {upper}"
        )


def _require_room(data: Mapping[str, Data], strict: bool) -> None:
    bound = data["U"].value
    if "u_min" in data:
        _require_order("u_min", "U", data)
    elif bound.min() < 0:
        raise InputError(f"U: found {bound.min():g}, expected a positive bound, or a u_min below it")
    if strict and not bound.all():
        raise InputError(
            "U: found 0, expected a positive bound; to switch an input off with U = 0, set strict = false"
            if "u_min" not in data
            else "U: found 0 as a strict bound, expected strict = false, which allows u ≤ 0"
        )
    if strict and "u_min" in data:
        low, high = np.broadcast_arrays(data["u_min"].value, bound)
        if (tight := np.isfinite(high) & (high - low <= _NARROWEST * np.abs(high))).any():
            raise InputError(
                f"u_min: found {low[tight][0]:.15g}, which leaves no room below the strict bound U, "
                "expected a lower u_min; to fix an input at u_min = U, set strict = false"
            )
