"""A matrix from text in a problem file: a literal such as "[0 3; 2 0]", or the path of a file."""

import re
import reprlib
from pathlib import Path
from typing import Any

import numpy as np

from posqp.data import read
from posqp.errors import InputError
from posqp.files.arrays import ARCHIVES, archive_variables, choose_variable, read_matrix_market, read_npy
from posqp.files.cells import cell_text, is_number
from posqp.files.delimited import plain_matrix, text_grid
from posqp.files.edges import edge_matrix, has_edge_header
from posqp.files.grid import Grid, grid_matrix
from posqp.files.grid import Matrix as Matrix
from posqp.files.matlab import OCTAVE_VARIABLE, octave_variables
from posqp.files.sheets import sheet_grid
from posqp.files.text import MINUS_SIGNS, find_file, read_start, read_text, reading, require_file

_FILE_AND_PART = re.compile(r"(.+?\.[A-Za-z]\w*):(?![\\/])(.*)", re.DOTALL)
_EDGE_SUFFIXES = (".edges", ".edgelist")
_EDGE_PARTS = ("edges", "undirected")
_SPREADSHEET_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def split_spec(spec: str, folder: Path | None) -> tuple[str, str]:
    """The name of a file, and the part of it that follows a colon."""
    match = None if find_file(spec, folder) else _FILE_AND_PART.fullmatch(spec)
    return (match[1], match[2].strip()) if match else (spec, "")


def read_matrix(spec: object, folder: Path | None, key: str) -> Matrix:
    """Numbers, a literal, or a path relative to `folder`. Messages begin with `key`."""
    text = str(spec).strip() if isinstance(spec, str | Path) else None
    if text is not None and text.startswith("[") and not find_file(text, folder):
        spec = _literal(text, key)
    elif text is not None and (isinstance(spec, Path) or _names_a_file(text, folder)):
        try:
            name, part = split_spec(text, folder)
            return _file_matrix(require_file(name, folder), part, key)
        except InputError as error:
            raise InputError(f"{key}: {error}") from error
    elif text is not None and re.fullmatch(r"[\d.+\-/]+([,; ]+[\d.+\-]+[\d/]*)+", text):
        raise InputError(
            f"{key}: found {reprlib.repr(text)}, expected one number with a decimal point, "
            "or several in brackets such as [1, 2]"
        )
    return Matrix(read(key, spec, infinite=True, tiny=True))


def _names_a_file(text: str, folder: Path | None) -> bool:
    if re.fullmatch(r"[\d.eE+\-/ ]*", text) or is_number(text):
        return False
    return bool(re.search(r"\.[A-Za-z]\w*(:|$)", text) or find_file(text, folder))


def _literal(text: str, key: str) -> Any:
    """MATLAB's brackets, or nested lists. One row with commas is a flat list."""
    text = re.sub(f"[{MINUS_SIGNS}]", "-", text)
    if not (match := re.fullmatch(r"\[(.*)\]\s*('?)\s*;?", text, re.DOTALL)):
        raise InputError(f'{key}: found {reprlib.repr(text)}, expected a matrix such as "[0 3; 2 0]"')
    inside = re.sub(r"\s*/\s*", "/", re.sub(r"\.\.\..*\n", " ", re.sub(r"%.*", "", match[1]))).strip()
    if nested := re.fullmatch(r"\[(.*)\]\s*,?", inside, re.DOTALL):
        lines = re.split(r"\]\s*[,;]?\s*\[", nested[1])
    else:
        lines = re.split(r"[;\n]", inside)
    rows = [
        [entry.strip() for entry in line.strip().removesuffix(",").split("," if "," in line else None)]
        for line in lines
        if line.strip()
    ]
    flat = len(rows) == 1 and "," in inside and not nested and not match[2]
    data = read(key, rows[0] if flat else rows, infinite=True, tiny=True)
    return data.rearranged(np.transpose) if match[2] else data


def _file_matrix(path: Path, part: str, key: str) -> Matrix:
    content = _content(path, part, key)
    if isinstance(content, Matrix):
        return content
    if not isinstance(content, Grid):
        return array_matrix(content, f"{path}:{part}" if part else str(path))
    if part in _EDGE_PARTS or path.suffix.lower() in _EDGE_SUFFIXES or has_edge_header(content):
        return edge_matrix(content, directed=part != "undirected")
    return grid_matrix(content)


def array_matrix(array: Any, source: str) -> Matrix:
    if array.dtype.kind not in "biufcU":
        raise InputError(f"{source}: found cells or records, expected a matrix of numbers")
    if array.dtype.kind == "c" and abs(array.imag).sum():
        raise InputError(f"{source}: found complex numbers, expected real ones")
    return Matrix(read(source, array, infinite=True, tiny=True))


def _content(path: Path, part: str, key: str) -> Any:
    """An array, a grid of cells, or a finished Matrix."""
    start = read_start(path)
    if path.suffix.lower() in ARCHIVES and (variables := archive_variables(path)):
        return choose_variable(path, variables, part, key)
    if start.startswith(_SPREADSHEET_STARTS):
        return sheet_grid(path, "" if part in _EDGE_PARTS else part)
    text = None if start.startswith(b"\x93NUMPY") else read_text(path)
    if text is not None and OCTAVE_VARIABLE.search(text[:1_000]):
        with reading(path, "an Octave file"):
            return choose_variable(path, octave_variables(path, text), part, key)
    market = text is not None and text[:14].lower() == "%%matrixmarket"
    if part and (text is None or market or part not in _EDGE_PARTS):
        raise InputError(
            f"{path}: found {part!r} after the name, expected it only for a file with such parts"
        )
    if text is None:
        return read_npy(path)
    if market or path.suffix.lower() == ".mtx":
        return read_matrix_market(path, text)
    if re.fullmatch(r"\[[^A-DF-Za-df-z]*\]\s*;?", text.strip()):
        return Matrix(_literal(text.strip(), str(path)))
    listed = bool(part) or path.suffix.lower() in _EDGE_SUFFIXES
    return (None if listed else plain_matrix(text)) or text_grid(text, path, listed)


def read_names(spec: str, folder: Path | None, key: str) -> list[str]:
    """The names in one row or one column of a file."""
    name, part = split_spec(spec, folder)
    if (path := find_file(name, folder)) is None:
        raise InputError(f"{key}: found {spec!r}, expected a list of names, or the path of a file of them")
    content = _content(path, part, key)
    if isinstance(content, Grid):
        rows = [row.cells for row in content.filled_rows()]
        if content.spaced and len(rows) > 1:
            rows = [[" ".join(map(cell_text, cells))] for cells in rows]
        if len(rows) == 1 or all(len(cells) == 1 for cells in rows):
            return [cell_text(cell) for cells in rows for cell in cells]
    elif isinstance(content, np.ndarray) and content.dtype.kind == "U":
        return [str(name).strip() for name in content.flat]
    raise InputError(f"{key}: found a table in {path}, expected one row or one column of names")
