"""Cells of a table that LaTeX sets as mathematics."""

import re

_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|mu|nu|xi|rho|sigma|tau|phi|chi|psi|omega"
)
_SIGNS = {"≤": r"\le ", "≥": r"\ge ", "…": r"\ldots ", "*": r"\,"}


class Math(str):
    """A formula or an inequality, as SymPy reads it, which LaTeX sets as mathematics."""

    def latex(self) -> str | None:
        """None unless every character is one that mathematics can hold."""
        if not re.fullmatch(r"[\w .+\-*/()<>=≤≥…]*", self, re.ASCII):
            return None
        text = re.sub(r"(?<![\d.])[A-Za-z_]\w*", lambda name: _letter(name[0]), self)
        text = re.sub(r"\*\*(\d+)", r"^{\1}", text)
        if quotient := re.fullmatch(r"(?:\(([^()]*)\)|([^()/ ]+))/(?:\(([^()]*)\)|(\w+))", text):
            text = rf"\frac{{{quotient[1] or quotient[2]}}}{{{quotient[3] or quotient[4]}}}"
        return "".join(_SIGNS.get(character, character) for character in text)


def _letter(name: str) -> str:
    if _GREEK.fullmatch(name):
        return rf"{{\{name}}}"
    return name if name.isalpha() and len(name) == 1 else r"\mathit{" + name.replace("_", r"\_") + "}"
