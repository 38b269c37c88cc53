"""Files of arrays: NumPy, Matrix Market and MATLAB. Nothing is ever unpickled."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from posqp.core.errors import InputError
from posqp.files.matlab import Variables, matlab_variables
from posqp.files.text import read_start, reading

ARCHIVES = {".mat": "a MATLAB file", ".npz": "a NumPy archive"}


def read_npy(path: Path) -> Any:
    with reading(path, "a NumPy array of numbers"):
        return np.load(path, mmap_mode="r", allow_pickle=False)


def archive_variables(path: Path) -> Variables:
    suffix = path.suffix.lower()
    with reading(path, ARCHIVES[suffix]):
        if suffix == ".mat":
            return matlab_variables(path, read_start(path))
        if not read_start(path).startswith(b"PK"):
            raise ValueError("it is not a zip file")
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            names = archive.files
    if {"format", "shape", "data"} <= set(names):
        return {"sparse": partial(_sparse_archive, path)}
    return {name: partial(_archive_member, path, name) for name in names}


def _archive_member(path: Path, name: str) -> Any:
    with np.load(path, allow_pickle=False) as archive:
        return archive[name]


def _sparse_archive(path: Path) -> Any:
    matrix = scipy.sparse.load_npz(path)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def choose_variable(path: Path, variables: Variables, name: str, key: str) -> tuple[str, Any]:
    """The name and value of a variable, or of a field as in sys.A. Without a name: `key`, or the only one."""
    if not name:
        name = next(iter(variables)) if len(variables) == 1 else key
    outer, _, field = (name, "", "") if name in variables else name.partition(".")
    if outer not in variables:
        choice = f"one of {', '.join(variables)}" if variables else "a file that holds some"
        raise InputError(f"{path}: found no variable {outer!r}, expected {choice}, as in {path.name}:NAME")
    with reading(path, f"a file with the matrix {name}"):
        value = variables[outer]()
    if isinstance(value, dict):
        field, value = choose_variable(path, value, field, key)
        return f"{outer}.{field}", value
    if field:
        raise InputError(f"{path}: found a matrix in {outer}, expected a struct with the field {field}")
    return name, value
