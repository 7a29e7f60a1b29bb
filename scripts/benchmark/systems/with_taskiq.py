"""taskiq as taskiq-redis's README sets it up: a stream with acknowledgements, and results."""

from __future__ import annotations

import asyncio
import os

from redis.asyncio import Redis
from taskiq_redis import RedisAsyncResultBackend, RedisStreamBroker

from scripts.benchmark import work
from scripts.benchmark.calls import Calls
from scripts.benchmark.systems import SLOTS, URL_VARIABLE

_POLL_SECONDS = 0.01

backend = RedisAsyncResultBackend(os.environ[URL_VARIABLE])
broker = RedisStreamBroker(os.environ[URL_VARIABLE]).with_result_backend(backend)


# Wrappers, since taskiq renames a function that it is given.
@broker.task
async def async_call(number: int, seconds: float) -> int:
    return await work.async_call(number, seconds)


@broker.task
def blocking_call(number: int, seconds: float) -> int:
    return work.blocking_call(number, seconds)


def worker_command(calls: Calls) -> tuple[object, ...]:
    each = calls.at_once // SLOTS
    return (
        *("taskiq", "worker", f"{__name__}:broker", "--log-level", "WARNING", "--workers", SLOTS),
        *("--max-async-tasks", each, "--max-threadpool-threads", each, "--max-prefetch", each),
    )


def time_calls(calls: Calls, rounds: int) -> float:
    with asyncio.Runner() as runner:
        runner.run(broker.startup())
        try:
            return calls.over_ideal(lambda calls: runner.run(_run_calls(calls)), rounds)
        finally:
            runner.run(broker.shutdown())


async def _run_calls(calls: Calls) -> list[int]:
    task = async_call if calls.function is work.async_call else blocking_call
    sent = [await task.kiq(number, calls.seconds) for number in range(calls.count)]
    await sent[-1].wait_result(_POLL_SECONDS)
    # All in one request. taskiq's own `gather` makes two for each, which would double its time.
    async with Redis(connection_pool=backend.redis_pool) as redis:
        ids = [each.task_id for each in sent]
        while await redis.exists(*ids) < len(ids):
            await asyncio.sleep(_POLL_SECONDS)
        return [backend.serializer.loadb(each)["return_value"] for each in await redis.mget(ids)]
