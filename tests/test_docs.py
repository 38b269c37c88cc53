"""Every code block of the README and the manual runs, and so does every bundled example."""

import json
import re
import shlex
import shutil
import sys
import tomllib
from contextlib import nullcontext, redirect_stdout
from pathlib import Path
from types import ModuleType

import matplotlib.pyplot as plt
import pytest

from posqp.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(?:<!-- file: (\S+) -->\n+)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def run_line(line):
    """One line of a shell block, in this process. It may use && and >, and nothing else of the shell."""
    for command in line.split(" && "):
        program, *words = shlex.split(command, comments=True)
        assert program == "posqp" and "|" not in words, f"cannot run: {line}"
        target = words[-1] if words[-2:-1] == [">"] else None
        with (
            open(target, "w", encoding="utf-8") if target else nullcontext(sys.stdout) as output,
            redirect_stdout(output),
        ):
            try:
                status = main(words[:-2] if target else words)
            except SystemExit as stop:  # --help and --version
                status = stop.code
        assert status == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    module = ModuleType("manual_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    text = page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        name, language, code = block.groups()
        if name:
            Path(name).write_text(code, encoding="utf-8")
        elif language == "python":
            padding = "\n" * text.count("\n", 0, block.start(3))  # so that a traceback shows the page's line
            exec(compile(padding + code, page, "exec"), vars(module))
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("posqp "):
                    run_line(line)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    for name, anchor in re.findall(r"\]\(([^):#\s]*)(?:#([^)]*))?\)", prose):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings], name


def test_the_table_of_layers_is_the_contract():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["importlinter"]
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    table = page.partition("| Layer |")[2].partition("\n\n")[0]
    rows = [re.findall(r"`(\w+)", line.split("|")[1]) for line in table.splitlines()[2:]]
    assert ["__main__", *map(" | ".join, rows)] == contracts["contracts"][0]["layers"]


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.toml")), ids=lambda path: path.stem)
def test_example_has_a_proved_optimum(example, capsys):
    assert main(["compare", str(example), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["qp"]["status"] == "optimal"
