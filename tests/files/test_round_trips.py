"""Random matrices and graphs, as other libraries write them. Each is read right or refused.

Those written with default options must be read. POSQP_FILE_SEEDS=500 tries more than the usual few.
"""

import os

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from scipy import sparse

import posqp
from posqp.files.problems import from_dict

SEEDS = range(int(os.environ.get("POSQP_FILE_SEEDS", 12)))
LABELS = [
    ["seed", "young", "adult", "old", "dead", "dormant"],
    ["North Sea", "Zürich, Stadt", "São Paulo", "Côte d'Azur", "東京", "a; b"],
    ["0-4", "5-9", "10-14", "15-19", "20-24", "25+"],
    ["EU", "NA", "AS", "AF", "SA", "OC"],
    ["egg", "1yr", "2yr", "3yr", "4yr", "5yr"],
    ["11", "21", "22", "31-33", "44A", "G"],
    [11, 21, 22, 23, 42, 51],
    [1, 2, 3, 4, 5, 6],
    [0, 1, 2, 3, 4, 5],
]


def numbers(rng, shape):
    kind = rng.integers(3)
    values = (rng.integers(0, 4, shape), rng.random(shape).round(2), rng.lognormal(0, 6, shape))[kind]
    return values * (rng.random(shape) < 0.8)


def with_openpyxl(frame, path, corner=None, title=None):
    book = openpyxl.Workbook()
    for row in [[title], []] if title else []:
        book.active.append(row)
    book.active.append([corner, *frame.columns])
    for label, row in zip(frame.index, frame.to_numpy().tolist(), strict=True):
        book.active.append([label, *row])
    book.save(path)


def two_levels(frame):
    def levels(labels):
        return pd.MultiIndex.from_arrays(
            [["north"] * (len(labels) - 1) + ["south"], labels], names=["r", "s"]
        )

    return frame.set_axis(levels(frame.index), axis=0).set_axis(levels(frame.columns), axis=1)


def with_totals(frame):
    frame = frame.assign(Total=frame.sum(axis=1))
    return pd.concat([frame, frame.sum().to_frame("Total").T])


DEFAULT_WRITERS = [
    ("csv", lambda frame, path: frame.to_csv(path)),
    ("csv", lambda frame, path: pd.DataFrame(frame.to_numpy()).to_csv(path)),
    ("xlsx", lambda frame, path: frame.to_excel(path)),
    ("xlsx", with_openpyxl),
    ("txt", lambda frame, path: np.savetxt(path, frame)),
    ("npy", lambda frame, path: np.save(path, frame)),
    ("npz", lambda frame, path: sparse.save_npz(path, sparse.csr_array(frame.to_numpy()))),
    ("mtx", lambda frame, path: scipy.io.mmwrite(path, frame.to_numpy())),
    ("mtx", lambda frame, path: scipy.io.mmwrite(path, sparse.coo_array(frame.to_numpy()))),
    ("mat", lambda frame, path: scipy.io.savemat(path, {"M": frame.to_numpy()})),
]
OTHER_WRITERS = [
    ("csv", lambda frame, path: frame.to_csv(path, sep=";", decimal=",", encoding="utf-8-sig")),
    ("tsv", lambda frame, path: frame.to_csv(path, sep="\t", encoding="utf-16")),
    ("txt", lambda frame, path: frame.to_csv(path, sep=" ")),
    ("txt", lambda frame, path: frame.to_csv(path, sep=" ", index_label=False, quoting=2)),
    ("csv", lambda frame, path: frame.to_csv(path, index_label="sector")),
    ("csv", lambda frame, path: frame.to_csv(path, index_label=False)),
    ("csv", lambda frame, path: frame.to_csv(path, quoting=1)),
    ("csv", lambda frame, path: frame.to_csv(path, index=False)),
    ("csv", lambda frame, path: frame.to_csv(path, header=False)),
    ("csv", lambda frame, path: frame.to_csv(path, index=False, header=False)),
    ("csv", lambda frame, path: pd.DataFrame(frame.to_numpy()).to_csv(path, index=False)),
    ("csv", lambda frame, path: two_levels(frame).to_csv(path)),
    ("xlsx", lambda frame, path: two_levels(frame).to_excel(path)),
    ("csv", lambda frame, path: with_totals(frame).to_csv(path)),
    ("xlsx", lambda frame, path: frame.to_excel(path, startrow=2, startcol=1, sheet_name="model")),
    ("xlsx", lambda frame, path: with_openpyxl(frame, path, "group", "Flows of 2024")),
    ("csv", lambda frame, path: np.savetxt(path, frame, delimiter=",", header="made in 2024")),
]


def read(keys, may_refuse):
    try:
        return from_dict({"kind": "discrete", "B": "identity", "steps": 2, **keys}).system
    except posqp.InputError:
        if may_refuse:
            return None
        raise


@pytest.mark.parametrize("seed", SEEDS)
def test_labelled_matrices(tmp_path, seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(3, 7))
    states = LABELS[seed % len(LABELS)][:n]
    inputs = ["pump", "valve", "dose"][: rng.integers(1, 4)]
    frames = {
        "A": pd.DataFrame(numbers(rng, (n, n)), states, states),
        "B": pd.DataFrame(numbers(rng, (n, len(inputs))), states, inputs),
        "C": pd.DataFrame(numbers(rng, (2, n)), ["level", "load"], states),
    }
    named = {"A": frames["A"].to_numpy().tolist(), "state_names": list(map(str, states))}
    for number, (suffix, write) in enumerate(DEFAULT_WRITERS + OTHER_WRITERS):
        for key, frame in frames.items():
            write(frame, path := tmp_path / f"{key}{number}.{suffix}")
            keys = {**({} if key == "A" else named), key: str(path), "xf": [1] * n}
            system = read(keys, may_refuse=number >= len(DEFAULT_WRITERS))
            if system is not None:
                found = getattr(system, key)
                if key == "C" and "Total" in system.output_names[-1]:
                    found = found[:-1]  # a total is an output like any other
                np.testing.assert_allclose(found, frame, rtol=1e-15, err_msg=str(path), strict=False)
                assert found.shape == frame.shape, path


def edge_frame(graph):
    return nx.to_pandas_edgelist(graph)


def renamed(graph, *titles):
    return edge_frame(graph).set_axis(titles, axis=1)


DEFAULT_EDGE_WRITERS = [
    ("csv", lambda graph, path: edge_frame(graph).to_csv(path)),
    ("csv", lambda graph, path: edge_frame(graph).to_csv(path, index=False)),
    ("xlsx", lambda graph, path: edge_frame(graph).to_excel(path)),
    ("csv", lambda graph, path: renamed(graph, "pre", "post", "synapses").to_csv(path)),
    (
        "csv",
        lambda graph, path: edge_frame(graph).iloc[::-1, ::-1].assign(kind="fast", year=2024).to_csv(path),
    ),
]
NETWORKX_WRITERS = [("edgelist", nx.write_edgelist), ("edgelist", nx.write_weighted_edgelist)]
OTHER_EDGE_WRITERS = [
    ("edges", lambda graph, path: nx.write_edgelist(graph, path, delimiter="\t")),
    ("edges", lambda graph, path: nx.write_edgelist(graph, path, delimiter=",", data=["weight"])),
    ("edges", lambda graph, path: edge_frame(graph).to_csv(path, header=False)),
    ("edges", lambda graph, path: renamed(graph, "node1", "node2", "score").to_csv(path, sep="\t")),
    ("txt", lambda graph, path: edge_frame(graph).to_csv(path, sep=" ", index_label=False, quoting=2)),
    ("csv", lambda graph, path: renamed(graph, "From", "To", "Flow").to_csv(path, sep=";", decimal=",")),
    ("csv", lambda graph, path: edge_frame(graph).assign(length=2.5).to_csv(path, quoting=1)),
]


@pytest.mark.parametrize("seed", SEEDS)
def test_edge_lists(tmp_path, seed):
    rng = np.random.default_rng(seed)
    nodes = LABELS[seed % len(LABELS)][: rng.integers(3, 7)]
    weights = numbers(rng, (len(nodes), len(nodes))) + np.roll(np.eye(len(nodes), dtype=int), 1, axis=1)
    graph = nx.from_pandas_adjacency(pd.DataFrame(weights, nodes, nodes), create_using=nx.DiGraph)
    # networkx does not quote names, so it cannot read back those with spaces either.
    required = DEFAULT_EDGE_WRITERS + ([] if " " in str(nodes[0]) else NETWORKX_WRITERS)
    for number, writer in enumerate(DEFAULT_EDGE_WRITERS + NETWORKX_WRITERS + OTHER_EDGE_WRITERS):
        suffix, write = writer
        write(graph, path := tmp_path / f"g{number}.{suffix}")
        system = read({"A": str(path), "xf": [1] * len(nodes)}, may_refuse=writer not in required)
        if system is not None:
            assert sorted(system.state_names) == sorted(map(str, nodes)), path
            order = [system.state_names.index(str(node)) for node in nodes]
            np.testing.assert_allclose(
                system.A[np.ix_(order, order)].T, weights, rtol=1e-15, err_msg=str(path)
            )
