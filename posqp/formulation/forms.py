"""Linear functions of the inputs and states, as functions of the inputs alone, in any arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from operator import itemgetter
from typing import Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES
from posqp.core import limits
from posqp.core.constraint_keys import FURTHER_KEYS
from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline, afford
from posqp.formulation.additions import ONE, Form, Term, U, X, shapes
from posqp.formulation.constraints import START, X_MAX
from posqp.formulation.formulate import formulate
from posqp.problem import Problem, statement_of
from posqp.systems.base import dynamics_of

_AT_ONCE = 32  # forms. Together they have few terms, so that their factors make a small dense matrix
_ENTRY_COST = 300  # the multiplications that take as long as building one entry with its error


class Substitution:
    """Puts the system's response in the place of some states.

    That response is read from the rows of the same problem with a limit of 0 on those states, so it is the
    one that every kind already formulates.
    """

    def __init__(self, problem: Problem, states: Sequence[int], deadline: Deadline) -> None:
        self.x0, self.deadline, (count, self.m) = statement_of(problem).x0, deadline, shapes(problem)[U]
        self.inputs = count * self.m
        self._rows: dict[Term, int] = {}
        if not len(states):
            return
        keys: dict[str, Any] = dict.fromkeys(FURTHER_KEYS, None)
        keys.update(U=None, x_max=np.where(np.isin(np.arange(problem.system.n), states), 0.0, np.inf))
        if "start" in dynamics_of(problem.system).problem_keys:
            keys["start"] = "full"  # which has a row for each state that is not simply x0 at step 0
        self._limited = formulate(problem.replace(**keys), deadline)
        for group, rows in self._limited.by_group():
            if group.kind in (START, X_MAX):
                steps = np.zeros(group.size, int) if group.steps is None else group.steps
                for row, (step, state) in enumerate(zip(steps.tolist(), group.entries.tolist(), strict=True)):
                    self._rows[X, step, state] = rows.start + row

    def matrix(self, arithmetic: Arithmetic, forms: Sequence[Form]) -> Any:
        """A row for each form: its factor on each input, and then its constant."""
        entries = len(forms) * self.inputs
        limits.require_at_most(
            "additions", entries, limits.MAX_LIMIT_ENTRIES, "entries (rows × inputs × steps)"
        )
        afford(self.deadline, _ENTRY_COST * entries)
        parts = []
        for first in range(0, len(forms), _AT_ONCE):
            self.deadline.spend()
            some = forms[first : first + _AT_ONCE]
            terms = list(dict.fromkeys([ONE, *(term for form in some for term in form)]))
            places = {term: place for place, term in enumerate(terms)}
            numbers, chosen = [Fraction(0)], np.zeros((len(some), len(terms)), int)
            for row, form in zip(chosen, some, strict=True):
                row[[places[term] for term in form]] = len(numbers) + np.arange(len(form))
                numbers += form.values()
            factors = arithmetic.array(np.array(numbers))[chosen.ravel()].reshape(*chosen.shape)
            parts.append(arithmetic.combine(factors, self.terms(arithmetic, terms)))
        return arithmetic.join(parts, 0)

    def terms(self, arithmetic: Arithmetic, terms: Sequence[Term]) -> Any:
        """As `matrix`, for single terms."""
        responding = [k for k, term in enumerate(terms) if term in self._rows]
        plain = [k for k, term in enumerate(terms) if term not in self._rows]
        units = np.zeros((len(plain), self.inputs))
        for row, (kind, step, entry) in zip(units, (terms[k] for k in plain), strict=True):
            if kind == U:
                row[step * self.m + entry] = 1
        parts = [[arithmetic.array(units), self._constants(arithmetic, [terms[k] for k in plain])]]
        if responding:
            columns, rhs = self._response(arithmetic)
            rows = np.array([self._rows[terms[k]] for k in responding])
            free = self._constants(arithmetic, [terms[k] for k in responding]) - rhs[rows].reshape(-1, 1)
            parts.append([columns[..., rows].T, free])
        joined = arithmetic.join([arithmetic.join(part, -1) for part in parts], 0)
        return joined[np.argsort(plain + responding)]

    def sizes(self, form: Form) -> tuple[float, float]:
        """What the form's states add to the scale of a tie, and to the largest number in its units."""
        scale = largest = 0.0
        for term, factor in form.items():
            if term in self._rows:
                scale += abs(factor) * self._limited.scale[self._rows[term]]
                largest += abs(factor) * self._limited.largest[self._rows[term]]
            elif term[0] == X:
                scale += abs(factor * self.x0.value[term[2]])
                largest += abs(factor) * self._limited.largest[-1]
        return scale, largest

    def _response(self, arithmetic: Any) -> tuple[Any, Any]:
        if arithmetic is DOUBLES:
            return self._limited.columns, self._limited.rhs
        assert self._limited.finer is not None
        return self._limited.finer(arithmetic)

    def _constants(self, arithmetic: Arithmetic, terms: Sequence[Term]) -> Any:
        """A column with 1 for ONE, x0 for a state at step 0, and else 0."""
        values: Array = np.full((len(terms), 1), Fraction(0))
        for row, term in zip(values, terms, strict=True):
            if term == ONE:
                row[0] = Fraction(1)
            elif term[:2] == (X, 0):
                row[0] = self.x0.rearranged(itemgetter(term[2])).fractions().item()
        return arithmetic.array(values)


def state_map(problem: Problem, deadline: Deadline) -> Floats:
    """In plain doubles, a row for each step and state: its factor on each input, and its free response."""
    steps, n = shapes(problem)[X]
    terms = [(X, step, state) for step in range(steps) for state in range(n)]
    return np.asarray(Substitution(problem, range(n), deadline).terms(DOUBLES, terms).mid)
