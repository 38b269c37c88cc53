"""Proofs as text in a saved result, and back."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from flint import fmpz, fmpz_poly

from posqp.arithmetic.ratios import Ratio, Ratios
from posqp.core.errors import InputError
from posqp.parameters.proof import Program, Proof
from posqp.parameters.roots import Point

_PARTS = ("multiplier", "u", "inward")
_COEFFICIENTS = re.compile(r"-?[0-9]+(?: -?[0-9]+)*")


def certificate_of(proof: Proof) -> dict[str, list[str]]:
    """Each function is "top / bottom", and each of those its coefficients, from the constant upward."""
    parts = {name: getattr(proof, name) for name in _PARTS}
    return {name: list(map(_text, part)) for name, part in parts.items() if part is not None}


def _text(ratio: Ratio) -> str:
    return " / ".join(" ".join(map(str, part.coeffs())) or "0" for part in (ratio.top, ratio.bottom))


class Saved:
    """Proposes the saved certificates in place of a solver, each from the one after the last."""

    def __init__(self, certificates: Any) -> None:
        fits = isinstance(certificates, list) and all(
            isinstance(each, Mapping)
            and "multiplier" in each
            and all(name in _PARTS and isinstance(part, list) for name, part in each.items())
            for each in certificates
        )
        if not fits:
            raise InputError(f"certificates: found {reprlib.repr(certificates)}, expected what where wrote")
        self._waiting = list(certificates)

    def __call__(self, program: Program, point: Point, after: bool) -> Iterator[Proof]:
        rows, count = program.G.shape
        for _ in range(len(self._waiting)):
            self._waiting.append(saved := self._waiting.pop(0))
            if all(len(part) == (rows if name == "multiplier" else count) for name, part in saved.items()):
                parts = {name: [_ratio(program.field, x) for x in part] for name, part in saved.items()}
                yield Proof(program, **{name: np.array(part, object) for name, part in parts.items()})


def _ratio(field: Ratios, text: object) -> Ratio:
    parts = str(text).split(" / ")
    if len(parts) == 2 and all(map(_COEFFICIENTS.fullmatch, parts)):
        top, bottom = (field.quotient(fmpz_poly(list(map(fmpz, p.split()))), fmpz_poly([1])) for p in parts)
        if bottom:
            ratio: Ratio = top / bottom
            return ratio
    raise InputError(f"certificates: found {reprlib.repr(text)}, expected the coefficients of a function")
