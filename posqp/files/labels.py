"""The labels in matrix files become names, once they are seen to agree on the order."""

import reprlib
from collections.abc import Iterator, Mapping
from typing import Any

from posqp.errors import InputError
from posqp.files.grid import Matrix

_STATES, _INPUTS, _OUTPUTS = "state_names", "input_names", "output_names"
_TOTALS = ("total", "totals", "sum", "grand total")
_MATRIX_AXES = {
    "A": (_STATES, _STATES),
    "E": (_STATES, _STATES),
    "B": (_STATES, _INPUTS),
    "C": (_OUTPUTS, _STATES),
    "D": (_OUTPUTS, _INPUTS),
}
_VECTOR_AXES = {
    **dict.fromkeys(("xf", "x0", "x_max", "alpha"), _STATES),
    **dict.fromkeys(("Q", "U"), _INPUTS),
    "yf": _OUTPUTS,
}


def names_from_labels(matrices: Mapping[str, Matrix], given: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
    """The first labels found for each of the three lists of names. Another order would be misread."""
    names: dict[str, tuple[str, ...]] = {}
    seen = [
        (axis, axis, tuple(map(str, given[axis])))
        for axis in (_STATES, _INPUTS, _OUTPUTS)
        if isinstance(given.get(axis), list | tuple)
    ]
    for key, axis, labels in _labels(matrices):
        for other, other_axis, expected in seen:
            shared = set(labels) & set(expected)
            moved = any(
                a != b and (a in shared or b in shared) for a, b in zip(labels, expected, strict=False)
            )
            if axis == other_axis and len(labels) == len(expected) and moved:
                raise InputError(
                    f"{key}: found the labels {reprlib.repr(list(labels))}, "
                    f"expected the order {reprlib.repr(list(expected))}, as in {other}"
                )
        if labels[-1].lower() in _TOTALS and axis != _OUTPUTS and axis not in given:
            raise InputError(
                f"{key}: found a last row or column labelled {labels[-1]!r}, expected it without totals; "
                f"if it belongs there, give {axis}"
            )
        seen.append((key, axis, labels))
        if key in _MATRIX_AXES:
            names.setdefault(axis, labels)
    return names


def _labels(matrices: Mapping[str, Matrix]) -> Iterator[tuple[str, str, tuple[str, ...]]]:
    for key in (*_MATRIX_AXES, *_VECTOR_AXES):
        if key in matrices:
            axes = _MATRIX_AXES.get(key) or (_VECTOR_AXES[key],) * 2
            for axis, labels in zip(axes, matrices[key][1:], strict=True):
                # The one word above a column is its title, unless the column is an input's or an output's.
                if labels and (len(labels) > 1 or (key in _MATRIX_AXES and axis != _STATES)):
                    yield key, axis, labels
