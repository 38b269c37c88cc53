"""Held inputs that take a stiff system to a steady state."""

import flint
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import nnls

import posqp
from posqp import ContinuousSystem, Problem
from posqp.continuous import held
from posqp.core.settings import UNLIMITED
from posqp.formulation.formulate import formulate
from posqp.formulation.modal import modal_form
from posqp.qp import ladder

BITS = 6000


def rod(n, ends=1):
    """Heated at one end and insulated at the other, or heated at both."""
    A = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    A[-1, -1] += ends == 1
    return ContinuousSystem((n + 1) ** 2 * A, (n + 1) ** 2 * np.eye(n)[:, [0, -1][:ends]])


def orthonormal_rows(n, steps, start):
    """Of the rod with one end, from the closed form of its modes: Vᵀu = d for inputs in time order."""
    with flint.ctx.workprec(BITS):
        rates = [(n + 1) ** 2 * (2 - 2 * (flint.arb(2 * i + 1) / (2 * n + 1)).cos_pi()) for i in range(n)]
        decays = [(-rate / (2 * steps)).exp() for rate in rates]
        R = flint.arb_mat([[(1 - mu) * mu**lag for lag in reversed(range(steps))] for mu in decays])
        d = flint.arb_mat([[1 - start * mu**steps] for mu in decays])
        last = flint.arb_mat([row[-n:] for row in R.tolist()])
        rows, d = (np.array(last.solve(part).tolist(), float) for part in (R, d))
    V, triangle = np.linalg.qr(rows.T)
    return V, np.linalg.solve(triangle.T, d[:, 0])


def least_energy(V, d, U):
    """Lawson and Hanson's least distance, over the null space."""
    null = np.linalg.qr(V, mode="complete")[0][:, V.shape[1] :]
    G, h = np.vstack([null, -null]), np.concatenate([-V @ d, V @ d - U])
    stacked, unit = np.vstack([G.T, h]), np.eye(null.shape[1] + 1)[-1]
    residual = stacked @ nnls(stacked, unit, maxiter=10_000)[0] - unit
    return (d @ d + np.sum((residual[:-1] / residual[-1]) ** 2)) * 0.5 / len(V)


def in_modes(problem):
    solution = posqp.solve(problem, time_limit=300)
    assert (solution.status, solution.tie) == ("optimal", False)
    assert solution.certificate.modal_multiplier is not None
    return solution


@pytest.mark.parametrize(
    ("n", "steps", "start", "U"),
    [(40, 100, 0, 100), (30, 60, 0.5, 100), (30, 100, 0, 2.4), (40, 200, 0, 100)],
)
def test_the_energy_is_that_of_the_target_as_written(n, steps, start, U):
    problem = Problem(rod(n), np.ones(n), x0=[start] * n, tf=0.5, intervals=steps, U=U, strict=False)
    solution = in_modes(problem)
    assert solution.energy == pytest.approx(least_energy(*orthonormal_rows(n, steps, start), U), rel=1e-7)
    assert "last digit" in solution.message


def test_the_multiplier_is_that_of_the_rows_as_written(monkeypatch):
    problem = Problem(rod(20), np.ones(20), tf=0.5, intervals=40)
    solution = in_modes(problem)
    monkeypatch.setattr(held, "modal_form", lambda *given: None)
    plain = posqp.solve(problem, time_limit=300)
    assert not plain.tie and plain.certificate.modal_multiplier is None
    assert solution.certificate.multiplier == pytest.approx(plain.certificate.multiplier, rel=1e-6)
    assert solution.binding[0].price == pytest.approx(plain.binding[0].price, rel=1e-6)


@pytest.mark.parametrize(
    "keys", [{}, {"x_max": 1.2}, {"budget": 0.37}, {"rate": 0.5}, {"Q": [1, 3]}], ids=str
)
def test_two_inputs_under_other_constraints(keys):
    n, steps = 40, 60
    solution = in_modes(Problem(system := rod(n, 2), np.ones(n), tf=0.5, intervals=steps, **keys))
    x, step = np.zeros(n), expm(np.pad(np.hstack([system.A, system.B]), ((0, 2), (0, 0))) * 0.5 / steps)
    for u in solution.u:
        x = step[:n] @ np.append(x, u)
        assert x.max() <= keys.get("x_max", np.inf) + 1e-8
    assert x == pytest.approx(1, abs=1e-9)
    assert set(keys) - {"Q"} <= {each.key for each in solution.binding}
    assert posqp.verify(solution, time_limit=300).ok


def test_prices_beyond_the_range_of_doubles(tmp_path):
    solution = in_modes(Problem(rod(70, 2), np.ones(70), tf=0.5, intervals=70))
    assert solution.binding[0].price == np.inf
    solution.save(tmp_path / "rod.json")
    assert posqp.verify(tmp_path / "rod.json").ok
    saved = solution.to_dict()
    for binding in ([], [{**saved["binding"][0], "price": 5}], [{**saved["binding"][0], "prices": [1] * 70}]):
        assert not posqp.verify({**saved, "binding": binding}).ok


def chain(*rates):
    return ContinuousSystem(
        np.diag(-np.array(rates)) + np.diag(rates[1:], -1), rates[0] * np.eye(len(rates))[0]
    )


@pytest.mark.parametrize("fast", [(50, 60), (40, 45, 50), (1000, 2000, 3000), (30, 30, 30)])
def test_each_fast_mode_takes_one_of_the_last_inputs(fast, monkeypatch):
    # Those must be at the steady 1, to within e^−30. The others take the slow mode there, for d² / Σr².
    monkeypatch.setattr(ladder, "_SHORT_TRY", 60)
    problem = Problem(chain(1, *fast), np.ones(len(fast) + 1), tf=10, intervals=10)
    gains = (1 - np.exp(-1)) * np.exp(-np.arange(10 - len(fast)))
    solution, model = posqp.solve(problem), problem.to_cvxpy()
    assert not solution.tie and solution.energy == pytest.approx(len(fast) + 1 / (gains @ gains), rel=1e-6)
    model.constraints.append(model.u[0, 0] <= 1)
    added = model.solve()
    assert added.energy == pytest.approx(solution.energy, rel=1e-6) and posqp.verify(added).ok


@pytest.mark.parametrize("rates", [(1, 1e9, 2e9), (1e8, 2e8, 3e8)])
def test_decays_that_no_fraction_could_hold(rates):
    solution = posqp.solve(Problem(chain(*rates), np.ones(3), tf=10, intervals=2))
    assert (solution.status, solution.tie) == ("optimal", True) and solution.u[-1, 0] == pytest.approx(1)


def test_verify_rejects_what_the_modes_do_not_prove(tmp_path):
    solution = in_modes(Problem(rod(30), np.ones(30), tf=0.5, intervals=100))
    solution.save(tmp_path / "rod.json")
    assert posqp.verify(tmp_path / "rod.json").ok
    saved = solution.to_dict()
    halved = {**saved["certificate"], "modal_multiplier_exact": None}
    halved["modal_multiplier"] = [each / 2 for each in halved["modal_multiplier"]]
    assert not posqp.verify({**saved, "certificate": halved}).ok
    assert not posqp.verify({**saved, "certificate": {**saved["certificate"], "multiplier": [1] * 30}}).ok
    assert not posqp.verify(
        {**saved, "certificate": {**saved["certificate"], "multiplier_exact": [1] * 30}}
    ).ok
    assert not posqp.verify({**saved, "tie": True}).ok


def test_a_target_that_only_a_tie_reaches():
    # On n intervals, u has the coefficients of the polynomial that is 1 / (1 − z) at each mode's decay z.
    # The second from the top has the sign of 1 − Σz, which is negative.
    n = 30
    assert np.exp(np.linalg.eigvalsh(rod(n).A) * 0.5 / n).sum() > 1
    solution = posqp.solve(Problem(rod(n), np.ones(n), tf=0.5, intervals=n))
    assert (solution.status, solution.tie) == ("optimal", True) and posqp.verify(solution).ok
    assert solution.x[-1] == pytest.approx(1, abs=1e-9)


def test_a_tie_whose_optimum_meets_a_strict_bound():
    problem = Problem(rod(64), np.ones(64), tf=0.5, intervals=80, U=2)
    solution = posqp.solve(problem, time_limit=300)
    assert (solution.status, solution.tie, solution.attained) == ("optimal", True, False)
    assert posqp.solve(problem.replace(U=1.99, strict=False), time_limit=300).status == "optimal"


@pytest.mark.parametrize(
    ("system", "target"),
    [
        (rod(30), np.linspace(1, 0.5, 30)),  # no input holds it
        (ContinuousSystem([[-4000, 3000], [-3000, -4000]], [1000, 7000]), [1, 1]),  # the modes oscillate
        (ContinuousSystem([[-4000, 0], [4000, -4000]], [4000, 0]), [1, 1]),  # a mode is double
        (ContinuousSystem([[-4000, 0], [0, -5000]], [4000, 0]), [1, 0]),  # no input moves the second mode
        (
            ContinuousSystem([[-4000, 0], [1, -1]], [4000, 0]),
            [1, 1],
        ),  # the last input serves the one fast mode
    ],
)
def test_where_there_are_no_modal_rows(system, target):
    problem = Problem(system, target, tf=0.5, intervals=5)
    assert modal_form(problem, formulate(problem, UNLIMITED), UNLIMITED) is None
