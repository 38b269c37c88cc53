"""What `verify` returns."""

from __future__ import annotations

from dataclasses import dataclass, field

from posqp.files.family import Family
from posqp.problem import Problem
from posqp.results import Result


@dataclass(frozen=True)
class Check:
    """One thing that was checked. `holds` is None where it could not be settled."""

    name: str
    holds: bool | None
    detail: str


@dataclass(eq=False)
class Findings:
    """What the recheck of a saved result has found so far."""

    checks: list[Check] = field(default_factory=list)
    not_established: list[str] = field(default_factory=list)
    energy: float | None = None
    target_miss: float | None = None

    @property
    def failed(self) -> bool:
        return any(check.holds is False for check in self.checks)

    def add(self, name: str, holds: bool | None, detail: str) -> None:
        self.checks.append(Check(name, None if holds is None else bool(holds), detail))

    def agree(self, name: str, holds: bool | None, other: str) -> None:
        """Whether the saved field `name` agrees with `other`."""
        if holds is None:
            self.add(name, None, f"rounding or time leaves open whether {name} agrees with {other}")
        else:
            self.add(name, holds, f"{name} {'agrees' if holds else 'disagrees'} with {other}")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Verification(Result):
    """The referee's word on someone's inputs or on a saved result. docs/verify.md has each field."""

    ok: bool
    status: str
    message: str
    checks: tuple[Check, ...]
    energy: float | None = None
    least_energy: float | None = None
    excess: float | None = None  # energy over the least, as a share of the least
    target_miss: float | None = None
    reversed: bool = False
    not_established: tuple[str, ...] = ()
    problem: Problem
    family: Family | None = None  # if the result has one. `problem` is then the one at its defaults

    def _table(self) -> tuple[list[str], list[list[object]]]:
        rows: list[list[object]] = [
            [check.name, "unknown" if check.holds is None else check.holds, check.detail]
            for check in self.checks
        ]
        return ["check", "holds", "detail"], rows + [["not shown", "", text] for text in self.not_established]
