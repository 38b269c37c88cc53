"""What it costs to load a CSV with labels, at 2,000 by 2,000 and at a tenth of the cells.

    python examples/benchmarks/loading.py [OTHER_CHECKOUT]

Each load runs in a process of its own. A time is processor time, the best of 3 runs, and memory is the growth
of the process's peak. It fails if ten times the cells cost more than 15 times the time or memory, or if
another checkout of posqp, where one is given, is faster.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

SIZES, RUNS, MOST_GROWTH = (632, 2000), 3, 15
LOAD = """
import resource, sys, time
from posqp import load
def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
memory, start = peak(), time.process_time()
problem = load("problem.toml")
print([time.process_time() - start, peak() - memory])
assert problem.system.state_names[-1] == f"region {problem.system.n - 1}"
"""


def write_problem(folder, n):
    rng, names = np.random.default_rng(0), [f"region {i}" for i in range(n)]
    with (folder / "A.csv").open("w") as file:
        print("", *names, sep=",", file=file)
        for name in names:
            print(name, ",".join(map(repr, rng.random(n).tolist())), sep=",", file=file)
    (folder / "problem.toml").write_text(f'kind = "discrete"\nA = "A.csv"\nB = {[1] * n}\nxf = {[1] * n}\n')


def cost(folder, checkout):
    """Seconds and megabytes."""
    environment = {**os.environ, "PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}
    runs = [
        subprocess.check_output([sys.executable, "-c", LOAD], cwd=folder, env=environment)
        for _ in range(RUNS)
    ]
    return np.min([json.loads(run) for run in runs], axis=0)


def main():
    checkouts = [Path(__file__).resolve().parents[2], *(Path(other).resolve() for other in sys.argv[1:])]
    costs = []
    for n in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            write_problem(Path(folder), n)
            costs.append([cost(folder, checkout) for checkout in checkouts])
        for checkout, (seconds, megabytes) in zip(checkouts, costs[-1], strict=True):
            print(f"{n:,} by {n:,}: {seconds:.2f} s, {megabytes:.0f} MB ({checkout})")
    growth = costs[1][0] / costs[0][0]
    print(f"Ten times the cells: {growth[0]:.1f} times the time, {growth[1]:.1f} times the memory")
    slower = any(costs[1][0][0] > seconds for seconds, _ in costs[1][1:])
    return int(slower or growth.max() > MOST_GROWTH)


if __name__ == "__main__":
    sys.exit(main())
