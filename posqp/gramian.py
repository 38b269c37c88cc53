"""The papers' closed form: u = H⁻¹RᵀW⁻¹d with W = R H⁻¹ Rᵀ, and the energy dᵀW⁻¹d."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from posqp import violations
from posqp.arithmetic.doubles import Ball
from posqp.data import Array, Floats, nearest_float
from posqp.problem import Problem
from posqp.qp.factors import Factor, Gram, certified_factor
from posqp.qp.interior import by_blocks
from posqp.qp.program import Program, scaled
from posqp.qp.prove.rows import has_clear_rank
from posqp.results import ClosedForm
from posqp.settings import OutOfTime, Settings
from posqp.signs import escalate
from posqp.tolerances import ENERGY, ROUNDOFF, TARGET
from posqp.transfer import Transfer
from posqp.violations import Breaches
from posqp.witness import listing

if TYPE_CHECKING:
    from posqp.arithmetic.precise import Field


class Gramian:
    """W in doubles. In the variables w, with u = mix·w / root for each step, the energy is |w|²."""

    def __init__(self, transfer: Transfer) -> None:
        self.transfer = transfer.first_rows(transfer.targets)
        self.program, self.root = scaled(self.transfer)
        self.mix = np.ones((1, 1))
        if (coupling := self.program.coupling) is not None:
            self.mix = np.linalg.inv(np.linalg.cholesky(coupling)).T
            columns, (least, largest) = self.program.columns, transfer.spectrum
            noise = (
                columns.error() + 4 * len(coupling) * largest / max(least, 1e-300) * ROUNDOFF * columns.size
            )
            mixed = Ball.around(
                self._each(self.mix.T, columns.mid), 0.0, self._each(np.abs(self.mix.T), noise)
            )
            self.program = Program(
                mixed, self.program.d, self.program.d_error, self.program.upper, transfer.targets
            )
        self.gram = Gram(self.program)

    @cached_property
    def factor(self) -> Factor | None:
        return certified_factor(self.program.columns, self.gram, np.ones(len(self.root), bool), within=1e-6)

    def singularity(self) -> str | None:
        """Why W is singular, where that is plain without more precision."""
        transfer, columns = self.transfer, self.transfer.columns
        exact = transfer.precise is not None
        moved = columns.present(exact)
        if not moved.all() and np.isfinite(columns.mid).all():
            return f"no input moves {listing([transfer.names[i] for i in np.flatnonzero(~moved)])}"
        if len(self.root) < transfer.targets:
            return f"R has fewer columns ({len(self.root)}) than rows ({transfer.targets})"
        every = np.ones(len(self.root), bool)
        if not exact and np.isfinite(self.gram.whole).all() and has_clear_rank(self.program.V, every):
            return None if self.factor else "the rows of R are dependent to within rounding"
        return None

    def to_inputs(self, w: Floats, bound: bool = False) -> Floats:
        """Columns of variables as columns of inputs, or a bound on the one as a bound on the other."""
        return self._each(np.abs(self.mix) if bound else self.mix, w) / self.root[:, None]

    def _each(self, block: Floats, columns: Floats) -> Floats:
        if block.size == 1:
            return columns
        return by_blocks(np.broadcast_to(block, (len(columns) // len(block), *block.shape)), columns)

    def inputs(self) -> tuple[Floats, Floats] | None:
        """The closed form with a bound on each entry's error, if doubles give it to the promised accuracy."""
        program, factor = self.program, self.factor
        if factor is None:
            return None
        w, multiplier = np.zeros(len(self.root)), np.zeros(len(program.d))
        for _ in range(3):
            step = factor.solve(program.d - w @ program.V)
            w, multiplier = w + program.V @ step, multiplier + step
        z, doubt = program.pull(multiplier)
        doubt += np.abs(w - z)
        distance = factor.effort(*program.residual(w)) + float(np.linalg.norm(doubt))
        length = float(np.linalg.norm(w))
        if not (distance <= ENERGY / 8 * length and (1e-140 < length < 1e140 or not program.d.any())):
            return None
        leverage = np.minimum(program.columns.size @ np.linalg.norm(factor.T, axis=0), 1)
        u = self.to_inputs(w[:, None])[:, 0]
        error = self.to_inputs((doubt + 2 * leverage * distance)[:, None], bound=True)[:, 0]
        miss = np.abs(self.transfer.rhs.mid - u @ self.transfer.columns.mid)
        return (u, error) if np.all(miss <= TARGET * self.transfer.row_scales(u)) else None


def precise_gramian(transfer: Transfer, field: Field) -> tuple[Array, Array]:
    """W and H⁻¹Rᵀ."""
    assert transfer.finer is not None
    columns, Q = transfer.finer(field)[0][:, : transfer.targets], field.lift(transfer.weight)
    steps = columns.reshape(-1, len(Q), transfer.targets)
    if Q.ndim == 1:
        soft = steps / Q[:, None]
    else:
        soft = field.apply(field.solve(Q, field.array(np.eye(len(Q)))), steps.transpose(0, 2, 1)).transpose(
            0, 2, 1
        )
    soft = (soft / field.array(transfer.step_weights)[:, None, None]).reshape(columns.shape)
    return field.dot(columns.T, soft), soft


@dataclass(frozen=True, eq=False)
class _Evaluation:
    """`u` is None where there is no closed form, and `obstacle` then says why."""

    gramian: Floats
    obstacle: str = ""
    known: bool = True
    u: Floats | None = None
    energy: float | None = None
    breaches: Breaches | None = None
    exact: dict[str, Any] | None = None


def _evaluate(transfer: Transfer, settings: Settings, any_breach: bool = False) -> _Evaluation:
    """With `any_breach`, one sure violation of the bounds ends the search for others."""
    gramian = Gramian(transfer)
    W = gramian.gram.whole
    rough = _Evaluation(W, "it is too near singular, or too large, for doubles", known=False)
    if gramian.factor is None and (why := gramian.singularity()) and not settings.exact:
        return _Evaluation(W, why)
    if (inputs := gramian.inputs()) is not None:
        breaches = violations.beyond_rounding(transfer, *inputs)
        rough = _Evaluation(W, u=inputs[0], energy=transfer.energy(inputs[0]), breaches=breaches)
        enough = not breaches.unsure or (any_breach and breaches.found.keys() & {"negative", "bound"})
        if enough and not settings.exact:
            return rough
    if transfer.finer is None or (transfer.precise is None and rough.known):
        return rough
    try:
        return escalate(
            lambda field: _precisely(transfer, field, settings.exact),
            transfer.entries,
            settings.deadline,
            settings.least_bits,
        )
    except OutOfTime as error:
        return replace(rough, obstacle=f"{rough.obstacle}, and more precision was given up because {error}")


def _precisely(transfer: Transfer, field: Field, exact: bool) -> _Evaluation:
    from posqp.arithmetic.precise import Ambiguous, is_sharp, to_floats, to_fraction, to_fractions

    assert transfer.finer is not None
    (W, soft), (columns, rhs) = precise_gramian(transfer, field), transfer.finer(field)
    fractions: dict[str, Any] = {"gramian_exact": to_fractions(W)} if exact else {}
    try:
        multiplier = field.solve(W, rhs[: transfer.targets, None])[:, 0]
    except Ambiguous:
        if not field.exact:
            raise
        return _Evaluation(to_floats(W), "the rows of R are linearly dependent", exact=fractions)
    inputs = field.apply(soft, multiplier)
    if not is_sharp(inputs):
        raise Ambiguous
    u, energy = to_floats(inputs), to_fraction(multiplier @ rhs[: transfer.targets])
    if exact:
        fractions |= {"u_exact": to_fractions(inputs).reshape(transfer.bound.shape), "energy_exact": energy}
    if not np.isfinite(u).all() or (energy and not 1e-300 < nearest_float(energy) < 1e300):
        return _Evaluation(
            to_floats(W), "its energy lies beyond the range of doubles", False, exact=fractions
        )
    if exact:
        residual = to_fractions(rhs - field.apply(columns.T, inputs))
        breaches = violations.exactly(transfer, fractions["u_exact"].ravel(), residual)
    else:
        error = np.array([0.0 if field.exact else float(x.rad()) for x in inputs])
        breaches = violations.beyond_rounding(transfer, u, error)
    return _Evaluation(to_floats(W), u=u, energy=nearest_float(energy), breaches=breaches, exact=fractions)


def stops_procedure(transfer: Transfer, settings: Settings) -> bool | None:
    """Whether the closed form exists, is nonnegative and obeys U: all that the papers' procedure asks."""
    with np.errstate(all="ignore"):
        found = _evaluate(transfer.first_rows(transfer.targets), settings, any_breach=True)
    return None if not found.known else found.breaches is not None and not found.breaches.found


def formula(problem: Problem, transfer: Transfer, settings: Settings) -> ClosedForm:
    system, parts = problem.system, {}
    with np.errstate(all="ignore"):
        found = _evaluate(transfer, settings)
        with suppress(OutOfTime):
            parts = system._parts(problem, settings)
        common: dict[str, Any] = {
            "gramian": found.gramian,
            "parts": parts,
            "problem": problem,
            **(found.exact or {}),
        }
        if found.u is None or found.breaches is None:
            opening = "There is no closed form, since the Gramian is singular"
            opening = opening if found.known else "The closed form could not be computed"
            return ClosedForm(
                defined=False, decided=found.known, message=f"{opening}: {found.obstacle}.", **common
            )
        u = found.u.reshape(transfer.bound.shape)
        faults = violations.tell(system, transfer, found.u, found.breaches)
        return ClosedForm(
            defined=True,
            message=f"The closed form is not admissible. {faults}"
            if faults
            else "The closed form is admissible.",
            energy=found.energy,
            violations=sorted(found.breaches.found),
            u=u,
            x=system._states(problem, u),
            time_to_go=problem._edges(),
            **common,
        )
