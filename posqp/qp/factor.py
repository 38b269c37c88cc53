"""How much larger U must be: the least factor on it that reaches the target."""

from __future__ import annotations

import math
from dataclasses import replace
from decimal import ROUND_DOWN, Context
from fractions import Fraction

import numpy as np

from posqp.arithmetic.doubles import DOUBLES
from posqp.arithmetic.signs import Unsettled
from posqp.formulation.transfer import Transfer
from posqp.qp.judge import is_witness
from posqp.qp.ladder import Ladder
from posqp.qp.propose.double_precision import Aim
from posqp.qp.prove.separator import Separation
from posqp.qp.refutation import for_any_bound, rechecked

_SHARP_FACTOR = Fraction(1, 500_000)  # how far above bound_needed a factor is shown to be enough
_SHORT = Context(prec=9, rounding=ROUND_DOWN)


def least_factor(ladder: Ladder, transfer: Transfer, found: Separation) -> tuple[Separation, Fraction | None]:
    """Raise U to what the separator asks for until the target is reached (Dinkelbach's method).

    It gives the last separator, and a factor on U that is enough. That is None where no factor is.
    """
    while (found := for_any_bound(transfer, found)).firm_factor < math.inf:
        in_fractions = found.arithmetic.name == "rational"
        enough = factor_needed(found)
        if not in_fractions:
            # With few digits, U times it is a double's spelling, which is cheap to work with.
            enough *= 1 + _SHARP_FACTOR
            enough = Fraction(_SHORT.divide(enough.numerator, enough.denominator))
        if not 1e-300 < enough * Fraction(np.abs(transfer.upper[np.isfinite(transfer.upper)]).max()) < 1e300:
            raise Unsettled("the bound that is needed lies beyond the range of doubles")
        raised, witness = transfer.with_bound_times(enough), ladder.witness
        if witness is not None and is_witness(raised, witness, found.arithmetic):
            further = None
        elif found.arithmetic is DOUBLES:
            further = ladder.obstacle(raised, Aim.EDGE)
        else:
            deadline, proof = ladder.settings.deadline, None
            if not (in_fractions or ladder.settings.exact):
                proof = ladder.on_changed_rows(raised, Aim.EDGE, deadline)
            proof = proof or ladder.precisely(raised, Aim.SOLUTION, deadline, warm=in_fractions)
            further = proof if isinstance(proof, Separation) else None
        if further is None:
            return found, enough
        further = rechecked(transfer, further)
        if not further.firm_factor > found.firm_factor:
            raise Unsettled("rounding hides how large a bound is needed")
        found = further
    return found, None


def as_written(ladder: Ladder, transfer: Transfer, found: Separation) -> tuple[Separation, Fraction] | None:
    """Where a tie lowers the factor visibly, that of the data as written is taken, if they have one."""
    if not found.factor > found.firm_factor * (1 + _SHARP_FACTOR):
        return None
    written = replace(transfer, tie_share=0.0)
    again, factor = least_factor(ladder, written, rechecked(written, found))
    return None if factor is None else (again, factor)


def factor_needed(found: Separation) -> Fraction:
    """The factor for the data as written, unless a tie could lower it visibly."""
    return Fraction(min(found.factor, found.firm_factor * (1 + Fraction(1, 10**9))))
