"""How posqp scales: small problems, many states, infeasible targets, long horizons, and a whole process.

    OPENBLAS_NUM_THREADS=1 python examples/benchmarks/scale.py

Each time is the best of a few runs, from the matrices to the proved answer. Memory is the peak that NumPy
and Python allocate in one more run.
"""

import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

import posqp


def network(n, m, radius, rng):
    """A ring with about four more links for each node, and m driven nodes."""
    A = np.roll(np.eye(n), 1, 0) * 0.75 + rng.random((n, n)) * (rng.random((n, n)) < 4 / n)
    return A * radius / abs(np.linalg.eigvals(A)).max(), np.eye(n)[:, rng.permutation(n)[:m]]


def reachable_target(system, steps, rng):
    return system.simulate(np.maximum(rng.uniform(-0.6, 1, (steps, system.m)), 0)).x[-1]


def report(name, run):
    times = []
    while len(times) < 2 or (sum(times) < 1 and len(times) < 200):
        began = time.perf_counter()
        run()
        times.append(time.perf_counter() - began)
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"| {name} | {min(times) * 1e3:,.1f} | {peak / 1e6:,.1f} |", flush=True)


def solving(system, target, steps, U=1, call=posqp.solve, reason=None, **options):
    def run():
        result = call(posqp.Problem(system.replace(), target, steps, U=U, **options))
        solution = getattr(result, "qp", result)
        assert (solution.status, solution.reason) == ("infeasible" if reason else "optimal", reason)

    return run


def main():
    rng = np.random.default_rng(1)
    print("| Problem | Time (ms) | Memory (MB) |\n|---|---:|---:|")
    cycle = posqp.DiscreteSystem([[0, 3], [2, 0]], [0, 1])
    report("The bounded paper's example", solving(cycle, [1, 1], 4, "1/3"))
    example = Path(__file__).parents[1] / "bounded_paper.toml"
    command = [sys.executable, "-m", "posqp", "compare", example]
    report("`posqp compare` on it, as a whole process", lambda: subprocess.check_output(command))
    for n, m, steps, call in [(50, 25, 100, posqp.compare), (1000, 1000, 20, posqp.solve)]:
        system = posqp.DiscreteSystem(*network(n, m, 0.95, rng))
        run = solving(system, reachable_target(system, steps, rng), steps, call=call)
        report(f"`{call.__name__}`: {n:,} states, {m:,} inputs, {steps} steps", run)
    system = posqp.DiscreteSystem(*network(200, 100, 0.95, rng))
    for reason, target in [
        ("bound_too_low", 4 * reachable_target(system, 50, rng)),
        ("outside_cone", rng.random(200)),
    ]:
        report(f"200 states, 100 inputs, 50 steps: `{reason}`", solving(system, target, 50, reason=reason))
    A, B = network(10, 5, 0.999, rng)
    for system in posqp.DiscreteSystem(A, B), posqp.FractionalSystem(0.7 * A - 0.7 * np.eye(10), B, 0.7):
        for steps in 2_000, 20_000:
            run = solving(system, reachable_target(system, steps, rng), steps)
            report(f"{system.kind.capitalize()}: 10 states, 5 inputs, {steps:,} steps", run)
    A, B = network(100, 100, 0.95, rng)
    for alpha in 1, 0.8:
        system = posqp.ContinuousSystem(A - np.eye(100), B, alpha)
        run = solving(system, 1 + rng.random(100), None, U=5, tf=1, intervals=20)
        report(f"Continuous at order {alpha}: 100 states, 100 inputs, 20 intervals", run)


if __name__ == "__main__":
    main()
