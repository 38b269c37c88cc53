"""The form that every kind reduces to: minimise uᵀHu subject to R u = d, G u ≤ h and floor ≤ u ≤ U."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.core.data import Array, Data, Floats, spelled
from posqp.core.tolerances import IDLE_SHARE, ROUNDOFF, TARGET, TIE, VISIBLE

if TYPE_CHECKING:
    from posqp.arithmetic.precise import Field

# Why a problem is infeasible, in the order in which the reasons are tested.
REASONS = (
    "inconsistent_start",
    "outside_range",
    "outside_cone",
    "bound_too_low",
    "touches_bound",
    "state_limit",
)


@dataclass(frozen=True, eq=False)
class Transfer:
    """The rows are the target's, then those that pin a descriptor system's start, then the state limits.

    The variables are the inputs in time order: all of step 0, then all of step 1, and so on.
    """

    columns: Ball  # the transpose of the rows: one vector for each variable
    rhs: Ball  # d and h: the target or limit, less the free response
    scale: Floats  # what a tie is a share of: see `tie_scale`
    names: tuple[str, ...]  # of the target's rows
    weight: Data  # the diagonal of Q, or all of Q
    bound: Data  # U, with one row for each step
    strict: bool
    largest: Floats  # for each row, the largest number that the problem names in its units
    tie_share: float = TIE
    signed: bool = False  # whether inputs may be negative
    durations: Floats | None = None  # of held inputs: each step's weight is its duration times Q
    pinned: tuple[int, ...] = ()  # the state of each start row
    limited: Array = field(default_factory=lambda: np.zeros((0, 2), int))  # step and state of each limit row
    # The columns and the right side in another arithmetic. None where they are only known to rounding.
    precise: Callable[[Field], tuple[Array, Array]] | None = None
    # The same in balls alone, for a response that doubles know only to rounding and fractions cannot hold.
    series: Callable[[Field], tuple[Array, Array]] | None = None
    # Work that depends on the columns and the weight alone, which the transfers of a batch share.
    shared: dict[str, Any] = field(default_factory=dict)

    @property
    def targets(self) -> int:
        return len(self.names)

    @property
    def equalities(self) -> int:
        return len(self.names) + len(self.pinned)

    @property
    def finer(self) -> Callable[[Field], tuple[Array, Array]] | None:
        return self.precise or self.series

    @property
    def entries(self) -> float:
        """The size by which an arithmetic is chosen. A series counts as large, so that it goes to balls."""
        return self.columns.mid.size if self.precise else np.inf

    @property
    def tie(self) -> Floats:
        """How far the rule for ties may move each row's right side."""
        return self.tie_share * self.scale

    @cached_property
    def upper(self) -> Floats:
        return self.bound.value.ravel()

    @cached_property
    def lower(self) -> Floats:
        return np.full(self.upper.shape, -np.inf if self.signed else 0.0)

    @cached_property
    def ceiling(self) -> Floats:
        """The largest double that obeys each bound exactly."""
        lowered = np.full(self.upper.shape, self.strict)
        if not self.strict and self.bound.overrides is not None:
            for j, exact in enumerate(self.bound.overrides.flat):
                lowered[j] = exact is not None and max(spelled(self.upper[j]), self.upper[j]) > exact
        ceiling = self.upper.copy()
        lowered &= np.isfinite(ceiling) & (ceiling > 0)
        ceiling.view(np.int64)[...] -= lowered  # the next double down, far faster than np.nextafter
        return ceiling

    @property
    def step_weights(self) -> Floats:
        """The factor on Q for each step."""
        return np.ones(self.bound.shape[0]) if self.durations is None else self.durations

    @property
    def root(self) -> Floats:
        """The square root of H's diagonal: in the variables root·u, each input weighs the same."""
        if "root" not in self.shared:
            Q = self.weight.value
            each = np.sqrt(Q.diagonal() if Q.ndim == 2 else Q)
            self.shared["root"] = (np.sqrt(self.step_weights)[:, None] * each).ravel()
        root: Floats = self.shared["root"]
        return root

    @property
    def spectrum(self) -> tuple[float, float]:
        """Bounds on the least and the largest eigenvalue of H in the variables root·u. The first may be 0."""
        Q = self.weight.value
        if Q.ndim == 1:
            return 1 - 16 * ROUNDOFF, 1 + 16 * ROUNDOFF
        if "spectrum" not in self.shared:
            each = np.sqrt(Q.diagonal())
            values = np.linalg.eigvalsh(Q / each / each[:, None])
            error = 16 * len(Q) * ROUNDOFF * max(values[-1], len(Q) ** 0.5)
            self.shared["spectrum"] = max(float(values[0] - error), 0.0), float(values[-1] + error)
        spectrum: tuple[float, float] = self.shared["spectrum"]
        return spectrum

    def energy(self, u: Floats) -> float:
        """In plain doubles. The checker gives the energy of an optimum."""
        steps, Q = u.reshape(self.bound.shape), self.weight.value
        power = np.einsum("km,km->k", steps, steps @ Q if Q.ndim == 2 else steps * Q)
        return float(np.sum(power if self.durations is None else power * self.durations))

    def row_scales(self, u: Floats, terms: Floats | None = None) -> Floats:
        """What a miss is measured against: the size of each row's terms, but never so much that a miss shows.

        `terms` is |R|·|u|, where the caller has it.
        """
        if terms is None or self.precise is None:
            size = np.abs(u).ravel()
            terms = (size if self.precise else size + IDLE_SHARE * size.max()) @ self.columns.size
        return np.fmin(self.scale + terms, VISIBLE / TARGET * self.largest)

    def first_rows(self, count: int) -> Transfer:
        """Without the state limits (`equalities`), or without the start rows too (`targets`)."""
        return self.only(slice(0, count))

    def only(self, rows: slice) -> Transfer:
        """With only a stretch of the rows, which leaves out all state limits or none."""
        if (rows.start, rows.stop) == (0, len(self.scale)):
            return self
        return replace(
            self,
            columns=self.columns[..., rows],
            rhs=self.rhs[rows],
            scale=self.scale[rows],
            largest=self.largest[rows],
            names=self.names[rows],
            pinned=self.pinned[: max(rows.stop - self.targets, 0)],
            limited=self.limited[:0],
            precise=self.precise and partial(_only, self.precise, rows),
            series=self.series and partial(_only, self.series, rows),
            shared={},
        )

    def with_bound_times(self, factor: Fraction) -> Transfer:
        """With the closed bound u ≤ factor·U."""
        steps = self.bound.shape[0]
        same_at_each_step = steps > 1 and not self.bound.value.strides[0]
        bound = self.bound.rearranged(lambda a: a[:1]) if same_at_each_step else self.bound
        times = np.array(
            [x * factor if isinstance(x, Fraction) else x for x in bound.fractions().flat], object
        )
        scaled = Data.from_fractions(times.reshape(bound.shape))
        return replace(
            self, bound=scaled.rearranged(lambda a: np.broadcast_to(a, self.bound.shape)), strict=False
        )

    def rows_of(self, reason: str) -> slice:
        """The rows that have a part in this reason."""
        if reason == "inconsistent_start":
            return slice(self.targets, self.equalities)
        return slice(0, len(self.scale) if reason in ("touches_bound", "state_limit") else self.equalities)

    def relaxed(self, reason: str) -> Transfer:
        """The looser problem that is infeasible just where this reason or an earlier one applies."""
        kept = self.only(self.rows_of(reason))
        if REASONS.index(reason) >= REASONS.index("bound_too_low"):
            return kept
        unbounded = Data(np.broadcast_to(np.inf, self.bound.shape))
        return replace(kept, bound=unbounded, strict=False, signed=reason != "outside_cone")


def _only(
    whole: Callable[[Field], tuple[Array, Array]], rows: slice, arithmetic: Field
) -> tuple[Array, Array]:
    columns, rhs = whole(arithmetic)
    return columns[:, rows], rhs[rows]


def tie_scale(wanted: Floats, free: Ball, largest: Floats) -> Floats:
    """|wanted| + |free response|. The latter counts only as far as it is certain, and up to `largest`."""
    low, high = DOUBLES.bounds(free)
    return np.asarray(np.abs(wanted) + np.minimum(np.maximum(np.maximum(low, -high), 0), largest))
