"""What the descriptor paper says of a system: its conditions, and its closed form for each subsystem."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from posqp.arithmetic.doubles import DOUBLES
from posqp.core.data import Data
from posqp.core.settings import Deadline, Settings
from posqp.core.witness import Condition, all_nonnegative, listing, monomial_cover
from posqp.formulation.constraints import START
from posqp.formulation.formulate import formulate
from posqp.formulation.transfer import Transfer
from posqp.papers.closed_form import formula
from posqp.papers.paper import Paper
from posqp.papers.signs import column_signs
from posqp.problem import Problem, statement_of
from posqp.results import Part
from posqp.systems.base import dynamics_of
from posqp.systems.descriptor import DescriptorDynamics
from posqp.systems.discrete import DiscreteSystem
from posqp.systems.pencil.exact import exact_product
from posqp.systems.pencil.form import Decomposition, Form

_THEOREM_3 = "descriptor paper, Theorem 3"
_THEOREM_4 = "descriptor paper, Theorem 4"


def _dynamics(problem: Problem) -> DescriptorDynamics:
    return cast(DescriptorDynamics, dynamics_of(problem.system))


def _conditions(problem: Problem, transfer: Transfer | None, settings: Settings) -> dict[str, Condition]:
    assert transfer is not None
    form = _dynamics(problem).form
    signs = column_signs(transfer, settings.deadline)
    matrix, monomial = "R" if problem.yf is None else "C R", _p2_monomial(form, problem.system.state_names)
    found = {
        "reachable": monomial_cover(signs, transfer.names, matrix, _THEOREM_3),
        "regular": _regular(form.public()),
        "p2_monomial": monomial,
    }
    if _dynamics(problem).order is None:
        found["positive_as_printed"] = _positive_as_printed(form, monomial)
    subsystems = _subsystems(problem, settings.deadline)
    for name, (part, rows) in subsystems.items():
        part_signs = column_signs(rows, settings.deadline)
        found[f"{name}_reachable"] = monomial_cover(part_signs, rows.names, f"the {name} R", _THEOREM_3)
        if name == "fast" and problem.yf is None:
            found["fast_inputs_bounded"] = _fast_inputs_bounded(problem, part, rows, settings)
    if transfer.group(START):
        disturbs_start = np.flatnonzero(_dynamics(problem).ahead().any(axis=2))
        usable = np.delete(signs, disturbs_start, axis=0)
        found["reachable_from_rest"] = monomial_cover(
            usable, transfer.names, f"{matrix} without the inputs that move x[0]", f"{_THEOREM_3}, corrected"
        )
    return found


def _parts(problem: Problem, settings: Settings) -> dict[str, Part]:
    """Equations 19 to 27. An output target mixes the subsystems, so it has no parts."""
    if problem.yf is not None:
        return {}
    solved = {
        name: formula(*part, settings) for name, part in _subsystems(problem, settings.deadline).items()
    }
    return {name: Part(f.energy, f.gramian, f.energy_exact, f.gramian_exact) for name, f in solved.items()}


def _subsystems(problem: Problem, deadline: Deadline) -> dict[str, tuple[Problem, Transfer]]:
    """Equations 6a and 6b as standard problems, unless empty. The fast one runs backward in time.

    A fractional difference gives none, since both parts may then depend on the same inputs.
    """
    dynamics, statement = _dynamics(problem), statement_of(problem)
    form, steps = dynamics.form, problem.steps
    assert steps is not None
    if dynamics.order is not None:
        return {}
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
            DiscreteSystem(A, B, state_names=[problem.system.state_names[i] for i in pivots]),
            _coordinates(dynamics, rows, statement.data.get("xf")),
            len(times),
            x0=_coordinates(dynamics, rows, statement.data.get("x0")) if name == "slow" else None,
            Q=statement.weight,
        )
        transfer = formulate(part, deadline)
        if not dynamics.rational:
            columns = DOUBLES.apply(DOUBLES.lift(rows), dynamics.impulses(DOUBLES, steps)[times])
            transfer = replace(transfer, columns=columns.reshape(-1, len(pivots)), precise=None, shared={})
        found[name] = part, transfer
    return found


def _coordinates(dynamics: DescriptorDynamics, rows: Data, state: Data | None) -> Data:
    if state is None:
        return Data(np.zeros(len(rows.value)))
    return exact_product(rows, state) if dynamics.rational else Data(rows.value @ state.value)


def _regular(form: Decomposition) -> Condition:
    how = "exactly" if form.exact else f"to within rounding, with a relative residual of {form.residual:.1e}"
    detail = f"{form.n1} slow and {form.n2} fast states, index {form.index}; split {how}"
    return Condition(True, detail, "descriptor paper, equation 2")


def _p2_monomial(form: Form, names: tuple[str, ...]) -> Condition:
    P2 = form.P2.value
    for j in np.flatnonzero(np.count_nonzero(P2, axis=0) > 1):
        mixed = listing([names[i] for i in np.flatnonzero(P2[:, j])])
        block = "slow" if j < form.n1 else "fast"
        return Condition(False, f"no P2 is monomial: a {block} direction mixes {mixed}", _THEOREM_4)
    return Condition(True, "each state is either slow or fast", _THEOREM_4)


def _positive_as_printed(form: Form, monomial: Condition) -> Condition:
    if not monomial:
        return monomial
    off_diagonal = form.A1.value * (1 - np.eye(form.n1))
    matrices = {"off-diagonal A1": off_diagonal, "B1": form.B1.value, "−B2": -form.B2.value}
    return all_nonnegative(matrices, _THEOREM_4)


def _fast_inputs_bounded(problem: Problem, fast: Problem, rows: Transfer, settings: Settings) -> Condition:
    """Equation 36 with K = 0. Other inputs may reach the fast target, so this decides nothing."""
    source, index = "descriptor paper, Theorem 6", dynamics_of(problem.system).lead
    assert problem.steps is not None
    if problem.U is None:
        return Condition(True, "the inputs have no upper bound", source)
    bound = statement_of(problem).bound(problem.steps + index).rearranged(lambda a: a[::-1][:index])
    unweighted = fast.replace(Q=None)  # U goes on its rows alone, since without u_min it may not be negative
    rows = replace(
        rows, weight=statement_of(unweighted).weight, bound=bound, strict=problem.strict, shared={}
    )
    least = formula(unweighted, rows, settings)
    if least.u is None:
        return Condition(None, "the fast Gramian has no inverse, so equation 36 gives no input", source)
    if "bound" not in least.violations:
        return Condition(True, f"the fast inputs of least norm are at most {least.u.max():.4g}", source)
    k, j = np.unravel_index(np.argmax(least.u - bound.value), bound.shape)
    where = f"{problem.system.input_names[j]} = {least.u[k, j]:.4g} at step {problem.steps + index - 1 - k}"
    return Condition(
        False, f"the fast inputs of least norm have {where}, and U is {bound.value[k, j]:.4g}", source
    )


PAPER = Paper(
    theorem="Theorem 5 of the descriptor paper",
    assumptions=("positive", "reachable"),
    sources={
        "reachable": _THEOREM_3,
        "gramian_invertible": "descriptor paper, equation 29",
        "gramian_inverse_nonnegative": "descriptor paper, equation 30",
        "weight_inverse_nonnegative": "descriptor paper, equations 21 and 26",
        "gain_nonnegative": "descriptor paper, equations 22 and 27",
    },
    conditions=_conditions,
    parts=_parts,
)
