"""The inputs that `verify` is given, with their times: plain numbers, a table by name, or a saved result."""

from __future__ import annotations

import csv
import io
import os
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from posqp.core.data import Floats, describe, read
from posqp.core.errors import InputError
from posqp.files.request import Request, abridged
from posqp.files.result_table import STEP, TIME, TIME_TO_GO, bare_title, column_titles
from posqp.files.saved import read_saved
from posqp.files.text import find_file, read_text, reading
from posqp.problem import Problem, statement_of
from posqp.results import Result
from posqp.systems.base import dynamics_of
from posqp.verification.printed import TEXT_SUFFIXES, Printed, read_printed

_SAME_TIME = 1e-9  # as a share of tf: a spreadsheet keeps about ten digits
_NO_INPUTS = "u: found a result without inputs, expected one that has an optimum"


@dataclass(frozen=True, eq=False)
class GivenInputs:
    problem: Problem  # with the horizon that the inputs settle, where it was left open
    u: Printed
    time_to_go: Floats | None = None  # the edges of their intervals, where those are not equal


def read_inputs(problem: Problem, given: object) -> GivenInputs:
    path = find_file(str(given), Path()) if isinstance(given, str | os.PathLike) else None
    if isinstance(given, Result):
        return _from_result(problem, given.to_dict())
    if path is not None and (saved := read_saved(path)) is not None:
        return _told(_from_result(problem, saved), path, "the inputs of a saved result")
    if path is not None and path.suffix.lower() in TEXT_SUFFIXES:
        columns = _text_columns(problem, path)
    else:
        columns = _frame_columns(problem, given)
    if columns is not None:
        taken = f"only the columns of {abridged([*columns[1], *problem.system.input_names])}"
        return _told(_from_columns(problem, *columns), path, taken)
    return _posed(problem, read_printed("u", given, problem.system), None)


def _told(given: GivenInputs, path: Path | None, taken: str) -> GivenInputs:
    if path is not None:
        Request("u", source=str(path)).tell(f"{describe(given.u.value.shape)}, {taken}")
    return given


def _from_result(problem: Problem, saved: Mapping[str, Any]) -> GivenInputs:
    answer = saved.get("qp") or saved.get("solution") or saved
    if not isinstance(answer, Mapping) or answer.get("u") is None:
        raise InputError(_NO_INPUTS)
    u = read("u", answer["u"], tiny=True).value
    names, own = list(problem.system.input_names), saved.get("problem", {}).get("input_names")
    if own is not None and sorted(own) == sorted(names):
        u = u[:, [own.index(name) for name in names]]
    edges = answer.get("time_to_go")
    time_to_go = None if edges is None else read(TIME_TO_GO, edges, tiny=True).value
    return _posed(problem, Printed(u, np.zeros(u.shape)), time_to_go)


_Columns = tuple[list[Sequence[Any]], dict[str, Sequence[Any]]]  # the inputs; the step and times, by title


def _by_title(problem: Problem, header: Sequence[str], columns: Sequence[Sequence[Any]]) -> _Columns | None:
    """None unless each input has a column. Where titles repeat, the times come first, then the inputs."""
    titles, names = [bare_title(title) for title in header], problem.system.input_names
    for wanted in (column_titles(problem.system)["input"], names, [f"input {name}" for name in names]):
        wanted = [bare_title(title) for title in wanted]
        clock = [key for key in (STEP, TIME, TIME_TO_GO) if titles.count(key) > wanted.count(key)]
        if problem.system.kind != "continuous":  # here t can only be the name of a state
            clock = [key for key in clock if key == STEP]
        places = {key: titles.index(key) for key in clock}
        first = {title: j for j, title in reversed(list(enumerate(titles))) if j not in places.values()}
        if all(title in first for title in wanted):
            for title in set(wanted) - set(problem.system.state_names) - set(clock):
                if titles.count(title) > 1:
                    raise InputError(f"u: found the column {title!r} twice, expected it once")
            return [columns[first[title]] for title in wanted], {key: columns[j] for key, j in places.items()}
    if titles[:2] == ["format", "result"] or any(title.startswith("closed_form ") for title in titles[:2]):
        raise InputError(_NO_INPUTS)
    return None


def _text_columns(problem: Problem, path: Path) -> _Columns | None:
    text = read_text(path)
    for separator in ",;\t":
        with reading(path, "a table"):
            rows = [row for row in csv.reader(io.StringIO(text), delimiter=separator) if any(row)]
        if len(rows) < 2 or any(len(row) > len(rows[0]) for row in rows):
            continue
        header, *body = rows
        mark = "," if separator == ";" else "."
        columns = [
            [row[j].strip().replace(mark, ".") if j < len(row) else "" for row in body]
            for j in range(len(header))
        ]
        if (found := _by_title(problem, header, columns)) is not None:
            return found
    return None


def _frame_columns(problem: Problem, frame: Any) -> _Columns | None:
    if not hasattr(frame, "iloc") or frame.ndim != 2:
        return None
    if frame.index.name in (STEP, TIME, TIME_TO_GO):
        frame = frame.reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), "")
    return _by_title(problem, [str(title) for title in frame.columns], cells.to_numpy().T.tolist())


def _from_columns(
    problem: Problem, inputs: list[Sequence[Any]], clock: dict[str, Sequence[Any]]
) -> GivenInputs:
    order = _in_step_order(clock.get(STEP), len(inputs[0]))
    rows = [[column[k] for column in inputs] for k in order]
    while rows and all(cell == "" for cell in rows[-1]):  # the final state has no input
        rows.pop()
    times = {
        key: read(key, [clock[key][k] for k in order if clock[key][k] != ""], tiny=True).value
        for key in clock.keys() - {STEP}
    }
    time_to_go = times.get(TIME_TO_GO)
    if time_to_go is None and TIME in times:
        ends = times[TIME][-1] if len(times[TIME]) > len(rows) or problem.tf is None else problem.tf
        time_to_go = ends - times[TIME]
    if time_to_go is not None and len(time_to_go) == len(rows):
        time_to_go = np.append(time_to_go, 0.0)
    return _posed(problem, read_printed("u", rows), time_to_go)


def _in_step_order(steps: Sequence[Any] | None, count: int) -> list[int]:
    """Rows that a spreadsheet has sorted go back in order. Steps that are not numbers are only labels."""
    try:
        numbers = np.array(range(count) if steps is None else steps, float)
    except ValueError:
        return list(range(count))
    if np.any(np.diff(np.sort(numbers)) != 1):
        raise InputError(f"u: found the steps {reprlib.repr(steps)}, expected each once and none left out")
    return [int(k) for k in np.argsort(numbers)]


def _posed(problem: Problem, u: Printed, time_to_go: Floats | None) -> GivenInputs:
    """Where the problem leaves the horizon or the count of intervals open, the inputs settle it."""
    count = max(u.value.size // problem.system.m - dynamics_of(problem.system).lead, 1)
    if "tf" not in dynamics_of(problem.system).problem_keys:
        return GivenInputs(problem if problem.steps else problem.replace(steps=count), u)
    if time_to_go is None:
        return GivenInputs(problem if problem.intervals else problem.replace(intervals=count), u)
    if time_to_go.shape != (count + 1,) or time_to_go[-1] != 0 or np.any(np.diff(time_to_go) >= 0):
        raise InputError(
            "u: found times that do not bound its intervals, expected a row for the start of each interval, "
            "in order, and no input at the final time"
        )
    tf = problem.tf or float(time_to_go[0])
    if abs(time_to_go[0] - tf) > _SAME_TIME * tf:
        raise InputError(f"u: found inputs over a time of {time_to_go[0]:.12g}, expected tf = {tf:.12g}")
    posed = problem.replace(tf=statement_of(problem).data.get("tf", tf), intervals=problem.intervals or count)
    if np.allclose(time_to_go, np.linspace(tf, 0, count + 1), rtol=0, atol=_SAME_TIME * tf):
        return GivenInputs(posed, u)
    if problem.intervals:
        raise InputError(f"u: found unequal intervals, expected the problem's {problem.intervals} equal ones")
    return GivenInputs(posed, u, np.append(tf, time_to_go[1:]))
