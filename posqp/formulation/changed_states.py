"""A stiff system's whole target as well-conditioned rows in doubles, by one change of the states.

With few inputs, the rows of exp(Aτ)·B can be dependent to hundreds of digits. Put x = S z and multiply by T:

    E z′ = T A S z + T B u,    E = T S.

That is the same system for any S and T that make E invertible, so doubles may choose them. Only the products
with A, B and the target are taken in balls. There are two choices:

- In the input-normal form the Gramian is near the identity. It takes a round for every 13 digits.
- With eigenvectors for S, a mode keeps its own digits as it decays. That suits a target made of slow modes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import expm

from posqp.arithmetic.doubles import DOUBLES
from posqp.arithmetic.precise import Ambiguous, Field, to_floats, to_fractions
from posqp.core.caches import cached_by_position
from posqp.core.data import Array, Floats
from posqp.core.settings import Deadline, afford
from posqp.core.tolerances import ROUNDOFF
from posqp.formulation.enclosed import can_enclose, right_side_in_balls
from posqp.formulation.response import Response, continuous_dynamics, target_margins
from posqp.problem import Problem
from posqp.systems.kernel.contour import Unresolved, gauss
from posqp.systems.kernel.functions import Kernel
from posqp.systems.kernel.table import Table

FEW_MODES = 12
_RESOLVED = 1e-13  # the weakest direction, beside the strongest, that one round can tell from rounding
_ROUND_BITS, _LAST_BITS = 52, 128  # that a round uses up, and that are left at the end
_MOST_ROUNDS = 24
_LARGEST_GROWTH = 1e6  # of the inputs that the target needs, beyond which their rounding would show
_SMALL = 1e-10  # whose square is far below rounding
_NODES = 8  # of Gauss's rule, on a step in which A has a norm of 1/2


@dataclass(eq=False)
class _Change:
    """S and T as a factor for each round. Only its last rows are kept: the others are those of I."""

    bits: int
    S: list[Floats]
    T: list[Floats]


_Form = Callable[[Response], tuple[Array, _Change]]


@dataclass(frozen=True, eq=False)
class ChangedStates(Response):
    """The target's rows times E⁻¹T = S⁻¹. They stand for the target as written, so they have no tie."""

    change: _Change
    A: Floats

    def right_side(self) -> dict[str, Any]:
        return {"rhs": self.rhs, "scale": self.scale, "largest": self.scale, "tie_share": 0.0}

    def original_multiplier(self, y: Floats) -> Array:
        """Tᵀy in fractions, which is the same multiplier for the user's rows, since E is all but I."""
        return to_fractions(self._times(y, self.change.T[::-1]))

    def own_multiplier(self, y: Array) -> Floats:
        """Sᵀy. Its rounding needs no bound, since any multiplier gives a valid one."""
        return to_floats(self._times(y, self.change.S))

    def residual(self, edges: Floats, held: Floats) -> tuple[Floats, Floats]:
        """R u − d in the user's rows and its error, for a change of one round and inputs by time to go."""
        (S,), transfer = self.change.S, self.held(edges)
        own = DOUBLES.combine(DOUBLES.array(held[::-1].ravel()), transfer.columns) - transfer.rhs
        over = DOUBLES.apply(DOUBLES.array(S), own)
        return over.mid, over.error()

    def _times(self, y: Array, factors: list[Floats]) -> Array:
        with (field := Field(self.change.bits, self.deadline)).active():
            row = field.array(y[None])
            for factor in factors:
                _multiply_right(field, row, factor)
            return np.asarray(row[0])


def input_normal(response: Response) -> ChangedStates | None:
    """None unless the target is a whole state, which inputs of any sign and a moderate size reach exactly."""
    return _changed(response, _to_input_normal)


def slow_modes(response: Response) -> ChangedStates | None:
    """The slowest first. None unless the modes are real, and the whole target lies along the first few."""
    return _changed(response, _to_modes)


def _changed(response: Response, changed: _Form) -> ChangedStates | None:
    problem = response.problem
    if not can_enclose(problem) or problem.yf is not None or np.any(target_margins(problem)):
        return None
    rows = _attempt(problem, changed, response=response)
    return rows and replace(rows, deadline=response.deadline)


@cached_by_position(4)
def _attempt(problem: Problem, changed: _Form, *, response: Response) -> ChangedStates | None:
    try:
        return _rounded(response, *changed(response))
    except (Ambiguous, Unresolved, np.linalg.LinAlgError):
        return None


def _lifted(problem: Problem, field: Field) -> Array:
    """E, A, B and d side by side."""
    A, B = continuous_dynamics(problem).lifted(field)
    return np.column_stack([field.array(np.eye(len(A))), A, B, right_side_in_balls(problem, field)])


def _apply(field: Field, system: Array, T: Floats, S: Floats) -> None:
    """In place, from the last rows of T and S."""
    n = len(system)
    system[n - len(T) :] = field.dot(field.array(T), system)
    for part in (system[:, :n], system[:, n : 2 * n]):
        _multiply_right(field, part, S)


def _to_modes(response: Response) -> tuple[Array, _Change]:
    if len(response.d) <= FEW_MODES:
        raise Ambiguous
    afford(response.deadline, 30 * len(response.d) ** 3)
    rates, vectors = np.linalg.eig(continuous_dynamics(response.problem).A)
    S = vectors.real[:, np.argsort(-rates.real)]
    parts = np.abs((T := np.asarray(np.linalg.inv(S), float)) @ response.d)
    if rates.imag.any() or not parts[FEW_MODES // 2 :].max() < _SMALL * parts.max():
        raise Ambiguous
    with (field := Field(_LAST_BITS + _ROUND_BITS, response.deadline)).active():
        _apply(field, system := _lifted(response.problem, field), T, S)
    return system, _Change(_LAST_BITS + _ROUND_BITS, [S], [T])


def _to_input_normal(response: Response) -> tuple[Array, _Change]:
    """The changed system in balls, and what gave it. Raises Ambiguous if it stalls."""
    dynamics, deadline, tf = continuous_dynamics(response.problem), response.deadline, response.tf
    n, E = dynamics.n, np.eye(dynamics.n)
    root = _gramian_root(dynamics.A, dynamics.B, tf, deadline)
    largest = _LARGEST_GROWTH * np.abs(response.d).max() / np.abs(root).max()
    # The directions that are resolved grow about as the root of the digits.
    rounds = math.ceil((n / _whitening(root, 0)[2]) ** 2) + 1
    if rounds > _MOST_ROUNDS:
        raise Ambiguous
    change, done = _Change(_LAST_BITS + rounds * _ROUND_BITS, [], []), 0
    with (field := Field(change.bits, deadline)).active():
        system = _lifted(response.problem, field)
    for left in range(change.bits, _LAST_BITS, -_ROUND_BITS):
        T, S, resolved = _whitening(root, done)
        T = np.asarray(np.linalg.solve(E.T, T.T).T, float)  # this mends what the last round left of E − I
        change.T.append(T)
        change.S.append(S)
        with (field := Field(left, deadline)).active():
            _apply(field, system, T, S)
        E, rest = np.hsplit(to_floats(system), [n])
        A, B, d = np.hsplit(np.linalg.solve(E, rest), [n, -1])
        if not np.abs(d).max() <= largest:
            break
        if (done := done + resolved) == n:
            return system, change
        root = _gramian_root(A, B, tf, deadline)
    raise Ambiguous


def _rounded(response: Response, system: Array, change: _Change) -> ChangedStates:
    """Once E is I + N with N as small as rounding, E⁻¹ is I − N to far less than rounding.

    The kernel's error covers the rounding of A and B, so their balls must be no wider.
    """
    dynamics, deadline, n = continuous_dynamics(response.problem), response.deadline, len(system)
    mend = np.asarray(np.linalg.inv(to_floats(system[:, :n])), float)
    with (field := Field(_LAST_BITS, deadline)).active():
        mended = field.dot(field.array(mend), system)
        N, rest = field.in_doubles(mended[:, :n] - field.array(np.eye(n))), field.in_doubles(mended[:, n:])
    negligible = ROUNDOFF * (4 * rest.size + _SMALL * rest.size.max(axis=0))
    if not (N.size.sum(axis=1).max() < _SMALL and np.all(rest.error() + N.error() @ rest.size <= negligible)):
        raise Ambiguous
    A, B, d = np.hsplit(rest.mid - N.mid @ rest.mid, [n, -1])
    return ChangedStates(
        problem=response.problem,
        table=Table.build(Kernel(A, np.ones(n)), B, dynamics.exact_orders, response.tf, deadline),
        d=d[:, 0],
        d_error=2 * negligible[:, -1],
        scale=np.full(n, np.abs(d).max()),
        signs=np.full(B.shape, np.nan),
        deadline=deadline,
        change=replace(change, T=[*change.T, mend]),
        A=A,
    )


def _multiply_right(field: Field, matrix: Array, last_rows: Floats) -> None:
    """In place, by the identity with these last rows."""
    kept = matrix.shape[1] - len(last_rows)
    product = field.dot(matrix[:, kept:], field.array(last_rows))
    matrix[:, :kept] += product[:, :kept]
    matrix[:, kept:] = product[:, kept:]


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
    samples = Kernel(A, np.ones(n)).apply(B, step * nodes, deadline=deadline)[0]
    root = (samples * np.sqrt(step * weights)[:, None, None]).transpose(0, 2, 1).reshape(-1, n)
    transition = expm(A.T * step)
    for _ in range(doublings):
        root = np.asarray(np.linalg.qr(np.vstack([root, root @ transition]), mode="r"))
        transition = transition @ transition
    return np.pad(root, ((0, n - len(root)), (0, 0)))
