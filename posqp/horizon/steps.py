"""The fewest steps that any admissible input needs, beside the papers' add-one-step procedure."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from posqp.core.data import Floats, nearest_floats
from posqp.core.errors import InputError
from posqp.core.settings import DEFAULT_MAX_STEPS, OutOfTime, Settings
from posqp.core.tolerances import TIE
from posqp.core.witness import counted, listing
from posqp.formulation.constraints import BOUND, BY_VIOLATION, KINDS, NEGATIVE, REASONS, START, X_MAX
from posqp.formulation.formulate import formulate
from posqp.formulation.stepped import pinned_states, stepped_dynamics
from posqp.formulation.transfer import Transfer
from posqp.horizon.never import NeverSearch, Solver
from posqp.horizon.never_proof import LAST_REASON, Never, can_wait, keys_by_step
from posqp.papers.closed_form import formula, stops_after
from posqp.problem import Problem, further_keys
from posqp.qp.prove.rows import Rows
from posqp.qp.prove.separator import check_separator
from posqp.results import Certificate, Horizon, Solution

_PATIENCE = 6  # undecided horizons, after which the search stops looking for a way round them
# Shares of the time limit: for each attempt at `never`, for the last attempt, and for the papers' procedure.
_PROOF_SHARE, _LAST_PROOF_SHARE, _PROCEDURE_SHARE = 0.04, 0.4, 0.1
_REASON_STEPS = 64  # the longest horizon, or twice the states, at which an earlier reason is looked into
_EARLIER_REASON = "Whether an earlier reason applies too was not settled."


def fewest_steps(problem: Problem, settings: Settings, limit: int, solve: Solver) -> Horizon:
    with np.errstate(all="ignore"):
        search = _Search(problem, settings, limit, solve)
        stop, procedure = _papers_procedure(search)
    solution = search.best if search.status == "found" else None
    return Horizon(
        status=search.status,
        message=f"{search.message} {procedure}".strip(),
        steps=solution.problem.steps if solution else None,
        closed_form_steps=stop,
        **_saved(search.never),
        solution=solution,
        problem=problem,
    )


def fewest_steps_solution(problem: Problem, settings: Settings, solve: Solver) -> Solution:
    """What `solve` returns for a problem without `steps`."""
    with np.errstate(all="ignore"):
        search = _Search(problem, settings, DEFAULT_MAX_STEPS, solve)
        search.seek_first_reason()
    if search.status == "found" and search.best:
        return replace(search.best, message=f"{search.message} {search.best.message}")
    if search.never:
        return Solution(
            status="infeasible",
            message=search.message if search.has_first_reason else f"{search.message} {_EARLIER_REASON}",
            reason=search.reason,
            first_reason=search.has_first_reason,
            tie=search.never.tie,
            certificate=Certificate("rational", **_saved(search.never)),
            problem=problem,
        )
    return Solution(status="undecided", message=f"{search.message} Give steps to try one.", problem=problem)


def _saved(never: Never | None) -> dict[str, Any]:
    """What `check_never` needs to test the proof again."""
    if never is None or never.direction is None:
        return {}
    return {
        "separator": nearest_floats(never.direction),
        "separator_exact": never.direction,
        "depth": never.depth,
    }


class _Search:
    """Every horizon up to `excluded` is proved infeasible, and `best` is the shortest proved feasible."""

    def __init__(self, problem: Problem, settings: Settings, limit: int, solve: Solver) -> None:
        for key in keys_by_step(problem):
            raise InputError(f"{key}: found a bound for each step, expected one that holds at every horizon")
        self.problem, self.settings, self.limit, self._solve = problem, settings, limit, solve
        self.excluded = 0
        self.best: Solution | None = None
        self.never: Never | None = None
        self._shortest = limit + 1
        self._undecided: dict[int, str] = {}
        self._never_search = NeverSearch(problem, solve)
        self._separator: Floats | None = None  # of the last horizon that was solved and failed
        # Places in REASONS: the latest that an excluded horizon has, and the latest shown to be first there.
        self._latest = self._first = 0
        self._separated = REASONS[0]  # the reason that goes with the separator
        if can_wait(problem):
            self._bracket_and_bisect()
        else:
            self._scan()

    @property
    def status(self) -> str:
        if self.never:
            return "never"
        if self.excluded + 1 < self._shortest:
            return "undecided"
        return "found" if self.best else "not_within_limit"

    @property
    def message(self) -> str:
        if self.never:
            checked = self.never.depth > 1 and not can_wait(self.problem)
            since = (
                f"shorter ones fail one by one, and from {_steps(self.never.depth)} on " if checked else ""
            )
            tie = " This holds for data within rounding (1e-12) of these." if self.never.tie else ""
            return f"No horizon reaches the target: {since}{self.never.why}.{tie}"
        if self.status == "found":
            return f"The shortest horizon is {_steps(self._shortest)}."
        if self.status == "not_within_limit":
            return f"No horizon up to {_steps(self.limit)} reaches the target; a longer one is not ruled out."
        first = min(steps for steps in self._undecided if steps > self.excluded)
        known = [f"It is more than {_steps(self.excluded)}."] if self.excluded else []
        known += [f"It is at most {_steps(self._shortest)}."] if self.best else []
        obstacle = f"At {_steps(first)}: {self._undecided[first]}"
        return " ".join(["The shortest horizon is undecided.", *known, obstacle])

    @property
    def reason(self) -> str:
        """One that applies at every horizon, the short ones too."""
        assert self.never is not None
        if self.never.depth == 1 or can_wait(self.problem):
            return self.never.reason
        return REASONS[max(REASONS.index(self.never.reason), self._latest)]

    @property
    def has_first_reason(self) -> bool:
        """Whether some horizon is known at which no earlier reason applies."""
        earliest = 0 if pinned_states(self.problem) else 1
        return max(self._first, earliest) >= REASONS.index(self.reason)

    def seek_first_reason(self) -> None:
        """Go on to longer horizons, until one rules out the earlier reasons or one of those is proved."""
        settings = self.settings.within(_PROOF_SHARE * self.settings.deadline.seconds)
        steps, longest = self.excluded, max(_REASON_STEPS, 2 * self.problem.system.n)
        with suppress(OutOfTime, InputError):
            while self.never and not self.has_first_reason and steps <= longest:
                settings.deadline.spend()
                unlimited = self.problem.replace(steps=steps, **dict.fromkeys(_limits_from(self.reason)))
                transfer = formulate(unlimited, settings.deadline)
                solution = self._solve(unlimited, settings, transfer)
                self._note_first(solution)
                # A proof at a greater depth covers the horizons before it only where an input can wait.
                covered = steps == self.excluded or can_wait(self.problem)
                if covered and solution.reason and not self.has_first_reason:
                    earlier = REASONS[REASONS.index(self.reason) - 1]
                    if proof := self._never_search.attempt(solution, transfer, settings, earlier):
                        self.never = proof
                steps *= 2

    def _note_first(self, solution: Solution) -> None:
        if solution.status == "optimal":
            self._first = max(self._first, REASONS.index(self.reason))
        elif solution.reason and solution.first_reason:
            self._first = max(self._first, REASONS.index(solution.reason))

    def _scan(self) -> None:
        ends = (self.limit, _budget_runs_out(self.problem))
        while self.status == "undecided" and not self._undecided:
            steps = self.excluded + 1
            self._try(steps, extend=steps.bit_count() == 1 or steps in ends, share=1)

    def _bracket_and_bisect(self) -> None:
        steps = 0
        while steps < self.limit and not (self.best or self.never) and len(self._undecided) < _PATIENCE:
            steps = min(max(1, 2 * steps), self.limit)
            self._try(steps, extend=True, share=0.5)
        while not self.never and len(self._undecided) < 2 * _PATIENCE:
            untried = [q for q in range(self.excluded + 1, self._shortest) if q not in self._undecided]
            if not untried:
                return
            # Without a feasible horizon to work down from, the short ones are the likeliest to be decided.
            below = [q for q in untried if q < min(self._undecided, default=0)]
            choices = below if below and not self.best else untried
            self._try(choices[len(choices) // 2], extend=False, share=0.5)

    def _try(self, steps: int, *, extend: bool, share: float) -> None:
        """Solve one horizon in a share of the time left. With `extend`, a failure may go on to `never`."""
        deadline = self.settings.deadline
        try:
            deadline.spend()
            problem = self.problem.replace(steps=steps)
            transfer = formulate(problem, deadline)
        except (OutOfTime, InputError) as obstacle:  # the InputError is that of a horizon too large to hold
            self._undecided[steps] = f"{obstacle}."
            return
        if (
            not extend
            and self._separator is not None
            and _separates(self._separator, self._separated, transfer)
        ):
            self.excluded = steps
            return
        settings = replace(self.settings.within(share * deadline.left), narrows_conflict=extend)
        solution = self._solve(problem, settings, transfer)
        if solution.status == "optimal":
            self.best, self._shortest = solution, steps
        elif solution.status == "infeasible" and solution.reason:
            self.excluded, self._separated = steps, solution.reason
            self._latest = max(self._latest, REASONS.index(solution.reason))
            self._note_first(solution)
            self._separator = solution.certificate.separator if solution.certificate else None
            if extend:
                seconds = deadline.seconds * (_LAST_PROOF_SHARE if steps == self.limit else _PROOF_SHARE)
                seconds = max(seconds, deadline.seconds - deadline.left)  # or as long as the search so far
                self.never = self._never_search.attempt(solution, transfer, self.settings.within(seconds))
        else:
            self._undecided[steps] = solution.message


def _budget_runs_out(problem: Problem) -> float:
    """The first horizon at which a positive u_min alone spends more than the budget."""
    if problem.u_min is None or problem.budget is None:
        return np.inf
    forced = problem.u_min > 0
    affordable = np.min(problem.budget[forced] / problem.u_min[forced], initial=np.inf) * (1 + 4 * TIE)
    return float(np.floor(affordable)) + 1 - stepped_dynamics(problem).lead


def _limits_from(reason: str) -> list[str]:
    """The keys of the limits that have no part in any reason before this one."""
    first = max(REASONS.index(reason), REASONS.index(X_MAX.reason))
    return [kind.key for kind in KINDS if first <= REASONS.index(kind.reason) <= REASONS.index(LAST_REASON)]


def _separates(y: Floats, reason: str, transfer: Transfer) -> bool:
    """Whether a nearby horizon's separator proves the same reason here, which saves solving this one."""
    if reason == "inconsistent_start":
        return False
    return check_separator(Rows.of(transfer.relaxed(reason).first_rows(transfer.targets)), y).firm


def _papers_procedure(search: _Search) -> tuple[int | None, str]:
    """Where adding one step at a time first gives a closed form with 0 ≤ u < U, and a sentence on it."""
    problem, name = search.problem, "The papers' add-one-step procedure"
    # A closed form within its bounds is a feasible input, unless it breaks rows that the papers do not have.
    more_rows = problem.x_max is not None or bool(pinned_states(problem) or further_keys(problem))
    if search.never and not more_rows:
        return None, f"{name} runs forever."
    settings = search.settings.within(_PROCEDURE_SHARE * search.settings.deadline.seconds)
    for steps in range(1 if more_rows else search.excluded + 1, search.limit + 1):
        try:
            settings.deadline.spend()
            stops = stops_after(problem, steps, settings)
        except (OutOfTime, InputError):
            stops = None
        if stops is None:
            return None, f"{name} does not stop before {_steps(steps)}, and was followed no further."
        if stops:
            flaw = _flaw(problem.replace(steps=steps), search.settings) if more_rows else ""
            return steps, f"{name} stops at {_steps(steps)}{flaw}."
    return None, f"{name} does not stop within {_steps(search.limit)}."


def _flaw(problem: Problem, settings: Settings) -> str:
    names = {START: "the start x0", X_MAX: "the limits x_max"}
    try:
        violations = formula(problem, formulate(problem, settings.deadline), settings).violations
    except OutOfTime:
        return ""
    kinds = [BY_VIOLATION[name] for name in violations]
    broken = [names.get(kind, kind.key) for kind in kinds if kind not in (NEGATIVE, BOUND)]
    return f", with an input that breaks {listing(broken, len(broken))}" if broken else ""


def _steps(count: int) -> str:
    return counted(count, "step")
