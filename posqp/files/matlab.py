"""Variables of MATLAB files, versions 4 to 7.3, and of Octave's text files."""

import math
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy

from posqp.core import limits
from posqp.core.errors import InputError, import_extra
from posqp.files.text import read_text

# Each variable is read only when it is asked for. A struct gives variables in turn.
Variables: TypeAlias = dict[str, Callable[[], Any]]

OCTAVE_VARIABLE = re.compile(r"^[#%] name: (\S+)\n(?=[#%] type: )", re.MULTILINE)
_HDF5 = b"\x89HDF"
_NUMERIC_CLASSES = re.compile(r"double|single|logical|u?int\d+")


def require_size(source: str, shape: tuple[int, ...]) -> None:
    limits.require_at_most(source, math.prod(map(int, shape)), limits.MAX_DIMENSION**2, "entries")


def matlab_variables(path: Path, start: bytes) -> Variables:
    if _HDF5 in (start[:4], start[512:516]):
        return _hdf5_members(path, "/")
    if b"\0" not in start[:130] and not start.startswith(b"MATLAB"):
        return octave_variables(path, read_text(path))
    try:
        listed = scipy.io.whosmat(str(path), appendmat=False)
    except TypeError:  # SciPy cannot list a workspace that holds a string, a table or another object
        return _variables_beside_objects(path)
    return {
        name: partial(_classic, path, str(path), name, shape) for name, shape, _ in listed if name[:2] != "__"
    }


def _variables_beside_objects(path: Path) -> Variables:
    variables: Variables = {}
    with path.open("rb") as file:
        parts = scipy.io.matlab.varmats_from_mat(file)
    for name, part in parts:
        try:
            shape = scipy.io.whosmat(part)[0][1]
        except TypeError:
            opaque = next(value for key, value in scipy.io.loadmat(part).items() if not key.startswith("__"))
            variables[opaque.item()[0].decode("latin-1")] = partial(_unwrapped, opaque)
        else:
            if name:
                variables[name] = partial(_classic, path, part, name, shape)
    return variables


def _classic(path: Path, file: Any, name: str, shape: tuple[int, ...]) -> Any:
    require_size(f"{path}:{name}", shape)
    return _unwrapped(scipy.io.loadmat(file, appendmat=False, variable_names=[name])[name])


def _unwrapped(value: Any) -> Any:
    if type(value).__name__ in ("MatlabOpaque", "MatlabFunction"):
        raise ValueError(
            "it is a string, a table, a function or another object; save it as a matrix or a cellstr"
        )
    if value.dtype.names and value.size == 1:
        return {field: partial(_unwrapped, value[field].item()) for field in value.dtype.names}
    if value.dtype == object and all(cell.dtype.kind == "U" and cell.size == 1 for cell in value.flat):
        return np.array([cell.item() for cell in value.flat])
    if hasattr(value, "check_format"):
        value.check_format(full_check=True)
    return value


def _open_hdf5(path: Path) -> Any:
    return import_extra("h5py", "hdf5", f"{path}: a MATLAB 7.3 file").File(path, "r")


def _hdf5_members(path: Path, group: str) -> Variables:
    with _open_hdf5(path) as file:
        names = [name for name in file[group] if not name.startswith("#")]
    return {name: partial(_hdf5_variable, path, f"{group}{name}") for name in names}


def _hdf5_variable(path: Path, name: str) -> Any:
    with _open_hdf5(path) as file:
        if file[name].attrs.get("MATLAB_class") == b"struct":
            return _hdf5_members(path, f"{name}/")
        return _hdf5_value(file[name], f"{path}:{name[1:]}")


def _hdf5_value(node: Any, source: str) -> Any:
    kind = node.attrs.get("MATLAB_class", b"")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if kind not in ("char", "cell") and not _NUMERIC_CLASSES.fullmatch(kind):
        # Without MATLAB's mark, there is no telling whether rows or columns come first.
        raise InputError(f"{source}: found {kind or 'plain HDF5 data'}, expected a MATLAB matrix")
    if "MATLAB_sparse" in node.attrs:
        return _hdf5_sparse(node, source)
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    require_size(source, node.shape)
    value = _hdf5_numbers(node).T
    if kind == "cell":
        return np.array([_hdf5_value(node.file[cell], source).item() for cell in value.flat])
    if kind == "char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in value])
    return value


def _hdf5_numbers(dataset: Any) -> Any:
    value = dataset[()]
    return value["real"] + 1j * value["imag"] if value.dtype.names else value


def _hdf5_sparse(group: Any, source: str) -> Any:
    shape = (int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1)
    require_size(source, shape)
    if "data" not in group:
        return np.zeros(shape)
    rows, starts = (group[name][()].astype(np.int64) for name in ("ir", "jc"))
    matrix = scipy.sparse.csc_array((_hdf5_numbers(group["data"]), rows, starts), shape=shape)
    matrix.check_format(full_check=True)
    return matrix


def octave_variables(path: Path, text: str) -> Variables:
    """The variables at the top level. Those within a cell, a struct or a function are passed over."""
    parts = OCTAVE_VARIABLE.split(text)
    variables: Variables = {}
    nested = 0
    for name, block in zip(parts[1::2], parts[2::2], strict=True):
        header = dict(re.findall(r"^[#%] (\w+): (.*)$", block, re.MULTILINE))
        lines = [line for line in block.split("\n") if line.strip() and line[0] not in "#%"]
        if nested:
            nested -= 1
        elif name in variables:
            raise InputError(f"{path}: found the variable {name} twice, expected it once; save it with -v7")
        else:
            variables[name] = partial(_octave_value, f"{path}:{name}", header, lines)
        if header["type"].removeprefix("global ") == "cell":
            nested += math.prod(_octave_shape(header, lines))
        elif header["type"].endswith(("struct", "class", "function handle")):
            nested += int(header.get("length", 0))  # a function's are the variables that it captured
    return variables


def _octave_shape(header: dict[str, str], lines: list[str]) -> tuple[int, ...]:
    if "ndims" in header:
        return tuple(map(int, lines[0].split()))
    return int(header.get("rows", 1)), int(header.get("columns", 1))


def _octave_value(source: str, header: dict[str, str], lines: list[str]) -> Any:
    kind = header["type"].removeprefix("global ")
    if kind.endswith("string"):
        return np.array(lines)
    if kind.endswith("range") and len(ends := [float(word) for word in lines[0].split()]) >= 3 and ends[2]:
        count = math.floor(round((ends[1] - ends[0]) / ends[2], 9)) + 1
        require_size(source, (count,))
        return np.array([[float(f"{ends[0] + k * ends[2]:.15g}") for k in range(count)]])
    if not kind.endswith(("matrix", "scalar", "bool")) or "complex" in kind or "permutation" in kind:
        raise InputError(f"{source}: found a {kind}, expected a real matrix; save it with -v7")
    shape = _octave_shape(header, lines)
    require_size(source, shape)
    words = " ".join(lines[1:] if "ndims" in header else lines).split()
    numbers = np.array(words, dtype=np.int64 if "int" in kind else float)
    if "sparse" in kind:
        rows, columns, values = numbers.reshape(int(header["nnz"]), 3).T
        return scipy.sparse.coo_array((values, (rows.astype(int) - 1, columns.astype(int) - 1)), shape=shape)
    if "diagonal" in kind:
        matrix = np.zeros(shape)
        np.fill_diagonal(matrix, numbers.reshape(min(shape)))
        return matrix
    return numbers.reshape(shape, order="F" if "ndims" in header else "C")
