"""Three arithmetics behind one interface: doubles with error bounds, balls of many bits, and fractions.

A system writes its response once against `Arithmetic`, the checker its tests, and the caller picks the
precision. Every array encloses its true value.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from fractions import Fraction
from typing import Any, Protocol

from posqp.core.data import Array, Data, Floats


class Arithmetic(Protocol):
    """Its arrays have +, −, *, abs, .T and reshape, and are indexed as a[rows] or a[..., columns]."""

    @property
    def name(self) -> str: ...

    def active(self) -> AbstractContextManager[None]:
        """The context in which its arrays are worked on."""

    def lift(self, data: Data) -> Any:
        """The user's numbers."""

    def array(self, values: Array) -> Any:
        """Fractions, or doubles that stand for their binary values."""

    def zeros(self, shape: tuple[int, ...]) -> Any: ...

    def join(self, parts: Sequence[Any], axis: int) -> Any:
        """Concatenate along the first axis (0) or the last (-1)."""

    def apply(self, matrix: Any, vectors: Any) -> Any:
        """The matrix times each vector. Vectors lie along the last axis."""

    def combine(self, weights: Any, matrix: Any) -> Any:
        """Each vector of weights times the matrix: a weighted sum of its rows."""

    def powers(self, matrix: Any, vectors: Any, count: int) -> Any:
        """Entry k, for k below `count`, is the k-th power of the matrix applied to the vectors."""

    def excess(self, values: Any) -> Any:
        """Numbers that are at least max(value, 0), and are 0 where the value is surely at most 0."""

    def bounds(self, values: Any) -> tuple[Floats, Floats]:
        """Doubles below and above each value. They are infinite where nothing is known."""

    def interval(self, value: Any) -> tuple[Fraction, Fraction] | None:
        """Fractions below and above an array's only entry. None where nothing is known."""

    def in_doubles(self, values: Any) -> Any:
        """The same values as a Ball."""
