"""A problem as the referees know it, in fractions, and what they can find about an answer."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from flint import fmpq

# What the manual promises.
TIE = fmpq(1, 10**12)
TARGET, GRID_TARGET, VISIBLE = 1e-8, 1e-6, 1e-6
ENERGY, GRID_ENERGY = 1e-6, 1e-4
BOUND_NEEDED = 1e-5

# From worst to best. A problem is counted once, under its worst finding.
OUTCOMES = ("wrong", "crashed", "overran", "undecided", "unjudged", "unconfirmed", "tie missed", "right")


@dataclass(frozen=True)
class Finding:
    outcome: str
    kind: str
    detail: str = ""


def wrong(kind, detail=""):
    return Finding("wrong", kind, detail)


def unjudged(kind, detail=""):
    return Finding("unjudged", kind, detail)


def _as_written(number):
    if isinstance(number, fmpq):
        return number
    return fmpq(*Fraction(str(number)).as_integer_ratio())


# A float that a user writes means its shortest decimal. One that posqp returns means its bits.
exact = np.vectorize(_as_written, otypes=[object])
binary = np.vectorize(lambda number: fmpq(*float(number).as_integer_ratio()), otypes=[object])


def zeros(*shape):
    return np.full(shape, fmpq(0), dtype=object)


def identity(size):
    return exact(np.eye(size, dtype=int))


def doubles(array):
    return np.array(array, dtype=float)


def shown(number):
    return f"{float(number):.9g}" if abs(number) < 10**300 else "over 1e300"


@dataclass
class Pencil:
    """x = T [z; w], with z from the case's A and B, and N w[k+1] = w[k] + B u[k]. `mixing` hides this."""

    N: np.ndarray
    B: np.ndarray
    T: np.ndarray
    T_inverse: np.ndarray
    mixing: np.ndarray
    rounded: bool


@dataclass
class Case:
    """Without `steps` and `tf`, the question is the shortest horizon. None in a bound means no bound."""

    kind: str
    A: np.ndarray
    B: np.ndarray
    alpha: np.ndarray | None = None
    pencil: Pencil | None = None
    C: np.ndarray | None = None
    target: np.ndarray | None = None
    x0: np.ndarray | None = None
    Q: np.ndarray | None = None
    U: list | None = None
    x_max: list | None = None
    u_min: list | None = None
    x_min: list | None = None
    tolerance: list | None = None
    aim: str | None = None
    rate: list | None = None
    budget: list | None = None
    strict: bool = True
    start: str | None = None
    steps: int | None = None
    tf: float | None = None
    intervals: int | None = None
    units: np.ndarray | None = None  # of the states, where they differ widely
    direct: np.ndarray | None = None  # in continuous time, an input's instant effect on the states
    hopeless: bool = False  # it is known that no horizon will do
    label: str = ""

    @property
    def index(self):
        return len(self.pencil.N) if self.pencil else 0

    @property
    def has_further_keys(self):
        return any((self.u_min, self.x_min, self.tolerance, self.aim, self.rate, self.budget))

    @property
    def is_rounded(self):
        """Whether the referee's response and posqp's may differ by rounding."""
        return bool(self.intervals or (self.pencil and self.pencil.rounded))

    @property
    def energy_allowed(self):
        return GRID_ENERGY if self.kind == "continuous" and not self.intervals else ENERGY

    @property
    def outputs(self):
        return identity(len(self.A) + self.index) if self.C is None else self.C

    @property
    def size(self):
        """For each entry of the target, what a miss is measured against."""
        return np.maximum(abs(self.outputs) @ np.full(len(self.x0), max(abs(self.x0))), max(abs(self.target)))

    @property
    def largest(self):
        forced = [floor for floor in self.x_min or () if floor is not None]
        return max(*abs(self.target), *abs(self.x0), *forced)

    def as_keys(self):
        """The problem as a user would write it: the keys of a problem file."""
        keys = {"kind": self.kind, "A": self.A, "B": self.B, "alpha": self.alpha, "C": self.C}
        if self.pencil:
            keys |= self._descriptor_matrices()
        keys |= {"xf" if self.C is None else "yf": self.target}
        for name in ("x0", "Q", "U", "x_max", "strict", "start", "steps", "tf", "intervals"):
            keys[name] = getattr(self, name)
        keys |= {name: getattr(self, name) for name in ("tolerance", "aim", "rate", "budget")}
        for name in ("u_min", "x_min"):
            if floors := getattr(self, name):
                keys[name] = ["-inf" if floor is None else floor for floor in floors]
        return {name: written(value) for name, value in keys.items() if value is not None}

    def _descriptor_matrices(self):
        pencil, n = self.pencil, len(self.A)
        E, A = identity(n + self.index), identity(n + self.index)
        E[n:, n:], A[:n, :n] = pencil.N, self.A
        form = {"E": E @ pencil.T_inverse, "A": A @ pencil.T_inverse, "B": np.vstack([self.B, pencil.B])}
        if pencil.rounded:
            return {name: pencil.mixing @ doubles(matrix) for name, matrix in form.items()}
        return {name: pencil.mixing @ matrix for name, matrix in form.items()}


def written(value):
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list):
        return [written(entry) for entry in value]
    if value is None:
        return "inf"
    if not isinstance(value, fmpq):
        return value
    return float(value) if _as_written(float(value)) == value else str(value)
