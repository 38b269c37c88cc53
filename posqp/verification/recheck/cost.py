"""A saved optimum of a user's cost: its inputs as for any optimum, and its proof on the bordered transfer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias, cast

from posqp.core.data import Array, Floats
from posqp.core.digits import rounded_down
from posqp.formulation.additions import Cost, X, shapes
from posqp.formulation.bordered import Bordered
from posqp.formulation.transfer import Transfer
from posqp.qp.added import unbordered_gradient
from posqp.qp.prove.cost import CostBounds, bordered_multiplier, check_cost
from posqp.qp.prove.optimum import Optimum
from posqp.qp.prove.rows import Rows
from posqp.verification.recheck.optimum import SavedOptimum, energy_of, least_energy
from posqp.verification.rising import settle

# The proof, what is surely wrong, or None where this precision leaves it open.
_Shown: TypeAlias = tuple[Optimum, CostBounds] | str | None


@dataclass(frozen=True, eq=False)
class SavedCost(SavedOptimum):
    cost: Cost
    bordered: Bordered

    def _check_least(self, transfer: Transfer, u: Floats, y: Array, energy: float) -> None:
        found, bordered = self.found, self.bordered
        # Saved states have been checked by now.
        x = self.saved.doubles("x", shapes(self.problem)[X], finite=False) if self.saved.has("x") else None
        terms = self.cost.size_of_terms(u, x, energy)
        test: Callable[[Rows], _Shown] = partial(_least_cost, bordered, u.ravel(), y, self.tie, terms)
        shown = cast(_Shown, settle(bordered.transfer, self.deadline, test))
        if shown is None and self._rests_on_rounding(transfer, u, y):
            shown = test(Rows.of(bordered.transfer, lenient=True))
        if shown is None:
            found.add("lower bound", None, "it stays open whether the least cost is the one saved")
            return
        if isinstance(shown, str):
            found.add("lower bound", False, shown)
            return
        proof, bounds = shown
        stated, claimed = self.saved.number("cost"), self.certificate.number("lower_bound")
        detail = f"the cost is saved as {stated:.10g}, and the inputs have {bounds.value:.10g}"
        found.add("cost", abs(stated - bounds.value) <= bounds.allowed, detail)
        detail = f"a solution exists, and none costs less than {rounded_down(bounds.lower, 10)}"
        found.add("lower bound", True, detail)
        found.agree("lower_bound", claimed <= bounds.lower + bounds.allowed, "the multiplier")
        if self._has_fractions:
            found.add("fractions", False, "the optimum of an added cost is not given in fractions")
        self._check_attained(proof.touches)
        gradient = unbordered_gradient(transfer, bordered, proof.gradient)
        self._check_binding(transfer, u.ravel(), y, gradient, proof.energy, bounds.value)
        if not proof.inside and proof.touches:
            self._check_clearance(transfer, u.ravel())


def _least_cost(bordered: Bordered, u: Floats, y: Array, tie: bool, terms: float, rows: Rows) -> _Shown:
    inputs = bordered.inputs(u)
    if (ends := energy_of(inputs, rows)) is None:
        return None
    proof = least_energy(inputs, bordered_multiplier(rows, bordered, u, y), sum(ends) / 2, 0.0, tie, rows)
    if not isinstance(proof, Optimum):
        return proof and "the multiplier does not show that no input is cheaper"
    bounds = check_cost(rows, bordered, u, proof.energy_exact or proof.lower, terms)
    return (proof, bounds) if bounds.is_sharp else None
