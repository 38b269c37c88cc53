"""A name with a leading underscore is used only in the module that defines it."""

import ast
from pathlib import Path

import posqp

OF_THE_STANDARD_LIBRARY = {"_replace", "_asdict", "_fields", "_exit", "_SubParsersAction"}
# Each study lays out its own table, and `own_table` is the one way to it.
HOOKS = {("results.py", "_table")}


def foreign_members(source):
    defined, used = set(), set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            own = isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")
            if not own:
                used.add(node.attr)
            elif isinstance(node.ctx, ast.Store):
                defined.add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used.update(alias.name for alias in node.names)
    private = {name for name in used if name.startswith("_") and not name.endswith("__")}
    return private - defined - OF_THE_STANDARD_LIBRARY


def test_no_module_reaches_into_another():
    package = Path(posqp.__file__).parent
    found = {
        (path.relative_to(package).as_posix(), name)
        for path in package.rglob("*.py")
        for name in foreign_members(path.read_text(encoding="utf-8"))
    }
    assert found == HOOKS


def test_the_search_finds_members_and_imports():
    assert foreign_members("from a import _b\nproblem.system._data\nself._own") == {"_b", "_data"}
