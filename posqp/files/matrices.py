"""A matrix from text in a problem file: a literal such as "[0 3; 2 0]", or the path of a file."""

import re
import reprlib
from pathlib import Path
from typing import Any

import numpy as np

from posqp.core.data import Data, describe, read
from posqp.core.errors import InputError
from posqp.core.labels import Labelled, labelled
from posqp.files.arrays import ARCHIVES, archive_variables, choose_variable, read_npy
from posqp.files.cells import cell_text, is_number
from posqp.files.delimited import plain_matrix, text_grid
from posqp.files.edges import edge_matrix, has_attributes, is_edge_list, with_weights_for_attributes
from posqp.files.grid import Grid, filled_rows
from posqp.files.market import is_matrix_market, read_matrix_market
from posqp.files.matlab import OCTAVE_VARIABLE, Variables, octave_variables
from posqp.files.request import CHOICES, Request, abridged
from posqp.files.sheets import sheet_grid
from posqp.files.table import table_matrix
from posqp.files.text import MINUS_SIGNS, find_file, read_start, read_text, reading, require_file

_FILE_AND_PART = re.compile(r"(.+?\.[A-Za-z]\w*):(?![\\/])(.*)", re.DOTALL)
_EDGE_SUFFIXES = (".edges", ".edgelist")
_SPREADSHEET_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def split_spec(spec: str, folder: Path | None) -> tuple[str, str]:
    """The name of a file, and the part of it that follows a colon."""
    match = None if find_file(spec, folder) else _FILE_AND_PART.fullmatch(spec)
    return (match[1], match[2].strip()) if match else (spec, "")


def read_matrix(spec: object, folder: Path | None, key: str, request: Request | None = None) -> Data:
    """Numbers, a literal, or a path relative to `folder`. A table's come `Labelled`.

    Messages begin with `key`. `request` says what is known of the shape and the names.
    """
    text = str(spec).strip() if isinstance(spec, str | Path) else None
    if text is not None and text.startswith("[") and not find_file(text, folder):
        spec = _literal(text, key)
    elif text is not None and (isinstance(spec, Path) or names_a_file(text, folder)):
        try:
            name, part = split_spec(text, folder)
            return _file_matrix(require_file(name, folder), part, request or Request.of(key))
        except InputError as error:
            raise InputError(f"{key}: {error}") from error
    elif text is not None and re.fullmatch(r"[\d.+\-/]+([,; ]+[\d.+\-]+[\d/]*)+", text):
        raise InputError(
            f"{key}: found {reprlib.repr(text)}, expected one number with a decimal point, "
            "or several in brackets such as [1, 2]"
        )
    return labelled(key, spec) or read(key, spec, infinite=True, tiny=True)


def names_a_file(text: str, folder: Path | None) -> bool:
    if re.fullmatch(r"[\d.eE+\-/ ]*", text) or is_number(text):
        return False
    return bool(re.search(r"\.[A-Za-z]\w*(:|$)", text) or find_file(text, folder))


def _literal(text: str, key: str) -> Data:
    entries, transposed = literal_entries(text, key)
    data = read(key, entries, infinite=True, tiny=True)
    return data.rearranged(np.transpose) if transposed else data


def literal_entries(text: str, key: str) -> tuple[list[Any], bool]:
    """Of MATLAB's brackets or nested lists, and whether they are transposed. One row with commas is flat."""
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
    return rows[0] if flat else rows, bool(match[2])


def _file_matrix(path: Path, part: str, request: Request) -> Data:
    content = _content(path, _without_choices(path, part, request), request)
    if not isinstance(content, Grid):
        data = content if isinstance(content, Data) else array_matrix(content, request.source)
    elif request.lists_edges or is_edge_list(content, request):
        data = edge_matrix(content, request)
    else:
        data = table_matrix(content, request)
    request.tell(_account(data, request))
    return data


def _without_choices(path: Path, part: str, request: Request) -> str:
    """Move the words such as :edges and :header from the end of `part` to the request."""
    if path.suffix.lower() in _EDGE_SUFFIXES:
        request.choices.add("edges")
    while path.suffix.lower() not in ARCHIVES:
        rest, _, word = part.rpartition(":")
        if word in CHOICES:
            request.choices.add(word)
        elif word.startswith("weight="):
            request.choices.add("edges")
            request.weight = word.removeprefix("weight=")
        else:
            break
        part = rest
    return part


def _account(data: Data, request: Request) -> str:
    parts = [describe(data.shape), request.taken_as]
    rows, columns = (data.rows, data.columns) if isinstance(data, Labelled) else ((), ())
    if rows[:1] == columns[:1]:
        parts.append(f"rows and columns {abridged(rows[0])}" if rows else "no labels")
    else:
        parts += [
            f"{what} {abridged(each[0])}" for what, each in (("rows", rows), ("columns", columns)) if each
        ]
    return ", ".join(filter(None, parts))


def array_matrix(array: Any, source: str) -> Data:
    if array.dtype.kind not in "biufcU":
        raise InputError(f"{source}: found cells or records, expected a matrix of numbers")
    if array.dtype.kind == "c" and abs(array.imag).sum():
        raise InputError(f"{source}: found complex numbers, expected real ones")
    return read(source, array, infinite=True, tiny=True)


def _content(path: Path, part: str, request: Request) -> Any:
    """An array, a grid of cells, or finished Data."""
    start, request.source = read_start(path), str(path)
    if path.suffix.lower() in ARCHIVES and (variables := archive_variables(path)):
        return _variable(path, variables, part, request)
    if start.startswith(_SPREADSHEET_STARTS):
        return sheet_grid(path, part, request)
    text = None if start.startswith(b"\x93NUMPY") else read_text(path)
    if text is not None and OCTAVE_VARIABLE.search(text[:1_000]):
        with reading(path, "an Octave file"):
            return _variable(path, octave_variables(path, text), part, request)
    market = text is not None and (is_matrix_market(text) or path.suffix.lower() == ".mtx")
    if part or (request.choices and (text is None or market)):
        raise InputError(
            f"{path}: found {part or min(request.choices)!r} after the name, "
            "expected it only for a file with such parts"
        )
    if text is None:
        return read_npy(path)
    return read_matrix_market(path, text, request) if market else _text_content(path, text, request)


def _variable(path: Path, variables: Variables, name: str, request: Request) -> Any:
    name, value = choose_variable(path, variables, name, request.key)
    request.source = f"{path}:{name}"
    return value


def _text_content(path: Path, text: str, request: Request) -> Data | Grid:
    if re.fullmatch(r"\s*\[[^A-DF-Za-df-z]*\][\s;]*", text) and not request.lists_edges:
        return _literal(text.strip(), str(path))
    if has_attributes(text):
        text = with_weights_for_attributes(text, request)
        request.choices.add("edges")
    if not request.choices and (plain := plain_matrix(text)) is not None:
        return plain
    grid = text_grid(text, path, request, request.lists_edges)
    if request.square and all(len(row.cells) < 2 for row in grid.rows):
        spaced = text_grid(text, path, request, edges=True)  # names that hold spaces, or pairs of names
        return spaced if is_edge_list(spaced, request) else grid
    return grid


def read_names(spec: str, folder: Path | None, key: str) -> list[str]:
    """The names in one row or one column of a file."""
    name, part = split_spec(spec, folder)
    if (path := find_file(name, folder)) is None:
        raise InputError(f"{key}: found {spec!r}, expected a list of names, or the path of a file of them")
    request = Request.of(key)
    names = _listed_names(_content(path, _without_choices(path, part, request), request))
    if names is None:
        raise InputError(f"{key}: found a table in {path}, expected one row or one column of names")
    if "header" in request.choices:
        request.set_aside.append(f"the title {names.pop(0)!r}")
    request.tell(f"{len(names):,} names {abridged(names)}")
    return names


def _listed_names(content: Any) -> list[str] | None:
    if isinstance(content, Grid):
        rows = [row.cells for row in filled_rows(content.rows)]
        if content.spaced and len(rows) > 1:
            rows = [[" ".join(map(cell_text, cells))] for cells in rows]
        if len(rows) == 1 or (rows and all(len(cells) == 1 for cells in rows)):
            return [cell_text(cell) for cells in rows for cell in cells]
    elif isinstance(content, np.ndarray) and content.dtype.kind == "U":
        return [str(name).strip() for name in content.flat]
    return None
