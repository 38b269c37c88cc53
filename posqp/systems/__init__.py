"""The kinds of system. A new kind is one module and one entry in KINDS."""

from posqp.systems.base import System
from posqp.systems.discrete import DiscreteSystem
from posqp.systems.fractional import FractionalSystem

KINDS: dict[str, type[System]] = {
    system.kind: system
    for system in (
        DiscreteSystem,
        FractionalSystem,
    )
}
