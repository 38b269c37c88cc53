"""A result as tables of plain cells, which the HTML, LaTeX and Markdown writers share."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from posqp.core.data import fraction_text
from posqp.core.digits import DIGITS, rounded_down, rounded_up
from posqp.core.witness import listing
from posqp.formulation.constraints import BOUND, BUDGET, RATE, TARGET, U_MIN, X_MAX, X_MIN
from posqp.problem import further_keys, statement_of
from posqp.report.numbers import Digits, energy_text, horizon_facts, study_table
from posqp.report.subject import problem_keys
from posqp.report.target_set import observed, target_noun
from posqp.results import Answer, ClosedForm, Comparison, Horizon, Nearest, Result, Solution

MOST_ROWS = 200
OF_FORMULAS = ("Pieces", "FormulaTargets", "Symbolic")  # by name, so that their modules load only if used
_MOST_INPUTS = 6
_MOST_MISSES = 20
_MOST_NAMES = 4
_PRICE_DIGITS = 4
_LONGEST_PART = 10**7  # of a fraction that is still easier to read than its decimals


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    keys: int = 1  # how many columns on the left say which row this is


def is_number(cell: object) -> bool:
    return isinstance(cell, int | float | Fraction | np.number | Digits) and not isinstance(cell, bool)


def cell_text(cell: object) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return "–"
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    if isinstance(cell, Fraction):
        return fraction_text(cell)
    if isinstance(cell, float):
        return f"{cell + 0.0:.6g}"
    if isinstance(cell, list | tuple | np.ndarray):
        return ", ".join(map(cell_text, cell))
    return "".join(c if c.isprintable() else " " for c in str(cell))


def numeric_columns(table: Table) -> list[bool]:
    columns = [[row[j] for row in table.rows if row[j] is not None] for j in range(len(table.header))]
    return [bool(column) and all(map(is_number, column)) for column in columns]


def headline(result: Result) -> str:
    """The result in a word."""
    if isinstance(result, ClosedForm):
        if not result.decided:
            return "undecided"
        if not result.defined:
            return "undefined"
        return "not admissible" if result.violations else "admissible"
    if isinstance(ok := getattr(result, "ok", None), bool):
        return "passed" if ok else "failed"
    return (
        getattr(result, "verdict", None) or getattr(result, "status", None) or type(result).__name__.lower()
    )


def tables(result: Result) -> list[Table]:
    if isinstance(result, Comparison):
        rows = [
            [name.replace("_", " "), "undecided" if c.holds is None else c.holds, c.detail, c.source]
            for name, c in result.conditions.items()
        ]
        conditions = Table("The papers' conditions", ["condition", "holds", "witness", "source"], rows)
        sides = (result.closed_form, result.qp)
        return [
            _summary(sides),
            *what_binds(result.qp),
            conditions,
            *_inputs(sides),
            *_of_nearest(result.qp.nearest),
        ]
    if isinstance(result, Nearest):
        return _of_nearest(result)
    if isinstance(result, Solution):
        return [_summary([result]), *what_binds(result), *_inputs([result]), *_of_nearest(result.nearest)]
    if isinstance(result, ClosedForm):
        return [_summary([result]), *_inputs([result])]
    if isinstance(result, Horizon):
        facts = {"status": result.status, **horizon_facts(result)}
        known = [[name, value] for name, value in facts.items() if value is not None]
        return [
            Table("Horizon", ["quantity", "value"], known),
            *(tables(result.solution) if result.solution else []),
        ]
    if type(result).__name__ in OF_FORMULAS:
        from posqp.report.formulas import formula_tables

        return [
            Table(title + excerpt(len(rows), MOST_ROWS, "rows"), header, rows[:MOST_ROWS])
            for title, header, rows in formula_tables(result)
        ]
    header, body = study_table(result)
    title = type(result).__name__ + excerpt(len(body), MOST_ROWS, "rows")
    found = [Table(title, header, body[:MOST_ROWS], len(getattr(result, "varied", ())) or 1)]
    if (problem := getattr(result, "counterexample", None)) is not None:
        found.append(Table("Counterexample", ["key", "value"], list(problem_keys(problem).items())))
    return found


def excerpt(count: int, most: int, things: str) -> str:
    return f" (the first {most} of {count:,} {things})" if count > most else ""


def _best(approximate: Any, exact: Any) -> Any:
    """The fractions, where there are some and all of them are short."""
    if exact is None or any(max(abs(f.numerator), f.denominator) >= _LONGEST_PART for f in np.ravel(exact)):
        return approximate
    return exact


def _has_own_constraints(solution: Solution) -> bool:
    return bool(further_keys(solution.problem) or solution.additions)


def conflict_text(solution: Solution) -> str | None:
    """None for the papers' constraints and x_max alone, where the reason says it."""
    if solution.conflict and _has_own_constraints(solution):
        return listing([_constraint_name(solution, key) for key in solution.conflict], len(solution.conflict))
    return None


def what_binds(solution: Solution) -> list[Table]:
    """Each constraint with its price, and the states or inputs that have the largest part in it."""
    if not (solution.binding and _has_own_constraints(solution)):
        return []
    system, rows = solution.problem.system, []
    names = {kind.key: system.input_names for kind in (U_MIN, BOUND, BUDGET, RATE)}
    names |= {kind.key: system.state_names for kind in (X_MAX, X_MIN)}
    names[TARGET.key] = statement_of(solution.problem).target_names
    for bound in solution.binding:
        dearest = np.argsort(-bound.prices, kind="stable")[: np.count_nonzero(bound.prices)]
        where = listing([names[bound.key][i] for i in dearest], _MOST_NAMES) if bound.key in names else None
        price = Digits(f"{bound.price:.{_PRICE_DIGITS}g}")
        rows.append([_constraint_name(solution, bound.key), where, bound.count, price])
    saved = "energy" if solution.cost is None else "cost"
    return [Table("What binds", ["constraint", "on", "times", f"{saved} saved per unit"], rows)]


def message_of(result: Any) -> str:
    """Less a solution's sentence on what binds, since a report has the table of `what_binds`."""
    return re.sub(r" What binds, .*?\.(?= |$)", "", result.message)


def _constraint_name(solution: Solution, key: str) -> str:
    return "u ≥ 0" if key == U_MIN.key and solution.problem.u_min is None else key


def nearest_facts(near: Nearest) -> dict[str, object]:
    if near.distance is None or near.lower_bound is None or near.energy is None:
        return {}
    return {
        "distance": near.distance,
        "proved lower bound": Digits(rounded_down(near.lower_bound)),
        "energy": near.energy,
    }


def largest_misses(near: Nearest, most: int) -> Table:
    """For a set of targets, the target shown is its nearest point."""
    assert near.miss is not None
    statement = statement_of(near.problem)
    targets = statement.target.value
    if near.x is not None and (near.problem.tolerance is not None or near.problem.aim != "exact"):
        targets = observed(near)[-1] - near.miss
    order = np.argsort(-np.abs(near.miss), kind="stable")[:most]
    numbers = np.column_stack([targets, targets + near.miss, near.miss])[order].tolist()
    rows = [[statement.target_names[i], *row] for i, row in zip(order, numbers, strict=True)]
    return Table("The largest misses", [target_noun(near.problem), "target", "ends at", "miss"], rows)


def _of_nearest(near: Nearest | None) -> list[Table]:
    if near is None:
        return []
    facts = Table(
        "Nearest input", ["quantity", "value"], list({"status": near.status, **nearest_facts(near)}.items())
    )
    return [facts] if near.u is None else [facts, largest_misses(near, _MOST_MISSES), *_inputs([near])]


def side_name(result: Answer) -> str:
    if isinstance(result, Nearest):
        return "nearest input"
    return "closed form" if isinstance(result, ClosedForm) else "optimum"


def _summary(sides: Sequence[Solution | ClosedForm]) -> Table:
    rows = []
    for side in sides:
        remarks = list(side.violations) if isinstance(side, ClosedForm) else _remarks(side)
        energy = _best(energy_text(side, DIGITS), side.energy_exact)
        rows.append([side_name(side), headline(side), energy, remarks or None])
    return Table("Energy", ["method", "outcome", "energy", "remarks"], rows)


def _remarks(solution: Solution) -> list[str]:
    remarks = []
    if solution.reason:
        remarks.append(solution.reason)
    elif solution.attained is False:
        remarks.append("energy only approached")
    if conflict := conflict_text(solution):
        remarks.append(f"conflict of {conflict}")
    if solution.bound_needed is not None:
        factor = _best(rounded_up(solution.bound_needed), solution.bound_needed_exact)
        remarks.append(f"reached with more than {cell_text(factor)} times U")
    if solution.tie:
        remarks.append("tie")
    return remarks


def _inputs(sides: Sequence[Answer]) -> list[Table]:
    """None where posqp chose the grid, since the two sides then stand at different times."""
    problem = sides[0].problem
    known = [(side, _best(side.u, getattr(side, "u_exact", None))) for side in sides if side.u is not None]
    if not known or (problem.tf is not None and problem.intervals is None):
        return []
    first, names = known[0][0], problem.system.input_names
    count = len(known[0][1])
    when = range(count) if first.time_to_go is None else (first.time_to_go[0] - first.time_to_go).tolist()
    header, columns = ["step" if problem.tf is None else "from time"], [list(when)[:count]]
    for j, name in enumerate(names[:_MOST_INPUTS]):
        for side, u in known:
            header.append(f"{name}, {side_name(side)}" if len(sides) > 1 else name)
            columns.append(u[:MOST_ROWS, j].tolist())
    title = "Inputs" + excerpt(len(names), _MOST_INPUTS, "inputs") + excerpt(count, MOST_ROWS, "steps")
    return [Table(title, header, list(zip(*columns, strict=False)))]
