"""What a matrix E adds to a continuous system: its starts, its orders and its test of positivity."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from posqp.core.data import Data, Floats
from posqp.core.errors import InputError
from posqp.core.labels import INPUTS, STATES
from posqp.core.tolerances import TARGET, TIE
from posqp.core.witness import Condition, all_nonnegative, listing
from posqp.systems.kernel.functions import Kernel
from posqp.systems.kernel.gauged import GaugedKernel
from posqp.systems.pencil.exact import exact_product, index_as_written
from posqp.systems.pencil.form import TooClose
from posqp.systems.pencil.reduction import reduce

_SOURCE = "not in the circuits paper, which has no matrix E"
_LOWER_INDEX = (
    "expected index 0 or 1. Where a state follows a derivative of the input, each jump of that gives an "
    "impulse. Take the derivative as the input, or reduce the index"
)
_MOST_RANKED = 1_000  # states, up to which exact ranks take a few seconds


def unreduced(E: Data, A: Data, error: TooClose) -> str:
    """Why a pencil that doubles cannot split is refused. A high index is the likeliest cause."""
    if len(E.value) <= _MOST_RANKED and (index := index_as_written(E, A)) > 1:
        return f"E: found a pencil of index {index} that is too badly scaled to split, {_LOWER_INDEX}"
    return str(error)


class WithE:
    """E D^α x = A x + B u as the user gave it, beside its reduction."""

    def __init__(self, arguments: dict[str, Data], names: Mapping[str, tuple[str, ...]]) -> None:
        self.arguments, self._states, self._inputs = arguments, names[STATES], names[INPUTS]
        self.reduction = reduce(*(arguments[key] for key in "EAB"))
        self._form = self.reduction.form if self.reduction.index else None  # where E is singular

    def kernel(self, orders: Floats) -> Kernel:
        A, twin = self.reduction.A.value, self.reduction.twin
        return GaugedKernel(A, orders, twin) if twin else Kernel(A, orders)

    def refusal(self) -> str | None:
        if follows := self._follows_a_derivative():
            return f"E: found a pencil of index {self.reduction.index} in which {follows}, {_LOWER_INDEX}"
        return None

    def _follows_a_derivative(self) -> str | None:
        for _, j, i in np.argwhere(self._form.ahead.value[1:]) if self._form else ():
            return f"{self._states[i]} follows a derivative of {self._inputs[j]}"
        return None

    def orders(self) -> Data:
        """For the reduction, in which an algebraic state has the order of the slow states that set it."""
        given, form = self.arguments["alpha"], self._form
        if form is None or not given.shape:
            return given
        differentiated, orders = np.asarray(self.arguments["E"].value.any(axis=0)), given.fractions()
        if len(set(orders[differentiated])) <= 1:
            return given.rearranged(lambda a: a[[differentiated.argmax()]].reshape(()))
        sets, slow = form.slow_columns.value != 0, np.array(form.slow_pivots, int)
        if differentiated[list(form.fast_pivots)].any() or any(
            len(set(orders[slow[row]])) > 1 for row in sets
        ):
            raise InputError(
                "alpha: found a singular E whose algebraic equations mix states of several orders, "
                "expected one order for those"
            )
        return given.rearranged(lambda a: a[slow[sets.argmax(axis=1)]])

    @cached_property
    def projector(self) -> Floats:
        """It takes a state to its slow part."""
        return self._form.projector if self._form else np.eye(len(self._states))

    def slow_part(self, x0: Data) -> Data:
        """The start without what the input sets at each instant. It is refused if no input explains that."""
        if (form := self._form) is None:
            return x0
        slow, sizes = self.projector @ x0.value, np.abs(x0.value)
        scale = sizes + np.abs(form.slow_columns.value) @ (np.abs(form.slow_rows.value) @ sizes)
        if form.rounding or form.moved:  # their rounding mixes the states
            scale = np.full(len(scale), scale.max())
        direct, weights = form.ahead.value[0].T, 1 / np.where(scale > 0, scale, scale.max() or 1)
        u = np.linalg.lstsq(weights[:, None] * direct, weights * (x0.value - slow))[0]
        implied = slow + direct @ u
        for i in np.flatnonzero(weights * np.abs(implied - x0.value) > TARGET):
            raise InputError(
                f"x0: found {x0.value[i]:.9g} for {self._states[i]}, expected {implied[i]:.9g}, "
                "which is consistent with the algebraic equations"
            )
        if form.rounding:
            return x0 if np.all(weights * np.abs(slow - x0.value) <= TIE / 100) else Data(slow)
        return exact_product(form.slow_columns, exact_product(form.slow_rows, x0))

    @property
    def couplings(self) -> tuple[str, Floats]:
        """The matrix of the states that have dynamics, by its name and without its diagonal."""
        name, A = ("A1", self._form.A1.value) if self._form else ("(E⁻¹A)", self.reduction.A.value)
        return name, A - np.diag(A.diagonal())

    def positivity(self, outputs: dict[str, Floats]) -> Condition:
        """Whether all consistent nonnegative starts and nonnegative inputs keep the states nonnegative.

        A step of the input shows the direct effect, and a short pulse leaves a multiple of B̃ behind. The
        slow states are states of the user's, and each nonnegative slow column of P2 is a start that shows its
        column of A1. If all are nonnegative, and so is the slow part of each start, those signs suffice.
        """
        (name, couplings), form, B = self.couplings, self._form, self.reduction.B.value
        if follows := self._follows_a_derivative():
            return Condition(False, f"{follows}, which takes either sign", _SOURCE)
        matrices, settled = {name: couplings, "(E⁻¹B)": B}, True
        if form is not None:
            admissible, direct = (form.slow_columns.value >= 0).all(axis=0), form.ahead.value[0].T
            matrices = {name: couplings * admissible, "(P2 B1)": B, "(−P2 B2)": direct}
            apart = not direct[list(form.slow_pivots)].any() or (form.slow_rows.value >= 0).all()
            settled = bool(admissible.all() and apart)
        if not (signs := all_nonnegative(matrices | outputs, _SOURCE)):
            return signs
        if not settled:
            return Condition(None, "P2 is not monomial, and the signs of the form do not settle it", _SOURCE)
        rest = listing([*list(matrices)[1:], *outputs])
        return Condition(True, f"{name} is Metzler, with no negative entry in {rest}", _SOURCE)
