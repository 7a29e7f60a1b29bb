"""Large runs, runs side by side, and what one coordinator and one Redis can carry."""

from __future__ import annotations

import statistics
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import psutil

import dagrun
from scripts.benchmark import graphs, systems, tasks
from scripts.benchmark.measuring import (
    Bench,
    cpu_seconds,
    medians,
    peak_megabytes,
    table,
    timed,
    verdict,
)
from tests.support.deployment import Deployment

_SMALL, _LARGE, _HUGE = 10_000, 100_000, 1_000_000
_MOST_ROUNDS = 3
_SMALL_RUNS = 200
_TEN_STEPS = partial(graphs.wide, width=9)


def sizes(bench: Bench) -> None:
    columns = ("Shape", "10,000", "100,000", "Ratio", "Target", "Coordinator's peak MB", "Target")
    table("Growth, in ms per step", columns, _size_rows(bench))


def _size_rows(bench: Bench) -> Iterator[tuple[object, ...]]:
    shapes = {
        "static stencil, 100 wide": lambda size: partial(
            graphs.stencil, width=100, depth=size // 100
        ),
        "chain": lambda size: partial(graphs.chain, length=size),
        "map": None,
    }
    for title, shape_of in shapes.items():
        with systems.deployed_dagrun(bench.folder) as (cluster, _):
            ms = []
            with peak_megabytes(partial(_coordinator, cluster)) as memory:
                for size in (_SMALL, _LARGE):
                    if shape_of:
                        action = partial(systems.on_dagrun, cluster.client, shape_of(size))
                        expected = graphs.evaluate(shape_of(size))[0]
                    else:
                        action, expected = (
                            partial(_run_map, cluster.client, size),
                            _map_result(size),
                        )
                    seconds = medians({title: action}, expected, min(bench.rounds, _MOST_ROUNDS))
                    ms.append(seconds[title] * 1000 / size)
        ratio = ms[1] / ms[0]
        yield (
            *(
                title,
                f"{ms[0]:.3f}",
                f"{ms[1]:.3f}",
                f"{ratio:.2f}x",
                verdict(ratio <= 1.5, "1.5x"),
            ),
            *(f"{memory[1]:.0f}", verdict(memory[1] < 500, "500")),
        )


def sharing(bench: Bench) -> None:
    with systems.deployed_dagrun(bench.folder) as (cluster, _):
        client, small_result = cluster.client, graphs.evaluate(_TEN_STEPS)[0]
        small = partial(timed, partial(systems.on_dagrun, client, _TEN_STEPS), small_result)
        small()
        with peak_megabytes(partial(_coordinator, cluster)) as memory:
            started, waits = time.perf_counter(), []
            huge = client.submit(_map(_HUGE))
            while huge._reader.summary().is_live:
                waits.append(small())
                time.sleep(0.5)
            timed(lambda: huge.wait().output, _map_result(_HUGE))
            seconds = time.perf_counter() - started
        row = (f"{seconds:.0f}", f"{memory[1]:.0f}", len(waits), f"{statistics.median(waits):.3f}")
        columns = ("Seconds", "Coordinator's peak MB", "Ten-step runs meanwhile", "Their median, s")
        table(
            "A map of 1,000,000 items",
            (*columns, "Their worst, s", "Target"),
            [(*row, f"{max(waits):.2f}", verdict(max(waits) <= 2, "2 s"))],
        )

        in_turn = sum(small() for _ in range(_SMALL_RUNS))
        at_once = timed(partial(_all_at_once, client), [small_result] * _SMALL_RUNS)
        row = (f"{in_turn:.2f}", f"{at_once:.2f}", f"{at_once / in_turn:.2f}x")
        table(
            f"{_SMALL_RUNS} ten-step runs, in seconds",
            ("One after another", "All at once", "Ratio", "Target"),
            [(*row, verdict(at_once <= in_turn, "1x"))],
        )


def ceiling(bench: Bench) -> None:
    columns = ("Steps", "Coordinator, µs each", "Redis, µs each", "Steps a second, at most")
    table("Processor time, and the rate that fills one core", columns, _ceiling_rows(bench))


def _ceiling_rows(bench: Bench) -> Iterator[tuple[object, ...]]:
    with systems.deployed_dagrun(bench.folder) as (cluster, server):
        _run_map(cluster.client, 100)
        parts = (_coordinator(cluster), server.process.family())
        for title, size, batch in (("in batches", _LARGE, True), ("a message each", _SMALL, False)):
            before = [cpu_seconds(part) for part in parts]
            timed(partial(_run_map, cluster.client, size, batch=batch), _map_result(size))
            each = [(cpu_seconds(p) - was) / size for p, was in zip(parts, before, strict=True)]
            yield (
                title,
                *(f"{seconds * 1e6:.0f}" for seconds in each),
                f"{round(1 / max(each), -2):,.0f}",
            )


def _coordinator(cluster: Deployment) -> list[psutil.Process]:
    return cluster.processes[0].family()


def _map(size: int, *, batch: bool = True) -> dagrun.Dag:
    dag = dagrun.Dag(f"map of {size}")
    items = dag.add(tasks.count_up_task, size)
    dag.add(tasks.combine_all_task, dag.map(tasks.combine_task.options(batch=batch), items))
    return dag


def _run_map(client: dagrun.Client, size: int, *, batch: bool = True) -> Any:
    return client.submit(_map(size, batch=batch)).wait().output


def _map_result(size: int) -> int:
    return tasks.combine(*map(tasks.combine, range(size)))


def _all_at_once(client: dagrun.Client) -> list[Any]:
    runs = []
    for _ in range(_SMALL_RUNS):
        _TEN_STEPS(partial((dag := dagrun.Dag("small")).add, tasks.combine_task))
        runs.append(client.submit(dag))
    return [run.wait().output for run in runs]
