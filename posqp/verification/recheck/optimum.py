"""A saved optimum before the checker. What is surely false shows first, and spares the proof."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.arithmetic.precise import Field, to_fractions
from posqp.continuous import check
from posqp.continuous.dual import Dual
from posqp.core.data import Array, Floats, nearest_floats
from posqp.core.digits import rounded_down
from posqp.core.tolerances import ENERGY, REFINED_ENERGY, REFINED_TARGET, TARGET, TIE, VISIBLE
from posqp.formulation.constraints import BOUND, U_MIN
from posqp.formulation.enclosed import held_states
from posqp.formulation.response import Response
from posqp.formulation.series import held_states_in_balls
from posqp.formulation.stepped import arrives, has_precise_states, precise_states
from posqp.formulation.transfer import Transfer
from posqp.problem import statement_of
from posqp.qp.binding import binding
from posqp.qp.judge import is_plainly_degenerate
from posqp.qp.outcome import Proposal
from posqp.qp.prove.optimum import Optimum, check_optimum, lower_bound
from posqp.qp.prove.point import clipped
from posqp.qp.prove.rows import Rows
from posqp.qp.prove.separator import check_separator
from posqp.verification.admissible import bounds_check, row_checks
from posqp.verification.recheck.fields import Fields, SavedClaim, by_row, is_rounding_of, wrong_sign
from posqp.verification.rising import settle

_PRICE_ERROR = 1e-3
_BOUNDS = (U_MIN.key, BOUND.key)


class SavedOptimum(SavedClaim):
    def check(self, transfer: Transfer | None) -> None:
        """Without a transfer, the inputs are free in continuous time."""
        if transfer is None:
            self._check_free()
            return
        problem, found = self.problem, self.found
        u = self.saved.doubles("u", transfer.bound.shape)
        vector = "modal_multiplier" if self.certificate.has("modal_multiplier") else "multiplier"
        y = by_row(self.certificate, vector, transfer, found)
        found.checks.append(bounds_check(problem, transfer, u, np.zeros(u.shape)))
        self._check_energy(settle(transfer, self.deadline, partial(energy_of, u.ravel())))
        rows, found.target_miss = row_checks(transfer, self.deadline, u, np.zeros(u.shape))
        found.checks += rows
        if self.certificate.has("target_miss"):
            holds = max(found.target_miss - 4 * TIE, 0) <= 1.01 * self.certificate.number("target_miss")
            found.agree("target_miss", holds, "the inputs")
        if self.saved.has("x") and not found.failed:
            found.agree("states", self._states_follow(transfer, u), "the inputs")
        if fault := wrong_sign(transfer, y):
            found.add("lower bound", False, fault)
        if found.failed or found.energy is None:
            return
        if vector == "multiplier":
            self._check_least(transfer, u, y, found.energy)
        else:
            self._check_in_modes(transfer, u, y, found.energy)

    def _check_in_modes(self, transfer: Transfer, u: Floats, y: Array, energy: float) -> None:
        from posqp.formulation.modal import modal_form

        if self.tie or not (modal := modal_form(self.problem, transfer, self.deadline)):
            self.found.add("lower bound", False, "the problem has no rows for a modal_multiplier")
            return
        stated = self.certificate.doubles("multiplier", (transfer.targets,), finite=False)
        own = modal.original_multiplier(y)[: transfer.targets]
        near = np.isclose(stated, own, 0, TARGET * np.abs(own).max(initial=0, where=np.isfinite(own)))
        near |= np.isnan(stated) & np.isinf(own)
        holds = bool(near.all()) and not self.certificate.has("multiplier_exact")
        self.found.agree("multiplier", holds, "modal_multiplier")
        self._check_least(modal.transfer, u, y, energy)

    def _check_energy(self, ends: tuple[float, float] | None) -> None:
        stated = self.saved.number("energy")
        if ends is None:
            self.found.add("energy", None, "the energy of the inputs lies beyond the range of doubles")
            return
        self.found.energy = energy = sum(ends) / 2
        holds = ends[0] * (1 - TARGET) <= stated <= ends[1] * (1 + TARGET)
        self.found.add(
            "energy", holds, f"the energy is saved as {stated:.10g}, and the inputs have {energy:.10g}"
        )

    def _states_follow(self, transfer: Transfer, u: Floats) -> bool | None:
        """Doubles that arrive decide where they agree or cannot cancel. Elsewhere the noise may be theirs."""
        problem, system = self.problem, self.problem.system
        rounded = statement_of(problem).states(u)
        stated = self.saved.doubles("x", rounded.shape, finite=False)
        if problem.intervals and not arrives(problem, transfer, rounded):
            x = held_states_in_balls(problem, u, self.deadline)
            return None if x is None else _near_rounded(stated, x) or _near_rounded(stated, rounded)
        if not has_precise_states(problem):
            return _near_rounded(stated, rounded)
        if arrives(problem, transfer, rounded):
            if _near(stated, rounded, 0.0):
                return True
            positive = (
                system.kind == "discrete"
                and not statement_of(problem).dynamics.has_delays
                and min(system.A.min(), system.B.min(), problem.x0.min(), u.min()) >= 0
            )
            if (
                positive
                and np.isfinite(rounded).all()
                and not _near(stated, rounded, VISIBLE * rounded.max())
            ):
                return False
        if (x := precise_states(problem, u, self.deadline)) is None:
            return None
        # Another processor's doubles have noise of the same size, but not the same noise.
        noise = 16 * np.abs(rounded - x).max(axis=0) + TIE / 100 * np.abs(x).max(axis=1, keepdims=True)
        return _near(stated, x, np.fmin(noise, VISIBLE * transfer.largest.max()))

    def _check_least(self, transfer: Transfer, u: Floats, y: Array, energy: float) -> None:
        found, claimed = self.found, self.certificate.number("lower_bound")
        if self.saved.has("cost"):
            found.agree("cost", self.saved.number("cost") == self.saved.number("energy"), "energy")
        if claimed > energy * (1 + ENERGY):
            found.add("lower bound", False, f"the lower bound, {claimed:.10g}, lies above the energy")
            return
        test: Callable[[Rows], Optimum | str | None] = partial(
            least_energy, u.ravel(), y, energy, claimed, self.tie
        )
        proof = settle(transfer, self.deadline, test)
        if proof is None and self._rests_on_rounding(transfer, u, y):
            proof = test(Rows.of(transfer, lenient=True))
        if isinstance(proof, str):
            found.add("lower bound", False, proof)
        elif not isinstance(proof, Optimum):
            found.add("lower bound", None, "it stays open whether the least energy is the one saved")
        else:
            shown = f"a solution exists, and none has an energy below {rounded_down(proof.lower, 10)}"
            found.add("lower bound", True, shown)
            touches = proof.touches
            if self._has_fractions:
                touches = self._check_fractions(transfer, u, y)
            self._check_attained(touches)
            self._check_binding(transfer, u.ravel(), y, proof.gradient, proof.energy)
            if not proof.inside and touches:
                self._check_clearance(transfer, u.ravel())

    @property
    def _has_fractions(self) -> bool:
        return self.saved.has("u_exact", "energy_exact") or self.certificate.has("lower_bound_exact")

    def _rests_on_rounding(self, transfer: Transfer, u: Floats, y: Array) -> bool:
        """Whether an effect within the response's rounding may count as none."""
        is_rounded = self.tie and transfer.precise is None
        return is_rounded and is_plainly_degenerate(transfer, Proposal(u.ravel(), y))

    def _check_binding(
        self,
        transfer: Transfer,
        u: Floats,
        y: Array,
        gradient: tuple[Floats, Floats],
        energy: float,
        cost: float | None = None,
    ) -> None:
        """The price of a bound is a difference, which the rounding of u blurs."""
        if not isinstance(saved := self.saved.get("binding"), list):
            return
        y = nearest_floats(y) if y.dtype == object else y
        if self.certificate.has("modal_multiplier"):
            y = np.append(
                self.certificate.doubles("multiplier", (transfer.targets,), finite=False),
                y[transfer.targets :],
            )
        true = {each.key: each for each in binding(transfer, u, y, gradient, cost)}
        entries = [Fields({"binding": each}).part("binding") for each in saved]
        noise = _PRICE_ERROR * math.sqrt(energy) * transfer.root.max()

        def is_near(key: str, stated: Floats | float, expected: Floats | float) -> bool:
            """What is beyond the range of doubles is saved as null, and must be so on both sides."""
            allowed = _PRICE_ERROR * np.fmin(true[key].price, np.finfo(float).max) if key in true else 0.0
            near = np.abs(stated - expected) <= allowed + (noise if key in _BOUNDS else 0.0)
            return bool(np.all(np.where(np.isfinite(expected), near, ~np.isfinite(stated))))

        totals = dict.fromkeys(true, 0.0)
        # A multiplier that is lost in rounding may or may not have been counted.
        clear_y = np.where(np.abs(y) > _PRICE_ERROR * np.abs(y).max(), y, 0.0)
        blur, push = noise / transfer.root, np.ones(len(u))
        fewest, most = (
            {each.key: each.count for each in binding(transfer, u, multiplier, slopes, cost)}
            for multiplier, slopes in (
                (clear_y, (gradient[0] - blur, gradient[1] + blur)),
                (y, (push, -push)),
            )
        )
        holds = True
        for each in entries:
            key = str(each.get("key"))
            totals[key] = each.number("price") if each.has("price") else math.nan
            if each.has("count"):
                count = each.number("count")
                holds &= count.is_integer() and fewest.get(key, 0) <= count <= most.get(key, 0)
            if each.has("prices"):
                parts = (
                    true[key].prices if key in true else np.zeros(np.array(each.get("prices"), object).size)
                )
                holds &= is_near(key, each.doubles("prices", parts.shape, finite=False), parts)
        holds &= all(is_near(key, totals[key], true[key].price if key in true else 0.0) for key in totals)
        self.found.agree("binding", holds, "the multiplier")

    def _check_clearance(self, transfer: Transfer, u: Floats) -> None:
        """The free inputs cannot make up for a step back from U. What they leave over may be a separator."""
        ends = transfer.relaxed("bound_too_low")
        columns, on_bound = ends.columns.mid, u >= transfer.below_bound(TIE)
        y, free = u[on_bound] @ columns[on_bound], columns[(u > transfer.lowest) & ~on_bound]
        with suppress(np.linalg.LinAlgError):
            if free.size and np.isfinite(columns).all():
                y = y - np.linalg.lstsq(free, free @ y)[0]
            edge = check_separator(Rows.of(ends), y)
            if edge.factor >= 1 - TIE / 2 and not self.saved.has("u_exact"):
                self.found.add("strict bound", False, "every solution has an input on the strict bound")
        self.found.not_established.append("that some solution stays clear of the strict bound")

    def _check_fractions(self, transfer: Transfer, u: Floats, y: Array) -> bool:
        """Also tells whether the exact optimum lies on U."""
        exact = self.saved.fractions("u_exact", u.shape)
        energy = self.saved.fractions("energy_exact", ()).item()
        lower, upper = (bounds.reshape(u.shape) for bounds in transfer.exact_bounds())
        holds = (
            transfer.precise is not None
            and is_rounding_of(exact, u)
            and bool(np.all((exact >= lower) & (exact <= upper)))
        )
        if holds and self.certificate.has("lower_bound_exact"):
            holds = self.certificate.fractions("lower_bound_exact", ()).item() <= energy
        if holds:
            field = Field(None, self.deadline)
            with field.active():
                proof = check_optimum(Rows.of(transfer, field), exact.ravel(), y)
            holds = proof is not None and proof.energy_exact == energy
        self.found.add(
            "fractions", holds, f"u_exact and energy_exact are {'' if holds else 'not '}the exact optimum"
        )
        return bool(np.any((exact == upper) & (transfer.bound.value != 0)))

    def _check_attained(self, touches: bool) -> None:
        holds = self.saved.flag("attained") == (not (self.problem.strict and touches))
        self.found.agree("attained", holds, "the optimum")

    def _check_free(self) -> None:
        problem, found, certificate, edges = self.problem, self.found, self.certificate, self.saved.edges()
        system = problem.system
        u = self.saved.doubles("u", (len(edges) - 1, system.m))
        if (dual := self.free_dual("multiplier", "optimum")) is None:
            return
        finding = check.check_optimum(problem, edges, u, dual, self.deadline, tie=self.tie)
        found.add("optimum", finding.holds, finding.reason)
        found.not_established.append(
            "more than 1e-4 of the energy and its lower bound, for inputs held on a grid"
        )
        if self.saved.has("u_exact", "energy_exact"):
            found.add("fractions", False, "a continuous system has no optimum in fractions")
        if finding.energy is not None:
            self._check_energy((finding.energy, finding.energy))
        if not finding.holds or finding.lower is None or finding.miss is None:
            return
        found.target_miss = finding.miss
        holds = certificate.number("lower_bound") <= finding.lower * (1 + REFINED_ENERGY)
        found.agree("lower bound", holds, "the multiplier")
        if certificate.has("target_miss"):
            holds = 0 <= certificate.number("target_miss") <= REFINED_TARGET
            found.agree("target_miss", holds, "the promise of 1e-6")
        U = statement_of(problem).bound(1).value
        self._check_attained(finding.touches or bool(np.any(u >= U * (1 - TIE * np.sign(U)))))
        self._check_free_binding(edges, u, dual, finding.gains)
        if self.saved.has("x"):
            x = held_states(problem, edges, u, self.deadline)
            holds = _near_rounded(self.saved.doubles("x", x.shape, finite=False), x)
            found.agree("states", holds, "the inputs")

    def _check_free_binding(
        self, time_to_go: Floats, u: Floats, dual: Dual, gains: tuple[Floats, Floats] | None
    ) -> None:
        """The prices are those of the saved grid."""
        if not isinstance(self.saved.get("binding"), list):
            return
        transfer, y = dual.on_grid(Response.of(self.problem, self.deadline), time_to_go[::-1])
        # The search may keep clear of a state limit, by less than the optimum's check lets it cost.
        limits = slice(transfer.targets, transfer.targets + len(dual.times))
        sides = transfer.rhs.mid.copy()
        sides[limits] = transfer.values(u.ravel())[limits]
        transfer = replace(transfer, rhs=DOUBLES.array(sides))
        rows = Rows.of(transfer)
        z = rows.gains(DOUBLES.array(y))
        if dual.exact is not None and gains is not None:  # its terms cancel too much for doubles
            z = Ball.around(gains[0][::-1].ravel(), 0.0, gains[1][::-1].ravel())
        gradient = rows.weigh(DOUBLES.array(u.ravel())) - z
        low, high = (end / transfer.root for end in DOUBLES.bounds(gradient))
        self._check_binding(transfer, u.ravel(), y, (low, high), transfer.energy(u))


def _near(stated: Floats, x: Floats, noise: Floats | float) -> bool:
    close = np.abs(stated - x) <= ENERGY * np.abs(x) + noise
    return bool(np.all(np.where(np.isfinite(x), close, ~np.isfinite(stated))))


def _near_rounded(stated: Floats, x: Floats) -> bool:
    """For states from a response that is known only to rounding."""
    sizes = np.where(np.isfinite(x), np.abs(x), 0).max(axis=0)
    return _near(stated, x, TARGET * sizes + TIE * sizes.max())


def energy_of(u: Floats, rows: Rows) -> tuple[float, float] | None:
    inputs = rows.arithmetic.array(u)
    low, high = (float(end[0]) for end in rows.arithmetic.bounds(rows.inner(inputs, rows.weigh(inputs))))
    return (low, high) if high <= low * (1 + ENERGY) < np.inf else None


def least_energy(
    u: Floats, y: Array, energy: float, claimed: float, tie: bool, rows: Rows
) -> Optimum | str | None:
    """The proof that `energy` is the least and `claimed` a lower bound, or what is surely wrong."""
    proof = check_optimum(rows, u, y, tie)
    if proof is None and _most_shown(rows, u, y, tie) < energy * (1 - 2 * ENERGY):
        return "the multiplier does not show that no input is cheaper"
    dual = lower_bound(rows, u, y)
    if not tie and dual > energy * (1 + ENERGY):
        return f"every input that meets the target has an energy of at least {rounded_down(dual, 10)}"
    if proof is None and rows.arithmetic is not DOUBLES:
        proof = check_optimum(rows, _implied(rows, u, y), y, tie)
    if proof is None or not abs(energy - proof.lower) <= ENERGY * proof.lower:
        return None
    if claimed <= max(proof.lower, dual) * (1 + (ENERGY if tie else TARGET)):
        return proof
    return None


def _most_shown(rows: Rows, u: Floats, y: Array, tie: bool) -> float:
    """The most that y can prove: its bound is at most vᵀHv + 2yᵀ(d − R v), for any v within the bounds."""
    arithmetic, transfer = rows.arithmetic, rows.transfer
    multiplier = arithmetic.array(y)
    gradient = arithmetic.in_doubles(rows.weigh(arithmetic.array(u)) - rows.gains(multiplier)).mid
    step = np.nan_to_num(gradient / transfer.root / transfer.root / transfer.spectrum[1])
    if (point := clipped(transfer, arithmetic, u - step)) is None:
        return np.inf
    residual = rows.residual(point.value)
    # Under a tie, the sides move to what u reaches.
    residual = residual - rows.residual(arithmetic.array(u)) if tie else rows.slack(residual, y).residual
    priced = rows.inner(multiplier, residual)
    return float(arithmetic.bounds(rows.inner(point.value, rows.weigh(point.value)) + priced + priced)[1][0])


def _implied(rows: Rows, u: Floats, y: Array) -> Array:
    """The digits that saving u has lost: off their bounds, the optimal inputs have H u = Rᵀy."""
    field: Any = rows.arithmetic
    transfer, point = rows.transfer, clipped(rows.transfer, field, u)
    assert point is not None
    shape, Q = transfer.bound.shape, transfer.weight_in(field)
    switching = rows.gains(field.array(y)).reshape(shape) / field.array(transfer.step_weights)[:, None]
    if Q.ndim == 1:
        return to_fractions((switching / Q).ravel())
    inputs, free = point.value.reshape(shape).copy(), ~(point.at_floor | point.at_bound).reshape(shape)
    for step, wanted, moving in zip(inputs, switching, free, strict=True):
        rest = wanted[moving] - field.apply(Q[np.ix_(moving, ~moving)], step[~moving])
        step[moving] = field.solve(Q[np.ix_(moving, moving)], rest[:, None])[:, 0]
    lower, upper = transfer.exact_bounds()
    return np.where(point.at_bound, upper, np.where(point.at_floor, lower, to_fractions(inputs.ravel())))
