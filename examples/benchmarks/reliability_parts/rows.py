"""The discrete kinds' state equations in fractions, and the constraints that they put on the inputs."""

from dataclasses import dataclass, replace

import numpy as np
from flint import fmpq

from .case import TIE, exact, zeros
from .exact_qp import Program

ROUNDED_PENCIL = fmpq(1, 10**9)  # docs/descriptor.md: the answers hold for a pencil this near


def simulate(case, u, x0):
    """The states 0..q for q + index rows of inputs."""
    if hasattr(case, "own_states"):
        return case.own_states(u, x0)
    pencil, n, steps = case.pencil, len(case.A), len(u) - case.index
    z = zeros(steps + 1, n)
    z[0] = (pencil.T_inverse @ x0)[:n] if pencil else x0
    memory = zeros(steps + 1, n)  # (−1)ʲ binom(α, j)
    memory[0] += 1
    for k in range(steps):
        z[k + 1] = case.A @ z[k] + case.B @ u[k]
        if case.alpha is not None:
            memory[k + 1] = memory[k] * (k - case.alpha) / (k + 1)
            z[k + 1] -= (memory[1 : k + 2] * z[k::-1]).sum(axis=0)
    if not pencil:
        return z
    w = zeros(len(u) + 1, case.index)
    for k in reversed(range(len(u))):
        w[k] = pencil.N @ w[k + 1] - pencil.B @ u[k]
    return np.hstack([z, w[: steps + 1]]) @ pencil.T.T


@dataclass(frozen=True)
class Row:
    """low ≤ free + effect · u ≤ high. A tie moves a side by `tie`. A miss is measured against `size`."""

    group: str
    effect: np.ndarray
    free: fmpq
    low: fmpq | None
    high: fmpq | None
    tie: fmpq
    size: fmpq

    def widened(self, ties):
        low = None if self.low is None else self.low - self.tie * ties
        high = None if self.high is None else self.high + self.tie * ties
        return replace(self, low=low, high=high)

    def excess(self, value):
        under = 0 if self.low is None else self.low - value
        over = 0 if self.high is None else value - self.high
        return max(under, over, 0)


def rows_of(case, steps):
    m, index = case.B.shape[1], case.index
    count, states = steps + index, len(case.x0)
    free = simulate(case, zeros(count, m), case.x0)
    pulses = zeros(m, count + index, m)
    pulses[range(m), index, range(m)] = fmpq(1)
    responses = np.stack([simulate(case, pulse, zeros(states)) for pulse in pulses], axis=2)
    largest = case.largest

    if hasattr(case, "own_states"):  # its response need not depend on the lag alone
        units = exact(np.eye(count * m, dtype=int)).reshape(-1, count, m)
        effects = np.stack([simulate(case, unit, case.x0) - free for unit in units], axis=2)

    def effect(k):
        if hasattr(case, "own_states"):
            return effects[k]
        return np.hstack([responses[max(k - j + index, 0)] for j in range(count)])

    def row(group, effect, free, low, high, size):
        tie = (abs(high) + min(abs(free), max(size, largest))) * TIE
        if case.pencil and case.pencil.rounded:
            tie = max(largest, abs(high)) * ROUNDED_PENCIL
        return Row(group, effect, free, low, high, tie, max(size, abs(high)))

    ends = zip(case.outputs @ effect(steps), case.outputs @ free[-1], case.target, case.size, strict=True)
    rows = [row("target", line, drift, wanted, wanted, size) for line, drift, wanted, size in ends]
    if case.start == "full":
        starts = zip(effect(0), free[0], case.x0, strict=True)
        rows += [row("start", line, drift, wanted, wanted, largest) for line, drift, wanted in starts]
    for k in range(1, steps + 1) if case.x_max else ():
        limits = zip(effect(k), free[k], case.x_max, strict=True)
        rows += [
            row("state_limit", e, drift, None, top, largest) for e, drift, top in limits if top is not None
        ]
    return rows


def program_of(case, rows, *, signed=False, factor=1):
    """The QP with these rows and U × `factor`. None drops U, and `signed` drops u ≥ 0."""
    m, count = len(case.Q), len(rows[0].effect)
    upper = [None] * m
    if case.U and factor is not None:
        upper = [None if top is None else top * factor for top in case.U]
    return Program(
        Q=case.Q,
        M=np.array([row.effect for row in rows]),
        low=[None if row.low is None else row.low - row.free for row in rows],
        high=[None if row.high is None else row.high - row.free for row in rows],
        lower=[None if signed else fmpq(0)] * count,
        upper=upper * (count // m),
    )
