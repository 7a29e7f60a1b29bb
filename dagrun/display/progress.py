"""Live progress: a few lines that redraw on a terminal, and plain lines anywhere else."""

from __future__ import annotations

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Protocol, TextIO

from dagrun.display.text import duration, one_line, printable
from dagrun.model.graph import owner_of
from dagrun.model.runs import BatchActivity, RunSummary

if TYPE_CHECKING:
    from rich.live import Live

_STEPS_SHOWN = 6
_PLAIN_STEPS_SHOWN = 3
_BAR_WIDTH = 24
# Plain lines thin out as a run goes on, so that a long one does not fill a CI log.
_SHORTEST_GAP, _LONGEST_GAP, _GAP_PER_SECOND = 1.0, 30.0, 0.1


class ProgressView(Protocol):
    def update(self, summary: RunSummary, running: Sequence[BatchActivity]) -> None: ...
    def note(self, text: str) -> None: ...


@contextmanager
def progress_view(stream: TextIO) -> Iterator[ProgressView]:
    if not stream.isatty() or os.environ.get("TERM") == "dumb":
        yield _PlainProgress(stream)
        return
    from rich.console import Console
    from rich.live import Live

    console = Console(file=stream, markup=False, highlight=False, emoji=False)
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        yield _LiveProgress(live)


class _PlainProgress:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._started_at = time.monotonic()
        self._next_at = 0.0
        self._shown: object = None

    def update(self, summary: RunSummary, running: Sequence[BatchActivity]) -> None:
        steps, now = sorted(owner_of(activity.step) for activity in running), time.monotonic()
        if now < self._next_at or (summary.progress.ended, steps) == self._shown:
            return
        self._shown = (summary.progress.ended, steps)
        gap = (now - self._started_at) * _GAP_PER_SECOND
        self._next_at = now + min(max(gap, _SHORTEST_GAP), _LONGEST_GAP)
        more = f" and {len(rest):,} more" if (rest := steps[_PLAIN_STEPS_SHOWN:]) else ""
        at = f"; running {', '.join(steps[:_PLAIN_STEPS_SHOWN])}{more}" if steps else ""
        self.note(one_line(f"run {summary.run_id}: {_counts(summary)}{at}", 300))

    def note(self, text: str) -> None:
        print(printable(text), file=self._stream, flush=True)


class _LiveProgress:
    def __init__(self, live: Live) -> None:
        self._live = live

    def update(self, summary: RunSummary, running: Sequence[BatchActivity]) -> None:
        from rich.text import Text

        progress, now = summary.progress, time.time()
        filled = _BAR_WIDTH * progress.ended // max(progress.total, 1)
        text = Text(no_wrap=True, overflow="ellipsis")
        text.append(one_line(summary.spec.name, 40), "bold")
        text.append(
            f"  run {summary.run_id}  {duration(max(0, round(now - summary.began_at, 1)))}\n", "dim"
        )
        text.append("━" * filled, "red" if progress.failed else "green")
        text.append("─" * (_BAR_WIDTH - filled), "dim")
        text.append(f"  {_counts(summary)}")
        longest_first = sorted(running, key=lambda activity: activity.since or 0)
        for activity in longest_first[:_STEPS_SHOWN]:
            text.append(f"\n{max(0, now - (activity.since or now)):7.1f} s  ", "dim")
            text.append(one_line(owner_of(activity.step)), "cyan")
        if len(running) > _STEPS_SHOWN:
            text.append(f"\n{'':11}and {len(running) - _STEPS_SHOWN:,} more", "dim")
        self._live.update(text, refresh=True)

    def note(self, text: str) -> None:
        self._live.console.print(printable(text), style="yellow")


def _counts(summary: RunSummary) -> str:
    progress = summary.progress
    if not progress.total:
        return summary.status
    parts = [f"{progress.ended:,}/{progress.total:,} steps"]
    states = ("failed", "skipped", "cancelled", "ready")
    parts += [f"{count:,} {state}" for state in states if (count := getattr(progress, state))]
    if progress.seconds_left:
        parts.append(f"about {duration(progress.seconds_left)} left")
    return ", ".join(parts)
