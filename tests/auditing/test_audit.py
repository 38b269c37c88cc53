import json
from dataclasses import replace
from pathlib import Path

import pytest

import posqp
from posqp.auditing.audit import PAPERS
from posqp.auditing.claim import FAILS
from posqp.auditing.claims import fractional as claims_fractional


@pytest.mark.parametrize("paper", PAPERS)
def test_each_computation_bears_out_its_finding(paper):
    found = posqp.audit(paper)
    assert [f.where for f in found.findings if not f.as_recorded] == []
    assert found.ok and len(json.loads(json.dumps(found.to_dict()))["findings"]) == len(PAPERS[paper].claims)
    assert all(f.counterexample is not None for f in found.findings if f.verdict == FAILS)


def test_a_wrong_computation_fails_the_audit(monkeypatch):
    def wrong(problem, **options):
        return replace(posqp.compare(problem, **options), verdict="differ")

    monkeypatch.setattr(claims_fractional, "compare", wrong)
    found = posqp.audit("fractional")
    assert not found.ok and "fractional, Example 3" in found.message


def test_an_unknown_paper_is_refused():
    with pytest.raises(posqp.InputError, match="expected one of bounded, fractional, descriptor, circuits"):
        posqp.audit("kalman")


def test_a_paper_is_named_by_anything_that_spells_it():
    assert list(posqp.audit(Path("Fractional")).titles) == ["fractional"]
