"""A saved result back from its .json, .npz or .mat file, laid out as by `to_dict()`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from posqp.files.text import read_text, reading
from posqp.formulation.constraints import KINDS

# Whose fields an archive names as in qp_energy.
_PARTS = ("qp", "solution", "closed_form", "certificate", "nearest", "parts", "slow", "fast")
_PAIRS = ("at_zero", "at_bound", "at_u_min")
_MATRICES = ("u", "x", "gramian", "limit_multiplier", "x_min_multiplier", "rate_multiplier")
_MULTIPLIERS = tuple(kind.field for kind in KINDS if kind.field)  # those that are not matrices are vectors
_VECTORS = ("time_to_go", "separator", "direction", "miss", "violations", "conflict", *_MULTIPLIERS)
_FLAGS = ("attained", "tie", "defined", "decided", "predicted", "holds")
_COUNTS = ("format", "steps", "closed_form_steps")


def read_saved(path: Path) -> dict[str, Any] | None:
    """None for a file that holds something else than a result with its problem."""
    suffix = path.suffix.lower()
    if suffix == ".json":
        with reading(path, "JSON"):
            saved = json.loads(read_text(path))
    elif suffix in (".npz", ".mat") and (arrays := _arrays(path)):
        with reading(path, "a saved result"):
            saved = {
                key: json.loads(arrays.pop(key).item()) for key in ("problem", "additions") if key in arrays
            }
            for name, array in arrays.items():
                _place(saved, name, array)
    else:
        return None
    is_result = isinstance(saved, dict) and "result" in saved and isinstance(saved.get("problem"), dict)
    return saved if is_result else None


def _arrays(path: Path) -> dict[str, Any]:
    """Empty unless the archive is a result. The readers of matrices say what is wrong with a damaged one."""
    try:
        if path.suffix.lower() == ".npz":
            with np.load(path, allow_pickle=False) as archive:
                return dict(archive) if {"result", "problem"} <= set(archive) else {}
        if not {"result", "problem"} <= set(scipy.io.loadmat(path, variable_names=("result", "problem"))):
            return {}
        return {name: value for name, value in scipy.io.loadmat(path).items() if not name.startswith("__")}
    except Exception:
        return {}


def _place(fields: dict[str, Any], name: str, array: Any) -> None:
    for part in _PARTS:
        if name.startswith(f"{part}_") and name not in _COUNTS:
            _place(fields.setdefault(part, {}), name.removeprefix(f"{part}_"), array)
            return
    if name.startswith("conditions_"):
        condition, _, key = name.removeprefix("conditions_").rpartition("_")
        _place(fields.setdefault("conditions", {}).setdefault(condition, {}), key, array)
        return
    if array.dtype == object:  # MATLAB's cells of text
        array = np.array(["".join(cell.flat) for cell in array.flat]).reshape(array.shape)
    kind = name.removesuffix("_exact")
    if name.startswith("binding_"):
        _place_column(fields.setdefault("binding", [{} for _ in array]), name.removeprefix("binding_"), array)
    elif kind in _MATRICES:
        fields[name] = array.tolist()
    elif kind in _PAIRS:
        fields[name] = array.reshape(-1, 2).tolist()
    elif kind in _VECTORS or array.size != 1:
        fields[name] = array.ravel().tolist()
    elif kind in _FLAGS:
        fields[name] = bool(array.item())
    else:
        fields[name] = int(array.item()) if kind in _COUNTS else array.item()


def _place_column(records: list[dict[str, Any]], key: str, column: Any) -> None:
    """Lists of prices that differ in length are saved as text."""
    for record, entry in zip(records, column, strict=True):
        if key != "prices":
            record[key] = entry.item()
        else:
            record[key] = json.loads(entry.item()) if entry.dtype.kind == "U" else entry.tolist()
