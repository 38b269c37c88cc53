"""A system as a StateSpace of python-control, where its equation has that form."""

from __future__ import annotations

from typing import Any

import numpy as np

from posqp.core.data import Floats, read_vector
from posqp.core.errors import InputError, import_extra
from posqp.systems.base import System, dynamics_of


def to_statespace(system: System, dt: object) -> Any:
    A, B = _explicit_form(system)
    time_base = _time_base(system, dt)
    control = import_extra("control", "control", "to_statespace")
    for name in (*system.input_names, *system.output_names):
        if "." in name:
            raise InputError(
                f"to_statespace: found the name {name!r}, expected no point in the name of an input or an "
                "output, which python-control refuses; replace() can give other names"
            )
    return control.ss(
        A,
        B,
        system.C,
        system.D,
        time_base,
        states=list(system.state_names),
        inputs=list(system.input_names),
        outputs=list(system.output_names),
        remove_useless_states=False,
    )


def _explicit_form(system: System) -> tuple[Floats, Floats]:
    dynamics = dynamics_of(system)
    A, B, data = dynamics.A, dynamics.B, dynamics.data
    if "alpha" in data and any(order != 1 for order in data["alpha"].fractions().flat):
        raise InputError(
            f"to_statespace: found the order {data['alpha'].value.min():g}, expected 1: a fractional system "
            "remembers its whole past, which no StateSpace does"
        )
    if dynamics.has_delays:
        raise InputError(
            "to_statespace: found delays, expected none, since a StateSpace has only the present state"
        )
    if dynamics.refusal:
        raise InputError(dynamics.refusal)
    if dynamics.index:
        raise InputError(
            "to_statespace: found a singular E, expected an invertible one, since a StateSpace has no "
            "algebraic states; a DescriptorSystem's decompose() gives the slow subsystem A1, B1"
        )
    if "E" in data:
        A, B = np.hsplit(np.linalg.solve(data["E"].value, np.hstack([A, B])), [system.n])
    if "alpha" in data and system.kind != "continuous":  # at order 1, the difference is x[k+1] − x[k]
        A = A + np.eye(system.n)
    return A, B


def _time_base(system: System, dt: object) -> float | bool:
    """python-control's dt: 0 for continuous time, and True for steps of no stated length."""
    if "tf" in dynamics_of(system).problem_keys:
        if getattr(dt, "ndim", 0) or dt:
            raise InputError(f"dt: found {dt!r} for a continuous system, expected none")
        return 0
    if dt is None or dt is True:
        return True
    if (length := float(read_vector("dt", dt, 1, "system").value[0])) <= 0:
        raise InputError(f"dt: found {length:g}, expected the positive length of a step")
    return length
