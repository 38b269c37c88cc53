"""Tables for a paper, in LaTeX and in Markdown."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from fractions import Fraction

from posqp.comparator import compare
from posqp.core.errors import InputError
from posqp.report.content import Table, cell_text, headline, is_number, message_of, numeric_columns, tables
from posqp.report.mathematics import Math
from posqp.report.subject import subject
from posqp.results import Comparison, Result, Solution
from posqp.solver import solve

_PAGE_CHARACTERS, _PAGE_LINES, _WRAP_FROM = 74, 34, 24
_EXACT_INPUTS, _EXACT_SECONDS = 60, 2.0  # how far fractions are sought unasked

# After \begin{document}, LaTeX's \@nodocument is \relax. So one file serves alone and under \input.
_OPENING = r"""% Written by posqp. Compile this file, \input it, or copy a table. It needs no package.
\expandafter\ifx\csname @nodocument\endcsname\relax \def\posqpend{}\else
  \documentclass{article}\def\posqpend{\end{document}}\begin{document}\fi
"""
_IN_TEXT = {
    **{c: "\\" + c for c in "&%$#{}"},
    "_": r"\_",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "`": r"\`{}",
    '"': "''",
    "–": "--",
    "—": "---",
    "…": r"\ldots{}",
    "’": "'",
    "‘": "`",
    "“": "``",
    "”": "''",
    "ł": r"\l{}",
    "Ł": r"\L{}",
    "ø": r"\o{}",
    "ß": r"\ss{}",
}
_IN_MATH = {
    **{c: c for c in "<>|"},
    "−": "-",
    "≤": r"\le",
    "≥": r"\ge",
    "≠": r"\ne",
    "≈": r"\approx",
    "×": r"\times",
    "·": r"\cdot",
    "∞": r"\infty",
    "→": r"\to",
    "±": r"\pm",
    "√": r"\surd",
    "ᵀ": "{}^T",
    "⁻": "{}^-",
    "µ": r"\mu",
    **{c: "\\" + unicodedata.name(c).split()[-1].lower() for c in "αβγδεζηθικμνξπρστυφχψω"},
    **{c: "\\" + unicodedata.name(c).split()[-1].title() for c in "ΓΔΘΞΠΣΦΨΩ"},
    "λ": r"\lambda",
    "Λ": r"\Lambda",
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0307\u0308\u030a\u030c\u0327", "`'^~=.\"rvc", strict=True)
)


def _in_fractions(result: Result) -> Result:
    """A small problem's optimum again in exact arithmetic, unless that tells a different story."""
    solution = result.qp if isinstance(result, Comparison) else result
    if not isinstance(solution, Solution) or solution.u is None or solution.problem.tf is not None:
        return result
    if solution.energy_exact is not None or solution.tie or solution.u.size > _EXACT_INPUTS:
        return result
    if solution.additions:  # the problem alone has another optimum
        return result
    again = compare if isinstance(result, Comparison) else solve
    try:
        exact = again(solution.problem, exact=True, time_limit=_EXACT_SECONDS)
    except InputError:  # the system has no exact form
        return result
    return exact if headline(exact) == headline(result) else result


def markdown(result: Result) -> str:
    parts = [_markdown_text(line) for line in (*subject(result), message_of(result))]
    for table in tables(_in_fractions(result)):
        rule = ["---:" if numeric else "---" for numeric in numeric_columns(table)]
        header, *rows = ([_markdown_text(cell) for cell in row] for row in (table.header, *table.rows))
        lines = ["| " + " | ".join(row) + " |" for row in (header, rule, *rows)]
        parts += [f"**{table.title}**", "\n".join(lines)]
    return "\n\n".join(parts) + "\n"


def _markdown_text(cell: object) -> str:
    # An underscore inside a word starts no emphasis, and a bracket starts no link unless ( or [ follows.
    special = r"[\\`*|<>&$~#]|\](?=[(\[:])|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(special, r"\\\g<0>", cell_text(cell))


def latex(result: Result) -> str:
    parts = [_OPENING]
    for number, table in enumerate(tables(_in_fractions(result))):
        caption = table.title
        if number == 0:
            caption = ". ".join([table.title, *subject(result)[:1], message_of(result)])
        for index, piece in enumerate(_pieces(table)):
            parts.append(_latex_table(piece, f"{table.title}, continued" if index else caption))
            if index % 8 == 7:  # LaTeX holds only so many floats back
                parts.append("\\clearpage\n")
    return "\n".join([*parts, "\\posqpend\n"])


def _lengths(table: Table) -> list[int]:
    rows = [table.header, *table.rows]
    return [max(len(cell_text(row[j])) for row in rows) + 3 for j in range(len(table.header))]


def _pieces(table: Table) -> Iterator[Table]:
    """Parts that fit a page. Each repeats the columns that name the row."""
    widths = [length if length <= _WRAP_FROM else 18 for length in _lengths(table)]
    keys = list(range(table.keys))
    groups = [keys]
    for j in range(table.keys, len(widths)):
        if len(groups[-1]) > len(keys) and sum(widths[i] for i in groups[-1]) + widths[j] > _PAGE_CHARACTERS:
            groups.append(keys)
        groups[-1] = [*groups[-1], j]
    for group in groups:
        header, rows, lines = [table.header[j] for j in group], list[Sequence[object]](), 0
        for row in table.rows:
            cells = [row[j] for j in group]
            height = 1 + max(len(cell_text(cell)) for cell in cells) // 18
            if rows and lines + height > _PAGE_LINES:
                yield Table(table.title, header, rows)
                rows, lines = [], 0
            rows.append(cells)
            lines += height
        yield Table(table.title, header, rows)


def _latex_table(table: Table, caption: str) -> str:
    lengths = _lengths(table)
    long = [length for length in lengths if length > _WRAP_FROM]
    spare = max(0.3, 1 - (sum(lengths) - sum(long)) / _PAGE_CHARACTERS)
    columns = ["r" if numeric else "l" for numeric in numeric_columns(table)]
    openings = [""] * len(lengths)
    for j, length in enumerate(lengths):
        if length > _WRAP_FROM:
            columns[j], openings[j] = f"p{{{spare / len(long) - 0.04:.2f}\\linewidth}}", r"\raggedright "

    def line(row: Sequence[object]) -> str:
        cells = (opening + _latex_cell(cell) for opening, cell in zip(openings, row, strict=True))
        return "    " + " & ".join(cells) + (r" \tabularnewline" if long else r" \\")

    return "\n".join(
        [
            r"\begin{table}[htbp]",
            r"  \centering\small\renewcommand{\arraystretch}{1.2}",
            rf"  \caption{{{_latex_text(caption)}}}\smallskip",
            rf"  \begin{{tabular}}{{{''.join(columns)}}}",
            r"    \hline",
            line(table.header),
            r"    \hline",
            *map(line, table.rows),
            r"    \hline",
            r"  \end{tabular}",
            "\\end{table}\n",
        ]
    )


def _latex_cell(cell: object) -> str:
    text = cell_text(cell)
    if isinstance(cell, Math) and (formula := cell.latex()):
        return f"${formula}$"
    if isinstance(cell, Fraction) and cell.denominator != 1:
        return rf"${'-' if cell < 0 else ''}\frac{{{abs(cell.numerator)}}}{{{cell.denominator}}}$"
    if is_number(cell) and text != cell_text(None):
        text = re.sub(r"e\+?(-?)0*(\d+)", r"\\times 10^{\1\2}", text)
        return "$" + text.replace("inf", r"\infty") + "$"
    return _latex_text(text)


def _latex_text(text: str) -> str:
    return "".join(map(_latex_character, cell_text(text))).replace("$$", " ")


def _latex_character(character: str) -> str:
    """Plain ASCII that any engine sets. What it has no sign for becomes a code point such as U+4E2D."""
    if character in _IN_TEXT:
        return "{\\$}" if character == "$" else _IN_TEXT[character]
    if character in _IN_MATH:
        return f"${_IN_MATH[character]}$"
    if character.isascii():
        return character
    base, *marks = list(unicodedata.normalize("NFKD", character))
    if base.isascii() and base.isalnum():
        script = {"<super>": "^", "<sub>": "_"}.get(unicodedata.decomposition(character).partition(" ")[0])
        if script:
            return f"${{}}{script}{base}$"
        if len(marks) == 1 and marks[0] in _ACCENTS:
            return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"
