"""The Weierstrass form in doubles: a balanced staircase of rank decisions, checked by its residual."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from posqp.core.data import Data, Floats
from posqp.core.tolerances import ROUNDOFF, TIE
from posqp.systems.pencil.form import Blocks, Form, Rounding, TooClose, effects_ahead, singular_pencil
from posqp.systems.pencil.noise import sensitivities

# Relative singular values. Zero is at most TIE on the first stair. Each stair amplifies the rounding, so on
# later ones it is at most _NEGLIGIBLE. Between zero and _CLEAR, a rank is too close to call.
_NEGLIGIBLE = 1e-10
_CLEAR = 1e-8
_RESIDUAL = 1e-9  # the most that is accepted

_TWINS = 3
_DISTURBANCE = 4  # of a twin's data, in roundings
_SAFETY = 8  # the error is taken as this many times the twins' largest deviation
_BALANCING_SWEEPS = 30
_RELUCTANCE = 0.02  # to use a fast block's pivot for the slow block too


@dataclass(frozen=True)
class _Staircase:
    fast: Floats  # an orthonormal basis of the fast subspace W
    annihilator: Floats  # and one of all that is orthogonal to A W
    nullities: tuple[int, ...]
    noise: float  # the largest singular value of E that counted as zero


def rounded_form(E: Floats, A: Floats, B: Floats) -> Form:
    rows, units = balance(E, A)
    E, A, B = rows[:, None] * E * units, rows[:, None] * A * units, rows[:, None] * B
    right, left = _staircase(E, A), _staircase(E.T, A.T)
    if right.nullities != left.nullities:
        raise _too_close("its rows and its columns give different ranks")
    fast_pivots = _pivots(right.fast)
    reluctance = np.where(np.isin(np.arange(len(E)), fast_pivots), _RELUCTANCE, 1)
    pivots = _pivots(left.annihilator * reluctance[:, None]), fast_pivots
    random, size = np.random.default_rng(0), _DISTURBANCE * max(ROUNDOFF, right.noise)

    def twin() -> Form:
        E_near, A_near, B_near = (
            M + size * np.abs(M).max(axis=axis) * random.uniform(-1, 1, M.shape)
            for M, axis in ((E, None), (A, None), (B, 0))
        )
        stairs = _staircase(E_near, A_near, right.nullities), _staircase(E_near.T, A_near.T, right.nullities)
        return _assemble(E_near, A_near, B_near, *stairs, *pivots)

    try:
        twins = [twin() for _ in range(_TWINS)]
        form = _without_noise(_assemble(E, A, B, right, left, *pivots), twins)
        residual = _residual(E, A, form)
    except np.linalg.LinAlgError:
        raise _too_close("its slow and fast parts cannot be told apart") from None
    rounding = Rounding(residual, tuple(_unbalanced(each, rows, units) for each in twins), units)
    return replace(_unbalanced(form, rows, units), rounding=rounding)


def require_accuracy(form: Form) -> Form:
    """One that was split again in balls is right to the last digit, whatever doubles left."""
    if form.rounding and not (form.enclosable or form.rounding.residual <= _RESIDUAL):
        raise _too_close(f"its form leaves a relative residual of {form.rounding.residual:.1e}")
    return form


def disturbed(form: Form, E: Floats, A: Floats, B: Floats) -> tuple[Form, ...]:
    """Twins of an exact form, for a few roundings of entries with these sizes. Its zeros stay zeros."""
    random, terms = np.random.default_rng(0), sensitivities(form, E, A, B)

    def twin() -> Form:
        blocks: dict[str, Any] = {}
        for name, sizes in terms.items():
            value = getattr(form, name).value
            move = _DISTURBANCE * ROUNDOFF * sizes * random.uniform(-1, 1, value.shape)
            blocks[name] = Data(np.where(np.isfinite(move) & (value != 0), value + move, value))
        return replace(form, **blocks)

    return tuple(twin() for _ in range(_TWINS))


def scatter(value: Floats, twins: Sequence[Floats], units: Floats | float = 1.0) -> Floats:
    """An estimate of each entry's error. A vector along the last axis has one error, in the given units."""
    deviation = np.max([np.abs(twin - value) for twin in twins], axis=0) + ROUNDOFF * np.abs(value)
    largest: Floats = (deviation / units).max(axis=-1, keepdims=True, initial=0)
    return _SAFETY * np.broadcast_to(largest * units, value.shape)


def _too_close(why: str) -> TooClose:
    return TooClose(
        f"E, A: found a pencil too close to call ({why}), expected ranks that rounding cannot change. "
        "Rescale the states, set negligible entries to 0, or give a small system as exact fractions"
    )


def balance(E: Floats, A: Floats) -> tuple[Floats, Floats]:
    """Powers of two for the rows and the columns that even out |E| + |A|, whatever the units."""
    sizes = [np.abs(M) for M in (E, A) if M.any()]
    pattern = (E != 0) | (A != 0)
    if not (pattern.any(axis=0).all() and pattern.any(axis=1).all()):
        raise singular_pencil()
    rows, columns, total = np.ones(len(E)), np.ones(len(E)), np.abs(E) + np.abs(A)
    with np.errstate(all="ignore"):
        # E and A are brought to one size only once, after the units are out of the way. Doing so in each
        # sweep would shrink the rows that hold E without end, until A is lost in them.
        for _ in range(2):
            for _ in range(_BALANCING_SWEEPS):
                rows = 1 / (total @ columns)
                columns = 1 / (rows @ total)
            total = np.sum([M / (rows[:, None] * M * columns).max() for M in sizes], axis=0)
        exponents = np.round(np.log2([rows, columns]))
    if not np.isfinite(exponents).all():
        raise _too_close("its entries differ too much in size to be balanced")
    return np.exp2(exponents[0]), np.exp2(exponents[1])


def _staircase(E: Floats, A: Floats, known: tuple[int, ...] | None = None) -> _Staircase:
    """Split off the kernel of E and its image under A, until what is left of E is invertible."""
    size_E, size_A = (_norm_bound(M) or 1.0 for M in (E, A))
    right, left, noise = np.eye(len(E)), np.eye(len(E)), 0.0
    fast, nullities = right[:, :0], list[int]()
    while len(E) and tuple(nullities) != known:
        _, values, directions = scipy.linalg.svd(E)
        zero = _NEGLIGIBLE if nullities else TIE
        nullity = known[len(nullities)] if known else _count_zeros(values / size_E, zero)
        if not nullity:
            break
        kept, kernel = directions[:-nullity].T, directions[-nullity:].T
        image, gains, _ = scipy.linalg.svd(A @ kernel)
        if not known and _count_zeros(gains / size_A, zero):
            raise singular_pencil(" (to within rounding)")
        rest = image[:, nullity:]
        noise = noise if nullities else float(values[-nullity] / size_E)
        nullities.append(nullity)
        fast, right, left = np.hstack([fast, right @ kernel]), right @ kept, left @ rest
        E, A = rest.T @ E @ kept, rest.T @ A @ kept
    return _Staircase(fast, left, tuple(nullities), noise)


def _norm_bound(M: Floats) -> float:
    """At least the spectral norm, and at most √n times it."""
    return float(np.sqrt(np.linalg.norm(M, 1)) * np.sqrt(np.linalg.norm(M, np.inf)))


def _count_zeros(values: Floats, zero: float) -> int:
    for value in values[(values > zero) & (values < _CLEAR)]:
        raise _too_close(f"a relative singular value of {value:.1e} may or may not be zero")
    return int(np.sum(values <= zero))


def _pivots(basis: Floats) -> tuple[int, ...]:
    if not basis.size:
        return ()
    order = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1]
    return tuple(sorted(order[: basis.shape[1]].tolist()))


def _assemble(
    E: Floats,
    A: Floats,
    B: Floats,
    right: _Staircase,
    left: _Staircase,
    slow_pivots: tuple[int, ...],
    fast_pivots: tuple[int, ...],
) -> Form:
    slow, fast = _with_identity(left.annihilator, slow_pivots), _with_identity(right.fast, fast_pivots)
    n1, P2 = len(slow_pivots), np.hstack([slow, fast])
    P1 = np.linalg.inv(np.hstack([E @ slow, A @ fast]))
    N, B2 = P1[n1:] @ E @ fast, P1[n1:] @ B
    return Form(
        P1=Data(P1),
        P2=Data(P2),
        inverse=Data(np.linalg.inv(P2).astype(float)),
        A1=Data(P1[:n1] @ A @ slow),
        B1=Data(P1[:n1] @ B),
        N=Data(N),
        B2=Data(B2),
        ahead=Data(effects_ahead(np.matmul, fast, N, -B2, len(right.nullities))),
        nullities=right.nullities,
        slow_pivots=slow_pivots,
        fast_pivots=fast_pivots,
    )


def _with_identity(basis: Floats, pivots: tuple[int, ...]) -> Floats:
    reduced = np.linalg.solve(basis[list(pivots)].T, basis.T).T
    reduced[list(pivots)] = np.eye(len(pivots))
    return np.asarray(reduced, dtype=float)


def _without_noise(form: Form, twins: Sequence[Form]) -> Form:
    """Zero each entry that is within its error of zero, so that signs and a monomial P2 show."""

    def cleaned(name: str) -> Data:
        # The matrices are gauged column by column, which for `ahead` is its last axis already.
        turn = np.asarray if name == "ahead" else np.transpose
        value, *others = (turn(getattr(each, name).value) for each in (form, *twins))
        return Data(turn(np.where(np.abs(value) <= scatter(value, others), 0.0, value)))

    blocks: dict[str, Any] = {name: cleaned(name) for name in Blocks._fields}
    return replace(form, **blocks)


def _residual(E: Floats, A: Floats, form: Form) -> float:
    """The relative distance to the pencil that has this form exactly."""
    forms = (
        scipy.linalg.block_diag(np.eye(form.n1), form.N.value),
        scipy.linalg.block_diag(form.A1.value, np.eye(len(E) - form.n1)),
    )
    rebuilt = (np.linalg.solve(form.P1.value, M @ form.inverse.value) for M in forms)
    misses = [
        _norm_bound(M - near) / (_norm_bound(M) or 1.0) for M, near in zip((E, A), rebuilt, strict=True)
    ]
    return float(np.max([*misses, _norm_bound(form.inverse.value @ form.P2.value - np.eye(len(E)))]))


def _unbalanced(form: Form, rows: Floats, units: Floats) -> Form:
    """The form in the user's units. The factors are powers of two, so nothing is rounded."""
    new = units[[*form.slow_pivots, *form.fast_pivots]]
    slow, fast = new[: form.n1, None], new[form.n1 :, None]
    return replace(
        form,
        P1=Data(new[:, None] * form.P1.value * rows),
        P2=Data(units[:, None] * form.P2.value / new),
        inverse=Data(new[:, None] * form.inverse.value / units),
        A1=Data(slow * form.A1.value / slow.T),
        B1=Data(slow * form.B1.value),
        N=Data(fast * form.N.value / fast.T),
        B2=Data(fast * form.B2.value),
        ahead=Data(form.ahead.value * units),
    )
