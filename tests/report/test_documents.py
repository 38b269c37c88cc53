import base64
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from markdown_it import MarkdownIt

import posqp
from posqp.report.html import page
from posqp.report.tables import latex, markdown

PAPER = posqp.Problem(posqp.DiscreteSystem([[0, 3], [2, 0]], [0, 1]), [1, 1], 4, Q=2, U="1/3")
NAMES = ["<b>_a_|b & $\\frac{$", "[l](x) *50%* ~#^ α₁ żółć"]
NAMED = posqp.Problem(
    posqp.DiscreteSystem([[0.5, 1], [0, 1]], "identity", state_names=NAMES, input_names=NAMES), [1, 1], 3
)


class Parsed(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.addresses, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_page_is_self_contained_and_names_stay_text(tmp_path):
    parsed = Parsed(page(posqp.compare(NAMED)))
    assert not parsed.tags & {"b", "script", "link"}
    assert {f"{NAMES[0]}, optimum", "Certificate", "multiplier", "gramian invertible"} <= set(parsed.texts)
    assert [address.partition(";")[0] for address in parsed.addresses] == [
        *["data:image/png"] * 3,
        "data:application/json",
    ]
    (tmp_path / "problem.json").write_bytes(base64.b64decode(parsed.addresses[-1].partition(",")[2]))
    assert posqp.load(tmp_path / "problem.json") == NAMED


def test_the_page_of_a_dense_network_stays_small_and_says_what_it_leaves_out():
    A = np.random.default_rng(0).random((200, 200)) / 200
    text = page(posqp.solve(posqp.Problem(posqp.DiscreteSystem(A, "identity"), np.ones(200), 5)))
    assert len(text.encode()) < 3e6 and "the first 6 of 200 inputs" in text


def test_a_notebook_gets_a_fragment_of_any_result():
    parsed = Parsed(posqp.verify(posqp.solve(PAPER))._repr_html_())
    assert "table" in parsed.tags and "html" not in parsed.tags


def test_tables_have_the_papers_fractions():
    comparison = posqp.compare(PAPER)
    assert "| optimum | optimal | 20/333 |" in markdown(comparison)
    assert r"$1$ & $\frac{6}{37}$ & $\frac{6}{37}$" in latex(comparison)


def test_long_fractions_become_decimals():
    problem = posqp.Problem(posqp.DiscreteSystem(0.123456789, 1), [1], 2)
    assert f"| {1 / (1 + 0.123456789**2):.6g} |" in markdown(posqp.solve(problem, exact=True))


def test_markdown_shows_names_as_they_are():
    parsed = Parsed(MarkdownIt().enable("table").render(markdown(posqp.solve(NAMED))))
    assert set(NAMES) <= set(parsed.texts) and not parsed.tags & {"a", "b", "em"}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_alone_and_under_input(tmp_path):
    (tmp_path / "named.tex").write_text(latex(posqp.compare(NAMED)), encoding="ascii")
    (tmp_path / "wide.tex").write_text(latex(posqp.sweep(PAPER, U=[1e-9, 1], steps=range(2, 24))))
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\begin{document}\input{wide}\input{named}\typeout{went on}\end{document}"
    )
    for name in ("named", "paper"):
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", name]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
        assert run.returncode == 0 and (tmp_path / f"{name}.pdf").exists(), run.stdout
    assert "went on" in run.stdout and "Float too large" not in run.stdout
