"""The circuits paper's conditions on a continuous system."""

from dataclasses import replace

import numpy as np

from posqp.core.data import entry_name
from posqp.core.settings import Settings
from posqp.core.witness import Condition, all_nonnegative, listing, monomial_cover
from posqp.formulation.response import continuous_dynamics, refuse_exact
from posqp.formulation.transfer import Transfer
from posqp.papers.paper import Paper
from posqp.problem import Problem


def _conditions(problem: Problem, transfer: Transfer | None, settings: Settings) -> dict[str, Condition]:
    refuse_exact(settings)
    dynamics = continuous_dynamics(problem)
    name, couplings = dynamics.with_E.couplings if dynamics.with_E else ("A", dynamics.couplings)
    metzler = all_nonnegative({name: couplings}, "circuits paper, Theorem 2.2")
    if metzler:
        metzler = replace(metzler, detail=f"{name} has no negative entry off its diagonal")
    orders = zip(problem.system.state_names, dynamics.alpha, strict=True)
    low = [f"{state} has order {order:g}" for state, order in orders if order <= 0.5]
    return {
        "reachable": _reachable(problem),
        "metzler": metzler,
        "order_above_half": Condition(
            not low,
            listing(low) or f"the least order is {dynamics.alpha.min():g}",
            "not in the circuits paper, whose equation 3.2 needs it",
        ),
    }


def _reachable(problem: Problem) -> Condition:
    system, dynamics, source = problem.system, continuous_dynamics(problem), PAPER.sources["reachable"]
    if problem.yf is not None:
        analogue = "not in the circuits paper, whose Theorem 2.3 is about the whole state"
        return monomial_cover(dynamics.signs(True).T, system.output_names, "C Φ B", analogue)
    if dynamics.index:
        return monomial_cover(dynamics.signs(False).T, system.state_names, "Φ B", source)
    A, B = ("(E⁻¹A)", "E⁻¹B") if dynamics.with_E else ("A", "B")
    for i, j in np.argwhere(dynamics.couplings):
        return Condition(
            False, f"{A} is not diagonal: {entry_name(A, (i, j))} = {dynamics.A[i, j]:.4g}", source
        )
    cover = monomial_cover(np.sign(dynamics.B.T), system.state_names, B, source)
    return Condition(cover.holds, f"{A} is diagonal, {'and' if cover else 'but'} {cover.detail}", source)


PAPER = Paper(
    theorem="Theorem 3.1 of the circuits paper",
    assumptions=("positive", "reachable", "weight_inverse_nonnegative", "gramian_inverse_nonnegative"),
    sources={
        "reachable": "circuits paper, Theorem 2.3",
        "gramian_invertible": "circuits paper, equation 3.2",
        "gramian_inverse_nonnegative": "circuits paper, condition 3.4",
        "weight_inverse_nonnegative": "circuits paper, condition 3.4",
        "gain_nonnegative": "circuits paper, equation 3.3",
    },
    conditions=_conditions,
)
