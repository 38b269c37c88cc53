"""Three arithmetics behind one interface: doubles with error bounds, balls of many bits, and fractions.

A system writes its response once against `Arithmetic`, and a proof picks the precision.
"""

from collections.abc import Sequence
from typing import Any, Protocol

from posqp.data import Data


class Arithmetic(Protocol):
    """Its arrays can be negated, subtracted and reshaped, and indexed as a[rows] or a[..., columns]."""

    def lift(self, data: Data) -> Any: ...

    def zeros(self, shape: tuple[int, ...]) -> Any: ...

    def join(self, parts: Sequence[Any], axis: int) -> Any:
        """Concatenate along the first axis (0) or the last (-1)."""

    def apply(self, matrix: Any, vectors: Any) -> Any:
        """The matrix times each vector. Vectors lie along the last axis."""

    def powers(self, matrix: Any, vectors: Any, count: int) -> Any:
        """Entry k, for k below `count`, is the k-th power of the matrix applied to the vectors."""
