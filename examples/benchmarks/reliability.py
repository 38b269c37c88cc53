"""Solve seeded random problems of every kind, and recheck each answer twice.

    python examples/benchmarks/reliability.py --count 5000 --jobs 2

The first recheck shares no code with posqp: it rebuilds the rows from the state equations in fractions
(continuous: from the power series, at 600 bits) and tests the certificate against them. Where a feasible
input was planted, it also tests the answer against that input. The second is `posqp.verify` on the JSON.
A `bound_needed` is also tried, by solving again with U raised by it.
`--show K` prints problem K as a problem file.
"""

import argparse
import itertools
import json
import math
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from fractions import Fraction
from functools import partial

import flint
import numpy as np

import posqp

KINDS = ("discrete", "fractional", "descriptor", "continuous")
SHAPES = ("dense", "sparse", "monomial", "growing", "mixed_units", "repeated", "signed")
TARGETS = ("inside", "inside", "face", "corner", "beyond", "arbitrary")
TIE = Fraction(4, 10**12)
ROUNDED = Fraction(1, 10**9)  # a continuous response is known to posqp only to rounding

exact = np.vectorize(lambda x: Fraction(str(x)), otypes=[object])
binary = np.vectorize(Fraction, otypes=[object])


@dataclass
class Case:
    """The states are free[k] + effect[k] @ u for k = 0..steps."""

    label: str
    problem: posqp.Problem
    effect: np.ndarray
    free: np.ndarray
    xf: np.ndarray
    x0: np.ndarray
    U: np.ndarray
    planted: np.ndarray | None  # an admissible input that reaches the target


def matrices(rng, n, m, shape):
    A, B = rng.integers(0, 10, (n, n)), rng.integers(0, 10, (n, m))
    if shape == "sparse":
        A, B = A * (rng.random((n, n)) < 0.4) * 2, B * (rng.random((n, m)) < 0.6)
    if shape == "monomial":
        A, B = (A + 1) * np.roll(np.eye(n, dtype=int), 1, 0) * n, (B + 1) * np.eye(n, m, dtype=int)
    if shape == "repeated":
        A[-1], B[-1], B[:, -1] = A[0], B[0], B[:, 0]
    if shape == "signed":
        A, B = A - 4, B - 3
    A, B = exact(A) * Fraction(4 if shape == "growing" else 1, 5 * n), exact(B) / 5
    if shape == "mixed_units":
        units = np.array([Fraction(10) ** int(k) for k in rng.integers(-6, 7, n)])
        A, B = A * units[:, None] / units, B * units[:, None]
    return A, B


def stepped(step, alpha, count):
    """Φ[0..count] of the Grünwald–Letnikov recursion, which at order 1 gives the powers."""
    phi, weights = [exact(np.eye(len(step), dtype=int))], [alpha]
    for k in range(count):
        weights.append(weights[-1] * (k + 1 - alpha) / (k + 2))
        phi.append(step @ phi[k] + sum(weights[j] * phi[k - j] for j in range(1, k + 1) if weights[j]))
    return phi


def mittag_leffler(A, alpha, t, offset):
    """Σ Aᵏ t^p / Γ(p + 1) with p = (k + offset)α: the free response, or with offset 1 the step response."""
    n = len(A)
    if t == 0:
        return exact(np.eye(n, dtype=int) * (1 - offset))
    with flint.ctx.workprec(600):
        a, t = (flint.arb(flint.fmpq(x.numerator, x.denominator)) for x in (alpha, t))
        matrix = flint.arb_mat(n, n, [flint.fmpq(x.numerator, x.denominator) for x in A.flat])
        power, total = matrix**0, flint.arb_mat(n, n)
        for k in itertools.count():
            term = power * (t ** ((k + offset) * a) * ((k + offset) * a + 1).rgamma())
            total, power = total + term, power * matrix
            if k % 16 == 15 and all(abs(x) < 1e-60 for x in term.entries()):
                break
        return np.array([Fraction(x.mid().str(40, radius=False)) for x in total.entries()]).reshape(n, n)


def build(rng, kind, shape):
    """The system, its horizon, the effect of an input at each lag, and the free response at each step."""
    n, m = int(rng.integers(1, 7)), int(rng.integers(1, 4))
    q = int(rng.integers(1, 40 if rng.random() < 0.15 else 13))
    A, B = matrices(rng, n, m, shape)
    alpha, eye = Fraction(int(rng.integers(3, 11)), 10), exact(np.eye(n, dtype=int))
    if kind == "continuous":
        A, alpha, q = A - eye, max(alpha, Fraction(3, 5)), min(q, 8)
        free, step = ([mittag_leffler(A, alpha, Fraction(k, q), o) for k in range(q + 1)] for o in (0, 1))
        lags = {k: (step[k] - step[k - 1]) @ B for k in range(1, q + 1)}
        return posqp.ContinuousSystem(A, B, alpha), {"tf": 1, "intervals": q}, lags, free
    phi = stepped(A, alpha if kind == "fractional" else Fraction(1), q)
    lags = {k + 1: phi[k] @ B for k in range(q)}
    if kind == "discrete":
        return posqp.DiscreteSystem(A, B), {"steps": q}, lags, phi
    if kind == "fractional":
        return posqp.FractionalSystem(A - alpha * eye, B, alpha), {"steps": q}, lags, phi
    # A Weierstrass form with one nilpotent chain, hidden by mixing the equations.
    index = int(rng.integers(1, 4))
    N, B2 = np.eye(index, k=1, dtype=int), -exact(rng.integers(1, 4, (index, m)))
    mix = np.tril(rng.integers(-1, 2, (n + index, n + index)), -1) + np.eye(n + index, dtype=int)

    def blocks(slow, fast):
        whole = exact(np.zeros((n + index, n + index), int))
        whole[:n, :n], whole[n:, n:] = slow, exact(fast)
        return whole

    mix, ahead = exact(mix), [-exact(np.linalg.matrix_power(N, k)) @ B2 for k in range(index)]
    system = posqp.DescriptorSystem(
        mix @ blocks(eye, N), mix @ blocks(A, np.eye(index)), mix @ np.vstack([B, B2])
    )
    lags = {k: np.vstack([block, 0 * B2]) for k, block in lags.items()}
    lags |= {-k: np.vstack([0 * B, block]) for k, block in enumerate(ahead)}
    horizon = {"steps": q, "start": str(rng.choice(["slow", "full"]))}
    return system, horizon, lags, [blocks(block, 0 * N) for block in phi]


def make_case(seed, number):
    rng = np.random.default_rng([seed, number])
    kind, shape, target = KINDS[number % 4], rng.choice(SHAPES), rng.choice(TARGETS)
    system, horizon, lags, phi = build(rng, kind, shape)
    n, m, q, count = system.n, system.m, len(phi) - 1, len(phi) - min(lags)
    effect = np.array([np.hstack([lags.get(k - j, 0 * lags[1]) for j in range(count)]) for k in range(q + 1)])
    u = exact(rng.integers(1, 10, count * m)) / 10
    if target in ("face", "corner"):
        u *= rng.random(len(u)) < 0.3
    if target == "corner":
        u = exact((u > 0).astype(int))
    bounded, strict = target in ("corner", "beyond") or rng.random() < 0.5, bool(rng.random() < 0.5)
    x0 = exact(rng.integers(0, 3, n) * (rng.random() < 0.25))
    free = np.array([block @ x0 for block in phi])
    x = free + effect @ (u * (3 if target == "beyond" else 1))
    xf = exact(rng.integers(0, 5, n)) if target == "arbitrary" else x[-1]
    x0 = x[0] if target != "arbitrary" else x0
    root = rng.integers(-2, 3, (m, m))
    Q = root @ root.T + np.eye(m, dtype=int) if rng.random() < 0.2 else 10.0 ** rng.integers(-2, 3, m)
    x_max = x[1:].max(axis=0) + abs(x[1:]).max(axis=0) / 20 if rng.random() < 0.15 and q < 13 else None
    problem = posqp.Problem(
        system, xf, x0=x0, Q=Q, U=1 if bounded else None, strict=strict, x_max=x_max, **horizon
    )
    admissible = target in ("inside", "face") or (target == "corner" and not strict)
    U = np.full(len(u), Fraction(1) if bounded else math.inf, dtype=object)
    return Case(f"{kind} {shape} {target}", problem, effect, free, xf, x0, U, u if admissible else None)


def rows_of(case, certificate, lead):
    """The rows M u = d (from `equalities` on, M u ≤ d), their scales, and the certificate's weights."""

    def part(name):
        fractions = getattr(certificate, f"{name}_exact")
        return binary(getattr(certificate, name)) if fractions is None else fractions

    problem, blocks = case.problem, [(case.effect[-1], case.xf, case.free[-1], part(lead))]
    if certificate.start_multiplier is not None:
        blocks.append((case.effect[0], case.x0, case.free[0], part("start_multiplier")))
    equalities = sum(len(block[1]) for block in blocks)
    if problem.x_max is not None:
        limit = exact(np.broadcast_to(np.array(problem.to_dict()["x_max"], dtype=object), len(case.xf)))
        blocks += [
            (case.effect[k], limit, case.free[k], -y) for k, y in enumerate(part("limit_multiplier"), 1)
        ]
    M, wanted, free, y = map(np.concatenate, zip(*blocks, strict=True))
    return M, wanted - free, abs(wanted) + abs(free), y, equalities


def optimum_fault(case, solution):
    problem, u = case.problem, binary(solution.u).ravel()
    M, d, scale, y, equalities = rows_of(case, solution.certificate, "multiplier")
    Q = exact(problem.Q) / (problem.intervals or 1)
    pressed = (u.reshape(-1, len(Q)) @ Q).ravel()
    energy, over = u @ pressed, M @ u - d
    scale = scale + abs(M) @ (u + (max(u) / 10**4 if problem.tf else 0))
    if any(u < 0) or any(u >= case.U if problem.strict else u > case.U):
        return "a bound is broken"
    if any(over > scale / 10**8) or any((-over > scale / 10**8)[:equalities]):
        return "a row is missed"
    if any(y[equalities:] > 0) or abs(Fraction(solution.energy) - energy) > energy / 10**9:
        return "a multiplier's sign or the energy is wrong"
    if case.planted is not None:
        planted = case.planted @ (case.planted.reshape(-1, len(Q)) @ Q).ravel()
        if energy > planted * (1 + Fraction(1, 10**6)):
            return "the planted input is cheaper"
    diagonal = not np.any(problem.Q - np.diag(problem.Q.diagonal()))
    floor = Q.diagonal() if diagonal else np.full(len(Q), Fraction(1, problem.intervals or 1))  # Q ⪰ I
    floor, gradient = np.tile(floor, len(u) // len(Q)), pressed - y @ M
    move = np.minimum(np.maximum(u - gradient / floor, 0), case.U) - u
    if solution.tie:  # the answer is for data within a tie of these
        over = over - np.clip(over, -TIE * scale, TIE * scale)
    lower = energy - 2 * y @ over + move @ (2 * gradient + floor * move)
    return None if abs(energy - lower) <= energy / 10**6 else f"the bound is {float(lower):.9g}"


def infeasible_fault(case, solution):
    if case.planted is not None:
        return "a planted input is admissible"
    M, d, scale, y, equalities = rows_of(case, solution.certificate, "separator")
    z, asked, reason = y @ M, y @ d, solution.reason
    noise = (
        ROUNDED
        if case.problem.tf
        else 0
        if solution.certificate.arithmetic in ("double", "rational")
        else TIE**2
    )
    z = np.where(abs(z) <= noise * max(abs(y) @ abs(M)), 0, z)
    offered = sum(case.U[z > 0] * z[z > 0])
    holds = {
        "inconsistent_start": asked > 0 and not any(z),
        "outside_range": asked > 0 and not any(z),
        "outside_cone": asked > 0 and not any(z > 0),
        "touches_bound": case.problem.strict
        and 0 < offered <= asked + max(TIE, noise) * (abs(y) @ scale + offered),
    }.get(reason, asked > offered)
    return None if holds and not any(y[equalities:] > 0) else f"the separator does not show {reason}"


def bound_fault(case, solution):
    """A separator only shows that no lower factor would do."""
    if solution.reason != "bound_too_low" or solution.bound_needed is None:
        return None
    raised = posqp.solve(case.problem.replace(U=case.problem.U * solution.bound_needed * (1 + 1e-5)))
    return "bound_needed is not enough" if raised.reason == "bound_too_low" else None


def run(seed, number):
    try:
        case = make_case(seed, number)
    except posqp.InputError as error:  # such as a pencil that is too close to call
        return number, f"{KINDS[number % 4]} refused", "undecided", str(error), 0.0
    began = time.perf_counter()
    try:
        solution = posqp.solve(case.problem)
    except Exception as error:  # a crash is a finding too
        return number, case.label, "wrong", repr(error), 0.0
    seconds = time.perf_counter() - began
    if solution.status == "undecided":
        return number, case.label, "undecided", solution.message, seconds
    fault = (optimum_fault if solution.status == "optimal" else infeasible_fault)(case, solution)
    fault = fault or bound_fault(case, solution)
    verified = posqp.verify(json.loads(json.dumps(solution.to_dict())))
    if fault or verified.status == "rejected":
        return (
            number,
            case.label,
            "wrong",
            f"{solution.status}, tie={solution.tie}: {fault}; {verified.message}",
            seconds,
        )
    return number, case.label, solution.status, "" if verified.ok else verified.message, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--show", type=int, metavar="K")
    args = parser.parse_args()
    if args.show is not None:
        print(json.dumps(make_case(args.seed, args.show).problem.to_dict()))
        return 0
    tally, times = Counter(), []
    with ProcessPoolExecutor(args.jobs) as pool:
        for number, label, outcome, note, seconds in pool.map(partial(run, args.seed), range(args.count)):
            tally.update([(label.split()[0], outcome), ("all", outcome)])
            times.append(seconds)
            if note:
                print(f"{number} ({label}) {outcome}: {note}", flush=True)
    outcomes = ("optimal", "infeasible", "undecided", "wrong")
    print(f"\n| kind | {' | '.join(outcomes)} |\n|---|{'--:|' * len(outcomes)}")
    for kind in (*KINDS, "all"):
        print(f"| {kind} | {' | '.join(str(tally[kind, outcome]) for outcome in outcomes)} |")
    print(f"\nSeconds to solve: median {np.median(times):.3f}, most {max(times):.1f}")
    return int(tally["all", "wrong"] > 0 or tally["all", "undecided"] >= 0.005 * args.count)


if __name__ == "__main__":
    sys.exit(main())
