"""taskiq as taskiq-redis's README sets it up: a stream with acknowledgements, and results."""

from __future__ import annotations

import asyncio
import os

from taskiq_redis import RedisAsyncResultBackend, RedisStreamBroker

from scripts.benchmark import work
from scripts.benchmark.calls import Calls
from scripts.benchmark.systems import URL_VARIABLE

_POLL_SECONDS = 0.01

broker = RedisStreamBroker(os.environ[URL_VARIABLE]).with_result_backend(
    RedisAsyncResultBackend(os.environ[URL_VARIABLE])
)
_TASKS = {function: broker.task(function) for function in (work.async_call, work.blocking_call)}


def time_calls(calls: Calls, rounds: int) -> float:
    with asyncio.Runner() as runner:
        runner.run(broker.startup())
        try:
            return calls.over_ideal(lambda calls: runner.run(_run_calls(calls)), rounds)
        finally:
            runner.run(broker.shutdown())


async def _run_calls(calls: Calls) -> list[int]:
    task = _TASKS[calls.function]
    sent = [await task.kiq(number, calls.seconds) for number in range(calls.count)]
    # In order, since `taskiq.gather` asks about every call at each poll.
    return [(await each.wait_result(_POLL_SECONDS)).return_value for each in sent]
