"""An exact form without the effects that only the rounding of its data created.

Mixing equations in doubles leaves 1e-17 where terms should cancel. Fractions take that for a true coupling,
and then find a reachable target out of reach, or reach another with an input of 1e17. Each test here
compares a number with the terms that it is the sum of, so a small number that was meant stays, in any units.
"""

from dataclasses import replace
from typing import Any

import flint
import numpy as np

from posqp.core.data import Data, Floats
from posqp.core.tolerances import TIE
from posqp.systems.pencil.exact import exact_ahead, exact_inverse
from posqp.systems.pencil.form import Form, effects_ahead

_PRIME = 2**61 - 1


def without_rounding(form: Form, E: Floats, A: Floats, B: Floats) -> Form | None:
    """The form with zeros where entries cancel to within a tie. None if rounding shows in other ways too.

    E, A and B hold the sizes of the entries that were rounded, and zero for those that were not.
    """
    moves = [0.0]

    def cleaned(matrix: Data, terms: Floats) -> Data:
        cancelled = (matrix.value != 0) & (np.abs(matrix.value) <= TIE * terms) & np.isfinite(terms)
        if not cancelled.any():
            return matrix
        moves.append(float(np.max(np.abs(matrix.value[cancelled]) / terms[cancelled])))
        return Data.from_fractions(np.where(cancelled, 0.0, matrix.fractions()))

    with np.errstate(all="ignore"):
        terms = sensitivities(form, E, A, B)
        P2, A1, B1, N, B2 = (cleaned(getattr(form, key), terms[key]) for key in ("P2", "A1", "B1", "N", "B2"))
        lost_pivot = not P2.value[[*form.slow_pivots, *form.fast_pivots], np.arange(len(E))].all()
        if lost_pivot or _reaches_by_rounding(A1, B1) or _reaches_by_rounding(N, B2):
            return None
        inverse = form.inverse if P2 is form.P2 else exact_inverse(P2)
        if inverse is None:
            return None
        ahead = form.ahead
        if len(moves) > 1:
            ahead = exact_ahead(P2.rearranged(lambda a: a[:, form.n1 :]), N, B2, form.index)
        inverse, ahead = cleaned(inverse, terms["inverse"]), cleaned(ahead, terms["ahead"])
    return replace(form, P2=P2, inverse=inverse, A1=A1, B1=B1, N=N, B2=B2, ahead=ahead, moved=max(moves))


def sensitivities(form: Form, E: Floats, A: Floats, B: Floats) -> dict[str, Floats]:
    """How far each entry of the form moves, to first order, for each unit of relative change in the data.

    With P2 = [S F], the form solves A S = E S A1, E F = A F N and B = E S B1 + A F B2. P1 takes the terms of
    each to the entries that they move. What falls in the other block tilts S or F, along powers of N.
    """
    n1 = form.n1
    P1, P2, A1, B1, N, B2 = (np.abs(M.value) for M in (form.P1, form.P2, form.A1, form.B1, form.N, form.B2))
    S, F, inverse = P2[:, :n1], P2[:, n1:], np.abs(form.inverse.value)
    slow = P1 @ (A @ S + E @ S @ A1)
    fast = P1 @ (E @ F + A @ F @ N)
    inputs = P1 @ (B + E @ S @ B1 + A @ F @ B2)
    X, Y = slow[n1:], fast[:n1]  # S tilts by F X, and F by S Y
    for _ in range(1, form.index):
        X, Y = slow[n1:] + N @ X @ A1, fast[:n1] + A1 @ Y @ N
    # Keeping the identities in P2 changes each part's coordinates by these.
    G, H = (F @ X)[list(form.slow_pivots)], (S @ Y)[list(form.fast_pivots)]
    tilt = np.hstack([F @ X + S @ G, S @ Y + F @ H])
    terms = {
        "P2": tilt,
        "inverse": inverse @ tilt @ inverse,
        "A1": slow[:n1] + G @ A1 + A1 @ G,
        "B1": inputs[:n1] + A1 @ Y @ B2 + G @ B1,
        "N": fast[n1:] + H @ N + N @ H,
        "B2": inputs[n1:] + N @ X @ B1 + H @ B2,
    }
    terms["ahead"] = effects_ahead(np.matmul, F, N, terms["B2"], form.index)
    return terms


def _reaches_by_rounding(A: Data, B: Data) -> bool:
    """Whether [B, A B, A² B, …] has, at some length, more rank than is left when cancelled entries are 0."""
    n = len(A.value)
    basis: list[tuple[int, Floats]] = []
    vectors, terms, length = B.value.T, np.abs(B.value.T), 1
    while len(vectors) and len(basis) < n:
        known = len(basis)
        for vector, size in zip(vectors, terms, strict=True):
            _extend(basis, vector, size)
        if len(basis) < min(n, known + len(vectors)) and _krylov_rank(A, B, length) > len(basis):
            return True
        added = np.reshape([vector for _, vector in basis[known:]], (-1, n))
        vectors, terms, length = added @ A.value.T, np.abs(added) @ np.abs(A.value.T), length + 1
    return False


def _extend(basis: list[tuple[int, Floats]], vector: Floats, terms: Floats) -> None:
    """Add what elimination leaves of the vector, with its pivot, unless every entry cancels."""
    for pivot, other in basis:
        if vector[pivot]:
            vector, terms = vector - vector[pivot] * other, terms + np.abs(vector[pivot] * other)
    vector = np.where(np.abs(vector) <= TIE * terms, 0.0, vector)
    if vector.any():
        pivot = int(np.argmax(np.abs(vector)))
        basis.append((pivot, vector / vector[pivot]))


def _krylov_rank(A: Data, B: Data, length: int) -> int:
    """The rank of the first `length` blocks modulo a prime, which is at most their rank in fractions."""
    step, block = _modulo_prime(A).transpose(), _modulo_prime(B).transpose()
    rows = block.tolist()
    for _ in range(1, length):
        block *= step
        rows += block.tolist()
    return int(flint.nmod_mat(rows, _PRIME).rank())


def _modulo_prime(matrix: Data) -> Any:
    # Fermat's inverse, which unlike pow(x, -1, p) also takes a multiple of the prime.
    residues = [x and x.numerator * pow(x.denominator, _PRIME - 2, _PRIME) for x in matrix.fractions().flat]
    return flint.nmod_mat(*matrix.shape, [int(x) % _PRIME for x in residues], _PRIME)
