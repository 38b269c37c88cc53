import numpy as np
import pytest

import posqp
from posqp.systems import KINDS
from posqp.verification.families import STRUCTURES


def least_norm(problem):
    """The papers' formula for one input, listed last step first as they do."""
    return np.linalg.pinv(problem.system.reachability_matrix(problem.steps)) @ problem.xf


def test_the_formula_survives_where_its_theorem_applies():
    found = posqp.falsify(least_norm, posqp.random_problems(10, structure="monomial"))
    assert (found.ok, found.tried, found.optimal, found.counterexample) == (True, 10, 10, None)


def test_a_counterexample_is_small_real_and_can_be_saved(tmp_path):
    found = posqp.falsify(least_norm, posqp.random_problems(20))
    small = found.counterexample
    assert not found.ok and 0 < found.optimal < found.tried == 20
    assert least_norm(small).min() < -1e-6 and posqp.solve(small).status == "optimal"
    assert small.system.positivity() and small.steps < found.original.steps
    assert all(float(f"{x:.2g}") == x for x in [*small.system.A.flat, *small.system.B.flat, *small.xf])
    posqp.save(small, tmp_path / "small.toml")
    assert posqp.load(tmp_path / "small.toml") == small


def test_the_reduction_keeps_the_assumptions():
    def doubled(problem):
        return 2 * least_norm(problem)

    problems = posqp.random_problems(2, structure="monomial")
    small = posqp.falsify(doubled, problems, assume=lambda problem: problem.xf.all()).counterexample
    assert small.xf.all() and posqp.compare(small).conditions["all_columns_monomial"]


def test_no_answer_is_a_failure_and_no_optimum_is_skipped():
    problem = posqp.Problem(posqp.DiscreteSystem(1, 1), [1], 1)
    for formula in (lambda _: None, lambda _: [np.nan], lambda _: np.linalg.inv([[0]])):
        found = posqp.falsify(formula, [problem, problem.replace(xf=[-1])])
        assert found.outcomes == {"no_answer": 1, "skipped": 1}
    assert not posqp.falsify(least_norm, []).ok


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_families_are_seeded_positive_and_feasible(kind, structure):
    options = {"kind": kind, "structure": structure, "inputs": 2, "bounded": True, "steps": 4}
    first, second = posqp.random_problems(2, **options)
    assert [first] == posqp.random_problems(1, **options) != posqp.random_problems(1, seed=1, **options)
    assert first != second and first.system.positivity()
    assert posqp.solve(first).status == "optimal"


def test_stable_and_growing_mean_what_they_say():
    for structure, grows in (("stable", False), ("growing", True)):
        for problem in posqp.random_problems(10, structure=structure):
            assert (np.abs(np.linalg.eigvals(problem.system.A)).max() > 1) == grows


@pytest.mark.parametrize(
    "options", [{"kind": "hybrid"}, {"structure": "banded"}, {"states": 0}, {"seed": -1}]
)
def test_bad_families_are_refused(options):
    with pytest.raises(posqp.InputError, match=next(iter(options))):
        posqp.random_problems(**options)
