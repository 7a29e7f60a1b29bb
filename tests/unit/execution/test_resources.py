import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count

import pytest

from dagrun import Dag, UsageError, resource
from dagrun.execution.resources import ResourceScope


@pytest.fixture(autouse=True)
def _scope(request):
    if "inline" in request.node.name:
        yield
    else:
        with ResourceScope():
            yield


def test_each_asyncio_run_makes_its_own_and_closes_them_in_reverse_order():
    events = []

    @resource
    async def inner():
        yield
        events.append("inner")

    @resource
    async def outer():
        await inner()
        yield object()
        await asyncio.sleep(0.01)
        events.append("outer")

    assert asyncio.run(outer()) is not asyncio.run(outer())
    assert events == ["outer", "inner"] * 2


def test_a_failed_set_up_fails_only_one_of_the_threads_that_wait():
    tries = count()

    @resource
    def flaky():
        return 1 / next(tries)

    with ThreadPoolExecutor(20) as threads:
        calls = [threads.submit(flaky) for _ in range(20)]
    assert [call.result() for call in calls if not call.exception()] == [1] * 19


@pytest.mark.parametrize("cancelled", [0, 1])
def test_only_cancelling_the_first_caller_starts_a_set_up_again(cancelled):
    tries = count()

    async def main():
        started, released = asyncio.Event(), asyncio.Event()

        @resource
        async def slow():
            number = next(tries)
            started.set()
            await released.wait()
            return number

        calls = [asyncio.create_task(slow()) for _ in range(4)]
        await started.wait()
        (gone := calls.pop(cancelled)).cancel()
        await asyncio.wait([gone])
        released.set()
        return await asyncio.gather(*calls)

    assert asyncio.run(main()) == [1 - cancelled] * 3


def test_a_cycle_is_named():
    @resource
    def hen():
        return egg()

    @resource
    def egg():
        return hen()

    with pytest.raises(UsageError, match=r"cycle: \S*hen -> \S*egg -> \S*hen"):
        hen()


def no_yield():
    yield from ()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda url: url, "needs the argument 'url'"),
        ("text", "takes a function"),
        (no_yield, "has ended without a yield"),
        (contextmanager(no_yield), "Remove that decorator"),
        (lambda: asyncio.sleep(0), "Make it `async def`"),
    ],
)
def test_a_mistake_is_explained(function, message):
    with pytest.raises(UsageError, match=message):
        resource(function)()


def test_an_inline_run_closes_what_it_has_made_and_not_the_programs():
    closed = []

    def named(name):
        @resource
        def made():
            yield
            closed.append(name)

        return made

    programs, runs = named("program's"), named("run's")
    programs()
    dag = Dag()
    dag.add(lambda: [programs(), runs()])
    dag.run(inline=True)
    assert closed == ["run's"]
