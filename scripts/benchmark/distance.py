"""Quick steps on a worker that is far from Redis."""

from __future__ import annotations

import asyncio
import threading
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import partial

import dagrun
from scripts.benchmark.measuring import Bench, Row, median, verdict
from scripts.benchmark.systems import servers, with_dagrun
from tests.support.deployment import Deployment

_NEAR_MS, _FAR_MS = 20, 30
_PATIENCE_SECONDS = 20


class _DelayingProxy:
    """Relays TCP to a loopback port, and holds all data for `delay` seconds each way."""

    def __init__(self, port: int) -> None:
        self.delay = 0.0
        self._target = port
        loop = asyncio.new_event_loop()
        self._server = loop.run_until_complete(asyncio.start_server(self._relay, "127.0.0.1", 0))
        self.port = self._server.sockets[0].getsockname()[1]
        self._relays: set[object] = set()  # the loop's own references are weak
        threading.Thread(target=loop.run_forever, daemon=True).start()

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._relays.add(asyncio.current_task())
        with suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target)
            await asyncio.gather(
                self._pass_on(reader, far_writer), self._pass_on(far_reader, writer)
            )

    async def _pass_on(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Reading goes on while earlier data is held, so the delay does not limit the bandwidth."""
        held: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def deliver() -> None:
            while True:
                due, data = await held.get()
                await asyncio.sleep(due - time.monotonic())
                if not data or writer.is_closing():
                    return writer.close()
                writer.write(data)

        delivery = asyncio.create_task(deliver())
        with suppress(OSError):
            while data := await reader.read(1 << 18):
                held.put_nowait((time.monotonic() + self.delay, data))
        held.put_nowait((0, b""))
        await delivery


def quick_steps(bench: Bench) -> None:
    size = bench.size(3000, quick=500)
    bench.table(
        f"A map of {size:,} quick steps, with the worker far from Redis",
        ("Delay each way", "Steps a second", f"Of the rate at {_NEAR_MS} ms", "Target"),
        _rows(bench, size),
    )


def _rows(bench: Bench, size: int) -> Iterator[Row]:
    with (
        servers.redis_server(bench.folder) as server,
        closing(Deployment(bench.folder, server.url)) as cluster,
    ):
        proxy = _DelayingProxy(server.port)
        cluster.coordinator()
        env = {"DAGRUN_REDIS_URL": f"redis://127.0.0.1:{proxy.port}"}
        cluster.await_workers(cluster.worker(*servers.WORKER_ARGUMENTS, env=env))
        run, rates = partial(_run, cluster.client, size), {}
        run()
        for ms in (0, _NEAR_MS, _FAR_MS):
            proxy.delay = ms / 1000
            try:
                rates[ms] = size / median(run, with_dagrun.map_result(size), bench.rounds)
            except dagrun.WaitTimeout:
                yield (
                    f"{ms} ms",
                    f"under {size / _PATIENCE_SECONDS:.0f}",
                    "",
                    verdict(False, "0.5x"),
                )
                return
            share = rates[ms] / rates[_NEAR_MS] if ms == _FAR_MS else None
            judged = (f"{share:.2f}x", verdict(share >= 0.5, "0.5x")) if share else ("", "")
            yield f"{ms} ms", f"{rates[ms]:,.0f}", *judged


def _run(client: dagrun.Client, size: int) -> object:
    return client.submit(with_dagrun.build_map(size)).wait(_PATIENCE_SECONDS).output
