from fractions import Fraction

import numpy as np
import pytest

import posqp

# Example 1 of the bounded paper, in time order.
PROBLEM = posqp.Problem(posqp.DiscreteSystem([[0, 3], [2, 0]], [0, 1]), [1, 1], 4, Q=2, U="1/3")
OPTIMUM = ["18/333", "6/37", "3/333", "1/37"]
# Two steps of x[k+1] = x[k] + u[k]: the optimum splits the target evenly.
SUM = posqp.Problem(posqp.DiscreteSystem(1, 1), [1], 2)


@pytest.mark.parametrize(
    "u",
    [
        OPTIMUM,
        [Fraction(x) for x in OPTIMUM],
        np.array([float(Fraction(x)) for x in OPTIMUM]),
        [0.054, 0.162, 0.009, 0.027],
        ["5.41e-2", "1.62e-1", "9.01e-3", "2.70e-2"],
        "[0.0541 0.162 0.00901 0.027]",
    ],
)
def test_the_papers_answer_passes_in_any_spelling(u):
    found = posqp.verify(PROBLEM, u, "20/333")
    assert (found.ok, found.status, found.reversed) == (True, "optimal", False)
    assert found.least_energy == pytest.approx(20 / 333)


def test_the_papers_order_is_noticed():
    found = posqp.verify(PROBLEM, OPTIMUM[::-1])
    assert found.ok and found.reversed and "last step first" in found.message


@pytest.mark.parametrize(
    ("text", "ok"),
    [
        ("0.054\n0.162\n0.009\n0.027\n", True),
        ("0.05400\n0.16200\n0.00900\n0.02700\n", False),
        ("step;u1\na;0,054\nb;0,162\nc;0,009\nd;0,027\n", True),
        ("step;u1\na;0,05400\nb;0,16200\nc;0,00900\nd;0,02700\n", False),
        ("0.054\n0.163\n0.009\n0.027\n", False),
    ],
)
def test_a_files_digits_set_the_allowance(tmp_path, text, ok):
    (tmp_path / "u.csv").write_text(text)
    assert posqp.verify(PROBLEM, tmp_path / "u.csv").ok is ok


def test_a_dearer_input_is_measured():
    found = posqp.verify(SUM, ["3/4", "1/4"])
    assert (found.ok, found.status) == (False, "suboptimal")
    assert found.excess == pytest.approx((9 / 16 + 1 / 16) / (1 / 2) - 1)


@pytest.mark.parametrize(
    ("changes", "u", "status", "words"),
    [
        ({}, [2, -1], "inadmissible", "negative"),
        ({"U": 1}, [1, 0], "inadmissible", "not below U"),
        ({"U": 1, "strict": False}, [1, 0], "suboptimal", "+100%"),
        ({}, ["1/2", "1/4"], "misses_target", "by 0.25"),
        ({"x_max": 0.5}, ["1/2", "1/2"], "inadmissible", "x_max"),
        ({"U": 0.499}, [0.5, 0.5], "infeasible", "U must be"),
    ],
)
def test_each_fault_is_named(changes, u, status, words):
    found = posqp.verify(SUM.replace(**changes), u)
    assert (found.ok, found.status) == (False, status)
    assert words in found.message


@pytest.mark.parametrize(
    ("energy", "ok"), [("0.06", True), ("0.0601", True), ("0.0600", False), (0.07, False)]
)
def test_the_claimed_energy_counts_to_its_digits(energy, ok):
    assert posqp.verify(PROBLEM, OPTIMUM, energy).status == ("optimal" if ok else "wrong_energy")


def test_the_inputs_settle_an_open_horizon():
    assert posqp.verify(SUM.replace(steps=None), ["1/4"] * 4).least_energy == pytest.approx(1 / 4)
    integrator = posqp.Problem(posqp.ContinuousSystem(0, 1), [1], tf=2)
    found = posqp.verify(integrator, ["1/2"] * 3, "1/2")
    assert found.ok and "3 equal intervals" in found.message


@pytest.mark.parametrize(
    "arguments", [(PROBLEM,), (PROBLEM, [1, 2]), (PROBLEM, OPTIMUM, [1, 2]), ("p.toml", [1]), (3,)]
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(posqp.InputError, match=r"found .* expected"):
        posqp.verify(*arguments)
