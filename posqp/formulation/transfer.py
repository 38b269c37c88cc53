"""The form that every kind reduces to: minimise uᵀHu subject to bounds on u and rows with two sides."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.core.data import Array, Data, Floats, spelled
from posqp.core.tolerances import IDLE_SHARE, ROUNDOFF, TARGET, TIE, VISIBLE
from posqp.formulation import constraints
from posqp.formulation.constraints import REASONS, Group, Kind

if TYPE_CHECKING:
    from posqp.arithmetic.precise import Field

# For rows on the inputs alone. Their terms cannot hide a miss, so no other number need cap it.
NO_CAP = 1e290
_NO_PAIRS = np.zeros((2, 0), int)
_MOST_WRITTEN_OUT = 2_000_000  # entries of the differences, up to which they may become dense rows


class Normals(NamedTuple):
    """In fractions, directions y that no variable in use moves. If all are in use, they span all such y."""

    basis: Array
    dependent: Array  # the rows at which the basis holds the identity
    asked: Array  # yᵀd for each


@dataclass(frozen=True, eq=False)
class Transfer:
    """The bounds are floor ≤ u ≤ bound. The rows come in `groups`, in the order of their reasons.

    The variables are the inputs in time order: all of step 0, then all of step 1, and so on. The target's
    rows come first. The last rows may be differences of two variables, which have no part in `columns`.
    """

    columns: Ball  # the transpose of the dense rows: one vector for each variable
    rhs: Ball  # for each row: the target or limit, less the free response
    scale: Floats  # what a tie is a share of: see `tie_scale`
    groups: tuple[Group, ...]
    weight: Data  # the diagonal of Q, or all of Q
    bound: Data  # U, with one row for each step
    strict: bool
    largest: Floats  # for each row, the largest number that the problem names in its units
    floor: Data | None = None  # u_min, shaped like U. None stands for 0
    tie_share: float = TIE
    durations: Floats | None = None  # of held inputs: each step's weight is its duration times Q
    # The earlier and the later variable of each difference: one input at two steps in a row.
    pairs: Array = field(default_factory=lambda: _NO_PAIRS)
    # The columns and the right side in another arithmetic. None where they are only known to rounding.
    precise: Callable[[Field], tuple[Array, Array]] | None = None
    # The same in balls alone, for a response that doubles know only to rounding and fractions cannot hold.
    series: Callable[[Field], tuple[Array, Array]] | None = None
    # Whether `series` is exact for matrices that were computed, and so shows their rounding as an effect.
    computed: bool = False
    refuted: bool = False  # whether other rows have shown that the data as written have no solution
    # For the variables that are marked as in use, where the system's matrices show any. They belong to
    # `precise`, and go with any change of the rows.
    normals: Callable[[Array], Normals | None] | None = None
    # A full weight that was computed, in any arithmetic. `weight` then holds its rounding.
    enclosed_weight: Callable[[Any], Any] | None = None
    # Work that depends on the columns and the weight alone, which the transfers of a batch share.
    shared: dict[str, Any] = field(default_factory=dict)

    # The rows

    def by_group(self) -> Iterator[tuple[Group, slice]]:
        first = 0
        for group in self.groups:
            yield group, slice(first, first + group.size)
            first += group.size

    def group(self, kind: Kind) -> Group | None:
        return next((group for group in self.groups if group.kind is kind), None)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the target's rows."""
        return self.groups[0].names if self.groups[0].kind is constraints.TARGET else ()

    @property
    def targets(self) -> int:
        return len(self.names)

    @property
    def differences(self) -> int:
        return int(self.pairs.shape[1])

    @cached_property
    def margins(self) -> tuple[Floats, Floats]:
        """How far each row may lie below its right side, and how far above."""
        below, above = np.zeros(len(self.scale)), np.zeros(len(self.scale))
        for group, rows in () if self.only_equalities else self.by_group():
            below[rows] = group.below.value if isinstance(group.below, Data) else group.below
            above[rows] = group.above.value if isinstance(group.above, Data) else group.above
        return below, above

    @cached_property
    def exact_margins(self) -> Data | None:
        """Both margins, as two rows with 0 for inf. None where each is 0 or inf."""
        if not any(isinstance(side, Data) for group in self.groups for side in (group.below, group.above)):
            return None
        exact = np.full((2, len(self.scale)), None)
        for group, rows in self.by_group():
            for side, margin in enumerate((group.below, group.above)):
                if isinstance(margin, Data):
                    exact[side, rows] = margin.overrides
        return Data(np.nan_to_num(self.margins, posinf=0.0), exact if exact.astype(bool).any() else None)

    @cached_property
    def is_equality(self) -> Array:
        below, above = self.margins
        return np.asarray(below + above == 0)

    @cached_property
    def only_equalities(self) -> bool:
        """Whether no group has a margin. That is the papers' case, in which much work can be left out."""
        return not any(group.below or group.above for group in self.groups)

    def one_sided(self) -> tuple[Array, Array]:
        """Rows and signs that state all as equalities first, and then as sign·row·u ≤ sign·rhs + a margin."""
        equal, (below, above) = self.is_equality, self.margins
        upper, lower = (np.flatnonzero(np.isfinite(margin) & ~equal) for margin in (above, below))
        rows = np.concatenate([np.flatnonzero(equal), upper, lower])
        return rows, np.where(np.arange(len(rows)) < len(rows) - len(lower), 1, -1)

    def normals_for(self, used: Array) -> Normals | None:
        """Only where all rows are equalities."""
        return self.normals(used) if self.normals and self.precise and self.only_equalities else None

    def taken_exactly(self) -> Transfer:
        """For exact mode, in which computed matrices count to their last digit."""
        if not self.computed:
            return self
        return replace(self, precise=self.series, series=None, computed=False, shared={})

    @property
    def finer(self) -> Callable[[Field], tuple[Array, Array]] | None:
        return self.precise or self.series

    @property
    def entries(self) -> float:
        """The size by which an arithmetic is chosen. A series counts as large, so that it goes to balls."""
        return len(self.upper) * len(self.scale) if self.precise else np.inf

    @property
    def tie(self) -> Floats:
        """How far the rule for ties may move each row's sides."""
        return self.tie_share * self.scale

    def values(self, u: Floats) -> Floats:
        """Each row times u, in plain doubles."""
        earlier, later = self.pairs
        return np.concatenate([u @ self.columns.mid, u[later] - u[earlier]])

    def gains(self, y: Floats) -> Floats:
        """The rows' transpose times y, in plain doubles."""
        dense, (earlier, later) = self.columns.shape[1], self.pairs
        gains = self.columns.mid @ y[:dense]
        gains[later] += y[dense:]
        gains[earlier] -= y[dense:]
        return gains

    def misses(self, u: Floats) -> Floats:
        """How far each row lies beyond its sides, in plain doubles."""
        over, (below, above) = self.values(u) - self.rhs.mid, self.margins
        return np.asarray(np.maximum(np.maximum(over - above, -over - below), 0))

    def row_scales(self, u: Floats, terms: Floats | None = None) -> Floats:
        """What a miss is measured against: the size of each row's terms, but never so much that a miss shows.

        `terms` is |R|·|u|, where the caller has it.
        """
        if terms is None or self.precise is None:
            size = np.abs(u).ravel()
            terms = (size if self.precise else size + IDLE_SHARE * size.max()) @ self.columns.size
            if self.differences:
                terms = np.concatenate([terms, size[self.pairs].sum(axis=0)])
        return np.fmin(self.scale + terms, VISIBLE / TARGET * self.largest)

    # The bounds

    @cached_property
    def upper(self) -> Floats:
        return self.bound.value.ravel()

    @cached_property
    def lower(self) -> Floats:
        return np.zeros(len(self.upper)) if self.floor is None else self.floor.value.ravel()

    @cached_property
    def unbounded(self) -> bool:
        """Whether inputs may have any sign and size."""
        return self.floor is not None and bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())

    @cached_property
    def ceiling(self) -> Floats:
        """The largest double that obeys each upper bound exactly."""
        lowered: Any = self.strict or _overshoots(self.bound, max)
        ceiling = self.upper.copy()
        if self.floor is not None:
            return np.nextafter(ceiling, -np.inf, out=ceiling, where=lowered & np.isfinite(ceiling))
        lowered = lowered & np.isfinite(ceiling) & (ceiling > 0)
        ceiling.view(np.int64)[...] -= lowered  # the next double down, far faster than np.nextafter
        return ceiling

    @cached_property
    def lowest(self) -> Floats:
        """The least double that obeys each lower bound exactly, unless that lies above the ceiling."""
        if self.floor is None:
            return self.lower
        raised = np.where(_overshoots(self.floor, min), np.nextafter(self.lower, np.inf), self.lower)
        return np.minimum(raised, self.ceiling)

    def exact_bounds(self, chosen: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The lower and the upper bound of these variables, in fractions. Infinities stay floats."""
        upper = self.bound.rearranged(lambda a: a.ravel()[chosen]).fractions()
        if self.floor is None:
            return np.full(len(upper), Fraction(0)), upper
        return self.floor.rearranged(lambda a: a.ravel()[chosen]).fractions(), upper

    def below_bound(self, share: float) -> Floats:
        """U less this share of its size."""
        return self.upper * (1 - (share if self.floor is None else share * np.sign(self.upper)))

    # The energy

    def weight_in(self, arithmetic: Arithmetic) -> Any:
        return self.enclosed_weight(arithmetic) if self.enclosed_weight else arithmetic.lift(self.weight)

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
            if self.enclosed_weight:  # no row sum is below the norm of a symmetric error
                error += (
                    1.01 * (self.enclosed_weight(DOUBLES).error() / each / each[:, None]).sum(axis=1).max()
                )
            self.shared["spectrum"] = max(float(values[0] - error), 0.0), float(values[-1] + error)
        spectrum: tuple[float, float] = self.shared["spectrum"]
        return spectrum

    def energy(self, u: Floats) -> float:
        """In plain doubles. The checker gives the energy of an optimum."""
        steps, Q = u.reshape(self.bound.shape), self.weight.value
        power = np.einsum("km,km->k", steps, steps @ Q if Q.ndim == 2 else steps * Q)
        return float(np.sum(power if self.durations is None else power * self.durations))

    # Variants

    def with_changed_rows(self, change: Callable[[Any, Any, Any], tuple[Any, Any]]) -> Transfer:
        """`change` takes an arithmetic, the columns and the right side in it, and gives the new two."""

        def changed(rows: Callable[[Field], tuple[Array, Array]]) -> Callable[[Field], tuple[Array, Array]]:
            return cache(lambda field: change(field, *rows(field)))

        columns, rhs = change(DOUBLES, self.columns, self.rhs)
        precise, series = self.precise and changed(self.precise), self.series and changed(self.series)
        return replace(
            self, columns=columns, rhs=rhs, precise=precise, series=series, normals=None, shared={}
        )

    def with_rows(
        self,
        group: Group,
        rows: Callable[[Arithmetic], tuple[Any, Any]],
        scale: Floats,
        largest: Floats,
        pairs: Array = _NO_PAIRS,
    ) -> Transfer:
        """With one more group. `rows` gives its columns and its right side in any arithmetic.

        A group of differences has `pairs` and no columns, and comes last.
        """
        assert not self.differences

        def extended(arithmetic: Arithmetic, columns: Any, rhs: Any) -> tuple[Any, Any]:
            more_columns, more_rhs = rows(arithmetic)
            if more_columns is not None:
                columns = arithmetic.join([columns, more_columns], -1)
            return columns, arithmetic.join([rhs, more_rhs], -1)

        return replace(
            self.with_changed_rows(extended),
            scale=np.concatenate([self.scale, scale]),
            largest=np.concatenate([self.largest, largest]),
            groups=(*self.groups, group),
            pairs=pairs,
        )

    @property
    def written_out(self) -> Transfer | None:
        """With the differences as dense rows. None where they are too many."""
        if not self.differences:
            return self
        return self._written_out if self.differences * len(self.upper) <= _MOST_WRITTEN_OUT else None

    @cached_property
    def _written_out(self) -> Transfer:
        dense, each = self.columns.shape[1], np.arange(self.differences)
        columns = np.zeros((len(self.upper), self.differences))
        columns[self.pairs[0], each], columns[self.pairs[1], each] = -1, 1
        return self.first_rows(dense).with_rows(
            self.groups[-1],
            lambda arithmetic: (arithmetic.array(columns), arithmetic.zeros(each.shape)),
            self.scale[dense:],
            self.largest[dense:],
        )

    def first_rows(self, count: int) -> Transfer:
        return self.only(slice(0, count))

    def only(self, rows: slice) -> Transfer:
        """With only a stretch of the rows, which holds whole groups."""
        if (rows.start, rows.stop) == (0, len(self.scale)):
            return self
        return replace(
            self.with_changed_rows(lambda _, columns, rhs: (columns[..., rows], rhs[rows])),
            scale=self.scale[rows],
            largest=self.largest[rows],
            groups=tuple(group for group, own in self.by_group() if rows.start <= own.start < rows.stop),
            pairs=self.pairs if rows.stop == len(self.scale) else _NO_PAIRS,
        )

    def with_largest_from(self, inputs: float) -> Transfer:
        """Where the problem names no state but 0, its largest number is the effect of inputs of this size."""
        effects = np.nan_to_num(inputs * self.columns.size.max(axis=0)).clip(max=NO_CAP)
        return replace(self, largest=np.where(self.largest > 0, self.largest, effects))

    def with_bound_times(self, factor: Fraction) -> Transfer:
        """With the closed bound u ≤ U + (factor − 1)·|U|, which is factor·U unless U is negative."""
        steps = self.bound.shape[0]
        same_at_each_step = steps > 1 and not self.bound.value.strides[0]
        bound = self.bound.rearranged(lambda a: a[:1]) if same_at_each_step else self.bound
        times = np.array(
            [x + (factor - 1) * abs(x) if isinstance(x, Fraction) else x for x in bound.fractions().flat],
            object,
        )
        scaled = Data.from_fractions(times.reshape(bound.shape))
        return replace(
            self, bound=scaled.rearranged(lambda a: np.broadcast_to(a, self.bound.shape)), strict=False
        )

    def without(self, kind: Kind) -> Transfer:
        """Less a bound or a group. The last of several groups is cut off, and any other loses its sides."""
        if kind.key == constraints.BOUND.key:
            return replace(self, bound=Data(np.broadcast_to(math.inf, self.bound.shape)), strict=False)
        if kind.key == constraints.U_MIN.key:
            return replace(self, floor=Data(np.broadcast_to(-math.inf, self.bound.shape)))
        if kind is self.groups[-1].kind and len(self.groups) > 1:
            return self.first_rows(len(self.scale) - self.groups[-1].size)
        sideless = (replace(g, below=math.inf, above=math.inf) if g.kind is kind else g for g in self.groups)
        return replace(self, groups=tuple(sideless))

    def rows_of(self, reason: str) -> slice:
        """The rows that have a part in this reason."""
        rank = len(REASONS) if reason == "touches_bound" else REASONS.index(reason)
        own = [rows for group, rows in self.by_group() if REASONS.index(group.kind.reason) <= rank]
        return slice(own[0].start, own[-1].stop) if own else slice(0, 0)

    def relaxed(self, reason: str) -> Transfer:
        """The looser problem that is infeasible just where this reason or an earlier one applies."""
        kept, rank = self.only(self.rows_of(reason)), REASONS.index(reason)
        for kind in (constraints.BOUND, constraints.U_MIN):
            if rank < REASONS.index(kind.reason):
                kept = kept.without(kind)
        return kept


def _overshoots(bound: Data, outer: Callable[[Any, Any], Any]) -> Array:
    """Where a bound's double, or its decimal spelling, lies outside the bound itself."""
    if bound.overrides is None:
        return np.zeros(bound.value.size, bool)
    beyond: dict[int, bool] = {id(None): False}  # a bound mostly repeats one number at every step
    for double, exact in zip(bound.value.flat, bound.overrides.flat, strict=True):
        if id(exact) not in beyond:
            beyond[id(exact)] = outer(outer(spelled(double), double), exact) != exact
    return np.array([beyond[id(exact)] for exact in bound.overrides.flat], bool)


def tie_scale(wanted: Floats, free: Ball, largest: Floats) -> Floats:
    """|wanted| + |free response|. The latter counts only as far as it is certain, and up to `largest`."""
    low, high = DOUBLES.bounds(free)
    return np.asarray(np.abs(wanted) + np.minimum(np.maximum(np.maximum(low, -high), 0), largest))
