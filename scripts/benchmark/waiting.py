"""Steps that wait, many at once on two slots."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import replace

from scripts.benchmark import work
from scripts.benchmark.calls import Calls
from scripts.benchmark.measuring import (
    Bench,
    Row,
    at_most,
    descendants,
    fresh_process,
    peak_megabytes,
    verdict,
)
from scripts.benchmark.systems import SLOTS, URL_VARIABLE, servers, with_dagrun, with_dask

_TARGET = 1.15
_TARGET_MB = 300
_COLUMNS = ("Over the ideal", "Target", "Peak MB, all processes")


def beside_peers(bench: Bench) -> None:
    calls = Calls(work.blocking_call, bench.size(6000, quick=1000), 0.1, at_once=200)
    bench.table(_title(calls), ("System", *_COLUMNS, "Target"), _rows(bench, calls))


def thousands_at_once(bench: Bench) -> None:
    calls = Calls(work.async_call, bench.size(100_000, quick=6000), 1, at_once=2000)
    ratio, megabytes = _measure(with_dagrun.time_calls, calls, 1, bench.folder)
    row = ("dagrun, async", *at_most(ratio, _TARGET), f"{megabytes:.0f}")
    bench.table(f"{_title(calls)}, from one round", ("System", *_COLUMNS), [row])


def _title(calls: Calls) -> str:
    work = f"{calls.count:,} calls of {calls.seconds:g} s"
    return f"{work}, {calls.at_once:,} at once in {SLOTS} processes"


def _rows(bench: Bench, blocking: Calls) -> Iterator[Row]:
    kinds = {"async": replace(blocking, function=work.async_call), "blocking": blocking}
    for kind, calls in kinds.items():
        ratio, megabytes = _measure(with_dagrun.time_calls, calls, bench.rounds, bench.folder)
        yield (
            *(f"dagrun, {kind}", *at_most(ratio, _TARGET)),
            *(f"{megabytes:.0f}", verdict(megabytes < _TARGET_MB, f"{_TARGET_MB}")),
        )
    for kind, calls in kinds.items():
        yield _peer_row(f"taskiq, {kind}", *_on_taskiq(bench, calls))
    yield _peer_row("Dask's threads", *_measure(with_dask.time_calls, blocking, bench.rounds))


def _peer_row(name: str, ratio: float, megabytes: float) -> Row:
    return name, f"{ratio:.2f}x", "", f"{megabytes:.0f}", ""


def _on_taskiq(bench: Bench, calls: Calls) -> tuple[float, float]:
    with servers.redis_server(bench.folder) as server:
        os.environ[URL_VARIABLE] = server.url
        from scripts.benchmark.systems import with_taskiq

        with servers.peer_workers(bench.folder, *with_taskiq.worker_command(calls)):
            return _measure(with_taskiq.time_calls, calls, bench.rounds)


def _measure(time_calls: Callable[..., float], *arguments: object) -> tuple[float, float]:
    """The client gets a new process, so this one's descendants are the whole system and no more."""
    with peak_megabytes(descendants) as memory, fresh_process() as client:
        ratio = client.submit(time_calls, *arguments).result()
    return ratio, memory.peak
