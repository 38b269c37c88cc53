"""Text that survives in a paper: embedded TrueType fonts, and a font for every character of a name."""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from typing import Any

from matplotlib import font_manager, rc_context, rcParams
from matplotlib.figure import Figure
from matplotlib.text import Text

_PLACEHOLDERS = ("Last Resort", "LastResort")  # fonts that have a box for every character


class PaperFigure(Figure):
    """Journals refuse matplotlib's default Type 3 fonts, and the choice is only read when saving."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*arguments, **options)


def drawable(character: str) -> str:
    """The character if some installed font has it, and otherwise its code point."""
    if character.isascii() or _family_with(character, _chosen_font()) is not None:
        return character
    return f"[U+{ord(character):04X}]"


def add_fallbacks(axes: Any) -> None:
    for text in axes.findobj(Text):
        rare = sorted({character for character in text.get_text() if not character.isascii()})
        if families := [family for each in rare if (family := _family_with(each, _chosen_font()))]:
            text.set_fontfamily([*rcParams["font.family"], *dict.fromkeys(families)])


def _chosen_font() -> Any:
    return font_manager.findfont(font_manager.FontProperties())


@cache
def _family_with(character: str, chosen: Any) -> str | None:
    """Empty where the chosen font has the character, and None where no font has."""
    if font_manager.get_font(chosen).get_char_index(ord(character)):
        return ""
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        if font.style == "normal" and font.weight == 400 and not font.name.startswith(_PLACEHOLDERS):
            with suppress(OSError, RuntimeError):  # a font that is gone or damaged
                if font_manager.get_font(font.fname).get_char_index(ord(character)):
                    return font.name
    return None
