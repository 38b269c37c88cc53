"""The circuits paper's closed form: u(τ) = Q⁻¹K(τ)ᵀW⁻¹d, with W = ∫ K Q⁻¹ Kᵀ dτ."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from posqp.continuous.check_formula import check_formula
from posqp.continuous.law import Law
from posqp.continuous.structure import lacks_a_direction
from posqp.core.data import Floats
from posqp.core.settings import Deadline, Settings
from posqp.core.tolerances import TIE
from posqp.formulation.response import UNCOMPUTABLE, Response, continuous_dynamics, explained, refuse_exact
from posqp.formulation.transfer import Transfer
from posqp.papers.closed_form import Gramian, uncomputed
from posqp.problem import Problem, statement_of
from posqp.results import ClosedForm
from posqp.systems.kernel.contour import Unresolved

_SHOWN_INTERVALS = 400


def quadrature_transfer(problem: Problem, deadline: Deadline) -> Transfer | None:
    """A Transfer with the continuous Gramian, or None where that diverges.

    A column is the kernel at a node times the root of the node's weight, since the weights can underflow.
    """
    response = Response.of(problem, deadline)
    return None if _divergence(response) else _quadrature(response)


def _quadrature(response: Response) -> Transfer:
    roots, values, errors = response.table.quadrature()
    return response.transfer(values, errors, np.ones(len(roots)))


def _divergence(response: Response) -> str:
    exponents, directions = response.table.series.leading()
    j = int(exponents.argmin())
    if exponents[j] > 0.5:
        return ""
    source = response.problem.system.input_names[j]
    row = statement_of(response.problem).target_names[np.abs(directions[:, j]).argmax()]
    return (
        f"the orders from {source} to {row} sum to {exponents[j]:g}, which is not above 1/2, "
        f"so the kernel grows like τ^{exponents[j] - 1:g} and its square has no integral"
    )


def continuous_formula(problem: Problem, settings: Settings) -> ClosedForm:
    refuse_exact(settings)
    try:
        with np.errstate(all="ignore"):
            return _formula(Response.of(problem, settings.deadline))
    except UNCOMPUTABLE as error:
        return uncomputed(problem, explained(error))


def _formula(response: Response) -> ClosedForm:
    problem = response.problem
    if why := _divergence(response):
        message = f"There is no closed form, since the Gramian diverges: {why}."
        return ClosedForm(defined=False, message=message, problem=problem)
    gramian = Gramian(_quadrature(response))
    W, factor, inputs = gramian.gram.whole, gramian.factor, gramian.inputs()
    if factor is None or inputs is None:
        if not (singular := _singularity(response, gramian)):
            return replace(uncomputed(problem, "the Gramian is too near singular for doubles"), gramian=W)
        message = f"There is no closed form, since the Gramian is singular: {singular}."
        return ClosedForm(defined=False, message=message, gramian=W, problem=problem)
    V, multiplier = gramian.program.V, factor.solve(response.d)
    for _ in range(2):
        multiplier = multiplier + factor.solve(response.d - (V @ multiplier) @ V)
    # A trace of rounding in a multiplier that should be 0 would pass for an input without limit.
    shares = np.abs(multiplier) * np.sqrt(W.diagonal())
    multiplier = np.where(shares > TIE * shares.max(), multiplier, 0.0)
    law, energy = Law.of(response, multiplier), gramian.transfer.energy(inputs[0])
    if not (np.isfinite(law.table.coefficients).all() and (0 < energy < np.inf or not response.d.any())):
        raise Unresolved("its input or its energy lies beyond the range of doubles")
    u, x = _sampled(response, law)
    findings = check_formula(problem, multiplier, response.deadline)
    faults = {kind: found.reason for kind, found in findings.items() if found.holds is False}
    doubts = [found.reason for found in findings.values() if found.holds is None]
    message = "The closed form is admissible."
    if faults:
        message = f"The closed form is not admissible. {'. '.join(faults.values())}."
    elif doubts:
        message = f"Whether the closed form is admissible could not be decided: {doubts[0]}."
    return ClosedForm(
        defined=True,
        decided=bool(faults) or not doubts,
        message=message,
        energy=energy,
        violations=sorted(faults),
        u=u,
        x=x,
        time_to_go=np.linspace(response.tf, 0, len(u) + 1),
        gramian=W,
        problem=problem,
        _input=law,
    )


def _singularity(response: Response, gramian: Gramian) -> str | None:
    """Rounding alone never shows a singular Gramian where exact arithmetic can tell."""
    lacks = lacks_a_direction(response)
    if lacks is None:
        return gramian.singularity()
    if lacks:
        return gramian.singularity() or "the inputs never move some combination of the target's rows"
    return None


def _sampled(response: Response, law: Law) -> tuple[Floats, Floats]:
    """For display: the input's means on equal intervals, and the states that they give."""
    problem, edges = response.problem, np.linspace(0, response.tf, _SHOWN_INTERVALS + 1)
    u = law.table.integrals(edges)[::-1, 0] / edges[1]
    x = continuous_dynamics(problem).run_evenly(u, problem.x0, response.tf, response.deadline)
    if problem.xf is not None:
        x[-1] = problem.xf  # means cannot stand for the last, steepest stretch
    return u, x
