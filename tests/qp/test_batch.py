"""Batches large enough to share their passes over R. Clipped inputs are optimal for what they reach."""

import numpy as np
import pytest

import posqp
from posqp.qp.prove.rows import Rows

STATES, STEPS = 90, 6


def network(kind, rng):
    A = np.roll(np.eye(STATES), 1, 0) * 0.7 + rng.random((STATES, STATES)) / (5 * STATES)
    if kind == "signed":
        A *= rng.choice([-1, 1], A.shape)
    if kind == "fractional":
        return posqp.FractionalSystem(A / 2 - 0.5 * np.eye(STATES), np.eye(STATES), 0.5)
    return posqp.DiscreteSystem(A, np.eye(STATES))


@pytest.mark.parametrize("spread", [0.2, 0.6], ids=["few at a bound", "many at a bound"])
@pytest.mark.parametrize("kind", ["positive", "signed", "fractional"])
def test_a_batch_finds_its_planted_optima(kind, spread):
    rng = np.random.default_rng(0)
    system, weights = network(kind, rng), rng.uniform(1, 1.2, STATES)
    R = system.reachability_matrix(STEPS)
    planted = np.clip(rng.normal(0.5, spread, (55, STATES)) @ R / np.tile(weights, STEPS), 0, 0.9)
    starts = rng.random((55, STATES))
    targets = planted @ R.T + starts @ system.transition(STEPS).T
    problem = posqp.Problem(system, targets[0], STEPS, Q=weights, U=0.9, strict=False)
    batch = posqp.solve_many(problem, targets, starts)
    assert batch.energies == pytest.approx(planted**2 @ np.tile(weights, STEPS), rel=1e-6)
    for solution, target, inputs in zip(batch.solutions, targets, planted, strict=True):
        np.testing.assert_allclose(solution.u[::-1].ravel(), inputs, atol=1e-6)
        np.testing.assert_allclose(solution.x[-1], target, atol=1e-8)


def test_odd_targets_get_their_own_answers_and_leave_the_others_theirs():
    # Integrators spread a rise evenly: each input is rise / steps.
    problem = posqp.Problem(posqp.DiscreteSystem(np.eye(STATES), "identity"), np.ones(STATES), 4, U=1)
    targets = np.ones((7, STATES))
    targets[1:6, 0] = [0, -1, 6, 1e295, 2]
    batch = posqp.solve_many(problem, targets)
    rest = (STATES - 1) / 4
    np.testing.assert_allclose(batch.energies - rest, [1 / 4, 0, np.nan, np.nan, np.nan, 1, 1 / 4], atol=1e-9)
    assert [row["reason"] for row in batch.rows[2:5]] == ["outside_cone", "bound_too_low", "bound_too_low"]
    assert batch.rows[3]["bound_needed"] == pytest.approx(1.5)


def test_the_proofs_of_a_batch_pass_over_the_columns_together(monkeypatch):
    shapes, gains = [], Rows.gains
    monkeypatch.setattr(Rows, "gains", lambda self, y: shapes.append(y.shape) or gains(self, y))
    problem = posqp.Problem(posqp.DiscreteSystem(np.eye(3), "identity"), [1, 1, 1], 4)
    posqp.solve_many(problem, np.arange(1, 31).reshape(10, 3))
    assert shapes == [(10, 3)]


def test_a_wrong_proposal_in_a_batch_is_not_accepted(monkeypatch):
    from posqp.qp import batch as together

    honest = together.newton_together
    monkeypatch.setattr(together, "newton_together", lambda *arguments: honest(*arguments)[::-1])
    problem = posqp.Problem(posqp.DiscreteSystem(np.eye(2), "identity"), [1, 1], 4)
    assert posqp.solve_many(problem, [[2, 2], [4, 4]]).energies == pytest.approx([2, 8])


def test_a_batch_uses_the_solver_that_was_asked_for():
    problem = posqp.Problem(posqp.DiscreteSystem(np.eye(2), "identity"), [1, 1], 4)
    batch = posqp.solve_many(problem, [[2, 2], [4, 4]], solver="osqp")
    assert [solution.stages[0].solver for solution in batch.solutions] == ["osqp", "osqp"]


def test_a_batch_with_many_inputs_at_a_bound_takes_fewer_steps_than_alone():
    rng = np.random.default_rng(0)
    system = posqp.DiscreteSystem(np.roll(np.eye(60), 1, 0) * 0.9 + rng.random((60, 60)) / 600, np.eye(60))
    R = system.reachability_matrix(30)
    planted = np.clip(rng.normal(0.1, 1, (6, 60)) @ R, 0, 1)  # optimal for the targets that they reach
    targets = planted @ R.T
    problem = posqp.Problem(system, targets[0], 30, U=1, strict=False)
    batch = posqp.solve_many(problem, targets)
    alone = [posqp.solve(problem.replace(xf=target)) for target in targets]
    assert batch.energies == pytest.approx(np.sum(planted**2, axis=1), rel=1e-6)
    assert sum(s.stages[0].iterations for s in batch.solutions) < sum(s.stages[0].iterations for s in alone)
