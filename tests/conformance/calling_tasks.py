"""Async tasks that share clients, tasks that raise odd things, and tasks that wait for runs."""

import asyncio
import atexit
import os
import sys
import threading
import time
import warnings
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import anyio
import httpx

from dagrun import Client, Dag, PermanentError, context, task

with warnings.catch_warnings(action="ignore"):
    try:
        LOOP = asyncio.get_event_loop()
    except RuntimeError:
        asyncio.set_event_loop(LOOP := asyncio.new_event_loop())
HTTP = httpx.AsyncClient(trust_env=False, verify=False)
LIMIT, LOCK = asyncio.Semaphore(1), asyncio.Lock()
USER = ContextVar("user", default="nobody")
EVENTS = []


class _EchoPort(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Length", "5")
        self.end_headers()
        self.wfile.write(b"%5d" % self.client_address[1])


SERVER = ThreadingHTTPServer(("127.0.0.1", 0), _EchoPort)
threading.Thread(target=SERVER.serve_forever, daemon=True).start()


class Doubler:
    """A client that answers through a background task, which it starts on first use."""

    def __init__(self):
        self.requests, self.worker = asyncio.Queue(), None

    async def ask(self, number):
        self.worker = self.worker or asyncio.create_task(self._serve())
        await self.requests.put((number, answer := asyncio.Future()))
        return await answer

    async def _serve(self):
        try:
            while True:
                number, answer = await self.requests.get()
                answer.set_result(2 * number)
        finally:
            _note_at_exit(f"the worker ended, with {type(DOUBLER).__name__} still there")


DOUBLER = Doubler()


def _note_at_exit(line):
    with Path("exit.txt").open("a") as file:
        print(line, file=file)


@atexit.register
def _say_goodbye():
    if DOUBLER.worker:
        _note_at_exit(f"the hook got {LOOP.run_until_complete(DOUBLER.ask(4))}")


@task
async def use_clients():
    """Return the port that the connection comes from."""

    async def contend(guard):
        async with guard:
            await asyncio.sleep(0)

    await asyncio.gather(*(contend(guard) for guard in [LIMIT, LOCK] * 2))
    assert await DOUBLER.ask(21) == 42
    assert asyncio.get_running_loop() is LOOP
    return int((await HTTP.get(f"http://127.0.0.1:{SERVER.server_port}")).text)


@task
async def stream():
    for number in range(3):
        yield await DOUBLER.ask(number)


@task
def run_own_loop():
    asyncio.run(asyncio.sleep(0))


@task
def borrow_and_close_the_loop():
    loop = asyncio.get_event_loop()
    assert loop is LOOP
    assert loop.run_until_complete(DOUBLER.ask(1)) == 2
    loop.close()


@task
def use_django():
    from django.conf import settings
    from django.db import connection

    if not settings.configured:
        sqlite = {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}
        settings.configure(DATABASES={"default": sqlite}, TIME_ZONE=None)
    with connection.cursor() as cursor:
        return cursor.execute("select 7").fetchone()[0]


@task
def log_in():
    EVENTS.append([context().step_id, USER.get()])
    USER.set("plain")


@task
async def log_in_async():
    in_thread = await asyncio.get_running_loop().run_in_executor(None, context)
    EVENTS.append([in_thread.step_id, USER.get()])
    USER.set("async")


async def _tick(name):
    try:
        while True:
            await asyncio.sleep(0.001)
            if context().step_id != "s0" or "later" in EVENTS:
                EVENTS.append(f"{name} went on")
    finally:
        await asyncio.sleep(0.01)
        EVENTS.append(f"{name} ended")


async def _fail(error):
    await asyncio.sleep(0.01)
    raise error


@task
async def leave_work(how):
    await DOUBLER.ask(0)
    if how == "gather":
        await asyncio.gather(_tick("it"), _fail(ValueError("declined")))
    elif how == "caught":
        with suppress(ValueError):
            await asyncio.gather(_tick("it"), _fail(ValueError("declined")))
    elif how == "group":
        async with asyncio.TaskGroup() as group:
            group.create_task(_tick("it"))
    elif how == "blocking":
        try:
            time.sleep(60)
        finally:
            await asyncio.sleep(0.01)
            EVENTS.append("it ended")
    elif how == "thread":
        await asyncio.to_thread(lambda: (time.sleep(0.8), EVENTS.append("it ended")))
    else:
        own = asyncio.create_task(_tick("it"))
        await asyncio.wait([own], timeout=0.01 if how == "forgotten" else None)


@task
async def events():
    EVENTS.append("later")
    await asyncio.sleep(0.02)
    assert await DOUBLER.ask(1) == 2
    found, EVENTS[:] = list(EVENTS), []
    return found


class Falsy(Exception):
    def __len__(self):
        return 0


@dataclass(frozen=True)
class Frozen(Exception):
    text: str


def _refuse(*args):
    raise SystemExit("asked too much")


class Hostile(Exception):
    __bool__ = __eq__ = __hash__ = __repr__ = __getattr__ = __setattr__ = _refuse
    __class__ = __notes__ = __cause__ = __traceback__ = property(_refuse)


ERRORS = {
    kind.__name__: kind
    for kind in (
        *(Falsy, Frozen, Hostile, MemoryError, GeneratorExit, asyncio.CancelledError),
        type("PanicException", (BaseException,), {}),
    )
}


@task
def raise_plain(kind):
    raise (ERRORS | {"Stop": StopIteration, "Ctrl-C": KeyboardInterrupt})[kind]("declined")


@task
async def raise_async(kind):
    raise ERRORS[kind]("declined")


@task
def raise_unprintable():
    raise ValueError("a\0b\ud800")


@task
async def exit_in_a_subtask():
    async def leave():
        sys.exit(3)

    await asyncio.gather(leave())


@task
async def fail_in_groups():
    async def inner():
        async with anyio.create_task_group() as group:
            group.start_soon(_fail, PermanentError("no such card"))

    async with asyncio.TaskGroup() as group:
        group.create_task(inner())


@task
def negate(number):
    return -number


@task
def wait_for_a_run(how):
    (child := Dag("child")).add(negate, 1)
    if how == "client":
        with Client(os.environ["DAGRUN_REDIS_URL"]) as client:
            return client.submit(child).wait(600).output
    return child.run(slots=1).output


@task
async def run_inline():
    (child := Dag("child")).add(asyncio.sleep, 0, "slept")
    return child.run(inline=True).output
