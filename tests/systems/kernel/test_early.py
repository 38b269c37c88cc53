import flint
import numpy as np
import pytest

import posqp
from posqp.systems.kernel import table as kernel_table
from posqp.systems.kernel.contour import find_poles, invert
from posqp.systems.kernel.functions import Kernel


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("order", [0.05, 0.5, 0.97])
def test_early_times_agree_with_the_contour(order, free):
    rng = np.random.default_rng(0)
    A, B, orders = rng.normal(size=(4, 4)), rng.normal(size=(4, 2)), np.full(4, order)
    times = (0.499 / np.abs(A).sum(axis=1).max()) ** (1 / order) * np.array([1e-12, 1e-3, 1])
    values, errors = Kernel(A, orders).apply(B, times, free=free)
    other, doubt = invert(A, orders, find_poles(A, orders, 0, 0), B, times, free=free)
    assert np.all(np.abs(values - other) <= errors + 4 * doubt)
    assert np.all(errors <= 1e-11 * np.abs(values).max(axis=(1, 2), keepdims=True))


def test_the_far_end_of_a_chain_keeps_its_own_digits():
    # With A a pure shift, only the term k reaches state k: Φ(t) e₀ has t^((k+1)α − 1) / Γ((k+1)α) there.
    system, time = posqp.ContinuousSystem(np.eye(70, k=-1), np.eye(70)[0], alpha=0.75), 0.25
    powers = [flint.arb(3 * k) / 4 for k in range(1, 71)]
    expected = [float(flint.arb(time) ** (power - 1) / power.gamma()) for power in powers]
    np.testing.assert_allclose(system.kernel(time)[:, 0], expected, rtol=1e-12)


def test_a_table_built_a_few_panels_at_a_time_integrates_the_kernel(monkeypatch):
    monkeypatch.setattr(kernel_table, "_ENTRIES_AT_ONCE", 1)
    # From rest, a unit input to D^½ x = −x + u gives x(t) = 1 − eᵗ erfc(√t).
    states = posqp.ContinuousSystem(-1, 1, alpha=0.5).simulate(np.ones((4, 1)), tf=4).x[:, 0]
    expected = [float(1 - flint.arb(t).exp() * flint.arb(t).sqrt().erfc()) for t in range(5)]
    np.testing.assert_allclose(states, expected, atol=1e-11)
