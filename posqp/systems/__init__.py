"""The kinds of system. A new kind is one module, named after it, and one line in KINDS."""

import importlib

from posqp.core.errors import InputError
from posqp.systems.base import System

KINDS = {
    "discrete": "DiscreteSystem",
    "fractional": "FractionalSystem",
    "descriptor": "DescriptorSystem",
    "continuous": "ContinuousSystem",
}


def system_class(kind: object) -> type[System]:
    if not isinstance(kind, str) or kind not in KINDS:
        found = "nothing" if kind is None else repr(kind)
        raise InputError(f"kind: found {found}, expected one of {', '.join(KINDS)}")
    chosen: type[System] = getattr(importlib.import_module(f"{__name__}.{kind}"), KINDS[kind])
    return chosen
