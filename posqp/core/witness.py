"""A condition with its witness, and the sign tests that several papers share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from posqp.core.data import Floats, entry_name


@dataclass(frozen=True)
class Condition:
    """One test from a paper. `holds` is None where posqp could not decide. It is truthy when it holds."""

    holds: bool | None
    detail: str
    source: str

    def __bool__(self) -> bool:
        return bool(self.holds)


def listing(items: Sequence[str], most: int = 4, total: int | None = None) -> str:
    """Text such as "a, b and c", or "a, b, c, d and 7 more"."""
    more = (len(items) if total is None else total) - min(most, len(items))
    shown = [*items[:most], *([f"{more:,} more"] if more else [])]
    return " and ".join([", ".join(shown[:-1]), shown[-1]]) if len(shown) > 1 else "".join(shown)


def counted(count: int, noun: str) -> str:
    """Text such as "1 step" or "2,000 steps"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def all_nonnegative(matrices: Mapping[str, Floats], source: str) -> Condition:
    """Whether no matrix has a negative entry. The witness names the first few that do."""
    negative = {name: np.argwhere(matrix < 0) for name, matrix in matrices.items()}
    total = sum(map(len, negative.values()))
    if not total:
        return Condition(True, f"no negative entry in {listing(list(matrices))}", source)
    entries = [
        f"{entry_name(name, tuple(at))} = {matrices[name][tuple(at)]:.4g}"
        for name, places in negative.items()
        for at in places[:3]
    ]
    return Condition(False, f"negative: {listing(entries, 3, total)}", source)


def monomial_cover(signs: Floats, names: Sequence[str], matrix: str, source: str) -> Condition:
    """Whether each named row has a monomial column: positive there and zero elsewhere.

    `signs` has one row for each column of the matrix, with NaN where a sign is not known.
    """
    nonzero, unknown = np.abs(signs) == 1, np.isnan(signs)
    count = nonzero.sum(axis=1)
    sure = ((signs == 1) & ((count == 1) & ~unknown.any(axis=1))[:, None]).any(axis=0)
    if sure.all():
        return Condition(True, f"{matrix} has a monomial column for each of its {len(names)} rows", source)
    possible = (((signs == 1) & (count == 1)[:, None]) | (unknown & (count == 0)[:, None])).any(axis=0)
    if possible.all():
        return Condition(None, f"some entries of {matrix} are too close to zero to call", source)
    missing = [name for name, covered in zip(names, possible, strict=True) if not covered]
    return Condition(False, f"{matrix} has no monomial column for {listing(missing)}", source)
