"""dagrun, with its default settings."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import dagrun
from scripts.benchmark import tasks, work
from scripts.benchmark.calls import Calls
from scripts.benchmark.graphs import Shape
from scripts.benchmark.systems import SLOTS


def embedded(folder: Path, slots: int = SLOTS) -> dagrun.LocalCluster:
    return dagrun.LocalCluster(slots, home=folder / uuid4().hex)


def build(shape: partial[Any]) -> dagrun.Dag:
    """Each shape and size has its own name, since a pipeline's durations are kept by name."""
    dag = dagrun.Dag(" ".join(map(str, (shape.func.__name__, *shape.keywords.values()))))
    shape(lambda function, *arguments: dag.add(getattr(tasks, function.__name__), *arguments))
    return dag


def run(client: dagrun.Client, shape: partial[Any]) -> Any:
    return client.submit(build(shape)).wait().output


def run_unseen(client: dagrun.Client, shape: Shape) -> Any:
    """With a task, and a pipeline, whose names have no recorded durations."""
    name = f"unseen-{uuid4().hex}"
    dag, task = dagrun.Dag(name), dagrun.task(name=name)(work.combine)
    shape(lambda _, *arguments: dag.add(task, *arguments))
    return client.submit(dag).wait().output


def build_map(size: int, *, batch: bool = True) -> dagrun.Dag:
    dag = dagrun.Dag(f"map of {size}")
    items = dag.add(tasks.count_up, size)
    dag.add(tasks.combine_all, dag.map(tasks.combine.options(batch=batch), items))
    return dag


def run_map(client: dagrun.Client, size: int, *, batch: bool = True) -> Any:
    return client.submit(build_map(size, batch=batch)).wait().output


def map_result(size: int) -> int:
    return work.combine_all([work.combine(number) for number in range(size)])


def time_calls(calls: Calls, rounds: int, folder: Path, slots: int = SLOTS) -> float:
    with embedded(folder, slots) as client:
        return calls.over_ideal(partial(_run_calls, client), rounds)


def _run_calls(client: dagrun.LocalCluster, calls: Calls) -> Any:
    dag, task = dagrun.Dag("calls"), getattr(tasks, calls.function.__name__)
    if calls.at_once > client.slots:
        task = task.options(concurrency=calls.at_once // client.slots)
    dag.map(task, list(range(calls.count)), calls.seconds)
    return client.submit(dag).wait().output
