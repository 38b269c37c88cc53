"""The problem as cvxpy objects, for constraints and costs that posqp does not know."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import linalg, sparse

from posqp.core import limits
from posqp.core.data import Floats
from posqp.core.errors import InputError
from posqp.core.settings import DEFAULT_TIME_LIMIT, Settings
from posqp.formulation.formulate import formulate
from posqp.problem import Problem, refuse_further_keys, statement_of
from posqp.qp.outcome import Log
from posqp.results import Certificate, Solution
from posqp.solver import solve
from posqp.systems.base import dynamics_of

# OSQP's defaults accept inputs that are visibly out of bounds.
_OSQP_OPTIONS = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000, "polishing": True}
_INDEPENDENT = 1e-10  # rows are made orthonormal only if their singular values span less than this


class CvxpyModel:
    """Add to `constraints` or replace `objective`, then call `solve`. See docs/extra-constraints.md.

    `u` has one row for each step, `x` one for each state 0..q, and `energy` is the problem's own cost.
    """

    def __init__(self, problem: Problem) -> None:
        if problem.steps is None and problem.intervals is None:
            key = "steps" if "steps" in dynamics_of(problem.system).problem_keys else "intervals"
            raise InputError(f"{key}: found none, expected a number, since a cvxpy model has a fixed size")
        refuse_further_keys(problem, "in to_cvxpy", "a cvxpy constraint in its place")
        self.problem = problem
        transfer = self._transfer = formulate(problem)
        if not (np.isfinite(transfer.columns.mid).all() and np.isfinite(transfer.rhs.mid).all()):
            raise InputError("to_cvxpy: found a response too large for doubles, expected a shorter horizon")
        self.u: Any = cp.Variable(transfer.bound.shape, name="u")
        self._flat = cp.vec(self.u, order="C")
        durations = transfer.step_weights
        root = sparse.kron(sparse.diags(np.sqrt(durations)), sparse.csr_array(linalg.cholesky(problem.Q)))
        self.energy: Any = cp.sum_squares(root.tocsr() @ self._flat)
        self.objective: Any = cp.Minimize(self.energy)
        self.constraints: list[Any] = self._own_constraints()
        self._original = tuple(self.constraints)

    @cached_property
    def x(self) -> Any:
        """The states as an affine expression in `u`. It is built on first use, since it can be large."""
        problem, (count, m) = self.problem, self.u.shape
        lead = dynamics_of(problem.system).lead
        free = statement_of(problem).states(np.zeros((count, m)))
        entries = "entries in the map from inputs to states"
        limits.require_at_most("x", free.size * count * m, limits.MAX_LIMIT_ENTRIES, entries)
        at_rest, response = problem.replace(x0=None, x_past=None), np.zeros((*free.shape, count, m))
        for step, j in np.ndindex(lead + 1, m):
            pulse = np.zeros((count, m))
            pulse[step, j] = 1
            response[..., step, j] = statement_of(at_rest).states(pulse)
        for step in range(lead + 1, count):  # a later pulse has the same response, delayed
            response[1:, :, step] = response[:-1, :, step - 1]
        forced = sparse.csr_array(response.reshape(free.size, -1)) @ self._flat
        return free + cp.reshape(forced, free.shape, order="C")

    def solve(
        self, solver: str = "osqp", *, time_limit: float = DEFAULT_TIME_LIMIT, **options: Any
    ) -> Solution:
        """Solve with what was added. `options` go to the cvxpy solver.

        The status is `optimal` or `infeasible` only where posqp's own proof carries over. Otherwise it is
        `undecided`, and `u` holds the solver's answer, if it has one.
        """
        settings, posed = Settings.read(solver, time_limit=time_limit), self._posed()
        own = {id(constraint) for constraint in self._original}
        if not own <= {id(constraint) for constraint in self.constraints}:
            return self._ask_solver(posed, settings, None, options)
        base = solve(self.problem, solver, time_limit=time_limit)
        added = [constraint for constraint in self.constraints if id(constraint) not in own]
        self.u.value = base.u
        if base.status == "infeasible":
            return replace(base, message=f"{base.message} Added constraints cannot change that.")
        same_cost = isinstance(self.objective, cp.Minimize) and self.objective.expr is self.energy
        if base.status == "optimal" and same_cost and all(map(self._holds, added)):
            note = " It also meets the added constraints, so it stays the optimum." if added else ""
            return replace(base, message=base.message + note)
        return self._ask_solver(posed, settings, base, options)

    def _own_constraints(self) -> list[Any]:
        transfer, count = self._transfer, int(self._transfer.is_equality.sum())
        size = transfer.columns.size.max(axis=0)
        size[size == 0] = 1
        rows, rhs = (transfer.columns.mid / size).T, transfer.rhs.mid / size
        R, d = rows[:count], rhs[:count]
        left, singular, right = linalg.svd(R, full_matrices=False)
        if len(singular) == count and singular[-1] > _INDEPENDENT * singular[0]:
            R, d = right, left.T @ d / singular
        constraints = [R @ self._flat == d, self.u >= 0]
        if len(bounded := np.flatnonzero(np.isfinite(transfer.upper))):
            constraints.append(self._flat[bounded] <= transfer.upper[bounded])
        if len(rows) > count:
            constraints.append(sparse.csr_array(rows[count:]) @ self._flat <= rhs[count:])
        return constraints

    def _posed(self) -> Any:
        try:
            posed = cp.Problem(self.objective, list(self.constraints))
        except (cp.DCPError, TypeError, ValueError) as error:
            raise InputError(f"model: found what cvxpy does not accept: {error}") from error
        if not posed.is_dcp():
            raise InputError("model: found a cost or constraint that is not convex by cvxpy's rules (DCP)")
        if unset := [parameter.name() for parameter in posed.parameters() if parameter.value is None]:
            raise InputError(f"model: found the parameter {unset[0]} without a value, expected one")
        return posed

    def _holds(self, constraint: Any) -> bool:
        """With no tolerance. A constraint on variables of the user's own has no value to check."""
        if not isinstance(constraint, cp.Constraint) or any(v is not self.u for v in constraint.variables()):
            return False
        with np.errstate(all="ignore"):
            parts = [constraint, *(limit for side in constraint.args for limit in side.domain)]
            return all(np.all(part.violation() <= 0) for part in parts)

    def _ask_solver(
        self, posed: Any, settings: Settings, base: Solution | None, options: dict[str, Any]
    ) -> Solution:
        name, log = "OSQP" if settings.solver in ("auto", "newton") else settings.solver.upper(), Log()
        if name == "OSQP":
            options = {**_OSQP_OPTIONS, "time_limit": settings.deadline.seconds, **options}
        self.u.value = None
        with log.stage(name.lower()) as run, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                posed.solve(solver=name, **options)
                run.status, run.iterations = posed.status, posed.solver_stats.num_iters or 0
            except cp.SolverError:
                run.status = "failed"
        message = f"Not proved: {name} reports {run.status!r} for the changed problem."
        answer = Solution(
            status="undecided",
            message=message,
            steps=self.problem.steps,
            stages=(*(base.stages if base else ()), *log.stages),
            problem=self.problem,
        )
        if run.status == "failed":
            return replace(answer, message=f'{message} If it is not a QP, try solve("clarabel").')
        if self.u.value is None or not np.isfinite(self.u.value).all():
            return answer
        return self._with_input(answer, posed, base)

    def _with_input(self, answer: Solution, posed: Any, base: Solution | None) -> Solution:
        """Add the solver's input, and what posqp can measure of it."""
        transfer, problem = self._transfer, self.problem
        u: Floats = np.array(self.u.value, dtype=float)
        if base:  # the problem's own bounds are still in force
            u = self.u.value = np.clip(u, 0, transfer.ceiling.reshape(u.shape))
        rows = transfer.first_rows(transfer.targets)
        misses = np.abs(rows.rhs.mid - u.ravel() @ rows.columns.mid)
        miss = float(np.max(misses / np.maximum(rows.row_scales(u), 1e-300)))
        worst = max((float(np.max(constraint.violation())) for constraint in posed.constraints), default=0)
        floor = (
            base.certificate.lower_bound if base and base.status == "optimal" and base.certificate else None
        )
        energy = transfer.energy(u)
        message = (
            f"{answer.message} Its input has the energy {energy:.6g}, misses the target by {miss:.1e} "
            f"(relative) and breaks no constraint by more than {worst:.1e}."
        )
        if floor is not None:
            message += f" Proved: no admissible input has an energy below {floor:.6g}."
        return replace(
            answer,
            message=message,
            energy=energy,
            u=u.copy(),
            x=statement_of(problem).states(u),
            time_to_go=statement_of(problem).edges(),
            certificate=Certificate(lower_bound=floor, target_miss=miss),
        )
