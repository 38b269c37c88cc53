"""What a report is about: the lines that name the system and the problem."""

from __future__ import annotations

import json
from collections.abc import Collection

import numpy as np

from posqp.core.witness import counted, listing
from posqp.files.family import Family, keys_with
from posqp.problem import Problem, further_keys, statement_of
from posqp.results import Answer, Comparison, Horizon, Result
from posqp.systems.base import System, dynamics_of

_MOST_ORDERS = 3


def subject(result: Result) -> list[str]:
    """The system in full, and why it is not positive if it is not. What a sweep varies is left out."""
    if not isinstance(problem := getattr(result, "problem", None), Problem):
        return []
    system, varied = problem.system, getattr(result, "varied", ())
    if (family := getattr(result, "family", None)) is not None:
        opened = [result.parameter] if hasattr(result, "parameter") else varied or family.parameters
        varied = {*varied, *keys_with(family, opened)}
    facts = [counted(system.n, "state"), counted(system.m, "input")]
    if dynamics_of(system).output_matrices():
        facts.append(counted(len(system.output_names), "output"))
    if isinstance(result, Comparison | Answer):  # a study may vary the rest
        facts += _horizon_and_limits(problem)
    elif isinstance(result, Horizon) and further_keys(problem):
        facts += _constraints(problem)
    if system.kind == "continuous" and "E" in dynamics_of(system).arguments:
        facts.append("a matrix E")
    for key, what in (("A_delayed", "states"), ("B_delayed", "inputs")):
        if key not in varied and (delays := getattr(system, key, None)):
            facts.append(f"{what} delayed by {listing(list(map(str, delays)))}")
    name, remarks = _name(system, varied), []
    same_system = {"normalize", *dynamics_of(system).arguments}.isdisjoint(varied)
    if same_system and (test := system.positivity()).holds is False:
        name += ", not positive"
        remarks.append(f"Nonnegative inputs need not keep its states or outputs nonnegative ({test.detail}).")
    return [f"{name}: {', '.join(facts)}", *remarks]


def problem_keys(problem: Problem | Family) -> dict[str, str]:
    """Each key with its value as a problem file spells it."""
    keys = problem.to_dict()
    return {key: json.dumps(value, ensure_ascii=False) for key, value in keys.items() if key != "format"}


def _name(system: System, varied: Collection[str]) -> str:
    name = f"{system.kind.capitalize()} system"
    if "E" in dynamics_of(system).data and {"E", "A"}.isdisjoint(varied):
        name += f" of index {dynamics_of(system).lead}"
    if "alpha" not in dynamics_of(system).data or "alpha" in varied:
        return name
    orders = dynamics_of(system).arguments["alpha"]
    spelt = dict(zip(orders.value.flat, np.array(orders.plain(), object).flat, strict=True))
    texts = [str(spelt[order]) for order in sorted(spelt)]
    name += " and" if " of " in name else " of"
    if len(texts) == 1:
        return f"{name} order {texts[0]}"
    if len(texts) <= _MOST_ORDERS:
        return f"{name} orders {listing(texts)}"
    return f"{name} orders {texts[0]} to {texts[-1]}"


def _constraints(problem: Problem) -> list[str]:
    """One number is spelt out, and several go by their key."""
    data = statement_of(problem).data

    def spelt(key: str) -> str:
        return key if data[key].value.size > 1 else str(np.ravel(data[key].plain())[0])

    floor = "0" if problem.u_min is None else spelt("u_min")
    is_signed = problem.u_min is not None and np.isinf(problem.u_min).all()
    if problem.U is None:
        facts = ["u of any sign" if is_signed else f"u ≥ {floor}"]
    else:
        below = f"u {'<' if problem.strict else '≤'} {'U' if data['U'].shape else spelt('U')}"
        facts = [f"{below} of any sign" if is_signed else f"{floor} ≤ {below}"]
    if problem.x_min is not None:
        facts.append("x ≥ x_min" if problem.x_max is None else "x_min ≤ x ≤ x_max")
    elif problem.x_max is not None:
        facts.append("x ≤ x_max")
    for key in filter(data.__contains__, ("rate", "budget", "tolerance")):
        facts.append(f"with {key}" if spelt(key) == key else f"{key} {spelt(key)}")
    if problem.aim != "exact":
        facts.append(f"{problem.aim.replace('_', ' ')} the target")
    return facts


def _horizon_and_limits(problem: Problem) -> list[str]:
    facts = []
    if problem.tf is not None:
        facts.append(f"tf = {statement_of(problem).data['tf'].plain()}")
    if problem.steps:
        facts.append(counted(problem.steps, "step"))
    if problem.intervals:
        facts.append(counted(problem.intervals, "interval"))
    facts += _constraints(problem)
    if problem.start == "slow":
        facts.append("only the slow states start at x0")
    elif problem.x0.any():
        facts.append("from x0 ≠ 0")
    if problem.x_past is not None:
        facts.append("after x_past ≠ 0")
    return facts
