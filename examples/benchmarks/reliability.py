"""Put seeded random problems to posqp, and have referees that share nothing with it judge each answer.

    python examples/benchmarks/reliability.py --count 5000 --jobs 2
    python examples/benchmarks/reliability.py --count 100 --family near-ties --family low-orders
    python examples/benchmarks/reliability.py --seed 3 --only 417  # rerun one, and print it as Python
    python examples/benchmarks/reliability.py --seed 3 --show 417 > problem.json

Each problem counts once, under the first of these that applies. The first two give exit status 1.

    wrong        a referee refutes a claim, or `verify` rejects posqp's own result
    crashed      posqp raised an exception
    overran      a call used more CPU time than its time_limit allows
    undecided    posqp gave no answer, or refused the problem
    unjudged     the referee could not tell
    unconfirmed  right, but `verify` leaves it unchecked
    tie missed   infeasible, which is true as written, where the rule for ties allowed more
    right        every claim was checked and holds
"""

import argparse
import itertools
import json
import signal
import sys
import time
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial

import numpy as np
from reliability_parts import continuous, discrete, free, held
from reliability_parts.case import OUTCOMES, Finding, unjudged, wrong
from reliability_parts.families import FAMILIES, draw, family_of, numbers_in
from threadpoolctl import threadpool_limits

import posqp

SYSTEM_KEYS = ("E", "A", "B", "alpha", "C", "A_delayed", "B_delayed")
REFEREE_SECONDS = 3


class OutOfTime(BaseException):
    """Not an Exception, so that no handler in the code under test swallows it."""


@contextmanager
def cpu_limit(seconds):
    def stop(*_):
        raise OutOfTime

    if not hasattr(signal, "setitimer"):  # Windows
        yield
        return
    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def split_keys(case):
    keys = case.as_keys()
    name = f"{keys.pop('kind').title()}System"
    return name, {key: keys.pop(key) for key in SYSTEM_KEYS if key in keys}, keys


def call_for(case, number):
    """The function to call and its options. Each family meets both solvers."""
    if case.steps or case.tf:
        return "compare", {"solver": ("auto", "osqp")[number // 100 % 2]}
    return "shortest_horizon", {} if case.kind == "continuous" else {"max_steps": discrete.MAX_STEPS}


def as_python(case, number):
    def arguments(keys):
        return ", ".join(f"{key}={value!r}" for key, value in keys.items())

    name, system, keys = split_keys(case)
    function, options = call_for(case, number)
    return (
        f"system = posqp.{name}({arguments(system)})\n"
        f"problem = posqp.Problem(system, {arguments(keys)})\n"
        f"print(posqp.{function}(problem, {arguments(options)}))"
    )


def timed(function, argument, findings, time_limit, **options):
    """The call's result, or None. A crash or an overrun is added to the findings."""
    # compare gives the closed form a quarter as long again.
    allowed = 1.2 * time_limit * (1.25 if function == "compare" else 1) + 0.5
    began, result = time.process_time(), None
    try:
        with cpu_limit(2 * allowed):
            result = getattr(posqp, function)(argument, time_limit=time_limit, **options)
    except OutOfTime:
        pass
    except posqp.InputError as error:
        findings.append(Finding("undecided", f"{function} refuses", str(error)))
    except Exception as error:
        findings.append(Finding("crashed", f"{function}: {type(error).__name__}", str(error)))
    seconds = time.process_time() - began
    if seconds > allowed:
        findings.append(Finding("overran", function, f"{seconds:.1f} s"))
    return result


def own_bound_findings(case, solution):
    if solution is None or solution.status != "optimal":
        return
    bound = solution.certificate.lower_bound
    if abs(solution.energy - bound) > 1.01 * case.energy_allowed * solution.energy:
        side = "below" if solution.energy < bound else "far above"
        yield wrong(f"energy is {side} its own lower bound", f"{solution.energy} and {bound}")


def verdict_findings(case, report):
    """The referees judge both sides, so the verdict need only follow from them."""
    qp, formula = report.qp, report.closed_form
    if report.verdict == "undecided":
        if qp.status != "undecided" and formula.decided:
            yield Finding("undecided", "verdict", report.message)
        return
    expected = "agree"
    if qp.status != "optimal":
        expected = qp.status
    elif not formula.defined:
        expected = "qp_only"
    elif formula.violations:
        expected = "differ"
    elif (case.tolerance or case.aim) and report.verdict == "differ" and qp.energy < formula.energy:
        expected = "differ"  # the closed form aims at the exact target, and a cheaper one will do
    if report.verdict != expected:
        yield wrong("verdict", f"{report.verdict} for {expected}")
    if report.verdict == "agree" and abs(qp.energy - formula.energy) > 3 * case.energy_allowed * qp.energy:
        yield wrong("verdict", f"agree, with energies {qp.energy} and {formula.energy}")


def referee_findings(case, result):
    referee = continuous if case.kind == "continuous" else discrete
    if case.tf and case.has_further_keys:
        referee = held if case.intervals else free
    if isinstance(result, posqp.Horizon):
        if result.status == "undecided":
            yield Finding("undecided", "horizon", result.message)
        else:
            yield from own_bound_findings(case, result.solution)
            yield from referee.horizon_findings(case, result)
        return
    yield from verdict_findings(case, result)
    yield from own_bound_findings(case, result.qp)
    if result.closed_form.decided:
        yield from referee.closed_form_findings(case, result.closed_form)
    else:
        yield Finding("undecided", "closed form", result.closed_form.message)
    if result.qp.status == "undecided":
        yield Finding("undecided", "optimum", result.qp.message)
    else:
        yield from referee.solution_findings(case, result.qp)


def verify_findings(result, findings, time_limit):
    solution = result.solution if isinstance(result, posqp.Horizon) else result.qp
    if solution is None or solution.status not in ("optimal", "infeasible"):
        return
    checked = timed("verify", json.loads(json.dumps(result.to_dict())), findings, time_limit)
    if checked is not None and checked.status == "rejected":
        findings.append(wrong("verify rejects posqp's own result", checked.message))
    elif checked is not None and not checked.ok:
        findings.append(Finding("unconfirmed", f"verify leaves {solution.status} unchecked", checked.message))


def examine(seed, time_limit, number):
    """What was found about one problem, worst first, and the CPU seconds that it took."""
    began, case, findings = time.process_time(), draw(seed, number), []
    name, system, keys = split_keys(case)
    function, options = call_for(case, number)
    result = None
    try:
        problem = posqp.Problem(getattr(posqp, name)(**system), **keys)
    except posqp.InputError as error:  # such as a pencil that is too close to call
        findings.append(Finding("undecided", "the problem is refused", str(error)))
    except Exception as error:
        findings.append(Finding("crashed", f"Problem: {type(error).__name__}", str(error)))
    else:
        result = timed(function, problem, findings, time_limit, **options)
    if result is not None:
        verify_findings(result, findings, time_limit)
        try:
            with cpu_limit(REFEREE_SECONDS), np.errstate(all="ignore"):
                for finding in referee_findings(case, result):
                    findings.append(finding)
        except OutOfTime:
            findings.append(unjudged("the referee ran out of time"))
        except Exception as error:  # one failure must not lose the whole run
            findings.append(unjudged("the referee failed", repr(error)))
    findings.sort(key=lambda finding: OUTCOMES.index(finding.outcome))
    return findings, time.process_time() - began


def start_worker():
    """Load the libraries before any call is timed."""
    threadpool_limits(1)
    posqp.verify(posqp.compare(posqp.Problem(posqp.ContinuousSystem(-1, 1), xf=[0.5], tf=1, U=1)).qp)


def print_summary(tally, seconds, numbers_by_kind):
    print(f"\n| family | {' | '.join(OUTCOMES)} | CPU s |\n|---|{'--:|' * (len(OUTCOMES) + 1)}")
    for family in (*FAMILIES, "all"):
        if family in seconds:
            counts = " | ".join(str(tally[family, outcome]) for outcome in OUTCOMES)
            print(f"| {family} | {counts} | {seconds[family]:.1f} |")
    print("\n| outcome | kind | problems | the first |\n|---|---|--:|---|")
    for outcome, kind in sorted(numbers_by_kind, key=lambda key: (OUTCOMES.index(key[0]), key[1])):
        numbers = sorted(numbers_by_kind[outcome, kind])
        print(f"| {outcome} | {kind} | {len(numbers)} | {', '.join(map(str, numbers[:5]))} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--family", action="append", choices=FAMILIES, metavar="NAME", help=", ".join(FAMILIES)
    )
    parser.add_argument("--time-limit", type=float, default=1.0, help="for each call to posqp, in seconds")
    parser.add_argument("--only", type=int, metavar="K", help="print problem K as Python, and run it alone")
    parser.add_argument("--show", type=int, metavar="K", help="print problem K as a problem file")
    args = parser.parse_args()
    if args.show is not None:
        print(json.dumps(draw(args.seed, args.show).as_keys()))
        return 0
    numbers = list(itertools.islice(numbers_in(args.family or FAMILIES), args.count))
    if args.only is not None:
        numbers, case = [args.only], draw(args.seed, args.only)
        print(f"# {family_of(args.only)}: {case.label}\n{as_python(case, args.only)}\n", flush=True)
    tally, seconds, numbers_by_kind = Counter(), Counter(), defaultdict(set)
    with ProcessPoolExecutor(args.jobs, initializer=start_worker) as pool:
        results = pool.map(partial(examine, args.seed, args.time_limit), numbers)
        for number, (findings, spent) in zip(numbers, results, strict=True):
            for family in (family_of(number), "all"):
                tally[family, findings[0].outcome if findings else "right"] += 1
                seconds[family] += spent
            for finding in findings:
                numbers_by_kind[finding.outcome, finding.kind].add(number)
                if finding.outcome in OUTCOMES[:3] or args.only is not None:
                    heading = f"{number} ({family_of(number)}) {finding.outcome}"
                    print(f"{heading}: {finding.kind}. {finding.detail}", flush=True)
    print_summary(tally, seconds, numbers_by_kind)
    return int(tally["all", "wrong"] + tally["all", "crashed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
