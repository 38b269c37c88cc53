"""Variants of one problem, each answered for certain at whatever precision it takes."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from posqp.arithmetic.precise import Ambiguous, Field, is_sharp, middle, to_floats, to_fraction, to_fractions
from posqp.data import Array, spelled
from posqp.qp.active_set import FREE, HIGH, LOW, ActiveSet, Finding, PreciseProgram, WorkingSet
from posqp.qp.factors import Gram
from posqp.qp.newton import newton
from posqp.qp.outcome import Log, Run
from posqp.qp.program import Program
from posqp.settings import Settings
from posqp.signs import SMALL, escalate
from posqp.tolerances import TIE
from posqp.transfer import Transfer

EXACT_TIE = spelled(TIE)
_BALL_MARGIN = Fraction(1, 10**20)  # keeps the next question off the very edge, which balls cannot decide


@dataclass(frozen=True, eq=False)
class Question:
    """The least energy on these rows. The defaults ask the user's own problem."""

    rows: range
    factor: Fraction | None = Fraction(1)  # on U. None lifts the bound
    signed: bool = False  # inputs may be negative
    leeway: Fraction | None = None  # each row may move a little, at this price in energy
    give: Fraction = EXACT_TIE  # how far, beside its scale, a row with leeway may move
    aim: Array | None = None  # the equalities ask for what these inputs reach, in place of the target


@dataclass(frozen=True, eq=False)
class Answer:
    """In fractions. `u` is None where the question is infeasible, and `multiplier` is then the separator."""

    question: Question
    arithmetic: str
    multiplier: Array
    u: Array | None = None
    energy: Fraction = Fraction(0)
    nearest: Fraction = Fraction(0)  # the largest u/U
    firm: bool = True  # the separator holds for all data within a tie
    needed: Fraction | None = None  # the factor on U below which the separator holds. None: for every factor


class Oracle:
    def __init__(self, transfer: Transfer, settings: Settings, log: Log, start: WorkingSet | None) -> None:
        self.transfer, self.settings, self.log = transfer, settings, log
        self.entries = transfer.entries
        self.bounds = transfer.bound.fractions().ravel()
        self.capped = np.isfinite(transfer.upper)
        self.last, self.least_bits = start, settings.least_bits

    def ask(self, question: Question, warm: bool = False) -> Answer:
        """`warm` starts from the last answer's working set, for a question that differs little from it."""
        count = len(self.bounds) + (0 if question.leeway is None else len(question.rows))
        if not (warm and self.last is not None and len(self.last.places) == count):
            self.last = self._guess(question, count)
        working = self.last
        working.limits = [row for row in working.limits if row in question.rows]

        def attempt(field: Field) -> Answer:
            with self.log.stage(f"active set, {field.name}") as run:
                program = self._program(field, question)
                method = ActiveSet(program, working)
                try:
                    answer = self._answer(question, program, method.run())
                except Ambiguous:
                    run.status = "ambiguous"
                    raise
                finally:
                    run.iterations = method.iterations
                run.status = "infeasible" if answer.u is None else "optimal"
                self.least_bits = field.bits or self.least_bits  # the next question will need as many
                return answer

        return escalate(attempt, self.entries, self.settings.deadline, self.least_bits)

    def miss(self, u: Array) -> float:
        """`Transfer.miss` for responses that doubles cannot hold."""
        field = Field(640, self.settings.deadline)
        with field.active():
            program = self._program(field, Question(range(len(self.transfer.scale))))
            inputs = field.array(u)
            residual = program.rhs - field.apply(program.M.T, inputs)
            scales = self._scales(program, slice(None)) + field.apply(np.abs(program.M.T), inputs)
            shares = to_floats(
                np.array([r / s if s > 0 else r for r, s in zip(residual, scales, strict=True)])
            )
        return float(np.max(np.r_[np.abs(shares[: program.equalities]), -shares[program.equalities :]]))

    def _scales(self, program: PreciseProgram, rows: slice) -> Array:
        known = program.field.array(np.nan_to_num(self.transfer.scale[rows], posinf=0))
        return np.array([max(middle(a), abs(middle(b))) for a, b in zip(known, program.rhs, strict=True)])

    def _program(self, field: Field, question: Question) -> PreciseProgram:
        transfer, rows = self.transfer, slice(question.rows.start, question.rows.stop)
        assert transfer.finer is not None
        columns, rhs = transfer.finer(field)
        M, rhs = columns[:, rows], rhs[rows].copy()
        count, equalities = len(M), min(transfer.equalities, rows.stop) - rows.start
        if question.aim is not None:
            rhs[:equalities] = field.apply(M[:, :equalities].T, field.array(question.aim))
        lower, upper = np.full(count, None if question.signed else field.number(0)), np.full(count, None)
        if question.factor is not None:
            upper[self.capped] = field.array(self.bounds[self.capped] * question.factor)
        Q = field.lift(transfer.weight)
        each_step = field.array(transfer.step_weights)
        weights = np.outer(each_step, Q.diagonal() if Q.ndim == 2 else Q).ravel()
        block = Q * each_step[0] if Q.ndim == 2 else None  # the intervals of a series are equal
        program = PreciseProgram(field, M, rhs, equalities, lower, upper, weights, count, block)
        if question.leeway is None:
            return program
        moves, one = field.zeros((len(rhs), len(rhs))), np.full(len(rhs), field.number(1))
        np.fill_diagonal(moves, self._scales(program, rows) * field.number(question.give))
        M, weights = np.vstack([M, moves]), np.r_[weights, one * field.number(question.leeway)]
        return PreciseProgram(
            field, M, rhs, equalities, np.r_[lower, -one], np.r_[upper, one], weights, count, block
        )

    def _answer(self, question: Question, program: PreciseProgram, found: Finding) -> Answer:
        field, count, y = program.field, program.inputs, found.multiplier
        multiplier = np.full(len(self.transfer.scale), Fraction(0))
        rows = slice(question.rows.start, question.rows.stop)
        if not is_sharp(y, 25) or (found.u is not None and not is_sharp(found.u)):
            raise Ambiguous
        if found.u is not None:
            inputs = found.u.copy()
            inputs[count:] = field.number(0)
            energy = to_fraction(inputs @ program.weigh(inputs[:, None])[:, 0])
            u, multiplier[rows] = to_fractions(inputs[:count]), to_fractions(y)
            positive = self.capped & (self.transfer.upper > 0)
            nearest = max(u[positive] / self.bounds[positive], default=Fraction(0))
            return Answer(question, field.name, multiplier, u, energy, nearest)
        z, high = field.apply(program.M, y), np.flatnonzero(found.high[:count])
        asked = y @ program.rhs - sum(abs(z[count:]))
        offered = sum(z[high] * program.upper[high], field.number(0))
        firm = asked - offered > (abs(y) @ self._scales(program, rows)) * field.number(EXACT_TIE)
        needed = None
        if question.factor is not None and offered > 0:
            needed = question.factor * to_fraction(asked / offered) * (1 if field.exact else 1 + _BALL_MARGIN)
        if found.inward is not None and (largest := max(abs(middle(x)) for x in found.inward)) > 0:
            nudge = max(abs(middle(x)) for x in y) / largest / 2 ** ((field.bits or 0) // 2)
            y = y + found.inward * nudge
        multiplier[rows] = to_fractions(y)
        return Answer(question, field.name, multiplier, firm=bool(firm), needed=needed)

    def _guess(self, question: Question, variables: int) -> WorkingSet:
        """From Newton's method in doubles, on rows that are first made orthonormal with many bits."""
        places = np.full(variables, FREE)
        if self.entries <= SMALL // 4 or question.signed:
            return WorkingSet(places)
        field = Field(640, self.settings.deadline)
        with field.active(), np.errstate(all="ignore"):
            program = self._program(field, question)
            root, count = np.array([w.sqrt() for w in program.weights]), program.equalities
            lower = np.array([field.number(0) if b is None else b for b in program.lower])
            rhs = program.rhs[:count] - field.apply(program.M[:, :count].T, lower)
            rows = _orthonormal(field, np.vstack([program.M[:, :count] / root[:, None], rhs]))
            spans = [
                np.inf if b is None else float((b - a) * r)
                for a, b, r in zip(lower, program.upper, root, strict=True)
            ]
            if not (rows.size and np.isfinite(rows).all()):
                return WorkingSet(places)
            rough = Program.plain(rows[:-1], rows[-1], np.array(spans))
            z = rough.V @ newton(rough, Gram(rough), Run()).multiplier
            return working_set(z, rough.upper, len(rough.d))


def working_set(z: Array, upper: Array, rows: int) -> WorkingSet:
    """From each variable's value before clipping, with at least as many free variables as rows."""
    places = np.where(z <= 0, LOW, np.where(z >= upper, HIGH, FREE))
    places[np.argsort(np.maximum(-z, z - upper))[:rows]] = FREE
    return WorkingSet(places)


def _orthonormal(field: Field, stacked: Array) -> Array:
    """In doubles: the columns recombined until, less the last row, they are well conditioned."""
    rows = np.zeros((len(stacked), 0))
    for _ in range(10):
        sizes = np.array([max(abs(middle(x)) for x in column) for column in stacked[:-1].T])
        errors = np.array([max(x.rad() for x in column) for column in stacked[:-1].T])
        live = np.array([size > 1e20 * error for size, error in zip(sizes, errors, strict=True)], bool)
        stacked = stacked[:, live] / sizes[live]
        rows = to_floats(stacked)
        if not 0 < rows.shape[1] < len(rows):
            break
        _, strengths, directions = np.linalg.svd(rows[:-1], full_matrices=False)
        if strengths[-1] > 1e-4 * strengths[0]:
            break
        stacked = field.dot(stacked, field.array(directions.T / np.maximum(strengths, 1e-13 * strengths[0])))
    return rows
