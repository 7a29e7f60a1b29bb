"""Start each system, and run a shape on it as a user would: build, submit, get the result."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any
from uuid import uuid4

import dagrun
from scripts.benchmark import tasks
from scripts.benchmark.graphs import Shape
from tests.support.deployment import ROOT, Deployment
from tests.support.processes import Process
from tests.support.servers import RedisServer

SLOTS = 2
TASKS = "scripts.benchmark.tasks"


def local_dagrun(folder: Path, slots: int = SLOTS) -> dagrun.LocalCluster:
    return dagrun.LocalCluster(slots, home=folder / ".dagrun")


@contextmanager
def deployed_dagrun(folder: Path) -> Iterator[tuple[Deployment, RedisServer]]:
    """Separate processes, so that each one's time and memory can be told apart."""
    with ExitStack() as stack:
        stack.callback((server := RedisServer(folder / "redis")).stop)
        cluster = stack.enter_context(closing(Deployment(folder, server.url)))
        cluster.coordinator()
        cluster.await_workers(cluster.worker("-I", TASKS, "-j", SLOTS))
        yield cluster, server


@contextmanager
def local_dask(threads_per_worker: int = 1) -> Iterator[Any]:
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    cluster = distributed.LocalCluster(
        n_workers=SLOTS, threads_per_worker=threads_per_worker, **options
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


@contextmanager
def plain_celery(folder: Path) -> Iterator[ModuleType]:
    with ExitStack() as stack:
        stack.callback((server := RedisServer(folder / "celery")).stop)
        os.environ["BENCHMARK_CELERY_URL"] = server.url
        from scripts.benchmark import canvas

        argv = [sys.executable, "-m", "celery", "-A", canvas.__name__, "worker", "-c", SLOTS]
        argv += ["--without-mingle", "--without-gossip"]
        stack.callback(Process(argv, folder / "celery.log", cwd=ROOT).kill)
        yield canvas


def on_dagrun(client: dagrun.Client, shape: Shape, task: Any = tasks.combine_task) -> Any:
    dag = dagrun.Dag(task.name)
    shape(partial(dag.add, task))
    return client.submit(dag).wait().output


def on_dagrun_unseen(client: dagrun.Client, shape: Shape) -> Any:
    """With a task, and a pipeline, whose names have no recorded durations."""
    return on_dagrun(client, shape, dagrun.task(name=f"unseen-{uuid4().hex}")(tasks.combine))


def on_dask(client: Any, shape: Shape) -> Any:
    """A plain graph, which costs Dask less than `delayed` or futures."""
    graph, name = {}, f"combine-{uuid4().hex}"

    def add(*values: Any) -> tuple[str, int]:
        graph[key := (name, len(graph))] = (tasks.combine, *values)
        return key

    return client.get(graph, shape(add))
