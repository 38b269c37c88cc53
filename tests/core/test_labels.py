"""Labelled arguments in another order mean what the plain ones do, and labels that disagree are refused."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import posqp

STATES, INPUTS, OUTPUTS = ["gut", "blood", "liver"], ["pump", "valve"], ["level", "load"]
NAMES = {"state_names": STATES, "input_names": INPUTS, "output_names": OUTPUTS}
MATRICES = {
    "A": pd.DataFrame([[0.5, 0, 0], [0.2, 0.6, 0.1], [0, 0.3, 0.7]], STATES, STATES),
    "B": pd.DataFrame([[1, 0], [0, 2], [0.5, 0]], STATES, INPUTS),
    "C": pd.DataFrame([[1, 2, 3], [0, 1, 0]], OUTPUTS, STATES),
    "D": pd.DataFrame([[0, 1], [2, 3]], OUTPUTS, INPUTS),
    "alpha": pd.Series([0.7, 0.8, 0.9], STATES),
}
SYSTEM = posqp.FractionalSystem(**{key: value.to_numpy() for key, value in MATRICES.items()}, **NAMES)
PROBLEM = posqp.Problem(SYSTEM, [1, 2, 3], 3)
ARGUMENTS = [
    *MATRICES.items(),
    *((key, pd.Series([3, 4, 5], STATES)) for key in ("xf", "x0", "x_max")),
    ("xf", pd.DataFrame({"goal": [3, 4, 5]}, STATES)),
    ("xf", pd.DataFrame([[3, 4, 5]], ["goal"], STATES)),
    ("yf", pd.Series([3, 4], OUTPUTS)),
    ("Q", pd.Series([3, 4], INPUTS)),
    ("Q", pd.DataFrame([[3, 1], [1, 4]], INPUTS, INPUTS)),
    ("U", pd.Series([3, 4], INPUTS)),
]


def shuffled(table):
    table = table.iloc[np.roll(range(len(table)), 1)]
    return table.iloc[:, ::-1] if table.ndim == 2 else table


@pytest.mark.parametrize(("key", "table"), ARGUMENTS)
def test_any_order(key, table):
    expected = PROBLEM.replace(**{key: table.to_numpy()})
    assert PROBLEM.replace(**{key: shuffled(table)}) == expected
    assert pickle.loads(pickle.dumps(PROBLEM)).replace(**{key: shuffled(table).rename(str.upper)}) == expected


@pytest.mark.parametrize(("key", "table"), ARGUMENTS)
@pytest.mark.parametrize(
    "rename", [lambda name: name.replace("l", "1").replace("v", "w"), lambda name: name[::-1]]
)
def test_other_labels_are_refused(key, table, rename):
    table = table.rename(rename) if table.ndim == 1 else table.rename(index=rename, columns=rename)
    with pytest.raises(posqp.InputError, match=f"^{key}: found the labels"):
        PROBLEM.replace(**{key: table})


def test_the_constructor_takes_its_order_from_the_rows_of_a():
    given = {**MATRICES, "A": MATRICES["A"].iloc[:, ::-1], "B": MATRICES["B"].iloc[::-1]}
    given |= {"C": given["C"].iloc[:, ::-1], "D": shuffled(given["D"]), "alpha": shuffled(given["alpha"])}
    assert PROBLEM.replace(system=posqp.FractionalSystem(**given)) == PROBLEM


def test_e_goes_by_name():
    E = pd.DataFrame(np.diag([1, 2, 3]), STATES, STATES)
    assert np.array_equal(posqp.DescriptorSystem(shuffled(E), MATRICES["A"], "identity").E, E)
    assert list(posqp.DescriptorSystem(E, np.eye(3), "identity").state_names) == STATES


def test_a_renamed_state_still_answers_to_its_label():
    system = posqp.DiscreteSystem(MATRICES["A"], "identity", state_names=["G", "B", "L"]).replace(B=[1, 0, 0])
    for labels in (STATES, ["G", "B", "L"]):
        assert posqp.Problem(system, shuffled(pd.Series([1, 2, 3], labels))).xf.tolist() == [1, 2, 3]


def test_a_problem_follows_its_states_to_another_system():
    other = posqp.DiscreteSystem(shuffled(MATRICES["A"]), MATRICES["B"].iloc[:, ::-1])
    moved = PROBLEM.replace(U=[1, 2], Q=[[3, 1], [1, 4]]).replace(system=other)
    assert (moved.xf.tolist(), moved.U.tolist(), moved.Q.tolist()) == ([3, 1, 2], [2, 1], [[4, 1], [1, 3]])


def test_rows_for_each_step():
    u = pd.DataFrame([[1, 2], [3, 4], [5, 6]], columns=INPUTS)
    swapped, x0 = u.iloc[:, ::-1], pd.Series([1, 2, 3], STATES)
    assert np.array_equal(PROBLEM.replace(U=swapped).U, u)
    assert np.array_equal(
        SYSTEM.simulate(swapped, shuffled(x0)).x, SYSTEM.simulate(u.to_numpy(), [1, 2, 3]).x
    )
    with pytest.raises(posqp.InputError, match="steps out of order"):
        PROBLEM.replace(U=u.iloc[::-1])
    with pytest.raises(posqp.InputError, match="transpose"):
        SYSTEM.simulate(u.iloc[:2].T)


def test_verify_and_batches():
    problem = posqp.Problem(posqp.DiscreteSystem(MATRICES["A"], "identity"), [1, 2, 3], 2)
    best = posqp.solve(problem)
    assert posqp.verify(problem, pd.DataFrame(best.u, columns=STATES).iloc[:, ::-1]).ok
    goal = shuffled(pd.Series([1, 2, 3], STATES))
    for targets in (goal, [goal], {"goal": goal}, goal.to_frame().T):
        assert posqp.solve_many(problem, targets).energies == pytest.approx([best.energy])
    assert posqp.solve_many(problem, [[1, 2, 3], goal]).energies == pytest.approx([best.energy] * 2)
    assert posqp.sweep(problem, xf=[goal]).rows[0]["xf"] == "[1, 2, 3]"


def test_an_input_goes_by_the_name_of_the_state_that_it_drives():
    system = posqp.from_network(nx.path_graph(STATES), {"liver", "gut"})
    assert posqp.Problem(system, [1, 1, 1], U=pd.Series({"liver": 2, "gut": 1})).U.tolist() == [1, 2]
    with pytest.raises(posqp.InputError, match=r"no label for .*liver"):
        posqp.Problem(system, [1, 1, 1], U=pd.Series({"gut": 1}))


@pytest.mark.parametrize("nodes", [[30, 10, 20], [3, 1, 2], [(0, 1), (0, 0), (1, 0)]])
def test_nodes_that_are_not_text(nodes):
    system = posqp.from_network(nx.path_graph(nodes))
    assert posqp.Problem(system, pd.Series(dict(zip(sorted(nodes), [1, 2, 3], strict=True)))).xf[1] == 1
    assert posqp.Problem(system, pd.Series([1, 2, 3])).xf.tolist() == [1, 2, 3]


def test_labels_that_may_be_positions():
    with pytest.raises(posqp.InputError, match="positions"):
        posqp.Problem(posqp.from_network(nx.path_graph([2, 0, 1])), pd.Series([1, 2, 3]))
    with pytest.raises(posqp.InputError, match="positions"):
        posqp.Problem(posqp.DiscreteSystem(np.eye(3), "identity"), pd.Series([3, 1, 2]).sort_values())


def test_without_names_labels_must_agree_among_themselves():
    system, xf = posqp.DiscreteSystem(np.eye(3), "identity"), pd.Series([1, 2, 3], STATES)
    assert posqp.Problem(system, xf, x0=xf).xf.tolist() == [1, 2, 3]
    with pytest.raises(posqp.InputError, match="no names"):
        posqp.Problem(system, xf, x0=shuffled(xf))
    with pytest.raises(posqp.InputError, match="no names"):
        posqp.Problem(system, xf, U=shuffled(xf))


def test_labels_that_repeat_give_no_names():
    A = pd.DataFrame(np.eye(3), list("aab"), list("aab"))
    assert posqp.DiscreteSystem(A, "identity").state_names == ("x1", "x2", "x3")
    with pytest.raises(posqp.InputError, match="repeat"):
        posqp.DiscreteSystem(A.iloc[:, ::-1], "identity")


def test_a_pivot_table_has_all_its_nodes():
    table = pd.DataFrame([[2, 0], [0, 3]], ["a", "b"], ["b", "c"])
    assert posqp.from_network(table).A.tolist() == [[0, 0, 0], [2, 0, 0], [0, 3, 0]]
    with pytest.raises(posqp.InputError, match="same nodes or others"):
        posqp.from_network(table.set_axis(["c", "d"], axis=1))
    with pytest.raises(posqp.InputError, match="no state for"):
        posqp.DiscreteSystem(table, "identity")
