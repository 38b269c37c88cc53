"""The papers' closed form: u = H⁻¹RᵀW⁻¹d with W = R H⁻¹ Rᵀ, and the energy dᵀW⁻¹d."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from posqp.arithmetic.doubles import Ball
from posqp.arithmetic.factors import cholesky, inverse_of, whitening
from posqp.arithmetic.signs import has_clear_rank, precisions
from posqp.core.data import Array, Floats, nearest_float
from posqp.core.settings import UNLIMITED, Deadline, OutOfTime, Settings, afford
from posqp.core.tolerances import ENERGY, TARGET
from posqp.core.witness import listing
from posqp.formulation.formulate import formulate
from posqp.formulation.states import LEFT_OUT, states_of
from posqp.formulation.stepped import arrives
from posqp.formulation.transfer import Transfer
from posqp.papers import violations
from posqp.problem import Problem, further_keys, statement_of
from posqp.qp.propose.gram import Gram
from posqp.qp.propose.kkt import by_blocks
from posqp.qp.propose.program import Program, scaled
from posqp.qp.prove.admissible import Breaches, check_inputs
from posqp.qp.prove.relaxed import Enclosure, Relaxation
from posqp.qp.prove.rows import Rows
from posqp.results import ClosedForm

if TYPE_CHECKING:
    from posqp.arithmetic.precise import Field

DEPENDENT_ROWS = "the rows of R are linearly dependent"
_TRUSTED = 1e9  # a column counts as at least this many times its error
_TOO_COARSE = "the response is known only to rounding, which is too coarse for this"
_MAGNIFIED = " The system magnifies rounding, so that in doubles its inputs visibly miss the target."


class Gramian:
    """W in doubles. In the variables w, with u = mix·w / root for each step, the energy is |w|².

    Its methods raise OutOfTime rather than begin a product that would pass the deadline.
    """

    def __init__(self, transfer: Transfer, deadline: Deadline = UNLIMITED) -> None:
        self.transfer, self.deadline = transfer.first_rows(transfer.targets), deadline
        self.program, self.root = scaled(self.transfer)
        self.mix = np.ones((1, 1))
        if (coupling := self.program.coupling) is not None:
            self.mix = np.linalg.inv(np.linalg.cholesky(coupling)).T
            self.program = Program.plain(
                self._each(self.mix.T, self.program.V), self.program.d, self.program.upper
            )
        if "gramian" not in self.program.shared:
            self.afford(1)
        self.gram = Gram(self.program)

    def afford(self, products: float) -> None:
        """Room for this many products of the size of R·Rᵀ."""
        afford(self.deadline, products * self.program.V.size * self.transfer.targets)

    @cached_property
    def relaxation(self) -> Relaxation | None:
        """The proof that W is invertible, where doubles give one."""
        if "relaxation" not in self.transfer.shared:
            self.afford(2 if self._lower is not None else 16)
            self.transfer.shared["relaxation"] = Relaxation.of(
                Rows.of(self.transfer), np.sqrt(self.gram.whole.diagonal())
            )
        found: Relaxation | None = self.transfer.shared["relaxation"]
        return found

    @cached_property
    def _lower(self) -> Floats | None:
        """Cholesky's factor of W, where that keeps enough digits."""
        W = self.gram.whole
        lower = cholesky(W)
        return lower if lower is not None and np.all(lower.diagonal() ** 2 > 1e-7 * W.diagonal()) else None

    @cached_property
    def factor(self) -> Floats | None:
        """T with T·Tᵀ near W⁻¹, which only proposes.

        None unless W is proved invertible, and lies within the range of doubles.
        """
        diagonal = self.gram.whole.diagonal()
        if not np.all((diagonal > 1e-280) & (diagonal < 1e280)) or self.relaxation is None:
            return None
        if self._lower is not None:
            T = inverse_of(self._lower).T
            if np.sum(T**2 * diagonal[:, None]) < 1e10:
                return T
        self.afford(10)
        return whitening(self.program.V, 0.0)[0]

    def singularity(self) -> str | None:
        """Why W is singular, where that is plain without more precision."""
        transfer, columns = self.transfer, self.transfer.columns
        rounded = transfer.precise is None and bool(np.isfinite(columns.error()).all())
        moved = columns.present(exact=not rounded)
        if not moved.all():
            return f"no input moves {listing([transfer.names[i] for i in np.flatnonzero(~moved)])}"
        if len(self.root) < transfer.targets:
            return f"R has fewer columns ({len(self.root)}) than rows ({transfer.targets})"
        if transfer.normals_for(np.ones(len(self.root), bool)):
            return DEPENDENT_ROWS
        if rounded and self.relaxation is None:
            self.afford(10)
            # Each column counts alike, as far as its error allows: growth must not pass for dependence.
            each, errors = (part / columns.size.max(axis=0) for part in (columns.mid, columns.error()))
            lengths = np.maximum(np.abs(each), _TRUSTED * errors).max(axis=1, keepdims=True)
            strengths = np.linalg.svd(each / np.maximum(lengths, 1e-300), compute_uv=False)
            if strengths[-1] < 1e-7 * strengths[0] and has_clear_rank(self.program.V):
                return "the rows of R are dependent to within rounding"
        return None

    def to_inputs(self, w: Floats) -> Floats:
        """Columns of variables as columns of inputs."""
        return self._each(self.mix, w) / self.root[:, None]

    def _each(self, block: Floats, columns: Floats) -> Floats:
        if block.size == 1:
            return columns
        return by_blocks(np.broadcast_to(block, (len(columns) // len(block), *block.shape)), columns)

    def enclosure(self, d: Ball) -> Enclosure | None:
        """The closed form for this right side, if the checker finds doubles to give it sharply enough."""
        if self.factor is None or self.relaxation is None:
            return None
        V, w, multiplier = self.program.V, np.zeros(len(self.root)), np.zeros(d.shape)
        for _ in range(3):
            step = self.factor @ (self.factor.T @ (d.mid - w @ V))
            w, multiplier = w + V @ step, multiplier + step
        return self.relaxation.enclose(d, self.to_inputs(w[:, None])[:, 0], multiplier)

    @cached_property
    def optimum(self) -> Enclosure | None:
        """The closed form for the transfer's own target, if its doubles are right one by one, and arrive."""
        transfer = self.transfer
        if (found := self.enclosure(transfer.rhs)) is None:
            return None
        # A nearly singular Q leaves the energy sharp and the inputs blurred.
        if not found.u.error().max() <= ENERGY * found.u.size.max():
            return None
        miss = np.abs(transfer.rhs.mid - found.u.mid @ transfer.columns.mid)
        return found if np.all(miss <= TARGET * transfer.row_scales(found.u.mid)) else None


def precise_gramian(transfer: Transfer, field: Field) -> tuple[Array, Array]:
    """W and H⁻¹Rᵀ."""
    assert transfer.finer is not None
    columns, Q = transfer.finer(field)[0][:, : transfer.targets], field.lift(transfer.weight)
    steps = columns.reshape(-1, len(Q), transfer.targets)
    if Q.ndim == 1:
        weighted = steps / Q[:, None]
    else:
        inverse = field.solve(Q, field.array(np.eye(len(Q))))
        weighted = field.apply(inverse, steps.transpose(0, 2, 1)).transpose(0, 2, 1)
    weighted = (weighted / field.array(transfer.step_weights)[:, None, None]).reshape(columns.shape)
    return field.dot(columns.T, weighted), weighted


def solve_unless_singular(field: Field, W: Array, right: Array) -> Array | None:
    """None where fractions show W to be singular. Balls cannot, and raise Ambiguous."""
    from posqp.arithmetic.precise import Ambiguous

    try:
        return field.solve(W, right)
    except Ambiguous:
        if field.rational:
            return None
        raise


@dataclass(frozen=True, eq=False)
class _Evaluation:
    """`obstacle` says why there is no `u`, or why a constraint is in doubt."""

    gramian: Floats | None
    obstacle: str = ""
    known: bool = True  # whether it is settled that the closed form exists, or that it does not
    u: Floats | None = None
    energy: float | None = None
    over: Floats | None = None  # how far each row lies beyond its sides
    breaches: Breaches | None = None
    fractions: dict[str, Any] | None = None

    def is_settled(self, any_breach: bool) -> bool:
        if self.breaches is None:
            return self.known
        return not self.breaches.unsure or (any_breach and bool(self.breaches.found))


def _evaluate(
    transfer: Transfer, settings: Settings, arrival: int | None = None, any_breach: bool = False
) -> _Evaluation:
    """`arrival` is as in `check_inputs`. With `any_breach`, one sure violation ends the search for others."""
    if settings.exact:
        transfer = replace(transfer.taken_exactly(), tie_share=0.0)
    found = _Evaluation(None, known=False)
    try:
        found = _in_doubles(transfer, settings.deadline, arrival)
        if transfer.finer is None or (found.is_settled(any_breach) and not settings.exact):
            return found
        from posqp.arithmetic.precise import Ambiguous

        for field in precisions(transfer.entries, settings.deadline, settings.least_bits):
            with suppress(Ambiguous), field.active():
                found = _precisely(transfer, field, settings.exact, arrival)
                if found.u is None or found.is_settled(any_breach):
                    break
    except OutOfTime as error:
        if not found.is_settled(any_breach):
            return replace(
                found, obstacle=f"doubles did not settle it, and more work was given up because {error}"
            )
    return found


def _in_doubles(transfer: Transfer, deadline: Deadline, arrival: int | None) -> _Evaluation:
    gramian = Gramian(transfer, deadline)
    W = gramian.gram.whole
    if gramian.factor is None and (why := gramian.singularity()):
        return _Evaluation(W, why)
    if (found := gramian.optimum) is None:
        return _Evaluation(W, "it is too near singular, or too large, for doubles", known=False)
    u = found.u.mid
    breaches = check_inputs(Rows.of(transfer, lenient=transfer.precise is None), found.u, u, arrival)
    over = transfer.misses(u)
    return _Evaluation(W, _TOO_COARSE, u=u, energy=found.energy, over=over, breaches=breaches)


def _precisely(transfer: Transfer, field: Field, exact: bool, arrival: int | None) -> _Evaluation:
    from posqp.arithmetic.precise import Ambiguous, is_sharp, to_floats, to_fraction, to_fractions

    (W, weighted), rows, count = precise_gramian(transfer, field), Rows.of(transfer, field), transfer.targets
    fractions: dict[str, Any] = {"gramian_exact": to_fractions(W)} if exact else {}
    if (solved := solve_unless_singular(field, W, rows.rhs[:count, None])) is None:
        return _Evaluation(to_floats(W), DEPENDENT_ROWS, fractions=fractions)
    multiplier = solved[:, 0]
    inputs, total = field.apply(weighted, multiplier), rows.inner(multiplier, rows.rhs[:count])
    residual = rows.residual(inputs)
    # An input that is blurred beside the largest may still be one that the system magnifies.
    low, high = field.bounds(residual[:count])
    arrives = np.all(high - low <= TARGET / 100 * transfer.largest[:count])
    if not (arrives and is_sharp(inputs) and is_sharp(total)):
        raise Ambiguous
    u, energy = to_floats(inputs), to_fraction(total[0])
    if exact:
        fractions |= {"u_exact": to_fractions(inputs).reshape(transfer.bound.shape), "energy_exact": energy}
    if not np.isfinite(u).all() or (energy and not 1e-300 < nearest_float(energy) < 1e300):
        return _Evaluation(
            to_floats(W), "its energy lies beyond the range of doubles", False, fractions=fractions
        )
    return _Evaluation(
        to_floats(W),
        "no finite precision settles it",
        u=u,
        energy=nearest_float(energy),
        over=rows.slack(residual).least_miss(field),
        breaches=check_inputs(rows, inputs, u, arrival),
        fractions=fractions,
    )


def stops_procedure(transfer: Transfer, settings: Settings) -> bool | None:
    """Whether the closed form exists, is nonnegative and obeys U: all that the papers' procedure asks."""
    with np.errstate(all="ignore"):
        found = _evaluate(transfer.first_rows(transfer.targets), settings, any_breach=True)
    if not found.is_settled(any_breach=True):
        return None
    return found.breaches is not None and not found.breaches.found


def stops_after(problem: Problem, steps: int, settings: Settings) -> bool | None:
    as_in_papers = problem.replace(steps=steps, x_max=None, **dict.fromkeys(further_keys(problem)))
    return stops_procedure(formulate(as_in_papers, settings.deadline), settings)


def formula(problem: Problem, transfer: Transfer, settings: Settings) -> ClosedForm:
    """Without its states."""
    system, statement = problem.system, statement_of(problem)
    with np.errstate(all="ignore"):
        arrival = None if problem.xf is None else problem.steps or problem.intervals
        found = _evaluate(transfer, settings, arrival)
        common: dict[str, Any] = {"gramian": found.gramian, "problem": problem, **(found.fractions or {})}
        if found.u is None or found.over is None or found.breaches is None:
            if not found.known:
                return replace(uncomputed(problem, found.obstacle), **common)
            message = f"There is no closed form, since the Gramian is singular: {found.obstacle}."
            return ClosedForm(defined=False, message=message, **common)
        return ClosedForm(
            defined=True,
            decided=found.is_settled(any_breach=True),
            message=violations.tell(system, transfer, found.u, found.over, found.breaches, found.obstacle),
            energy=found.energy,
            violations=sorted(found.breaches.found),
            u=found.u.reshape(transfer.bound.shape),
            time_to_go=statement.edges(),
            **common,
        )


def with_states(found: ClosedForm, problem: Problem, transfer: Transfer, deadline: Deadline) -> ClosedForm:
    if found.u is None:
        return found
    with np.errstate(all="ignore"):
        x = states_of(problem, transfer, found.u, deadline)
        note = LEFT_OUT if x is None else "" if arrives(problem, transfer, x) else _MAGNIFIED
    return replace(found, x=x, message=found.message + note)


def uncomputed(problem: Problem, obstacle: object) -> ClosedForm:
    message = f"The closed form could not be computed: {obstacle}."
    return ClosedForm(defined=False, decided=False, message=message, problem=problem)
