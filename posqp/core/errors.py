"""The errors that posqp raises, and the loading of optional libraries."""

import importlib
from types import ModuleType


class Error(Exception):
    """The base of every error that posqp raises.

    Example:
        >>> issubclass(posqp.InputError, posqp.Error)
        True
    """


class InputError(Error, ValueError):
    """Bad input. The message names the key or file, what was found and what was expected.

    Example:
        >>> try:
        ...     posqp.Problem(posqp.DiscreteSystem(2, 1), xf=[5], steps=0)
        ... except posqp.InputError as error:
        ...     print(str(error).partition(",")[0])
        steps: found 0
    """


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f'{purpose} needs {module}. In a clone of posqp, run: pip install ".[{extra}]"'
        ) from error
