import sys

import numpy as np

import posqp
from posqp.report.terminal import show

PAPER = posqp.Problem(posqp.DiscreteSystem([[0, 3], [2, 0]], [0, 1]), [1, 1], 4, Q=2, U="1/3")


def test_a_comparison_answers_its_three_questions_in_order():
    comparison = posqp.compare(PAPER, exact=True)
    text = " ".join(str(comparison).split())
    parts = [
        comparison.message,
        comparison.explanation,
        *comparison.conditions,
        "true optimum?",
        "20/333",
        "1/111",
    ]
    place = 0
    for part in parts:
        assert part in text[place:]
        place = text.index(part, place)


def test_colour_is_for_terminals_only(capsys, monkeypatch):
    solution = posqp.solve(PAPER)
    show(solution)
    assert capsys.readouterr().out == f"{solution}\n" and "\x1b" not in str(solution)
    for name in ("NO_COLOR", "TTY_COMPATIBLE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    show(solution)
    assert "\x1b[1;32moptimal" in capsys.readouterr().out


def test_names_stay_text():
    text = str(posqp.solve(PAPER.replace(input_names=["[/bold] :smile: \x1b[2J"])))
    assert r"[/bold] :smile: \x1b[2J" in text and "\x1b" not in text


def test_long_and_wide_tables_are_shortened():
    problem = posqp.Problem(posqp.DiscreteSystem(np.eye(10), "identity"), np.ones(10), 200)
    lines = str(posqp.solve(problem)).splitlines()
    assert len(lines) < 35 and max(map(len, lines)) <= 100
    assert lines[-2].split()[:2] == ["199", "0.005"]  # an integrator spreads its input evenly
    assert "186 rows and 4 inputs not shown" in lines[-1]


def test_a_formula_that_breaks_a_bound_is_labelled():
    tight = PAPER.replace(steps=2)
    assert "not admissible: bound" in str(posqp.compare(tight))
    assert ["breaks", "bound"] in [line.split() for line in str(posqp.closed_form(tight)).splitlines()]


def test_a_table_of_pieces_keeps_each_fraction_on_one_line():
    system = posqp.DiscreteSystem([[0.123, 3.1], [2.3, 0.7]], [0, 1])
    found = posqp.where(posqp.Problem(system, [1, 1], 4, Q=2), U=("1/100", 1))
    energy, text = found.pieces[-1].energy, str(found)
    assert len(energy) > 40 and energy in text.split()
    assert max(map(len, text.splitlines())) <= 100
