"""FIRST:LAST:COUNT looks like MATLAB's FIRST:STEP:LAST, so a range that was meant so is pointed out."""

from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction

from posqp.cli.common import tell
from posqp.core.data import read_number
from posqp.core.errors import InputError

_WHOLE_KEYS = ("steps", "intervals")


def check_meaning(key: str, parts: Sequence[str]) -> None:
    """Refuse three numbers that make no sense as FIRST:LAST:COUNT, and note those that read both ways."""
    numbers = []
    with suppress(InputError, OverflowError):  # the range's own reader names such faults
        numbers = [Fraction(read_number(key, part)) for part in parts]
    if len(numbers) != 3:
        return
    (first, second, third), text = numbers, ":".join(parts)
    strides = (third - first) / second if second else Fraction(0)
    if first == second:
        fault = "whose ends are equal"
    elif third.denominator != 1 or third < 2:
        fault = "whose COUNT is not a whole number from 2 on"
    elif key in _WHOLE_KEYS and ((second - first) / (third - 1)).denominator != 1:
        fault = "whose values are not all whole"
    else:
        fault = ""
    matlab = ""
    if strides >= 1:
        last = parts[2] if strides.denominator == 1 else first + int(strides) * second
        matlab = (
            f" For MATLAB's steps of {parts[1]} up to {parts[2]}, write {parts[0]}:{last}:{int(strides) + 1}"
        )
    if fault:
        raise InputError(f"--vary {key}: found {text!r}, {fault}, expected FIRST:LAST:COUNT.{matlab}")
    if matlab and strides.denominator == 1:
        tell(f"{key}={text} is read as {third} values from {parts[0]} to {parts[1]}.{matlab}")
