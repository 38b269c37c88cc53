"""Powers and ranks modulo the prime, against whole numbers."""

import numpy as np
import pytest

from posqp.arithmetic.residues import PRIME, Residues
from posqp.core.data import Data
from posqp.core.settings import UNLIMITED


def test_powers_agree_with_whole_numbers():
    rng, residues = np.random.default_rng(0), Residues(None, UNLIMITED)
    A, B = rng.integers(-(10**9), 10**9, (40, 40)), rng.integers(-9, 9, (2, 40))
    found = residues.powers(residues.lift(Data(A.astype(float))), residues.lift(Data(B.astype(float))), 6)
    for k in range(6):
        assert np.array_equal(
            found[k], B.astype(object) @ np.linalg.matrix_power(A.astype(object).T, k) % PRIME
        )


@pytest.mark.parametrize("rank", [1, 17, 29, 30])
def test_rows_are_independent_only_at_full_rank(rank):
    rng = np.random.default_rng(rank)
    matrix = rng.integers(-(10**6), 10**6, (30, rank)) @ rng.integers(-(10**6), 10**6, (rank, 45))
    assert Residues(None, UNLIMITED).has_independent_rows(matrix.astype(object)) == (rank == 30)
