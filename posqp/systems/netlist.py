"""State equations from a SPICE-style netlist, by nodal analysis in exact fractions. See docs/circuits.md."""

from __future__ import annotations

import re
import reprlib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from posqp.arithmetic.precise import Field, to_fractions
from posqp.core import limits
from posqp.core.data import Array, Data, read_number
from posqp.core.errors import InputError
from posqp.core.labels import STATES, Matcher, SettledNames
from posqp.core.settings import DEFAULT_TIME_LIMIT, Deadline, OutOfTime
from posqp.core.witness import listing
from posqp.systems.base import Names, read_names, read_orders
from posqp.systems.continuous import ContinuousSystem
from posqp.systems.netlist_lines import element_lines, tell

_GROUND = "0"
_EXPONENTS = {
    "": 0,
    "t": 12,
    "g": 9,
    "meg": 6,
    "k": 3,
    "m": -3,
    "u": -6,
    "μ": -6,
    "n": -9,
    "p": -12,
    "f": -15,
}
_UNITS = {"R": "ohms?|ω", "L": "h", "C": "f"}
_FORMS = {
    "R": "R1 a b 1k",
    "L": "L1 a b 1m alpha=0.7",
    "C": "C1 a b 10u alpha=0.8",
    "V": "V1 a b",
    "I": "I1 a b",
}

_OTHER_ELEMENTS = {
    "B": "a behavioural source",
    "D": "a diode",
    "K": "a coupling of inductors",
    "X": "a subcircuit",
    **dict.fromkeys("EFGH", "a controlled source"),
    **dict.fromkeys("JMQZ", "a transistor"),
    **dict.fromkeys("SW", "a switch"),
    **dict.fromkeys("OT", "a transmission line"),
}


@dataclass(frozen=True)
class _Element:
    """Its voltage is that of node `a` less that of `b`, and its current flows through it from `a` to `b`."""

    name: str
    a: str
    b: str
    value: Fraction = Fraction(0)
    order: Fraction | None = None

    @property
    def kind(self) -> str:
        return self.name[0].upper()


def circuit(
    netlist: str,
    *,
    alpha: object = 1,
    C: object = None,
    D: object = None,
    state_names: Names = None,
    input_names: Names = None,
    output_names: Names = None,
) -> ContinuousSystem:
    """The circuit as D^α x = A x + B u, with states and inputs in the netlist's order and by its names.

    The states are the inductors' currents and the capacitors' voltages, and the inputs are the sources.

    Args:
        netlist: SPICE-style text, with R, L, C, V and I. docs/circuits.md has the lines.
        alpha: The order of each L and C that has none of its own.
        C, D, state_names, input_names, output_names: As for DiscreteSystem.

    Example:
        >>> system = posqp.circuit("V1 a 0 \\n R1 a b 2 \\n L1 b 0 1")
        >>> system.state_names, system.A.tolist()
        (('L1',), [[-2.0]])
    """
    elements = _parse(netlist)
    stores, sources = _of_kind(elements, "LC"), _of_kind(elements, "VI")
    if not stores or not sources:
        missing = "source (V or I)" if stores else "inductor or capacitor"
        raise InputError(f"circuit: found no {missing}, expected at least one")
    _require_connected(elements)
    elements = _without_shorts(elements)
    _require_independent_states(elements)
    try:
        rates = _rates(elements, Field(None, Deadline.after(DEFAULT_TIME_LIMIT)))
    except OutOfTime:
        raise InputError(f"circuit: found {len(elements):,} elements, too many to reduce exactly") from None
    for row, store in zip(rates, stores, strict=True):
        for entry in row[row != 0]:
            read_number(f"circuit, the equation of {store.name}", entry)  # refuses what doubles cannot hold
    states = tuple(store.name for store in stores)
    names = SettledNames(states if state_names is None else read_names("state_names", state_names))
    names.aliases = (states,)
    defaults = np.broadcast_to(
        read_orders(alpha, Matcher({STATES: names}), len(stores)).fractions(), len(stores)
    )
    orders = [store.order or default for store, default in zip(stores, defaults, strict=True)]
    return ContinuousSystem(
        Data.from_fractions(rates[:, : len(stores)]),
        Data.from_fractions(rates[:, len(stores) :]),
        orders if len(set(orders)) > 1 else orders[0],
        C=C,
        D=D,
        state_names=names,
        input_names=SettledNames(source.name for source in sources) if input_names is None else input_names,
        output_names=output_names,
    )


def _of_kind(elements: list[_Element], kinds: str) -> list[_Element]:
    return [element for element in elements if element.kind in kinds]


def _names(elements: Iterable[_Element]) -> str:
    return listing([element.name for element in elements], most=8)


def _parse(netlist: object) -> list[_Element]:
    if not isinstance(netlist, str):
        raise InputError(
            f"circuit: found {reprlib.repr(netlist)}, expected text with one element on each line"
        )
    lines, set_aside = element_lines(netlist)
    elements: dict[str, _Element] = {}
    for line in lines:
        if line.words[0].lower() in elements:
            raise InputError(f"{line.where}: found {line.words[0]} a second time, expected names that differ")
        try:
            elements[line.words[0].lower()] = _read_element(line.where, line.words, reprlib.repr(line.text))
        except InputError as error:
            if line.number > 1:
                raise
            raise InputError(f"{error}; if this line is a title, begin it with *") from None
    found = list(elements.values())
    _require_size(found)
    tell(f"{len(found):,} elements ({_names(found)})", set_aside)
    return found


def _require_size(elements: list[_Element]) -> None:
    nodes = {node for element in elements for node in (element.a, element.b)}
    size = len(nodes) + len(_of_kind(elements, "CV"))
    limits.require_at_most("circuit", size, limits.MAX_DIMENSION, "nodes, capacitors and voltage sources")
    limits.require_at_most("circuit", len(_of_kind(elements, "LC")), limits.MAX_DIMENSION, "states")
    limits.require_at_most("circuit", len(_of_kind(elements, "VI")), limits.MAX_DIMENSION, "inputs")


def _read_element(where: str, words: list[str], line: str) -> _Element:
    name, kind = words[0], words[0][0].upper()
    if kind not in _FORMS:
        what = f", {_OTHER_ELEMENTS[kind]}, which posqp cannot model" if kind in _OTHER_ELEMENTS else ""
        raise InputError(
            f"{where}: found {line}{what}, expected an element R, L, C, V or I, or a comment after *"
        )
    ordered = kind in "LC" and len(words) == 7 and words[4].lower() in ("alpha", "α") and words[5] == "="
    if not ordered and (len(words) != (3 if kind in "VI" else 4) or "=" in words):
        hint = ": a source has no value, since it is an input (U limits it)" if kind in "VI" else ""
        raise InputError(f"{where}: found {line}, expected the form {_FORMS[kind]!r}{hint}")
    a, b = (_GROUND if node.lower() == "gnd" else node.lower() for node in words[1:3])
    if a == b:
        raise InputError(f"{where}: found both ends of {name} on node {a}, expected two different nodes")
    if kind in "VI":
        return _Element(name, a, b)
    order = read_number(f"{where}, alpha of {name}", words[6]) if ordered else None
    if order is not None and not 0 < order <= 1:
        raise InputError(
            f"{where}: found alpha={words[6]} on {name}, expected an order above 0 and at most 1"
        )
    value = _read_value(f"{where}, {name}", kind, words[3])
    return _Element(name, a, b, value, None if order is None else Fraction(order))


def _read_value(where: str, kind: str, text: str) -> Fraction:
    suffixes = "|".join(_EXPONENTS)
    match = re.fullmatch(rf"([\d./e+-]*[\d.])({suffixes})({_UNITS[kind]})?", text.casefold())
    if not match:
        raise InputError(f"{where}: found {reprlib.repr(text)}, expected a value such as 2, 1/3, 4.7k or 10u")
    number, suffix = match[1], match[2]
    # SPICE reads 1F as a femtofarad and 1M as a milliohm, which is seldom what the writer meant.
    if kind == "C" and text[len(number) :] in ("f", "F"):
        raise InputError(f"{where}: found {text}, expected {number} for farads or {number}fF for femtofarads")
    if kind == "R" and suffix == "m" and text[len(number)] == "M":
        raise InputError(
            f"{where}: found {text}, expected {number}meg for megohms or {number}m for milliohms"
        )
    value = Fraction(read_number(where, number)) * Fraction(10) ** _EXPONENTS[suffix]
    if value < 0 or (value == 0 and kind != "R"):
        raise InputError(f"{where}: found {text}, expected a value above 0{' or 0' if kind == 'R' else ''}")
    return value


def _paths(elements: Iterable[_Element], start: str) -> dict[str, tuple[_Element, ...]]:
    """Each node that these elements join to `start`, with the elements on the way."""
    touching: dict[str, list[tuple[str, _Element]]] = {}
    for element in elements:
        touching.setdefault(element.a, []).append((element.b, element))
        touching.setdefault(element.b, []).append((element.a, element))
    paths: dict[str, tuple[_Element, ...]] = {start: ()}
    queue = [start]
    for node in queue:
        for other, element in touching.get(node, ()):
            if other not in paths:
                paths[other] = (*paths[node], element)
                queue.append(other)
    return paths


def _require_connected(elements: list[_Element]) -> None:
    grounded = _paths(elements, _GROUND)
    if adrift := [element for element in elements if element.a not in grounded]:
        raise InputError(
            f"circuit: found the floating node {adrift[0].a}: no path leads from {_names(adrift)} to ground, "
            "expected every node joined to node 0"
        )
    ends = Counter(node for element in elements for node in (element.a, element.b))
    for element in elements:
        for node in (element.a, element.b):
            if ends[node] == 1 and node != _GROUND:
                raise InputError(
                    f"circuit: found the floating node {node}, which only {element.name} touches, "
                    "expected two elements or more at each node"
                )


def _without_shorts(elements: list[_Element]) -> list[_Element]:
    """The nodes that resistors of 0 ohms join become one."""
    shorts = [element for element in elements if element.kind == "R" and element.value == 0]
    merged: dict[str, str] = {}
    for node in [_GROUND, *(short.a for short in shorts)]:
        if node not in merged:
            merged.update(dict.fromkeys(_paths(shorts, node), node))
    kept = [element for element in elements if element.kind != "R" or element.value]
    return [replace(e, a=merged.get(e.a, e.a), b=merged.get(e.b, e.b)) for e in kept]


def _require_independent_states(elements: list[_Element]) -> None:
    voltages = _of_kind(elements, "CV")
    for count, element in enumerate(voltages):
        if (loop := _paths(voltages[:count], element.a).get(element.b)) is not None:
            raise InputError(
                f"circuit: found a loop of capacitors and voltage sources ({_names([*loop, element])}), "
                "expected a resistance above 0 in it, or parallel capacitors written as one"
            )
    conducting = _of_kind(elements, "RCV")
    grounded = _paths(conducting, _GROUND)
    for node in (node for element in elements for node in (element.a, element.b) if node not in grounded):
        island = _paths(conducting, node)
        cut = [element for element in elements if (element.a in island) != (element.b in island)]
        raise InputError(
            f"circuit: found a cut set of inductors and current sources ({_names(cut)}) at node {node}, "
            "expected a resistor across one of them, or series inductors written as one"
        )


def _rates(elements: list[_Element], field: Field) -> Array:
    """[A, B]. With each capacitor as a voltage source and each inductor as a current source, a resistive
    network is left. Its unknowns are the node voltages, then the currents of the voltage sources.
    """
    nodes = dict.fromkeys([_GROUND, *(node for element in elements for node in (element.a, element.b))])
    place = {node: index for index, node in enumerate(nodes)}
    branch = {element: len(place) + index for index, element in enumerate(_of_kind(elements, "CV"))}
    stores, size = _of_kind(elements, "LC"), len(place) + len(branch)
    known = [*stores, *_of_kind(elements, "VI")]
    network, drive = field.zeros((size, size)), field.zeros((size, len(known)))
    for resistor in _of_kind(elements, "R"):
        ends = [place[resistor.a], place[resistor.b]]
        if ends[0] != ends[1]:
            network[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]], object) / field.number(resistor.value)
    for column, element in enumerate(known):
        for node, sign in ((place[element.a], 1), (place[element.b], -1)):
            if element in branch:
                network[node, branch[element]] = network[branch[element], node] = field.number(sign)
                drive[branch[element], column] = field.number(1)
            else:
                drive[node, column] -= sign
    solved = np.vstack([field.zeros((1, len(known))), field.solve(network[1:, 1:], drive[1:])])
    rows = [solved[branch[s]] if s.kind == "C" else solved[place[s.a]] - solved[place[s.b]] for s in stores]
    return to_fractions(np.array([row / field.number(s.value) for row, s in zip(rows, stores, strict=True)]))
