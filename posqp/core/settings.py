"""How one call is to be solved, and the time that it has left."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from posqp.core.data import read_flag, read_number
from posqp.core.errors import Error, InputError

DEFAULT_TIME_LIMIT = 30.0
DEFAULT_MAX_STEPS = 1000
_BLAS_RATE = 1e10  # multiplications a second
_GRACE = 0.1  # seconds. A step this short is taken even when the time is up
_OWN_SOLVERS = ("auto", "newton", "osqp")
_MAX_WORDS = 100_000_000  # of memory in one array of long numbers


class OutOfTime(Error):
    """The work would pass the time limit."""


@dataclass(frozen=True)
class Deadline:
    seconds: float
    began: float

    @classmethod
    def after(cls, seconds: float) -> Deadline:
        return cls(seconds, time.perf_counter())

    @property
    def left(self) -> float:
        return self.began + self.seconds - time.perf_counter()

    def spend(self, expected_seconds: float = 0.0) -> None:
        """Raise OutOfTime unless work of about this length still fits."""
        if expected_seconds >= self.left:
            raise OutOfTime(f"it would pass the time limit of {self.seconds:g} s")

    def extended(self, share: float) -> Deadline:
        """Later by this share of the limit."""
        return replace(self, began=self.began + share * self.seconds)

    @contextmanager
    def holding(self, lock: threading.RLock) -> Iterator[None]:
        """Take the lock, or raise OutOfTime if another thread keeps it for too long."""
        if not lock.acquire(timeout=min(max(self.left, 0), threading.TIMEOUT_MAX)):
            raise OutOfTime(f"another thread's work took up the time limit of {self.seconds:g} s")
        try:
            yield
        finally:
            lock.release()

    def hold(self, words: float) -> None:
        """Raise OutOfTime if long numbers would fill the memory."""
        if words > _MAX_WORDS:
            raise OutOfTime("its numbers grow too long to hold in memory")


UNLIMITED = Deadline(math.inf, 0.0)


def afford(deadline: Deadline, multiplications: float) -> None:
    """Raise OutOfTime unless one call into BLAS of this size, which cannot be interrupted, still fits."""
    deadline.spend(multiplications / _BLAS_RATE - _GRACE)


@dataclass(frozen=True)
class Settings:
    solver: str
    exact: bool
    deadline: Deadline
    narrows_conflict: bool = True  # off where nobody reads which constraints conflict

    @property
    def least_bits(self) -> float:
        """Exact mode skips every finite precision."""
        return math.inf if self.exact else 0

    @property
    def by_newton(self) -> bool:
        """Whether the first proposal is posqp's own, and not another solver's."""
        return self.solver in ("auto", "newton")

    def within(self, seconds: float) -> Settings:
        """For a part of the work, which may take at most this much of the time left."""
        return replace(self, deadline=Deadline.after(min(seconds, self.deadline.left)))

    def sparing(self, share: float) -> Settings:
        """For a part of the work, which must leave this share of the time that is left."""
        if math.isinf(left := self.deadline.left):
            return self
        return replace(
            self, deadline=replace(self.deadline, began=self.deadline.began - share * max(left, 0))
        )

    @classmethod
    def read(
        cls, solver: str = "auto", exact: bool = False, time_limit: float = DEFAULT_TIME_LIMIT
    ) -> Settings:
        """Check the arguments that the public functions share, and start the clock."""
        seconds = float(read_number("time_limit", time_limit))
        if math.isnan(seconds) or seconds <= 0:
            raise InputError(f"time_limit: found {time_limit!r}, expected a positive number of seconds")
        deadline = Deadline.after(seconds)  # before the solver is looked up, which may import cvxpy
        return cls(_read_solver(solver), read_flag("exact", exact), deadline)


def _read_solver(given: object) -> str:
    name = str(given).lower()
    if name in _OWN_SOLVERS:
        return name
    import cvxpy

    known = [*_OWN_SOLVERS, *(s.lower() for s in cvxpy.installed_solvers() if s != "OSQP")]
    if name not in known:
        raise InputError(f"solver: found {given!r}, expected one of {', '.join(known)}")
    return name
