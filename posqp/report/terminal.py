"""Results as text: in colour on a terminal, and plain elsewhere.

Every piece of text enters as a `Text`, which rich never reads as markup.
"""

from __future__ import annotations

import io
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderableType
from rich.table import Table
from rich.text import Text

from posqp.core.data import fraction_text
from posqp.core.digits import rounded_down, rounded_up
from posqp.core.witness import counted
from posqp.problem import Problem
from posqp.report.content import (
    OF_FORMULAS,
    cell_text,
    conflict_text,
    largest_misses,
    message_of,
    nearest_facts,
    what_binds,
)
from posqp.report.mathematics import Math
from posqp.report.numbers import energy_text, gap_text, horizon_facts, study_table
from posqp.report.printable import printable
from posqp.report.subject import problem_keys, subject
from posqp.results import Answer, ClosedForm, Comparison, Horizon, Nearest, Result, Solution

_WIDTH = 100
_MOST_STEPS = 14  # rows of a table of inputs
_MOST_ROWS = 60  # of any other table
_MOST_MISSES = 6
_MOST_COLUMNS = 7
_LONGEST_FRACTION = 40
_LONGEST_VALUE = 2_000  # characters of one key of a counterexample
_LONGEST_WORD = 60  # that a table of formulas keeps on one line
_GAP = 2  # before each column
_DIGITS = 8  # of an energy
_WHOLE = "--json and --output have everything"
_COLOURS = {
    **dict.fromkeys(("agree", "optimal", "found", "yes"), "green"),
    **dict.fromkeys(("differ", "qp_only", "undecided", "not_within_limit", "unknown"), "yellow"),
    **dict.fromkeys(("infeasible", "ill_posed", "never", "error", "no"), "red"),
}

Blocks = Iterator[RenderableType]


def as_text(result: Result) -> str:
    """The report with no colour, the same whatever the terminal."""
    page = io.StringIO()
    console = Console(file=page, width=_WIDTH, color_system=None, force_jupyter=False, legacy_windows=False)
    for block in _report(result):
        console.print(block, crop=False, soft_wrap=getattr(block, "no_wrap", False))
    return "\n".join(line.rstrip() for line in page.getvalue().splitlines())


def show(result: Result) -> None:
    """Print the report to standard output."""
    if not sys.stdout.isatty():
        print(as_text(result))
        return
    console = Console()
    for block in _report(result):
        console.print(block, width=_WIDTH, crop=False, soft_wrap=getattr(block, "no_wrap", False))


def _report(result: Any) -> Blocks:
    for k, line in enumerate(subject(result)):
        yield Text(printable(line), "dim", no_wrap=k == 0)
    if isinstance(result, Comparison):
        yield from _comparison(result)
    elif isinstance(result, Solution):
        yield from _solution("Solution", result)
    elif isinstance(result, ClosedForm):
        yield from _closed_form(result)
    elif isinstance(result, Nearest):
        yield from _nearest(result)
    elif isinstance(result, Horizon):
        yield from _horizon(result)
    elif type(result).__name__ in OF_FORMULAS:
        from posqp.report.formulas import formula_tables

        yield _text(result.message, "bold")
        for _, header, rows in formula_tables(result):
            yield from _table(header, rows)
    else:
        yield _text(result.message, "bold")
        yield from _table(*study_table(result))
        if getattr(result, "counterexample", None) is not None:
            yield from _counterexample(result.counterexample)


def _comparison(comparison: Comparison) -> Blocks:
    yield from _section("Is the formula right here?", comparison.message, comparison.verdict)
    yield from _section("Why?", comparison.explanation)
    conditions = [
        [name, "unknown" if test.holds is None else test.holds, f"{test.detail} ({test.source})"]
        for name, test in comparison.conditions.items()
    ]
    yield from _table(["condition", "holds", "witness"], conditions)
    formula, qp = comparison.closed_form, comparison.qp
    unsaid = "" if qp.message in comparison.message else message_of(qp)
    yield from _section("What is the true optimum?", unsaid, qp.status)
    facts = {"formula": _energy(formula), "energy gap": gap_text(comparison)}
    if comparison.input_gap is not None:
        # Inputs are known less sharply than the energy, which is flat at the optimum.
        facts["input gap"] = f"about {comparison.input_gap:.2g}" if comparison.input_gap else "0"
    if formula.violations and formula.energy is not None:
        facts["formula"] = f"{_energy(formula)}, not admissible: {', '.join(formula.violations)}"
    yield from _facts({"energy": _energy(qp), **facts, **_proof(qp)})
    yield from _binding(qp)
    marks = {(int(k), int(i)): "at 0" for k, i in comparison.at_zero}
    marks |= {(int(k), int(i)): "at U" for k, i in comparison.at_bound}
    marks |= {(int(k), int(i)): "at u_min" for k, i in comparison.at_u_min}
    yield from _inputs({"optimum": qp, "formula": formula}, marks)
    yield from _nearest(qp.nearest)


def _solution(title: str, solution: Solution) -> Blocks:
    yield from _section(title, message_of(solution), solution.status)
    cost = None if solution.cost in (None, solution.energy) else f"{solution.cost:.{_DIGITS}g}"
    yield from _facts({"energy": _energy(solution), "cost": cost, **_proof(solution)})
    yield from _binding(solution)
    yield from _inputs({"optimum": solution}, {})
    yield from _nearest(solution.nearest)


def _binding(solution: Solution) -> Blocks:
    for table in what_binds(solution):
        yield from _grid(table.header, table.rows)


def _nearest(near: Nearest | None) -> Blocks:
    if near is None:
        return
    yield from _section("How near can an input come?", near.message, near.status)
    yield from _facts(nearest_facts(near))
    if near.miss is not None:
        misses = largest_misses(near, _MOST_MISSES)
        yield from _grid(misses.header, misses.rows)
        yield from _left_out(len(near.miss), _MOST_MISSES, 0, "")
    yield from _inputs({"nearest": near}, {})


def _closed_form(formula: ClosedForm) -> Blocks:
    yield from _section("Closed form", formula.message)
    parts = {
        f"energy, {name}": _exactly(f"{part.energy:.{_DIGITS}g}", part.energy_exact)
        for name, part in formula.parts.items()
        if part.energy is not None
    }
    yield from _facts({"energy": _energy(formula), **parts, "breaks": ", ".join(formula.violations) or None})
    yield from _inputs({"formula": formula}, {})


def _horizon(horizon: Horizon) -> Blocks:
    yield from _section("Shortest horizon", horizon.message, horizon.status)
    yield from _facts(horizon_facts(horizon))
    if horizon.solution is not None:
        yield from _solution("Solution at that horizon", horizon.solution)


def _energy(result: Solution | ClosedForm) -> str | None:
    return _exactly(energy_text(result, _DIGITS), result.energy_exact)


def _exactly(decimals: str | None, exact: Fraction | None) -> str | None:
    """A number, with its fraction in front where that is short enough to read."""
    if decimals is None or exact is None:
        return decimals
    text = fraction_text(exact)
    if len(text) > _LONGEST_FRACTION:
        return f"{decimals} (--json has the exact fraction)"
    return text if exact.denominator == 1 else f"{text} ≈ {decimals}"


def _proof(solution: Solution) -> dict[str, object]:
    facts: dict[str, object] = {"reason": solution.reason, "conflict": conflict_text(solution)}
    if solution.bound_needed is not None:
        exact = solution.bound_needed_exact
        facts["factor needed on U"] = _exactly(rounded_up(exact or solution.bound_needed), exact)
    if (proof := solution.certificate) is not None:
        if proof.lower_bound is not None:
            facts["proved lower bound"] = rounded_down(proof.lower_bound_exact or proof.lower_bound, _DIGITS)
        if proof.target_miss is not None:
            facts["target miss"] = rounded_up(proof.target_miss, 2)
        facts["arithmetic"] = proof.arithmetic
    facts["solvers"] = ", ".join(dict.fromkeys(stage.solver for stage in solution.stages)) or None
    return facts


def _counterexample(problem: Problem) -> Blocks:
    """As a problem file, ready to be pasted."""
    yield from _section("Counterexample", "")
    for key, text in problem_keys(problem).items():
        if len(text) > _LONGEST_VALUE:
            text = f"{text[:_LONGEST_VALUE]} … (posqp.save writes it whole)"
        yield Text(printable(f"  {key} = {text}"), no_wrap=True)


def _inputs(results: dict[str, Answer], marks: dict[tuple[int, int], str]) -> Blocks:
    """The inputs side by side, one row a step. `marks` belong to the first of the results."""
    shown = [(label, result, result.u) for label, result in results.items() if result.u is not None]
    if not shown:
        return
    _, first, leading = shown[0]
    # On another grid, a row would hold inputs of different times.
    shown = [(label, r, u) for label, r, u in shown if u.shape == leading.shape and _same_grid(r, first)]
    names, left = first.problem.system.input_names, first.time_to_go
    inputs = range(min(len(names), (_MOST_COLUMNS - 1) // len(shown)))
    titled = len(results) > 1
    header = [f"{names[i]} ({label})" if titled else names[i] for i in inputs for label, _, _ in shown]

    def row(k: int) -> list[object]:
        cells: list[object] = [k if left is None else float(left[k])]
        for i in inputs:
            for _, result, u in shown:
                fractions = getattr(result, "u_exact", None)
                exact = "" if fractions is None else fraction_text(Fraction(fractions[k, i]))
                cell = exact if 0 < len(exact) <= _LONGEST_FRACTION // 2 else _cell(u[k, i])
                cells.append(f"{cell} ({marks[k, i]})" if result is first and (k, i) in marks else cell)
        return cells

    rows = [None if k is None else row(k) for k in _kept(len(leading), _MOST_STEPS)]
    yield from _grid(["step" if left is None else "time to go", *header], rows)
    yield from _left_out(len(leading), _MOST_STEPS, len(names) - len(inputs), "input")


def _same_grid(one: Answer, other: Answer) -> bool:
    if one.time_to_go is None or other.time_to_go is None:
        return one.time_to_go is other.time_to_go
    return np.array_equal(one.time_to_go, other.time_to_go)


def _section(title: str, message: str, status: str = "") -> Blocks:
    yield Text()
    yield Text.assemble((title, "bold"), "  ", (status, f"bold {_COLOURS.get(status, '')}"))
    if message:
        yield _text(message)


def _facts(facts: dict[str, Any]) -> Blocks:
    yield from _grid(None, [[name, value] for name, value in facts.items() if value is not None])


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> Blocks:
    """A table without its empty columns, cut down to what a screen holds."""
    filled = [j for j in range(len(header)) if any(row[j] not in (None, "") for row in rows)]
    columns = filled[:_MOST_COLUMNS]
    kept = [None if k is None else [rows[k][j] for j in columns] for k in _kept(len(rows), _MOST_ROWS)]
    yield from _grid([header[j] for j in columns], kept)
    yield from _left_out(len(rows), _MOST_ROWS, len(filled) - len(columns), "column")


def _kept(count: int, most: int) -> list[int | None]:
    """The first and the last rows of a long table, with None for the gap."""
    return [*range(count)] if count <= most else [*range(most // 2), None, *range(count - most // 2, count)]


def _left_out(count: int, most: int, columns: int, noun: str) -> Blocks:
    hidden = [counted(n, what) for n, what in ((count - most, "row"), (columns, noun)) if n > 0]
    if hidden:
        yield Text(f"  {' and '.join(hidden)} not shown: {_WHOLE}.", "dim")


def _grid(header: Sequence[str] | None, rows: Sequence[Sequence[object] | None]) -> Blocks:
    if not rows:
        return
    cells = [["..."] if row is None else [_cell(value) for value in row] for row in rows]
    table = Table(box=None, show_header=header is not None, padding=(0, 0, 0, _GAP))
    for title in header or [""] * len(cells[0]):
        table.add_column(_text(title), overflow="fold")
    for row in cells:
        table.add_row(*(_text(cell, _COLOURS.get(cell, "")) for cell in row))
    yield Text()
    has_formulas = any(isinstance(value, Math) for row in rows for value in row or ())
    yield _WholeNumbers(table) if has_formulas else table


@dataclass(frozen=True)
class _WholeNumbers:
    """A table that wraps only at spaces, and overruns the page rather than cut a fraction in two."""

    table: Table

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Blocks:
        columns = [[str(cell) for cell in (column.header, *column.cells)] for column in self.table.columns]
        widths = [max(map(cell_len, cells)) for cells in columns]
        words = [max(map(cell_len, " ".join(cells).split()), default=0) for cells in columns]
        gaps = _GAP * len(columns)
        for _ in range(sum(widths) + gaps - options.max_width):
            if loose := [j for j, word in enumerate(words) if widths[j] > min(word, _LONGEST_WORD)]:
                widths[max(loose, key=widths.__getitem__)] -= 1
        for column, width in zip(self.table.columns, widths, strict=True):
            column.width = width
        self.table.width = sum(widths) + gaps
        yield self.table


def _cell(value: object) -> str:
    if isinstance(value, bool | Fraction) or (isinstance(value, float) and not np.isnan(value)):
        return cell_text(value)
    return "" if value is None else str(value)


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)
