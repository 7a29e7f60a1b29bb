"""Large runs, runs side by side, and what one coordinator and one Redis can carry."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import dagrun
from scripts.benchmark import graphs
from scripts.benchmark.measuring import (
    Action,
    Bench,
    Row,
    at_most,
    cpu_seconds,
    median,
    peak_megabytes,
    timed,
    verdict,
)
from scripts.benchmark.systems import servers, with_dagrun

_TEN_STEPS = partial(graphs.wide, size=9)


def sizes(bench: Bench) -> None:
    small, large = bench.size((10_000, 100_000), quick=(300, 3000))
    bench.table(
        "Growth, in ms for each step; the larger from one round",
        ("Shape", f"{small:,}", f"{large:,}", "Ratio", "Target", "Coordinator's peak MB", "Target"),
        _size_rows(bench, small, large),
    )


def _size_rows(bench: Bench, small: int, large: int) -> Iterator[Row]:
    shapes = {
        "static stencil, 100 wide": partial(graphs.stencil, width=100),
        "chain": graphs.chain,
        "map": None,
    }
    for title, shape in shapes.items():
        with servers.deployed_dagrun(bench.folder) as (cluster, _):
            case = partial(_action_and_result, cluster.client, shape)
            timed(*case(small))
            with peak_megabytes(cluster.leader().family, interval=0.1) as memory:
                small_ms = median(*case(small), bench.rounds) * 1000 / small
                large_ms = median(*case(large), 1) * 1000 / large
        yield (
            *(title, f"{small_ms:.3f}", f"{large_ms:.3f}", *at_most(large_ms / small_ms, 1.5)),
            *(f"{memory.peak:.0f}", verdict(memory.peak < 500, "500")),
        )


def _action_and_result(client: dagrun.Client, shape: Any, size: int) -> tuple[Action, int]:
    if shape is None:
        return partial(with_dagrun.run_map, client, size), with_dagrun.map_result(size)
    sized = partial(shape, size=size)
    return partial(with_dagrun.run, client, sized), graphs.evaluate(sized)[0]


def sharing(bench: Bench) -> None:
    items, runs = bench.size((1_000_000, 200), quick=(20_000, 20))
    with servers.deployed_dagrun(bench.folder) as (cluster, _):
        client, small_result = cluster.client, graphs.evaluate(_TEN_STEPS)[0]
        small = partial(timed, partial(with_dagrun.run, client, _TEN_STEPS), small_result)
        small()
        with peak_megabytes(cluster.leader().family, interval=0.1) as memory:
            expected, started, waits = with_dagrun.map_result(items), time.perf_counter(), []
            huge = client.submit(with_dagrun.build_map(items))
            while huge._reader.summary().is_live:
                waits.append(small())
                time.sleep(0.5)
            timed(lambda: huge.wait().output, expected)
            seconds = time.perf_counter() - started
        row = (
            f"{seconds:.0f}",
            f"{memory.peak:.0f}",
            len(waits),
            f"{statistics.median(waits):.3f}",
        )
        columns = ("Seconds", "Coordinator's peak MB", "Ten-step runs meanwhile", "Their median, s")
        bench.table(
            f"A map of {items:,} items",
            (*columns, "Their worst, s", "Target"),
            [(*row, f"{max(waits):.2f}", verdict(max(waits) <= 2, "2 s"))],
        )

        in_turn = sum(small() for _ in range(runs))
        at_once = timed(partial(_all_at_once, client, runs), [small_result] * runs)
        bench.table(
            f"{runs} ten-step runs, in seconds",
            ("One after another", "All at once", "Ratio", "Target"),
            [(f"{in_turn:.2f}", f"{at_once:.2f}", *at_most(at_once / in_turn, 1))],
        )


def _all_at_once(client: dagrun.Client, count: int) -> list[Any]:
    runs = [client.submit(with_dagrun.build(_TEN_STEPS)) for _ in range(count)]
    return [run.wait().output for run in runs]


def ceiling(bench: Bench) -> None:
    columns = ("Steps", "Coordinator, µs each", "Redis, µs each", "Steps a second, at most")
    bench.table("Processor time, and the rate that fills one core", columns, _ceiling_rows(bench))


def _ceiling_rows(bench: Bench) -> Iterator[Row]:
    many, few = bench.size((100_000, 10_000), quick=(10_000, 500))
    with servers.deployed_dagrun(bench.folder) as (cluster, server):
        with_dagrun.run_map(cluster.client, 100)
        parts = (cluster.leader().family(), server.process.family())
        for title, size, batch in (("in batches", many, True), ("a message each", few, False)):
            action = partial(with_dagrun.run_map, cluster.client, size, batch=batch)
            before = [cpu_seconds(part) for part in parts]
            timed(action, with_dagrun.map_result(size))
            each = [(cpu_seconds(p) - was) / size for p, was in zip(parts, before, strict=True)]
            yield (
                title,
                *(f"{seconds * 1e6:.0f}" for seconds in each),
                f"{round(1 / max(each), -2):,.0f}",
            )
