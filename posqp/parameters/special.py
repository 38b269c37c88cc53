"""The values of a parameter at which a family may stop being valid, or may change its structure."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np

from posqp.core.data import Array
from posqp.formulation.stepped import stepped_dynamics
from posqp.parameters.model import Model
from posqp.problem import statement_of
from posqp.systems.descriptor import DescriptorDynamics


def edges_of_validity(model: Model) -> list[Any]:
    """Polynomials between whose roots either each value gives a valid problem, or none does."""
    data = {**stepped_dynamics(model.problem).data, **statement_of(model.problem).data}

    def finite(key: str, less: str = "") -> Array:
        """The finite entries of a key, less those of another."""
        if key not in data:
            return model.field.zeros((0,))
        pairs = np.broadcast(data[key].fractions(), data[less].fractions() if less in data else 0)
        gaps = [one - two for one, two in pairs if not isinstance(one, float) and not isinstance(two, float)]
        return model.field.array(np.array(gaps, object))

    margins = [*model.field.leading_minors(model.Q), *finite("alpha"), *(1 - finite("alpha"))]
    margins += [*finite("tolerance"), *finite("rate"), *finite("U", "u_min")]
    if model.problem.strict:
        margins.extend(finite("U"))
    if "x_min" in data:
        margins.extend(finite("x_max", "x_min"))
    return [margin.top for margin in margins]


def changes_of_pencil(model: Model) -> list[Any]:
    """Polynomials away from whose roots the Weierstrass form in symbols is that of the pencil.

    Where no block has a pole, P1 E P2 = diag(I, N) and P1 A P2 = diag(A1, I) still hold, so P1 and P2 are
    invertible. The index then stays, unless the last power of N vanishes.
    """
    dynamics, field = stepped_dynamics(model.problem), model.field
    if not isinstance(dynamics, DescriptorDynamics):
        return []
    form = dynamics.form
    blocks = (form.P1, form.P2, form.inverse, form.A1, form.N)
    found = [entry.bottom for block in blocks for entry in field.lift(block).flat]
    if form.index > 1:
        last_power = reduce(field.dot, [field.lift(form.N)] * (form.index - 1))
        found.append(reduce(lambda one, two: one.gcd(two), (entry.top for entry in last_power.flat)))
    return found
