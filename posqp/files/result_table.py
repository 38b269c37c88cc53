"""A result as one table with a name for each column, which a CSV file and a pandas frame share."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from posqp.core.data import Array
from posqp.core.errors import import_extra
from posqp.problem import further_keys
from posqp.results import Answer, Comparison, Horizon, Result, Solution, own_table
from posqp.systems.base import System, dynamics_of

STEP, TIME, TIME_TO_GO = "step", "t", "time_to_go"
_FORMULA = "closed_form "


def column_titles(system: System) -> dict[str, list[str]]:
    """The titles for each of "input", "state" and "output". If any two would be alike, all say their role."""
    names = {"input": system.input_names, "state": system.state_names}
    if dynamics_of(system).output_matrices():
        names["output"] = system.output_names
    titles = [STEP, TIME, TIME_TO_GO, *(bare_title(name) for group in names.values() for name in group)]
    titles += [_FORMULA + title for title in titles]
    if len(set(titles)) == len(titles):
        return {role: list(group) for role, group in names.items()}
    return {role: [f"{role} {name}" for name in group] for role, group in names.items()}


def bare_title(title: str) -> str:
    """Without what a spreadsheet may add or drop: spaces around it, and the apostrophe that keeps it text."""
    return title.strip().lstrip("'").strip()


def result_table(result: Result) -> tuple[list[str], list[list[Any]]]:
    """One row for each step. A result without inputs has one row that says why."""
    if hasattr(result, "_table"):
        return own_table(result)
    answers = {prefix: answer for prefix, answer in _answers(result).items() if answer.u is not None}
    if not answers:
        summary = {key: v for key, v in result.to_dict().items() if not isinstance(v, dict | list)}
        solution = result.qp if isinstance(result, Comparison) else result
        if isinstance(solution, Solution) and (further_keys(solution.problem) or solution.additions):
            summary["conflict"] = " ".join(solution.conflict)
        return list(summary), [list(summary.values())]
    columns = [
        (prefix + name, values) for prefix, answer in answers.items() for name, values in _columns(answer)
    ]
    count = max(len(values) for _, values in columns)
    rows = [[k, *(values[k] if k < len(values) else math.nan for _, values in columns)] for k in range(count)]
    return [STEP, *(name for name, _ in columns)], rows


def to_frame(result: Result) -> Any:
    pandas = import_extra("pandas", "pandas", "to_frame")
    header, rows = result_table(result)
    frame = pandas.DataFrame(rows, columns=header)
    return frame.set_index(STEP) if header[0] == STEP else frame


def _answers(result: Result) -> dict[str, Answer]:
    if isinstance(result, Comparison):
        return {"": result.qp, _FORMULA: result.closed_form}
    answer = result.solution if isinstance(result, Horizon) else result
    return {"": answer} if isinstance(answer, Answer) else {}


def _columns(answer: Answer) -> Iterator[tuple[str, Array]]:
    system, tf = answer.problem.system, answer.problem.tf
    if answer.time_to_go is not None and tf is not None:
        yield TIME, tf - answer.time_to_go
        yield TIME_TO_GO, answer.time_to_go
    assert answer.u is not None
    titles = column_titles(system)
    yield from zip(titles["input"], answer.u.T, strict=True)
    if answer.x is not None:
        yield from zip(titles["state"], answer.x.T, strict=True)
        if "output" in titles:
            y = dynamics_of(system).trajectory(answer.x, answer.u).y
            yield from zip(titles["output"], y.T, strict=True)
