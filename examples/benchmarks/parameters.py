"""How long `where` takes: the papers' examples, 4 states with 10 steps, and problems past its reach.

    OPENBLAS_NUM_THREADS=1 python examples/benchmarks/parameters.py

It exits with 1 if a case misses its limit. Times are the processor's, and the memory is the peak so far.
"""

import resource
import sys
import time
from pathlib import Path

import numpy as np

import posqp

EXAMPLES = Path(__file__).parent.parent
PAPER_SECONDS, MEDIUM_SECONDS, MEGABYTES, TIME_LIMIT = 2, 30, 1000, 3


def papers():
    """Each case has a name, a family, and the range to vary."""
    bounded, fractional, descriptor = (
        EXAMPLES / f"{name}_paper.toml" for name in ("bounded", "fractional", "descriptor")
    )
    open_a, unit = {"parameters": {"a": 0.5}}, {"a": (0, 1)}
    yield "Bounded paper, U", posqp.load(bounded), {"U": (0, 1)}
    yield "Bounded paper, A[1, 2]", posqp.Family.load(bounded, A=[[0, "6*a"], [2, 0]], **open_a), unit
    order = {"A": [["-a", 0], [1, 2]], "alpha": "a", "steps": 5, **open_a}
    yield "Fractional paper, the order, 5 steps", posqp.Family.load(fractional, **order), unit
    yield "Descriptor paper, U", posqp.load(descriptor), {"U": (0, 1)}
    E = [[-0.5, 0, 1, 0], ["a/2", 0, 0, 1], [-0.5, 0, 1, 0.5], [0, 0, 0, 0.5]]
    yield "Descriptor paper, E[2, 1]", posqp.Family.load(descriptor, E=E, **open_a), unit


def dense(n, m, steps, varied, seed):
    """Entries of two digits, and a target that is reached at a = 1/2."""
    rng = np.random.default_rng(seed)
    A, B = (rng.random((n, n)) * 1.6 / n).round(2), rng.random((n, m)).round(2)
    keys = {"kind": "discrete", "A": A.tolist(), "B": B, "steps": steps, "U": 1, "parameters": {"a": 0.5}}
    if varied == "the order":
        keys |= {"kind": "fractional", "A": (A - np.eye(n) / 2).round(2), "alpha": "a"}
    elif varied == "A[1, 1]":
        keys["A"][0][0] = "a"
    else:
        keys["U"] = "2*a"
    system = posqp.Family(**keys, xf=[0] * n).at().system
    target = system.simulate(rng.random((steps, m))).x[-1].round(4)
    name = f"{n} states, {m} input{'s' if m > 1 else ''}, {steps} steps, {varied}"
    return name, posqp.Family(**keys, xf=target), {"a": (0, 1)}


def report(case, seconds, whole):
    name, family, vary = case
    began = time.process_time()
    pieces = posqp.where(family, time_limit=seconds, **vary).pieces
    took, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    left = sum(piece.high - piece.low for piece in pieces if piece.verdict == "undecided")
    print(f"| {name} | {len(pieces)} | {1 - left:.0%} | {took:.2f} | {peak:.0f} |", flush=True)
    return peak < MEGABYTES and (not left and took < seconds if whole else took < 1.2 * seconds + 0.5)


def main():
    print("| Problem | Pieces | Decided | Seconds | Peak (MB) |\n|---|---:|---:|---:|---:|")
    met = [report(case, PAPER_SECONDS, whole=True) for case in papers()]
    for m in 1, 2:
        for varied in "U", "A[1, 1]", "the order":
            met.append(report(dense(4, m, 10, varied, seed=1), MEDIUM_SECONDS, whole=True))
    for n, m, steps in (6, 2, 20), (20, 5, 50), (200, 20, 200):
        met.append(report(dense(n, m, steps, "the order", seed=1), TIME_LIMIT, whole=False))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
