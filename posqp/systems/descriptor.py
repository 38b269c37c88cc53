"""The descriptor system of the descriptor paper, whose states are partly algebraic."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.arithmetic.precise import Field, to_floats
from posqp.arithmetic.signs import ball_signs
from posqp.core.data import Array, Data, Floats
from posqp.core.errors import InputError
from posqp.core.labels import names_in
from posqp.core.tolerances import IDLE_SHARE, TARGET
from posqp.core.witness import Condition, all_nonnegative
from posqp.systems.base import Names, Trajectory, read_E, read_orders
from posqp.systems.differences import Differences, differenced
from posqp.systems.pencil.enclosed import enclose
from posqp.systems.pencil.exact import FRACTIONS
from posqp.systems.pencil.form import Decomposition, Form
from posqp.systems.pencil.rounded import disturbed, scatter
from posqp.systems.pencil.split import computed_sizes, is_written, split
from posqp.systems.recursion import Recursion, plus_orders, respond_precisely
from posqp.systems.stepped import Recurrence, SteppedDynamics, SteppedSystem

_LAGS_SEARCHED = 32  # of the impulse response, for a negative state


class DescriptorDynamics(SteppedDynamics):
    """With an order α, the same form splits E Δ^α x[k+1] = A x[k] + B u[k], since Δ^α commutes with P2."""

    keys = ("E", "A", "B")
    optional_keys = ("alpha", *SteppedDynamics.optional_keys)
    problem_keys = ("steps", "start")
    form: Form
    _twins: tuple[Form, ...] = ()  # of an exact form, for data that are disturbed by a few roundings

    def split_pencil(self, E: Data) -> None:
        self.data = {"E": E, **self.data}
        self.form = form = split(E, self.data["A"], self.data["B"])
        self.rational = form.rounding is None
        self.enclosable = form.enclosable
        self.algebraic = form.fast_pivots
        self.mixed_by_rounding = not all(is_written(self.data[key]) for key in "EAB")
        if self.remembers_inputs:
            self.opening = form.index - 2

    @property
    def lead(self) -> int:
        return self.form.index

    @property
    def order(self) -> Data | None:
        return self.data.get("alpha")

    @property
    def remembers_inputs(self) -> bool:
        """Whether the fast part depends on past inputs too, through their fractional differences."""
        fractional = self.order is not None and self.order.fractions().item() != 1
        return fractional and bool(self.form.ahead.value[1:].any())

    @cached_property
    def slow(self) -> Recursion:
        return self._slow_recursion(self.form)

    def _slow_of(self, form: Form) -> Recursion:
        """Only the system's own is kept, and not a twin's."""
        return self.slow if form is self.form else self._slow_recursion(form)

    def _slow_recursion(self, form: Form) -> Recursion:
        if self.order is None:
            return Recursion({1: form.A1})
        orders = self.order.rearranged(lambda a: np.broadcast_to(a, form.n1))
        return Recursion({1: plus_orders(form.A1, orders)}, orders)

    @property
    def recurrence(self) -> Recurrence | None:
        """The slow subsystem. Where there is none, one state that stays at 0 stands in for it."""
        form = self.form
        if self.remembers_inputs:
            return None
        if form.n1:
            views = form.slow_columns, form.slow_rows
            return Recurrence(self.slow.terms[1], form.B1, self.slow.orders, views)
        step, B, columns, rows = (
            Data(np.zeros(shape)) for shape in ((1, 1), (1, self.m), (self.n, 1), (1, self.n))
        )
        return Recurrence(step, B, None, (columns, rows))

    def within_rounding(self) -> DescriptorDynamics:
        return self._with_twins

    @cached_property
    def _with_twins(self) -> DescriptorDynamics:
        gauged = copy.copy(self)
        gauged._twins = disturbed(self.form, *computed_sizes(*(self.data[key] for key in "EAB")))
        return gauged

    def impulses(self, arithmetic: Arithmetic, steps: int) -> Any:
        return self._in(arithmetic, partial(self._impulses, steps))

    def free(self, arithmetic: Arithmetic, starts: Data, steps: int) -> Any:
        def response(arithmetic: Arithmetic, form: Form) -> Any:
            slow_rows = self._block(arithmetic, form, "inverse", lambda a: a[: form.n1])
            slow = arithmetic.apply(slow_rows, arithmetic.lift(starts))
            return self._propagate(arithmetic, form, slow, steps + 1)

        return self._in(arithmetic, response)

    def opening_impulses(self, arithmetic: Arithmetic, steps: int) -> Any:
        def response(arithmetic: Arithmetic, form: Form) -> Any:
            assert self.order is not None
            differences = Differences(arithmetic, self.order, self.lead, steps)
            slow = self._propagate(arithmetic, form, self._pushes(arithmetic, form), max(steps, 1))
            padded = arithmetic.join([arithmetic.zeros((self.opening, self.m, self.n)), slow], 0)
            each = [
                padded[np.arange(steps + 1) + self.opening - 1 - place]
                + self._weighted(arithmetic, form, differences.of_input(place))
                for place in range(self.opening)
            ]
            by_step = np.arange(self.opening * (steps + 1)).reshape(self.opening, -1).T
            return arithmetic.join(each, 0)[by_step]

        return self._in(arithmetic, response) if self.opening else super().opening_impulses(arithmetic, steps)

    def fast_impulses(self, arithmetic: Arithmetic, steps: int) -> Any:
        """The part of `impulses` that passes through the fast states. `steps` may be 0."""
        return self._in(arithmetic, partial(self._fast_impulses, steps))

    def first_impulses(self, arithmetic: Arithmetic) -> Any:
        """The effect on x[k + 1], x[k + 2], … of a u[k] that comes too late to disturb the start."""
        lags = min(self.form.n1, _LAGS_SEARCHED) if self.order is None else _LAGS_SEARCHED
        return self.impulses(arithmetic, lags + self.lead)[self.lead : lags + self.lead][::-1]

    def _impulses(self, steps: int, arithmetic: Arithmetic, form: Form) -> Any:
        slow = self._propagate(arithmetic, form, self._pushes(arithmetic, form), steps)[::-1]
        if not form.index:
            return slow
        if not self.remembers_inputs:
            return arithmetic.join([slow, self._fast_impulses(0, arithmetic, form)], 0)
        padded = arithmetic.join([slow, arithmetic.zeros((form.index, self.m, self.n))], 0)
        return padded + self._fast_impulses(steps, arithmetic, form)

    def _fast_impulses(self, steps: int, arithmetic: Arithmetic, form: Form) -> Any:
        if self.order is None or form.index < 2:
            ahead = self._block(arithmetic, form, "ahead")
            return arithmetic.join([arithmetic.zeros((steps, self.m, self.n)), ahead], 0) if steps else ahead
        differences = Differences(arithmetic, self.order, form.index, steps)
        first = [differences.of_input(place)[steps:] for place in range(self.opening)]
        weights = arithmetic.join([*first, differences.by_lag()[self.opening :]], 0)
        return self._weighted(arithmetic, form, weights)

    def _weighted(self, arithmetic: Arithmetic, form: Form, weights: Any) -> Any:
        """For each row of weights, that sum of the effects of u, D u, D² u, … on the states."""
        effects = self._block(arithmetic, form, "ahead", lambda a: a.reshape(form.index, -1))
        return arithmetic.combine(weights, effects).reshape(-1, self.m, self.n)

    def _pushes(self, arithmetic: Arithmetic, form: Form) -> Any:
        return self._block(arithmetic, form, "B1", np.transpose)

    def _propagate(self, arithmetic: Arithmetic, form: Form, slow: Any, count: int) -> Any:
        """The user's states after k free steps from each slow state, for k below `count`."""
        if not form.n1:
            return arithmetic.zeros((count, slow.shape[0], self.n))
        drive = slow.reshape(1, *slow.shape)
        if not form.rounding and form is self.form:
            states = self.slow.respond(arithmetic, drive, count)
        elif isinstance(arithmetic, Field):
            step, alpha = self._block(arithmetic, form, "A1"), None
            if self.order is not None:
                alpha = np.repeat(arithmetic.lift(self.order), form.n1)
                step = step + np.diag(alpha)
            states = respond_precisely(arithmetic, {1: step}, alpha, drive, count)
        else:  # the twins gauge the error
            return Ball.around(
                self._slow_of(form).in_doubles.run(drive.mid, count) @ form.slow_columns.value.T
            )
        return arithmetic.apply(self._block(arithmetic, form, "P2", lambda a: a[:, : form.n1]), states)

    def _block(
        self, arithmetic: Arithmetic, form: Form, name: str, part: Callable[[Array], Array] = np.asarray
    ) -> Any:
        """A matrix of the form, or a part of one, in this arithmetic."""
        if not (form.rounding and isinstance(arithmetic, Field)):
            return arithmetic.lift(getattr(form, name).rearranged(part))
        assert form.enclosable
        return part(getattr(enclose(arithmetic, form, *(self.data[key] for key in "EAB")), name))

    def _in(self, arithmetic: Arithmetic, response: Callable[[Arithmetic, Form], Any]) -> Any:
        """The form's response. In doubles, it gets the error that its twins show, if it has any."""
        found, rounding = response(arithmetic, self.form), self.form.rounding
        if isinstance(arithmetic, Field) or not (rounding or self._twins):
            return found
        twins = [response(arithmetic, twin).mid for twin in (rounding.twins if rounding else self._twins)]
        if rounding:
            return Ball.around(found.mid, 0.0, scatter(found.mid, twins, rounding.units))
        each_entry = scatter(found.mid[..., None], [twin[..., None] for twin in twins])[..., 0]
        return Ball.around(found.mid, 0.0, found.error() + each_entry)

    def run(self, u: Floats, x0: Floats) -> Floats:
        return self._run(self.form, u, x0)

    def rerun(self, u: Floats, x0: Floats) -> Floats:
        """A split in doubles has roundings of its own."""
        rounding = self.form.rounding
        return self._run(rounding.twins[0], u, x0) if rounding else super().rerun(u, x0)

    def terms_of_a_step(self, states: Floats, inputs: Floats) -> Floats:
        form = self.form
        slow = np.abs(form.A1.value) @ np.abs(form.slow_rows.value) @ states + np.abs(form.B1.value) @ inputs
        return np.asarray(
            np.abs(form.slow_columns.value) @ slow + inputs @ np.abs(form.ahead.value).sum(axis=0)
        )

    def _run(self, form: Form, u: Floats, x0: Floats) -> Floats:
        steps = len(u) - self.lead
        x = np.zeros((steps + 1, self.n))
        if form.n1:
            slow = self._slow_of(form).run(
                np.vstack([form.slow_rows.value @ x0, u[:steps] @ form.B1.value.T])
            )
            x += slow @ form.slow_columns.value.T
        for power, effect in enumerate(form.ahead.value):
            if power:
                u = u[1:] if self.order is None else differenced(u, self.order)
            x += u[: steps + 1] @ effect
        return x

    def ahead(self, steps: int = 0) -> Floats:
        """The effect of u[steps + j] on x[steps], for j below the index. What cancels is a true zero."""
        if self.order is None or self.lead < 2:
            return self.form.ahead.value
        if self.rational:
            return to_floats(self.fast_impulses(FRACTIONS, steps)[steps:])
        found = self.fast_impulses(DOUBLES, steps)[steps:]
        return np.where(found.size <= found.error(), 0.0, found.mid)


class DescriptorSystem(SteppedSystem):
    """E x[k+1] = A x[k] + B u[k], with the outputs y = C x + D u.

    x[k] is a slow part, which follows from the past, plus a fast part set by u[k], …, u[k + index − 1].

    Args:
        E: It may be singular, but the pencil zE − A may not.
        A, B, C, D, state_names, input_names, output_names: As for DiscreteSystem.
        alpha: One order in (0, 1], which makes it E Δ^α x[k+1] = A x[k] + B u[k]. From index 2 on, the fast
            part then depends on all past inputs too.

    Example:
        >>> system = posqp.DescriptorSystem([[1, 0], [0, 0]], [[1, 0], [0, -1]], [1, 1])  # x2 = u
        >>> posqp.solve(posqp.Problem(system, xf=[2, 3], steps=2)).u.round(6).tolist()
        [[0.0], [2.0], [3.0]]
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
        alpha: object = None,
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
        data = read_E(E, self._dynamics)
        if alpha is not None:
            self._dynamics.data["alpha"] = _one_order(read_orders(alpha, self._dynamics.matcher(), self.n))
        self._dynamics.split_pencil(data)
        vars(self).update(E=data.value)

    @property
    def alpha(self) -> Floats | None:
        """The order of each state, or None where the equation has no difference."""
        order = self._dynamics.order
        return None if order is None else np.broadcast_to(order.value, self.n)

    def decompose(self) -> Decomposition:
        """The Weierstrass form P1 E P2 = diag(I, N), P1 A P2 = diag(A1, I), with a monomial P2 if any is.

        Example:
            >>> form = posqp.DescriptorSystem([[1, 0], [0, 0]], [[1, 0], [0, -1]], [1, 1]).decompose()
            >>> form.n1, form.n2, form.index
            (1, 1, 1)
        """
        return self._dynamics.form.public()

    def positivity(self) -> Condition:
        """Whether states stay nonnegative from every consistent nonnegative start (docs/descriptor.md).

        Example:
            >>> posqp.DescriptorSystem(0, 1, 1).positivity().holds  # x = −u
            False
        """
        dynamics, form, source = self._dynamics, self._dynamics.form, "descriptor paper, Theorem 4, corrected"
        step = "A1"
        if dynamics.order is not None:
            step, source = "(A1 + αI)", "not in the descriptor paper, which has no fractional difference"
        slow, ahead = form.slow_columns.value, dynamics.ahead(form.index)
        for k, j, i in np.argwhere(ahead < 0):
            state, when = self.state_names[i], f"k + {k}" if k else "k"
            detail = f"a unit of {self.input_names[j]}[{when}] makes {state}[k] = {ahead[k, j, i]:.4g}"
            return Condition(False, detail, source)
        # The slow states are states of the user's, and each nonnegative column of P2 is a consistent start.
        admissible = (slow >= 0).all(axis=0)
        matrices = {step: dynamics.slow.terms[1].value * admissible}
        if not dynamics.remembers_inputs:  # or else the fast part may make up for a negative entry
            matrices["B1"] = form.B1.value
        if not (signs := all_nonnegative(matrices | dynamics.output_matrices(), source)):
            return signs
        starts_nonnegative = not ahead[..., list(form.slow_pivots)].any() or (form.slow_rows.value >= 0).all()
        if admissible.all() and starts_nonnegative and not dynamics.remembers_inputs:
            fast = "any −P2 NᵏB2" if dynamics.order is None else "the fast part's response"
            return Condition(True, f"{signs.detail}, nor in the slow columns of P2 or {fast}", source)
        with np.errstate(all="ignore"):
            response: Ball = dynamics.first_impulses(DOUBLES)
            negative = np.argwhere(ball_signs(response.mid, response.error()) == -1)
        for k, j, i in negative:
            effect = f"{self.state_names[i]}[k + {k + 1}] = {response.mid[k, j, i]:.4g}"
            return Condition(False, f"a unit of {self.input_names[j]}[k] makes {effect}", source)
        why = "the fast part remembers past inputs" if dynamics.remembers_inputs else "P2 is not monomial"
        return Condition(None, f"{why}, and the signs of the form do not settle it", source)

    def simulate(self, u: object, x0: object = None, *, start: str = "full") -> Trajectory:
        """The states `x` and outputs `y` at the steps 0..q.

        Args:
            u: q + index rows of inputs. The first set the fast part of x[0].
            x0: The start. Left out, the slow part starts at rest.
            start: "full" refuses an x0 that does not fit the first inputs. "slow" takes only its slow part.

        Example:
            >>> posqp.DescriptorSystem(0, -1, 2).simulate([1, 3]).x.tolist()  # x = 2u
            [[2.0], [6.0]]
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
            self._require_consistent(self._dynamics.read_start(x0).value, trajectory.x[0], inputs)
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


def _one_order(orders: Data) -> Data:
    if len(set(orders.fractions().flat)) > 1:
        raise InputError(
            "alpha: found several orders, expected one for a descriptor system, "
            "whose slow and fast parts mix the states"
        )
    return orders.rearranged(lambda a: a.reshape(-1)[:1].reshape(()))
