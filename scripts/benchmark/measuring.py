"""Timing, and the tables that show it."""

from __future__ import annotations

import gc
import multiprocessing
import statistics
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import psutil

if TYPE_CHECKING:
    from scripts.wfformat import Task

T = TypeVar("T")
Action: TypeAlias = Callable[[], object]
Row: TypeAlias = Sequence[object]

MISSED = "MISSED"


@dataclass(frozen=True)
class Bench:
    """What a section is given."""

    folder: Path
    rounds: int
    is_quick: bool
    workflows: Mapping[str, Sequence[Task]]

    @property
    def report(self) -> Path:
        return self.folder / "report.md"

    def size(self, full: T, *, quick: T) -> T:
        return quick if self.is_quick else full

    def table(self, title: str, columns: Sequence[str], rows: Iterable[Row]) -> None:
        """Show each row as soon as it is measured."""
        for line in markdown_table(title, columns, rows):
            self.write(line)

    def write(self, line: str) -> None:
        print(line, file=sys.stderr, flush=True)
        with self.report.open("a") as report:
            print(line, file=report)


@dataclass
class Megabytes:
    at_first: float
    peak: float


def markdown_table(title: str, columns: Sequence[str], rows: Iterable[Row]) -> Iterator[str]:
    yield f"\n## {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}"
    for row in rows:
        yield f"| {' | '.join(map(str, row))} |"


def verdict(is_met: bool, target: str) -> str:
    return f"{target}: {'met' if is_met else MISSED}"


def at_most(ratio: float, limit: float) -> tuple[str, str]:
    """Two cells: a ratio, and its target."""
    return f"{ratio:.2f}x", verdict(ratio <= limit, f"{limit:g}x")


def check(result: object, expected: object) -> None:
    """A wrong result ends the section."""
    if result != expected:
        raise SystemExit(f"wrong result: {result!r:.200}, in place of {expected!r:.200}")


def timed(action: Action, expected: object) -> float:
    """The seconds that an action takes."""
    started = time.perf_counter()
    result = action()
    seconds = time.perf_counter() - started
    check(result, expected)
    return seconds


def median(action: Action, expected: object, rounds: int) -> float:
    """For an action on a system that is already warm."""
    return statistics.median(_timed_at_rest(action, expected) for _ in range(rounds))


def medians(contenders: Mapping[str, Action], expected: object, rounds: int) -> dict[str, float]:
    """They take turns, after one round that warms them up."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(1 + rounds):
        for name, action in contenders.items():
            times[name].append(_timed_at_rest(action, expected))
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def fresh_process() -> ProcessPoolExecutor:
    """It has imported nothing, and ends with its `with` block."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def descendants() -> list[psutil.Process]:
    return psutil.Process().children(recursive=True)


def cpu_seconds(processes: Iterable[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def idle_percent(processes: Sequence[psutil.Process], seconds: float) -> float:
    """How much of one core they use over that time."""
    before = cpu_seconds(processes)
    time.sleep(seconds)
    return (cpu_seconds(processes) - before) / seconds * 100


@contextmanager
def peak_megabytes(
    processes: Callable[[], Iterable[psutil.Process]], interval: float = 0.5
) -> Iterator[Megabytes]:
    """Sample their memory. A page that they share counts once (PSS), where the system can tell."""
    is_over = threading.Event()

    def total() -> float:
        used = 0
        for process in processes():
            with suppress(psutil.Error):
                info = process.memory_full_info() if psutil.LINUX else process.memory_info()
                used += getattr(info, "pss", info.rss)
        return used / 1e6

    def sample() -> None:
        while not is_over.wait(interval):
            memory.peak = max(memory.peak, total())

    memory = Megabytes(at_first := total(), at_first)
    (thread := threading.Thread(target=sample)).start()
    try:
        yield memory
    finally:
        is_over.set()
        thread.join()
    memory.peak = max(memory.peak, total())


def _timed_at_rest(action: Action, expected: object) -> float:
    """Let the last action finish its clean-up, so that this one is not charged for it."""
    gc.collect()
    deadline = time.monotonic() + 3
    while psutil.cpu_percent(0.05) > 25 and time.monotonic() < deadline:
        pass
    return timed(action, expected)
