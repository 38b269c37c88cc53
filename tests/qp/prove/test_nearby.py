"""The lemma of existence, against least-norm moves that are solved for with 400 bits."""

import flint
import numpy as np
import pytest

from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.arithmetic.precise import Field
from posqp.core.settings import Deadline
from posqp.qp.prove.nearby import nearby_solution

ROWS, COUNT = 30, 80
EXACTLY = np.zeros(ROWS), np.zeros(ROWS)


def shortest_move(V, residual):
    """√(rᵀW⁻¹r)."""
    with flint.ctx.workprec(400):
        columns, r = flint.arb_mat(V.tolist()), flint.arb_mat(residual[:, None].tolist())
        return float((r.transpose() * (columns.transpose() * columns).solve(r))[0, 0].sqrt())


def weak_in_one_direction(weakness):
    """Columns in mixed units, and the direction that they barely have."""
    rng = np.random.default_rng(0)
    V, direction = rng.normal(size=(COUNT, ROWS)), np.linalg.qr(rng.normal(size=(ROWS, 1)))[0][:, 0]
    V -= (1 - weakness) * np.outer(V @ direction, direction)
    units = 10.0 ** rng.integers(-60, 70, ROWS)
    return V * units, direction * units


def move(arithmetic, effects, residual):
    with arithmetic.active(), np.errstate(all="ignore"):
        if isinstance(effects, np.ndarray):
            effects = arithmetic.array(effects)
        return nearby_solution(arithmetic, effects, arithmetic.array(residual), EXACTLY, np.ones(COUNT))


@pytest.mark.parametrize("bits", [53, 192, None])
@pytest.mark.parametrize("weakness", [1, 1e-3, 1e-9])
def test_the_share_bounds_the_true_move(weakness, bits):
    arithmetic = DOUBLES if bits == 53 else Field(bits, Deadline.after(60))
    V, weakest = weak_in_one_direction(weakness)
    unit = weakest / shortest_move(V, weakest)
    assert 0.01 <= move(arithmetic, V, 0.01 * unit).share <= 0.2
    assert move(arithmetic, V, 1.01 * unit) is None


@pytest.mark.parametrize("seed", range(4))
def test_dependent_rows_are_met_only_in_fractions_and_only_where_they_agree(seed):
    V = np.random.default_rng(seed).integers(-9, 10, (COUNT, ROWS)).astype(float)
    V[:, 0] = V[:, 1] + V[:, 2]
    consistent, fractions = V[0] / 1024, Field(None, Deadline.after(60))
    assert move(DOUBLES, V, consistent) is None
    assert move(Field(192, Deadline.after(60)), V, consistent) is None
    assert move(fractions, V, consistent) is not None
    assert move(fractions, V, consistent + 2.0**-50 * np.eye(ROWS)[0]) is None


@pytest.mark.parametrize("by_radius", [False, True])
def test_nothing_is_proved_where_the_columns_error_could_cost_them_their_rank(by_radius):
    V, weakest = weak_in_one_direction(1e-3)
    rough = Ball.around(V, 0.0, 2e-3 * np.abs(V)) if by_radius else Ball.around(V, 2e-3)
    assert move(DOUBLES, V, 1e-9 * weakest)
    assert move(DOUBLES, rough, 1e-9 * weakest) is None


def test_a_row_with_slack_is_held_where_the_move_would_break_it():
    # The first row needs the move 0.1, which uses up more than the second row's slack.
    effects, window = DOUBLES.array(np.ones((1, 2))), (np.zeros(2), np.array([0, np.inf]))
    assert nearby_solution(DOUBLES, effects, DOUBLES.array(np.array([0.1, 0.5])), window, np.ones(1))
    assert not nearby_solution(DOUBLES, effects, DOUBLES.array(np.array([0.1, 0.09])), window, np.ones(1))
