"""The energy dᵀW⁻¹d of many right sides at once, in doubles.

If ‖TᵀWT − I‖ ≤ δ < 1 for a square T, then W is invertible, and dᵀW⁻¹d lies between |Tᵀd|² / (1 + δ) and
|Tᵀd|² / (1 − δ). Any T may be proposed. Frobenius norms stand for the spectral ones, which they bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.core.data import Floats
from posqp.core.tolerances import ENERGY, ROUNDOFF
from posqp.formulation.transfer import Transfer
from posqp.qp.prove.nearby import length


@dataclass(frozen=True, eq=False)
class Whitening:
    T: Floats
    defect: float  # δ

    @classmethod
    def of_gramian(cls, W: Ball, T: Floats, Q: Floats) -> Whitening:
        """W was formed with Q⁻¹ in doubles."""
        factor = DOUBLES.array(T.T)
        white = DOUBLES.apply(factor, DOUBLES.apply(factor, W).T)
        return cls(T, _from_identity(white.mid) + length(white.error()) + _of_inverse(Q))

    @classmethod
    def of_columns(cls, transfer: Transfer, T: Floats) -> Whitening:
        """With M = RᵀT / root, and K for H in the variables root·u, TᵀWT = MᵀK⁻¹M."""
        Q, least = transfer.weight.value, transfer.spectrum[0]
        if not least > 0:
            return cls(T, np.inf)
        white = DOUBLES.apply(DOUBLES.array(T.T), transfer.columns)
        M = white.mid / transfer.root[:, None]
        blur = (
            length(white.error() / transfer.root[:, None]) + 8 * ROUNDOFF * length(np.abs(M))
        ) / least**0.5
        if Q.ndim == 2:
            lower = np.linalg.cholesky(_unit_diagonal(Q))
            M = (np.linalg.inv(lower) @ M.reshape(-1, len(Q), len(T))).reshape(M.shape)
        rounding = 2 * M.size * ROUNDOFF + len(T) ** 0.5 * _of_inverse(Q)
        return cls(T, _from_identity(M.T @ M) + rounding + 3 * blur + blur**2)

    def energies(self, d: Ball) -> Floats:
        """For each row of d. NaN unless it is right to ENERGY."""
        white = DOUBLES.apply(DOUBLES.array(self.T.T), d)
        energies = np.einsum("kr,kr->k", white.mid, white.mid)
        blur = np.linalg.norm(white.error() / np.sqrt(energies)[:, None], axis=1)
        sharp = (self.defect + 2 * blur <= ENERGY / 2) & (energies > 1e-280) & (energies < 1e280)
        energies[~sharp] = np.nan
        if self.defect < 1:
            energies[~d.possible().any(axis=1)] = 0.0
        return np.asarray(energies)


def _from_identity(matrix: Floats) -> float:
    return length(np.abs(matrix - np.eye(len(matrix))))


def _unit_diagonal(Q: Floats) -> Floats:
    return np.asarray(Q / np.sqrt(Q.diagonal()) / np.sqrt(Q.diagonal())[:, None])


def _of_inverse(Q: Floats) -> float:
    """The share by which rounding can move a quadratic form of Q⁻¹. Q may be a diagonal alone."""
    if Q.ndim == 1:
        return 8 * ROUNDOFF
    least = float(np.linalg.eigvalsh(_unit_diagonal(Q))[0])
    return 8 * len(Q) ** 2 * ROUNDOFF / least if least > 0 else np.inf
