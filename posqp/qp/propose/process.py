"""A call in a process of its own, which the deadline or Ctrl-C can end at any moment."""

import faulthandler
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from posqp.core.settings import Deadline, OutOfTime

_Answer = TypeVar("_Answer")
_START_SECONDS = 0.3  # to load Python and NumPy
_LONGEST_SECONDS = 1e6  # the system's timers overflow on much more


def call_apart(function: Callable[..., _Answer], arguments: tuple[Any, ...], deadline: Deadline) -> _Answer:
    """Raises OutOfTime at the deadline, and ChildProcessError if the process gives no answer."""
    deadline.spend(_START_SECONDS)
    seconds = min(deadline.left, _LONGEST_SECONDS)
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve({seconds!r})"],
            input=pickle.dumps((function, arguments)),
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            capture_output=True,
            timeout=seconds,
            check=True,
        )
    except subprocess.TimeoutExpired:
        raise OutOfTime(f"it would pass the time limit of {deadline.seconds:g} s") from None
    except (subprocess.CalledProcessError, OSError) as error:
        raise ChildProcessError(str(error)) from error
    answer: _Answer = pickle.loads(done.stdout)
    return answer


def _serve(seconds: float) -> None:
    # In case the caller is killed. Unlike a Python thread, this timer runs while a solver holds the GIL.
    faulthandler.dump_traceback_later(seconds + 1, exit=True)
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # solvers print
        function, arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(function(*arguments), answer)
