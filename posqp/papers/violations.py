"""In words: which constraints the closed form breaks, where, and by how much."""

from __future__ import annotations

import numpy as np

from posqp.core.data import Array, Floats
from posqp.core.witness import listing
from posqp.formulation.constraints import BOUND, BY_VIOLATION, NEGATIVE, START, U_MIN, Kind
from posqp.formulation.transfer import Transfer
from posqp.qp.prove.admissible import Breaches
from posqp.systems.base import System


def tell(system: System, transfer: Transfer, u: Floats, over: Floats, breaches: Breaches, why: str) -> str:
    """`over` is how far each row lies beyond its sides, and `why` what left a constraint in doubt."""
    sentences = [
        _worst(system, transfer, u, over, BY_VIOLATION[name], places)
        for name, places in breaches.found.items()
    ]
    if sentences:
        sentences.insert(0, "The closed form is not admissible.")
    if breaches.unsure:
        kinds = [kind for name, kind in BY_VIOLATION.items() if name in breaches.unsure]
        open_ones = listing(["u ≥ 0" if kind is NEGATIVE else kind.key for kind in kinds])
        sentences.append(f"Whether the closed form obeys {open_ones} could not be decided: {why}.")
    return " ".join(sentences) or "The closed form is admissible."


def _worst(system: System, transfer: Transfer, u: Floats, over: Floats, kind: Kind, places: Array) -> str:
    unit = "step" if transfer.durations is None else "interval"
    others = f" (the worst of {len(places):,})" if len(places) > 1 else ""
    if kind in (NEGATIVE, U_MIN, BOUND):
        bounds = transfer.upper if kind is BOUND else transfer.lower
        worst = places[np.argmax((u - bounds)[places] * (1 if kind is BOUND else -1))]
        step, j = divmod(worst, system.m)
        fault = "is negative" if kind is NEGATIVE else f"breaks {kind.key} = {bounds[worst]:.6g}"
        value = f" = {u[worst]:.6g}" if u[worst] or bounds[worst] else ", too small for doubles,"
        return f"{system.input_names[j]}{value} at {unit} {step} {fault}{others}."
    group, rows = next((group, rows) for group, rows in transfer.by_group() if group.kind is kind)
    worst = places[np.argmax(over[rows][places])]
    amount = f"{over[rows][worst]:.6g}"
    if kind is START:
        name = group.names[group.entries[worst]]
        return f"Its first inputs put {name} {amount} away from x0 at step 0{others}."
    return f"{group.breach(worst, amount, unit)}{others}."
