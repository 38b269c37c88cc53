import control
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import signal

import posqp

MATRICES = ([[0.5, 0], [1, 0.25]], [[1], [0]], [[0, 1]], [[0]])


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (control.ss(*MATRICES), "continuous"),
        (control.ss(*MATRICES, 0.1), "discrete"),
        (control.ss(*MATRICES, True), "discrete"),
        (signal.StateSpace(*MATRICES), "continuous"),
        (signal.StateSpace(*MATRICES, dt=0.1), "discrete"),
        (signal.dlti(*MATRICES), "discrete"),
    ],
)
def test_time_base(model, kind):
    system = posqp.from_statespace(model)
    assert (system.kind, system.state_names) == (kind, ("x1", "x2"))
    assert tuple(getattr(system, key).tolist() for key in "ABCD") == MATRICES


@pytest.mark.parametrize("model", [control.ss(*MATRICES, None), signal.StateSpace(*MATRICES, dt=0)])
def test_an_open_time_base_is_never_guessed(model):
    with pytest.raises(posqp.InputError, match="kind"):
        posqp.from_statespace(model)
    assert posqp.from_statespace(model, kind="discrete").kind == "discrete"


def test_models_that_do_not_fit():
    with pytest.raises(posqp.InputError, match="transfer function"):
        posqp.from_statespace(control.tf([1], [1, 1]))
    with pytest.raises(posqp.InputError, match='kind="continuous"'):
        posqp.from_statespace(control.ss(*MATRICES), kind="discrete")


def test_python_control_reaches_the_target_with_our_input():
    model = control.ss(*MATRICES, True, states=["gut", "blood"], inputs=["dose"])
    system = posqp.from_statespace(model)
    assert (system.state_names, system.input_names) == (("gut", "blood"), ("dose",))
    u = posqp.solve(posqp.Problem(system, [1, 1], 3)).u
    assert control.forced_response(model, U=[*u.ravel(), 0]).states[:, -1] == pytest.approx([1, 1])


CHAIN = nx.DiGraph([("a", "b", {"weight": 2}), ("b", "c")])


@pytest.mark.parametrize(
    ("network", "driver"),
    [
        (CHAIN, "a"),
        (nx.to_pandas_adjacency(CHAIN), "a"),
        (nx.to_numpy_array(CHAIN), 0),
        (nx.to_scipy_sparse_array(CHAIN), 0),
    ],
)
def test_influence_follows_the_edges(network, driver):
    x = posqp.from_network(network, [driver]).simulate([1, 0, 0]).x
    assert x[1:].tolist() == [[1, 0, 0], [0, 2, 0], [0, 0, 2]]


def test_parallel_edges_and_loops_match_networkx():
    graph = nx.MultiGraph([(0, 1), (1, 0, {"weight": 0.5}), (1, 1, {"weight": 3})])
    assert posqp.from_network(graph).A.tolist() == nx.to_numpy_array(graph).tolist()
    assert posqp.from_network(graph, weight=None).A.tolist() == [[0, 2], [2, 1]]


@pytest.mark.parametrize(("kind", "shift"), [("discrete", 0), ("continuous", 1)])
def test_normalize(kind, shift):
    system = posqp.from_network(nx.complete_graph(4), kind=kind, normalize=True)  # spectral radius 3
    assert system.A == pytest.approx((1 - np.eye(4)) / 4 - shift * np.eye(4))


@pytest.mark.parametrize(
    "arguments",
    [{"drivers": ["z"]}, {"drivers": []}, {"drivers": ["a", "a"]}, {"weight": "flow"}, {"alpha": 0.5}],
)
def test_bad_network_arguments(arguments):
    with pytest.raises(posqp.InputError, match=f"^{next(iter(arguments))}: "):
        posqp.from_network(CHAIN, **arguments)


def test_frames_give_names_and_keep_their_order():
    A = pd.DataFrame([[0, 3], [2, 0]], index=["young", "old"], columns=["young", "old"])
    system = posqp.DiscreteSystem(A, pd.DataFrame({"release": [0, 1]}, index=A.index))
    assert (system.state_names, system.input_names) == (("young", "old"), ("release",))
    assert posqp.from_network(A[["old", "young"]]).A.tolist() == [[0, 2], [3, 0]]
