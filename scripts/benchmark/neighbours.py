"""What a run pays for its neighbours: thousands that wait, or one that is huge."""

from __future__ import annotations

import signal
import statistics
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import dagrun
from scripts.benchmark import graphs, tasks
from scripts.benchmark.measuring import (
    Bench,
    at_most,
    check,
    cpu_seconds,
    fresh_process,
    idle_percent,
    timed,
    verdict,
)
from scripts.benchmark.systems import servers, with_dagrun
from tests.support.deployment import Deployment

_UNSERVED = "nobody"  # a queue that no worker serves


class _Costs(NamedTuple):
    takeover_seconds: float
    step_ms: float
    idle_percent: float


def waiting_runs(bench: Bench) -> None:
    counts = bench.size((0, 2500, 10_000), quick=(0, 100, 400))
    with servers.deployed_dagrun(bench.folder) as (cluster, _):
        _run_chain(cluster.client, 10)
        measured = [_costs_beside(count, cluster, bench) for count in counts]
    bench.table(
        "The coordinator, beside waiting runs that name a pool",
        ("Runs", "Takeover, s", "Processor time for a step, ms", "Idle, of one core"),
        [
            (f"{count:,}", f"{takeover:.2f}", f"{step:.2f}", f"{idle:.1f}%")
            for count, (takeover, step, idle) in zip(counts, measured, strict=True)
        ],
    )
    (none, some, many), (_, few, most) = measured, counts
    # A takeover of no runs is only the start of a process, which the others include too.
    added = [max(each.takeover_seconds - none.takeover_seconds, 0.001) for each in (some, many)]
    growth = (added[1] / most) / (added[0] / few)
    bench.table(
        f"Beside {most:,} waiting runs",
        ("", "dagrun", "Target"),
        [
            ("a step's cost, over that beside none", *at_most(many.step_ms / none.step_ms, 1.5)),
            ("idle", f"{many.idle_percent:.1f}%", verdict(many.idle_percent < 2, "2%")),
            (
                *("a takeover", f"{many.takeover_seconds:.1f} s"),
                verdict(many.takeover_seconds < 10, "10 s"),
            ),
            (f"what a run adds to it, over that among {few:,}", *at_most(growth, 1.5)),
        ],
    )


def _costs_beside(count: int, cluster: Deployment, bench: Bench) -> _Costs:
    """A takeover lasts from a new coordinator's launch until a run that needs the pool has ended.

    The old leader has resigned, so the wait for its lease to run out is not included.
    """
    client, store = cluster.client, cluster.client._store
    (leader := cluster.leader()).signal(signal.SIGTERM)
    leader.wait()
    waiting = _in_pool(queue=_UNSERVED)
    for _ in range(count - len(store.runs.live_ids(store.keys.scope))):
        client.submit(waiting)
    probe = client.submit(_in_pool())
    coordinator = cluster.coordinator()
    takeover = timed(lambda: probe.wait().output, 1)

    processes, steps, step_ms = coordinator.family(), bench.size(500, quick=200), []
    for _ in range(bench.rounds):
        before = cpu_seconds(processes)
        check(_run_chain(client, steps), steps)
        step_ms.append((cpu_seconds(processes) - before) * 1000 / steps)
    time.sleep(1)
    idle = idle_percent(processes, bench.size(5, quick=1))
    check(len(store.runs.live_ids(store.keys.scope)), count)
    return _Costs(takeover, statistics.median(step_ms), idle)


def _in_pool(**options: str) -> dagrun.Dag:
    dag = dagrun.Dag("pooled", pools={"db": 4})
    dag.add(tasks.combine.options(pool="db", **options))
    return dag


def _run_chain(client: dagrun.Client, steps: int) -> object:
    """With a message for each step, so that the coordinator hears of each one."""
    dag, task = dagrun.Dag("chain"), tasks.combine.options(batch=False)
    graphs.chain(lambda _, last: dag.add(task, last), steps)
    return client.submit(dag).wait().output


def huge_plan(bench: Bench) -> None:
    size, mark = bench.size(400_000, quick=20_000), bench.folder / "has-started"
    with servers.deployed_dagrun(bench.folder) as (cluster, server), fresh_process() as submitter:
        one_step = partial(with_dagrun.run, cluster.client, partial(graphs.chain, size=1))
        alone = statistics.median(timed(one_step, 1) for _ in range(20))
        submitted = submitter.submit(_submit_huge, server.url, size, mark)
        waits, until = [], float("inf")
        while time.monotonic() < until:
            waits.append(timed(one_step, 1))
            time.sleep(0.02)
            if submitted.done():
                submitted.result()  # raises if the submit has failed
                if mark.exists():  # go on a little, for any work that the leader has put off
                    until = min(until, time.monotonic() + 2)
    worst = max(waits)
    bench.table(
        f"One-step runs while a plan of {size:,} steps is submitted and loaded, in seconds",
        ("Alone", "Runs meanwhile", "Their median", "Their worst", "Target"),
        [
            (
                *(f"{alone:.3f}", len(waits), f"{statistics.median(waits):.3f}", f"{worst:.2f}"),
                verdict(worst < 0.5, "0.5 s"),
            )
        ],
    )


def _submit_huge(url: str, size: int, mark: Path) -> None:
    """Only one step can run. It makes the file `mark`, which shows that the plan is loaded."""
    dag, task = dagrun.Dag("huge"), tasks.combine.options(queue=_UNSERVED)
    steps = [dag.add(task), dag.add(tasks.touch, str(mark))]
    for number in range(size - 2):
        steps.append(dag.add(task, steps[-1], steps[number // 2]))
    with dagrun.Client(url) as client:
        client.submit(dag)
