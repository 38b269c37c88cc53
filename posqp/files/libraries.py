"""Systems from other libraries' objects. None of those libraries is imported."""

import re
import reprlib
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from posqp.core import limits
from posqp.core.data import Array, Data, read_flag, read_number
from posqp.core.errors import InputError
from posqp.core.labels import STATES, Matcher, first_number, label_text, labelled
from posqp.problem import normalized
from posqp.systems import system_class
from posqp.systems.base import System, keys_of, read_square


def from_statespace(model: Any, *, kind: str | None = None) -> System:
    """A DiscreteSystem or ContinuousSystem with a model's A, B, C and D. The sampling time is not kept.

    Args:
        model: A StateSpace of python-control or scipy.signal.
        kind: "discrete" or "continuous". Needed only where `dt` leaves the time base open.

    Example:
        >>> from scipy.signal import StateSpace
        >>> posqp.from_statespace(StateSpace(0.5, 1, 1, 0, dt=0.1)).kind
        'discrete'
    """
    if not all(hasattr(model, name) for name in ("A", "B", "C", "D", "dt")):
        raise InputError(
            f"model: found {type(model).__name__}, expected a StateSpace of python-control or scipy.signal; "
            "a transfer function has no states to steer"
        )
    stated = _time_base(model)
    allowed = (stated,) if stated else ("discrete", "continuous")
    if (kind or stated) not in allowed:
        expected = " or ".join(f'kind="{word}"' for word in allowed)
        raise InputError(f"kind: found {kind!r} for a model with dt={model.dt!r}, expected {expected}")
    names = {f"{axis}_names": _own_labels(model, f"{axis}_labels") for axis in ("state", "input", "output")}
    return system_class(kind or stated)(model.A, model.B, C=model.C, D=model.D, **names)


def _time_base(model: Any) -> str | None:
    """Continuous time is dt=None in SciPy but dt=0 in python-control, where None means unspecified."""
    if model.dt:
        return "discrete"
    from_scipy = any(base.__module__.startswith("scipy.") for base in type(model).__mro__)
    return "continuous" if (model.dt is None) == from_scipy else None


def _own_labels(model: Any, attribute: str) -> list[str] | None:
    labels = list(getattr(model, attribute, ()))
    return None if all(re.fullmatch(r"[xuy]\[\d+\]", label) for label in labels) else labels


def from_network(
    network: Any,
    drivers: Iterable[Hashable] | None = None,
    *,
    kind: str = "discrete",
    normalize: bool = False,
    weight: str | None = "weight",
    **arguments: Any,
) -> System:
    """A system with one input at each driver node. An edge from i to j lets state i drive j: it is A[j, i].

    Args:
        network: A networkx graph, or an adjacency matrix with that edge at [i, j]. A is its transpose.
        drivers: The nodes that get an input. All by default.
        kind: The kind of system, as in a problem file.
        normalize: Replaces A by A / (1 + ρ(A)), less I in continuous time.
        weight: The attribute that holds an edge's weight. An edge without it counts as 1.
        **arguments: For the system, such as `alpha` or `C`.

    Example:
        >>> system = posqp.from_network([[0, 2], [0, 0]], drivers=[0])
        >>> system.A.tolist(), system.B.tolist()
        ([[0.0, 0.0], [2.0, 0.0]], [[1.0], [0.0]])
    """
    cls = system_class(kind)
    if hasattr(network, "is_directed"):
        nodes, A = _graph_matrix(network, weight)
    else:
        nodes, A = _adjacency_matrix(network)
    driven = _driven_states(nodes, drivers)
    B = np.zeros((len(nodes), len(driven)))
    B[driven, range(len(driven))] = 1
    names = [str(node) for node in nodes]
    keys = {
        "A": A,
        "B": B,
        "state_names": names,
        "input_names": [f"u_{names[i]}" for i in driven],
        **arguments,
    }
    required, optional = keys_of(cls)
    for key in keys.keys() - {*required, *optional}:
        raise InputError(f"{key}: found a keyword that a {kind} system does not have")
    for key in set(required) - keys.keys():
        raise InputError(f"{key}: found nothing, expected this keyword for a {kind} system")
    system = cls(**keys)
    return normalized(system) if read_flag("normalize", normalize) else system


def _graph_matrix(graph: Any, weight: str | None) -> tuple[list[Any], Data]:
    """Parallel edges add up, and an edge without a weight counts as 1."""
    states = {node: state for state, node in enumerate(graph)}
    limits.require_at_most("network", len(states), limits.MAX_DIMENSION, "nodes")
    edges = list(graph.edges(data=True))
    if edges and weight not in (None, "weight") and not any(weight in edge[2] for edge in edges):
        raise InputError(f"weight: found {weight!r}, expected an attribute that the edges have")
    A = np.full((len(states), len(states)), 0.0, dtype=object)
    for source, target, attributes in edges:
        given = attributes.get(weight, 1)
        given = int(given) if isinstance(given, bool | np.bool_) else given
        amount = read_number(f"network: edge ({source!r}, {target!r})", given)
        i, j = states[source], states[target]
        A[j, i] = A[j, i] + amount if A[j, i] else amount
        if not graph.is_directed():
            A[i, j] = A[j, i]
    return list(states), read_square("network", Data.from_fractions(A))


def _adjacency_matrix(adjacency: Any) -> tuple[list[Any], Data]:
    table = labelled("network", adjacency)
    if table is None:
        A = read_square("network", adjacency).rearranged(lambda a: a.T.copy())
        return list(range(len(A.value))), A
    rows, columns = list(adjacency.index), list(getattr(adjacency, "columns", ()))
    down, across = ([label_text(node) for node in nodes] for nodes in (rows, columns))
    if len(set(down)) == len(down) and len(set(across)) == len(across) and set(down) != set(across):
        unlabelled = [first_number(labels) == 0 for labels in (down, across)]
        if set(down) & set(across) and not (any(unlabelled) and len(down) == len(across)):
            return _pivot_matrix(table, dict(zip(down + across, rows + columns, strict=True)), down, across)
        if set(down) & set(across) or (first_number(down) is None and first_number(across) is None):
            raise InputError(
                f"network: found the rows {reprlib.repr(rows)} and the columns {reprlib.repr(columns)}, "
                "which may be the same nodes or others; give both the same labels, as reindex does"
            )
    A = read_square("network", Matcher({STATES: ()}).by_name("A", table)).rearranged(lambda a: a.T.copy())
    counted = first_number(down) is not None and (down[0] == "0" or first_number(across) is None)
    return (columns if counted and set(down) != set(across) else rows), A


def _pivot_matrix(
    table: Data, nodes: dict[str, Any], sources: list[str], targets: list[str]
) -> tuple[list[Any], Data]:
    """A pivot table has no row for a node without edges out, and no column for one without edges in."""
    limits.require_at_most("network", len(nodes), limits.MAX_DIMENSION, "nodes")
    states = {label: state for state, label in enumerate(nodes)}

    def spread(entries: Array) -> Array:
        A = np.full((len(states), len(states)), None if entries.dtype == object else 0.0)
        A[np.ix_([states[node] for node in targets], [states[node] for node in sources])] = entries.T
        return A

    return list(nodes.values()), read_square("network", table.rearranged(spread))


def _driven_states(nodes: list[Any], drivers: Iterable[Hashable] | None) -> list[int]:
    if drivers is None:
        return list(range(len(nodes)))
    states = {node: state for state, node in enumerate(nodes)}
    chosen = list(drivers) if isinstance(drivers, Iterable) and not isinstance(drivers, str) else [drivers]
    for node in chosen:
        if isinstance(node, bool | np.bool_) or not isinstance(node, Hashable) or node not in states:
            raise InputError(f"drivers: found {node!r}, expected nodes out of {reprlib.repr(nodes)}")
    if not chosen or len(set(chosen)) < len(chosen):
        raise InputError(f"drivers: found {reprlib.repr(chosen)}, expected one or more nodes, each once")
    driven = [states[node] for node in chosen]
    return sorted(driven) if isinstance(drivers, set | frozenset) else driven  # a set has no order of its own
