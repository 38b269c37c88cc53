"""Running many tasks: here, on this machine's processes, or on any executor."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from queue import SimpleQueue
from typing import Any, TypeVar

from posqp.core.data import read_count
from posqp.core.errors import Error, InputError
from posqp.core.witness import counted
from posqp.results import Result

MAX_PROBLEMS = 1_000_000  # in one batch or sweep
_MAX_JOBS = 1_024
_IN_FLIGHT = 512  # tasks that a caller's executor holds at once; each carries a copy of the problem
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

Task = TypeVar("Task")
Answer = TypeVar("Answer")


class Study(Result):
    """The answers to many tasks, with a row for each."""

    message: str
    rows: list[dict[str, Any]]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.message.removesuffix('.')})"

    def _table(self) -> tuple[list[str], list[list[object]]]:
        return list(self.rows[0]), [list(row.values()) for row in self.rows]


@dataclass(frozen=True)
class Workers:
    jobs: int
    executor: futures.Executor | None

    @classmethod
    def read(cls, jobs: object, executor: object) -> Workers:
        count = read_count("jobs", jobs, _MAX_JOBS)
        if executor is not None and not isinstance(executor, futures.Executor):
            raise InputError(
                f"executor: found {type(executor).__name__}, expected a concurrent.futures executor, "
                "such as a Dask client's get_executor()"
            )
        if executor is not None and count > 1:
            raise InputError("jobs: found beside an executor, which has its own workers, expected only one")
        return cls(count, executor)

    def run(self, work: Callable[[Task], Answer], tasks: list[Task]) -> Iterator[tuple[Task, Answer | str]]:
        """Each task as it finishes, with its answer, or with the text of what it raised."""
        jobs = min(self.jobs, len(tasks))
        try:
            if self.executor is not None:
                yield from _submit(self.executor, work, tasks, _IN_FLIGHT, cancels=True)
            elif jobs > 1:
                with _processes(jobs) as pool:  # it ends its own tasks, and crashes on a cancelled one
                    yield from _submit(pool, work, tasks, jobs, cancels=False)
            else:
                yield from ((task, attempt(partial(work, task))) for task in tasks)
        except (futures.BrokenExecutor, futures.CancelledError) as error:
            raise Error(
                "the workers stopped: one was killed, ran out of memory or was cut off, "
                "or their tasks were cancelled"
            ) from error


def attempt(work: Callable[[], Answer]) -> Answer | str:
    """The answer, or one line on why there is none: one failure must not cost the other answers."""
    try:
        return work()
    except (futures.BrokenExecutor, futures.CancelledError):
        raise
    except Exception as error:
        return " ".join(f"{type(error).__name__}: {error}".split())


def tally(noun: str, rows: list[dict[str, Any]], column: str) -> str:
    """Text such as "5 points: 3 agree, 2 differ.", with the first error if there is one."""
    counts = Counter(row[column] for row in rows)
    parts = ", ".join(f"{count:,} {status}" for status, count in counts.most_common())
    first = next((f" The first error is {row['error']}" for row in rows if row.get("error")), "")
    return f"{counted(len(rows), noun)}: {parts}.{first}"


@contextmanager
def progress_bar(shown: bool, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """A function that advances a bar on standard error."""
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = (BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    # No refreshing thread: an executor may fork, and a fork copies the locks that other threads hold.
    with Progress(*columns, console=Console(stderr=True), auto_refresh=False, transient=True) as bar:
        task = bar.add_task("", total=total, completed=done)
        yield lambda count: bar.update(task, advance=count, refresh=True)


def _submit(
    executor: futures.Executor, work: Callable[[Task], Answer], tasks: list[Task], at_once: int, cancels: bool
) -> Iterator[tuple[Task, Answer | str]]:
    """With `cancels`, a run that ends early takes back the tasks that have not begun."""
    waiting = iter(tasks)
    running: dict[futures.Future[Answer], Task] = {}
    # Callbacks, since `futures.wait` never learns of a task that an executor's shutdown cancelled.
    finished: SimpleQueue[futures.Future[Answer]] = SimpleQueue()
    try:
        while True:
            for task in islice(waiting, at_once - len(running)):
                try:
                    future = executor.submit(work, task)
                except RuntimeError as error:  # it was shut down
                    raise futures.CancelledError from error
                running[future] = task
                future.add_done_callback(finished.put)
            if not running:
                return
            future = finished.get()
            yield running.pop(future), attempt(future.result)
    finally:
        if cancels:
            for future in running:
                future.cancel()


@contextmanager
def _processes(jobs: int) -> Iterator[futures.Executor]:
    """Fresh interpreters that share the cores, leave Ctrl-C to this process, and end with the block.

    A fork would copy the locks that other threads hold, and the standard library's fresh interpreters run
    the user's script again. Those of loky do neither.
    """
    import loky
    from threadpoolctl import threadpool_info

    # No more than this process may use. Some libraries report 0, which as a limit would mean every core.
    allowed = max((pool["num_threads"] for pool in threadpool_info()), default=_cores())
    threads = max(1, min(_cores() // jobs, allowed))
    environment = dict.fromkeys(_THREAD_VARIABLES, str(threads))
    environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = "1e15"  # a large problem is no leak
    pool = loky.ProcessPoolExecutor(jobs, initializer=_start_worker, initargs=(os.getpid(),), env=environment)
    try:
        with _ctrl_c_held_back():  # the workers inherit this, and so print no traceback while they load
            pool.submit(int)
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


@contextmanager
def _ctrl_c_held_back() -> Iterator[None]:
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()


def _end_with(parent: int) -> None:
    """The workers of a killed process would otherwise wait for tasks forever."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
