"""Edge lists: a source, a target and an optional weight on each line."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from posqp.core import limits
from posqp.core.data import Data
from posqp.core.errors import InputError
from posqp.core.labels import Labelled, SettledNames, first_number
from posqp.files.cells import Cell, cell_text, cell_texts, is_code, is_label, is_missing, is_number, read_cell
from posqp.files.grid import Grid, Row, filled_rows
from posqp.files.notes import abridged_rows, without_notes
from posqp.files.request import Request, abridged
from posqp.files.table import INDEX_TITLES

_AFFIX = "(?:node|vertex|neuron|gene|region|compartment|sector|id|name|label|index|synaptic|root|pt)*"
_SOURCE = re.compile(f"{_AFFIX}(?:source|from|src|pre|origin|orig|sender|tail|start|donor|regulator){_AFFIX}")
_TARGET = re.compile(
    f"{_AFFIX}(?:target|to|dst|dest|destination|tgt|trg|post|receiver|recipient|head|end|sink){_AFFIX}"
)
# Headers that say no more than first and second.
_PAIR = re.compile(
    r"(node|vertex|gene|protein|id|var|v|x)(1 \1[2]|a \1b)|i j|u v"
    "|prey predator|resource consumer|parent child|exporter importer|supplier customer"
)
_WEIGHT = re.compile(r"(?:edge)?(?:weights?|w|wt|value|strength|rate|flow|count)")
_NO_WEIGHT = re.compile(r"(?:edge|link)?(?:id|key|index|label|name|type|year|date|time|timestamp|layer|)")
_USUAL_HEADERS = (["source", "target"], ["from", "to"])
_SEARCHED_ROWS = 10
# networkx ends each line with the edge's attributes, as Python prints a dictionary.
_ATTRIBUTES = re.compile(r"(\{(?:['\"].*)?\})\"?[ \t]*$", re.MULTILINE)
_ATTRIBUTE = re.compile(r"'([^']*)': (?:np\.\w+\()?('[^']*'|Fraction\(\d+, \d+\)|[^,)}]*)")


class _Columns(NamedTuple):
    source: int = 0
    target: int = 1
    weight: int | None = None
    end: int = 3


def _word(cell: Cell) -> str:
    return re.sub(r"[\W_]", "", cell_text(cell).lower())


def _ends(row: Row) -> list[int | None]:
    """The columns that a header calls the source and the target. Ids go before labels, as they come first."""
    words = list(map(_word, row.cells[:50]))
    return [
        next((at for at, word in enumerate(words) if end.fullmatch(word)), None) for end in (_SOURCE, _TARGET)
    ]


def _names_ends(row: Row) -> bool:
    return None not in _ends(row)


def _named_header(rows: list[Row]) -> int | None:
    for index, row in enumerate(rows[:_SEARCHED_ROWS]):
        if any(map(is_number, row.cells)) and len(row.cells) == len(rows[-1].cells):
            break
        # A title such as "Flows from farms to mills" has the words too.
        if _names_ends(row) and not any(map(_names_ends, rows[index + 1 : index + 2])):
            return index
    return None


def has_attributes(text: str) -> bool:
    return bool(_ATTRIBUTES.search(text[-2_000:].rstrip().rpartition("\n")[2].lstrip("{")))


def with_weights_for_attributes(text: str, request: Request) -> str:
    """Each dictionary becomes its weight, or 1 where it has none, as in networkx. Nothing is evaluated."""
    wanted, seen = request.weight or "weight", set[str]()

    def weight(match: re.Match[str]) -> str:
        attributes = dict(_ATTRIBUTE.findall(match[1]))
        seen.update(attributes)
        number: str = attributes.get(wanted, "1").strip("'")
        number = re.sub(r"Fraction\((\d+), (\d+)\)", r"\1/\2", number).replace("True", "1")
        return number + match[0][len(match[1]) :]

    text = _ATTRIBUTES.sub(weight, text)
    if request.weight and wanted not in seen:
        raise InputError(f"{request.source}: found no attribute {wanted!r}, expected one of {sorted(seen)}")
    if others := sorted(seen - {wanted}):
        request.set_aside.append(f"the attributes {abridged(others)}")
    request.weight = None
    return text


def is_edge_list(grid: Grid, request: Request) -> bool:
    """Whether the header names a source and a target, and these are not the states of a matrix."""
    rows = filled_rows(grid.rows)
    if "plain" in request.choices or (at := _named_header(rows)) is None or at == len(rows) - 1:
        return False
    header, body = rows[at], rows[at + 1 :]
    titles = list(map(_word, header.cells))
    if {_word(row.cells[0]) for row in body[:100]} <= set(titles[-len(body) :]) and len(body) > 1:
        return False
    usual = titles[:2] in _USUAL_HEADERS
    if not request.square:
        return usual and request.key in ("B", "C", "D")
    all_numbers = all(is_number(cell) for row in body for cell in row.cells)
    could_be_matrix = all_numbers and all(len(row.cells) == len(body) == len(titles) for row in body)
    if could_be_matrix and not usual and not any(map(_WEIGHT.fullmatch, titles)) and "" not in titles:
        raise InputError(
            f"{grid.source}: found the header {abridged(titles)}, which may be that of an edge list or of a "
            "matrix; add :edges to the path for an edge list, or :plain for a matrix"
        )
    return True


def edge_matrix(grid: Grid, request: Request) -> Labelled:
    """A[target, source] is the weight. A line with one name declares a node without edges."""
    header, rows = _split_header(grid, request)
    columns = _columns(grid, header, rows, request)
    lone = min(columns.source, columns.target) + 1
    for row in rows:
        if len(row.cells) > columns.end:
            grid.refuse(row, columns.end, "only a source, a target and a weight, or a header for each column")
        for column in columns[:2] if len(row.cells) != lone else (lone - 1,):
            if row.cell(column) == "":
                grid.refuse(row, column, "a node")
    edges = [row for row in rows if len(row.cells) > lone]
    if not edges:
        raise InputError(f"{grid.source}: found no edges, expected lines of source, target and weight")
    names, states = _nodes(grid, [row.cells[at] for row in rows for at in columns[:2] if at < len(row.cells)])
    weights = Data(np.ones(len(edges)))
    if columns.weight is not None:
        weights = grid.numbers(edges, columns.weight, columns.weight + 1).rearranged(np.ravel)
    # Gephi marks each edge in a column of its own.
    marks = [at for at in range(columns.end) if at not in columns[:3]]
    undirected = [
        "undirected" in request.choices or any(_word(row.cell(at)) == "undirected" for at in marks)
        for row in edges
    ]
    # Each entry of A is the number of its edge, or one past the last where there is none.
    chosen = np.full((len(names), len(names)), len(edges))
    for number, row in enumerate(edges):
        source, target = (states[row.cells[column]] for column in columns[:2])
        for place in {(target, source), (source, target)} if undirected[number] else {(target, source)}:
            if (earlier := chosen[place]) < len(edges):
                mirrored = states[edges[earlier].cells[columns.source]] != source
                if not mirrored or weights.value[earlier] != weights.value[number]:
                    grid.refuse(
                        row, columns.source, f"each edge once, but row {edges[earlier].number} has it too"
                    )
            chosen[place] = number
    data = weights.rearranged(lambda a: np.append(a, np.array(None if a.dtype == object else 0.0))[chosen])
    request.taken_as = _account(header, columns, len(edges), sum(undirected))
    return Labelled(data.value, data.overrides, (names,), (names,))


def _account(header: Row | None, columns: _Columns, count: int, undirected: int) -> str:
    def title(column: int) -> str:
        if header and header.cells[column:]:
            return repr(cell_text(header.cells[column]))
        return f"column {column + 1}"

    weight = "each of weight 1" if columns.weight is None else f"weighted by {title(columns.weight)}"
    direction = f"{undirected:,} undirected" if undirected else "directed"
    return f"{count:,} edges from {title(columns.source)} to {title(columns.target)}, {direction}, {weight}"


def _split_header(grid: Grid, request: Request) -> tuple[Row | None, list[Row]]:
    """The header if there is one, and the rows below it. Titles above it are set aside."""
    rows = without_notes(filled_rows(grid.rows), request, after_blank=False)
    if len(rows) < 2 or "plain" in request.choices:
        return _commented_header(grid, rows), rows
    at = _named_header(rows)
    if at is not None and "header" not in request.choices and _are_nodes(rows, at):
        at = None
    if at is None:
        top = next((index for index, row in enumerate(rows[:-1]) if len(row.cells) > 1), 0)
        if _is_header(grid, rows[top], rows[top + 1 :], request):
            at = top
        elif top == 1 and not _recurs(rows[0], rows[1:]) and " " in cell_text(rows[0].cells[0]):
            raise InputError(
                f"{grid.source}: found the first line {rows[0].cells[0]!r}, which may be a title or a node "
                "without edges; begin it with # for a title, or add :plain to the path for a node"
            )
    if at is None:
        return _commented_header(grid, rows), rows
    if at:
        request.set_aside.append(f"the titles {abridged_rows(rows[:at])}")
    return rows[at], rows[at + 1 :]


def _are_nodes(rows: list[Row], at: int) -> bool:
    """Whether the words of a header, such as source and sink, are nodes of the graph."""
    if at == 0 and list(map(_word, rows[0].cells[:2])) in _USUAL_HEADERS:
        return False
    edges_above = any(_recurs(row, rows[at:]) for row in rows[:at])
    return edges_above or _recurs(rows[at], rows[at + 1 :])


def _commented_header(grid: Grid, rows: list[Row]) -> Row | None:
    """numpy.savetxt writes its header as a comment."""
    comments = [row for row in grid.comments if rows and row.number < rows[0].number]
    fits = comments and len(comments[-1].cells) == len(rows[0].cells) and _names_ends(comments[-1])
    return comments[-1] if fits else None


def _recurs(row: Row, below: list[Row]) -> bool:
    return any(cell in row.cells[:2] for each in below for cell in each.cells[:2] if cell != "")


def _is_header(grid: Grid, row: Row, below: list[Row], request: Request) -> bool:
    """Whether a first row that names no source and target is a header in other words."""
    if "header" in request.choices or row.cells[0] == "":
        return True
    nodes = [cell for each in below for cell in each.cells[:2]]
    if first_number(cell_texts(row.cells)) == 0 and is_code(row.cells[0]):
        return not any(map(is_number, nodes))
    if not all(map(is_label, row.cells)) or _recurs(row, below):
        return False
    if all(map(is_number, nodes)) or len(row.cells) > 2 or _ends(row) != [None, None]:
        return True
    if _PAIR.fullmatch(" ".join(map(_word, row.cells))):
        return True
    if len(row.cells) == 1 or len(below[-1].cells) > 2:
        return False
    raise InputError(
        f"{grid.source}: found the first row {abridged(cell_texts(row.cells))}, which may be a "
        "header or an edge; add :header to the path for a header, or :plain for an edge"
    )


def _columns(grid: Grid, header: Row | None, rows: list[Row], request: Request) -> _Columns:
    width = max((len(row.cells) for row in rows), default=0)
    if header is None:
        if request.weight:
            raise InputError(
                f"{grid.source}: found no header, expected one with the column {request.weight!r}"
            )
        return _Columns(weight=2 if width > 2 else None)
    if width == len(header.cells) + 1:
        side = [cell_text(row.cells[0]) for row in rows]
        unweighted = not is_number(rows[-1].cells[-1])
        if grid.quoted_side or (
            (width > 3 or unweighted) and len(set(side)) == len(side) and all(map(is_code, side))
        ):
            header.cells.insert(0, "")  # R leaves out the cell above the row numbers
        elif first_number(side) is not None and "plain" not in request.choices:
            raise InputError(
                f"{grid.source}: found a header of two columns above three, of which the first may be row "
                "numbers or the last may be weights; give each column a title"
            )
        elif width == 3:
            header.cells.append("weight")
    titles = cell_texts(header.cells)
    free = list(range(len(titles)))
    if len(titles) > 2 and titles[0].lower() in INDEX_TITLES:
        free.remove(0)
    named = _ends(header)
    unnamed = iter(at for at in free if at not in named and not _WEIGHT.fullmatch(_word(titles[at])))
    source, target = (next(unnamed, None) if at is None else at for at in named)
    if source is None or target is None:
        raise InputError(
            f"{grid.source}: found the header {abridged(titles)}, expected a source and a target"
        )
    further = [at for at in free if at not in (source, target)]
    weight = _weight_column(grid, titles, further, rows, request)
    if others := [titles[at] or "index" for at in range(len(titles)) if at not in (source, target, weight)]:
        request.set_aside.append(f"the columns {abridged(others)}")
    return _Columns(source, target, weight, len(titles))


def _weight_column(
    grid: Grid, titles: list[str], further: list[int], rows: list[Row], request: Request
) -> int | None:
    """The one that is chosen, or called the weight, or else the only one that holds numbers."""

    def holds_numbers(at: int) -> bool:
        return any(is_number(cell) or is_missing(cell) for row in rows for cell in row.cells[at : at + 1])

    if request.weight == "none":
        return None
    wanted = _word(request.weight or "weight")
    found = [at for at in further if _word(titles[at]) == wanted]
    if not found and not request.weight:
        found = [at for at in further if _WEIGHT.fullmatch(_word(titles[at])) or holds_numbers(at)]
        found = [at for at in found if not (titles[at] and _NO_WEIGHT.fullmatch(_word(titles[at])))]
    if len(found) > 1 or (request.weight and not found):
        raise InputError(
            f"{grid.source}: found the columns {abridged([titles[at] for at in found or further])}, "
            "expected one weight; add :weight=NAME to the path to choose it, or :weight=none for weights of 1"
        )
    return found[0] if found else None


def _nodes(grid: Grid, cells: list[Cell]) -> tuple[SettledNames, dict[Cell, int]]:
    """The names, and each cell's state: in numerical order if all are integers, or as they first appear."""
    spelled = {cell: unicodedata.normalize("NFC", cell_text(cell)) for cell in dict.fromkeys(cells)}
    limits.require_at_most(grid.source, len(set(spelled.values())), limits.MAX_DIMENSION, "nodes")
    numbers = {cell: read_cell(cell) for cell in spelled}
    whole = {cell: int(x) for cell, x in numbers.items() if isinstance(x, float) and x.is_integer()}
    if len(whole) == len(spelled):
        spelled |= {cell: str(whole[cell]) for cell, name in spelled.items() if re.search(r"\.|e[+-]", name)}
    names = list(dict.fromkeys(spelled.values()))
    if all(re.fullmatch(r"-?\d{1,18}", name) for name in names):
        names.sort(key=int)
    states = {name: state for state, name in enumerate(names)}
    return SettledNames(names), {cell: states[name] for cell, name in spelled.items()}
