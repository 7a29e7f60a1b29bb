"""Timing, and the tables that show it."""

from __future__ import annotations

import gc
import statistics
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from scripts.wfformat import Task


@dataclass(frozen=True)
class Bench:
    folder: Path
    rounds: int
    workflows: Mapping[str, Sequence[Task]]


def timed(action: Callable[[], object], expected: object) -> float:
    """The seconds that an action takes. A wrong result ends the benchmark."""
    started = time.perf_counter()
    result = action()
    seconds = time.perf_counter() - started
    if result != expected:
        raise SystemExit(f"wrong result: {result!r:.200}, in place of {expected!r:.200}")
    return seconds


def medians(
    contenders: Mapping[str, Callable[[], object]], expected: object, rounds: int
) -> dict[str, float]:
    """They take turns, after one round that warms them up."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(1 + rounds):
        for name, action in contenders.items():
            gc.collect()
            _await_quiet()
            times[name].append(timed(action, expected))
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, each row as soon as it is measured."""
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def verdict(is_met: bool, target: str) -> str:
    return f"{target}: {'met' if is_met else 'MISSED'}"


def family() -> list[psutil.Process]:
    return [own := psutil.Process(), *own.children(recursive=True)]


def cpu_seconds(processes: Iterable[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


@contextmanager
def peak_megabytes(processes: Callable[[], Iterable[psutil.Process]]) -> Iterator[list[float]]:
    """Sample the resident memory of some processes. The list holds the first sum and the peak."""
    is_over = threading.Event()

    def total() -> float:
        resident = 0
        for process in watched:
            with suppress(psutil.Error):
                resident += process.memory_info().rss
        return resident / 1e6

    def sample() -> None:
        while not is_over.wait(0.01):
            found[1] = max(found[1], total())

    watched = list(processes())
    found = [total()] * 2
    (thread := threading.Thread(target=sample)).start()
    try:
        yield found
    finally:
        is_over.set()
        thread.join()


def _await_quiet() -> None:
    """Let the last contender finish its clean-up, so that the next is not charged for it."""
    deadline = time.monotonic() + 3
    while psutil.cpu_percent(0.05) > 25 and time.monotonic() < deadline:
        pass
