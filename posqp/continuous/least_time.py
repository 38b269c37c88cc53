"""The least tf for a bounded source. Each separator rules out a stretch of times, up to the next try."""

from __future__ import annotations

import numpy as np

from posqp.continuous import separators
from posqp.continuous.gaps import Pull
from posqp.continuous.grid import merged, split
from posqp.continuous.refine import solve_refined
from posqp.continuous.response import Response, refuse_exact, system_of
from posqp.data import Floats
from posqp.errors import InputError
from posqp.problem import Problem
from posqp.results import Horizon
from posqp.settings import OutOfTime, Settings
from posqp.systems.kernel_contour import Unresolved
from posqp.tolerances import TIE

_MARGINS = (1e-4, 1e-3, 1e-2)  # past the time that is ruled out. A wider one follows an undecided try
_MAX_TRIES = 200
_GROWTH = 8.0
_MAX_GROWTHS = 16
_MARGIN_OF_NEVER = 1e-8  # for the rounding of A⁻¹B


def least_time(problem: Problem, settings: Settings) -> Horizon:
    refuse_exact(settings)
    if problem.U is None or problem.U.ndim > 1 or np.isinf(problem.U).any():
        raise InputError("U: found none, or one that varies, expected a bound on each input for the least tf")
    for key in ("intervals", "x_max"):
        if getattr(problem, key) is not None:
            raise InputError(f"{key}: found in a search for the least tf, expected only U to limit the input")
    march = _March(problem, settings)
    try:
        with np.errstate(all="ignore"):
            return march.run()
    except (OutOfTime, Unresolved) as error:
        return march.gave_up(f"The search stopped there: {error}.")


class _March:
    """No admissible input arrives before `excluded`."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.system = problem, settings, system_of(problem)
        self.C = np.eye(self.system.n) if problem.yf is None else self.system.C
        self.from_rest = not problem.x0.any()
        self.excluded = 0.0

    def run(self) -> Horizon:
        problem = self.problem
        y = problem._target.value - self.C @ problem.x0
        if not y.any():
            return Horizon(status="found", message="The start is the target.", tf=0.0, problem=problem)
        if self.from_rest and (never := self._never_by_structure()):
            return never
        tried = 0.0
        for _ in range(_MAX_TRIES):
            if ended := self._advance(y / np.abs(y).max(), tried):
                return ended
            for margin in _MARGINS:
                self.settings.deadline.spend()
                tried = self.excluded * (1 + margin)
                solution = solve_refined(problem.replace(tf=tried), self.settings)
                if solution.status != "undecided":
                    break
            if solution.status == "optimal":
                message = (
                    f"The least tf is {tried:.6g}. No admissible input arrives before {self.excluded:.6g}."
                )
                return Horizon(status="found", message=message, tf=tried, solution=solution, problem=problem)
            if solution.certificate is None or solution.certificate.separator is None:
                return self.gave_up(f"Just after that: {solution.message}", "undecided")
            y = solution.certificate.separator
        return self.gave_up("The search made too little headway there.", "undecided")

    def gave_up(self, why: str, status: str = "not_within_limit") -> Horizon:
        message = f"No admissible input arrives before {self.excluded:.6g}. {why}"
        return Horizon(status=status, message=message, problem=self.problem)

    def _never(self, y: Floats, why: str) -> Horizon:
        message = f"The target is never reached: {why}."
        return Horizon(status="never", message=message, separator=y, problem=self.problem)

    def _response(self, tf: float) -> Response:
        return Response.of(self.problem.replace(tf=tf))

    @property
    def _time_scale(self) -> float:
        return 1 / (self.system._kernel.fastest or 1)

    def _never_by_structure(self) -> Horizon | None:
        response = self._response(self._time_scale)
        transfer = response.held(np.array([0, response.tf]))
        if (y := separators.outside_range(response, transfer)) is not None:
            return self._never(y, "no input of any sign or size leads there")
        if (y := separators.against_signs(response, transfer)) is not None:
            return self._never(y, "it needs a negative input at every tf")
        return None

    def _advance(self, y: Floats, tried: float) -> Horizon | None:
        """Move `excluded` to the first time at which inputs might carry the state far enough along y."""
        if self.from_rest:
            self.excluded = tried  # an input may wait, so what is out of reach now was so before
        horizon = 2 * tried or self._time_scale
        for _ in range(_MAX_GROWTHS):
            self.settings.deadline.spend()
            response = self._response(horizon)
            edges = np.union1d(split(merged(np.zeros(1), response.table.edges), 32), self.excluded)
            short = self._shortfall(response, edges, y)
            if np.any(short[edges >= self.excluded] <= 0):
                break
            if self._tail(response, y) < short[-1]:
                return self._never(y, "U is too low for it, however long the source is on")
            self.excluded, horizon = horizon, horizon * _GROWTH
        else:
            return self.gave_up("The search stopped there.")
        while True:
            k = int(np.argmax((short <= 0) & (edges >= self.excluded)))
            if edges[k] == self.excluded or edges[k] - edges[k - 1] <= 1e-6 * edges[k]:
                break
            edges = np.union1d(edges, np.linspace(edges[k - 1], edges[k], 65)[1:-1])
            short = self._shortfall(response, edges, y)
        self.excluded = max(self.excluded, float(edges[max(k - 1, 0)]))
        if self.excluded < tried or not self.excluded:
            return self.gave_up("Just after that, the target lies too near the edge of reach.", "undecided")
        return None

    def _shortfall(self, response: Response, edges: Floats, y: Floats) -> Floats:
        """At each time, the least by which the state falls short of the target along y."""
        held, beyond = Pull.of(response, edges, response.held(edges), y).reach(response.U)
        free, error = self.system._free(self.problem.x0, edges)
        target, weights = self.problem._target.value, y @ self.C
        slack = (error + TIE * np.abs(free)) @ np.abs(weights) + TIE * np.abs(y) @ np.abs(target)
        return np.asarray(y @ target - free @ weights - slack - np.append(0, np.cumsum(held + beyond)))

    def _tail(self, response: Response, y: Floats) -> float:
        """The most that all later times add along y. A stable positive kernel has the integral −A⁻¹B."""
        system = self.system
        if not (self.from_rest and system._kernel.metzler and system.B.min() >= 0):
            return np.inf
        if np.linalg.eigvals(system.A).real.max() >= 0:
            return np.inf
        settled = np.linalg.solve(-system.A, np.c_[system.B, np.ones(system.n)])
        drift = np.abs(system.A) @ settled[:, -1]
        if not (settled[:, -1].min() > 0 and drift.max() < 1e12):  # else stability itself is in doubt
            return np.inf
        table, whole = system._table(response.tf), np.array([0, response.tf])
        so_far, error = table.integrals(whole), table.integral_errors(whole)
        left = settled[:, :-1] * (1 + _MARGIN_OF_NEVER + 1e-14 * drift.max()) - so_far[0] + error[0]
        return float((y @ self.C).clip(0) @ left @ response.U)
