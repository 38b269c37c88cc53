"""Reports, plots, batches and sweeps under constraints beyond the papers'."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import posqp

# x = u[0] + u[1] must reach 3, at the energy 3²/2. A tolerance wider by δ saves 3δ.
SUM = posqp.DiscreteSystem(1, 1, state_names=["level"], input_names=["feed"])
RANGE = posqp.Problem(SUM, xf=4, steps=2, tolerance=1, u_min=-1, x_min=-2, rate=0.5, budget=5)


def written(result, path):
    result.save(path)
    return path.read_text(encoding="utf-8")


def test_the_first_line_names_the_constraints():
    named = "u ≥ -1, x ≥ x_min, rate 0.5, budget 5, tolerance 1"
    assert str(posqp.solve(RANGE)).splitlines()[0].endswith(f"2 steps, {named}")
    assert str(posqp.shortest_horizon(RANGE)).splitlines()[0].endswith(f"1 input, {named}")
    signed = posqp.solve(posqp.Problem(SUM, xf=4, steps=2, u_min=-np.inf, aim="at_least"))
    assert str(signed).splitlines()[0].endswith("u of any sign, at least the target")


def test_each_report_has_what_binds_and_its_price(tmp_path):
    comparison = posqp.compare(RANGE)
    assert ["target", "level", "1", "3"] in [line.split() for line in str(comparison).splitlines()]
    assert "| target | level | 1 | 3 |" in written(comparison, tmp_path / "a.md")
    assert "target & level & $1$ & $3$" in written(comparison, tmp_path / "a.tex")
    assert "<td>target</td><td>level</td>" in written(comparison.qp, tmp_path / "a.html")


@pytest.mark.parametrize("call", [posqp.solve, posqp.compare, posqp.shortest_horizon])
def test_what_binds_is_given_once(call, tmp_path):
    result = call(RANGE)
    pages = [written(result, tmp_path / f"a.{suffix}") for suffix in ("md", "tex", "html")]
    assert [page.count("per unit") for page in (str(result), *pages)] == [1, 1, 1, 1]


def test_the_message_alone_still_says_what_binds():
    solution = posqp.solve(RANGE.replace(tolerance=0.75))
    assert "per unit of its limit: target 3.25." in solution.message
    assert "\nThe least energy is 5.28125.\n" in str(solution)


def test_each_report_has_the_conflict(tmp_path):
    solution = posqp.solve(RANGE.replace(budget=2))
    assert "conflict target and budget" in " ".join(str(solution).split())
    assert "conflict of target and budget" in written(solution, tmp_path / "a.md")
    assert written(solution, tmp_path / "a.csv").split()[-1] == "budget"


def test_the_plots_draw_the_floors_and_the_range():
    inputs, states = posqp.solve(RANGE).plot(Figure().subplots(2))

    def heights(axes):
        return {tuple(np.unique(line.get_ydata())) for line in axes.lines}

    assert (-1,) in heights(inputs)
    assert {(-2,), (3, 5)} <= heights(states)


def test_a_step_that_breaks_the_rate_is_crossed():
    problem = posqp.Problem(posqp.DiscreteSystem(2, 1), xf=21, steps=3, rate=1.5)  # the formula is 4, 2, 1
    axes = posqp.closed_form(problem).plot(Figure().subplots())
    (crosses,) = (line for line in axes.lines if line.get_label() == "violation")
    assert crosses.get_xydata() == pytest.approx(np.array([[1.5, 2]]))


def test_sweeps_and_batches_heed_the_keys():
    rows = posqp.sweep(RANGE, tolerance=[0, 2], budget=[3, 5]).rows
    assert [row["energy"] for row in rows] == pytest.approx([None, 8, 2, 2])
    assert posqp.solve_many(RANGE, [[2], [5], [7]]).energies == pytest.approx([0.5, 8, np.nan], nan_ok=True)


def test_an_input_in_small_units_is_not_taken_to_be_on_its_bound():
    A = [[-0.2, 3.5e-19, 4e-13], [1e17, -0.5, 4.5e5], [1e11, 3.5e-7, -0.3]]
    B = [[1e-25, 1e-3, 1e-21], [1.2e-7, 1.4e15, 1.2e-3], [1e-13, 1e9, 1e-9]]
    Q = [[1.00000001e-11, -1e11, 1e-7], [-1e11, 1.00000001e33, -1e15], [1e-7, -1e15, 1.00000001e-3]]
    keys = {"x0": [2e-12, 1e6, 2], "Q": Q, "U": [7e12, 1e-9, 1e9], "u_min": [-2e12, -np.inf, 1e8]}
    system = posqp.FractionalSystem(A, B, [0.3, 0.5, 0.7])
    solution = posqp.solve(posqp.Problem(system, [8.43375e-13, 591750, 0.815375], 3, **keys))
    assert (solution.u < 0.5 * solution.problem.U).all()
    assert [bound.key for bound in solution.binding] == ["target", "u_min"]
    assert posqp.verify(solution).ok


def test_the_table_has_the_conflict_of_an_added_constraint(tmp_path):
    model = posqp.Problem(SUM, xf=4, steps=2).to_cvxpy()
    model.constraints.append(model.u <= 1)
    assert written(model.solve(), tmp_path / "a.csv").strip().endswith("target added")
