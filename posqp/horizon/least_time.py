"""The least tf for a bounded source. Each separator rules out a stretch of times, up to the next try."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from posqp.continuous import separators, structure
from posqp.continuous.check import check_separator, readings
from posqp.continuous.check_times import (
    GROWTH,
    MAX_GROWTHS,
    can_wait,
    check_never,
    check_too_early,
    time_scale,
)
from posqp.continuous.dual import Dual
from posqp.continuous.refine import solve_refined
from posqp.core.digits import rounded_down, rounded_up
from posqp.core.errors import InputError
from posqp.core.settings import Deadline, Settings
from posqp.formulation.constraints import REASONS
from posqp.formulation.response import UNCOMPUTABLE, Response, explained, refuse_exact, target_margins
from posqp.problem import Problem, refuse_rate, statement_of
from posqp.results import Horizon, Solution

_MARGINS = (1e-4, 1e-3, 1e-2)  # past the time that is ruled out. A wider one follows an undecided try
_LEAST_MARGIN = 1e-10
_MAX_TRIES = 200
_LONGEST = 1e299


def least_time(problem: Problem, settings: Settings) -> Horizon:
    refuse_exact(settings)
    if problem.U is None or problem.U.ndim > 1 or np.isinf(problem.U).any():
        raise InputError("U: found none, or one that varies, expected a bound on each input for the least tf")
    if problem.u_min is not None and (problem.u_min.ndim > 1 or np.isinf(problem.u_min).any()):
        raise InputError("u_min: found -inf, or one that varies, expected a lower bound for the least tf")
    if problem.intervals is not None:
        raise InputError("intervals: found in a search for the least tf, expected an input that is free")
    refuse_rate(problem)
    march = _March(problem, settings)
    try:
        with np.errstate(all="ignore"):
            return march.run()
    except UNCOMPUTABLE as error:
        return march.gave_up(f"The search stopped there: {explained(error)}.")


def _separator(solution: Solution, deadline: Deadline) -> Dual:
    """In a reading that holds, and in units in which its largest entry is 1."""
    proof = solution.certificate
    assert proof is not None and proof.separator is not None
    dual = Dual.of_fields(proof.separator, solution.time_to_go, lambda kind: getattr(proof, kind.field))
    if solution.time_to_go is not None:
        each = readings(Response.of(solution.problem, deadline), solution.time_to_go[::-1], dual)
        dual = next(
            (one for one in each if check_separator(solution.problem, one, REASONS[-1], deadline).holds), dual
        )
    unit = max(np.abs(part).max(initial=0) for part in (dual.target, dual.weights, dual.budget))
    return replace(dual, target=dual.target / unit, weights=dual.weights / unit, budget=dual.budget / unit)


class _March:
    """No admissible input arrives before `excluded`."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.deadline = problem, settings, settings.deadline
        self.from_rest = not problem.x0.any()
        self.excluded = 0.0

    def run(self) -> Horizon:
        problem, (below, above) = self.problem, target_margins(self.problem)
        y = statement_of(problem).target.value - (
            problem.x0 if problem.yf is None else problem.system.C @ problem.x0
        )
        y = y - y.clip(-above, below)
        if structure.end_past_limit(problem) and (never := self._never(Dual(y))):
            return never
        if not y.any() and self._starts_on_target():
            return Horizon(status="found", message="The start is the target.", tf=0.0, problem=problem)
        if never := self._never_by_structure():
            return never
        dual = Dual(y / np.abs(y).max())
        if not y.any() and problem.budget is not None:  # a budget below 0 takes time to meet
            dual = Dual(y, budget=np.where(problem.budget < 0, 1.0, 0.0))
        margins: tuple[float, ...] = _MARGINS
        tried = 0.0
        for _ in range(_MAX_TRIES):
            if ended := self._never(dual) or self._advance(dual, tried):
                return ended
            # An arrival may be over before the time that was tried. Then ever earlier ones are.
            margins = _MARGINS if self.excluded >= tried else (margins[0] / 2,)
            if not self.excluded or margins[0] < _LEAST_MARGIN:
                return self.gave_up(
                    "Just after that, the target lies too near the edge of reach.", "undecided"
                )
            tried = self.excluded * (1 + margins[0])
            if (deep := self._out_of_reach(tried)) is not None:
                dual = deep
            else:
                tried, solution = self._try(margins)
                if solution.status == "optimal":
                    message = f"The least tf is {rounded_up(tried)}. {self._before()}"
                    return Horizon(
                        status="found", message=message, tf=tried, solution=solution, problem=problem
                    )
                if solution.certificate is None or solution.certificate.separator is None:
                    return self.gave_up(f"Just after that: {solution.message}", "undecided")
                dual = _separator(solution, self.deadline)
            if can_wait(problem):
                self.excluded = tried  # an input may wait, so what is out of reach now was so before
        return self.gave_up("The search made too little headway there.", "undecided")

    def gave_up(self, why: str, status: str = "not_within_limit") -> Horizon:
        return Horizon(status=status, message=f"{self._before()} {why}", problem=self.problem)

    def _before(self) -> str:
        return f"No admissible input arrives before {rounded_down(self.excluded)}."

    def _starts_on_target(self) -> bool:
        """Doubles have found it so. This rules out that a product with C underflowed."""
        problem = self.problem
        if problem.budget is not None and problem.budget.min() < 0:
            return False
        if problem.yf is None or self.from_rest:
            return True
        terms = np.abs(problem.system.C) @ np.abs(problem.x0)
        return bool(np.all((terms > 0) | ~((problem.system.C != 0) @ (problem.x0 != 0))))

    def _out_of_reach(self, tf: float) -> Dual | None:
        """A separator with a wide margin, which rules out a long stretch."""
        problem = self.problem.replace(tf=tf)
        dual = separators.deepest(Response.of(problem, self.deadline))
        return dual if dual and check_separator(problem, dual, REASONS[-1], self.deadline).holds else None

    def _try(self, margins: tuple[float, ...]) -> tuple[float, Solution]:
        for margin in margins:
            self.deadline.spend()
            tried = self.excluded * (1 + margin)
            solution = solve_refined(self.problem.replace(tf=tried), self.settings, with_factor=False)
            if solution.status != "undecided":
                break
        return tried, solution

    def _never(self, dual: Dual) -> Horizon | None:
        if not (finding := check_never(self.problem, dual, self.deadline)).holds:
            return None
        message = f"The target is never reached: {finding.reason}."
        return Horizon(status="never", message=message, separator=dual.target, problem=self.problem)

    def _never_by_structure(self) -> Horizon | None:
        problem = self.problem
        if self.from_rest:
            response = Response.of(problem.replace(tf=time_scale(problem)), self.deadline)
            for propose in (structure.outside_range, structure.against_signs):
                if (y := propose(response)) is not None and (never := self._never(Dual(y))):
                    return never
        rows = np.eye(len(statement_of(problem).target.value))
        for sign in (1, -1):
            barrier = structure.Barrier(problem, sign, self.deadline)
            for y in np.vstack([rows, -rows]):
                self.deadline.spend()
                if barrier.blocks(y):
                    return self._never(Dual(y))
        return None

    def _advance(self, dual: Dual, tried: float) -> Horizon | None:
        """Move `excluded` to the first time at which inputs might carry the state far enough along it."""
        # Horizons that are powers of two come up again, and their tables with them.
        horizon = float(np.ldexp(1.0, np.frexp(1.25 * tried or time_scale(self.problem))[1]))
        for _ in range(MAX_GROWTHS):
            if not 1 / _LONGEST < horizon < _LONGEST:
                break
            finding = check_too_early(self.problem, dual, self.excluded, horizon, self.deadline)
            if finding.lower is None and horizon > 2 * self.excluded > 2 * tried:
                horizon /= 2  # a shorter table may still fit
                continue
            if finding.lower is None:
                return self.gave_up(f"There {finding.reason}.")
            self.excluded = finding.lower if finding.lower > 1 / _LONGEST else 0.0
            if not finding.holds:
                return None
            horizon *= GROWTH
        return self.gave_up("The search stopped there.")
