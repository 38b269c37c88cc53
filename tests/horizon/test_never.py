"""Each kind of proof that no horizon works, and the bounds behind them against plain sums."""

from fractions import Fraction

import numpy as np
import pytest

import posqp
from posqp import DescriptorSystem, DiscreteSystem, FractionalSystem, Problem
from posqp.arithmetic.precise import Field, to_float
from posqp.core.data import Data
from posqp.core.settings import Deadline, Settings
from posqp.horizon.never_proof import check_never
from posqp.horizon.reach import Reach
from posqp.systems.base import dynamics_of

LEAKY = DiscreteSystem([[0.5]], [1])  # the steady state is 2u
COUPLED = DiscreteSystem([[0.6, 0.1], [0.3, 0.8]], [1, 0])  # (4u, 6u), and x2 ≤ 3 x1 from rest
MEMORY = FractionalSystem([[-0.5, 0], [1, -0.2]], [1, 0], 0.5)  # −A⁻¹B u = (2u, 10u)
MIXED = DescriptorSystem([[1, 0], [0, 0]], [[0.5, 0], [0, -1]], [1, 1])  # (2u, u)

NEVER = {
    "past the steady state": (Problem(LEAKY, [2.001], U=1), "bound_too_low"),
    "on the steady state": (Problem(LEAKY, [2], U=1), "touches_bound"),
    "on it, with u = U allowed": (Problem(LEAKY, [2], U=1, strict=False), "bound_too_low"),
    "on it, from below": (Problem(LEAKY, [2], x0=[1], U=1, strict=False), "bound_too_low"),
    "on an alternating sum": (Problem(DiscreteSystem([[-0.5]], [1]), ["4/3"], U=1), "touches_bound"),
    "negative target": (Problem(DiscreteSystem([[2]], [1]), [-1]), "outside_cone"),
    "never quite empty": (Problem(LEAKY, [0], x0=[1]), "outside_cone"),
    "grows past": (Problem(DiscreteSystem([[2]], [1]), [1.5], x0=[1]), "outside_cone"),
    "conserved total": (
        Problem(DiscreteSystem([[0.9, 0.2], [0.1, 0.8]], [0, 1]), [6, 3], x0=[5, 5]),
        "outside_cone",
    ),
    "twin states": (Problem(DiscreteSystem(1.5 * np.eye(2), [1, 1]), [1, 2]), "outside_range"),
    "undriven state": (Problem(DiscreteSystem(np.eye(2) / 2, [1, 0]), [1, 2], x0=[0, 3]), "outside_range"),
    "outside every cone": (Problem(COUPLED, [0.1, 2]), "outside_cone"),
    "each state alone is in reach": (Problem(COUPLED, [3.9, 2], U=1), "bound_too_low"),
    "rotation": (Problem(DiscreteSystem([[0.7, -0.7], [0.7, 0.7]], [1, 0]), [99, 0], U=1), "bound_too_low"),
    "thirty states": (
        Problem(DiscreteSystem(np.full((30, 30), 0.03), np.ones(30)), [10.1] * 30, U=1),
        "bound_too_low",
    ),
    "output": (Problem(COUPLED.replace(C=[1, 1]), yf=[10.1], U=1), "bound_too_low"),
    "fractional": (Problem(MEMORY, [1, 10.1], U=1), "bound_too_low"),
    "fractional, not positive": (Problem(FractionalSystem([[-1.2]], [1], 0.5), [5], U=1), "bound_too_low"),
    "descriptor, slow": (Problem(MIXED, [2.1, 0.5], U=1), "bound_too_low"),
    "descriptor, fast": (Problem(MIXED, [1, 1.1], U=1), "bound_too_low"),
    "descriptor, start": (Problem(MIXED, [1, 0.5], x0=[0, 3], U=1), "bound_too_low"),
    "no slow part": (Problem(DescriptorSystem([[0]], [[-1]], [1]), [2], U=1), "bound_too_low"),
    "target above its limit": (Problem(COUPLED, [1, 2], x_max=[5, 1.5]), "state_limit"),
    "limit upstream": (Problem(COUPLED, [1, 2], x_max=[1.1, 5]), "state_limit"),
    "limit broken at once": (Problem(COUPLED, [1, 2], x0=[9, 0], x_max=[3, 5]), "state_limit"),
}


@pytest.mark.parametrize("name", NEVER)
def test_never(name):
    problem, reason = NEVER[name]
    found = posqp.shortest_horizon(problem, max_steps=64)
    assert (found.status, found.steps) == ("never", None)
    assert posqp.solve(problem).reason == reason


@pytest.mark.parametrize(
    ("problem", "steps"),
    [
        (Problem(LEAKY, [1.999], U=1), 11),  # 2 − 2·2⁻¹¹ is the first to pass it
        (Problem(LEAKY, [2], x0=[2], U=1, strict=False), 1),
        (Problem(LEAKY, [3], x0=[40], U=1), 4),
        (Problem(DiscreteSystem(np.eye(3, k=-1), [1, 0, 0]), [1, 1, 1], U=1, strict=False), 3),
        (Problem(DiscreteSystem(np.eye(3, k=-1), [1, 0, 0]), [0, 0, 0], x0=[1, 1, 1]), 3),
    ],
)
def test_targets_close_to_never_are_found(problem, steps):
    assert posqp.shortest_horizon(problem, max_steps=20).steps == steps


def test_a_bound_met_within_rounding_is_a_tie_unless_exact():
    problem = Problem(LEAKY, [2], U=1 + 1e-14)
    assert posqp.solve(problem).tie
    assert posqp.solve(problem, exact=True).steps == 47  # the first q with 2⁻ᑫ < 1e-14


@pytest.mark.parametrize("seed", range(40))
def test_ceilings_hold_at_every_later_horizon(seed):
    rng = np.random.default_rng(seed)
    low = -0.6 * (seed % 4 < 2)
    step, B, x0 = (rng.uniform(low, 0.6, shape).round(1) for shape in [(2, 2), (2, 1), 2])
    alpha = np.array([0.5, 0.75])
    system = (
        FractionalSystem((step - np.diag(alpha)).round(2), B, alpha) if seed % 2 else DiscreteSystem(step, B)
    )
    exact = Field(None, Deadline.after(60))
    orders, U = dynamics_of(system).orders if seed % 2 else None, exact.array(np.ones(1))
    reach = Reach(dynamics_of(system).step, orders, exact.array(B), exact.array(x0), U, np.array([False]), {})
    R, free = system.reachability_matrix(150), system.simulate(np.zeros(150), x0).x[1:]
    for c in np.array([[1, 0], [1, -1], [-1, -2]]):
        largest = free @ c + np.maximum(c @ R, 0).cumsum()
        for depth in (1, 2, 7):
            for ceiling in reach.ceilings(exact, exact.array(c), depth):
                assert largest[depth - 1 :].max() <= to_float(ceiling.value) + 1e-12


def test_never_blames_the_bound_where_a_larger_one_would_do():
    problem = Problem(DiscreteSystem(np.eye(2) / 2, "identity"), xf=[1, 1], U=[0, 5], strict=False)
    assert posqp.solve(problem).reason == "bound_too_low"


@pytest.mark.parametrize("name", NEVER)
def test_a_saved_proof_passes_the_check_alone(name):
    problem, reason = NEVER[name]
    saved = posqp.solve(problem).certificate
    if saved.separator is None:
        assert name in ("descriptor, start", "limit broken at once")
    else:
        assert check_never(problem, saved.depth, saved.separator_exact, reason, Settings.read())


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (Problem(LEAKY, [1.9], U=1), "state_limit"),
        (Problem(LEAKY, [3], U=1), "outside_cone"),
        (Problem(MIXED, [1, 1.1], U=1), "outside_range"),
        # Each is within a tie of the target at one step.
        (Problem(DiscreteSystem([[0]], [1]), [1 + 5e-13], U=1, strict=False), "state_limit"),
        (Problem(DiscreteSystem([[1]], [0]), [1 + 1.5e-12], x0=[1]), "state_limit"),
    ],
)
def test_the_check_refuses_a_false_claim(problem, reason):
    for y in np.eye(problem.system.n):
        assert check_never(problem, 1, y, reason, Settings.read()) is None


def test_the_reason_covers_the_short_horizons():
    # The free response is 2, 4, 8, ... Only one step stays below 3, and it needs u = 1.
    found = posqp.solve(Problem(DiscreteSystem([[2]], [1]), [3], x0=[1], U=0.5))
    assert (found.reason, found.first_reason) == ("bound_too_low", True)


def test_an_earlier_reason_is_found_behind_a_later_one():
    # x2 ≤ 3 x1 from rest, whatever U and x_max.
    found = posqp.solve(Problem(COUPLED, [0.1, 20], U=1, x_max=5))
    assert (found.reason, found.first_reason) == ("outside_cone", True)


def test_a_link_too_faint_for_doubles_still_drives_a_state():
    exact = Field(None, Deadline.after(60))
    step = Data.from_fractions(np.array([[Fraction(0), Fraction(0)], [Fraction(-1, 10**400), Fraction(0)]]))
    B, x0, U = (exact.array(np.array(each)) for each in ([[1.0], [0]], [0.0, 0], [1.0]))
    reach = Reach(step, None, B, x0, U, np.array([False]), {})
    assert reach.driven_states().all()


@pytest.mark.parametrize("name", NEVER)
def test_verify_never_rejects_a_true_never(name):
    problem, _ = NEVER[name]
    for result in (posqp.solve(problem), posqp.shortest_horizon(problem, max_steps=64)):
        status = posqp.verify(result.to_dict()).status
        assert status == "confirmed" or (status == "unchecked" and problem.x0.any())


@pytest.mark.parametrize(("key", "value"), [("U", 2), ("xf", [1.5]), ("x0", [6]), ("A", [[0.9]])])
def test_verify_rejects_a_never_that_was_made_false(key, value):
    saved = posqp.shortest_horizon(Problem(LEAKY, [3], U=1)).to_dict()
    saved["problem"][key] = value
    assert posqp.verify(saved).status == "rejected"


def test_verify_does_not_let_the_depth_hide_a_short_horizon():
    # From x0 = 6, one idle step arrives, though no long horizon does.
    saved = posqp.solve(Problem(LEAKY, [3], U=1)).to_dict()
    saved["problem"]["x0"], saved["certificate"]["depth"] = [6], 30
    assert posqp.verify(saved).status == "unchecked"
