"""Notice a task that blocks the shared event loop, and say where it does."""

from __future__ import annotations

import asyncio
import logging
import selectors
import sys
import threading
import time
import traceback
from collections.abc import Collection

from dagrun.execution.failures import PLUMBING
from dagrun.worker.shared.main_thread import MainThread
from dagrun.worker.shared.steps import SharedStep

log = logging.getLogger("dagrun.worker")

_BEAT_SECONDS = 0.05
_LATE_SECONDS = 2 * _BEAT_SECONDS
_REPORT_SECONDS = 0.5
_ADVICE = (
    "The slot's other async steps have to wait. Await an async library, use "
    "`await asyncio.to_thread(...)`, or make the task a plain function."
)


class LoopWatch:
    """A timer on the loop beats, and the watchdog's thread samples what keeps it from beating."""

    def __init__(self, main: MainThread) -> None:
        self.blocked_seconds = 0.0  # in all
        self._main = main
        self._sampled_at = time.monotonic()
        self._blocker: SharedStep | None = None
        self._blocker_seconds = 0.0  # for which `_blocker` has held the loop without a break
        self._reported: set[str] = set()
        self._beat()

    def close(self) -> None:
        self._timer.cancel()

    def sample(self, now: float, running: set[SharedStep]) -> SharedStep | None:
        """Return the step that is blocking the loop, if any is."""
        since, self._sampled_at = self._sampled_at, now
        beat_at = self._beat_at
        if now - beat_at < _LATE_SECONDS or self._main.is_in_job:
            self._blocker = None
            return None
        seconds = now - max(since, beat_at)
        self.blocked_seconds += seconds
        step = _owner(asyncio.current_task(self._main.loop), running.copy())
        before = self._blocker_seconds if step is self._blocker and beat_at < since else 0.0
        self._blocker, self._blocker_seconds = step, before + seconds
        if step:
            step.paused_before += seconds  # it is no pause for the step that causes it
        if before < _REPORT_SECONDS <= self._blocker_seconds:
            self._report(step)
        return step

    def _beat(self) -> None:
        self._beat_at = time.monotonic()
        self._timer = self._main.loop.call_later(_BEAT_SECONDS, self._beat)

    def _report(self, step: SharedStep | None) -> None:
        if not (stack := stack_of(threading.main_thread().ident)):
            return  # the loop is merely busy, or waits for the GIL
        who = "this step" if step else "a callback, or a task that no step owns,"
        text = (
            f"{who} has blocked the event loop for over {_REPORT_SECONDS} s, at\n{stack}{_ADVICE}"
        )
        if step:
            step.warn(text)
        if stack not in self._reported:  # a map would repeat it for each item
            self._reported.add(stack)
            log.warning("%s", text, extra=step.log_fields if step else None)


def stack_of(thread: int | None) -> str:
    """Where a thread is now, without dagrun's and asyncio's frames."""
    if (frame := sys._current_frames().get(thread or 0)) is None:
        return ""
    frames = traceback.extract_stack(frame)
    while frames and frames[-1].filename.startswith((*PLUMBING, selectors.__file__)):
        frames.pop()
    outer = [at for at, found in enumerate(frames) if found.filename.startswith(PLUMBING)]
    return "".join(traceback.format_list(frames[max(outer, default=-1) + 1 :]))


def _owner(task: object, steps: Collection[SharedStep]) -> SharedStep | None:
    for step in steps if task else ():
        if (call := step.context._async_call) and call.has_started(task):
            return step
    return None
