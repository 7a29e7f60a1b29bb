"""One large array, read by several consumers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any
from uuid import uuid4

import dagrun
from scripts.benchmark import systems, tasks
from scripts.benchmark.measuring import Bench, family, medians, peak_megabytes, table, timed

_NUMBERS = 12_500_000  # of 8 bytes
_CONSUMERS = 8
_EXPECTED = tasks.combine(_NUMBERS * (_NUMBERS - 1) // 2)


def large_array(bench: Bench) -> None:
    rows = []
    # One at a time, so that the memory of all our child processes is one system's.
    with systems.local_dagrun(bench.folder) as ours:
        rows.append(("dagrun", *_measure(partial(_on_dagrun, ours), bench.rounds)))
    with systems.local_dask() as dask:
        rows.append(("Dask", *_measure(partial(_on_dask, dask), bench.rounds)))
    columns = ("System", "Seconds", "Peak MB, all processes", "MB above idle")
    table(f"A 100 MB array read by {_CONSUMERS} consumers", columns, rows)


def _measure(action: Callable[[int], int], rounds: int) -> tuple[str, str, str]:
    for _ in range(5):
        action(_CONSUMERS)  # each process imports NumPy before its idle size is taken
    with peak_megabytes(family) as memory:
        timed(partial(action, _NUMBERS), _EXPECTED)
    seconds = medians({"it": partial(action, _NUMBERS)}, _EXPECTED, rounds)["it"]
    return f"{seconds:.2f}", f"{memory[1]:.0f}", f"{memory[1] - memory[0]:.0f}"


def _on_dagrun(client: dagrun.Client, size: int) -> Any:
    dag = dagrun.Dag("array")
    array = dag.add(tasks.make_array_task, size)
    dag.add(
        tasks.combine_task, *[dag.add(tasks.read_array_task, array, n) for n in range(_CONSUMERS)]
    )
    return client.submit(dag).wait().output


def _on_dask(client: Any, size: int) -> Any:
    token = uuid4().hex
    reads = {
        (f"read-{token}", n): (tasks.read_array, f"make-{token}", n) for n in range(_CONSUMERS)
    }
    graph = {f"make-{token}": (tasks.make_array, size), f"sum-{token}": (tasks.combine, *reads)}
    return client.get(graph | reads, f"sum-{token}")
