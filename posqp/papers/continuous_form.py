"""The circuits paper's closed form: u(τ) = Q⁻¹K(τ)ᵀW⁻¹d, with W = ∫ K Q⁻¹ Kᵀ dτ."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import expm

from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.continuous.check_formula import check_formula
from posqp.continuous.law import MANY_INPUTS, Law, along
from posqp.continuous.structure import lacks_a_direction
from posqp.core.data import Floats
from posqp.core.settings import Deadline, Settings
from posqp.core.tolerances import TIE
from posqp.formulation.changed_states import input_normal
from posqp.formulation.response import UNCOMPUTABLE, Response, continuous_dynamics, explained, refuse_exact
from posqp.formulation.transfer import Transfer
from posqp.papers.closed_form import Gramian, uncomputed
from posqp.papers.direct_gramian import DirectGramian
from posqp.problem import Problem, statement_of
from posqp.qp.prove.relaxed import Enclosure
from posqp.results import ClosedForm
from posqp.systems.kernel.contour import Unresolved
from posqp.systems.kernel.table import Table

_SHOWN_INTERVALS = 400
_SUSPECT_MISS = 0.05  # of the largest state or output, from which on the states are run again
_FAR_OFF = 0.2  # of the largest state: the most that half as many intervals may change them
_LEFT_OUT = " The states are left out: the system magnifies the step from its input to that input's means."


def quadrature_transfer(problem: Problem, deadline: Deadline) -> Transfer | None:
    """A Transfer with the continuous Gramian, or None where that diverges.

    A column is the kernel at a node times the root of the node's weight, since the weights can underflow.
    """
    response = Response.of(problem, deadline)
    return None if divergence(response) else quadrature(response)


def quadrature(response: Response) -> Transfer:
    roots, values, errors = response.table.quadrature()
    return response.transfer(values, errors, np.ones(len(roots)))


def divergence(response: Response) -> str:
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
            return _formula(problem, settings.deadline)
    except UNCOMPUTABLE as error:
        return uncomputed(problem, explained(error))


def _formula(problem: Problem, deadline: Deadline) -> ClosedForm:
    if direct := DirectGramian.of(problem, deadline):
        statement = statement_of(problem)
        d = DOUBLES.lift(statement.target) - direct.free(DOUBLES.lift(statement.x0))
        if (energy := float(direct.whitening.energies(d.reshape(1, -1))[0])) >= 0:
            z = _without_traces(problem, direct.multiplier(d.mid), direct.W, deadline)
            return _judged(problem, direct.W, z, energy, deadline)
    response = Response.of(problem, deadline)
    if why := divergence(response):
        message = f"There is no closed form, since the Gramian diverges: {why}."
        return ClosedForm(defined=False, message=message, problem=problem)
    gramian = Gramian(quadrature(response))
    W, found = gramian.gram.whole, gramian.enclosure(response.rhs)
    if found is not None:
        z = _without_traces(problem, found.multiplier.mid, W, deadline)
        return _judged(problem, W, z, found.energy, deadline)
    if singular := singularity(response, gramian):
        message = f"There is no closed form, since the Gramian is singular: {singular}."
        return ClosedForm(defined=False, message=message, gramian=W, problem=problem)
    if changed := in_changed_states(response):
        table, found = changed
        z, is_sure = _enclosing(table, found.multiplier), _has_sure_end(table, found.multiplier, problem.Q)
        return _judged(problem, W, z, found.energy, deadline, is_sure)
    return replace(uncomputed(problem, "the Gramian is too near singular for doubles"), gramian=W)


def in_changed_states(response: Response) -> tuple[Table, Enclosure] | None:
    """The input does not depend on the choice of states, and in the input-normal form W is near I."""
    if (rows := input_normal(response)) is None:
        return None
    found = Gramian(quadrature(rows), rows.deadline).enclosure(rows.rhs)
    return None if found is None else (rows.table, found)


def _enclosing(table: Table, y: Ball) -> Table:
    """The table of yᵀK(τ), with errors that cover all of the ball y."""
    z = table.combined(y.mid[None])
    sizes = table.sizes + table.errors[1:]
    return replace(z, errors=z.errors + y.error()[None] @ np.concatenate([sizes[:1], sizes]))


def _has_sure_end(table: Table, y: Ball, Q: Floats) -> bool:
    """Below the floor the series counts as exact, so the term that leads it must have a sure sign."""
    first, inverse = table.series.terms[0], np.linalg.inv(Q)
    doubt = y.error() @ np.abs(first) @ np.abs(inverse)
    return not table.floor or bool(np.all(np.abs(y.mid @ first @ inverse) >= doubt))


def _without_traces(problem: Problem, y: Floats, W: Floats, deadline: Deadline) -> Table:
    """The table of yᵀK(τ). A trace of rounding where y should be 0 would pass for an input without limit."""
    shares = np.abs(y) * np.sqrt(W.diagonal())
    return along(problem, np.where(shares > TIE * shares.max(), y, 0.0), deadline)


def _judged(
    problem: Problem, W: Floats, z: Table, energy: float, deadline: Deadline, has_sure_end: bool = True
) -> ClosedForm:
    law = Law.of(z, problem.Q)
    if not (np.isfinite(law.table.coefficients).all() and energy < np.inf):
        raise Unresolved("its input or its energy lies beyond the range of doubles")
    u, x = _sampled(problem, law, deadline)
    findings = check_formula(problem, law, deadline) if has_sure_end else {}
    faults = {kind: found.reason for kind, found in findings.items() if found.holds is False}
    doubts = [found.reason for found in findings.values() if found.holds is None]
    if not has_sure_end:
        doubts = ["rounding hides whether its input rises or falls toward tf"]
    message = "The closed form is admissible."
    if faults:
        message = f"The closed form is not admissible. {'. '.join(faults.values())}."
    elif doubts:
        message = f"Whether the closed form is admissible could not be decided: {doubts[0]}."
    return ClosedForm(
        defined=True,
        decided=bool(faults) or not doubts,
        message=message + (_LEFT_OUT if x is None else ""),
        energy=energy,
        violations=sorted(faults),
        u=u,
        x=x,
        time_to_go=np.linspace(law.table.edges[-1], 0, len(u) + 1),
        gramian=W,
        problem=problem,
        _input=law,
    )


def singularity(response: Response, gramian: Gramian) -> str | None:
    """Rounding alone never shows a singular Gramian where exact arithmetic can tell."""
    lacks = lacks_a_direction(response)
    if lacks is None:
        return gramian.singularity()
    if lacks:
        return gramian.singularity() or "the inputs never move some combination of the target's rows"
    return None


def _sampled(problem: Problem, law: Law, deadline: Deadline) -> tuple[Floats, Floats | None]:
    """For display: the input's means on equal intervals, and the states that they give, unless far off."""
    tf = float(law.table.edges[-1])
    u = law.table.integrals(np.linspace(0, tf, _SHOWN_INTERVALS + 1))[::-1, 0] * (_SHOWN_INTERVALS / tf)
    x = _run(problem, u, tf, deadline)
    ends = x if problem.yf is None else x @ problem.system.C.T
    if not np.abs(ends[-1] - statement_of(problem).target.value).max() <= _SUSPECT_MISS * np.abs(ends).max():
        coarser = _run(problem, (u[::2] + u[1::2]) / 2, tf, deadline)
        if not np.abs(coarser - x[::2])[:-1].max() <= _FAR_OFF * np.abs(x).max():
            return u, None
    if problem.xf is not None:
        x[-1] = problem.xf  # means cannot stand for the last, steepest stretch
    return u, x


def _run(problem: Problem, u: Floats, tf: float, deadline: Deadline) -> Floats:
    dynamics, step = continuous_dynamics(problem), tf / len(u)
    if dynamics.m >= MANY_INPUTS and dynamics.is_ordinary and step * dynamics.kernel.fastest < 1e3:
        return _step_by_step(dynamics.A, dynamics.B, problem.x0, u, step)
    return dynamics.run_evenly(u, problem.x0, tf, deadline)


def _step_by_step(A: Floats, B: Floats, x0: Floats, u: Floats, step: float) -> Floats:
    """At order 1, without a table of the response to each input."""
    n, states = len(A), [x0]
    both = expm(np.pad(np.hstack([A * step, np.eye(n)]), ((0, n), (0, 0))))
    for push in step * u @ B.T @ both[:n, n:].T:
        states.append(both[:n, :n] @ states[-1] + push)
    return np.array(states)
