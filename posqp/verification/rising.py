"""A test of a problem's rows, repeated at rising precision until it gives an answer."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import numpy as np

from posqp.arithmetic.precise import Ambiguous
from posqp.arithmetic.signs import precisions
from posqp.core.settings import Deadline, OutOfTime
from posqp.formulation.transfer import Transfer
from posqp.qp.prove.rows import Rows

_Answer = TypeVar("_Answer")


def settle(transfer: Transfer, deadline: Deadline, test: Callable[[Rows], _Answer | None]) -> _Answer | None:
    """The test's first answer. None if precision or time runs out before it gives one."""
    with np.errstate(all="ignore"), suppress(OutOfTime):
        with suppress(np.linalg.LinAlgError):
            if (answer := test(Rows.of(transfer))) is not None:
                return answer
        if transfer.finer is None:
            return None
        for field in precisions(transfer.entries, deadline):
            if field.rational and transfer.precise is None:
                break
            deadline.spend()
            with suppress(Ambiguous, np.linalg.LinAlgError), field.active():
                if (answer := test(Rows.of(transfer, field))) is not None:
                    return answer
    return None
