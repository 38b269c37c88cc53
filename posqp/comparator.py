"""`compare`: is the formula right here, why or why not, and what is the true optimum."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from posqp.core.data import Array
from posqp.core.digits import proved_digits
from posqp.core.settings import DEFAULT_TIME_LIMIT, OutOfTime, Settings
from posqp.core.tolerances import ENERGY, REFINED_ENERGY, TARGET, TIE
from posqp.core.witness import Condition, listing
from posqp.formulation.constraints import BY_VIOLATION
from posqp.formulation.formulate import formulate
from posqp.formulation.transfer import Transfer
from posqp.papers.closed_form import uncomputed
from posqp.papers.conditions import gramian_conditions
from posqp.papers.credit import beyond_the_theorem, credited
from posqp.papers.paper import paper_of
from posqp.problem import Problem
from posqp.results import ClosedForm, Comparison, Solution, energy_bounds
from posqp.solver import closed_form_with, needs_grid, solve_with, unformulated

_OVERTIME = 0.15  # of the time limit, for the closed form and the conditions


def compare(
    problem: Problem, solver: str = "osqp", *, exact: bool = False, time_limit: float = DEFAULT_TIME_LIMIT
) -> Comparison:
    """The closed form u = H⁻¹RᵀW⁻¹d beside the constrained optimum, with conditions and a verdict.

    Args:
        problem: Left without `steps`, it is compared at the fewest that reach the target.
        solver: As for `solve`. OSQP gets no hint from the closed form, so the two sides are independent.
        exact, time_limit: As for `solve`.

    Example:
        >>> problem = posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2)
        >>> posqp.compare(problem).verdict, posqp.compare(problem.replace(U=1.9)).verdict
        ('agree', 'differ')
    """
    settings = Settings.read(solver, exact, time_limit)
    transfer = None
    if not needs_grid(problem) and (problem.steps or problem.intervals):
        try:
            transfer = formulate(problem, settings.deadline)
        except OutOfTime as error:
            qp, formula = unformulated(problem, error), uncomputed(problem, error)
            return _judged(qp, formula, _untested(problem, error))
    return beside_formula(problem, solve_with(problem, settings, transfer), settings, transfer)


def beside_formula(
    problem: Problem, qp: Solution, settings: Settings, transfer: Transfer | None
) -> Comparison:
    """All of a comparison that needs no solver."""
    # A QP that used up the time must not cost the other two their answers.
    settings = replace(settings, deadline=settings.deadline.extended(_OVERTIME))
    refined = needs_grid(problem)
    try:
        if refined:
            from posqp.papers.continuous_form import quadrature_transfer

            transfer = quadrature_transfer(problem, settings.deadline)
        elif transfer is None:
            # Where no horizon was found, the conditions are shown at n + 1 steps, as in the papers' tests.
            problem = problem.replace(steps=qp.problem.steps or problem.system.n + 1)
            transfer = formulate(problem, settings.deadline)
    except OutOfTime as error:
        return _judged(qp, uncomputed(problem, error), _untested(problem, error))
    if settings.exact and transfer is not None:
        transfer = transfer.taken_exactly()
    formula = closed_form_with(problem, settings, None if refined else transfer)
    return _judged(qp, formula, all_conditions(problem, transfer, settings))


def all_conditions(problem: Problem, transfer: Transfer | None, settings: Settings) -> dict[str, Condition]:
    try:
        with np.errstate(all="ignore"):
            own = paper_of(problem).conditions(problem, transfer, settings)
    except OutOfTime as error:
        return _untested(problem, error)
    conditions = {"positive": problem.system.positivity(), "reachable": own["reachable"]}
    return conditions | gramian_conditions(problem, transfer, settings) | own


def _untested(problem: Problem, error: OutOfTime) -> dict[str, Condition]:
    sources = paper_of(problem).sources
    untested = {name: Condition(None, f"not tested, because {error}", sources[name]) for name in sources}
    return {"positive": problem.system.positivity(), **untested}


def _judged(qp: Solution, formula: ClosedForm, conditions: Mapping[str, Condition]) -> Comparison:
    problem, refined = formula.problem, needs_grid(formula.problem)
    verdict = _verdict(qp, formula, REFINED_ENERGY if refined else ENERGY)
    predicted = _predicted(problem, conditions)
    # An admissible closed form is the optimum itself. What the two computations differ by is no gap.
    energy_gap = 0.0 if verdict == "agree" else _energy_gap(qp, formula)
    message = _headline(verdict, qp, formula, energy_gap)
    if qp.steps != problem.steps:
        message += f" No horizon was found, so it is shown at {problem.steps} steps."
    return Comparison(
        verdict=verdict,
        message=message,
        predicted=predicted,
        explanation=_explanation(problem, conditions, predicted, verdict, formula),
        energy_gap=energy_gap,
        input_gap=0.0 if verdict == "agree" else _input_gap(qp, formula, refined),
        conditions=credited(problem, conditions),
        closed_form=formula,
        qp=qp,
        **_on_bounds(qp),
        problem=problem,
    )


def _verdict(qp: Solution, formula: ClosedForm, tolerance: float) -> str:
    if qp.status != "optimal":
        return qp.status
    if formula.energy is None or qp.energy is None:
        return "qp_only" if formula.decided else "undecided"
    if formula.violations:
        return "differ"
    if not formula.decided:
        return "undecided"
    if _is_cheaper(qp, formula, tolerance):
        return "differ"
    return "agree" if abs(qp.energy - formula.energy) <= 2 * tolerance * qp.energy else "undecided"


def _is_cheaper(qp: Solution, formula: ClosedForm, tolerance: float) -> bool:
    """The formula aims at the exact target, so an optimum that may miss it can cost less."""
    if qp.problem.tolerance is None and qp.problem.aim == "exact":
        return False
    assert qp.energy is not None and formula.energy is not None
    if qp.energy_exact is not None and formula.energy_exact is not None:
        return qp.energy_exact < formula.energy_exact
    return formula.energy - qp.energy > 2 * tolerance * qp.energy


def _predicted(problem: Problem, conditions: Mapping[str, Condition]) -> bool | None:
    assumed = [conditions[name].holds for name in paper_of(problem).assumptions]
    if False in assumed or beyond_the_theorem(problem):
        return False
    return None if None in assumed else True


def _energy_gap(qp: Solution, formula: ClosedForm) -> float | None:
    """0 unless the formula's energy lies outside what is proved of the optimum, by more than rounding."""
    if qp.energy is None or formula.energy is None:
        return None
    if qp.energy_exact is not None and formula.energy_exact is not None:
        return float(qp.energy_exact - formula.energy_exact)
    low, high = energy_bounds(qp)
    if low * (1 - TARGET) <= formula.energy <= high * (1 + TARGET):
        return 0.0
    return qp.energy - formula.energy


def _extra_cost(qp: Solution, formula: ClosedForm, gap: float | None) -> str:
    if not gap or not formula.energy or abs(gap) < ENERGY * formula.energy:
        return ""
    low, high = sorted(abs(100 * (energy / formula.energy - 1)) for energy in energy_bounds(qp))
    percent = f"{high:.3g}" if f"{low:.3g}" == f"{high:.3g}" else proved_digits(low, high, 3)
    return f" The true optimum costs {percent}% {'more' if gap > 0 else 'less'}."


def _headline(verdict: str, qp: Solution, formula: ClosedForm, gap: float | None) -> str:
    faults = listing([BY_VIOLATION[name].fault for name in formula.violations], len(BY_VIOLATION))
    if verdict == "agree":
        return "The formula is right here: its input is admissible, and it is the optimum."
    if verdict == "differ" and not faults:
        return (
            f"The formula is admissible here, but it aims at the exact target.{_extra_cost(qp, formula, gap)}"
        )
    if verdict == "differ":
        return f"The formula is wrong here: it {faults}.{_extra_cost(qp, formula, gap)}"
    if verdict == "qp_only":
        return "The formula gives no answer here, but the constrained problem has an optimum."
    if verdict == "infeasible":
        unreachable = "No admissible input reaches the target."
        return f"{unreachable} The formula's input {faults}." if faults else unreachable
    if verdict == "ill_posed":
        return "There is no least energy here, so no formula can give one."
    if qp.status == "optimal" and not formula.defined:
        return "The formula could not be computed here. The constrained optimum is proved all the same."
    if qp.status == "optimal" and not formula.decided:
        return "Whether the formula is admissible stays open. The constrained optimum is proved all the same."
    if qp.status == "optimal":
        return (
            "The formula seems admissible, yet the optimum costs more. It may break a constraint by a hair."
        )
    return "posqp could not prove whether the formula is right here."


def _explanation(
    problem: Problem,
    conditions: Mapping[str, Condition],
    predicted: bool | None,
    verdict: str,
    formula: ClosedForm,
) -> str:
    theorem, assumptions = paper_of(problem).theorem, paper_of(problem).assumptions
    if predicted is None:
        return f"Whether {theorem} applies could not be decided."
    if not predicted:
        failed = [name for name in assumptions if conditions[name].holds is False]
        reasons = []
        if beyond := beyond_the_theorem(problem):
            reasons.append(f"it does not cover {listing(beyond)}")
        if failed:
            reasons.append(f"{listing(failed)} {'fails' if len(failed) == 1 else 'fail'}")
        promise = f"{theorem} promises nothing here, since {', and '.join(reasons)}."
        if verdict == "agree":
            return f"{promise} The formula works for this target all the same."
        return promise
    hold = f"The assumptions of {theorem} hold"
    if verdict == "agree" and problem.intervals:
        return f"{hold}. It is about inputs that vary freely, and the formula works for held ones too."
    if verdict == "agree":
        return f"{hold}, and the formula works as predicted."
    if verdict == "undecided":
        return f"{hold}."
    unforeseen = {
        "bound": "do not keep it within the bound U",
        "start": "ignore what the first inputs do to x0",
        "negative": "do not keep it nonnegative",
    }
    why = listing(
        [unforeseen.get(name, f"say nothing of {BY_VIOLATION[name].key}") for name in formula.violations]
    )
    return f"{hold}, yet the formula fails" + (f": they {why}." if why else ".")


def _input_gap(qp: Solution, formula: ClosedForm, refined: bool) -> float | None:
    """The largest difference of two inputs. In continuous time, the root mean square difference."""
    if qp.u is None or formula.u is None:
        return None
    if not refined:
        largest = float(np.abs(qp.u - formula.u).max())
        return largest if largest > TARGET * np.abs(qp.u).max() else 0.0
    assert qp.time_to_go is not None
    edges = qp.time_to_go
    squares = (qp.u - formula.input_at(time_to_go=(edges[:-1] + edges[1:]) / 2)) ** 2
    return float(np.sqrt(-np.diff(edges) @ squares.sum(axis=1) / edges[0]))


def _on_bounds(qp: Solution) -> dict[str, Array]:
    places = dict.fromkeys(("at_zero", "at_bound", "at_u_min"), np.zeros((0, 2), int))
    if (u := qp.u) is None:
        return places
    places["at_zero"] = np.argwhere(u == 0)
    if (upper := qp.problem.U) is not None:
        places["at_bound"] = np.argwhere(u >= upper * (1 - TIE * np.sign(upper)))
    if (lower := qp.problem.u_min) is not None:
        places["at_u_min"] = np.argwhere((lower != 0) & (u <= lower * (1 + TIE * np.sign(lower))))
    return places
