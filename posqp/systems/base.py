"""What every kind of system has: a public class, and behind it the dynamics that other packages ask."""

from __future__ import annotations

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, KeysView, Set
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from posqp.core import limits
from posqp.core.data import Data, Floats, describe, read, read_one_or_each, read_vector
from posqp.core.errors import InputError
from posqp.core.labels import INPUTS, OUTPUTS, STATES, Matcher, SettledNames
from posqp.core.witness import Condition

Names = Iterable[str] | None
AxisNames = dict[str, tuple[str, ...]]


@dataclass(frozen=True, eq=False)
class Trajectory:
    """States `x` and outputs `y`, one row for each step or time. An input that was not given counts as 0."""

    x: Floats
    y: Floats


class Frozen:
    """Attributes are set once, through `vars(self)`."""

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is frozen: use replace({name}=...) for a changed copy")


class Dynamics(ABC):
    """What the rest of the package may ask of a system. It is private, so its names promise nothing."""

    keys: ClassVar[tuple[str, ...]] = ("A", "B")  # that a problem file must give for this kind
    optional_keys: ClassVar[tuple[str, ...]] = ("C", "D", "state_names", "input_names", "output_names")
    problem_keys: ClassVar[tuple[str, ...]]  # those of steps, tf, intervals and start that apply
    refusal: str | None = None  # why it has no response, for a system that could be read all the same

    def __init__(self, data: dict[str, Data], labels: AxisNames, given_names: AxisNames) -> None:
        self.data, self.given_names, self.names = data, given_names, labels | given_names
        self.A, self.B = data["A"].value, data["B"].value
        self.n, self.m = len(self.B), len(self.B.T)

    @abstractmethod
    def states(self, u: Floats, x0: Floats, tf: float | None) -> Floats:
        """The states that the inputs produce. In continuous time they are held on equal intervals."""

    @property
    def C(self) -> Floats:
        return self.data["C"].value if "C" in self.data else np.eye(self.n)

    @property
    def lead(self) -> int:
        """How many inputs past the horizon the final state depends on."""
        return 0

    @property
    def index(self) -> int:
        """Of the pencil: 0 unless E is singular."""
        return self.lead

    @property
    def arguments(self) -> dict[str, Data]:
        """The numbers as the user gave them. `data` may hold an equivalent system in their place."""
        return self.data

    def consistent_start(self, x0: Data) -> Data:
        """The state from which the dynamics go on, where the equations do not allow every x0."""
        return x0

    @property
    def has_delays(self) -> bool:
        return "A_delayed" in self.data or "B_delayed" in self.data

    def read_past(self, x_past: object) -> Data:
        raise InputError("x_past: found on a system without delayed states, expected it beside A_delayed")

    def after(self, past: Data) -> Self:
        """The dynamics that follow the states x[−1], x[−2], … Only delayed states feel those."""
        return self

    def matcher(self) -> Matcher:
        """For the labelled arguments of one call. An input that drives one state also goes by its name."""
        matcher = Matcher(self.names)
        if STATES in self.given_names and np.count_nonzero(self.B) == self.m and self.B.any(axis=0).all():
            driven = np.abs(self.B).argmax(axis=0)
            matcher.axes[INPUTS].known.append(tuple(self.names[STATES][state] for state in driven))
        return matcher

    def read_start(self, x0: object) -> Data:
        x0 = self.matcher().by_name("x0", x0)
        return Data(np.zeros(self.n)) if x0 is None else read_vector("x0", x0, self.n, "state")

    def read_inputs(self, u: object) -> Floats:
        inputs = read("u", self.matcher().by_name("u", u), tiny=True).value
        if inputs.ndim < 2 and (self.m == 1 or inputs.size == self.m):
            return inputs.reshape(-1, self.m)
        if inputs.shape[1:] != (self.m,):
            raise InputError(f"u: found {describe(inputs.shape)}, expected a row of {self.m} for each step")
        return inputs

    def trajectory(self, x: Floats, u: Floats) -> Trajectory:
        y = x @ self.C.T if "C" in self.data else x.copy()
        if "D" in self.data:
            y[: len(u)] += u[: len(y)] @ self.data["D"].value.T
        return Trajectory(x, y)

    def output_matrices(self) -> dict[str, Floats]:
        return {key: self.data[key].value for key in "CD" if key in self.data}


class System(Frozen, ABC):
    """A linear system with n states, m inputs and the outputs y = C x + D u."""

    kind: ClassVar[str]
    _dynamics_class: ClassVar[type[Dynamics]]

    A: Floats
    B: Floats
    n: int
    m: int
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    _dynamics: Dynamics

    def __init__(
        self,
        A: object,
        B: object,
        *,
        C: object = None,
        D: object = None,
        state_names: Names = None,
        input_names: Names = None,
        output_names: Names = None,
    ) -> None:
        given = {STATES: state_names, INPUTS: input_names, OUTPUTS: output_names}
        names = {key: read_names(key, each) for key, each in given.items()}
        matcher = Matcher(names)
        data = {"A": read_square("A", matcher.by_name("A", A))}
        n = len(data["A"].value)
        data["B"] = _read_gain("B", matcher.by_name("B", B), n, 0)
        m, outputs = data["B"].shape[1], n
        if C is not None:
            data["C"] = _read_gain("C", matcher.by_name("C", C), n, 1)
            outputs = len(data["C"].value)
        elif not names[OUTPUTS]:
            matcher.axes[OUTPUTS] = replace(matcher.axes[STATES], what="output", learned=())
        if D is not None:
            data["D"] = _read_feedthrough(matcher.by_name("D", D), outputs, m)
        for key, count in ((STATES, n), (INPUTS, m), (OUTPUTS, outputs)):
            names[key] = matcher.axes[key].names(names[key])
            if names[key] and len(names[key]) != count:
                raise InputError(
                    f"{key}: found {reprlib.repr(tuple(names[key]))}, expected {count} names as text"
                )
        state_labels = tuple(names[STATES]) or _numbered("x", n)
        labels = {
            STATES: state_labels,
            INPUTS: tuple(names[INPUTS]) or _numbered("u", m),
            OUTPUTS: tuple(names[OUTPUTS]) or (state_labels if C is None else _numbered("y", outputs)),
        }
        dynamics = self._dynamics_class(data, labels, {key: given for key, given in names.items() if given})
        vars(self).update(labels, A=dynamics.A, B=dynamics.B, n=n, m=m, _dynamics=dynamics)

    @property
    def C(self) -> Floats:
        return self._dynamics.C

    @property
    def D(self) -> Floats:
        given = self._dynamics.data
        return given["D"].value if "D" in given else np.zeros((len(self.output_names), self.m))

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed.

        Args:
            **changes: Arguments of the system's class.

        Example:
            >>> posqp.DiscreteSystem(2, 1).replace(A=3).A.tolist()
            [[3.0]]
        """
        arguments: dict[str, Any] = {**self._dynamics.arguments, **self._dynamics.given_names, **changes}
        return type(self)(**arguments)

    def to_statespace(self, dt: object = None) -> Any:
        """The system as a StateSpace of python-control, with its names. It needs the extra `control`.

        A StateSpace is x[k+1] = A x[k] + B u[k], or x' = A x + B u, with y = C x + D u. So every order must
        be 1, and E invertible; A and B are then E⁻¹A and E⁻¹B.

        Args:
            dt: The length of a step, for the discrete kinds. Left out, it stays unstated (`dt=True`).

        Example:
            >>> posqp.DiscreteSystem(0.5, 1).to_statespace(dt=0.1).dt
            0.1
        """
        from posqp.systems.statespace import to_statespace

        return to_statespace(self, dt)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, m={self.m})"

    @abstractmethod
    def positivity(self) -> Condition:
        """The paper's test of positivity, with the entries that break it."""


def dynamics_of(system: System) -> Dynamics:
    return system._dynamics


def keys_of(kind: type[System]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The keys that a problem file must give for this kind of system, and those that it may."""
    return kind._dynamics_class.keys, kind._dynamics_class.optional_keys


def read_square(key: str, given: object) -> Data:
    limits.require_at_most(key, max(getattr(given, "shape", ()), default=1), limits.MAX_DIMENSION, "states")
    data = read(key, given)
    if data.value.size == 1:
        return data.rearranged(lambda a: a.reshape(1, 1))
    if data.value.ndim != 2 or data.shape[0] != data.shape[1]:
        raise InputError(f"{key}: found {describe(data.shape)}, expected a square matrix")
    return data


def read_E(given: object, dynamics: Dynamics) -> Data:
    E = read_square("E", dynamics.matcher().by_name("E", given))
    if E.shape != dynamics.A.shape:
        raise InputError(f"E: found {describe(E.shape)}, expected {describe(dynamics.A.shape)} like A")
    return E


def read_orders(alpha: object, matcher: Matcher, n: int) -> Data:
    """One order for all states, or one for each, in (0, 1]."""
    orders = read_one_or_each("alpha", matcher.by_name("alpha", alpha), n, "state")
    for order in orders.fractions().flat:
        if not 0 < order <= 1:
            raise InputError(f"alpha: found {float(order):g}, expected an order above 0 and at most 1")
    return orders


def _read_gain(key: str, given: object, n: int, state_axis: int) -> Data:
    """B or C. A flat list is one column of B, or one row of C."""
    if isinstance(given, str) and given.strip().lower() == "identity":
        return Data(np.eye(n))
    data = read(key, given)
    found = describe(data.shape)
    if data.value.ndim < 2:
        data = data.rearranged(lambda a: a.reshape((1, -1) if state_axis else (-1, 1)))
    along, across = ("columns", "outputs") if state_axis else ("rows", "inputs")
    if data.shape[state_axis] != n:
        raise InputError(f"{key}: found {found}, expected {n} {along}, one for each state")
    limits.require_at_most(key, data.shape[1 - state_axis], limits.MAX_DIMENSION, across)
    return data


def _read_feedthrough(given: object, outputs: int, m: int) -> Data:
    data = read("D", given)
    if data.shape == () and data.value == 0:
        return Data(np.zeros((outputs, m)))
    flat_fits = data.value.ndim < 2 and 1 in (outputs, m) and data.value.size == outputs * m
    if not flat_fits and data.shape != (outputs, m):
        raise InputError(f"D: found {describe(data.shape)}, expected {describe((outputs, m))}")
    return data.rearranged(lambda a: a.reshape(outputs, m))


def _numbered(letter: str, count: int) -> tuple[str, ...]:
    return tuple(f"{letter}{i}" for i in range(1, count + 1))


def read_names(key: str, given: Names) -> tuple[str, ...]:
    if given is None or isinstance(given, SettledNames):
        return given or ()
    if isinstance(given, Set) and not isinstance(given, KeysView):
        raise InputError(f"{key}: found a set, which has no order, expected a list of names")
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{key}: found {reprlib.repr(given)}, expected names as text")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"{key}: found {twice!r} twice, expected names that differ")
    return tuple(map(str, names))
