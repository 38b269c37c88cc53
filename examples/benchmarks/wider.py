"""What a delay and a mass matrix cost, beside the same problem without them.

    OPENBLAS_NUM_THREADS=1 python examples/benchmarks/wider.py

Each time is the least CPU time of a few runs, from the matrices to the proved answer. Memory is the peak that
NumPy and Python allocate in one more run.
"""

import time
import tracemalloc

import numpy as np

import posqp


def measured(build, keys):
    def run():
        assert posqp.solve(posqp.Problem(build(), **keys)).status == "optimal"

    times = []
    while len(times) < 3 or (sum(times) < 1 and len(times) < 50):
        began = time.process_time()
        run()
        times.append(time.process_time() - began)
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(times) * 1e3, peak / 1e6


def report(name, plain, wider):
    (seconds, memory), (more_seconds, more_memory) = measured(*plain), measured(*wider)
    cells = f"{seconds:.1f} | {more_seconds:.1f} | {more_seconds / seconds:.2f}"
    print(f"| {name} | {cells} | {memory:.1f} | {more_memory:.1f} | {more_memory / memory:.2f} |", flush=True)


def delayed_network(m, alpha, past, n=100, delay=20, steps=200):
    """A third of each link's strength, and of each input's, comes late. Each target is within reach."""
    rng = np.random.default_rng(0)
    A = np.roll(np.eye(n), 1, 0) + rng.random((n, n)) * (rng.random((n, n)) < 4 / n)
    A, B = A * 0.9 / abs(np.linalg.eigvals(A)).max(), np.eye(n)[:, rng.permutation(n)[:m]]
    u = np.maximum(rng.uniform(-0.6, 1, (steps, m)), 0)

    def posed(share, start):
        late = {"A_delayed": {delay: share * A}, "B_delayed": {delay: share * B}} if share else {}

        def build():
            if alpha is None:
                return posqp.DiscreteSystem((1 - share) * A, (1 - share) * B, **late)
            step = alpha * ((1 - share) * A - np.eye(n))
            return posqp.FractionalSystem(
                step, B, alpha, **{key: {delay: alpha * M[delay]} for key, M in late.items()}
            )

        return build, {"xf": build().simulate(u, **start).x[-1], "steps": steps, "U": 1, **start}

    start = {"x0": np.ones(n)} if past else {}
    return posed(0, start), posed(1 / 3, start | ({"x_past": np.ones((delay, n))} if past else {}))


def heated_rod(intervals, n=200):
    """Linear finite elements, with four heaters and the temperature at four other nodes as the target."""
    neighbours, nodes = np.eye(n, k=1) + np.eye(n, k=-1), np.eye(n)
    E, A = (4 * nodes + neighbours) / (6 * n + 6), (neighbours - 2 * nodes) * (n + 1)
    B, C = nodes[:, 20::50], nodes[30::50]
    explicit = np.linalg.solve(E, A), np.linalg.solve(E, B)
    target = posqp.ContinuousSystem(*explicit, C=C).simulate([[1, 0, 1, 0.5], [0.2, 1, 0, 0.5]], tf=0.1)
    keys = {"yf": target.y[-1], "tf": 0.1, "intervals": intervals, "U": 1}
    return (
        (lambda: posqp.ContinuousSystem(*explicit, C=C), keys),
        (lambda: posqp.ContinuousSystem(A, B, E=E, C=C), keys),
    )


if __name__ == "__main__":
    print("| problem | without, ms | with, ms | ratio | without, MB | with, MB | ratio |")
    print(f"|---|{'--:|' * 6}")
    report("delay of 20, 100 inputs", *delayed_network(100, None, False))
    report("delay of 20, 50 inputs", *delayed_network(50, None, False))
    report("delay of 20, 50 inputs and a past", *delayed_network(50, None, True))
    report("delay of 20, 25 inputs", *delayed_network(25, None, False))
    report("delay of 20, 3 inputs", *delayed_network(3, None, False))
    report("delay of 20, 50 inputs, order 0.7", *delayed_network(50, 0.7, False))
    report("mass matrix, 50 intervals", *heated_rod(50))
    report("mass matrix, free input", *heated_rod(None))
