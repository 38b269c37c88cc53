"""A stiff system's whole target as well-conditioned rows in doubles, by one change of the states.

With few inputs, the rows of Φ(τ)·B can be dependent to hundreds of digits. Put x = S z and multiply by T:

    E D^α z = T A S z + T B u,    E = T S.

If all states have one order, that is the same system for any S and T that make E invertible. So doubles may
choose them, and only the products with A, B and the target need many bits. There are two choices:

- In the input-normal form the Gramian is near the identity. It takes a round for every 13 digits.
- With eigenvectors for S, a mode keeps its own digits as it decays. That suits a target made of slow modes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
from scipy.linalg import expm

from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.arithmetic.fixed import Fixed
from posqp.arithmetic.precise import Ambiguous, Field, to_fractions
from posqp.core.caches import cached_by_position
from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline, afford
from posqp.core.tolerances import ROUNDOFF
from posqp.formulation.enclosed import can_enclose, right_side_in_balls
from posqp.formulation.response import Response, continuous_dynamics, target_margins
from posqp.problem import Problem, statement_of
from posqp.systems.continuous import ContinuousDynamics
from posqp.systems.kernel.contour import Unresolved, gauss
from posqp.systems.kernel.functions import Kernel, PoleFreeKernel
from posqp.systems.kernel.table import Table

FEW_MODES = 12
_RESOLVED = 1e-13  # the weakest direction, beside the strongest, that one round can tell from rounding
_ROUND_BITS, _LAST_BITS = 50, 128  # that a round uses up, and that are left at the end
_FACTOR_BITS = 58  # of the largest entry of S or T
_MOST_ROUNDS = 24
_LARGEST_GROWTH = 1e6  # of the inputs that the target needs, beyond which their rounding would show
_BELOW_FASTEST = 12  # halvings
_SMALL = 1e-10  # whose square is far below rounding
_NODES, _TERMS = 8, 16  # of Gauss's rule and Taylor's series, on a step in which A has a norm of 1/2


@dataclass(eq=False)
class _Change:
    """S and T as a factor for each round. Only its last rows are kept: the others are those of I."""

    bits: int
    S: list[Fixed]
    T: list[Fixed]


_System = list[Fixed]  # E, A, each column of B, a target and a start
_Form = Callable[[Response], tuple[_System, _Change]]


@dataclass(frozen=True, eq=False)
class ChangedStates(Response):
    """The target's rows times E⁻¹T = S⁻¹. They stand for the target as written, so they have no tie."""

    change: _Change
    A: Floats

    def right_side(self) -> dict[str, Any]:
        return {"rhs": self.rhs, "scale": self.scale, "largest": self.scale, "tie_share": 0.0}

    def original_multiplier(self, y: Floats) -> Array:
        """Tᵀy in fractions, which is the same multiplier for the user's rows, since E is all but I."""
        return to_fractions(self._times(y, self.change.T[::-1]).in_balls()[0])

    def own_multiplier(self, y: Array) -> Floats:
        """Sᵀy. Its rounding needs no bound, since any multiplier gives a valid one."""
        return np.asarray(self._times(y, self.change.S).in_doubles().mid[0])

    def residual(self, edges: Floats, held: Floats) -> tuple[Floats, Floats]:
        """R u − d in the user's rows and its error, for a change of one round and inputs by time to go."""
        (S,), transfer = self.change.S, self.held(edges)
        own = DOUBLES.combine(DOUBLES.array(held[::-1].ravel()), transfer.columns) - transfer.rhs
        over = DOUBLES.apply(S.in_doubles(), own)
        return over.mid, over.error()

    def _times(self, y: Array, factors: list[Fixed]) -> Fixed:
        with (field := Field(self.change.bits, self.deadline)).active():
            row = Fixed.around(field.array(y[None]), self.change.bits)
        for factor in factors:
            row = _times_right(row, factor, self.deadline)
        return row


def can_change(problem: Problem) -> bool:
    dynamics = continuous_dynamics(problem)
    return len(set(dynamics.exact_orders)) == 1 and not dynamics.direct


def input_normal(response: Response) -> ChangedStates | None:
    """None unless the target is a whole state, which inputs of any sign and a moderate size reach exactly."""
    return _changed(response, _to_input_normal)


def slow_modes(response: Response) -> ChangedStates | None:
    """The slowest first. None unless the modes are real, and the whole target lies along the first few."""
    return _changed(response, _to_modes) if can_enclose(response.problem) else None


def _changed(response: Response, changed: _Form) -> ChangedStates | None:
    problem = response.problem
    if not can_change(problem) or problem.yf is not None or np.any(target_margins(problem)):
        return None
    rows = _attempt(problem, changed, response=response)
    return rows and replace(rows, deadline=response.deadline)


@cached_by_position(4)
def _attempt(problem: Problem, changed: _Form, *, response: Response) -> ChangedStates | None:
    try:
        return _rounded(response, *changed(response))
    except (Ambiguous, Unresolved, np.linalg.LinAlgError):
        return None


def _lifted(response: Response, bits: int) -> _System:
    """At order 1 the target takes in the free response, which may have lost what makes the start large."""
    problem, statement = response.problem, statement_of(response.problem)
    with (field := Field(bits, response.deadline)).active():
        A, B = continuous_dynamics(problem).lifted(field)
        if can_enclose(problem):
            ends = right_side_in_balls(problem, field), field.zeros((len(A),))
        else:
            ends = field.lift(statement.target), field.lift(statement.x0)
        parts = [field.array(np.eye(len(A))), A, *(column[:, None] for column in (*B.T, *ends))]
        return [Fixed.around(part, bits) for part in parts]


def _applied(system: _System, T: Fixed, S: Fixed, deadline: Deadline) -> _System:
    """From the last rows of T and S."""
    E, A, *columns = (Fixed.stacked([part[: -len(T)], T.dot(part, deadline)]) for part in system)
    return [_times_right(E, S, deadline), _times_right(A, S, deadline), *columns]


def _times_right(matrix: Fixed, last_rows: Fixed, deadline: Deadline) -> Fixed:
    """By the identity with these last rows."""
    columns, kept = matrix.T, len(matrix.T) - len(last_rows)
    product = last_rows.T.dot(columns[kept:], deadline)
    return Fixed.stacked([product[:kept] + columns[:kept], product[kept:]]).T


def _in_doubles(parts: _System) -> Ball:
    """Side by side."""
    return DOUBLES.join([part.in_doubles() for part in parts], -1)


def _factor(values: Array) -> Fixed:
    return Fixed.near(values, _FACTOR_BITS)


def _to_modes(response: Response) -> tuple[_System, _Change]:
    if len(response.d) <= FEW_MODES:
        raise Ambiguous
    afford(response.deadline, 30 * len(response.d) ** 3)
    rates, vectors = np.linalg.eig(continuous_dynamics(response.problem).A)
    S = vectors.real[:, np.argsort(-rates.real)]
    parts = np.abs((T := np.asarray(np.linalg.inv(S), float)) @ response.d)
    if rates.imag.any() or not parts[FEW_MODES // 2 :].max() < _SMALL * parts.max():
        raise Ambiguous
    change = _Change(_LAST_BITS + _ROUND_BITS, [Fixed.near(S, _LAST_BITS)], [Fixed.near(T, _LAST_BITS)])
    return _applied(_lifted(response, change.bits), change.T[0], change.S[0], response.deadline), change


def _to_input_normal(response: Response) -> tuple[_System, _Change]:
    """The changed system, and what gave it. Raises Ambiguous if it stalls."""
    dynamics, deadline, tf = continuous_dynamics(response.problem), response.deadline, response.tf
    n, E = dynamics.n, np.eye(dynamics.n)
    size, (T, S, resolved) = _first_round(dynamics, tf, deadline=deadline)
    largest = _LARGEST_GROWTH * np.abs(response.d).max() / size
    # The directions that are resolved grow a little faster than the root of the digits.
    rounds = math.ceil((n / resolved) ** 1.6) + 1
    if rounds > _MOST_ROUNDS or np.any(np.abs(T @ response.d) - np.abs(T) @ response.d_error > 2 * largest):
        raise Ambiguous  # before any work in many bits
    change, done = _Change(_LAST_BITS + rounds * _ROUND_BITS, [], []), 0
    system = _lifted(response, change.bits)
    while len(change.S) < min(2 * rounds, _MOST_ROUNDS):
        if not system[0].bits > _LAST_BITS + _ROUND_BITS / 2:  # it takes more rounds than it seemed
            change.bits += rounds * _ROUND_BITS
            system = _lifted(response, change.bits)
            for factors in zip(change.T, change.S, strict=True):
                system = _applied(system, *factors, deadline)
        change.T.append(_factor(np.linalg.solve(E.T, T.T).T))  # this mends what the last round left of E − I
        change.S.append(_factor(S))
        system = _applied(system, change.T[-1], change.S[-1], deadline)
        E, rest = np.hsplit(_in_doubles(system).mid, [n])
        A, B, ends = np.hsplit(np.linalg.solve(E, rest), [n, -2])
        if not np.abs(ends).max() <= largest:
            break
        if (done := done + resolved) == n:
            return system, change
        T, S, resolved = _whitening(_root(dynamics, A, B, tf, deadline), done)
    raise Ambiguous


@cached_by_position(2)
def _first_round(
    dynamics: ContinuousDynamics, tf: float, *, deadline: Deadline
) -> tuple[float, tuple[Floats, Floats, int]]:
    """The size of the Gramian's root, and its whitening. All targets of a batch share them."""
    if not dynamics.kernel.ordinary and dynamics.kernel.has_poles(deadline):
        raise Ambiguous  # the change could raise a pole that has faded to any size
    root = _root(dynamics, dynamics.A, dynamics.B, tf, deadline)
    return float(np.abs(root).max()), _whitening(root, 0)


def _root(dynamics: ContinuousDynamics, A: Floats, B: Floats, tf: float, deadline: Deadline) -> Floats:
    if dynamics.kernel.ordinary:
        root = _gramian_root(A, B, tf, deadline)
    else:
        root = _sampled_root(dynamics.alpha, A, B, tf, deadline)
    return np.pad(root, ((0, len(A) - len(root)), (0, 0)))


def _rounded(response: Response, system: _System, change: _Change) -> ChangedStates:
    """Once E is I + N with N as small as rounding, E⁻¹ is I − N to far less than rounding.

    The kernel's error covers the rounding of A and B, so their balls must be no wider.
    """
    dynamics, deadline, n = continuous_dynamics(response.problem), response.deadline, len(system[0])
    mend = _factor(np.linalg.inv(system[0].in_doubles().mid))
    E, *others = (mend.dot(part, deadline) for part in system)
    N, rest = (E + _factor(-np.eye(n))).in_doubles(), _in_doubles(others)
    negligible = ROUNDOFF * (4 * rest.size + _SMALL * rest.size.max(axis=0))
    if not (N.size.sum(axis=1).max() < _SMALL and np.all(rest.error() + N.error() @ rest.size <= negligible)):
        raise Ambiguous
    A, B, target, start = np.hsplit(rest.mid - N.mid @ rest.mid, [n, -2, -1])
    kernel = (Kernel if dynamics.kernel.ordinary else PoleFreeKernel)(A, dynamics.alpha)
    free, error = (
        part[0, :, 0] for part in kernel.apply(start, np.array([response.tf]), free=True, deadline=deadline)
    )
    d = target[:, 0] - free
    return ChangedStates(
        problem=response.problem,
        table=Table.build(kernel, B, dynamics.exact_orders, response.tf, deadline),
        d=d,
        d_error=2 * (negligible[:, -2:].sum(axis=1) + error),
        scale=np.full(n, np.abs(d).max()),
        signs=np.full(B.shape, np.nan),
        deadline=deadline,
        change=replace(change, T=[*change.T, mend]),
        A=A,
    )


def _whitening(root: Floats, done: int) -> tuple[Floats, Floats, int]:
    """The last rows of a T and of its inverse S, and how many more states they make orthonormal.

    The first `done` states are so already. The others lose their part along those, and are turned and scaled.
    """
    along = np.linalg.solve(root[:done, :done], root[:done, done:]).T
    _, strengths, directions = np.linalg.svd(root[done:, done:])
    floor = _RESOLVED * max(strengths[0], np.abs(root).max())
    if not strengths[0] > floor:
        raise Ambiguous  # the inputs seem not to reach the other states
    units = np.maximum(strengths, floor)
    T = (directions / units[:, None]) @ np.hstack([-along, np.eye(len(units))])
    return T, np.hstack([along, directions.T * units]), int(np.count_nonzero(strengths > floor))


def _gramian_root(A: Floats, B: Floats, tf: float, deadline: Deadline) -> Floats:
    """An upper triangular root, which doubles hold to twice as many digits as the Gramian itself.

    It only guides the change, so it needs no error bound. Samples of a short step are doubled up to tf.
    """
    n, doublings = len(A), max(math.frexp(2 * tf * np.abs(A).sum(axis=1).max())[1], 1)
    afford(deadline, 10 * (doublings + 5) * n**3)
    step, (nodes, weights) = math.ldexp(tf, -doublings), gauss(_NODES)
    terms = accumulate(range(1, _TERMS), lambda term, k: step / k * (A @ term), initial=B)
    samples = np.tensordot(nodes[:, None] ** np.arange(_TERMS), list(terms), 1)
    root = (samples * np.sqrt(step * weights)[:, None, None]).transpose(0, 2, 1).reshape(-1, n)
    transition = expm(A.T * step)
    for _ in range(doublings):
        root = np.asarray(np.linalg.qr(np.vstack([root, root @ transition]), mode="r"))
        transition = transition @ transition
    return root


def _sampled_root(orders: Floats, A: Floats, B: Floats, tf: float, deadline: Deadline) -> Floats:
    """The same at a fractional order, from samples down to a little below the fastest time scale."""
    kernel, (nodes, weights) = PoleFreeKernel(A, orders), gauss(2 * _NODES)
    starts = np.ldexp(tf, -np.arange(1, math.log2(max(tf * kernel.fastest, 1)) + _BELOW_FASTEST, dtype=int))
    samples = kernel.apply(B, np.outer(starts, 1 + nodes).ravel(), deadline=deadline)[0]
    weighed = samples * np.sqrt(np.outer(starts, weights)).reshape(-1, 1, 1)
    return np.asarray(np.linalg.qr(weighed.transpose(0, 2, 1).reshape(-1, len(A)), mode="r"))
