"""`falsify`: run a formula over many problems, and reduce a failure to a small counterexample."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from posqp.core.data import Floats, read
from posqp.core.errors import InputError
from posqp.core.settings import DEFAULT_TIME_LIMIT, Settings
from posqp.formulation.formulate import formulate
from posqp.problem import Problem
from posqp.results import Result
from posqp.solver import needs_grid
from posqp.verification.printed import Printed
from posqp.verification.shrink import complexity, shrink
from posqp.verification.verify import Referee

_SKIPPED = ("skipped", "undecided")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Falsification(Result):
    """How often a formula gave the optimum, and the simplest failure that was found."""

    ok: bool
    message: str
    tried: int
    optimal: int
    outcomes: Mapping[str, int]
    counterexample: Problem | None = None
    failure: str | None = None  # what goes wrong on the counterexample
    original: Problem | None = None  # the given problem that the counterexample was reduced from

    def _table(self) -> tuple[list[str], list[list[object]]]:
        return ["outcome", "problems"], [[name, count] for name, count in self.outcomes.items()]


@dataclass(frozen=True)
class _Trial:
    status: str
    message: str = ""


def falsify(
    formula: Callable[[Problem], Any],
    problems: Iterable[Problem],
    *,
    assume: Callable[[Problem], object] | None = None,
    time_limit: float = DEFAULT_TIME_LIMIT,
) -> Falsification:
    """Test a formula against the proved optimum, and reduce a failure to a small counterexample.

    Args:
        formula: A function from a Problem to its inputs, one row a step, or to a result that has them.
        problems: Each with `steps` or `intervals`. Those without a proved optimum are skipped.
        assume: A function that says whether a problem meets the formula's assumptions. Others are skipped,
            and the counterexample meets them too.
        time_limit: Bounds, in seconds, each solve and the reduction of the counterexample.

    Returns:
        A Falsification. `ok` says that all problems `tried` gave the optimum, which is evidence, not proof.

    Example:
        >>> found = posqp.falsify(posqp.closed_form, posqp.random_problems(5, structure="monomial"))
        >>> found.ok, found.tried
        (True, 5)
    """
    if not callable(formula):
        raise InputError(f"formula: found {type(formula).__name__}, expected a function of a Problem")
    if not isinstance(problems, Iterable | Problem):
        raise InputError(f"problems: found {type(problems).__name__}, expected a list of Problems")

    def run(problem: Problem) -> _Trial:
        if needs_grid(problem) or not (problem.steps or problem.intervals):
            raise InputError(
                "problems: found one without steps or intervals, expected a fixed count of inputs"
            )
        if assume is not None and not assume(problem):
            return _Trial("skipped")
        return _trial(formula, Referee(problem, Settings.read(time_limit=time_limit), formulate(problem)))

    listed = [problems] if isinstance(problems, Problem) else problems
    trials = [(problem, run(problem)) for problem in listed]
    outcomes = dict(Counter(trial.status for _, trial in trials).most_common())
    judged = [(problem, trial) for problem, trial in trials if trial.status not in _SKIPPED]
    failures = [(problem, trial) for problem, trial in judged if trial.status != "optimal"]
    counts: dict[str, Any] = {
        "tried": len(judged),
        "optimal": outcomes.get("optimal", 0),
        "outcomes": outcomes,
    }
    message = f"The formula gave the optimum on {counts['optimal']} of {len(judged)} problems."
    if len(judged) < len(trials):
        message += f" {len(trials) - len(judged)} more had no proved optimum, or were not assumed."
    if not failures:
        if judged:
            message += " That is evidence, not proof."
        return Falsification(ok=bool(judged), message=message, **counts)
    # A wrong answer says more than no answer.
    original, first = min(failures, key=lambda pair: (pair[1].status == "no_answer", complexity(pair[0])))
    smallest = shrink(
        original, lambda problem: run(problem).status == first.status, Settings.read(time_limit=time_limit)
    )
    failure = run(smallest).message
    return Falsification(
        ok=False,
        message=f"{message} It fails on the counterexample. {failure}",
        counterexample=smallest,
        failure=failure,
        original=original,
        **counts,
    )


def _trial(formula: Callable[[Problem], Any], referee: Referee) -> _Trial:
    if referee.solution.status != "optimal":
        return _Trial("skipped")
    try:
        with np.errstate(all="ignore"):
            answer = formula(referee.problem)
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        return _Trial("no_answer", f"The formula raised {type(error).__name__}: {error}.")
    answer = getattr(answer, "u", answer)
    if answer is None or _is_not_finite(answer):
        return _Trial("no_answer", "The formula gave no finite inputs, yet there is an optimum.")
    u: Floats = read("formula", answer, tiny=True).value
    verdict = referee.judge_either_order(Printed(u, np.zeros(u.shape)))
    return _Trial(verdict.status, verdict.message)


def _is_not_finite(answer: object) -> bool:
    entries = np.array(answer, dtype=object).ravel()
    return any(isinstance(entry, float) and not abs(entry) <= 1e300 for entry in entries)
