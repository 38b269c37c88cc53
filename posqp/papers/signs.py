"""The signs of a Transfer's entries, for the papers' conditions."""

from contextlib import suppress

import numpy as np

from posqp.arithmetic.doubles import Ball
from posqp.arithmetic.signs import ball_signs, precisions
from posqp.core.data import Floats
from posqp.core.settings import Deadline, OutOfTime
from posqp.core.tolerances import VISIBLE
from posqp.formulation.transfer import Transfer


def rounded_signs(transfer: Transfer, values: Ball) -> Floats:
    """As `ball_signs`. Where the response is known only to rounding, an entry within that rounding is zero.

    That takes an error which is slight beside the largest entry: a wide ball around zero stays open.
    """
    error = values.error()
    found = ball_signs(values.mid, error)
    if transfer.precise is None:
        largest = np.where(np.abs(found) == 1, values.size, 0).max(initial=0)
        found[np.isnan(found) & (error <= VISIBLE * largest)] = 0
    return found


def column_signs(transfer: Transfer, deadline: Deadline) -> Floats:
    """The signs in the target's rows, one row for each variable, as far as they bear on monomial columns."""
    found, precise = rounded_signs(transfer, transfer.columns[..., : transfer.targets]), transfer.precise
    if precise is None:
        return found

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
