"""The model: cvxpy's objects for a problem, and the way back to a Solution."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import linalg, sparse

from posqp.core import limits
from posqp.core.data import Floats
from posqp.core.digits import rounded_down
from posqp.core.errors import InputError
from posqp.core.settings import DEFAULT_TIME_LIMIT, UNLIMITED, OutOfTime, Settings
from posqp.cvxpy_model.reading import Reader, Unreadable
from posqp.cvxpy_model.unproved import ask_solver, require_known_options
from posqp.formulation.additions import Additions, X, shapes
from posqp.formulation.forms import state_map
from posqp.formulation.formulate import formulate
from posqp.problem import Problem, statement_of
from posqp.qp.added import solve_with_additions
from posqp.qp.outcome import Log
from posqp.results import Certificate, Solution
from posqp.solver import decide_posed, solve_with

_INDEPENDENT = 1e-10  # rows are made orthonormal only if their singular values span less than this
_SPARED = 0.25  # of the time left, for a solver's answer should the proof fail
_TERM_SECONDS = 2e-5  # to write one term of the additions, read it back and size it


class CvxpyModel:
    """A problem as cvxpy objects. Add to `constraints` or replace `objective`, then call `solve`:

        minimise `objective`, at first Σ u[k]ᵀ Q u[k], subject to the problem and what was added.

    Attributes:
        u: The variable, with one row for each step or interval.
        x: The states 0..q, as an affine expression in `u`.
        energy: The problem's own cost, as an expression.
        objective: `cp.Minimize(energy)`, until another is assigned.
        constraints: A list that starts with the problem's own. Only `solve` keeps u below a strict U.

    Example:
        >>> model = posqp.Problem(posqp.DiscreteSystem(1, 1), xf=[4], steps=4).to_cvxpy()
        >>> model.constraints.append(model.x[2] <= 1)
        >>> solution = model.solve()
        >>> solution.status, round(solution.cost, 6)
        ('optimal', 5.0)
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self._shapes = problem, shapes(problem)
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
        self._original, self._u, self._energy = tuple(self.constraints), self.u, self.energy

    @property
    def x(self) -> Any:
        """The states as an affine expression in `u`. It is built on first use, since it can be large."""
        return self._states

    @cached_property
    def _states(self) -> Any:
        shape, entries = self._shapes[X], "entries in the map from inputs to states"
        limits.require_at_most("x", shape[0] * shape[1] * self._flat.size, limits.MAX_LIMIT_ENTRIES, entries)
        response = state_map(self.problem, UNLIMITED)
        # Outermost is a reshape, which cvxpy keeps whole within other expressions, so that it is known again.
        return cp.reshape(sparse.csr_array(response[:, :-1]) @ self._flat + response[:, -1], shape, order="C")

    def solve(
        self, solver: str = "auto", *, time_limit: float = DEFAULT_TIME_LIMIT, **options: Any
    ) -> Solution:
        """The optimum with what was added, or the proof that there is none. It also sets `u.value`.

        Both are proved where the added constraints are linear in `u` and `x`, and the cost is a strictly
        convex quadratic. Any other model is `undecided`, with a solver's input, unless the problem's own
        answer still stands.

        Args:
            solver: As for `posqp.solve`. For a model that is not proved, "auto" is Clarabel, or OSQP if
                there are options and the model is a QP.
            time_limit: In seconds, for reading the model and solving it.
            options: For the cvxpy solver, which only a model that is not proved needs.

        Example:
            >>> model = posqp.Problem(posqp.DiscreteSystem(1, 1), xf=[4], steps=2).to_cvxpy()
            >>> model.constraints.append(model.u <= 1)
            >>> model.solve().reason
            'added_constraint'
        """
        settings, posed = Settings.read(solver, time_limit=time_limit), self._posed()
        name = settings.solver
        if settings.by_newton:
            name = "osqp" if options and posed.is_qp() else "clarabel"
        require_known_options(name, options)
        self._u.value, log = None, Log()
        own = {id(constraint) for constraint in self._original}
        if not own <= {id(constraint) for constraint in self.constraints}:
            why, base = "one of the problem's own constraints was removed", None
        else:
            added = {f"constraints[{k}]": c for k, c in enumerate(posed.constraints) if id(c) not in own}
            found = self._proved(added, settings.sparing(_SPARED), log)
            if isinstance(found, Solution):
                self._u.value = found.u
                return found
            why, base = found, solve_with(self.problem, settings.sparing(1 / 2), self._transfer)
            log.stages += base.stages
            if base.status == "infeasible":
                return replace(base, message=f"{base.message} Added constraints cannot change that.")
            if self._stays_optimal(base, list(added.values())):
                note = "cvxpy finds that it also meets the added constraints, so it stays the optimum."
                return replace(base, message=f"{base.message} {note}")
        told = ask_solver(posed, self._u, self._unit(base), name, options, settings.deadline, log)
        answer = Solution(
            status="undecided",
            message=f"Not proved: {why}. {told}.",
            steps=self.problem.steps,
            stages=tuple(log.stages),
            problem=self.problem,
        )
        return answer if self._u.value is None else self._with_input(answer, posed, base)

    def _proved(self, added: dict[str, Any], settings: Settings, log: Log) -> Solution | str:
        """The proved answer, or else why there is none."""
        u, x, energy = self._u, vars(self).get("_states"), self._energy
        nonnegative = bool(self._transfer.lower.min() >= 0)
        try:
            additions = Reader(nonnegative, u, x, energy, settings.deadline).additions(added, self.objective)
            settings.deadline.spend(_TERM_SECONDS * sum(map(len, additions.forms)))
            additions = Additions.read(self.problem, additions.to_dict())  # what is proved is what is saved
            decider = partial(decide_posed, self.problem)
            found = solve_with_additions(self.problem, self._transfer, additions, settings, decider)
        except (Unreadable, InputError) as error:
            return str(error)
        except OutOfTime:
            return "the time limit leaves too little for a proof"
        if found.status != "undecided":
            return found
        log.stages += found.stages
        return found.message.removeprefix("posqp could not prove an answer: ").rstrip(".")

    def _stays_optimal(self, base: Solution, added: list[Any]) -> bool:
        """Whether the problem's own optimum, at its own cost, meets what was added with no tolerance."""
        u, energy = self._u, self._energy
        same_cost = isinstance(self.objective, cp.Minimize) and self.objective.expr is energy
        only_u = all(variable is u for constraint in added for variable in constraint.variables())
        if not (base.status == "optimal" and same_cost and only_u):
            return False
        domains = [limit for constraint in added for side in constraint.args for limit in side.domain]
        u.value = base.u
        with np.errstate(all="ignore"):
            if all(np.all(constraint.violation() <= 0) for constraint in added + domains):
                return True
        u.value = None
        return False

    def _own_constraints(self) -> list[Any]:
        transfer, u = self._transfer, self._flat
        size = transfer.columns.size.max(axis=0)
        size[size == 0] = 1
        dense = len(size)
        rows, rhs = (transfer.columns.mid / size).T, transfer.rhs.mid[:dense] / size
        below, above = (margin[:dense] / size for margin in transfer.margins)
        equal = transfer.is_equality[:dense]
        constraints = []
        if equal.any():
            R, d = rows[equal], rhs[equal]
            left, singular, right = linalg.svd(R, full_matrices=False)
            if len(singular) == len(R) and singular[-1] > _INDEPENDENT * singular[0]:
                R, d = right, left.T @ d / singular
            constraints.append(R @ u == d)
        if len(floored := np.flatnonzero(np.isfinite(transfer.lower))):
            constraints.append(u[floored] >= transfer.lower[floored])
        if len(capped := np.flatnonzero(np.isfinite(transfer.upper))):
            constraints.append(u[capped] <= transfer.upper[capped])
        if (capped := np.isfinite(above) & ~equal).any():
            constraints.append(sparse.csr_array(rows[capped]) @ u <= (rhs + above)[capped])
        if (floored := np.isfinite(below) & ~equal).any():
            constraints.append(sparse.csr_array(rows[floored]) @ u >= (rhs - below)[floored])
        if transfer.differences:
            earlier, later = transfer.pairs
            constraints.append(cp.abs(u[later] - u[earlier]) <= transfer.margins[1][dense:])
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

    def _unit(self, base: Solution | None) -> Floats:
        """The likely size of each input: from the problem's own optimum, or else from what its rows name."""
        transfer = self._transfer
        root = transfer.root
        size = 0.0 if base is None or base.u is None else float(np.abs(base.u.ravel() * root).max())
        if not size:
            gains = (transfer.columns.size / root[:, None]).max(axis=0)
            size = float((np.abs(transfer.rhs.mid[: len(gains)]) / np.where(gains > 0, gains, np.inf)).max())
        return np.reshape((size or root.max()) / root, transfer.bound.shape)

    def _with_input(self, answer: Solution, posed: Any, base: Solution | None) -> Solution:
        """Add the solver's input, and what posqp can measure of it."""
        transfer, problem = self._transfer, self.problem
        u: Floats = np.array(self._u.value, dtype=float)
        if base:  # the problem's own bounds are still in force
            u = self._u.value = np.clip(u.ravel(), transfer.lowest, transfer.ceiling).reshape(u.shape)
        rows = transfer.first_rows(transfer.targets)
        with np.errstate(all="ignore"):
            scales = rows.row_scales(u)  # they are 0 for a problem that names no state but 0
            scales = np.where(scales > 0, scales, self._unit(base).ravel() @ rows.columns.size)
            miss = float(np.max(rows.misses(u.ravel()) / np.maximum(scales, 1e-300)))
            worst = max(
                (float(np.max(constraint.violation())) for constraint in posed.constraints), default=0
            )
            cost = float(self.objective.value) * (-1 if isinstance(self.objective, cp.Maximize) else 1)
        floor = (
            base.certificate.lower_bound if base and base.status == "optimal" and base.certificate else None
        )
        energy = transfer.energy(u)
        message = (
            f"{answer.message} Its input has the cost {cost:.6g} and the energy {energy:.6g}, "
            f"misses the target by {miss:.1e} (relative) and breaks no constraint by more than {worst:.1e}."
        )
        if floor is not None:
            message += f" Proved: no admissible input has an energy below {rounded_down(floor)}."
        return replace(
            answer,
            message=message,
            energy=energy,
            cost=cost,
            u=u.copy(),
            x=statement_of(problem).states(u),
            time_to_go=statement_of(problem).edges(),
            certificate=Certificate(lower_bound=floor, target_miss=miss),
        )
