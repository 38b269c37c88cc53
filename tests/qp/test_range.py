"""Whether inputs of any sign reach the target, on chains and networks whose range is known."""

import numpy as np
import pytest
import second_method

import posqp
from posqp.formulation.formulate import formulate
from posqp.qp.prove.rank import has_triangle
from posqp.qp.prove.rows import Rows
from posqp.qp.prove.separator import check_separator


def test_a_chain_has_a_triangle_once_the_input_has_reached_its_end():
    chain = posqp.DiscreteSystem(0.4 * (np.eye(50, k=1) + np.eye(50, k=-1)), np.eye(50)[0])
    found = [has_triangle(formulate(posqp.Problem(chain, np.ones(50), steps))) for steps in (49, 50, 70)]
    assert found == [False, True, True]


def test_a_corner_that_may_be_rounding_makes_no_triangle():
    # The last state gets 0.1 + 0.2 − 0.3 = 0, which is not 0 in doubles.
    A = np.zeros((4, 4))
    A[3, :3], A[0, 0], A[1, 1] = [0.1, 0.2, -0.3], 1, 1
    system = posqp.DiscreteSystem(A, [1, 1, 1, 0], C=np.eye(4)[[0, 3]])
    assert not has_triangle(formulate(posqp.Problem(system, yf=[1, 1], steps=2)))


@pytest.mark.parametrize("seed", range(4))
def test_fewer_inputs_than_states_reach_only_their_own_span(seed):
    rng = np.random.default_rng(seed)
    system = posqp.DiscreteSystem(rng.integers(0, 9, (12, 12)) / 50, np.eye(12)[:, :2])
    planted = second_method.states(system.A, system.B, rng.integers(1, 5, (4, 2)))[-1]
    assert posqp.solve(posqp.Problem(system, planted, 4)).status == "optimal"
    found = posqp.solve(posqp.Problem(system, planted + np.eye(12, dtype=int)[-1], 4))
    assert (found.reason, found.first_reason, len(found.stages)) == ("outside_range", True, 1)
    assert posqp.verify(found).ok


def test_a_state_that_no_input_has_reached_is_named():
    chain = posqp.DiscreteSystem(np.eye(9, k=-1), np.eye(9)[:, :3])
    found = posqp.solve(posqp.Problem(chain, np.ones(9), 6))
    assert (found.reason, found.first_reason) == ("outside_range", True)
    assert found.certificate.separator.tolist() == [0] * 8 + [1]
    assert posqp.verify(found).ok


def test_weak_columns_leave_the_range_to_doubles_but_admit_no_rough_normal():
    # The states lie on a polynomial of degree 15 in their rates, which cannot change its sign 17 times.
    system = posqp.DiscreteSystem(np.diag(np.arange(1, 19) / 20), np.ones(18))
    problem = posqp.Problem(system, (-1.0) ** np.arange(18), 16)
    found = posqp.solve(problem)
    assert (found.reason, found.certificate.arithmetic) == ("outside_range", "double")
    assert posqp.verify(found).ok
    rows, y = Rows.of(formulate(problem).relaxed("outside_range")), found.certificate.separator
    with np.errstate(all="ignore"):
        assert not check_separator(rows, y + 1e-3 * abs(y).max()).refutes
