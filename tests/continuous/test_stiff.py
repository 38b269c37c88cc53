"""Whole targets of stiff systems, whose rows are dependent to far more digits than doubles have."""

import flint
import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import posqp
from posqp import ContinuousSystem, Problem
from posqp.arithmetic.doubles import Ball
from posqp.continuous import check
from posqp.formulation import changed_states
from posqp.formulation.changed_states import input_normal
from posqp.formulation.response import Response
from posqp.papers.continuous_form import _enclosing, _has_sure_end


def rod(n, drift=0.0, **keys):
    """Heated at one end, and insulated at the other."""
    A = (1 - drift) * np.eye(n, k=1) + (1 + drift) * np.eye(n, k=-1) - 2 * np.eye(n)
    A[-1, -1] += 1 - drift
    return ContinuousSystem((n + 1) ** 2 * A, (n + 1) ** 2 * (1 + drift) * np.eye(n)[0], **keys)


def solved_in_normal_form(problem):
    solution = posqp.solve(problem, time_limit=300)
    assert (solution.status, solution.tie) == ("optimal", False)
    assert [stage.status for stage in solution.stages if stage.solver == "input-normal form"] == ["converged"]
    return solution


def by_modes(n, start, times_to_go=(), tf=0.5):
    """The energy dᵀW⁻¹d of a uniform target, and its input. W = Σ bᵢbⱼ(1 − e^−(λᵢ+λⱼ)tf) / (λᵢ+λⱼ)."""
    with flint.ctx.workprec(1200):
        angles = [flint.arb(2 * i + 1) / (2 * n + 1) for i in range(n)]
        rates = [(n + 1) ** 2 * (2 - 2 * angle.cos_pi()) for angle in angles]
        W = flint.arb_mat([[(1 - (-(a + b) * tf).exp()) / (a + b) for a in rates] for b in rates])
        # The steady state under u = 1 is 1 / rate beside each gain.
        d = flint.arb_mat([[(1 - start * (-rate * tf).exp()) / rate] for rate in rates])
        y = W.solve(d)
        u = [float(sum(y[i, 0] * (-rates[i] * float(time)).exp() for i in range(n))) for time in times_to_go]
        return float((d.transpose() * y)[0, 0]), np.array(u)


@pytest.mark.parametrize(("n", "start", "violations"), [(16, 0.5, []), (30, 0, ["bound", "negative"])])
def test_the_closed_form_of_a_rod(n, start, violations):
    times = 0.5 - np.append(0, np.geomspace(1e-6, 0.5, 200))
    energy, u = by_modes(n, start, 0.5 - times)
    assert (u.max() > 2, u.min() < 0) == (bool(violations),) * 2
    report = posqp.compare(Problem(rod(n), np.ones(n), x0=[start] * n, tf=0.5, U=2), time_limit=300)
    assert (report.verdict, report.closed_form.violations) == (
        "differ" if violations else "agree",
        violations,
    )
    assert report.closed_form.energy == pytest.approx(energy, rel=1e-9)
    assert report.closed_form.input_at(times).ravel() == pytest.approx(u, abs=1e-9)
    assert posqp.verify(report, time_limit=300).ok


def test_the_transition_energies_of_a_rod_beside_a_target_out_of_reach():
    targets, starts = [np.eye(24)[9], np.ones(24), np.ones(24)], [[0] * 24, [0] * 24, [0.5] * 24]
    found = posqp.closed_form_many(Problem(rod(24), np.ones(24), tf=0.5), targets, starts)
    assert [row["status"] for row in found.rows] == ["undecided", "defined", "defined"]
    assert found.energies[1:] == pytest.approx([by_modes(24, 0)[0], by_modes(24, 0.5)[0]], rel=1e-9)


def test_the_error_of_a_multiplier_enters_its_input():
    table, y = Response.of(Problem(rod(3, alpha=0.8), np.ones(3), tf=0.5)).table, np.array([1e-3, 1, 1])
    z, times = (
        _enclosing(table, Ball.around(y, 0.0, np.full(3, 1e-4))),
        np.geomspace(1e-6, 0.5, 50),
    )
    assert np.all(np.abs((y + 1e-4) @ table.at(times) - z.at(times)[:, 0]) <= z.errors_at(times)[:, 0])
    for error, is_sure in (1e-4, True), (1e-2, False):
        assert _has_sure_end(table, Ball.around(y, 0.0, np.full(3, error)), np.eye(1)) == is_sure


def test_a_dip_within_the_error_of_the_multiplier_is_not_called_admissible():
    assert by_modes(16, 0, [0], tf=4.2)[1][0] < -1e-9
    found = posqp.closed_form(Problem(rod(16), np.ones(16), tf=4.2), time_limit=300)
    assert found.defined and (found.violations == ["negative"] or not found.decided)


def test_a_rod_at_rest_beside_another_leaves_the_energy_as_it_is():
    A, B = (block_diag(*(getattr(rod(n), key) / (n + 1) ** 2 for n in (11, 9))) for key in "AB")
    ends = 1.0 * (np.arange(20) < 11)
    both, alone = (
        posqp.closed_form(Problem(ContinuousSystem(A[:n, :n], B[:n, :m], 0.8), ends[:n], x0=ends[:n], tf=12))
        for n, m in ((20, 2), (11, 1))
    )
    assert both.energy == pytest.approx(alone.energy, rel=1e-6) and not both.violations


def test_a_transition_does_not_depend_on_those_before_it():
    problem, cold, warm = Problem(rod(24), np.ones(24), tf=0.03), np.zeros(24), np.ones(24)
    energies = posqp.closed_form_many(problem, [warm], [cold, warm], pairs=True).energies
    assert energies[1, 0] == pytest.approx(by_modes(24, 1, tf=0.03)[0], rel=1e-9)


@pytest.mark.parametrize(("n", "start"), [(16, 0), (24, 0.5), (38, 0), (60, 0)])
def test_a_rod_against_its_gramian_in_many_bits(n, start):
    least = by_modes(n, start)[0]
    solution = solved_in_normal_form(Problem(rod(n), np.ones(n), x0=[start] * n, tf=0.5, u_min=-np.inf))
    assert solution.certificate.lower_bound <= least <= solution.energy * (1 + 1e-6)
    assert solution.energy == pytest.approx(least, rel=1e-4)
    saved = solution.to_dict()
    assert posqp.verify(saved, time_limit=300).ok
    assert not posqp.verify({**saved, "certificate": {**saved["certificate"], "multiplier_exact": None}}).ok


@pytest.mark.parametrize(
    ("system", "keys", "binds"),
    [
        (rod(20), {"U": 1.7}, "U"),
        (rod(20, drift=0.1), {"Q": 3, "x_max": 5}, "target"),
        (rod(20), {"budget": 0.715}, "budget"),
        (rod(20, E=np.diag(np.linspace(0.5, 1, 20))), {"U": 1.5}, "U"),
    ],
)
def test_its_certificate_also_holds_in_balls_on_the_rows_as_written(system, keys, binds, monkeypatch):
    solution = solved_in_normal_form(Problem(system, np.ones(20), tf=0.5, **keys))
    assert binds in [each.key for each in solution.binding]
    assert posqp.verify(solution).ok
    monkeypatch.setattr(check, "input_normal", lambda response: None)
    assert posqp.verify(solution, time_limit=300).ok
    x, M = np.zeros(20), np.column_stack([system.A, system.B])
    M = np.pad(M if system.E is None else np.linalg.solve(system.E, M), ((0, 1), (0, 0)))
    for length, u in zip(-np.diff(solution.time_to_go), solution.u, strict=True):
        x = expm(M * length)[:-1] @ np.append(x, u)
    assert x == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize(
    "problem",
    [
        Problem(ContinuousSystem(-np.eye(3), [1, 1, 0]), [1, 1, 0], tf=1),  # no input tells x1 from x2
        Problem(rod(40), np.eye(40)[20], tf=0.5),  # only enormous inputs would arrive
        Problem(rod(8), np.ones(8), tf=0.5, tolerance=1e-3),
        Problem(rod(8, alpha=[0.8, 0.9] * 4), np.ones(8), tf=0.5),
        Problem(ContinuousSystem([[-1, 9], [-9, -1]], [1, 0], 0.8), [1, 1], tf=1),  # it has poles
    ],
)
def test_where_there_is_no_input_normal_form(problem):
    assert input_normal(Response.of(problem)) is None


def test_a_bound_that_is_far_too_low_is_proved_without_settling_the_rank():
    # Heat enters at the ends, and the slowest mode alone is left only after a long wait, in which it decays.
    n = 40
    A = (n + 1) ** 2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n))
    sine = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    problem = Problem(ContinuousSystem(A, (n + 1) ** 2 * np.eye(n)[:, [0, -1]]), sine, tf=0.5, U=2)
    solution = posqp.solve(problem, time_limit=10)
    assert (solution.status, solution.reason) == ("infeasible", "bound_too_low") and posqp.verify(solution).ok


def slowest_mode(n, **keys):
    """The modes of the rod with one end are sin((2k + 1)·π·i / (2n + 1))."""
    return Problem(rod(n), np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 1)), tf=2, **keys)


@pytest.mark.parametrize(("n", "keys"), [(16, {"Q": 3, "budget": 1e4}), (70, {})])
def test_a_target_along_the_slowest_mode(n, keys, monkeypatch):
    solution = posqp.solve(problem := slowest_mode(n, **keys), time_limit=300)
    assert (solution.status, solution.tie) == ("optimal", True) and "tolerance" in solution.message
    assert [stage.status for stage in solution.stages if stage.solver == "slow modes"] == ["converged"]
    with flint.ctx.workprec(200):
        end, places = np.zeros(n, object), np.arange(1, n + 1).tolist()
        for angle in (flint.arb(2 * k + 1) / (2 * n + 1) for k in range(n)):
            rate, mode = (n + 1) ** 2 * (2 - 2 * angle.cos_pi()), [(angle * i).sin_pi() for i in places]
            moved = (
                np.diff([(-rate * time).exp() for time in solution.time_to_go.tolist()])
                @ solution.u[:, 0].tolist()
            )
            end += np.array(mode) * (moved * (n + 1) ** 2 * mode[0] / rate * 4 / (2 * n + 1))
    assert end.astype(float) == pytest.approx(problem.xf, rel=1e-12, abs=0)
    assert posqp.verify(solution).ok and not posqp.verify({**solution.to_dict(), "tie": False}).ok
    if n < 30:
        monkeypatch.setattr(check, "slow_modes", lambda response: None)
        assert posqp.verify(solution, time_limit=300).ok


def test_no_tie_where_inputs_of_any_sign_reach_the_slowest_mode():
    solution = posqp.solve(slowest_mode(14, u_min=-np.inf), time_limit=300)
    assert (solution.status, solution.tie) == ("optimal", False)


def test_twin_rods_whose_repeated_modes_make_the_ridge_singular():
    one = slowest_mode(8)
    system = ContinuousSystem(np.kron(np.eye(2), one.system.A), np.vstack([one.system.B] * 2))
    solution = posqp.solve(Problem(system, np.tile(one.xf, 2), tf=2), time_limit=300)
    assert (solution.status, solution.tie) == ("optimal", True) and posqp.verify(solution, time_limit=300).ok


def test_a_double_mode_whose_input_must_stop_sixty_time_constants_early():
    # x2/x1 = 2 + 400τ asks for a mean τ of 0.06. So u = a·(τ − 0.059)⁺·e^(−1000τ), with a = 2e6·e^118.
    system = ContinuousSystem([[-1000, 0], [400, -1000]], [0.2, 0.4])
    solution = posqp.solve(Problem(system, [0.1, 2.6], tf=1), time_limit=300)
    assert solution.energy == pytest.approx(1000 * np.exp(118), rel=1e-4)


def test_the_rounds_start_again_in_more_bits_where_those_run_out(monkeypatch):
    lifted, bits = changed_states._lifted, []
    enough = input_normal(Response.of(Problem(rod(60), np.ones(60), tf=0.5)))
    monkeypatch.setattr(changed_states, "_ROUND_BITS", 30)
    monkeypatch.setattr(changed_states, "_lifted", lambda *given: bits.append(given[1]) or lifted(*given))
    again = input_normal(Response.of(Problem(rod(60), np.ones(60), tf=0.5, Q=7)))  # Q evades the cache
    assert len(bits) == 2 and np.linalg.norm(again.d) == pytest.approx(np.linalg.norm(enough.d), rel=1e-2)


def test_an_input_that_moves_nothing_changes_nothing():
    alone = solved_in_normal_form(Problem(plain := rod(30), np.ones(30), tf=0.5))
    idle = ContinuousSystem(plain.A, np.column_stack([plain.B, np.zeros(30)]))
    solution = solved_in_normal_form(Problem(idle, np.ones(30), tf=0.5))
    assert solution.energy == pytest.approx(alone.energy, rel=1e-4) and not solution.u[:, 1].any()


@pytest.mark.parametrize(("n", "start"), [(18, 0), (26, 0.5)])
def test_a_fractional_rod_against_its_gramian_in_many_bits(n, start):
    # A mode's response is ∫ exp(−rτ)·Im 1 / (λ + (−r)^α) dr / π, here by the trapezoid rule in log r.
    with flint.ctx.workprec(400):
        alpha, step = flint.arb(4) / 5, flint.arb(1) / 12
        rates = [(n + 1) ** 2 * (2 - 2 * (flint.arb(2 * i + 1) / (2 * n + 1)).cos_pi()) for i in range(n)]
        nodes, turn = [(step * k).exp() for k in range(-370, 670)], flint.acb(-alpha).exp_pi_i()
        weights = [
            [step * r / flint.arb.pi() * (1 / (a + turn * r**alpha)).imag for r in nodes] for a in rates
        ]
        modes, left = flint.arb_mat(weights), [(r, (-r / 2).exp()) for r in nodes]
        W = (
            modes
            * flint.arb_mat([[(1 - e * f) / (r + s) for r, e in left] for s, f in left])
            * modes.transpose()
        )
        d = flint.arb_mat([[1 / a] for a in rates]) - start * modes * flint.arb_mat(
            [[e / r] for r, e in left]
        )
        least = float((d.transpose() * W.solve(d))[0, 0])
    problem = Problem(rod(n, alpha=0.8), np.ones(n), x0=[start] * n, tf=0.5, u_min=-np.inf)
    assert posqp.closed_form(problem, time_limit=300).energy == pytest.approx(least, rel=1e-6)
    solution = solved_in_normal_form(problem)
    assert solution.certificate.lower_bound <= least
    assert solution.energy == pytest.approx(least, rel=1e-4)
    saved = solution.to_dict()
    assert posqp.verify(saved, time_limit=300).ok
    assert not posqp.verify({**saved, "certificate": {**saved["certificate"], "multiplier_exact": None}}).ok


def test_a_fractional_optimum_that_meets_a_strict_bound_in_its_last_instant():
    problem = Problem(rod(20, alpha=0.8), np.ones(20), tf=0.5, U=3)
    solution, closed = solved_in_normal_form(problem), solved_in_normal_form(problem.replace(strict=False))
    assert solution.energy == pytest.approx(closed.energy, rel=1e-4) and 2.999 < solution.u.max() < 3
    assert closed.attained and not solution.attained and posqp.verify(solution).ok
