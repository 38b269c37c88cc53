"""`verify`: is someone's answer admissible, does it reach the target, and is it the optimum?"""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from posqp.core.data import Floats, describe
from posqp.core.errors import InputError
from posqp.core.settings import DEFAULT_TIME_LIMIT, Deadline, OutOfTime, Settings
from posqp.core.tolerances import ENERGY, TARGET, TIE
from posqp.formulation.formulate import formulate
from posqp.formulation.further import with_further_keys
from posqp.formulation.response import Response, transfer_on
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem, refuse_rate
from posqp.results import Result, Solution
from posqp.solver import solve_with
from posqp.verification.admissible import bounds_check, place, row_checks
from posqp.verification.given_inputs import read_inputs
from posqp.verification.printed import Printed, read_printed
from posqp.verification.recheck.saved import recheck
from posqp.verification.result import Check, Verification


def verify(
    problem: Problem | Result | Mapping[str, Any] | str | os.PathLike[str],
    u: object = None,
    energy: object = None,
    *,
    time_limit: float = DEFAULT_TIME_LIMIT,
) -> Verification:
    """Judge someone's inputs against the proved optimum, or recheck a saved result without a solver.

    Inputs must meet R u = d and the constraints at the least energy, but for the rounding of printed digits.

    Args:
        problem: A Problem. Or, alone, a result, its `to_dict()` or the path of its .json, .npz or .mat file.
        u: Numbers, text, a frame or the path of a file, with one row a step, or a result. Columns with
            names are matched by name.
        energy: The energy that is claimed for `u`.
        time_limit: In seconds.

    Returns:
        A Verification, with `ok`, `status`, `message` and `checks`.

    Example:
        >>> problem = posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2)
        >>> posqp.verify(problem, [2, 1], energy=5).status, posqp.verify(problem, [1, 3]).status
        ('optimal', 'suboptimal')
    """
    settings = Settings.read(time_limit=time_limit)
    if not isinstance(problem, Problem):
        if u is not None or energy is not None:
            raise InputError(
                f"problem: found {type(problem).__name__} beside u or energy, expected a Problem; "
                "posqp.load reads a file"
            )
        return recheck(problem, settings)
    if u is None:
        raise InputError("u: found none, expected the inputs to check")
    given = read_inputs(problem, u)
    inputs, claimed = given.u, None if energy is None else read_printed("energy", energy)
    if claimed is not None and claimed.value.size != 1:
        raise InputError(f"energy: found {describe(claimed.value.shape)}, expected one number")
    try:
        transfer = _formulated(given.problem, given.time_to_go, settings.deadline)
    except OutOfTime as error:
        message = f"The inputs were not checked, since {error}."
        return Verification(ok=False, status="undecided", message=message, checks=(), problem=given.problem)
    referee = Referee(given.problem, settings, transfer)
    verdict = referee.judge_either_order(inputs)
    if given.problem.intervals != problem.intervals:
        grid = f"{given.problem.intervals:,} {'equal' if given.time_to_go is None else 'unequal'} intervals"
        held = f" The inputs are taken as held on {grid}, and compared with such."
        verdict = replace(verdict, message=verdict.message + held)
    return verdict if claimed is None else referee.with_claim(verdict, inputs, claimed)


def _formulated(problem: Problem, time_to_go: Floats | None, deadline: Deadline) -> Transfer:
    if time_to_go is None:
        return formulate(problem, deadline)
    refuse_rate(problem)
    return with_further_keys(problem, transfer_on(Response.of(problem, deadline), time_to_go[::-1]))


@dataclass(eq=False)
class Referee:
    """A problem with its proved optimum, against which inputs are judged."""

    problem: Problem
    settings: Settings
    transfer: Transfer

    def __post_init__(self) -> None:
        self.solution: Solution = solve_with(self.problem, self.settings, self.transfer)

    def judge_either_order(self, inputs: Printed) -> Verification:
        u, radius = self._by_step(inputs.value), self._by_step(inputs.radius)
        forward = self._judge(u, radius)
        if forward.ok or np.array_equal(u, u[::-1]):
            return forward
        backward = self._judge(u[::-1], radius[::-1])
        if not (backward.ok or (_reaches(backward) and not _reaches(forward))):
            return forward
        told = "The inputs seem to be listed last step first, as in the papers, and are read that way. "
        return replace(backward, reversed=True, message=told + backward.message)

    def with_claim(self, verdict: Verification, inputs: Printed, claimed: Printed) -> Verification:
        """An optimal answer must claim the least energy, and any other the energy of its own inputs."""
        stated, true = claimed.value.item(), verdict.least_energy if verdict.ok else verdict.energy
        assert true is not None
        spread = 0.0 if verdict.ok else self._spread(*map(self._by_step, (inputs.value, inputs.radius)))
        holds = bool(abs(stated - true) <= claimed.radius.item() + spread + ENERGY * true)
        detail = (
            f"{stated:.10g} is claimed, and {'the least is' if verdict.ok else 'the inputs have'} {true:.10g}"
        )
        verdict = replace(verdict, checks=(*verdict.checks, Check("claimed energy", holds, detail)))
        if holds:
            return verdict
        status = "wrong_energy" if verdict.ok else verdict.status
        return replace(
            verdict, ok=False, status=status, message=f"{verdict.message} The energy is wrong: {detail}."
        )

    def _by_step(self, u: Floats) -> Floats:
        count, m = self.transfer.bound.shape
        if u.shape == (count, m) or (u.size == count * m == max(u.shape, default=1)):
            return u.reshape(count, m)
        if u.shape == (m, count):
            return u.T
        raise InputError(f"u: found {describe(u.shape)}, expected {count} rows of {m}, one for each step")

    def _spread(self, u: Floats, radius: Floats) -> float:
        """How far rounding can move the energy."""
        unsigned = replace(self.transfer, weight=self.transfer.weight.rearranged(np.abs))
        return unsigned.energy(np.abs(u) + radius) - unsigned.energy(np.abs(u))

    def _judge(self, u: Floats, radius: Floats) -> Verification:
        problem, transfer, least = self.problem, self.transfer, self.solution.energy
        # Computed inputs overshoot a closed bound by rounding. Nothing excuses sitting on a strict one.
        noise = np.where(
            (u < transfer.lowest.reshape(u.shape)) | (not problem.strict), TIE * np.abs(u).max(), 0
        )
        rows, missed = row_checks(transfer, self.settings.deadline, u, radius)
        checks = [bounds_check(problem, transfer, u, radius + noise), *rows]
        with np.errstate(over="ignore"):
            energy = transfer.energy(u)
        if failed := [check for check in checks if check.holds is False]:
            status = "misses_target" if failed[0].name == "target" else "inadmissible"
            message = f"The inputs do not solve the problem: {'; '.join(check.detail for check in failed)}."
            message += f" {self.solution.message}"
        elif least is None or not all(check.holds for check in checks):
            status = "infeasible" if self.solution.status == "infeasible" else "undecided"
            message = f"The inputs show no fault, yet they are not confirmed. {self.solution.message}"
        else:
            status, detail = self._against_optimum(u, radius, energy, missed)
            checks.append(Check("optimal", status == "optimal", detail))
            message = f"The inputs are {'' if status == 'optimal' else 'not '}the optimum: {detail}."
        return Verification(
            ok=status == "optimal",
            status=status,
            message=message,
            checks=tuple(checks),
            energy=energy,
            least_energy=least,
            excess=energy / least - 1 if least else None,
            target_miss=missed,
            problem=problem,
        )

    def _against_optimum(self, u: Floats, radius: Floats, energy: float, missed: float) -> tuple[str, str]:
        best, least = self.solution.u, self.solution.energy
        assert best is not None and least is not None
        approached = "" if self.solution.attained else ", which the strict bound lets one only approach"
        close = math.isclose(energy, least, rel_tol=ENERGY)
        if close and missed <= TARGET:
            return "optimal", f"they have the least energy, {least:.7g}{approached}"
        # The optimum is unique, so rounded inputs are optimal only if it rounds to them.
        apart = np.abs(u - best) - radius - TARGET * np.abs(best).max()
        if radius.any() and apart.max() <= 0:
            digits = f"they match it to their printed digits (±{radius.max():.0e})"
            return "optimal", f"{digits}, and the least energy is {least:.7g}{approached}"
        k, j = np.argwhere(apart == apart.max())[0]
        entry = f"{place(self.problem, k, j)} is {u[k, j]:.7g} where the optimum has {best[k, j]:.7g}"
        if energy + self._spread(u, radius) < least:
            told = f"their energy, {energy:.7g}, is below the least, {least:.7g}, so they fall short; {entry}"
            return "misses_target", told
        over = f" ({100 * (energy / least - 1):+.3g}%)" if least else ""
        return "suboptimal", f"their energy is {energy:.7g} against the least, {least:.7g}{over}; {entry}"


def _reaches(verdict: Verification) -> bool:
    return any(check.name == "target" and check.holds for check in verdict.checks)
