"""Many closed forms from one Gramian, against fractions, SciPy and formulas by hand."""

import json

import numpy as np
import pytest
from scipy.linalg import expm

import posqp
from posqp import ContinuousSystem, DescriptorSystem, DiscreteSystem, FractionalSystem, Problem
from posqp.cli import main

A, B = [[0.5, 0.2, 0], [0.3, 0.1, 0.4], [0, 0.6, 0.2]], [[1, 0], [0, 0], [0.5, 1]]
STATES = [[0, 0, 0], [1, 2, 0.5], [0.3, 0, 4]]
STEPPED = {
    "discrete": Problem(DiscreteSystem(A, B), xf=[1] * 3, steps=4, Q=[[2, 1], [1, 3]], x_max=0.1, U=0.1),
    "fractional": Problem(FractionalSystem(A, B, 0.6), xf=[1] * 3, steps=5, Q=[2, 5]),
    "descriptor": Problem(DescriptorSystem(np.diag([1, 1, 0]), A, B), xf=[1] * 3, steps=4),
    "singular Q": Problem(DiscreteSystem(A, B), xf=[1] * 3, steps=3, Q=[[1 + 1e-11, 1], [1, 1 + 1e-11]]),
}


@pytest.mark.parametrize("name", STEPPED)
def test_energies_equal_those_in_fractions(name):
    problem = STEPPED[name]
    exact = [
        [float(posqp.closed_form(problem.replace(x0=a, xf=b), exact=True).energy_exact) for b in STATES]
        for a in STATES
    ]
    assert posqp.closed_form_many(problem, STATES, pairs=True).energies == pytest.approx(
        np.array(exact), 1e-8
    )


def test_an_ill_conditioned_gramian_goes_to_higher_precision():
    chain = 0.4 * np.eye(25) + 0.25 * (np.eye(25, k=1) + np.eye(25, k=-1))
    problem = Problem(DiscreteSystem(chain, np.eye(25)[0]), xf=np.ones(25), steps=30)
    exact = float(posqp.closed_form(problem, exact=True).energy_exact)
    found = posqp.closed_form_many(problem, [np.ones(25), 2 * np.ones(25)])
    assert found.energies == pytest.approx([exact, 4 * exact], 1e-8)


def by_van_loan(A, B, Q, tf):
    n = len(A)
    both = expm(tf * np.block([[-A, B @ np.linalg.solve(Q, B.T)], [0 * A, A.T]]))
    return both[n:, n:].T, both[n:, n:].T @ both[:n, n:]


@pytest.mark.parametrize("outputs", [False, True])
def test_continuous_energies_and_inputs_match_scipy(outputs):
    rng, n = np.random.default_rng(1), 20
    A, B, Q = rng.random((n, n)) / 8 - np.eye(n), np.eye(n) + 0.02, np.eye(n) + 0.1
    C = rng.random((3, n)) if outputs else np.eye(n)
    starts, targets = rng.random((4, n)), rng.random((4, len(C)))
    goal = {"yf" if outputs else "xf": targets[0]}
    problem = Problem(ContinuousSystem(A, B, C=C), x0=starts[0], tf=1.5, Q=Q, **goal)
    E, W = by_van_loan(A, B, Q, 1.5)
    d = targets - starts @ E.T @ C.T
    y = np.linalg.solve(C @ W @ C.T, d.T).T
    assert posqp.closed_form_many(problem, targets, starts).energies == pytest.approx((d * y).sum(1), 1e-9)
    lone = posqp.closed_form(problem)
    assert lone.energy == pytest.approx(d[0] @ y[0], 1e-9)
    assert lone.input_at(1) == pytest.approx(np.linalg.solve(Q, B.T @ expm(A.T / 2) @ C.T @ y[0]), 1e-7)
    E, W = by_van_loan(A, B, Q, 0.75)
    assert lone.x[200] == pytest.approx(E @ starts[0] + W @ E.T @ C.T @ y[0], abs=1e-4)


def test_a_stiff_system_needs_no_inverse_exponential():
    problem = Problem(ContinuousSystem(np.diag([-1, -1e5]), np.eye(2)), xf=[1, 1], tf=2)
    found = posqp.closed_form_many(problem, np.eye(2))
    assert found.energies == pytest.approx([2 / (1 - np.exp(-4)), 2e5], 1e-8)


@pytest.mark.parametrize(
    ("alpha", "intervals", "energy"), [(0.75, None, 0.5 * 1.2254167024651776**2), (1, 4, 1.0)]
)
def test_an_integrator(alpha, intervals, energy):
    # W = 1 / ((2α − 1) Γ(α)²) at tf = 1.
    problem = Problem(ContinuousSystem(0, 1, alpha), xf=[1], tf=1, intervals=intervals)
    found = posqp.closed_form_many(problem, [[3], [0]], [[1]])
    assert found.energies == pytest.approx([4 * energy, energy], 1e-8)


@pytest.mark.parametrize(
    ("problem", "status", "why"),
    [
        (Problem(DiscreteSystem(np.eye(2), [1, 1]), xf=[1, 1], steps=3), "undefined", "singular"),
        (Problem(ContinuousSystem(-np.eye(2), [1, 1]), xf=[1, 1], tf=1), "undefined", "singular"),
        (Problem(ContinuousSystem(-np.eye(2), np.eye(2), 0.4), xf=[1, 1], tf=1), "undefined", "diverges"),
        (
            Problem(ContinuousSystem(np.diag([-1, -1 - 1e-13]), [1, 1]), xf=[1, 1], tf=1),
            "undecided",
            "too near singular",
        ),
    ],
)
def test_a_missing_energy_says_why(problem, status, why):
    found = posqp.closed_form_many(problem, [[1, 2]])
    assert np.isnan(found.energies).all()
    assert found.rows[0]["status"] == status
    assert why in found.rows[0]["reason"]


def test_trajectories_come_only_when_asked_for():
    problem = Problem(DiscreteSystem(2, 1), xf=[5], steps=2)
    assert posqp.closed_form_many(problem, [[5], [-5]]).closed_forms == ()
    forms = posqp.closed_form_many(problem, [[5], [-5]], trajectories=True).closed_forms
    assert [form.violations for form in forms] == [[], ["negative"]]
    with pytest.raises(posqp.InputError, match="steps"):
        posqp.closed_form_many(problem.replace(steps=None), [[5]])


def test_the_command(tmp_path, capsys):
    posqp.save(Problem(ContinuousSystem(0, 1), xf=[1], tf=1), file := str(tmp_path / "p.toml"))
    (targets := tmp_path / "t.csv").write_text("1\n3\n")
    command = ["batch", file, "--targets", str(targets), "--pairs", "--closed-form"]
    assert main([*command, "--json", "--plot", str(tmp_path / "p.png"), "-o", str(tmp_path / "p.md")]) == 0
    assert np.array(json.loads(capsys.readouterr().out)["energies"]) == pytest.approx(
        np.array([[0, 4], [4, 0]])
    )
    assert main([*command, "--exact"]) == 2


def test_inputs_under_a_nearly_singular_weight_are_right_one_by_one():
    system = DiscreteSystem(
        [[0.45, 0.2, 0.4], [0, 0, 0.1], [0.45, 0.2, 0.4]], [[0.2] * 2, [0.4] * 2, [0.2] * 2], C=[0, 2, 1]
    )
    problem = Problem(system, yf=[2.5], x0=[3, 2, 3], Q=[[1.000000000001, 1], [1, 1.000000000001]], steps=3)
    exact = posqp.closed_form(problem, exact=True).u_exact.astype(float)
    assert posqp.closed_form(problem).u == pytest.approx(exact, 1e-6)


def test_units_do_not_pass_for_a_singular_gramian():
    A = np.array([[0.35, 0.5, 0.15], [0.04, 0.3, 0.03], [0, 0, 0.45]])
    B, xf, units = np.array([0.4, 0.02, 1.2]), np.array([2.2, 0.29, 0]), np.array([1e-25, 1e-15, 1e6])
    W = by_van_loan(A, B[:, None], np.eye(1), 3)[1]
    problem = Problem(ContinuousSystem(A * units[:, None] / units, B * units), xf=xf * units, tf=3)
    assert posqp.closed_form(problem).energy == pytest.approx(xf @ np.linalg.solve(W, xf), 1e-6)
