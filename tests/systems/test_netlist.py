"""Netlists against the circuit paper's equation 4.2b and Kirchhoff's laws worked by hand."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import posqp
from posqp.systems.base import dynamics_of

TWO_LOOPS = "V1 a 0\nR1 a b 2\nL1 b m 3 alpha=0.7\nR3 m 0 {}\nL2 m c 7 alpha=0.7\nR2 c d 5\nV2 0 d"


@pytest.mark.parametrize("R3", [0, 11])
def test_equation_4_2b_exactly(R3):
    system = posqp.circuit(TWO_LOOPS.format(R3))
    A = [[Fraction(-2 - R3, 3), Fraction(R3, 3)], [Fraction(R3, 7), Fraction(-5 - R3, 7)]]
    assert dynamics_of(system).data["A"].fractions().tolist() == A
    assert dynamics_of(system).data["B"].fractions().tolist() == [[Fraction(1, 3), 0], [0, Fraction(1, 7)]]
    assert (system.state_names, system.input_names) == (("L1", "L2"), ("V1", "V2"))
    assert np.all(system.alpha == 0.7)


def test_series_rlc_with_two_orders():
    text = (
        "* series\r\nV1 In GND\r\n\r\nr1 in a 1kOhm ; load\r\nL1 a b 1mH ALPHA = 0.7\r\nC1 b 0 10µF\r\n.end"
    )
    system = posqp.circuit(text, alpha=0.9, C=[0, 1])
    assert system.A.tolist() == [[-1e6, -1e3], [1e5, 0]]
    assert system.B.tolist() == [[1e3], [0]]
    assert system.alpha.tolist() == [0.7, 0.9]
    assert system.C.tolist() == [[0, 1]]


@pytest.mark.parametrize(
    "title", ["RC stage", "RC2 test bench", "Voltage divider circuit", "Low pass with a gain of 1", "* RC"]
)
def test_a_simulator_s_netlist(title, caplog):
    lines = [
        "V1 in 0 PULSE(0 5",
        "+ 1m 1u 1u)",
        ".param R=2",
        "R1 in top {R}",
        "C1 top 0 0.25 IC=1",
        ".tran 3",
    ]
    system = posqp.circuit("\n".join([title, *lines, ".control", "run", ".endc", ".end"]))
    assert (system.A.item(), system.B.item()) == (-2, 2)  # 1/RC
    assert all(told in caplog.text for told in (".tran", "the value of V1", "initial condition of C1"))


def test_a_current_source_drives_its_second_node():
    system = posqp.circuit("I1 0 a\nC1 a 0 2\nR1 a b 4\nR2 b 0 0\nR3 b 0 0\nR4 b 0 9")
    assert (system.A.item(), system.B.item()) == (-1 / 8, 1 / 2)


@pytest.mark.parametrize(
    ("text", "ohms"),
    [("2meg", 2e6), ("2MEG", 2e6), ("2m", 2e-3), ("2.5K", 2500), ("1/4", 0.25), ("2e3Ω", 2e3)],
)
def test_values(text, ohms):
    assert posqp.circuit(f"V1 a 0\nR1 a b {text}\nL1 b 0 1").A.item() == -ohms


@pytest.mark.parametrize(
    ("netlist", "complaint"),
    [
        ("V1 a 0|R1 a b 1|C1 b 0 1|C2 b 0 1", "loop .*C1 and C2"),
        ("V1 a 0|R1 a b 0|C1 b 0 1", "loop .*V1 and C1"),
        ("V1 a 0|L1 a b 1|L2 b 0 1", "cut set .*L1 and L2"),
        ("I1 0 a|R1 a b 1|L1 b 0 1", "cut set .*I1 and L1"),
        ("V1 a 0|L1 a 0 1|R1 x y 1|C1 x y 1", "floating node x.*R1 and C1"),
        ("V1 a 0|L1 a 0 1|R1 a typo 1", "floating node typo.*R1"),
        ("V1 a b|L1 a b 1", "to ground"),
        ("V1 a 0|R1 a 0 1", "no inductor or capacitor"),
        ("C1 a 0 1|R1 a 0 1", "no source"),
        ("V1 a 0 5", "line 1.*no value"),
        ("V1 a 0|D1 a 0", "line 2.*R, L, C, V or I"),
        ("V1 a 0|v1 b 0", "second time"),
        ("R1 a a 1", "both ends"),
        ("R1 a 0 1 alpha=0.5", "expected the form"),
        ("L1 a 0 1 alpha=1.5", "order above 0"),
        ("L1 a 0 0", "above 0"),
        ("R1 a 0 -1", "above 0"),
        ("R1 a 0 4k7", "expected a value"),
        ("R1 a 0 1M", "1meg for megohms"),
        ("C1 a 0 10F", "10 for farads"),
        ("V1 a 0|Q1 a b 0 npn", "line 2.*Q1.*a transistor"),
        ("V1 a 0|.include parts.lib", "line 2.*may change the circuit"),
        ("V1 a 0|Vm a b 0|.op", "line 2.*meter"),
        ("V1 a 0 5 Rser=2|.op", "line 1.*expected the form"),
        ("Rload a b 4k7|V1 a 0|C1 b 0 1", "line 1.*expected a value.*title"),
        pytest.param("|".join(f"C{k} n{k} n{k + 1} 1" for k in range(9000)), "at most 5,000", id="huge"),
        ("Kc L1 L2 0.9|V1 a 0|L1 a b 1|L2 b 0 1", "line 1.*a coupling"),
        (".end|R1 a 0 1", "nothing after"),
        ("V1 a 0|R1 a b 1e300|L1 b 0 1e-300", "equation of L1"),
    ],
)
def test_refusals_name_the_cause(netlist, complaint):
    with pytest.raises(posqp.InputError, match=complaint):
        posqp.circuit(netlist.replace("|", "\n"))


@pytest.mark.parametrize(
    "name", ["circuit_paper", "circuit_shared_resistor", "two_order_rlc", "supercapacitor"]
)
def test_the_examples_reach_their_targets(name):
    problem = posqp.load(Path(__file__).parents[2] / "examples" / f"{name}.toml", intervals=20)
    assert posqp.solve(problem).x[-1] == pytest.approx(problem.xf)


def test_a_parameter_that_is_set_again_does_not_keep_its_first_value():
    netlist = "V1 a 0\nR1 a b {r}\nL1 b 0 1\n.param r=1\n.param r="
    assert posqp.circuit(netlist + "6").A.tolist() == [[-6]]
    with pytest.raises(posqp.InputError, match=r"R1: found '\{r\}'"):
        posqp.circuit(netlist + "2 * 3")
