"""Large arrays that pass from step to step."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from types import ModuleType
from typing import NamedTuple

import psutil

from scripts.benchmark import graphs
from scripts.benchmark.measuring import (
    Bench,
    Row,
    at_most,
    descendants,
    median,
    medians,
    peak_megabytes,
    timed,
)
from scripts.benchmark.systems import servers, with_dagrun, with_dask

# Each one's title, the MB of an array, and the most that it should take of Dask's time.
_SHAPES = {
    graphs.shared_array: ("a {} MB array read by 8 steps", 100, 2),
    graphs.array_chain: ("a chain of 20 steps on a {} MB array", 10, 1.25),
    graphs.array_tree: ("a tree that sums 64 arrays of {} MB", 8, 1),
}
_WARM_UP = partial(graphs.array_tree, megabytes=1, leaves=16)  # every process imports NumPy


class _Case(NamedTuple):
    title: str
    shape: graphs.Shape
    expected: int
    target: float


def arrays(bench: Bench) -> None:
    cases = []
    for function, (title, megabytes, target) in _SHAPES.items():
        shape = partial(function, megabytes=(size := bench.size(megabytes, quick=megabytes // 4)))
        cases.append(_Case(title.format(size), shape, graphs.evaluate(shape)[0], target))

    dask_seconds: dict[_Case, float] = {}
    bench.table(
        "Arrays on an embedded cluster, in seconds",
        ("Shape", "dagrun", "Dask", "dagrun / Dask", "Target"),
        _embedded_rows(bench, cases, dask_seconds),
    )
    bench.table(
        f"Memory for {cases[0].title}",
        ("System", "Peak MB, all processes", "MB above idle"),
        _memory_rows(bench, cases[0]),
    )
    bench.table(
        "Arrays on a cluster of one host, in seconds",
        ("Shape", "Values in", "dagrun", "dagrun / Dask"),
        _cluster_rows(bench, dask_seconds),
    )


def _embedded_rows(
    bench: Bench, cases: list[_Case], dask_seconds: dict[_Case, float]
) -> Iterator[Row]:
    with with_dagrun.embedded(bench.folder) as client, with_dask.local() as dask:
        for case in cases:
            contenders = {
                "dagrun": partial(with_dagrun.run, client, case.shape),
                "dask": partial(with_dask.run, dask, case.shape),
            }
            ours, theirs = medians(contenders, case.expected, bench.rounds).values()
            dask_seconds[case] = theirs
            yield case.title, f"{ours:.2f}", f"{theirs:.2f}", *at_most(ours / theirs, case.target)


def _memory_rows(bench: Bench, case: _Case) -> Iterator[Row]:
    def measure(system: ModuleType, client: object) -> tuple[str, str]:
        system.run(client, _WARM_UP)
        processes = [psutil.Process(), *descendants()]
        with peak_megabytes(lambda: processes, interval=0.005) as memory:
            timed(partial(system.run, client, case.shape), case.expected)
        return f"{memory.peak:.0f}", f"{memory.peak - memory.at_first:.0f}"

    # One at a time, so that all our child processes are one system's.
    with with_dagrun.embedded(bench.folder) as client:
        yield "dagrun", *measure(with_dagrun, client)
    with with_dask.local() as dask:
        yield "Dask", *measure(with_dask, dask)


def _cluster_rows(bench: Bench, dask_seconds: Mapping[_Case, float]) -> Iterator[Row]:
    blobs = {"DAGRUN_BLOB_URL": (bench.folder / "blobs").as_uri()}
    # Redis goes last, since the disk is busy with its append-only file for a while afterwards.
    places = [("a `file://` blob store", blobs, bench.rounds), ("Redis (one round)", {}, 1)]
    for place, env, rounds in places:
        with servers.deployed_dagrun(bench.folder, env) as (cluster, _):
            with_dagrun.run(cluster.client, _WARM_UP)
            for case, theirs in dask_seconds.items():
                action = partial(with_dagrun.run, cluster.client, case.shape)
                ours = median(action, case.expected, rounds)
                yield case.title, place, f"{ours:.2f}", f"{ours / theirs:.2f}x"
