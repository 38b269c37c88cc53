"""The descriptor system of the descriptor paper, whose states are partly algebraic."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.arithmetic.precise import Field
from posqp.arithmetic.signs import ball_signs
from posqp.core import limits
from posqp.core.data import Array, Data, Floats, describe
from posqp.core.errors import InputError
from posqp.core.labels import names_in
from posqp.core.tolerances import IDLE_SHARE, TARGET
from posqp.core.witness import Condition, all_nonnegative
from posqp.systems.base import Names, Trajectory, read_square
from posqp.systems.discrete import run_recursion
from posqp.systems.pencil.enclosed import enclose
from posqp.systems.pencil.form import Decomposition, Form
from posqp.systems.pencil.rounded import scatter
from posqp.systems.pencil.split import is_written, split
from posqp.systems.stepped import Recurrence, SteppedDynamics, SteppedSystem

LAGS_SEARCHED = 32  # of the impulse response, for a negative state
_MAX_STATES = 2_000  # the decomposition takes some twenty dense SVDs


class DescriptorDynamics(SteppedDynamics):
    keys = ("E", "A", "B")
    problem_keys = ("steps", "start")
    form: Form

    def split_pencil(self, E: Data) -> None:
        self.data = {"E": E, **self.data}
        self.form = form = split(E, self.data["A"], self.data["B"])
        self.rational, self.enclosable, self.algebraic = (
            form.rounding is None,
            form.enclosable,
            form.fast_pivots,
        )
        self.mixed_by_rounding = not all(is_written(self.data[key]) for key in "EAB")

    def recurrence(self) -> Recurrence:
        """The slow subsystem. Where there is none, one state that stays at 0 stands in for it."""
        form = self.form
        if form.n1:
            return Recurrence(form.A1, form.B1, None, (form.slow_columns, form.slow_rows))
        step, B, columns, rows = (
            Data(np.zeros(shape)) for shape in ((1, 1), (1, self.m), (self.n, 1), (1, self.n))
        )
        return Recurrence(step, B, None, (columns, rows))

    @property
    def lead(self) -> int:
        return self.form.index

    def impulses(self, arithmetic: Arithmetic, steps: int) -> Any:
        if self.form.rounding and not isinstance(arithmetic, Field):
            return self._gauged(
                lambda f: np.concatenate([_slow_states(f, f.B1.value.T, steps)[::-1], f.ahead.value])
            )
        pushes = self._block(arithmetic, "B1", np.transpose)
        slow = self.propagate(arithmetic, pushes, steps)[::-1]
        return arithmetic.join([slow, self._block(arithmetic, "ahead")], 0) if self.form.index else slow

    def free(self, arithmetic: Arithmetic, starts: Data, steps: int) -> Any:
        if self.form.rounding and not isinstance(arithmetic, Field):
            return self._gauged(lambda f: _slow_states(f, starts.value @ f.slow_rows.value.T, steps + 1))
        slow_rows = self._block(arithmetic, "inverse", lambda a: a[: self.form.n1])
        return self.propagate(arithmetic, arithmetic.apply(slow_rows, arithmetic.lift(starts)), steps + 1)

    def propagate(self, arithmetic: Arithmetic, slow: Any, count: int) -> Any:
        """The user's states after k free steps from each slow state, for k below `count`."""
        if not self.form.n1:
            return arithmetic.zeros((count, slow.shape[0], self.n))
        powers = arithmetic.powers(self._block(arithmetic, "A1"), slow, count)
        return arithmetic.apply(self._block(arithmetic, "P2", lambda a: a[:, : self.form.n1]), powers)

    def _block(self, arithmetic: Arithmetic, name: str, part: Callable[[Array], Array] = np.asarray) -> Any:
        """A matrix of the form, or a part of one, in this arithmetic."""
        if not self.form.rounding:
            return arithmetic.lift(getattr(self.form, name).rearranged(part))
        assert isinstance(arithmetic, Field) and self.form.enclosable
        return part(getattr(enclose(arithmetic, self.form, *(self.data[key] for key in "EAB")), name))

    def _gauged(self, response: Callable[[Form], Floats]) -> Ball:
        """A rounded form's response, with the error that its twins show."""
        rounding, mid = self.form.rounding, response(self.form)
        assert rounding is not None
        radius = scatter(mid, [response(twin) for twin in rounding.twins], rounding.units)
        return Ball.around(mid, 0.0, radius)

    def run(self, u: Floats, x0: Floats) -> Floats:
        form, steps = self.form, len(u) - self.lead
        x = np.zeros((steps + 1, self.n))
        if form.n1:
            slow = run_recursion(form.A1.value, u[:steps] @ form.B1.value.T, form.slow_rows.value @ x0)
            x += slow @ form.slow_columns.value.T
        for k, effect in enumerate(form.ahead.value):
            x += u[k : k + steps + 1] @ effect
        return x


class DescriptorSystem(SteppedSystem):
    """E x[k+1] = A x[k] + B u[k], with the outputs y = C x + D u. E may be singular, but not the pencil.

    x[k] is a slow part, which follows from the past, plus a fast part set by u[k], …, u[k + index − 1].
    """

    kind = "descriptor"
    _dynamics_class = DescriptorDynamics
    _dynamics: DescriptorDynamics

    E: Floats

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
        data = read_square("E", self._dynamics.matcher().by_name("E", E))
        if data.shape != self.A.shape:
            raise InputError(f"E: found {describe(data.shape)}, expected {describe(self.A.shape)} like A")
        limits.require_at_most("E", self.n, _MAX_STATES, "states in the pencil")
        self._dynamics.split_pencil(data)
        vars(self).update(E=data.value)

    def decompose(self) -> Decomposition:
        """The Weierstrass form of the pencil zE − A, with a monomial P2 where there is one."""
        return self._dynamics.form.public()

    def positivity(self) -> Condition:
        """Whether states stay nonnegative from every consistent nonnegative start (docs/descriptor.md)."""
        form, source = self._dynamics.form, "descriptor paper, Theorem 4, corrected"
        slow, ahead = form.slow_columns.value, form.ahead.value
        for k, j, i in np.argwhere(ahead < 0):
            state, when = self.state_names[i], f"k + {k}" if k else "k"
            detail = f"a unit of {self.input_names[j]}[{when}] makes {state}[k] = {ahead[k, j, i]:.4g}"
            return Condition(False, detail, source)
        # The slow states are states of the user's, and each nonnegative column of P2 is a consistent start.
        admissible = (slow >= 0).all(axis=0)
        matrices = {"A1": form.A1.value * admissible, "B1": form.B1.value, **self._dynamics.output_matrices()}
        if not (signs := all_nonnegative(matrices, source)):
            return signs
        starts_nonnegative = not ahead[..., list(form.slow_pivots)].any() or (form.slow_rows.value >= 0).all()
        if admissible.all() and starts_nonnegative:
            return Condition(True, f"{signs.detail}, nor in the slow columns of P2 or any −P2 NᵏB2", source)
        lags = min(form.n1, LAGS_SEARCHED)
        with np.errstate(all="ignore"):
            response: Ball = self._dynamics.impulses(DOUBLES, lags)[:lags][::-1]
            negative = np.argwhere(ball_signs(response.mid, response.error()) == -1)
        for k, j, i in negative:
            effect = f"{self.state_names[i]}[k + {k + 1}] = {response.mid[k, j, i]:.4g}"
            return Condition(False, f"a unit of {self.input_names[j]}[k] makes {effect}", source)
        return Condition(None, "P2 is not monomial, and the signs of the form do not settle it", source)

    def simulate(self, u: object, x0: object = None, *, start: str = "full") -> Trajectory:
        """The states 0..q and their outputs, from q + index rows of inputs.

        The first inputs set the fast part of x[0], so an x0 that does not fit them is refused, unless
        `start` is "slow". Without x0, the slow part starts at rest.
        """
        if start not in ("full", "slow"):
            raise InputError(f'start: found {start!r}, expected "full" or "slow"')
        inputs, index = self._dynamics.read_inputs(u), self._dynamics.lead
        if len(inputs) < index:
            raise InputError(
                f"u: found {len(inputs)} rows, expected at least {index}, the index of the pencil"
            )
        trajectory = super().simulate(inputs, x0)
        if x0 is not None and start == "full":
            self._require_consistent(self._dynamics.read_start(x0), trajectory.x[0], inputs)
        return trajectory

    def _require_consistent(self, x0: Floats, implied: Floats, u: Floats) -> None:
        form = self._dynamics.form
        inputs = np.abs(u[: form.index]) + IDLE_SHARE * np.abs(u).max()
        scale = np.abs(form.slow_columns.value) @ (np.abs(form.slow_rows.value) @ np.abs(x0))
        scale += np.abs(x0) + np.einsum("km,kmn->n", inputs, np.abs(form.ahead.value))
        for i in np.flatnonzero(np.abs(implied - x0) > TARGET * scale):
            raise InputError(
                f"x0: found {x0[i]:.9g} for {self.state_names[i]}, expected {implied[i]:.9g}, which is "
                'consistent with the first inputs. With start="slow", only the slow part of x0 counts'
            )


def _slow_states(form: Form, starts: Floats, count: int) -> Floats:
    """`propagate` in plain doubles."""
    slow = np.empty((count, *starts.shape))
    slow[0] = starts
    for k in range(1, count):
        slow[k] = slow[k - 1] @ form.A1.value.T
    return slow @ form.slow_columns.value.T
