"""`audit`: the four papers' examples and claims, computed afresh and set beside what is printed."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from posqp.auditing.claim import Claim
from posqp.auditing.claims import bounded, circuits, descriptor, fractional
from posqp.core.errors import InputError
from posqp.core.witness import listing
from posqp.problem import Problem
from posqp.results import Result

PAPERS = {
    "bounded": bounded.PAPER,
    "fractional": fractional.PAPER,
    "descriptor": descriptor.PAPER,
    "circuits": circuits.PAPER,
}


@dataclass(frozen=True)
class Finding:
    paper: str
    where: str
    printed: str
    verdict: str  # as recorded
    found: str  # by this run
    as_recorded: bool
    counterexample: Problem | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Audit(Result):
    """`ok` says that each computation bore out its recorded finding, not that each claim holds."""

    ok: bool
    message: str
    titles: dict[str, str]
    findings: tuple[Finding, ...]

    def _table(self) -> tuple[list[str], list[list[object]]]:
        return ["claim", "as printed", "finding", "what posqp computes"], [
            [
                f"{f.paper}, {f.where}",
                f.printed,
                f.verdict if f.as_recorded else "DEPARTS from the record",
                f.found,
            ]
            for f in self.findings
        ]


def audit(paper: str | None = None) -> Audit:
    """Compute the papers' examples and claims afresh, and set each beside what is printed.

    Args:
        paper: "bounded", "fractional", "descriptor" or "circuits". All four by default.

    Returns:
        An Audit. Each of its `findings` has the claim as `printed`, a `verdict`, what was `found`, and a
        `counterexample` where the claim fails. `ok` says that this run bore out the recorded verdicts.

    Example:
        >>> [f.verdict for f in posqp.audit("bounded").findings if f.where == "Theorem 5"]
        ['does not hold']
    """
    if paper is not None and str(paper).lower() not in PAPERS:
        raise InputError(f"paper: found {paper!r}, expected one of {', '.join(PAPERS)}")
    names = list(PAPERS) if paper is None else [str(paper).lower()]
    findings = tuple(_finding(name, claim) for name in names for claim in PAPERS[name].claims)
    tally = "; ".join(
        f"{verdict}: {count}" for verdict, count in Counter(f.verdict for f in findings).items()
    )
    departures = [f"{f.paper}, {f.where}" for f in findings if not f.as_recorded]
    message = f"{len(findings)} claims were computed ({tally}). "
    if departures:
        message += f"These depart from the record, a fault in posqp: {listing(departures)}."
    else:
        message += "All are as recorded. Our copies are machine-read, so a misprint may be the copy's."
    titles = {name: PAPERS[name].title for name in names}
    return Audit(ok=not departures, message=message, titles=titles, findings=findings)


def _finding(paper: str, claim: Claim) -> Finding:
    evidence = claim.compute()
    return Finding(
        paper,
        claim.where,
        claim.printed,
        claim.verdict,
        evidence.found,
        bool(evidence.as_recorded),
        evidence.counterexample,
    )
