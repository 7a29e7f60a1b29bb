"""Sleeps on many slots, against the best that any schedule could do."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from heapq import heappop, heappush
from typing import Any
from uuid import uuid4

import dagrun
from scripts.benchmark import work
from scripts.benchmark.calls import Calls
from scripts.benchmark.measuring import Bench, Row, at_most, timed, verdict
from scripts.benchmark.systems import with_dagrun, with_dask
from scripts.wfformat import Task

SLOTS = 16


def many_slots(bench: Bench) -> None:
    count, slots = bench.size((3200, 64), quick=(160, 16))
    calls = Calls(work.blocking_call, count, 0.1, at_once=slots)
    ratio = with_dagrun.time_calls(calls, bench.rounds, bench.folder, slots)
    bench.table(
        f"{count:,} sleeps of 100 ms on {slots} slots",
        ("Ideal, s", "dagrun, s", "Over the ideal", "Target"),
        [
            (
                f"{calls.ideal_seconds:.2f}",
                f"{calls.ideal_seconds * ratio:.2f}",
                *at_most(ratio, 1.1),
            )
        ],
    )


def workflows(bench: Bench) -> None:
    if not bench.workflows:
        bench.write("\nMakespan is left out: name WfFormat files with --workflows.")
        return
    seconds = bench.size(10, quick=0.3)
    columns = ("Workflow", "Steps", "Ideal", "dagrun", "Dask", "First run", "`fifo`", "`waves`")
    bench.table(
        f"Makespan on {SLOTS} slots, over the lower bound of {seconds:g} s",
        (*columns, "dagrun / ideal", "Target", "Target"),
        _rows(bench, seconds),
    )


def _rows(bench: Bench, seconds: float) -> Iterator[Row]:
    with with_dagrun.embedded(bench.folder, SLOTS) as ours, with_dask.local(SLOTS) as dask:
        warm_up = [Task(str(number), "warm-up", (), 0.2) for number in range(2 * SLOTS)]
        _on_dagrun(ours, warm_up, "warm-up", None)
        _on_dask(dask, warm_up)
        for name, recorded in bench.workflows.items():
            if not (bound := lower_bound(recorded)):
                yield name, len(recorded), "no run times are recorded"
                continue
            scaled = [replace(t, runtime=t.runtime * seconds / bound) for t in recorded]
            on_ours = partial(_on_dagrun, ours, scaled, f"{name}-{uuid4().hex}")
            actions = (
                *(partial(on_ours, None), partial(on_ours, None), partial(_on_dask, dask, scaled)),
                *(partial(on_ours, "fifo"), partial(on_ours, "waves")),
            )
            expected = _results(scaled)
            first, known, theirs, fifo, waves = (timed(a, expected) / seconds for a in actions)
            ideal = simulate(scaled) / seconds
            yield (
                *(name, f"{len(scaled):,}"),
                *(f"{ratio:.3f}" for ratio in (ideal, known, theirs, first, fifo, waves)),
                *(f"{known / ideal:.3f}x", verdict(known <= ideal * 1.03, "1.03x")),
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
        values[t.id] = work.combine(*(values[parent] for parent in t.parents))
    return [values[id] for id in _leaves(workflow)]


def _on_dagrun(
    client: dagrun.Client, workflow: Sequence[Task], name: str, policy: str | None
) -> list[int]:
    """dagrun is given no estimates. It knows only what earlier runs of this name have shown."""
    dag, sleep, handles = dagrun.Dag(name), dagrun.task(name=name)(work.sleep), {}
    for t in workflow:
        handles[t.id] = dag.add(sleep.options(id=t.id), t.runtime, *map(handles.get, t.parents))
    result = client.submit(dag, policy=policy).wait()
    return [result[id] for id in _leaves(workflow)]


def _on_dask(client: Any, workflow: Sequence[Task]) -> list[int]:
    token = uuid4().hex
    keys = {t.id: (f"{t.name}-{token}", number) for number, t in enumerate(workflow)}
    graph = {keys[t.id]: (work.sleep, t.runtime, *map(keys.get, t.parents)) for t in workflow}
    return list(client.get(graph, [keys[id] for id in _leaves(workflow)]))
