"""What a target costs in a batch of 100 at 200 states, beside a lone solve.

    OPENBLAS_NUM_THREADS=1 python examples/benchmarks/batches.py

Both sides solve the same 100 targets, from a system that is already built. A time is the best of 3 runs.
"""

import time

import numpy as np
from scale import network, reachable_target

import posqp

STATES, TARGETS = 200, 100


def cases(rng):
    """Each has a name, a problem and its targets."""

    def reached(name, system, steps):
        targets = [reachable_target(system, steps, rng) for _ in range(TARGETS)]
        return name, posqp.Problem(system, targets[0], steps, U=1), targets

    for m, steps in (200, 10), (100, 50), (200, 100), (50, 40):
        yield reached(
            f"{m} inputs, {steps} steps", posqp.DiscreteSystem(*network(STATES, m, 0.95, rng)), steps
        )
    A, B = network(STATES, STATES, 0.95, rng)
    fractional = posqp.FractionalSystem(0.7 * (A - np.eye(STATES)), B, 0.7)
    yield reached("Fractional, 200 inputs, 30 steps", fractional, 30)
    targets = 1 + rng.random((TARGETS, STATES))
    continuous = posqp.Problem(
        posqp.ContinuousSystem(A - np.eye(STATES), B), targets[0], tf=1, intervals=20, U=5
    )
    yield "Continuous, 200 inputs, 20 intervals", continuous, targets
    targets = rng.random((TARGETS, STATES))
    problem = posqp.Problem(posqp.DiscreteSystem(A, B), targets[0], 10, U=1)
    yield "200 inputs, 10 steps, targets drawn at random", problem, targets


def best(run, *arguments):
    times = []
    for _ in range(3):
        began = time.perf_counter()
        solutions = run(*arguments)
        times.append(time.perf_counter() - began)
    assert all(solution.status == "optimal" for solution in solutions)
    return min(times) / TARGETS * 1e3, solutions


def one_by_one(problem, targets):
    return [posqp.solve(problem.replace(xf=target)) for target in targets]


def together(problem, targets):
    return posqp.solve_many(problem, targets).solutions


def main():
    print(
        "| Problem | Inputs at a bound | Alone (ms) | In the batch (ms) | Ratio |\n|---|---:|---:|---:|---:|"
    )
    for name, problem, targets in cases(np.random.default_rng(1)):
        (alone, solutions), (shared, _) = best(one_by_one, problem, targets), best(together, problem, targets)
        held = np.mean([np.sum((each.u == 0) | np.isclose(each.u, problem.U)) for each in solutions])
        print(f"| {name} | {held:.0f} | {alone:.1f} | {shared:.1f} | {shared / alone:.2f} |", flush=True)


if __name__ == "__main__":
    main()
