import numpy as np
import pytest
from matplotlib.path import Path
from scipy.spatial import ConvexHull

import posqp
from posqp.report.regions import regions

TANKS = posqp.Problem(posqp.DiscreteSystem([[0.6, 0.2], [0.3, 0.7]], [1, 0.1]), [0.7, 0.85], 6, U=0.6)
ROTATING = posqp.DiscreteSystem([[0.5, -0.7], [0.7, 0.5]], [1, 0])
PROBLEMS = {
    "bounded": TANKS,
    "cone": TANKS.replace(U=None),
    "start": TANKS.replace(x0=[1, 0.2]),
    "state limit": TANKS.replace(x_max=[1.2, 1]),
    "signed inputs": TANKS.replace(u_min=-0.2),
    "a floor": TANKS.replace(u_min=0.1),
    "rate and budget": TANKS.replace(rate=0.15, budget=2),
    "lower state limit": TANKS.replace(u_min=-0.5, x_min=-0.1),
    "mixed signs": posqp.Problem(ROTATING, [1, 1], 5, U=1),
    "fractional": posqp.Problem(posqp.FractionalSystem([[-0.2, 0.2], [0.3, 0]], [1, 0], 0.7), [1, 1], 5, U=1),
    "continuous": posqp.Problem(
        posqp.ContinuousSystem([[-1, 0.5], [0.5, -2]], "identity"), [1, 1], tf=1, intervals=6, U=2
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_polygons_hold_the_targets_that_the_solver_says(name):
    problem = PROBLEMS[name]
    found, verdicts = regions(problem), set()
    for target in np.random.default_rng(0).uniform(*found.window, size=(40, 2)):
        verdict = posqp.compare(problem.replace(xf=target), "auto").verdict
        assert Path(found.reachable).contains_point(target) == (verdict != "infeasible")
        assert Path(found.admissible).contains_point(target) == (verdict == "agree")
        verdicts.add(verdict)
    assert "infeasible" in verdicts and len(verdicts) > 1


def test_a_pinned_start_takes_the_first_input_away():
    # x2 = u, so x2[0] = 0 forces u[0] = 0, and x1[3] = u[1]/2 + u[2] stays below 1.5.
    system = posqp.DescriptorSystem([[1, 0], [0, 0]], [[0.5, 0], [0, 1]], [1, -1])
    problem = posqp.Problem(system, [1, 0.5], 3, U=1)
    assert ConvexHull(regions(problem).reachable).volume == pytest.approx(1.5)
    assert ConvexHull(regions(problem.replace(start="slow")).reachable).volume == pytest.approx(1.75)


def test_an_unbounded_formula_is_admissible_only_without_a_bound():
    problem = posqp.Problem(posqp.ContinuousSystem(-np.eye(2), "identity", 0.8), [1, 1], tf=1)
    assert Path(regions(problem).admissible).contains_point([1, 1])
    assert regions(problem.replace(U=1000)).admissible is None


@pytest.mark.parametrize("changes", [{}, {"x_max": np.array([1.2, 1])}, {"xf": np.array([0.7, 0])}])
@pytest.mark.parametrize(
    ("inputs", "states"), [([1e-9] * 2, [1, 1]), ([1e16] * 2, [1, 1]), ([1e12, 1e-12], [1e-15, 1e20])]
)
def test_units_only_stretch_the_picture(changes, inputs, states):
    def in_units(inputs, states):
        A = np.array([[0.6, 0.2], [0.3, 0.7]]) * np.outer(states, 1 / states)
        system = posqp.DiscreteSystem(A, np.array([[1, 0], [0.1, 0.3]]) * np.outer(states, 1 / inputs))
        vectors = {key: value * states for key, value in {"xf": np.array([0.7, 0.85]), **changes}.items()}
        found = regions(posqp.Problem(system, steps=4, U=0.6 * inputs, Q=inputs**-2, **vectors))
        areas = [ConvexHull(polygon / states).volume for polygon in (found.reachable, found.admissible)]
        return [*areas, *(found.window / states).flat]

    assert in_units(np.array(inputs), np.array(states)) == pytest.approx(in_units(np.ones(2), np.ones(2)))
