"""Which constraints the closed form breaks, where, and by how much."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from posqp.data import Array, Floats
from posqp.systems.base import System
from posqp.tolerances import TIE
from posqp.transfer import Transfer


@dataclass(frozen=True, eq=False)
class Breaches:
    """For each kind of violation, the variables or rows that surely have it, worst first."""

    found: dict[str, Array]
    unsure: frozenset[str] = frozenset()  # kinds that the error bounds leave open


def beyond_rounding(transfer: Transfer, u: Floats, error: Floats) -> Breaches:
    """For inputs known within `error`."""
    upper, columns, count = transfer.upper, transfer.columns, transfer.targets
    scales = transfer.row_scales(u)
    allowed = np.full(len(u), TIE * np.abs(u).max())
    if transfer.precise is not None and not np.any(u + error < -allowed):
        # A tiny input is not rounding if the system magnifies it.
        low = np.flatnonzero(u < error)
        effects = np.nan_to_num(columns.size[low, :count] / scales[:count]).max(axis=1)
        allowed[low] = np.fmin(allowed[low], TIE / effects)
    excess = {
        "negative": (-u - allowed, error),
        "bound": (
            u - upper * (1 - TIE) if transfer.strict else u - upper * (1 + TIE) - allowed * (upper == 0),
            error,
        ),
    }
    unsure = frozenset(kind for kind, (over, doubt) in excess.items() if np.any(over + doubt > 0))
    if count < len(scales):
        over = (u @ columns.mid - transfer.rhs.mid)[count:]
        doubt = (transfer.rhs.error() + np.abs(u) @ columns.error() + error @ columns.size + TIE * scales)[
            count:
        ]
        excess["start"] = (np.abs(over[: len(transfer.pinned)]), doubt[: len(transfer.pinned)])
        excess["state_limit"] = (over[len(transfer.pinned) :], doubt[len(transfer.pinned) :])
    found = {
        kind: _worst_first(over, over > doubt)
        for kind, (over, doubt) in excess.items()
        if np.any(over > doubt)
    }
    return Breaches(found, unsure - found.keys())


def exactly(transfer: Transfer, u: Array, residual: Array) -> Breaches:
    """For inputs and the rows' residuals in fractions."""
    upper, split = transfer.bound.fractions().ravel(), transfer.equalities
    starts, limits = residual[transfer.targets : split], residual[split:]
    breaches = {
        "negative": (-u, u < 0),
        "bound": (u, u >= upper if transfer.strict else u > upper),
        "start": (abs(starts), starts != 0),
        "state_limit": (-limits, limits < 0),
    }
    return Breaches({kind: _worst_first(*pair) for kind, pair in breaches.items() if pair[1].any()})


def _worst_first(amounts: Array, chosen: Array) -> Array:
    places = np.flatnonzero(chosen)
    return places[np.argsort(-amounts[places], kind="stable")]


def tell(system: System, transfer: Transfer, u: Floats, breaches: Breaches) -> str:
    """A sentence for each kind of violation, with its worst place."""
    sentences, unit = [], "step" if transfer.durations is None else "interval"
    for kind, places in breaches.found.items():
        worst, others = places[0], f" (the worst of {len(places):,})" * (len(places) > 1)
        if kind in ("negative", "bound"):
            step, j = divmod(worst, system.m)
            fault = "is negative" if kind == "negative" else f"breaks U = {transfer.upper[worst]:.6g}"
            sentences.append(f"{system.input_names[j]} = {u[worst]:.6g} at {unit} {step} {fault}{others}.")
            continue
        row = worst + (transfer.targets if kind == "start" else transfer.equalities)
        over = u @ transfer.columns.mid[:, row] - transfer.rhs.mid[row]
        if kind == "start":
            name = system.state_names[transfer.pinned[worst]]
            sentences.append(f"Its first inputs put {name} {abs(over):.6g} away from x0 at step 0{others}.")
        else:
            step, state = transfer.limited[worst]
            sentences.append(
                f"{system.state_names[state]} passes x_max by {over:.6g} at {unit} {step}{others}."
            )
    return " ".join(sentences)
