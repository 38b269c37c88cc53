"""Responses known only to rounding. With as many held inputs as states, only one input meets the target."""

from dataclasses import replace

import flint
import numpy as np
import pytest

import posqp
from posqp.qp.propose import interior


def reached_by(inputs, spacing):
    """Decoupled states with the rates 1, 1 + spacing, …, which one input drives on intervals of length 1."""
    count = len(inputs)
    rates = 1 + spacing * np.arange(count)
    with flint.ctx.workprec(300):
        target = [
            sum(u * (a.exp() - 1) * (-a * (count - k)).exp() / a for k, u in enumerate(inputs))
            for a in map(flint.arb, rates)
        ]
        written = [x.str(50, radius=False) for x in target]
    system = posqp.ContinuousSystem(-np.diag(rates), np.ones(count))
    return posqp.Problem(system, written, tf=count, intervals=count, U=1)


ILL_CONDITIONED = reached_by([2.5, 0.5, 1, 0.75, 1.5], 1 / 32)


def test_bound_needed_is_not_understated_where_rounding_blurs_it():
    found = posqp.solve(ILL_CONDITIONED)
    assert found.reason == "bound_too_low"
    assert found.bound_needed == pytest.approx(2.5, rel=1e-5)


def test_a_blurred_bound_needed_is_left_out_where_there_is_no_higher_precision(monkeypatch):
    monkeypatch.setattr("posqp.formulation.response.held_in_balls", lambda _: None)
    found = posqp.solve(ILL_CONDITIONED)
    assert (found.reason, found.bound_needed) == ("bound_too_low", None)
    assert "was not found" in found.message


def test_an_iterate_that_misses_the_target_does_not_show_room_below_the_bound(monkeypatch):
    honest = interior.reaches

    def hasty(*arguments):
        for share, edge in honest(*arguments):
            yield share * 1.001, replace(edge, converged=False)
            yield share, edge

    monkeypatch.setattr(interior, "reaches", hasty)
    assert posqp.solve(reached_by([1, 0.5], 1.0)).reason == "touches_bound"
