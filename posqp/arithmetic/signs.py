"""Signs and ranks that are certain: doubles first, then more bits, then fractions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from posqp.core.data import Array, Data, Floats
from posqp.core.settings import Deadline, OutOfTime
from posqp.core.tolerances import NOISE, ROUNDOFF

if TYPE_CHECKING:
    from posqp.arithmetic.precise import Field

_Answer = TypeVar("_Answer")
TINY = 24  # entries up to which fractions are as fast as a linear program in doubles
SMALL = 400  # entries up to which fractions are as fast as balls


class Unsettled(OutOfTime):
    """Balls cannot show an exact zero, and the numbers are not fractions."""


def precisions(entries: float, deadline: Deadline, least_bits: float = 0) -> Iterator[Field]:
    """Ever finer arithmetics. Only fractions can show that something is exactly zero, so they come last."""
    from posqp.arithmetic.precise import Field

    if entries > SMALL:
        yield from (Field(bits, deadline) for bits in (192, 640, 2560) if bits >= least_bits)
    yield Field(None, deadline)


def escalate(attempt: Callable[[Field], _Answer], entries: float, deadline: Deadline) -> _Answer:
    """The answer from the first arithmetic that is not ambiguous. It may raise OutOfTime."""
    from posqp.arithmetic.precise import Ambiguous

    for field in precisions(entries, deadline):
        with suppress(Ambiguous), field.active():
            return attempt(field)
    raise Unsettled("no finite precision settles it")


def ball_signs(mid: Floats, error: Floats) -> Floats:
    """1, -1 or 0 for each entry, and NaN where the error leaves the sign open."""
    known = np.isfinite(mid) & ((np.abs(mid) > error) | ((mid == 0) & (error == 0)))
    return np.where(known, np.sign(mid), np.nan)


def block_signs(block: Data) -> Floats:
    """Of the exact numbers, some of which may be too small for doubles."""
    found = np.sign(block.value)
    if block.overrides is not None:
        for place in map(tuple, np.argwhere((found == 0) & block.overrides.astype(bool))):
            found[place] = 1 if block.overrides[place] > 0 else -1
    return found


def has_full_rank(blocks: Sequence[Data], deadline: Deadline) -> bool | None:
    """Whether the blocks, side by side, have independent rows. None if time ran out."""
    matrix = np.hstack([block.value for block in blocks])
    nonzero = np.hstack([block_signs(block) != 0 for block in blocks])
    if not nonzero.any(axis=1).all() or nonzero.any(axis=0).sum() < len(matrix):
        return False
    largest = np.abs(matrix).max(axis=1, keepdims=True)
    if largest.min() > 1e-280:
        gram = (matrix / largest) @ (matrix / largest).T
        if np.linalg.eigvalsh(gram)[0] > 4 * matrix.shape[1] * ROUNDOFF * np.trace(gram):
            return True
    from posqp.arithmetic.precise import Field

    field = Field(None, deadline)
    with suppress(OutOfTime):
        return len(field.echelon(np.hstack([field.lift(block) for block in blocks]).T)[1]) == len(matrix)
    return None


def has_clear_rank(columns: Floats, chosen: Array | slice = slice(None)) -> bool:
    """Whether each direction of the chosen columns is plainly present or plainly rounding."""
    largest = np.abs(columns).max(axis=0)
    scaled = columns / np.where(largest > 0, largest, 1)
    if not np.isfinite(scaled).all():
        return False
    strengths = np.linalg.svd(
        scaled[chosen] / np.maximum(np.linalg.norm(scaled, axis=0), 1), compute_uv=False
    )
    return not np.any((strengths > NOISE) & (strengths < 1e-7))
