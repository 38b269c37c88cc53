"""The user's numbers: doubles for speed, with the exact value that each one stands for."""

from __future__ import annotations

import math
import numbers
import re
import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from posqp.core import limits
from posqp.core.errors import InputError
from posqp.core.traced import Traced

Floats: TypeAlias = NDArray[np.float64]
Array: TypeAlias = NDArray[Any]

_DECIMAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,4})?"
_NUMBER = re.compile(rf"({_DECIMAL})(?:\s*/\s*({_DECIMAL}))?", re.ASCII)
_INFINITE = ("inf", "infinity", "∞")
_LARGEST = 10**limits.MAX_EXPONENT
_IN_RANGE = f"0 or a size between 1e-{limits.MAX_EXPONENT} and 1e{limits.MAX_EXPONENT}"


@dataclass(frozen=True, eq=False)
class Data:
    """An array of exact numbers. A double stands for its shortest decimal spelling: 0.1 is 1/10.

    `overrides` holds a Fraction where no double spells the number, such as 1/3, and None elsewhere.
    """

    value: Floats
    overrides: Array | None = None

    def __post_init__(self) -> None:
        self.value.flags.writeable = False

    @classmethod
    def from_fractions(cls, entries: Array) -> Data:
        """From an object array of Fractions, among which doubles may stand."""
        value = entries.astype(float)
        overrides = np.full(entries.shape, None)
        for index, entry in enumerate(entries.flat):
            if isinstance(entry, Traced):
                overrides.flat[index] = entry
            elif not isinstance(entry, float) and entry != 0 and entry != spelled(value.flat[index]):
                overrides.flat[index] = Fraction(entry)
        return cls(value, overrides if any(entry is not None for entry in overrides.flat) else None)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def rearranged(self, move: Callable[[Array], Array]) -> Data:
        """The same numbers indexed, reshaped, transposed or broadcast by `move`."""
        overrides = None if self.overrides is None else np.asarray(move(self.overrides), dtype=object)
        return Data(np.asarray(move(self.value)), overrides)

    def fractions(self) -> Array:
        """An object array of Fractions. Infinities stay floats."""
        distinct, position = np.unique(self.value.ravel(), return_inverse=True)
        table = np.array([spelled(x) if math.isfinite(x) else x for x in distinct.tolist()], dtype=object)
        return self._overridden(table[position].reshape(self.shape), lambda exact: exact)

    @cached_property
    def distinct(self) -> tuple[list[Fraction | Decimal], Array]:
        """The exact values that occur, and where in that list each entry is. The data must be finite."""
        doubles, position = np.unique(self.value.ravel(), return_inverse=True)
        values: list[Fraction | Decimal] = list(map(Decimal, map(repr, doubles.tolist())))
        if self.overrides is not None:
            places: dict[Fraction, int] = {}
            for index, exact in enumerate(self.overrides.flat):
                if exact is not None:
                    position[index] = places.setdefault(exact, len(values) + len(places))
            values += places
        return values, position.reshape(self.shape)

    def plain(self) -> Any:
        """Nested lists for JSON or TOML that read back exactly, with text such as "1/3" and "inf"."""
        entries = self.value.astype(object)
        whole = (self.value == np.round(self.value)) & (np.abs(self.value) < 1e15)
        entries[whole] = self.value[whole].astype(np.int64).astype(object)
        entries[self.value == math.inf], entries[self.value == -math.inf] = "inf", "-inf"
        return self._overridden(entries, fraction_text).tolist()

    def _overridden(self, entries: Array, convert: Callable[[Fraction], object]) -> Array:
        for index, exact in enumerate(() if self.overrides is None else self.overrides.flat):
            if exact is not None:
                entries.flat[index] = convert(exact)
        return entries


def joined(join: Callable[[list[Array]], Array], parts: Sequence[Data]) -> Data:
    """The parts in one array, by a `join` such as np.hstack."""
    value = join([part.value for part in parts])
    if all(part.overrides is None for part in parts):
        return Data(value)
    return Data(value, join([np.full(p.shape, None) if p.overrides is None else p.overrides for p in parts]))


def spelled(number: float) -> Fraction:
    """The value of a double's shortest decimal spelling."""
    return Fraction(Decimal(repr(float(number))))


def nearest_float(number: Fraction) -> float:
    """Infinite past the range of doubles."""
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def nearest_floats(fractions: Array) -> Floats:
    return np.array([nearest_float(x) for x in fractions.flat], dtype=float).reshape(fractions.shape)


def binary_fractions(values: Floats) -> Array:
    return np.array([Fraction(entry) for entry in values], dtype=object)


def fraction_text(number: Fraction) -> str:
    """Text such as "20/333". Decimal is used because `str` refuses integers of many digits."""
    top, bottom = (format(Decimal(part), "f") for part in (number.numerator, number.denominator))
    return top if bottom == "1" else f"{top}/{bottom}"


def infinity(text: str) -> float | None:
    """inf or -inf, where the text spells one."""
    if text.lower().lstrip("+") in _INFINITE:
        return math.inf
    return -math.inf if text[:1] in ("-", "−") and text[1:].lower() in _INFINITE else None


def read_number(key: str, entry: object) -> float | Fraction:
    """One number from an integer, a float, a Fraction or text."""
    if isinstance(entry, float):
        return float(entry)
    if isinstance(entry, Traced):
        return _within_range(key, entry)
    if isinstance(entry, numbers.Rational) and not isinstance(entry, bool):
        return _within_range(key, Fraction(int(entry.numerator), int(entry.denominator)))
    if isinstance(entry, str | Decimal | np.floating):
        text = str(entry).strip().replace("−", "-")
        if (infinite := infinity(text)) is not None:
            return infinite
        limits.require_at_most(key, len(text), limits.MAX_DIGITS, "characters in one number")
        if match := _NUMBER.fullmatch(text):
            top, bottom = Fraction(match[1]), Fraction(match[2] or 1)
            if bottom == 0:
                raise InputError(f"{key}: found {text!r}, expected a denominator other than 0")
            return _within_range(key, top / bottom)
        if re.fullmatch(r"[+-]?[\d.]+[eE][+-]?\d+", text):
            raise InputError(f"{key}: found {reprlib.repr(text)}, expected {_IN_RANGE}")
    raise InputError(f'{key}: found {reprlib.repr(entry)}, expected a number such as 2, 0.5 or "1/3"')


def _within_range(key: str, number: Fraction) -> Fraction:
    if number and not Fraction(1, _LARGEST) <= abs(number) <= _LARGEST:
        exponent = round(math.log10(abs(number.numerator)) - math.log10(number.denominator))
        raise InputError(f"{key}: found a number near 1e{exponent}, expected {_IN_RANGE}")
    return number


def read(key: str, given: object, *, infinite: bool = False, tiny: bool = False) -> Data:
    """A number, vector or matrix from nested lists, a NumPy or sparse array, or a pandas object.

    `infinite` admits inf and -inf, and `tiny` admits doubles below the usual range, as computed inputs have.
    """
    data = given if isinstance(given, Data) else _convert(key, given)
    if data.value.ndim > 2 or data.value.size == 0:
        raise InputError(f"{key}: found {describe(data.shape)}, expected a number, a list or a matrix")
    size = np.abs(data.value)
    fine = ((size <= float(_LARGEST)) & (size >= (0 if tiny else 1 / _LARGEST))) | (size == 0)
    if infinite:
        fine |= np.isinf(data.value)
    if not fine.all():
        where = tuple(np.argwhere(~fine)[0])
        expected = _IN_RANGE if math.isfinite(data.value[where]) else "a finite number"
        raise InputError(f"{entry_name(key, where)}: found {data.value[where]}, expected {expected}")
    return data


def _convert(key: str, given: Any) -> Data:
    if hasattr(given, "shape"):
        limits.require_at_most(key, math.prod(given.shape), limits.MAX_DIMENSION**2, "entries")
        if np.ma.is_masked(given):
            raise InputError(f"{key}: found masked entries, expected a number in every place")
        array = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
        if array.dtype.kind == "c" and not array.imag.any():
            array = array.real
        small_integers = array.dtype.kind in "biu" and np.abs(array.astype(float)).max(initial=0) < 1e15
        if array.dtype == np.float64 or small_integers:
            return Data(np.array(array, dtype=float, order="C"))
        if array.dtype.kind == "f":
            return Data(array.astype(str).astype(float))
        given = array.tolist()
    shape, entries = _flatten(key, given)
    if all(type(x) is float or (type(x) is int and abs(x) < 1e15) for x in entries):
        return Data(np.array(entries, dtype=float).reshape(shape))
    exact = [read_number(entry_name(key, at), x) for at, x in zip(np.ndindex(shape), entries, strict=True)]
    return Data.from_fractions(np.array(exact, dtype=object).reshape(shape))


def _is_list(given: object) -> bool:
    return isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) > 0


def _flatten(key: str, given: Any) -> tuple[tuple[int, ...], list[Any]]:
    if not _is_list(given):
        return (), [given]
    limits.require_at_most(key, len(given), limits.MAX_STEPS * 2, "rows")
    if not any(map(_is_list, given)):
        return (len(given),), list(given)
    lengths = [len(row) if _is_list(row) else None for row in given]
    width = next(length for length in lengths if length is not None)
    for number, length in enumerate(lengths, 1):
        if length != width:
            found = "a lone number" if length is None else f"{length} entries"
            raise InputError(
                f"{key}: found {found} in row {number}, expected a row of {width} like the others"
            )
    limits.require_at_most(key, len(given) * width, limits.MAX_DIMENSION**2, "entries")
    return (len(given), width), [entry for row in given for entry in row]


def read_vector(key: str, given: object, length: int, each: str, *, infinite: bool = False) -> Data:
    """`length` numbers, one for `each` state or output, as a list, a row or a column."""
    data = read(key, given, infinite=infinite)
    if data.value.size != length or max(data.shape, default=1) != length:
        raise InputError(f"{key}: found {describe(data.shape)}, expected {length}, one for each {each}")
    return data.rearranged(np.ravel)


def read_one_or_each(key: str, given: object, length: int, each: str, *, infinite: bool = False) -> Data:
    """One number for all, kept as one, or a number for `each` state or input."""
    data = read(key, given, infinite=infinite)
    if data.value.size == 1:
        return data.rearranged(lambda a: a.reshape(()))
    return read_vector(key, data, length, each, infinite=infinite)


def read_count(key: str, given: object, limit: int = limits.MAX_STEPS, least: int = 1) -> int:
    number = read_number(key, given)
    if not math.isfinite(number) or number != int(number) or number < least:
        raise InputError(f"{key}: found {given!r}, expected a whole number, {least} or more")
    if number > limit:
        raise InputError(f"{key}: found {int(number):,}, expected at most {limit:,}")
    return int(number)


def read_flag(key: str, given: object) -> bool:
    if not isinstance(given, bool | np.bool_):
        raise InputError(f"{key}: found {reprlib.repr(given)}, expected true or false")
    return bool(given)


def describe(shape: tuple[int, ...]) -> str:
    if len(shape) < 2:
        return "one number" if shape in ((), (1,)) else f"{shape[0]} numbers"
    return f"a {' by '.join(map(str, shape))} {'matrix' if len(shape) == 2 else 'array'}"


def entry_name(key: str, index: tuple[int, ...]) -> str:
    """A[1, 2] for the first row and second column: messages count from 1, as the papers do."""
    return f"{key}[{', '.join(str(i + 1) for i in index)}]" if index else key
