"""The constraints that need no dynamics: u_min, the target's margins, the budget and the rate."""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.core.data import Array, Data
from posqp.formulation.constraints import BUDGET, RATE, Group
from posqp.formulation.transfer import NO_CAP, Transfer
from posqp.problem import Problem, statement_of

_EQUAL = 1e-15  # of tf: what the rounding of their edges makes equal intervals differ by


def with_further_keys(problem: Problem, transfer: Transfer) -> Transfer:
    """`transfer` has the rows on the states: those of the target, the start and the state limits."""
    data = statement_of(problem).data
    if "tolerance" in data or problem.aim != "exact":
        transfer = _with_margins(problem, transfer)
    if "u_min" in data:
        shape = transfer.bound.shape
        transfer = replace(transfer, floor=data["u_min"].rearranged(lambda a: np.broadcast_to(a, shape)))
        transfer = _with_forced_sizes(problem, transfer)
    if "budget" in data:
        transfer = _with_budget(problem, transfer)
    if "rate" in data and transfer.bound.shape[0] > 1:
        transfer = _with_rate(problem, transfer)
    return transfer


def target_group(problem: Problem) -> Group:
    """The target's rows, with the margins that `tolerance` and `aim` give them."""
    target = Group.target(statement_of(problem).target_names)
    margin: Data | float = 0.0
    if (tolerance := statement_of(problem).data.get("tolerance")) is not None:
        margin = tolerance.rearranged(lambda a: np.broadcast_to(a, target.size))
    return replace(
        target,
        below=math.inf if problem.aim == "at_most" else margin,
        above=math.inf if problem.aim == "at_least" else margin,
    )


def _with_margins(problem: Problem, transfer: Transfer) -> Transfer:
    target, widths = target_group(problem), np.zeros(len(transfer.scale))
    if problem.tolerance is not None:
        widths[: target.size] = np.nan_to_num(problem.tolerance, posinf=0.0)
    return replace(
        transfer,
        groups=(target, *transfer.groups[1:]),
        scale=transfer.scale + widths,
        largest=np.maximum(transfer.largest, widths),
    )


def _with_forced_sizes(problem: Problem, transfer: Transfer) -> Transfer:
    """For the inputs that the bounds and the budget force."""
    if transfer.largest.all():
        return transfer
    forced = max(float(transfer.lower.max()), -float(transfer.upper.min()), 0.0)
    if problem.budget is not None:
        forced = max(forced, -float(problem.budget.min() / transfer.step_weights.sum()))
    return transfer.with_largest_from(forced)


def _limited_inputs(problem: Problem, key: str) -> tuple[Array, Data]:
    """The inputs for which the key is finite, and its numbers for them."""
    each = statement_of(problem).data[key].rearranged(lambda a: np.broadcast_to(a, problem.system.m))
    inputs = np.flatnonzero(np.isfinite(each.value))
    return inputs, each.rearranged(lambda a: a[inputs])


def _with_budget(problem: Problem, transfer: Transfer) -> Transfer:
    (inputs, totals), (steps, m) = _limited_inputs(problem, "budget"), transfer.bound.shape
    durations = transfer.step_weights
    if problem.intervals and np.ptp(durations) <= _EQUAL * problem.intervals * durations[0]:
        length = statement_of(problem).data["tf"].fractions().item() / problem.intervals
        durations = np.full(steps, Fraction(length))
    members = np.tile(np.arange(m)[:, None] == inputs, (steps, 1)).astype(float)

    def rows(arithmetic: Arithmetic) -> tuple[Any, Any]:
        each = arithmetic.array(durations[:, None])[np.repeat(np.arange(steps), m)]
        return arithmetic.array(members) * each, arithmetic.lift(totals)

    group = Group(BUDGET, problem.system.input_names, inputs, below=math.inf)
    return transfer.with_rows(group, rows, np.abs(totals.value), np.full(len(inputs), NO_CAP))


def _with_rate(problem: Problem, transfer: Transfer) -> Transfer:
    (inputs, rates), (count, m) = _limited_inputs(problem, "rate"), transfer.bound.shape
    steps, entries = np.repeat(np.arange(1, count), len(inputs)), np.tile(inputs, count - 1)
    margin, later = rates.rearranged(lambda a: np.tile(a, count - 1)), steps * m + entries
    return transfer.with_rows(
        Group(RATE, problem.system.input_names, entries, steps, margin, margin),
        lambda arithmetic: (None, arithmetic.zeros(later.shape)),
        margin.value,
        np.full(len(later), NO_CAP),
        pairs=np.array([later - m, later]),
    )
