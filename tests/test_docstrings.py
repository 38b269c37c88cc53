"""Every public function, class and method says what its arguments are, and has an example that runs."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import pytest

import posqp
from posqp.cvxpy_model.model import CvxpyModel
from posqp.parameters.pieces import Piece
from posqp.parameters.symbols import Symbolic
from posqp.parameters.targets import FormulaTargets
from posqp.results import Result

EXPORTED = [getattr(posqp, name) for name in posqp.__all__ if name != "__version__"]
CLASSES = [*filter(inspect.isclass, EXPORTED), CvxpyModel, Piece, Symbolic, FormulaTargets]
METHODS = [
    method
    for owner in CLASSES
    for name, method in inspect.getmembers(owner, inspect.isroutine)
    if not name.startswith("_") and getattr(method, "__module__", None) not in (None, "builtins")
]
PUBLIC = {each.__qualname__: each for each in [*EXPORTED, CvxpyModel, *METHODS]}
# Users call these. Results, errors and the model only come back to them.
CALLED = [
    name
    for name, each in PUBLIC.items()
    if not (inspect.isclass(each) and issubclass(each, (Result, Exception, CvxpyModel)))
]


def test_inherited_methods_are_found():
    assert {"Result.save", "System.to_statespace", "Family.load", "CvxpyModel.solve"} <= PUBLIC.keys()


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    examples = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]) or "", {"posqp": posqp}, name, None, 0
    )
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(examples)
    plt.close("all")
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("name", CALLED)
def test_each_argument_is_described(name):
    section = inspect.getdoc(PUBLIC[name]).partition("Args:\n")[2].partition("\n\n")[0]
    described = re.findall(r"\w+", " ".join(re.findall(r"^    (\S[^:]*):", section, re.MULTILINE)))
    assert set(described) == inspect.signature(PUBLIC[name]).parameters.keys() - {"self"}
