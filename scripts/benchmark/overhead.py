"""The cost of a step that does nothing."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import partial

from scripts.benchmark import graphs
from scripts.benchmark.measuring import Bench, Row, medians, timed, verdict
from scripts.benchmark.systems import URL_VARIABLE, servers, with_dagrun, with_dask

# Each one's title, its size, and how many times faster than Dask it should be.
_SHAPES = {
    graphs.wide: ("{:,} wide and a join", 2000, 10),
    graphs.tree: ("binary tree, {:,} leaves", 1024, 10),
    graphs.stencil: ("stencil of {:,}, 20 wide", 2000, 10),
    graphs.chain: ("chain of {:,}", 500, 15),
}
_UNSEEN_TARGET = 2
_CELERY_SECONDS = 20


def shapes(bench: Bench) -> None:
    columns = ("Shape", "dagrun", "Dask", "Dask / dagrun", "Target")
    columns += ("Unseen task", "Dask / unseen", "Target")
    bench.table("Overhead, in ms for each step", columns, _dask_rows(bench))
    title = "Celery's canvas, in ms for each step, from one round"
    bench.table(title, ("Shape", "Celery"), _celery_rows(bench))


def durable_chain(bench: Bench) -> None:
    from scripts.benchmark.systems import with_dbos

    title, size, shape = _sized(bench, graphs.chain)
    with with_dagrun.embedded(bench.folder) as client, with_dbos.launched(bench.folder):
        contenders = {
            "dagrun": partial(with_dagrun.run, client, shape),
            "dbos": partial(with_dbos.chain, size),
        }
        ours, theirs = medians(contenders, graphs.evaluate(shape)[0], bench.rounds).values()
    bench.table(
        "A chain that stores each step before the next, in ms for each step",
        ("Shape", "dagrun", "DBOS on SQLite", "DBOS / dagrun"),
        [
            (
                title,
                f"{ours * 1e3 / size:.3f}",
                f"{theirs * 1e3 / size:.2f}",
                f"{theirs / ours:.1f}x",
            )
        ],
    )
    bench.write("\nSQLite syncs the disk at each step, and dagrun's store once a second.")


def _sized(bench: Bench, function: graphs.Add) -> tuple[str, int, graphs.Shape]:
    title, size, _ = _SHAPES[function]
    size = bench.size(size, quick=size // 10)
    return title.format(size), size, partial(function, size=size)


def _dask_rows(bench: Bench) -> Iterator[Row]:
    with with_dagrun.embedded(bench.folder) as client, with_dask.local() as dask:
        for function, (_, _, target) in _SHAPES.items():
            title, _, shape = _sized(bench, function)
            contenders = {
                "dagrun": partial(with_dagrun.run, client, shape),
                "dask": partial(with_dask.run, dask, shape),
                "unseen": partial(with_dagrun.run_unseen, client, shape),
            }
            expected, steps = graphs.evaluate(shape)
            seconds = medians(contenders, expected, bench.rounds).values()
            ours, theirs, unseen = (each * 1000 / steps for each in seconds)
            yield (
                *(title, f"{ours:.3f}", f"{theirs:.2f}"),
                *(f"{theirs / ours:.1f}x", verdict(theirs / ours >= target, f"{target}x")),
                *(f"{unseen:.3f}", f"{theirs / unseen:.1f}x"),
                verdict(theirs / unseen >= _UNSEEN_TARGET, f"{_UNSEEN_TARGET}x"),
            )


def _celery_rows(bench: Bench) -> Iterator[Row]:
    """Each message of a chain carries all the rest, so its time grows with the square of its size.

    A shape that takes too long is given up, and its workers go with it.
    """
    with servers.redis_server(bench.folder) as server:
        os.environ[URL_VARIABLE] = server.url
        from scripts.benchmark.systems import with_celery

        for function in (graphs.wide, graphs.chain):
            title, size, shape = _sized(bench, function)
            run, (expected, steps) = getattr(with_celery, function.__name__), graphs.evaluate(shape)
            server.call("FLUSHALL")
            with servers.peer_workers(bench.folder, *with_celery.WORKER_COMMAND):
                run(20, 60)
                try:
                    seconds = timed(partial(run, size, _CELERY_SECONDS), expected)
                except TimeoutError:
                    least = _CELERY_SECONDS * 1000 / steps
                    yield title, f"over {least:.0f}: given up after {_CELERY_SECONDS} s"
                else:
                    yield title, f"{seconds * 1000 / steps:.1f}"
