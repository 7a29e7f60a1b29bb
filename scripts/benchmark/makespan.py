"""Sleeps on many slots, against the best that any schedule could do."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from heapq import heappop, heappush
from itertools import cycle, islice
from threading import Lock
from typing import Any
from uuid import uuid4

import dagrun
from scripts.benchmark import work
from scripts.benchmark.calls import Calls
from scripts.benchmark.measuring import Bench, Row, at_most, timed, verdict
from scripts.benchmark.systems import with_dagrun, with_dask
from scripts.wfformat import Task

SLOTS = 16
_CLUSTERS = 3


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
    seconds, scaled = bench.size(10, quick=1), {}
    for name, recorded in islice(bench.workflows.items(), bench.size(None, quick=1)):
        if bound := lower_bound(recorded):
            scaled[name] = [replace(t, runtime=t.runtime * seconds / bound) for t in recorded]
        else:
            bench.write(f"\n{name} is left out: no run times are recorded.")
    if not scaled:
        bench.write("\nMakespan is left out: name WfFormat files with --workflows.")
        return
    columns = ("Workflow", "Steps", "Ideal", "dagrun", "Dask", "First run", "`fifo`", "`waves`")
    bench.table(
        f"Makespan on {SLOTS} slots, over the lower bound of {seconds:g} s",
        (*columns, "dagrun / ideal", "Target", "Target"),
        _rows(bench, scaled, seconds),
    )
    bench.write(
        f"\nThe first run, `fifo` and `waves` were timed with up to {_CLUSTERS} workflows at once, "
        "each on its own cluster. dagrun and Dask were then timed alone."
    )


def _rows(bench: Bench, scaled: Mapping[str, Sequence[Task]], seconds: float) -> Iterator[Row]:
    def over_bound(name: str, replay: Callable[..., list[int]], *arguments: object) -> float:
        return timed(partial(replay, scaled[name], *arguments), _results(scaled[name])) / seconds

    def under_each_policy(name: str) -> list[float]:
        with locks[client := clients[name]]:
            return [over_bound(name, _on_dagrun, client, name, p) for p in (None, "fifo", "waves")]

    with ExitStack() as stack:
        start = partial(with_dagrun.embedded, bench.folder, SLOTS)
        locks = {stack.enter_context(start()): Lock() for _ in range(min(_CLUSTERS, len(scaled)))}
        clients = dict(zip(scaled, cycle(locks)))
        dask = stack.enter_context(with_dask.local(SLOTS))
        warm_up = [Task(str(number), "warm-up", (), 0.2) for number in range(2 * SLOTS)]
        for client in locks:
            _on_dagrun(warm_up, client, "warm-up", None)
        _on_dask(warm_up, dask)

        # These have no target, and mostly sleep. One after another they would take five minutes.
        with ThreadPoolExecutor(len(scaled)) as threads:
            untargeted = dict(zip(scaled, threads.map(under_each_policy, scaled), strict=True))
        for name, workflow in scaled.items():
            known = over_bound(name, _on_dagrun, clients[name], name, None)
            theirs, ideal = over_bound(name, _on_dask, dask), simulate(workflow) / seconds
            yield (
                *(name, f"{len(workflow):,}"),
                *(f"{ratio:.3f}" for ratio in (ideal, known, theirs, *untargeted[name])),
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
    workflow: Sequence[Task], client: dagrun.Client, name: str, policy: str | None
) -> list[int]:
    """dagrun is given no estimates. It knows only what earlier runs of this name have shown."""
    dag, sleep, handles = dagrun.Dag(name), dagrun.task(name=name)(work.sleep), {}
    for t in workflow:
        handles[t.id] = dag.add(sleep.options(id=t.id), t.runtime, *map(handles.get, t.parents))
    result = client.submit(dag, policy=policy).wait()
    return [result[id] for id in _leaves(workflow)]


def _on_dask(workflow: Sequence[Task], client: Any) -> list[int]:
    token = uuid4().hex
    keys = {t.id: (f"{t.name}-{token}", number) for number, t in enumerate(workflow)}
    graph = {keys[t.id]: (work.sleep, t.runtime, *map(keys.get, t.parents)) for t in workflow}
    return list(client.get(graph, [keys[id] for id in _leaves(workflow)]))
