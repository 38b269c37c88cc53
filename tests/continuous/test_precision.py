"""Problems of order 1 that doubles cannot decide."""

import math

import flint
import numpy as np
import pytest

import posqp
from posqp import ContinuousSystem, Problem
from posqp.arithmetic.precise import Field
from posqp.core.settings import UNLIMITED
from posqp.systems.kernel import flow


@pytest.mark.parametrize("transposed", [False, True])
def test_the_flow_encloses_a_stiff_exponential(transposed):
    field, times = Field(192, UNLIMITED), np.array([0, 1e-9, 0.3, 2.0])
    with field.active():
        stiff = flow.Flow(field, field.array(np.array([[-1.0, 0], [999, -1000]])))
        found = stiff.apply(field, field.array(np.eye(2)), times, transposed=transposed)
        for time, rows in zip(map(flint.arb, times), found, strict=True):
            slow, fast = (-time).exp(), (-1000 * time).exp()
            true = np.array([[slow, 0], [slow - fast, fast]])
            for ball, value in zip(rows.flat, (true if transposed else true.T).flat, strict=True):
                assert ball.overlaps(flint.arb(value)) and ball.rad() < 1e-45


def test_a_level_that_is_only_approached_is_reached_within_a_tie():
    # With u = 1 for the time T, the miss is e^−T. In a tie, T is at least 27.6, and the energy T − 2.
    solution = posqp.solve(Problem(ContinuousSystem(-1, 1), [1], tf=40, U=1, strict=False))
    assert (solution.status, solution.tie) == ("optimal", True)
    assert -math.log(1e-12) - 2 < solution.certificate.lower_bound <= solution.energy <= 40
    saved = solution.to_dict()
    assert posqp.verify(saved).ok and not posqp.verify({**saved, "tie": False}).ok


@pytest.mark.parametrize("tf", [22, 25, 45])
def test_a_growing_start_that_is_cancelled(tf):
    # u = 2·e^−t has the energy 2. At tf = 45 the last digit of an edge moves the end by more than x0.
    solution = posqp.solve(Problem(ContinuousSystem(1, -1), [0], x0=[1], tf=tf))
    assert solution.status == "optimal" or tf > 22
    if solution.status == "undecided":
        return
    assert solution.energy == pytest.approx(2, rel=1e-4) and abs(solution.x[-1, 0]) <= 1e-6
    assert posqp.verify(solution).ok
    with flint.ctx.workprec(200):
        for read in (flint.arb, lambda number: flint.arb(repr(number))):
            growths = np.array([read(time).exp() for time in solution.time_to_go.tolist()])
            assert abs(growths[0] + np.diff(growths) @ [read(u) for u in solution.u[:, 0].tolist()]) < 1e-6


def test_the_states_of_a_growing_system_on_intervals():
    # The cheapest way to stop a growth mirrors it: x = e^−t at the edges.
    solution = posqp.solve(Problem(ContinuousSystem(1, -1), [0], x0=[1], tf=30, intervals=120))
    assert solution.status == "optimal" and posqp.verify(solution).ok
    assert solution.x[:60, 0] == pytest.approx(np.exp(-np.arange(60) / 4), abs=1e-6)
    assert abs(solution.x[-1, 0]) <= 1e-6


def test_the_states_of_the_nearest_input_to_a_growing_system():
    near = posqp.nearest(Problem(ContinuousSystem(1, -1), [0], x0=[1], tf=26, intervals=104))
    with flint.ctx.workprec(200):
        growths = np.array([flint.arb(26 - k / 4).exp() for k in range(105)])
        end = growths[0] + np.diff(growths) @ [flint.arb(u) for u in near.u[:, 0].tolist()]
    assert near.x[-1, 0] == pytest.approx(float(end), abs=1e-7)


def test_a_stiff_rod_on_intervals():
    # The energy is Clarabel's, on rows made orthonormal at 1,200 bits.
    A = 441 * (np.eye(20, k=1) + np.eye(20, k=-1) - 2 * np.eye(20))
    A[0, 1] = 882
    problem = Problem(ContinuousSystem(A, 441 * np.eye(20)[-1]), [5] * 20, x0=[1] * 20, tf=0.4, intervals=100)
    assert posqp.solve(problem).energy == pytest.approx(27.053766, rel=1e-5)
