"""Users' text, made safe for a terminal."""

import re

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Spell out the control characters, with which a name could recolour or rewrite the screen."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
