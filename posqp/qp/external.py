"""OSQP and the cvxpy solvers. They get a well-scaled problem, and their answer is only a starting point."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from posqp.data import Floats
from posqp.qp.interior import normalised
from posqp.qp.outcome import Run
from posqp.qp.program import Point, Program
from posqp.settings import Deadline

_OSQP_WORK = 6e7  # matrix entries that its iterations may visit. Refinement is faster from there on


def propose(solver: str, program: Program, run: Run, deadline: Deadline, floor: float) -> Point | None:
    """The solver's point, if it has one. Rows are orthonormal and the right side has length 1."""
    unit, T, size = normalised(program, floor)
    seconds = max(deadline.left / 2, 1e-3)
    found = _osqp(unit, run, seconds) if solver == "osqp" else _cvxpy(solver, unit, run)
    if found is None or not np.isfinite(np.r_[found]).all():
        return None
    return Point(np.clip(found[0] * size, 0, program.upper), T @ found[1] * size)


def _weight(program: Program) -> Any:
    from scipy import sparse

    block = np.ones((1, 1)) if program.coupling is None else program.coupling
    return sparse.kron(sparse.identity(len(program.V) // len(block)), block, format="csc")


def _osqp(program: Program, run: Run, seconds: float) -> tuple[Floats, Floats] | None:
    import osqp
    from scipy import sparse

    count, rows = program.V.shape
    # Column j of the constraints is row j of V, then a 1 for the variable's own bounds.
    entries = np.column_stack([program.V, np.ones(count)])
    places = np.column_stack([np.tile(np.arange(rows), (count, 1)), rows + np.arange(count)])
    starts = (rows + 1) * np.arange(count + 1)
    constraints = sparse.csc_matrix((entries.ravel(), places.ravel(), starts), shape=(rows + count, count))
    constraints.eliminate_zeros()
    least = np.where(np.arange(rows) < program.equalities, program.d, -np.inf)
    solver = osqp.OSQP(algebra="builtin")
    try:
        solver.setup(
            sparse.csc_matrix(sparse.triu(_weight(program))),
            np.zeros(count),
            constraints,
            np.r_[least, np.zeros(count)],
            np.r_[program.d, program.upper],
            verbose=False,
            polishing=False,  # it prints whatever `verbose` says, and posqp refines the point itself
            scaling=0,
            rho=1.0,
            adaptive_rho=constraints.nnz < 200_000,  # each change of rho costs a new factorisation
            eps_abs=1e-6,
            eps_rel=1e-5,
            max_iter=int(np.clip(_OSQP_WORK / constraints.nnz, 25, 4000)),
            time_limit=seconds,
        )
    except osqp.OSQPException:
        run.status = "setup failed"
        return None
    result = solver.solve(raise_error=False)
    run.status, run.iterations = str(result.info.status), int(result.info.iter)
    return None if "infeasible" in run.status else (result.x, -result.y[:rows])


def _cvxpy(solver: str, program: Program, run: Run) -> tuple[Floats, Floats] | None:
    import cvxpy

    v, count = cvxpy.Variable(len(program.V)), program.equalities
    capped = np.flatnonzero(np.isfinite(program.upper))
    rows = [program.V[:, :count].T @ v == program.d[:count]] if count else []
    if count < len(program.d):
        rows.append(program.V[:, count:].T @ v <= program.d[count:])
    bounds = [v >= 0, *([v[capped] <= program.upper[capped]] if len(capped) else [])]
    cost = cvxpy.Minimize(cvxpy.quad_form(v, _weight(program), assume_PSD=True) / 2)
    model = cvxpy.Problem(cost, rows + bounds)
    try:
        with warnings.catch_warnings(action="ignore"):
            model.solve(solver=solver.upper())
    except cvxpy.SolverError:
        run.status = "failed"
        return None
    run.status, run.iterations = str(model.status), int(model.solver_stats.num_iters or 0)
    if v.value is None or not rows or any(row.dual_value is None for row in rows):
        return None
    return v.value, -np.concatenate([np.ravel(row.dual_value) for row in rows])
