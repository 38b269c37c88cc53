"""`save`: a problem or a result into the kind of file that the extension names."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

from posqp.core.errors import InputError

if TYPE_CHECKING:
    from posqp.files.family import Family
    from posqp.problem import Problem
    from posqp.results import Result

DATA_FORMATS = (".json", ".csv", ".npz", ".mat")
DOCUMENT_FORMATS = (".html", ".tex", ".md")
PLOT_FORMATS = (".png", ".svg", ".pdf")


def save(problem: Problem | Family | Result, path: str | os.PathLike[str]) -> None:
    """Write a problem or a result, whole or not at all. A write-protected file is refused.

    Args:
        problem: A Problem, a Family, or any result.
        path: Its extension chooses the format. A problem goes to .toml or .json, from which `load` returns
            an equal one, or as its QP's matrices to .npz or .mat, as with `posqp export`. A result goes to
            data (.json, .csv, .npz, .mat), a page (.html), tables (.tex, .md) or a figure (.png, .svg, .pdf).

    Example:
        >>> problem = posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2)
        >>> posqp.save(problem, "problem.toml")
        >>> posqp.save(posqp.compare(problem), "report.html")
    """
    from posqp.files.family import Family
    from posqp.files.problems import write_keys
    from posqp.files.writers import export_qp
    from posqp.problem import Problem
    from posqp.results import Result

    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path: found {type(path).__name__}, expected the name of a file")
    if isinstance(problem, Result):
        _save_result(problem, Path(path))
    elif isinstance(problem, Problem) and Path(path).suffix.lower() in (".npz", ".mat"):
        export_qp(problem, path)
    elif isinstance(problem, Problem | Family):
        write_keys(problem.to_dict(), path)
    else:
        raise InputError(f"problem: found {type(problem).__name__}, expected a Problem or a result")


def _save_result(result: Result, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix in DATA_FORMATS:
        from posqp.files.writers import write_result

        write_result(result, path)
    elif suffix in DOCUMENT_FORMATS:
        from posqp.files.atomic import write_whole
        from posqp.report import html, tables

        render = {".html": html.page, ".tex": tables.latex, ".md": tables.markdown}[suffix]
        write_whole(path, render(result))
    elif suffix in PLOT_FORMATS:
        from posqp.report.plots import save_plot

        save_plot(result, path)
    else:
        known = ", ".join(DATA_FORMATS + DOCUMENT_FORMATS + PLOT_FORMATS)
        raise InputError(f"{path}: found the extension {suffix!r}, expected one of {known}")
