"""Tasks as people write them. Each works or fails clearly, and the next one on its slot is well."""

from __future__ import annotations

import asyncio
import functools
import logging
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import chdir
from dataclasses import dataclass

import pytest

from dagrun import Dag, LocalCluster, context, limits, task


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("unruly")


@pytest.fixture(scope="module")
def one_slot(folder):
    with chdir(folder):
        cluster = LocalCluster(1, home=folder / ".dagrun")
    with cluster:
        yield cluster


@task
def take_stock():
    print("out")
    print("err", file=sys.stderr)
    logging.getLogger("mine").warning("logged")
    os.write(1, b"raw\n")
    return os.getcwd(), os.environ.get("LEFT_BEHIND"), "PATH" in os.environ, sys.stdin.read()


@pytest.fixture
def attempt(one_slot, folder):
    """Run a task, and then check on its slot. Returns the step, its output and its log."""

    def attempt(function):
        dag = Dag(on_failure="continue")
        step = dag.add(task(function).options(id="it", keep=True))
        stock = dag.add(take_stock.options(needs=[step], always=True))
        run = one_slot.submit(dag)
        result = run.wait(120, check=False)
        assert result[stock] == (str(folder), None, True, "")
        assert run.logs("take_stock") == {
            ("take_stock", 1): "out\nerr\nWARNING mine: logged\nraw\n"
        }
        it = result.steps["it"]
        return (
            it,
            result["it"] if it.status == "succeeded" else None,
            "".join(run.logs("it").values()),
        )

    return attempt


def test_megabytes_of_prints_leave_a_bounded_log_with_the_last_lines(attempt):
    def chatter():
        for number in range(40):
            print(f"{number} {'x' * 99}\n" * 10_000, end="")
        print("the end")

    step, _, log = attempt(chatter)
    assert step.status == "succeeded"
    assert len(log) <= limits.LOG_BYTES
    assert log.startswith("... earlier output left out ...\n39 x")
    assert log.endswith("the end\n")


def test_standard_input_is_empty(attempt):
    step, _, _ = attempt(lambda: input("name? "))
    assert step.error.type == "EOFError"
    assert attempt(lambda: subprocess.check_output(["cat"]))[1] == b""


def change_folder_and_environment():
    os.chdir("/")
    os.environ["LEFT_BEHIND"] = "1"
    del os.environ["PATH"]


def close_the_streams():
    for stream in (sys.stdin, sys.stdout, sys.stderr):
        stream.close()


def close_the_descriptors():
    os.close(1)
    os.close(2)


def replace_the_streams():
    sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115


def take_over_logging():
    logging.basicConfig(filename=os.devnull, level=logging.CRITICAL, force=True)


def take_over_signals():
    signal.signal(signal.SIGUSR2, signal.SIG_DFL)


def leave_a_thread():
    threading.Thread(target=threading.Event().wait).start()


@pytest.mark.parametrize(
    "mischief",
    [
        change_folder_and_environment,
        close_the_streams,
        close_the_descriptors,
        replace_the_streams,
        take_over_logging,
        take_over_signals,
        leave_a_thread,
    ],
)
def test_what_a_task_changes_does_not_reach_the_next(attempt, mischief):
    step, _, _ = attempt(mischief)
    assert (step.error, step.attempts) == (None, 1)


def test_threads_see_the_steps_context(attempt):
    def threaded():
        with ThreadPoolExecutor(2) as threads:
            return list(threads.map(lambda _: context().step_id, range(2)))

    assert attempt(threaded)[1] == ["it", "it"]


def square(number):
    return number * number


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_multiprocessing_works(attempt, method):
    def parallel():
        starter = multiprocessing.get_context(method)
        with starter.Pool(1) as pool, ProcessPoolExecutor(1, starter) as executor:
            return pool.map(square, [2, 3]), executor.submit(abs, -4).result()

    step, output, _ = attempt(parallel)
    assert output == ([4, 9], 4), step.error


def test_asyncio_run_and_generators_work(attempt):
    assert attempt(lambda: asyncio.run(asyncio.sleep(0, "slept")))[1] == "slept"
    assert attempt(lambda: (number * 2 for number in range(3)))[1] == [0, 2, 4]


@dataclass
class Order:
    total: int


def doubled(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return 2 * function(*args, **kwargs)

    return wrapper


@task
@doubled
def total_of(order: Order) -> int:
    return order.total


def test_a_decorated_task_with_postponed_annotations_gets_its_record(one_slot):
    (dag := Dag()).add(total_of, {"total": 21})
    assert one_slot.submit(dag).wait().output == 42


def test_an_exception_that_cannot_be_pickled_or_printed_is_reported(attempt):
    def raises():
        class Awkward(Exception):
            def __init__(self, first, second):
                self.lock = threading.Lock()

            def __str__(self):
                raise RuntimeError

        raise Awkward(1, 2)

    step, _, _ = attempt(raises)
    assert (step.status, step.error.type) == ("failed", "Awkward")
    assert "raise Awkward(1, 2)" in step.error.traceback


def test_a_forked_copy_that_falls_out_of_the_task_does_not_become_a_slot(attempt):
    def forks():
        if (pid := os.fork()) == 0:
            sys.exit(3)
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    assert attempt(forks)[1] == 3


def test_a_module_that_fails_to_import_on_the_worker_fails_its_step(one_slot, tmp_path):
    (tmp_path / "moody.py").write_text(
        f"import os\nfrom dagrun import task\nassert os.getpid() == {os.getpid()}, 'not here'\n"
        "@task\ndef work(): ...\n"
    )
    (tmp_path / "moody.yaml").write_text("include: [moody.py]\nsteps: {work: {task: work}}")
    error = one_slot.submit(tmp_path / "moody.yaml").wait(check=False).error
    assert (error.step, error.type, error.message) == ("work", "AssertionError", "not here")
    assert 'moody.py", line 3' in error.traceback


def test_a_cache_that_cannot_work_fails_no_step():
    def use_up_threads():
        def refuse(thread):
            raise RuntimeError("can't start new thread")

        threading.Thread.start = refuse
        return bytes(100_000)

    dag = Dag()
    lookup = dag.add(use_up_threads)
    dag.output([dag.add(len, lookup), dag.add(len, lookup)])
    assert dag.run(slots=1).output == [100_000, 100_000]
