"""The discrete kinds' state equations in fractions, and the constraints that they put on the inputs."""

from dataclasses import dataclass, replace

import numpy as np
from flint import fmpq

from .case import TIE, exact, identity, zeros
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
    wanted: fmpq | None = None  # the target itself, at which the closed form aims

    @property
    def is_equality(self):
        return self.low is not None and self.low == self.high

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

    def row(group, effect, free, wanted, size, below=0, above=0):
        """It may lie `below` and `above` what is wanted. None is any amount."""
        width = max(below or 0, above or 0)
        tie = (abs(wanted) + width + min(abs(free), max(size, largest))) * TIE
        if case.is_rounded:
            tie = max(largest, abs(wanted), width) * ROUNDED_PENCIL
        low, high = None if below is None else wanted - below, None if above is None else wanted + above
        return Row(group, effect, free, low, high, tie, max(size, abs(wanted), width), wanted)

    rows, margins = [], case.tolerance or [0] * len(case.target)
    ends = case.outputs @ effect(steps), case.outputs @ free[-1], case.target, case.size
    for *end, margin in zip(*ends, margins, strict=True):
        below, above = None if case.aim == "at_most" else margin, None if case.aim == "at_least" else margin
        rows.append(row("target", *end, below, above))
    if case.start == "full":
        starts = zip(effect(0), free[0], case.x0, strict=True)
        rows += [row("start", line, drift, wanted, largest) for line, drift, wanted in starts]
    for group, limits, sides in (("state_limit", case.x_max, (None, 0)), ("x_min", case.x_min, (0, None))):
        for k in range(1, steps + 1) if limits else ():
            each = zip(effect(k), free[k], limits, strict=True)
            rows += [row(group, e, drift, at, largest, *sides) for e, drift, at in each if at is not None]
    return rows + input_rows(case, count)


def input_rows(case, count):
    """Those of the budget and the rate."""
    m, rows = len(case.Q), []
    inputs = identity(count * m).reshape(count, m, -1) if case.budget or case.rate else None
    duration = exact(case.tf).item() / case.intervals if case.intervals else 1
    for j, total in enumerate(case.budget or ()):
        if total is not None:
            effect = inputs[:, j].sum(axis=0) * duration
            rows.append(Row("budget", effect, fmpq(0), None, total, abs(total) * TIE, abs(total)))
    for j, rate in enumerate(case.rate or ()):
        for change in np.diff(inputs[:, j], axis=0) if rate is not None else ():
            rows.append(Row("rate", change, fmpq(0), -rate, rate, rate * TIE, rate))
    return rows


def program_of(case, rows, *, signed=False, factor=1):
    """The QP with these rows and U × `factor`. None drops U, and `signed` drops the lower bound."""
    m, count = len(case.Q), len(rows[0].effect)
    lower, upper = [None] * m if signed else case.u_min or [fmpq(0)] * m, [None] * m
    if case.U and factor is not None:
        upper = [None if top is None else top + (factor - 1) * abs(top) for top in case.U]
    return Program(
        Q=case.Q,
        M=np.array([row.effect for row in rows]),
        low=[None if row.low is None else row.low - row.free for row in rows],
        high=[None if row.high is None else row.high - row.free for row in rows],
        lower=lower * (count // m),
        upper=upper * (count // m),
    )
