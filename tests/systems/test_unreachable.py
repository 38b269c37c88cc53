"""The directions that no input moves, against elimination on the whole response in fractions."""

import numpy as np
import pytest
import second_method

import posqp
from posqp.arithmetic.precise import Field
from posqp.arithmetic.residues import PRIME
from posqp.core.data import Data
from posqp.core.settings import UNLIMITED
from posqp.formulation.formulate import formulate
from posqp.papers import closed_form, conditions
from posqp.qp.prove.optimum import check_optimum
from posqp.qp.prove.rows import Rows
from posqp.systems.unreachable import unreachable

FRACTIONS = Field(None, UNLIMITED)
RING = (np.roll(np.eye(12), 1, 0) + np.roll(np.eye(12), -1, 0)) / 4


@pytest.mark.parametrize("seed", range(40))
def test_they_span_all_that_the_response_leaves_out(seed):
    rng = np.random.default_rng(seed)
    links = np.triu(rng.random((8, 8)) < 0.3, 1) * rng.choice([0.3, 0.7], (8, 8), p=[0.9, 0.1])
    A, B, steps = links + links.T, np.eye(8)[:, : rng.integers(1, 3)], rng.choice([2, 4, 11])
    idle = rng.integers(0, 3, B.shape[1]) * (seed % 2)
    used = (np.arange(steps)[::-1, None] >= idle).ravel()
    R = FRACTIONS.array(second_method.reach_matrix(A, B, steps)[:, used])
    rank = len(FRACTIONS.echelon(R)[1])
    if (found := unreachable(FRACTIONS, Data(A), Data(B), steps, idle)) is None:
        assert steps < 10 or rank == 8
        return
    Y, dependent = found
    assert not FRACTIONS.dot(Y, R).any()
    assert (Y[:, dependent] == np.eye(8 - rank, dtype=int)).all()


def test_a_link_that_the_prime_hides_is_not_taken_for_none():
    for A, B in ([[0, 0], [PRIME, 0]], [[1], [0]]), (np.zeros((2, 2)), [[1], [PRIME]]):
        A, B = (Data(np.array(M, float)) for M in (A, B))
        assert unreachable(FRACTIONS, A, B, 3, np.zeros(1, int)) is None


@pytest.mark.parametrize(
    ("odd", "reason"), [(0, "outside_cone"), (1e-14, "outside_cone"), (1, "outside_range")]
)
def test_a_ring_reaches_what_is_symmetric_to_within_a_tie(odd, reason):
    # The driven node's two neighbours stay equal, and the far node cannot rise without its own.
    target = np.eye(12)[6] + 0.001 * (np.eye(12)[1] * (1 + odd) + np.eye(12)[-1])
    found = posqp.solve(posqp.Problem(posqp.DiscreteSystem(RING, np.eye(12)[0]), target, 20))
    assert (found.reason, found.first_reason) == (reason, True)
    assert posqp.verify(found).ok


def test_the_normals_go_with_any_change_of_rows():
    problem = posqp.Problem(posqp.DiscreteSystem(RING, np.eye(12)[0]), np.ones(12), 20)
    used = np.ones(20, bool)
    assert len(formulate(problem).relaxed("outside_range").normals_for(used).basis) == 5
    for keys in {"budget": 3}, {"x_max": 3}, {"rate": 0}:
        assert formulate(problem.replace(**keys)).normals_for(used) is None


def star(n, drivers):
    A = np.zeros((n, n))
    A[0, 1:] = A[1:, 0] = 0.1
    return posqp.DiscreteSystem(A, np.eye(n)[:, :drivers])


@pytest.mark.parametrize("drivers", [1, 3])
def test_an_optimum_with_dependent_rows_is_proved_in_doubles(drivers):
    # The leaves must end alike, so a driven leaf's last input is 0. Fractions need no such argument.
    problem = posqp.Problem(star(9, drivers), np.ones(9), 6)
    found = posqp.solve(problem)
    assert (found.certificate.arithmetic, found.tie) == ("double", False)
    assert found.energy == pytest.approx(float(posqp.solve(problem, exact=True).energy_exact), rel=1e-9)
    assert posqp.verify(found).ok


@pytest.mark.parametrize(("drivers", "leaf"), [(1, 8), (3, 8), (3, 1)])
def test_a_row_that_asks_for_slightly_less_than_its_twins_is_not_implied(drivers, leaf):
    problem = posqp.Problem(star(9, drivers), np.ones(9), 6)
    found = posqp.solve(problem)
    rows = Rows.of(formulate(problem.replace(xf=1 - 1e-15 * np.eye(9)[leaf])))
    with np.errstate(all="ignore"):
        assert check_optimum(Rows.of(formulate(problem)), found.u.ravel(), found.certificate.multiplier)
        assert check_optimum(rows, found.u.ravel(), found.certificate.multiplier) is None


def test_a_symmetric_network_has_no_closed_form_and_more_bits_are_not_asked(monkeypatch):
    for module in (closed_form, conditions):
        monkeypatch.setattr(module, "precise_gramian", lambda *_: pytest.fail("the normals should settle it"))
    report = posqp.compare(posqp.Problem(posqp.DiscreteSystem(RING, np.eye(12)[0]), np.ones(12), 20))
    assert (report.closed_form.defined, report.closed_form.decided) == (False, True)
    assert report.conditions["gramian_invertible"].holds is False
