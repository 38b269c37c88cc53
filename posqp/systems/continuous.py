"""The continuous system of the circuits paper, with one order or an order for each state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from posqp.continuous.response import Response, refuse_exact, with_limits
from posqp.continuous.series import held_in_balls
from posqp.core import limits
from posqp.core.data import Array, Floats, describe, entry_name, read, read_vector
from posqp.core.errors import InputError
from posqp.core.witness import Condition, all_nonnegative, listing, monomial_cover
from posqp.systems.base import Names, System, Trajectory, read_orders
from posqp.systems.kernel.contour import UNLIMITED
from posqp.systems.kernel.functions import Kernel
from posqp.systems.kernel.table import Table

if TYPE_CHECKING:
    from posqp.core.settings import Deadline, Settings
    from posqp.formulation.transfer import Transfer
    from posqp.problem import Problem

_DIRECT_CONVOLUTION = 4_000  # intervals. Beyond this the FFT's speed is worth its coarser rounding


class ContinuousSystem(System):
    """D^α x = A x + B u, with Caputo's derivative. `alpha` is one order in (0, 1], or one for each state."""

    kind = "continuous"
    _optional_keys = ("alpha", *System._optional_keys)
    _problem_keys = ("tf", "intervals")
    _theorem = "Theorem 3.1 of the circuits paper"
    _assumptions = ("positive", "reachable", "weight_inverse_nonnegative", "gramian_inverse_nonnegative")
    _sources: ClassVar[Mapping[str, str]] = {
        "reachable": "circuits paper, Theorem 2.3",
        "gramian_invertible": "circuits paper, equation 3.2",
        "gramian_inverse_nonnegative": "circuits paper, condition 3.4",
        "weight_inverse_nonnegative": "circuits paper, condition 3.4",
        "gain_nonnegative": "circuits paper, equation 3.3",
    }

    def __init__(
        self,
        A: object,
        B: object,
        alpha: object = 1,
        *,
        C: object = None,
        D: object = None,
        state_names: Names = None,
        input_names: Names = None,
        output_names: Names = None,
    ) -> None:
        super().__init__(
            A, B, C=C, D=D, state_names=state_names, input_names=input_names, output_names=output_names
        )
        alpha = self._matcher().by_name("alpha", alpha)
        self._data["alpha"] = read_orders(1 if alpha is None else alpha, self.n)

    @property
    def alpha(self) -> Floats:
        """The order of each state."""
        return np.broadcast_to(self._data["alpha"].value, self.n)

    def transition(self, t: object) -> Floats:
        """Φ0(t), which takes x(0) to x(t) without input. A list of times gives a matrix for each."""
        return self._matrix_function(t, free=True)

    def kernel(self, t: object) -> Floats:
        """Φ(t), in x(t) = Φ0(t) x0 + ∫ Φ(t − τ) B u(τ) dτ. A list of times gives a matrix for each."""
        return self._matrix_function(t, free=False)

    def simulate(
        self, u: object, x0: object = None, *, tf: object = None, time_to_go: object = None
    ) -> Trajectory:
        """The states and outputs at the edges of the intervals on which the rows of `u` are held.

        The intervals divide `tf` equally, or have the edges `time_to_go`, which fall to 0 as in a Solution.
        """
        inputs, start = self._read_inputs(u), self._read_start(x0)
        limits.require_at_most("u", len(inputs) * self.B.size, limits.MAX_ENTRIES, "entries in the response")
        if (tf is None) == (time_to_go is None):
            raise InputError("tf: found both or neither of tf and time_to_go, expected one")
        if time_to_go is None:
            horizon = read_vector("tf", tf, 1, "simulation").value[0]
            if horizon <= 0:
                raise InputError(f"tf: found {horizon:g}, expected one positive number")
            return self._trajectory(self._run_evenly(inputs, start, float(horizon)), inputs)
        edges = read_vector("time_to_go", time_to_go, len(inputs) + 1, "edge of an interval").value
        if edges[-1] != 0 or np.any(np.diff(edges) >= 0):
            raise InputError("time_to_go: found edges out of order, expected them to fall from tf to 0")
        return self._trajectory(self._run(inputs, start, edges), inputs)

    def positivity(self) -> Condition:
        matrices = {"A": self._couplings, "B": self.B, **self._output_matrices()}
        found = all_nonnegative(matrices, "circuits paper, Theorem 2.2")
        others = listing(list(matrices)[1:])
        return (
            Condition(True, f"A is Metzler, with no negative entry in {others}", found.source)
            if found
            else found
        )

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self.A, self.alpha)

    @property
    def _couplings(self) -> Floats:
        return np.asarray(self.A - np.diag(self.A.diagonal()))

    @property
    def _exact_orders(self) -> Array:
        return np.broadcast_to(self._data["alpha"].fractions(), self.n)

    def _table(self, tf: float, deadline: Deadline = UNLIMITED) -> Table:
        """Of Φ B. The closed form, the QP and the simulation of one problem all ask for the same one."""
        kept = _kept(self, tf)
        if not kept:
            kept.append(Table.build(self._kernel, self.B, self._exact_orders, tf, deadline))
        return kept[0]

    def _table_from(self, x0: Floats, tf: float, deadline: Deadline) -> Table:
        """Of Φ [B, A x0]. The free response is x0 and the step response to that last column."""
        if not x0.any():
            return self._table(tf, deadline).with_idle_input()
        kept = _kept(self, tf, *x0)
        if not kept:
            drives = np.column_stack([self.B, self.A @ x0])
            kept.append(Table.build(self._kernel, drives, self._exact_orders, tf, deadline))
        return kept[0]

    def _matrix_function(self, t: object, *, free: bool) -> Floats:
        times = read("t", t).value
        if times.ndim > 1:
            raise InputError(f"t: found {describe(times.shape)}, expected a time or a list of times")
        singular = not (free or self._kernel.ordinary)
        if times.min() < 0 or (singular and times.min() == 0):
            expected = "above 0, since Φ(0) is infinite below order 1" if singular else "of 0 or more"
            raise InputError(f"t: found {times.min():g}, expected a time {expected}")
        limits.require_at_most("t", 4 * times.size * self.A.size, limits.MAX_ENTRIES, "entries to work on")
        values = self._kernel.apply(np.eye(self.n), times.ravel(), free=free)[0]
        return values.reshape(*times.shape, self.n, self.n)

    def _free(self, x0: Floats, times: Floats, deadline: Deadline = UNLIMITED) -> tuple[Floats, Floats]:
        """The states without input, and their errors."""
        values, errors = self._kernel.apply(x0[:, None], times, free=True, deadline=deadline)
        return values[..., 0], errors[..., 0]

    def _signs(self, outputs: bool, B: Floats | None = None) -> Floats:
        """The sign that each entry of Φ B, or of C Φ B, keeps for all time. NaN where none is known.

        Starts in the place of B give the signs of their free responses.
        """
        B = self.B if B is None else B
        paths = self._kernel.paths.astype(float)
        # Φ is positive along paths that pass no negative coupling, at any orders.
        doubtful = paths if self._kernel.metzler else paths @ (self._couplings < 0) @ paths
        C = self.C if outputs else np.eye(self.n)
        up, down = paths @ (B > 0), paths @ (B < 0)
        rising, falling = (C > 0) @ up + (C < 0) @ down > 0, (C > 0) @ down + (C < 0) @ up > 0
        unknown = rising & falling
        if not self._kernel.metzler:
            unknown |= (C != 0) @ doubtful @ (B != 0) > 0
        return np.where(unknown, np.nan, rising.astype(float) - falling)

    def _run(self, u: Floats, x0: Floats, time_to_go: Floats, deadline: Deadline = UNLIMITED) -> Floats:
        tf = float(time_to_go[0])
        return self._free(x0, tf - time_to_go, deadline)[0] + self._table(tf, deadline).forced(
            time_to_go, u, deadline
        )

    def _run_evenly(self, u: Floats, x0: Floats, tf: float, deadline: Deadline = UNLIMITED) -> Floats:
        times = np.linspace(0, tf, len(u) + 1)
        states, by_lag = self._free(x0, times, deadline)[0], self._table(tf, deadline).integrals(times)
        if len(u) <= _DIRECT_CONVOLUTION:
            for lag, block in enumerate(by_lag):
                deadline.spend()
                states[lag + 1 :] += u[: len(u) - lag] @ block.T
        else:
            spectra = (np.fft.rfft(part, 2 * len(u), axis=0) for part in (by_lag, u))
            states[1:] += np.fft.irfft(np.einsum("knm,km->kn", *spectra), axis=0)[: len(u)]
        return states

    def _states(self, problem: Problem, u: Floats) -> Floats:
        assert problem.tf is not None
        return self._run_evenly(u, problem.x0, problem.tf)

    def _transfer(
        self, problem: Problem, like: Transfer | None = None, deadline: Deadline = UNLIMITED
    ) -> Transfer:
        response = Response.of(problem, deadline)
        if problem.intervals is None:
            raise InputError("intervals: found none, expected their number, which makes the problem finite")
        if like is not None and not len(like.limited):
            return replace(like, **response.right_side(), series=held_in_balls(problem))
        edges = np.linspace(0, response.tf, problem.intervals + 1)
        transfer = response.held(edges)
        if problem.x_max is not None and np.isfinite(problem.x_max).any():
            limited = np.argwhere(np.outer(edges > 0, np.isfinite(problem.x_max)))
            transfer = with_limits(problem, transfer, edges, limited, deadline)
        return replace(transfer, series=held_in_balls(problem))

    def _conditions(
        self, problem: Problem, transfer: Transfer | None, settings: Settings
    ) -> dict[str, Condition]:
        refuse_exact(settings)
        metzler = all_nonnegative({"A": self._couplings}, "circuits paper, Theorem 2.2")
        low = [
            f"{name} has order {a:g}"
            for name, a in zip(self.state_names, self.alpha, strict=True)
            if a <= 0.5
        ]
        return {
            "reachable": self._reachable(problem),
            "metzler": Condition(True, "A has no negative entry off its diagonal", metzler.source)
            if metzler
            else metzler,
            "order_above_half": Condition(
                not low,
                listing(low) or f"the least order is {self.alpha.min():g}",
                "not in the circuits paper, whose equation 3.2 needs it",
            ),
        }

    def _reachable(self, problem: Problem) -> Condition:
        source = self._sources["reachable"]
        if problem.yf is not None:
            analogue = "not in the circuits paper, whose Theorem 2.3 is about the whole state"
            return monomial_cover(self._signs(True).T, self.output_names, "C Φ B", analogue)
        for i, j in np.argwhere(self._couplings):
            return Condition(
                False, f"A is not diagonal: {entry_name('A', (i, j))} = {self.A[i, j]:.4g}", source
            )
        cover = monomial_cover(np.sign(self.B.T), self.state_names, "B", source)
        return Condition(cover.holds, f"A is diagonal, {'and' if cover else 'but'} {cover.detail}", source)


@lru_cache(maxsize=4)
def _kept(system: ContinuousSystem, *key: float) -> list[Table]:
    """A place for one table. It stays empty if building the table passes a deadline."""
    return []
