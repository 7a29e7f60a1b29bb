"""Replay recorded workflows as sleeps on two worker processes, and check the order of steps.

    python -m scripts.replay FILE_OR_FOLDER...

Each step appends to a file as it starts and ends, so the check does not rest on dagrun's records.
"""

from __future__ import annotations

import argparse
import os
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from dagrun import Dag, context, task
from scripts.wfformat import Task, WfFormatError, read_tasks
from tests.support.deployment import Deployment
from tests.support.servers import RedisServer

SLOTS_PER_WORKER = 2


@task(name="replay.step")
def step(trail: str, seconds: float, *parents: None) -> None:
    def mark(event: str) -> None:
        with open(trail, "a", encoding="utf-8") as file:
            file.write(f"{event} {os.getppid()} {context().step_id}\n")

    mark("start")
    time.sleep(seconds)
    mark("end")


def workflow_files(paths: Sequence[Path]) -> list[Path]:
    return [f for path in paths for f in (sorted(path.glob("*.json")) if path.is_dir() else [path])]


def replay(cluster: Deployment, tasks: Sequence[Task], trail: Path, seconds: float) -> int:
    """Return how many worker processes took part. Raise if a step ran out of turn, or not once."""
    scale = seconds * 2 * SLOTS_PER_WORKER / (sum(t.runtime for t in tasks) or 1)
    dag, handles = Dag(trail.stem), {}
    for t in tasks:
        parents = [handles[parent] for parent in t.parents]
        handles[t.id] = dag.add(step.options(id=t.id), str(trail), t.runtime * scale, *parents)
    cluster.client.submit(dag).wait()

    marks = [line.split(" ", 2) for line in trail.read_text(encoding="utf-8").splitlines()]
    if Counter((event, id) for event, _, id in marks) != Counter(
        (event, t.id) for t in tasks for event in ("start", "end")
    ):
        raise AssertionError("some step did not run exactly once")
    place = {(event, id): number for number, (event, _, id) in enumerate(marks)}
    for t in tasks:
        if early := [p for p in t.parents if place["start", t.id] < place["end", p]]:
            raise AssertionError(f"{t.id} started before {early[0]} had ended")
    return len({worker for _, worker, _ in marks})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("paths", nargs="+", type=Path, metavar="FILE_OR_FOLDER")
    parser.add_argument("--seconds", type=float, default=2, help="work for each slot, per file")
    options = parser.parse_args()
    try:
        workflows = {file: read_tasks(file) for file in workflow_files(options.paths)}
    except WfFormatError as error:
        parser.error(str(error))
    with tempfile.TemporaryDirectory() as scratch:
        server = RedisServer(Path(scratch))
        try:
            with closing(Deployment(Path(scratch), server.url)) as cluster:
                cluster.coordinator()
                arguments = ("-I", "scripts.replay", "-j", SLOTS_PER_WORKER)
                cluster.await_workers(cluster.worker(*arguments), cluster.worker(*arguments))
                for number, (file, tasks) in enumerate(workflows.items()):
                    workers = replay(
                        cluster, tasks, Path(scratch, f"{number}.trail"), options.seconds
                    )
                    print(
                        f"{file.name}: {len(tasks):,} steps on {workers} workers, "
                        "each once and after its parents"
                    )
        except AssertionError as error:
            sys.exit(f"wrong: {error}")
        finally:
            server.stop()


if __name__ == "__main__":
    main()
