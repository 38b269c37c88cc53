"""A cache for what the search, the checker and `verify` all ask for."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, wraps
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")


def cached_by_position(size: int) -> Callable[[Callable[_Arguments, _Value]], Callable[_Arguments, _Value]]:
    """As `lru_cache`, but keywords are no part of the key. So a value outlives the deadline of its call."""

    def decorate(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
        place: Callable[..., list[_Value]] = lru_cache(size)(lambda *key: [])

        @wraps(function)
        def cached(*key: _Arguments.args, **keywords: _Arguments.kwargs) -> _Value:
            if not (kept := place(*key)):
                kept.append(function(*key, **keywords))
            return kept[0]

        return cached

    return decorate
