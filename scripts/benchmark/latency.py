"""The smallest cases: one step, no step at all, and a start from nothing."""

from __future__ import annotations

import compileall
import shutil
import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import dagrun
from scripts.benchmark import graphs
from scripts.benchmark.measuring import Bench, at_most, idle_percent, medians, timed, verdict
from scripts.benchmark.systems import servers, with_dagrun, with_dask

_ROUND_TRIPS = 30
_FOUR_STEPS = """\
include: [tasks.py]
steps:
  a: {task: inc, with: [0]}
  b: {task: inc, with: ["${steps.a}"]}
  c: {task: inc, with: ["${steps.a}"]}
  d: {task: inc, with: ["${steps.b}", "${steps.c}"]}
"""
_TASKS = "from dagrun import task\n\n@task\ndef inc(*values):\n    return sum(values) + 1\n"
_DASK_SCRIPT = """\
from distributed import Client, LocalCluster

if __name__ == "__main__":
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        print(client.submit(sum, [2, 3]).result())
"""


def round_trip(bench: Bench) -> None:
    shape, ms = partial(graphs.chain, size=1), {"dagrun": [], "dask": []}
    with with_dagrun.embedded(bench.folder) as ours, with_dask.local() as dask:
        actions = {
            "dagrun": partial(with_dagrun.run, ours, shape),
            "dask": partial(with_dask.run, dask, shape),
        }
        for _ in range(bench.rounds):
            for name, action in actions.items():
                ms[name] += [timed(action, 1) * 1000 for _ in range(_ROUND_TRIPS)]
    ours, theirs = statistics.median(ms["dagrun"]), statistics.median(ms["dask"])
    row = (f"{ours:.1f}", f"{theirs:.1f}", *at_most(ours / theirs, 2))
    bench.table("A one-step run, in ms", ("dagrun", "Dask", "dagrun / Dask", "Target"), [row])


def idle(bench: Bench) -> None:
    with servers.deployed_dagrun(bench.folder) as (cluster, server):
        with_dagrun.run(cluster.client, partial(graphs.tree, size=1024))
        time.sleep(3)
        processes = [p for part in (*cluster.processes, server.process) for p in part.family()]
        percent = idle_percent(processes, bench.size(20, quick=2))
    row = (f"{percent:.1f}%", verdict(percent < 2, "2%"))
    bench.table(
        "An idle cluster: Valkey, a coordinator and a worker", ("Of one core", "Target"), [row]
    )


def cold_start(bench: Bench) -> None:
    files = {"four.yaml": _FOUR_STEPS, "tasks.py": _TASKS, "with_dask.py": _DASK_SCRIPT}
    # As pip has done for Dask. An editable install leaves it to an import that may not write.
    compileall.compile_dir(Path(dagrun.__file__).parent, quiet=1)
    for name, text in files.items():
        (bench.folder / name).write_text(text)

    def run(*argv: str | Path) -> str:
        shutil.rmtree(bench.folder / ".dagrun", ignore_errors=True)
        return subprocess.run(argv, cwd=bench.folder, capture_output=True, text=True).stdout

    contenders = {
        "dagrun": partial(
            run, Path(sys.executable).with_name("dagrun"), "submit", "four.yaml", "-j2"
        ),
        "dask": partial(run, sys.executable, "with_dask.py"),
    }
    ours, theirs = medians(contenders, "5\n", bench.rounds).values()
    row = (f"{ours:.2f}", f"{theirs:.2f}", *at_most(ours / theirs, 0.75))
    bench.table(
        "Cold start to exit, in seconds", ("dagrun", "Dask", "dagrun / Dask", "Target"), [row]
    )
