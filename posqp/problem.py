"""The problem: a system, a start, a target, a horizon, a weight and bounds. Frozen and validated once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from posqp.core import limits
from posqp.core.constraint_keys import FURTHER_KEYS, Sizes, read_aim, read_constraints
from posqp.core.data import Data, Floats, describe, read, read_count, read_flag, read_one_or_each, read_vector
from posqp.core.errors import InputError
from posqp.core.labels import carried
from posqp.core.tolerances import TIE
from posqp.core.version import FORMAT
from posqp.systems.base import Dynamics, Frozen, System, dynamics_of, keys_of

if TYPE_CHECKING:
    from posqp.cvxpy_model import CvxpyModel

PROBLEM_KEYS = (
    "xf",
    "yf",
    "x0",
    "x_past",
    "steps",
    "tf",
    "intervals",
    "Q",
    "U",
    "strict",
    "start",
    "x_max",
    *FURTHER_KEYS,
    "normalize",
)


@dataclass(frozen=True, eq=False)
class Statement:
    """What the rest of the package may ask of a problem: its numbers as the user wrote them."""

    system: System
    data: dict[str, Data]  # without an x0 or an x_past of zeros
    intervals: int | None

    @property
    def x0(self) -> Data:
        return self.data.get("x0") or Data(np.zeros(self.system.n))

    @property
    def tf(self) -> float | None:
        return float(self.data["tf"].value) if "tf" in self.data else None

    @property
    def from_rest(self) -> bool:
        return "x0" not in self.data and "x_past" not in self.data

    @cached_property
    def dynamics(self) -> Dynamics:
        """The system's, with the effect of x_past in each free response and simulation."""
        dynamics = dynamics_of(self.system)
        return dynamics.after(self.data["x_past"]) if "x_past" in self.data else dynamics

    @property
    def target_key(self) -> str:
        return "xf" if "xf" in self.data else "yf"

    @property
    def target(self) -> Data:
        return self.data[self.target_key]

    @property
    def target_names(self) -> tuple[str, ...]:
        return self.system.state_names if "xf" in self.data else self.system.output_names

    @property
    def weight(self) -> Data:
        """The diagonal of Q, or all of Q where it is not diagonal."""
        weight = self.data.get("Q") or Data(np.ones(self.system.m))
        return weight if weight.shape else weight.rearranged(lambda a: np.full(self.system.m, a))

    def edges(self) -> Floats | None:
        """The time to go at the edges of `intervals`."""
        if self.tf is None or self.intervals is None:
            return None
        return np.linspace(self.tf, 0, self.intervals + 1)

    def bound(self, count: int) -> Data:
        """U for each of `count` steps and each input, inf where there is none."""
        bound = self.data.get("U") or Data(np.array(np.inf))
        return bound.rearranged(lambda a: np.broadcast_to(a, (count, self.system.m)))

    def states(self, u: Floats) -> Floats:
        """Those that the inputs produce from x0, in doubles."""
        return self.dynamics.states(u, self.x0.value, self.tf)


class Problem(Frozen):
    """Find the input of least energy that steers a system from x0 to a target:

        minimise Σ u[k]ᵀ Q u[k], or ∫ uᵀQu dt,
        subject to the system's equation, x = xf (or C x = yf) at the end, u_min ≤ u < U,
        and any of x_min ≤ x ≤ x_max, a rate and a budget.

    Numbers may be lists, arrays, frames, fractions or text such as "1/3".

    Args:
        system: A DiscreteSystem, FractionalSystem, DescriptorSystem or ContinuousSystem.
        xf: The final state. Give either this or `yf`.
        steps: The horizon of the discrete kinds. Left out, `solve` takes the fewest that reach the target.
        yf: The final output C x, which leaves the rest of the state free.
        x0: The start, 0 by default.
        x_past: For a system with `A_delayed`, the rows x[−1], x[−2], … Those left out are 0.
        tf: The final time of a continuous system.
        intervals: Holds a continuous input on this many equal intervals. Left out, any input may be used.
        Q: The weight: one number, one for each input, or a positive definite matrix. 1 by default.
        U: The bound: one number, one for each input, or a row for each step. None by default.
        strict: Whether the bound is u < U, as in the papers, or u ≤ U.
        start: For a descriptor system, "full" (the default) starts all states at x0, and "slow" only the
            slow ones.
        x_max: A limit on the states after the start: one number, or one for each state.
        u_min: The lower bound, shaped like `U`. 0 by default, and -inf allows any sign.
        x_min: A lower limit on the states after the start, as `x_max` is an upper one.
        tolerance: By how much each entry of the target may be missed: one number, or one for each.
        aim: "at_least" lets the state pass the target, and "at_most" lets it fall short. "exact" by default.
        rate: The most by which an input changes from one step or interval to the next.
        budget: The most that the sum, or the integral, of each input may be.
        normalize: Replaces A by A / (1 + ρ(A)), less I in continuous time, as is usual for networks.

    As attributes, `Q` is always a matrix, and `U` has one entry for each input, or one row for each step.
    What was left out, or changes nothing as `u_min=0` does, is None, but `x0` is then zero.

    Example:
        >>> system = posqp.DiscreteSystem([[0, 3], [2, 0]], [0, 1])
        >>> problem = posqp.Problem(system, xf=[1, 1], steps=4, Q=2, U="1/3")
        >>> posqp.solve(problem, exact=True).energy_exact
        Fraction(20, 333)
    """

    system: System
    xf: Floats | None
    yf: Floats | None
    x0: Floats
    x_past: Floats | None
    steps: int | None
    tf: float | None
    intervals: int | None
    U: Floats | None
    strict: bool
    start: str
    x_max: Floats | None
    u_min: Floats | None
    x_min: Floats | None
    tolerance: Floats | None
    aim: str
    rate: Floats | None
    budget: Floats | None
    _statement: Statement

    def __init__(
        self,
        system: System,
        xf: object = None,
        steps: int | None = None,
        *,
        yf: object = None,
        x0: object = None,
        x_past: object = None,
        tf: object = None,
        intervals: int | None = None,
        Q: object = None,
        U: object = None,
        strict: bool = True,
        start: str | None = None,
        x_max: object = None,
        u_min: object = None,
        x_min: object = None,
        tolerance: object = None,
        aim: str | None = None,
        rate: object = None,
        budget: object = None,
        normalize: bool = False,
    ) -> None:
        if not isinstance(system, System):
            raise InputError(
                f"system: found {type(system).__name__}, expected one such as DiscreteSystem(A, B)"
            )
        _require_applicable(system, steps=steps, tf=tf, intervals=intervals, start=start)
        steps = None if steps is None else read_count("steps", steps)
        intervals = None if intervals is None else read_count("intervals", intervals)
        if start not in (None, "full", "slow"):
            raise InputError(f'start: found {start!r}, expected "full" or "slow"')
        strict = read_flag("strict", strict)
        by_name = dynamics_of(system).matcher().by_name
        x0, Q = by_name("x0", x0), by_name("Q", Q)
        given = {"x_max": x_max, "U": U, "u_min": u_min, "x_min": x_min, "rate": rate, "budget": budget}
        given = {key: by_name(key, value) for key, value in given.items() if value is not None}
        data = _read_target(system, by_name("xf", xf), by_name("yf", yf))
        ((target_key, target),) = data.items()
        if tolerance is not None:
            given["tolerance"] = by_name("tolerance", tolerance, target_key)
        if x0 is not None:
            data["x0"] = read_one_or_each("x0", x0, system.n, "state")
        if x_past is not None and (past := dynamics_of(system).read_past(x_past)).value.any():
            data["x_past"] = past
        if tf is not None:
            data["tf"] = _read_time(tf)
        if Q is not None:
            data["Q"] = _read_weight(Q, system.m)
        count = steps or intervals
        sizes = Sizes(system.n, system.m, len(target.value), count and count + dynamics_of(system).lead)
        data |= read_constraints(given, sizes, strict)

        def each(key: str, length: int) -> Floats | None:
            if key not in data:
                return None
            return data[key].value if data[key].shape else np.broadcast_to(data[key].value, length)

        row_limits = {"x_max": each("x_max", system.n), "x_min": each("x_min", system.n)}
        row_limits["budget"] = each("budget", system.m)
        require_size(system, "intervals" if intervals else "steps", count or 1, **row_limits)
        if read_flag("normalize", normalize):
            system = normalized(system)
        if "x0" in data:  # only now, since normalizing changes the algebraic equations
            if data["x0"].value.any():
                start_state = read_vector("x0", data["x0"], system.n, "state")
                data["x0"] = dynamics_of(system).consistent_start(start_state)
            if not data["x0"].value.any():
                del data["x0"]
        statement = Statement(system, data, intervals)
        vars(self).update(
            system=system,
            xf=data["xf"].value if "xf" in data else None,
            yf=data["yf"].value if "yf" in data else None,
            x0=statement.x0.value,
            x_past=data["x_past"].value if "x_past" in data else None,
            steps=steps,
            tf=statement.tf,
            intervals=intervals,
            U=each("U", system.m),
            strict=strict,
            start=start or "full",
            u_min=each("u_min", system.m),
            tolerance=each("tolerance", sizes.targets),
            aim=read_aim(aim),
            rate=each("rate", system.m),
            **row_limits,
            _statement=statement,
        )

    @property
    def Q(self) -> Floats:
        weight = self._statement.weight.value
        return weight if weight.ndim == 2 else np.diag(weight)

    def replace(self, **changes: Any) -> Problem:
        """A copy with some arguments changed.

        Args:
            **changes: Those of Problem, or of its system, such as `alpha`. None removes one.

        Example:
            >>> problem = posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2, U=1)
            >>> posqp.solve(problem).status, posqp.solve(problem.replace(U=None)).status
            ('infeasible', 'optimal')
        """
        system = other = changes.pop("system", self.system)
        for key in changes.keys() - set(PROBLEM_KEYS).union(*keys_of(type(system))):
            raise InputError(f"{key}: found a key that a {system.kind} problem does not have")
        if of_system := {key: changes.pop(key) for key in list(changes) if key not in PROBLEM_KEYS}:
            system = system.replace(**of_system)
        arguments: dict[str, Any] = {**self._statement.data, **self._options()}
        if other is not self.system:
            old, new = dynamics_of(self.system).given_names, dynamics_of(other).given_names
            for key, data in self._statement.data.items():
                like = self._statement.target_key if key == "tolerance" else key
                arguments[key] = carried(like, data, old, new)
        if changes.get("xf") is not None or changes.get("yf") is not None:
            arguments.update(xf=None, yf=None)
        return Problem(system, **{**arguments, **changes})

    def to_dict(self) -> dict[str, Any]:
        """The keys of a problem file. They hold every number exactly.

        Example:
            >>> posqp.Problem(posqp.DiscreteSystem(2, 1), xf=["1/3"]).to_dict()["xf"]
            ['1/3']
        """
        return {
            "format": FORMAT,
            "kind": self.system.kind,
            **{key: data.plain() for key, data in dynamics_of(self.system).arguments.items()},
            **{key: list(names) for key, names in dynamics_of(self.system).given_names.items()},
            **{key: data.plain() for key, data in self._statement.data.items()},
            **self._options(),
        }

    def to_cvxpy(self) -> CvxpyModel:
        """The same problem as cvxpy objects, to which constraints or another cost can be added.

        Linear constraints and a strictly convex quadratic cost are proved. It needs `steps` or `intervals`.

        Example:
            >>> model = posqp.Problem(posqp.DiscreteSystem(1, 1), xf=[4], steps=2).to_cvxpy()
            >>> model.constraints.append(model.u[0] >= 3 * model.u[1])
            >>> model.solve().u.round(6).tolist()
            [[3.0], [1.0]]
        """
        from posqp.cvxpy_model import CvxpyModel

        return CvxpyModel(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.system.kind, self.steps, *self._statement.target.value.tolist()))

    def __repr__(self) -> str:
        horizon = f"steps={self.steps}" if self.tf is None else f"tf={self.tf:g}"
        target = np.array2string(self._statement.target.value, separator=", ", threshold=8)
        return f"Problem({self.system!r}, {self._statement.target_key}={target}, {horizon})"

    def _options(self) -> dict[str, Any]:
        options = {"steps": self.steps, "intervals": self.intervals, "start": self.start}
        known = dynamics_of(self.system).problem_keys
        kept = {key: value for key, value in options.items() if value and key in known}
        if self.aim != "exact":
            kept["aim"] = self.aim
        return {**kept, "strict": self.strict}


def statement_of(problem: Problem) -> Statement:
    return problem._statement


def further_keys(problem: Problem) -> list[str]:
    """Its constraints beyond 0 ≤ u < U, x_max and an exact target."""
    given = {*problem._statement.data, *(["aim"] if problem.aim != "exact" else [])}
    return [key for key in FURTHER_KEYS if key in given]


def refuse_rate(problem: Problem) -> None:
    """For an input that is not held on equal intervals."""
    if problem.rate is not None:
        raise InputError(
            "rate: found without intervals, where an input has no equal steps for it to limit, expected "
            "intervals; to limit a slope, make the input a state and bound its derivative"
        )


def require_size(
    system: System,
    key: str,
    count: int,
    x_max: Floats | None = None,
    x_min: Floats | None = None,
    budget: Floats | None = None,
) -> None:
    entries = "entries in the reachability matrix (states × inputs × steps)"
    limits.require_at_most(key, system.n * system.m * count, limits.MAX_ENTRIES, entries)
    rows = 0
    for name, limit in (("x_max", x_max), ("x_min", x_min)):
        if limit is not None:
            entries = f"entries in the rows for state limits (limited states × inputs × {key}²)"
            rows += int(np.isfinite(limit).sum()) * count
            limits.require_at_most(name, rows * system.m * count, limits.MAX_LIMIT_ENTRIES, entries)
    if budget is not None:
        entries = f"entries in its rows (inputs with a budget × inputs × {key})"
        rows = int(np.isfinite(budget).sum())
        limits.require_at_most("budget", rows * system.m * count, limits.MAX_LIMIT_ENTRIES, entries)


def _require_applicable(system: System, **options: object) -> None:
    known = dynamics_of(system).problem_keys
    for key in (key for key, value in options.items() if value is not None and key not in known):
        if key == "start":
            raise InputError(f"start: found on a {system.kind} system, expected only on a descriptor system")
        raise InputError(f"{key}: found on a {system.kind} system, whose horizon is given by {known[0]}")


def _read_target(system: System, xf: object, yf: object) -> dict[str, Data]:
    if (xf is None) == (yf is None):
        found = "no target" if xf is None else "both xf and yf"
        raise InputError(f"xf: found {found}, expected xf for the state or yf for the output C x")
    if yf is None:
        return {"xf": read_vector("xf", xf, system.n, "state")}
    if "C" not in dynamics_of(system).data:
        raise InputError("yf: found an output target but no C, expected C in the system, or xf")
    return {"yf": read_vector("yf", yf, len(system.output_names), "row of C")}


def _read_time(tf: object) -> Data:
    time = read("tf", tf)
    if time.value.size != 1 or time.value.item() <= 0:
        found = time.value.item() if time.value.size == 1 else describe(time.shape)
        raise InputError(f"tf: found {found}, expected one positive number")
    return time.rearranged(lambda a: a.reshape(()))


def _read_weight(Q: object, m: int) -> Data:
    weight = read("Q", Q)
    if weight.shape == (m, m) and np.count_nonzero(weight.value) > np.count_nonzero(weight.value.diagonal()):
        return _positive_definite(weight)
    if weight.shape == (m, m):
        weight = weight.rearranged(np.diagonal)
    elif weight.value.size not in (1, m) or weight.value.size != max(weight.shape, default=1):
        expected = f"one number, {m} for the diagonal, or {describe((m, m))}" if m > 1 else "one number"
        raise InputError(f"Q: found {describe(weight.shape)}, expected {expected}")
    if weight.value.min() <= 0:
        raise InputError(f"Q: found {weight.value.min():g} on the diagonal, expected positive weights")
    return read_one_or_each("Q", weight, m, "input")


def _positive_definite(weight: Data) -> Data:
    Q = weight.value
    root = np.sqrt(np.abs(Q.diagonal()))
    for i, j in np.argwhere(np.abs(Q - Q.T) > TIE * np.outer(root, root)):
        raise InputError(
            f"Q: found Q[{i + 1}, {j + 1}] = {Q[i, j]:g} and Q[{j + 1}, {i + 1}] = {Q[j, i]:g}, "
            "expected a symmetric matrix"
        )
    if Q.diagonal().min() <= 0 or np.linalg.eigvalsh(Q / np.outer(root, root))[0] <= TIE:
        least = np.linalg.eigvalsh(Q)[0]
        raise InputError(f"Q: found the eigenvalue {least:.3g}, expected a clearly positive definite matrix")
    if weight.overrides is None and np.array_equal(Q, Q.T):
        return weight
    exact = weight.fractions()
    symmetric = Data.from_fractions((exact + exact.T) / 2)
    if np.count_nonzero(exact + exact.T) == len(Q):
        return symmetric.rearranged(np.diagonal)
    return symmetric


def normalized(system: System) -> System:
    """A / (1 + ρ(A)), less the identity in continuous time: the convention for network data."""
    A = system.A
    radius = np.abs(np.linalg.eigvalsh(A) if np.array_equal(A, A.T) else np.linalg.eigvals(A)).max()
    shift = np.eye(system.n) if "tf" in dynamics_of(system).problem_keys else 0
    return system.replace(A=A / (1 + radius) - shift)


def require_problem(given: object) -> None:
    if not isinstance(given, Problem):
        found = type(given).__name__
        hint = "its method at() gives one" if found == "Family" else "posqp.load reads a file"
        raise InputError(f"problem: found {found}, expected a Problem; {hint}")
