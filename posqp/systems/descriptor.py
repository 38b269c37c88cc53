"""The descriptor system of the descriptor paper, whose states are partly algebraic."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import Ball
from posqp.arithmetic.precise import Field
from posqp.core import limits
from posqp.core.data import Array, Data, Floats, describe
from posqp.core.errors import InputError
from posqp.core.labels import names_in
from posqp.core.tolerances import IDLE_SHARE, TARGET
from posqp.formulation.sides import Sides
from posqp.papers import descriptor as descriptor_paper
from posqp.systems.base import Names, Trajectory, read_square
from posqp.systems.discrete import run_recursion
from posqp.systems.pencil.enclosed import enclose
from posqp.systems.pencil.form import Decomposition, Form
from posqp.systems.pencil.rounded import scatter
from posqp.systems.pencil.split import is_written, split
from posqp.systems.stepped import SteppedSystem

if TYPE_CHECKING:
    from posqp.core.settings import Settings
    from posqp.core.witness import Condition
    from posqp.formulation.transfer import Transfer
    from posqp.problem import Problem
    from posqp.results import Part

_MIXED_SHARE = 0.1  # of the problem's largest number: the least scale of a tie for computed matrices
_MAX_STATES = 2_000  # the decomposition takes some twenty dense SVDs


class DescriptorSystem(SteppedSystem):
    """E x[k+1] = A x[k] + B u[k], with the outputs y = C x + D u. E may be singular, but not the pencil.

    x[k] is a slow part, which follows from the past, plus a fast part set by u[k], …, u[k + index − 1].
    """

    kind = "descriptor"
    _keys = ("E", "A", "B")
    _problem_keys = ("steps", "start")
    _theorem = "Theorem 5 of the descriptor paper"
    _assumptions = ("positive", "reachable")
    _sources: ClassVar[Mapping[str, str]] = {
        "reachable": "descriptor paper, Theorem 3",
        "gramian_invertible": "descriptor paper, equation 29",
        "gramian_inverse_nonnegative": "descriptor paper, equation 30",
        "weight_inverse_nonnegative": "descriptor paper, equations 21 and 26",
        "gain_nonnegative": "descriptor paper, equations 22 and 27",
    }

    E: Floats
    _form: Form

    def __init__(
        self,
        E: object,
        A: object,
        B: object,
        *,
        C: object = None,
        D: object = None,
        state_names: Names = None,
        input_names: Names = None,
        output_names: Names = None,
    ) -> None:
        if state_names is None and not names_in("A", A):
            state_names = names_in("E", E)
        super().__init__(
            A, B, C=C, D=D, state_names=state_names, input_names=input_names, output_names=output_names
        )
        data = read_square("E", self._matcher().by_name("E", E))
        if data.shape != self.A.shape:
            raise InputError(f"E: found {describe(data.shape)}, expected {describe(self.A.shape)} like A")
        limits.require_at_most("E", self.n, _MAX_STATES, "states in the pencil")
        form = split(data, self._data["A"], self._data["B"])
        vars(self).update(E=data.value, _data={"E": data, **self._data}, _form=form)

    def decompose(self) -> Decomposition:
        """The Weierstrass form of the pencil zE − A, with a monomial P2 where there is one."""
        return self._form.public()

    def positivity(self) -> Condition:
        return descriptor_paper.positivity(self)

    def simulate(self, u: object, x0: object = None, *, start: str = "full") -> Trajectory:
        """The states 0..q and their outputs, from q + index rows of inputs.

        The first inputs set the fast part of x[0], so an x0 that does not fit them is refused, unless
        `start` is "slow". Without x0, the slow part starts at rest.
        """
        if start not in ("full", "slow"):
            raise InputError(f'start: found {start!r}, expected "full" or "slow"')
        inputs = self._read_inputs(u)
        if len(inputs) < self._lead:
            raise InputError(
                f"u: found {len(inputs)} rows, expected at least {self._lead}, the index of the pencil"
            )
        trajectory = super().simulate(inputs, x0)
        if x0 is not None and start == "full":
            self._require_consistent(self._read_start(x0), trajectory.x[0], inputs)
        return trajectory

    def _require_consistent(self, x0: Floats, implied: Floats, u: Floats) -> None:
        form = self._form
        inputs = np.abs(u[: form.index]) + IDLE_SHARE * np.abs(u).max()
        scale = np.abs(form.slow_columns.value) @ (np.abs(form.slow_rows.value) @ np.abs(x0))
        scale += np.abs(x0) + np.einsum("km,kmn->n", inputs, np.abs(form.ahead.value))
        for i in np.flatnonzero(np.abs(implied - x0) > TARGET * scale):
            raise InputError(
                f"x0: found {x0[i]:.9g} for {self.state_names[i]}, expected {implied[i]:.9g}, which is "
                'consistent with the first inputs. With start="slow", only the slow part of x0 counts'
            )

    @property
    def _lead(self) -> int:
        return self._form.index

    @property
    def _exact(self) -> bool:
        return self._form.rounding is None

    @property
    def _slow(self) -> tuple[Data, Data, Data, Data] | None:
        """A1, B1, the slow columns of P2 and the slow rows of its inverse. Rounded unless `_exact`."""
        form = self._form
        return (form.A1, form.B1, form.slow_columns, form.slow_rows) if form.n1 else None

    def _pinned(self, problem: Problem) -> tuple[int, ...]:
        return self._form.fast_pivots if problem.start == "full" else ()

    def _transfer(self, problem: Problem, like: Transfer | None = None) -> Transfer:
        transfer = super()._transfer(problem, like)
        if not all(is_written(self._data[key]) for key in "EAB"):
            # Rounding in the matrices mixes the states, so it reaches even a row that asks for 0.
            transfer = replace(transfer, scale=np.maximum(transfer.scale, _MIXED_SHARE * transfer.largest))
        if not self._form.enclosable:
            return transfer
        assert problem.steps is not None
        return replace(transfer, series=cache(Sides(self, problem, problem.steps).both))

    def _impulses(self, arithmetic: Arithmetic, steps: int) -> Any:
        if self._form.rounding and not isinstance(arithmetic, Field):
            return self._gauged(
                lambda f: np.concatenate([_slow_states(f, f.B1.value.T, steps)[::-1], f.ahead.value])
            )
        pushes = self._block(arithmetic, "B1", np.transpose)
        slow = self._propagate(arithmetic, pushes, steps)[::-1]
        return arithmetic.join([slow, self._block(arithmetic, "ahead")], 0) if self._form.index else slow

    def _free(self, arithmetic: Arithmetic, starts: Data, steps: int) -> Any:
        if self._form.rounding and not isinstance(arithmetic, Field):
            return self._gauged(lambda f: _slow_states(f, starts.value @ f.slow_rows.value.T, steps + 1))
        slow_rows = self._block(arithmetic, "inverse", lambda a: a[: self._form.n1])
        return self._propagate(arithmetic, arithmetic.apply(slow_rows, arithmetic.lift(starts)), steps + 1)

    def _propagate(self, arithmetic: Arithmetic, slow: Any, count: int) -> Any:
        """The user's states after k free steps from each slow state, for k below `count`."""
        if not self._form.n1:
            return arithmetic.zeros((count, slow.shape[0], self.n))
        powers = arithmetic.powers(self._block(arithmetic, "A1"), slow, count)
        return arithmetic.apply(self._block(arithmetic, "P2", lambda a: a[:, : self._form.n1]), powers)

    def _block(self, arithmetic: Arithmetic, name: str, part: Callable[[Array], Array] = np.asarray) -> Any:
        """A matrix of the form, or a part of one, in this arithmetic."""
        if not self._form.rounding:
            return arithmetic.lift(getattr(self._form, name).rearranged(part))
        assert isinstance(arithmetic, Field) and self._form.enclosable
        return part(getattr(enclose(arithmetic, self._form, *(self._data[key] for key in "EAB")), name))

    def _gauged(self, response: Callable[[Form], Floats]) -> Ball:
        """A rounded form's response, with the error that its twins show."""
        rounding, mid = self._form.rounding, response(self._form)
        assert rounding is not None
        radius = scatter(mid, [response(twin) for twin in rounding.twins], rounding.units)
        return Ball.around(mid, 0.0, radius)

    def _run(self, u: Floats, x0: Floats) -> Floats:
        form, steps = self._form, len(u) - self._lead
        x = np.zeros((steps + 1, self.n))
        if form.n1:
            slow = run_recursion(form.A1.value, u[:steps] @ form.B1.value.T, form.slow_rows.value @ x0)
            x += slow @ form.slow_columns.value.T
        for k, effect in enumerate(form.ahead.value):
            x += u[k : k + steps + 1] @ effect
        return x

    def _conditions(self, problem: Problem, transfer: Transfer, settings: Settings) -> dict[str, Condition]:
        return descriptor_paper.conditions(self, problem, transfer, settings)

    def _parts(self, problem: Problem, settings: Settings) -> dict[str, Part]:
        return descriptor_paper.parts(self, problem, settings)


def _slow_states(form: Form, starts: Floats, count: int) -> Floats:
    """`_propagate` in plain doubles."""
    slow = np.empty((count, *starts.shape))
    slow[0] = starts
    for k in range(1, count):
        slow[k] = slow[k - 1] @ form.A1.value.T
    return slow @ form.slow_columns.value.T
