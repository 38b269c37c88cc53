"""A result as one self-contained page, or as a fragment for Jupyter. All text is escaped."""

from __future__ import annotations

import base64
import json
import platform
import re
from dataclasses import fields
from html import escape
from importlib.metadata import version

import numpy as np

from posqp.core.version import __version__
from posqp.files.family import Family
from posqp.problem import Problem
from posqp.report import plots
from posqp.report.content import Table, cell_text, excerpt, headline, message_of, numeric_columns, tables
from posqp.report.subject import problem_keys, subject
from posqp.results import Comparison, Horizon, Result, Solution

_LIBRARIES = ("numpy", "scipy", "osqp", "cvxpy", "python-flint", "matplotlib")
_MOST_NUMBERS = 400  # of one vector of the certificate
_LONGEST_VALUE = 2_000  # characters of one key of the problem
_LONGEST_DOWNLOAD = 1_800_000  # bytes of the problem, so that a page can still go by mail
_OPEN_ROWS = 25
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

# Every rule is scoped, and colours are inherited, so that a notebook keeps its own theme.
_STYLE = """
.posqp { font: 15px/1.5 system-ui, sans-serif; max-width: 76rem; overflow-wrap: break-word }
.posqp h1 { font-size: 1.5em; margin: 0 0 .4em }
.posqp h1 span { border: 2px solid #0072B2; border-radius: .3em; padding: 0 .4em; white-space: nowrap }
.posqp p { max-width: 52rem; margin: .5em 0 }
.posqp summary { font-size: 1.1em; font-weight: 600; margin: 1.1em 0 .4em; cursor: pointer }
.posqp .plots { display: flex; flex-wrap: wrap; gap: .5em; margin-top: 1em }
.posqp .plots img { width: 24.5rem; max-width: 100%; height: auto }
.posqp .scroll { overflow-x: auto }
.posqp table { border-collapse: collapse; margin: 0; table-layout: auto }
.posqp th, .posqp td { padding: .25em .7em; text-align: left; vertical-align: top }
.posqp tr { border-bottom: 1px solid #8885 }
.posqp .number { text-align: right; font-variant-numeric: tabular-nums; white-space: nowrap }
.posqp .long { min-width: 14em; overflow-wrap: anywhere }
.posqp footer { margin-top: 2em; font-size: .85em; opacity: .75 }
"""


def page(result: Result) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>posqp: {escape(headline(result))}</title>\n"
        "<style>body { margin: 1.5rem auto; padding: 0 1rem; max-width: 76rem }</style>\n</head>\n"
        f"<body>\n{fragment(result, download=True)}\n</body>\n</html>\n"
    )


def fragment(result: Result, *, download: bool = False) -> str:
    kind, word = re.sub("(?<=.)(?=[A-Z])", " ", type(result).__name__).capitalize(), headline(result)
    badge = "" if word == kind.lower() else f": <span>{escape(word)}</span>"
    parts = [f"<h1>{kind}{badge}</h1>", *(f"<p>{escape(text)}</p>" for text in _sentences(result))]
    parts += [
        _pictures(result),
        *(_section(t, len(t.rows) <= _OPEN_ROWS or not badge) for t in tables(result)),
    ]
    if (solution := _solution(result)) is not None:
        parts += [_section(table, False) for table in _proof(solution) if table.rows]
    if isinstance(problem := getattr(result, "problem", None), Problem):
        parts.append(_problem(getattr(result, "family", None) or problem, download))
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    parts.append(f"<footer>posqp {__version__}, Python {platform.python_version()}, {libraries}</footer>")
    return "\n".join([f'<div class="posqp"><style>{_STYLE}</style>', *parts, "</div>"])


def _sentences(result: Result) -> list[str]:
    said = [*subject(result), message_of(result)]
    if isinstance(result, Comparison):
        said += [result.explanation, result.closed_form.message, message_of(result.qp)]
    if (solution := _solution(result)) and solution.nearest:
        said.append(solution.nearest.message)
    return [text for i, text in enumerate(said) if text and not any(text in before for before in said[:i])]


def _solution(result: Result) -> Solution | None:
    if isinstance(result, Comparison):
        return result.qp
    if isinstance(result, Horizon):
        return result.solution
    return result if isinstance(result, Solution) else None


def _data_address(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def _pictures(result: Result) -> str:
    """One picture for each panel, so that they stack on a narrow screen."""
    images = [
        f'<img alt="{escape(panel.title)}" src="{_data_address("image/png", plots.render([panel], "png"))}">'
        for panel in plots.panels(result)
    ]
    return f'<div class="plots">{"".join(images)}</div>' if images else ""


def _section(table: Table, is_open: bool, after: str = "") -> str:
    numeric = numeric_columns(table)

    def cell(tag: str, value: object, is_numeric: bool) -> str:
        text = cell_text(value)
        look = ' class="long"' if len(text) > 30 else ""
        if is_numeric:
            look = ' class="number"'
        return f"<{tag}{look}>{escape(text)}</{tag}>"

    header, *rows = (
        "<tr>"
        + "".join(cell("td" if i else "th", *pair) for pair in zip(row, numeric, strict=True))
        + "</tr>"
        for i, row in enumerate([table.header, *table.rows])
    )
    return (
        f'<details{" open" if is_open else ""}><summary>{escape(table.title)}</summary><div class="scroll">'
        f"<table><thead>{header}</thead><tbody>{''.join(rows)}</tbody></table></div>{after}</details>"
    )


def _proof(solution: Solution) -> list[Table]:
    entries = []
    for field in fields(solution.certificate) if solution.certificate else ():
        value = getattr(solution.certificate, field.name)
        if value is not None:
            numbers = np.ravel(value).tolist()
            text = ", ".join(
                repr(x) if isinstance(x, float) else cell_text(x) for x in numbers[:_MOST_NUMBERS]
            )
            name = field.name + excerpt(len(numbers), _MOST_NUMBERS, "entries")
            entries.append([name, _shortened(text, 30 * _MOST_NUMBERS)])
    stages = [[stage.solver, stage.status, stage.iterations, stage.seconds] for stage in solution.stages]
    return [
        Table("Certificate", ["field", "value"], entries),
        Table("Solvers", ["solver", "its own status", "iterations", "seconds"], stages),
    ]


def _shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[:most]} … ({len(text):,} characters in all)"


def _problem(problem: Problem | Family, download: bool) -> str:
    keys, texts = problem.to_dict(), problem_keys(problem)
    rows = [[key, _shortened(text, _LONGEST_VALUE)] for key, text in texts.items()]
    link = ""
    if download and len(whole := json.dumps(keys, separators=(",", ":")).encode()) <= _LONGEST_DOWNLOAD:
        address = _data_address("application/json", whole)
        link = f'<p><a download="problem.json" href="{address}">Save the problem</a> to run it again.</p>'
    is_short = sum(map(len, texts.values())) < _LONGEST_VALUE
    return _section(Table("Problem", ["key", "value"], rows), is_short, link)
