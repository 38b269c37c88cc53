"""OSQP and the cvxpy solvers. They get a well-scaled problem, and their answer is only a starting point."""

from __future__ import annotations

import signal
import threading
import warnings
from typing import Any

import numpy as np

from posqp.core.data import Floats
from posqp.core.settings import Deadline, OutOfTime
from posqp.qp.outcome import Run
from posqp.qp.propose.interior import normalised
from posqp.qp.propose.process import call_apart
from posqp.qp.propose.program import Point, Program

_OSQP_WORK = 6e7  # matrix entries that its iterations may visit. Refinement is faster from there on
_LONGEST_WAIT = 2.0  # seconds for which a solver may keep this process from seeing Ctrl-C
TIME_OPTIONS = {
    "osqp": "time_limit",
    "clarabel": "time_limit",
    "scs": "time_limit_secs",
    "highs": "time_limit",
}
_OSQP_LOCK = threading.RLock()  # two runs at once would leave OSQP's handler of Ctrl-C in place for good


def propose(solver: str, program: Program, run: Run, deadline: Deadline, floor: float) -> Point | None:
    """The solver's point, if it finds one in half of the time left.

    Its rows are orthonormal and its right side has length 1. No solver can be stopped while it factors a
    matrix, and some not at all, so one that may take long runs in a process of its own, which can be ended.
    """
    share, (count, rows) = Deadline.after(deadline.left / 2), program.V.shape
    try:
        share.spend(2e-10 * count * program.equalities**2 + 1e-8 * rows * (count + rows))
        unit, change, size = normalised(program, floor)
        if _longest_seconds(solver, unit) < min(share.left, _LONGEST_WAIT):
            found, ended = _solve(solver, unit, share.left)
        else:
            found, ended = call_apart(_solve, (solver, unit, share.left), share)
    except OutOfTime:
        found, ended = None, Run("out of time")
    except ChildProcessError:
        found, ended = None, Run("failed")
    run.status, run.iterations = ended.status, ended.iterations
    if found is None or not np.isfinite(np.r_[found]).all():
        return None
    return Point(np.clip(found[0] * size, program.lower, program.upper), change.multiplier(found[1]) * size)


def _longest_seconds(solver: str, program: Program) -> float:
    """Two to five times what was measured for dense rows."""
    count, rows = program.V.shape
    width = rows + (0 if program.coupling is None else len(program.coupling))
    factoring = 1e-8 * width**2 * (count + width / 3) + 2e-7 * count * (width + 5)
    if solver == "osqp":
        return float(factoring)
    if solver in ("clarabel", "scs", "piqp"):
        return float(4 * factoring + 1e-6 * count * (width + 10))
    return float(4 * factoring + 4e-9 * (count + rows) ** 3)  # such as an active-set method


def _solve(solver: str, program: Program, seconds: float) -> tuple[tuple[Floats, Floats] | None, Run]:
    run, seconds = Run(), float(np.clip(seconds, 1e-3, 1e9))
    found = _osqp(program, run, seconds) if solver == "osqp" else _cvxpy(solver, program, run, seconds)
    return found, run


def _weight(program: Program) -> Any:
    from scipy import sparse

    block = np.ones((1, 1)) if program.coupling is None else program.coupling
    return sparse.kron(sparse.identity(len(program.V) // len(block)), block, format="csc")


def _differences(program: Program) -> Any:
    from scipy import sparse

    differences = program.differences
    entries, rows = differences.weights * [[-1], [1]], np.tile(np.arange(len(differences)), 2)
    shape = len(differences), len(program.V)
    return sparse.csc_matrix((entries.ravel(), (rows, differences.pairs.ravel())), shape=shape)


def _osqp(program: Program, run: Run, seconds: float) -> tuple[Floats, Floats] | None:
    import osqp
    from scipy import sparse

    count, rows = program.V.shape
    # Column j of the constraints is row j of V, then a 1 for the variable's own bounds.
    entries = np.column_stack([program.V, np.ones(count)])
    places = np.column_stack([np.tile(np.arange(rows), (count, 1)), rows + np.arange(count)])
    starts = (rows + 1) * np.arange(count + 1)
    constraints = sparse.csc_matrix((entries.ravel(), places.ravel(), starts), shape=(rows + count, count))
    if program.differences:
        constraints = sparse.vstack([constraints, _differences(program)], format="csc")
    constraints.eliminate_zeros()
    least, most = program.d - program.below, program.d + program.above
    solver = osqp.OSQP(algebra="builtin")
    try:
        solver.setup(
            sparse.csc_matrix(sparse.triu(_weight(program))),
            np.zeros(count),
            constraints,
            np.r_[least[:rows], program.lower, least[rows:]],
            np.r_[most[:rows], program.upper, most[rows:]],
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
    with Deadline.after(seconds).holding(_OSQP_LOCK):
        result = solver.solve(raise_error=False)
    if result.info.status == "interrupted":
        signal.raise_signal(signal.SIGINT)  # OSQP took the Ctrl-C that was meant for the program
    run.status, run.iterations = str(result.info.status), int(result.info.iter)
    return (
        None if "infeasible" in run.status else (result.x, -np.r_[result.y[:rows], result.y[rows + count :]])
    )


def _cvxpy(solver: str, program: Program, run: Run, seconds: float) -> tuple[Floats, Floats] | None:
    import cvxpy

    if not len(program.d):
        return None
    v, least, most = cvxpy.Variable(len(program.V)), program.d - program.below, program.d + program.above
    values = [program.V.T @ v] if program.dense else []
    if program.differences:
        values.append(_differences(program) @ v)
    rows, is_equality = cvxpy.hstack(values), least == most
    # Each relation has its rows, and the sign that takes its dual value to their multiplier.
    relations = []
    if len(own := np.flatnonzero(is_equality)):
        relations.append((own, -1, rows[own] == most[own]))
    if len(own := np.flatnonzero(np.isfinite(most) & ~is_equality)):
        relations.append((own, -1, rows[own] <= most[own]))
    if len(own := np.flatnonzero(np.isfinite(least) & ~is_equality)):
        relations.append((own, 1, rows[own] >= least[own]))
    constraints = [relation for _, _, relation in relations]
    if len(floored := np.flatnonzero(np.isfinite(program.lower))):
        constraints.append(v[floored] >= program.lower[floored])
    if len(capped := np.flatnonzero(np.isfinite(program.upper))):
        constraints.append(v[capped] <= program.upper[capped])
    cost = cvxpy.Minimize(cvxpy.quad_form(v, _weight(program), assume_PSD=True) / 2)
    model = cvxpy.Problem(cost, constraints)
    options = {TIME_OPTIONS[solver]: seconds} if solver in TIME_OPTIONS else {}
    try:
        with warnings.catch_warnings(action="ignore"):
            model.solve(solver=solver.upper(), **options)
    except cvxpy.SolverError:
        run.status = "failed"
        return None
    run.status, run.iterations = str(model.status), int(model.solver_stats.num_iters or 0)
    if v.value is None or any(relation.dual_value is None for _, _, relation in relations):
        return None
    multiplier = np.zeros(len(program.d))
    for own, sign, relation in relations:
        multiplier[own] += sign * np.ravel(relation.dual_value)
    return v.value, multiplier
