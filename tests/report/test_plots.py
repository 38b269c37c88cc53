from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import posqp
from posqp.report.plots import save_plot

EXAMPLES = Path(__file__).parents[2] / "examples"


def example(name, **changes):
    return posqp.load(EXAMPLES / f"{name}.toml", **changes)


def drawn(result, count):
    return result.plot(Figure().subplots(1, count))


def line(axes, label):
    (found,) = [each for each in axes.lines if each.get_label().startswith(label)]
    return found.get_xydata()


def test_a_comparison_shows_both_inputs_and_marks_the_violation():
    comparison = posqp.compare(example("not_monomial"))
    axes = Figure().subplots()
    assert comparison.plot(axes) is axes
    assert np.array_equal(line(axes, "optimum")[::2], np.c_[range(6), comparison.qp.u])
    assert np.array_equal(line(axes, "closed form")[::2, 1], comparison.closed_form.u[:, 0])
    assert line(axes, "violation").tolist() == [[5.5, comparison.closed_form.u[5, 0]]]


def test_the_separator_passes_between_the_target_and_the_reachable_set():
    plane = drawn(posqp.compare(example("not_monomial", xf=[1, 0.2])), 3)[2]
    (separator,) = [each for each in plane.lines if each.get_label() == "separator"]
    first, second = np.array(separator.get_xy1()), np.array(separator.get_xy2())
    normal = (second - first)[::-1] * [1, -1]
    assert np.all((plane.patches[0].get_xy() - first) @ normal * (([1, 0.2] - first) @ normal) < 0)


def test_many_inputs_become_heat_maps():
    solution = posqp.solve(posqp.Problem(posqp.DiscreteSystem(np.eye(8) / 2, "identity"), range(8), 3))
    inputs, states = drawn(solution, 2)
    assert np.array_equal(inputs.collections[0].get_array(), solution.u.T)
    assert np.array_equal(states.collections[1].get_array().ravel(), range(8))


def test_singular_inputs_stand_over_a_logarithmic_time_to_go():
    formula = posqp.closed_form(example("supercapacitor"))
    axes = drawn(formula, 2)[0]
    left, u = line(axes, "closed form").T
    assert axes.get_xscale() == "log" and axes.xaxis_inverted()
    assert np.allclose(u, formula.input_at(time_to_go=left)[:, 0])


def test_the_horizon_plot_has_the_papers_energy_and_stopping_point():
    axes = posqp.shortest_horizon(example("bounded_paper", strict=False)).plot(Figure().subplots())
    energies = dict(line(axes, "optimum"))
    assert np.isnan(energies[2]) and [energies[3], energies[4]] == pytest.approx([92 / 333, 20 / 333])
    assert line(axes, "fewest steps")[0, 0] == line(axes, "the papers stop")[0, 0] == 3


def test_a_sweep_puts_each_gap_in_its_cell():
    problem = example("not_monomial")
    verdicts, gaps = drawn(posqp.sweep(problem, U=[0.2, 0.6], steps=[6, 7, 8]), 2)
    grid = gaps.images[0].get_array()
    assert grid.mask.tolist() == [[True, False]] * 3
    assert grid[1, 1] == pytest.approx(posqp.compare(problem.replace(steps=7)).energy_gap)
    assert [text.get_text() for text in verdicts.get_legend().texts] == ["differ", "infeasible"]


def test_a_batch_marks_the_rows_without_an_optimum():
    axes = posqp.solve_many(example("bounded_paper"), [[1, 1], [99, 99]]).plot(Figure().subplots())
    assert line(axes, "optimum")[0] == pytest.approx([1, 20 / 333])
    assert line(axes, "no optimum")[:, 0] == [2]


@pytest.mark.parametrize(
    ("name", "file", "signature"),
    [
        ("fractional_paper", "a.png", b"\x89PNG"),
        ("leontief", "a.SVG", b"<?xml"),
        ("two_order_rlc", "a.pdf", b"%PDF"),
    ],
)
def test_the_name_chooses_the_format(name, file, signature, tmp_path):
    save_plot(posqp.compare(example(name)), tmp_path / file)
    assert (tmp_path / file).read_bytes().startswith(signature)


def test_what_cannot_be_drawn_is_refused(tmp_path):
    problem = example("bounded_paper")
    solution = posqp.solve(problem)
    with pytest.raises(posqp.InputError, match=r"\.png, \.svg or \.pdf"):
        save_plot(solution, tmp_path / "a.gif")
    with pytest.raises(posqp.InputError, match="expected matplotlib axes"):
        solution.plot("a.png")
    with pytest.raises(posqp.InputError, match="Verification"):
        posqp.verify(solution).plot()
    assert not list(tmp_path.iterdir())
