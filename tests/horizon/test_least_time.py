import math

import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy.optimize import brentq

from posqp import ContinuousSystem, InputError, Problem, shortest_horizon


def assert_least(problem, least):
    found = shortest_horizon(problem, time_limit=300)
    assert found.status == "found" and found.solution.status == "optimal"
    assert least <= found.tf <= least * (1 + 2e-4)


@pytest.mark.parametrize("alpha", [0.6, 1])
def test_charging_to_half_of_the_source(alpha):
    least = brentq(lambda t: mittag_leffler(-(t**alpha), alpha, 1).real - 0.5, 0.1, 2)
    assert_least(Problem(ContinuousSystem(-1, 1, alpha), [1], U=2), least)


def test_a_source_that_switches_off():
    # On for 1 s, which gives the speed 1 and the distance 1/2, then coasting for 2 s.
    assert_least(Problem(ContinuousSystem([[0, 1], [0, 0]], [0, 1]), [2.5, 1], U=1), 3)


def test_waiting_for_a_start_to_decay():
    assert_least(Problem(ContinuousSystem(-np.eye(2), np.eye(2)), [0.25, 1], x0=[1, 0], U=4), math.log(4))


@pytest.mark.parametrize(
    ("B", "xf", "U"), [(np.eye(2), [1, 1], 0.9), ([1, 0], [1, 1], 5), (np.eye(2), [1, -1], 5)]
)
def test_never(B, xf, U):
    assert shortest_horizon(Problem(ContinuousSystem(-np.eye(2), B, 0.8), xf, U=U)).status == "never"


@pytest.mark.parametrize("keys", [{}, {"U": 2, "intervals": 5}])
def test_it_needs_a_bound_and_a_free_input(keys):
    with pytest.raises(InputError, match="least tf"):
        shortest_horizon(Problem(ContinuousSystem(-1, 1), [1], **keys))


@pytest.mark.parametrize("U", [1e-5, 1e-7])
def test_an_arrival_that_comes_and_goes(U):
    # With the source on, x1 = sin t + U·(1 − cos t), which is at or above 1 only briefly.
    least = brentq(lambda t: math.sin(t) + U * (1 - math.cos(t)) - 1, 1, math.pi / 2)
    assert_least(
        Problem(ContinuousSystem([[0, 1], [-1, 0]], [0, 1], C=[1, 0]), yf=[1], x0=[0, 1], U=U), least
    )


@pytest.mark.parametrize("alpha", [0.5, 1])
@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize(("x0", "xf"), [(0, 1 / 3), (0.2, 1 / 3), (1, 0)])
def test_a_level_that_is_only_approached(x0, xf, strict, alpha):
    problem = Problem(ContinuousSystem(-3, 1, alpha), [xf], x0=[x0], U=1, strict=strict)
    assert shortest_horizon(problem).status == "never"


def test_an_arrival_that_lasts_a_millionth_of_its_time():
    least = brentq(lambda t: math.sin(5 * t) + 2e-6 * (1 - math.cos(5 * t)) - 0.5, 0, 0.2, xtol=1e-15)
    system = ContinuousSystem([[0, 5], [-5, 0]], [0, 1], C=[1, 0])
    assert_least(Problem(system, yf=[0.5], x0=[0, 1], U=1e-5), least)


CART = ContinuousSystem([[0, 1], [0, 0]], [0, 1])
LEAK = ContinuousSystem(-1, 1)


@pytest.mark.parametrize(
    ("problem", "least"),
    [
        (Problem(CART, [0, 0], x0=[-1, 0], u_min=-1, U=1), 2),
        # Half a second up to the top speed, a second and a half at it, and half a second to stop.
        (Problem(CART, [1, 0], u_min=-1, U=1, x_max=[np.inf, 0.5]), 2.5),
        (Problem(CART, [0, 0], x0=[1, 0], u_min=-1, U=1, x_min=[-np.inf, -0.5]), 2.5),
        # All of the budget at once, and then coasting.
        (Problem(CART, [1, 0], tolerance=[0, np.inf], U=1, budget=0.5), 2.25),
        (Problem(LEAK, [1.2], tolerance=0.2, U=2), math.log(2)),
        (Problem(LEAK, [1], x0=[3], aim="at_most", u_min=0.5, U=2), math.log(5)),
        (Problem(LEAK, [0], tolerance=1, u_min=-2, U=1, budget=-0.5), 0.25),
        # An input that cannot wait has passed this target for good by log 2.
        (Problem(LEAK, [0.5], u_min=1, U=2), math.log(4 / 3)),
    ],
)
def test_further_keys(problem, least):
    assert_least(problem, least)


@pytest.mark.parametrize(
    "keys",
    [
        {"budget": 0.9},
        {"x_max": 0.9},
        {"x_min": 0.5},
        {"u_min": -1, "U": 0.8, "tolerance": 0.1},
        {"U": -1, "u_min": -2},
    ],
)
def test_never_with_further_keys(keys):
    assert shortest_horizon(Problem(LEAK, [1], **{"U": 2, **keys})).status == "never"


def test_a_limit_upstream_holds_the_target_back_for_ever():
    chain = ContinuousSystem([[-1, 0], [1, -1]], [1, 0], C=[0, 1])
    assert shortest_horizon(Problem(chain, yf=[1], U=3, x_max=[0.8, np.inf])).status == "never"


def test_a_start_within_the_tolerance_takes_no_time():
    assert shortest_horizon(Problem(LEAK, [1], x0=[0.9], tolerance=0.2, U=2)).tf == 0


def test_a_limit_that_binds_while_a_start_decays():
    # x1 rises to its limit by log 2 and stays there. Until then, x2 = 2 − (1.5 + 2t)·e^−t.
    chain = ContinuousSystem([[-1, 0], [1, -1]], [1, 0], C=[0, 1])
    problem = Problem(chain, yf=[0.9], x0=[0, 0.5], U=2, x_max=[1, np.inf])
    at_limit = 2 - (1.5 + 2 * math.log(2)) / 2
    assert_least(problem, math.log(2) + math.log((1 - at_limit) / 0.1))
