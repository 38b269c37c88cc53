"""Which family each problem's number belongs to. A number means the same in every run."""

import itertools

import numpy as np

from .constrained import CONSTRAINED
from .draw import FAMILIES as FIRST
from .wider import WIDER

FAMILIES = FIRST | WIDER | CONSTRAINED
_BLOCK = 10**6  # each set of families counts from its own multiple of this
_TURNS = [
    [name for name, (share, _) in families.items() for _ in range(share)]
    for families in (FIRST, WIDER, CONSTRAINED)
]


def family_of(number):
    turns = _TURNS[min(number // _BLOCK, len(_TURNS) - 1)]
    return turns[number * 37 % len(turns)]  # the stride spreads each family over a short run


def numbers_in(families):
    """The problems of these families, in order and without end."""
    for turn in itertools.count():
        for block, turns in enumerate(_TURNS):
            first = block * _BLOCK + turn * len(turns)
            yield from (
                number for number in range(first, first + len(turns)) if family_of(number) in families
            )


def draw(seed, number):
    return FAMILIES[family_of(number)][1](np.random.default_rng([seed, number]))
