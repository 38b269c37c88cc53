"""What the standard and the fractional discrete systems share, with the conditions of their two papers."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from posqp.arithmetic import Arithmetic
from posqp.arithmetic.signs import column_signs, has_full_rank
from posqp.core.data import Data
from posqp.core.witness import Condition, listing, monomial_cover
from posqp.systems.stepped import SteppedSystem

if TYPE_CHECKING:
    from posqp.core.settings import Settings
    from posqp.formulation.transfer import Transfer
    from posqp.problem import Problem


class ExplicitSystem(SteppedSystem):
    """The next state follows from the past states and the present input: Ψ[k + 1] = Φ[k] B."""

    @property
    @abstractmethod
    def _step(self) -> Data:
        """Φ[1]."""

    @abstractmethod
    def _propagate(self, arithmetic: Arithmetic, vectors: Data, count: int) -> Any:
        """Φ[k] applied to each row of `vectors`, for k below `count`."""

    def _impulses(self, arithmetic: Arithmetic, steps: int) -> Any:
        return self._propagate(arithmetic, self._data["B"].rearranged(np.transpose), steps)[::-1]

    def _free(self, arithmetic: Arithmetic, starts: Data, steps: int) -> Any:
        return self._propagate(arithmetic, starts, steps + 1)

    def _conditions(self, problem: Problem, transfer: Transfer, settings: Settings) -> dict[str, Condition]:
        signs = column_signs(transfer, settings.deadline)
        matrix = "R" if problem.yf is None else "C R"
        return {
            "reachable": monomial_cover(signs, transfer.names, matrix, self._sources["reachable"]),
            "all_columns_monomial": self._all_monomial(problem, settings),
            "weight_diagonal": _weight_diagonal(problem),
            "one_step_rank": self._one_step_rank(settings),
        }

    def _all_monomial(self, problem: Problem, settings: Settings) -> Condition:
        """On n + 1 blocks, whatever the horizon. Short stretches go first, since most fail early."""
        source = "bounded paper, Lemma 1 and Theorem 4"
        plain = problem.replace(xf=np.zeros(self.n), x0=None, U=None, x_max=None, steps=1)
        blocks = 0
        while blocks <= self.n:
            blocks = min(4 * blocks + 2, self.n + 1)
            if blocks * self.n * self.m > 20_000_000:
                return Condition(
                    None, f"the {self.n + 1} blocks of R that it asks about are too large", source
                )
            signs = column_signs(self._transfer(plain.replace(steps=blocks)), settings.deadline)
            by_lag = signs.reshape(blocks, self.m, self.n)[::-1]
            positive, unknown = (by_lag == 1).sum(axis=2), np.isnan(by_lag).sum(axis=2)
            for lag, j in np.argwhere(
                (by_lag == -1).any(axis=2) | (positive > 1) | (positive + unknown == 0)
            ):
                moved = [self.state_names[i] for i in np.flatnonzero(np.abs(by_lag[lag, j]) == 1)]
                effect = f"moves {listing(moved)}" if moved else "is zero"
                effect += " down" * (len(moved) == 1)
                block = f"Φ{lag} B" if lag else "B"
                return Condition(False, f"the column of {block} for {self.input_names[j]} {effect}", source)
        if unknown.any():
            return Condition(None, "some entries of R are too close to zero to call", source)
        return Condition(
            True, f"each column of the first {blocks} blocks of R has one positive entry", source
        )

    def _one_step_rank(self, settings: Settings) -> Condition:
        name = "[B, A]" if self._step is self._data["A"] else "[B, A + αI]"
        full = has_full_rank([self._data["B"], self._step], settings.deadline)
        found = {
            True: f"has rank {self.n}",
            False: f"has a rank below {self.n}",
            None: "is too close to call",
        }
        return Condition(full, f"{name} {found[full]}", "fractional paper, Remark 1")


def _weight_diagonal(problem: Problem) -> Condition:
    source, Q = "bounded paper, Theorem 4", problem._weight.value
    if Q.ndim == 1:
        return Condition(True, "Q is diagonal", source)
    i, j = np.argwhere(np.triu(Q, 1))[0]
    return Condition(False, f"Q[{i + 1}, {j + 1}] = {Q[i, j]:.4g}", source)
