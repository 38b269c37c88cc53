"""Responses known only to rounding. With as many held inputs as states, only one input meets the target."""

from dataclasses import replace

import flint
import numpy as np
import pytest

import posqp
from posqp.qp.propose import interior


def reached_by(inputs, spacing):
    """Decoupled states with the rates 1, 1 + spacing, …, which one input drives on intervals of length 1."""
    count = len(inputs)
    rates = 1 + spacing * np.arange(count)
    with flint.ctx.workprec(300):
        target = [
            sum(u * (a.exp() - 1) * (-a * (count - k)).exp() / a for k, u in enumerate(inputs))
            for a in map(flint.arb, rates)
        ]
        written = [x.str(50, radius=False) for x in target]
    system = posqp.ContinuousSystem(-np.diag(rates), np.ones(count))
    return posqp.Problem(system, written, tf=count, intervals=count, U=1)


ILL_CONDITIONED = reached_by([2.5, 0.5, 1, 0.75, 1.5], 1 / 32)


def test_bound_needed_is_not_understated_where_rounding_blurs_it():
    found = posqp.solve(ILL_CONDITIONED)
    assert found.reason == "bound_too_low"
    assert found.bound_needed == pytest.approx(2.5, rel=1e-5)


def test_a_blurred_bound_needed_is_left_out_where_there_is_no_higher_precision(monkeypatch):
    monkeypatch.setattr("posqp.formulation.response.held_in_balls", lambda _: None)
    found = posqp.solve(ILL_CONDITIONED)
    assert (found.reason, found.bound_needed) == ("bound_too_low", None)
    assert "was not found" in found.message


def test_an_iterate_that_misses_the_target_does_not_show_room_below_the_bound(monkeypatch):
    honest = interior.reaches

    def hasty(*arguments):
        for share, edge in honest(*arguments):
            yield share * 1.001, replace(edge, converged=False)
            yield share, edge

    monkeypatch.setattr(interior, "reaches", hasty)
    assert posqp.solve(reached_by([1, 0.5], 1.0)).reason == "touches_bound"


def mixed(seed, E, A, B, **outputs):
    """The same equations, mixed in doubles."""
    L = np.eye(len(A)) + np.random.default_rng(seed).uniform(-0.3, 0.3, (len(A), len(A)))
    return posqp.DescriptorSystem(L @ E, L @ A, L @ B, **outputs)


@pytest.mark.parametrize("seed", range(8))
def test_outputs_that_differ_only_by_rounding_count_as_dependent(seed):
    """x2 = 0.3·x1 at all times, so the first output stays 0."""
    system = mixed(seed, np.diag([1, 1, 0]), np.diag([0.5, 0.5, 1]), [1, 0.3, 0], C=[[-0.3, 1, 0], [1, 0, 0]])
    report = posqp.compare(posqp.Problem(system, yf=[1, 1], steps=4))
    assert report.qp.reason == "outside_range" and not report.closed_form.defined and posqp.verify(report).ok


@pytest.mark.parametrize("seed", range(8))
def test_no_bound_is_enough_where_only_rounding_would_help(seed):
    """x1 − x2 stays 0, so no U reaches a target with x1 ≠ x2."""
    system = mixed(seed, np.diag([1, 1, 0]), [[0.4, 0.1, 0], [0.2, 0.3, 0], [0, 0, 1]], [1, 1, 0])
    found = posqp.solve(posqp.Problem(system, [3, 9, 0], 3, U=1))
    assert (found.reason, found.bound_needed) == ("outside_range", None) and posqp.verify(found).ok


@pytest.mark.parametrize("seed", range(3))
def test_computed_matrices_keep_their_exact_mode(seed):
    problem = posqp.Problem(mixed(seed, np.diag([1, 0]), np.diag([0.5, -1]), [1, 0]), [1, 0], 2)
    report = posqp.compare(problem, exact=True)
    assert float(report.qp.energy_exact) == pytest.approx(0.8) and posqp.verify(report).ok


@pytest.mark.parametrize("solver", ["auto", "osqp"])
def test_a_weak_direction_that_the_solvers_drop_still_separates(solver):
    E = np.array(
        [
            [1.3868373641255805, -0.3812555596784106, 0.19728218688847768, 0.0],
            [-1.0256782677118663, 0.9918990153841338, 0.07112009365056962, 0.0],
            [2.273979132927665, -1.0206669691452177, 1.1621771205667633, 0.0],
            [-0.4236959158493843, 0.23025436700509738, -0.02372448707926947, 0.0],
        ]
    )
    A = np.array(
        [
            [0.6599803856000864, 0.1547994887807289, 0.006860434731009557, 0.08044978384698273],
            [1.1772657155741144, -0.5796141696532628, 0.5586343004576024, 0.13342665684372104],
            [0.005250662216280538, 0.018873611131830087, -0.0006466024886933111, -0.057250663057311524],
            [3.1942868748457793, -1.1658436690368776, 1.1319002566838743, 1.049288304713543],
        ]
    )
    B, xf = (
        np.array([[0.890270113041221], [-0.547139054900786], [0.29934104967389197], [-3.385468800611654]]),
        [0.2, 1.3, 1.2, 1.7],
    )
    # With w·A = 0 and w·B = 0, every later state has w·E x = 0, and the target does not.
    w = np.linalg.svd(A)[0][:, -1]
    assert np.abs(w @ np.hstack([A, B])).max() < 1e-12 and abs(w @ E @ xf) > 1e-3
    problem = posqp.Problem(posqp.DescriptorSystem(E, A, B), xf, 4, Q=10, start="slow")
    assert posqp.solve(problem, solver).reason == "outside_range"
