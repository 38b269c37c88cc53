"""posqp beside general QP solvers, on problems whose targets nobody planted.

    OPENBLAS_NUM_THREADS=1 python examples/benchmarks/natural.py [--seed N] [--only TEXT] [-v]

Each model is driven through a few inputs toward a round pattern, which may or may not be within reach. The
peers are Clarabel and, if it is installed, PIQP, each called directly on R u = d, 0 ≤ u ≤ U at its default
tolerances. Both sides start from A and B, and are timed warm, in CPU seconds. The table shows, for each
family, the peer that took the least time.

One referee judges both sides, in plain NumPy. An input is valid if it obeys its bounds to 1e-6 of the largest
input and, once cut to them, ends within 1e-5 of the target's length.

- "optimal" is wrong if its input is not valid. It is also wrong if its energy is over 1% above that of
  another side's input that ends within 1e-11 and no further off.
- "infeasible" is wrong if another side's input ends within 1e-11.
- Any other answer is undecided.
"""

import argparse
import importlib.util
import time
import warnings
from collections import defaultdict
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse
from scipy.linalg import expm

import posqp

LIMIT = 10  # seconds
VALID, SHARP = 1e-5, 1e-11


class Case(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    target: np.ndarray
    steps: int
    x0: np.ndarray | None = None
    C: np.ndarray | None = None
    U: float | None = None
    tf: float | None = None  # continuous, with the input held on `steps` intervals


class Answer(NamedTuple):
    status: str
    u: np.ndarray | None


def lake(rng, n, inlets, goal):
    """Basins in a branching chain, each draining into an earlier one. A tracer is dosed upstream."""
    A = np.diag(rng.uniform(0.5, 0.8, n))
    for basin in range(1, n):
        A[rng.integers(max(0, basin - 3), basin), basin] = 0.95 - A[basin, basin]
    B = np.eye(n)[:, np.linspace(n - 1, 0, inlets, endpoint=False).astype(int)]
    if goal == "outlet":
        return Case(A, B, np.array([5.0]), 3 * n, C=np.eye(n)[:1], U=2)
    return Case(A, B, np.ones(n), 3 * n)


def opinions(rng, n, leaders, goal):
    """Averaging among random neighbours, with a tenth forgotten at each step."""
    links = (rng.random((n, n)) < 6 / n) + np.roll(np.eye(n), 1, axis=1) + np.eye(n)
    A, B = 0.9 * links / links.sum(axis=1, keepdims=True), np.eye(n)[:, rng.permutation(n)[:leaders]]
    if goal == "regions":
        return Case(A, B, np.array([1, 1.2, 1, 1.1]), 25, C=np.kron(np.eye(4), np.full(n // 4, 4 / n)))
    return Case(A, B, np.ones(n) if goal == "agree" else 1.0 + (np.arange(n) < n / 2), 25)


def building(rng, side, heaters, goal):
    """A floor of rooms that share walls and lose heat outside, warmed for six hours by a few heaters."""
    n, line = side**2, np.eye(side, k=1) + np.eye(side, k=-1)
    walls = 0.6 * (np.kron(line, np.eye(side)) + np.kron(np.eye(side), line))
    A = walls - np.diag(walls.sum(axis=1) + rng.uniform(0.05, 0.15, n))
    B, x0 = np.eye(n)[:, rng.permutation(n)[:heaters]], np.full(n, 12.0)
    if goal == "offices":
        return Case(A, B, np.full(3, 21.0), 24, x0, np.eye(n)[[0, n // 2, n - 1]], 80, 6)
    return Case(A, B, np.full(n, 21.0), 24, x0, None, 80, 6)


def warehouse(rng, n, sources, goal):
    """Stock that moves down a supply chain, with a little returned and a little lost."""
    passed = rng.uniform(0.3, 0.6, n)
    A = np.diag(0.93 - passed) + np.diag(passed[:-1], -1) + 0.05 * np.eye(n, k=1)
    target = np.full(n, 100.0) if goal == "level" else np.linspace(150, 50, n)
    return Case(A, np.eye(n)[:, :: n // sources], target, 2 * n, np.full(n, 20.0), U=200)


def forest(rng, n, planted, goal):
    """Size classes of trees that grow, die and seed. The smallest ones can be planted."""
    growth = rng.uniform(0.15, 0.3, n)
    A = np.diag(0.97 - growth) + np.diag(growth[:-1], -1)
    A[0, n // 2 :] += 0.05
    x0 = np.round(500 * 0.7 ** np.arange(n), 1)
    if goal == "timber":
        return Case(
            A, np.eye(n)[:, :planted], np.array([2000.0]), 60, x0, np.linspace(0, 1, n)[None] ** 2, 300
        )
    return Case(A, np.eye(n)[:, :planted], np.round(800 * 0.85 ** np.arange(n)), 60, x0)


FAMILIES = {
    "lakes": (lake, [(10, 2), (30, 3), (60, 10)], ["outlet", "even"]),
    "opinions": (opinions, [(20, 4), (100, 10), (100, 100), (200, 50)], ["regions", "agree", "split"]),
    "building": (building, [(3, 3), (5, 12), (8, 16)], ["offices", "all"]),
    "supply chain": (warehouse, [(8, 2), (24, 6), (60, 20)], ["level", "sloped"]),
    "forest": (forest, [(6, 1), (12, 2), (30, 3)], ["timber", "stand"]),
}


def rows(case):
    """R and d of R u = d."""
    (n, m), A, B = case.B.shape, case.A, case.B
    if case.tf is not None:
        A, B = np.hsplit(expm(np.pad(np.hstack([A, B]), ((0, m), (0, 0))) * case.tf / case.steps)[:n], [n])
    seen, blocks = np.eye(n) if case.C is None else case.C, []
    for _ in range(case.steps):
        blocks.append(seen @ B)
        seen = seen @ A
    return np.hstack(blocks[::-1]), case.target - (0 if case.x0 is None else seen @ case.x0)


def by_posqp(case):
    keys = {"xf" if case.C is None else "yf": case.target, "x0": case.x0, "U": case.U, "strict": False}
    if case.tf is None:
        problem = posqp.Problem(posqp.DiscreteSystem(case.A, case.B, C=case.C), steps=case.steps, **keys)
    else:
        system = posqp.ContinuousSystem(case.A, case.B, C=case.C)
        problem = posqp.Problem(system, tf=case.tf, intervals=case.steps, **keys)
    solution = posqp.solve(problem, time_limit=LIMIT)
    return Answer(solution.status, None if solution.u is None else solution.u.ravel())


def by_clarabel(case):
    R, d = rows(case)
    count, settings = R.shape[1], clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, LIMIT
    eye = sparse.identity(count, format="csc")
    blocks, sides = [sparse.csc_matrix(R), -eye], [d, np.zeros(count)]
    if case.U is not None:
        blocks, sides = [*blocks, eye], [*sides, np.full(count, case.U)]
    cones = [clarabel.ZeroConeT(len(d)), clarabel.NonnegativeConeT(count * (len(blocks) - 1))]
    matrix, side = sparse.vstack(blocks, "csc"), np.concatenate(sides)
    found = clarabel.DefaultSolver(eye, np.zeros(count), matrix, side, cones, settings).solve()
    status = {"Solved": "optimal", "PrimalInfeasible": "infeasible"}.get(str(found.status), "undecided")
    return Answer(status, np.array(found.x) if status == "optimal" else None)


def by_piqp(case):
    import piqp

    R, d = rows(case)
    count, solver = R.shape[1], piqp.SparseSolver()
    bounds = {"x_l": np.zeros(count), "x_u": np.full(count, case.U or np.inf)}
    solver.setup(sparse.identity(count, format="csc"), np.zeros(count), sparse.csc_matrix(R), d, **bounds)
    words = {piqp.PIQP_SOLVED: "optimal", piqp.PIQP_PRIMAL_INFEASIBLE: "infeasible"}
    status = words.get(solver.solve(), "undecided")
    return Answer(status, np.array(solver.result.x) if status == "optimal" else None)


def timed(side, case):
    times = []
    while not times or (sum(times) < 0.3 and len(times) < 3):
        began = time.process_time()
        answer = side(case)
        times.append(time.process_time() - began)
    return answer, min(times)


def verdicts(case, answers):
    """For each side: right, wrong or undecided."""
    (R, d), misses, energies = rows(case), {}, {}
    for name, (_, u) in answers.items():
        if u is not None:
            cut = u.clip(0, case.U)
            obeys = np.abs(u - cut).max() <= 1e-6 * np.abs(u).max()
            misses[name] = np.linalg.norm(R @ cut - d) / np.linalg.norm(case.target) if obeys else np.inf
            energies[name] = cut @ cut
    sharp = [name for name, miss in misses.items() if miss <= SHARP]

    def verdict(name, status):
        if status == "optimal":
            beaten = any(energies[name] > 1.01 * energies[k] and misses[k] <= misses[name] for k in sharp)
            return "right" if misses[name] <= VALID and not beaten else "wrong"
        if status == "infeasible":
            return "wrong" if sharp else "right"
        return "undecided"

    return {name: verdict(name, answer.status) for name, answer in answers.items()}


def line(family, results):
    """`results` has, for each side, the status, the verdict and the time of each problem."""
    seconds = {name: np.array([time for *_, time in each]) for name, each in results.items()}
    peer = min((name for name in results if name != "posqp"), key=lambda name: seconds[name].sum())
    cells = [family, len(results[peer]), sum(status == "optimal" for status, *_ in results["posqp"])]
    for name in ("posqp", peer):
        told = [verdict for _, verdict, _ in results[name]]
        cells += [peer] if name == peer else []
        cells += [f"{seconds[name].sum():.3f}", told.count("wrong"), told.count("undecided")]
    ahead = np.exp(np.mean(np.log(seconds[peer] / seconds["posqp"])))
    return f"| {' | '.join(map(str, cells))} | {ahead:.1f} |"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the families whose names have this text")
    parser.add_argument("-v", "--verbose", action="store_true", help="a line for each problem")
    args = parser.parse_args()
    if not (chosen := [family for family in FAMILIES if args.only in family]):
        parser.error(f"--only: found {args.only!r}, expected a part of one of {', '.join(FAMILIES)}")
    warnings.simplefilter("ignore")
    sides = {"posqp": by_posqp, "Clarabel": by_clarabel}
    if importlib.util.find_spec("piqp"):
        sides["PIQP"] = by_piqp
    results = defaultdict(lambda: defaultdict(list))
    for family in chosen:
        build, sizes, goals = FAMILIES[family]
        for size, goal in ((size, goal) for size in sizes for goal in goals):
            case = build(np.random.default_rng([args.seed, *size]), *size, goal)
            runs = {name: timed(side, case) for name, side in sides.items()}
            told = verdicts(case, {name: answer for name, (answer, _) in runs.items()})
            for name, (answer, seconds) in runs.items():
                for group in (family, "all"):
                    results[group][name].append((answer.status, told[name], seconds))
            if args.verbose:
                each = (f"{name} {a.status} ({told[name]}) {s:.3f} s" for name, (a, s) in runs.items())
                print(f"{family} {size} {goal}: {', '.join(each)}", flush=True)
    print(
        "| family | problems | within reach | posqp, s | wrong | undecided "
        "| fastest peer | peer, s | wrong | undecided | times as fast (geometric mean) |"
    )
    print("|---|--:|--:|--:|--:|--:|---|--:|--:|--:|--:|")
    for family in (*chosen, "all"):
        print(line(family, results[family]))


if __name__ == "__main__":
    main()
