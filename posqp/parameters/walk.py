"""The walk along a parameter: a point, the stretch up to the next root, that root, and so on."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from posqp.arithmetic.precise import to_fraction
from posqp.arithmetic.ratios import Ratio, Ratios
from posqp.comparator import all_conditions
from posqp.core.data import Array
from posqp.core.errors import Error, InputError
from posqp.core.settings import Settings
from posqp.files.family import Family
from posqp.parameters import special
from posqp.parameters.conditions import conditions_of
from posqp.parameters.fields import AtPoint
from posqp.parameters.model import Model, confirm, in_symbols, shares
from posqp.parameters.proof import Program, Proof, Signs
from posqp.parameters.roots import Line, Point, simplest_between

_SAMPLE_BITS = 256  # of the fraction that validation sees in place of an irrational value

Proposer: TypeAlias = Callable[[Program, Point, bool], Iterable[Proof]]


class Unproved(Error):
    """Nothing that was proposed passed the checker."""


@dataclass(frozen=True)
class Facts:
    """What holds on a cell, apart from formulas."""

    verdict: str
    message: str = ""
    attained: bool | None = None
    conditions: dict[str, bool | None] = field(default_factory=dict)
    at_zero: tuple[tuple[int, int], ...] = ()
    at_u_min: tuple[tuple[int, int], ...] = ()
    at_bound: tuple[tuple[int, int], ...] = ()
    at_limit: tuple[tuple[str, str, int | None], ...] = ()


@dataclass(frozen=True, eq=False)
class Cell:
    """One point, or the open stretch between two."""

    low: Point
    high: Point
    facts: Facts
    u: Array | None = None
    energy: Ratio | None = None
    closed_form_energy: Ratio | None = None

    @property
    def is_point(self) -> bool:
        return self.low is self.high


class Walk:
    """`used` gains each proof that the checker accepts."""

    def __init__(self, family: Family, name: str, line: Line, propose: Proposer, settings: Settings) -> None:
        self.family, self.name, self.line = family, name, line
        self.propose, self.settings = propose, settings
        self.used: list[Proof] = []

    def cells(self) -> Iterator[Cell]:
        """In order, to the end of the range. Raises OutOfTime, or Unproved."""
        line, point = self.line, self.line.point(self.line.low)
        model = self._model()
        divisions, others = model.divisions, special.edges_of_validity(model)
        self._require_valid([*divisions, *others])
        others += special.changes_of_pencil(model)
        judge = _Judge(model, self)
        while True:
            stretch = None
            if point is not line.point(line.high):  # first, since its proof often serves the point too
                sign = Signs(point, after=True)
                stretch = judge(sign)
                end = line.next_root([*sign.read.values(), *divisions, *others], point)
                stretch = replace(stretch, high=end)
            if any(point in line.roots(polynomial) for polynomial in divisions):
                yield Cell(point, point, Facts("undefined", "An expression divides by zero here."))
            elif any(point in line.roots(polynomial) for polynomial in others):
                yield self._on_its_own(point)
            else:
                yield judge(Signs(point, after=False))
            if stretch is None:
                return
            yield stretch
            point = stretch.high

    def _model(self) -> Model:
        low, width = self.line.low, self.line.high - self.line.low
        for sample, other in pairwise(low + width * share for share in shares()):
            try:
                self._require_valid_at(sample)
                self._require_valid_at(other)
                model = in_symbols(self.family, Ratios.around({self.name: sample}, self.settings.deadline))
            except ZeroDivisionError:
                continue
            except InputError:
                self._require_valid_at(simplest_between(self.line.point(sample), self.line.point(other)))
                raise
            confirm(model, self.family, {self.name: other})
            return model
        raise Unproved("each value that was tried is a special one")

    def _require_valid(self, polynomials: list[Any]) -> None:
        """Single values may be left out, such as an order of 0, but no stretch."""
        point = self.line.point(self.line.low)
        while point is not self.line.point(self.line.high):
            following = self.line.next_root(polynomials, point)
            inside = simplest_between(point, following)
            try:
                self._require_valid_at(inside)
            except InputError:  # which may be a single value at which the pencil is singular
                further = simplest_between(self.line.point(inside), following)
                self._require_valid_at(inside + (further - inside) * shares()[0])
            point = following

    def _require_valid_at(self, value: Fraction) -> None:
        self.settings.deadline.spend()
        try:
            self.family.at(**{self.name: value})
        except InputError as error:
            raise InputError(f"{error} (at {self.name} = {float(value):.6g}, inside the range)") from error

    def _on_its_own(self, point: Point) -> Cell:
        """A special value, from the problem that it gives and not from the formulas around it."""
        deadline = self.settings.deadline
        try:
            if point.fraction is None:
                point.narrow(_SAMPLE_BITS)
                numbers = AtPoint(None, deadline, (self.name,), (to_fraction(point.low),), point=point)
                model = in_symbols(self.family, numbers)
            else:
                model = Model.constant(self.family.at(**{self.name: point.fraction}), deadline, self.name)
        except InputError as error:
            return Cell(point, point, Facts("undefined", f"{error}."))
        if model.transfer.precise is None:
            return Cell(point, point, Facts("undecided", "The pencil is split only to within rounding here."))
        return _Judge(model, self)(Signs(point, after=False))


class _Judge:
    """The verdict of `compare`, from signs alone."""

    def __init__(self, model: Model, walk: Walk) -> None:
        self.model, self.walk = model, walk
        self.names = list(all_conditions(model.problem, model.transfer, walk.settings))
        self.conditions = conditions_of(model)
        self.recent: list[Proof] = []

    def __call__(self, sign: Signs) -> Cell:
        model, program, point = self.model, self.model.program, sign.point
        conditions, defined = self.conditions(self.names, sign), sign(model.determinant) != 0
        formula_energy = model.formula.energy if defined else None
        proof = self._proved(sign)
        if proof.u is None:
            return Cell(point, point, Facts("infeasible", conditions=conditions), None, None, formula_energy)
        verdict = "qp_only"
        if formula_energy is not None:
            agrees = program.admits(self._formula_slack, sign) and not sign(formula_energy - proof.energy)
            verdict = "agree" if agrees else "differ"
        touched, u = sign.each(proof.slack) == 0, proof.u.reshape(-1, model.problem.system.m)
        attained = not program.strict[touched].any()
        facts = Facts(verdict, "", attained, conditions, **self._places(touched, sign))
        return Cell(point, point, facts, u, proof.energy, formula_energy)

    def _places(self, touched: Array, sign: Signs) -> dict[str, Any]:
        """The inequalities that the optimum touches."""
        program, (rows, _) = self.model.program, self.model.transfer.one_sided()
        places: dict[str, list[Any]] = {"at_zero": [], "at_u_min": [], "at_bound": [], "at_limit": []}
        for row in program.equalities + np.flatnonzero(touched[program.equalities :]):
            if row < len(rows):
                places["at_limit"].append(self._row_names[rows[row]])
                continue
            j, side = program.bounds[row - len(rows)]
            lower = "at_u_min" if sign(program.h[row]) else "at_zero"
            places["at_bound" if side > 0 else lower].append(divmod(j, self.model.problem.system.m))
        return {name: tuple(dict.fromkeys(each)) for name, each in places.items()}

    @cached_property
    def _row_names(self) -> list[tuple[str, str, int | None]]:
        return [
            (group.kind.key, group.names[entry], None if group.steps is None else int(group.steps[k]))
            for group in self.model.transfer.groups
            for k, entry in enumerate(group.entries)
        ]

    def _proved(self, sign: Signs) -> Proof:
        for proof in self.recent:
            if _passes(proof, sign):
                return proof
        for proof in self.walk.propose(self.model.program, sign.point, sign.after):
            if _passes(proof, sign):
                self.walk.used.append(proof)
                self.recent = [proof, *self.recent[:2]]
                return proof
        raise Unproved("no proof was found there")

    @cached_property
    def _formula_slack(self) -> Array:
        return self.model.program.slack(self.model.formula.u)


def _passes(proof: Proof, sign: Signs) -> bool:
    """What a failed proof read has no bearing on the stretch."""
    trial = Signs(sign.point, sign.after)
    if passed := proof.holds(trial):
        sign.read.update(trial.read)
    return passed
