"""python -m scripts.benchmark [SECTION]... [--workflows FILE_OR_FOLDER...]"""

from __future__ import annotations

import argparse
import os
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

from scripts.benchmark import data, growth, latency, makespan, overhead
from scripts.benchmark.measuring import Bench
from scripts.replay import workflow_files
from scripts.wfformat import WfFormatError, read_tasks

SECTIONS = {
    "overhead": overhead.shapes,
    "latency": latency.round_trip,
    "idle": latency.idle,
    "start": latency.cold_start,
    "data": data.large_array,
    "growth": growth.sizes,
    "sharing": growth.sharing,
    "ceiling": growth.ceiling,
    "makespan": makespan.workflows,
}


def main() -> None:
    parser = argparse.ArgumentParser(description="Time dagrun beside Dask and plain Celery.")
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--rounds", type=int, default=7, help="timed rounds for each median")
    parser.add_argument(
        "--workflows", nargs="+", type=Path, default=[], help="WfFormat files, or folders of them"
    )
    options = parser.parse_args()
    for name in set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {name!r}. They are {', '.join(SECTIONS)}.")
    try:
        workflows = {file.stem: read_tasks(file) for file in workflow_files(options.workflows)}
    except WfFormatError as error:
        parser.error(str(error))
    for name in [name for name in os.environ if name.startswith("DAGRUN_")]:
        del os.environ[name]

    versions = ", ".join(f"{name} {version(name)}" for name in ("dagrun", "distributed", "celery"))
    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    print(f"{machine}, Python {platform.python_version()}, {versions}")
    for name in options.sections or SECTIONS:
        with tempfile.TemporaryDirectory(prefix="dagrun-benchmark-") as scratch:
            SECTIONS[name](Bench(Path(scratch), options.rounds, workflows))


if __name__ == "__main__":
    main()
