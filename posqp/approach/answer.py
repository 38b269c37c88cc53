"""`nearest`: from a Problem to the admissible input that ends closest to its target, in the user's terms."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from posqp.approach.free import GridJudge, GridSearch
from posqp.approach.judge import Judge
from posqp.approach.search import Search
from posqp.continuous.check import check_separator
from posqp.continuous.dual import Dual
from posqp.continuous.structure import end_past_limit
from posqp.core.data import Floats
from posqp.core.digits import rounded_down
from posqp.core.errors import InputError
from posqp.core.settings import DEFAULT_TIME_LIMIT, OutOfTime, Settings
from posqp.core.tolerances import DISTANCE, DISTANCE_GAP
from posqp.core.witness import listing
from posqp.formulation.constraints import TARGET
from posqp.formulation.formulate import formulate
from posqp.formulation.further import with_further_keys
from posqp.formulation.response import UNCOMPUTABLE, Response, explained, transfer_on
from posqp.problem import Problem, statement_of
from posqp.qp.decide import decide
from posqp.qp.outcome import Log
from posqp.results import Nearest
from posqp.solver import needs_grid

_MAX_GRIDS = 20
_SEARCH_SHARE = 0.7  # of the time, after which no finer grid is begun
_MOST_NAMED = 4
_MOST_OF_IT = 0.9  # of the squared distance, which the named states make up


def nearest(problem: Problem, time_limit: float = DEFAULT_TIME_LIMIT) -> Nearest:
    """The input that obeys every constraint but the target, and ends as close to the target as any can:

        minimise |x − xf|, or |C x − yf|, at the end, subject to the system's equation and all else.

    With `tolerance` or `aim` the distance is to the set of targets. Among the inputs that come as near, this
    one has a low energy. `lower_bound` is proved, in continuous time without `intervals` for all inputs.

    Args:
        problem: It needs a horizon, `steps` or `tf`.
        time_limit: In seconds. The best input and bound so far are returned when it is up.

    Example:
        >>> near = posqp.nearest(posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=2, U=1))
        >>> near.status, round(near.distance, 6), near.u.round(6).tolist()
        ('found', 2.0, [[1.0], [1.0]])
    """
    settings, is_free = Settings.read(time_limit=time_limit), needs_grid(problem)
    if problem.steps is None and problem.tf is None:
        raise InputError(
            "steps: found none, expected the horizon at which to come nearest; "
            "shortest_horizon tells whether any horizon reaches the target"
        )
    search: Search | None = None
    obstacle = "rounding keeps the input and the bound apart"
    with np.errstate(all="ignore"):
        try:
            if is_free:
                search = GridSearch.first(Response.of(problem, settings.deadline))
            else:
                search = Search(Judge(problem, formulate(problem, settings.deadline), settings.deadline))
            if conflict := _start(search, settings):
                message = f"No input is admissible, whatever the target: {conflict}."
                return Nearest(status="infeasible", message=message, problem=problem)
            if isinstance(search, GridSearch):
                search, obstacle = _on_finer_grids(search)
            else:
                search.close_gap()
                search.try_optimum(settings)
            search.save_energy()
        except UNCOMPUTABLE as error:
            obstacle = explained(error)
        if search is None or search.miss is None:
            message = f"posqp found no input that surely obeys the constraints: {obstacle}."
            return Nearest(status="undecided", message=message, problem=problem)
        return _described(search, obstacle)


def _start(search: Search, settings: Settings) -> str | None:
    """Give the search some admissible input, or say why there is none."""
    judge, transfer = search.judge, search.judge.transfer
    search.offer(search.solver.rest)
    if search.miss is not None:
        return None
    if isinstance(judge, GridJudge):
        aimless = judge.problem.replace(tolerance=np.inf)  # so that a proof is about the rest alone
        if past := end_past_limit(aimless):
            return f"x0 itself has {aimless.system.state_names[past[1].state]} beyond {past[1].kind.key}"
        transfer = with_further_keys(aimless, transfer_on(Response.of(aimless, judge.deadline), judge.edges))
    if len(transfer.groups) == 1:
        return None
    outcome = decide(transfer.without(TARGET), settings.within(settings.deadline.left / 2), Log())
    if outcome.u is not None:
        search.offer(outcome.u)
    if outcome.reason is None or outcome.multiplier is None:
        return None
    if isinstance(judge, GridJudge):
        rows = np.pad(outcome.multiplier, (0, len(transfer.scale) - len(outcome.multiplier)))
        dual = Dual.of_rows(transfer, judge.time_to_go, rows)
        if not check_separator(aimless, dual, outcome.reason, judge.deadline).holds:
            return None
    keys = [key for key in outcome.conflict if key != TARGET.key]
    if len(keys) == 1:
        return f"{keys[0]} cannot hold"
    return f"{listing(keys) if keys else 'the other constraints'} cannot hold together"


def _on_finer_grids(first: GridSearch) -> tuple[GridSearch, str]:
    """The grid with the least gap, and what would have kept it from closing."""
    best, search, deadline = first, first, first.judge.deadline
    obstacle = "refining the grid did not close the gap. Set U, or intervals"
    try:
        for _ in range(_MAX_GRIDS):
            search.approach()
            if search.gap <= best.gap or (
                search.lower == 0 == best.lower and search.distance < best.distance
            ):
                best = search
            deadline.spend((1 - _SEARCH_SHARE) * deadline.seconds)
            if (finer := search.refined()) is None:
                break
            search = finer
    except OutOfTime as error:
        obstacle = str(error)
    return best, obstacle


def _described(search: Search, obstacle: str) -> Nearest:
    judge, u, miss = search.judge, search.u, search.miss
    assert u is not None and miss is not None
    # An input may pass the other rows by their rounding, and so end a little nearer than the bound.
    lower, is_close = min(search.lower, miss.distance), search.gap <= DISTANCE_GAP
    message = _miss_in_words(judge, miss.vector, miss.distance, is_close)
    if lower > 0:
        message += f" No admissible input ends nearer than {rounded_down(lower, 5)}."
    elif is_close and miss.distance > DISTANCE * judge.size:
        message += " Another input may reach it."
    if not is_close:
        message += f" Another input may end nearer than this one: {obstacle}."
    found = Nearest(
        status="found" if is_close else "undecided",
        message=message,
        distance=miss.distance,
        lower_bound=lower,
        energy=judge.transfer.energy(u),
        miss=miss.vector,
        u=u.reshape(judge.transfer.bound.shape),
        time_to_go=judge.time_to_go,
        direction=search.direction,
        problem=judge.problem,
    )
    with suppress(OutOfTime):
        found = replace(found, x=judge.states(u, judge.deadline.extended(0.1)))
    return found


def _miss_in_words(judge: Judge, miss: Floats, distance: float, is_nearest: bool) -> str:
    statement, subject = statement_of(judge.problem), "The nearest input" if is_nearest else "This input"
    if distance <= DISTANCE * judge.size:
        return f"{subject} reaches the target to within {distance:.2g}."
    told = f"{subject} ends {distance:.5g} from the target"
    if statement.target.value.any():
        told += f", which is {100 * distance / judge.size:.3g}% of the target's length"
    order = np.argsort(-np.abs(miss), kind="stable")
    shares = np.cumsum((miss[order] / distance) ** 2)
    named = order[: min(_MOST_NAMED, int(np.searchsorted(shares, _MOST_OF_IT)) + 1)]
    parts = [
        f"{statement.target_names[i]} ends {abs(miss[i]):.3g} too {'high' if miss[i] > 0 else 'low'}"
        for i in named
    ]
    if (share := shares[len(named) - 1]) > 0.995:
        return f"{told}: {listing(parts)}."
    return f"{told}. {100 * share:.0f}% of the squared miss is that {listing(parts)}."
