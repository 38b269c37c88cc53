"""The closed form's existence, energy and admissibility, where doubles alone would mislead."""

from fractions import Fraction

import numpy as np
import pytest

import posqp
from posqp import DiscreteSystem, Problem
from posqp.arithmetic import precise
from posqp.arithmetic.signs import ball_signs, has_full_rank
from posqp.core.data import Data
from posqp.core.settings import Deadline, OutOfTime, Settings
from posqp.formulation.formulate import formulate
from posqp.papers.closed_form import Gramian, stops_procedure

# The formula's u1 is only 4e-14, but 2^44 magnifies it into nearly all of x1.
SWITCHED_OFF = Problem(
    DiscreteSystem([[2, 0], [0, 0.5]], [[1, 0, 1e-3], [0, 1, 0]]),
    xf=[1, 1],
    U=[0, 5, 5],
    strict=False,
    steps=45,
)
# u = (1, 0) exactly, and x2 = 0 has no tie.
ON_THE_FLOOR = Problem(DiscreteSystem(np.zeros((2, 2)), [[0.3, 0.1], [0, 0.7]]), xf=[0.3, 0], steps=1)


def test_a_state_limit_in_doubt_is_not_taken_as_obeyed():
    # The closed form's own x1 rises to 1.11.
    A = [[4, -6, 4, -1], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0]]
    system = DiscreteSystem(A, [1, 0, 0, 0], C=[0, 0, 0, 1])
    found = posqp.closed_form(Problem(system, yf=[1], steps=100, x_max=[1, np.inf, np.inf, np.inf]))
    assert "state_limit" in found.violations


def test_an_input_that_is_switched_off_may_not_do_the_work():
    assert posqp.compare(SWITCHED_OFF).verdict == "differ"
    assert stops_procedure(formulate(SWITCHED_OFF), Settings.read()) is False


def test_a_negative_input_that_underflows_is_still_negative():
    # A positive system cannot reach x1 = -1.
    found = posqp.closed_form(Problem(DiscreteSystem([[10, 0], [0, 0.5]], "identity"), xf=[-1, 1], steps=330))
    assert found.decided and found.violations == ["negative"]


def test_a_weight_that_is_symmetric_but_for_rounding():
    problem = Problem(DiscreteSystem(np.eye(2), "identity"), xf=[1, 1], steps=2, Q=[[1, 1e-13], [-1e-13, 1]])
    assert posqp.compare(problem).verdict == "agree"


@pytest.mark.parametrize(("short", "violations"), [(1e-14, []), (1e-11, ["negative"])])
def test_a_negative_input_is_excused_only_within_a_tie(short, violations):
    # u2 = -short, and it moves x2 by as much.
    problem = Problem(DiscreteSystem(np.eye(2), "identity"), xf=[2, 1 - short], x0=[1, 1], steps=1)
    assert posqp.closed_form(problem).violations == violations
    assert posqp.closed_form(problem, exact=True).violations == ["negative"]


def test_a_constraint_that_stays_in_doubt_is_not_decided(monkeypatch):
    assert posqp.compare(ON_THE_FLOOR).verdict == "agree"

    def out_of_time(*_):
        raise OutOfTime("time ran out")

    monkeypatch.setattr(precise.Field, "solve", out_of_time)
    found = posqp.closed_form(ON_THE_FLOOR)
    assert (found.defined, found.decided, found.violations) == (True, False, [])
    assert "could not be decided" in found.message
    assert posqp.compare(ON_THE_FLOOR).verdict == "undecided"
    assert stops_procedure(formulate(ON_THE_FLOOR), Settings.read()) is None


@pytest.mark.parametrize("seed", range(24))
def test_the_enclosure_holds_the_exact_inputs(seed):
    rng = np.random.default_rng(seed)
    A, B = (rng.uniform(-(seed % 2), 1, shape) * (rng.random(shape) < 0.7) for shape in [(3, 3), (3, 2)])
    Q = [[2, -1.9], [-1.9, 2]] if seed % 3 else [1e-3, 50]
    problem = Problem(DiscreteSystem(A + np.eye(3, k=-1), B + np.eye(3, 2)), rng.integers(0, 3, 3), 5, Q=Q)
    found = Gramian(formulate(problem)).optimum.u
    u, error = found.mid, found.error()
    truth = posqp.closed_form(problem, exact=True).u_exact.ravel()
    assert all(
        abs(Fraction(mid) - true) <= Fraction(radius)
        for mid, radius, true in zip(u, error, truth, strict=True)
    )


def test_signs_survive_underflow_and_overflow():
    assert has_full_rank([Data.from_fractions(np.array([[Fraction(1, 10**400)]]))], Deadline.after(5))
    assert np.isnan(ball_signs(np.array([np.inf, np.nan, 0.0]), np.array([1, 0, 1e-320]))).all()


@pytest.mark.parametrize(("limit", "violations"), [(0.3, []), (0.3 - 1e-11, ["state_limit"])])
def test_a_target_on_its_limit_needs_no_more_precision(monkeypatch, limit, violations):
    # The state rises to the target, so only the last step comes near the limit.
    monkeypatch.delattr(precise.Field, "solve")
    found = posqp.closed_form(Problem(DiscreteSystem([[0.999]], [1]), [0.1 + 0.2], 1500, x_max=limit))
    assert found.decided and found.violations == violations


def test_a_stray_is_not_tiny_beside_inputs_that_cost_nothing():
    # Q⁻¹ is along (1, 1), and B = (1, −1) asks for a little of u1 − u2 at the first step.
    system = DiscreteSystem([[0, 0], [1, 0]], [[1, -1], [-1, -1]], C=[0, 1])
    Q = [[1.000000000001, -1], [-1, 1.000000000001]]
    problem = Problem(system, yf=[1], steps=2, Q=Q, U=[0, 1], strict=False)
    found, exact = posqp.closed_form(problem), posqp.closed_form(problem, exact=True)
    assert 0 < exact.u_exact[0, 0] < 1e-12 * abs(exact.u_exact).max() and "bound" in found.violations


def test_the_states_are_those_of_the_rounded_inputs_and_the_message_tells_of_their_miss():
    problem = posqp.Problem(posqp.DiscreteSystem(3, 1), [1], 40, x0=[1], u_min=-np.inf)
    found, x = posqp.closed_form(problem), [Fraction(1)]
    for u in found.u.ravel():
        x.append(3 * x[-1] + Fraction(u))
    assert found.x.ravel() == pytest.approx(np.array(x, float), rel=1e-12) and abs(x[-1] - 1) > 1e-3
    assert "miss the target" in found.message
    assert posqp.closed_form(problem.replace(steps=10)).message == "The closed form is admissible."
