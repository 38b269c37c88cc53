"""The conditions on Q and the Gramian that all four papers have, each with its witness."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from posqp.arithmetic.doubles import Ball
from posqp.arithmetic.signs import escalate
from posqp.core.data import Array, Floats
from posqp.core.settings import OutOfTime, Settings
from posqp.core.witness import Condition
from posqp.formulation.transfer import Transfer
from posqp.papers.closed_form import DEPENDENT_ROWS, Gramian, precise_gramian, solve_unless_singular
from posqp.papers.paper import paper_of
from posqp.papers.signs import rounded_signs
from posqp.problem import Problem, statement_of

if TYPE_CHECKING:
    from posqp.arithmetic.precise import Field

_Signed: TypeAlias = tuple[Floats, Floats]  # entries, and their signs with NaN where unknown
_NO_INVERSE = "W has no inverse"


def gramian_conditions(
    problem: Problem, transfer: Transfer | None, settings: Settings
) -> dict[str, Condition]:
    """A transfer of None stands for a Gramian that diverges."""
    with np.errstate(all="ignore"):
        found = (
            _without_inverse("the Gramian diverges")
            if transfer is None
            else _tests(problem, transfer, settings)
        )
    found["weight_inverse_nonnegative"] = _weight_inverse(problem, settings)
    return {name: Condition(*test, paper_of(problem).sources[name]) for name, test in found.items()}


def _without_inverse(why: str, holds: bool | None = False) -> dict[str, tuple[bool | None, str]]:
    rest = (holds, _NO_INVERSE if holds is False else why)
    return {"gramian_invertible": (holds, why), "gramian_inverse_nonnegative": rest, "gain_nonnegative": rest}


def _tests(problem: Problem, transfer: Transfer, settings: Settings) -> dict[str, tuple[bool | None, str]]:
    try:
        gramian = Gramian(transfer, settings.deadline)
        pair = _in_doubles(gramian)
        if pair is None and (why := gramian.singularity()):
            return _without_inverse(why)
    except OutOfTime as error:
        return _without_inverse(f"not tested, because {error}", None)
    if transfer.finer is not None and (pair is None or not all(map(_is_settled, pair))):
        with suppress(OutOfTime):
            pair = escalate(lambda field: _precisely(transfer, field), transfer.entries, settings.deadline)
            if pair is None:
                return _without_inverse(DEPENDENT_ROWS)
    if pair is None:
        return _without_inverse("W is too near singular to call", None)
    system, names = problem.system, transfer.names
    when = "step {}"
    if transfer.durations is not None:
        when = "interval {}" if problem.intervals else "some time"

    def lowered(j: int, i: int) -> str:
        step, input_ = divmod(j, system.m)
        return f"a target for {names[i]} alone makes {system.input_names[input_]} at {when.format(step)}"

    return {
        "gramian_invertible": (True, f"W has rank {len(names)}"),
        "gramian_inverse_nonnegative": _nonnegative(pair[0], "W⁻¹", lambda i, j: f"W⁻¹[{i + 1}, {j + 1}]"),
        "gain_nonnegative": _nonnegative(pair[1], "Q⁻¹RᵀW⁻¹", lowered, with_value=transfer.durations is None),
    }


def _is_settled(matrix: _Signed) -> bool:
    return bool(np.any(matrix[1] < 0) or not np.isnan(matrix[1]).any())


def _nonnegative(
    matrix: _Signed, name: str, place: Callable[[int, int], str], with_value: bool = True
) -> tuple[bool | None, str]:
    values, signs = matrix
    if np.any(signs < 0):
        i, j = np.unravel_index(np.argmin(np.where(signs < 0, values, np.inf)), signs.shape)
        return False, place(int(i), int(j)) + (f" = {values[i, j]:.4g}" if with_value else " negative")
    if np.isnan(signs).any():
        return None, f"some entries of {name} are too close to zero to call"
    return True, f"no negative entry in {name}"


def _in_doubles(gramian: Gramian) -> tuple[_Signed, _Signed] | None:
    """W⁻¹ and the gain from target to inputs. Column i of each is the closed form for the target eᵢ."""
    if gramian.factor is None or gramian.relaxation is None:
        return None
    gramian.afford(1)
    transfer, support = gramian.transfer, gramian.relaxation.support
    inverse = gramian.factor @ gramian.factor.T
    gain = gramian.to_inputs(gramian.program.V @ inverse)
    pair = (inverse, np.full(inverse.shape, np.nan)), (gain, np.full(gain.shape, np.nan))
    if support.sum(axis=1).max() <= 1:  # each column moves one row, so W is diagonal
        pair[0][1][:] = np.eye(len(inverse))
        if transfer.weight.value.ndim == 1:
            pair[1][1][:] = rounded_signs(transfer, transfer.columns)
    # One negative entry settles a matrix, so the columns that seem to have one go first.
    likeliest = [int(values.min(axis=0).argmin()) for values, _ in pair]
    for i in dict.fromkeys([*likeliest, *range(len(inverse))]):
        if all(map(_is_settled, pair)):
            break
        gramian.afford(50 / len(inverse))
        # The target is scaled so that its energy is near 1.
        size = 1 / np.sqrt(inverse[i, i])
        if (found := gramian.enclosure(Ball.around(size * np.eye(1, len(inverse), i)[0]))) is None:
            break
        for (values, signs), column in zip(pair, (found.multiplier, found.u), strict=True):
            units = np.sqrt(inverse.diagonal()) if values is inverse else 1 / transfer.root
            shown = rounded_signs(transfer, column * Ball.around(1 / units))
            values[:, i], signs[:, i] = column.mid / size, np.where(np.isnan(signs[:, i]), shown, signs[:, i])
    return pair


def _precisely(transfer: Transfer, field: Field) -> tuple[_Signed, _Signed] | None:
    W, weighted = precise_gramian(transfer, field)
    if (inverse := solve_unless_singular(field, W, field.array(np.eye(len(W))))) is None:
        return None
    return _settled(inverse), _settled(field.dot(weighted, inverse))


def _settled(matrix: Array) -> _Signed:
    """Raises Ambiguous where the signs leave open whether the matrix is nonnegative."""
    from posqp.arithmetic.precise import Ambiguous, signs, to_floats

    if not _is_settled(signed := (to_floats(matrix), signs(matrix))):
        raise Ambiguous
    return signed


def _weight_inverse(problem: Problem, settings: Settings) -> tuple[bool | None, str]:
    weight = statement_of(problem).weight
    if weight.value.ndim == 1:
        return True, "Q is diagonal"

    def invert(field: Field) -> _Signed:
        return _settled(field.solve(field.lift(weight), field.array(np.eye(problem.system.m))))

    try:
        inverse = escalate(invert, weight.value.size, settings.deadline)
    except OutOfTime as error:
        return None, f"not tested, because {error}"
    return _nonnegative(inverse, "Q⁻¹", lambda i, j: f"Q⁻¹[{i + 1}, {j + 1}]")
