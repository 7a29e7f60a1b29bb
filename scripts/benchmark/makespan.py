"""Recorded workflows, replayed as sleeps, against the best that any schedule could do."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from heapq import heappop, heappush
from typing import Any
from uuid import uuid4

import dagrun
from scripts.benchmark import systems, tasks
from scripts.benchmark.measuring import Bench, table, timed, verdict
from scripts.wfformat import Task

SLOTS = 16
_BOUND_SECONDS = 10.0
_TOLERANCE = 1.05


def workflows(bench: Bench) -> None:
    if not bench.workflows:
        print("\nMakespan is left out: name WfFormat files with --workflows.")
        return
    columns = ("Workflow", "Steps", "Ideal", "dagrun", "Dask", "First run", "`fifo`", "`waves`")
    title = f"Makespan on {SLOTS} slots, over the lower bound of {_BOUND_SECONDS:g} s"
    table(title, (*columns, "Target", "Target"), _rows(bench))


def _rows(bench: Bench) -> Iterator[tuple[object, ...]]:
    with (
        systems.local_dagrun(bench.folder, SLOTS) as ours,
        systems.local_dask(SLOTS // systems.SLOTS) as dask,
    ):
        warm_up = [Task(str(number), "warm-up", (), 0.2) for number in range(2 * SLOTS)]
        _on_dagrun(ours, warm_up, "warm-up", None)
        _on_dask(dask, warm_up)
        for name, recorded in bench.workflows.items():
            if not (bound := lower_bound(recorded)):
                yield name, len(recorded), "no run times are recorded"
                continue
            scaled = [replace(t, runtime=t.runtime * _BOUND_SECONDS / bound) for t in recorded]
            on_ours = partial(_on_dagrun, ours, scaled, f"{name}-{uuid4().hex}")
            actions = (
                *(partial(on_ours, None), partial(on_ours, None), partial(_on_dask, dask, scaled)),
                *(partial(on_ours, "fifo"), partial(on_ours, "waves")),
            )
            expected = _results(scaled)
            first, known, theirs, fifo, waves = (
                timed(a, expected) / _BOUND_SECONDS for a in actions
            )
            ideal = simulate(scaled) / _BOUND_SECONDS
            yield (
                *(name, f"{len(scaled):,}"),
                *(f"{ratio:.3f}" for ratio in (ideal, known, theirs, first, fifo, waves)),
                verdict(known <= ideal * _TOLERANCE, "5% of ideal"),
                verdict(known <= theirs, "Dask"),
            )


def lower_bound(workflow: Sequence[Task]) -> float:
    return max(*_remaining_paths(workflow).values(), sum(t.runtime for t in workflow) / SLOTS)


def simulate(workflow: Sequence[Task]) -> float:
    """The makespan with no overhead, when the longest remaining path always goes first."""
    remaining, children = _remaining_paths(workflow), {t.id: [] for t in workflow}
    waits, ready, running, now = {t.id: len(t.parents) for t in workflow}, [], [], 0.0
    for number, t in enumerate(workflow):
        for parent in t.parents:
            children[parent].append(number)
        if not t.parents:
            heappush(ready, (-remaining[t.id], number))
    while ready or running:
        while ready and len(running) < SLOTS:
            number = heappop(ready)[1]
            heappush(running, (now + workflow[number].runtime, number))
        now, ended = heappop(running)
        for number in children[workflow[ended].id]:
            waits[id := workflow[number].id] -= 1
            if not waits[id]:
                heappush(ready, (-remaining[id], number))
    return now


def _remaining_paths(workflow: Sequence[Task]) -> dict[str, float]:
    lengths = {t.id: 0.0 for t in workflow}
    for t in reversed(workflow):
        lengths[t.id] += t.runtime
        for parent in t.parents:
            lengths[parent] = max(lengths[parent], lengths[t.id])
    return lengths


def _leaves(workflow: Sequence[Task]) -> list[str]:
    parents = {parent for t in workflow for parent in t.parents}
    return [t.id for t in workflow if t.id not in parents]


def _results(workflow: Sequence[Task]) -> list[int]:
    values: dict[str, int] = {}
    for t in workflow:
        values[t.id] = tasks.combine(*(values[parent] for parent in t.parents))
    return [values[id] for id in _leaves(workflow)]


def _on_dagrun(
    client: dagrun.Client, workflow: Sequence[Task], name: str, policy: str | None
) -> list[int]:
    """dagrun is given no estimates. It knows only what earlier runs of this name have shown."""
    dag, sleep, handles = dagrun.Dag(name), dagrun.task(name=name)(tasks.sleep), {}
    for t in workflow:
        handles[t.id] = dag.add(sleep.options(id=t.id), t.runtime, *map(handles.get, t.parents))
    result = client.submit(dag, policy=policy).wait()
    return [result[id] for id in _leaves(workflow)]


def _on_dask(client: Any, workflow: Sequence[Task]) -> list[int]:
    token = uuid4().hex
    keys = {t.id: (f"{t.name}-{token}", number) for number, t in enumerate(workflow)}
    graph = {keys[t.id]: (tasks.sleep, t.runtime, *map(keys.get, t.parents)) for t in workflow}
    return list(client.get(graph, [keys[id] for id in _leaves(workflow)]))
