from fractions import Fraction
from math import factorial

import numpy as np
import pytest

import posqp
from posqp.arithmetic.precise import Field, to_floats
from posqp.core.settings import Deadline
from posqp.formulation.formulate import formulate


@pytest.mark.parametrize("alpha", [1, 0.6, [0.5, 0.9]])
def test_the_series_agrees_with_the_contour_integral(alpha):
    system = posqp.ContinuousSystem([[-2, 1], [0, -3]], np.eye(2), alpha, C=[1, 2])
    transfer = formulate(posqp.Problem(system, yf=[1], x0=[1, 2], tf=1.5, intervals=5, x_max=[3, 4]))
    field = Field(192, Deadline.after(60))
    with field.active():
        columns, rhs = transfer.series(field)
    assert to_floats(columns) == pytest.approx(transfer.columns.mid, abs=1e-11)
    assert to_floats(rhs) == pytest.approx(transfer.rhs.mid, abs=1e-11)


def test_a_chain_too_delicate_for_doubles_recovers_its_only_input():
    """Twelve integrators and twelve intervals: R is square, with entries ((k + 1)ⁱ − kⁱ) / i!."""

    n = 12
    R = np.array(
        [[Fraction((k + 1) ** i - k**i, factorial(i)) for k in reversed(range(n))] for i in range(1, n + 1)]
    )
    u = np.arange(1, n + 1)
    system = posqp.ContinuousSystem(np.eye(n, k=-1), np.eye(n)[0])
    comparison = posqp.compare(posqp.Problem(system, R @ u, tf=n, intervals=n))
    assert (comparison.verdict, comparison.qp.tie) == ("agree", False)
    assert comparison.qp.u.ravel() == pytest.approx(u)
