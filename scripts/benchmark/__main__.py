"""python -m scripts.benchmark [SECTION]... [--quick] [--workflows FILE_OR_FOLDER...]"""

from __future__ import annotations

import argparse
import os
import platform
import signal
import sys
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from scripts.benchmark.measuring import MISSED, markdown_table
from scripts.benchmark.sections import SECTIONS, Outcome, run_section
from scripts.replay import workflow_files
from scripts.wfformat import WfFormatError, read_tasks

_PACKAGES = ("dagrun", "distributed", "celery", "taskiq", "dbos")
# Each system runs with its defaults, and none is pointed at a server that is not the benchmark's.
_SETTINGS = ("DAGRUN_", "DASK_", "CELERY_", "DBOS_", "OTEL_")


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Time dagrun beside Dask, Celery, taskiq and DBOS.",
        epilog="Rows go to stderr as they are measured, and the whole report to stdout at the end. "
        "The exit status is 1 if a section fails. A missed target is not a failure.",
    )
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it works")
    parser.add_argument("--rounds", type=int, help="timed rounds for each median (3; quick, 1)")
    parser.add_argument(
        "--workflows", nargs="+", type=Path, default=[], help="WfFormat files, or folders of them"
    )
    options = parser.parse_args()
    for name in set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {name!r}. They are {', '.join(SECTIONS)}.")
    if options.rounds is not None and options.rounds < 1:
        parser.error("--rounds must be at least 1.")
    try:
        workflows = {file.stem: read_tasks(file) for file in workflow_files(options.workflows)}
    except WfFormatError as error:
        parser.error(str(error))
    for name in [name for name in os.environ if name.startswith(_SETTINGS)]:
        del os.environ[name]
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)

    names, rounds = options.sections or SECTIONS, options.rounds or (1 if options.quick else 3)
    outcomes = []
    for name in names:
        outcomes.append(run_section(name, rounds, options.quick, workflows))
        if outcomes[-1].is_interrupted:
            break
    print(_report(outcomes, rounds, options.quick))
    sys.exit(any(outcome.failure for outcome in outcomes))


def _report(outcomes: list[Outcome], rounds: int, is_quick: bool) -> str:
    facts = [f"{os.cpu_count()} cores", platform.machine(), f"Python {platform.python_version()}"]
    for name in _PACKAGES:
        with suppress(PackageNotFoundError):
            facts.append(f"{name} {version(name)}")
    heading = f"\n# Benchmark\n\n{', '.join(facts)}. Timed rounds for each median: {rounds}.\n"
    if is_quick:
        heading += "\nThis was a quick run. Its sizes are too small to judge the targets by.\n"
    summary = markdown_table(
        f"The sections, which took {sum(each.seconds for each in outcomes) / 60:.1f} minutes",
        ("Section", "Seconds", "Targets missed", "Outcome"),
        [
            (each.name, f"{each.seconds:.0f}", each.tables.count(MISSED), each.failure or "done")
            for each in outcomes
        ],
    )
    return heading + "".join(each.tables for each in outcomes) + "\n".join(summary)


if __name__ == "__main__":
    main()
