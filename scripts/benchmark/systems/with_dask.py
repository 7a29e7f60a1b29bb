"""Dask distributed, on a local cluster."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from uuid import uuid4

import distributed

from scripts.benchmark.calls import Calls
from scripts.benchmark.graphs import Shape
from scripts.benchmark.systems import SLOTS


@contextmanager
def local(threads: int = SLOTS) -> Iterator[distributed.Client]:
    # Always processes: a cluster inside one process asks for a route to a public address.
    cluster = distributed.LocalCluster(
        n_workers=SLOTS,
        threads_per_worker=threads // SLOTS,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=logging.CRITICAL,  # its workers log errors as they stop
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


def run(client: distributed.Client, shape: Shape) -> Any:
    """A plain graph, which costs Dask less than `delayed` or futures."""
    graph, token = {}, uuid4().hex

    def add(function: Callable[..., Any], *arguments: Any) -> tuple[str, int]:
        graph[key := (f"{function.__name__}-{token}", len(graph))] = (function, *arguments)
        return key

    return client.get(graph, shape(add))


def time_calls(calls: Calls, rounds: int) -> float:
    with local(calls.at_once) as client:
        return calls.over_ideal(partial(_run_calls, client), rounds)


def _run_calls(client: distributed.Client, calls: Calls) -> list[int]:
    numbers = range(calls.count)
    return list(run(client, lambda add: [add(calls.function, n, calls.seconds) for n in numbers]))
