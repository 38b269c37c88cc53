"""Edge lists: a source, a target and an optional weight on each line."""

import re

import numpy as np

from posqp import limits
from posqp.data import Data
from posqp.errors import InputError
from posqp.files.cells import cell_text, is_label, is_number
from posqp.files.grid import Grid, Matrix, Row

_HEADERS = (["source", "target"], ["from", "to"])


def has_edge_header(grid: Grid) -> bool:
    first = next((row.cells for row in grid.rows if any(row.cells)), [])
    return [cell_text(cell).lower() for cell in first[:2]] in _HEADERS


def edge_matrix(grid: Grid, directed: bool) -> Matrix:
    """A[target, source] is the weight. A line with one name declares a node without edges."""
    rows = grid.filled_rows()
    if has_edge_header(grid) or (len(rows) > 1 and _words_above_numbers(rows)):
        rows = rows[1:]
    for row in rows:
        if len(row.cells) > 3:
            grid.refuse(row, 3, "only a source, a target and a weight")
        if "" in row.cells:
            grid.refuse(row, row.cells.index(""), "a node")
    edges = [row for row in rows if len(row.cells) > 1]
    if not edges:
        raise InputError(f"{grid.source}: found no edges, expected lines of source, target and weight")
    nodes = _nodes(grid, rows)
    weighted = any(len(row.cells) == 3 for row in edges)
    weights = (grid.numbers(edges, 2, 3) if weighted else Data(np.ones(len(edges)))).rearranged(np.ravel)
    # Each entry of A is the number of its edge, or one past the last where there is none.
    chosen = np.full((len(nodes), len(nodes)), len(edges))
    for number, row in enumerate(edges):
        source, target = (nodes[cell_text(cell)] for cell in row.cells[:2])
        if (earlier := chosen[target, source]) < len(edges):
            mirrored = edges[earlier].cells[0] != row.cells[0]
            if not mirrored or weights.value[earlier] != weights.value[number]:
                grid.refuse(row, 0, f"each edge once, but row {edges[earlier].number} has it too")
        chosen[target, source] = number
        if not directed:
            chosen[source, target] = number
    data = weights.rearranged(lambda a: np.append(a, np.array(None if a.dtype == object else 0.0))[chosen])
    return Matrix(data, tuple(nodes), tuple(nodes))


def _words_above_numbers(rows: list[Row]) -> bool:
    """Whether the first row is a header in other words: it names the weight, or the nodes are numbered."""
    numbered = all(is_number(cell) for row in rows[1:] for cell in row.cells)
    return all(map(is_label, rows[0].cells)) and (len(rows[0].cells) == 3 or numbered)


def _nodes(grid: Grid, rows: list[Row]) -> dict[str, int]:
    """Each node's state: in numerical order if all are integers, and otherwise as they first appear."""
    names = list(dict.fromkeys(cell_text(cell) for row in rows for cell in row.cells[:2]))
    limits.require_at_most(grid.source, len(names), limits.MAX_DIMENSION, "nodes")
    if all(re.fullmatch(r"-?\d{1,18}", name) for name in names):
        names.sort(key=int)
    return {name: state for state, name in enumerate(names)}
