"""The exponential of a matrix that is large enough for fixed point."""

import flint
import numpy as np
import pytest

from posqp.arithmetic.precise import Field, unpack
from posqp.core.settings import UNLIMITED
from posqp.systems.kernel.flow import exponential

N = 70
MATRICES = {
    "rod": 400 * (np.eye(N, k=1) + np.eye(N, k=-1) - 2 * np.eye(N)),
    "decay": np.eye(N, k=-1) - np.diag(np.geomspace(0.1, 1000, N)),
    "growth": np.random.default_rng(0).random((N, N)),
    "rotation": 50 * (np.eye(N, k=1) - np.eye(N, k=-1)),
    "square of zero": np.eye(N, k=N // 2),
    "zero": np.zeros((N, N)),
    "slight": 1e-9 * np.eye(N, k=-1),
}


@pytest.mark.parametrize("name", MATRICES)
def test_it_encloses_what_flint_gives_in_more_bits(name):
    with (finer := Field(320, UNLIMITED)).active():
        known = unpack(finer.matrix(finer.array(MATRICES[name]) / 3).exp())
    with (field := Field(192, UNLIMITED)).active():
        found = exponential(field, field.array(MATRICES[name]) / 3)
    assert all(ball.contains(value) for ball, value in zip(found.flat, known.flat, strict=True))
    assert np.array_equal(found == 0, known == 0)
    assert all(ball.rad() < abs(ball.mid()) * flint.arb(1e-45) for ball in found.diagonal())
