import numpy as np
import pytest

import posqp


def test_a_large_batch_finds_its_planted_optima_in_fewer_steps_than_alone():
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
