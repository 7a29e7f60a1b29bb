"""The tasks of these tests. Each attempt leaves a line in a file, which no crash can take back."""

import asyncio
import ctypes
import json
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

from dagrun import PermanentError, context, task
from tests.support.waiting import wait_until

_FOREVER = 600


def _perform(folder, deeds, inputs):
    """Do the deed for this attempt. The last one serves for all later attempts."""
    from celery import current_task

    here = context()
    line = {"pid": os.getpid(), "worker": os.getppid(), "at": time.time()}
    with Path(folder, f"{here.step_id}.starts").open("a") as starts:
        print(json.dumps(line | {"message": current_task.request.id}), file=starts)
    print(f"{here.step_id} says hello")
    for deed in deeds[min(here.attempt, len(deeds)) - 1].split("+"):
        _DEEDS[deed](Path(folder), here.step_id)
    return {"attempt": here.attempt, "pid": os.getpid(), "inputs": list(inputs)}


@task(batch=False)
def act(folder, deeds, *inputs):
    return _perform(folder, deeds, inputs)


@task
def mate(folder, deeds, *inputs):
    """Like `act`, in batches."""
    return _perform(folder, deeds, inputs)


@task
def act_on(deeds, folder):
    """Like `act`, for a map over deeds."""
    return _perform(folder, deeds, ())


@task
def echo(value=None):
    return value


@task
def ones(size):
    return b"\1" * size


@task
def digest(value, *others):
    return [len(value), value.count(1)]


@task
def opaque():
    return range(3).__iter__()


@task
def leak(secret):
    print(secret, os.environ["DAGRUN_REDIS_URL"])
    raise ValueError(f"{secret!r} is refused by {os.environ['DAGRUN_REDIS_URL']}")


@task
def tabulate():
    import numpy
    import pandas
    import pyarrow

    numbers = numpy.arange(300_000)
    return [numbers, pyarrow.table({"n": numbers}), pandas.DataFrame({"n": numbers})]


def _wait(folder, step):
    wait_until((folder / f"{step}.go").exists, _FOREVER)


def _wait_holding_the_gil(folder, step):
    gate = shlex.quote(str(folder / f"{step}.go"))
    ctypes.PyDLL(None).system(f"until [ -e {gate} ]; do sleep 0.1; done".encode())


def _stick_in_c(folder, step):
    """Lock a mutex twice, with the GIL held. No signal ends that."""
    libc, mutex = ctypes.PyDLL(None), ctypes.create_string_buffer(128)
    libc.pthread_mutex_init(mutex, None)
    libc.pthread_mutex_lock(mutex)
    libc.pthread_mutex_lock(mutex)


def _ignore_stops(folder, step):
    while True:
        try:
            (folder / f"{step}.deaf").touch()
            time.sleep(_FOREVER)
        except BaseException:
            continue


def _spawn(folder, step):
    """Start a child, one that ignores SIGTERM, one in a session of its own, and an orphan."""
    sleep = f"sleep {_FOREVER}"
    pids = [
        subprocess.Popen(["sh", "-c", script], start_new_session=is_apart).pid
        for script, is_apart in [(sleep, False), (f"trap '' TERM; {sleep}", False), (sleep, True)]
    ]
    pids.append(int(subprocess.check_output(f"{sleep} >/dev/null & echo $!", shell=True)))
    (draft := folder / f"{step}.draft").write_text(json.dumps(pids))
    draft.rename(folder / f"{step}.children")


def _fork_and_exit(folder, step):
    if (pid := os.fork()) == 0:
        sys.exit(7)
    assert os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == 7


def _kill_worker_once(folder, step):
    if not (mark := folder / f"{step}.killed").exists():
        mark.touch()
        os.kill(os.getppid(), signal.SIGKILL)
        time.sleep(_FOREVER)


def _meet(folder, step):
    """Wait for as many steps as the file `party` says."""
    size = int((folder / "party").read_text())
    wait_until(lambda: len(list(folder.glob("*.starts"))) >= size)


def _raising(error):
    def deed(folder, step):
        raise error

    return deed


_DEEDS = {
    "pass": lambda *_: None,
    "nap": lambda *_: time.sleep(0.08),
    "wait": _wait,
    "gil": _wait_holding_the_gil,
    "stick": _stick_in_c,
    "ignore": _ignore_stops,
    "spawn": _spawn,
    "fork": _fork_and_exit,
    "meet": _meet,
    "fail": _raising(ValueError("it broke")),
    "give up": _raising(PermanentError("it will never work")),
    "exit": lambda *_: sys.exit(3),
    "vanish": lambda *_: os._exit(0),
    "segfault": lambda *_: ctypes.string_at(0),
    "terminate": lambda *_: os.kill(os.getpid(), signal.SIGTERM),
    "close files": lambda *_: os.closerange(3, 256),
    "kill worker": _kill_worker_once,
}


@task(concurrency=30)
async def awaits(number, data):
    await asyncio.sleep(number % 10 / 50)
    return len(data) + number


@task(concurrency=30)
def blocks(number, data):
    time.sleep(number % 10 / 50)
    return len(data) + number
