"""The decision with many bits or in fractions: the optimum, or the first reason why there is none."""

from __future__ import annotations

from dataclasses import replace
from decimal import Context, Decimal
from fractions import Fraction

import numpy as np

from posqp.data import nearest_float, nearest_floats
from posqp.qp.outcome import Outcome
from posqp.qp.questions import EXACT_TIE, Answer, Oracle, Question
from posqp.settings import OutOfTime
from posqp.signs import Unsettled
from posqp.tolerances import TARGET, TIE

_HAIR = Fraction(1, 10**30)  # far less than a tie, yet enough to lift a target off a face for balls
_PRICE = 1000  # of a full tie's move, in units of the energy: high, so that the nearest data are taken


class Decision:
    def __init__(self, oracle: Oracle) -> None:
        self.oracle, self.transfer, self.exact = oracle, oracle.transfer, oracle.settings.exact
        self.price = Fraction(1)

    def reach(self) -> Outcome:
        transfer = self.transfer
        every, equalities = range(len(transfer.scale)), range(transfer.equalities)
        answer = self._ask(Question(every), warm=True)
        if answer.u is None:
            tests = [
                (
                    "inconsistent_start",
                    Question(range(transfer.targets, transfer.equalities), None, signed=True),
                ),
                ("outside_range", Question(equalities, None, signed=True)),
                ("outside_cone", Question(equalities, None)),
                ("bound_too_low", Question(equalities)),
                ("state_limit", Question(every)),
            ]
            redundant = {
                "inconsistent_start": not transfer.pinned,
                "bound_too_low": not self.oracle.capped.any(),
                "state_limit": every == equalities,
            }
            first = answer
            for reason, question in tests:
                if redundant.get(reason):
                    continue
                if reason == "state_limit" and (touching := self._touching(answer)):
                    return touching
                same = question.rows == every and not question.signed
                same &= question.factor is not None or not self.oracle.capped.any()
                answer = self._within_a_tie(first if same else self._ask(question))
                if answer.u is None:
                    return self._infeasible(reason, answer)
        return self._touching(answer) or self._optimal(answer)

    def _ask(self, question: Question, warm: bool = False) -> Answer:
        """A question that no precision settles sits on a knife's edge, so it is left to the rule for ties."""
        try:
            return self.oracle.ask(question, warm)
        except Unsettled:
            return Answer(question, "", np.zeros(0), firm=False)

    def _within_a_tie(self, answer: Answer) -> Answer:
        if answer.u is None and not (answer.firm or self.exact):
            answer = self.oracle.ask(replace(answer.question, leeway=self.price))
            if answer.energy and not _PRICE / 10 < self.price / answer.energy < _PRICE * 10:
                self.price = _PRICE * _power_of_two_near(answer.energy)
                answer = self.oracle.ask(replace(answer.question, leeway=self.price), warm=True)
        elif answer.energy:
            self.price = _PRICE * _power_of_two_near(answer.energy)
        return answer

    def _touches(self, answer: Answer) -> bool:
        return self.transfer.strict and answer.nearest >= (1 if self.exact else 1 - EXACT_TIE)

    def _touching(self, answer: Answer) -> Outcome | None:
        """Infeasible, if every solution of the answered question has an input on a strict bound."""
        if not self._touches(answer):
            return None
        moved = answer.question.leeway is not None
        inside = Question(answer.question.rows, 1 - EXACT_TIE)
        if moved:
            inside = replace(inside, aim=answer.u, leeway=self.price, give=_HAIR)
        lowered = self.oracle.ask(inside, warm=not moved)
        if lowered.u is not None:
            return None
        edge = self._last_separator(lowered)
        if self.exact and edge.needed != 1:
            return None
        tie = moved or edge.needed is None or abs(edge.needed - 1) > 1e-19
        return replace(self._infeasible("touches_bound", edge), tie=tie)

    def _last_separator(self, answer: Answer) -> Answer:
        """Raise U to what the separator asks for until the target is reached (Dinkelbach's method)."""
        while answer.needed is not None:
            raised = self.oracle.ask(replace(answer.question, factor=answer.needed), warm=True)
            if raised.u is None and raised.needed is None and raised.question.aim is None:
                raised = self._within_a_tie(raised)
            if raised.u is not None:
                break
            answer = raised
        return answer

    def _infeasible(self, reason: str, answer: Answer) -> Outcome:
        if reason == "bound_too_low":
            try:
                answer = self._last_separator(answer)
            except OutOfTime:  # the proof stands without the figure
                answer = replace(answer, needed=None)
        needed = answer.needed if reason in ("bound_too_low", "touches_bound") else None
        largest = max(abs(answer.multiplier))
        separator = answer.multiplier / (
            largest if answer.arithmetic == "rational" else _power_of_two_near(largest)
        )
        return Outcome(
            "infeasible",
            multiplier=nearest_floats(separator),
            multiplier_exact=separator,
            reason=reason,
            bound_needed=None if needed is None else nearest_float(needed),
            bound_needed_exact=needed if self.exact else None,
            arithmetic=answer.arithmetic,
        )

    def _optimal(self, answer: Answer) -> Outcome:
        assert answer.u is not None
        transfer, energy = self.transfer, nearest_float(answer.energy)
        u, multiplier = (
            np.clip(nearest_floats(answer.u), 0, transfer.ceiling),
            nearest_floats(answer.multiplier),
        )
        exact = Outcome("undecided", arithmetic=answer.arithmetic)
        if self.exact:
            exact = replace(exact, u_exact=answer.u, energy_exact=answer.energy)
        miss = np.inf
        if np.isfinite(u).all() and (1e-290 < energy < 1e290 or not answer.energy):
            miss = transfer.miss(u)
            miss = miss if miss <= TARGET / 2 else self.oracle.miss(u)
        if not miss <= TARGET / 2:
            shown = Context(prec=7).divide(Decimal(answer.energy.numerator), answer.energy.denominator)
            obstacle = (
                f"the least energy is {shown:e}, but it or the inputs that have it lie beyond the range of "
                "doubles. Shorten the horizon or change the units; exact mode gives both as fractions"
            )
            return replace(exact, obstacle=obstacle)
        rounds_well = np.abs(multiplier) @ transfer.row_scales(u) <= 1e3 * energy
        return replace(
            exact,
            status="optimal",
            u=u,
            multiplier=multiplier,
            multiplier_exact=None if rounds_well and not self.exact else answer.multiplier,
            lower_bound=energy * (1 - TIE),
            target_miss=miss,
            attained=not self._touches(answer),
            tie=answer.question.leeway is not None,
        )


def _power_of_two_near(number: Fraction) -> Fraction:
    return Fraction(2) ** (number.numerator.bit_length() - number.denominator.bit_length())
