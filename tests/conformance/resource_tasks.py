"""Resources, and tasks that use them. Each notes its set-up and teardown in events.txt."""

import asyncio
import logging
import os
import sqlite3
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from dagrun import Dag, context, resource, task


def note(event):
    with open("events.txt", "a") as file:
        print(event, file=file)


def is_first_time(name):
    is_first = not Path(name).exists()
    Path(name).touch()
    return is_first


@resource
def database():
    time.sleep(0.05)  # other threads ask meanwhile
    connection = sqlite3.connect(":memory:")
    note("open database")
    yield connection
    connection.close()  # only the thread that made it may
    note("close database")


@resource
async def client():
    database()
    loop, holder = asyncio.get_running_loop(), asyncio.current_task()
    async with asyncio.TaskGroup() as group:
        beating = group.create_task(asyncio.sleep(3600))
        await asyncio.sleep(0.01)
        note("open client")
        yield beating
        beating.cancel()
    note(f"close client {(loop, holder) == (asyncio.get_running_loop(), asyncio.current_task())}")


@resource
def consumer():
    stopping = threading.Event()
    (thread := threading.Thread(target=stopping.wait)).start()
    yield thread
    stopping.set()
    thread.join()
    note("close consumer")


@resource
def raises_at_the_end():
    yield
    raise OSError("the teardown is broken")


@resource
def hangs_at_the_end():
    yield
    time.sleep(3600)


@resource
async def awaits_for_ever_at_the_end():
    yield
    await asyncio.sleep(3600)


@task
async def use_all():
    await client()
    consumer()


@task
async def use_bad_teardowns():
    database()
    raises_at_the_end()
    hangs_at_the_end()
    await awaits_for_ever_at_the_end()


@resource
def token():
    time.sleep(0.05)
    return os.urandom(8).hex()


@resource
async def async_token():
    await asyncio.sleep(0.05)
    return os.urandom(8).hex()


@task
def tokens_of_threads():
    with ThreadPoolExecutor(100) as threads:
        return list(threads.map(lambda _: token(), range(100)))


@task
async def tokens_of_coroutines():
    return await asyncio.gather(*(async_token() for _ in range(100)))


@task
async def fail_once():
    beating = await client()
    if context().attempt == 1:
        raise ValueError("after the set-up")
    return not beating.done()


def go_wrong_once(name, how):
    if is_first_time(f"{name}-{how}"):
        if how == "raises":
            raise ConnectionError("not yet")
        return 3600
    return 0


@resource
def raises_once():
    go_wrong_once("plain", "raises")
    yield "made"


@resource
def hangs_once():
    time.sleep(go_wrong_once("plain", "hangs"))
    yield "made"


@resource
async def async_raises_once():
    go_wrong_once("async", "raises")
    yield "made"


@resource
async def async_hangs_once():
    await asyncio.sleep(go_wrong_once("async", "hangs"))
    yield "made"


@task
def use(name):
    return globals()[name]()


@resource
def flaky_token():
    time.sleep(0.05)
    go_wrong_once("shared", "raises")
    return os.urandom(8).hex()


@resource
async def async_flaky_token():
    await asyncio.sleep(0.05)
    go_wrong_once("async-shared", "raises")
    return os.urandom(8).hex()


@task(concurrency=40)
def shared_use():
    return flaky_token()


@task(concurrency=40)
async def async_shared_use():
    return await async_flaky_token()


@resource
def server():
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield process


@task
def echo_after_a_timeout():
    process = server()
    if is_first_time("echo"):
        time.sleep(3600)
    os.write(process.stdin.fileno(), b"alive")
    return os.read(process.stdout.fileno(), 5).decode()


@task
def pid():
    return os.getpid()


class Collector(logging.NullHandler):
    pass


@resource
def configured():
    os.environ["FROM_SET_UP"] = "1"
    logging.getLogger().addHandler(Collector())


@resource
async def async_configured():
    await asyncio.sleep(0)
    os.environ["FROM_ASYNC_SET_UP"] = "1"


@task
async def configure():
    os.environ["FROM_STEP"] = "1"
    configured()
    await async_configured()


@task
def configuration():
    has_handler = any(type(handler) is Collector for handler in logging.getLogger().handlers)
    return [sorted(name for name in os.environ if name.startswith("FROM_")), has_handler]


@task
def token_in_a_fork():
    own, (reader, writer) = token(), os.pipe()
    if not (child := os.fork()):
        os.write(writer, token().encode())
        os._exit(0)
    os.waitpid(child, 0)
    return [own, os.read(reader, 100).decode(), token()]


@task
def token_of_an_inline_run():
    dag = Dag("inner")
    dag.add(use, "inner_token")
    return [dag.run(inline=True).output, inner_token()]


@resource
def inner_token():
    return os.urandom(8).hex()
