"""`symbolic`: the papers' matrices and their closed form in all the parameters. SymPy only shows them."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from posqp.arithmetic.ratios import Ratio, Ratios, terms
from posqp.core import limits
from posqp.core.data import Array, Data, read_count
from posqp.core.errors import Error, InputError
from posqp.core.settings import DEFAULT_TIME_LIMIT, Deadline, OutOfTime, Settings
from posqp.files.family import Family, family_of
from posqp.formulation.stepped import stepped_dynamics
from posqp.parameters.model import Model, confirm, in_symbols, require_rational, require_steps, shares
from posqp.problem import Problem
from posqp.results import Result

_FACTORED_TERMS = 200  # up to which a polynomial is shown in factors
_TERM_SECONDS = 1e-3  # for SymPy to build a term and to print it
_MATRICES = ("reachability_matrix", "gramian", "u")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Symbolic(Result):
    """SymPy objects, valid wherever no denominator vanishes and the Gramian has an inverse.

    Attributes:
        status: "found", "singular" where W never has an inverse, or "undecided" where `u` and `energy` are
            too long for the time limit. They are None unless it is "found".
        symbols: SymPy's Symbol for each parameter, by name.
        reachability_matrix: R = [B, Φ₁B, …] as the papers write it, or C R for an output target.
        gramian: W = R Q⁻¹Rᵀ.
        u, energy: The closed form Q⁻¹RᵀW⁻¹d with one row a step, in time order, and dᵀW⁻¹d.
    """

    status: str
    message: str
    symbols: dict[str, Any]
    reachability_matrix: Any
    gramian: Any
    u: Any = None
    energy: Any = None
    family: Family
    problem: Problem  # at the defaults of the parameters

    def transition(self, k: int, *, time_limit: float = DEFAULT_TIME_LIMIT) -> Any:
        """Φ[k], which takes x[0] to x[k] without input.

        Args:
            k: The number of steps.
            time_limit: In seconds.

        Example:
            >>> family = posqp.Family(kind="discrete", A="a", B=1, xf=[1], steps=2, parameters={"a": 1})
            >>> posqp.symbolic(family).transition(3)
            Matrix([[a**3]])
        """
        steps, n = read_count("k", k, least=0), self.problem.system.n
        limits.require_at_most("k", steps * n * n, limits.MAX_ENTRIES, "entries in the response")
        try:
            model = _model(self.family, Settings.read(time_limit=time_limit).deadline)
            dynamics = stepped_dynamics(model.problem.replace(x_past=None))
            return _matrix(dynamics.free(model.field, Data(np.eye(n)), steps)[-1].T)
        except OutOfTime as error:
            raise Error(f"the transition matrix was not computed in symbols, since {error}") from error

    def to_dict(self) -> dict[str, Any]:
        """Standard JSON, with each formula as text that SymPy reads.

        Example:
            >>> family = posqp.Family(kind="discrete", A=1, B="b", xf=[1], steps=1, parameters={"b": 1})
            >>> posqp.symbolic(family).to_dict()["gramian"]
            [['b**2']]
        """
        saved = super().to_dict()
        for name in _MATRICES:
            matrix = getattr(self, name)
            saved[name] = None if matrix is None else [list(map(str, row)) for row in matrix.tolist()]
        energy = None if self.energy is None else str(self.energy)
        return {**saved, "symbols": list(self.symbols), "energy": energy}

    def __repr__(self) -> str:
        return f"Symbolic(status={self.status!r}, symbols={list(self.symbols)}, ...)"

    def _table(self) -> tuple[list[str], list[list[object]]]:
        saved, rows = self.to_dict(), list[list[object]]()
        for letter, name in (("R", "reachability_matrix"), ("W", "gramian")):
            for i, row in enumerate(saved[name], 1):
                rows += [[f"{letter}[{i}, {j}]", entry] for j, entry in enumerate(row, 1)]
        for k, row in enumerate(saved["u"] or ()):
            rows += [
                [f"{name}[{k}]", x] for name, x in zip(self.problem.system.input_names, row, strict=True)
            ]
        if self.energy is not None:
            rows.append(["energy", saved["energy"]])
        return ["quantity", "formula"], rows


def symbolic(family: Family | Problem, *, time_limit: float = DEFAULT_TIME_LIMIT) -> Symbolic:
    """Φ[k], R, W = R Q⁻¹Rᵀ, u = Q⁻¹RᵀW⁻¹d and the energy dᵀW⁻¹d, in all the parameters.

    This is the papers' closed form, which knows no constraint. `where` gives the constrained optimum.

    Args:
        family: A Family or a Problem in discrete time, with `steps`.
        time_limit: In seconds.

    Example:
        >>> family = posqp.Family(kind="discrete", A="a", B="b", xf=[1], steps=2, parameters={"a": 1, "b": 1})
        >>> posqp.symbolic(family).energy
        1/(b**2*(a**2 + 1))
    """
    import sympy

    deadline, family = Settings.read(time_limit=time_limit).deadline, family_of(family)
    problem = family.at()
    require_steps(problem, "symbolic")
    require_rational(family, family.parameters)
    try:
        model, m = _model(family, deadline), problem.system.m
        by_lag = model.R.reshape(len(model.R), -1, m)[:, ::-1].reshape(model.R.shape)
        found = {"reachability_matrix": _matrix(by_lag), "gramian": _matrix(model.gramian[0])}
    except OutOfTime as error:
        raise Error(f"R and W were not computed in symbols, since {error}") from error
    status, message = "singular", "There is no closed form, since the Gramian is singular for all values."
    try:
        if model.determinant:
            u, energy = model.formula.u, model.formula.energy
            found |= {"u": _matrix(u.reshape(-1, m)), "energy": _expression(energy)}
            status, message = "found", "The closed form, wherever the Gramian has an inverse."
    except OutOfTime as error:
        status, message = "undecided", f"The inputs and the energy are left out, since {error}."
    symbols = {name: sympy.Symbol(name) for name in family.parameters}
    return Symbolic(status=status, message=message, symbols=symbols, family=family, problem=problem, **found)


def _model(family: Family, deadline: Deadline) -> Model:
    for shift in range(1, 4):
        sample, other = _beside_defaults(family, shift), _beside_defaults(family, shift + 3)
        try:
            model = in_symbols(family, Ratios.around(sample, deadline))
        except ZeroDivisionError:
            continue
        confirm(model, family, other)
        return model
    raise Error("each value of the parameters that was tried is a special one")


def _beside_defaults(family: Family, shift: int) -> dict[str, Fraction]:
    """The defaults may be special, as 0 is. Each moves a little, to a side on which the problem is valid."""
    values = family.parameters
    for k, (name, value) in enumerate(family.parameters.items()):
        move = (abs(value) or 1) * shares()[k % len(shares())] / (1000 + 7 * k + 100 * shift)
        values[name] = value - move
        try:
            family.at(**values)
        except InputError:
            values[name] = value + move
    return values


def _matrix(ratios: Array) -> Any:
    import sympy

    return sympy.ImmutableMatrix(*ratios.shape, list(map(_expression, ratios.flat)))


def _expression(ratio: Ratio) -> Any:
    """Built from the coefficients, since SymPy's own parser runs its text as code."""
    import sympy

    symbols = list(map(sympy.Symbol, ratio.field.names))
    ratio.field.deadline.spend((len(ratio.top) + len(ratio.bottom)) * _TERM_SECONDS)

    def expanded(polynomial: Any) -> Any:
        return sympy.Add(*(sympy.Mul(int(c), *map(pow, symbols, k)) for k, c in terms(polynomial)))

    factors = []
    for polynomial, side in ((ratio.top, 1), (ratio.bottom, -1)):
        content, parts = polynomial.factor() if len(polynomial) <= _FACTORED_TERMS else (1, [(polynomial, 1)])
        factors += [sympy.Integer(int(content)) ** side, *(expanded(p) ** (side * int(k)) for p, k in parts)]
    return sympy.Mul(*factors)
