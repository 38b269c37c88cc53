"""Signs and ranks that are certain: doubles first, then more bits, then fractions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from posqp.data import Data, Floats
from posqp.settings import Deadline, OutOfTime
from posqp.tolerances import ROUNDOFF
from posqp.transfer import Transfer

if TYPE_CHECKING:
    from posqp.arithmetic.precise import Field

_Answer = TypeVar("_Answer")
SMALL = 400  # entries up to which fractions are as fast as balls


class Unsettled(OutOfTime):
    """Balls cannot show an exact zero, and the numbers are not fractions."""


def precisions(entries: float, deadline: Deadline, least_bits: float = 0) -> Iterator[Field]:
    """Ever finer arithmetics. Only fractions can show that something is exactly zero, so they come last."""
    from posqp.arithmetic.precise import Field

    if entries > SMALL:
        yield from (Field(bits, deadline) for bits in (192, 640, 2560) if bits >= least_bits)
    yield Field(None, deadline)


def escalate(
    attempt: Callable[[Field], _Answer], entries: float, deadline: Deadline, least_bits: float = 0
) -> _Answer:
    """The answer from the first arithmetic that is not ambiguous. It may raise OutOfTime."""
    from posqp.arithmetic.precise import Ambiguous

    for field in precisions(entries, deadline, least_bits):
        with suppress(Ambiguous), field.active():
            return attempt(field)
    raise Unsettled("no finite precision settles it")


def ball_signs(mid: Floats, error: Floats) -> Floats:
    """1, -1 or 0 for each entry, and NaN where the error leaves the sign open."""
    return np.where((np.abs(mid) > error) | ((mid == 0) & (error == 0)), np.sign(mid), np.nan)


def column_signs(transfer: Transfer, deadline: Deadline) -> Floats:
    """The signs in the target's rows, one row for each variable, as far as they bear on monomial columns."""
    columns = transfer.columns[..., : transfer.targets]
    found = ball_signs(columns.mid, columns.error())
    precise = transfer.precise
    if precise is None:
        return np.nan_to_num(found)  # data known only to rounding: within it, an entry is zero

    def settled() -> bool:
        return not np.any(np.isnan(found).any(axis=1) & ((np.abs(found) == 1).sum(axis=1) < 2))

    if not settled():
        from posqp.arithmetic.precise import signs

        with suppress(OutOfTime):
            for field in precisions(found.size, deadline):
                with field.active():
                    found = signs(precise(field)[0][:, : transfer.targets])
                if settled():
                    break
    return found


def has_full_rank(blocks: Sequence[Data], deadline: Deadline) -> bool | None:
    """Whether the blocks, side by side, have independent rows. None if time ran out."""
    matrix = np.hstack([block.value for block in blocks])
    if not matrix.any(axis=1).all() or matrix.any(axis=0).sum() < len(matrix):
        return False
    rows = matrix / np.abs(matrix).max(axis=1, keepdims=True)
    gram = rows @ rows.T
    if np.linalg.eigvalsh(gram)[0] > 4 * matrix.shape[1] * ROUNDOFF * np.trace(gram):
        return True
    from posqp.arithmetic.precise import Field

    field = Field(None, deadline)
    with suppress(OutOfTime):
        return len(field.echelon(np.hstack([field.lift(block) for block in blocks]).T)[1]) == len(matrix)
    return None
