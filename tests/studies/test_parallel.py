import io
import itertools
import operator
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import loky
import numpy as np
import pandas as pd
import pytest
import scipy.io
from threadpoolctl import threadpool_info, threadpool_limits

import posqp
from posqp.arithmetic.precise import Field
from posqp.cli import main
from posqp.core.settings import Deadline
from posqp.studies.parallel import Workers

PAPER = Path(__file__).parents[2] / "examples" / "bounded_paper.toml"
POINTS = 120


def sweep_words(path):
    return ["sweep", str(PAPER), "--vary", f"Q=1:{POINTS}", "--output", str(path)]


def assert_complete(path):
    """The paper's energy is 20/333 at Q = 2, and a scalar Q only scales it."""
    table = pd.read_csv(path)
    assert list(table.Q) == list(range(1, POINTS + 1))
    assert list(table.energy) == pytest.approx(list(table.Q * 10 / 333))


def test_workers_share_the_cores(monkeypatch):
    for name in [name for name in os.environ if name.endswith("_THREADS")]:
        monkeypatch.delenv(name)
    scipy.io.mmwrite(io.BytesIO(), np.eye(2))  # this loads a library that reports 0 threads
    with threadpool_limits(os.cpu_count(), user_api="blas"):
        answers = [pools for _, pools in Workers(2, None).run(operator.call, [threadpool_info] * 2)]
    assert all(answers)
    assert all(pool["num_threads"] <= max(1, os.cpu_count() // 2) for pools in answers for pool in pools)


def test_processes_start_while_a_thread_holds_the_precision():
    with ThreadPoolExecutor(1) as thread, Field(192, Deadline.after(60)).active():
        rows = thread.submit(posqp.sweep, posqp.load(PAPER), Q=[2, 4], exact=True, jobs=2).result(60).rows
    assert [row["energy_exact"] for row in rows] == ["20/333", "40/333"]


def test_a_script_needs_no_main_guard(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        f"import posqp\nprint(posqp.sweep(posqp.load({str(PAPER)!r}), Q=[1, 2], jobs=2).message)"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert (done.stdout, done.stderr) == ("2 points: 2 agree.\n", "")


def test_cancelled_tasks_end_the_run():
    pool, handed_out = ThreadPoolExecutor(1), threading.Event()

    def work(task):
        if task == 1:
            handed_out.wait(60)
            pool.shutdown(wait=False, cancel_futures=True)

    answers = Workers(1, pool).run(work, [0, 1, 2])
    assert next(answers) == (0, None)
    handed_out.set()
    with pytest.raises(posqp.Error, match="cancelled"):
        list(answers)
    with pytest.raises(posqp.Error, match="workers stopped"):
        posqp.solve_many(posqp.load(PAPER), [[1, 1]], executor=pool)


class Unread:
    """A million values that must be counted, and not listed."""

    def __len__(self):
        return 10**6

    def __iter__(self):
        raise AssertionError("the values were read")


def test_too_many_problems_are_refused_before_they_are_listed(capsys):
    problem = posqp.load(PAPER)
    with pytest.raises(posqp.InputError, match="2,000,000 points"):
        posqp.sweep(problem, Q=Unread(), U=[1, 2])
    with pytest.raises(posqp.InputError, match="points or more"):
        posqp.sweep(problem, Q=range(1, 1001), U=itertools.count(1))
    with pytest.raises(posqp.InputError, match="1,000,000,000,000 transitions"):
        posqp.solve_many(problem, Unread(), pairs=True)
    many = np.broadcast_to(1.0, (10**9, 2))
    with pytest.raises(posqp.InputError, match="1,000,000,000 transitions"):
        posqp.solve_many(problem, many, many)
    assert main(["sweep", str(PAPER), "--vary", "Q=0.5:1.5:999999", "--vary", "U=0.5:1.5:999999"]) != 0
    assert "999,998,000,001 points" in capsys.readouterr().err


def test_a_dead_process_is_an_error_and_not_a_row():
    with pytest.raises(posqp.Error, match="workers stopped"):
        list(Workers(2, None).run(os._exit, [1, 1]))


def test_a_run_ends_quietly_while_a_task_waits_for_a_process(monkeypatch, caplog):
    class Crowded(loky.ProcessPoolExecutor):
        def submit(self, work, *task):
            for _ in range(10 if task == (600,) else 0):
                super().submit(work, *task)
            return super().submit(work, *task)

    monkeypatch.setattr(loky, "ProcessPoolExecutor", Crowded)
    answers = Workers(2, None).run(time.sleep, [0, 600])
    assert next(answers) == (0, None)
    answers.close()
    assert not caplog.text


def test_a_run_that_ends_takes_its_tasks_from_the_callers_executor():
    begun, ended = [], threading.Event()

    def work(task):
        begun.append(task)
        return task == 0 or ended.wait(600)

    with ThreadPoolExecutor(1) as pool:
        answers = Workers(1, pool).run(work, [0, 1, 2])
        assert next(answers) == (0, True)
        answers.close()
        ended.set()
    assert 2 not in begun


# Ctrl-C reaches the whole group, and a kill only the parent.
STOPS = {"Ctrl-C": "os.killpg(0, signal.SIGINT)", "kill": "os.kill(os.getpid(), signal.SIGKILL)"}
STOPPED_AFTER_FIVE_ROWS = """
import os, signal, sys
from posqp.cli import main
from posqp.studies.sweep_table import SweepTable

def add(table, *row, add=SweepTable.add):
    add(table, *row)
    if len(table.found) == 5:
        {stop}

SweepTable.add = add
sys.exit(main())
"""


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize("stop", STOPS)
def test_a_stopped_sweep_resumes(tmp_path, stop):
    path, script = tmp_path / "out.csv", STOPPED_AFTER_FIVE_ROWS.format(stop=STOPS[stop])
    process = subprocess.Popen(
        [sys.executable, "-c", script, *sweep_words(path), "--jobs", "2"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=partial(signal.signal, signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    )
    try:
        complaint = process.communicate(timeout=300)[1]  # the pipe ends only when the workers do
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert "Traceback" not in complaint and len(pd.read_csv(path)) == 5
    assert stop == "kill" or (process.returncode == 130 and "resume" in complaint)
    assert main([*sweep_words(path), "--resume"]) == 0
    assert_complete(path)


@pytest.mark.skipif(os.name != "posix", reason="needs to suspend a process")
def test_dask_survives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    path = tmp_path / "out.csv"
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
    )
    with cluster, ThreadPoolExecutor(1) as background:
        victim = cluster.workers[0].pid
        os.kill(victim, signal.SIGSTOP)  # it keeps the tasks that it is sent, so the sweep cannot end first
        status = background.submit(main, [*sweep_words(path), "--scheduler", cluster.scheduler_address])
        while not (status.done() or (path.exists() and path.read_text().count("\n") > 5)):
            time.sleep(0.01)
        was_running = not status.done()
        os.kill(victim, signal.SIGKILL)
        assert was_running and status.result(timeout=300) == 0
        with distributed.Client(cluster) as client:
            batch = posqp.solve_many(posqp.load(PAPER), [[1, 1], [2, 2]], executor=client.get_executor())
    assert_complete(path)
    assert batch.energies == pytest.approx([20 / 333, 80 / 333])
