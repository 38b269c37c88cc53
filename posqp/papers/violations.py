"""In words: which constraints the closed form breaks, where, and by how much."""

from __future__ import annotations

import numpy as np

from posqp.core.data import Array, Floats
from posqp.core.witness import listing
from posqp.formulation.transfer import Transfer
from posqp.qp.prove.admissible import Breaches
from posqp.systems.base import System

_CONSTRAINTS = {"negative": "u ≥ 0", "bound": "U", "start": "x0", "state_limit": "x_max"}


def tell(system: System, transfer: Transfer, u: Floats, over: Floats, breaches: Breaches, why: str) -> str:
    """`over` is how far each row passes its right side, and `why` what left a constraint in doubt."""
    sentences = [_worst(system, transfer, u, over, *each) for each in breaches.found.items()]
    if sentences:
        sentences.insert(0, "The closed form is not admissible.")
    if breaches.unsure:
        open_ones = listing([name for kind, name in _CONSTRAINTS.items() if kind in breaches.unsure])
        sentences.append(f"Whether the closed form obeys {open_ones} could not be decided: {why}.")
    return " ".join(sentences) or "The closed form is admissible."


def _worst(system: System, transfer: Transfer, u: Floats, over: Floats, kind: str, places: Array) -> str:
    unit = "step" if transfer.durations is None else "interval"
    others = f" (the worst of {len(places):,})" if len(places) > 1 else ""
    if kind in ("negative", "bound"):
        worst = places[np.argmax(-u[places] if kind == "negative" else u[places] - transfer.upper[places])]
        step, j = divmod(worst, system.m)
        fault = "is negative" if kind == "negative" else f"breaks U = {transfer.upper[worst]:.6g}"
        value = f" = {u[worst]:.6g}" if u[worst] else ", too small for doubles,"
        return f"{system.input_names[j]}{value} at {unit} {step} {fault}{others}."
    if kind == "start":
        gaps = np.abs(over[transfer.targets + places])
        name = system.state_names[transfer.pinned[places[gaps.argmax()]]]
        return f"Its first inputs put {name} {gaps.max():.6g} away from x0 at step 0{others}."
    gaps = over[transfer.equalities + places]
    step, state = transfer.limited[places[gaps.argmax()]]
    return f"{system.state_names[state]} passes x_max by {gaps.max():.6g} at {unit} {step}{others}."
