"""The circuits paper's closed form: u(τ) = Q⁻¹K(τ)ᵀW⁻¹d, with W = ∫ K Q⁻¹ Kᵀ dτ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from posqp.continuous.grid import split
from posqp.continuous.response import Response, refuse_exact, system_of
from posqp.data import Floats
from posqp.gramian import Gramian
from posqp.problem import Problem
from posqp.results import ClosedForm
from posqp.settings import Settings
from posqp.systems.kernel_contour import Unresolved
from posqp.systems.kernel_table import Table
from posqp.tolerances import TIE
from posqp.transfer import Transfer

_SHOWN_INTERVALS = 400
_SAMPLES = 32  # on each panel, in the search for extremes
_ZOOMS = 4


def quadrature_transfer(problem: Problem) -> Transfer | None:
    """A Transfer with the continuous Gramian, or None where that diverges.

    A column is the kernel at a node times the root of the node's weight, since the weights can underflow.
    """
    response = Response.of(problem)
    return None if _divergence(response) else _quadrature(response)


def _quadrature(response: Response) -> Transfer:
    roots, values, errors = response.table.quadrature()
    return response.transfer(values, errors, np.ones(len(roots)))


def _divergence(response: Response) -> str:
    exponents, directions = response.table.series.leading()
    j = int(exponents.argmin())
    if exponents[j] > 0.5:
        return ""
    source, row = response.problem.system.input_names[j], response.names[np.abs(directions[:, j]).argmax()]
    return (
        f"the orders from {source} to {row} sum to {exponents[j]:g}, which is not above 1/2, "
        f"so the kernel grows like τ^{exponents[j] - 1:g} and its square has no integral"
    )


def continuous_formula(problem: Problem, settings: Settings) -> ClosedForm:
    refuse_exact(settings)
    try:
        with np.errstate(all="ignore"):
            return _formula(Response.of(problem))
    except Unresolved as error:
        message = f"The closed form could not be computed. {error}."
        return ClosedForm(defined=False, decided=False, message=message, problem=problem)


def _formula(response: Response) -> ClosedForm:
    problem = response.problem
    if why := _divergence(response):
        message = f"There is no closed form, since the Gramian diverges: {why}."
        return ClosedForm(defined=False, message=message, problem=problem)
    gramian = Gramian(_quadrature(response))
    W, factor, inputs = gramian.gram.whole, gramian.factor, gramian.inputs()
    if factor is None or inputs is None:
        singular = gramian.singularity()
        message = (
            f"There is no closed form, since the Gramian is singular: {singular}."
            if singular
            else "The closed form could not be computed: the Gramian is too near singular for doubles."
        )
        return ClosedForm(defined=False, decided=bool(singular), message=message, gramian=W, problem=problem)
    V, multiplier = gramian.program.V, factor.solve(response.d)
    for _ in range(2):
        multiplier = multiplier + factor.solve(response.d - (V @ multiplier) @ V)
    # A trace of rounding in a multiplier that should be 0 would pass for an input without limit.
    shares = np.abs(multiplier) * np.sqrt(W.diagonal())
    multiplier = np.where(shares > TIE * shares.max(), multiplier, 0.0)
    law = _Law(response.table.combined(multiplier[None]), np.asarray(np.linalg.inv(problem.Q), float))
    u, x, doubt = _sampled(response, law)
    faults = _input_faults(response, law)
    if problem.x_max is not None and np.any((over := x[1:] - problem.x_max - doubt) > 0):
        step, state = np.unravel_index(over.argmax(), over.shape)
        faults["state_limit"] = (
            f"{problem.system.state_names[state]} passes x_max by about {over.max():.3g} "
            f"at t = {response.tf * (step + 1) / len(u):.4g}."
        )
    return ClosedForm(
        defined=True,
        message=" ".join([f"The closed form is {'not ' * bool(faults)}admissible.", *faults.values()]),
        energy=gramian.transfer.energy(inputs[0]),
        violations=sorted(faults),
        u=u,
        x=x,
        time_to_go=np.linspace(response.tf, 0, len(u) + 1),
        gramian=W,
        problem=problem,
        _input=law,
    )


@dataclass(frozen=True, eq=False)
class _Law:
    """The input as a function of the time to go."""

    pull: Table
    softness: Floats  # Q⁻¹

    def __call__(self, times: Floats) -> Floats:
        u = np.empty((len(times), len(self.softness)))
        singular = (times == 0) & (self.pull.floor > 0)
        u[~singular], u[singular] = self.pull.at(times[~singular])[:, 0] @ self.softness, self.at_end()
        return u

    def at_end(self) -> Floats:
        """The limit as the time to go falls to 0. It is infinite where a power below 0 leads."""
        series = self.pull.series
        terms = series.terms[:, 0] @ self.softness
        terms[np.abs(terms) <= TIE * np.abs(series.terms[:, 0]) @ np.abs(self.softness)] = 0
        first = (terms != 0).argmax(axis=0)
        leading = terms[first, np.arange(len(first))]
        soars = (series.exponents[first] < 1) & (leading != 0)
        return np.asarray(np.where(soars, np.copysign(np.inf, leading), leading))

    def extreme(self, j: int, sign: float, times: Floats, u: Floats) -> tuple[float, float]:
        """The time to go at which sign·u[j] is greatest, and u[j] there, starting from samples."""
        k = int(np.argmax(sign * u[:, j]))
        for _ in range(_ZOOMS if np.isfinite(u[k, j]) else 0):
            times = np.linspace(times[max(k - 1, 0)], times[min(k + 1, len(times) - 1)], 17)
            u = self(times)
            k = int(np.argmax(sign * u[:, j]))
        return float(times[k]), float(u[k, j])


def _input_faults(response: Response, law: _Law) -> dict[str, str]:
    problem, U = response.problem, response.U
    times = np.union1d(0, split(response.table.edges, _SAMPLES))
    u, names = law(times), problem.system.input_names
    # An input is negative beyond rounding when it is so against the others at the same time.
    finite = np.where(np.isfinite(u), np.abs(u), 0).max(axis=1, keepdims=True)
    typical = np.sqrt(np.diff(times) @ finite[1:] ** 2 / response.tf)
    noise = law.pull.errors_at(times)[:, 0] @ np.abs(law.softness) + TIE * np.maximum(finite, typical)

    def told(j: int, time: float, value: float, fault: str) -> str:
        if np.isinf(value):
            return f"{names[j]} {'rises' if value > 0 else 'falls'} without limit toward tf, so it {fault}."
        when = f"t = {response.tf - time:.4g}" if time > 1e-3 * response.tf else f"{time:.3g} before tf"
        return f"{names[j]} = {value:.6g} at {when if time else 'tf'} {fault}."

    faults, cleared = {}, np.where(u < 0, np.minimum(u + noise, 0), u)
    j = int(cleared.min(axis=0).argmin())
    time, value = law.extreme(j, -1, times, cleared)
    if value < -noise[np.searchsorted(times, time).clip(max=len(times) - 1), j] or cleared.min() < 0:
        faults["negative"] = told(j, time, value, "is negative")
    for j in np.flatnonzero(np.isfinite(U) & ((u - noise * (U == 0)).max(axis=0) > 0.99 * U)).tolist():
        time, value = law.extreme(j, 1, times, u)
        if value > U[j] * (1 - TIE if problem.strict else 1 + TIE):
            faults["bound"] = told(j, time, value, f"breaks U = {U[j]:.6g}")
            break
    return faults


def _sampled(response: Response, law: _Law) -> tuple[Floats, Floats, Floats]:
    """The input's means on equal intervals, the states that they give, and those states' error."""
    problem, system, tf = response.problem, system_of(response.problem), response.tf
    edges = np.linspace(0, tf, _SHOWN_INTERVALS + 1)
    u = law.pull.integrals(edges)[::-1, 0] @ law.softness / edges[1]
    x = system._run_evenly(u, problem.x0, tf)
    coarse = system._run_evenly((u[::2] + u[1::2]) / 2, problem.x0, tf)
    doubt = 2 * np.repeat(np.abs(coarse - x[::2])[1:], 2, axis=0)
    if problem.xf is not None:
        x[-1], doubt[-1] = problem.xf, 0  # means cannot stand for the last, steepest stretch
    return u, x, doubt + TIE * np.abs(x).max(axis=0)
