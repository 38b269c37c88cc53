"""The commands that give a problem and solve nothing: new, example and export."""

from argparse import Namespace
from pathlib import Path

from posqp.cli.common import Commands, Exit, add_command, add_file_options, add_output, read_problem
from posqp.core.errors import InputError
from posqp.report.saving import save


def add_commands(commands: Commands) -> None:
    new = add_command(commands, "new", _new, "print a commented problem file")
    new.add_argument("kind", metavar="KIND", help="discrete, fractional, descriptor or continuous")
    example = add_command(commands, "example", _example, "list the bundled problems, or print one")
    example.add_argument("name", nargs="?", metavar="NAME", help="the problem to print")
    export = add_command(commands, "export", _export, "write the QP's matrices for other tools")
    add_file_options(export)
    add_output(export, "-o", "--output", formats=(".npz", ".mat"), required=True, help="write")


def _new(args: Namespace) -> int:
    from posqp.files.templates import template

    print(template(args.kind), end="")
    return Exit.PROVED


def _example(args: Namespace) -> int:
    examples = _bundled()
    if args.name is None:
        width = max(map(len, examples), default=0)
        for name, text in examples.items():
            print(f"{name:{width}}  {text.splitlines()[0].removeprefix('# ')}")
    elif (name := args.name.removesuffix(".toml")) in examples:
        print(examples[name], end="")
    else:
        raise InputError(f"example: found {args.name!r}, expected one of {', '.join(examples)}")
    return Exit.PROVED


def _bundled() -> dict[str, str]:
    """A wheel has the examples inside the package, and a clone has them beside it."""
    package = Path(__file__).parent.parent
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "examples"
    return {path.stem: path.read_text(encoding="utf-8") for path in sorted(folder.glob("*.toml"))}


def _export(args: Namespace) -> int:
    problem = read_problem(args)
    for path in args.output:
        save(problem, path)
    return Exit.PROVED
