"""Problems with delays, with a fractional pencil, and with an E in continuous time.

Each is drawn as a problem of an older kind, and then widened. Its states follow from the definitions alone.
"""

from dataclasses import dataclass

import numpy as np
from flint import fmpq

from .case import Case, Pencil, doubles, exact, identity, written, zeros
from .draw import (
    TARGETS,
    arbitrary_target,
    continuous,
    discrete,
    matrices,
    pick,
    planted_input,
    powers_of_ten,
)
from .exact_qp import solved


def difference(x, alpha):
    """Δ^α x[k+1] for each k, which is one row fewer."""
    weights = [alpha * 0 + 1]
    for k in range(len(x)):
        weights.append(weights[-1] * (k - alpha) / (k + 1))
    rows = [sum(weights[j] * x[k - j] for j in range(k + 1)) for k in range(1, len(x))]
    return np.array(rows).reshape(-1, x.shape[1])


def next_state(x, right, alpha):
    """The state after x whose difference, or which itself, is the right side."""
    return right if alpha is None else right - difference(np.vstack([x, right * 0]), alpha)[-1]


@dataclass
class Delayed(Case):
    A_delayed: dict | None = None
    B_delayed: dict | None = None
    x_past: np.ndarray | None = None

    @property
    def largest(self):
        return max(super().largest, abs(self.x_past).max())

    @property
    def size(self):
        return np.maximum(super().size, abs(self.outputs).sum(axis=1) * abs(self.x_past).max())

    def own_states(self, u, x0):
        history, x = dict(zip(range(-1, -len(self.x_past) - 1, -1), self.x_past, strict=True)), x0[None]
        for k in range(len(u)):
            history[k], right = x[k], self.A @ x[k] + self.B @ u[k]
            right += sum(M @ history[k - j] for j, M in self.A_delayed.items() if k - j in history)
            right += sum(M @ u[k - j] for j, M in self.B_delayed.items() if j <= k)
            x = np.vstack([x, next_state(x, right, self.alpha)])
        return x

    def as_keys(self):
        tables = {key: getattr(self, key) for key in ("A_delayed", "B_delayed")}
        keys = {key: {j: written(M) for j, M in table.items()} for key, table in tables.items()}
        return super().as_keys() | keys | ({"x_past": written(self.x_past)} if self.A_delayed else {})


class FractionalPencil(Case):
    def own_states(self, u, x0):
        pencil, steps = self.pencil, len(u) - self.index
        z = (pencil.T_inverse @ x0)[None, : len(self.A)]
        for k in range(steps):
            z = np.vstack([z, next_state(z, self.A @ z[k] + self.B @ u[k], self.alpha)])
        w = -u @ pencil.B.T
        for _ in range(1, self.index):  # w = N Δw − B u, which is right after as many rounds as the index
            w = difference(w, self.alpha) @ pencil.N.T - u[: len(w) - 1] @ pencil.B.T
        return np.hstack([z, w[: steps + 1]]) @ pencil.T.T

    def as_keys(self):
        return super().as_keys() | {"alpha": written(self.alpha)}


@dataclass
class WithE(Case):
    """The referee sees A, B and `direct`. posqp gets `equations`: an E, A and B with the same solutions."""

    equations: dict | None = None

    def as_keys(self):
        return super().as_keys() | {key: written(matrix) for key, matrix in self.equations.items()}


def retargeted(rng, case):
    """With a target, and limits, that suit the widened system."""
    aim = pick(rng, TARGETS)
    x = case.own_states(planted_input(rng, case, case.steps + case.index, aim), case.x0)
    case.target, case.x_max, case.label = case.outputs @ x[-1], None, f"{case.label.partition(',')[0]}, {aim}"
    if aim == "arbitrary" or not case.target.any():
        case.target = arbitrary_target(rng, case)
    else:
        case.x0 = x[0]
    if rng.random() < 0.2:
        case.x_max = list(x[1:].max(axis=0) * pick(rng, (fmpq(9, 10), 1, fmpq(21, 20))))
    if rng.random() < 0.15:
        case.steps = None
    return case


def delays(rng):
    case = Delayed(**vars(discrete(rng, pick(rng, ("discrete", "fractional")), steps=(1, 9))))
    (n, m), shape = case.B.shape, pick(rng, ("dense", "sparse", "signed"))
    case.A_delayed, case.B_delayed = (
        {int(j): matrices(rng, n, m, shape)[side] / 2 for j in rng.integers(1, 5, pick(rng, (0, 1, 1, 2)))}
        for side in (0, 1)
    )
    has_past = bool(case.A_delayed) and rng.random() < 0.5
    case.x_past = exact(rng.integers(0, 4, (rng.integers(1, 5), n)) * has_past) / 5
    return retargeted(rng, case)


def unimodular(rng, size):
    return exact(np.tril(rng.integers(-1, 2, (size, size)), -1) + np.eye(size, dtype=int))


def fractional_descriptor(rng):
    case = FractionalPencil(**vars(discrete(rng, states=2, steps=(1, 6))))
    (n, m), index = case.B.shape, pick(rng, (1, 2, 2, 3, 4))
    case.kind, case.start, case.alpha = (
        "descriptor",
        pick(rng, ("slow", "full")),
        fmpq(int(rng.integers(2, 11)), 10),
    )
    case.A, size = case.A - identity(n) * case.alpha, n + index
    T = unimodular(rng, size) if rng.random() < 0.3 else identity(size)
    N, B = exact(np.eye(index, k=1, dtype=int)), -exact(rng.integers(0, 4, (index, m)))
    case.pencil = Pencil(N, B, T, solved(T, identity(size)), unimodular(rng, size), False)
    case.x0 = np.append(case.x0, zeros(index))
    if case.C is not None:
        case.C = np.hstack([case.C, exact(rng.integers(0, 2, (len(case.C), index)))])
    return retargeted(rng, case)


def with_algebraic_state(rng, case):
    """One more state, K x + direct·u. The referee has it as a state with the derivative K D^α x."""
    n, m = case.B.shape
    K = exact(rng.integers(-1, 3, (1, n))) / (2 * n)
    direct = exact(rng.integers(0, 3, (1, m)) * (bool(case.intervals) or case.C is not None)) / 2
    case.equations = {
        "E": exact(np.diag([1] * n + [0])),
        "A": np.block([[case.A, zeros(n, 1)], [K, -identity(1)]]),
        "B": np.vstack([case.B, direct]),
    }
    case.A, case.B = (
        np.hstack([np.vstack([case.A, K @ case.A]), zeros(n + 1, 1)]),
        np.vstack([case.B, K @ case.B]),
    )
    case.direct, case.alpha = np.vstack([zeros(n, m), direct]), np.append(case.alpha, case.alpha[0])
    case.x0, case.x_max = np.append(case.x0, K @ case.x0), case.x_max and [*case.x_max, None]
    if case.C is None:
        case.target = np.append(case.target, K @ case.target + direct.sum() * pick(rng, (0, fmpq(1, 2))))
    else:
        case.C = np.hstack([case.C, zeros(len(case.C), 1) + bool(case.intervals)])


def with_E(rng):
    case = WithE(**vars(continuous(rng, held=rng.random() < 0.7, limits=0.1, states=(1, 2, 2, 3))))
    case.equations = {"E": identity(len(case.A)), "A": case.A, "B": case.B}
    # In a stiff system, the referee's own rounding would hide that the target's rows are dependent.
    can_judge = case.C is not None or not case.label.startswith("stiff")
    if len(set(case.alpha)) == 1 and can_judge and rng.random() < 0.6:
        with_algebraic_state(rng, case)
    size, style = len(case.A), pick(rng, ("written", "scaled", "computed"))
    mixing = unimodular(rng, size).T @ unimodular(rng, size)
    if style == "scaled":
        mixing = mixing * powers_of_ten(rng, 12, size)[:, None]
    case.equations = {key: mixing @ matrix for key, matrix in case.equations.items()}
    if style == "computed":
        mixing = np.eye(size) + rng.uniform(-0.9, 0.9, (size, size)) / size
        case.equations = {key: mixing @ doubles(matrix) for key, matrix in case.equations.items()}
    case.label = f"{case.label}, {'invertible' if case.direct is None else 'singular'} E, {style}"
    return case


# Each with its share, beside 100 problems of the other families.
WIDER = {"delays": (6, delays), "fractional-descriptor": (5, fractional_descriptor), "with-E": (4, with_E)}
