"""Fractional inputs that ride a state limit, against derivations with the Mittag-Leffler function."""

import cvxpy as cp
import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy.linalg import expm
from scipy.optimize import linprog

import posqp
from posqp import ContinuousSystem, Problem
from posqp.continuous.dual import Dual
from posqp.continuous.peaks import near_limits
from posqp.continuous.switching import Switching
from posqp.core.settings import UNLIMITED
from posqp.formulation.response import Response


def rise(t, alpha, rate=1.0):
    """The step response of D^α x = −rate·x + u."""
    z = -rate * np.clip(t, 0, None) ** alpha
    return (1 - mittag_leffler(np.asarray(z, complex), alpha, 1).real) / rate


@pytest.mark.parametrize("alpha", [0.5, 0.7, 0.95])
def test_the_samples_of_a_spread_multiplier_enclose_it(alpha):
    # A brief, tall density, and then one that falls. Each term adds its mean of K, a difference of steps.
    edges = np.union1d([0.01, 0.0101], np.linspace(0, 4, 33))
    times, ends = edges[1:20], edges[2:21]
    weights = -np.append(1, np.diff(edges[2:21]) / (1 + times[1:]))
    dual = Dual(np.zeros(1), times, np.zeros(len(times), int), weights, spread_to=ends)
    problem = Problem(ContinuousSystem(-1, 1, alpha), [0.5], tf=4, x_max=1)
    with np.errstate(all="ignore"):
        samples = Switching(Response.of(problem, UNLIMITED), edges, dual).samples
    places = np.linspace(0, 1, 49)
    at = (samples.cuts[:-1, None] + np.diff(samples.cuts)[:, None] * places)[..., None]
    z = (rise(at - times, alpha) - rise(at - ends, alpha)) @ (weights / (ends - times))
    chords = [np.interp(places, np.linspace(0, 1, len(row)), row) for row in samples.values[..., 0]]
    assert np.all(np.abs(z - chords) <= samples.margins + 1e-10)
    assert not samples.masses[1].any() and not samples.masses[-1].any()
    assert samples.margins[-1, 0] < 1e-3 * abs(z[-1, -1])  # the two ramps of the first term cancel


@pytest.mark.parametrize("alpha", [0.4, 0.7, 1])
@pytest.mark.parametrize("level", [0, 1])
def test_only_a_limit_that_a_pulse_cannot_reach_is_spared_the_search(alpha, level):
    system = ContinuousSystem([[-2, 0], [1, -1]], [1, 0], alpha)
    edges, u = np.append(0, np.geomspace(1e-3, 4, 20)), np.append(1e3, np.full(19, level))
    lags = np.geomspace(1e-4, 4, 2000)[:, None] - edges
    first, slow = (-np.diff(rise(lags, alpha, rate)) @ u for rate in (2, 1))
    peaks = np.array([first.max(), (slow - first).max()])

    def near(factor):
        response = Response.of(Problem(system, [0, 0], tf=4, x_max=factor * peaks), UNLIMITED)
        return [limit.state for limit in near_limits(response, 4 - edges, u[:, None])]

    assert near(0.999) == [0, 1]
    assert near(5) == {0.4: [0, 1], 0.7: [0], 1: []}[alpha]  # K has a bound where its orders sum to 1 or more


def two_tanks(alpha, side, share):
    """With x1 ≤ 1, x2 ends at most at the step response, as x1 = 1 does: u = 1 + t^−α / Γ(1 − α)."""
    system, most = ContinuousSystem([[-1, 0], [1, -1]], [1, 0], alpha, C=[0, 1]), float(rise(3.0, alpha))
    keys = {"x_max": [1, np.inf]} if side > 0 else {"x_min": [-1, -np.inf], "u_min": -np.inf, "U": 0.1}
    return Problem(system, yf=[side * share * most], tf=3, **keys), most


@pytest.mark.parametrize(("alpha", "side"), [(0.5, 1), (0.6, -1), (0.7, 1), (0.9, 1)])
def test_a_target_just_beyond_what_a_limit_lets_through(alpha, side):
    problem, most = two_tanks(alpha, side, 1.02)
    solution, near = posqp.solve(problem, time_limit=300), posqp.nearest(problem, time_limit=300)
    assert (solution.status, solution.reason) == ("infeasible", "state_limit")
    assert near.status == "found"
    assert near.lower_bound <= 0.02 * most <= near.distance + 2e-6
    assert posqp.verify(solution).ok and posqp.verify(near).ok


@pytest.mark.parametrize("alpha", [0.6, 0.8])
def test_a_target_just_within_it_has_no_distance(alpha):
    near = posqp.nearest(two_tanks(alpha, 1, 0.99)[0])
    assert (near.status, near.lower_bound) == ("found", 0)


@pytest.mark.parametrize("alpha", [0.6, 0.8])
def test_a_limit_on_a_state_that_the_input_reaches_through_another(alpha):
    # A chain with the rates 2, 1 and 1/2. By partial fractions its steps are sums of those of one state.
    system = ContinuousSystem([[-2, 0, 0], [1, -1, 0], [0, 1, -0.5]], [1, 0, 0], alpha, C=[0, 0, 1])
    edges = 4 * np.linspace(0, 1, 301) ** 2
    fast, middle, slow = (-np.diff(rise(edges[1:, None] - edges, alpha, rate)) for rate in (2, 1, 0.5))
    last = (2 * fast - 6 * middle + 4 * slow)[-1] / 3
    most = -linprog(-last, middle - fast, np.ones(300)).fun
    problem = Problem(system, yf=[1.05 * most], tf=4, x_max=[np.inf, 1, np.inf])
    solution, near = posqp.solve(problem, time_limit=300), posqp.nearest(problem, time_limit=300)
    assert (solution.status, solution.reason, near.status) == ("infeasible", "state_limit", "found")
    assert near.distance == pytest.approx(0.05 * most, abs=2e-3 * most)
    assert posqp.verify(solution).ok and posqp.verify(near).ok


@pytest.mark.parametrize(("n", "limit"), [(24, 3), (32, 8), (34, 5), (44, 5)])
def test_a_long_chain_that_its_first_limit_keeps_from_the_target(n, limit):
    # In a positive system no input does better than to hold the first compartment at its limit from t = 0.
    A = np.eye(n, k=-1) + 0.3 * np.eye(n, k=1)
    A -= np.diag(A.sum(axis=0) + 0.1)
    held = A * (np.arange(n) > 0)[:, None]
    assert limit * expm(held * 2 * n)[-1, 0] < 0.95
    system = ContinuousSystem(A, np.eye(n)[0], C=np.eye(n)[-1])
    solution = posqp.solve(Problem(system, yf=[1], tf=2 * n, x_max=limit), time_limit=300)
    assert (solution.status, solution.reason, solution.first_reason) == ("infeasible", "state_limit", True)
    assert posqp.verify(solution).ok


def test_a_bounded_input_does_not_get_past_the_limit_either():
    solution = posqp.solve(two_tanks(0.6, 1, 1.005)[0].replace(U=10))
    assert (solution.status, solution.reason) == ("infeasible", "state_limit")
    assert posqp.verify(solution).ok


@pytest.mark.parametrize("alpha", [0.6, 0.75])
def test_the_optimum_along_a_long_arc(alpha):
    system = ContinuousSystem([[-1, 0], [1, -0.5]], [1, 0], alpha, C=[0, 1])
    edges = np.linspace(0, 6, 301)
    first, second = (-np.diff(rise(edges[1:, None] - edges, alpha, rate)) for rate in (1, 0.5))
    u, target = cp.Variable(300, nonneg=True), 0.96 * float(rise(6.0, alpha, 0.5))
    rows = [first @ u <= 1, 2 * (second - first)[-1] @ u == target]
    energy = cp.Problem(cp.Minimize(cp.sum_squares(u) / 50), rows).solve(solver="CLARABEL")
    solution = posqp.solve(Problem(system, yf=[target], tf=6, x_max=[1, np.inf]))
    assert solution.status == "optimal" and posqp.verify(solution).ok
    assert solution.energy == pytest.approx(energy, rel=3e-3)
