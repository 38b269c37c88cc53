"""Time posqp beside other solvers, with each one's error, and print Markdown tables.

    pip install ".[benchmark]" nctpy
    OPENBLAS_NUM_THREADS=1 python examples/benchmarks/solvers.py [--cap SECONDS] [--saturated SHARE] [--quick]

Every solver starts from A, B and the target, at its default settings, and building its model counts toward
its time. Imports do not. cvxpy and PIQP get the faster of two formulations. The errors are measured against
an optimum that is known by construction, so posqp is judged like the others.
"""

import argparse
import importlib
import multiprocessing
import os
import time
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp

# States, inputs and steps, and the spectral radius: long horizons get slow systems, so that all steps matter.
SHAPES = [
    (2, 1, 4, 0.9),
    (50, 25, 100, 0.98),
    (20, 5, 2000, 0.999),
    (200, 100, 50, 0.95),
    (200, 200, 100, 0.95),
]
CONTINUOUS_STATES = [50, 200]
DENSE_BYTES = 1e9


class NoAnswer(Exception):
    pass


def reachability(A, B, steps):
    """In time order: the last columns belong to the last input."""
    blocks = [B]
    for _ in range(steps - 1):
        blocks.append(A @ blocks[-1])
    return np.hstack(blocks[::-1])


def network(n, rng):
    """A ring, so that every node is reached, and three more links from each node."""
    A = np.zeros((n, n))
    nodes = np.arange(n)
    A[rng.integers(n, size=(3, n)), nodes] = rng.random((3, n))
    A[(nodes + 1) % n, nodes] = rng.uniform(0.5, 1, n)
    return A


def bounded_case(n, m, steps, radius, saturated, rng):
    """For any λ, u = clip(Rᵀλ, 0, 1) meets the optimality conditions for the target R u.

    λ comes from the closed form for a random target, scaled so that the share `saturated` is at 1.
    """
    A = network(n, rng)
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    B = np.eye(n)[:, rng.choice(n, m, replace=False)]
    R = reachability(A, B, steps)
    bursts = rng.random(m * steps) * (rng.random(m * steps) < 0.5)
    unclipped = R.T @ np.linalg.solve(R @ R.T, R @ bursts)
    best = np.clip(unclipped / np.quantile(unclipped, 1 - saturated), 0, 1)
    xf = R @ best

    def errors(u):
        u = np.ravel(u)
        miss = np.abs(R @ u - xf).max() / xf.max()
        return abs(u @ u / (best @ best) - 1), miss, max(0, -u.min(), u.max() - 1)

    return (A, B, xf, steps), errors


def unconstrained_case(n, rng):
    """A symmetric network with an input at each node, over one time unit. Its modes give the energy."""
    A = network(n, rng)
    A = A + A.T
    A = A / (1 + np.linalg.eigvalsh(A)[-1]) - np.eye(n)
    x0, xf = rng.random((2, n))
    rates, modes = np.linalg.eigh(A)
    left = modes.T @ xf - np.exp(rates) * (modes.T @ x0)
    least = np.sum(left**2 * 2 * rates / np.expm1(2 * rates))
    return (A, x0, xf), lambda energy: (abs(energy / least - 1),)


def with_posqp(solver, A, B, xf, steps):
    import posqp

    problem = posqp.Problem(posqp.DiscreteSystem(A, B), xf, steps, U=1, strict=False)
    solution = posqp.solve(problem, solver)
    if solution.u is None:
        raise NoAnswer(solution.status)
    return solution.u


def with_cvxpy(solver, staged, A, B, xf, steps):
    import cvxpy as cp

    n, m = B.shape
    if staged:
        u, x = cp.Variable((steps, m)), cp.Variable((steps + 1, n))
        moves = x[:-1] @ sp.csr_array(A.T) + u @ sp.csr_array(B.T)
        dynamics = [x[0] == 0, x[1:] == moves, x[-1] == xf]
    else:
        u = cp.Variable(steps * m)
        dynamics = [reachability(A, B, steps) @ u == xf]
    model = cp.Problem(cp.Minimize(cp.sum_squares(u)), [*dynamics, u >= 0, u <= 1])
    model.solve(solver=solver)
    if u.value is None:
        raise NoAnswer(model.status)
    return u.value


def with_piqp(staged, A, B, xf, steps):
    import piqp

    n, m = B.shape
    solver = piqp.SparseSolver()
    if staged:  # the variables are u[0], x[1], u[1], x[2], …
        now = sp.kron(sp.eye(steps), sp.csr_matrix(np.hstack([B, -np.eye(n)])), format="csr")
        before = sp.kron(sp.eye(steps, k=-1), sp.csr_matrix(np.hstack([0 * B, A])), format="csr")
        rows = sp.vstack([now + before, sp.eye(n, steps * (n + m), k=steps * (n + m) - n)], format="csc")
        rhs, is_input = np.r_[np.zeros(steps * n), xf], np.tile(np.arange(n + m) < m, steps)
        solver.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
    else:
        rows, rhs, is_input = sp.csc_matrix(reachability(A, B, steps)), xf, np.ones(steps * m, bool)
    bounds = {"x_l": np.where(is_input, 0, -np.inf), "x_u": np.where(is_input, 1, np.inf)}
    solver.setup(sp.diags(2.0 * is_input, format="csc"), np.zeros(len(is_input)), rows, rhs, **bounds)
    if (status := solver.solve()) != piqp.PIQP_SOLVED:
        raise NoAnswer(status.name)
    return solver.result.x[is_input]


def with_daqp(A, B, xf, steps):
    import daqp

    count = steps * B.shape[1]
    if 8 * count**2 > DENSE_BYTES:
        raise NoAnswer(f"not run: its dense Hessian takes {8e-9 * count**2:.1f} GB")
    equality = 5
    senses = np.r_[np.zeros(count), np.full(len(xf), equality)].astype(np.intc)
    upper, lower = np.r_[np.ones(count), xf], np.r_[np.zeros(count), xf]
    rows = np.ascontiguousarray(reachability(A, B, steps))
    u, _, flag, _ = daqp.solve(2 * np.eye(count), np.zeros(count), rows, upper, lower, senses)
    if flag < 1:
        raise NoAnswer(f"exit flag {flag}")
    return u


def posqp_formula(A, x0, xf):
    import posqp

    formula = posqp.closed_form(posqp.Problem(posqp.ContinuousSystem(A, "identity"), xf, x0=x0, tf=1))
    if not formula.defined:
        raise NoAnswer("undefined")
    return formula.energy


def with_nctpy(A, x0, xf):
    from nctpy.energies import get_control_inputs, integrate_u

    _, u, _ = get_control_inputs(A, 1, np.eye(len(A)), x0, xf, system="continuous", S=np.zeros_like(A))
    return integrate_u(u).sum() / 1000  # it counts each step of 0.001 as one unit of time


def with_scipy(A, x0, xf):
    """The Gramian from a Lyapunov equation: the energy alone, without inputs or any check."""
    step = scipy.linalg.expm(A)
    gramian = scipy.linalg.solve_continuous_lyapunov(A, step @ step.T - np.eye(len(A)))
    return (xf - step @ x0) @ np.linalg.solve(gramian, xf - step @ x0)


# Each solver's library, and its formulations.
BOUNDED = {
    "posqp, auto": ("posqp", [partial(with_posqp, "auto")]),
    "posqp, osqp": ("posqp", [partial(with_posqp, "osqp")]),
    "cvxpy, OSQP": ("cvxpy", [partial(with_cvxpy, "OSQP", staged) for staged in (True, False)]),
    "cvxpy, Clarabel": ("cvxpy", [partial(with_cvxpy, "CLARABEL", staged) for staged in (True, False)]),
    "PIQP": ("piqp", [partial(with_piqp, staged) for staged in (True, False)]),
    "DAQP": ("daqp", [with_daqp]),
}
UNCONSTRAINED = {
    "posqp, closed form": ("posqp", [posqp_formula]),
    "nctpy": ("nctpy.energies", [with_nctpy]),
    "SciPy by hand": ("scipy", [with_scipy]),
}


def child(pipe, library, run, data, small):
    """Send None when ready, then the time and answer of each run, or a text that says why there is none."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # solvers print from C
    try:
        importlib.import_module(library)
        run(*small)
        pipe.send(None)
        while True:
            began = time.perf_counter()
            answer = run(*data)
            pipe.send((time.perf_counter() - began, answer))
            run(*small)  # displaces whatever a library has cached about the last system
    except ModuleNotFoundError as error:
        pipe.send(f"{error.name} is not installed")
    except NoAnswer as error:
        pipe.send(str(error))
    except Exception as error:
        pipe.send(f"failed: {type(error).__name__}")


def measure(library, run, data, small, cap):
    """The best of up to seven runs within two seconds, as (seconds, answer), or a text."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=child, args=(theirs, library, run, data, small))
    process.start()
    theirs.close()
    runs = []
    try:
        message = ours.recv()
        while not isinstance(message, str) and len(runs) < 7 and sum(s for s, _ in runs) < 2:
            message = ours.recv() if ours.poll(cap) else f"over {cap:g} s"
            runs += [] if isinstance(message, str) else [message]
    except EOFError:
        message = "crashed"
    finally:
        process.kill()
        process.join()
    return min(runs, key=lambda each: each[0]) if runs else message


def print_table(header, solvers, cases, small, cap):
    print("| " + " | ".join(header) + " |\n|---|---|" + "---:|" * (len(header) - 2))
    for name, (data, errors) in cases:
        for solver, (library, forms) in solvers.items():
            best = None
            for run in forms:
                # A second formulation only matters if it is faster.
                limit = min(cap, 2 * best[0] + 0.5) if isinstance(best, tuple) else cap
                found = measure(library, run, data, small, limit)
                if best is None or (
                    isinstance(found, tuple) and (isinstance(best, str) or found[0] < best[0])
                ):
                    best = found
            if isinstance(best, str):
                cells = [best] + [""] * (len(header) - 3)
            else:
                milliseconds = f"{1e3 * best[0]:,.{0 if best[0] > 0.1 else 1 if best[0] > 0.01 else 2}f}"
                cells = [milliseconds, *(f"{error:.0e}" if error else "0" for error in errors(best[1]))]
            print("| " + " | ".join([name, solver, *cells]) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--cap", type=float, default=60, help="seconds for one solve (default: 60)")
    parser.add_argument("--saturated", type=float, default=0.05, help="share of the inputs at their bound")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="only the smallest problem of each table")
    args = parser.parse_args()
    rng, count = np.random.default_rng(args.seed), 1 if args.quick else None

    header = ["states, inputs, steps", "solver", "ms", "energy error", "target miss", "outside the bounds"]
    cases = [
        (", ".join(map(str, shape[:3])), bounded_case(*shape, args.saturated, rng))
        for shape in SHAPES[:count]
    ]
    print(f"With {args.saturated:.0%} of the optimal inputs at their upper bound, and seed {args.seed}:\n")
    print_table(header, BOUNDED, cases, bounded_case(2, 2, 3, 0.9, 0.1, rng)[0], args.cap)
    print()
    header = ["states (continuous, unconstrained)", "solver", "ms", "energy error"]
    cases = [(str(n), unconstrained_case(n, rng)) for n in CONTINUOUS_STATES[:count]]
    print_table(header, UNCONSTRAINED, cases, unconstrained_case(3, rng)[0], args.cap)


if __name__ == "__main__":
    main()
