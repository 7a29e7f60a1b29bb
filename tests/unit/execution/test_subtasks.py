"""Which of a step's asyncio tasks outlast it."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest

from dagrun import Dag

KEPT, ALIVE = {}, set()


def run(function):
    (dag := Dag()).add(function)
    return dag.run(inline=True, check=False)


async def beat(name):
    ALIVE.add(name)
    try:
        await asyncio.Event().wait()
    finally:
        ALIVE.remove(name)


class Client:
    def start_kept(self):
        self.tasks = {"beat": asyncio.create_task(beat("kept"))}

    def start_carelessly(self):
        asyncio.create_task(self._beat())  # noqa: RUF006

    def start_two(self):
        self.both = asyncio.gather(beat("one"), beat("two"), return_exceptions=True)

    def start_a_parent(self):
        self.parent = asyncio.create_task(self._gather())

    async def _beat(self):
        await beat("careless")

    async def _gather(self):
        await asyncio.gather(beat("child"))


@pytest.fixture(autouse=True)
def _end_all_tasks():
    async def end_others():
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    yield
    assert run(end_others).status == "succeeded"
    assert not ALIVE


@pytest.mark.parametrize("fails", [False, True])
def test_those_of_clients_last_and_the_steps_own_do_not(fails):
    client = Client()

    async def step():
        client.start_kept()
        client.start_carelessly()
        client.start_two()
        client.start_a_parent()
        KEPT["task"] = asyncio.create_task(beat("global"))
        own = asyncio.create_task(beat("own"))
        await asyncio.wait([own], timeout=0.01)
        assert not fails

    assert run(step).status == ("failed" if fails else "succeeded")
    assert {"kept", "one", "two", "child", "global"} | (set() if fails else {"careless"}) == ALIVE


def test_the_rest_of_a_failed_gather_ends_even_if_it_is_kept():
    async def fail():
        raise ValueError

    async def step():
        KEPT["tasks"] = [asyncio.create_task(beat("sibling")), asyncio.create_task(fail())]
        await asyncio.gather(*KEPT["tasks"])

    assert (run(step).error.type, ALIVE) == ("ValueError", set())


def test_a_generator_that_is_left_early_is_closed_within_the_step():
    closed = []

    async def rows():
        try:
            yield 1
        finally:
            await asyncio.sleep(0.01)
            closed.append(True)

    async def step():
        async for _ in rows():
            break

    assert (run(step).status, closed) == ("succeeded", [True])


class Singleton:
    task = None


def make_starter():
    task = None

    def start():
        nonlocal task
        task = asyncio.create_task(beat("closure"))

    return start


start_in_closure = make_starter()


def test_a_class_or_a_closure_can_keep_one():
    async def step():
        Singleton.task = asyncio.create_task(beat("class"))
        start_in_closure()
        await asyncio.sleep(0)

    assert (run(step).status, ALIVE) == ("succeeded", {"class", "closure"})


async def use_own_threads():
    with ThreadPoolExecutor(1) as threads:
        asyncio.get_running_loop().set_default_executor(threads)


async def shut_down_threads():
    await asyncio.get_running_loop().shutdown_default_executor()


@pytest.mark.parametrize("step", [use_own_threads, shut_down_threads])
def test_the_next_step_has_threads_though_one_has_shut_them_down(step):
    async def in_a_thread():
        return await asyncio.to_thread(abs, -1)

    assert (run(step).status, run(in_a_thread).output) == ("succeeded", 1)
