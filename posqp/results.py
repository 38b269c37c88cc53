"""The results: frozen objects whose `to_dict()` is what `--json` prints. docs/results.md has each field."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np

from posqp.core.data import Array, Floats, fraction_text, read
from posqp.core.errors import InputError
from posqp.core.version import FORMAT
from posqp.core.witness import Condition
from posqp.problem import Problem

# Keys that end so are left out when they are null.
_OPTIONAL = ("_exact", "nearest", "cost", "additions", "added_multiplier", "modal_multiplier")
# The problem is saved once, at the top, and a batch saves only its rows.
_APART = ("problem", "family", "solutions", "closed_forms")
_HEADLINE = ("status", "verdict", "defined", "reason", "steps", "tf", "distance", "energy", "energy_gap")


def plain(value: Any) -> Any:
    """Standard JSON: fractions become text such as "20/333", and what is not finite becomes null."""
    if isinstance(value, np.ndarray):
        simple = value.dtype.kind in "bi" or (value.dtype.kind == "f" and np.isfinite(value).all())
        return value.tolist() if simple else plain(value.tolist())
    if isinstance(value, Problem):
        return value.to_dict()
    if is_dataclass(value):
        names = [f.name for f in fields(value) if f.name not in _APART]
        entries = {name: getattr(value, name) for name in names if not name.startswith("_")}
        return {k: plain(v) for k, v in entries.items() if v is not None or not k.endswith(_OPTIONAL)}
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, Fraction):
        return fraction_text(value)
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value.item() if isinstance(value, np.generic) else value


class Result:
    """What all results share. `problem` is the problem that was answered, where there is one."""

    format: ClassVar[int] = FORMAT

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def to_dict(self) -> dict[str, Any]:
        """Standard JSON, with the problem, so that a saved result can be checked again.

        Example:
            >>> saved = posqp.solve(posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2)).to_dict()
            >>> saved["status"], posqp.verify(saved).ok
            ('optimal', True)
        """
        saved = {"format": FORMAT, "result": type(self).__name__, **plain(self)}
        if (problem := getattr(self, "family", None) or getattr(self, "problem", None)) is not None:
            saved["problem"] = problem.to_dict()
        return saved

    def plot(self, axes: Any = None) -> Any:
        """Draw the result's panels, which docs/reports.md lists.

        Args:
            axes: Matplotlib axes, or a list of them. Each gets one panel, and they are returned. Left out,
                all panels go on a new figure, whose first axes are returned.

        Example:
            >>> solution = posqp.solve(posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2))
            >>> solution.plot().figure.savefig("inputs.svg")
        """
        from posqp.report.plots import plot

        return plot(self, axes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write whatever `--output` and `--plot` can, whole or not at all.

        Args:
            path: Its extension chooses data (.json, .csv, .npz, .mat), a page (.html), tables (.tex, .md)
                or a figure (.png, .svg, .pdf). A write-protected file is refused.

        Example:
            >>> problem = posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2)
            >>> posqp.solve(problem).save("inputs.csv")
            >>> posqp.verify(problem, "inputs.csv").ok
            True
        """
        from posqp.report.saving import save

        save(self, path)

    def to_frame(self) -> Any:
        """The table of the .csv file as a pandas frame. It needs the extra `pandas`.

        An answer to one problem has a row for each step, and a column for each input, state and output, by
        name. The final state has no input, which is NaN. Without inputs, one row says why. A batch, a sweep
        and a check have their own rows.

        Example:
            >>> system = posqp.DiscreteSystem(2, 1, state_names=["stock"], input_names=["feed"])
            >>> posqp.solve(posqp.Problem(system, xf=[5], steps=2)).to_frame().round(6)
                  feed  stock
            step
            0      2.0    0.0
            1      1.0    2.0
            2      NaN    5.0
        """
        from posqp.files.result_table import to_frame

        return to_frame(self)

    def __str__(self) -> str:
        from posqp.report.terminal import as_text

        return as_text(self)

    def __repr__(self) -> str:
        shown = [f"{name}={vars(self)[name]!r}" for name in _HEADLINE if vars(self).get(name) is not None]
        return f"{type(self).__name__}({', '.join([*shown, '...'])})"

    def _repr_html_(self) -> str:
        from posqp.report.html import fragment

        return fragment(self)


def own_table(study: Any) -> tuple[list[str], list[list[Any]]]:
    """The header and rows of a batch, a sweep or a check."""
    table: tuple[list[str], list[list[Any]]] = study._table()
    return table


@dataclass(frozen=True)
class Stage:
    """One solver's run, with its own word on the outcome, which is never taken as the answer."""

    solver: str
    status: str
    iterations: int
    seconds: float


@dataclass(frozen=True, eq=False)
class Certificate:
    """The proof. With z the sum of the rows, each times its multiplier, u minimises uᵀHu − 2zᵀu.

    Those of `limit_multiplier`, `budget_multiplier`, `rate_multiplier` and `added_multiplier` count with a
    minus sign. Under a cost of your own, it takes the place of uᵀHu, and `lower_bound` is a bound on it.

    An infeasible problem has `separator` in place of `multiplier`. The `_exact` fields hold fractions, in
    exact mode and wherever doubles were too short for the proof.
    """

    arithmetic: str = "double"
    multiplier: Floats | None = None
    lower_bound: float | None = None
    target_miss: float | None = None
    separator: Floats | None = None
    start_multiplier: Floats | None = None
    limit_multiplier: Floats | None = None
    multiplier_exact: Array | None = None
    lower_bound_exact: Fraction | None = None
    separator_exact: Array | None = None
    start_multiplier_exact: Array | None = None
    limit_multiplier_exact: Array | None = None
    depth: int | None = None  # without `steps`: the separator holds at every horizon from this one on
    x_min_multiplier: Floats | None = None
    budget_multiplier: Floats | None = None
    rate_multiplier: Floats | None = None
    x_min_multiplier_exact: Array | None = None
    budget_multiplier_exact: Array | None = None
    rate_multiplier_exact: Array | None = None
    added_multiplier: Floats | None = None
    added_multiplier_exact: Array | None = None
    # For the rows solved for the last n inputs, where `multiplier` would need thousands of digits.
    modal_multiplier: Floats | None = None
    modal_multiplier_exact: Array | None = None


@dataclass(frozen=True, eq=False)
class Binding:
    """A constraint that binds at the optimum. Loosening it by δ saves at most `price` times δ of energy."""

    key: str  # "target", or the problem's key
    count: int  # of the entries and steps at which it binds
    price: float
    prices: Floats  # the part of each entry of the target, each state or each input


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Nearest(Result):
    """An input that obeys every constraint but the target, and ends as close to the target as any can.

    Attributes:
        status: "found"; "undecided" where the bound is not within 1e-3 of the target's length of `distance`,
            or there is no `u`; "infeasible" where the other constraints conflict by themselves.
        distance, miss: The Euclidean length of the miss, and the miss: the end less the target.
        lower_bound, direction: No admissible input ends nearer, and the multiplier that proves it.
        energy, u, x, time_to_go: As in a Solution.

    Example:
        >>> near = posqp.nearest(posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2, U=1))
        >>> near.miss.round(6).tolist(), round(near.lower_bound, 6)
        ([-2.0], 2.0)
    """

    status: str
    message: str
    distance: float | None = None
    lower_bound: float | None = None
    energy: float | None = None
    miss: Floats | None = None
    u: Floats | None = None
    x: Floats | None = None
    time_to_go: Floats | None = None
    direction: Floats | None = None  # for each row: the target's, then those of the other constraints
    problem: Problem


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Result):
    """The least Σ uᵀQu among admissible inputs that reach the target, or why there is none, with its proof.

    Attributes:
        status: "optimal", "infeasible", "ill_posed" or "undecided". `message` says it in words.
        energy, u, x: The least energy; the inputs, one row a step; the states that they produce.
        attained: False where the optimum lies on a strict bound, so that it is only approached.
        reason, bound_needed: Why the target is out of reach, and the factor on U that would reach it.
        binding, conflict: The constraints that bind, with their prices; or the keys that cannot all hold.
        first_reason: False where the reason is proved, but an earlier one was not ruled out.
        tie: Whether the answer holds only for data within rounding of those given.
        steps, time_to_go: The horizon; in continuous time, the edges of the intervals, from tf down to 0.
        certificate, stages: The proof, and each solver that ran.
        energy_exact, bound_needed_exact, u_exact: Fractions, with `exact=True`.
        nearest: What `posqp.nearest` gives. Only the commands fill it in, where there is no optimum.
        cost, additions: From a cvxpy model, the cost of `u`, and the rows and the cost that were proved.

    Example:
        >>> solution = posqp.solve(posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2), exact=True)
        >>> solution.status, solution.energy_exact
        ('optimal', Fraction(5, 1))
    """

    status: str
    message: str
    energy: float | None = None
    attained: bool | None = None
    reason: str | None = None
    bound_needed: float | None = None
    first_reason: bool | None = None
    binding: tuple[Binding, ...] = ()
    conflict: tuple[str, ...] = ()
    tie: bool = False
    steps: int | None = None
    u: Floats | None = None
    x: Floats | None = None
    time_to_go: Floats | None = None
    certificate: Certificate | None = None
    stages: tuple[Stage, ...] = ()
    energy_exact: Fraction | None = None
    bound_needed_exact: Fraction | None = None
    u_exact: Array | None = None
    nearest: Nearest | None = None
    cost: float | None = None
    additions: Mapping[str, Any] | None = None
    problem: Problem


def energy_bounds(solution: Solution) -> tuple[float, float]:
    """The proved lower bound and the energy of `u`, in order: the least energy lies between them."""
    assert solution.energy is not None
    lower = None if solution.certificate is None else solution.certificate.lower_bound
    if lower is None or solution.energy_exact is not None or "cost" in (solution.additions or {}):
        return solution.energy, solution.energy
    return min(lower, solution.energy), max(lower, solution.energy)


@dataclass(frozen=True, eq=False)
class Part:
    """One subsystem's share of the closed form."""

    energy: float | None
    gramian: Floats | None
    energy_exact: Fraction | None = None
    gramian_exact: Array | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ClosedForm(Result):
    """The papers' solution u = Q⁻¹RᵀW⁻¹d, with W = R Q⁻¹Rᵀ and the energy dᵀW⁻¹d. It is never clipped.

    R is the reachability matrix, and d the target less the response without input.

    Attributes:
        defined, decided: Whether W has an inverse, and whether that could be settled.
        energy, u, x, time_to_go: As in a Solution. `gramian` is W.
        violations: What u breaks, out of "bound", "negative", "start", "state_limit", "u_min", "x_min",
            "rate" and "budget".
        parts: For a descriptor system, the "slow" and "fast" Gramians and energies.

    Example:
        >>> problem = posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2, U=1.9)
        >>> posqp.closed_form(problem).violations
        ['bound']
    """

    defined: bool
    decided: bool = True  # False where it may exist, but could not be computed
    message: str
    energy: float | None = None
    violations: list[str] = field(default_factory=list)
    u: Floats | None = None
    x: Floats | None = None
    time_to_go: Floats | None = None
    gramian: Floats | None = None
    parts: Mapping[str, Part] = field(default_factory=dict)
    energy_exact: Fraction | None = None
    u_exact: Array | None = None
    gramian_exact: Array | None = None
    problem: Problem
    _input: Callable[[Floats], Floats] | None = None  # continuous: the inputs at each time to go

    def input_at(self, t: object = None, *, time_to_go: object = None) -> Floats:
        """A continuous system's input u(t) = Q⁻¹BᵀΦ(tf − t)ᵀW⁻¹d, with one row for each time.

        Args:
            t: The times.
            time_to_go: In their place, tf − t, which stays sharp near tf.

        Example:
            >>> formula = posqp.closed_form(posqp.Problem(posqp.ContinuousSystem(0, 1), xf=[6], tf=2))
            >>> formula.input_at([0, 1]).round(6).tolist()
            [[3.0], [3.0]]
        """
        if self._input is None or self.problem.tf is None:
            raise InputError(
                "input_at: found no input in continuous time here, expected a defined closed form"
            )
        if (t is None) == (time_to_go is None):
            raise InputError("input_at: found both or neither of t and time_to_go, expected one")
        if time_to_go is None:
            left = self.problem.tf - read("t", t, tiny=True).value
        else:
            left = read("time_to_go", time_to_go, tiny=True).value
        if not np.all((left >= 0) & (left <= self.problem.tf)):
            raise InputError(f"input_at: found a time outside the horizon, expected 0 to {self.problem.tf:g}")
        return self._input(left.ravel()).reshape(*left.shape, -1)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Result):
    """The closed form beside the constrained optimum, with the papers' conditions.

    Attributes:
        verdict: "agree", "differ", "qp_only", "infeasible", "ill_posed" or "undecided".
        closed_form, qp: A ClosedForm and a Solution.
        energy_gap: qp.energy − closed_form.energy, and 0 where the proof cannot tell them apart.
        input_gap: The largest difference of their inputs; on a grid that posqp chose, the root mean square.
        conditions: For each name, whether it `holds`, the witness (`detail`) and the `source`.
        predicted, explanation: Whether the paper's theorem covers the problem, beside what happened.
        at_zero, at_bound: The step and input of each entry of the optimum that is 0, and that is on U.
        at_u_min: The same for those on a `u_min` other than 0.

    Example:
        >>> comparison = posqp.compare(posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2, U=1.9))
        >>> comparison.verdict, round(comparison.energy_gap, 6)
        ('differ', 0.05)
    """

    verdict: str
    message: str  # is the formula right here?
    predicted: bool | None  # whether the assumptions of the paper's theorem hold
    explanation: str  # what the conditions predict, beside what happened
    energy_gap: float | None
    input_gap: float | None
    conditions: Mapping[str, Condition]
    closed_form: ClosedForm
    qp: Solution
    at_zero: Array  # step and input of each entry of the optimum that is 0
    at_bound: Array  # and of each that sits on U
    at_u_min: Array  # and on a u_min other than 0
    problem: Problem


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Horizon(Result):
    """The fewest steps, or the least time, beside the papers' add-one-step procedure.

    Attributes:
        status: "found", "never", "not_within_limit" or "undecided". `message` says it in words.
        steps, tf: The shortest horizon in which an admissible input reaches the target.
        closed_form_steps: The fewest steps at which the closed form is admissible.
        solution: The optimum at the shortest horizon.

    Example:
        >>> posqp.shortest_horizon(posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], U=1)).steps
        3
    """

    status: str
    message: str
    steps: int | None = None
    closed_form_steps: int | None = None
    tf: float | None = None
    separator: Floats | None = None  # for `never`: a direction in which the target lies beyond every horizon
    separator_exact: Array | None = None  # the same in fractions
    depth: int | None = None  # the horizon from which on that holds. Shorter ones fail one by one
    solution: Solution | None = None
    problem: Problem


Answer = Solution | ClosedForm | Nearest  # what has inputs and states of its own
