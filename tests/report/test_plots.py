from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text

import posqp
from posqp.report import heat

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
    first, second = line(plane, "separator")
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
    grid = gaps.collections[0].get_array()
    assert grid.mask.tolist() == [[True, False]] * 3
    assert grid[1, 1] == pytest.approx(posqp.compare(problem.replace(steps=7)).energy_gap)
    assert [text.get_text() for text in verdicts.get_legend().texts] == ["differ", "infeasible"]


def test_a_batch_marks_the_rows_without_an_optimum():
    axes = posqp.solve_many(example("bounded_paper"), [[1, 1], [99, 99]]).plot(Figure().subplots())
    assert line(axes, "optimum")[0] == pytest.approx([20 / 333, 0])
    assert line(axes, "infeasible")[:, 1] == [1]


@pytest.mark.parametrize(
    ("name", "file", "signature"),
    [
        ("fractional_paper", "a.png", b"\x89PNG"),
        ("leontief", "a.SVG", b"<?xml"),
        ("two_order_rlc", "a.pdf", b"%PDF"),
    ],
)
def test_the_name_chooses_the_format(name, file, signature, tmp_path):
    posqp.compare(example(name)).save(tmp_path / file)
    assert (tmp_path / file).read_bytes().startswith(signature)


def test_what_cannot_be_drawn_is_refused(tmp_path):
    problem = example("bounded_paper")
    solution = posqp.solve(problem)
    with pytest.raises(posqp.InputError, match=r"\.png, \.svg, \.pdf"):
        solution.save(tmp_path / "a.gif")
    with pytest.raises(posqp.InputError, match="expected matplotlib axes"):
        solution.plot("a.png")
    with pytest.raises(posqp.InputError, match="Verification"):
        posqp.verify(solution).plot()
    assert not list(tmp_path.iterdir())


def words(axes):
    return [text.get_text() for text in axes.findobj(Text)]


def test_every_panel_of_an_infeasible_problem_says_so():
    # The formula's inputs obey U and reach the target here. Only its start is wrong.
    comparison = posqp.compare(example("descriptor_paper", start="full"))
    inputs, states = drawn(comparison, 2)
    assert all("infeasible: no admissible input" in words(axes) for axes in (inputs, states))
    assert line(states, "violation") == pytest.approx(np.array([[0, 30 / 37], [0, 18 / 333]]))
    assert "not admissible: start" in words(drawn(comparison.closed_form, 2)[0])


def test_one_large_entry_leaves_the_others_visible():
    values = np.r_[0, -1, np.geomspace(0.1, 10, 197), 1e3]
    scale = heat.colours([values])
    zero, negative, small, usual = scale["cmap"](scale["norm"]([0, -1, 0.1, 10]))[:, :3]
    assert zero.tolist() == [1, 1, 1] and negative[0] > negative[2]
    assert zero[0] - 0.1 > small[0] > usual[0] + 0.3


def test_a_spike_among_thousands_of_rows_is_kept():
    values = np.zeros((3, 3000))
    values[1, 1234] = -7
    mesh = heat.draw(Figure().subplots(), np.arange(4.0), values, [""] * 3000, **heat.colours([values]))
    assert len(mesh.get_array()) <= 400 and mesh.get_array().min() == -7


def test_a_sweep_does_not_cross_a_formula_that_is_only_dearer():
    # The formula takes u = 1, which U = 2 allows. With the tolerance, u = 0.5 will do.
    problem = posqp.Problem(posqp.DiscreteSystem(0, 1), [1], steps=1, tolerance=0.5)
    _, axes = drawn(posqp.sweep(problem, U=[0.25, 2]), 2)
    assert line(axes, "violation").tolist() == [[0.25, 1]]


def test_many_violations_get_a_map_of_their_own():
    # An integrator spreads each target evenly over its five steps.
    problem = posqp.Problem(posqp.DiscreteSystem(np.eye(8), "identity"), [-5] * 4 + [10] * 3 + [1], 5, U=1)
    inputs, violations = drawn(posqp.closed_form(problem), 2)
    assert not inputs.lines
    assert violations.collections[0].get_array()[:, 0].tolist() == [-1] * 4 + [1] * 3 + [0]


def test_uneven_values_stand_to_scale_and_in_order():
    problem = posqp.Problem(posqp.DiscreteSystem(1, 1), [1], 2)
    verdicts, energies = drawn(posqp.sweep(problem, steps=[10, 1, 2]), 2)
    assert line(energies, "optimum") == pytest.approx(np.array([[1, 1], [2, 1 / 2], [10, 1 / 10]]))
    assert verdicts.collections[0].get_coordinates()[0, :, 0].tolist() == [0.5, 1.5, 6, 14]
    assert drawn(posqp.sweep(problem, Q=[0.01, 0.1, 1, 10]), 2)[1].get_xscale() == "log"
    labels = drawn(posqp.sweep(problem, strict=[True, False]), 2)[1].get_xticklabels()
    assert [text.get_text() for text in labels] == ["True", "False"]


def test_a_batch_names_its_transitions():
    problem, targets = posqp.Problem(posqp.DiscreteSystem(0.5, 1), [1], 3), {"rest": [1], "task": [2]}
    pairs = posqp.solve_many(problem, targets, pairs=True)
    axes = pairs.plot(Figure().subplots())
    assert np.array_equal(axes.images[0].get_array(), pairs.energies)
    for ticks in (axes.get_xticklabels(), axes.get_yticklabels()):
        assert [tick.get_text() for tick in ticks] == ["rest", "task"]
    assert "low → task" in words(posqp.solve_many(problem, targets, {"low": [0]}).plot(Figure().subplots()))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_pdf_has_true_type_fonts_and_no_missing_glyph(tmp_path):
    solution = posqp.solve(example("bounded_paper", state_names=["血", "𝔸"]))
    solution.save(tmp_path / "a.pdf")
    figure = solution.plot().figure
    figure.savefig(tmp_path / "b.pdf")
    pyplot.close(figure)
    for name in ("a.pdf", "b.pdf"):
        content = (tmp_path / name).read_bytes()
        assert b"/Type3" not in content and b"/FontFile2" in content
