"""Results and the QP's matrices as JSON, CSV, .npz or .mat, chosen by the extension."""

import csv
import io
import json
import math
import os
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from posqp.core import limits
from posqp.core.data import Array
from posqp.core.errors import InputError
from posqp.core.version import FORMAT
from posqp.files.atomic import write_whole
from posqp.files.result_table import result_table
from posqp.problem import Problem
from posqp.results import Result, plain

RESULT_SUFFIXES = (".json", ".csv", ".npz", ".mat")
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def safe_cell(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe, which keeps it text."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky and not _SIGNED_NUMBER.fullmatch(text) else text


def write_result(result: Result, path: str | os.PathLike[str]) -> None:
    suffix = _suffix(path, RESULT_SUFFIXES)
    if suffix == ".json":
        write_whole(path, json.dumps(result.to_dict(), allow_nan=False) + "\n")
    elif suffix == ".csv":
        write_whole(path, _csv_text(*result_table(result)))
    else:
        write_whole(path, _archive(_result_arrays(result), suffix))


def export_qp(problem: Problem, path: str | os.PathLike[str]) -> None:
    """Write the unscaled QP: minimise uᵀHu subject to R u = d, G u ≤ h and lb ≤ u ≤ ub."""
    from scipy import sparse

    from posqp.formulation.formulate import formulate

    suffix = _suffix(path, (".npz", ".mat"))
    if problem.steps is None and problem.intervals is None:
        key = "steps" if problem.tf is None else "intervals"
        raise InputError(f"{key}: found nothing, expected a number, which fixes the size of the QP")
    transfer = formulate(problem)
    if not (np.isfinite(transfer.columns.mid).all() and np.isfinite(transfer.rhs.mid).all()):
        raise InputError(f"{path}: found a response beyond the range of doubles, expected a shorter horizon")
    (chosen, signs), split = transfer.one_sided(), int(transfer.is_equality.sum())
    rhs = signs * transfer.rhs.mid[chosen] + np.array(transfer.margins)[(signs + 1) // 2, chosen]
    if transfer.differences:
        each = sparse.identity(len(transfer.upper), format="csr")
        whole = sparse.vstack(
            [sparse.csr_matrix(transfer.columns.mid.T), each[transfer.pairs[1]] - each[transfer.pairs[0]]],
            "csr",
        )
        rows = sparse.csr_matrix(sparse.diags_array(signs.astype(float)) @ whole[chosen])
        if suffix == ".npz":
            entries = "entries in the rows, which only a .mat file keeps sparse"
            limits.require_at_most("rate", math.prod(rows.shape), limits.MAX_LIMIT_ENTRIES, entries)
            rows = rows.toarray()
    else:
        rows = transfer.columns.mid.T[chosen] * signs[:, None]
    durations = transfer.step_weights
    arrays = {
        "format": FORMAT,
        "R": rows[:split],
        "d": rhs[:split],
        "G": rows[split:],
        "h": rhs[split:],
        "lb": transfer.lower,
        "ub": transfer.upper,
        "strict": problem.strict,
        "Q": problem.Q,
        "durations": durations,
    }
    H = sparse.kron(sparse.diags_array(durations), problem.Q, format="csc")
    if suffix == ".mat" or H.shape[0] <= limits.MAX_DIMENSION:
        arrays["H"] = H if suffix == ".mat" else H.toarray()
    write_whole(path, _archive(arrays, suffix))


def _suffix(path: str | os.PathLike[str], known: Collection[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in known:
        raise InputError(f"{path}: found the extension {suffix!r}, expected one of {', '.join(known)}")
    return suffix


def _archive(arrays: Mapping[str, Any], suffix: str) -> bytes:
    buffer = io.BytesIO()
    if suffix == ".npz":
        np.savez_compressed(buffer, **arrays)
    else:
        from scipy.io import savemat

        variables = {re.sub(r"\W", "_", name, flags=re.ASCII): _for_matlab(v) for name, v in arrays.items()}
        savemat(buffer, variables, do_compression=True, oned_as="column")
    return buffer.getvalue()


def _for_matlab(value: Any) -> Any:
    """Lists of text become cell arrays, and integers doubles, with which MATLAB does not round."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return value.astype(object) if value.ndim else value.item()
    return value.astype(float) if isinstance(value, np.ndarray) and value.dtype.kind == "i" else value


def _result_arrays(result: Result) -> dict[str, Array]:
    """The JSON's fields, with nested names joined as in qp_energy. A list of records gives a column each."""
    fields = result.to_dict()
    if problem := fields.pop("problem", None):
        system = result.problem.system  # type: ignore[attr-defined]
        fields.update(
            problem=json.dumps(problem), state_names=system.state_names, input_names=system.input_names
        )
    if "additions" in fields:
        fields["additions"] = json.dumps(fields["additions"])
    return dict(_flattened("", fields))


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if isinstance(value, list) and value and all(isinstance(entry, dict) for entry in value):
        keys = dict.fromkeys(key for entry in value for key in entry)
        value = {key: [entry.get(key) for entry in value] for key in keys}
    if isinstance(value, dict):
        for key, entry in value.items():
            yield from _flattened(f"{name}_{key}" if name else key, entry)
    elif value is not None:
        yield name, _array(value)


def _array(value: Any) -> Array:
    """Numbers with NaN for what is missing, or else text, so that reading it needs no pickle."""
    entries = np.array(value, dtype=object)
    if all(isinstance(entry, int | float) for entry in entries.flat):
        if (numbers := np.array(value)).dtype != object:
            return numbers
    elif all(isinstance(entry, int | float | None) for entry in entries.flat):
        return np.array(value, dtype=float)
    return np.array([_text(entry) for entry in entries.flat]).reshape(entries.shape)


def _text(entry: object) -> str:
    if entry is None:
        return ""
    return entry if isinstance(entry, str) else json.dumps(entry)


def _csv_text(header: list[str], rows: list[list[Any]]) -> str:
    def cell(value: Any) -> str:
        return safe_cell(value) if isinstance(value, str) else _text(plain(value))

    buffer = io.StringIO()
    csv.writer(buffer).writerows(map(cell, row) for row in [header, *rows])
    text = buffer.getvalue()
    # Without the mark, Excel takes UTF-8 for a legacy code page.
    return text if text.isascii() else f"\ufeff{text}"
