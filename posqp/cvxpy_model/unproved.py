"""A model that posqp cannot prove, handed to a cvxpy solver in units in which its numbers are near 1."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from posqp.core.data import Floats
from posqp.core.errors import InputError
from posqp.core.settings import Deadline, OutOfTime
from posqp.qp.outcome import Log
from posqp.qp.propose.external import TIME_OPTIONS

# OSQP's defaults accept inputs that are visibly out of bounds.
_OSQP_OPTIONS = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000}
_ROUNDS, _WELL_SCALED = 3, 30  # it is solved again while the inputs are this many times off their unit
_SMALL_COST = 1e-3  # or while the cost is this small beside its unit
_LEAST_SHARE = 1e-7  # of an argument's spread, down to which an earlier answer may size it
# For cvxpy and the solver to take in one entry of a constant, without a look at the clock.
_ENTRY_SECONDS = 2e-6
_SOLVER_SHARE = 0.7  # of the time then left, since a solver ends the iteration that it has begun
# cvxpy's words for a solver that does not take the model, which differ between its versions.
_WRONG_KIND = ("cannot solve this problem", "could not be reduced to a QP", "not MIP-capable")


def require_known_options(solver: str, options: Mapping[str, Any]) -> None:
    """Each option is tried on a problem with one variable."""
    for key, value in options.items():
        if key == "verbose":
            continue
        v = cp.Variable()
        try:
            with warnings.catch_warnings(action="ignore"):
                cp.Problem(cp.Minimize(v), [v >= 1]).solve(solver=solver.upper(), **{key: value})
        except Exception as error:  # each solver has errors of its own
            causes = str(error.__cause__ or error.__context__ or error)
            if isinstance(error, cp.SolverError) and "failed" in causes:
                continue  # such as under a limit of one iteration
            raise InputError(
                f"{key}: found an option or a value that {solver} does not take: {causes}"
            ) from error


def ask_solver(
    posed: Any, u: Any, unit: Floats, solver: str, options: Mapping[str, Any], deadline: Deadline, log: Log
) -> str:
    """Sets the variables' values, or None, and says what the solver reported. `unit` is u's likely size."""
    found: dict[Any, Any] = dict.fromkeys(posed.variables())
    told, near = "", None
    for _ in range(_ROUNDS):
        try:
            scaled = _Scaled(posed, u, unit, near, deadline)
            outcome = _run(scaled.problem, solver, options, deadline, log)
        except OutOfTime as error:
            told = told or f"{solver} was not run, since {error}"
            break
        if u.value is None or not np.isfinite(u.value).all() or (told and scaled.problem.status != "optimal"):
            told = told or outcome
            break
        found, told, size = scaled.values(), outcome, float(np.abs(u.value).max())
        if size > 0 and not 1 / _WELL_SCALED < size < _WELL_SCALED:
            unit = unit * size
        elif 0 < abs(scaled.problem.value) < _SMALL_COST:
            near = found
        else:
            break
    for variable, value in found.items():
        variable.save_value(value)
    return told


def _run(problem: Any, solver: str, options: Mapping[str, Any], deadline: Deadline, log: Log) -> str:
    entries = sum(c.value.nnz if sparse.issparse(c.value) else c.size for c in problem.constants())
    deadline.spend(entries * _ENTRY_SECONDS)
    defaults: dict[str, Any] = dict(_OSQP_OPTIONS) if solver == "osqp" else {}
    if solver in TIME_OPTIONS and deadline.left < 1e9:
        defaults[TIME_OPTIONS[solver]] = max(_SOLVER_SHARE * (deadline.left - entries * _ENTRY_SECONDS), 1e-3)
    for variable in problem.variables():
        variable.save_value(None)
    with log.stage(solver) as run, warnings.catch_warnings(action="ignore"):
        try:
            problem.solve(solver=solver.upper(), **{**defaults, **options})
        except (cp.SolverError, ValueError) as error:
            run.status = "failed"
            if any(words in str(error) for words in _WRONG_KIND):
                other = "highs" if problem.is_mixed_integer() else "clarabel"
                return f'{solver} does not take this kind of model: try solve("{other}")'
            if deadline.left <= 0:
                return f"{solver} ran into the time limit of {deadline.seconds:g} s"
            if isinstance(error, cp.SolverError):
                return f"{solver} failed on it"
            return f"cvxpy refused it: {error}"
        run.status, run.iterations = problem.status, problem.solver_stats.num_iters or 0
    if run.status == cp.USER_LIMIT:
        return f"{solver} stopped at its limit on time or iterations, so its input may be far off"
    return f"{solver} reports {run.status!r}"


class _Scaled:
    """The same problem with each variable, each constraint, the cost and each atom's argument near 1.

    A solver's tolerances are absolute, and cvxpy adds a variable for each atom's value. Sizes are measured
    at a few random points, and at `near`, an earlier answer.
    """

    def __init__(
        self, posed: Any, u: Any, unit: Floats, near: Mapping[Any, Any] | None, deadline: Deadline
    ) -> None:
        self._near = near
        self.deadline, self._random = deadline, np.random.default_rng(0)
        self.units = {
            v: unit if v is u else float(unit.max())
            for v in posed.variables()
            if not any(v.attributes.get(key) for key in ("integer", "boolean", "bounds"))
        }
        self._variables = posed.variables()
        self._points = [[self._random.uniform(0, 1, v.shape) for v in self._variables] for _ in range(3)]
        self._rebuilt: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            cost = self._rebuild(posed.objective.expr)
            objective = type(posed.objective)(cost / self._size(cost, _LEAST_SHARE**2))
            self.problem = cp.Problem(objective, list(map(self._constraint, posed.constraints)))

    def values(self) -> dict[Any, Any]:
        return {v: None if v.value is None else v.value * self.units.get(v, 1) for v in self._variables}

    def _constraint(self, constraint: Any) -> Any:
        kinds = cp.constraints
        if not isinstance(constraint, kinds.Equality | kinds.Inequality):
            return type(constraint).copy(constraint, list(map(self._rebuild, constraint.args)))
        left, right = map(self._rebuild, constraint.args)
        scaled = cp.multiply(1 / self._spread(left - right), left - right)
        return scaled == 0 if isinstance(constraint, kinds.Equality) else scaled <= 0

    def _rebuild(self, node: Any) -> Any:
        if id(node) not in self._rebuilt:
            self.deadline.spend()
            self._rebuilt[id(node)] = self._in_units(node)
        return self._rebuilt[id(node)]

    def _in_units(self, node: Any) -> Any:
        if isinstance(node, cp.Variable):
            return cp.multiply(np.broadcast_to(self.units.get(node, 1.0), node.shape), node)
        if node.is_constant():
            return node
        args = list(map(self._rebuild, node.args))
        if node.is_atom_affine():
            return node.copy(args)
        varying = [not arg.is_constant() for arg in args]
        size = max(self._size(arg, _LEAST_SHARE) for arg in args if not arg.is_constant())
        for shrunk in (varying, [True] * len(args)):
            if (degree := self._degree(node, shrunk)) is not None:
                scaled = [
                    arg / size if is_shrunk else arg for arg, is_shrunk in zip(args, shrunk, strict=True)
                ]
                return size**degree * node.copy(scaled)
        return node.copy(args)

    def _degree(self, node: Any, chosen: list[bool]) -> float | None:
        """p, if the atom grows as t^p when the chosen arguments are multiplied by t."""
        values = [
            self._random.uniform(1, 2, arg.shape) if is_chosen else arg.value
            for arg, is_chosen in zip(node.args, chosen, strict=True)
        ]
        results = []
        for t in (1.0, 2.0**-200, 2.0**200):
            stretched = [
                t * value if is_chosen else value for value, is_chosen in zip(values, chosen, strict=True)
            ]
            try:
                results.append(float(np.sum(node.numeric(stretched))))
            except (ValueError, np.linalg.LinAlgError):
                return None
        if not all(0 < result < math.inf for result in results):
            return None
        down, up = (math.log2(result / results[0]) / 200 for result in results[1:])
        return round(up, 12) if abs(up + down) < 1e-12 else None

    def _size(self, expression: Any, least_share: float) -> float:
        """Its spread, or less where it was far smaller at the earlier answer, as for an unstable system."""
        spread = float(self._spread(expression).max())
        if self._near is None:
            return spread
        for variable, value in self._near.items():
            variable.save_value(value / self.units.get(variable, 1))
        return float(np.fmin(spread, np.maximum(np.max(abs(expression.value)), least_share * spread)))

    def _spread(self, expression: Any) -> Floats:
        """How much each entry changes with the variables, or 1 where that is 0 or not known."""
        values = []
        for point in self._points:
            for variable, value in zip(self._variables, point, strict=True):
                variable.save_value(value)
            value = expression.value
            values.append(np.real(value.toarray() if sparse.issparse(value) else value))
        spread = np.ptp(values, axis=0)
        known = np.isfinite(spread) & (spread > 0)
        return np.where(known, spread, spread[known].max() if known.any() else 1.0)
