"""Other solvers heed the time limit and Ctrl-C."""

import os
import signal
import threading
import time

import cvxpy
import osqp
import pytest

import posqp
from posqp.core.settings import Deadline, OutOfTime
from posqp.qp.propose import external
from posqp.qp.propose.process import call_apart

# x = u[0]/4 + u[1]/2 + u[2], so the least energy is 1 / (1/16 + 1/4 + 1).
HALVING = posqp.Problem(posqp.DiscreteSystem([[0.5]], [1]), [1], 3)


@pytest.mark.parametrize("solver", ["osqp", "clarabel"])
def test_a_solver_in_its_own_process_gives_its_point(solver, monkeypatch):
    monkeypatch.setattr(external, "_LONGEST_WAIT", 0)
    solution = posqp.solve(HALVING, solver, time_limit=120)
    assert solution.stages[0].status in ("solved", "optimal")
    assert solution.energy == pytest.approx(16 / 21)


def test_a_process_is_ended_at_the_deadline():
    with pytest.raises(OutOfTime):
        call_apart(time.sleep, (600,), Deadline.after(0.5))


def test_a_process_that_dies_gives_no_answer():
    with pytest.raises(ChildProcessError):
        call_apart(os._exit, (3,), Deadline.after(120))


def test_a_solver_that_cannot_fit_leaves_the_problem_to_newton(monkeypatch):
    def too_slow(*_):
        raise OutOfTime

    monkeypatch.setattr(external, "_LONGEST_WAIT", 0)
    monkeypatch.setattr(external, "call_apart", too_slow)
    solution = posqp.solve(HALVING, "osqp")
    assert (solution.stages[0].status, solution.energy) == ("out of time", pytest.approx(16 / 21))


@pytest.mark.parametrize("solver", ["clarabel", "scs", "highs"])
def test_a_solver_is_told_its_share_of_the_time(solver, monkeypatch):
    if solver.upper() not in cvxpy.installed_solvers():
        pytest.skip("the solver is not installed")
    told, solve = [], cvxpy.Problem.solve

    def spy(model, solver, **options):
        told.extend(options.values())
        return solve(model, solver=solver, **options)

    monkeypatch.setattr(cvxpy.Problem, "solve", spy)
    assert posqp.solve(HALVING, solver, time_limit=100).stages[0].status == "optimal"
    assert 0 < told[0] <= 50


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_inside_osqp_stops_the_solve(monkeypatch):
    solve = osqp.OSQP.solve

    def endless(solver, **options):
        solver.update_settings(max_iter=2**31 - 1, check_termination=0)
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
        return solve(solver, **options)

    monkeypatch.setattr(osqp.OSQP, "solve", endless)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            posqp.solve(HALVING, "osqp", time_limit=10)
    finally:
        signal.signal(signal.SIGINT, before)
