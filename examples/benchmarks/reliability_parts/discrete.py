"""The referee for the discrete kinds. It solves each problem again in fractions, and reads no certificate."""

import itertools
from dataclasses import replace

import numpy as np
from flint import fmpq

from .case import BOUND_NEEDED, ENERGY, TARGET, TIE, VISIBLE, Finding, binary, exact, shown, unjudged, wrong
from .exact_qp import feasible, least_energy, solved, unweighted
from .rows import program_of, rows_of, simulate

MAX_STEPS = 10
NEVER_TRIED = (*range(1, MAX_STEPS + 1), 16, 24)
ENERGY, TARGET, VISIBLE, BOUND_NEEDED = exact([ENERGY, TARGET, VISIBLE, BOUND_NEEDED])
HAIR = fmpq(1, 10**2000)  # u < U is taken as u ≤ U (1 − HAIR), far below any number drawn

# Each reason with the rows and bounds that are in force when it is the first to apply.
STAGES = {
    "inconsistent_start": (("start",), {"signed": True, "factor": None}),
    "outside_range": (("start", "target"), {"signed": True, "factor": None}),
    "outside_cone": (("start", "target"), {"factor": None}),
    "bound_too_low": (("start", "target"), {"factor": 1}),
    "state_limit": (("start", "target", "state_limit", "x_min"), {"factor": 1}),
    "input_limit": (("start", "target", "state_limit", "x_min", "budget", "rate"), {"factor": 1}),
}
LIMITS = ("state_limit", "input_limit")
KEYS = {"start": "x0", "state_limit": "x_max"}  # of the groups of rows that a conflict names otherwise


def widened(rows):
    return [row.widened(1) for row in rows]


def corners(rows):
    """The hardest data within a tie: each limit drawn in, and each equality moved to either end."""
    choices = []
    for row in rows:
        if row.is_equality and row.tie and any(row.effect):
            choices.append([replace(row, low=v, high=v) for v in (row.low - row.tie, row.low + row.tie)])
        else:
            choices.append([row if row.is_equality else row.widened(-1)])
    return map(list, itertools.product(*choices))


def admissible(case, rows, ties=0):
    """Whether an input exists, with the strict bound taken strictly."""
    rows, factor = [row.widened(ties) for row in rows], 1 + TIE * ties
    if not feasible(program_of(case, rows, factor=factor)):
        return False
    if not (case.strict and case.U):
        return True
    return any(feasible(program_of(case, rows, factor=factor - gap)) for gap in (fmpq(1, 1000), HAIR))


def clear_of_ties(case, rows):
    """Whether no tie could make the strict bound count as touched. The problem must be feasible."""
    if not (case.strict and case.U):
        return True
    if not feasible(program_of(case, rows, factor=1 - 2 * TIE)):
        return False
    return all(
        feasible(program_of(case, moved, factor=1 - TIE))
        or not feasible(program_of(case, moved, factor=None))
        for moved in corners(rows)
    )


def input_findings(case, rows, solution):
    u, program = binary(solution.u).ravel(), program_of(case, rows)
    for value, written, floor, top in zip(u, solution.u.flat, program.lower, program.upper, strict=True):
        # On a bound such as 0.1, a double counts as the decimal that it prints as.
        if (floor is not None and written < float(floor)) or (
            top is not None and (written >= float(top) if case.strict else written > float(top))
        ):
            yield wrong("input breaks its bounds", shown(value))
    for row in rows:
        excess = row.excess(row.free + row.effect @ u)
        terms = abs(row.free) + abs(row.effect) @ abs(u)
        allowed = TARGET * max(row.size, terms)
        if row.group not in ("budget", "rate"):
            allowed = min(allowed, VISIBLE * row.size)
        if excess > allowed and allowed:
            yield wrong(f"input misses its {row.group}", f"by {shown(excess)}, beside {shown(row.size)}")
            break
    energy = program.energy(u)
    if abs(binary(solution.energy) - energy) > energy * ENERGY:
        yield wrong("energy is not the input's", f"{solution.energy} for {shown(energy)}")
    x = simulate(case, u.reshape(solution.u.shape), case.x0)
    error, size = abs(binary(solution.x) - x).max(), max(abs(x).max(), case.largest)
    if error > size * ENERGY:
        yield wrong("states are not the input's", f"off by {shown(error)}, beside {shown(size)}")


def optimum_findings(case, rows, solution):
    yield from input_findings(case, rows, solution)
    energy = binary(solution.energy).item()
    least = least_energy(program_of(case, rows))
    matches = least is not None and abs(energy - least) <= least * ENERGY
    if matches and admissible(case, rows):
        return
    if not (solution.tie or case.is_rounded):
        if least is None or matches:
            yield wrong("optimal without a tie, but infeasible")
        else:
            yield wrong("energy is not the least", f"{solution.energy} for {shown(least)}")
        return
    # The least energy is convex in the data, so within a tie it takes every value between two that it takes.
    floor = least_energy(program_of(case, widened(rows), factor=1 + TIE))
    if floor is None:
        yield wrong("optimal, but infeasible beyond a tie")
    elif energy < floor * (1 - ENERGY):
        yield wrong("energy is below the least within a tie", f"{solution.energy} for {shown(floor)}")
    elif energy > max(floor, least or 0) * (1 + ENERGY):
        highest = [least_energy(program_of(case, moved, factor=1 - TIE)) for moved in corners(rows)]
        if None not in highest and energy > max(highest) * (1 + ENERGY):
            yield wrong("energy is above the least within a tie", f"{solution.energy} for {shown(floor)}")
        elif all(value is None or energy > value * (1 + ENERGY) for value in highest):
            yield unjudged("energy of an ill-conditioned tie", f"{solution.energy}, least {shown(floor)}")


def stage_is_open(case, rows, reason, ties=0, **changes):
    groups, bounds = STAGES[reason]
    kept, bounds = [row.widened(ties) for row in rows if row.group in groups], bounds | changes
    if bounds["factor"] is not None:
        bounds["factor"] *= 1 + TIE * ties
    return not kept or feasible(program_of(case, kept, **bounds))


def touching_findings(case, rows, solution):
    unlimited = [row for row in rows if row.group in ("start", "target")]
    if not case.strict or not stage_is_open(case, rows, "bound_too_low", 1):
        yield wrong("reason is not the first that applies", "touches_bound")
    elif admissible(case, rows):
        if clear_of_ties(case, rows) or not (solution.tie or case.is_rounded):
            yield wrong("infeasible, but an input exists", "touches_bound")
    elif feasible(program_of(case, widened(unlimited), factor=1 - ENERGY)):
        # Then only the limits can force an input onto U.
        if feasible(program_of(case, widened(rows), factor=1 - ENERGY)) and not feasible(
            program_of(case, rows)
        ):
            yield wrong("reason does not apply", "touches_bound, where a tie needs no input near U")
        elif not stage_is_open(case, rows, "input_limit", 1):
            yield wrong("reason does not apply", "touches_bound, for state_limit")


def reason_findings(case, rows, solution):
    reason, order = solution.reason, list(STAGES)
    earlier = order[order.index(reason) - 1] if reason != order[0] else None
    if getattr(solution, "first_reason", None) is False:
        yield Finding("undecided", "whether the reason is the first", reason)
    elif earlier and not stage_is_open(case, rows, earlier, 1):
        yield wrong("reason is not the first that applies", f"{reason}, but {earlier} or one before")
    if not stage_is_open(case, rows, reason, 1):
        return
    if admissible(case, rows):
        if reason not in LIMITS or not solution.tie or clear_of_ties(case, rows):
            yield wrong("infeasible, but an input exists", reason)
    elif stage_is_open(case, rows, reason, factor=_clear_factor(reason)) and (
        reason not in LIMITS or admissible(case, [row for row in rows if row.group in STAGES[reason][0]], -1)
    ):
        yield wrong("reason does not apply", reason)
    elif stage_is_open(case, rows, reason, fmpq(1, 4), factor=_clear_factor(reason)):
        yield Finding("tie missed", "true as written, but a quarter of a tie would lift the reason", reason)


def _clear_factor(reason):
    return 1 - TIE if reason in LIMITS else STAGES[reason][1]["factor"]


def bound_findings(case, rows, solution):
    needed = exact(solution.bound_needed).item()
    if not stage_is_open(case, rows, "bound_too_low", 1, factor=needed * (1 + 2 * BOUND_NEEDED)):
        yield wrong("bound_needed is not enough", shown(needed))
    lower = needed * (1 - 2 * BOUND_NEEDED)
    stage = "input_limit" if solution.reason == "touches_bound" else "bound_too_low"
    if stage_is_open(case, rows, stage, factor=lower):
        yield wrong("bound_needed is more than enough", shown(needed))
    elif not stage_is_open(case, rows, "outside_cone") and stage_is_open(
        case, rows, "bound_too_low", 1, factor=lower
    ):
        yield unjudged("bound_needed of an ill-conditioned tie", shown(needed))


def conflict_findings(case, rows, solution):
    """The constraints that are named must have no input in common, with all the others dropped."""
    named = solution.conflict
    kept = [row for row in rows if KEYS.get(row.group, row.group) in named]
    factor = 1 - 2 * TIE * case.strict if "U" in named else None
    if not kept or feasible(program_of(case, kept, signed="u_min" not in named, factor=factor)):
        finding = unjudged if case.is_rounded else wrong
        yield finding("the constraints that are named do not conflict", str(named))


def solution_findings(case, solution, steps=None):
    rows = rows_of(case, steps or case.steps)
    if solution.status == "optimal":
        yield from optimum_findings(case, rows, solution)
    elif solution.status == "infeasible":
        judge = touching_findings if solution.reason == "touches_bound" else reason_findings
        yield from judge(case, rows, solution)
        if case.has_further_keys and solution.reason != "touches_bound":
            yield from conflict_findings(case, rows, solution)
        if solution.bound_needed is not None:
            yield from bound_findings(case, rows, solution)
    else:
        yield wrong("a discrete problem is never ill posed", solution.status)


def formula(case, rows):
    """The closed form's input, and the violations that it has for all, and for some, data within a tie."""
    targets = [replace(row, low=row.wanted, high=row.wanted) for row in rows if row.group == "target"]
    program = program_of(case, targets)
    spread = unweighted(case.Q, np.arange(program.M.shape[1]), program.M.T)
    try:
        gain = solved(program.M @ spread, spread.T).T
    except ZeroDivisionError:
        return None, set(), set()
    u, ties = gain @ np.array(program.low), np.array([row.tie for row in targets])
    margins = []  # name, the distance past the constraint, what a tie can change, whether equality breaks it
    for value, play, floor, top in zip(u, abs(gain) @ ties, program.lower, program.upper, strict=True):
        if floor is not None:
            margins.append(
                ("u_min" if case.u_min else "negative", floor - value, play + abs(floor) * TIE, False)
            )
        if top is not None:
            margins.append(("bound", value - top, play + abs(top) * TIE, case.strict))
    for row in rows:
        if row.group != "target":
            value, play = row.free + row.effect @ u, abs(row.effect @ gain) @ ties + row.tie
            sides = [] if row.high is None else [value - row.high]
            sides += [] if row.low is None else [row.low - value]
            margins.append((row.group, max(sides), play, False))
    certain = {name for name, past, play, _ in margins if past > play}
    possible = {name for name, past, play, strict in margins if past > -play or (strict and past == -play)}
    return u, certain, possible


def clipping_is_harmless(case, rows, u, violations):
    program, clipped = program_of(case, rows), u
    if "negative" in violations:
        clipped = np.maximum(clipped, 0)
    if "bound" in violations:
        clipped = np.array(
            [v if top is None else min(v, top) for v, top in zip(clipped, program.upper, strict=True)]
        )
    moved = any(abs(row.effect @ (clipped - u)) > row.tie for row in rows)
    return not moved and program.energy(clipped - u) <= program.energy(u) * TIE**2


def closed_form_findings(case, found):
    rows = rows_of(case, case.steps)
    u, certain, possible = formula(case, rows)
    if found.defined != (u is not None):
        yield wrong("closed form: wrongly defined or undefined", f"defined={found.defined}")
    if u is None or not found.defined:
        return
    program = program_of(case, rows)
    energy, claimed = program.energy(u), binary(found.u).ravel()
    if case.is_rounded and all(
        abs(row.effect @ (claimed - u)) <= row.tie and abs(row.wanted - row.free) * ENERGY <= row.tie
        for row in rows
        if row.group == "target"
    ):
        yield unjudged("closed form: the rounding of the pencil is large beside what the input must do")
        return
    if abs(binary(found.energy) - energy) > energy * ENERGY:
        yield wrong("closed form: energy", f"{found.energy} for {shown(energy)}")
    if max(abs(claimed - u)) > max(abs(u)) * ENERGY:
        # Along a direction that Q all but ignores, the rounding of the pencil moves the input freely.
        is_free = case.is_rounded and program.energy(claimed - u) <= energy * ENERGY**2
        yield (
            unjudged("closed form: the input turns on the pencil's rounding")
            if is_free
            else wrong("closed form: input")
        )
    overlooked = certain - set(found.violations)
    if overlooked and overlooked <= {"negative", "bound"} and clipping_is_harmless(case, rows, u, overlooked):
        yield unjudged("closed form: a violation is left out whose removal is within a tie", str(overlooked))
    elif overlooked:
        yield wrong("closed form: a violation is overlooked", str(overlooked))
    if set(found.violations) - possible:
        yield wrong("closed form: a violation is false", str(set(found.violations) - possible))


def horizon_findings(case, horizon):
    if horizon.status == "found" and horizon.steps == 0:
        if any(case.outputs @ case.x0 != case.target):
            yield wrong("no steps, though the start is not the target")
        return
    excluded = range(1, MAX_STEPS + 1)
    if horizon.status == "found":
        excluded = range(1, horizon.steps)
        yield from solution_findings(case, horizon.solution, horizon.steps)
    if horizon.status == "never":
        excluded = NEVER_TRIED
    for steps in excluded:
        rows = rows_of(case, steps)
        if admissible(case, rows) and clear_of_ties(case, rows):
            yield wrong("a horizon that works is passed over", f"{horizon.status}, but {steps} steps do")
            return
    if horizon.closed_form_steps:
        for steps in range(1, horizon.closed_form_steps + 1):
            u, certain, possible = formula(
                replace(case, u_min=None), [row for row in rows_of(case, steps) if row.group == "target"]
            )
            last = steps == horizon.closed_form_steps
            if (last and (u is None or certain)) or (not last and u is not None and not possible):
                yield wrong("closed_form_steps", f"{horizon.closed_form_steps}, see {steps} steps")
    if horizon.status == "never" and not case.hopeless:
        yield unjudged("never: true of the horizons tried, but the referee has no proof for all")
