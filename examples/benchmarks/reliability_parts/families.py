"""Which family each problem's number belongs to. A number means the same in every run."""

import itertools

import numpy as np

from .draw import FAMILIES as FIRST
from .wider import WIDER

FAMILIES = FIRST | WIDER
_FIRST_WIDER = 10**6  # the wider systems count from here
_TURNS, _WIDER_TURNS = (
    [name for name, (share, _) in families.items() for _ in range(share)] for families in (FIRST, WIDER)
)


def family_of(number):
    turns = _TURNS if number < _FIRST_WIDER else _WIDER_TURNS
    return turns[number * 37 % len(turns)]  # the stride spreads each family over a short run


def numbers_in(families):
    """The problems of these families, in order and without end."""
    for turn in itertools.count():
        for first, count in ((0, len(_TURNS)), (_FIRST_WIDER, len(_WIDER_TURNS))):
            numbers = range(first + turn * count, first + (turn + 1) * count)
            yield from (number for number in numbers if family_of(number) in families)


def draw(seed, number):
    return FAMILIES[family_of(number)][1](np.random.default_rng([seed, number]))
