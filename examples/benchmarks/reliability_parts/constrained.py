"""Families with u_min, x_min, tolerance, aim, rate and budget, in any combination.

The limits come from one input and its states: they are clear of it, meet it exactly, or cut it off.
"""

from functools import partial

import numpy as np
from flint import fmpq

from .case import doubles, exact
from .draw import change_units, continuous, discrete, pick, planted_input
from .held import as_steps
from .rows import simulate
from .wider import delays, fractional_descriptor

KEYS = ("u_min", "x_min", "tolerance", "aim", "rate", "budget")
ROOM = (0, 0, fmpq(1, 10), fmpq(1, 10), fmpq(1, 2), 1, fmpq(-1, 10), fmpq(-1, 2))


def constrain(rng, case, choices=KEYS):
    m, held = len(case.Q), bool(case.intervals)
    keys = [key for key in choices if rng.random() < 0.35]
    keys = keys or [pick(rng, choices)]
    u = planted_input(rng, case, (case.steps or case.intervals) + case.index, pick(rng, ("inside", "face")))

    def near(values, sign):
        """Limits on the `sign` side of these values, of which some are left out."""
        room = pick(rng, ROOM) or (fmpq(1, 1000) if held else 0)
        limits = [value + sign * room * abs(value) for value in values]
        return [limit if i == 0 or rng.random() < 0.7 else None for i, limit in enumerate(limits)]

    if "u_min" in keys:
        case.u_min = [pick(rng, (None, None, fmpq(-1), fmpq(-1, 5), fmpq(1, 10))) for _ in range(m)]
        for j, floor in enumerate(case.u_min):
            if case.U and case.U[j] == 0 and floor is not None:
                floor = case.u_min[j] = -abs(floor)
            u[:, j] = u[:, j] - fmpq(1, 2) if floor is None else np.maximum(u[:, j] + min(floor, 0), floor)
    x = simulate(as_steps(case) if held else case, u, case.x0)
    if held:
        x = exact(np.vectorize(lambda value: float(f"{value:.6g}"))(doubles(x)))
    if rng.random() < 0.5:
        case.x0, case.target = case.x0 if held else x[0], case.outputs @ x[-1]
    if "x_min" in keys:
        case.x_min = near(x[1:].min(axis=0), -1)
    if rng.random() < 0.2:
        tops = near(x[1:].max(axis=0), 1)
        pairs = zip(tops, case.x_min or [None] * len(tops), strict=True)
        case.x_max = [top if top is None or floor is None else max(top, floor) for top, floor in pairs]
    if "tolerance" in keys:
        shares = (0, fmpq(1, 10**6), fmpq(1, 100), fmpq(1, 10), fmpq(1, 2), 1)
        case.tolerance = near(np.full(len(case.target), abs(case.target).max() * pick(rng, shares)), 0)
    if "aim" in keys:
        case.aim = pick(rng, ("at_least", "at_most"))
    if "rate" in keys:
        case.rate = near(abs(np.diff(u, axis=0, prepend=u[:1])).max(axis=0) * int(rng.random() < 0.9), 1)
    if "budget" in keys:
        case.budget = near(u.sum(axis=0) * (exact(case.tf) / case.intervals if held else 1), 1)
    case.label = f"{case.label}, with {' and '.join(keys)}"
    return case


def stepped(rng, kinds=("discrete", "discrete", "fractional"), steps=(1, 8), span=0):
    case = constrain(rng, discrete(rng, pick(rng, kinds), steps=steps, limits=0))
    if span:
        change_units(rng, case, span)
    return case


def fewest_steps(rng):
    case = stepped(rng, ("discrete", "discrete", "fractional", "descriptor"), (2, 6))
    case.steps = None
    return case


def wider(rng):
    case = pick(rng, (delays, fractional_descriptor))(rng)
    case.steps, case.x_max = case.steps or 4, None
    constrain(rng, case)
    if rng.random() < 0.3:
        case.steps = None
    return case


def held_inputs(rng):
    return constrain(rng, continuous(rng, held=True, limits=0, states=(1, 2, 2)))


def free_inputs(rng):
    case = continuous(rng, held=True, limits=0, states=(1, 2, 2))
    constrain(rng, case, [key for key in KEYS if key != "rate"]).intervals = None
    return case


# Each family with its share of 20 problems.
CONSTRAINED = {
    "constraints": (8, stepped),
    "constraints-wider": (1, wider),
    "constraints-descriptor": (3, partial(stepped, kinds=("descriptor",), steps=(1, 6))),
    "constraints-units": (3, partial(stepped, span=20)),
    "constraints-fewest-steps": (2, fewest_steps),
    "constraints-held": (2, held_inputs),
    "constraints-continuous": (1, free_inputs),
}
