"""What the descriptor paper says of a system: its conditions, and its closed form for each subsystem."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from posqp.arithmetic.doubles import DOUBLES, Ball
from posqp.arithmetic.signs import ball_signs, column_signs
from posqp.core.data import Data
from posqp.core.settings import Settings
from posqp.core.witness import Condition, all_nonnegative, listing, monomial_cover
from posqp.formulation.transfer import Transfer
from posqp.papers.closed_form import formula
from posqp.problem import Problem
from posqp.results import Part
from posqp.systems.discrete import DiscreteSystem
from posqp.systems.pencil.exact import exact_product

if TYPE_CHECKING:
    from posqp.systems.descriptor import DescriptorSystem

_THEOREM_3 = "descriptor paper, Theorem 3"
_THEOREM_4 = "descriptor paper, Theorem 4"
_LAGS_SEARCHED = 32  # of the impulse response, for a negative state


def positivity(system: DescriptorSystem) -> Condition:
    """Whether the states stay nonnegative from every consistent nonnegative start. See docs/descriptor.md."""
    form, source = system._form, f"{_THEOREM_4}, corrected"
    slow, ahead = form.slow_columns.value, form.ahead.value
    for k, j, i in np.argwhere(ahead < 0):
        state, when = system.state_names[i], f"k + {k}" if k else "k"
        detail = f"a unit of {system.input_names[j]}[{when}] makes {state}[k] = {ahead[k, j, i]:.4g}"
        return Condition(False, detail, source)
    # The slow states are states of the user's, and each nonnegative column of P2 is a consistent start.
    admissible = (slow >= 0).all(axis=0)
    matrices = {"A1": form.A1.value * admissible, "B1": form.B1.value, **system._output_matrices()}
    if not (signs := all_nonnegative(matrices, source)):
        return signs
    starts_nonnegative = not ahead[..., list(form.slow_pivots)].any() or (form.slow_rows.value >= 0).all()
    if admissible.all() and starts_nonnegative:
        return Condition(True, f"{signs.detail}, nor in the slow columns of P2 or any −P2 NᵏB2", source)
    lags = min(form.n1, _LAGS_SEARCHED)
    with np.errstate(all="ignore"):
        response: Ball = system._impulses(DOUBLES, lags)[:lags][::-1]
        negative = np.argwhere(ball_signs(response.mid, response.error()) == -1)
    for k, j, i in negative:
        effect = f"{system.state_names[i]}[k + {k + 1}] = {response.mid[k, j, i]:.4g}"
        return Condition(False, f"a unit of {system.input_names[j]}[k] makes {effect}", source)
    return Condition(None, "P2 is not monomial, and the signs of the form do not settle it", source)


def conditions(
    system: DescriptorSystem, problem: Problem, transfer: Transfer, settings: Settings
) -> dict[str, Condition]:
    signs = column_signs(transfer, settings.deadline)
    matrix, monomial = "R" if problem.yf is None else "C R", _p2_monomial(system)
    found = {
        "reachable": monomial_cover(signs, transfer.names, matrix, _THEOREM_3),
        "regular": _regular(system),
        "p2_monomial": monomial,
        "positive_as_printed": _positive_as_printed(system, monomial),
    }
    subsystems = _subsystems(system, problem)
    for name, (part, rows) in subsystems.items():
        part_signs = column_signs(rows, settings.deadline)
        found[f"{name}_reachable"] = monomial_cover(part_signs, rows.names, f"the {name} R", _THEOREM_3)
        if name == "fast" and problem.yf is None:
            found["fast_inputs_bounded"] = _fast_inputs_bounded(problem, part, rows, settings)
    if transfer.pinned:
        disturbs_start = np.flatnonzero(system._form.ahead.value.any(axis=2))
        usable = np.delete(signs, disturbs_start, axis=0)
        found["reachable_from_rest"] = monomial_cover(
            usable, transfer.names, f"{matrix} without the inputs that move x[0]", f"{_THEOREM_3}, corrected"
        )
    return found


def parts(system: DescriptorSystem, problem: Problem, settings: Settings) -> dict[str, Part]:
    """Equations 19 to 27. An output target mixes the subsystems, so it has no parts."""
    if problem.yf is not None:
        return {}
    solved = {name: formula(*part, settings) for name, part in _subsystems(system, problem).items()}
    return {name: Part(f.energy, f.gramian, f.energy_exact, f.gramian_exact) for name, f in solved.items()}


def _subsystems(system: DescriptorSystem, problem: Problem) -> dict[str, tuple[Problem, Transfer]]:
    """Equations 6a and 6b as standard problems, unless empty. The fast one runs backward in time."""
    form, steps = system._form, problem.steps
    assert steps is not None
    minus_B2 = (
        Data(-form.B2.value) if form.B2.overrides is None else Data.from_fractions(-form.B2.fractions())
    )
    layouts = {
        "slow": (form.A1, form.B1, form.slow_rows, form.slow_pivots, np.arange(steps)),
        "fast": (form.N, minus_B2, form.fast_rows, form.fast_pivots, steps + np.arange(form.index)[::-1]),
    }
    found = {}
    for name, (A, B, rows, pivots, times) in layouts.items():
        if not pivots:
            continue
        part = Problem(
            DiscreteSystem(A, B, state_names=[system.state_names[i] for i in pivots]),
            _coordinates(system, rows, problem._data.get("xf")),
            len(times),
            x0=_coordinates(system, rows, problem._data.get("x0")) if name == "slow" else None,
            Q=problem._weight,
        )
        transfer = part.system._transfer(part)
        if not system._exact:
            columns = DOUBLES.apply(DOUBLES.lift(rows), system._impulses(DOUBLES, steps)[times])
            transfer = replace(transfer, columns=columns.reshape(-1, len(pivots)), precise=None, shared={})
        found[name] = part, transfer
    return found


def _coordinates(system: DescriptorSystem, rows: Data, state: Data | None) -> Data:
    if state is None:
        return Data(np.zeros(len(rows.value)))
    return exact_product(rows, state) if system._exact else Data(rows.value @ state.value)


def _regular(system: DescriptorSystem) -> Condition:
    form = system.decompose()
    how = "exactly" if form.exact else f"to within rounding, with a relative residual of {form.residual:.1e}"
    detail = f"{form.n1} slow and {form.n2} fast states, index {form.index}; split {how}"
    return Condition(True, detail, "descriptor paper, equation 2")


def _p2_monomial(system: DescriptorSystem) -> Condition:
    P2 = system._form.P2.value
    for j in np.flatnonzero(np.count_nonzero(P2, axis=0) > 1):
        mixed = listing([system.state_names[i] for i in np.flatnonzero(P2[:, j])])
        block = "slow" if j < system._form.n1 else "fast"
        return Condition(False, f"no P2 is monomial: a {block} direction mixes {mixed}", _THEOREM_4)
    return Condition(True, "each state is either slow or fast", _THEOREM_4)


def _positive_as_printed(system: DescriptorSystem, monomial: Condition) -> Condition:
    if not monomial:
        return monomial
    form = system._form
    off_diagonal = form.A1.value * (1 - np.eye(form.n1))
    matrices = {"off-diagonal A1": off_diagonal, "B1": form.B1.value, "−B2": -form.B2.value}
    return all_nonnegative(matrices, _THEOREM_4)


def _fast_inputs_bounded(problem: Problem, fast: Problem, rows: Transfer, settings: Settings) -> Condition:
    """Equation 36 with K = 0. Other inputs may reach the fast target, so this decides nothing."""
    source, index = "descriptor paper, Theorem 6", problem.system._lead
    assert problem.steps is not None
    if problem.U is None:
        return Condition(True, "the inputs have no upper bound", source)
    bound = problem._bound(problem.steps + index).rearranged(lambda a: a[::-1][:index])
    bounded = fast.replace(Q=None, U=bound, strict=problem.strict)
    unweighted = replace(rows, weight=bounded._weight, bound=bound, strict=problem.strict, shared={})
    least = formula(bounded, unweighted, settings)
    if least.u is None:
        return Condition(None, "the fast Gramian has no inverse, so equation 36 gives no input", source)
    if "bound" not in least.violations:
        return Condition(True, f"the fast inputs of least norm are at most {least.u.max():.4g}", source)
    k, j = np.unravel_index(np.argmax(least.u - bound.value), bound.shape)
    where = f"{problem.system.input_names[j]} = {least.u[k, j]:.4g} at step {problem.steps + index - 1 - k}"
    return Condition(
        False, f"the fast inputs of least norm have {where}, and U is {bound.value[k, j]:.4g}", source
    )
