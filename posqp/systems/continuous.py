"""The continuous system of the circuits paper, with one order or one for each state, and perhaps an E."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from posqp.core import limits
from posqp.core.caches import cached_by_position
from posqp.core.data import Array, Data, Floats, describe, read, read_vector
from posqp.core.errors import InputError
from posqp.core.labels import names_in
from posqp.core.settings import UNLIMITED, Deadline
from posqp.core.witness import Condition, all_nonnegative, listing
from posqp.systems.base import Dynamics, Names, System, Trajectory, read_E, read_orders
from posqp.systems.kernel.functions import Kernel
from posqp.systems.kernel.table import Table

if TYPE_CHECKING:
    from posqp.arithmetic.precise import Field
    from posqp.systems.with_e import WithE

_MOST_GRADED = 5_000  # entries of B, beyond which the added panels cost too much
_DIRECT_CONVOLUTION = 4_000  # intervals. Beyond this the FFT's speed is worth its coarser rounding


class ContinuousDynamics(Dynamics):
    """D^α x = A x + B u. With an E, `data`, A and B are those of its reduction, and `direct`·u adds to x."""

    optional_keys = ("alpha", "E", *Dynamics.optional_keys)
    problem_keys = ("tf", "intervals")
    with_E: WithE | None = None
    direct: tuple[Floats, Floats] | None = None  # an input's instant effect on the states, and its error
    _arguments: dict[str, Data] | None = None

    def take_E(self, E: Data) -> None:
        """A pencil that cannot be reduced is refused when its response is needed, so that it still loads."""
        from posqp.systems.pencil.form import TooClose
        from posqp.systems.with_e import WithE, unreduced

        self._arguments = {"E": E, **self.data}
        try:
            self.with_E = WithE(self._arguments, self.names)
        except TooClose as error:
            self.refusal = unreduced(E, self.data["A"], error)
            return
        self.refusal = self.with_E.refusal()
        reduction = self.with_E.reduction
        self.data = self.data | {"A": reduction.A, "B": reduction.B, "alpha": self.with_E.orders()}
        self.A, self.B, self.direct = reduction.A.value, reduction.B.value, reduction.direct()

    @property
    def arguments(self) -> dict[str, Data]:
        return self._arguments or self.data

    @property
    def index(self) -> int:
        return self.with_E.reduction.index if self.with_E else 0

    @property
    def rational(self) -> bool:
        """Whether `data` holds A and B exactly."""
        return self.with_E is None or self.with_E.reduction.rational

    @property
    def is_ordinary(self) -> bool:
        """Whether the system is x′ = A x + B u from any start, with A and B right to their last digit."""
        return self.kernel.ordinary and (self.with_E is None or self.with_E.reduction.form is None)

    def lifted(self, field: Field) -> tuple[Array, Array]:
        """A and B in balls. Raises Ambiguous where they are known only to rounding."""
        if self.with_E:
            return self.with_E.reduction.lifted(field)
        return field.lift(self.data["A"]), field.lift(self.data["B"])

    def consistent_start(self, x0: Data) -> Data:
        return self.with_E.slow_part(x0) if self.with_E and not self.refusal else x0

    def read_start(self, x0: object) -> Data:
        return self.consistent_start(super().read_start(x0))

    @property
    def alpha(self) -> Floats:
        return np.broadcast_to(self.data["alpha"].value, self.n)

    @cached_property
    def kernel(self) -> Kernel:
        if self.refusal:
            raise InputError(self.refusal)
        return self.with_E.kernel(self.alpha) if self.with_E else Kernel(self.A, self.alpha)

    @property
    def couplings(self) -> Floats:
        return np.asarray(self.A - np.diag(self.A.diagonal()))

    @property
    def exact_orders(self) -> Array:
        return np.broadcast_to(self.data["alpha"].fractions(), self.n)

    def table(self, tf: float, deadline: Deadline = UNLIMITED, x0: Floats | None = None) -> Table:
        """Of Φ B, or with x0 of Φ [B, A x0]: the free response is x0 and the step response to A x0.

        The closed form, the QP and the simulation of one problem all ask for the same one.
        """
        if x0 is not None and not x0.any():
            return self.table(tf, deadline).with_idle_input()
        return _table(self, tf, *(() if x0 is None else x0), deadline=deadline)

    def free(self, x0: Floats, times: Floats, deadline: Deadline = UNLIMITED) -> tuple[Floats, Floats]:
        """The states without input, and their errors."""
        values, errors = self.kernel.apply(x0[:, None], times, free=True, deadline=deadline)
        return values[..., 0], errors[..., 0]

    def signs(self, outputs: bool, B: Floats | None = None) -> Floats:
        """The sign that each entry of Φ B, or of C Φ B, keeps for all time. NaN where none is known.

        Starts in the place of B give the signs of their free responses.
        """
        direct = self.direct[0] if self.direct and B is None else 0
        B = self.B if B is None else B
        paths = self.kernel.paths.astype(float)
        # Φ is positive along paths that pass no negative coupling, at any orders.
        doubtful = paths if self.kernel.metzler else paths @ (self.couplings < 0) @ paths
        C = self.C if outputs else np.eye(self.n)
        up, down = paths @ (B > 0) + (direct > 0), paths @ (B < 0) + (direct < 0)
        rising, falling = (C > 0) @ up + (C < 0) @ down > 0, (C > 0) @ down + (C < 0) @ up > 0
        unknown = rising & falling
        if not self.kernel.metzler:
            unknown |= (C != 0) @ doubtful @ (B != 0) > 0
        return np.where(unknown, np.nan, rising.astype(float) - falling)

    def run(self, u: Floats, x0: Floats, time_to_go: Floats, deadline: Deadline = UNLIMITED) -> Floats:
        tf = float(time_to_go[0])
        free = self.free(x0, tf - time_to_go, deadline)[0]
        return self._with_direct(free + self.table(tf, deadline).forced(time_to_go, u, deadline), u)

    def run_evenly(self, u: Floats, x0: Floats, tf: float, deadline: Deadline = UNLIMITED) -> Floats:
        times = np.linspace(0, tf, len(u) + 1)
        states, by_lag = self.free(x0, times, deadline)[0], self.table(tf, deadline).integrals(times)
        if len(u) <= _DIRECT_CONVOLUTION:
            for lag, block in enumerate(by_lag):
                deadline.spend()
                states[lag + 1 :] += u[: len(u) - lag] @ block.T
        else:
            spectra = (np.fft.rfft(part, 2 * len(u), axis=0) for part in (by_lag, u))
            states[1:] += np.fft.irfft(np.einsum("knm,km->kn", *spectra), axis=0)[: len(u)]
        return self._with_direct(states, u)

    def _with_direct(self, states: Floats, u: Floats) -> Floats:
        """The state at an edge is that at the end of the interval before it."""
        if self.direct:
            states[1:] += u @ self.direct[0].T
        return states

    def states(self, u: Floats, x0: Floats, tf: float | None) -> Floats:
        assert tf is not None
        return self.run_evenly(u, x0, tf)


class ContinuousSystem(System):
    """E D^α x = A x + B u, with Caputo's derivative and the outputs y = C x + D u.

    Args:
        A, B, C, D, state_names, input_names, output_names: As for DiscreteSystem.
        alpha: One order in (0, 1], or one for each state. 1 is the ordinary derivative.
        E: The identity by default. It may be singular, if no state follows a derivative of the input.

    Example:
        >>> posqp.ContinuousSystem(-2, 4, E=2).simulate([1], tf=50).x.round(9).tolist()
        [[0.0], [2.0]]
    """

    kind = "continuous"
    _dynamics_class = ContinuousDynamics
    _dynamics: ContinuousDynamics

    def __init__(
        self,
        A: object,
        B: object,
        alpha: object = 1,
        *,
        E: object = None,
        C: object = None,
        D: object = None,
        state_names: Names = None,
        input_names: Names = None,
        output_names: Names = None,
    ) -> None:
        if state_names is None and E is not None and not names_in("A", A):
            state_names = names_in("E", E)
        super().__init__(
            A, B, C=C, D=D, state_names=state_names, input_names=input_names, output_names=output_names
        )
        self._dynamics.data["alpha"] = read_orders(
            1 if alpha is None else alpha, self._dynamics.matcher(), self.n
        )
        if E is not None:
            self._dynamics.take_E(read_E(E, self._dynamics))

    @property
    def E(self) -> Floats | None:
        """None where it was left out."""
        E = self._dynamics.arguments.get("E")
        return None if E is None else E.value

    @property
    def alpha(self) -> Floats:
        """The order of each state."""
        return np.broadcast_to(self._dynamics.arguments["alpha"].value, self.n)

    def transition(self, t: object) -> Floats:
        """Φ0(t), which takes x(0) to x(t) without input. At order 1 it is exp(A t).

        Args:
            t: A time, or a list of times, which gives a matrix for each.

        Example:
            >>> posqp.ContinuousSystem(-1, 1).transition(1).round(4).tolist()
            [[0.3679]]
        """
        return self._matrix_function(t, free=True)

    def kernel(self, t: object) -> Floats:
        """Φ(t), in x(t) = Φ0(t) x0 + ∫ Φ(t − τ) B u(τ) dτ.

        Args:
            t: A time, or a list of times, which gives a matrix for each.

        Example:
            >>> posqp.ContinuousSystem(0, 1, alpha=0.5).kernel(1).round(4).tolist()  # 1/√(πt)
            [[0.5642]]
        """
        return self._matrix_function(t, free=False)

    def simulate(
        self, u: object, x0: object = None, *, tf: object = None, time_to_go: object = None
    ) -> Trajectory:
        """The states `x` and outputs `y` at the edges of the intervals on which the inputs are held.

        Args:
            u: One row for each interval.
            x0: The start, 0 by default.
            tf: The final time, which the intervals divide equally.
            time_to_go: In its place, the edges of the intervals, which fall to 0 as in a Solution.

        Example:
            >>> posqp.ContinuousSystem(0, 1).simulate([1, 3], tf=2).x.round(9).tolist()
            [[0.0], [1.0], [4.0]]
        """
        inputs, start = self._dynamics.read_inputs(u), self._dynamics.read_start(x0).value
        limits.require_at_most("u", len(inputs) * self.B.size, limits.MAX_ENTRIES, "entries in the response")
        if (tf is None) == (time_to_go is None):
            raise InputError("tf: found both or neither of tf and time_to_go, expected one")
        if time_to_go is None:
            horizon = read_vector("tf", tf, 1, "simulation").value[0]
            if horizon <= 0:
                raise InputError(f"tf: found {horizon:g}, expected one positive number")
            return self._dynamics.trajectory(self._dynamics.run_evenly(inputs, start, float(horizon)), inputs)
        edges = read_vector("time_to_go", time_to_go, len(inputs) + 1, "edge of an interval").value
        if edges[-1] != 0 or np.any(np.diff(edges) >= 0):
            raise InputError("time_to_go: found edges out of order, expected them to fall from tf to 0")
        return self._dynamics.trajectory(self._dynamics.run(inputs, start, edges), inputs)

    def positivity(self) -> Condition:
        """Whether A is Metzler, with no negative entry off its diagonal, and B, C, D ≥ 0.

        With E, the test is on E⁻¹A and E⁻¹B, or on the slow part of the pencil.

        Example:
            >>> posqp.ContinuousSystem([[-1, 1], [0, -2]], [0, 1]).positivity().holds
            True
        """
        if self._dynamics.with_E:
            return self._dynamics.with_E.positivity(self._dynamics.output_matrices())
        if self._dynamics.refusal:
            return Condition(
                None, "the pencil could not be split", "not in the circuits paper, which has no matrix E"
            )
        matrices = {"A": self._dynamics.couplings, "B": self.B, **self._dynamics.output_matrices()}
        found = all_nonnegative(matrices, "circuits paper, Theorem 2.2")
        detail = f"A is Metzler, with no negative entry in {listing(list(matrices)[1:])}"
        return Condition(True, detail, found.source) if found else found

    def _matrix_function(self, t: object, *, free: bool) -> Floats:
        times = read("t", t).value
        if times.ndim > 1:
            raise InputError(f"t: found {describe(times.shape)}, expected a time or a list of times")
        singular = not (free or self._dynamics.kernel.ordinary)
        if times.min() < 0 or (singular and times.min() == 0):
            expected = "above 0, since Φ(0) is infinite below order 1" if singular else "of 0 or more"
            raise InputError(f"t: found {times.min():g}, expected a time {expected}")
        limits.require_at_most("t", 4 * times.size * self.A.size, limits.MAX_ENTRIES, "entries to work on")
        with_E, vectors = self._dynamics.with_E, np.eye(self.n)
        if with_E:
            vectors = with_E.projector if free else with_E.reduction.entry
        values = self._dynamics.kernel.apply(vectors, times.ravel(), free=free)[0]
        return values.reshape(*times.shape, self.n, self.n)


@cached_by_position(4)
def _table(dynamics: ContinuousDynamics, tf: float, *x0: float, deadline: Deadline) -> Table:
    drives = np.column_stack([dynamics.B, dynamics.A @ x0]) if x0 else dynamics.B
    table = Table.build(dynamics.kernel, drives, dynamics.exact_orders, tf, deadline)
    if "C" in dynamics.data and drives.size <= _MOST_GRADED and table.starts_late(dynamics.C):
        return table.graded(partial(dynamics.kernel.apply, drives, deadline=deadline), deadline)
    return table
