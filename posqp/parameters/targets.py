"""`formula_targets`: the targets for which the closed form is admissible."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from posqp.core.data import Array, Floats, nearest_floats, read_vector
from posqp.core.errors import Error
from posqp.core.settings import DEFAULT_TIME_LIMIT, OutOfTime, Settings
from posqp.core.witness import counted
from posqp.files.family import Family
from posqp.parameters.model import Model, require_steps
from posqp.parameters.proof import Program, Signs
from posqp.parameters.propose import Solver
from posqp.parameters.roots import Line
from posqp.problem import Problem, require_problem, statement_of
from posqp.results import Result
from posqp.systems.base import dynamics_of


class _Side(NamedTuple):
    """normal·x ≤ offset, or < if `strict`."""

    normal: tuple[Fraction, ...]
    offset: Fraction
    strict: bool

    def negated(self) -> _Side:
        return _Side(tuple(-x for x in self.normal), -self.offset, not self.strict)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FormulaTargets(Result):
    """The polyhedron of the targets x with normals·x ≤ offsets, and < in the rows that are `strict`.

    Attributes:
        status: "found", "empty", or "undecided" where time ran out before each side was shown to be needed.
            The set is exact even then. An empty set has the one side 0 ≤ −1.
        normals, offsets: A row and a number for each side. The `_exact` fields hold the fractions.
    """

    status: str
    message: str
    normals: Floats
    offsets: Floats
    strict: Array
    normals_exact: Array
    offsets_exact: Array
    problem: Problem

    def contains(self, xf: object) -> bool:
        """Whether the closed form for this target is admissible, in exact arithmetic.

        Args:
            xf: The target.

        Example:
            >>> problem = posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[1], steps=2, U=2)
            >>> [posqp.formula_targets(problem).contains([x]) for x in (4.9, 5)]
            [True, False]
        """
        key = statement_of(self.problem).target_key
        given = dynamics_of(self.problem.system).matcher().by_name(key, xf)
        target = read_vector(key, given, self.normals.shape[1], "entry of the target").fractions()
        room = self.offsets_exact - self.normals_exact @ target
        return bool(np.all(np.where(self.strict, room > 0, room >= 0)))

    def _table(self) -> tuple[list[str], list[list[object]]]:
        sides = zip(self.normals.tolist(), self.offsets.tolist(), self.strict.tolist(), strict=True)
        header = [*(f"normal {name}" for name in statement_of(self.problem).target_names), "offset", "strict"]
        return header, [[*normal, offset, strict] for normal, offset, strict in sides]


def formula_targets(problem: Problem | Family, *, time_limit: float = DEFAULT_TIME_LIMIT) -> FormulaTargets:
    """The set of targets for which the closed form is admissible, with no redundant side.

    The closed form u = H⁻¹RᵀW⁻¹(xf − free response) is affine in the target, so each constraint on u is
    a half space of targets. The problem's own target plays no part. All of it is in fractions.

    Args:
        problem: One in discrete time, with `steps`. A Family stands for its problem at the defaults.
        time_limit: In seconds.

    Example:
        >>> system = posqp.DiscreteSystem([[0, 3], [2, 0]], [0, 1])
        >>> region = posqp.formula_targets(posqp.Problem(system, xf=[1, 1], steps=4, U="1/3"))
        >>> [str(offset) for offset in region.offsets_exact], region.contains([6, 2])
        (['0', '0', '37/6', '37/18'], True)
    """
    deadline = Settings.read(time_limit=time_limit).deadline
    problem = problem.at() if isinstance(problem, Family) else problem
    require_problem(problem)
    require_steps(problem, "formula_targets")
    model = Model.constant(problem, deadline)
    try:
        sides = _sides(model) if model.determinant else None
    except OutOfTime as error:
        raise Error(f"the closed form was not computed in fractions, since {error}") from error
    status, message, sides = _pruned(model, sides)
    normals = np.array([side.normal for side in sides], object).reshape(len(sides), len(model.d))
    offsets = np.array([side.offset for side in sides], object)
    return FormulaTargets(
        status=status,
        message=message,
        normals=nearest_floats(normals),
        offsets=nearest_floats(offsets),
        strict=np.array([side.strict for side in sides], bool),
        normals_exact=normals,
        offsets_exact=offsets,
        problem=problem,
    )


def _sides(model: Model) -> list[_Side]:
    """Each row at the closed form for the target x. The largest entry of a normal is ±1."""
    field, program, transfer = model.field, model.program, model.transfer
    free = field.lift(statement_of(model.problem).target) - model.d
    # The closed form arrives exactly, so it obeys the target's own rows.
    rows = np.delete(np.arange(len(program.h)), np.flatnonzero(transfer.one_sided()[0] < transfer.targets))
    normals = field.dot(program.G[rows], model.formula.gain)
    offsets = program.h[rows] + field.apply(normals, free)
    sides = []
    for row, functions, level in zip(rows, normals, offsets, strict=True):
        field.deadline.spend()
        normal = [ratio.at() for ratio in functions]
        size = max(map(abs, normal)) or 1
        sides.append(_Side(tuple(x / size for x in normal), level.at() / size, bool(program.strict[row])))
        if row < program.equalities:
            sides.append(sides[-1].negated()._replace(strict=False))
    return list(dict.fromkeys(sides))


def _pruned(model: Model, sides: list[_Side] | None) -> tuple[str, str, list[_Side]]:
    """A side is redundant if no target breaks it while it obeys the others."""
    nothing = [_Side((Fraction(0),) * len(model.d), Fraction(-1), False)]
    if sides is None:
        return "empty", "There is no closed form for any target, since the Gramian is singular.", nothing
    try:
        if _is_empty(model, sides):
            return "empty", "The closed form is admissible for no target.", nothing
        for side in sides[::-1]:
            others = [other for other in sides if other is not side]
            if _is_empty(model, [*others, side.negated()]):
                sides = others
    except OutOfTime as error:
        said = f"The closed form is admissible just for the targets within {counted(len(sides), 'side')}."
        return "undecided", f"{said} Some may be redundant: that test stopped, since {error}.", sides
    if not sides:
        return "found", "The closed form is admissible for every target.", sides
    said = f"The closed form is admissible just for the targets within {counted(len(sides), 'side')}."
    return "found", said, sorted(sides, key=lambda side: (side.strict, [-abs(x) for x in side.normal]))


def _is_empty(model: Model, sides: list[_Side]) -> bool:
    """Either answer is checked: by a point inside, or by a separator."""
    field = model.field
    G = field.array(np.array([side.normal for side in sides], object).reshape(len(sides), len(model.d)))
    h, strict = field.array(np.array([side.offset for side in sides])), [side.strict for side in sides]
    program = Program(field, field.array(np.ones((1, 1))), G, h, 0, np.array(strict, bool))
    anywhere = Line(Fraction(0), Fraction(1), field.deadline).point(Fraction(0))
    for proof in Solver()(program, anywhere, after=False):
        if proof.holds(Signs(anywhere, after=False)):
            return proof.u is None
    raise Error("the exact solver's answer failed its check, which is a bug in posqp")
