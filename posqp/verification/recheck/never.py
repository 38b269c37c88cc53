"""A saved claim that no horizon works, tested from its depth and its direction."""

from __future__ import annotations

from posqp.core.data import read_count
from posqp.core.settings import Settings
from posqp.horizon.never_proof import LAST_REASON, can_wait, check_never, has_exact_recurrence
from posqp.problem import Problem, statement_of
from posqp.systems.base import dynamics_of
from posqp.systems.stepped import SteppedDynamics
from posqp.verification.recheck.fields import Fields, is_rounding_of
from posqp.verification.result import Findings


def proof_of_never(problem: Problem, document: Fields) -> Fields | None:
    """The part of a Horizon or a Solution that holds such a proof, if it has one."""
    claim = document.get("result"), document.get("status")
    proof = document if claim == ("Horizon", "never") else None
    if claim == ("Solution", "infeasible") and document.has("certificate"):
        proof = document.part("certificate")
    if problem.steps or not isinstance(dynamics_of(problem.system), SteppedDynamics):
        return None
    return proof if proof and proof.has("depth") and proof.has("separator_exact") else None


def check_saved_never(
    problem: Problem, saved: Fields, proof: Fields, settings: Settings, found: Findings
) -> None:
    shape, depth = statement_of(problem).target.shape, read_count("depth", proof.get("depth"))
    problem.replace(steps=depth)  # refuses a depth that no horizon could have
    y, reason = proof.fractions("separator_exact", shape), LAST_REASON
    if saved.get("status") == "infeasible":
        reason = saved.get("reason")
    rounded = proof.doubles("separator", shape, finite=False)
    found.agree("separator", is_rounding_of(y, rounded), "separator_exact")
    for key in filter(saved.has, ("steps", "tf", "solution", "bound_needed", "bound_needed_exact")):
        found.add(key, False, f"an answer for all horizons has no {key}")
    shown = check_never(problem, depth, y, reason, settings)
    if shown is None and not has_exact_recurrence(problem):
        found.add("never", None, "the system has no step in fractions that bounds all horizons")
        return
    found.add("never", shown is not None, shown.why if shown else "the separator does not bound all horizons")
    if shown is None:
        return
    if shown.depth > 1 and not can_wait(problem):
        found.add("shorter horizons", None, f"the file has no proof for fewer than {depth} steps")
    elif saved.flag("first_reason") and shown.reason != reason:
        found.add("first_reason", False, f"the separator proves the earlier reason {shown.reason}")
    if shown.tie and saved.flag("tie") is False:
        found.add("tie", False, "the proof rests on a tie, which the file denies")
    elif shown.tie and not saved.flag("tie"):
        found.not_established.append("the claim for the data as given: it rests on a tie")
    if saved.flag("first_reason"):
        found.not_established.append("that no earlier reason applies")
    if saved.has("closed_form_steps"):
        found.add("closed_form_steps", None, "where the papers' procedure stops was not computed again")
