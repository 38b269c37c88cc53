"""The fields of a saved result, read without trust."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpq

from posqp.continuous.dual import Dual
from posqp.core.data import Array, Floats, describe, nearest_floats
from posqp.core.errors import InputError
from posqp.core.settings import Deadline
from posqp.core.tolerances import TIE
from posqp.formulation.constraints import BUDGET, TARGET, X_MAX, X_MIN
from posqp.formulation.transfer import Transfer
from posqp.problem import Problem, statement_of
from posqp.solver import needs_grid
from posqp.verification.result import Findings

ROUNDED_RESPONSE = "that the response, known only to rounding, is within its estimated error"


@dataclass(frozen=True)
class Fields:
    """Its numbers may be far longer and larger than a user's, so `data.read` will not do."""

    entries: Mapping[str, Any]

    def get(self, key: str) -> Any:
        return self.entries.get(key)

    def has(self, *keys: str) -> bool:
        """Whether any of them has a value."""
        return any(self.get(key) is not None for key in keys)

    def part(self, key: str) -> Fields:
        if not isinstance(found := self.get(key), Mapping):
            raise InputError(f"{key}: found {reprlib.repr(found)}, expected a table of keys")
        return Fields(found)

    def flag(self, key: str) -> bool | None:
        if (found := self.get(key)) not in (None, True, False):
            raise InputError(f"{key}: found {reprlib.repr(found)}, expected true or false")
        return None if found is None else bool(found)

    def number(self, key: str) -> float:
        return float(self.doubles(key, ()))

    def doubles(self, key: str, shape: tuple[int, ...], *, finite: bool = True) -> Floats:
        """Unless they must be `finite`, null stands for a number beyond the range of doubles."""
        entries = self._shaped(key, shape)
        try:
            values = entries.astype(float)
        except (ValueError, TypeError, OverflowError):
            values = nearest_floats(self.fractions(key, shape))
        if finite and not np.isfinite(values).all():
            raise InputError(f"{key}: found {reprlib.repr(self.get(key))}, expected finite numbers")
        return values

    def fractions(self, key: str, shape: tuple[int, ...]) -> Array:
        entries = self._shaped(key, shape)
        return np.array([_fraction(key, entry) for entry in entries.flat], dtype=object).reshape(shape)

    def edges(self) -> Floats:
        found = self.get("time_to_go")
        return self.doubles("time_to_go", (max(len(found), 2) if isinstance(found, list) else 2,))

    def _shaped(self, key: str, shape: tuple[int, ...]) -> Array:
        entries = np.array(self.get(key), dtype=object)
        if entries.shape != shape or not self.has(key):
            found = describe(entries.shape) if self.has(key) else "nothing"
            raise InputError(f"{key}: found {found}, expected {describe(shape)}")
        return entries


def _fraction(key: str, entry: object) -> Fraction:
    try:
        if isinstance(entry, int | float):
            return Fraction(entry)
        if isinstance(entry, str):
            number = fmpq(entry)
            return Fraction(int(number.p), int(number.q))
    except (ValueError, OverflowError, ZeroDivisionError):
        pass
    raise InputError(f"{key}: found {reprlib.repr(entry)}, expected a finite number or a fraction")


def by_row(certificate: Fields, vector: str, transfer: Transfer, found: Findings) -> Array:
    """The multiplier or separator with an entry for each row. Where it has two copies, they must agree."""

    def gathered(suffix: str, *, finite: bool = True) -> Array:
        def read(key: str, shape: tuple[int, ...]) -> Array:
            if suffix:
                return certificate.fractions(key + suffix, shape)
            return certificate.doubles(key, shape, finite=finite)

        parts = [
            group.from_field(read(vector if group.kind is TARGET else group.kind.field, group.shape))
            for group in transfer.groups
        ]
        return np.concatenate(parts)

    if not certificate.has(f"{vector}_exact"):
        return gathered("")
    exact, rounded = gathered("_exact"), gathered("", finite=False)
    agree = is_rounding_of(exact, rounded)
    if vector == "separator" and not agree and exact.any() and rounded.any():  # only its direction counts
        agree = is_rounding_of(exact / max(np.abs(exact)), rounded / np.abs(rounded).max())
    found.agree(vector, agree, f"{vector}_exact")
    return exact


def check_edges(problem: Problem, saved: Fields, found: Findings) -> None:
    """Unless posqp chose the grid, the saved times are those of the problem's intervals."""
    if saved.has("time_to_go") and not needs_grid(problem):
        stated, edges = saved.edges(), statement_of(problem).edges()
        same = edges is not None and stated.shape == edges.shape and np.allclose(stated, edges, TIE, 0)
        found.agree("time_to_go", same, "the problem")


def wrong_sign(transfer: Transfer, y: Array) -> str | None:
    """In words, where y presses on a side that its row does not have."""
    below, above = transfer.margins
    wrong = ((y > 0) & np.isinf(below)) | ((y < 0) & np.isinf(above))
    for group, rows in transfer.by_group():
        if wrong[rows].any():
            fault = "an entry of the wrong sign" if group.kind is TARGET else "a negative entry"
            return f"{group.kind.field} has {fault}"
    return None


def is_rounding_of(exact: Array, rounded: Floats) -> bool:
    nearest = nearest_floats(exact)
    close = np.isclose(nearest, rounded, rtol=4 * TIE, atol=1e-300)
    return bool(np.all(close | ~(np.isfinite(nearest) | np.isfinite(rounded))))


@dataclass(frozen=True, eq=False)
class SavedClaim:
    problem: Problem
    saved: Fields
    deadline: Deadline
    found: Findings

    @property
    def certificate(self) -> Fields:
        return self.saved.part("certificate")

    @property
    def tie(self) -> bool:
        return bool(self.saved.flag("tie"))

    def free_dual(self, vector: str, check: str) -> Dual | None:
        """The certificate for free continuous inputs. None, with a failed check, where it is malformed."""
        certificate, system, fields, edges = self.certificate, self.problem.system, {}, None
        y = certificate.doubles(vector, statement_of(self.problem).target.shape)
        for kind in (X_MAX, X_MIN):
            if certificate.has(kind.field):
                edges = self.saved.edges()
                fields[kind] = certificate.doubles(kind.field, (len(edges) - 1, system.n))
        if certificate.has(BUDGET.field):
            fields[BUDGET] = certificate.doubles(BUDGET.field, (system.m,))
        for kind in (kind for kind, field in fields.items() if field.min() < 0):
            self.found.add(check, False, f"{kind.field} has a negative entry")
            return None
        if edges is not None and not (edges[0] == self.problem.tf and np.all(np.diff(edges) < 0)):
            self.found.add(check, False, "time_to_go does not fall from tf")
            return None
        dual = Dual.of_fields(y, edges, fields.get)
        if not certificate.has(f"{vector}_exact"):
            return dual
        exact = certificate.fractions(f"{vector}_exact", y.shape)
        self.found.agree(vector, is_rounding_of(exact, y), f"{vector}_exact")
        return replace(dual, target=nearest_floats(exact), exact=exact)
