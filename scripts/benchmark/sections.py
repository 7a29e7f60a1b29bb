"""The sections. Each runs in a process of its own, so that it cannot slow or stop the next."""

from __future__ import annotations

import multiprocessing
import os
import pkgutil
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from scripts.benchmark.measuring import Bench

if TYPE_CHECKING:
    from scripts.wfformat import Task

# Each one's function, and its limit in seconds for up to three rounds: several times its need.
SECTIONS = {
    "overhead": ("overhead:shapes", 300),
    "durable": ("overhead:durable_chain", 120),
    "latency": ("latency:round_trip", 120),
    "idle": ("latency:idle", 120),
    "start": ("latency:cold_start", 120),
    "distance": ("distance:quick_steps", 180),
    "waiting": ("waiting:beside_peers", 300),
    "thousands": ("waiting:thousands_at_once", 240),
    "data": ("data:arrays", 300),
    "planning": ("planning:paths", 120),
    "growth": ("growth:sizes", 400),
    "sharing": ("growth:sharing", 300),
    "ceiling": ("growth:ceiling", 180),
    "runs": ("neighbours:waiting_runs", 300),
    "loading": ("neighbours:huge_plan", 240),
    "slots": ("makespan:many_slots", 180),
    "makespan": ("makespan:workflows", 600),
}
_INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class Outcome:
    name: str
    seconds: float
    tables: str
    failure: str | None

    @property
    def is_interrupted(self) -> bool:
        return self.failure == _INTERRUPTED


def run_section(
    name: str, rounds: int, is_quick: bool, workflows: Mapping[str, Sequence[Task]]
) -> Outcome:
    function, limit = SECTIONS[name]
    print(f"\n[{time.strftime('%X')}] {name}", file=sys.stderr)
    started = time.monotonic()
    with tempfile.TemporaryDirectory(prefix="dagrun-benchmark-") as scratch:
        bench = Bench(Path(scratch), rounds, is_quick, workflows)
        bench.report.touch()
        process = multiprocessing.get_context("spawn").Process(target=_run, args=(function, bench))
        failure = _supervise(process, limit * max(1, rounds / 3))
        tables = bench.report.read_text()
    if failure:
        print(f"\n{name}: {failure}", file=sys.stderr)
    return Outcome(name, time.monotonic() - started, tables, failure)


def _run(function: str, bench: Bench) -> None:
    os.setsid()  # Ctrl-C is for the parent, which ends everything
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # stdout is for the report alone
    os.environ["TMPDIR"] = str(bench.folder)  # what a killed process leaves goes with the folder
    pkgutil.resolve_name(f"{__package__}.{function}")(bench)


def _supervise(process: multiprocessing.process.BaseProcess, limit: float) -> str | None:
    """Run it, and then kill whatever it has started. Return how it failed, if it did."""
    process.start()
    section, deadline = psutil.Process(process.pid), time.monotonic() + limit
    family = {section}

    def note_family() -> None:
        # Now and then, since an orphan can no longer be found from the section's process.
        with suppress(psutil.Error):
            family.update(section.children(recursive=True))

    try:
        while process.exitcode is None:
            if time.monotonic() > deadline:
                return f"FAILED: stopped after {limit:.0f} s"
            note_family()
            process.join(1)
        return f"FAILED: exit status {process.exitcode}" if process.exitcode else None
    except KeyboardInterrupt:
        return _INTERRUPTED
    finally:
        note_family()
        for member in family:
            with suppress(psutil.Error):
                member.kill()
        process.join()
