"""Networks too large for fractions, whose answers follow from their shape."""

import numpy as np
import pytest

import posqp
from posqp.core.settings import Deadline
from posqp.qp.outcome import Run
from posqp.qp.propose.gram import Gram
from posqp.qp.propose.newton import newton
from posqp.qp.propose.program import Program

STATES, STEPS = 100, 20
RING = 0.8 * np.roll(np.eye(STATES), 1, 0)


def test_the_bound_needed_on_a_ring():
    # Each state is fed by its own inputs, one for each lag, with the gains 0.8ᵏ.
    target = np.random.default_rng(0).uniform(1, 9, STATES)
    found = posqp.solve(posqp.Problem(posqp.DiscreteSystem(RING, "identity"), target, STEPS, U=1))
    assert (found.reason, found.certificate.arithmetic) == ("bound_too_low", "double")
    assert found.bound_needed == pytest.approx(target.max() * 0.2 / (1 - 0.8**STEPS), rel=1e-6)


@pytest.mark.parametrize("U", [1, None])
def test_a_target_outside_the_cone_takes_no_linear_program(U):
    # The first state has no input, and its only source keeps as much as it passes on: x₁ ≤ x₁₀₀ always.
    A = RING / 2 + 0.4 * np.diag(np.arange(STATES) > 0)
    target = np.r_[2.0, np.ones(STATES - 1)]
    found = posqp.solve(posqp.Problem(posqp.DiscreteSystem(A, np.eye(STATES)[:, 1:]), target, STEPS, U=U))
    assert (found.reason, found.certificate.arithmetic) == ("outside_cone", "double")
    assert [stage.solver for stage in found.stages] == ["newton", "least squares"]


def test_the_multiplier_stays_small_where_the_dual_is_flat():
    # The first row is met only with v₁ at its bound, by every λ₁ of at least 2.
    program = Program.plain(np.array([[1.0, -1], [0, 1], [0, 1]]), np.array([1.0, 1]), np.array([1.0, 9, 9]))
    point = newton(program, Gram(program), Run(), Deadline.after(30), np.array([-5.0, 1]))
    assert point.v == pytest.approx([1, 1, 1])
    assert 2 <= point.multiplier[0] < 1e3


@pytest.mark.parametrize("seed", range(4))
def test_tiny_entries_of_the_target_get_their_own_digits_in_doubles(seed):
    rng = np.random.default_rng(seed)
    A = RING / 2 + rng.random((STATES, STATES)) * (rng.random((STATES, STATES)) < 0.03) / 3
    target = np.r_[1e-10, 1e-9, rng.uniform(0.1, 0.9, STATES - 2)]
    found = posqp.solve(posqp.Problem(posqp.DiscreteSystem(A, "identity"), target, 10, U=1))
    assert (found.status, found.certificate.arithmetic) == ("optimal", "double")
    np.testing.assert_allclose(found.x[-1], target, rtol=1e-8)
