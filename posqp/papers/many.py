"""The closed form's energy for many transitions of one system, from one Gramian."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from posqp.arithmetic.doubles import DOUBLES, FAINT, Ball
from posqp.arithmetic.precise import Ambiguous, Field, is_sharp, to_fraction
from posqp.arithmetic.signs import precisions
from posqp.core.data import Array, Data, Floats, nearest_float
from posqp.core.settings import Deadline
from posqp.core.tolerances import TIE
from posqp.formulation.formulate import formulate
from posqp.formulation.response import UNCOMPUTABLE, Response, explained
from posqp.formulation.transfer import Transfer
from posqp.papers.closed_form import DEPENDENT_ROWS, Gramian, precise_gramian, solve_unless_singular
from posqp.papers.continuous_form import divergence, in_changed_states, quadrature, singularity
from posqp.papers.direct_gramian import DirectGramian
from posqp.problem import Problem, statement_of
from posqp.qp.prove.energies import Whitening

_ENTRIES_AT_ONCE = 1_000_000


class Energies:
    """Transition k goes from `starts[origins[k]]` to `targets[goals[k]]`.

    After `run`, `obstacle` says why any of the `values` is NaN, and `undefined` that no closed form exists.
    `ties` marks a target within a tie of the free response, where no digit of the energy is known. It gets 0.
    """

    def __init__(
        self,
        problem: Problem,
        starts: Sequence[Data],
        targets: Sequence[Data],
        transitions: Array,
        deadline: Deadline,
    ) -> None:
        self.problem, self.starts, self.targets, self.deadline = problem, starts, targets, deadline
        self.origins, self.goals = transitions.T
        self.values = np.full(len(transitions), np.nan)
        self.ties = np.zeros(len(transitions), bool)
        self.undefined = False
        self.obstacle = (
            "the Gramian is too near singular, or the target too near the free response, for doubles"
        )

    def run(self) -> Energies:
        try:
            with np.errstate(all="ignore"):
                if self.problem.tf is not None and self.problem.intervals is None:
                    self._of_free_inputs()
                else:
                    self._of_steps()
        except UNCOMPUTABLE as error:
            self.obstacle = explained(error)
        self.ties &= np.isnan(self.values)
        self.values[self.ties] = 0.0
        return self

    @property
    def _open(self) -> Array:
        return np.flatnonzero(np.isnan(self.values))

    def _transition(self, origin: int, target: Data | Floats) -> Problem:
        return self.problem.replace(x0=self.starts[origin], **{statement_of(self.problem).target_key: target})

    def _to_zero(self, origin: int) -> Problem:
        """Its right side is minus the free response."""
        return self._transition(origin, np.zeros(len(statement_of(self.problem).target_names)))

    def _refuse(self, why: str) -> None:
        self.undefined, self.obstacle = True, why

    def _of_free_inputs(self) -> None:
        if direct := DirectGramian.of(self.problem, self.deadline):
            self._as_batch(direct.whitening, -direct.free(_stacked([DOUBLES.lift(x0) for x0 in self.starts])))
            if not len(self._open):
                return
        response = Response.of(self.problem, self.deadline)
        if why := divergence(response):
            self._refuse(f"the Gramian diverges: {why}")
            return
        gramian = Gramian(quadrature(response), self.deadline)
        if gramian.factor is None and (singular := singularity(response, gramian)):
            self._refuse(f"the Gramian is singular: {singular}")
            return
        self._in_doubles(gramian, lambda origin: Response.of(self._to_zero(origin), self.deadline).rhs)
        for k in self._open[~self.ties[self._open]]:
            self.deadline.spend()
            transition = self._transition(self.origins[k], self.targets[self.goals[k]])
            if changed := in_changed_states(Response.of(transition, self.deadline)):
                self.values[k] = changed[1].energy

    def _of_steps(self) -> None:
        like = formulate(self.problem, self.deadline)
        gramian = Gramian(like, self.deadline)
        if gramian.factor is None and (singular := gramian.singularity()):
            self._refuse(f"the Gramian is singular: {singular}")
            return

        def to_zero(origin: int) -> Transfer:
            return formulate(self._to_zero(origin), self.deadline, like).first_rows(like.targets)

        self._in_doubles(gramian, lambda origin: to_zero(origin).rhs)
        if like.finer is None or not len(self._open):
            return
        for field in precisions(like.entries, self.deadline, 0):
            with suppress(Ambiguous), field.active():
                self._precisely(gramian.transfer, cache(to_zero), field)
            if self.undefined or not len(self._open):
                break

    def _in_doubles(self, gramian: Gramian, offset: Callable[[int], Ball]) -> None:
        """All at once, and then one by one, which is sharper where W is ill conditioned."""
        if gramian.factor is None:
            return
        gramian.afford(5)
        whitening, each = Whitening.of_columns(gramian.transfer, gramian.factor), []
        for origin in range(len(self.starts)):
            self.deadline.spend()
            each.append(offset(origin))
        self._as_batch(whitening, _stacked(each))
        for k in self._open:
            self.deadline.spend()
            if found := gramian.enclosure(DOUBLES.lift(self.targets[self.goals[k]]) + each[self.origins[k]]):
                self.values[k] = found.energy

    def _as_batch(self, whitening: Whitening, offsets: Ball) -> None:
        wanted, todo = _stacked([DOUBLES.lift(target) for target in self.targets]), self._open
        for some in np.array_split(todo, 1 + len(todo) * len(whitening.T) // _ENTRIES_AT_ONCE):
            self.deadline.spend()
            goals, offset = wanted[self.goals[some]], offsets[self.origins[some]]
            self.values[some] = whitening.energies(d := goals + offset)
            if whitening.defect < 1:
                tie = TIE * (goals.size + np.minimum(offset.size, goals.size)) + FAINT
                self.ties[some] = np.all(d.size + d.error() <= tie, axis=1)

    def _precisely(self, transfer: Transfer, to_zero: Callable[[int], Transfer], field: Field) -> None:
        todo, offsets = self._open, {}
        for origin in np.unique(self.origins[todo]).tolist():
            finer = to_zero(origin).finer
            assert finer is not None
            offsets[origin] = finer(field)[1]
        d = np.array([field.lift(self.targets[self.goals[k]]) + offsets[self.origins[k]] for k in todo])
        if (multipliers := solve_unless_singular(field, precise_gramian(transfer, field)[0], d.T)) is None:
            self._refuse(f"the Gramian is singular: {DEPENDENT_ROWS}")
            return
        self.obstacle = "no finite precision settles it, or it lies beyond the range of doubles"
        for k, total in zip(todo, (d * multipliers.T).sum(axis=1, keepdims=True), strict=True):
            if is_sharp(total):
                energy = to_fraction(total[0])
                if not energy or 1e-300 < nearest_float(energy) < 1e300:
                    self.values[k] = nearest_float(energy)


def _stacked(vectors: Sequence[Ball]) -> Ball:
    return DOUBLES.join([vector.reshape(1, -1) for vector in vectors], 0)
