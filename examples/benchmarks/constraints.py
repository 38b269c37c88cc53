"""posqp beside cvxpy with Clarabel, on natural problems with a tolerance, a rate or a budget.

    python constraints.py            # the comparison, then ten times the steps with a rate
    python constraints.py --only rod

No target is planted, and some limits conflict. Times are CPU seconds, and include building each model.
Clarabel gets both usual forms, with the states eliminated and with the states as variables, and the faster
counts, even if it fails (nan). It proves nothing, while posqp's time includes its proof. Set
OPENBLAS_NUM_THREADS=1 for a fair comparison.
"""

import argparse
import resource
import time
import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse

import posqp


def rod(n):
    """Heated at every tenth node, and cooled at both ends."""
    A = 0.5 * np.eye(n) + 0.25 * (np.eye(n, k=1) + np.eye(n, k=-1))
    return posqp.DiscreteSystem(A, np.eye(n)[:, 4::10]), np.sin(np.pi * np.arange(1, n + 1) / (n + 1))


def network(n):
    """Random links, with an input on every fourth node."""
    random = np.random.default_rng(n)
    links = np.triu(random.random((n, n)) * (random.random((n, n)) < 8 / n), 1)
    A = (links + links.T) / (1.05 * np.linalg.eigvalsh(links + links.T)[-1])
    return posqp.DiscreteSystem(A, np.eye(n)[:, ::4]), np.ones(n)


def cascade(n):
    """Compartments in a row, fed at every fifth."""
    return posqp.DiscreteSystem(0.7 * np.eye(n) + 0.25 * np.eye(n, k=-1), np.eye(n)[:, ::5]), np.ones(n)


def problems():
    """The rate and the budget are shares of what the optimum without them uses, so that they bind."""
    for build, steps, tolerance in ((rod, 100, 0.1), (network, 30, 0.8), (cascade, 40, 0.35)):
        for n in (20, 60, 200):
            problem = posqp.Problem(*build(n), steps, tolerance=tolerance)
            u = posqp.solve(problem).u
            for name, keys in {
                "tolerance": {},
                "rate": {"rate": 0.4 * np.abs(np.diff(u, axis=0)).max()},
                "budget": {"aim": "at_least", "budget": 0.9 * u.sum(axis=0).max(), "U": 2 * u.max()},
            }.items():
                yield f"{build.__name__}-{n}-{name}", problem.replace(**keys)


def by_clarabel(problem, with_states):
    A, B, steps = problem.system.A, problem.system.B, problem.steps
    u = cp.Variable((steps, B.shape[1]), nonneg=True)
    if with_states:
        x = cp.Variable((steps + 1, len(A)))
        end = x[-1]
        limits = [x[0] == 0, x[1:] == x[:-1] @ sparse.csr_array(A.T) + u @ sparse.csr_array(B.T)]
    else:
        blocks = [B]
        while len(blocks) < steps:
            blocks.append(A @ blocks[-1])
        end, limits = np.hstack(blocks[::-1]) @ cp.vec(u, order="C"), []
    limits.append(end >= problem.xf - problem.tolerance)
    if problem.aim == "exact":
        limits.append(end <= problem.xf + problem.tolerance)
    if problem.U is not None:
        limits.append(u <= problem.U[0])
    if problem.rate is not None:
        limits += [cp.diff(u) <= problem.rate[0], cp.diff(u) >= -problem.rate[0]]
    if problem.budget is not None:
        limits.append(cp.sum(u, axis=0) <= problem.budget)
    model = cp.Problem(cp.Minimize(cp.sum_squares(u)), limits)
    try:
        model.solve("CLARABEL")
    except cp.SolverError:
        return None
    return model.value


def timed(function, *arguments):
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def comparison(only):
    ratios = []
    print(f"{'problem':24}{'answer':>16}{'Clarabel':>12}{'posqp, s':>10}{'Clarabel, s':>13}")
    for name, problem in problems():
        if only not in name:
            continue
        found, ours = timed(posqp.solve, problem)
        value, theirs = min(
            (timed(by_clarabel, problem, form) for form in (False, True)), key=lambda run: run[1]
        )
        answer = f"{found.energy:.7g}" if found.status == "optimal" else found.reason or found.status
        print(f"{name:24}{answer:>16}{value or np.nan:>12.7g}{ours:>10.3f}{theirs:>13.3f}", flush=True)
        ratios.append(theirs / ours)
    print(f"posqp is {np.exp(np.mean(np.log(ratios))):.2f} times as fast on the geometric mean.")


def scaling():
    """One continuous problem on ever finer steps, so that the rate binds over the same share of them."""
    A, B = -np.eye(20) + 0.9 * np.eye(20, k=-1), np.eye(20)[:, ::5]
    costs = []
    for steps in (500, 5000):
        system = posqp.DiscreteSystem(np.eye(20) + A * 10 / steps, B * 10 / steps)
        problem = posqp.Problem(system, np.ones(20), steps, tolerance=0.3, rate=2 / steps, U=1.1)
        found, seconds = timed(posqp.solve, problem)
        tracemalloc.start()
        posqp.solve(problem)
        costs.append((seconds, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
        binding = ", ".join(f"{each.key} at {each.count}" for each in found.binding)
        print(f"{steps} steps: {found.status} in {seconds:.3f} s and {costs[-1][1]:.1f} MB; {binding}")
    seconds, memory = np.divide(*costs[::-1])
    print(f"Ten times the steps take {seconds:.1f} times the time and {memory:.1f} times the memory.")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", default="", help="only the problems whose name contains this")
    only = parser.parse_args().only
    warnings.simplefilter("ignore")
    _, first = next(problems())
    posqp.solve(first.replace(rate=0.02)), by_clarabel(first, True)  # loads the libraries
    comparison(only)
    if not only:
        scaling()
    print(f"The process took at most {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB.")


if __name__ == "__main__":
    main()
