"""Which tests an input and a direction must pass. The search and `verify` both ask here."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from posqp.arithmetic.signs import precisions
from posqp.core.data import Floats
from posqp.core.settings import Deadline, OutOfTime
from posqp.core.tolerances import DISTANCE, ROUNDOFF
from posqp.formulation.states import states_of
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem, statement_of
from posqp.qp.prove.distance import Miss, least_distance, measure
from posqp.qp.prove.rows import Rows


@dataclass(eq=False)
class Judge:
    """For a problem with steps or intervals."""

    problem: Problem
    transfer: Transfer
    deadline: Deadline

    @property
    def size(self) -> float:
        """What distances are measured against: the target's length, or else the problem's largest number."""
        length = math.hypot(*statement_of(self.problem).target.value)
        return length or float(self.transfer.largest[: self.transfer.targets].max()) or 1.0

    @property
    def multipliers(self) -> int:
        """The length of a direction."""
        return len(self.transfer.scale)

    @property
    def time_to_go(self) -> Floats | None:
        return statement_of(self.problem).edges()

    def states(self, u: Floats, deadline: Deadline) -> Floats:
        """Doubles serve where the simulation and the rows agree on the miss. Raises OutOfTime."""
        transfer, count = self.transfer, self.transfer.targets
        miss, allowed = transfer.misses(u)[:count], DISTANCE / 10 * self.size / math.sqrt(count)
        x = states_of(self.problem, transfer, u.reshape(transfer.bound.shape), deadline, miss, allowed)
        if x is None:
            raise OutOfTime("doubles lose the states to rounding, and more precision ran out of time")
        return x

    def miss(self, u: Floats) -> Miss:
        """In doubles, or in balls where their rounding would show."""
        found, transfer = measure(Rows.of(self.transfer), u), self.transfer
        if found.error <= DISTANCE / 10 * self.size or transfer.finer is None or not np.isfinite(u).all():
            return found
        from posqp.arithmetic.precise import Ambiguous

        for field in islice(precisions(np.inf, self.deadline), 2):
            with suppress(Ambiguous), field.active():
                found = measure(Rows.of(transfer, field), u)
            if found.error <= DISTANCE / 10 * self.size:
                break
        return found

    def evident_bound(self) -> float:
        """One that needs no direction: the end obeys the state limits, so it misses what lies beyond them."""
        problem, count = self.problem, self.transfer.targets
        if problem.xf is None:
            return 0.0
        (below, above), beyond = self.transfer.margins, np.zeros(count)
        for limit, side, margin in ((problem.x_max, 1, below[:count]), (problem.x_min, -1, above[:count])):
            if limit is not None:
                rounding = 8 * ROUNDOFF * (np.abs(problem.xf) + np.abs(limit) + margin)
                beyond = np.fmax(beyond, side * (problem.xf - limit) - margin - rounding)
        return math.hypot(*beyond) * (1 - 4 * ROUNDOFF)

    def bound(self, y: Floats) -> float:
        """In doubles. Where no finer response exists, an effect within its rounding counts as none."""
        return least_distance(Rows.of(self.transfer, lenient=self.transfer.finer is None), y)

    def finer_bound(self, y: Floats, wanted: float, deadline: Deadline) -> float:
        """In ever more bits, until it is as high as `wanted`."""
        from posqp.arithmetic.precise import Ambiguous

        best, transfer = 0.0, self.transfer
        if transfer.finer is None or not np.isfinite(y).all():
            return best
        with suppress(OutOfTime):
            for field in precisions(transfer.entries, deadline):
                with suppress(Ambiguous), field.active():
                    best = max(best, least_distance(Rows.of(transfer, field), y))
                if best >= wanted:
                    break
        return best
