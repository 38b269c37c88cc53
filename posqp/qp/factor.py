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

_Factor = Fraction | float
_SHARP_FACTOR = Fraction(1, 500_000)  # how far above bound_needed a factor is shown to be enough
_LONGEST_LEAP = 2**20
_MUCH = 1.01  # by which a tie lowers a factor that is not worth more rounds
_SHORT = Context(prec=9, rounding=ROUND_DOWN)


def least_factor(ladder: Ladder, transfer: Transfer, found: Separation) -> tuple[Separation, _Factor | None]:
    """Raise U to what the separator asks for until the target is reached (Dinkelbach's method).

    It gives the last separator, and a factor on U that is enough. That is None where no factor is, and inf
    where some is, but the least turns on the last digits of the data. After a weak separator, U leaps ahead.
    """
    leap, longest_leap = 1, _LONGEST_LEAP
    while (found := for_any_bound(transfer, found)).firm_factor < math.inf:
        in_fractions = found.arithmetic.name == "rational"
        enough = factor_needed(found)
        if not in_fractions:
            # With few digits, U times it is a double's spelling, which is cheap to work with.
            enough *= 1 + _SHARP_FACTOR
            enough = Fraction(_SHORT.divide(enough.numerator, enough.denominator))
        if not 1e-300 < enough * Fraction(np.abs(transfer.upper[np.isfinite(transfer.upper)]).max()) < 1e300:
            raise Unsettled("the bound that is needed lies beyond the range of doubles")
        if longest_leap < _LONGEST_LEAP and found.factor > found.firm_factor * _MUCH:
            return found, math.inf
        further, is_weak = _beyond(ladder, transfer.with_bound_times(enough * leap), found)
        if further is None and leap == 1:
            return found, enough
        if further is None:
            leap = longest_leap = leap // 2
            continue
        further = rechecked(transfer, further)
        if not further.firm_factor > found.firm_factor:
            raise Unsettled("rounding hides how large a bound is needed")
        found, leap = further, min(2 * leap, longest_leap) if is_weak else 1
    return found, None


def _beyond(ladder: Ladder, raised: Transfer, last: Separation) -> tuple[Separation | None, bool]:
    """A separator, or None if the target is reached. A weak one asks for little more than this bound."""
    if ladder.witness is not None and is_witness(raised, ladder.witness, last.arithmetic):
        return None, False
    if last.arithmetic is DOUBLES:
        return ladder.obstacle(raised, Aim.EDGE), False
    deadline, in_fractions = ladder.settings.deadline, last.arithmetic.name == "rational"
    in_balls = not (in_fractions or ladder.settings.exact)
    best = ladder.on_changed_rows(raised, Aim.EDGE, deadline) if in_balls else None
    proof = best or ladder.precisely(raised, Aim.SOLUTION, deadline, warm=in_fractions)
    return (proof, in_balls and not best) if isinstance(proof, Separation) else (None, False)


def as_written(ladder: Ladder, transfer: Transfer, found: Separation) -> tuple[Separation, _Factor] | None:
    """Where a tie lowers the factor visibly, that of the data as written is taken, if they have one."""
    if not found.factor > found.firm_factor * (1 + _SHARP_FACTOR):
        return None
    written = replace(transfer, tie_share=0.0)
    again, factor = least_factor(ladder, written, rechecked(written, found))
    return None if factor is None else (again, factor)


def factor_needed(found: Separation) -> Fraction:
    """The factor for the data as written, unless a tie could lower it visibly."""
    return Fraction(min(found.factor, found.firm_factor * (1 + Fraction(1, 10**9))))
