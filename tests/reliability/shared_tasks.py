"""Tasks for shared slots, in pairs: one for the loop, and one for a thread."""

import asyncio
import json
import logging
import os
import resource
import socket
import subprocess
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path

from dagrun import context, task
from tests.reliability import tasks

_DEEDS = tasks._DEEDS | {
    "block": tasks._wait,
    "interrupt": tasks._raising(KeyboardInterrupt()),
    "sleep": lambda *_: time.sleep(600),
    "litter": lambda *_: os.environ.update(LITTER="left"),
    "write": lambda _, step: os.write(1, f"{step} writes to the descriptor\n".encode()),
    "close": lambda *_: sys.stdout.close(),
    "page": lambda *_: _read_pages(),
    "respawn": lambda *_: [subprocess.run(["sleep", "600"], check=False) for _ in range(2)],
}


def _begin(folder, deeds):
    here = context()
    line = {"pid": os.getpid(), "worker": os.getppid(), "thread": threading.get_ident()}
    with Path(folder, f"{here.step_id}.starts").open("a") as starts:
        print(json.dumps(line | {"litter": os.environ.get("LITTER")}), file=starts)
    print(f"{here.step_id} says hello", flush=True)
    return deeds[min(here.attempt, len(deeds)) - 1].split("+")


def _end(inputs):
    logging.getLogger("mine").info("%s logs", context().step_id)
    sys.stderr.buffer.write(f"{context().step_id} says goodbye\n".encode())
    return {"step": context().step_id, "inputs": list(inputs)}


def _has_met(folder):
    return len(list(folder.glob("*.starts"))) >= int((folder / "party").read_text())


def _spin():
    while True:
        time.sleep(0.01)


def _read_pages():
    """Spends nearly all its time inside a library, as a loop over an API's pages does."""
    ours, theirs = socket.socketpair()
    with ours, theirs, ours.makefile("rb") as pages:
        while True:
            threading.Timer(0.1, theirs.send, [b"page\n"]).start()
            pages.readline()


def _until_cancelled(folder, step):
    while not context().cancelled:
        threading.Event().wait(0.01)
    (folder / f"{step}.noticed").touch()


@task(concurrency=8)
def threaded(folder, deeds, *inputs):
    for deed in _begin(folder, deeds):
        own = {"spin": lambda *_: _spin(), "poll": _until_cancelled}
        (own | _DEEDS)[deed](Path(folder), context().step_id)
    return _end(inputs)


@task(concurrency=8)
async def awaited(folder, deeds, *inputs):
    folder, step = Path(folder), context().step_id
    for deed in _begin(folder, deeds):
        if deed == "wait":
            try:
                while not (folder / f"{step}.go").exists():
                    await asyncio.sleep(0.01)
            finally:
                await asyncio.sleep(0)
                print(f"{step} cleans up")
        elif deed == "meet":
            while not _has_met(folder):
                await asyncio.sleep(0.01)
        elif deed == "offload":
            await asyncio.to_thread(_DEEDS["meet"], folder, step)
        else:
            _DEEDS[deed](folder, step)
    return _end(inputs)


@task(concurrency=8)
async def leak_beside_others(secret):
    return tasks.leak(secret)


@task(concurrency=8)
async def doubled(value):
    return value * 2


_overheard = []


@task(concurrency=8)
async def tell(secret):
    _overheard.append(secret)
    while _overheard:
        await asyncio.sleep(0.01)


@task(concurrency=8)
async def overhear():
    """As a client's background task does, which logs for all the steps that use it."""
    while not _overheard:
        await asyncio.sleep(0.01)
    print(_overheard.pop())


@task(concurrency=8)
def open_files(count):
    with ExitStack() as stack:
        return len([stack.enter_context(socket.socket()) for _ in range(count)])


@task(concurrency=8)
def limit_open_files(count):
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (count, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    )
