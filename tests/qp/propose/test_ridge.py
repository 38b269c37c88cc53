"""Problems too ill conditioned for doubles, against the exact solver and linear algebra in fractions."""

from fractions import Fraction

import numpy as np
import pytest
import second_method

import posqp
from posqp.core.settings import Settings
from posqp.formulation.formulate import formulate
from posqp.qp.along_ridge import along_ridge
from posqp.qp.outcome import Log


def rod(n, ends):
    A = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    return posqp.DiscreteSystem((np.eye(n) + 0.4 * A).round(1), 0.4 * np.eye(n)[:, [0, -1][:ends]])


def reach(system, steps):
    A, blocks = second_method.fractions(system.A), [second_method.fractions(system.B)]
    for _ in range(steps - 1):
        blocks.insert(0, A @ blocks[0])
    return np.hstack(blocks)


@pytest.mark.parametrize("U", [None, 1])
def test_a_planted_optimum_is_found_without_the_active_set_method(U):
    # u = clip(Rᵀy) is the optimum for its own target, whatever y is.
    system, rng = rod(24, 1), np.random.default_rng(0)
    R = reach(system, 90)
    chosen = np.round(89 - 89 * np.linspace(0, 1, 24) ** 2 * 0.74 - np.arange(24)).astype(int)
    u = np.clip(
        second_method.some_solution(R[:, chosen].T, second_method.fractions(rng.integers(1, 9, 24) / 10)) @ R,
        0,
        U,
    )
    found = posqp.solve(posqp.Problem(system, R @ u, 90, U=U, strict=False))
    assert (found.status, found.tie) == ("optimal", False)
    assert found.energy == pytest.approx(float(u @ u), rel=1e-6)
    assert not any(stage.solver.startswith("active set,") for stage in found.stages)


def test_a_target_that_was_computed_in_doubles_is_reached_within_a_tie():
    # R is square and invertible, and the one input that meets the rounded target has a negative entry.
    system, planted = rod(40, 1), np.linspace(0.2, 0.8, 40)[:, None]
    R = reach(system, 40)
    target = system.simulate(planted).x[-1]
    found = posqp.solve(posqp.Problem(system, target, 40))
    exact = second_method.some_solution(R, second_method.fractions(target))
    assert (found.status, found.tie) == ("optimal", min(exact) < 0)
    reached = R @ np.array([Fraction(x) for x in found.u.ravel()])
    np.testing.assert_allclose(reached.astype(float), target, rtol=2e-12)


def test_the_bound_needed_by_an_ill_conditioned_rod():
    # R is square and invertible, so the planted input is the only one.
    system, planted = rod(20, 1), second_method.fractions(np.linspace(0.5, 2.4, 20).round(1))
    found = posqp.solve(posqp.Problem(system, reach(system, 20) @ planted, 20, U=1))
    assert (found.reason, found.first_reason) == ("bound_too_low", True)
    assert found.bound_needed == pytest.approx(2.4, rel=1e-5)


def test_a_symmetry_puts_a_target_outside_the_range():
    # The two neighbours of the driven node of a ring stay equal.
    ring = posqp.DiscreteSystem((np.roll(np.eye(16), 1, 0) + np.roll(np.eye(16), -1, 0)) / 3, np.eye(16)[0])
    found = posqp.solve(posqp.Problem(ring, np.arange(1, 17), 30))
    assert (found.reason, found.first_reason) == ("outside_range", True)
    assert not (found.certificate.separator_exact @ reach(ring, 30)).any()


def test_a_reason_that_may_not_be_the_first_says_so():
    ring = posqp.DiscreteSystem((np.roll(np.eye(80), 1, 0) + np.roll(np.eye(80), -1, 0)) / 3, np.eye(80)[0])
    found = posqp.solve(posqp.Problem(ring, np.arange(1, 81), 120))
    assert (found.reason, found.first_reason) == ("outside_cone", False)
    assert "was not settled" in found.message


@pytest.mark.parametrize("seed", range(4))
def test_one_input_for_many_states_is_decided_on_the_path(seed):
    # A part of the planted input reaches the target, but for rounding.
    rng = np.random.default_rng(seed)
    A = rng.random((30, 30)) * (rng.random((30, 30)) < 0.13) + np.roll(np.eye(30), 1, 0)
    system, planted = (
        posqp.DiscreteSystem(A / np.abs(np.linalg.eigvals(A)).max(), np.eye(30)[0]),
        rng.random((60, 1)),
    )
    target = system.simulate(planted * (rng.random((60, 1)) < 0.6)).x[-1]
    found = posqp.solve(posqp.Problem(system, target, 60, U=1))
    assert found.energy <= np.sum(planted**2)
    np.testing.assert_allclose(system.simulate(found.u).x[-1], target, rtol=1e-11)
    assert found.stages[-1].solver.startswith("ridge path")


@pytest.mark.parametrize(
    "keys",
    [
        {"rate": 0.3},
        {"x_max": 0.72},
        {"budget": 6.5},
        {"aim": "at_least"},
        {"u_min": -np.inf, "tolerance": 0.01},
    ],
)
def test_the_path_with_slacks_agrees_with_exact_mode(keys):
    problem, settings = (
        posqp.Problem(rod(3, 1), [0.5, 0.4, 0.2], 14, **keys),
        Settings.read("auto", False, 30),
    )
    exact = posqp.solve(problem, exact=True)
    with np.errstate(all="ignore"):
        *_, passage = along_ridge(formulate(problem, settings.deadline), True, settings, Log())
    assert keys.keys() & {"aim", "tolerance", *(each.key for each in exact.binding)}
    assert passage.proof.energy == pytest.approx(exact.energy, rel=1e-6)


def test_doubles_are_chosen_that_arrive_under_both_readings():
    # The last digit of the first inputs moves the end by some 0.001.
    rng = np.random.default_rng(0)
    A, x0 = np.round(rng.uniform(5, 15, (8, 8)), 1), -np.ones(8)
    system = posqp.DiscreteSystem(A, np.eye(8))
    found = posqp.solve(posqp.Problem(system, np.ones(8), 7, x0=x0, u_min=-np.inf))
    assert found.status == "optimal"
    for reading in (Fraction, lambda x: Fraction(repr(x))):
        x = second_method.fractions(x0)
        for u in found.u.tolist():
            x = second_method.fractions(A) @ x + np.array([reading(each) for each in u])
        assert max(abs(x - 1)) <= 1e-6


def test_a_least_energy_that_doubles_cannot_reach_is_named():
    system, target = rod(30, 1), second_method.fractions(np.arange(30) % 2)
    u = second_method.some_solution(reach(system, 30), target)
    found = posqp.solve(posqp.Problem(system, target, 30, u_min=-np.inf))
    assert found.status == "undecided"
    assert f"the least energy is {float(u @ u):.4e}"[:-5] in found.message


def test_a_bound_that_turns_on_the_last_digits_is_left_open_after_few_rounds():
    system = posqp.DiscreteSystem(rod(6, 2).A, rod(6, 2).B[:, [0, 1, 0]])
    problem = posqp.Problem(system, np.sin(np.pi * np.arange(1, 7) / 7), 61, U=[2, 2, 0], strict=False)
    found = posqp.solve(problem, time_limit=600)
    assert (found.reason, found.first_reason, found.bound_needed) == ("bound_too_low", True, None)
    assert "A larger U would reach it" in found.message
    assert sum(stage.solver.startswith("ridge path") for stage in found.stages) < 12
    assert posqp.verify(found).ok and posqp.solve(problem.replace(U=[100, 100, 0])).status == "optimal"
